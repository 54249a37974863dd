"""The error for input that cannot be used, and checks that raise it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, equation or file cannot be used. The message gives the cause, the value and the remedy."""


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    guess = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{guess} Valid ones: {', '.join(names) or 'none'}.")

"""The error for input that cannot be used, and the warning for input that is in doubt."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable

_NOT_THE_USERS = (
    "neuron_models",
    "plasticity",
    "networks",
    "protocols",
    "brian2",
    "brian2fused",
    "contextlib",
    "functools",
)


class InputError(ValueError):
    """A setting, equation or file cannot be used. The message gives the cause, the value and the remedy."""


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    guess = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{guess} Valid ones: {', '.join(names) or 'none'}.")


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in these packages it arises."""
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

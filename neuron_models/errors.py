"""The error for input that cannot be used, and the warning for input that is in doubt."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator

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
_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)
# Messages name arguments as Python does. The command line sets a function here that turns them into its flags.
SPELLING: contextvars.ContextVar[Callable[[str], str]] = contextvars.ContextVar("spelling", default=str)


class InputError(ValueError):
    """A setting, equation or file cannot be used. The message gives the cause, the value and the remedy."""


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    guess = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{guess} Valid ones: {', '.join(names) or 'none'}.")


def in_quotes(names: Iterable[object]) -> str:
    """The user's own names, for a message. Without quotes, the command line would respell some of them as flags."""
    return ", ".join(repr(str(name)) for name in names)


def as_shown(message: str) -> str:
    return SPELLING.get()(message)


def note(message: str) -> None:
    """Print to standard error."""
    print(as_shown(message), file=sys.stderr)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Takes the messages of `warn` in this thread alone, which `warnings.catch_warnings` cannot."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in these packages it arises."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

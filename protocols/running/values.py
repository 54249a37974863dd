"""Readers for single settings. Each takes a value from Python, a config file or the command line."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from brian2 import Quantity, get_dimensions, second
from brian2.core.namespace import DEFAULT_UNITS

from neuron_models.editing import unit_of
from neuron_models.errors import InputError, unknown
from neuron_models.parsing import check_expression

Reader = Callable[[str, Any], Any]  # (the setting's name, its value) -> the checked value
_PER_SECOND = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "seconds": 1,
    "ms": 1e3,
    "msecond": 1e3,
    "us": 1e6,
    "μs": 1e6,
    "usecond": 1e6,
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIME = re.compile(rf"({_NUMBER})\s*\*?\s*(\S*)")


def _text(value: str) -> str:
    """Without the look-alikes that word processors put in: micro signs, minus signs, fixed spaces."""
    return unicodedata.normalize("NFKC", value).replace("−", "-").strip()


def takes(word: str) -> Callable[[Reader], Reader]:
    """Gives a reader the word that stands for its value in ``--help``, such as TIME."""

    def marked(reader: Reader) -> Reader:
        reader.word = word  # type: ignore[attr-defined]
        return reader

    return marked


def word_of(reader: Reader) -> str:
    return getattr(reader, "word", "")


def time(zero: bool = False) -> Reader:
    @takes("TIME")
    def read(name: str, value: Any) -> Quantity:
        match = _TIME.fullmatch(_text(value)) if isinstance(value, str) else None
        if match and match[2] in _PER_SECOND:
            seconds = float(f"{float(match[1]) / _PER_SECOND[match[2]]:.15g}")
        elif isinstance(value, Quantity) and value.dim is second.dim and value.ndim == 0:
            seconds = float(f"{float(value):.15g}")  # so that 100*ms, "100ms" and "0.1 s" are one number
        elif (match and not match[2]) or isinstance(value, numbers.Real):
            raise InputError(f"{name} = {value} has no unit. Give one, as in '{value} ms' or '{value} s'.")
        elif name.startswith("tau") and isinstance(value, list | tuple | np.ndarray):
            raise InputError(
                f"{name} has {len(value)} values, and takes one. For one in each layer, give a list of models, as in "
                f"neuron=[PROSPECTIVE.with_parameters({name}=10*ms), PROSPECTIVE.with_parameters({name}=50*ms)]."
            )
        else:
            raise InputError(
                f"{name} = {value!r} is not a time. Give a number and s, ms or us, as in '100 ms' or '0.1 s'."
            )
        if not math.isfinite(seconds) or seconds < 0 or (seconds == 0 and not zero):
            raise InputError(f"{name} = {value} is not a positive time. Use one above zero, such as '100 ms'.")
        return seconds * second

    read.has_unit = True  # type: ignore[attr-defined]
    return read


def quantity(name: str, value: Any) -> Any:
    """Text such as '10 nS', '0.5/ms' or '3' as a quantity or a number. Anything else stays as it is."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"({_NUMBER})\s*([*/]?)\s*(.*)", _text(value).replace("μ", "u").replace("^", "**"))
    units = {**DEFAULT_UNITS, "s": second, "V": DEFAULT_UNITS["volt"]}
    if match and set(re.findall(r"[A-Za-z_]\w*", match[3])) <= units.keys() and len(value) < 100:
        expression = f"{float(match[1])!r}{match[2] or '*'}{match[3] or 1}"
        check_expression(expression)
        found = eval(expression, {"__builtins__": {}}, units)  # plain arithmetic on units
        return (
            Quantity(float(f"{float(found):.15g}"), get_dimensions(found))[()] if isinstance(found, Quantity) else found
        )
    raise InputError(f"{name} = {value!r} is not a number or a quantity. Write one such as 0.5, '10 ms' or '-70 mV'.")


def in_units(unit: Quantity, least: float = 0.0, inclusive: bool = False) -> Reader:
    """A plain number in this unit, or a quantity that can be converted to one."""

    @takes("QUANTITY")
    def read(name: str, value: Any) -> float:
        given = quantity(name, value)
        if isinstance(given, Quantity):
            if given.dim is not get_dimensions(unit):
                raise InputError(f"{name} = {given} has the wrong unit. Give it in {unit_of(get_dimensions(unit))}.")
            given = float(given / unit)
        return float(number(least, inclusive=inclusive)(name, given))

    read.has_unit = True  # type: ignore[attr-defined]
    return read


def whole(least: int = 1, most: int = 10**9) -> Reader:
    @takes("N")
    def read(name: str, value: Any) -> int:
        if isinstance(value, str) and re.fullmatch(r"[-+]?\d{1,30}", _text(value)):
            value = int(_text(value))
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
            raise InputError(f"{name} = {value!r} is not possible. Use a whole number from {least} to {most:,}.")
        return int(value)

    return read


def number(least: float = 0.0, most: float = math.inf, inclusive: bool = True) -> Reader:
    @takes("NUMBER")
    def read(name: str, value: Any) -> float:
        try:
            result = (
                math.nan
                if isinstance(value, bool | Quantity)
                else float(_text(value) if isinstance(value, str) else value)
            )
        except (TypeError, ValueError):
            result = math.nan
        if not (math.isfinite(result) and (least <= result <= most if inclusive else least < result < most)):
            lower = f"of at least {least:g}" if inclusive else f"above {least:g}"
            upper = "" if most == math.inf else f" and {'at most' if inclusive else 'below'} {most:g}"
            raise InputError(f"{name} = {value!r} is not possible. Use a plain number {lower}{upper}.")
        return result

    return read


def choice(names: Iterable[str]) -> Reader:
    valid = list(names)

    @takes("NAME")
    def read(name: str, value: Any) -> str:
        if not isinstance(value, str) or value.strip() not in valid:
            raise unknown(name, value, valid)
        return value.strip()

    return read


def flag(name: str, value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "false"):
        raise InputError(f"{name} = {value!r} is neither true nor false. Use one of them.")
    return word == "true"


@takes("NAME")
def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} = {value!r} is not text. Put it in quotes.")
    return value.strip()


def several(reader: Reader, least: int = 1, most: int = 100, split: bool = True) -> Reader:
    """A list; one value stands for a list of one, and text is split at commas and spaces."""

    @takes(word_of(reader))
    def read(name: str, value: Any) -> tuple[Any, ...]:
        values = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
        pieces = [p for v in values for p in (v.replace(",", " ").split() if split and isinstance(v, str) else [v])]
        if not least <= len(pieces) <= most:
            raise InputError(f"{name} = {value!r} has {len(pieces)} values. Give from {least} to {most}.")
        return tuple(reader(name, piece) for piece in pieces)

    return read

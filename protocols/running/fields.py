"""One declaration of a setting, which serves Python, config files, the command line and sweeps."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from brian2 import Quantity, get_dimensions, second

from neuron_models import InputError

from . import values
from .values import Reader

LARGEST_LAYER = 100_000


def _reader_like(default: object) -> Reader:
    if isinstance(default, bool):
        return values.flag
    if isinstance(default, int):
        return values.whole(min(default, 0))
    if isinstance(default, float):
        return values.number(-float("inf"))
    if isinstance(default, Quantity) and default.dim is second.dim:
        return values.time(zero=True)
    if isinstance(default, Quantity):
        unit = Quantity(1, get_dimensions(default))
        number = values.in_units(unit, -float("inf"))

        @values.takes("QUANTITY")
        def read(name: str, value: Any) -> Quantity:
            if not isinstance(values.quantity(name, value), Quantity):
                raise InputError(f"{name} = {value} has no unit. Give one, as in '{default}'.")
            return number(name, value) * unit

        read.has_unit = True  # type: ignore[attr-defined]
        return read
    if isinstance(default, list | tuple) and default:
        return values.several(_reader_like(default[0]), 0)
    return values.text if isinstance(default, str) else lambda name, value: value


def setting(
    default: Any, reader: Reader | None = None, description: str = "", many: bool = False, added: bool = False
) -> Any:
    """Declare a setting, as a field of a settings class or as the default of an argument of a `protocol`.

    It then works as a keyword argument, a flag, a key of a config file and a dimension of a sweep.

    Args:
        default: Its value when none is given. If that is None, None is always allowed.
        reader: A function that takes the setting's name and a value, which may be text from the command line, and
            returns the checked value or raises an `InputError`. By default it takes values of the same kind and unit as
            `default`.
        description: What it means, in full sentences, for `help()` and the command's help. The default is added for
            you, unless it is None or empty.
        many: Whether its flag takes several values. It also does if `default` is a list or tuple and there is no
            `reader`.
        added: Whether the protocol gained this setting after runs of it were stored. At its default it is then no part
            of a run's key, so that those runs are still found.
    """
    many = many or (reader is None and isinstance(default, list | tuple))
    about = {
        "default": default,
        "read": reader or _reader_like(default),
        "help": description,
        "many": many,
        "added": added,
    }
    return dataclasses.field(default_factory=lambda: default, metadata=about)


def changed(parent: type, name: str, default: Any, description: str | None = None, added: bool | None = None) -> Any:
    """A parent's field, with another default."""
    about = parent.__dataclass_fields__[name].metadata  # type: ignore[attr-defined]
    added = about["added"] if added is None else added
    return setting(default, about["read"], description or about["help"], about["many"], added)


def named(shipped: Mapping[str, Any], kind: type) -> Reader:
    """The name of one of ours, or an object of the user's."""
    takes = values.takes(kind.__name__.removeprefix("Neuron").upper())
    return takes(lambda name, value: value if isinstance(value, kind) else values.choice(shipped)(name, value))


def one_or_each(reader: Reader) -> Reader:
    """One value for all layers, or a list with one for each."""

    @values.takes(values.word_of(reader))
    def read(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return reader(name, value)
        listed = values.several(reader, split=False)(name, value)
        return listed[0] if len(listed) == 1 else listed

    return read


def sizes(least: int = 1, smallest: int = 1) -> Reader:
    return values.several(values.whole(smallest, LARGEST_LAYER), least)

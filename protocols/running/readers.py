"""Readers for the settings that describe a network: equation files, connections, weights and parameters by name."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brian2 import Quantity, ms, second

from networks import Connection
from neuron_models import InputError, NeuronModel, Spread, Uniform
from neuron_models.activations import Activation, activation_expression
from neuron_models.errors import unknown
from neuron_models.parsing import parse, spelled
from neuron_models.values import Value, as_function

from ..storage.files import check_version, parse_toml, read_text
from ..storage.tables import read_matrix
from . import values

PARTS = ("neuron", "error_neuron", "memory_neuron", "rule", "memory_rule", "optimiser")
FILE_TAU = 1 * second  # stands for the task's
_FILE_PARAMETERS = {"tau": FILE_TAU, "tau_prime": "tau", "tau_a": 10 * ms}
_FILE_KEYS = (
    "format_version",
    "method",
    "threshold",
    "reset",
    "refractory",
    "initial",
    "parameters",
    "surrogate",
    "learned",
    "limits",
    "axon",
)
_OPTION = re.compile(
    rf"""(?m)^[ \t]*(?:{"|".join(_FILE_KEYS)})(?:\.\S+?)?[ \t]*=[ \t]*"""
    rf"""(?:\"\"\"(?s:.*?)\"\"\"|["'\[{{].*|[-+\d.eE]+[ \t]*(?:#.*)?$)"""
)
EQUATIONS_VERSION = 1  # also that of a file that states none


@values.takes("FUNCTION")
def read_activation(name: str, value: Any) -> Activation:
    activation_expression(value)
    return value if isinstance(value, str) else as_function(value)


def read_parameter(name: str, value: Any) -> Value:
    """A number, a quantity, another parameter's name, or in a file {median, sd} or {low, high}."""
    if isinstance(value, Mapping):
        for kind in (Spread, Uniform):
            if value.keys() == {field.name for field in dataclasses.fields(kind)}:
                return kind(**{key: values.quantity(name, item) for key, item in value.items()})
        raise InputError(f"{name} = {dict(value)} is no distribution. Give {{median, sd}} or {{low, high}}.")
    if isinstance(value, list | tuple):
        return Quantity([values.quantity(name, item) for item in value])
    return value if isinstance(value, str) and value.isidentifier() else values.quantity(name, value)


def _as_product(value: Any) -> Any:
    """Brian reads '2*ms', but not '2 ms'."""
    return re.sub(r"^(-?[\d.]+) *([a-zA-Z]+)$", r"\1*\2", value) if isinstance(value, str) else value


def _file_options(text: str, path: Path) -> dict[str, Any]:
    """What the lines such as ``threshold = "v > 1"`` say."""
    options = parse_toml(
        "\n".join(re.sub(r"^[^=]*", lambda m: spelled(m[0]), line) for line in _OPTION.findall(text)), "An option"
    )
    check_version(options.pop("format_version", EQUATIONS_VERSION), EQUATIONS_VERSION, "equation file", path)
    for key, value in options.items():
        wanted = dict if key in ("initial", "parameters") else str | list if key in ("learned", "method") else str
        if not isinstance(value, wanted):
            example = f'{key}.v = "-70*mV"' if wanted is dict else f'{key} = "..."'
            raise InputError(f"{key} = {value!r} is not possible. Write {example}.")
    options["refractory"] = _as_product(options.get("refractory", False))
    options["initial"] = {key: _as_product(value) for key, value in options.get("initial", {}).items()}
    options["parameters"] = {spelled(k): read_parameter(k, v) for k, v in options.get("parameters", {}).items()}
    return options


@values.takes("FILE")
def read_equations(name: str, value: Any) -> NeuronModel:
    """A neuron model from a file: its equations, and any of `NeuronModel`'s other arguments as lines of TOML."""
    if isinstance(value, NeuronModel):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} = {value!r} is not a path. Give the file that holds the equations.")
    text = read_text(value, "equation file")
    try:
        options = _file_options(text, Path(value))
        text = spelled(_OPTION.sub(lambda match: "\n" * match[0].count("\n"), text))
        equations = parse(text)
        used = (equations.identifiers | parse(spelled(options.get("axon", ""))).identifiers) - equations.names
        used |= {"tau"} - equations.names
        usual = {key: default for key, default in _FILE_PARAMETERS.items() if key in used}
        if "tau" not in usual and usual.get("tau_prime") == "tau":
            raise InputError("'tau_prime' is not defined, and there is no parameter 'tau' for it to follow. Define it.")
        return NeuronModel(text, usual | options.pop("parameters"), name=Path(value).name, **options)
    except InputError as error:
        raise InputError(f"In '{value}': {error}") from None


@values.takes("GROUP.VARIABLE")
def read_variable(name: str, value: Any) -> str:
    if not isinstance(value, str) or value.count(".") != 1:
        raise InputError(
            f"{name} = {value!r} is not of the form group.variable. Write, say, 'layer1.u' or 'synapses2.w'."
        )
    return spelled(value)


def _connection_table(text: str) -> dict[str, Any]:
    """From a flag's ``1-2,density=0.3,bounds=-1:1``."""
    layers, *options = [part.strip() for part in re.split(r",(?![^()]*\))", text)]
    pair = re.fullmatch(r"(\w+)\s*-\s*(\w+)", layers)
    if pair is None or not all("=" in option for option in options):
        raise InputError(
            f"The connection '{text}' cannot be read. Write one such as '0-2' or '1-2,density=0.3,delay=4ms'."
        )
    table: dict[str, Any] = dict(option.split("=", 1) for option in options)
    return {"source": pair[1], "target": pair[2], **table} | (
        {"bounds": table["bounds"].split(":")} if "bounds" in table else {}
    )


def _is_number(value: Any) -> bool:
    return not isinstance(value, str) or bool(re.fullmatch(r"[-+\d.eE]+", value))


def _matrix(name: str, value: Any) -> Any:
    """A number, an array, the path of a file that holds one, or an expression in i and j."""
    if _is_number(value):
        return float(value) if isinstance(value, str) else value
    return read_matrix(value) if re.search(r"\.[A-Za-z]\w*$", value) or os.path.isfile(value) else value


def _density(name: str, value: Any) -> Any:
    return values.number(0, 1)(name, value) if _is_number(value) else value


def _end(name: str, value: Any) -> Any:
    return values.whole(0)(name, value) if _is_number(value) else value


def _bounds(name: str, value: Any) -> Any:
    try:
        return tuple(map(float, value))
    except (TypeError, ValueError):
        return value  # for Connection to refuse


@values.takes("CONNECTION")
def read_connection(name: str, value: Any) -> Connection:
    if isinstance(value, Connection):
        return value
    table = _connection_table(value) if isinstance(value, str) else value
    if not isinstance(table, Mapping) or not {"source", "target"} <= table.keys():
        raise InputError(f"{name} has {value!r}. Give Connection(0, 2), or in a config file a source and a target.")
    readers = {
        "source": _end,
        "target": _end,
        "density": _density,
        "excitatory": values.number(0, 1),
        "mask": _matrix,
        "weights": _matrix,
        "bounds": _bounds,
        "plastic": values.flag,
        "delay": values.time(zero=True),
    }
    for key in table.keys() - readers.keys():
        raise unknown("property of a connection,", key, readers)
    return Connection(**{key: readers[key](f"The connection's {key}", item) for key, item in table.items()})


@values.takes("PART.NAME=NUMBER")
def read_set(name: str, value: Any) -> dict[str, Value]:
    """Parameters by their part and name, from a mapping, from tables, or from a flag's ``neuron.tau_h=5ms``."""
    found: dict[str, Any] = {}
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str) and "=" in item:
            item = dict([map(str.strip, item.split("=", 1))])  # type: ignore[list-item]
        if not isinstance(item, Mapping):
            raise InputError(
                f"{name} has {item!r}. Give a part, a parameter and its value: set={{'neuron.tau_h': '5ms'}}."
            )
        for key, entry in item.items():
            found |= (
                {f"{key}.{k}": v for k, v in entry.items()}
                if key in PARTS and isinstance(entry, Mapping)
                else {key: entry}
            )
    for key in found:
        part, _, parameter = key.partition(".")
        if part not in PARTS or not parameter:
            raise InputError(f"{unknown('part', part, PARTS)} Write a part and a parameter, as in neuron.tau_h.")
    return {spelled(key): read_parameter(key, found[key]) for key in sorted(found)}

"""The state of a run between two steps, in memory and as an ``.npz`` file."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import Network
from brian2.core.variables import ArrayVariable, DynamicArrayVariable

from neuron_models import InputError

from .files import check_version, read_bytes, write_atomically
from .plain import flatten

FORMAT_VERSION = 1
CHECKPOINT_FILE = "checkpoint.npz"
State = dict[str, np.ndarray]


def state_variables(objects: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """The arrays that a run can change, as ``object.variable``."""
    for obj in objects:
        for name, variable in getattr(obj, "variables", {}).items():
            own = isinstance(variable, ArrayVariable) and variable.name == name and variable.owner.name == obj.name
            if own and not variable.constant and not name.startswith("_"):
                yield f"{obj.name}.{name}", variable


def capture(network: Network, variables: Mapping[str, Any]) -> State:
    _, key, position, has_gauss, gauss = np.random.get_state()
    state = {name: np.array(variable.get_value()) for name, variable in variables.items()}
    return state | {
        "t": np.array(network.t_),
        "random_key": np.array(key),
        "random_rest": np.array([position, has_gauss, gauss]),
    }


def restore(network: Network, variables: Mapping[str, Any], state: State) -> None:
    for name, variable in variables.items():
        if name not in state:
            raise InputError(
                f"The checkpoint lacks '{name}', so it is of another model. Start afresh with --overwrite."
            )
        if isinstance(variable, DynamicArrayVariable):
            variable.resize(state[name].shape if variable.ndim > 1 else len(state[name]))
        variable.set_value(state[name])
    position, has_gauss, gauss = state["random_rest"]
    np.random.set_state(("MT19937", state["random_key"], int(position), int(has_gauss), float(gauss)))
    network.t_ = float(state["t"])


def identity(task: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What must agree for one run to continue another."""
    return dict(json.loads(json.dumps({"task": task, **flatten(settings, {})})))


def check_same_run(stored: Mapping[str, Any], wanted: Mapping[str, Any], path: Path) -> None:
    for name in (name for name in wanted if name in stored and stored[name] != wanted[name]):
        old, new = (
            str(v.get("$quantity", v.get("name", "another")) if isinstance(v, dict) else v)
            for v in (stored[name], wanted[name])
        )
        raise InputError(
            f"'{path}' is from a run with {name} = {old}, not {new}. Resume with its settings, choose another --out, "
            "or start afresh with --overwrite."
        )


def save(path: Path, state: State, run: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    contents: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": json.dumps(run), **state}
    np.savez(buffer, **contents)
    write_atomically(path, buffer.getvalue())


def load(path: Path, run: Mapping[str, Any]) -> State:
    content = read_bytes(path, "checkpoint")
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            state = dict(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError):
        raise InputError(
            f"The checkpoint '{path}' is cut short or damaged. Restore it, or start afresh with --overwrite."
        ) from None
    check_version(state.get("format_version"), FORMAT_VERSION, "checkpoint", path)
    check_same_run(json.loads(str(state["run"])), run, path)
    return state

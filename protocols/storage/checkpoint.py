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
from brian2 import Equations, Network, StateMonitor
from brian2.core.variables import ArrayVariable, DynamicArrayVariable

from brian2fused import DenseSynapses
from neuron_models import InputError

from .files import check_version, read_bytes, write_atomically
from .plain import flatten

FORMAT_VERSION = 2
OPTIONAL = "test_start_"  # begins the names of the monitors that format 1 lacks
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


def _is_recomputed(variable: ArrayVariable) -> bool:
    """Whether each step sets it before using it. A checkpoint of an earlier release may lack such a variable."""
    owner = variable.owner
    lines = owner.model if isinstance(owner, DenseSynapses) else getattr(owner, "user_equations", Equations(""))
    return variable.name in lines.subexpr_names


def _with_traces_in_sources(network: Network, variables: Mapping[str, Any], state: State) -> State:
    """Earlier releases kept a memory's trace for each synapse, also where all targets had the same."""
    state = dict(state)
    for synapses in (obj for obj in network.sorted_objects if isinstance(obj, DenseSynapses)):
        for name in variables.keys() - state.keys():
            trace = name.removeprefix(f"{synapses.group_of('pre').name}.").removesuffix(
                f"_for_{synapses.group_of('post').name}"
            )
            for earlier in {f"{synapses.name}.{trace}", f"{synapses.name}_copies.{trace}"} & state.keys():
                state[name] = state[earlier].reshape(-1, synapses.shape[1])[:, 0]
    return state


def _for_listed_synapses(network: Network, state: State) -> State:
    """Releases that masked a sparse connection stored a value for each pair of its neurons."""
    state, objects = dict(state), network.sorted_objects
    for synapses in (obj for obj in objects if isinstance(obj, DenseSynapses) and obj.is_sparse):
        for group in (synapses, synapses.copies):
            monitors = (obj for obj in objects if isinstance(obj, StateMonitor) and obj.source.id == group.id)
            size = len(group) // len(synapses) * synapses.shape[0] * synapses.shape[1]
            for name, variable in state_variables([group, *monitors]):
                is_time = isinstance(variable, DynamicArrayVariable) and variable.ndim == 1
                if name in state and state[name].shape[-1:] == (size,) and not is_time:
                    matrices = state[name].reshape(-1, *synapses.shape)
                    state[name] = synapses.from_matrix(matrices).reshape(*state[name].shape[:-1], len(group))
    return state


def restore(network: Network, variables: Mapping[str, Any], state: State) -> None:
    state = _for_listed_synapses(network, _with_traces_in_sources(network, variables, state))
    for name, variable in variables.items():
        if name not in state and (_is_recomputed(variable) or name.startswith(OPTIONAL)):
            continue
        if name not in state:
            raise InputError(
                f"The checkpoint lacks '{name}', so it is of another model. Start afresh with overwrite=True."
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


def _agree(stored: Any, wanted: Any) -> bool:
    """The first release stored an object's name, but no digest."""
    if isinstance(stored, dict) and isinstance(wanted, dict) and "$object" in stored and "digest" not in stored:
        return bool(stored["$object"] == wanted.get("$object"))
    return bool(stored == wanted)


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return str(value.get("$quantity", value.get("name", value.get("$object", "another"))))
    return "its default" if value is None else str(value)[:100]


def check_same_run(stored: Mapping[str, Any], wanted: Mapping[str, Any], path: Path) -> None:
    """Settings that the first release lacks are in neither where they have their defaults."""
    stored = {"attach": wanted.get("attach"), **stored}  # that release did not note it
    for name in (name for name in {**wanted, **stored} if not _agree(stored.get(name), wanted.get(name))):
        old, new = _shown(stored.get(name)), _shown(wanted.get(name))
        difference = f"another '{old}' as {name}" if old == new else f"{name} = {old}, not {new}"
        raise InputError(
            f"'{path}' is from a run with {difference}. Resume with its settings, give out=... another folder, or "
            "start afresh with overwrite=True."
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
            f"The checkpoint '{path}' is cut short or damaged. Restore it, or start afresh with overwrite=True."
        ) from None
    check_version(state.get("format_version"), FORMAT_VERSION, "checkpoint", path)
    check_same_run(json.loads(str(state["run"])), run, path)
    if int(state["format_version"]) == 1:  # the probes of `trials` had another name for what they record
        state |= {name.removesuffix("recorded") + "u": a for name, a in state.items() if name.endswith(".recorded")}
    return state

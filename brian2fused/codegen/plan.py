"""Decides, for each object of a network, whether it becomes a kernel or runs in Python."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from brian2 import BrianObject, prefs
from brian2.codegen.translation import make_statements

from ..dense.kernels import DenseKernel
from ..dense.sums import DenseSum
from . import cable, groups, monitors, pathways
from .kernel import Kernel, NotFusable
from .statements import Code

TEMPLATES: dict[str, tuple[type[Kernel], Callable[[Any, Code, Mapping[str, Any]], None]]] = {
    "stateupdate": (Kernel, groups.state_update),
    "threshold": (Kernel, groups.threshold),
    "reset": (Kernel, groups.reset),
    "summed_variable": (Kernel, groups.summed_variable),
    "spikegenerator": (Kernel, groups.spike_generator),
    "statemonitor": (monitors.Recorder, monitors.state_monitor),
    "spikemonitor": (monitors.Recorder, monitors.event_monitor),
    "ratemonitor": (monitors.Recorder, monitors.rate_monitor),
    "spatialstateupdate": (cable.Cable, cable.cable),
    "synapses": (pathways.Pathway, pathways.pathway),
}


@dataclass(frozen=True)
class Recipe:
    """What a code object was made from."""

    abstract_code: str
    options: Mapping[str, Any]
    unconditional: frozenset[str]


@dataclass
class Step:
    """One place in the schedule: a kernel, or the reason why its object runs in Python."""

    owner: Any
    kernel: Kernel | None = None
    reason: str = ""


def _code_object(obj: Any) -> Any:
    if type(obj).run is not BrianObject.run or "run" in vars(obj):
        raise NotFusable("it runs Python code")
    *others, last = obj.code_objects
    if [other.template_name for other in others] not in ([], ["synapses_push_spikes"]):
        raise NotFusable("it has several code objects")
    if last.template_name not in TEMPLATES:
        raise NotFusable(f"its template '{last.template_name}' has no fused form")
    if not hasattr(last, "recipe"):
        raise NotFusable(f"it, or a function in it, asks for the code generation target '{last.class_name}'")
    return last


def _code(source: Any) -> Code:
    dtype = prefs.core.default_float_dtype
    scalar, vector = make_statements(
        source.recipe.abstract_code, source.variables, dtype, optimise=True, blockname=None
    )
    return Code(
        [*scalar, *vector], source.variables, source.variable_indices, source.owner, source.recipe.unconditional
    )


def _kernel(obj: Any) -> Kernel:
    if isinstance(obj, DenseSum):
        dense = DenseKernel(obj)
        dense.write_sum()
        return dense
    source = _code_object(obj)
    kind, write = TEMPLATES[source.template_name]
    kernel = kind(obj.name, obj.clock)
    write(kernel, _code(source), source.recipe.options)
    return kernel


def in_python(obj: Any, reason: str) -> Step:
    if isinstance(obj, DenseSum):
        obj.lower()
    return Step(obj, reason=reason)


def _join(mean: Step, update: Step, steps: list[Step]) -> Kernel | None:
    """One kernel for a batch mean and the state update of the same synapses, if that follows directly."""
    line = mean.owner
    if not (isinstance(mean.kernel, DenseKernel) and line.side == "synapse" and update.kernel is not None):
        return None
    if update.owner is not line.synapses.state_updater or update.owner.clock is not line.clock:
        return None
    fastest = min(getattr(step.owner.clock, "dt_", float("inf")) for step in steps)
    others = [step.kernel for step in steps if step.kernel and step is not mean and step is not update]
    private = line.clock.dt_ == fastest and not any(line.target_var in kernel.arrays for kernel in others)
    kernel = DenseKernel(line)
    return kernel if kernel.write_mean_and_update(update.owner.name, _code(update.owner.codeobj), private) else None


def plan(objects: list[Any], join: bool) -> list[Step]:
    """The steps of prepared objects, in schedule order. Without `join`, each object keeps a kernel of its own."""
    steps = []
    for obj in objects:
        idle = type(obj).run is BrianObject.run and "run" not in vars(obj) and not obj.code_objects
        if obj.active and (isinstance(obj, DenseSum) or not idle):
            try:
                steps.append(Step(obj, _kernel(obj)))
            except NotFusable as reason:
                steps.append(in_python(obj, str(reason)))
    for position in reversed(range(len(steps) - 1) if join else []):
        if kernel := _join(steps[position], steps[position + 1], steps):
            steps[position : position + 2] = [Step(steps[position].owner, kernel)]
    return steps

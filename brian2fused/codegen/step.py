"""One place in the schedule: an object's kernel with what it reads and writes, or the reason why it runs in Python."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from brian2 import BrianObject, prefs
from brian2.codegen.statements import Statement
from brian2.codegen.translation import make_statements
from brian2.core.variables import ArrayVariable

from ..dense.backlog import Backlog
from ..dense.kernels import sum_kernel
from ..dense.sums import DenseSum
from . import cable, groups, monitors, pathways
from .kernel import Kernel, NotFusable
from .statements import Code

TEMPLATES: dict[str, tuple[type[Kernel], Callable[[Any, Code, Mapping[str, Any]], None]]] = {
    "stateupdate": (Kernel, groups.state_update),
    "threshold": (Kernel, groups.threshold),
    "reset": (Kernel, groups.reset),
    "summed_variable": (Kernel, groups.summed_variable),
    "spikegenerator": (groups.SpikeGenerator, groups.spike_generator),
    "statemonitor": (monitors.Recorder, monitors.state_monitor),
    "spikemonitor": (monitors.Recorder, monitors.event_monitor),
    "ratemonitor": (monitors.Recorder, monitors.rate_monitor),
    "spatialstateupdate": (cable.Cable, cable.cable),
    "synapses": (pathways.Pathway, pathways.pathway),
}
ONLY_STATEMENTS = ("stateupdate", "reset")  # these templates do nothing but run their statements


@dataclass(frozen=True)
class Recipe:
    """What a code object was made from."""

    abstract_code: str
    options: Mapping[str, Any]
    unconditional: frozenset[str]


@dataclass(frozen=True, eq=False)
class Step:
    """`code` is there if the kernel does nothing but run it. Only Python reads an `only_observed` step.

    A step with a `backlog` can be put off. A reset does nothing unless there are `events`.
    """

    owner: Any
    kernel: Kernel | None = None
    reason: str = ""
    code: Code | None = None
    only_observed: bool = False
    backlog: Backlog | None = None
    events: ArrayVariable | None = None

    @property
    def kernels(self) -> list[Kernel]:
        standing_in = [self.backlog.note, self.backlog.catch_up] if self.backlog else []
        return [] if self.kernel is None else [self.kernel, *standing_in]

    @cached_property
    def reads(self) -> set[ArrayVariable]:
        if self.kernel is not None:
            return self.kernel.reads | (self.backlog.note.reads if self.backlog else set())
        variables = (variable for each in self.owner.code_objects for variable in each.variables.values())
        return {variable for variable in variables if isinstance(variable, ArrayVariable)}

    @property
    def writes(self) -> set[ArrayVariable]:
        return self.reads if self.kernel is None else self.kernel.writes

    @property
    def dt(self) -> float:
        """Clocks with the same one tick together."""
        return float(getattr(self.owner.clock, "dt_", "inf"))

    @property
    def is_opaque(self) -> bool:
        """Whether it may read and write more than it says."""
        return self.kernel is None or self.kernel.has_user_arrays

    @property
    def is_pure(self) -> bool:
        """Whether its writes are all that it does, so that it may be moved or left out."""
        return self.kernel is not None and not (self.kernel.has_user_code or self.kernel.draws)

    @property
    def is_sum(self) -> bool:
        return isinstance(self.owner, DenseSum) and self.is_pure and not self.is_joined

    @property
    def is_update(self) -> bool:
        """Whether it runs its statements for every element of its group."""
        return self.code is not None and self.owner.code_objects[-1].template_name == "stateupdate"

    @property
    def is_joined(self) -> bool:
        return self.kernel is not None and self.kernel.label != self.owner.name

    def conflicts_with(self, other: Step) -> bool:
        """Whether the order of the two matters."""
        if self.is_opaque or other.is_opaque:
            return True
        return bool(self.writes & (other.reads | other.writes) or self.reads & other.writes)

    def with_statements(self, statements: list[Statement]) -> Step:
        assert self.code is not None
        return _step(self.owner, self.owner.code_objects[-1], replace(self.code, statements=statements))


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


def _step(obj: Any, source: Any, code: Code) -> Step:
    kind, write = TEMPLATES[source.template_name]
    kernel = kind(obj.name, obj.clock)
    write(kernel, code, source.recipe.options)
    events = source.recipe.options["eventspace_variable"] if source.template_name == "reset" else None
    return Step(obj, kernel, code=code if source.template_name in ONLY_STATEMENTS else None, events=events)


def in_python(obj: Any, reason: str) -> Step:
    if isinstance(obj, DenseSum):
        obj.lower()
    return Step(obj, reason=reason)


def steps_of(objects: list[Any]) -> list[Step]:
    """A step for each prepared object that does anything, in schedule order."""
    steps = []
    for obj in objects:
        idle = type(obj).run is BrianObject.run and "run" not in vars(obj) and not obj.code_objects
        if not obj.active or (idle and not isinstance(obj, DenseSum)):
            continue
        try:
            if isinstance(obj, DenseSum):
                steps.append(Step(obj, sum_kernel(obj)))
            else:
                source = _code_object(obj)
                steps.append(_step(obj, source, _code(source)))
        except NotFusable as reason:
            steps.append(in_python(obj, str(reason)))
    return steps

"""The Brian objects of one simulation, the signals that they all see, and their order within a step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from brian2 import BrianObject, Clock, Equations, Network, NeuronGroup, Quantity, get_dimensions, ms
from brian2.equations.equations import PARAMETER, SUBEXPRESSION, SingleEquation

from brian2fused import DenseSynapses
from neuron_models.errors import InputError

# The phases of a step. After the last, every neuron's state moves.
PHASES = ("sense", "forward", "evaluate", "backward", "observe", "plasticity")
DEFAULT_SIGNALS = {
    "starting": "int(t_in_timesteps == 0)",  # 1 in the steps at which the neurons are reset
    "training": "1",  # 0 switches off any nudge towards the target
    "plastic": "training",  # 0 freezes the weights
    "progress": "0",  # from 0 to 1, for the learning rate's schedule
}

# Random numbers that are the same on every back end: each element has a Lehmer generator of its own.
STREAM = """
    stream : 1
    uniform = stream/2147483647 : 1
"""
NEXT_UNIFORM = "stream = (48271*stream) % 2147483647"


def as_equations(*parts: str | Equations) -> Equations:
    lines = [line for part in parts for line in (Equations(part) if isinstance(part, str) else part).values()]
    return Equations(lines)


class Circuit:
    """Collects Brian objects, and makes them with one clock, Euler's method and explicit namespaces.

    Parameters
    ----------
    dt : Quantity
    signals : str
        Equations for single numbers that every group can use, computed at the start of each step. `starting`,
        `training`, `plastic` and `progress` have defaults.
    parameters : mapping
        The constants of `signals`.
    seed : int
        Of `rng`, from which networks draw their initial values.
    """

    def __init__(
        self, dt: Quantity = 1 * ms, signals: str = "", parameters: Mapping[str, Any] | None = None, seed: int = 0
    ) -> None:
        self.dt, self.seed = dt, seed
        self.clock = Clock(dt, name="circuit_clock")
        self.objects: dict[str, BrianObject] = {}
        self.equations: dict[str, str] = {}
        self.batches: dict[str, int] = {}
        self.learned: list[tuple[NeuronGroup, str]] = []  # what makes up a trained network
        self._placed = 0
        self._shared: dict[str, NeuronGroup] = {}
        given = as_equations(signals)
        defaults = [f"{name} = {value} : 1" for name, value in DEFAULT_SIGNALS.items() if name not in given.names]
        self.signals = self.scalars("signals", as_equations(given, *defaults), parameters)
        self.share(self.signals, self.signals.equations.names)

    def rng(self, name: str) -> np.random.Generator:
        """A generator for one purpose, so that changing one part of a model leaves the others' values alone."""
        return np.random.default_rng([self.seed, *name.encode()])

    def add(self, obj: Any) -> Any:
        if obj.name in self.objects:
            raise InputError(f"The circuit already has an object named '{obj.name}'. Give the new one another name.")
        self.objects[obj.name] = obj
        self.batches.setdefault(obj.name, 1)
        if isinstance(obj, NeuronGroup):
            self.equations[obj.name] = str(getattr(obj, "model", obj.user_equations))
            for name, source in self._shared.items():
                obj.variables.add_reference(name, source, index="0")
        return obj

    def group(
        self,
        name: str,
        size: int,
        equations: str | Equations,
        parameters: Mapping[str, Any] | None = None,
        batch: int = 1,
        **options: Any,
    ) -> NeuronGroup:
        """`batch` copies of `size` neurons. A parameter that is an array must broadcast to (batch, size)."""
        equations, values = as_equations(equations), dict(parameters or {})
        arrays = {key: values.pop(key) for key in list(values) if np.ndim(values[key])}
        declared = [
            SingleEquation(PARAMETER, key, get_dimensions(value), flags=["constant"]) for key, value in arrays.items()
        ]
        if "stream" in equations.names and isinstance(options.setdefault("dtype", {}), dict):
            options["dtype"].update(stream=np.float64, uniform=np.float64)
        options.setdefault("clock", self.clock)
        group = NeuronGroup(
            size * batch, equations + Equations(declared), "euler", namespace=values, name=name, **options
        )
        for key, value in arrays.items():
            try:
                group.variables[key].set_value(np.broadcast_to(np.asarray(value), (batch, size)).ravel())
            except ValueError:
                raise InputError(
                    f"{key} has the shape {np.shape(value)}, which does not fit the {batch} x {size} neurons of "
                    f"'{name}'. Give one value, a Spread, or a model for each layer."
                ) from None
        if "stream" in equations.names:
            group.stream = self.rng(f"{name} stream").integers(1, 2147483647, size * batch)
        self.batches[name] = batch
        return self.add(group)

    def scalars(self, name: str, equations: Equations, parameters: Mapping[str, Any] | None = None) -> NeuronGroup:
        """A group of single numbers in double precision, computed before anything else in a step."""
        lines = [
            SingleEquation(
                *(line.type, line.varname, line.dim, line.var_type, line.expr),
                flags=["shared", "constant over dt"] if line.type == SUBEXPRESSION else ["shared"],
            )
            for line in equations.values()
        ]
        dtype = {line.varname: np.float64 for line in lines if line.var_type == "float"}
        group = self.group(name, 1, Equations(lines), parameters, dtype=dtype)
        if group.subexpression_updater is not None:
            group.subexpression_updater.order = len(self.objects)
        return group

    def connect(
        self,
        name: str,
        source: NeuronGroup,
        target: NeuronGroup,
        model: str | Equations,
        parameters: Mapping[str, Any] | None = None,
        batch: int = 1,
        phase: str | None = None,
    ) -> DenseSynapses:
        """Dense synapses; with `phase`, all their sums take its next places."""
        synapses = self.add(DenseSynapses(source, target, model, batch, name, namespace=dict(parameters or {})))
        if phase is not None:
            self.place(phase, *synapses.sums.values())
        return synapses

    def share(self, source: NeuronGroup, names: Iterable[str]) -> None:
        """Let every group, now and later, use these variables of a one-element group."""
        for name in names:
            self._shared[name] = source
            for obj in self.objects.values():
                if isinstance(obj, NeuronGroup):
                    obj.variables.add_reference(name, source, index="0")

    def place(self, phase: str, *objects: Any) -> None:
        """Run each object after those that are in the phase so far. None stands for an object that is not needed."""
        for obj in objects:
            if obj is not None:
                self._placed += 1
                obj.when, obj.order = "groups", 10_000 * (PHASES.index(phase) - len(PHASES)) + self._placed

    def every_step(self, group: NeuronGroup, name: str, code: str, phase: str) -> None:
        self.place(phase, group.run_regularly(code, name=f"{group.name}_{name}"))
        self.equations[f"{group.name}: {name}"] = code

    def on_event(self, group: NeuronGroup, event: str, code: str, phase: str) -> None:
        self.place(phase, group.thresholder[event], group.run_on_event(event, code))
        self.equations[f"{group.name}: on {event}, when {group.events[event]}"] = code

    def network(self) -> Network:
        """All objects, in a network to which monitors can be added. Call this once."""
        return Network(*self.objects.values(), name="circuit")

"""The Brian objects of one simulation, the signals that they all see, and their order within a step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import psutil
from brian2 import BrianObject, Clock, Equations, Network, NeuronGroup, Quantity, get_dimensions, ms
from brian2.equations.equations import PARAMETER, SUBEXPRESSION, SingleEquation

from brian2fused import DenseSynapses
from neuron_models.editing import as_equations, as_text
from neuron_models.errors import InputError
from neuron_models.parsing import spelled_keys
from neuron_models.values import Value, as_array

from .checks import check_objects, read_by
from .connection import Connection
from .weights import Limits
from .written import Written

Object = TypeVar("Object", bound=BrianObject)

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


def advanced(streams: np.ndarray, draws: int) -> np.ndarray:
    """What `NEXT_UNIFORM` makes of the streams in so many draws."""
    return streams.astype(np.int64) * pow(48271, draws, 2147483647) % 2147483647


PerCopy = tuple[str, Mapping[str, Value]]  # an expression in the signals and `copy`, with the tables that it reads


class Circuit:
    """Collects the Brian objects of one simulation, and gives them one clock, shared signals and an order.

    Add networks and groups to it, and then run the Brian `Network` that `network` returns.

    Args:
        dt: The time step.
        signals: Equations for single numbers that every group can use, which are computed at the start of each step.
            Four have defaults. `starting` resets the neurons, and is 1 in the first step. `training` is 1, and 0
            switches off any nudge towards the target. `plastic` equals `training`, and 0 freezes the weights.
            `progress` is 0, and lowers the learning rate as it goes to 1.
        parameters: The values of the other names in `signals`. By default there are none.
        seed: The seed of `rng`, from which networks draw their initial values.
    """

    def __init__(
        self,
        dt: Quantity = 1 * ms,
        signals: str | Equations = "",
        parameters: Mapping[str, Value] | None = None,
        seed: int = 0,
    ) -> None:
        self.dt, self.seed = dt, seed
        self.clock = Clock(dt, name="circuit_clock")
        self.objects: dict[str, BrianObject] = {}
        self.equations: dict[str, str] = {}
        self.batches: dict[str, int] = {}
        self.learned: list[tuple[NeuronGroup, str]] = []  # what makes up a trained network
        self.same_in_all_copies: set[str] = set()  # of those, as group.variable
        self.drawn: list[tuple[NeuronGroup, str]] = []  # the parameters that differ between neurons or synapses
        self.silence: dict[str, np.ndarray] = {}  # for a layer that is yet to be built, the neurons that send nothing
        self.stimulate: dict[str, tuple[str, Mapping[str, Value]]] = {}  # and an expression that it adds to its input
        self.running: PerCopy = ("1", {})  # whether a copy's trial goes on, for a rule that asks
        self.intervened: set[str] = set()  # the layers that took either
        self.watched: set[str] = set()  # the names that are read other than by a monitor or by synapses
        self.checks: list[Callable[[set[str]], None]] = []  # each gets all names that are read, before the run
        self.written: list[Written] = []  # the lines of rules, optimisers and tasks
        self.connections: dict[str, Connection] = {}  # the description of each layered network's synapses, by name
        self.limits: dict[str, Limits] = {}  # of the synapses that have any, by their name
        self.rewire: dict[str, Callable[[np.ndarray], None]] = {}  # gives those another mask with as many synapses
        self.groups: dict[str, NeuronGroup] = {}  # also those inside other objects
        self.shared: dict[str, NeuronGroup] = {}  # the group that holds each signal
        self._placed = 0
        given = as_equations(as_text(signals) if isinstance(signals, str) else signals)
        defaults = [f"{name} = {value} : 1" for name, value in DEFAULT_SIGNALS.items() if name not in given.names]
        self.signals = self.scalars("signals", as_equations(given, *defaults), parameters)
        self.share(self.signals, self.signals.equations.names)

    def rng(self, name: str) -> np.random.Generator:
        """Return a NumPy generator for one purpose, so that changing one part of a model leaves the others alone.

        Args:
            name: Any text that names the purpose. The same name and seed give the same numbers.
        """
        return np.random.default_rng([self.seed, *name.encode()])

    def reserve(self, needed: float, what: str, remedy: str) -> None:
        """Raise an `InputError` if the machine lacks the memory for something that is about to be made.

        Args:
            needed: The memory that it takes, in bytes.
            what: What needs it, in the plural, as the start of the message.
            remedy: A sentence of advice, as the end of the message.
        """
        if needed > (limit := psutil.virtual_memory().total):
            raise InputError(f"{what} need about {needed / 1e9:,.1f} GB of memory, of {limit / 1e9:.1f} GB. {remedy}")

    def add(self, obj: Object) -> Object:
        """Take in a Brian object, and return it.

        Args:
            obj: Any Brian object, such as a monitor, with a name that the circuit does not have yet. A `NeuronGroup`
                can then use the signals.
        """
        if obj.name in self.objects:
            raise InputError(f"The circuit already has an object named '{obj.name}'. Give the new one another name.")
        self.objects[obj.name] = obj
        self.batches.setdefault(obj.name, 1)
        if isinstance(obj, NeuronGroup):
            self.equations[obj.name] = str(getattr(obj, "model", obj.user_equations))
            for group in (obj, *(inner for inner in obj.contained_objects if isinstance(inner, NeuronGroup))):
                self.groups[group.name] = group
                self._show_signals(group, self.shared)
        return obj

    def _show_signals(self, group: NeuronGroup, names: Iterable[str]) -> None:
        """A group's own variables and constants come first."""
        for name in names:
            if name not in group.namespace and name not in group.equations:
                group.variables.add_reference(name, self.shared[name], index="0")

    def group(
        self,
        name: str,
        size: int,
        equations: str | Equations,
        parameters: Mapping[str, Value] | None = None,
        batch: int = 1,
        **options: Any,
    ) -> NeuronGroup:
        """Make a `NeuronGroup`, add it and return it.

        Args:
            name: The group's name, by which `record` finds it.
            size: The number of neurons in one copy of the batch.
            equations: Its Brian equations, which may use the signals.
            parameters: The values of the other names in the equations. An array must broadcast to (batch, size). By
                default there are none.
            batch: The number of copies. The group holds them one after another, so it has `size*batch` neurons.
            **options: Further arguments of `NeuronGroup`, such as `threshold`. By default it has Euler's method and the
                circuit's clock.
        """
        equations, values = (
            as_equations(as_text(equations) if isinstance(equations, str) else equations),
            spelled_keys(parameters or {}),
        )
        arrays = {key: values.pop(key) for key in list(values) if as_array(values[key]).ndim}
        declared = [
            SingleEquation(PARAMETER, key, get_dimensions(value), flags=["constant"]) for key, value in arrays.items()
        ]
        if "stream" in equations.names and isinstance(options.setdefault("dtype", {}), dict):
            options["dtype"].update(stream=np.float64, uniform=np.float64)
        options.setdefault("clock", self.clock)
        options.setdefault("method", "euler")
        group = NeuronGroup(size * batch, equations + Equations(declared), namespace=values, name=name, **options)
        for key, value in arrays.items():
            try:
                group.variables[key].set_value(np.broadcast_to(np.asarray(value), (batch, size)).ravel())
            except ValueError:
                raise InputError(
                    f"{key} has the shape {as_array(value).shape}, which does not fit the {batch} x {size} neurons of "
                    f"'{name}'. Give one value, a Spread, or a list with a model for each layer."
                ) from None
        if "stream" in equations.names:
            group.stream = self.rng(f"{name} stream").integers(1, 2147483647, size * batch)
        self.batches[name] = batch
        return self.add(group)

    def scalars(self, name: str, equations: Equations, parameters: Mapping[str, Value] | None = None) -> NeuronGroup:
        """Make a group of single numbers in double precision, which are computed at the start of each step.

        Args:
            name: The group's name.
            equations: A Brian `Equations` object with a line for each number.
            parameters: The values of the other names in the equations. By default there are none.
        """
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
        parameters: Mapping[str, Value] | None = None,
        batch: int = 1,
        phase: str | None = None,
        delay: Quantity | None = None,
        present: np.ndarray | DenseSynapses | None = None,
    ) -> DenseSynapses:
        """Make `DenseSynapses` between two groups, add them and return them.

        Args:
            name: The name of the synapses.
            source: The presynaptic group.
            target: The postsynaptic group.
            model: The synapses' equations, such as a weight and a `(summed)` line.
            parameters: The values of the other names in the equations. By default there are none.
            batch: The number of copies that both groups hold. Each copy is connected only to itself, and all share the
                weights.
            phase: The phase of a time step in which the sums are computed, as for `place`. By default they keep their
                place in Brian's schedule.
            delay: The conduction delay of the presynaptic values, as a time. By default there is none.
            present: Which synapses exist: a boolean array of shape (pre, post), or other `DenseSynapses` whose wiring
                they take. By default all do.
        """
        synapses = self.add(
            DenseSynapses(
                source, target, model, batch, name, delay=delay, present=present, namespace=dict(parameters or {})
            )
        )
        self.watched |= {name for name in synapses.model.identifiers if name.endswith(("_pre", "_post"))}
        if phase is not None:
            self.place(phase, *synapses.sums.values())
        return synapses

    def share(self, source: NeuronGroup, names: Iterable[str]) -> None:
        """Make some variables signals, which every group can use in its equations, now and later.

        Args:
            source: The group of one element that holds them.
            names: The names of the variables. A group that has such a name itself keeps its own.
        """
        for name in names:
            self.shared[name] = source
            for group in self.groups.values():
                self._show_signals(group, [name])

    def place(self, phase: str, *objects: BrianObject | None) -> None:
        """Say when in a time step some objects run.

        Args:
            phase: One of "sense", "forward", "evaluate", "backward", "observe" or "plasticity". The phases run in that
                order, and after them every neuron's state advances.
            *objects: Brian objects. Each runs after those that are in the phase so far. None is skipped.
        """
        for obj in objects:
            if obj is not None:
                self._placed += 1
                obj.when, obj.order = "groups", 10_000 * (PHASES.index(phase) - len(PHASES)) + self._placed

    def every_step(self, group: NeuronGroup, name: str, code: str, phase: str) -> None:
        """Run statements in a group at every time step, as `run_regularly` does.

        Args:
            group: The group whose variables they use.
            name: A name for this operation, which is put after the group's.
            code: The Brian statements.
            phase: The phase of the time step in which they run, as for `place`.
        """
        self.place(phase, group.run_regularly(code, name=f"{group.name}_{name}"))
        self.equations[f"{group.name}: {name}"] = code

    def on_event(self, group: NeuronGroup, event: str, code: str, phase: str) -> None:
        """Run statements in the neurons that have an event, as `run_on_event` does.

        Args:
            group: The group whose variables they use.
            event: The name of one of the group's `events`.
            code: The Brian statements.
            phase: The phase of the time step in which the event is detected and they run, as for `place`.
        """
        self.place(phase, group.thresholder[event], group.run_on_event(event, code))
        self.equations[f"{group.name}: on {event}, when {group.events[event]}"] = code

    def check_lines(self) -> None:
        """Refuse a line that Brian could not run with an empty namespace, naming it as it was written."""
        for lines in self.written:
            lines.check()

    def network(self) -> Network:
        """All objects, in a network to which monitors can be added. Call this once."""
        check_objects(self.objects, self.batches)
        for check in self.checks:
            check(self.watched | read_by(self.objects.values()))
        return Network(*self.objects.values(), name="circuit")

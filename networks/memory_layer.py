"""A layer whose neurons keep sensitivities, and its synapses, which keep eligibility traces."""

from __future__ import annotations

import numpy as np
from brian2 import Equations, NeuronGroup, linked_var

from brian2fused import DenseSynapses
from neuron_models import NeuronModel
from neuron_models.compartment import Compartment
from neuron_models.complex_numbers import imaginary, split_complex
from neuron_models.editing import as_equations, flagged, rename, substitute, zero_of
from neuron_models.parsing import parse_statements
from neuron_models.sensitivities import Sensitivities
from plasticity import rtrl

from .circuit import DEFAULT_SIGNALS, Circuit
from .compartments import dynamics_of
from .layer import LayerGroup, code_of
from .learner import Learner
from .scope import Part, Scope
from .synapses import COMMON, schedule_plasticity


class MemoryLayer(LayerGroup):
    """`size` memory neurons that receive the rates of `source`.

    Parameters
    ----------
    learns : bool
        Whether it keeps sensitivities and gradients. With a `learner`, it also follows them.
    receivers : tuple of str
        A name for each group to which `show` will copy its output, and from which its errors return.
    passes_errors : bool
        Whether it sums errors onto the `feedback` of its source.
    """

    def __init__(
        self,
        circuit: Circuit,
        name: str,
        size: int,
        batch: int,
        model: NeuronModel,
        source: NeuronGroup,
        learns: bool,
        learner: Learner | None,
        receivers: tuple[str, ...],
        passes_errors: bool,
    ) -> None:
        super().__init__(circuit, name, size, batch)
        self.model, self.learns, self.learner, self.receivers = model, learns, learner if learns else None, receivers
        self.sensitivities = Sensitivities(model)
        self.suffixes = ("", "_im") if model.is_complex else ("",)
        self._storing: list[tuple[NeuronGroup, str]] = []
        self._build_neurons()
        self.synapses = self._connect(source, passes_errors)
        self._averager = self._average_gradients() if learns and batch > 1 and model.learned else None
        circuit.learned += [(self.group, name) for name in (*self.variables, *self.saved)]
        circuit.learned += [(self.synapses, f"w{suffix}") for suffix in self.suffixes]
        circuit.same_in_all_copies |= {f"{self.name}.{name}" for name in self.variables}

    # --- The neurons ---

    def _build_neurons(self) -> None:
        model, sensitivities = self.model, self.sensitivities
        compartment = Compartment.of(model, model.draw_values(self.shape[1], self.rng), self.circuit.dt)
        dynamics = dynamics_of(compartment, self.shape, self.rng)
        learned = list(sensitivities.learned.values())
        dynamics.values = {name: value for name, value in dynamics.values.items() if name not in model.learned}
        dynamics.first |= sensitivities.starting_values(compartment.values)
        dynamics.equations = as_equations(sensitivities.dynamics, *(f"{name} : 1" for name in learned))
        if self.learns:
            dynamics.equations = as_equations(dynamics.equations, sensitivities.derivatives, sensitivities.neuron)
        provides = ("u",) if sensitivities.is_holomorphic or not model.is_complex else ("u", "u_im")
        self.add_dynamics("neuron", dynamics, provides, model.limits)
        self._name_parts(learned)
        frame, kept = self._frame(learned), set(self.variables)
        if self.learner is not None:
            kept |= self.scope.equations_of("optimiser").diff_eq_names
        kept |= {
            self.scope.name("neuron", trace)
            for trace, state in sensitivities.traced.items()
            if state in model.persistent
        }
        inputs = ["f", "delta"] if self.learns else ["f"]
        self.build(frame, complex_inputs=inputs if model.is_complex else None, kept=kept)
        if self.learner is not None:
            self.learner.supply(self.group, self.scope)

    def _name_parts(self, learned: list[str]) -> None:
        """The optimiser moves the neuron's learned variables, so it needs their names in the group."""
        errors = [f"{name}_error{suffix}" for name in self.receivers for suffix in ("", "_im")]
        common = {"u", "f", "delta", "stream", *errors, *DEFAULT_SIGNALS}
        common |= {"I", "real", "imag", "conj", "f_im", "delta_im"} if self.model.is_complex else set()
        self.variables = [Scope(self.parts, common).name("neuron", name) for name in learned]
        common |= {f"{kind}_{name}" for name in self.variables for kind in ("grad", "own_grad")}
        if self.learner is not None:
            self.parts.append(self.learner.part(**{name: f"grad_{name}" for name in self.variables}))
        self.name_parts(common)

    def _frame(self, learned: list[str]) -> list[str]:
        frame = ["f : 1"]
        if self.learns:
            frame += [
                "delta : 1",
                *(f"{name}_error{suffix} : 1 (linked)" for name in self.receivers for suffix in self.suffixes),
            ]
            for own_name, name in zip(learned, self.variables, strict=True):
                gradient = self.scope.translate("neuron", rtrl.parameter_gradient(self.sensitivities, own_name))
                if self.shape[0] == 1:
                    frame.append(f"grad_{name} = {gradient} : 1")
                else:
                    frame += [f"own_grad_{name} = {gradient} : 1", f"grad_{name} : 1"]
        return frame

    def _joined(self, frame: list[str]) -> Equations:  # type: ignore[override]
        """Where the optimiser has an equation for a learned variable, the neuron's declaration of it goes."""
        if self.learner is None:
            return super()._joined(frame)
        neuron = Equations(
            [line for name, line in self.scope.equations_of("neuron").items() if name not in self.variables]
        )
        return as_equations(neuron, self.scope.equations_of("optimiser"), *frame)

    def _average_gradients(self) -> DenseSynapses:
        """Each copy has the parameters and an optimiser of its own. All follow the batch mean, so they stay equal."""
        one = self.circuit.group(f"{self.name}_mean_source", 1, "", batch=self.shape[0])
        lines = [f"mean_{name} = own_grad_{name}_post : 1 (batch mean)" for name in self.variables]
        lines += [f"grad_{name}_post = mean_{name} : 1 (summed)" for name in self.variables]
        return self.circuit.connect(f"{self.name}_mean", one, self.group, "\n".join(lines), batch=self.shape[0])

    # --- The synapses ---

    def _connect(self, source: NeuronGroup, passes_errors: bool) -> DenseSynapses:
        sensitivities, weights = self.sensitivities, [f"w{suffix}" for suffix in self.suffixes]
        if sensitivities.is_holomorphic:
            lines = as_equations("f_post = w*r_pre : 1 (summed)")
        else:
            lines = as_equations(*(f"f{suffix}_post = w{suffix}*r_pre : 1 (summed)" for suffix in self.suffixes))
        if self.learns:
            feedback = rtrl.feedback_through_memory(sensitivities) if passes_errors else ""
            lines = as_equations(lines, sensitivities.synapse, rtrl.weight_gradients(sensitivities), feedback)
            partials = sensitivities.partials.values()
            lines = rename(lines, {f"{name}_post": f"{self.scope.name('neuron', name)}_post" for name in partials})
        if sensitivities.is_holomorphic:
            in_layer = [f"{name}_post" for name in self.group.equations if imaginary(name) in self.group.equations]
            lines = split_complex(lines, ["w", *in_layer])
        gradients = {name: name.replace("w", "grad") for name in weights}
        part = (
            self.learner.part(**gradients)
            if self.learner
            else Part("optimiser", as_equations(*(f"{w} : 1" for w in weights)), provides=weights)
        )
        scope = Scope([part], {*COMMON, *weights, *lines.names}, self.circuit.shared)
        self._traces = flagged(lines, "per copy")
        synapses = DenseSynapses(
            source,
            self.group,
            lines + scope.equations(),
            self.shape[0],
            f"{self.name}_synapses",
            copy_events={"restart": "starting > 0"} if self._traces else None,
            namespace=scope.values(),
        )
        self.circuit.add(synapses)
        drawn = self.circuit.rng(synapses.name).normal(
            0, 0.5 * synapses.shape[0] ** -0.5, (len(weights), len(synapses))
        )
        for name, values in zip(weights, drawn, strict=True):
            synapses.variables[name].set_value(values)
        if self.learner is not None:
            self.learner.supply(synapses, scope)
        return synapses

    # --- The order of a step ---

    def schedule_sensing(self) -> None:
        self.schedule_restart("sense")
        if self.learner is not None and self.model.limits:
            self.circuit.every_step(self.group, "keep_stable", self._limits(), "sense")
        persistent = {t for t, state in self.sensitivities.traced.items() if state in self.model.persistent}
        cleared = [name for name in self._traces if name not in {*persistent, *map(imaginary, persistent)}]
        if cleared:
            zeros = [(name, zero_of(self.synapses.model[name].dim)) for name in cleared]
            self.circuit.on_event(self.synapses.copies, "restart", code_of(zeros), "sense")

    def _limits(self) -> str:
        statements = []
        for name, value in parse_statements(self.model.limits, "limits"):
            variable = self.sensitivities.learned[name]
            statements.append((variable, value if variable == name else f"{variable} + log(({value})/{name})"))
        return substitute(code_of(statements), self.scope.names("neuron"))

    def show(self, name: str, receiver: NeuronGroup, variable: str, first: int) -> None:
        """Copy the real parts of `u`, then the imaginary ones, to each copy of a receiver, from neuron `first`."""
        (batch, size), memory = self.shape, self.group
        for part, suffix in enumerate(self.suffixes):
            starts = first + part * size + np.arange(batch) * (len(receiver) // batch)
            index, handle = np.add.outer(starts, np.arange(size)).ravel(), f"to_{name}{suffix}"
            memory.variables.add_array(
                f"{handle}_index", len(index), values=index, dtype=np.int32, constant=True, read_only=True, unique=True
            )
            memory.variables.add_reference(handle, receiver, variable, index=f"{handle}_index")
            if self.learns:
                setattr(
                    memory, f"{name}_error{suffix}", linked_var(receiver, self._stored_error(receiver), index=index)
                )
        self.circuit.every_step(
            memory, f"to_{name}", code_of((f"to_{name}{s}", f"u{s}") for s in self.suffixes), "sense"
        )

    def _stored_error(self, receiver: NeuronGroup) -> str:
        """A link to a subexpression would look its constants up in this layer, so the receiver computes it."""
        if "delta" not in receiver.equations.subexpr_names:
            return "delta"
        name = f"delta_for_{self.name}"
        if name not in receiver.variables:
            receiver.variables.add_array(name, len(receiver), dtype=receiver.variables["delta"].dtype)
            self._storing.append((receiver, name))
        return name

    def schedule_learning(self) -> None:
        circuit, sums = self.circuit, self.synapses.sums
        circuit.place(
            "evaluate", *(sums[f"f{suffix}_post"] for suffix in self.suffixes), self.group.subexpression_updater
        )
        if not self.learns:
            return
        for receiver, name in self._storing:
            circuit.every_step(receiver, name, f"{name} = delta", "backward")
        totals = [(f"delta{s}", " + ".join(f"{name}_error{s}" for name in self.receivers)) for s in self.suffixes]
        circuit.every_step(self.group, "gather_errors", code_of(totals), "backward")
        circuit.place("backward", sums.get("feedback_pre"))
        schedule_plasticity(circuit, self.synapses)
        if self._averager is not None:
            circuit.place("plasticity", *sorted(self._averager.sums.values(), key=lambda line: line.side != "synapse"))

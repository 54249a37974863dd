"""Builds the layers of a description: which parts each one gets, and the variables that synapses sum onto."""

from __future__ import annotations

from dataclasses import replace

from brian2 import Equations, Quantity

from neuron_models import InputError
from neuron_models.activations import activation_expression, activation_functions
from neuron_models.compartment import Compartment
from neuron_models.editing import as_equations, as_text, changed, fresh, reads, rename, substitute, unit_of, without
from neuron_models.parsing import parse
from neuron_models.stability import phase_delay
from neuron_models.symbolic import derivative
from neuron_models.values import Value, typical
from plasticity import Rule
from plasticity.rule import summed_onto

from .circuit import DEFAULT_SIGNALS, Circuit
from .compartments import axon_gain, dynamics_of, error_dynamics
from .connection import Connection
from .description import Description
from .layer import LayerGroup
from .scope import Part

# What the network works out for a rule that reads it: see `Rule`.
ON_REQUEST = ("loss", "transit", "outgoing", "sending_slope")


def requested(rule: Rule | None) -> set[str]:
    """What a rule reads in the layers without defining it."""
    return set() if rule is None else rule.neuronal_names - rule.names


def _inlets(name: str, senders: list[Connection], side: str) -> dict[Connection, str]:
    """A variable for each sum, as Brian needs. One sum goes straight onto the name itself."""
    if len(senders) == 1:
        return {senders[0]: name}
    return {
        each: f"{name}_from{each.source}" if side == "post" else f"{name}_from_above{each.target}" for each in senders
    }


def _total(name: str, inlets: list[str], unit: str = "1") -> list[str]:
    lines = [f"{inlet} : {unit}" for inlet in inlets or [name]]
    return lines if inlets in ([], [name]) else [*lines, f"{name} = {' + '.join(inlets)} : {unit}"]


class Neurons(LayerGroup):
    """Layer `number` of a description."""

    def __init__(self, circuit: Circuit, description: Description, number: int) -> None:
        layer = description.layers[number]
        super().__init__(
            circuit, f"{description.prefix}layer{number}", layer.size, description.batch, description.clock
        )
        self.description, self.number, self.layer, self.rule = description, number, layer, description.rule
        self.has_errors = self.rule is not None and (number > 0 or description.input_error)
        self.is_output = number == description.output
        self.activation = activation_expression(layer.activation)
        self.rate_inlets = self._rate_inlets()
        self._rule_inlets: dict[tuple[str, str], dict[Connection, str]] = {}
        self._gain = axon_gain(layer.neuron)
        self.sent = "sent" if layer.neuron.axon else "r"
        self.outgoing = "r" if self._gain is None else "sent"
        self.own_names: set[str] = set()  # the rule's, in this layer
        self._add_task()
        self._add_neuron()
        if self.rule is not None:
            self._add_rule(self.rule)
        self.name_parts(self._common_names())
        self._build()

    def _rate_inlets(self) -> dict[str, dict[Connection, str]]:
        description = self.description
        inlets = {"basal": _inlets("basal", description.arriving(self.number), "post")} if self.number else {}
        if description.symmetric and self.number and description.leaving(self.number):
            inlets["top_down"] = _inlets("top_down", description.leaving(self.number), "pre")
        return inlets

    def rule_inlet(self, name: str, side: str, connection: Connection) -> str:
        """The variable onto which a connection takes one of the rule's sums."""
        return self.scope.name("rule", self._rule_inlets[name, side][connection])

    def direct_inlet(self, name: str, number: int) -> str:
        """The variable of the output onto which the rule's direct connection with a layer takes a sum."""
        return self.scope.name(
            "rule", next(n for each, n in self._rule_inlets[name, "direct"].items() if each.source == number)
        )

    def _common_names(self) -> set[str]:
        description, rule = self.description, self.rule
        names = {"u", "f", "r", "basal", "stream", "activation", *DEFAULT_SIGNALS}
        names |= {name for inlets in self.rate_inlets.values() for name in inlets.values()}
        names |= {"bias"} if description.bias else set()
        names |= {"top_down"} if description.symmetric else set()
        names |= {"sent"} if self.layer.neuron.axon else set()
        if rule is not None:
            names |= {"slope", "y", "cost", "cost_slope", "sending_slope", *(requested(rule) & set(ON_REQUEST))}
            names |= {"delta", "nudge"} & rule.layer_names
            names |= {name for state in rule.compartments for name in (state, f"f_{state}")}
            names |= {"I", "real", "imag", "conj"} if rule.is_complex else set()
        return names

    def _loss_lines(self) -> Equations:
        """With an activation at the output, the loss takes the rate for `u`, and its slope follows the chain rule."""
        lines = as_equations(as_text(self.description.loss.equations))
        if self.activation == "u":
            return lines
        lines = rename(lines, {"u": "r"})
        chained = changed(
            lines["cost_slope"], code=f"({derivative(self.activation, 'u')})*({lines['cost_slope'].expr.code})"
        )
        return as_equations(without(lines, ["cost_slope"]), Equations([chained]))

    def _add_task(self) -> None:
        description = self.description
        equations = as_equations(as_text(self.layer.equations) if self.number == 0 or self.rule else "")
        if self.is_output and self.rule is not None:
            equations = as_equations(self._loss_lines(), equations)
        provides = ("r", "stream") if self.number == 0 else ("y", "cost", "cost_slope", "stream")
        self.parts.append(Part("task", equations, description.parameters, provides))

    def _add_neuron(self) -> None:
        model, dt = self.layer.neuron, self.circuit.dt
        if self.number == 0 and not model.axon:
            return
        values = model.draw_values(self.layer.size, self.rng)
        axon = dynamics_of(Compartment.axon(model, values, dt), self.shape, self.rng) if model.axon else None
        if self.number == 0 and axon is not None:
            return self.add_dynamics("neuron", axon, ["sent"], self._gain)
        voltage = dynamics_of(Compartment.of(model, values, dt), self.shape, self.rng, self.description.start)
        voltage = voltage.renamed({"xi": fresh("xi_u", voltage.equations.identifiers)})
        self.spiking = model if model.threshold is not None else None
        codes = (self._gain, model.surrogate, model.threshold, model.reset, model.refractory)
        provides = ["u", "sent"] if axon else ["u"]
        return self.add_dynamics("neuron", voltage.joined(axon) if axon else voltage, provides, *codes)

    def _rule_lines(self, rule: Rule) -> Equations:
        if not self.has_errors:
            return parse(rule.everywhere)
        own = parse(rule.output if self.is_output else rule.hidden)
        if self.is_output and self.description.leaving(self.number) and summed_onto(parse(rule.synapses), "pre"):
            own = _with_feedback(rule, own)
        return as_equations(own, parse(rule.everywhere))

    def _sum_lines(self, rule: Rule, lines: Equations) -> Equations:
        """`lines`, with the variables that the rule's synapses sum onto."""
        synapses, direct, description = parse(rule.synapses), parse(rule.direct), self.description
        senders = {"post": description.arriving(self.number), "pre": description.leaving(self.number)}
        added, units = (
            {},
            {
                name.rpartition("_")[0]: unit_of(line.dim)
                for name, line in (*synapses.items(), *direct.items())
                if "summed" in line.flags
            },
        )
        for name in sorted(rule.sums):
            sides = [side for side in ("post", "pre") if name in summed_onto(synapses, side)]
            if len(sides) + (name in summed_onto(direct, "post")) > 1:
                raise InputError(f"The rule has two sums onto '{name}'. Give each its own variable, and add those up.")
            inlets = _inlets(name, senders[sides[0]], sides[0]) if sides else {}
            self._rule_inlets |= {(name, side): inlets for side in sides}
            from_output = name in summed_onto(direct, "pre" if self.is_output else "post")
            if name in summed_onto(direct, "pre") and self.is_output:
                numbers = range(0 if description.input_error else 1, self.number)
                inlets = _inlets(name, [Connection(n, self.number) for n in numbers], "post")
                self._rule_inlets[name, "direct"] = inlets
            if inlets or from_output or name in lines.identifiers or name in lines:
                added[name] = _total(name, list(inlets.values()), units[name])
        for name in added.keys() & lines.names - lines.parameter_names:
            raise InputError(f"The rule sums onto '{name}', and also has an equation for it. Rename one of them.")
        return as_equations(without(lines, added.keys()), *(line for each in added.values() for line in each))

    def _add_rule(self, rule: Rule) -> None:
        lines = self._rule_lines(rule)
        lines = self._sum_lines(rule, lines) if self.has_errors else lines
        if "outgoing" in requested(rule):
            lines = rename(lines, {"outgoing": self.outgoing})
        for state in rule.compartments:
            if f"f_{state}" in lines and state not in lines:
                dynamics = error_dynamics(
                    self.layer.neuron, state, self.circuit.dt, self.shape, self.rng, self.description.start
                )
                self.add_dynamics("error" if state == "delta" else state, dynamics, [state])
                self.own_names.add(state)
        self.own_names |= lines.names
        provides = ("delta", "nudge", *(f"f_{state}" for state in rule.compartments))
        values = typical(rule.parameters)
        elsewhere = rule.layer_names - lines.names
        self.parts.append(Part("rule", lines, values, provides, also_uses=rule.neuronal_names, elsewhere=elsewhere))
        for name in sorted(lines.identifiers & elsewhere):
            raise InputError(f"The rule uses '{name}' in layer {self.number}, but defines it only in other layers.")

    def _transit(self, rule: Rule) -> Quantity:
        """The time that the rule's sine takes from the output's input to this layer's voltage."""
        if "omega" not in rule.parameters:
            raise InputError("The rule uses 'transit', the delay of a sine. Give its angular velocity as 'omega'.")
        own, *above = [layer.neuron for layer in self.description.layers[self.number :]]
        crossed = [replace(own, axon=""), *above]  # its own voltage has not passed its axon
        delays = [phase_delay(neuron, rule.parameters["omega"], self.circuit.dt) for neuron in crossed]
        return sum(delays[1:], delays[0])

    def _slope_lines(self) -> list[str]:
        model = self.layer.neuron
        gain = "1" if self._gain is None else self.scope.translate("neuron", self._gain)
        if self.is_output:
            sending = (
                [f"sending_slope = ({derivative(self.activation, 'u')})*({gain}) : 1"]
                if "sending_slope" in self.scope.equations().identifiers
                else []
            )
            return ["slope = 1 : 1", *sending]
        slope = "1" if self.number == 0 else derivative(self.activation, "u")
        if self.number and model.surrogate:
            slope = self.scope.translate("neuron", model.surrogate)
        return [f"slope = {slope if self._gain is None else f'({slope})*({gain})'} : 1"]

    def _build(self) -> None:
        description, rule = self.description, self.rule
        wanted = requested(rule)
        values: dict[str, Value] = activation_functions(self.layer.activation)
        frame = [line for name, inlets in self.rate_inlets.items() for line in _total(name, list(inlets.values()))]
        if self.number:
            inputs = ["basal"] + ["bias"] * description.bias + ["top_down"] * ("top_down" in self.rate_inlets)
            frame += ["bias : 1"] if description.bias else []
            frame.append(f"f = {' + '.join(inputs + ['nudge'] * ('nudge' in self.own_names))} : 1")
            frame.append(f"r = {self.activation} : 1" + ("" if self.is_output else " (constant over dt)"))
        if self.has_errors:
            frame += self._slope_lines()
        self.hears_loss = "loss" in wanted or ("cost" in wanted and not self.is_output and self._reads_cost())
        if self.hears_loss:
            frame += ["loss : 1", "" if self.is_output else "cost = loss : 1"]
        if rule is not None and "transit" in wanted:
            values["transit"] = self._transit(rule)
        from_neurons = [n for inlets in self.rate_inlets.values() for each, n in inlets.items() if each.source > 0]
        looping = [name for each, name in self.rate_inlets.get("basal", {}).items() if not each.is_forward]
        is_complex = rule is not None and rule.is_complex and self.number > 0
        self.build(frame, values, from_neurons if is_complex else None, cleared=looping)

    def _reads_cost(self) -> bool:
        """Outside the output, a rule's `cost` is the whole loss."""
        assert self.rule is not None
        used = parse(self.rule.synapses).identifiers | self.scope.parts["rule"].equations.identifiers
        return bool(used & ({"cost", "cost_pre", "cost_post"} if self.number else {"cost", "cost_pre"}))


def _with_feedback(rule: Rule, output: Equations) -> Equations:
    """The equations of an output layer that sends rates on: its error gains what returns, as a hidden layer's does."""
    hidden = parse(rule.hidden)
    name = "f_delta" if "f_delta" in output else "delta"
    possible = (
        name in output.subexpr_names
        and name in hidden.subexpr_names
        and not reads(hidden, [name]) & hidden.diff_eq_names
    )
    if not possible:
        raise InputError(
            f"The rule '{rule.name}' does not say how errors return to an output layer that sends rates on. Remove "
            "the connections from the output, or define 'f_delta' for hidden and output layers."
        )
    returning = dict(hidden.get_substituted_expressions(include_subexpressions=True))[name].code
    arriving = dict.fromkeys(summed_onto(parse(rule.synapses), "post"), "0")
    code = f"{output[name].expr.code} + {substitute(returning, arriving | {'slope': 'sending_slope'})}"
    return as_equations(without(output, [name]), Equations([changed(output[name], code=code)]))


class Constant(LayerGroup):
    """The one neuron whose rate is always 1. A bias is a weight from it."""

    number, has_errors, sent, outgoing = 0, False, "r", "r"

    def __init__(self, circuit: Circuit, description: Description) -> None:
        super().__init__(circuit, f"{description.prefix}constant", 1, description.batch, description.clock)
        rule = description.rule or Rule(synapses="grad : 1")
        lines = rename(parse(rule.everywhere), {"outgoing": "r"} if "outgoing" in requested(rule) else {})
        self.own_names = lines.names
        self.parts.append(Part("task", values=description.parameters))
        self.parts.append(Part("rule", lines, typical(rule.parameters), also_uses=rule.neuronal_names))
        self.name_parts({"r", "stream", *DEFAULT_SIGNALS})
        self.build(["r = 1 : 1"], kept=self.scope.equations().diff_eq_names)

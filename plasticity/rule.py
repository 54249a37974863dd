"""A learning rule: the equations that it adds to layers and to synapses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from brian2 import Equations, Quantity

from neuron_models.editing import as_text, edit, flagged, reads, rename, substitute, without
from neuron_models.errors import InputError, unknown
from neuron_models.parsing import parse, spelled, spelled_keys
from neuron_models.printing import Printable
from neuron_models.values import Value, as_function, check_finite

from .events import with_events

LAYER_PARTS = ("hidden", "output", "everywhere")
PARTS = (*LAYER_PARTS, "synapses", "direct")
EVENTS = ("on_pre", "on_post")
FORWARD = ("basal_post", "f_post")  # a sum onto either is the forward pass


def summed_onto(model: Equations, side: str) -> list[str]:
    """The variables of one side, "pre" or "post", that synaptic lines sum onto."""
    names = [name for name, line in model.items() if "summed" in line.flags and name.endswith(f"_{side}")]
    return [name.removesuffix(f"_{side}") for name in names if name not in FORWARD]


@dataclass(frozen=True)
class Rule(Printable):
    """A learning rule: how errors reach each layer, and what gradient they give each weight.

    Each part is a string of Brian equations, and is empty by default. Those of layers may use the voltage `u`, its
    input `f`, the rate `r`, what the layer sends (`outgoing`: `r`, times any gain of the axon), the derivative `slope`
    of that, the loss's derivative `cost_slope` (in the output only), the present `loss` of this copy of the batch,
    `running` (0 after the end of this copy's trial, and otherwise 1), and signals such as `training` (1 or 0). None of
    these has a unit. A rule with a parameter `omega` may use `transit`, the time that a sine of that angular velocity
    takes from the output's input to the layer's voltage. The states of layers start each sequence at 0, unless they
    have the flag `(persistent)`.

    Args:
        hidden: The equations of each hidden layer. A rule with errors defines either the error `delta` itself, or
            `f_delta`, the input of an error compartment `delta` that has the neuron model's dynamics. In the same way,
            `f_x` makes a compartment of any `x` that the rule uses. If the equations define `nudge`, it is added to the
            voltage's input.
        output: The same for the output layer, whose error usually comes from `cost_slope`.
        synapses: `DenseSynapses` lines for each connection, whose weight is `w`. They define `grad`, which the
            optimiser descends; or `dw/dt`; or both, whose effects then add up. The targets of their sums are declared
            for you, and a sum onto `basal_post` replaces the forward pass. `r_pre` is the rate that arrives. The input
            layer has `delta = 0`, and takes no sums. States with the flag `(per copy)` start each sequence at 0. All
            others are learned: they stand still while the signal `plastic` is 0, and are saved with the weights. In the
            rule of a memory layer, `eligibility` is the derivative of the target neuron's `u` by the weight.
        everywhere: Equations for all layers, the input included.
        direct: Lines for further connections from the output to each hidden layer, as direct feedback alignment has
            them.
        parameters: A value for each other name in the equations: a number, a quantity, a Brian function, or a `Spread`
            or `Uniform` that is drawn for each neuron or synapse. By default there are none.
        random: The names of synaptic variables to draw once, such as fixed feedback weights. They are Gaussian, with a
            standard deviation of 1/sqrt(size of the layer that sends the error).
        recurrent: Whether each connection also carries rates backwards, as in a Hopfield network.
        warm_up: The time for which plasticity waits at the start of a sequence, so that the errors can settle. By
            default it does not wait.
        name: What the rule is called in messages and files.
        on_pre: Statements that change synaptic states at each presynaptic spike, as in Brian's `Synapses`.
        on_post: The same for each postsynaptic spike.
    """

    hidden: str = ""
    output: str = ""
    synapses: str = ""
    everywhere: str = ""
    direct: str = ""
    parameters: Mapping[str, Value] = field(default_factory=dict)
    random: tuple[str, ...] = ()
    recurrent: bool = False
    warm_up: Quantity | None = None
    name: str = "custom"
    on_pre: str = ""
    on_post: str = ""

    def __post_init__(self) -> None:
        for part in (*PARTS, *EVENTS):
            object.__setattr__(self, part, as_text(getattr(self, part)))
        parameters = {name: as_function(value) for name, value in spelled_keys(self.parameters).items()}
        object.__setattr__(self, "parameters", parameters)
        object.__setattr__(
            self, "random", tuple(map(spelled, [self.random] if isinstance(self.random, str) else self.random))
        )
        check_finite(self.parameters)
        self._check_names()
        if "delta" in self.neuronal_names:
            for part in ("hidden",) if self._is_for_memory else ("hidden", "output"):
                if not {"f_delta", "delta"} & (
                    parse(getattr(self, part)).names | parse(self.everywhere).names | self.sums
                ):
                    raise InputError(
                        f"The rule uses 'delta', but its {part} equations define no error. Add a line for 'f_delta' or "
                        "'delta'."
                    )
        if "grad" not in self.synaptic.names and "w" not in self.synaptic.diff_eq_names:
            raise InputError(
                "The rule's synapses must define 'grad' or 'dw/dt', or change w in on_pre or on_post. Write, say, "
                "'grad = delta_post*r_pre : 1 (batch mean)'."
            )

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _check_names(self) -> None:
        defined = {part: parse(getattr(self, part)).names for part in PARTS}
        for part, names in defined.items():
            others = self.parameters.keys() | (defined["everywhere"] if part in ("hidden", "output") else set())
            if twice := names & others:
                raise InputError(f"The rule defines '{min(twice)}' twice, once in its {part} equations. Remove one.")
        for name in self.random:
            if name not in defined["synapses"] | defined["direct"]:
                raise InputError(f"The rule draws '{name}' at random, but lacks it. Add '{name} : 1' to its synapses.")

    @cached_property
    def synaptic(self) -> Equations:
        """The equations of its synapses, with the effects of `on_pre` and `on_post` written into them."""
        return with_events(parse(self.synapses), self.on_pre, self.on_post)

    @property
    def synaptic_names(self) -> set[str]:
        """The names that the lines of its synapses and its direct connections use."""
        return self.synaptic.identifiers | parse(self.direct).identifiers

    @property
    def requested(self) -> set[str]:
        """The names that it uses in the layers without defining them, which the network must supply."""
        return self.neuronal_names - self.layer_names - self.parameters.keys()

    @property
    def reads_eligibility(self) -> bool:
        return "eligibility" in self.synaptic.identifiers - self.names

    @property
    def read_by_forward_sum(self) -> set[str]:
        """The variables of the target that its own forward sum reads, as a conductance reads the voltage."""
        names = reads(self.synaptic, FORWARD) - self.synaptic.names - self.parameters.keys()
        return {name.removesuffix("_post") for name in names if name.endswith("_post")} - {"i", "index", "N"}

    @property
    def _is_for_memory(self) -> bool:
        """Whether it reads what only a memory layer gives: traces, or a `feedback` that it does not sum itself."""
        return self.reads_eligibility or (not self.output and "feedback" in self.requested)

    @property
    def is_supervised(self) -> bool:
        """Whether it uses errors, the loss or the target."""
        return self.has_errors or bool(self.requested & {"loss", "cost", "cost_slope", "y"})

    @property
    def sums(self) -> set[str]:
        """The layers' variables that its synapses sum onto."""
        parts = (parse(self.synapses), parse(self.direct))
        return {name for part in parts for side in ("pre", "post") for name in summed_onto(part, side)}

    @property
    def layer_names(self) -> set[str]:
        """The names of the variables that it defines in any layer."""
        return self.sums.union(*(parse(getattr(self, part)).names for part in LAYER_PARTS))

    @property
    def names(self) -> set[str]:
        """The names of all variables and parameters that the rule defines."""
        synaptic = (without(part, flagged(part, "summed")).names for part in (parse(self.synapses), parse(self.direct)))
        return self.layer_names.union(self.parameters, *synaptic)

    def renamed(self, names: Mapping[str, str]) -> Rule:
        """Return the same rule, with other names for some of its own variables and parameters.

        Args:
            names: The new name for each old one. Its forms with `_pre` and `_post` change with it.
        """
        if not names:
            return self
        sided = {f"{old}_{side}": f"{new}_{side}" for old, new in names.items() for side in ("pre", "post")}
        parts: dict[str, Any] = {part: rename(parse(getattr(self, part)), {**sided, **names}) for part in PARTS}
        parts |= {event: substitute(getattr(self, event), {**sided, **names}) for event in EVENTS}
        parameters = {names.get(name, name): value for name, value in self.parameters.items()}
        return replace(self, **parts, parameters=parameters, random=tuple(names.get(n, n) for n in self.random))

    @property
    def neuronal_names(self) -> set[str]:
        """The names that it uses in any layer, also from its synapses."""
        used = set().union(*(parse(getattr(self, part)).identifiers for part in LAYER_PARTS))
        for part in (self.synaptic, parse(self.direct)):
            foreign = part.identifiers - self.parameters.keys() - (part.names - set(flagged(part, "summed")))
            used |= {name.rpartition("_")[0] for name in foreign if name.endswith(("_pre", "_post"))}
        return used

    @property
    def compartments(self) -> list[str]:
        """The compartments that it adds: each `x` whose input `f_x` it defines, and whose dynamics are the neuron's."""
        driven = {name.removeprefix("f_") for name in self.layer_names if name.startswith("f_")}
        further = driven & self.neuronal_names - self.layer_names - self.parameters.keys() - {"delta", "u", "r", "f"}
        return ["delta"] * ("delta" in driven) + sorted(further)

    @property
    def has_errors(self) -> bool:
        return bool({"delta", "f_delta"} & self.layer_names)

    @property
    def uses_optimiser(self) -> bool:
        """Whether an optimiser descends its `grad`. None does if the rule's own `dw/dt` uses `grad`."""
        return "grad" in self.synaptic.names and "grad" not in reads(self.synaptic, ["w"], through_states=True)

    @property
    def is_complex(self) -> bool:
        """Whether it uses the imaginary unit, which makes the whole network complex."""
        return "I" in self.neuronal_names - self.layer_names - self.parameters.keys()

    @property
    def nudges_with_errors(self) -> bool:
        """Whether errors act back on the voltages."""
        return any("delta" in reads(parse(getattr(self, part)), ["nudge"]) for part in LAYER_PARTS)

    def _sections(self) -> dict[str, str]:
        return {part: getattr(self, part) for part in (*PARTS, *EVENTS)}

    def with_equations(
        self, name: str | None = None, parameters: Mapping[str, Value] | None = None, **parts: str
    ) -> Rule:
        """Return a copy with some equations replaced or added, as in `BP.with_equations(synapses="...")`.

        A `dw/dt` that follows the neurons' activity replaces `grad`. One that does not, such as a decay, adds to it.

        Args:
            name: The copy's name. By default it is this rule's, with "edited" before it.
            parameters: Values for new parameters, or new values for the present ones. By default all stay as they are.
            **parts: Lines for `hidden`, `output`, `everywhere`, `synapses` or `direct`. Each replaces that part's line
                for the same variable, or is added if there is none. `on_pre` and `on_post` are replaced whole.
        """
        if wrong := parts.keys() - {*PARTS, *EVENTS}:
            raise unknown("part of a rule,", min(wrong), (*PARTS, *EVENTS))
        edited: dict[str, Any] = {k: v if k in EVENTS else edit(getattr(self, k), v) for k, v in parts.items()}
        given = parse(as_text(parts.get("synapses", "")))
        if "w" in given.diff_eq_names and "grad" not in given:
            used = reads(parse(edited["synapses"]), ["w"], through_states=True) - {"N_pre", "N_post", *self.parameters}
            if "grad" not in used and any(name.endswith(("_pre", "_post")) or name == "eligibility" for name in used):
                edited["synapses"] = as_text(without(parse(edited["synapses"]), ["grad"]))
        values = {**self.parameters, **spelled_keys(parameters or {})}
        return replace(self, **edited, parameters=values, name=name or f"edited {self.name}")

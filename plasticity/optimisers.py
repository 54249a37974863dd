"""Optimisers. They take a step at every dt in which `plastic` is 1; `progress` goes from 0 to 1 over the training."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from brian2 import Equations

from neuron_models.editing import as_text, edit, rename, substitute, without
from neuron_models.errors import InputError
from neuron_models.parsing import parse, spelled_keys
from neuron_models.printing import Printable
from neuron_models.values import Value, check_finite


@dataclass(frozen=True)
class Optimiser(Printable):
    """What turns each weight's gradient into its change, as Brian equations.

    Args:
        equations: The lines that each synapse gets. They must define `dw/dt`, usually from the gradient `grad`, and may
            have further states, such as a momentum.
        schedule: Lines for single numbers that all weights share, such as the present learning rate. They may use
            `updates`, the number of steps taken so far, and the signals `plastic`, which is 1 while the weights may
            change, and `progress`, which goes from 0 to 1 over the training. By default there are none.
        parameters: A value for each other name in those lines. A protocol's `learning_rate` sets the parameter of that
            name. By default there are none.
        name: What the optimiser is called in messages and files.
    """

    equations: str
    schedule: str = ""
    parameters: Mapping[str, Value] = field(default_factory=dict)
    name: str = "custom"

    def __post_init__(self) -> None:
        object.__setattr__(self, "equations", as_text(self.equations))
        object.__setattr__(self, "schedule", as_text(self.schedule))
        object.__setattr__(self, "parameters", spelled_keys(self.parameters))
        check_finite(self.parameters)
        defined = [*parse(self.schedule), *parse(self.equations), *self.parameters]
        for name in defined:
            if defined.count(name) > 1:
                raise InputError(f"The optimiser defines '{name}' twice. Remove one.")
        if "w" not in parse(self.equations).diff_eq_names:
            raise InputError("The optimiser does not move the weight. Add a line such as 'dw/dt = -eta*grad/dt : 1'.")

    def _sections(self) -> dict[str, str]:
        return {"equations": self.equations, "schedule": self.schedule}

    @property
    def names(self) -> set[str]:
        """The names of all variables and parameters that the optimiser defines."""
        return {*parse(self.schedule), *parse(self.equations), *self.parameters}

    def with_equations(
        self, lines: str | Equations = "", name: str | None = None, schedule: str | Equations = "", **parameters: Value
    ) -> Optimiser:
        """Return a copy with some equations replaced or added.

        Args:
            lines: Brian equations. Each replaces the line for the same variable, in the `equations` or the `schedule`.
                A line for a new variable is added to each synapse.
            name: The copy's name. By default it is this optimiser's, with "edited" before it.
            schedule: Lines to replace or add in the schedule, which all weights share.
            **parameters: Values for new parameters, or new values for the present ones.
        """
        given = parse(as_text(lines))
        shared = Equations([line for key, line in given.items() if key in parse(self.schedule)])
        own = without(given, shared.names) if len(shared) else lines
        return replace(
            self,
            equations=edit(self.equations, own),
            schedule=edit(edit(self.schedule, shared), schedule),
            parameters={**self.parameters, **spelled_keys(parameters)},
            name=name or f"edited {self.name}",
        )

    def applied_to(self, parameter: str, gradient: str) -> Equations:
        """Return the equations with which it moves a variable other than `w`, such as a neuron's time constant.

        Args:
            parameter: The name of that variable. It is also appended to the names of the optimiser's own variables.
            gradient: The name of the variable that holds its gradient, in place of `grad`.
        """
        equations = parse(self.equations)
        names = {name: f"{name}_{parameter}" for name in equations.names} if parameter != "w" else {}
        return rename(equations, names | {"w": parameter, "grad": gradient})


COSINE_SCHEDULE = """
    eta = plastic*learning_rate*(1 + cos(pi*progress))/2 : 1
"""

SGD = Optimiser(
    name="sgd",
    equations="dw/dt = -eta*grad/dt : 1  # the paper's tau_W is dt/eta",
    schedule=COSINE_SCHEDULE,
    parameters={"learning_rate": 1e-3},
)

ADAM = Optimiser(
    name="adam",
    equations="""
    m_next = m + plastic*(1 - beta_1)*(grad - m)             : 1  # mean gradient
    v_next = v + plastic*(1 - beta_2)*(grad**2 - v)          : 1  # mean squared gradient
    dm/dt = (m_next - m)/dt                                  : 1
    dv/dt = (v_next - v)/dt                                  : 1
    dw/dt = -step_size*m_next/(sqrt(v_next) + softening)/dt  : 1
    """,
    schedule=COSINE_SCHEDULE
    + """\
    warmth = sqrt(1 - beta_2**(updates + 1))             : 1  # corrects for m and v starting at zero
    step_size = eta*warmth/(1 - beta_1**(updates + 1))   : 1
    softening = epsilon*warmth                           : 1
    """,
    parameters={"learning_rate": 3e-4, "beta_1": 0.9, "beta_2": 0.999, "epsilon": 1e-8},
)


def at_constant_rate(optimiser: Optimiser, rate: float | None) -> Optimiser:
    """A copy whose schedule stays at its start, for training that stops when it has succeeded."""
    schedule = substitute(optimiser.schedule, {} if "progress" in optimiser.names else {"progress": "0"})
    constant = replace(optimiser, schedule=schedule)
    return constant if rate is None else constant.with_parameters(learning_rate=rate)


OPTIMISERS = {optimiser.name: optimiser for optimiser in (ADAM, SGD)}

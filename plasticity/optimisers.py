"""Optimisers. They take a step at every dt in which `plastic` is 1; `progress` goes from 0 to 1 over the training."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from brian2 import Equations

from neuron_models.errors import InputError
from neuron_models.model import Printable, edit, rename
from neuron_models.parsing import parse


@dataclass(frozen=True)
class Optimiser(Printable):
    """`equations` move each weight `w` along its `grad`.

    `schedule` defines what all weights share, and may use `updates`, the number of steps taken so far.
    """

    equations: str
    schedule: str
    parameters: Mapping[str, float] = field(default_factory=dict)
    name: str = "custom"

    def __post_init__(self) -> None:
        parse(self.schedule)
        if "w" not in parse(self.equations).diff_eq_names:
            raise InputError("The optimiser does not move the weight. Add a line such as 'dw/dt = -eta*grad/dt : 1'.")

    def _sections(self) -> dict[str, str]:
        return {"equations": self.equations, "schedule": self.schedule}

    def applied_to(self, parameter: str, gradient: str) -> Equations:
        """The equations for a parameter other than `w`."""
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


def at_constant_rate(optimiser: Optimiser, rate: float) -> Optimiser:
    """A copy without the cosine schedule, for training that stops when it has succeeded."""
    schedule = edit(optimiser.schedule, "eta = plastic*learning_rate : 1")
    return replace(optimiser, schedule=schedule).with_parameters(learning_rate=rate)


OPTIMISERS = {optimiser.name: optimiser for optimiser in (ADAM, SGD)}

"""What the two actor-critic tasks share: their settings for rule, optimiser and rates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from brian2 import Quantity, ms

from networks.wiring import steps_to_output
from neuron_models.errors import warn
from plasticity import Optimiser
from plasticity.optimisers import at_constant_rate

from ..running import values
from ..running.settings import LearningSettings, changed, setting, sizes


@dataclass(frozen=True, kw_only=True)
class ControlSettings(LearningSettings):
    """Those of an actor and a critic, which have the same layers, rule and kind of optimiser."""

    default_tau: ClassVar[Quantity] = 100 * ms
    training_only: ClassVar[tuple[str, ...]] = (*LearningSettings.training_only, "critic_learning_rate", "episodes")

    learning_rate: Any = changed(
        LearningSettings,
        "learning_rate",
        None,
        "The size of the optimiser's steps in the actor, the network that chooses actions, as a plain number. "
        "`learning_rate='search'` finds the best one in runs with another seed. By default it is tuned for this "
        "task and optimiser.",
    )
    critic_learning_rate: float | None = setting(
        None,
        values.number(),
        "The size of the optimiser's steps in the critic, the network that estimates future reward, as a plain "
        "number. By default it is tuned for this task and optimiser.",
    )
    hidden: tuple[int, ...] = setting(
        (64,),
        sizes(1),
        "The number of neurons in each hidden layer. The actor and the critic each have such layers.",
        many=True,
    )

    @property
    def has_rate_inputs(self) -> bool:
        return True

    def complete(self) -> None:
        rule = self.rule_model()
        if rule.warm_up is not None:
            warn(
                f"The rule '{rule.name}' needs {rule.warm_up} to settle, while this task changes its target within a "
                "few steps. Its errors will be late."
            )

    def default_critic_rate(self) -> float:
        raise NotImplementedError

    def optimisers(self) -> tuple[Optimiser, Optimiser]:
        """The actor's and the critic's. An optimiser that is given as an object keeps its own rate for both."""
        rate, own = self.critic_learning_rate, self._with_given("optimiser", self.base_optimiser())
        if rate is None and isinstance(self.optimiser, str):
            rate = self.default_critic_rate()
        return at_constant_rate(self.optimiser_model(), None), at_constant_rate(own, rate)

    @property
    def steps_to_output(self) -> int:
        return steps_to_output(self.neuron_model(), self.hidden, self.connections, self.dt)

    def agent_options(self) -> dict[str, Any]:
        return {"rule": self.rule_model(), "hidden": self.hidden, "start": "settled", **self.network_options()}

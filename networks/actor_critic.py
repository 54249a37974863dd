"""An actor and a critic: two layered networks on the same observation, taught by one advantage."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import linked_var

from neuron_models import PROSPECTIVE, InputError
from neuron_models.editing import as_equations, without
from neuron_models.values import Value
from plasticity import BP, SGD, Optimiser, Rule
from plasticity import actor_critic as rules
from plasticity.actor_critic import delayed

from .circuit import NEXT_UNIFORM, STREAM, Circuit
from .graph import Draw
from .presets import FeedforwardNetwork, layered_network
from .wiring import Neurons, steps_to_output


class ActorCritic:
    """An actor network that chooses actions, and a critic network that estimates the reward to come.

    Both see the same observation. Both learn from the advantage, which is how much better things went than the critic
    expected. The circuit must have the signals `reward`, `failed` (1 when an episode has ended in failure) and `live`
    (1 if the last action belonged to an episode).

    Args:
        circuit: The `Circuit` to which the Brian objects are added.
        observations: The number of values in an observation.
        actions: The number of actions to choose from; or, with `gaussian`, the number of values in an action.
        neuron: The `NeuronModel` of both networks, or a list with one for each layer after the input.
        actor_optimiser: The `Optimiser` of the actor's weights.
        critic_optimiser: The `Optimiser` of the critic's weights.
        rule: The learning `Rule`, which says how errors reach the layers of both.
        hidden: The number of neurons in each hidden layer, of the actor and of the critic.
        held: Whether each observation is held for several time steps. If not, there is an action in every step, and
            `reward` is a rate in Hz. If so, `reward` has no unit, and the circuit needs three more signals: `deciding`,
            1 in the step of the choice; `committing`, 1 in an observation's last step; and `going_on`, 0 for an
            episode's last observation.
        gaussian: Whether an action is real numbers, in `actor.layers[-1].bid`, and not a choice.
        parameters: The values of the names in your equations, and of those that learning needs. Without `held` that is
            `tau_v`, the time constant with which rewards are discounted. With it they are `discount` and `retention`,
            the factors on future rewards and on the eligibility traces for each observation. `gaussian` needs
            `exploration`, the standard deviation of the actions.
        input_equations: The equations of the input layer, which define the observation `r`. By default that is a
            variable for you to set, in `actor.layers[0]`.
        actor_equations: Further equations of the actor's output layer.
        **options: Further arguments of `FeedforwardNetwork` for both networks, such as `start` and `connections`.

    Attributes:
        actor: The network that chooses.
        critic: The network that estimates the value of a state.
        agent: A group of one element with the `advantage` and the number of the chosen `action`. All groups of the
            circuit can use these two.
    """

    def __init__(
        self,
        circuit: Circuit,
        observations: int,
        actions: int,
        neuron: Neurons = PROSPECTIVE,
        actor_optimiser: Optimiser = SGD,
        critic_optimiser: Optimiser = SGD,
        *,
        rule: Rule = BP,
        hidden: Sequence[int] = (64,),
        held: bool = False,
        gaussian: bool = False,
        parameters: Mapping[str, Value],
        input_equations: str = "r : 1",
        actor_equations: str = "",
        **options: Any,
    ) -> None:
        if isinstance(options.get("activation"), list | tuple) and len(options["activation"]) > len(hidden):
            raise InputError(f"An actor's and a critic's outputs are linear. Give at most {len(hidden)} activations.")
        self.lag = lag = steps_to_output(neuron, hidden, options.get("connections", ()), circuit.dt)
        late = [] if held else [delayed("live", lag), delayed("failed", lag), delayed("reward", lag, "Hz")]
        judging = as_equations(rules.HELD_ADVANTAGE if held else rules.ADVANTAGE, *late, "value : 1", "action : 1")
        self.agent = circuit.group("agent", 1, without(judging, ["advantage"]) + "advantage : 1", parameters)
        circuit.share(self.agent, ["advantage", "action"])

        def network(name: str, outputs: int, optimiser: Optimiser, rule: Rule, **more: Any) -> FeedforwardNetwork:
            sizes, sds = [observations, *hidden, outputs], [0.5, *(size**-0.5 for size in hidden[:-1]), 0.0]
            before = itertools.accumulate((pre * post for pre, post in itertools.pairwise(sizes)), initial=0)
            weights = [Draw(name, sd, skipped) for sd, skipped in zip(sds, before, strict=False)]
            more |= {"weights": weights, "bias": True, "parameters": parameters, "name": name}
            return layered_network(circuit, sizes, neuron, rule, optimiser, **more | options)

        policy = as_equations(rules.GAUSSIAN_POLICY if gaussian else rules.SOFTMAX_POLICY + STREAM, actor_equations)
        if held:
            actor_rule = critic_rule = rules.with_eligibility(rule)
            actor_loss, critic_loss = rules.HELD_ACTOR_LOSS, rules.HELD_CRITIC_LOSS
        else:
            policy += delayed("score", lag)
            # The last hidden rates become an error after one step of the difference, and two of any neurons with a lag.
            actor_rule, critic_rule = rule, rules.with_earlier_rates(rule, 3 if lag else 1)
            actor_loss, critic_loss = rules.ACTOR_LOSS, rules.CRITIC_LOSS
        actor = {"loss": actor_loss, "input_equations": input_equations, "output_equations": policy}
        critic = {"loss": critic_loss, "input_equations": "r : 1 (linked)", "output_equations": ""}
        self.actor = network("actor", actions, actor_optimiser, actor_rule, **actor)
        self.critic = network("critic", 1, critic_optimiser, critic_rule, **critic)
        self.critic.layers[0].r = linked_var(self.actor.layers[0], "r")
        circuit.connect(
            "report_value", self.critic.layers[-1], self.agent, "value_post = u_pre : 1 (summed)", phase="evaluate"
        )
        circuit.every_step(self.agent, "judge", f"advantage = {judging['advantage'].expr.code}", "evaluate")
        self._choose(circuit, held, gaussian)

    def _choose(self, circuit: Circuit, held: bool, gaussian: bool) -> None:
        output, phase = self.actor.layers[-1], "evaluate" if held else "sense"
        choice = rules.GAUSSIAN_CHOICE if gaussian else rules.SOFTMAX_CHOICE
        if held:  # the bid stands until the next decision
            choice = f"{choice.replace('bid =', 'offer =')}\nbid += deciding*(offer - bid)"
        circuit.every_step(output, "choose", choice if gaussian else f"{NEXT_UNIFORM}\n{choice}", phase)
        if not gaussian:
            output.partition = np.ones(len(output))
            circuit.connect("competition", output, output, rules.SOFTMAX_COMPETITION, phase=phase)
            circuit.connect(
                "report_action", output, self.agent, "action_post = i_pre*chosen_pre : 1 (summed)", phase=phase
            )

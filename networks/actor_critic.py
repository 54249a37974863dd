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
    """Adds `actor`, `critic` and the one-element group `agent`, which holds the `advantage` and the `action`.

    The circuit must share `reward`, `failed` and `live` (1 if the last action belonged to an episode).

    Parameters
    ----------
    observations, actions : int
    rule : Rule
        How errors reach the layers of both.
    held : bool
        False: an action in every step, with `reward` a rate and the parameter `tau_v`. True: each observation is held
        for several steps, with the signals `deciding`, `committing` and `going_on`, and the parameters `discount` and
        `retention`.
    gaussian : bool
        Whether actions are real numbers (``actor.layers[-1].bid``) with the sd `exploration`, rather than a choice.
    input_equations, actor_equations : str
        They define the observation `r`, and further variables of the actor's output.
    **options
        For both networks, such as `start` and `connections`.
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

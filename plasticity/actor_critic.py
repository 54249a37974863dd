"""Advantage actor-critic. `score` is the derivative of the chosen action's log-probability by the actor's output."""

import itertools
from dataclasses import replace

from neuron_models.editing import as_text, fresh, rename, substitute
from neuron_models.parsing import parse

from .objectives import Loss
from .rule import Rule

# --- Choosing an action ---

# The output with the largest value after Gumbel noise is a sample from softmax(u). `uniform` is new for each choice.
SOFTMAX_POLICY = """
    bid                             : 1
    outbid                          : 1  # how many other outputs bid more
    partition                       : 1  # 1/softmax(u)
    chosen = int(outbid == 0)       : 1
    score = chosen - 1/partition    : 1
"""
SOFTMAX_CHOICE = "bid = u - log(-log(uniform))"
SOFTMAX_COMPETITION = """
    outbid_post = int(bid_pre > bid_post)                : 1 (summed)
    partition_post = exp(clip(u_pre - u_post, -inf, 60)) : 1 (summed)
"""

GAUSSIAN_POLICY = """
    bid                             : 1  # the action
    score = (bid - u)/exploration   : 1  # times the exploration, which keeps its size at 1
"""
GAUSSIAN_CHOICE = "bid = u + exploration*randn()"

# --- In continuous time: a new action in every step ---

# A state takes some steps to reach the critic's output. Names that end in _late are delayed by as many, so that the
# advantage is credited to the action that caused it.
ADVANTAGE = """
    advantage = live_late*(reward_late*dt + (1 - dt/tau_v)*value*(1 - failed_late) - value_prev) : 1
    dvalue_prev/dt = (value - value_prev)/dt                                                      : 1
"""
ACTOR_LOSS = Loss("cost_slope = -advantage*score_late : 1", name="actor")
CRITIC_LOSS = Loss("cost_slope = -advantage : 1", name="critic")


def delayed(name: str, steps: int, unit: str = "1", source: str | None = None) -> str:
    """Equations for ``<name>_late``, the value that `source` (by default `name`) had `steps` steps ago."""
    chain = [source or name, *(f"{name}_{k}" for k in range(1, steps + 1))]
    lines = [f"d{later}/dt = ({earlier} - {later})/dt : {unit}" for earlier, later in itertools.pairwise(chain)]
    return "\n".join([*lines, f"{name}_late = {chain[-1]} : {unit}"])


def with_earlier_rates(rule: Rule, steps: int) -> Rule:
    """The critic's rule. The advantage corrects an earlier state's value; with present rates it drives values apart."""
    if "r_pre" not in rule.synaptic.identifiers:
        return rule
    rate = "r" if not {"r_late", "r_1", "r_2", "r_3"} & rule.names else "earlier_r"
    everywhere = f"{rule.everywhere}\n{delayed(rate, steps, source='outgoing')}"
    return replace(rule, everywhere=everywhere, synapses=substitute(rule.synapses, {"r_pre": f"{rate}_late_pre"}))


# --- With each observation held for several steps ---

# By the time the advantage is known the neurons show the next observation, so each synapse keeps a trace of how it
# would have raised the action's probability, or the value. The advantage gates that trace.
HELD_ADVANTAGE = """
    advantage = live*(reward + discount*value*(1 - failed) - value_prev) : 1
    dvalue_prev/dt = deciding*(value - value_prev)/dt                    : 1
"""
HELD_ACTOR_LOSS = Loss("cost_slope = -score : 1", name="actor")
HELD_CRITIC_LOSS = Loss("cost_slope = -1 : 1", name="critic")
ELIGIBILITY = """
    deligibility/dt = committing*(going_on*(credit + retention*eligibility) - eligibility)/dt : 1 (per copy)
    grad = advantage*eligibility                                                              : 1
"""


def with_eligibility(rule: Rule) -> Rule:
    """The rule whose gradient, as `credit`, feeds a trace that the advantage gates."""
    if not rule.uses_optimiser:
        return rule
    clashing = (parse(ELIGIBILITY).identifiers - {"dt"}) & rule.names
    rule = rule.renamed({name: fresh(f"{name}_rule", rule.names) for name in clashing})
    return replace(rule, synapses=as_text(rename(parse(rule.synapses), {"grad": "credit"})) + ELIGIBILITY)

"""Rules whose errors travel in compartments of their own."""

from brian2 import ms

from .rule import Rule

BP = Rule(
    name="bp",
    output="f_delta = cost_slope : 1  # u - y for the squared error",
    hidden="f_delta = slope*feedback : 1  # rho'(u) W^T delta",
    synapses="""
    feedback_pre = w*delta_post : 1 (summed)      # errors return through the forward weights
    grad = delta_post*r_pre     : 1 (batch mean)
    """,
)

FA = Rule(
    name="fa",
    output=BP.output,
    hidden="f_delta = slope*feedback : 1  # rho'(u) B delta",
    synapses="""
    B                           : 1 (constant)    # fixed and random, in place of W^T
    feedback_pre = B*delta_post : 1 (summed)
    grad = delta_post*r_pre     : 1 (batch mean)
    """,
    random=("B",),
)

DFA = Rule(
    name="dfa",
    output=BP.output,
    hidden="f_delta = slope*feedback : 1  # rho'(u) B delta_out",
    synapses="grad = delta_post*r_pre : 1 (batch mean)",
    direct="""
    B                           : 1 (constant)    # fixed and random, straight from the output
    feedback_post = B*delta_pre : 1 (summed)
    """,
    random=("B",),
)

RBP = Rule(
    name="rbp",
    output="f_delta = cost_slope + error_below : 1",
    hidden="f_delta = slope*(error_above + error_below) : 1",
    synapses="""
    error_above_pre = w*delta_post             : 1 (summed)
    error_below_post = w*delta_pre             : 1 (summed)
    grad = delta_post*r_pre + r_post*delta_pre : 1 (batch mean)  # each weight acts in both directions
    """,
    recurrent=True,
    warm_up=200 * ms,
)

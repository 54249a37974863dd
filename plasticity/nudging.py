"""Rules in which errors act on the voltages, and the weights learn to do without them.

Both close a loop whose gain grows with `beta`; too much of it diverges.
"""

from brian2 import ms

from .backpropagation import BP
from .rule import Rule

_HIDDEN = """
    f_delta = slope*feedback     : 1
    nudge = -training*beta*delta : 1  # at equilibrium, u minus its prediction W rho(u)
"""

PREDICTIVE_CODING = Rule(
    name="predictive-coding",
    hidden=_HIDDEN,
    output="""
    f_delta = cost_slope         : 1
    nudge = -training*beta*delta : 1
    """,
    synapses=BP.synapses,  # the prediction error times the rate, in units of beta
    parameters={"beta": 1e-4},
)

LEAST_CONTROL = Rule(
    name="least-control",
    hidden=_HIDDEN,
    output="""
    dcontrol/dt = (cost_slope - control)/tau_control : 1  # a leaky integral controller, of gain beta
    f_delta = control                                : 1
    nudge = -training*beta*delta                     : 1
    """,
    synapses=BP.synapses,  # each weight moves so that less control is needed
    parameters={"beta": 1e-4, "tau_control": 20 * ms},
)

"""Holomorphic equilibrium propagation: an oscillating nudge at the output, and errors read from the rates' response.

The oscillation reaches a layer late, by `transit`: a step for each prospective layer that it crosses. The read-out
allows for that.
"""

from math import pi

from brian2 import Hz, ms

from .rule import Rule

_PARAMETERS = {"beta": 0.2, "omega": 190 * pi * Hz, "tau_ema": 31.5 * ms}
_MEAN_RATE = "dr_mean/dt = (r - r_mean)/tau_ema : 1  # the rate without its oscillation"
_SYNAPSES = "grad = delta_post*r_mean_pre + r_mean_post*delta_pre : 1 (batch mean)"

_DEMODULATION = """
    response = real((r - r_mean)*exp(-I*omega*(t - transit)))    : 1  # the oscillation's first mode
    ddelta/dt = (-response/beta - delta)/tau_ema               : 1
"""

HEP = Rule(
    name="hep",
    hidden=_DEMODULATION,
    output=_DEMODULATION
    + "    nudge = -training*beta*exp(I*omega*t)*cost_slope           : 1  # makes the network complex",
    everywhere=_MEAN_RATE,
    synapses=_SYNAPSES,
    parameters=_PARAMETERS,
    recurrent=True,
    warm_up=200 * ms,
)

_REAL_DEMODULATION = """
    response = 2*(r - r_mean)*cos(omega*(t - transit))    : 1
    ddelta/dt = (-response/beta - delta)/tau_ema        : 1
"""

HEP_REAL = Rule(
    name="hep-real",
    hidden=_REAL_DEMODULATION,
    output=_REAL_DEMODULATION + "    nudge = -training*beta*cos(omega*t)*cost_slope      : 1",
    everywhere=_MEAN_RATE,
    synapses=_SYNAPSES,
    parameters=_PARAMETERS,
    recurrent=True,
    warm_up=200 * ms,
)

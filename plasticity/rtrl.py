"""Real-time recurrent learning for complex leaky neurons. Each sensitivity S is the derivative of u by a parameter.

The error is ``delta = dL/dRe(u) + I*dL/dIm(u)``.
"""

NEURON_SENSITIVITIES = """
    dS_log_tau/dt = (-(1 + I*omega)*S_log_tau - drive) / tau : 1
    dS_omega/dt = (-(1 + I*omega)*S_omega - I*u) / tau       : 1
    grad_log_tau = real(conj(delta)*S_log_tau)               : 1
    grad_omega = real(conj(delta)*S_omega)                   : 1
"""

SYNAPSE_SENSITIVITIES = """
    dS/dt = (-(1 + I*omega_post)*S + r_pre) / tau_post : 1               # an eligibility trace
    grad = delta_post*conj(S)                          : 1 (batch mean)
"""

# In a stack, the exact error of a memory's input lies in the future. This stands in for it: the error that the input
# would cause if it and delta were held, so that u = w*r/(1 + I*omega).
FEEDBACK_THROUGH_MEMORY = """
    feedback_pre = real(conj(delta_post)*w/(1 + I*omega_post)) : 1 (summed)
"""

# Euler's method is stable only for tau > dt*(1 + omega**2)/2; learning keeps to twice that.
STABLE_TAU = "log_tau = clip(log_tau, log(dt*(1 + omega**2)/second), inf)"

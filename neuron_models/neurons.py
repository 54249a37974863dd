"""The neuron models. `f` is a compartment's total input, and `u` its state: the voltage, or the error."""

from brian2 import ms, second

from .model import NeuronModel

INSTANTANEOUS = NeuronModel(
    name="instantaneous",
    equations="""
    u = f : 1  # no dynamics: layers are evaluated in order within a step
    """,
)

LEAKY = NeuronModel(
    name="leaky",
    equations="""
    du/dt = (-u + f) / tau : 1  # lags behind f by about tau
    """,
    parameters={"tau": 1 * second},
)

PROSPECTIVE = NeuronModel(
    name="prospective",
    equations="""
    du/dt = (-u + f + tau_prime*(f - f_prev)/dt) / tau : 1  # adds the input's derivative, which cancels the lag
    df_prev/dt = (f - f_prev) / dt                     : 1  # under Euler's method, the previous step's input
    """,
    parameters={"tau": 1 * second, "tau_prime": "tau"},
)

ADAPTIVE = NeuronModel(
    name="adaptive",
    equations="""
    du/dt = (-u + f + (tau/tau_a)*(f - a)) / tau : 1  # f - a estimates tau_a * df/dt
    da/dt = (f - a) / tau_a                      : 1  # adaptation current
    """,
    parameters={"tau": 1 * second, "tau_a": 10 * ms},
)

SODIUM = NeuronModel(
    name="sodium",
    equations="""
    du/dt = (-u + f + tau*(m - h)/(tau_h - tau_m)) / tau : 1  # (m - h)/(tau_h - tau_m) estimates df/dt
    dm/dt = (f - m) / tau_m                              : 1  # fast activation
    dh/dt = (f - h) / tau_h                              : 1  # slower inactivation
    """,
    parameters={"tau": 1 * second, "tau_m": 1 * ms, "tau_h": 10 * ms},
)

PRESYNAPTIC = NeuronModel(
    name="presynaptic",
    equations=LEAKY.equations,
    axon="""
    sent = r + tau_prime*(r - r_prev)/dt : 1  # the sender looks ahead by its own tau, not by the receiver's
    dr_prev/dt = (r - r_prev) / dt       : 1  # the previous step's rate
    """,
    parameters={"tau": 1 * second, "tau_prime": "tau"},
    error_model=PROSPECTIVE,  # the activation's slope acts after the sum, so errors can only look ahead there
)

NEURONS = {model.name: model for model in (PROSPECTIVE, LEAKY, ADAPTIVE, SODIUM, INSTANTANEOUS, PRESYNAPTIC)}

# A memory neuron. u and f are complex (see complex_numbers.py); log_tau and omega are learned.
COMPLEX_LEAKY = """
    du/dt = drive / tau              : 1
    drive = -(1 + I*omega)*u + f     : 1  # decays with tau while it turns at omega/tau
    tau = exp(log_tau)*second        : second (constant over dt)
"""

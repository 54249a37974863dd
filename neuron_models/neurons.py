"""The neuron models. `f` is a compartment's total input, and `u` its state: the voltage, or the error."""

from dataclasses import replace
from math import log

from brian2 import Hz, Quantity, ms, mV, nS, pA, pF, second, uS

from .model import NeuronModel
from .values import Uniform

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
    origin="adaptive",
    equations="""
    du/dt = (-u + f + (tau/tau_a)*(f - a)) / tau : 1  # f - a estimates tau_a * df/dt
    da/dt = (f - a) / tau_a                      : 1  # adaptation current
    """,
    parameters={"tau": 1 * second, "tau_a": 10 * ms},
)

SODIUM = NeuronModel(
    name="sodium",
    origin="sodium",
    equations="""
    du/dt = (-u + f + tau*(m - h)/(tau_h - tau_m)) / tau : 1  # (m - h)/(tau_h - tau_m) estimates df/dt
    dm/dt = (f - m) / tau_m                              : 1  # fast activation
    dh/dt = (f - h) / tau_h                              : 1  # slower inactivation
    """,
    parameters={"tau": 1 * second, "tau_m": 1 * ms, "tau_h": 10 * ms},
)

PRESYNAPTIC = NeuronModel(
    name="presynaptic",
    origin="presynaptic",
    equations=LEAKY.equations,
    axon="""
    sent = r + tau_prime*(r - r_prev)/dt : 1  # the sender looks ahead by its own tau, not by the receiver's
    dr_prev/dt = (r - r_prev) / dt       : 1  # the previous step's rate
    """,
    parameters={"tau": 1 * second, "tau_prime": "tau"},
    error_model=PROSPECTIVE,  # the activation's slope acts after the sum, so errors can only look ahead there
)

SELF_TUNING = NeuronModel(
    name="self-tuning",
    equations="""
    du/dt = (-u + f + ahead*f_dot) / tau                    : 1
    f_dot = (f - f_prev) / dt                               : Hz
    df_prev/dt = f_dot                                      : 1
    dahead/dt = awake*(f_prev - u)*f_dot / (usual*tau_tune) : second (persistent)  # behind a rising f, look further
    dpower/dt = awake*(f_dot**2 - power) / tau_power        : Hz**2 (persistent)
    usual = power + f_dot**2/100 + 1e-12*Hz**2              : Hz**2  # the size of f_dot**2, and never far below it
    dage/dt = (2 - age)/(30*ms)                             : 1
    awake = int(age > 1)                                    : 1  # the jump at a sequence's start teaches nothing
    """,
    parameters={"tau": 1 * second, "tau_prime": "tau", "tau_tune": 5 * second, "tau_power": 2 * second},
    initial={"ahead": "tau_prime", "power": 1 * Hz**2, "age": 0},
)
SELF_TUNING = replace(SELF_TUNING, error_model=SELF_TUNING)  # errors tune a look-ahead of their own

# Near rest the gate adds the conductance g_w = g_K*(E_rest - E_K)/(4*k), late by tau_w.
# With g_w*tau_w = C, no lag is left.
GATED = NeuronModel(
    name="gated",
    equations="""
    dv/dt = (g_L*(E_rest - v) - I_K + f*g_total*unit) / C : volt
    I_K = g_K*(w*(v - E_K) - (E_rest - E_K)/2)            : amp  # outward current, beyond its resting value
    dw/dt = (1/(1 + exp((E_rest - v)/k)) - w) / tau_w     : 1  # half open at rest
    g_total = g_L + g_K*(1/2. + (E_rest - E_K)/(4*k))     : siemens  # so that a small steady f gives u = f
    u = (v - E_rest)/unit                                 : 1
    """,
    parameters={
        **{"C": 200 * pF, "g_L": 10 * nS, "g_K": 26.7 * nS, "tau_w": 10 * ms},
        **{"E_rest": -65 * mV, "E_K": -95 * mV, "k": 10 * mV, "unit": 0.2 * mV},
    },
)

# The model of Brandt et al. (2024), "Prospective and retrospective coding in cortical neurons". It needs dt <= 0.1 ms.
CORTICAL = NeuronModel(
    name="cortical",
    equations="""
    dv/dt = (g_L*(E_L - v) + g_Na*m**3*h*(E_Na - v) + g_K*n**4*(E_K - v) + I_in) / C : volt
    I_in = (I_0 + f*100*pA + I_noise)*input_on                 : amp
    input_on = int(m <= 0.5)                                   : 1 (constant over dt)  # off during a spike
    dI_noise/dt = -I_noise/tau_noise + sigma*sqrt(2/tau_noise)*xi : amp
    dm/dt = alpha_m*(1 - m) - beta_m*m                         : 1  # sodium activation
    dh/dt = speed_h*(alpha_h*(1 - h) - beta_h*h)               : 1  # sodium inactivation, which makes the rate lead
    dn/dt = alpha_n*(1 - n) - beta_n*n                         : 1  # potassium
    alpha_m = 0.182*9/exprel(-(v/mV + 35)/9)/ms                : Hz (constant over dt)
    beta_m = 0.124*9/exprel((v/mV + 35)/9)/ms                  : Hz (constant over dt)
    alpha_h = 0.25*exp(-(v/mV + 90)/12)/ms                     : Hz (constant over dt)
    beta_h = 0.25*exp((v/mV + 62)/6 - (v/mV + 90)/12)/ms       : Hz (constant over dt)
    alpha_n = 0.02*9/exprel((25 - v/mV)/9)/ms                  : Hz (constant over dt)
    beta_n = 0.002*9/exprel((v/mV - 25)/9)/ms                  : Hz (constant over dt)
    u = (v - E_L)/(10*mV)                                      : 1
    """,
    parameters={
        **{"C": 200 * pF, "g_L": 60 * nS, "g_Na": 8 * uS, "g_K": 7 * uS, "speed_h": 1.0},
        **{"E_L": -65 * mV, "E_Na": 55 * mV, "E_K": -77 * mV, "I_0": 82 * pA, "sigma": 20 * pA, "tau_noise": 10 * ms},
    },
    method="exponential_euler",
    threshold="v > -10*mV",
    refractory="v > -10*mV",
    initial={"v": "E_L"},
)

LIF = NeuronModel(
    name="lif",
    equations="""
    dv/dt = (0.5 + gain*f - v) / tau_m : 1  # halfway to the threshold at rest
    du/dt = -u / tau_s                 : 1  # the spikes, filtered: about f - 0.5/gain once they are frequent
    """,
    parameters={"tau_m": 10 * ms, "tau_s": 5 * ms, "gain": 2.0},
    threshold="v > 1",
    reset="v = 0; u += tau_m/(gain*tau_s)",
    surrogate="int(f > 0)",
)

NEURONS = {
    model.name: model
    for model in (PROSPECTIVE, LEAKY, ADAPTIVE, SODIUM, INSTANTANEOUS, PRESYNAPTIC, SELF_TUNING, GATED, CORTICAL, LIF)
}

# --- Memory neurons. With the imaginary unit I, u and f are complex (see complex_numbers.py). ---

COMPLEX_LEAKY = """
    du/dt = drive / tau              : 1
    drive = -(1 + I*omega)*u + f     : 1  # decays with tau while it turns at omega/tau
    tau = exp(log_tau)*second        : second (constant over dt)
"""

MEMORY = NeuronModel(
    name="complex leaky",
    equations=COMPLEX_LEAKY,
    parameters={"omega": Uniform(-10, 10), "log_tau": Uniform(log(0.1), log(10))},
    learned=("log_tau", "omega"),
    # Euler's method is stable only for tau > dt*(1 + omega**2)/2; learning keeps to twice that.
    limits="log_tau = clip(log_tau, log(dt*(1 + omega**2)/second), inf)",
)

RATE = NeuronModel(
    name="rate",
    equations="""
    dv/dt = (f + bias - v) / tau : 1
    u = tanh(v)                  : 1  # its rate, which the readout sees
    """,
    axon="sent = r : 1  # and memory layers get that rate as it is",
    parameters={"tau": 50 * ms, "bias": 0.0},
    learned=("bias",),
)

# The adaptive neuron of Bellec et al. (2020), "A solution to the learning dilemma for recurrent networks of spiking
# neurons". Its input f counts spikes, each times its weight.
ALIF = NeuronModel(
    name="alif",
    equations="""
    dv/dt = -v / tau_m + f / dt : 1  # a spike that arrives moves v by its weight
    db/dt = -b / tau_b          : 1  # adaptation: the recent spikes, which raise the threshold
    du/dt = -u / tau_u          : 1  # the spikes, filtered, which the readout sees
    adapts = int(i >= N/2)      : 1  # half of the neurons do
    """,
    parameters={"tau_m": 20 * ms, "tau_b": 2 * second, "tau_u": 20 * ms, "theta": 0.6, "beta": 0.0174},
    threshold="v > theta + adapts*beta*b",
    reset="v -= theta; b += 1; u += 1",
    refractory=5 * ms,
)

MEMORY_NEURONS = {model.name: model for model in (RATE, ALIF)}


def trial_memory(frames: int, frame: Quantity = 6 * ms, fastest_turn: float = 1.5) -> NeuronModel:
    """Return the default memory neuron of the protocol `trials`, scaled to the length of a trial.

    It is a leaky neuron with a complex state, which turns as it decays. It takes the exact step for a whole frame at
    once, and then holds still while the errors return. Each neuron learns its time constant and how fast it turns.

    Args:
        frames: The number of frames, or time bins, in a trial. The time constants start between one frame and a quarter
            of the trial.
        frame: How long each frame is shown, as a time.
        fastest_turn: The largest angle by which a state turns in one frame before any learning, in radians. In long
            trials it is lowered, to about ten cycles in a trial.
    """
    return NeuronModel(
        name="rotating",
        equations="""
        du/dt = new_frame*(decay*u + f*exp(-log_tau/2) - u)/dt     : 1  # the gain keeps slow and fast neurons alike
        decay = exp(-exp(-log_tau) - I*turn*scale)                 : 1  # in a frame; tau is in frames too
        new_frame = int(timestep(t, dt) % timestep(frame, dt) == 0) : 1 (constant over dt)
        """,
        parameters={
            "log_tau": Uniform(0, log(max(frames / 4, 1))),
            "turn": Uniform(0, 1.5),
            "scale": min(fastest_turn / 1.5, 40 / frames),  # at first, at most ten cycles in a trial
            "frame": frame,
        },
        learned=("log_tau", "turn"),
    )

import brian2 as b2
import numpy as np
import pytest
from brian2 import Equations, ms, second
from brian2.parsing.sympytools import str_to_sympy

from neuron_models import (
    ACTIVATIONS,
    ADAPTIVE,
    LEAKY,
    NEURONS,
    PROSPECTIVE,
    SODIUM,
    InputError,
    NeuronModel,
    prediction_correction,
)
from neuron_models.complex_numbers import split_complex
from neuron_models.model import rename
from neuron_models.stability import check_time_step, growth_per_step
from neuron_models.symbolic import derivative, equilibrium

NUMPY = {**vars(np), "int": lambda x: np.asarray(x, float)}
TAU, TAU_PRIME, TAU_A = 0.05, 0.03, 0.01
TRANSFER = {  # of the continuous equations, as functions of s = i*omega
    "instantaneous": lambda s: 1 + 0 * s,
    "leaky": lambda s: 1 / (1 + TAU * s),
    "prospective": lambda s: (1 + TAU_PRIME * s) / (1 + TAU * s),
    "adaptive": lambda s: (1 + TAU * s / (1 + TAU_A * s)) / (1 + TAU * s),
    "sodium": lambda s: (1 + TAU * s / ((1 + 0.001 * s) * (1 + 0.01 * s))) / (1 + TAU * s),
}


@pytest.mark.parametrize("name", TRANSFER)
def test_voltage_and_error_compartments_respond_to_a_sine_as_the_closed_form_says(fused, name):
    model, omega = NEURONS[name], np.array([5.0, 30.0, 100.0])
    values = {**model.typical_values(), "tau": TAU * second, "tau_prime": TAU_PRIME * second}
    errors, names = model.as_error_compartment()
    equations = Equations(model.equations + "\nf = sin(omega*t) : 1\nf_delta = cos(omega*t) : 1\nomega : Hz") + errors
    namespace = values | {names[key]: values[key] for key in model.parameters}
    group = b2.NeuronGroup(3, equations, method="euler", namespace=namespace, dt=0.005 * ms)
    group.omega = omega / second
    b2.Network(group).run(0.7 * second, namespace={})
    expected = TRANSFER[name](1j * omega) * np.exp(0.7j * omega)
    np.testing.assert_allclose(group.delta[:] + 1j * group.u[:], expected, atol=1e-3)


def track(equations, duration, dt, **namespace):
    group = b2.NeuronGroup(1, equations, method="euler", namespace=namespace, dt=dt)
    monitor = b2.StateMonitor(group, True, 0, dt=10 * ms)
    b2.Network(group, monitor).run(duration, namespace={})
    return monitor


def test_theorem_1_is_tight(fused):
    monitor = track(LEAKY.equations + "f = u/2 + t/second : 1", 40 * second, 1 * ms, tau=1 * second)
    assert 2 * monitor.t_[-1] - monitor.u[0, -1] == pytest.approx(4, rel=1e-6)


def test_the_prospective_scheme_converges_to_prediction_correction(fused):
    # A recurrent pair of voltages, and the error that is propagated back from them.
    inputs = {
        "a": "0.6*tanh(b) + sin(3*t/second)",
        "b": "-0.7*tanh(a) + t/second",
        "c": "(1 - tanh(a)**2)*(b - sin(t/second)) + 0.2*c",
    }
    reference = track(prediction_correction(inputs), 2 * second, 0.002 * ms, tau=0.3 * second)
    neurons = [
        rename(Equations(PROSPECTIVE.equations), {"u": s, "f": f"f_{s}", "f_prev": f"prev_{s}"}) + f"f_{s} = {f} : 1"
        for s, f in inputs.items()
    ]
    gaps = []
    for dt in (1 * ms, 0.1 * ms):
        scheme = track(neurons[0] + neurons[1] + neurons[2], 2 * second, dt, tau=0.3 * second, tau_prime=0.3 * second)
        gaps.append(max(np.abs(getattr(scheme, s) - getattr(reference, s)).max() for s in inputs))
    assert gaps[1] < 1e-3 and gaps[0] / gaps[1] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    "expression", [*ACTIVATIONS.values(), "clip(2*u, -1, 0.5)", "u*int(u > 0) + 0.1*abs(u)", "log(1 + exp(u))"]
)
def test_derivatives_match_finite_differences(expression):
    u = np.linspace(-2.03, 2, 15)
    numeric = (eval(expression, {**NUMPY, "u": u + 1e-6}) - eval(expression, {**NUMPY, "u": u - 1e-6})) / 2e-6
    np.testing.assert_allclose(eval(derivative(expression, "u"), {**NUMPY, "u": u}), numeric, atol=1e-8)


def test_the_sigmoids_are_the_papers():
    u = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(eval(ACTIVATIONS["sigmoid"], {**NUMPY, "u": u}), 1 / (1 + np.exp(-u)))
    np.testing.assert_allclose(eval(ACTIVATIONS["shifted-sigmoid"], {**NUMPY, "u": u}), 1 / (1 + np.exp(2 - 4 * u)))


@pytest.mark.parametrize(
    "expression", ["1/(1 + exp(2 - 4*z))", "tanh(z)*conj(z)**2", "sin(z)/z**3 + I*k*cos(z)", "imag(z*z) - I*real(1/z)"]
)
def test_complex_equations_match_complex_numbers(expression):
    split, z = split_complex(Equations(f"y = {expression} : 1"), ["z"]), 0.3 - 0.8j
    parts = [eval(split[name].expr.code, {**NUMPY, "z": z.real, "z_im": z.imag, "k": 2}) for name in ("y", "y_im")]
    assert complex(*parts) == pytest.approx(eval(expression, {**NUMPY, "z": z, "I": 1j, "k": 2}))


def test_equilibrium():
    assert equilibrium(Equations(SODIUM.equations)) == {"h": "f", "m": "f", "u": "f"}
    found = equilibrium(Equations("du/dt = (2*f - u + 5*tanh(f - a))/tau : 1\nda/dt = (f - a)/tau : 1"))
    assert str_to_sympy(found["u"]) == str_to_sympy("2*f") and found["a"] == "f"


def test_stability_in_a_loop_matches_the_theory():
    adaptive = ADAPTIVE.with_parameters(tau_a=2 * ms)
    assert growth_per_step(PROSPECTIVE, -0.95, 1 * ms) < 1 < growth_per_step(PROSPECTIVE, -1.05, 1 * ms)
    assert growth_per_step(adaptive, -2.9, 1 * ms) < 1 < growth_per_step(adaptive, -3.1, 1 * ms)


def test_editing_replaces_whole_equations_and_keeps_the_original():
    edited = ADAPTIVE.with_equations("da/dt = (f - leak*a)/tau_a : 1  # leaky adaptation", leak=1.1)
    assert (
        "leak*a" in str(edited)
        and "(tau/tau_a)*(f - a)" in edited.equations
        and "(f - a) / tau_a" not in edited.equations
    )
    assert "leak" not in ADAPTIVE.equations and "<pre>" in edited._repr_html_()


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("dv/dt = (f - v)/tau : 1", "do not define a dimensionless 'u'"),
        ("du/dt = -u/tau : 1", "must use the input 'f'"),
        ("du/dt = (f - u/tau : 1", "Syntax error"),
        ("du/dt = (f - u)/tau", "lacks its unit"),
        ("du/dt = f - u : 1", "Unit error"),
        ("du/dt = (f - u)/tau_x : 1", "'tau_x', which is not defined"),
        ("u = f^2 : 1", r"powers with \*\*"),
        ("u = f + 9**9**9 : 1", "not plain arithmetic"),
        ("u = f.real : 1", "not plain arithmetic"),
        ("u = f + __import__('os') : 1", "not plain arithmetic"),
        ("u = f : 9**9**9", "Give a unit"),
        ("u = f + k : 1\nk : 1", "exactly one value"),
    ],
)
def test_bad_equations(equations, message):
    with pytest.raises(InputError, match=message):
        NeuronModel(equations, {"tau": 1 * second})


def test_bad_parameters():
    for change, message in [
        ({"tau": 0.1}, "not a time"),
        ({"tau": 0 * ms}, "not positive"),
        ({"tua": 1 * ms}, "Did you mean 'tau'"),
    ]:
        with pytest.raises(InputError, match=message):
            LEAKY.with_parameters(**change)
    with pytest.raises(InputError, match=r"tau_a = 0.5 ms is shorter than dt = 1 ms"):
        check_time_step(ADAPTIVE, {"tau": 1 * second, "tau_a": 0.5 * ms}, 1 * ms)
    with pytest.raises(InputError, match="divides by zero"):
        check_time_step(SODIUM, {"tau": 1 * second, "tau_m": 5 * ms, "tau_h": 5 * ms}, 1 * ms)


def test_noise_gives_the_variance_of_an_ornstein_uhlenbeck_process(fused):
    b2.seed(0)
    model = LEAKY.with_parameters(tau=20 * ms).with_noise(0.1 * second**0.5)
    group = b2.NeuronGroup(4000, model.equations + "\nf : 1", method="euler", namespace=model.typical_values())
    b2.Network(group).run(100 * ms, namespace={})
    assert group.u[:].var() == pytest.approx(0.1**2 / (2 * 0.02), rel=0.07)

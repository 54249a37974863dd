import numpy as np
import pytest

from neuron_models import NeuronModel
from protocols import InputError, tracking
from protocols.tasks.tracking_figures import slope

FEW = {"sines": 20, "progress": False}


def test_the_leaky_error_is_linear_in_tau_omega():
    result = tracking(figure="2A", samples=400, **FEW)
    assert slope(result, worst_case=True) == pytest.approx(1, abs=0.1)
    assert result.plot().axes[0].get_xscale() == "log"


def test_the_prospective_error_decays_at_one_over_tau():
    result = tracking(figure="2B", **FEW)
    for sample, tau in enumerate(result["tau"].values):
        early = result["error"].sel(time=slice(0, 2 * tau))[:, sample]
        assert -np.polyfit(early["time"], np.log(early), 1)[0] == pytest.approx(1 / tau, rel=0.01)


def test_its_floor_is_proportional_to_dt():
    coarse, fine = (
        tracking(tau="100 ms", dt=dt, duration="6 s", **FEW).metrics["tracking_error"] for dt in ("1 ms", "0.25 ms")
    )
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_the_adaptive_error_falls_with_tau_a():
    errors = tracking(figure="3C", **FEW)["peak_error"].values.reshape(5, -1)
    assert (np.diff(errors[:3], axis=0) > 0).all() and (errors[0] < errors[4]).all()


def test_a_mismatch_is_least_harmful_at_none():
    result = tracking(figure="3E", **FEW)
    best = result["peak_error"].values.reshape(3, -1).argmin(axis=1)
    np.testing.assert_allclose((result["tau_prime"] / result["tau"]).values[best], 1)


def test_post_synaptic_prospectivity_survives_a_spread_of_time_constants():
    def error(neuron, spread):
        return tracking(neuron=neuron, tau="100 ms", tau_spread=spread, duration="8 s", lag=False, **FEW).metrics[
            "tracking_error"
        ]

    assert error("presynaptic", 0) == pytest.approx(error("prospective", 0), rel=1e-6)
    assert error("presynaptic", 0.3) > 3 * error("prospective", 0.3)


def test_leaky_errors_lag_by_tau_for_each_layer():
    leaky, prospective = (
        tracking(neuron=name, tau="50 ms", **FEW)["error_lag"].values for name in ("leaky", "prospective")
    )
    assert (prospective <= 3).all() and (np.diff(leaky) < -25).all() and 25 < leaky[-1] < 100


def test_noise_favours_slower_adaptation():
    best = tracking(figure="noise", **FEW)["rms_error"].values.reshape(4, -1).argmin(axis=1)
    assert best[0] == 0 and best[-1] > best[1]


def test_a_figure_refuses_a_neuron_without_its_parameter():
    with pytest.raises(InputError, match="varies tau_a"):
        tracking(figure="3C", neuron="leaky")


def test_only_lag_counts_or_else_a_warning_says_so():
    brief = {"sizes": [2, 2, 1], "sines": 2, "duration": "4 ms", "lag": False, "backend": "numpy", "progress": False}
    assert tracking(neuron="instantaneous", stimulate={"layer1": "0.5"}, **brief).metrics["tracking_error"] < 1e-12
    with pytest.warns(UserWarning, match="settle at u = 0.462 for f = 0.5"):
        tracking.build(tracking.settings.read({"neuron": NeuronModel("u = tanh(f) : 1"), "sizes": [1, 1]}))

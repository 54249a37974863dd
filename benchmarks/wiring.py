"""What conduction delays, Dale's law and sparsity do to learning: ``python -m benchmarks.wiring [NAME ...]``."""

from __future__ import annotations

from typing import Any

from brian2 import ms

from networks import Connection
from neuron_models import PROSPECTIVE
from protocols import figures, teacher_student
from protocols.reproduce.section import draw_spread, scores

from .runs import Runs, run_studies, with_rates
from .timers import print_table

SHARED = {"epochs": 20, "duration": "2 s", "test_sequences": 100, "learning_rate": "search"}
DELAYS, TAUS = (2, 4, 8), (10, 100)  # ms
FAST = 10  # rad/s, the slowest input sine


def _delayed(tau: int, delay: int, ahead: bool) -> dict[str, Any]:
    """Errors return without a delay, so only the voltages look further ahead."""
    matched = PROSPECTIVE.with_parameters(tau=tau * ms)
    return SHARED | {
        "omega_0": FAST,
        "neuron": matched.with_parameters(tau_prime=(tau + delay * ahead) * ms),
        "error_neuron": matched,
        "connections": [Connection(number, number + 1, delay=delay * ms) for number in range(3)] if delay else [],
    }


class Wiring(Runs):
    def delays(self) -> None:
        conditions = {"no delay": _delayed(TAUS[0], 0, False)}
        curves = {"τ′ = τ": (TAUS[0], False), **{f"τ′ = τ + delay, τ = {tau} ms": (tau, True) for tau in TAUS}}
        for name, (tau, ahead) in curves.items():  # with τ′ = τ, the neurons are the same at any τ
            conditions |= {f"{delay} ms, {name}": _delayed(tau, delay, ahead) for delay in DELAYS}
        runs = self.runs(teacher_student, conditions, 3)
        print_table(with_rates("Delay", runs))
        figure, (axis,) = figures.panels(1, size=(5.2, 3.5))
        for name, colour in zip(curves, (figures.COLOURS["prospective"], *figures.shades(2)), strict=True):
            keys = ["no delay", *(f"{delay} ms, {name}" for delay in DELAYS)]
            draw_spread(axis, (0, *DELAYS), [scores(runs[key], "test_nmse") for key in keys], color=colour, label=name)
        axis.set(xlabel="delay of each connection (ms)", ylabel="test NMSE", yscale="log")
        figures.legend(axis)
        figures.save_figure(figure, self.out / "delays.png")

    def constraints(self) -> None:
        limits: dict[str, dict[str, Any]] = {
            "none": {},
            "Dale's law": {"excitatory": 0.8},
            "20% connectivity": {"density": 0.2},
        }
        limits["both"] = limits["Dale's law"] | limits["20% connectivity"]
        conditions = {
            name: SHARED | {"duration": "5 s", "connections": [Connection(1, 2, **each), Connection(2, 3, **each)]}
            for name, each in limits.items()
        }
        print_table(with_rates("On the hidden layers' synapses", self.runs(teacher_student, conditions, 3)))


if __name__ == "__main__":
    run_studies(Wiring, __doc__)

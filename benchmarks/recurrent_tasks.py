"""The tasks and neurons of the recurrent studies. Each task draws one trial from a NumPy generator."""

from __future__ import annotations

import numpy as np
from brian2 import ms, mV, nA, nS, pF

from neuron_models import NeuronModel
from plasticity import EPROP
from protocols import Spikes

CUES, CUE, GAP, RECALL, TRIAL = 7, 100, 50, 150, 2250  # in ms
PATTERN_STEPS, CLOCK_CHANNELS = 1000, 20


def evidence(rng: np.random.Generator) -> tuple[Spikes, int]:
    """Seven cues on the left or the right, a delay, and then the question which side had more (Bellec et al. 2020)."""
    sides, rates = rng.integers(2, size=CUES), np.zeros((TRIAL, 40))  # in Hz; left, right, recall and noise
    for number, side in enumerate(sides):
        start = number * (CUE + GAP)
        rates[start : start + CUE, 10 * side : 10 * side + 10] = 40
    rates[-RECALL:, 20:30], rates[:, 30:] = 40, 10
    steps, channels = np.nonzero(rng.random(rates.shape) < rates / 1000)
    return Spikes(40, channels, steps * ms, TRIAL * ms), int(sides.mean() > 0.5)


def flip_flop(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Three bits, each set by its own pulses, in 200 frames of 10 ms. A pulse is not scored, nor 50 ms more."""
    inputs, targets = np.zeros((200, 3)), np.zeros((200, 3))
    for bit in range(3):
        for start in [0, *np.flatnonzero(rng.random(200) < 0.02)]:
            sign = rng.choice([-1, 1])
            inputs[start : start + 5, bit], targets[start:, bit] = sign, sign
            targets[start : start + 10, bit] = np.nan
    return inputs, targets


class Pattern:
    """The same trial each time: a clock of 20 spiking channels, to be turned into three sums of 1, 2, 3 and 5 Hz."""

    __name__ = "pattern"

    def __init__(self, seed: int) -> None:
        rng, seconds = np.random.default_rng([seed, 5]), np.arange(PATTERN_STEPS)[:, None, None] / 1000
        waves = rng.uniform(0.5, 2, (3, 4)) * np.sin(
            2 * np.pi * (np.array([1, 2, 3, 5]) * seconds + rng.random((3, 4)))
        )
        steps = np.arange(0, PATTERN_STEPS, 5)  # each channel in turn fires at 200 Hz for 50 ms
        self.trial = Spikes(CLOCK_CHANNELS, steps // 50, steps * ms, PATTERN_STEPS * ms), waves.sum(axis=2)

    def __call__(self, rng: np.random.Generator) -> tuple[Spikes, np.ndarray]:
        return self.trial


# The parameters are those of Brette and Gerstner (2005). A spike of weight 1 moves v by `jump`.
ADEX = NeuronModel(
    """
    dv/dt = (g_L*(E_L - v) + g_L*Delta_T*exp((v - V_T)/Delta_T) - w + f*C*jump/dt)/C : volt
    dw/dt = (a*(v - E_L) - w)/tau_w : amp
    du/dt = -u/(20*ms) : 1
    """,
    {
        **{"C": 281 * pF, "g_L": 30 * nS, "E_L": -70.6 * mV, "V_T": -50.4 * mV, "Delta_T": 2 * mV},
        **{"tau_w": 144 * ms, "a": 4 * nS, "b": 0.0805 * nA, "V_r": -70.6 * mV, "jump": 10 * mV},
    },
    name="adex",
    threshold="v > V_T + 5*Delta_T",
    reset="v = V_r; w += b; u += 1",
)

# Pulls each neuron's mean rate towards 10 Hz.
REGULARISED = EPROP.with_equations(
    name="regularised",
    hidden="""
    drate/dt = (spike/dt - rate)/(5*second) : Hz (persistent)
    delta = feedback + strength*(rate - 10*Hz)*dt : 1
    """,
    parameters={"strength": 0.05},
)

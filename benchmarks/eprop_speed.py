"""E-prop on one core, against the same by hand in JAX and against NEST's example: ``python -m benchmarks.eprop_speed``.

The network has 100 `alif` neurons, 40 inputs and batch 8, with one update for each trial of evidence accumulation.
"""

from __future__ import annotations

import functools
import itertools
import re
import subprocess
import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plasticity import SGD
from protocols import Result, trials

from .jax_tuning import OPTIONS
from .recurrent_tasks import RECALL, TRIAL, evidence
from .timers import Timer, interleaved, on_cores, print_table, ratio

BATCH, NEURONS, INPUTS = 8, 100, 40
BATCHES = 25  # in an epoch, as in the study of this task
ALPHA, RHO, THETA, BETA, REFRACTORY = 1 - 1 / 20, 1 - 1 / 2000, 0.6, 0.0174, 5
SPIKES, LABELS = map(list, zip(*(evidence(np.random.default_rng(seed)) for seed in range(BATCH)), strict=True))
NEST_EXAMPLE = "eprop_supervised_classification_evidence-accumulation_bsshslm_2020.py"
# Runs NEST's own script with fewer iterations, and adds up the time inside Simulate.
NEST_TIMER = """
import re, sys, time, nest
spent, simulate = [], nest.Simulate
def timed(duration):
    started = time.process_time()
    simulate(duration)
    spent.append((time.process_time() - started, duration))
text = open(sys.argv[1]).read().partition("do_plotting = ")[0].replace("nest.Simulate(", "timed(")
for name, value in {"batch_size": 8, "n_iter_train": 2, "n_iter_test": 1}.items():
    text = re.sub(rf"(?m)^{name} = \\d+", f"{name} = {value}", text)
exec(text)
print("microseconds", 1e6 * sum(each[0] for each in spent) / sum(each[1] for each in spent))
"""


def ours(batches: int = 1, **changes: Any) -> Result:
    network = {"memory": NEURONS, "memory_neuron": "alif", "recurrent": True, "hidden": [], "neuron": "instantaneous"}
    training = {"update_every": "trial", "batch": BATCH, "scored_frames": RECALL, "bias": False, "progress": False}
    return trials((SPIKES * batches, LABELS * batches), test=(SPIKES, LABELS), **network | training | changes)


def our_time(**changes: Any) -> float:
    """Of a training step. The time of the one test batch and of loading the trials counts too."""
    result = ours(BATCHES, **{"epochs": 1, "learning_rate": 1e-4} | changes)
    return float(result.metrics["us_per_step"] * (BATCHES + 1) / BATCHES)


class ByHand:
    """The gradient of one batch of trials, in JAX."""

    def __init__(self, start: Result, options: dict[str, Any], unroll: int, *layout: bool) -> None:
        weights, self.unroll, self.layout = start.weights, unroll, layout
        self.w = jnp.asarray(np.vstack([weights["memory1_synapses.w"], weights["memory1_memory1.w"]]))
        self.readout, self.targets = jnp.asarray(weights["synapses1.w"]), jnp.eye(2)[np.array(LABELS)]
        self.beta = BETA * (jnp.arange(NEURONS) >= NEURONS // 2)
        counts = np.zeros((TRIAL + 1, BATCH, INPUTS), np.float32)
        for copy, each in enumerate(SPIKES):
            counts[np.rint(1e3 * np.asarray(each.times)).astype(int), copy, each.indices] = 1
        self.shown = jnp.asarray(counts), (jnp.arange(TRIAL + 1) > TRIAL - RECALL).astype(jnp.float32)
        zeros = jnp.zeros((BATCH, NEURONS))
        self.rest = (*[zeros] * 4, zeros + 99, jnp.zeros((BATCH, INPUTS + NEURONS)), 0 * self.readout)
        self.gradient = jax.jit(self._gradient, compiler_options=options)

    def _gradient(self, shown: Any) -> tuple[Any, Any]:
        """Of the weights onto the neurons, and of the readout."""
        raise NotImplementedError

    def _step(self, state: Any, now: Any) -> tuple[Any, tuple[Any, Any, Any]]:
        """The next state; and the learning signal, the surrogate and the presynaptic traces."""
        (v, b, u, z, since, x_bar, readout_grad), (spikes, scored) = state, now
        error = scored * (jax.nn.softmax(u @ self.readout) - self.targets)
        x = jnp.concatenate([spikes, z], axis=1)
        v, b, since, x_bar = ALPHA * v + x @ self.w, RHO * b, since + 1, ALPHA * x_bar + x
        above, awake = v - THETA - self.beta * b, since >= REFRACTORY
        z, psi = ((above > 0) & awake).astype(v.dtype), 0.5 * jnp.maximum(0, 1 - jnp.abs(above) / THETA) * awake
        state = (v - THETA * z, b + z, ALPHA * u + z, z, since * (1 - z), x_bar, readout_grad + u.T @ error)
        return state, (error @ self.readout.T, psi, x_bar)

    def microseconds(self) -> float:
        started = time.process_time()
        jax.block_until_ready(self.gradient(self.shown))
        return 1e6 * (time.process_time() - started) / (TRIAL + 1)


class Online(ByHand):
    """With eligibility traces. Its layout says which axis of them comes first, and when the batch is summed."""

    layouts = tuple(itertools.product([False, True], repeat=2))

    def _gradient(self, shown: Any) -> tuple[Any, Any]:
        (post_first, sums_late), half = self.layout, NEURONS // 2

        def post(values: Any) -> Any:
            return values[:, :, None] if post_first else values[:, None, :]

        def step(state: Any, now: Any) -> tuple[Any, None]:
            neurons, epsilon, e_bars, grads = state
            neurons, (signal, psi, x_bar) = self._step(neurons, now)
            terms = [post(each) * e_bar for each, e_bar in zip(jnp.split(signal, 2, axis=1), e_bars, strict=True)]
            grads = [grad + (term if sums_late else term.sum(axis=0)) for grad, term in zip(grads, terms, strict=True)]
            pre = x_bar[:, None, :] if post_first else x_bar[:, :, None]
            e = [post(psi[:, :half]) * pre, post(psi[:, half:]) * (pre - BETA * RHO * epsilon)]  # half of them adapt
            e_bars = [ALPHA * e_bar + each for e_bar, each in zip(e_bars, e, strict=True)]
            return (neurons, RHO * epsilon + e[1], e_bars, grads), None

        trace = jnp.zeros((BATCH, half, INPUTS + NEURONS) if post_first else (BATCH, INPUTS + NEURONS, half))
        rest = (self.rest, trace, [trace] * 2, [trace if sums_late else trace[0]] * 2)
        neurons, _, _, grads = jax.lax.scan(step, rest, shown, unroll=self.unroll)[0]
        both = jnp.concatenate([grad.sum(axis=0) if sums_late else grad for grad in grads], axis=int(not post_first))
        return (both.T if post_first else both) / BATCH, neurons[-1] / BATCH


class Backwards(ByHand):
    """The same gradient without traces. It stores the whole trial and goes back through it, so it is not online."""

    layouts = ((),)

    def _gradient(self, shown: Any) -> tuple[Any, Any]:
        def back(later: Any, now: Any) -> tuple[Any, Any]:
            """`later` has the derivatives of the gradient by e_bar and by epsilon."""
            (by_e_bar, by_epsilon), (signal, psi) = later, now
            by_x_bar = psi * (by_e_bar + by_epsilon)
            return (ALPHA * by_e_bar + signal, RHO * (by_epsilon - self.beta * by_x_bar)), by_x_bar

        neurons, (signals, psis, x_bars) = jax.lax.scan(self._step, self.rest, shown, unroll=self.unroll)
        by_x_bars = jax.lax.scan(back, self.rest[:2], (signals, psis), reverse=True, unroll=self.unroll)[1]
        return jnp.einsum("tbi,tbj->ij", x_bars, by_x_bars) / BATCH, neurons[-1] / BATCH


def tuned(kind: type[Online | Backwards]) -> Timer:
    """The fastest of the layouts, and then of the unrollings and options. It must give our gradient."""
    start = ours(epochs=0)
    with warnings.catch_warnings(action="ignore"):  # a step of the whole gradient shows it, and ruins the network
        moved = ours(epochs=1, optimiser=SGD.with_equations("eta = learning_rate : 1", learning_rate=1.0))
    wanted = np.vstack([start.weights[k] - moved.weights[k] for k in ("memory1_synapses.w", "memory1_memory1.w")])

    def timed(*choices: Any) -> tuple[float, tuple[Any, ...], ByHand]:
        model = kind(start, *choices)
        difference = np.linalg.norm(model.gradient(model.shown)[0] - wanted) / np.linalg.norm(wanted)
        if not difference < 0.02:
            raise RuntimeError(f"JAX's gradient differs from ours by {difference:.1%}: they compute different things.")
        return min(model.microseconds() for _ in range(3)), choices, model

    usual = OPTIONS["fast_math"] | OPTIONS["region_analysis"] | OPTIONS["wide_vectors"]
    best = min((timed(usual, 1, *layout) for layout in kind.layouts), key=lambda each: each[0])
    others = [(usual, 2), (usual, 4), ({}, 1), *((usual | OPTIONS[k], 1) for k in ("no_ynnpack", "memory_scheduler"))]
    best = min([best, *(timed(*other, *best[1][2:]) for other in others)], key=lambda each: each[0])
    print(f"JAX's fastest {kind.__name__} (options, unroll, layout):", best[1], file=sys.stderr)
    return best[2].microseconds


def nest_time() -> float:
    """For as many copies as our batch has, since NEST runs one trial after another."""
    spec = find_spec("nest")
    assert spec is not None and spec.origin is not None
    script = next(Path(spec.origin).parent.rglob(NEST_EXAMPLE))
    done = subprocess.run([sys.executable, "-c", NEST_TIMER, script], capture_output=True, text=True, check=True)
    return BATCH * float(re.findall(r"microseconds (\S+)", done.stdout)[0])


def main() -> None:
    with on_cores(1):  # before JAX starts its threads
        peers = {"JAX by hand": tuned(Online), "JAX by hand, backwards through each trial": tuned(Backwards)}
        peers |= {"NEST's example": nest_time} if find_spec("nest") else {}
        every_step = functools.partial(our_time, update_every="step", learning_rate=1e-6)
        times = interleaved({"fused": our_time, "fused, with an update in every step": every_step, **peers}, 5)
    rows = [[name, f"{np.median(each):.3g}", ratio(times, name, "fused")] for name, each in times.items()]
    print_table([["", "µs for a step of 8 copies", "Times ours"], *rows])


if __name__ == "__main__":
    main()

"""E-prop on one core, against the same by hand in JAX and against NEST's example: ``python -m benchmarks.eprop_speed``.

The network has 100 `alif` neurons, 40 inputs and batch 8, with one update for each trial of evidence accumulation.
"""

from __future__ import annotations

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

BATCH, NEURONS, INPUTS, EPOCHS = 8, 100, 40, 8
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


def ours(**changes: Any) -> Result:
    network = {"memory": NEURONS, "memory_neuron": "alif", "recurrent": True, "hidden": [], "neuron": "instantaneous"}
    training = {"update_every": "trial", "batch": BATCH, "scored_frames": RECALL, "bias": False, "progress": False}
    return trials((SPIKES, LABELS), test=(SPIKES, LABELS), **network, **training, **changes)


def our_time() -> float:
    """Of a training step. The time of the one test batch and of loading the trials counts too."""
    return float(ours(epochs=EPOCHS, learning_rate=1e-4).metrics["us_per_step"] * (EPOCHS + 1) / EPOCHS)


class ByHand:
    """One trial's gradient. Its choices: the traces' layout, where the batch is summed, unrolling and XLA's options."""

    def __init__(self, start: Result, post_first: bool, sums_late: bool, unroll: int, options: dict[str, Any]) -> None:
        weights = start.weights
        w = jnp.asarray(np.vstack([weights["memory1_synapses.w"], weights["memory1_memory1.w"]]))
        readout, targets, half = jnp.asarray(weights["synapses1.w"]), jnp.eye(2)[np.array(LABELS)], NEURONS // 2
        beta, axis = BETA * (jnp.arange(NEURONS) >= half), 1 if post_first else 2

        def post(values: Any) -> Any:
            return values[:, :, None] if post_first else values[:, None, :]

        def step(state: Any, now: Any) -> tuple[Any, None]:
            (v, b, u, z, since, x_bar, epsilon, e_bars, grads, readout_grad), (spikes, scored) = state, now
            error = scored * (jax.nn.softmax(u @ readout) - targets)
            signals, x = jnp.split(error @ readout.T, 2, axis=1), jnp.concatenate([spikes, z], axis=1)
            terms = [post(signal) * e_bar for signal, e_bar in zip(signals, e_bars, strict=True)]
            grads = [grad + (term if sums_late else term.sum(axis=0)) for grad, term in zip(grads, terms, strict=True)]
            readout_grad += u.T @ error
            v, b, since, x_bar = ALPHA * v + x @ w, RHO * b, since + 1, ALPHA * x_bar + x
            above, awake = v - THETA - beta * b, since >= REFRACTORY
            z, psi = ((above > 0) & awake).astype(v.dtype), 0.5 * jnp.maximum(0, 1 - jnp.abs(above) / THETA) * awake
            pre = x_bar[:, None, :] if post_first else x_bar[:, :, None]
            e = [post(psi[:, :half]) * pre, post(psi[:, half:]) * (pre - BETA * RHO * epsilon)]  # half of them adapt
            e_bars = [ALPHA * e_bar + each for e_bar, each in zip(e_bars, e, strict=True)]
            neurons = (v - THETA * z, b + z, ALPHA * u + z, z, since * (1 - z))
            return (*neurons, x_bar, RHO * epsilon + e[1], e_bars, grads, readout_grad), None

        counts = np.zeros((TRIAL + 1, BATCH, INPUTS), np.float32)
        for copy, each in enumerate(SPIKES):
            counts[np.rint(1e3 * np.asarray(each.times)).astype(int), copy, each.indices] = 1
        self.shown = jnp.asarray(counts), (jnp.arange(TRIAL + 1) > TRIAL - RECALL).astype(jnp.float32)
        zeros, sources = jnp.zeros((BATCH, NEURONS)), jnp.zeros((BATCH, INPUTS + NEURONS))
        trace = jnp.zeros((BATCH, half, INPUTS + NEURONS) if post_first else (BATCH, INPUTS + NEURONS, half))
        rest = (
            *[zeros] * 4,
            zeros + 99,
            sources,
            trace,
            [trace] * 2,
            [trace if sums_late else trace[0]] * 2,
            0 * readout,
        )

        def gradient(shown: Any) -> Any:
            *_, grads, readout_grad = jax.lax.scan(step, rest, shown, unroll=unroll)[0]
            both = jnp.concatenate([grad.sum(axis=0) if sums_late else grad for grad in grads], axis=axis - 1) / BATCH
            return both.T if post_first else both, readout_grad / BATCH

        self.gradient = jax.jit(gradient, compiler_options=options)

    def microseconds(self) -> float:
        started = time.process_time()
        jax.block_until_ready(self.gradient(self.shown))
        return 1e6 * (time.process_time() - started) / (TRIAL + 1)


def tuned_jax() -> Timer:
    """The fastest of the layouts, and then of the unrollings and options. It must give our gradient."""
    start = ours(epochs=0)
    with warnings.catch_warnings(action="ignore"):  # a step of the whole gradient shows it, and ruins the network
        moved = ours(epochs=1, optimiser=SGD.with_equations("eta = learning_rate : 1", learning_rate=1.0))
    wanted = np.vstack([start.weights[k] - moved.weights[k] for k in ("memory1_synapses.w", "memory1_memory1.w")])

    def timed(*choices: Any) -> tuple[float, tuple[Any, ...], ByHand]:
        model = ByHand(start, *choices)
        difference = np.linalg.norm(model.gradient(model.shown)[0] - wanted) / np.linalg.norm(wanted)
        if not difference < 0.02:
            raise RuntimeError(f"JAX's gradient differs from ours by {difference:.1%}: they compute different things.")
        return min(model.microseconds() for _ in range(3)), choices, model

    usual = OPTIONS["fast_math"] | OPTIONS["region_analysis"] | OPTIONS["wide_vectors"]
    best = min((timed(*layout, 1, usual) for layout in itertools.product([False, True], repeat=2)), key=lambda x: x[0])
    others = [(2, usual), (4, usual), (1, {}), *((1, usual | OPTIONS[k]) for k in ("no_ynnpack", "memory_scheduler"))]
    best = min([best, *(timed(*best[1][:2], *other) for other in others)], key=lambda each: each[0])
    print("JAX's fastest (post first, sums late, unroll, options):", best[1], file=sys.stderr)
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
        peers = {"JAX by hand": tuned_jax()} | ({"NEST's example": nest_time} if find_spec("nest") else {})
        times = interleaved({"fused": our_time, **peers}, 3)
    rows = [[name, f"{np.median(each):.3g}", ratio(times, name, "fused")] for name, each in times.items()]
    print_table([["", "µs for a step of 8 copies", "Times ours"], *rows])


if __name__ == "__main__":
    main()

"""The delayed reach: remember a cue, and on "go" move towards it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from brian2 import ms, second

from networks import FeedforwardNetwork, MemoryNetwork
from networks.circuit import NEXT_UNIFORM, STREAM
from networks.probes import Probe
from neuron_models import InputError
from plasticity import ADAM, BP

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import LearningSettings, setting, sizes
from ..running.task import Task
from ..storage.result import Result, labelled
from .sequences import Score, sequence_circuit

DIRECTIONS, TRIALS = 8, 3  # trials in a sequence
SHOWCASE = 3  # sequences after the test, which go through the directions in order
PHASES = {"wait": 1 * second, "stimulus": 200 * ms, "delay": 500 * ms, "reach": 200 * ms}
SIGNALS = """
    trial_step = sequence_step % trial_steps                              : integer
    showing = int(trial_step >= cue_on and trial_step < cue_off)          : 1
    going = int(trial_step >= go)                                         : 1
    travelled = going*(trial_step - go + 1)*dt/reach_time                 : 1
"""
NEW_DIRECTION = f"""
{NEXT_UNIFORM}
in_order = ((sequence - first_traced)*{TRIALS} + sequence_step // trial_steps) % {DIRECTIONS}
direction = tracing*in_order + (1 - tracing)*floor({DIRECTIONS}*uniform)
"""
INPUT = f"r = showing*int(i == direction) + going*int(i == {DIRECTIONS}) : 1 (constant over dt)"
TARGET = f"y = travelled*cos(2*pi*direction/{DIRECTIONS} - i*pi/2) : 1 (constant over dt)"


@dataclass(frozen=True, kw_only=True)
class ReachSettings(LearningSettings):
    """Complex leaky neurons learn to hold a cue, and a readout to reach for it, online."""

    default_tau: ClassVar[Any] = 100 * ms

    rule: str = setting("rtrl", values.choice(["rtrl", "spatial"]), "rtrl, or spatial, which freezes the memory")
    memory: tuple[int, ...] = setting(
        (10,), sizes(1, 0), "memory neurons; several numbers stack layers, 0 is none", many=True
    )
    hidden: tuple[int, ...] = setting((100,), sizes(0), "the readout's hidden layers", many=True)
    sequences: int = setting(500, values.whole(0), "sequences of three reaches to train on")
    test_sequences: int = setting(50, values.whole(), "sequences to test on")

    def complete(self) -> None:
        if len(self.memory) > 1 and 0 in self.memory:
            raise InputError(
                f"memory = {list(self.memory)} has an empty layer. Give positive sizes, or 0 alone for no memory."
            )


def build(settings: ReachSettings) -> Experiment:
    neuron, training = settings.neuron_model(), settings.sequences
    cue_on, cue_off, go, trial = np.cumsum([settings.steps(name, time) for name, time in PHASES.items()]).tolist()
    steps, tested, size = TRIALS * trial, training + settings.test_sequences, sum(settings.memory)
    layers = [DIRECTIONS + 1, *(4 * n for n in settings.memory if n), *settings.hidden, 2]
    check_size(settings, layers, 1, steps * (tested + SHOWCASE))
    timing = {"trial_steps": trial, "cue_on": cue_on, "cue_off": cue_off, "go": go, "reach_time": PHASES["reach"]}
    circuit = sequence_circuit(settings, steps, training, tested, signals=SIGNALS, **timing)
    cue = circuit.group(
        "cue", 1, STREAM + "direction : 1", circuit.signals.namespace, events={"trial": "trial_step == 0"}
    )
    circuit.on_event(cue, "trial", NEW_DIRECTION, "sense")
    circuit.share(cue, ["direction"])
    tuned = 1e-6 if neuron.name == "leaky" else 5e-5 * min(1, (10 / max(size, 1)) ** (1 / 3))
    rate = tuned if settings.learning_rate is None else settings.learning_rate
    # The error is zero for most of a sequence, and the usual beta_2 = 0.999 would forget its scale.
    optimiser = ADAM.with_parameters(learning_rate=rate, beta_2=0.99999)
    options: dict[str, Any] = {"input_equations": INPUT, "output_equations": TARGET}
    if size:
        options["learn_memory"] = settings.rule == "rtrl"
        readout = MemoryNetwork(
            circuit, layers[0], settings.memory, [*settings.hidden, 2], neuron, optimiser, **options
        ).readout
    else:
        readout = FeedforwardNetwork(circuit, layers, neuron, BP, optimiser, bias=True, **options)
    score = Score(circuit, readout.layers[-1], {"cost": "cost_pre", "power": "y_pre**2"})
    trace = Probe(circuit, "example", readout.layers[-1], ["u", "y"], 2, "tracing > 0 and going > 0")

    def collect() -> tuple[Variables, Variables]:
        cost, power = score["cost"] / steps, score["power"] / steps
        paths = {name: trace[name].reshape(-1, trial - go, 2)[:DIRECTIONS] for name in ("u", "y")}
        metrics = {
            "test_loss": labelled((), cost[training:tested].mean()),
            "normalized_loss": labelled((), 2 * cost[training:tested].mean() / power[training:tested].mean()),
            "learning_rate": labelled((), rate),
        }
        return metrics, {
            "sequence": labelled("sequence", np.arange(1, training + 1)),
            "train_loss": labelled("sequence", cost[:training]),
            "time": labelled("time", np.arange(trial - go) * float(settings.dt), "s"),
            "movement": labelled(("direction", "time", "axis"), paths["u"]),
            "target": labelled(("direction", "time", "axis"), paths["y"]),
        }

    remedy = f"Try a lower learning rate (it is {rate:g}) or a smaller dt."
    return Experiment(
        circuit, [readout], steps * (tested + SHOWCASE), steps, lambda: (None, score.latest(steps)), collect, remedy
    )


def describe(result: Result) -> str:
    settings = result.settings
    memory = " + ".join(map(str, settings["memory"]))
    learning = (
        "no memory"
        if memory == "0"
        else f"{'RTRL' if settings['rule'] == 'rtrl' else 'spatial BP'}, {memory} memory neurons"
    )
    return f"{learning}\n{result.label} readout, loss {result.metrics['normalized_loss']:.3f}"


def plot_movements(result: Result, ax: Any) -> None:
    """Figure 5C: the eight movements over their targets."""
    for movement, target, colour in zip(
        result["movement"].values, result["target"].values, figures.shades(DIRECTIONS), strict=True
    ):
        ax.plot(*target.T, color="black", alpha=0.15, linewidth=5)
        ax.plot(*movement.T, color=colour)
        ax.plot(*movement[-1], "o", color=colour, markersize=4)
    ax.set(
        xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), xlabel="x (reach lengths)", ylabel="y (reach lengths)", aspect="equal"
    )
    ax.set_title(describe(result), fontsize="medium")


def plot_against_memory(results: Sequence[Result], ax: Any) -> None:
    """Figure 5D: the median loss, and each seed's, against the number of memory neurons."""
    runs = [
        (result.settings["rule"], sum(result.settings["memory"]), result.metrics["normalized_loss"])
        for result in results
    ]
    for rule, label, line in (("rtrl", "RTRL", "o-"), ("spatial", "spatial BP", "s--")):
        points = np.array([(size, loss) for name, size, loss in runs if name == rule and size]).reshape(-1, 2)
        counts, colour = np.unique(points[:, 0]), figures.COLOURS.get(results[0].label) if rule == "rtrl" else "black"
        ax.plot(*points.T, ".", color=colour, alpha=0.3)
        ax.plot(
            counts, [np.median(points[points[:, 0] == count, 1]) for count in counts], line, color=colour, label=label
        )
    ax.set(xscale="log", yscale="log", xlabel="memory neurons", ylabel="test loss over that of not moving")
    shown = sorted({size for _, size, _ in runs if size})
    ax.set_xticks(shown, map(str, shown))
    ax.set_xticks([], minor=True)
    figures.legend(ax)


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    against_memory = len({sum(result.settings["memory"]) for result in results} - {0}) > 1
    drawn, axes = figures.panels(1 if against_memory else 1 + len(results), ax=ax, size=(3.8, 3.5))
    if against_memory:
        plot_against_memory(results, axes[0])
        return drawn
    figures.learning_curves(results, axes[0], "sequence", "training loss (mean of 10)", window=10)
    for result, axis in zip(results, axes[1:], strict=False):
        plot_movements(result, axis)
    return drawn


reach = Task("reach", ReachSettings, build, plot)

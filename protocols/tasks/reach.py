"""The delayed reach: remember a cue, and on "go" move towards it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from brian2 import Quantity, ms, second

from networks.circuit import NEXT_UNIFORM, STREAM, advanced
from networks.probes import ANSWER_AND_TARGET, Probe
from neuron_models import InputError
from plasticity import Optimiser

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import MemorySettings, Settings, changed, setting, sizes
from ..running.task import Task
from ..storage.result import Result, labelled
from ..trained import noted
from .learning_rates import only_lag
from .sequences import Score, learning_network, sequence_circuit

TRIALS = 3  # in a sequence
LAGGING_RATE, USUAL_RATE = 1e-6, 5e-5  # the latter for up to ten memory neurons
SIGNALS = """
    trial_step = sequence_step % trial_steps                              : integer
    showing = int(trial_step >= cue_on and trial_step < cue_off)          : 1
    going = int(trial_step >= go)                                         : 1
    travelled = going*(trial_step - go + 1)*dt/reach_time                 : 1
"""
# The sequences after the test go through the directions in order.
NEW_DIRECTION = f"""
{NEXT_UNIFORM}
in_order = ((sequence - first_traced)*{TRIALS} + sequence_step // trial_steps) % directions
direction = tracing*in_order + (1 - tracing)*floor(directions*uniform)
"""
INPUT = "r = showing*int(i == direction) + going*int(i == directions) : 1 (constant over dt)"
TARGET = "y = travelled*cos(2*pi*direction/directions - i*pi/2) : 1 (constant over dt)"


@dataclass(frozen=True, kw_only=True)
class ReachSettings(MemorySettings):
    """Memory neurons learn to hold a cue, and a readout to reach for it, online.

    A brief cue names one of several targets. After a delay comes a go signal, and the two outputs must then move along
    a straight line to that target. The result's 'normalized_loss' is the test loss over that of not moving.
    """

    default_tau: ClassVar[Quantity] = 100 * ms
    rule_setting: ClassVar[str] = "readout_rule"
    training_only: ClassVar[tuple[str, ...]] = (*MemorySettings.training_only, "sequences")

    rule: str = setting(
        "rtrl",
        values.choice(["rtrl", "spatial"]),
        "Whether the memory learns. With 'rtrl', real-time recurrent learning, it does. With 'spatial' it is "
        "frozen, and only the readout learns.",
    )
    readout_rule: Any = changed(
        Settings,
        "rule",
        "bp",
        "The learning rule of the readout, the layers between the memory and the output: for instance 'bp' for "
        "backpropagation, 'fa' for feedback alignment or 'dfa' for its direct form. In Python it may also be a "
        "`Rule`.",
    )
    memory: tuple[int, ...] = setting(
        (10,),
        sizes(1, 0),
        "The number of memory neurons: slow neurons between the input and the readout, which hold the cue. Several "
        "numbers stack several layers, and 0 leaves the memory out.",
        many=True,
    )
    hidden: tuple[int, ...] = setting(
        (100,), sizes(0), "The number of neurons in each hidden layer of the readout.", many=True
    )
    sequences: int = setting(
        500, values.whole(0), "The number of sequences to train on. Each has three reaches, with no reset between them."
    )
    test_sequences: int = setting(50, values.whole(), "The number of sequences to test on, with frozen weights.")
    directions: int = setting(
        8,
        values.whole(1, 10_000),
        "The number of targets, which are evenly spaced on a circle. Each has an input neuron for its cue.",
        added=True,
    )
    wait: Quantity = setting(
        1 * second, values.time(zero=True), "The time from the start of a reach's trial to its cue.", added=True
    )
    stimulus: Quantity = setting(200 * ms, values.time(), "How long the cue is shown.", added=True)
    delay: Quantity = setting(
        500 * ms,
        values.time(zero=True),
        "The time from the end of the cue to the go signal, over which the cue must be remembered.",
        added=True,
    )
    reach_time: Quantity = setting(
        200 * ms, values.time(), "How long the movement lasts, from the go signal to the target.", added=True
    )

    @property
    def has_rate_inputs(self) -> bool:
        return True

    def complete(self) -> None:
        if len(self.memory) > 1 and 0 in self.memory:
            raise InputError(
                f"memory = {list(self.memory)} has an empty layer. Give positive sizes, or 0 alone for no memory."
            )

    def idle(self) -> dict[str, str]:
        return super().idle() | ({} if any(self.memory) else {"rule": "there is no memory to freeze"})

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        super().for_testing(result, data)
        return {"sequences": 0}, {"skipped": noted(result, "skipped", result.settings["sequences"])}

    def default_rate(self) -> float:
        crowding = min(1, (10 / max(sum(self.memory), 1)) ** (1 / 3))
        return LAGGING_RATE if only_lag(self.neuron_model()) else USUAL_RATE * crowding

    def base_optimiser(self) -> Optimiser:
        """The error is zero for most of a sequence, and Adam's usual beta_2 = 0.999 would forget its scale."""
        optimiser = super().base_optimiser()
        return optimiser.with_parameters(beta_2=0.99999) if self.optimiser == "adam" else optimiser


def build(settings: ReachSettings) -> Experiment:
    training, directions, rate = settings.sequences, settings.directions, settings.rate
    phases = [settings.steps(name) for name in ("wait", "stimulus", "delay", "reach_time")]
    cue_on, cue_off, go, trial = np.cumsum(phases).tolist()
    steps, tested = TRIALS * trial, training + settings.test_sequences
    total = steps * (tested + math.ceil(directions / TRIALS))
    check_size(settings, [directions + 1, *(4 * n for n in settings.memory if n), *settings.hidden, 2], 1, total)
    timing = {"trial_steps": trial, "cue_on": cue_on, "cue_off": cue_off, "go": go, "reach_time": settings.reach_time}
    circuit = sequence_circuit(settings, steps, training, tested, signals=SIGNALS, directions=directions, **timing)
    cue = circuit.group(
        "cue", 1, STREAM + "direction : 1", circuit.signals.namespace, events={"trial": "trial_step == 0"}
    )
    if skipped := settings.about_test("skipped", 0):
        cue.stream = advanced(np.asarray(cue.variables["stream"].get_value()), TRIALS * skipped)
    circuit.on_event(cue, "trial", NEW_DIRECTION, "sense")
    circuit.share(cue, ["direction"])
    _, readout = learning_network(
        settings,
        circuit,
        [directions + 1, *settings.hidden, 2],
        input_equations=INPUT,
        output_equations=TARGET,
        parameters={"directions": directions},
        learn_memory=settings.rule == "rtrl",
        **({} if any(settings.memory) else {"weights": None}),  # as `FeedforwardNetwork` draws them
    )
    score = Score(circuit, readout.layers[-1], {"cost": "cost_pre", "power": "y_pre**2"})
    trace = Probe(circuit, "example", readout.layers[-1], ANSWER_AND_TARGET, 2, "tracing > 0 and going > 0")

    def collect() -> tuple[Variables, Variables]:
        cost, power = score["cost"] / steps, score["power"] / steps
        paths = {name: trace[name].reshape(-1, trial - go, 2)[:directions] for name in ("u", "y")}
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

    return Experiment(
        circuit,
        [readout],
        steps=total,
        epoch_steps=steps,
        status=lambda: (None, score.latest(steps)),
        collect=collect,
        remedy=f"Try a lower learning rate (it is {rate:g}) or a smaller dt.",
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
    """Figure 5C: the movements over their targets."""
    for movement, target, colour in zip(
        result["movement"].values, result["target"].values, figures.shades(len(result["target"])), strict=True
    ):
        ax.plot(*target.T, color="black", alpha=0.15, linewidth=5)
        ax.plot(*movement.T, color=colour)
        ax.plot(*movement[-1], "o", color=colour, markersize=4)
    ax.set(
        xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), xlabel="x (reach lengths)", ylabel="y (reach lengths)", aspect="equal"
    )
    ax.set_title(figures.plain_text(describe(result)), fontsize="medium")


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

"""A student network learns, online, to imitate a teacher on ever new mixtures of sines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from brian2 import Quantity, ms, second

from networks.presets import layered_network
from networks.probes import ANSWER_AND_TARGET, Probe
from neuron_models import InputError
from neuron_models.errors import warn

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import SupervisedSettings, setting, sizes
from ..running.task import Task
from ..storage.result import Result, labelled
from ..trained import noted
from .learning_rates import tuned_rate
from .sequences import Score, sequence_circuit
from .teacher import PUPIL, add_teacher, teach

SINES = 100
TRACE_SAMPLES = 500
_sizes, _hidden = sizes(2), sizes(0)


@dataclass(frozen=True, kw_only=True)
class TeacherStudentSettings(SupervisedSettings):
    """A deep student learns to imitate a teacher network, online.

    The teacher has fixed random weights and neurons without lag. Both networks get the same mixture of sines, which is
    new in each sequence, and the teacher's output is the student's target. The result's 'test_nmse' is the mean squared
    error over the target's mean square, so that answering zero scores 1.
    """

    training_only: ClassVar[tuple[str, ...]] = (*SupervisedSettings.training_only, "epochs", "weight_scale")

    sizes: tuple[int, ...] = setting(
        (10, 100, 100, 5),
        _sizes,
        "The number of neurons in each of the student's layers, from the input to the output.",
        many=True,
    )
    teacher_hidden: tuple[int, ...] = setting(
        (20, 20),
        _hidden,
        "The number of neurons in each of the teacher's hidden layers. Its input and output are as large as the "
        "student's.",
        many=True,
    )
    weight_scale: float = setting(
        1.0, values.number(inclusive=False), "A factor on the student's random initial weights."
    )
    batch: int = setting(
        50,
        values.whole(1, 100_000),
        "The number of sequences that are shown side by side, each to its own copy of the student. All copies share "
        "the weights.",
    )
    epochs: int = setting(100, values.whole(0), "The length of the training. Each epoch is one batch of new sequences.")
    test_sequences: int = setting(
        250,
        values.whole(),
        "The number of new sequences to test on, with frozen weights. It is rounded up to whole batches.",
    )
    duration: Quantity = setting(
        5 * second,
        values.time(),
        "How long each sequence lasts, a multiple of `dt`. The neurons are reset between sequences.",
    )
    settle: Quantity = setting(
        200 * ms,
        values.time(zero=True),
        "The time at the start of each sequence that the reported losses leave out, while the neurons catch up with "
        "the input.",
    )
    omega_0: float = setting(
        2 * math.pi / 10,
        values.number(inclusive=False),
        "The angular frequency of the slowest sine in the input, as a plain number in rad/s. The others lie between "
        "this and twice this.",
    )
    curve_points: int = setting(
        0,
        values.whole(0, 1000),
        "At how many points of the training to test as well, on one batch. This adds a held-out learning curve, "
        "'held_out_loss', and changes no other result.",
        added=True,
    )

    @property
    def has_rate_inputs(self) -> bool:
        return True

    def complete(self) -> None:
        if self.settle >= self.duration:
            raise InputError(
                f"settle = {self.settle} leaves nothing of duration = {self.duration}. Make settle shorter."
            )
        self._warn_of_leak()

    def _warn_of_leak(self) -> None:
        """A seed gives the same sequences in the same order, so a shorter run tests on the earlier run's training."""
        carried = {} if self.given_network is None or self.only_tests else self.given_network.carried
        if (seen := carried.get("epochs_by_seed", {}).get(str(self.seed), 0)) > self.epochs:
            warn(
                f"The given network was trained on the first {seen} batches of seed = {self.seed}, and this test "
                f"begins with batch {self.epochs + 1}. For unseen sequences, use result.evaluate(), or epochs={seen}."
            )

    @classmethod
    def carried_by(cls, result: Result) -> dict[str, Any]:
        seen = dict(getattr(result.settings["weights"], "carried", {}).get("epochs_by_seed", {}))
        seed = str(result.settings["seed"])
        return {"epochs_by_seed": seen | {seed: max(seen.get(seed, 0), result.settings["epochs"])}}

    def default_rate(self) -> float:
        return tuned_rate(self.neuron_model(), self.rule_model())

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        super().for_testing(result, data)
        return {"epochs": 0}, {
            "skipped": noted(result, "skipped", result.settings["epochs"]),
            "seed": noted(result, "seed", result.settings["seed"]),
        }

    def for_held_out_curve(self) -> dict[str, Any]:
        """The training loss flatters a student whose weights follow the present sequence. One batch is tested."""
        return {"test_sequences": self.batch}


def build(settings: TeacherStudentSettings) -> Experiment:
    neuron, rule, batch, outputs = settings.neuron_model(), settings.rule_model(), settings.batch, settings.sizes[-1]
    steps, settle = settings.steps("duration"), math.ceil(float(settings.settle / settings.dt) - 1e-6)
    epochs, sequences = settings.epochs, settings.epochs + math.ceil(settings.test_sequences / batch)
    teacher_sizes = [settings.sizes[0], *settings.teacher_hidden, outputs]
    for layers in (settings.sizes, teacher_sizes):
        check_size(settings, layers, batch, steps * sequences, batch * SINES)
    warm_up, skipped = settings.warm_up_steps(), settings.about_test("skipped", 0)
    circuit = sequence_circuit(settings, steps, epochs, sequences - 1, warm_up, settle)
    teacher = add_teacher(
        circuit, teacher_sizes, "sigmoid" if rule.recurrent else "relu", batch, SINES, settings.omega_0, skipped=skipped
    )
    optimiser = settings.optimiser_model()
    options = {"batch": batch, "weight_scale": settings.weight_scale, **PUPIL, **settings.network_options()}
    student = layered_network(circuit, settings.sizes, neuron, rule, optimiser, **options)
    teach(teacher, student)
    score = Score(circuit, student.layers[-1], {"cost": "cost_pre", "power": "y_pre**2"})
    stride = max(steps // TRACE_SAMPLES, 1)
    trace = Probe(
        circuit,
        "example",
        student.layers[-1],
        ANSWER_AND_TARGET,
        outputs,
        f"tracing > 0 and sequence_step % {stride} == 0",
    )
    samples, rate = batch * (steps - settle), settings.rate

    def collect() -> tuple[Variables, Variables]:
        cost, power = score["cost"] / samples, score["power"] / samples
        if not power[epochs:].any():
            raise InputError(
                f"The teacher of seed = {settings.seed} is silent, so there is nothing to learn. Use wider layers."
            )
        metrics = {
            "test_loss": labelled((), cost[epochs:].mean()),
            "test_nmse": labelled((), 2 * cost[epochs:].mean() / power[epochs:].mean()),
            "test_mse": labelled((), 2 * cost[epochs:].mean() / outputs),
            "learning_rate": labelled((), rate),
        }
        return metrics, {
            "epoch": labelled("epoch", np.arange(1, epochs + 1)),
            "train_loss": labelled("epoch", cost[:epochs]),
            "time": labelled("time", np.arange(0, steps, stride) * float(settings.dt), "s"),
            "student": labelled(("time", "output"), trace["u"]),
            "teacher": labelled(("time", "output"), trace["y"]),
        }

    nudge = f", a weaker nudge (beta is {rule.parameters['beta']})" if "beta" in rule.parameters else ""
    remedy = (
        f"Try a lower learning rate (it is {rate:g}){nudge} or a smaller dt, and check that the neuron model is stable."
    )
    return Experiment(
        circuit,
        [student],
        steps=steps * sequences,
        epoch_steps=steps,
        status=lambda: (None, score.latest(samples)),
        collect=collect,
        remedy=remedy,
    )


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = figures.panels(2, ax=ax)
    if all("held_out_loss" in result.data for result in results):
        figures.learning_curves(results, axes[0], "held_out_epoch", "held-out loss, ½ Σ (u − y)²", loss="held_out_loss")
    else:
        figures.learning_curves(results, axes[0], "epoch", "training loss, ½ Σ (u − y)²")
    for axis in axes[1:]:
        teacher = results[0]["teacher"]
        output = int(teacher.std("time").values.argmax())
        band = axis.plot(teacher["time"], teacher[:, output], color="black", linewidth=5, alpha=0.2, label="teacher")
        for result, style in figures.styled(results):
            if result["teacher"].equals(teacher) or np.allclose(result["teacher"][:1], teacher[:1], atol=1e-3):
                axis.plot(result["time"], result["student"][:, output], linewidth=1.2, **style)
        axis.set(xlabel="time in a test sequence (s)", ylabel=f"output {output}")
        figures.legend(axis, handles=band)
    return drawn


teacher_student = Task("teacher-student", TeacherStudentSettings, build, plot)

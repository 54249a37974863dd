"""How closely voltages and errors follow their inputs: the tracking error ‖s − f(s, t)‖, with fixed weights."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import NeuronGroup, Quantity, linked_var, ms, second

from networks import Circuit, FeedforwardNetwork
from networks.presets import layered_network
from networks.probes import Probe
from neuron_models import NEURONS, InputError, NeuronModel
from neuron_models.compartment import resting_point
from neuron_models.errors import warn

from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import Settings, changed, listed, setting, sizes
from ..running.task import Task
from ..schedule import Stage
from ..storage.result import labelled
from .teacher import PUPIL, add_teacher, teach
from .tracking_figures import NO_ADAPTATION, plot

TRACE_SAMPLES = 400
_sizes = sizes(2)
_USUAL = {"neuron": "prospective", "dt": 1 * ms, "duration": 40 * second, "settle": 25 * second, "samples": 1}
FIGURES: dict[str, dict[str, Any]] = {
    "2A": {"neuron": "leaky", "dt": 10 * ms, "duration": 100 * second, "samples": 1000},
    "2B": {"dt": 0.05 * ms, "duration": 5 * second, "settle": 4 * second},
    "3A": {},
    "3C": {"neuron": "adaptive"},
    "3E": {},
    "noise": {"neuron": "adaptive", "duration": 20 * second, "settle": 10 * second},
}


@dataclass(frozen=True, kw_only=True)
class TrackingSettings(Settings):
    """Measure the tracking error of voltages and errors, and how late each layer's error is.

    A network with fixed weights gets a mixture of sines. Its 'tracking_error' is the largest distance, after `settle`,
    of all voltages and errors from their inputs. It would be zero for neurons that follow their input without any lag.
    """

    figure: Any = setting(
        None,
        values.choice(FIGURES),
        f"Run all samples of a figure as one batch, with that figure's defaults: one of {', '.join(FIGURES)}. "
        "The numbers are those of the paper's figures. By default no figure is run.",
    )
    neuron: Any = changed(
        Settings,
        "neuron",
        None,
        f"The neuron model: one of {', '.join(NEURONS)}. In Python it may also be a `NeuronModel`. Several "
        "models give one to each layer after the input. By default it is prospective, or the model of `figure`.",
    )
    dt: Any = changed(
        Settings, "dt", None, "The time step of the simulation. By default it is 1 ms, or that of `figure`."
    )
    precision: str = changed(Settings, "precision", "float64")
    lag: Any = changed(
        Settings,
        "lag",
        None,
        "Whether to measure how late each layer's error is, against a twin network without dynamics. The result "
        "then has 'error_lag', in ms. By default it is measured for a single sample.",
    )
    sizes: tuple[int, ...] = setting(
        (5, 20, 20, 1), _sizes, "The number of neurons in each layer, from the input to the output.", many=True
    )
    activation: Any = changed(
        Settings,
        "activation",
        "sigmoid",
        "The function that turns a hidden neuron's voltage u into its rate: a name such as relu, sigmoid or tanh, "
        "or an expression in u. Several give one to each hidden layer.",
        added=False,
    )
    samples: Any = setting(
        None,
        values.whole(1, 100_000),
        "The number of copies of the network that run side by side. If there are several, each draws its own `tau`, "
        "from 50 ms to 1 s, and `omega_0`, from 0.01 to 0.2 rad/s. By default there is one, or as many as `figure` "
        "has.",
    )
    omega_0: float = setting(
        2 * math.pi / 10,
        values.number(inclusive=False),
        "The angular frequency of the slowest sine in the input, as a plain number in rad/s. The others lie between "
        "this and twice this.",
    )
    sines: int = setting(1000, values.whole(1, 100_000), "The number of sines that are mixed to make the input.")
    duration: Any = setting(None, values.time(), "How long the run lasts. By default it is 40 s, or that of `figure`.")
    settle: Any = setting(
        None,
        values.time(zero=True),
        "The time from which on the tracking error counts, so that the transient at the start is left out. By "
        "default it is 25 s or that of `figure`, but at most five eighths of `duration`.",
    )

    def complete(self) -> None:
        defaults = {**_USUAL, **FIGURES.get(self.figure, {})}
        if self.equations is not None:
            defaults["neuron"] = "prospective"
        if self.duration is not None:
            defaults["settle"] = min(defaults["settle"], 0.625 * self.duration)
        for name, value in defaults.items():
            if getattr(self, name) is None:
                self._set(name, self.__dataclass_fields__[name].metadata["read"](name, value))
        if self.lag is None:
            self._set("lag", self.figure is None and self.samples == 1 and self.rule_model().has_errors)
        if self.settle > self.duration - self.dt:
            raise InputError(
                f"settle = {self.settle} leaves nothing of duration = {self.duration}. Make settle shorter."
            )

    def idle(self) -> dict[str, str]:
        varied = dict.fromkeys(_samples(self), "it is varied from sample to sample")
        return varied | (
            {"samples": "the figure has its own"} if self.figure not in (None, "2A") and self.samples > 1 else {}
        )


def _samples(settings: TrackingSettings) -> dict[str, np.ndarray]:
    """The values that differ within the batch; times are in seconds."""

    def grid(first: Any, second: Any) -> Any:
        return np.transpose(list(itertools.product(first, second)))

    if settings.figure == "2B":
        return {"tau": np.array([0.1, 0.25, 0.5, 1.0])}
    if settings.figure == "3A":
        ratio, tau = grid([0, 1], np.geomspace(0.01, 2, 8))
        return {"tau": tau, "tau_prime": ratio * tau}
    if settings.figure == "3C":
        ratio, tau = grid([0.1, 0.3, 1, 3, NO_ADAPTATION], np.geomspace(0.01, 2, 8))
        return {"tau": tau, "tau_a": ratio * tau}
    if settings.figure == "3E":
        tau, ratio = grid([0.1, 0.3, 1], np.linspace(0, 2, 21))
        return {"tau": tau, "tau_prime": ratio * tau}
    if settings.figure == "noise":
        noise, tau_a = grid([0, 1e-5, 1e-4, 1e-3], np.geomspace(0.001, 1, 10))
        return {"noise": noise, "tau_a": tau_a}
    if settings.samples == 1 and settings.figure is None:
        return {}
    rng = np.random.default_rng([settings.seed, 2])
    ranges = {"tau": (0.05, 1), "omega_0": (0.01, 0.2)}
    return {name: low * (high / low) ** rng.random(settings.samples) for name, (low, high) in ranges.items()}


def _add_ideal_input(circuit: Circuit, network: FeedforwardNetwork, number: int) -> NeuronGroup:
    """A group with a layer's `u`, and the input `f` that it would get without any delay or look-ahead on the way."""
    layer, batch = network.layers[number], network.batch
    arriving = network.graph.arriving(network.graph.numbered[number])
    own = network.parts[number].scope.common & layer.equations.names
    further = [name for name in ("top_down", "nudge", "bias", "stimulus") if name in own]
    sums = {each: "f" if len(arriving) == 1 and not further else f"from{each.source.tag}" for each in arriving}
    lines = [f"{name} : 1" for name in sums.values()] + [f"{name} : 1 (linked)" for name in ("u", *further)]
    lines += [] if "f" in sums.values() else [f"f = {' + '.join([*sums.values(), *further])} : 1"]
    ideal = circuit.group(f"ideal{number}", network.sizes[number], "\n".join(lines), layer.namespace, batch)
    for name in ("u", *further):
        setattr(ideal, name, linked_var(layer, name))
    for connection, name in sums.items():
        source = network.built[connection.source]
        model = f"w : 1 (linked)\n{name}_post = w*{source.outgoing}_pre : 1 (summed)"
        real, twin = circuit.objects[connection.name], f"ideal_{connection.name}"
        synapses = circuit.connect(twin, source.group, ideal, model, batch=batch, phase="observe", present=real)
        synapses.w = linked_var(real, "w")
    return ideal


def _add_meter(circuit: Circuit, network: FeedforwardNetwork, steps: int) -> NeuronGroup:
    """A group with each sample's squared distance from f, their peaks and their means."""
    layers = range(1, len(network.sizes))
    equations = [f"{part}{n} : 1" for part in ("voltage", "error") for n in layers]
    equations += [f"{part} = {' + '.join(f'{part}{n}' for n in layers)} : 1" for part in ("voltage", "error")]
    equations += ["distance = sqrt(voltage + error) : 1", "peak : 1", "peak_voltage : 1", "peak_error : 1", "mean : 1"]
    meter = circuit.group("meter", 1, "\n".join(equations), {"counted": steps}, network.batch)
    for n, layer in zip(layers, network.layers[1:], strict=True):
        ideal = _add_ideal_input(circuit, network, n)
        lines = [(ideal, f"voltage{n}_post = (u_pre - f_pre)**2")]
        if {"delta", "f_delta"} <= layer.equations.names:
            lines.append((layer, f"error{n}_post = (delta_pre - f_delta_pre)**2"))
        for source, line in lines:
            circuit.connect(
                f"meter_{source.name}", source, meter, f"{line} : 1 (summed)", batch=network.batch, phase="observe"
            )
    peaks = {"peak": "distance", "peak_voltage": "sqrt(voltage)", "peak_error": "sqrt(error)"}
    code = [f"{name} = clip(tracing*{value}, {name}, inf)" for name, value in peaks.items()]
    circuit.every_step(meter, "peaks", "\n".join([*code, "mean += tracing*(voltage + error)/counted"]), "observe")
    return meter


def _warn_of_other_steady_outputs(models: Iterable[NeuronModel], dt: Quantity) -> None:
    for model, held in itertools.product(models, (0.5, -1.0)):
        with contextlib.suppress(InputError):  # it has no single steady output, as when it spikes
            system, point = resting_point(model, dt, held)
            if not math.isclose(output := float(system(point)[-1]), held, rel_tol=0.02):
                warn(
                    f"The tracking error is the distance of u from f, but '{model.name}' neurons settle at u = "
                    f"{output:.3g} for f = {held:g}. So it is not their lag alone: for that, use `response`."
                )
                return


def build(settings: TrackingSettings) -> Experiment:
    samples, steps = _samples(settings), settings.steps("duration")
    settle = math.ceil(float(settings.settle / settings.dt) - 1e-6)
    batch = max(map(len, samples.values()), default=1)
    check_size(settings, [settings.sines, *settings.sizes], batch, steps, batch * settings.sines)
    columns = {name: column[:, None] * (second if name.startswith("tau") else 1) for name, column in samples.items()}
    omega_0 = columns.pop("omega_0", settings.omega_0)
    neuron = settings.neuron_model(**columns)
    for name in sorted(columns.keys() - {name for model in listed(neuron) for name in model.parameters} - {"noise"}):
        if name != "tau":
            raise InputError(
                f"Figure {settings.figure} varies {name}, which '{settings.label}' neurons lack. Leave the neuron out."
            )
        warn(f"The samples' tau has no effect: '{settings.label}' neurons have no such parameter.")
    _warn_of_other_steady_outputs(listed(settings.neuron_model()), settings.dt)
    signals = "elapsed = t : second\ntracing = int(t_in_timesteps >= settle_steps) : 1"
    circuit = Stage(settings, signals, {"settle_steps": settle})
    teacher = add_teacher(
        circuit, settings.sizes, settings.activation, batch, settings.sines, omega_0, "omega_0" not in samples
    )
    options: dict[str, Any] = {"batch": batch, "start": "unsettled", **PUPIL, **settings.network_options()}
    network = layered_network(circuit, settings.sizes, neuron, settings.rule_model(), None, **options)
    teach(teacher, network)
    meter = _add_meter(circuit, network, steps - settle)
    trace = Probe(
        circuit, "course", meter, ["distance"], batch, f"t_in_timesteps % {max(steps // TRACE_SAMPLES, 1)} == 0"
    )

    def collect() -> tuple[Variables, Variables]:
        units = {"omega_0": "rad/s", "noise": "s**0.5"}
        return {"tracking_error": labelled((), np.median(meter.peak[:]))}, {
            **{name: labelled("sample", column, units.get(name, "s")) for name, column in samples.items()},
            "peak_error": labelled("sample", meter.peak[:]),
            "peak_error_of_voltages": labelled("sample", meter.peak_voltage[:]),
            "peak_error_of_errors": labelled("sample", meter.peak_error[:]),
            "rms_error": labelled("sample", np.sqrt(meter.mean[:])),
            "time": labelled("time", trace["t"][:, 0], "s"),
            "error": labelled(("time", "sample"), trace["distance"]),
        }

    remedy = "Try a smaller dt, and check that the neuron model is stable."
    return Experiment(circuit, [network], steps, 5000, lambda: (None, ""), collect, remedy)


tracking = Task("tracking", TrackingSettings, build, plot)

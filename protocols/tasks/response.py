"""A neuron's gain and lag against frequency: does its output, or its population's rate, lead or follow a sine?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Hz, NeuronGroup, Quantity, SpikeMonitor, ms, second

from networks import Circuit
from networks.circuit import DEFAULT_SIGNALS
from networks.compartments import dynamics_of
from networks.group import LayerGroup
from networks.scope import Part
from neuron_models import InputError, NeuronModel
from neuron_models.compartment import Compartment, resting_point
from neuron_models.editing import as_equations
from neuron_models.errors import warn
from neuron_models.numeric import transfer
from neuron_models.values import as_array

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import RunSettings, changed, setting
from ..running.task import Task
from ..storage.result import Result, labelled

# Each frequency is a copy of the population, and is measured over the whole cycles that fit.
STIMULUS = """
    phase = 2*pi*((frequency*t) % 1)                                  : 1 (constant over dt)
    f = offset + amplitude*sin(phase)                                 : 1 (constant over dt)
    measuring = int(t_in_timesteps >= first and t_in_timesteps < last) : 1 (constant over dt)
"""
SUMS = """
    dplain/dt = measuring*u/dt                   : 1
    dwith_sine/dt = measuring*u*sin(phase)/dt    : 1
    dwith_cosine/dt = measuring*u*cos(phase)/dt  : 1
"""
SPIKING_DT, SPIKING_SETTLE, SPIKING_DURATION, SPIKING_POPULATION = 0.1 * ms, 1 * second, 2 * second, 1000
LONGEST_SETTLE = 60  # seconds
_frequencies = values.several(values.in_units(Hz), 1, 1000)


@dataclass(frozen=True, kw_only=True)
class ResponseSettings(RunSettings):
    """Measure a neuron's gain and lag against frequency: is it prospective?

    The neuron's input f is a sine, and a sine is fitted to its output u, or to a spiking population's rate. The result
    has the 'gain' and the 'lag', in seconds, at each frequency. A negative lag means that the output leads.
    """

    frequencies: tuple[float, ...] = setting(
        (0.5, 1, 2, 5, 10, 20, 50),
        _frequencies,
        "The frequencies of the sine in the input f, each of which is measured separately. Plain numbers are in Hz.",
        many=True,
    )
    offset: float = setting(0.0, values.number(-math.inf), "The mean of the input f, which has no unit.")
    amplitude: float = setting(
        0.1,
        values.number(inclusive=False),
        "The amplitude of the sine in the input f, which has no unit. A small one keeps a nonlinear neuron near its "
        "linear response.",
    )
    population: int | None = setting(
        None,
        values.whole(1, 1_000_000),
        "The number of neurons whose response is averaged at each frequency. By default it is 1, or 1,000 if they "
        "spike, are noisy or differ from each other.",
    )
    settle: Quantity | None = setting(
        None,
        values.time(zero=True),
        "The time before the measurement starts, in which transients die out. By default it is ten times the "
        "neuron's slowest time constant, or twenty and more with an `offset` or a model's own initial values, but at "
        "most 60 s. For spiking neurons it is 1 s.",
    )
    duration: Quantity | None = setting(
        None,
        values.time(),
        "How long the measurement lasts, of which whole cycles count. By default it is one cycle of the slowest "
        "sine, and at least 2 s with spikes or noise.",
    )
    dt: Quantity = changed(
        RunSettings,
        "dt",
        None,
        "The time step of the simulation. By default it is 0.1 ms for spiking neurons, and otherwise 0.01 ms or "
        "less, so that the step adds no lag to speak of.",
    )
    precision: str = changed(RunSettings, "precision", "float64")

    def complete(self) -> None:
        if isinstance(self.neuron, tuple):
            raise InputError("response measures one neuron model. Give one, or sweep over several.")
        self._set("frequencies", tuple(sorted(set(self.frequencies))))
        if self.dt is None:
            shortest = 10.0 ** math.floor(math.log10(min(1e-5, 1e-3 / max(self.frequencies))))
            self._set("dt", SPIKING_DT if self.model.threshold is not None else shortest * second)
        if max(self.frequencies) * float(self.dt) > 0.1:
            raise InputError(
                f"{max(self.frequencies):g} Hz has under ten steps of dt = {self.dt} in a cycle. Use a smaller dt."
            )
        if self.duration is not None and float(self.duration) * min(self.frequencies) < 1 - 1e-9:
            raise InputError(
                f"duration = {self.duration} is less than a cycle at {min(self.frequencies):g} Hz. Make it longer."
            )
        if self.model.is_complex:
            raise InputError(
                f"'{self.model.name}' neurons are complex. Write u and its imaginary part as two real states."
            )

    @property
    def model(self) -> NeuronModel:
        return self.neuron_model()  # type: ignore[return-value]


def _linearisation(settings: ResponseSettings) -> np.ndarray | None:
    """[[A, B], [C, D]] at the mean input, for a model that rests there and has no spikes."""
    if settings.model.threshold is not None:
        return None
    try:
        system, point = resting_point(settings.model, settings.dt, settings.offset)
    except InputError as error:
        warn(f"{str(error).partition(' Say')[0]} So there is no linearisation, and the gain may mean little.")
        return None
    return system.jacobian(point)


def _settling_time(settings: ResponseSettings, matrix: np.ndarray | None) -> float:
    """Ten of the slowest time constants. The way to an offset can be far larger than the response, and gets more."""
    if matrix is None:
        return float(SPIKING_SETTLE)
    slowest = -np.linalg.eigvals(matrix[:-1, :-1]).real.max(initial=-np.inf)
    starts_there = settings.offset == 0 and not settings.model.initial
    count = 10 if starts_there else 20 + math.log1p(abs(settings.offset) / settings.amplitude)
    if slowest < count / LONGEST_SETTLE:
        warn(f"The slowest transient outlasts the {LONGEST_SETTLE} s of settling. Give a longer settle.")
    return float(count / max(slowest, count / LONGEST_SETTLE))


def _population(circuit: Circuit, settings: ResponseSettings, size: int, first: int, last: np.ndarray) -> LayerGroup:
    model, copies = settings.model, len(settings.frequencies)
    layer = LayerGroup(circuit, "neurons", size, copies)
    layer.spiking = model if model.threshold is not None else None
    compartment = Compartment.of(model, model.draw_values(size, layer.rng), settings.dt)
    layer.add_dynamics("neuron", dynamics_of(compartment, layer.shape, layer.rng), ["u"], *model.codes)
    parameters: dict[str, Any] = {"offset": settings.offset, "amplitude": settings.amplitude, "first": first}
    parameters |= {"frequency": np.array(settings.frequencies)[:, None] * Hz, "last": last[:, None].astype(float)}
    layer.parts.append(Part("task", as_equations(STIMULUS, "" if layer.spiking else SUMS), parameters, ["f"]))
    layer.name_parts({"u", "f", "stream", *DEFAULT_SIGNALS})
    layer.build(layer.joined())
    circuit.place("sense", layer.group.subexpression_updater)
    return layer


def _fitted(sums: np.ndarray, frequency: float, steps: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """From each neuron's sums of its output, plain and times sine and cosine: its mean, and its complex amplitude."""
    phase = 2 * np.pi * frequency * dt * steps
    basis = np.stack([np.ones_like(phase), np.sin(phase), np.cos(phase)])
    mean, sine, cosine = np.linalg.solve(basis @ basis.T, sums)
    return mean, sine + 1j * cosine


def _spike_sums(
    monitor: SpikeMonitor, copy: int, size: int, frequency: float, steps: np.ndarray, dt: float
) -> np.ndarray:
    """A spike is a rate of 1/dt in the middle of its step."""
    neuron, step = np.asarray(monitor.i[:]) - copy * size, np.rint(np.asarray(monitor.t_[:]) / dt)
    chosen = (neuron >= 0) & (neuron < size) & (step >= steps[0]) & (step <= steps[-1])
    phase = 2 * np.pi * frequency * dt * (step[chosen] + 0.5)
    return np.array(
        [np.bincount(neuron[chosen], part / dt, size) for part in (np.ones_like(phase), np.sin(phase), np.cos(phase))]
    )


def _state_sums(layer: LayerGroup, copy: int) -> np.ndarray:
    group: NeuronGroup = layer.group
    names = [layer.scope.name("task", name) for name in ("plain", "with_sine", "with_cosine")]
    return np.array([np.reshape(group.variables[name].get_value(), layer.shape)[copy] for name in names], float)


def _closed_form(matrix: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies around the given ones; and the gain and the phase there, which is followed up from near zero."""
    slow = np.geomspace(frequencies[0] / 1e4, frequencies[0] / 1.5, 100)
    fine = np.union1d(np.geomspace(frequencies[0] / 1.4, frequencies[-1] * 1.4, 200), frequencies)
    gains = transfer(matrix, 2j * np.pi * np.concatenate([slow, fine]))
    return fine, np.abs(gains)[len(slow) :], np.unwrap(np.angle(gains))[len(slow) :]


def build(settings: ResponseSettings) -> Experiment:
    model, dt, frequencies = settings.model, float(settings.dt), np.array(settings.frequencies)
    spikes, matrix = model.threshold is not None, _linearisation(settings)
    noisy = spikes or model.dynamics.is_stochastic or bool(model.dynamics.identifiers & {"rand", "randn"})
    differ = any(as_array(value).ndim for value in model.draw_values(2, np.random.default_rng(0)).values())
    size = settings.population or (SPIKING_POPULATION if noisy or differ else 1)
    first = math.ceil(
        (_settling_time(settings, matrix) if settings.settle is None else float(settings.settle)) / dt - 1e-6
    )
    duration = (
        max(1 / frequencies[0], float(SPIKING_DURATION) * noisy)
        if settings.duration is None
        else float(settings.duration)
    )
    last = first + np.rint(np.floor(duration * frequencies + 1e-9) / frequencies / dt).astype(int)
    check_size(settings, [1, size], len(frequencies), int(last.max()), last.max() - first)
    circuit = Circuit(settings.dt, "tracing = 1 : 1", seed=settings.seed)
    layer = _population(circuit, settings, size, first, last)
    monitor = circuit.add(SpikeMonitor(layer.group, name="spikes")) if spikes else None

    def collect() -> tuple[Variables, Variables]:
        means, amplitudes = [], []
        for copy, frequency in enumerate(frequencies):
            steps = np.arange(first, last[copy])
            sums = (
                _state_sums(layer, copy) if monitor is None else _spike_sums(monitor, copy, size, frequency, steps, dt)
            )
            mean, amplitude = _fitted(sums, frequency, steps, dt)
            means.append(mean.mean())
            amplitudes.append(amplitude / settings.amplitude)
        return _summary(settings, np.array(means), np.array(amplitudes), matrix)

    remedy = "Try a smaller dt or a weaker input, and check that the neuron model is stable."
    return Experiment(
        circuit, [], steps=int(last.max()), epoch_steps=5000, status=lambda: (None, ""), collect=collect, remedy=remedy
    )


def _summary(
    settings: ResponseSettings, means: np.ndarray, each: np.ndarray, matrix: np.ndarray | None
) -> tuple[Variables, Variables]:
    """`each` has the complex gain of every neuron, as (frequency, neuron)."""
    frequencies, gains, spikes = np.array(settings.frequencies), each.mean(axis=1), settings.model.threshold is not None
    omega, phase, unit, variables = 2 * np.pi * frequencies, np.angle(gains), "Hz" if spikes else "1", {}
    if not np.abs(gains).all():
        silent = ", ".join(f"{frequency:g}" for frequency in frequencies[gains == 0])
        raise InputError(
            f"'{settings.label}' neurons {'did not spike' if spikes else 'did not respond'} at {silent} Hz, "
            "so they have "
            f"no lag. Raise offset (it is {settings.offset:g}) or amplitude, or add noise."
        )
    if matrix is not None:
        fine, gain, closed = _closed_form(matrix, frequencies)
        phase += 2 * np.pi * np.rint((np.interp(frequencies, fine, closed) - phase) / (2 * np.pi))
        variables["linear_frequency"] = labelled("linear_frequency", fine, "Hz")
        variables["linear_gain"] = labelled("linear_frequency", gain)
        variables["linear_lag"] = labelled("linear_frequency", -closed / (2 * np.pi * fine), "s")
    across = (each * np.exp(-1j * phase)[:, None]).imag.std(axis=1) / np.sqrt(each.shape[1]) / np.abs(gains)
    if (across > 0.3).any():
        lost = ", ".join(f"{frequency:g}" for frequency in frequencies[across > 0.3])
        warn(f"At {lost} Hz the response is lost in noise. Use a larger population, duration or amplitude.")
    if spikes and each.shape[1] > 1 and np.allclose(each, each[:, :1]):
        warn("All neurons fire the same spikes, which says little about a rate. Add noise, as in noise=0.01.")
    metrics = {
        "lowest_frequency": labelled((), frequencies[0], "Hz"),
        "slow_lag": labelled((), -phase[0] / omega[0], "s"),
        "slow_gain": labelled((), np.abs(gains[0]), unit),
        "mean_rate" if spikes else "mean_output": labelled((), means.mean(), unit),
    }
    return metrics, variables | {
        "frequency": labelled("frequency", frequencies, "Hz"),
        "gain": labelled("frequency", np.abs(gains), unit),
        "lag": labelled("frequency", -phase / omega, "s"),
        "lag_standard_error": labelled("frequency", across / omega, "s"),
    }


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    """A Bode plot: the lag, which is the main panel, and the gain."""
    drawn, axes = figures.panels(2, ax=ax)
    axes[0].axhline(0, color="black", linewidth=0.6)
    for result, style in figures.styled(results):
        is_linear = "linear_gain" in result.data
        marks = style | {"marker": "o", "markersize": 4} | ({"linestyle": "none"} if is_linear else {})
        axes[0].errorbar(result["frequency"], 1e3 * result["lag"], 1e3 * result["lag_standard_error"], **marks)
        for axis in axes[1:]:
            axis.plot(result["frequency"], result["gain"], **marks)
        for axis, name, factor in zip(axes, ("linear_lag", "linear_gain"), (1e3, 1), strict=False) if is_linear else ():
            axis.plot(result["linear_frequency"], factor * result[name], **style | {"label": None, "linewidth": 1})
    if any("linear_gain" in result.data for result in results):
        axes[0].plot([], [], color="grey", linewidth=1, label="linearisation")
    axes[0].set(xscale="log", xlabel="frequency (Hz)", ylabel="lag (ms); below 0, it leads")
    figures.legend(axes[0])
    for axis in axes[1:]:
        units = " or ".join(sorted({"Hz" if result["gain"].attrs["units"] == "Hz" else "u" for result in results}))
        axis.set(xscale="log", yscale="log", xlabel="frequency (Hz)", ylabel=f"gain ({units} per unit of f)")
        low, high = axis.get_ylim()
        axis.set_ylim(min(low, high / 4), max(high, low * 2))
        figures.log_scale(axis)
    return drawn


response = Task("response", ResponseSettings, build, plot, positional=["neuron"])

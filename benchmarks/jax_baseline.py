"""Our networks' time steps in JAX, as baselines: jit and lax.scan, in float32, from a circuit's first values."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from networks import Circuit

DT, TAU, BETA_1, BETA_2, EPSILON = 1e-3, 1.0, 0.9, 0.999, 1e-8
Arrays = list[Any]
Given = dict[str, Any]
# From the parameters, the state and the step's inputs: the gradients, the next state, and the cost.
Step = Callable[[Arrays, Any, Any], tuple[Arrays, Any, Any]]
Model = tuple[Arrays, Any, Step]


@dataclass(frozen=True)
class Layout:
    """How the weights are stored, and how the three products with them are written."""

    post_first: bool = False
    forward_as_sum: bool = False  # a sum over a broadcast product, which XLA can fuse with its neighbours
    backward_as_sum: bool = False

    def stored(self, w: Any) -> Any:
        return w.T if self.post_first else w

    def forward(self, r: Any, w: Any) -> Any:
        return _contracted(r, w, int(self.post_first), self.forward_as_sum)

    def backward(self, delta: Any, w: Any) -> Any:
        return _contracted(delta, w, int(not self.post_first), self.backward_as_sum)

    def outer(self, r: Any, delta: Any) -> Any:
        a, b = (delta, r) if self.post_first else (r, delta)
        return a.T * b if len(a) == 1 else a.T @ b / len(a)


def _contracted(x: Any, w: Any, axis: int, as_sum: bool) -> Any:
    if as_sum:
        return (jnp.expand_dims(x, 2 - axis) * w).sum(axis=1 + axis)
    return jnp.tensordot(x, w, (1, axis))


class JaxTraining:
    """One training sequence with Adam and a cosine schedule."""

    def __init__(
        self, model: Model, batch: int, steps: int, rate: float, unroll: int, options: Mapping[str, Any]
    ) -> None:
        parameters, state, network_step = model
        moments = [jnp.zeros_like(each) for each in parameters]
        self.start, self.steps = (parameters, moments, moments, state, jnp.float32(0)), steps

        def step(carry: Any, now: Any) -> tuple[Any, None]:
            (w, m, v, state, total), (t, step_size, softening) = carry, now
            grad, state, cost = network_step(w, state, t)
            m = [a + (1 - BETA_1) * (b - a) for a, b in zip(m, grad, strict=True)]
            v = [a + (1 - BETA_2) * (b * b - a) for a, b in zip(v, grad, strict=True)]
            w = [a - step_size * b / (jnp.sqrt(c) + softening) for a, b, c in zip(w, m, v, strict=True)]
            return (w, m, v, state, total + cost), None

        k = np.arange(steps)
        warmth = np.sqrt(1 - BETA_2 ** (k + 1))
        step_size = rate * (1 + np.cos(np.pi * k / steps)) / 2 * warmth / (1 - BETA_1 ** (k + 1))
        schedule = [jnp.asarray(column, jnp.float32) for column in (k * DT, step_size, EPSILON * warmth)]
        self._train = jax.jit(
            lambda start: jax.lax.scan(step, start, schedule, unroll=unroll)[0], compiler_options=dict(options)
        )
        self.loss = float(self._train(self.start)[-1]) / (steps * batch)

    def microseconds(self) -> float:
        started = time.process_time()
        jax.block_until_ready(self._train(self.start))
        return 1e6 * (time.process_time() - started) / self.steps


def _prospective(z: Arrays, f: Arrays, previous: Arrays) -> Arrays:
    return [a + DT / TAU * (b - a) + b - c for a, b, c in zip(z, f, previous, strict=True)]


def _sigmoid(u: Any) -> Any:
    return (1 + jnp.tanh(u / 2)) / 2


def _teacher(given: Given, t: Any, activation: Callable[[Any], Any] = jax.nn.relu) -> tuple[Any, Any]:
    x = y = jnp.sin(given["omega"] * t + given["phase"]) @ given["mixing"]
    for k, matrix in enumerate(value for name, value in given.items() if name.startswith("teacher")):
        y = (activation(y) if k else y) @ matrix
    return x, y


def _weights(given: Given, layout: Layout) -> tuple[Arrays, Arrays]:
    """The student's, and zeros in the shape of each layer."""
    weights = [value for name, value in given.items() if name.startswith("synapses")]
    zeros = [jnp.zeros((len(given["omega"]), w.shape[1]), jnp.float32) for w in weights]
    return [layout.stored(w) for w in weights], zeros


def backpropagation(given: Given, layout: Layout, tanh: bool, noise: float, generator: str) -> Model:
    """Teacher-student with prospective neurons. All layers' noise is drawn in one call."""
    weights, zeros = _weights(given, layout)
    edges = np.cumsum([each.shape[1] for each in zeros])

    def step(w: Arrays, state: Any, t: Any) -> tuple[Arrays, Any, Any]:
        (u, f_prev, delta, g_prev, key), (x, y) = state, _teacher(given, t)
        r = [x, *(jnp.tanh(each) if tanh else jnp.maximum(each, 0) for each in u[:-1])]
        f = list(map(layout.forward, r, w))
        if noise:
            key, drawn = jax.random.split(key)
            kicks = jnp.split(noise / DT**0.5 * jax.random.normal(drawn, (len(x), edges[-1])), edges[:-1], axis=1)
            f = [a + b for a, b in zip(f, kicks, strict=True)]
        back = list(map(layout.backward, delta[1:], w[1:]))
        g = [(1 - r[k + 1] ** 2) * each if tanh else jnp.where(u[k] > 0, each, 0) for k, each in enumerate(back)]
        g.append(u[-1] - y)
        state = (_prospective(u, f, f_prev), f, _prospective(delta, g, g_prev), g, key)
        return list(map(layout.outer, r, delta)), state, jnp.sum(g[-1] ** 2) / 2

    return weights, (zeros, zeros, zeros, zeros, jax.random.key(0, impl=generator)), step


def holomorphic(given: Given, layout: Layout, beta: float, omega: float, tau_ema: float) -> Model:
    """Teacher-student under hEP. Real and imaginary parts are stacked, which makes each product a real one."""
    weights, zeros = _weights(given, layout)
    batch, last, both = len(zeros[0]), len(weights) - 1, [jnp.concatenate([each, each]) for each in zeros]

    def rate(u: Any) -> Any:  # the shifted sigmoid of a complex number
        tanh, cos, sin = jnp.tanh(2 * u[:batch] - 1), jnp.cos(2 * u[batch:]), jnp.sin(2 * u[batch:])
        size = 2 * (cos**2 + (tanh * sin) ** 2)
        return jnp.concatenate([0.5 + tanh / size, sin * cos * (1 - tanh**2) / size])

    def step(w: Arrays, state: Any, t: Any) -> tuple[Arrays, Any, Any]:
        (u, f_prev, delta, mean, input_mean), (x, y) = state, _teacher(given, t, _sigmoid)
        r = [*map(rate, u[:-1]), u[-1]]
        f = [jnp.concatenate([layout.forward(x, w[0]), zeros[0]]), *map(layout.forward, r, w[1:])]
        real, imaginary, cos, sin = u[-1][:batch] - y, u[-1][batch:], jnp.cos(omega * t), jnp.sin(omega * t)
        f = [each + layout.backward(r[k + 1], w[k + 1]) for k, each in enumerate(f[:-1])] + f[-1:]
        f[-1] -= beta * jnp.concatenate([cos * real - sin * imaginary, cos * imaginary + sin * real])
        grad = [layout.outer(input_mean, delta[0])]
        grad += [
            layout.outer(mean[k][:batch], delta[k + 1]) + layout.outer(delta[k], mean[k + 1][:batch])
            for k in range(last)
        ]
        swings, phases = (
            [a - b for a, b in zip(r, mean, strict=True)],
            [omega * (t - (last + 1 - k) * DT) for k in range(last + 1)],
        )
        responses = [
            each[:batch] * jnp.cos(a) + each[batch:] * jnp.sin(a) for each, a in zip(swings, phases, strict=True)
        ]
        delta = [a + DT / tau_ema * (-b / beta - a) for a, b in zip(delta, responses, strict=True)]
        mean = [a + DT / tau_ema * b for a, b in zip(mean, swings, strict=True)]
        state = (_prospective(u, f, f_prev), f, delta, mean, input_mean + DT / tau_ema * (x - input_mean))
        return grad, state, jnp.sum(real**2) / 2

    return weights, (both, both, zeros, both, jnp.zeros((batch, given["mixing"].shape[1]), jnp.float32)), step


def memory(given: Given, layout: Layout) -> Model:
    """Complex leaky neurons with their sensitivities, below a readout with biases."""
    weights, zeros = _weights(given, layout)
    (inputs, size), batch = given["memory1_synapses"].shape, len(zeros[0])
    own = [given["memory1_synapses"], given["w_im"], given["log_tau"], given["turning"]]
    parameters = [*own, *weights, *(each[:1] for each in zeros)]
    rest, errors = jnp.zeros((batch, size), jnp.complex64), [jnp.zeros((batch, 2 * size), jnp.float32), *zeros]

    def step(parameters: Arrays, state: Any, t: Any) -> tuple[Arrays, Any, Any]:
        (w_re, w_im, log_tau, omega), w, bias = (
            parameters[:4],
            parameters[4 : 4 + len(weights)],
            parameters[4 + len(weights) :],
        )
        (z, by_w, by_tau, by_omega, u, f_prev, delta, g_prev), (x, y) = state, _teacher(given, t)
        pace, turn = DT * jnp.exp(-log_tau), -(1 + 1j * omega)
        r = [jnp.concatenate([z.real, z.imag], axis=1), *(jnp.maximum(each, 0) for each in u[:-1])]
        f = [layout.forward(a, b) + c for a, b, c in zip(r, w, bias, strict=True)]
        back = list(map(layout.backward, delta[1:], w))
        g = [back[0], *(jnp.where(a > 0, b, 0) for a, b in zip(u, back[1:], strict=False)), u[-1] - y]
        error, drive = (
            jax.lax.complex(delta[0][:, :size], delta[0][:, size:]),
            turn * z + jax.lax.complex(x @ w_re, x @ w_im),
        )
        by_weights = (error[:, None] * by_w.conj()).mean(axis=0)
        grad = [
            by_weights.real,
            by_weights.imag,
            *((error.conj() * each).real.mean(axis=0) for each in (by_tau, by_omega)),
        ]
        grad += [*map(layout.outer, r, delta[1:]), *(each.mean(axis=0, keepdims=True) for each in delta[1:])]
        traces = (
            by_w + pace * (turn * by_w + x[:, :, None]),
            by_tau + pace * (turn * by_tau - drive),
            by_omega + pace * (turn * by_omega - 1j * z),
        )
        state = (z + pace * drive, *traces, _prospective(u, f, f_prev), f, _prospective(delta, g, g_prev), g)
        return grad, state, jnp.sum(g[-1] ** 2) / 2

    return (
        parameters,
        (rest, jnp.zeros((batch, inputs, size), jnp.complex64), rest, rest, zeros, zeros, errors, errors),
        step,
    )


def initial_values(circuit: Circuit) -> Given:
    """The weights of a circuit that has not run, and the sines that its first sequence will draw."""
    groups: dict[str, Any] = circuit.objects
    values = {
        name: group.w[:].reshape(group.shape)
        for name, group in groups.items()
        if "synapses" in name or name == "mixing"
    }
    first = groups["sines"].stream[:].reshape(circuit.batches["sines"], -1) * 48271 % 2147483647
    second, omega_0 = first * 48271 % 2147483647, float(groups["sines"].namespace["omega_0"])
    values |= {"omega": omega_0 * (1 + first / 2147483647), "phase": 2 * np.pi * second / 2147483647}
    if "memory1" in groups:
        shape, layer = groups["memory1_synapses"].shape, groups["memory1"]
        values |= {"w_im": groups["memory1_synapses"].w_im[:].reshape(shape)}
        values |= {"log_tau": layer.log_tau[: shape[1]], "turning": layer.omega[: shape[1]]}
    return {name: jnp.asarray(np.array(value), jnp.float32) for name, value in values.items()}

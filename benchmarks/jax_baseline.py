"""The teacher-student time step in JAX, as a baseline: jit and lax.scan, in float32."""

from __future__ import annotations

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from networks import Circuit

DT, TAU, BETA_1, BETA_2, EPSILON = 1e-3, 1.0, 0.9, 0.999, 1e-8


class JaxTeacherStudent:
    """One training sequence with prospective backpropagation and Adam, from the values that a circuit started with."""

    def __init__(self, initial: dict[str, np.ndarray], batch: int, steps: int, rate: float, unroll: int = 1) -> None:
        given = {name: jnp.asarray(value, jnp.float32) for name, value in initial.items()}
        weights = [value for name, value in given.items() if name.startswith("synapses")]
        teacher = [value for name, value in given.items() if name.startswith("teacher")]
        omega, phase = (given[name].reshape(batch, -1) for name in ("omega", "phase"))
        states = [jnp.zeros((batch, w.shape[1]), jnp.float32) for w in weights]
        moments = [jnp.zeros_like(w) for w in weights]
        self.start = (weights, moments, moments, states, states, states, states, jnp.float32(0))
        self.steps, self.batch = steps, batch

        def prospective(z: list[Any], f: list[Any], previous: list[Any]) -> list[Any]:
            return [a + DT / TAU * (b - a) + b - c for a, b, c in zip(z, f, previous, strict=True)]

        def step(carry: Any, now: Any) -> tuple[Any, None]:
            w, m, v, u, f_prev, delta, g_prev, cost = carry
            t, step_size, softening = now
            x = jnp.sin(omega * t + phase) @ given["mixing"]
            y = x
            for k, matrix in enumerate(teacher):
                y = (jnp.maximum(y, 0) if k else y) @ matrix
            r = [x, *(jnp.maximum(each, 0) for each in u[:-1])]
            f = [a @ b for a, b in zip(r, w, strict=True)]
            g = [jnp.where(u[k] > 0, delta[k + 1] @ w[k + 1].T, 0) for k in range(len(w) - 1)] + [u[-1] - y]
            outer = (lambda a, b: a.T * b) if batch == 1 else (lambda a, b: a.T @ b / batch)
            grad = [outer(a, b) for a, b in zip(r, delta, strict=True)]
            m = [a + (1 - BETA_1) * (b - a) for a, b in zip(m, grad, strict=True)]
            v = [a + (1 - BETA_2) * (b * b - a) for a, b in zip(v, grad, strict=True)]
            w = [a - step_size * b / (jnp.sqrt(c) + softening) for a, b, c in zip(w, m, v, strict=True)]
            cost += jnp.sum(g[-1] ** 2) / 2
            return (w, m, v, prospective(u, f, f_prev), f, prospective(delta, g, g_prev), g, cost), None

        k = np.arange(steps)
        warmth = np.sqrt(1 - BETA_2 ** (k + 1))
        step_size = rate * (1 + np.cos(np.pi * k / steps)) / 2 * warmth / (1 - BETA_1 ** (k + 1))
        schedule = [jnp.asarray(column, jnp.float32) for column in (k * DT, step_size, EPSILON * warmth)]
        self._train = jax.jit(lambda start: jax.lax.scan(step, start, schedule, unroll=unroll)[0])
        self.loss = float(self._train(self.start)[-1]) / (steps * batch)

    def microseconds(self) -> float:
        started = time.perf_counter()
        jax.block_until_ready(self._train(self.start))
        return 1e6 * (time.perf_counter() - started) / self.steps


def initial_values(circuit: Circuit) -> dict[str, np.ndarray]:
    """The weights of a circuit that has not run, and the sines that its first sequence will draw."""
    groups: dict[str, Any] = circuit.objects
    values = {
        name: np.array(group.w[:]).reshape(group.shape)
        for name, group in groups.items()
        if "synapses" in name or name == "mixing"
    }
    first = groups["sines"].stream[:] * 48271 % 2147483647
    second = first * 48271 % 2147483647
    omega_0 = float(groups["sines"].namespace["omega_0"])
    return values | {"omega": omega_0 * (1 + first / 2147483647), "phase": 2 * np.pi * second / 2147483647}

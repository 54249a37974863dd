"""Finds the states at which a compartment comes to rest."""

from __future__ import annotations

import numpy as np
from brian2 import volt

from .numeric import System, evaluate

STARTS, RELAXING_STEPS, NEWTON_STEPS = 48, 70, 25
FIRST_STEP, STEP_GROWTH = 1e-5, 1.5  # seconds


def _step(system: System, points: np.ndarray, duration: float) -> np.ndarray:
    """An implicit Euler step, in units of the states' sizes. With an infinite duration it is Newton's."""
    sizes = system.sizes[:-1]
    with np.errstate(all="ignore"):
        rates = system(points)[..., :-1] / sizes
        matrix = np.eye(len(sizes)) / duration - system.jacobian(points)[..., :-1, :-1] * sizes / sizes[:, None]
    usable = np.isfinite(matrix).all(axis=(-1, -2)) & np.isfinite(rates).all(axis=-1)
    inverse = np.linalg.pinv(np.where(usable[..., None, None], matrix, 0), 1e-14)
    change = (inverse @ np.where(usable[..., None], rates, 0)[..., None])[..., 0]
    return np.where(usable[..., None], change, np.nan)


def is_fixed(system: System, points: np.ndarray) -> np.ndarray:
    """Whether each rate is zero, next to what a change of the states would make of it."""
    with np.errstate(all="ignore"):
        scale = np.abs(system.jacobian(points)[..., :-1, :]) @ np.maximum(system.sizes, np.abs(points))[..., None]
        return np.asarray((np.abs(system(points)[..., :-1]) <= 1e-11 * scale[..., 0]).all(axis=-1))


def growth_rate(system: System, point: np.ndarray) -> float:
    """Of the fastest-growing small deviation, in 1/s: negative where the point is stable, and 0 where it is neutral."""
    matrix = system.jacobian(point)[:-1, :-1]
    if not np.isfinite(matrix).all():
        return np.inf
    eigenvalues = np.linalg.eigvals(matrix)
    largest = eigenvalues.real.max(initial=-np.inf)
    return 0.0 if abs(largest) <= 1e-10 * np.abs(eigenvalues).max(initial=0) else float(largest)


def refined(system: System, points: np.ndarray) -> np.ndarray:
    """The fixed points that Newton's method reaches from these."""
    points = np.array(
        np.broadcast_to(points, (*np.broadcast_shapes(points.shape[:-1], system.shape), len(system.sizes)))
    )
    for _ in range(NEWTON_STEPS if system.states else 0):
        change = _step(system, points, np.inf)
        points[..., :-1] += change * system.sizes[:-1]
        if not (np.abs(change) > 1e-13).any():
            break
    return np.where(np.abs(points) < 1e-12 * system.sizes, 0, points)


def relaxed(system: System, points: np.ndarray) -> np.ndarray:
    """Where the dynamics lead from these points: ever longer steps, none of which moves a state far."""
    points, sizes = points.copy(), system.sizes[:-1]
    for count in range(RELAXING_STEPS if system.states else 0):
        change = _step(system, points, FIRST_STEP * STEP_GROWTH**count)
        reach = np.abs(change) / np.maximum(1, np.abs(points[..., :-1]) / sizes / 2)
        points[..., :-1] += change / np.maximum(1, reach.max(axis=-1, keepdims=True)) * sizes
    return refined(system, points)


def _starts(system: System, held_input: float) -> np.ndarray:
    """Membrane potentials in their usual range, and other states as gates, as small numbers or as millivolts."""
    rng, count = np.random.default_rng(0), STARTS // 4
    columns = []
    for name, size in zip(system.states, system.sizes, strict=False):
        if system.equations[name].dim is volt.dim:
            columns.append(np.concatenate([np.linspace(-0.1, 0.02, 2 * count), rng.uniform(-0.1, 0.02, 2 * count)]))
        else:
            ranges = [(0, 0.1), (0, 1), (-3, 3), (-90, -40) if system.equations[name].dim.is_dimensionless else (0, 1)]
            columns.append(size * np.concatenate([rng.uniform(low, high, count) for low, high in ranges]))
    return np.stack([*columns, np.full(STARTS, held_input)], axis=-1)


def stable_points(system: System, threshold: str | None, held_input: float = 0.0) -> list[np.ndarray]:
    """The distinct stable fixed points below the threshold that a search from many starts finds."""
    origin = np.append(np.zeros(len(system.states)), held_input)
    if system.is_linear():
        points = refined(system, origin[None])
    else:
        points = relaxed(system, np.vstack([origin, _starts(system, held_input)]))
    found: list[np.ndarray] = []
    for point in points[is_fixed(system, points)]:
        is_new = not any(np.allclose(point / system.sizes, other / system.sizes, 1e-4, 1e-4) for other in found)
        if is_new and growth_rate(system, point) < 0 and not (threshold and evaluate(threshold, system.at(point))):
            found.append(point)
    return found

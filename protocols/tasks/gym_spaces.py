"""Translates between a Gymnasium environment's spaces and a network's inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from neuron_models import InputError

SURVEY_STEPS = 2000
NO_BOUND = 1e30  # environments write the largest float32 where they mean infinity


@dataclass(frozen=True)
class Translation:
    """Inputs are (observation - offset)/scale. A Box's actions are offset + scale*output, within its bounds."""

    observation_offset: np.ndarray
    observation_scale: np.ndarray
    action_low: np.ndarray  # for a Discrete space, the first and last action as integers with no dimension
    action_high: np.ndarray
    discrete: bool

    @property
    def outputs(self) -> int:
        return int(self.action_high - self.action_low) + 1 if self.discrete else self.action_low.size

    def inputs(self, observation: Any) -> np.ndarray:
        flat = np.ravel(observation)
        if flat.shape != self.observation_scale.shape or not np.isfinite(flat).all():
            raise InputError(
                f"The observation {observation} is not {self.observation_scale.size} finite numbers. "
                "Check the environment."
            )
        return np.asarray((flat - self.observation_offset) / self.observation_scale)

    def action(self, outputs: np.ndarray) -> Any:
        if self.discrete:
            return self.action_low.dtype.type(int(self.action_low) + int(outputs.argmax()))
        kind = self.action_low.dtype
        low, high = self.action_low.astype(float), self.action_high.astype(float)
        widest = min(np.iinfo(kind).max, 2**53) if kind.kind in "iu" and kind.itemsize >= 4 else NO_BOUND
        bounded = (low > -widest) & (high < widest)
        # Without two bounds, an output of 1 is one unit, around 0 or just inside the bound that excludes 0.
        centre = np.where(low > 0, low + 1, np.where(high < 0, high - 1, 0))
        near, far = np.where(bounded, low, centre - 1), np.where(bounded, high, centre + 1)
        action = (near + far) / 2 + (far - near) / 2 * outputs.reshape(low.shape)
        return np.asarray(np.clip(np.rint(action) if kind.kind in "iu" else action, low, high), kind)


def survey(env: gymnasium.Env[Any, Any], seed: int, scale: Any) -> tuple[Translation, float]:
    """Find the sizes of observations and rewards under random actions. Returns the rewards' root mean square too."""
    space: Any = env.observation_space
    env.action_space.seed(seed)
    seen, rewards = [np.array(env.reset(seed=seed)[0]).ravel()], []  # copies, as it may reuse its array
    for _ in range(SURVEY_STEPS):
        observation, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        seen.append(np.array(observation).ravel())
        rewards.append(float(reward))
        if terminated or truncated:
            env.reset()
    if not np.isfinite(seen).all() or not np.isfinite(rewards).all():
        raise InputError("The environment gave an observation or a reward that is not finite. Check the environment.")
    # Random actions may visit only a corner of the space, so its bounds count too, where they mean something.
    spread = 2 * np.std(seen, axis=0, dtype=float)
    bounds = np.ravel(space.high).astype(float) / 4 - np.ravel(space.low).astype(float) / 4
    found = np.maximum(spread, np.where(bounds < 100 * spread, bounds, 0))
    if scale is not None and len(scale) not in (1, found.size):
        raise InputError(
            f"observation_scale has {len(scale)} values, but an observation has {found.size}. Give as many, or one."
        )
    offset = np.mean(seen, axis=0, dtype=float) if scale is None else np.zeros(found.size)
    found = np.where(found > 0, found, 1.0) if scale is None else np.broadcast_to(scale, found.shape)
    actions: Any = env.action_space
    discrete = isinstance(actions, Discrete)
    low, high = (actions.start, actions.start + actions.n - 1) if discrete else (actions.low, actions.high)
    return Translation(offset, found, np.asarray(low), np.asarray(high), discrete), float(
        np.sqrt(np.mean(np.square(rewards)))
    ) or 1.0

"""Translates between a Gymnasium environment's spaces and a network's inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from neuron_models import InputError

SURVEY_STEPS = 2000


def open_environment(env: Any) -> gymnasium.Env[Any, Any]:
    """The environment, made from its id if need be, once its spaces are known to be supported."""
    try:
        made = gymnasium.make(env) if isinstance(env, str) else env
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make '{env}': {error}") from None
    observations, actions = made.observation_space, made.action_space
    if not isinstance(observations, Box):
        raise InputError(
            f"The observation space {observations} is a {type(observations).__name__}, and only Box is supported. "
            "Wrap the environment in gymnasium.wrappers.FlattenObservation."
        )
    if not isinstance(actions, Box | Discrete):
        raise InputError(
            f"The action space {actions} is a {type(actions).__name__}, and only Discrete and Box are supported. "
            "Map it onto one of them with gymnasium.wrappers.TransformAction."
        )
    return made  # type: ignore[no-any-return]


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
            return int(self.action_low) + int(outputs.argmax())
        low, high = self.action_low, self.action_high
        bounded = np.isfinite(low) & np.isfinite(high)
        near, far = np.where(bounded, low, -1), np.where(bounded, high, 1)
        return np.clip((near + far) / 2 + (far - near) / 2 * outputs.reshape(low.shape), low, high).astype(low.dtype)


def survey(env: gymnasium.Env[Any, Any], seed: int, scale: Any) -> tuple[Translation, float]:
    """Find the sizes of observations and rewards under random actions. Returns the rewards' root mean square too."""
    space: Any = env.observation_space
    env.action_space.seed(seed)
    seen, rewards = [np.ravel(env.reset(seed=seed)[0])], []
    for _ in range(SURVEY_STEPS):
        observation, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        seen.append(np.ravel(observation))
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

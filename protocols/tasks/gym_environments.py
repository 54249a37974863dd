"""Opens Gymnasium environments, also in other processes, and says what tells one from another."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.spaces import Box, Discrete

from neuron_models import InputError
from neuron_models.errors import warn

from ..storage.digest import digest
from .cartpole_world import ENVIRONMENT_ID


def read_environment(name: str, value: Any) -> Any:
    if not isinstance(value, str | gymnasium.Env):
        raise InputError(f"{name} = {value!r} is neither a Gymnasium id nor an Env. Give one, such as 'CartPole-v1'.")
    return value


def own_registration(env: Any) -> EnvSpec | None:
    """What an id stands for, if the user registered it, so that a fresh process would not know it."""
    spec = gymnasium.registry.get(env) if isinstance(env, str) else None
    return None if spec is None or _is_built_in(spec) else spec


def _is_built_in(spec: EnvSpec) -> bool:
    """Gymnasium's own ids are those that its source names."""
    named = spec.id == ENVIRONMENT_ID or f'id="{spec.id}"' in Path(gymnasium.envs.__file__).read_text(encoding="utf-8")
    return named and str(spec.entry_point).startswith(("gymnasium.", "protocols."))


def environment_identity(env: Any, registration: EnvSpec | None) -> dict[str, str]:
    """What a run's key needs beside the `env` setting."""
    if registration is None:
        return {}
    creator: object = registration.entry_point
    try:
        creator = load_env_creator(creator) if isinstance(creator, str) else creator
    except (ImportError, AttributeError) as error:
        raise InputError(f"Gymnasium cannot make '{env}': {error}") from None
    return {"registration": digest([registration, creator])}


def registered_limit(env: Any) -> float:
    """The steps after which an id's episodes are truncated."""
    spec = gymnasium.registry.get(env) if isinstance(env, str) else None
    return (spec and spec.max_episode_steps) or math.inf


def own_limit(env: gymnasium.Env[Any, Any]) -> int | None:
    """The steps after which the environment truncates an episode, whether or not it is registered."""
    limits = [env.spec.max_episode_steps] if env.spec and env.spec.max_episode_steps else []
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.TimeLimit):
            limits.append(env.get_wrapper_attr("_max_episode_steps"))
        env = env.env
    return min(limits, default=None)


def _check_spaces(env: gymnasium.Env[Any, Any]) -> None:
    observations, actions = env.observation_space, env.action_space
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


def open_environment(env: Any, episode_steps: int | None = None) -> gymnasium.Env[Any, Any]:
    """The environment, made from its id or registration if need be, once its spaces are known to be supported."""
    if isinstance(env, gymnasium.Env):
        _check_spaces(env)
        if episode_steps and env.spec and episode_steps > (env.spec.max_episode_steps or math.inf):
            raise InputError(
                f"episode_steps = {episode_steps} is above the environment's own limit of "
                f"{env.spec.max_episode_steps}. "
                f"Make it with gymnasium.make(..., max_episode_steps={episode_steps}), or give its id."
            )
        if episode_steps and (limit := own_limit(env)) and episode_steps > limit:
            warn(f"episode_steps = {episode_steps} has no effect: the environment's TimeLimit is {limit}.")
        return env
    try:
        made = gymnasium.make(env)
        if episode_steps and made.spec and episode_steps > (made.spec.max_episode_steps or math.inf):
            made.close()
            made = gymnasium.make(env, max_episode_steps=episode_steps)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make '{getattr(env, 'id', env)}': {error}") from None
    try:
        _check_spaces(made)
    except InputError:
        made.close()
        raise
    return made

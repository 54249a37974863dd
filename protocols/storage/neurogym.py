"""Draws trials from a NeuroGym environment. It is known by its attributes, so NeuroGym need not be installed."""

from __future__ import annotations

import random
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn

COMPARED = 20  # trials
_HARMLESS_WRAPPERS = ("OrderEnforcing", "PassiveEnvChecker", "TimeLimit")


def _layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the task."""
    yield env
    while env is not (task := getattr(env, "unwrapped", env)):
        env = getattr(env, "env", task)
        yield env


def _makes_trials(layer: Any) -> bool:
    return hasattr(type(layer), "new_trial") or "new_trial" in getattr(layer, "__dict__", ())


def is_environment(source: Any) -> bool:
    return any(map(_makes_trials, _layers(source)))


def _copy(env: Any) -> Any:
    """With the functions that time its periods, which refer to the environment itself."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(env))
    except Exception as error:
        raise InputError(
            f"The environment {env} cannot be copied ({error}). Give a function that calls its new_trial(), and "
            "returns (env.ob, env.gt)."
        ) from error


def _kind(targets: np.ndarray, actions: Any) -> str | None:
    """None if one trial's targets and the action space leave it open, as whole numbers in floats may."""
    if hasattr(actions, "low"):
        return "values"
    are_whole = targets.dtype.kind in "iub" or (hasattr(actions, "n") and not (np.nan_to_num(targets) % 1).any())
    return "labels" if targets.ndim == 1 and are_whole else None


class EnvironmentTrials:
    """A function that draws a trial, from a copy of the environment. `frame` is its dt, in seconds."""

    def __init__(self, env: Any) -> None:
        *wrappers, task = _layers(env)
        for wrapper in wrappers:
            if not _makes_trials(wrapper) and type(wrapper).__name__ not in _HARMLESS_WRAPPERS:
                warn(
                    f"The wrapper {type(wrapper).__name__} has no effect: it acts on steps, and trials are drawn "
                    "whole, with new_trial()."
                )
        if not hasattr(task, "dt"):
            raise InputError(f"The environment {type(task).__name__} has no dt. Give it one, in milliseconds.")
        if float(task.dt) < 0.5:
            warn(f"{type(task).__name__} has dt = {task.dt}, which is read as milliseconds, not as seconds.")
        self.__name__, self.frame, self.env = type(task).__name__, float(task.dt) / 1000, _copy(env)
        self._seed(np.random.default_rng(0))  # so that equal environments have equal digests
        inputs, targets = self.fresh()(np.random.default_rng(0))
        self.kind = _kind(targets, getattr(task, "action_space", None))
        if len(inputs) != len(targets):
            raise InputError(
                f"{self.__name__} has ob of shape {inputs.shape}, and gt of shape {targets.shape}. It needs a target "
                "for each frame."
            )
        self._warn_if_seeds_do_nothing()

    def __repr__(self) -> str:
        return self.__name__

    def fresh(self) -> EnvironmentTrials:
        """A copy to draw from, as a task may remember its earlier trials."""
        return _copy(self)  # type: ignore[no-any-return]

    def _seed(self, rng: np.random.Generator) -> None:
        for layer in _layers(self.env):
            if hasattr(type(layer), "seed"):
                layer.seed(int(rng.integers(2**31)))
            # seed() gives the periods' generators the seed of the task's own, which would tie delays to answers.
            for own in getattr(layer, "__dict__", {}).values():
                if isinstance(own, np.random.RandomState | random.Random):
                    own.seed(int(rng.integers(2**31)))
                elif isinstance(own, np.random.Generator):
                    own.bit_generator.state = type(own.bit_generator)(int(rng.integers(2**31))).state

    def _warn_if_seeds_do_nothing(self) -> None:
        draws = [(self.fresh(), np.random.default_rng(seed)) for seed in (1, 2)]
        one, other = ([draw(rng)[0].tobytes() for _ in range(COMPARED)] for draw, rng in draws)
        if one == other and len(set(one)) > 1:
            warn(
                f"{self.__name__} gives the same trials whatever the seed, so the test repeats training trials. Give "
                "it a method seed(number), or pass other trials as 'test'."
            )

    def __call__(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        self._seed(rng)
        next(filter(_makes_trials, _layers(self.env))).new_trial()
        *_, task = _layers(self.env)
        for name in ("ob", "gt"):
            if getattr(task, name, None) is None:
                raise InputError(
                    f"{self.__name__} has no '{name}' after new_trial(), so it does not give whole trials with their "
                    "right answers. A task that only rewards is one for the protocol 'gym'."
                )
        inputs = np.array(task.ob)
        return inputs.reshape(len(inputs), -1), np.array(task.gt)

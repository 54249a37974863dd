"""Turns a user's function into a protocol, with flags, sweeps, checkpoints and results like ours."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable

from neuron_models import InputError

from .descriptions import arguments_of
from .experiment import Experiment
from .fields import changed, setting
from .settings import MemorySettings
from .task import Task

_RUN_OPTIONS = ("config", "out", "resume", "overwrite", "progress", "attach", "json", "over", "workers", "scheduler")


def _build(function: Callable[..., Experiment], names: list[str], settings: MemorySettings) -> Experiment:
    return function(settings, **{name: getattr(settings, name) for name in names})


def protocol(function: Callable[..., Experiment]) -> Task:
    """Turn your function into a protocol, with results, checkpoints, sweeps and flags like ours. It is a decorator.

    Args:
        function: A function that takes the usual settings as its first argument, and returns an `Experiment`, which
            `Sequences` can make. Each further argument needs a default, and becomes a setting that takes values of that
            kind. One with the name of a usual setting changes that one's default. The function's docstring becomes the
            protocol's help, and an "Args:" section in it explains the settings.
    """
    arguments = list(inspect.signature(function).parameters.values())
    if not arguments or arguments[0].default is not inspect.Parameter.empty:
        raise InputError(
            f"'{function.__name__}' must take the settings first, as in def {function.__name__}(settings, trials=10)."
        )
    fields, texts = [], arguments_of(function)
    for argument in arguments[1:]:
        name, default = argument.name, argument.default
        is_usual = name in MemorySettings.__dataclass_fields__
        if default is inspect.Parameter.empty:
            raise InputError(f"The argument '{name}' of '{function.__name__}' has no default. Give it one.")
        if name in _RUN_OPTIONS or (hasattr(MemorySettings, name) and not is_usual):
            raise InputError(f"'{name}' has a meaning in every protocol. Give the argument another name.")
        if not isinstance(default, dataclasses.Field):
            is_usual = is_usual and (name not in ("silence", "stimulate") or isinstance(default, dict | None))
            text = texts.get(name, "")
            default = changed(MemorySettings, name, default, text, False) if is_usual else setting(default, None, text)
        fields.append((name, object, default))
    namespace = {"__doc__": function.__doc__ or function.__name__}
    settings = dataclasses.make_dataclass(
        "OwnSettings", fields, bases=(MemorySettings,), namespace=namespace, frozen=True, kw_only=True
    )
    settings.__module__ = function.__module__
    build = functools.partial(_build, function, [argument.name for argument in arguments[1:]])
    return Task(function.__name__.replace("_", "-"), settings, build)

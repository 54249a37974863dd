"""The tasks, each one call that returns a `Result`; sweeps over them; their figures; and the means to write one."""

from typing import TYPE_CHECKING

from .importing import without_collecting

with without_collecting():
    from neuron_models import InputError

    from . import moved  # noqa: F401
    from .alignment import alignment
    from .cli import main
    from .figures import plot, plot_lag
    from .raster import plot_raster
    from .reproduce import reproduce
    from .running.experiment import Experiment
    from .running.fields import setting
    from .running.own import protocol
    from .running.settings import LearningSettings, Settings
    from .running.sweeps import sweep
    from .running.task import Task
    from .running.watch import DivergedError
    from .storage.result import Result, labelled, load
    from .storage.spikes import Spikes
    from .tasks.cartpole import save_animation
    from .tasks.gym import Policy
    from .tasks.predicting import evaluate, predict
    from .tasks.sequences import Score, Sequences, sequence_circuit

    if TYPE_CHECKING:  # editors cannot see the settings in a signature that is made at run time
        from .signatures import cartpole, fit, gym, reach, response, teacher_student, tracking, trials
    else:
        from .tasks.cartpole import cartpole
        from .tasks.fit import fit
        from .tasks.gym import gym
        from .tasks.reach import reach
        from .tasks.response import response
        from .tasks.teacher_student import teacher_student
        from .tasks.tracking import tracking
        from .tasks.trials import trials

__all__ = [
    "DivergedError",
    "Experiment",
    "InputError",
    "LearningSettings",
    "Policy",
    "Result",
    "Score",
    "Sequences",
    "Settings",
    "Spikes",
    "Task",
    "alignment",
    "cartpole",
    "evaluate",
    "fit",
    "gym",
    "labelled",
    "load",
    "main",
    "plot",
    "plot_lag",
    "plot_raster",
    "predict",
    "protocol",
    "reach",
    "reproduce",
    "response",
    "save_animation",
    "sequence_circuit",
    "setting",
    "sweep",
    "teacher_student",
    "tracking",
    "trials",
]

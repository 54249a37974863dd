"""The tasks, each one call that returns a `Result`; sweeps over them; and their figures."""

from neuron_models import InputError

from . import moved  # noqa: F401
from .figures import plot, plot_lag
from .reproduce import reproduce
from .running.sweeps import sweep
from .running.watch import DivergedError
from .storage.result import Result, load
from .tasks.cartpole import cartpole, save_animation
from .tasks.fit import fit, predict
from .tasks.gym import Policy, gym
from .tasks.reach import reach
from .tasks.teacher_student import teacher_student
from .tasks.tracking import tracking

__all__ = [
    "DivergedError",
    "InputError",
    "Policy",
    "Result",
    "cartpole",
    "fit",
    "gym",
    "load",
    "plot",
    "plot_lag",
    "predict",
    "reach",
    "reproduce",
    "save_animation",
    "sweep",
    "teacher_student",
    "tracking",
]

"""No run is lost or mistaken for another: folders in use, failures within a sweep, and Gymnasium's corners."""

import os
import signal
import subprocess
import sys
import time

import gymnasium
import numpy as np
import psutil
import pytest
from conftest import TINY
from gymnasium.spaces import Box, Discrete

from protocols import InputError, gym, sweep, teacher_student
from protocols.running.jobs import Job
from protocols.tasks.cartpole_world import ENVIRONMENT_ID
from protocols.tasks.gym_environments import open_environment
from protocols.tasks.gym_spaces import survey

QUICK = TINY | {"epochs": 0, "duration": "210 ms", "backend": "numpy"}
HOLDING = """
import pathlib, sys, time, protocols.storage.files
with protocols.storage.files.locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    time.sleep(99)
"""


def test_a_folder_in_use_is_refused_until_its_run_is_killed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", HOLDING, tmp_path], stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        try:
            with pytest.raises(InputError, match=r"(?i)another run"):
                teacher_student(**QUICK, out=tmp_path)
        finally:
            other.kill()
    assert teacher_student(**QUICK, out=tmp_path).metrics["test_loss"] > 0


@pytest.mark.slow
def test_a_sweep_outlives_failures_and_tries_them_again(tmp_path):
    mended = str(tmp_path / "mended")

    def trouble(circuit):
        if not os.path.exists(mended) and circuit.seed == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        if not os.path.exists(mended) and circuit.seed == 1:
            raise ZeroDivisionError("a slip")

    options = QUICK | {"attach": trouble, "out": tmp_path / "sweep", "workers": 1}
    with pytest.warns(UserWarning, match="2 of 3 runs"):
        first = sweep(teacher_student, {"seed": [0, 1, 2]}, **options)
    assert first["failed"].values.tolist() == [True, True, False]
    assert "killed" in first["message"].values[0] and "a slip" in first["message"].values[1]
    (tmp_path / "mended").touch()
    second = sweep(teacher_student, {"seed": [0, 1, 2]}, **options)
    assert second["test_loss"].notnull().all() and second["us_per_step"][2] == first["us_per_step"][2]


ORPHANING = """
import os, time, protocols
def wait(circuit):
    print(os.getpid(), flush=True)
    time.sleep(99)
protocols.sweep("teacher-student", {"seed": [0]}, attach=wait, backend="numpy", sizes=[1, 1], batch=1)
"""


def test_workers_end_with_their_parent():
    with subprocess.Popen([sys.executable, "-c", ORPHANING], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(300):
        if not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE:
            return
        time.sleep(0.1)
    pytest.fail("The worker is still there.")


class Lever(gymnasium.Env):
    """It hands out one and the same array, as fast environments do."""

    def __init__(self, actions=None, size=1.0, lasts=5):
        self.observation_space, self.action_space = Box(-np.inf, np.inf, (1,)), actions or Discrete(2)
        self.buffer, self.size, self.lasts, self.closed = np.zeros(1, np.float32), size, lasts, False

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.buffer, {}

    def step(self, action):
        self.buffer[0], self.steps = self.size * self.np_random.normal(), self.steps + 1
        return self.buffer, 1.0, self.steps >= self.lasts, False, {}

    def close(self):
        self.closed = True


def test_environments_that_differ_have_other_keys():
    keys = [Job.checked(gym, {"env": gymnasium.make("Pendulum-v1", g=g)}).key for g in (3, 3, 12)]
    assert keys[0] == keys[1] != keys[2]


def test_a_registered_environment_reaches_the_workers():
    class Own(gymnasium.Env):
        observation_space, action_space = Box(-1, 1, (1,)), Discrete(2)

        def reset(self, seed=None, options=None):
            return np.zeros(1, np.float32), {}

        def step(self, action):
            return np.ones(1, np.float32), 7.0, True, False, {}

    gymnasium.register("OwnLever-v0", entry_point=Own)
    data = sweep(gym, {"seed": [0]}, env="OwnLever-v0", episodes=1, test_episodes=1, hidden=[2], backend="numpy")
    assert data["test_return"].item() == 7


BIGGEST = np.finfo(np.float32).max


@pytest.mark.parametrize(
    ("space", "expected"),
    [(Box(5, np.inf), [5, 6, 6.6]), (Box(-BIGGEST, BIGGEST), [-1, 0, 0.6]), (Box(0, 10, dtype=int), [0, 5, 8])],
)
def test_actions_in_unusual_boxes(space, expected):
    translation, _ = survey(Lever(space), 0, None)
    actions = [translation.action(np.array([output])) for output in (-1, 0, 0.6)]
    assert all(action in space for action in actions) and np.ravel(actions) == pytest.approx(expected)


def test_a_reused_buffer_gives_the_right_scale():
    assert survey(Lever(size=50), 0, None)[0].observation_scale[0] == pytest.approx(100, rel=0.1)


def test_episodes_may_outlast_an_ids_own_limit():
    assert open_environment("Pendulum-v1", 900).spec.max_episode_steps == 900
    assert gymnasium.make(ENVIRONMENT_ID, render_mode=None).reset(seed=0)[0].shape == (4,)


def test_an_environment_is_closed_after_an_error():
    made = []
    gymnasium.register("BrokenLever-v0", entry_point=lambda: made.append(Lever(size=np.nan)) or made[-1])
    with pytest.raises(InputError, match="not finite"):
        gym("BrokenLever-v0", backend="numpy")
    assert made and all(each.closed for each in made)

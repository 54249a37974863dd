"""The cart and its pole as Brian equations, and as a Gymnasium environment that runs those same equations."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import gymnasium
import numpy as np
from brian2 import Hz, kilogram, metre, ms, second

from brian2fused import Stepper
from networks import Circuit
from neuron_models import InputError

from ..running import backends
from ..running.settings import Settings

# `action` is 0 for left and 1 for right. The cart stands still while `live` is 0.
PHYSICS = """
    dx/dt = live*velocity                                                        : metre
    dvelocity/dt = live*(thrust - pole_mass*half_length*turning*cos(theta)/mass) : metre/second
    dtheta/dt = live*spin                                                        : 1
    dspin/dt = live*turning                                                      : Hz
    thrust = (force*(2*action - 1) + pole_mass*half_length*spin**2*sin(theta))/mass : metre/second**2
    turning = (gravity*sin(theta) - cos(theta)*thrust)/(half_length*(4/3. - pole_mass*cos(theta)**2/mass)) : 1/second**2
    fallen = int(abs(x) > x_limit or abs(theta) > theta_limit)                   : 1
    rewarded = int(abs(x) <= x_rewarded and abs(theta) <= theta_rewarded)        : 1
"""
CONSTANTS = {
    "gravity": 9.8 * metre / second**2,
    "mass": 1.1 * kilogram,  # of cart and pole
    "pole_mass": 0.1 * kilogram,
    "half_length": 0.5 * metre,
    "force": 10 * kilogram * metre / second**2,
    "x_limit": 2.4 * metre,
    "theta_limit": math.radians(12),
    "x_rewarded": 2 * metre,
    "theta_rewarded": math.radians(8.5),
}
STATE = {"x": metre, "velocity": metre / second, "theta": 1, "spin": Hz}
START_RANGE = 0.05
EPISODE = 4 * second
ENVIRONMENT_ID = "ProspectiveCartPole-v0"


class CartPoleEnv(gymnasium.Env[np.ndarray, Any]):
    """Steps of 1 ms. The observation is (x, dx/dt, theta, dtheta/dt); each step in the rewarded zone earns 1."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": []}  # type: ignore[misc]

    def __init__(self, backend: str = "fused", render_mode: str | None = None) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode = {render_mode!r} is not possible. Use None, and save_animation for a film.")
        limits = np.array([4.8, np.finfo(np.float32).max, math.radians(24), np.finfo(np.float32).max])
        self.observation_space = gymnasium.spaces.Box(-limits, limits, dtype=np.float64)
        self.action_space = gymnasium.spaces.Discrete(2)
        settings = Settings(backend=backend, precision="float64")
        backends.check(settings)
        with backends.activated(settings):
            circuit = Circuit(1 * ms, "live = 1 : 1")
            cart = circuit.group("cart", 1, PHYSICS + "action : 1\nfailed : 1\nreward : 1", CONSTANTS)
            cart.run_regularly("failed = fallen\nreward = rewarded", when="end")
            self._stepper = Stepper(circuit.network())
        self._arrays = {name: cart.variables[name].get_value() for name in (*STATE, "action", "failed", "reward")}

    @property
    def state(self) -> np.ndarray:
        return np.concatenate([self._arrays[name] for name in STATE])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        for name, value in zip(STATE, self.np_random.uniform(-START_RANGE, START_RANGE, 4), strict=True):
            self._arrays[name][0] = value
        return self.state, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self.action_space.contains(action):
            raise ValueError(f"action = {action!r} is not possible. Use 0 for left or 1 for right.")
        self._arrays["action"][0] = action
        self._stepper.advance()
        return self.state, float(self._arrays["reward"][0]), bool(self._arrays["failed"][0]), False, {}


gymnasium.register(ENVIRONMENT_ID, f"{__name__}:CartPoleEnv", max_episode_steps=4000, reward_threshold=3900)

"""Balancing a pole with continuous-time A2C. Physics, episodes and early stopping are all Brian objects."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from brian2 import EventMonitor, linked_var, ms, second

from networks import ActorCritic, Circuit
from networks.actor_critic import steps_to_output
from networks.circuit import NEXT_UNIFORM, STREAM
from networks.probes import Probe
from plasticity import SGD
from plasticity.optimisers import at_constant_rate

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import LearningSettings, changed, setting, sizes
from ..running.task import Task
from ..storage.result import Result, labelled
from .cartpole_world import CONSTANTS, EPISODE, PHYSICS, START_RANGE, STATE

WINDOW, SOLVED_SECONDS = 30, 3.9
FRAME = 20 * ms

# After an episode the cart rests for some steps, while the last errors reach the synapses. Then all starts anew.
SIGNALS = """
    starting = int(resting == 1)                                : 1
    training = int(solved == 0 and episode <= most_episodes)    : 1
    finished = int(tested > test_episodes)                      : 1
    tracing = int(tested == test_episodes)                      : 1
    live = int(resting == 0)*(1 - finished)                     : 1
"""
BOOKS = """
    reward : Hz
    failed : 1
    ended : 1
    resting : 1         # steps until the next episode
    lasted : 1          # steps
    episode : integer   # counts from 1
    tested : 1          # test episodes begun
    solved : 1
    recent_steps : 1    # of the last episodes together
    position = x/metre : 1
"""
NEW_EPISODE = "".join(
    f"{NEXT_UNIFORM}\n{name} = {START_RANGE}*(2*stream/2147483647 - 1)*{unit}\n"
    for name, unit in zip(STATE, ("metre", "metre/second", "1", "Hz"), strict=True)
) + (
    "solved = int(solved > 0 or (training > 0 and recent_steps >= solved_steps))\n"
    "episode += 1\n"
    "tested += int(solved > 0 or episode > most_episodes)\n"
    "lasted = 0"
)
JUDGE = """
lasted += live
reward = live*rewarded*Hz
failed = live*fallen
ended = live*int(failed > 0 or lasted >= episode_steps)
resting = ended*rest_steps + clip(resting - 1, 0, inf)
"""
OBSERVATION = """
    r = int(i == 0)*x/x_limit + int(i == 1)*velocity*second/metre
        + int(i == 2)*theta/theta_limit + int(i == 3)*spin/Hz : 1 (constant over dt)
"""


@dataclass(frozen=True, kw_only=True)
class CartpoleSettings(LearningSettings):
    """An actor-critic learns to balance a pole, online and in steps of 1 ms."""

    default_tau: ClassVar[Any] = 100 * ms

    learning_rate: float = changed(LearningSettings, "learning_rate", 3e-3, "the actor's")
    critic_learning_rate: Any = setting(None, values.number(), "the critic's (6e-3; 2e-4 for leaky neurons)")
    hidden: tuple[int, ...] = setting((64,), sizes(1), "hidden layers of the actor, and of the critic", many=True)
    episodes: int = setting(2000, values.whole(0, 500_000), "most episodes to train for; training stops once solved")
    test_episodes: int = setting(10, values.whole(1, 100_000), "episodes with frozen weights")
    tau_v: Any = setting(1 * second, values.time(), "time over which rewards are discounted")


def _add_world(circuit: Circuit, parameters: dict[str, Any]) -> Any:
    events = {"restart": "starting > 0", "ended": "ended > 0"}
    cart = circuit.group("cart", 1, PHYSICS + BOOKS + STREAM, parameters, events=events, dtype=np.float64)
    cart.resting = 1
    circuit.share(cart, ["resting", "solved", "episode", "tested", "reward", "failed", *STATE])
    recent = circuit.group(
        "recent", WINDOW, "steps : 1\nlasted : 1 (linked)", events={"restart": "starting > 0"}, dtype=np.float64
    )
    recent.lasted = linked_var(cart, "lasted")
    circuit.on_event(recent, "restart", f"steps += int(i == episode % {WINDOW})*(lasted - steps)", "sense")
    circuit.connect("recent_total", recent, cart, "recent_steps_post = steps_pre : 1 (summed)", phase="sense")
    circuit.on_event(cart, "restart", NEW_EPISODE, "sense")
    return cart


def build(settings: CartpoleSettings) -> Experiment:
    neuron, dt = settings.neuron_model(), float(settings.dt)
    episode_steps, rest = settings.steps("an episode", EPISODE), 2 * steps_to_output(neuron, settings.hidden) + 1
    steps = (settings.episodes + settings.test_episodes) * (episode_steps + rest) + 2
    check_size(settings, [8, *settings.hidden, 3], 1, steps)
    limits = {"most_episodes": settings.episodes, "test_episodes": settings.test_episodes}
    circuit = Circuit(settings.dt, SIGNALS, limits, settings.seed)
    timing = {"episode_steps": episode_steps, "rest_steps": rest, "solved_steps": round(WINDOW * SOLVED_SECONDS / dt)}
    cart = _add_world(circuit, CONSTANTS | limits | timing)
    critic_rate = settings.critic_learning_rate
    rates = settings.learning_rate, (2e-4 if neuron.name == "leaky" else 6e-3) if critic_rate is None else critic_rate
    options: dict[str, Any] = {"hidden": settings.hidden, "input_equations": OBSERVATION, "start": "settled"}
    actor, critic = (at_constant_rate(SGD, rate) for rate in rates)
    agent = ActorCritic(
        circuit, 4, 2, neuron, actor, critic, parameters=CONSTANTS | {"tau_v": settings.tau_v}, **options
    )
    circuit.place("sense", cart.state_updater)
    circuit.every_step(cart, "judge", JUDGE, "sense")
    log = circuit.add(EventMonitor(cart, "ended", ["lasted", "tested"], name="episode_log"))
    stride = max(round(float(FRAME) / dt), 1)
    trace = Probe(
        circuit, "example", cart, ["position", "theta"], 1, f"tracing*live > 0 and t_in_timesteps % {stride} == 0"
    )

    def lengths() -> tuple[np.ndarray, np.ndarray]:
        seconds, tests = (np.array(log.variables[name].get_value()) for name in ("lasted", "tested"))
        return seconds[tests == 0] * dt, seconds[tests > 0] * dt

    def status() -> tuple[float, str]:
        trained, tests = lengths()
        share = 1.0 if len(tests) else len(trained) / max(settings.episodes, 1)
        return share, f"episodes last {trained[-WINDOW:].mean():.2f} s" if len(trained) else ""

    def collect() -> tuple[Variables, Variables]:
        trained, tests = lengths()
        metrics = {
            "solved": labelled((), bool(cart.solved[0])),
            "episodes": labelled((), len(trained)),
            "mean_episode_seconds": labelled((), (trained[-WINDOW:] if len(trained) else tests).mean(), "s"),
            "test_episode_seconds": labelled((), tests.mean(), "s"),
        }
        return metrics, {
            "episode": labelled("episode", np.arange(1, len(trained) + 1)),
            "episode_seconds": labelled("episode", trained, "s"),
            "time": labelled("time", np.arange(len(trace["theta"])) * stride * dt, "s"),
            "position": labelled("time", trace["position"][:, 0], "m"),
            "angle": labelled("time", trace["theta"][:, 0], "rad"),
        }

    remedy = (
        f"Try lower learning rates (the actor's is {rates[0]:g}, the critic's {rates[1]:g}), or faster neurons "
        "(such as a shorter tau_a): this task needs them to follow their input within a few steps."
    )
    return Experiment(circuit, [agent.actor, agent.critic], steps, episode_steps, status, collect, remedy)


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    """Figure 4C. Runs that differ only in their seed are averaged; one that has stopped keeps its last value."""
    drawn, (axis,) = figures.panels(1, ax=ax, size=(6.4, 3.6))
    families: dict[tuple[str, Any], list[np.ndarray]] = {}
    for result in results:
        settings = result.settings
        tau = CartpoleSettings.default_tau if settings["tau"] is None else settings["tau"]
        ratio = None if settings["tau_prime"] is None else round(float(settings["tau_prime"] / tau), 6)
        if result["episode"].size:
            families.setdefault((result.label, ratio), []).append(
                figures.rolling_mean(result["episode_seconds"].values, WINDOW)
            )
    longest = max((len(curve) for curves in families.values() for curve in curves), default=0)
    ratios = sorted({ratio for _, ratio in families if ratio is not None})
    for (name, ratio), curves in families.items():
        mean = np.mean([np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves], axis=0)
        style = {"color": figures.COLOURS.get(name, "black"), "label": name}
        if ratio is not None:
            style = {
                "color": figures.shades(len(ratios))[ratios.index(ratio)],
                "label": f"τ′ = {ratio:g} τ",
                "linestyle": "--",
            }
        axis.plot(np.arange(1, longest + 1), mean, **style)
    axis.set(xlabel="episode", ylabel=f"episode length (s), mean of {WINDOW}", ylim=(0, 4.1))
    figures.legend(axis, loc="center left", bbox_to_anchor=(1, 0.5))
    return drawn


def save_animation(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the last test episode of a cartpole result as a GIF."""
    from matplotlib.animation import FuncAnimation, PillowWriter

    figure, (axis,) = figures.panels(1, size=(5.5, 2.2))
    axis.set(xlim=(-2.6, 2.6), ylim=(-0.2, 1.2), xlabel="position (m)", ylabel="height (m)", aspect="equal")
    axis.axvspan(-2, 2, color="black", alpha=0.05)
    (cart,) = axis.plot([], [], color="black", linewidth=10)
    (pole,) = axis.plot([], [], color=figures.COLOURS.get(result.label, "black"), linewidth=4)

    def draw(frame: int) -> list[Any]:
        x, angle = float(result["position"][frame]), float(result["angle"][frame])
        cart.set_data([x - 0.15, x + 0.15], [0, 0])
        pole.set_data([x, x + np.sin(angle)], [0, np.cos(angle)])
        axis.set_title(f"{result.label} neurons, t = {float(result['time'][frame]):.2f} s")
        figure.set_layout_engine("none" if frame else "constrained")
        return [cart, pole]

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    FuncAnimation(figure, draw, range(0, result["time"].size, 2)).save(Path(path), PillowWriter(fps=25), dpi=80)


cartpole = Task("cartpole", CartpoleSettings, build, plot)

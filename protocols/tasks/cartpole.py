"""Balancing a pole with continuous-time A2C. Physics, episodes and early stopping are all Brian objects."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import EventMonitor, NeuronGroup, Quantity, kilogram, linked_var, metre, ms, second
from brian2.units.allunits import newton

from networks import ActorCritic, Circuit
from networks.circuit import NEXT_UNIFORM, STREAM, advanced
from networks.probes import Probe
from neuron_models.values import Value

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import changed, setting
from ..running.task import Task
from ..schedule import Stage
from ..storage.result import Result, labelled
from ..trained import noted
from .cartpole_world import CONSTANTS, EPISODE, PHYSICS, START_RANGE, STATE
from .control import ControlSettings
from .learning_rates import only_lag

WINDOW, SOLVED_SECONDS = 30, 3.9
X_LIMIT = 2.4  # metres
FRAME = 20 * ms
# Of the actor, the critic, and a critic whose neurons only lag.
RATES = {"sgd": (3e-3, 6e-3, 2e-4), "adam": (1e-5, 1e-4, 1e-5)}
_angle = values.number(0, np.pi, inclusive=False)

# After an episode the cart rests for some steps, while the last errors reach the synapses. Then all starts anew.
SIGNALS = """
    starting = int(resting == 1)                                                      : 1
    training = int(solved == 0 and episode <= most_episodes and most_episodes > 0)    : 1
    finished = int(tested > test_episodes)                                            : 1
    tracing = int(tested == test_episodes)                                            : 1
    live = int(resting == 0)*(1 - finished)                                           : 1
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
    r = int(i == 0)*x/x_scale + int(i == 1)*velocity*second/metre
        + int(i == 2)*theta/theta_scale + int(i == 3)*spin/Hz : 1 (constant over dt)
"""


@dataclass(frozen=True, kw_only=True)
class CartpoleSettings(ControlSettings):
    """An actor-critic learns to balance a pole, online and in steps of 1 ms.

    At every time step the actor network pushes a cart to the left or right, and the critic network estimates the reward
    to come. The result says whether the task was 'solved', after how many 'episodes', and how long the pole stays up in
    the test.
    """

    optimiser: Any = changed(ControlSettings, "optimiser", "sgd")
    episodes: int = setting(
        2000,
        values.whole(0, 500_000),
        "The largest number of episodes to train for. Training stops earlier once the last 30 have lasted 3.9 s on "
        "average, of a possible 4 s.",
    )
    test_episodes: int = setting(
        10, values.whole(1, 100_000), "The number of episodes to test on after the training, with frozen weights."
    )
    tau_v: Quantity = setting(1 * second, values.time(), "The time constant with which future rewards are discounted.")
    pole_length: float = setting(
        1.0, values.in_units(metre), "The whole length of the pole. A plain number is in metres.", added=True
    )
    pole_mass: float = setting(
        0.1, values.in_units(kilogram), "The mass of the pole. A plain number is in kilograms.", added=True
    )
    cart_mass: float = setting(
        1.0, values.in_units(kilogram), "The mass of the cart. A plain number is in kilograms.", added=True
    )
    force: float = setting(
        10.0,
        values.in_units(newton),
        "The force with which each action pushes the cart to the left or right. A plain number is in newtons.",
        added=True,
    )
    gravity: float = setting(
        9.8,
        values.in_units(metre / second**2, inclusive=True),
        "The acceleration of gravity. A plain number is in metres per second squared.",
        added=True,
    )
    x_limit: float = setting(
        X_LIMIT,
        values.in_units(metre),
        "The cart's distance from the centre at which an episode fails. A plain number is in metres.",
        added=True,
    )
    x_rewarded: float = setting(
        2.0,
        values.in_units(metre),
        "The cart's distance from the centre up to which the agent is rewarded. A plain number is in metres.",
        added=True,
    )
    theta_limit: float = setting(
        CONSTANTS["theta_limit"],
        _angle,
        "The pole's angle from the vertical at which an episode fails, in radians.",
        added=True,
    )
    theta_rewarded: float = setting(
        CONSTANTS["theta_rewarded"],
        _angle,
        "The pole's angle from the vertical up to which the agent is rewarded, in radians.",
        added=True,
    )

    def identifying(self) -> dict[str, Any]:
        """The first release had the actor's default rate among the settings."""
        usual = self.learning_rate is None and self.optimiser == "sgd" and not self.given_for("optimiser")
        return super().identifying() | ({"learning_rate": self.default_rate()} if usual else {})

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        super().for_testing(result, data)
        steps = np.round(result["episode_seconds"].values / float(result.settings["dt"])).astype(int)
        return {"episodes": 0}, {"skipped": noted(result, "skipped", steps)}

    @classmethod
    def carried_by(cls, result: Result) -> dict[str, Any]:
        settings = {"x_limit": X_LIMIT, "theta_limit": CONSTANTS["theta_limit"]} | result.settings
        scales = [settings["x_limit"], settings["theta_limit"]]
        return {"scales": getattr(settings.get("weights"), "carried", {}).get("scales", scales)}

    def observation_scales(self) -> dict[str, Any]:
        """The limits of the position and the angle; a trained agent keeps those that it learned with."""
        carried = {} if self.given_network is None else self.given_network.carried
        position, angle = carried.get("scales", (self.x_limit, self.theta_limit))
        return {"x_scale": position * metre, "theta_scale": angle}

    def default_rate(self) -> float:
        return RATES[self.optimiser][0]

    def default_critic_rate(self) -> float:
        return RATES[self.optimiser][2 if only_lag(self.neuron_model()) else 1]

    def physics(self) -> dict[str, Value]:
        return {
            "gravity": self.gravity * metre / second**2,
            "mass": (self.cart_mass + self.pole_mass) * kilogram,
            "pole_mass": self.pole_mass * kilogram,
            "half_length": self.pole_length / 2 * metre,
            "force": self.force * newton,
            "x_limit": self.x_limit * metre,
            "x_rewarded": self.x_rewarded * metre,
            "theta_limit": self.theta_limit,
            "theta_rewarded": self.theta_rewarded,
        }


def _add_world(circuit: Circuit, parameters: dict[str, Value]) -> NeuronGroup:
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
    episode_steps, rest = settings.steps("an episode", EPISODE), 2 * settings.steps_to_output + 1
    steps = (settings.episodes + settings.test_episodes) * (episode_steps + rest) + 2
    check_size(settings, [8, *settings.hidden, 3], 1, steps)
    limits = {"most_episodes": settings.episodes, "test_episodes": settings.test_episodes}
    circuit = Stage(settings, SIGNALS, limits)
    timing = {"episode_steps": episode_steps, "rest_steps": rest, "solved_steps": round(WINDOW * SOLVED_SECONDS / dt)}
    cart = _add_world(circuit, settings.physics() | limits | timing)
    parameters = settings.physics() | settings.observation_scales() | {"tau_v": settings.tau_v}
    agent = ActorCritic(
        circuit,
        4,
        2,
        neuron,
        *settings.optimisers(),
        parameters=parameters,
        input_equations=OBSERVATION,
        **settings.agent_options(),
    )
    skipped = np.asarray(settings.about_test("skipped", ()), int)  # the steps of each episode before this test
    earlier = int(np.sum(skipped + rest))
    for group, draws in ((cart, len(STATE) * len(skipped)), (agent.actor.layers[-1], earlier)):
        if draws:
            group.stream = advanced(np.asarray(group.variables["stream"].get_value()), draws)
    circuit.place("sense", cart.state_updater)
    circuit.every_step(cart, "judge", JUDGE, "sense")
    log = circuit.add(EventMonitor(cart, "ended", ["lasted", "tested"], name="episode_log"))
    stride = max(round(float(FRAME) / dt), 1)
    sampling = f"tracing*live > 0 and t_in_timesteps % {stride} == {-earlier % stride}"
    trace = Probe(circuit, "example", cart, ["position", "theta"], 1, sampling)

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
            "solved": labelled((), bool(tests.mean() >= SOLVED_SECONDS if settings.only_tests else cart.solved[0])),
            "episodes": labelled((), len(trained)),
            "mean_episode_seconds": labelled((), (trained[-WINDOW:] if len(trained) else tests).mean(), "s"),
            "test_episode_seconds": labelled((), tests.mean(), "s"),
            "learning_rate": labelled((), settings.rate),
        }
        return metrics, {
            "episode": labelled("episode", np.arange(1, len(trained) + 1)),
            "episode_seconds": labelled("episode", trained, "s"),
            "time": labelled("time", np.arange(len(trace["theta"])) * stride * dt, "s"),
            "position": labelled("time", trace["position"][:, 0], "m"),
            "angle": labelled("time", trace["theta"][:, 0], "rad"),
        }

    rates = [optimiser.parameters.get("learning_rate") for optimiser in settings.optimisers()]
    remedy = (
        f"Try lower learning rates (the actor's is {rates[0]}, the critic's {rates[1]}), or faster neurons "
        "(such as a shorter tau_a): this task needs them to follow their input within a few steps."
    )
    return Experiment(circuit, [agent.actor, agent.critic], steps, episode_steps, status, collect, remedy)


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    """Figure 4C: the mean and the quartiles over seeds. A star marks the episode by which all had solved it.

    A seed that has stopped counts with its last value, for as long as another goes on.
    """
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
    if not families:  # nothing was trained, so the last test episode is all there is to see
        for result, style in figures.styled(results):
            axis.plot(result["time"], result["angle"], **style)
        axis.set(xlabel="time in the last test episode (s)", ylabel="angle of the pole (rad)")
        figures.legend(axis)
        return drawn
    ratios = sorted({ratio for _, ratio in families if ratio is not None})
    for (name, ratio), curves in families.items():
        longest = max(map(len, curves))
        padded = np.array([np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves])
        style = {"color": figures.COLOURS.get(name, "black"), "label": figures.plain_text(name)}
        if ratio is not None:
            style = {
                "color": figures.shades(len(ratios))[ratios.index(ratio)],
                "label": f"τ′ = {ratio:g} τ",
                "linestyle": "--",
            }
        episodes = np.arange(1, longest + 1)
        axis.plot(episodes, padded.mean(axis=0), **style)
        axis.fill_between(episodes, *np.percentile(padded, [25, 75], axis=0), color=style["color"], alpha=0.12, lw=0)
        if padded[:, -1].min() >= SOLVED_SECONDS:
            axis.plot(longest, padded[:, -1].mean(), "*", color=style["color"], markersize=11)
    if any(line.get_marker() == "*" for line in axis.lines):
        axis.plot([], [], "*", color="black", label="solved; training stops")
    axis.set(xlabel="episode", ylabel=f"episode length (s), mean of {WINDOW}", ylim=(0, 4.1))
    figures.legend(axis, loc="center left", bbox_to_anchor=(1, 0.5))
    return drawn


def save_animation(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the last test episode of the cart and its pole as an animation.

    Args:
        result: A result of `cartpole`.
        path: The file to write, ending in .gif. One that exists is replaced.
    """
    from matplotlib.animation import FuncAnimation, PillowWriter

    figure, (axis,) = figures.panels(1, size=(5.5, 2.2))
    physics = {"x_limit": X_LIMIT, "x_rewarded": 2.0, "pole_length": 1.0} | result.settings
    edge, length = physics["x_limit"] + 0.2, physics["pole_length"]
    axis.set(xlim=(-edge, edge), ylim=(-0.2, length + 0.2), xlabel="position (m)", ylabel="height (m)", aspect="equal")
    axis.axvspan(-physics["x_rewarded"], physics["x_rewarded"], color="black", alpha=0.05)
    (cart,) = axis.plot([], [], color="black", linewidth=10)
    (pole,) = axis.plot([], [], color=figures.COLOURS.get(result.label, "black"), linewidth=4)

    def draw(frame: int) -> list[Any]:
        x, angle = float(result["position"][frame]), float(result["angle"][frame])
        cart.set_data([x - 0.15, x + 0.15], [0, 0])
        pole.set_data([x, x + length * np.sin(angle)], [0, length * np.cos(angle)])
        axis.set_title(f"{figures.plain_text(result.label)} neurons, t = {float(result['time'][frame]):.2f} s")
        figure.set_layout_engine("none" if frame else "constrained")
        return [cart, pole]

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    FuncAnimation(figure, draw, range(0, result["time"].size, 2)).save(Path(path), PillowWriter(fps=25), dpi=80)


def _shortfall(metrics: Mapping[str, Any]) -> float:
    """Below 1 for a run that was solved, and the lower the sooner. Above 1 for the others, by how far they are off."""
    if metrics["solved"]:
        return float(metrics["episodes"] / (metrics["episodes"] + 1000))
    return float(1 + SOLVED_SECONDS - min(metrics["mean_episode_seconds"], SOLVED_SECONDS))


cartpole = Task("cartpole", CartpoleSettings, build, plot, objective=_shortfall)

"""The bridge to Gymnasium: the agent is Brian objects, and Python steps the environment between its decisions."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import gymnasium
import numpy as np

from brian2fused import Stepper
from networks import ActorCritic, Circuit, FeedforwardNetwork, RecurrentNetwork
from neuron_models import InputError
from neuron_models.errors import warn

from .. import figures
from ..running import backends, values
from ..running.experiment import Experiment, Variables, check_size
from ..running.loading import start_from_weights
from ..running.settings import MOST_STEPS, setting
from ..running.task import Task
from ..running.watch import DivergedError
from ..schedule import Stage
from ..storage.result import Result, labelled
from ..trained import NETWORK_SETTINGS, noted
from .control import ControlSettings
from .gym_environments import (
    environment_identity,
    open_environment,
    own_limit,
    own_registration,
    read_environment,
    registered_limit,
)
from .gym_spaces import Translation, survey

WINDOW = 30
FOR_POLICY = ("weights", "stimulate", "seed", "backend", "precision", "threads")  # beside the network's settings
RATES = {"adam": (1e-4, 1e-3), "sgd": (1e-2, 1e-2)}  # of the actor and the critic
# Each observation is held: it reaches the outputs, the agent decides, the errors reach the synapses, traces commit.
SIGNALS = """
    held_step = t_in_timesteps % hold_steps           : integer
    starting = int(held_step == 0 and live == 0)      : 1
    deciding = int(held_step == decision_step)        : 1
    committing = int(held_step == hold_steps - 1)     : 1
    plastic = training*deciding*live                  : 1
    # Set by the bridge:
    training : 1
    progress : 1
    reward : 1
    failed : 1      # terminated; a truncated episode still counts on its last state's value
    live : 1        # 0 for an episode's first observation
    going_on : 1    # 0 for its last
    episode : 1     # episodes completed
    trained : 1     # those of them that were training
    solved : 1
    tracing : 1
    finished : 1
"""


@dataclass(frozen=True, kw_only=True)
class GymSettings(ControlSettings):
    """An actor-critic learns a Gymnasium environment, online.

    The actor network chooses the actions, and the critic network estimates the reward to come. The result's
    'test_return' is the mean sum of rewards in a test episode. It runs on the back ends 'fused' and 'numpy'.
    """

    env: Any = setting(
        "CartPole-v1",
        read_environment,
        "The id of a Gymnasium environment, or in Python the environment itself. Its observations must be a Box, "
        "and its actions Discrete or a Box.",
    )
    episodes: int = setting(
        1000,
        values.whole(0, 10**7),
        "The largest number of episodes to train for. Training stops earlier once the last 30 reach the "
        "environment's reward threshold on average.",
    )
    test_episodes: int = setting(
        100,
        values.whole(1, 10**6),
        "The number of episodes to test on after the training, with frozen weights and always the likeliest action.",
    )
    neuron_steps: int = setting(
        10,
        values.whole(1, 10_000),
        "For how many time steps of the neurons each observation is held. That must be long enough for it to reach "
        "the output, and for its error to return.",
    )
    episode_steps: int | None = setting(
        None,
        values.whole(),
        "The number of the environment's steps after which an episode is cut off. By default it is the "
        "environment's own limit, or 1,000 if it has none.",
    )
    discount: float = setting(
        0.99,
        values.number(0, 1, inclusive=False),
        "The factor by which a reward counts less for each of the environment's steps that it lies ahead, between 0 "
        "and 1.",
    )
    trace_decay: float = setting(
        0.8,
        values.number(0, 1),
        "The λ of TD(λ), from 0 to 1. At each of the environment's steps, the synapses' eligibility traces shrink "
        "by this factor times `discount`.",
    )
    exploration: float = setting(
        0.5,
        values.number(inclusive=False),
        "The standard deviation of the noise on continuous actions during training, as a share of half their range. "
        "It has no effect on discrete actions.",
    )
    observation_scale: tuple[float, ...] | None = setting(
        None,
        values.several(values.number(inclusive=False), 1, 10**6),
        "The numbers by which the observation's values are divided before the network sees them: one for all, or "
        "one for each. By default each value is centred and scaled by what 2,000 steps with random actions show.",
        many=True,
    )

    def complete(self) -> None:
        super().complete()
        if backends.is_standalone(self):
            raise InputError(
                f"A Gymnasium environment runs in Python, which '{self.backend}' cannot call. Use fused or numpy."
            )
        if self.neuron_steps < (needed := 2 * self.steps_to_output + 1):
            raise InputError(
                f"neuron_steps = {self.neuron_steps} is too few for an observation to reach the output and its error "
                f"to return. Use at least {needed}."
            )
        self._set("registration", own_registration(self.env))  # it travels with the settings to a sweep's workers

    def identifying(self) -> dict[str, Any]:
        """The first release had the default rates among the settings."""
        found = super().identifying() | environment_identity(self.env, getattr(self, "registration", None))
        if self.optimiser == "adam" and not self.given_for("optimiser"):
            usual = zip(("learning_rate", "critic_learning_rate"), RATES["adam"], strict=True)
            found |= {name: rate for name, rate in usual if found[name] is None}
        if self.episode_steps is not None and self.episode_steps > registered_limit(self.env):
            found["episode_limit_raised"] = True  # that release ignored it
        return found

    @classmethod
    def carried_by(cls, result: Result) -> dict[str, Any]:
        return {"observations": {name: result[name].values for name in ("observation_offset", "observation_scale")}}

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """`data` is another environment."""
        changes = {"episodes": 0} | ({} if data is None else {"env": data})
        return changes, {"skipped": noted(result, "skipped", result["episode"].size)}

    def as_trained(self, translation: Translation) -> Translation:
        """With the given network's scale of the observations, unless observation_scale is another."""
        known = {} if self.given_network is None else self.given_network.carried.get("observations", {})
        if known and known["observation_scale"].shape != translation.observation_scale.shape:
            raise InputError(
                f"An observation has {translation.observation_scale.size} values, but the network was trained on "
                f"{known['observation_scale'].size}. Use an environment with the same observations."
            )
        return replace(translation, **known) if self.observation_scale is None else translation

    def default_rate(self) -> float:
        return RATES[self.optimiser][0]

    def default_critic_rate(self) -> float:
        return RATES[self.optimiser][1]


class _Bridge:
    """Steps the environment. Between episodes, all that it knows is in Brian variables, and so in checkpoints."""

    def __init__(
        self,
        settings: GymSettings,
        env: gymnasium.Env[Any, Any],
        circuit: Circuit,
        agent: ActorCritic,
        translation: Translation,
        reward_size: float,
    ) -> None:
        self.settings, self.env, self.translation = settings, env, translation
        self.reward_scale = (1 - settings.discount) / reward_size  # which keeps values near 1
        self.limit = settings.episode_steps or own_limit(env) or 1000
        self.goal = env.spec.reward_threshold if env.spec and env.spec.reward_threshold is not None else np.inf
        self.log = circuit.group(
            "episode_log", settings.episodes + settings.test_episodes, "earned : 1", dtype=np.float64
        )
        self.returns = self.log.variables["earned"].get_value()
        self.signals = {name: circuit.signals.variables[name].get_value() for name in circuit.signals.equations.names}
        output = agent.actor.layers[-1]
        circuit.every_step(output, "note", "likeliest += deciding*(u - likeliest)", "evaluate")
        self.inputs, self.bid, self.likeliest = (
            group.variables[name].get_value()
            for group, name in [(agent.actor.layers[0], "r"), (output, "bid"), (output, "likeliest")]
        )
        self.steps = 0

    def __getitem__(self, name: str) -> int:
        return int(self.signals[name][0])

    def _set(self, **signals: float) -> None:
        for name, value in signals.items():
            self.signals[name][0] = value

    def at_rest(self) -> bool:
        return not self["going_on"]

    def serve(self) -> None:
        if self.at_rest():
            return self._begin()
        outputs = self.bid if self["training"] else self.likeliest
        if not np.isfinite(outputs).all():
            raise DivergedError(
                f"The run diverged: the actor's output became {outputs} in episode {self['episode'] + 1}. "
                "Try lower learning rates."
            )
        observation, reward, terminated, truncated, _ = self.env.step(self.translation.action(outputs))
        self.steps += 1
        self.inputs[:] = self.translation.inputs(observation)
        self.returns[self["episode"]] += float(reward)
        over = terminated or truncated or self.steps >= self.limit
        self._set(reward=float(reward) * self.reward_scale, failed=bool(terminated), live=1, going_on=not over)
        if over:
            self._set(episode=self["episode"] + 1, trained=self["trained"] + self["training"])
        return None

    def _begin(self) -> None:
        settings, episode, trained = self.settings, self["episode"], self["trained"]
        solved = trained >= WINDOW and self.returns[trained - WINDOW : trained].mean() >= self.goal
        training, left = not solved and trained < settings.episodes, settings.test_episodes - (episode - trained)
        self._set(
            solved=solved,
            training=training,
            finished=left == 0,
            tracing=not training and left == 1,
            live=0,
            failed=0,
            reward=0,
        )
        if left:
            number = episode + settings.about_test("skipped", 0)
            seed = int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0])
            self.inputs[:], self.steps = self.translation.inputs(self.env.reset(seed=seed)[0]), 0
            self._set(going_on=1, progress=trained / max(settings.episodes, 1))


def build(settings: GymSettings) -> Experiment:
    with contextlib.ExitStack() as cleanup:
        env = open_environment(getattr(settings, "registration", None) or settings.env, settings.episode_steps)
        if isinstance(settings.env, str):  # an Env object is its owner's to close
            cleanup.callback(env.close)
        experiment = _experiment(settings, env)
        experiment.close = cleanup.pop_all().close
        return experiment


def _experiment(settings: GymSettings, env: gymnasium.Env[Any, Any]) -> Experiment:
    hold = settings.neuron_steps
    check_size(settings, [2 * int(np.prod(env.observation_space.shape or 1)), *settings.hidden], 1, 0, 0)
    translation, reward_size = survey(env, settings.seed, settings.observation_scale)
    translation = settings.as_trained(translation)
    if translation.discrete and not settings.is_default("exploration"):
        warn("exploration has no effect: the actions are discrete.")
    timing = {"hold_steps": hold, "decision_step": hold - 1 - settings.steps_to_output}
    circuit = Stage(settings, SIGNALS, timing)
    parameters = {
        "discount": settings.discount,
        "retention": settings.discount * settings.trace_decay,
        "exploration": settings.exploration,
    }
    agent = ActorCritic(
        circuit,
        translation.observation_scale.size,
        translation.outputs,
        settings.neuron_model(),
        *settings.optimisers(),
        held=True,
        gaussian=not translation.discrete,
        parameters=parameters,
        actor_equations="likeliest : 1",
        **settings.agent_options(),
    )
    bridge = _Bridge(settings, env, circuit, agent, translation, reward_size)

    def status() -> tuple[float, str]:
        done = bridge["episode"]
        share = 1.0 if bridge["finished"] else done / len(bridge.returns)
        return share, f"return {bridge.returns[max(done - WINDOW, 0) : done].mean():.4g}" if done else ""

    def collect() -> tuple[Variables, Variables]:
        if not bridge["finished"]:
            raise InputError(f"The episodes took over {MOST_STEPS:,} neuron steps, which is the limit. Use fewer.")
        trained, tests = np.split(bridge.returns[: bridge["episode"]], [bridge["trained"]])
        metrics = {
            "solved": labelled((), bool(tests.mean() >= bridge.goal)),
            "episodes": labelled((), len(trained)),
            "test_return": labelled((), tests.mean()),
            "learning_rate": labelled((), settings.rate),
        }
        arrays = {field.name: np.asarray(getattr(translation, field.name)) for field in fields(translation)}
        return metrics, {
            "episode": labelled("episode", np.arange(1, len(trained) + 1)),
            "episode_return": labelled("episode", trained),
            "test_returns": labelled("test_episode", tests),
            **{
                name: labelled(tuple(f"{name.split('_')[0]}_axis{k}" for k in range(a.ndim)), a)
                for name, a in arrays.items()
            },
        }

    steps = min((len(bridge.returns) * (bridge.limit + 1) + 2) * hold, MOST_STEPS)
    remedy = "Try lower learning rates."
    return Experiment(
        circuit, [agent.actor, agent.critic], steps, hold, status, collect, remedy, bridge.serve, bridge.at_rest
    )


class Policy:
    """The trained actor of a `gym` result, for your own loop: `action = policy(observation)`.

    It takes the likeliest action, and does not learn. Call `reset` at the start of each episode.

    Args:
        result: A result of `gym`.
        **changes: Changes to the network, such as `silence` or `weights`, as in `Result.evaluate`. A result holds no
            functions, so a neuron that uses one of yours must be given again here.
    """

    def __init__(self, result: Result, **changes: Any) -> None:
        if result.task != "gym":
            raise InputError(f"A policy needs a result of 'gym', not of '{result.task}'.")
        idle = GymSettings.__dataclass_fields__.keys() - {*NETWORK_SETTINGS, *FOR_POLICY}
        for name in sorted(changes.keys() & idle):
            warn(f"{name} has no effect: a policy is only the trained actor. Use result.evaluate({name}=...).")
        taken = {name: value for name, value in changes.items() if name not in idle}
        given = gym.for_testing(result, None, taken | {"attach": None})  # which a policy goes without
        del given["attach"]
        settings = GymSettings.read(given | {"env": "unused"})
        arrays: dict[str, Any] = {field.name: result[field.name].values for field in fields(Translation)}
        self._translation = Translation(**{**arrays, "discrete": bool(arrays["discrete"])})
        layers = [self._translation.observation_scale.size, *settings.hidden, self._translation.outputs]
        kind = RecurrentNetwork if settings.rule_model().recurrent else FeedforwardNetwork
        options = {"bias": True, "start": "settled", "name": "actor", **settings.network_options()}
        backends.check(settings)
        with backends.activated(settings):
            circuit = Stage(settings, "starting : 1")
            actor = kind(circuit, layers, settings.neuron_model(), None, **options)
            circuit.learned += actor.learned
            start_from_weights(settings, circuit, "actor_")
            output = circuit.group("output", layers[-1], "likeliest : 1", actor.layers[-1].namespace)
            output.variables.add_reference("u", actor.layers[-1])
            circuit.every_step(output, "note", "likeliest = u", "evaluate")
            self._stepper = Stepper(circuit.network())
        arrays = {"r": actor.layers[0], "likeliest": output, "starting": circuit.signals}
        self._inputs, self._outputs, self._starting = (
            group.variables[name].get_value() for name, group in arrays.items()
        )
        self._lag, self._hold = settings.steps_to_output, settings.neuron_steps
        self.reset()

    def reset(self) -> None:
        """Make the neurons forget the last episode. They start at equilibrium with the next observation."""
        self._starting[0] = 1

    def __call__(self, observation: Any) -> Any:
        """Show the actor one observation for `neuron_steps` time steps, and return its action.

        Args:
            observation: What the environment's `reset` or `step` gave, in its own units.
        """
        self._inputs[:] = self._translation.inputs(observation)
        self._stepper.advance(1)
        self._starting[0] = 0
        self._stepper.advance(self._hold - self._lag - 1)
        action = self._translation.action(self._outputs)
        self._stepper.advance(self._lag)
        return action


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, (axis,) = figures.panels(1, ax=ax, size=(5.5, 3.4))
    for result, style in figures.styled(results):
        axis.plot(result["episode"], figures.rolling_mean(result["episode_return"].values, WINDOW), **style)
        axis.plot(result["episode"].size, result["test_return"], "*", color=style["color"], markersize=10)
    axis.plot([], [], "*", color="black", label="test")
    axis.set(xlabel="episode", ylabel=f"return, mean of {WINDOW}")
    figures.legend(axis)
    return drawn


gym = Task("gym", GymSettings, build, plot, positional=["env"], objective=lambda metrics: -metrics["test_return"])

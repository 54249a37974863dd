"""Cartpole, the Gymnasium bridge, and the reach."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image

from neuron_models import NeuronModel
from protocols import InputError, Policy, cartpole, gym, load, reach, save_animation

OWN = NeuronModel("du/dt = (f - u + 50*tanh(f - a))/(100*ms) : 1\nda/dt = (f - a)/(2*ms) : 1")


def test_the_physics_is_gymnasiums():
    ours, theirs = gymnasium.make("ProspectiveCartPole-v0").unwrapped, gymnasium.make("CartPole-v1").unwrapped
    theirs.tau, rng = 1e-3, np.random.default_rng(0)
    for seed in range(3):
        ours.reset(seed=seed), theirs.reset(seed=seed)
        ended, rewards = False, []
        while not ended:
            action = int(rng.integers(2))
            state, reward, ended, _, _ = ours.step(action)
            assert theirs.step(action)[2] == ended
            np.testing.assert_allclose(state, theirs.state, rtol=0, atol=1e-9)
            rewards.append(reward)
        assert len(rewards) > 100 and rewards[0] == 1 and rewards[-1] == 0


@pytest.mark.filterwarnings("ignore:.*Box observation space")
def test_the_environment_passes_gymnasiums_check():
    assert check_env(gymnasium.make("ProspectiveCartPole-v0").unwrapped) is None


def test_prospective_neurons_learn_to_balance_and_leaky_ones_do_not(tmp_path):
    prospective, leaky = (cartpole(neuron=name, episodes=1200, progress=False) for name in ("prospective", "leaky"))
    means = np.convolve(prospective["episode_seconds"], np.ones(30) / 30, "valid")
    assert prospective.metrics["mean_episode_seconds"] > 1.5 > 0.7 > leaky.metrics["mean_episode_seconds"]
    assert means.max() > 3
    assert leaky.metrics["episodes"] == 1200 and not leaky.metrics["solved"]
    assert (means[:-1] < 3.9).all() and prospective.metrics["solved"] == (means[-1] >= 3.9)
    save_animation(prospective, tmp_path / "agent.gif")
    with Image.open(tmp_path / "agent.gif") as animation:
        assert animation.n_frames > 20


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        (cartpole, {"episodes": 3, "test_episodes": 1}),
        (reach, {"sequences": 1, "test_sequences": 1, "memory": [3, 2], "hidden": [7]}),
    ],
    ids=["cartpole", "reach"],
)
@pytest.mark.slow
def test_cpp_standalone_agrees_for_a_users_neuron(task, settings):
    fused, other = (
        task(neuron=OWN, backend=name, precision="float64", progress=False, **settings)
        for name in ("fused", "cpp_standalone")
    )
    for name, weights in fused.weights.items():
        assert weights.any()
        np.testing.assert_allclose(other.weights[name], weights, rtol=0, atol=1e-7 * np.abs(weights).max())


class Matching(gymnasium.Env):
    """Pays for an action near the observation, which is far from unit scale. Episodes have 5 steps."""

    def __init__(self, actions, terminates=False):
        self.observation_space, self.action_space = gymnasium.spaces.Box(900, 1100, (1,)), actions
        self.terminates, self.seeds = terminates, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seeds.append(seed)
        self.steps = 0
        return self._observe(), {}

    def _observe(self):
        self.wanted = self.np_random.uniform(-1, 1)
        return np.array([1000 + 100 * self.wanted], np.float32)

    def step(self, action):
        assert self.action_space.contains(action)
        reward, self.steps = 1 - float(np.sum(action - self.wanted)) ** 2, self.steps + 1
        return self._observe(), reward, self.terminates and self.steps == 5, not self.terminates and self.steps == 5, {}


@pytest.mark.parametrize(
    "actions", [gymnasium.spaces.Discrete(3, start=-1), gymnasium.spaces.Box(-2, 2, (1,))], ids=["discrete", "box"]
)
@pytest.mark.slow
def test_the_bridge_learns_and_gives_a_policy_for_the_users_own_loop(actions, tmp_path):
    env = Matching(actions)
    result = gym(
        env,
        episodes=600,
        test_episodes=20,
        discount=0.1,
        trace_decay=0,
        learning_rate=2e-3,
        out=tmp_path,
        progress=False,
    )
    assert result.metrics["test_return"] > 4 > 2 > result["episode_return"][:10].mean()
    policy, earned = Policy(load(tmp_path)), 0
    observation, _ = env.reset(seed=env.seeds[-1])
    for _ in range(5):
        observation, reward, *_ = env.step(policy(observation))
        earned += reward
    assert earned == pytest.approx(float(result["test_returns"][-1]), rel=1e-4)


def test_a_policy_takes_the_changes_that_evaluate_takes():
    result = gym("CartPole-v1", episodes=0, test_episodes=1, hidden=4, backend="numpy", progress=False)
    observations = np.random.default_rng(0).normal(size=(6, 4))
    with pytest.warns(UserWarning, match="observation_scale has no effect"):
        policies = [Policy(result, observation_scale=1, weights={"actor_bias2.w": row[None]}) for row in np.eye(2)]
    assert [{policy(each) for each in observations} for policy in policies] == [{0}, {1}]


def test_a_truncated_episode_keeps_its_future_and_a_terminated_one_does_not():
    def value(terminates):
        env = gymnasium.wrappers.TransformReward(Matching(gymnasium.spaces.Discrete(2), terminates), lambda _: 1.0)
        result = gym(
            env, episodes=400, test_episodes=5, discount=0.9, trace_decay=0, record="agent.value", progress=False
        )
        return float(result["agent.value"][-20:].median())

    # In units of reward/(1 - discount): it never ends, or ends with probability 1/5 in each step.
    assert value(False) == pytest.approx(1, abs=0.1) and value(True) == pytest.approx(0.1 / (1 - 0.9 * 0.8), abs=0.1)


@pytest.mark.slow
def test_the_bridge_is_seeded():
    first, again, other = (
        gym("CartPole-v1", episodes=15, test_episodes=1, seed=seed, progress=False)["episode_return"]
        for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)


def test_unsupported_environments_are_refused_by_name():
    for env, message in [
        ("FrozenLake-v1", "is a Discrete, and only Box"),
        (Matching(gymnasium.spaces.MultiBinary(2)), "is a MultiBinary"),
        ("Nope-v0", "cannot make"),
    ]:
        with pytest.raises(InputError, match=message):
            gym(env)


@pytest.mark.slow
def test_the_reach_needs_memory_and_gains_from_learning_it():
    def loss(**settings):
        return reach(sequences=120, test_sequences=10, progress=False, **settings)

    rtrl, spatial, none = loss(), loss(rule="spatial"), loss(memory=0)
    assert (
        1.5 * rtrl.metrics["normalized_loss"]
        < spatial.metrics["normalized_loss"]
        < 0.8
        < none.metrics["normalized_loss"]
    )
    angles = np.arange(8) * np.pi / 4
    np.testing.assert_allclose(rtrl["target"][:, -1], np.transpose([np.cos(angles), np.sin(angles)]), atol=1e-6)
    assert len(rtrl.plot().axes) == 2


class Stay(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-1, 1, (1,)), gymnasium.spaces.Discrete(2, start=3)

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert type(action) is type(self.action_space.sample()) and action in self.action_space
        return np.zeros(1, np.float32), 1.0, False, False, {}


def test_an_unregistered_environment_keeps_its_time_limit_and_its_type_of_action():
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.wrappers.TimeLimit(Stay(), 1010))
    assert gym(env, episodes=0, test_episodes=1, hidden=8).metrics["test_return"] == 1010

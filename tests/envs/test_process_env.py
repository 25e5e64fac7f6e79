import sys
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from nudge_gym import OptimalNudgingAgent, Process, evaluate, evaluate_gain, solve
from nudge_gym.envs.tasks import make_task
from nudge_gym.models.process import survey


class Shop(NamedTuple):
    jobs: int
    mode: str


def events(shop, action):
    yield 1.0, shop._replace(jobs=shop.jobs + 1), 0.5
    yield {"slow": 1.2, "fast": 3.0}[action] * (shop.jobs > 0), Shop(shop.jobs - 1, action)


def actions(shop):
    return ["slow", "fast"] if shop.jobs else ["slow"]


SHOP = Process.from_rates(Shop(0, "slow"), actions, events, lambda s, a: -s.jobs - 6 * (a == "fast"))
SMALL = SHOP.capped({"jobs": 12})


@pytest.fixture(autouse=True)
def short_survey(monkeypatch):
    monkeypatch.setattr(survey, "MOST_STATES", 100)


@pytest.mark.parametrize("observation", ["variables", "features", "index", lambda shop: [shop.jobs]])
def test_each_kind_of_observation(observation):
    env = gym.make("Process-v0", process=SMALL, observation=observation).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)
    np.testing.assert_array_equal(env.observations(), [env.observe(state) for state in env.model.states])
    assert env.finite and all(map(env.observation_space.contains, env.observations()))


@pytest.mark.parametrize("random_durations", [False, True])
def test_an_unbounded_process_is_sampled_to_its_exact_gain(random_durations):
    env = gym.make("Process-v0", process=SHOP, random_durations=random_durations)
    assert isinstance(env.observation_space, spaces.Box) and not env.unwrapped.finite
    found = evaluate_gain(lambda seen: 1, env, 30_000, seed=0)  # With no job, "slow" is taken.
    assert found.gain == pytest.approx(0.5 - 0.5 - 6 / 3, rel=0.03)
    assert env.reset(options={"state": (10**6, "fast")})[0].tolist() == [10**6, 1]


def test_a_table_learns_an_unbounded_process_within_bounds():
    env = gym.make("Process-v0", process=SHOP, bounds={"jobs": 12})
    assert env.observation_space == spaces.MultiDiscrete([13, 2])
    agent = OptimalNudgingAgent(env, seed=0).learn(30_000)
    wide = SHOP.capped({"jobs": 60})
    task = env.unwrapped

    def learnt(shop):
        return task.actions[agent.predict(task.observe(shop))[0]] if shop.jobs else "slow"

    assert evaluate(wide, learnt) == pytest.approx(solve(wide).gain, rel=0.05)


def test_copies_in_a_vector_are_independent():
    envs = gym.make_vec("Process-v0", 3, process=SHOP)
    envs.reset(seed=0)
    costs = envs.step([0, 0, 0])[4]["cost"]
    assert len(set(costs)) == 3 and envs.get_attr("state") == (Shop(1, "slow"),) * 3


def test_an_action_first_offered_far_away_must_be_listed():
    far = Process(
        0, lambda s: ["on", "back"] if s == 500 else ["on"], lambda s, a: [(1, (s + 1) * (a == "on"), 0)]
    )
    with pytest.raises(ValueError, match=r"State 500 offers the action 'back'.*actions="):
        gym.make("Process-v0", process=far).reset(options={"state": 500})
    env = gym.make("Process-v0", process=far, actions=["back", "on"])
    assert env.reset(options={"state": 500})[1]["action_mask"].tolist() == [1, 1] and env.step(0)[0] == [0]


def test_a_task_by_module_and_name(tmp_path, monkeypatch):
    (tmp_path / "my_ring.py").write_text(
        "from nudge_gym import Process\n"
        "def ring(size=3): return Process(0, ['on'], lambda s, a: [(1, (s + 1) % size, s)])\n"
        "three = ring()\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    assert make_task("my_ring:three").observation_space == spaces.Discrete(3)
    assert make_task("my_ring.py:ring", {"size": 5, "observation": "index"}).observation_space.n == 5
    for name, params, cause in [
        ("my_ring:four", {}, "Its processes are: three"),
        ("my_ring:ring", {"length": 2}, "length"),
        ("my_rung:ring", {}, "Cannot import my_rung"),
    ]:
        with pytest.raises(ValueError, match=cause):
            make_task(name, params)


def test_stable_baselines_trains_on_it():
    contrib = pytest.importorskip("sb3_contrib")
    env = gym.make("Process-v0", process=SHOP, observation="features")
    model = contrib.MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    assert model.predict(env.reset()[0], action_masks=env.unwrapped.action_masks())[0] == 0

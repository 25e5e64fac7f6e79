"""The tasks with many items, a cycle or hidden state, against the costs that their sources list."""

import gymnasium as gym
import numpy as np
import pytest
from caveats import expects
from gymnasium.utils.env_checker import check_env
from scipy.optimize import linprog

from nudge_gym import evaluate_gain
from nudge_gym.core.codec import Codec
from nudge_gym.envs import restless_bandit
from nudge_gym.envs.standard import Heuristic

FRESHEST = {"shelf_life": 5, "lead_time": 2, "customers": "freshest", "max_order": 14}
TASKS = {
    "Depot": ({}, {"safety": 3.4}),
    "Perishable": (FRESHEST, {"level": 14}),
    "RestlessBandit": ({}, {}),
    "Autoscaling": ({}, {"headroom": 1.05, "drain": 0.22, "band": 1.0}),
    "ShiftingDemand": ({}, {"low": 12.0, "high": 32.0}),
    "ReentrantLine": ({"action": "priorities"}, {}),
}


def made(name):
    options, settings = TASKS[name]
    env = gym.make(f"{name}-v0", **options).unwrapped
    rule_name, rule = next(iter(env.parameters.rules().items()))
    return env, Heuristic(rule_name, settings, rule.act, env)


@expects()
@pytest.mark.parametrize(
    ("name", "steps", "gain", "tolerance"),
    [
        ("Depot", 4 * 10**6, -8.297 * 1.001, 0.006),
        ("Perishable", 10**7, -64.18, 0.002),
        ("RestlessBandit", 10**5, 0.932 * 0.1238, 0.003),
        ("Autoscaling", 2 * 10**6, -12.6, 0.01),
        ("ReentrantLine", 5 * 10**7, -14.33, 0.03),
    ],
)
def test_the_usual_rule_has_its_listed_cost(name, steps, gain, tolerance):
    env, rule = made(name)
    assert evaluate_gain(rule, env.process, steps, seed=0).gain == pytest.approx(gain, rel=tolerance)


def test_the_bounds_are_the_listed_ones():
    bounds = [gym.make("Depot-v0", stores=n).unwrapped.parameters.bound for n in (10, 50)]
    assert np.round(bounds, 3).tolist() == [8.297, 8.118]
    balance = (
        (np.eye(3) - restless_bandit.CHANCES / restless_bandit.CHANCES.sum(2, keepdims=True)).reshape(6, 3).T
    )
    rows = [*balance, np.ones(6), np.repeat([0, 1], 3)]
    relaxed = linprog(-np.append(np.zeros(3), restless_bandit.REWARDS), A_eq=rows, b_eq=[0, 0, 0, 1, 0.4])
    assert round(-relaxed.fun, 4) == 0.1238


@expects(".*For Box action spaces, we recommend using a symmetric")
@pytest.mark.parametrize("name", TASKS)
def test_the_checker_passes_and_the_rule_acts_alike_from_observations(name):
    env, rule = made(name)
    check_env(env)
    vector = gym.make_vec(f"{name}-v0", 2, **TASKS[name][0])
    observation, memory = env.reset(seed=1)[0], None
    vector.reset(seed=1)
    for _ in range(30):
        action, memory = rule.predict(observation, memory)
        label = rule(env.state if rule.has_memory else env.process.observed(env.process.label(env.state)))
        assert np.allclose(action, env.simulator.action_rows([label])[0], atol=1e-3)
        observation, reward, *_ = env.step(action)
        seen, rewards, *_ = vector.step(np.array([action] * 2))
        assert np.array_equal(seen[0], observation) and rewards[0] == pytest.approx(reward, rel=1e-12)


@expects()
def test_the_filter_remembers_through_wrappers_and_beats_a_fixed_level():
    env, rule = made("ShiftingDemand")
    filtered = evaluate_gain(rule, env.process, 10**6, seed=0).gain
    wrapped = gym.wrappers.TransformReward(gym.make("ShiftingDemand-v0"), float)
    low, high = evaluate_gain(rule, wrapped, 5000, seed=0, confidence=0.999).interval
    fixed = evaluate_gain(
        lambda seen: min(max(29 - seen["stock"] - seen["due"], 0), 20), env.process, 10**6, seed=0
    )
    assert fixed.gain < low < filtered < high


@pytest.mark.parametrize("name", TASKS)
def test_stable_baselines_trains_on_it(name):
    model = pytest.importorskip("stable_baselines3").PPO(
        "MlpPolicy", made(name)[0], n_steps=32, batch_size=32, n_epochs=1, seed=0
    )
    before = model.policy.parameters_to_vector()
    assert np.abs(model.learn(32).policy.parameters_to_vector() - before).max() > 0


@pytest.mark.parametrize(
    ("name", "options", "first", "shapes"),
    [
        ("Depot", {"stores": 4}, [3, 4, 5, 6], ((4, 4), (4, 1))),
        ("RestlessBandit", {"arms": 5}, [0], ((5, 1), (5, 1))),
        ("ReentrantLine", {"action": "priorities"}, [0], ((6, 1), (6, 1))),
        ("Fleet", {}, [0], ((8, 1), (8, 1))),
        ("BinPacking", {}, [1], ((3, 1), (3, 0))),
    ],
)
def test_the_items_of_a_task(name, options, first, shapes):
    items = Codec.of(gym.make(f"{name}-v0", **options)).items
    assert (
        items.observations[0].tolist() == first and (items.observations.shape, items.actions.shape) == shapes
    )

"""The standard tasks against optima that were computed apart from this package, or published."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from nudge_gym import SMDP, ModelError, evaluate, solve

STANDARD = ["LostSales-v0", "CrissCross-v0", "ReentrantLine-v0", "Perishable-v0"]
SMALL = {
    "LostSales-v0": {"lead_time": 3, "mean": 2.0, "demand": "geometric"},
    "CrissCross-v0": {"load": "BH", "capacity": 4},
    "Perishable-v0": {"shelf_life": 3, "max_order": 4},
}
LOST_SALES = {
    ("poisson", 4): (4.0407, 4.3953, 4.5987),
    ("poisson", 9): (5.4382, 6.0936, 6.5314),
    ("geometric", 4): (9.8175, 10.2402, 10.4667),
    ("geometric", 39): (23.8657, 26.2138),
}


def task(name, **arguments):
    return gym.make(name, **arguments).unwrapped


def run(name, choose, copies, steps, **arguments):
    """The gain of a policy over many copies, after a fifth as many steps of warming up."""
    envs, totals = gym.make_vec(name, copies, **arguments), np.zeros(2)
    observations, _ = envs.reset(seed=0)
    for step in range(-steps // 5, steps):
        observations, rewards, _, _, infos = envs.step(choose(observations))
        totals += (step >= 0) * np.array([rewards.sum(), infos["cost"].sum()])
    return totals[0] / totals[1]


@pytest.mark.parametrize(("demand", "penalty"), LOST_SALES)
def test_lost_sales_optima(demand, penalty):
    for lead_time, expense in enumerate(LOST_SALES[demand, penalty], start=1):
        model = task("LostSales-v0", lead_time=lead_time, penalty=penalty, demand=demand).model
        assert round(-solve(model).gain, 4) == expense


@pytest.mark.parametrize(
    ("load", "expense"), [("IL", 0.6707), ("BL", 0.8433), ("IM", 2.0836), ("BM", 2.8289)]
)
def test_criss_cross_optima(load, expense):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # These capacities are ample.
        assert -solve(task("CrissCross-v0", load=load).model).gain == pytest.approx(expense, abs=1e-4)


def test_criss_cross_agrees_with_value_iteration_on_its_uniformised_chain():
    values = np.zeros((16,) * 3)
    one, two, three = np.indices(values.shape)
    ready = (one > 0) & (two < 15), three > 0
    for _ in range(1500):
        served = values[one - 1, np.minimum(two + 1, 15), three], values[one, two, three - 1]
        first = np.where(np.any(ready, axis=0), np.where(ready, served, np.inf).min(axis=0), values)
        arrivals = values[np.minimum(one + 1, 15), two, three] + values[one, two, np.minimum(three + 1, 15)]
        ahead = (
            one + two + three + 0.3 * arrivals + 1.5 * values[one, np.maximum(two - 1, 0), three] + 2 * first
        )
        values = (ahead - ahead[0, 0, 0]) / 4.1
    assert -solve(task("CrissCross-v0", load="IL").model).gain == pytest.approx(ahead[0, 0, 0], abs=1e-10)


@pytest.mark.parametrize(
    ("shelf_life", "max_order", "states", "gain"), [(2, 10, 121, 2.21514), (3, 15, 4096, 2.39851)]
)
def test_perishable_optima(shelf_life, max_order, states, gain):
    model = task("Perishable-v0", shelf_life=shelf_life, max_order=max_order).model
    assert (model.n_states, round(solve(model).gain, 5)) == (states, gain)


@pytest.mark.parametrize(("lead_time", "excess"), [(1, 3.0), (2, 5.5)])
def test_the_best_base_stock_rule_has_its_known_excess(lead_time, excess):
    env = task("LostSales-v0", lead_time=lead_time, max_order=20)
    best = solve(env.model).gain
    plain, capped = (evaluate(env.model, rule) for rule in env.heuristics().values())
    assert round(100 * (plain / best - 1), 1) == excess
    assert plain < capped <= best


def test_the_tuned_threshold_is_the_best_one():
    env = task("CrissCross-v0", capacity=12)
    one, two, three = env.model.variables.values()
    serves_one = [(one > 0) & (two < 12) & ((two < limit) | (three == 0)) for limit in range(13)]
    gains = [evaluate(env.model, (~flags & (three > 0)).astype(int)) for flags in serves_one]
    rules = env.heuristics()
    assert evaluate(env.model, rules["threshold"]) == pytest.approx(max(gains))
    assert evaluate(env.model, rules["priority"]) == pytest.approx(max(gains[0], gains[-1]))


def test_last_buffer_first_leaves_classes_3_and_6_a_jackson_tandem():
    rule = task("ReentrantLine-v0").heuristics()["last-buffer-first"]
    envs, jobs, clock = gym.make_vec("ReentrantLine-v0", 256), np.zeros(6), 0.0
    seen, _ = envs.reset(seed=0)
    for _ in range(2000):
        after, rewards, _, _, infos = envs.step(rule.predict(seen)[0])
        np.testing.assert_allclose(rewards, -seen.sum(axis=1) * infos["cost"])
        jobs, clock, seen = jobs + infos["cost"] @ seen, clock + infos["cost"].sum(), after
    load = 9 / 140 * np.array([4, 1])
    assert jobs[[2, 5]] / clock == pytest.approx(load / (1 - load), rel=0.04)


@pytest.mark.filterwarnings("ignore:The cap")
@pytest.mark.parametrize("name", SMALL)
def test_sampling_earns_the_models_gain(name):
    env = task(name, **SMALL[name])
    best, table = solve(env.model), np.zeros(env.observation_space.nvec, int)
    table[tuple(env.observations().T)] = best.policy
    assert run(name, lambda seen: table[tuple(seen.T)], 256, 1000, **SMALL[name]) == pytest.approx(
        best.gain, rel=0.01
    )


@pytest.mark.parametrize("name", SMALL)
def test_both_ways_of_listing_give_the_same_model(name):
    env = task(name, **SMALL[name])
    process = copy.copy(env.process)
    process.compiled = False
    plain = SMDP.from_process(process)
    assert plain.states == list(env.model.states) and plain.actions == env.model.actions
    for field in ("indptr", "next_state", "probability", "reward", "cost", "mask"):
        np.testing.assert_allclose(getattr(plain, field), getattr(env.model, field), 1e-13)


@pytest.mark.parametrize("observation", ["variables", "features", "index"])
@pytest.mark.parametrize("name", SMALL)
def test_heuristics_and_batches_follow_the_observation(name, observation):
    env = task(name, observation=observation, **SMALL[name])
    seen = env.observations()
    np.testing.assert_allclose(seen, [env.observe(state) for state in env.model.states])
    for rule in env.heuristics().values():
        actions = rule.predict(seen)[0]
        assert [env.actions[action] for action in actions] == [rule(state) for state in env.model.states]
        assert (
            env.model.mask[np.arange(len(seen)), actions].all() and rule.predict(seen[-1])[0] == actions[-1]
        )


@pytest.mark.parametrize("observation", ["variables", "features"])
@pytest.mark.parametrize("name", STANDARD)
def test_gymnasiums_checker_has_no_complaint_and_copies_go_on_alike(name, observation):
    env = gym.make(name, observation=observation)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
    env.reset(seed=1)
    twin = pickle.loads(pickle.dumps(env))
    assert [env.step(1)[1] for _ in range(30)] == [twin.step(1)[1] for _ in range(30)]


def test_the_reentrant_line_has_no_model():
    env = task("ReentrantLine-v0")
    with pytest.raises(ModelError, match="unbounded"):
        _ = env.model
    assert not env.finite


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("LostSales-v0", {"demand": "normal"}, "poisson"),
        ("LostSales-v0", {"lead_time": 1.5}, "whole number"),
        ("CrissCross-v0", {"load": "heavy"}, "IL, BL"),
        ("CrissCross-v0", {"capacity": 0}, "capacity"),
        ("ReentrantLine-v0", {"stations": 30}, "from 2 to 7"),
        ("Perishable-v0", {"shelf_life": 0}, "shelf_life"),
    ],
)
def test_bad_parameters_name_the_cause(name, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(name, **arguments)

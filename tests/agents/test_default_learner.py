"""``OptimalNudgingAgent(env).learn(n)``, with no other argument."""

import math

import gymnasium as gym
import numpy as np
import oracle
import pytest
from caveats import UNTRIED, expects
from known_tasks import CASES, Foreign, regret, rescaled, table_env

from nudge_gym import SMDP, OptimalNudgingAgent, solve

TASKS = {
    **{name: lambda name=name: table_env(name) for name in CASES},
    **{
        name: lambda name=name: gym.make(f"{name}-v0")
        for name in ("AccessControl", "Maintenance", "Inventory", "Queue", "RandomSMDP")
    },
    "long river": lambda: gym.make("RiverSwim-v0", n_states=10),
    "noisy": lambda: gym.make("RandomSMDP-v0", n_states=10, reward_noise=5.0, random_durations=True),
}


def learn(env, steps=100_000, seed=0, **options):
    return OptimalNudgingAgent(env, seed=seed).learn(steps, **options)


@pytest.mark.parametrize("name", TASKS)
def test_the_policy_is_near_optimal_and_the_interval_honest(name):
    env = TASKS[name]()
    best = oracle.optimal_gain(env.unwrapped.model)
    agents = [learn(env, seed=seed) for seed in range(500, 520)]
    low, high = np.array([agent.interval for agent in agents]).T
    error = np.sqrt(np.mean([(agent.gain - best) ** 2 for agent in agents]))
    assert np.mean([regret(env, agent.policy) for agent in agents[:5]]) < 0.01
    assert np.mean((low <= best + 1e-12) & (best - 1e-12 <= high)) >= 0.9
    assert np.median(high - low) / 2 <= max(4 * error, 1e-6 * abs(best))


@pytest.mark.parametrize(
    "units", [{"reward": 1e-4}, {"reward": 1e4}, {"cost": 1e-4}, {"cost": 1e4}, {"shift": -1e3}]
)
def test_units_do_not_change_the_policy(units):
    model = gym.make("RandomSMDP-v0").unwrapped.model
    plain, changed = (learn(table_env(rescaled(model, **each)), 30_000) for each in ({}, units))
    assert (plain.policy == changed.policy).all()


def test_no_state_has_to_recur_under_every_policy():
    # Each state can keep itself. The start pays least, and the best one lies behind a costly move.
    P = np.zeros((3, 2, 3))
    P[range(3), 0, range(3)] = P[range(3), 1, [1, 2, 0]] = 1
    agent = learn(
        table_env(SMDP.from_arrays(P, [[1, -30], [2, -30], [6, 0]], [[1, 1], [1, 1], [2, 1]])), 5000
    )
    assert (list(agent.policy), agent.recurrent_state) == ([1, 1, 0], 2)
    assert agent.gain == pytest.approx(3)


def test_a_large_deterministic_task_is_covered_in_about_two_samples_per_pair():
    env = gym.make("Tracking-v0")
    agent = learn(env, seed=500)
    assert not agent.caveats and agent.interval == pytest.approx([solve(env.unwrapped.model).gain] * 2)


def test_wrong_actions_are_among_those_marked_unsure():
    env = gym.make("AccessControl-v0")
    agents = [learn(env, 1_000_000, seed) for seed in range(5)]
    wrong = np.array([agent.policy for agent in agents]) != solve(env.unwrapped.model).policy
    unsure = np.array([agent.unsure for agent in agents])
    assert unsure[wrong].mean() >= 0.85 and unsure.mean() < 0.35


def test_a_start_that_is_never_seen_again():
    P = [[[0, 1, 0]] * 2, [[0, 0.5, 0.5], [0, 0, 1]], [[0, 1, 0]] * 2]
    env = table_env(SMDP.from_arrays(P, [[99, 99], [1, 3], [0, 1]]), start=0)
    assert learn(env, 5000).gain == pytest.approx(2)


def test_a_run_in_parts_equals_a_run_in_one():
    env = gym.make("Queue-v0")
    whole = learn(env, 50_000).history
    parts = learn(env, 777)
    assert parts.gain != whole[-1].gain
    assert parts.learn(20_000).learn(29_223).history == whole


def test_a_tolerance_stops_the_run_soon_after_it_is_met():
    agent = learn(gym.make("AccessControl-v0"), 10**8, tolerance=0.05)
    assert 0.035 < agent.interval[1] - agent.interval[0] <= 0.05


def test_too_little_data_gives_a_warning_and_no_bound():
    with pytest.warns(UserWarning) as caught:
        agent = learn(gym.make("RandomSMDP-v0", n_states=500), 600)
    assert "never tried" in str(caught[0].message) and "too few" in str(caught[1].message)
    assert agent.interval == (-math.inf, math.inf) and len(agent.caveats) == 2


@pytest.mark.parametrize("steps", [0, 1, 2, 7])
@expects(UNTRIED, "The samples so far give no", "The policy's most visited state")
def test_a_tiny_budget_is_kept_and_claims_nothing(steps):
    agent = learn(gym.make("Maintenance-v0"), steps)
    assert (agent.num_timesteps, agent.interval) == (steps, (-math.inf, math.inf))
    assert agent.caveats and len(agent.policy) == 12


def test_samples_alone_give_the_same_result_as_a_table():
    assert learn(Foreign("gosavi_smdp"), 4000).history == learn(table_env("gosavi_smdp"), 4000).history


@pytest.mark.parametrize("name", ["AccessControl", "Maintenance", "Inventory", "riverswim", "two_loop"])
def test_the_model_free_learner_needs_no_settings_either(name):
    env = TASKS[name]()
    agent = OptimalNudgingAgent(env, "two-tables", seed=0).learn(1_000_000)
    assert regret(env, agent.policy) < 0.01
    assert agent.gain == pytest.approx(oracle.optimal_gain(env.unwrapped.model), rel=0.03)

"""``online=True``: losing little reward while learning."""

import math

import gymnasium as gym
import numpy as np
import pytest
from caveats import THIN, UNTRIED, expects
from known_tasks import Foreign, regret, rescaled, table_env

from nudge_gym import SMDP, OptimalNudgingAgent, solve

SPARING = "To lose little reward"


def learn(env, steps, seed=0, online=True):
    return OptimalNudgingAgent(env, seed=seed, online=online).learn(steps)


def lost(env, agent):
    return np.nansum(agent.run.pair_visits * solve(env.unwrapped.model).loss)


@pytest.mark.parametrize("name", ["Inventory-v0", "RandomSMDP-v0", "Maintenance-v0"])
@expects(SPARING, THIN)
def test_it_loses_far_less_than_the_default_and_still_learns(name):
    env = gym.make(name)
    sparing, usual = ([learn(env, 50_000, seed, online) for seed in range(3)] for online in (True, False))
    assert sum(lost(env, agent) for agent in sparing) < sum(lost(env, agent) for agent in usual) / 2
    assert np.median([regret(env, agent.policy) for agent in sparing]) < 0.02


@expects(SPARING, THIN)
def test_no_seed_stays_at_the_bank():
    # On one seed in five, the first three tries to leave the bank fail, and the task looks like one state.
    env = gym.make("RiverSwim-v0", n_states=8)
    assert max(lost(env, learn(env, 1500, seed)) for seed in range(25)) < 200  # The bank would lose 630.


@expects(SPARING)
def test_an_observation_that_never_occurs_is_not_sought_for_ever():
    # A ring of 8 states with one reward, and a ninth state that nothing leads to.
    ring = np.arange(9)
    P, R = np.zeros((9, 2, 9)), np.zeros((9, 2))
    P[ring, 0, (ring + 1) % 8] = P[ring, 0, ring % 8] = 0.5
    P[ring, 1, 0], R[7, 0] = 1, 1
    env = table_env(SMDP.from_arrays(P, R, action_first=False))
    assert learn(env, 50_000).run.pair_visits[:, 1].sum() < 2500


@expects(SPARING, THIN)
def test_units_do_not_change_what_it_does():
    model = gym.make("Inventory-v0").unwrapped.model
    plain, other = (
        learn(table_env(rescaled(model, *units)), 3000).run.pair_visits for units in ((1, 1), (1024, 1 / 64))
    )
    assert np.array_equal(plain, other)


@expects(SPARING, THIN, UNTRIED, "Too few fresh samples")
def test_a_run_that_is_saved_and_resumed_equals_a_run_in_one(tmp_path):
    learn(gym.make("Queue-v0"), 777).save(tmp_path / "agent")
    resumed = OptimalNudgingAgent.load(tmp_path / "agent", gym.make("Queue-v0")).learn(2223)
    assert np.array_equal(resumed.run.pair_visits, learn(gym.make("Queue-v0"), 3000).run.pair_visits)


@expects(SPARING)
def test_it_learns_from_steps_alone_and_from_a_vector():
    env = gym.make("Maintenance-v0")
    for given in Foreign(env.unwrapped.model), gym.make_vec("Maintenance-v0", 8):
        assert regret(env, learn(given, 16_000).policy) < 0.03


@expects(SPARING)
def test_actions_that_were_hardly_tried_leave_the_best_gain_unbounded():
    # The second action pays 100 once in 50 times, and so is the better. Few tries seldom show that.
    table = SMDP.from_arrays(
        [[[1, 0], [0.98, 0.02]], [[1, 0], [1, 0]]], [[1, 0], [100, 100]], action_first=False
    )
    agents = [learn(table_env(table), 3000, seed) for seed in range(10)]
    misled = [agent for agent in agents if agent.policy[0] == 0 and agent.run.pair_visits[0, 1] < 16]
    assert all(agent.interval[1] == math.inf and "online=True" in " ".join(agent.caveats) for agent in misled)
    assert all(agent.interval[1] >= solve(table).gain * 0.99 for agent in agents)


@expects(SPARING)
def test_the_policy_is_no_worse_than_what_was_mostly_done():
    env = gym.make("Maintenance-v0")
    for agent in (learn(env, 50_000, seed) for seed in range(6)):
        assert regret(env, agent.policy) <= regret(env, agent.run.pair_visits.argmax(axis=1)) + 1e-3

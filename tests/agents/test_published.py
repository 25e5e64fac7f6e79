"""The paper's bound and its proposals, and the rivals that are built to lose little while they learn."""

import math

import gymnasium as gym
import numpy as np
import pytest
from caveats import AS_PUBLISHED, UNTRIED, expects
from known_tasks import CASES, regret, table_env

from nudge_gym import SMDP, GainSearch, OptimalNudgingAgent, RivalAgent, solve


@pytest.mark.parametrize("seed", range(30))
@expects()
def test_the_solves_are_within_the_logarithmic_bound(seed):
    rng = np.random.default_rng(seed)
    rewards, costs = rng.uniform(0, 50, 40), rng.uniform(1, 30, 40)
    bound, width = 50 * 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-9, -2)
    search = GainSearch(value_bound=bound, tolerance=width).run(lambda rho: np.max(rewards - rho * costs))
    assert len(search.solves) <= math.ceil(math.log2(bound / width))
    assert search.gain == pytest.approx(np.max(rewards / costs), abs=width)


@pytest.mark.parametrize("name", ["howard_taxicab", "gosavi_smdp"])
@expects()
def test_r_max_is_called_within_that_bound(name):
    env = table_env(name)
    agent = OptimalNudgingAgent(
        env, "r-max", rule=GainSearch(tolerance=1e-3), known_after=3000, seed=0
    ).learn(10**6)
    assert 2 <= len(agent.search.solves) <= 1 + math.log2(agent.search.value_bound / 1e-3)
    assert regret(env, agent.policy) < 1e-9 and agent.gain == pytest.approx(CASES[name]["gain"], rel=0.05)


@expects(AS_PUBLISHED)
def test_the_first_phase_can_bound_a_cycle_by_the_sizes_of_its_rewards():
    # One cycle, which pays 7 and then −3.
    env = table_env(SMDP.from_arrays([[[0, 1]], [[1, 0]]], [[7], [-3]]))
    agent = OptimalNudgingAgent(env, "published", absolute_bound=True, seed=0).learn(100_000)
    assert (agent.search.value_bound, agent.gain) == pytest.approx((10, 2))


@expects(AS_PUBLISHED)
def test_a_phase_can_end_once_the_sign_is_settled():
    env = gym.make("AccessControl-v0")
    agent = OptimalNudgingAgent(env, "published", settle_sign=True, seed=0).learn(5_000_000)
    assert agent.history[1].samples < 1_250_000 / 2 and regret(env, agent.policy) < 0.005


@expects(AS_PUBLISHED, UNTRIED)
def test_the_zero_crossing_stops_tracking_at_its_exact_gain():
    env = gym.make("Tracking-v0")
    settings = {"learning_rate": 0.5, "epsilon": 0.5, "transfer": False, "phase_steps": 250_000}
    agent = OptimalNudgingAgent(env, "published", seed=0, **settings).learn(1_500_000)
    assert agent.search.stop_reason in ("zero crossing", "zero value")
    assert agent.gain == pytest.approx(solve(env.unwrapped.model).gain, rel=1e-3)


@expects()
def test_reward_centering_is_blind_to_a_shift_of_every_reward():
    P, R = CASES["howard_toymaker"]["P"], np.array(CASES["howard_toymaker"]["R"])
    plain, shifted = (
        RivalAgent(table_env(SMDP.from_arrays(P, R + shift, action_first=False)), "centered-q", seed=0).learn(
            2000
        )
        for shift in (0, -128)
    )
    assert shifted.gain == pytest.approx(plain.gain - 128) and shifted.action_values == pytest.approx(
        plain.action_values
    )


@pytest.mark.parametrize("method", ["nudging-online", "psrl", "imed-rl", "ucrl2b"])
@expects()
def test_little_is_lost_on_the_way_up_the_river(method):
    settings = {"nudging-online": {}, "ucrl2b": {"width": 0.001}}.get(method, {})
    settings |= {} if "nudging" in method else {"reward_range": (0, 1)}
    runs = [
        RivalAgent(gym.make("RiverSwim-v0"), method, seed=n, **settings).learn(5000).run for n in range(5)
    ]
    lost = np.median([0.428622 * run.earned[1] - run.earned[0] for run in runs])
    assert lost < 500  # Of 2,143. Staying at the bank would lose 2,093.

import numpy as np
import pytest
from scipy import stats

from nudge_gym.wrappers import GainStatistics


def measured(rewards, costs):
    statistics = GainStatistics()
    for reward, cost in zip(rewards, costs, strict=True):
        statistics.add(float(reward), float(cost))
    return statistics


@pytest.mark.parametrize("steps", [1, 31, 32, 33, 1000])
def test_the_gain_is_total_reward_over_total_cost(steps):
    rewards, costs = np.random.default_rng(steps).uniform(0.1, 5, (2, steps))
    assert measured(rewards, costs).gain == pytest.approx(rewards.sum() / costs.sum(), rel=1e-12)


def test_with_unit_costs_the_interval_is_students():
    half = np.random.default_rng(0).normal(size=10)
    rewards = 3 + np.concatenate([half, -half])  # With no skew, which would stretch one side.
    expected = stats.ttest_1samp(rewards, 0).confidence_interval(0.9)
    assert measured(rewards, np.ones(20)).interval(0.9) == pytest.approx(tuple(expected))


def test_one_step_gives_no_interval():
    assert measured([1], [1]).interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("streams", [1, 3, 40])
def test_the_interval_covers_a_correlated_gain_at_its_level(streams):
    rng, covered = np.random.default_rng(streams), 0
    for _ in range(200):
        parts = []
        for _ in range(streams):
            rewards = np.repeat(rng.normal(6, 3, 240 // streams), 5)  # Five steps in a row pay alike.
            parts.append(measured(rewards, rng.exponential(2, len(rewards))))
        low, high = GainStatistics.pooled(parts).interval(0.9)
        covered += low <= 3 <= high
    assert 168 <= covered <= 192


def test_pooling_adds_up_every_step_and_cycle():
    parts = [measured([1, 2, 3], [1, 1, 1]), measured([10] * 101, [2] * 101), GainStatistics()]
    for part in parts[:2]:
        part.begin_cycle()
        part.add(4.0, 1.0)
        part.end_cycle()
    whole = GainStatistics.pooled(parts)
    assert (whole.steps, whole.total_reward, whole.total_cost) == (106, 1024, 207)
    assert (whole.cycles, whole.mean_cycle_reward) == (2, 4)

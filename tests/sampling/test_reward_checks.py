"""Runs that repeat, cancel or cycle give a right figure, or say why they cannot. Sound runs say nothing."""

import math

import gymnasium as gym
import numpy as np
import pytest
from caveats import expects
from gymnasium import spaces
from scipy import stats

from nudge_gym import OptimalNudgingAgent, Process, compare_policies, evaluate_gain
from nudge_gym.core.repeats import recorded_period
from nudge_gym.sampling import as_source, rollout

DEMAND = np.random.default_rng(0).poisson(5, 100)


class Task(gym.Env):
    """``pay(env, action)`` gives the reward and the cost. ``time`` counts the steps since the reset."""

    observation_space, action_space = spaces.Discrete(6), spaces.Discrete(2)

    def __init__(self, pay, length=math.inf, constant_seed=None):
        self.pay, self.length, self.constant_seed = pay, length, constant_seed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rng = self.np_random if self.constant_seed is None else np.random.default_rng(self.constant_seed)
        self.time = self.level = 0
        return 0, {}

    def step(self, action):
        reward, cost = self.pay(self, action)
        self.time += 1
        return self.level, float(reward), self.time >= self.length, False, {"cost": cost}


def noisy(env, action):
    return env.rng.exponential(1 + action), 1.0


def copies(make, count=4):
    return gym.vector.SyncVectorEnv([make] * count)


@expects()
@pytest.mark.parametrize("form", [lambda make: make(), copies])
def test_replayed_episodes_count_once(form):
    with pytest.warns(UserWarning, match="episodes repeat exactly"):
        found = [evaluate_gain(lambda _: 0, form(lambda n=n: Task(noisy, 50, n)), 2000) for n in range(30)]
    assert sum(each.interval[0] < 1 < each.interval[1] for each in found) >= 26
    assert not evaluate_gain(lambda _: 0, form(lambda: Task(noisy, 50)), 2000, seed=0).caveats


@expects("The episodes repeat", "The process mixes", "The gain was")
@pytest.mark.parametrize("inner", ["auto", "two-tables"])
def test_an_agent_on_replayed_episodes_claims_no_bound(inner):
    agent = OptimalNudgingAgent(Task(noisy, 50, 2), inner, seed=0).learn(8000)
    assert agent.interval == (-math.inf, math.inf) and "seeds itself" in " ".join(agent.caveats)


@expects()
def test_copies_with_one_seed_count_once():
    with pytest.warns(UserWarning, match="identical random events"):
        found = evaluate_gain(lambda _: 0, copies(lambda: Task(noisy, constant_seed=1), 16), 16_000)
    assert found.error == pytest.approx(1000**-0.5, rel=0.3)


@expects()
@pytest.mark.parametrize("noise", [0, 1])
def test_a_looped_recording_is_named(noise):
    def day(time, level, rng):
        left = level - DEMAND[time]
        return (time + 1) % 100, -max(left, -4 * left) + noise * rng.normal()

    def recorded(env, action):
        return DEMAND[env.time % 100] + noise * env.rng.normal(), 1.0

    for task, policy in (Process.from_step(0, [6, 7], day), lambda _: 6), (Task(recorded), lambda _: 0):
        with pytest.warns(UserWarning, match="repeats the same 100 steps.*history="):
            row = compare_policies(task, [policy], 10_000, seed=0).loc[0]
    assert row.high - row.low == pytest.approx(4 * np.sqrt((5 + noise) / 100), rel=0.3)


@expects()
@pytest.mark.parametrize(
    "cycle", [np.sin(np.arange(288) * 2 * np.pi / 288), np.arange(40.0), DEMAND[:7], np.arange(50) == 0, [0]]
)
@pytest.mark.parametrize("noise", [0, 0.05, 1])
def test_a_tasks_own_cycle_is_no_recording(cycle, noise):
    assert (
        recorded_period(np.resize(cycle, 10_000) + noise * np.random.default_rng(0).normal(size=10_000))
        is None
    )


def expense(env, action):
    amount = env.rng.exponential(1 + action)
    return -amount, amount


@expects()
@pytest.mark.parametrize(
    "call",
    [
        lambda: evaluate_gain(lambda _: 0, Task(expense), 500),
        lambda: compare_policies(copies(lambda: Task(expense)), [lambda _: 0, lambda _: 1], 1000),
        lambda: OptimalNudgingAgent(Task(expense), seed=0).learn(10**6),
        lambda: OptimalNudgingAgent(copies(lambda: Task(expense)), "fitted", seed=0).learn(3000),
    ],
)
def test_an_expense_in_the_place_of_the_cost_is_refused(call):
    with pytest.raises(ValueError, match=r"cost=.*minimize="):
        call()


@expects()
def test_a_cost_that_is_named_or_constant_is_believed():
    assert evaluate_gain(lambda _: 0, Task(expense), 500, cost=1, seed=0).gain == pytest.approx(-1, abs=0.2)
    assert evaluate_gain(lambda _: 0, Task(lambda env, action: (-1, 1)), 500).gain == -1


def fall(env, action):
    before, env.level = (
        env.level,
        int(np.clip(env.level + env.rng.integers(3) - 1 - action * (env.time % 2), 0, 5)),
    )
    return before - env.level, 1.0


@expects()
def test_rewards_that_cancel_are_named():
    def step(level, action, rng):
        after = min(max(level + rng.integers(3) - 1 - action, 0), 5)
        return after, level - after

    for task, steps in (Task(fall), 5000), (Process.from_step(0, [0, 1], step), 10**5):
        with pytest.warns(UserWarning, match="all policies tie"):
            compare_policies(task, [lambda _: 0, lambda level: int(level > 3)], steps, seed=0)
    assert not evaluate_gain(
        lambda _: 0, Task(lambda env, action: (env.rng.normal(), 1.0)), 5000, seed=0
    ).caveats


@expects("The rewards cancel")
def test_an_agent_says_that_rewards_cancel():
    assert "all policies tie" in " ".join(OptimalNudgingAgent(Task(fall), seed=0).learn(10_000).caveats)


def daily(env, action):
    """A day has 48 steps of half an hour."""
    return 10 + 6 * math.sin(2 * math.pi * env.time / 48) + 0.1 * env.rng.normal(), 0.5


@expects()
def test_batches_of_whole_cycles_give_a_narrow_interval_that_covers():
    found = [
        evaluate_gain(lambda _: 0, copies(lambda: Task(daily), 2), 1000, period=24, seed=2 * n)
        for n in range(60)
    ]
    assert sum(each.interval[0] < 20 < each.interval[1] for each in found) >= 53
    assert np.mean([each.error for each in found]) == pytest.approx(0.2 / 960**0.5, rel=0.1)
    rows = [compare_policies(Task(daily), [lambda _: 0], 1000, period=24, seed=n).loc[0] for n in range(9)]
    assert np.median([row.high - row.low for row in rows]) == pytest.approx(4.2 * 0.2 / 816**0.5, rel=0.25)
    with pytest.warns(UserWarning, match="too little of the cycle"):
        evaluate_gain(lambda _: 0, copies(lambda: Task(daily)), 100, period=24)


@expects()
def test_the_gain_is_given_by_time_of_the_cycle():
    found = evaluate_gain(lambda _: 0, Task(daily), 2000, period=24, by_time=4, seed=0).by_time
    exact = 2 * (10 + 6 * np.sin(2 * np.pi * np.arange(48) / 48)).reshape(4, 12).mean(axis=1)
    assert list(found) == [0, 6, 12, 18]
    assert [each.gain for each in found.values()] == pytest.approx(exact, abs=0.04)
    with pytest.raises(ValueError, match="needs period="):
        evaluate_gain(lambda _: 0, Task(daily), 100, by_time=4)
    with pytest.raises(ValueError, match="period must be a positive"):
        evaluate_gain(lambda _: 0, Task(daily), 100, period=0)


@expects()
def test_a_learners_copies_are_spread_over_the_cycle():
    envs = copies(lambda: Task(daily))
    source = as_source(envs, period=24)
    source.start()
    for _ in range(48):
        source.step(np.zeros((4, 1)))
    assert [env.time for env in envs.envs] == [48, 36, 24, 12]


@expects()
def test_a_clock_in_the_state_gives_the_period():
    def step(state, action, rng):
        day, hour, stock = state
        return ((day + (hour == 23)) % 7, (hour + 1) % 24, stock + action - rng.integers(2)), 0.0, 2.0

    assert as_source(Process.from_step((0, 0, 0), [0, 1], step)).period == 2 * 7 * 24
    assert as_source(gym.make("LostSales-v0")).period is None


@expects()
@pytest.mark.parametrize("events", [0, 1, 3])
def test_a_measure_of_few_events_has_exact_bounds(events):
    class Rare(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, info | {
                "measures": {"broken": self.env.time % 500 == 0 and self.env.time <= 500 * events}
            }

    found = evaluate_gain(lambda _: 0, Rare(Task(noisy)), 5000, warm_up=0, seed=0).measures["broken"]
    exact = stats.chi2.ppf(0.025, 2 * events) / 2 if events else 0, stats.chi2.ppf(0.975, 2 * events + 2) / 2
    assert 5000 * np.array(found.interval) == pytest.approx(exact)


@expects()
def test_copies_are_spread_over_a_cycle_that_was_not_stated():
    def minute(state, action, rng):
        return ((state[0] + 1) % 1440, rng.normal()), 10 + 6 * math.sin(
            2 * math.pi * state[0] / 1440
        ) + state[1]

    source = as_source(Process.from_step((0, 0.0), [0, 1], minute), copies=32, seed=0)
    assert rollout(lambda _: 0, source, 5000).gain == pytest.approx(10, abs=0.1)

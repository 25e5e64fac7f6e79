"""The network, and the default agent's choice between it and the table."""

import math
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from caveats import SLOW, THIN, UNTRIED, expects
from gymnasium import spaces
from known_tasks import Foreign, regret, table_env

from nudge_gym import OptimalNudgingAgent, evaluate, solve

pytestmark = expects(
    "The rewards have heavy",
    UNTRIED,
    THIN,
    SLOW,
    "Interrupted after",
    "The cap of 12",
    "When the last plan",
    "Too few fresh",
    "The policy's most visited state saw only",
)


def exact(agent, name, **parameters):
    """The gain of the agent's policy, and the best gain."""
    task = gym.make(name, **parameters).unwrapped
    actions = agent.predict(task.observations(), action_masks=task.model.mask)[0]
    return evaluate(task.model, actions, start=0), solve(task.model).gain


@pytest.mark.parametrize(
    ("name", "parameters", "steps", "most"),
    [
        ("LostSales-v0", {"lead_time": 3}, 100_000, 0.015),
        ("CrissCross-v0", {"load": "BM", "capacity": 12}, 100_000, 0.005),
    ],
)
def test_the_default_agent_takes_the_network_on_a_large_task(name, parameters, steps, most):
    """About one seed in ten has a wider regret or margin, and a processor's rounding acts as another seed."""
    regrets, margins = [], []
    for seed in range(3):
        agent = OptimalNudgingAgent(gym.make_vec(name, 16, **parameters), seed=seed).learn(steps)
        earned, best = exact(agent, name, **parameters)
        assert "network was chosen" in agent.description
        assert agent.interval[0] < earned and agent.interval[1] == math.inf
        regrets.append((best - earned) / abs(best))
        margins.append((agent.gain - agent.interval[0]) / abs(earned))
    assert np.median(regrets) < most and max(regrets) < 2 * most
    assert np.median(margins) < 0.3


def test_an_index_and_a_small_task_keep_the_table():
    assert "table" in OptimalNudgingAgent(gym.make("Queue-v0", capacity=20), seed=0).learn(20_000).description
    small = OptimalNudgingAgent(gym.make("LostSales-v0", lead_time=1), seed=0).learn(20_000)
    assert "table was chosen" in small.description and small.interval[0] < -4.0407 < small.interval[1] < 0


def test_the_table_takes_over_where_neighbouring_states_are_unrelated():
    task = gym.make_vec("RandomSMDP-v0", 32, n_states=400, n_actions=2)
    dressed = gym.wrappers.vector.TransformObservation(
        task,
        lambda states: np.column_stack(np.divmod(states, 20)),
        gym.vector.utils.batch_space(spaces.MultiDiscrete([20, 20]), 32),
        spaces.MultiDiscrete([20, 20]),
    )
    agent = OptimalNudgingAgent(dressed, seed=0).learn(100_000)
    assert "network fitted the samples worse" in agent.description
    assert regret(gym.make("RandomSMDP-v0", n_states=400, n_actions=2), agent.policy) < 0.02


def test_a_table_grows_with_the_states_seen_and_not_with_the_space(tmp_path):
    def make():
        return Foreign(
            space=spaces.MultiDiscrete([10**6] * 3), encode=lambda state: np.array([state * 999, 5, 7])
        )

    OptimalNudgingAgent(make(), "planner", seed=0).learn(4000).save(tmp_path / "agent.zip")
    agent = OptimalNudgingAgent.load(tmp_path / "agent.zip", make()).learn(4000)
    assert [agent.policy(np.array([state * 999, 5, 7])) for state in range(3)] == [1, 1, 1]
    assert agent.interval[0] < 13.3445 < agent.interval[1] and (tmp_path / "agent.zip").stat().st_size < 10**5


@pytest.mark.parametrize("inner", ["planner", "two-tables", "nudging-q"])
def test_rows_given_out_on_the_way_learn_as_reserved_ones_do(inner):
    def learnt(size):
        env = gym.wrappers.TransformObservation(
            gym.Wrapper(gym.make("Queue-v0", capacity=9)), int, spaces.Discrete(size)
        )
        return OptimalNudgingAgent(env, inner, recurrent_state=0, seed=0).learn(30_000)

    small, large = learnt(100), learnt(10**6)
    assert large.gain == pytest.approx(small.gain, rel=0.1) and len(large.policy) == 10**6


class Line(gym.Env):
    """A queue with no cap. Only the dear speed keeps up with arrivals, so the cheap one alone is unstable."""

    def __init__(self, observe, space, money=1.0, hours=1.0):
        self.observe, self.observation_space, self.money, self.hours = observe, space, money, hours
        self.action_space = spaces.Discrete(2, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 0
        return self.observe(0), {}

    def step(self, action):
        expense, draw = 0.05 * self.jobs + (action == 2), self.np_random.random()
        self.jobs += 1 if draw < 0.3 else -1 if self.jobs and draw > (0.3 if action == 2 else 0.9) else 0
        return self.observe(self.jobs), -expense * self.money, False, False, {"cost": self.hours}


def threshold_gain(fast):
    """By the balance equations of a birth-and-death chain."""
    weights = np.cumprod([1.0, *(0.3 / np.where(fast[1:], 0.7, 0.1))])
    return -weights @ (0.05 * np.arange(len(fast)) + fast) / weights.sum()


BOX = spaces.Box(-np.inf, np.inf, (1,), np.float64)


@pytest.mark.parametrize(
    ("observe", "space", "units"),
    [
        (lambda jobs: np.array([jobs]), spaces.Box(0, np.inf, (1,), np.int64), (1, 1)),
        (lambda jobs: np.array([1e7 + 1e-2 * jobs]), BOX, (1e6, 1e-3)),
        (
            lambda jobs: {"n": np.array([jobs / 7]), "on": 1},
            spaces.Dict(n=BOX, on=spaces.Discrete(2)),
            (1e-6, 1e3),
        ),
        (
            lambda jobs: (np.array([1.0 * jobs]), int(jobs > 0)),
            spaces.Tuple([BOX, spaces.Discrete(2)]),
            (1, 1),
        ),
    ],
)
def test_any_space_any_units_and_an_unstable_policy(observe, space, units):
    agent = OptimalNudgingAgent(Line(observe, space, *units), "fitted", seed=0).learn(50_000)
    fast = np.array([agent.predict(observe(jobs))[0] == 2 for jobs in range(15)])
    gains = [threshold_gain(np.arange(15) >= start) for start in range(10)]
    start = int(fast.argmax())
    assert (
        fast[start:].all() and abs(start - np.argmax(gains)) <= 1
    )  # A threshold, within one job of the best.
    assert agent.gain == pytest.approx(max(gains) * units[0] / units[1], rel=0.25)


def test_real_numbers_take_the_network():
    env = gym.make("MachineWear-v0")
    agent = OptimalNudgingAgent(env, seed=0).learn(40_000)
    assert env.unwrapped.policy_gain(agent) > 0.99 * env.unwrapped.optimal_gain()


def test_the_table_learns_from_a_vector_too():
    agent = OptimalNudgingAgent(gym.make_vec("Maintenance-v0", 7), seed=0).learn(30_000)
    assert agent.num_timesteps == 29_995 and regret(gym.make("Maintenance-v0"), agent.policy) < 0.02


class Impatient(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        if self.steps == 15_500:  # In a trial.
            raise KeyboardInterrupt
        return self.env.step(action)


@pytest.mark.parametrize("inner", ["fitted", "auto"])
def test_ctrl_c_a_save_without_pickle_and_going_on(inner, tmp_path):
    env = gym.make("LostSales-v0")
    agent = OptimalNudgingAgent(Impatient(env), inner, seed=0).learn(
        16_384, checkpoint=tmp_path / "agent.zip"
    )
    assert agent.interrupted and agent.num_timesteps == 15_499
    with zipfile.ZipFile(tmp_path / "agent.zip") as file:
        assert all(b"'|O'" not in file.read(name)[:400] for name in file.namelist())
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", gym.make("LostSales-v0"))
    assert loaded.history == agent.history and (loaded.policy == agent.policy).all()
    earned, best = exact(loaded.learn(), "LostSales-v0")
    assert 16_384 - loaded.num_timesteps in range(
        4
    )  # A trial shares its steps equally among up to four policies.
    assert earned > 1.05 * best


def test_a_seed_repeats_and_a_tolerance_stops_the_run():
    runs = [
        OptimalNudgingAgent(table_env("howard_taxicab"), "fitted", seed=1).learn(10**6, tolerance=1.5)
        for _ in "ab"
    ]
    assert (
        runs[0].history == runs[1].history
        and runs[0].num_timesteps < 40_000
        and list(runs[0].policy) == [1, 1, 1]
    )


def test_without_a_mask_predict_takes_that_of_the_state_it_saw():
    task = gym.make("CrissCross-v0", load="IL", capacity=3).unwrapped
    agent = OptimalNudgingAgent(
        gym.make_vec("CrissCross-v0", 8, load="IL", capacity=3), "fitted", seed=0
    ).learn(20_000)
    common = task.observations().sum(axis=1) <= 3
    assert task.model.mask[common, agent.predict(task.observations()[common])[0]].all()


def test_the_rates_of_events_are_those_of_the_task_and_so_is_their_best_gain():
    agent = OptimalNudgingAgent(gym.make_vec("CrissCross-v0", 32), "fitted", seed=0).learn(40_000)
    events = agent.run.learner.iteration.solution.events
    rates = events.rates(np.array([[4.0, 4, 4]]), np.zeros((1, 1, 1)))[:, 0, 0]
    found = {tuple(step): rate for step, rate in zip(events.changes.tolist(), rates, strict=True) if rate}
    assert found == pytest.approx({(1, 0, 0): 0.6, (0, 0, 1): 0.6, (-1, 1, 0): 2, (0, -1, 0): 1}, abs=0.08)
    best = solve(gym.make("CrissCross-v0").unwrapped.model).gain
    assert agent.run.learner.iteration.solution.gain == pytest.approx(best, rel=0.15)

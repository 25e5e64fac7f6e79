"""The outer agent with each inner learner."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from known_tasks import ACCESS_CONTROL_GAIN, CASES, Foreign, case_model, regret, rescaled, table_env

from nudge_gym import SMDP, GainSearch, OptimalNudgingAgent

SAMPLING = ["planner", "two-tables", "q-learning", "sarsa"]


def test_the_published_method_learns_access_control():
    env = gym.make("AccessControl-v0")
    agents = [OptimalNudgingAgent(env, "q-learning", rule="minmax", seed=seed) for seed in range(10)]
    assert np.median([regret(env, agent.learn(5_000_000).policy) for agent in agents]) < 0.005
    assert [phase.samples for phase in agents[0].history[:3]] == [500_000, 1_250_000, 2_000_000]
    assert all(agent.num_timesteps <= 5_000_000 for agent in agents)


@pytest.mark.parametrize("inner", SAMPLING)
def test_the_seed_decides_the_run(inner):
    env = gym.make("Queue-v0")
    first, again, other = (OptimalNudgingAgent(env, inner, seed=n).learn(20_000) for n in (1, 1, 2))
    assert first.history == again.history != other.history
    assert (first.policy == again.policy).all()


@pytest.mark.parametrize("inner", SAMPLING)
@pytest.mark.parametrize("restart_every", [0, 10])
@pytest.mark.filterwarnings("ignore:The recurrent state recurred only")
def test_the_compiled_loop_and_single_steps_learn_the_same(inner, restart_every):
    plain, wrapped = gym.make("Queue-v0"), gym.Wrapper(gym.make("Queue-v0"))
    fast, slow = (
        OptimalNudgingAgent(env, inner, seed=3, restart_every=restart_every).learn(6000)
        for env in (plain, wrapped)
    )
    assert fast._run.learner.sampler.compiled and not slow._run.learner.sampler.compiled
    assert fast.history == slow.history


@pytest.mark.parametrize("transfer", [True, False])
@pytest.mark.parametrize("inner", ["jacobi", "gauss-seidel"])
@pytest.mark.parametrize("rule", ["minmax", "alpha", "dinkelbach"])
def test_dynamic_programming_is_exact(inner, transfer, rule):
    env = gym.make("AccessControl-v0")
    agent = OptimalNudgingAgent(env, inner, rule=rule, transfer=transfer).learn(10**8)
    assert agent.gain == pytest.approx(ACCESS_CONTROL_GAIN, abs=1e-9)
    assert regret(env, agent.policy) < 1e-12


@pytest.mark.parametrize("inner", [*SAMPLING, "jacobi", "published"])
@pytest.mark.parametrize(
    ("reward", "cost", "shift"), [(1, 1, -50), (1e-4, 1, 0), (1, 1e-3, 0), (1, 1e4, -50)]
)
def test_negative_gains_and_any_units(inner, reward, cost, shift):
    env = table_env(rescaled(case_model("howard_taxicab"), reward, cost, shift))
    settings = {"inner": "q-learning", "rule": "minmax"} if inner == "published" else {"inner": inner}
    agent = OptimalNudgingAgent(env, seed=0, **settings).learn(1_000_000)
    best = (CASES["howard_taxicab"]["gain"] + shift) * reward / cost
    assert agent.gain == pytest.approx(best, rel=0.08)
    assert regret(env, agent.policy) < 0.02


@pytest.mark.parametrize(
    ("space", "encode"),
    [
        (spaces.Discrete(3, start=-7), lambda state: state - 7),
        (spaces.MultiDiscrete([2, 2]), lambda state: np.array(divmod(state, 2))),
        (spaces.MultiBinary(2), lambda state: np.array(divmod(state, 2), np.int8)),
        (spaces.Tuple([spaces.Discrete(2)] * 2), lambda state: divmod(state, 2)),
        (spaces.Dict(town=spaces.Discrete(3)), lambda state: {"town": state}),
    ],
)
def test_any_discrete_space(space, encode):
    agent = OptimalNudgingAgent(Foreign(space=space, encode=encode), seed=0).learn(8000)
    assert [agent.predict(encode(state))[0] for state in range(3)] == [1, 1, 1]  # Howard's optimum.
    assert agent.interval[0] < CASES["howard_taxicab"]["gain"] < agent.interval[1]


@pytest.mark.parametrize("inner", ["planner", "q-learning"])
def test_repeated_episodes_of_a_foreign_task(inner):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = OptimalNudgingAgent(env, inner, recurrent_state="episode_end", cost=1, seed=0).learn(40_000)
    assert agent.gain == pytest.approx(1 / 6, rel=0.02)  # The shortest walk to the goal has 6 steps.


def one_way_street():
    return table_env(SMDP.from_arrays([[[0, 1]], [[0, 1]]], [[5], [1]]), recurrent_state=0)


@pytest.mark.parametrize(("inner", "rule"), [("q-learning", None), ("sarsa", "minmax"), ("jacobi", None)])
def test_a_state_that_never_recurs_is_named(inner, rule):
    with pytest.raises(ValueError, match="did not recur"):
        OptimalNudgingAgent(one_way_street(), inner, rule=rule, seed=0).learn(10**6)


def test_sweeps_that_cannot_settle_say_so():
    with pytest.warns(UserWarning, match="did not settle"):
        OptimalNudgingAgent(gym.make("AccessControl-v0"), "jacobi").learn(200)


class Impatient(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        if self.steps == 5000:
            raise KeyboardInterrupt
        return self.env.step(action)


@pytest.mark.parametrize("inner", ["planner", "q-learning"])
def test_ctrl_c_keeps_what_was_learnt_and_the_run_can_go_on(inner):
    agent = OptimalNudgingAgent(Impatient(table_env("howard_toymaker")), inner, seed=0)
    with pytest.warns(UserWarning, match="Interrupted after 4,999 steps"):
        agent.learn(8000)
    assert agent.interrupted and list(agent.policy) == [1, 1]
    assert agent.gain == pytest.approx(2, abs=0.5)
    assert agent.learn().num_timesteps == 8000 and not agent.interrupted


def test_a_callback_sees_each_phase_and_can_stop_the_run():
    seen = []
    agent = OptimalNudgingAgent(gym.make("Queue-v0"), seed=0)
    agent.learn(10**6, callback=lambda phase: seen.append(phase) or len(seen) < 4)
    assert seen == agent.history and len(seen) == 4


def test_predict_takes_batches_and_masks():
    agent = OptimalNudgingAgent(table_env("howard_taxicab"), seed=0).learn(20_000)
    assert list(agent.predict(np.array([2, 0]))[0]) == [1, 1]
    assert agent.predict(0, action_masks=[False, False, True]) == (2, None)
    with pytest.raises(ValueError, match="not in the observation space"):
        agent.predict(3)


class PlainQLearning:
    def __init__(self):
        self.q, self.rng = np.zeros((2, 2)), np.random.default_rng(0)

    def train(self, env, steps):
        state, _ = env.reset()
        for _ in range(steps):
            action = self.rng.integers(2) if self.rng.random() < 0.2 else self.act(state)
            arrival, reward, terminated, _, _ = env.step(action)
            target = reward + (0 if terminated else self.q[arrival].max())
            self.q[state, action] += 0.004 * (target - self.q[state, action])
            state = env.reset()[0] if terminated else arrival

    def value(self):
        return self.q[0].max()

    def act(self, observation):
        return int(self.q[observation].argmax())


def test_a_users_own_learner():
    agent = OptimalNudgingAgent(table_env("howard_toymaker"), PlainQLearning(), seed=0).learn(150_000)
    assert list(agent.policy) == [1, 1]
    assert agent.gain == pytest.approx(2, abs=0.3)


def test_a_search_that_is_given_is_copied():
    search = GainSearch(max_solves=2)
    agent = OptimalNudgingAgent(gym.make("AccessControl-v0"), "jacobi", rule=search).learn(10**8)
    assert (len(agent.history), len(search.solves)) == (2, 0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda env: OptimalNudgingAgent(env, "magic"), "Unknown learner"),
        (lambda env: OptimalNudgingAgent(env, rule="golden"), "Unknown rule"),
        (lambda env: OptimalNudgingAgent(env, gamma=0.9), "no setting 'gamma'"),
        (lambda env: OptimalNudgingAgent(env, "sarsa", epsilon=2), "epsilon must be"),
        (lambda env: OptimalNudgingAgent(env).learn(-1), "whole number"),
        (lambda env: OptimalNudgingAgent(env).learn(), "how many steps"),
        (lambda env: OptimalNudgingAgent(env).learn(10, tolerance=0), "tolerance"),
        (lambda env: OptimalNudgingAgent(env.unwrapped.model), "TabularSMDP-v0"),
        (lambda env: OptimalNudgingAgent(gym.make("CartPole-v1"), "planner", cost=1), "discrete observation"),
        (lambda env: OptimalNudgingAgent(gym.make("Pendulum-v1"), "planner", cost=1), "discrete action"),
        (lambda env: OptimalNudgingAgent(gym.make("FrozenLake-v1")).learn(10), "cost"),
        (lambda env: OptimalNudgingAgent(Foreign(), "jacobi"), "needs a model"),
        (
            lambda env: OptimalNudgingAgent(Foreign(space=spaces.Discrete(2))).learn(99),
            "not in the observation space",
        ),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(table_env("howard_toymaker"))

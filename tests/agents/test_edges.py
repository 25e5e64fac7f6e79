"""Faults at the edge of an environment. Masks and ways of stepping are in ``sampling/test_sources.py``."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from caveats import expects
from gymnasium import spaces
from rings import Ring

from nudge_gym import SMDP, OptimalNudgingAgent, solve
from nudge_gym.agents import registry


class Constant(gym.Env):
    observation_space = spaces.Discrete(2)

    def __init__(self, action_space, result):
        self.action_space, self.result = action_space, result

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return self.result


@pytest.mark.parametrize(
    ("env", "remedy"),
    [
        (
            Constant(spaces.Discrete(2), (0, 1.0, 0.0, False, False, {})),
            "6 values.*SafetyGymnasium2Gymnasium",
        ),
        (Constant(spaces.Box(0, 99, (3,), np.int16), (0, 1.0, False, False, {})), 'inner="ppo"'),
    ],
)
def test_a_refusal_gives_its_cause_and_a_remedy(env, remedy):
    with pytest.raises(ValueError, match=remedy):
        OptimalNudgingAgent(env, "planner", cost=1, seed=0).learn(500)


def test_arrays_with_the_action_last_are_recognised():
    P = np.stack([[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [[1, 0, 0]] * 3], axis=2)
    rewards = [[3, -2], [3, -2], [0, -2]]
    with pytest.raises(ValueError, match=r"np.transpose\(P, \(0, 2, 1\)\)"):
        SMDP.from_arrays(P, rewards)
    assert solve(SMDP.from_arrays(np.transpose(P, (0, 2, 1)), rewards)).gain == pytest.approx(2)


@expects()
def test_a_run_goes_on_after_one_observation_that_is_not_a_number():
    class Glitch(Ring):
        def step(self, action):
            observation, *rest = super().step(action)
            return observation * np.nan if self.steps == 100 else observation, *rest

    agent = OptimalNudgingAgent(Glitch("box"), seed=0)
    with pytest.raises(ValueError, match=r"(?i)nan|finite"):
        agent.learn(2000)
    assert agent.learn(4000).gain == pytest.approx(1, abs=0.01)


@pytest.fixture
def plain_q_learning(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    return runpy.run_path(str(Path(__file__).parents[2] / "examples/extending/my_learner.py"))[
        "PlainQLearning"
    ]


@expects()
def test_the_example_learner_values_the_recurrent_state_and_not_state_0(plain_q_learning):
    env = gym.make("BertsekasT2-v0")
    learner = plain_q_learning(env, learning_rate=0.05)
    agent = OptimalNudgingAgent(env, learner, seed=0).learn(100_000)
    assert learner.home == env.unwrapped.recurrent_state != 0
    assert learner.value() == learner.q[learner.home].max()
    assert agent.interval[0] <= solve(env.unwrapped.model).gain == pytest.approx(agent.gain, rel=0.1)


@expects()
def test_a_learner_of_three_methods_needs_no_recurrent_state():
    class Bandit:
        """Takes the action with the best mean pay in each phase."""

        def train(self, env, steps):
            env.reset()
            self.pay = np.zeros(2)
            for step in range(steps):
                self.pay[step % 2] += env.step(step % 2)[1]

        def value(self):
            return None

        def act(self, observation):
            return int(self.pay.argmax())

    class Jobs(Constant):
        def step(self, action):
            return 0, [2.0, 3.0][action], False, False, {"cost": [1, 2][action]}

    agent = OptimalNudgingAgent(Jobs(spaces.Discrete(2), None), Bandit(), seed=0).learn(4000)
    assert (agent.gain, agent.predict(0)[0]) == (pytest.approx(2), 0)  # At ρ = 0, the other looks better.

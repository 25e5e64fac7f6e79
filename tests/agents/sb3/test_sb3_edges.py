"""Spaces and callbacks that SB3 itself gets wrong."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from rings import Ring
from small_models import small

# isort: split
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor

from nudge_gym import NudgedRewardWrapper, NudgingCallback, OptimalNudgingAgent

QUICK = {"n_steps": 64, "batch_size": 64, "n_epochs": 4, "learning_rate": 0.01, "net_arch": [16], "seed": 0}


class Valve(gym.Env):
    """It is turned by −1, 0 or 1, and pays 1 and twice the turn."""

    observation_space = spaces.Discrete(1)

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, turn):
        assert self.action_space.contains(turn)
        return 0, 1.0 + 2 * float(np.sum(turn)), False, False, {"cost": 1}


@pytest.mark.parametrize("space", [spaces.Discrete(3, start=-1), spaces.MultiDiscrete([3], start=[-1])])
def test_actions_that_do_not_start_at_0_are_shifted_or_refused(space):
    agent = OptimalNudgingAgent(Valve(space), "ppo", **QUICK).learn(768)
    assert (agent.gain, np.sum(agent.predict(0, deterministic=True)[0])) == (3, 1)
    with pytest.raises((ValueError, AssertionError), match="start"):
        small("PPO", NudgedRewardWrapper(Valve(space))).learn(64, NudgingCallback())


def test_normalised_whole_numbers_keep_their_fractions():
    class Guess(gym.Env):
        """Pays 1 for saying whether the number is over 4. Cut to whole numbers, 3 to 6 would look alike."""

        observation_space, action_space = spaces.Box(0, 9, (1,), np.int64), spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.number = self.np_random.integers(10, size=1)
            return self.number, {}

        def step(self, action):
            reward = float(action == (self.number[0] > 4))
            return self.reset()[0], reward, False, False, {"cost": 1}

    agent = OptimalNudgingAgent(Guess(), "ppo", normalize=True, n_envs=4, **QUICK).learn(4096)
    assert (agent.model.rollout_buffer.observations % 1).any()
    assert agent.gain == 1


def test_an_evaluation_that_would_wait_for_ever_says_so():
    evaluation = EvalCallback(Monitor(NudgedRewardWrapper(Ring())), eval_freq=1)
    with pytest.warns(UserWarning, match="wait for ever.*GainEvalCallback"), pytest.raises(TimeoutError):
        step = evaluation.eval_env.envs[0].unwrapped.step

        def limited(action):
            if step.__self__.steps > 10_000:
                raise TimeoutError
            return step(action)

        step.__self__.step = limited
        small("PPO", NudgedRewardWrapper(Ring())).learn(64, evaluation)

"""Stable-Baselines3 under limits."""

import gymnasium as gym
import numpy as np
import pytest
from caveats import expects

sb3 = pytest.importorskip("stable_baselines3")

from nudge_gym import NudgedRewardWrapper, NudgingCallback, OptimalNudgingAgent, evaluate_gain  # noqa: E402


class Jobs(gym.Env):
    """Jobs pay 1 or 3, evenly. With work in at most half of the steps, the best gain is 1.5."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.job = 0
        return self.job, {}

    def step(self, works):
        reward, self.job = float(works * (1 + 2 * self.job)), int(self.np_random.integers(2))
        return self.job, reward, False, False, {"cost": 1.0, "measures": {"busy": float(works)}}


@expects()
def test_ppo_keeps_a_limit_and_so_does_its_save(tmp_path):
    settings = {
        "n_envs": 8,
        "n_steps": 32,
        "batch_size": 256,
        "n_epochs": 4,
        "learning_rate": 1e-3,
        "ent_coef": 0.005,
        "gae_lambda": 0.5,
    }
    agent = OptimalNudgingAgent(Jobs(), "ppo", at_most={"busy": 0.6}, seed=0, **settings).learn(30_000)
    agent.save(tmp_path / "agent.zip")
    found = evaluate_gain(
        OptimalNudgingAgent.load(tmp_path / "agent.zip", Jobs()),
        gym.vector.SyncVectorEnv([Jobs] * 16),
        16_000,
        seed=0,
    )
    assert found.measures["busy"].gain < 0.62 and found.gain > 0.93 * 1.6
    assert agent.measures["busy"].gain == pytest.approx(found.measures["busy"].gain, abs=0.025)


@pytest.mark.filterwarnings("ignore:The latest policies do not keep")
def test_a_replay_buffer_pays_old_steps_at_the_new_price(tmp_path):
    model = sb3.DQN("MlpPolicy", NudgedRewardWrapper(Jobs()), learning_starts=10**6, seed=0)
    callback = NudgingCallback(at_most={"busy": 0.1}, reward_unit=1.0)
    model.learn(1500, callback)
    price, buffer = callback.prices["busy"], model.replay_buffer
    job, works = buffer.observations[:1500].ravel(), buffer.actions[:1500].ravel()
    assert (
        price > 0
        and callback.measures["busy"].gain == pytest.approx(0.5, abs=0.06)
        and callback.best_policy is None
    )
    assert np.ptp(buffer.rewards[:1500].ravel() - works * (1 + 2 * job - price)) < 1e-5
    assert "do not keep the limit of busy at most 0.1" in callback.caveats[-1]
    model.save(tmp_path / "model")
    again = NudgingCallback()
    again.init_callback(sb3.DQN.load(tmp_path / "model", NudgedRewardWrapper(Jobs())))
    assert again.prices == {"busy": price}


def test_the_wrapper_charges_for_measures():
    env = NudgedRewardWrapper(Jobs(), rho=0.25)
    env.set_prices({"busy": 2.0}, allowance=0.5)
    env.reset(seed=0)
    _, paid, _, _, info = env.step(1)
    assert (paid, info["paid_price"], info["original_reward"]) == (1 - 0.25 - 1.5, 1.5, 1)

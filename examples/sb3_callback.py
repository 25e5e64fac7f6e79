"""You own the loop: a plain DQN script, in which the three marked lines optimise reward per unit time.

Run: python examples/sb3_callback.py [steps]
"""

import sys

import gymnasium as gym
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from nudge_gym import NudgedRewardWrapper, NudgingCallback, evaluate_gain, solve  # 1


def main(steps=60_000):
    env = make_vec_env("Maintenance-v0", n_envs=8, seed=0, wrapper_class=NudgedRewardWrapper)  # 2
    model = DQN("MlpPolicy", env, learning_rate=1e-3, batch_size=128, tensorboard_log="runs", seed=0)
    model.learn(steps, callback=NudgingCallback(verbose=1))  # 3

    task = gym.make("Maintenance-v0")
    estimate = evaluate_gain(model, task, steps // 4, seed=1)
    low, high = estimate.interval
    print(f"Gain: {estimate.gain:.3f} ({low:.3f} to {high:.3f})")
    print(f"The best possible: {solve(task.unwrapped.model).gain:.3f}")
    print("For the curves, run: tensorboard --logdir runs")
    return estimate


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

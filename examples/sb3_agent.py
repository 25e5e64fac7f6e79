"""The agent owns the loop: PPO learns how fast to run a wearing machine, and when to replace it.

Run: python examples/sb3_agent.py [steps]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from nudge_gym import OptimalNudgingAgent


def make_model(env):
    return PPO("MlpPolicy", env, n_steps=128, batch_size=256, learning_rate=1e-3, gae_lambda=0.8)


def main(steps=100_000):
    env = gym.make("MachineWear-v0")
    agent = OptimalNudgingAgent(env, inner=make_model, n_envs=8, seed=0).learn(steps, progress_bar=True)
    agent.save("machine_wear.zip")

    low, high = agent.interval
    exact, best = env.unwrapped.policy_gain(agent), env.unwrapped.optimal_gain()
    print(f"Profit per hour: {agent.gain:.3f} ({low:.3f} to {high:.3f})")
    print(f"Its exact value: {exact:.3f}; the best possible: {best:.3f}")
    return agent


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Gymnasium's Taxi knows no costs. Give each action a fuel cost, and learn the most reward per unit of fuel.

Each delivery ends an episode, which is the renewal. Run: python examples/taxi_fuel.py [steps]
"""

import sys

import gymnasium as gym

from nudge_gym import OptimalNudgingAgent, evaluate_gain

TAXI = max(name for name in gym.registry if name.startswith("Taxi-v"))
FUEL = (0.5, 2.0, 1.0, 1.0, 0.1, 0.1)  # South (downhill), north (uphill), east, west, pick up, drop off.


def fuel(observation, action, next_observation, info):
    return FUEL[action]


def main(steps=200_000):
    agent = OptimalNudgingAgent(gym.make(TAXI), recurrent_state="episode_end", cost=fuel, seed=0)
    agent.learn(steps, progress_bar=True)

    estimate = evaluate_gain(agent, gym.make(TAXI), steps // 10, seed=1)
    low, high = estimate.interval
    print(f"Reward per unit of fuel: {estimate.gain:.3f} ({low:.3f} to {high:.3f})")
    return estimate


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

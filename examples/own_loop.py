"""A single-file PPO in the style of CleanRL that asks the search for ρ, and tells it what it measured.

Needs PyTorch, and no Stable-Baselines3. Run: python examples/own_loop.py [steps]
"""

import sys

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

from nudge_gym import GainSearch, NudgedVectorWrapper

WORKERS, ROLLOUT, EPOCHS = 8, 128, 10
GAMMA, GAE_LAMBDA, CLIP, ENTROPY = 0.99, 0.8, 0.2, 0.01
REWARD_UNIT = 20.0


def network(outputs):
    return nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


@torch.no_grad()
def collect(envs, observation, actor, critic):
    """One rollout: its observations, with the one that follows, and its actions and advantages."""
    observations, actions, rewards = [observation], [], []
    for _ in range(ROLLOUT):
        actions.append(Categorical(logits=actor(observations[-1])).sample())
        observation, reward, *_ = envs.step(actions[-1].numpy())  # The task never ends, and is not split.
        observations.append(torch.tensor(observation))
        rewards.append(torch.tensor(reward / REWARD_UNIT, dtype=torch.float32))
    observations = torch.stack(observations)
    values = critic(observations).squeeze(-1)
    advantages = torch.stack(rewards) + GAMMA * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * GAE_LAMBDA * advantages[step + 1]
    return observations, torch.stack(actions), advantages


def update(optimizer, actor, critic, observations, actions, advantages):
    with torch.no_grad():
        before = Categorical(logits=actor(observations)).log_prob(actions)
        returns = critic(observations).squeeze(-1) + advantages
        advantages = (advantages - advantages.mean()) / advantages.std()
    for _ in range(EPOCHS):
        policy = Categorical(logits=actor(observations))
        ratio = (policy.log_prob(actions) - before).exp()
        objective = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
        loss = (critic(observations).squeeze(-1) - returns) ** 2 - objective - ENTROPY * policy.entropy()
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()


def main(steps=100_000):
    torch.manual_seed(0)
    envs = NudgedVectorWrapper(gym.make_vec("MachineWear-v0", WORKERS), recurrent_state="none")
    actor, critic = network(envs.single_action_space.n), network(1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=2e-3)
    observation = torch.tensor(envs.reset(seed=0)[0])

    search = GainSearch("dinkelbach")
    for _ in range(steps // (WORKERS * ROLLOUT)):
        envs.rho = search.ask()
        observations, actions, advantages = collect(envs, observation, actor, critic)
        update(optimizer, actor, critic, observations[:-1], actions, advantages)
        observation = observations[-1]

        # The answer comes from real rewards and costs, not from the critic. Each step counts as a cycle.
        measured = envs.take_statistics()
        cost = measured.total_cost / measured.steps
        search.tell((measured.gain - envs.rho) * cost, error=measured.error * cost, cycle_cost=cost)

    task = gym.make("MachineWear-v0").unwrapped
    exact = task.policy_gain(lambda wear: actor(torch.tensor(wear)).argmax().item())
    print(f"Estimated gain: {search.gain:.3f}")
    print(f"Exact gain of the greedy policy: {exact:.3f}; the best possible: {task.optimal_gain():.3f}")
    return search


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

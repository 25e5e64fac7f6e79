"""Our PSRL, UCRL2B and IMED-RL beside those of ``statisticalrl-learners``, and R-max's phases beside their bound.

Install that package with ``pip install --no-deps statisticalrl-learners``. Takes about two minutes.
"""

import math
import warnings
from importlib import import_module

import gymnasium as gym
import numpy as np
from headline_tasks import TASKS, make
from record import kept, record, table

from nudge_gym import GainSearch, OptimalNudgingAgent, RivalAgent, solve

STEPS, SEEDS, WIDTH = 2000, 6, 1e-3
THEIRS = {
    "psrl": ("PSRL", "PSRL", 0.05),
    "ucrl2b": ("UCRL2B", "UCRL2B", 0.05),
    "imed-rl": ("IMED_RL", "IMEDRL"),
}


@kept
def their_reward(name, seed):
    np.infty = np.inf  # The package uses a name that NumPy 2 dropped.
    np.random.seed(seed)
    module, kind, *settings = THEIRS[name]
    env = gym.make("RiverSwim-v0")
    learner = getattr(import_module(f"statisticalrl_learners.MDPs_discrete.{module}"), kind)(6, 2, *settings)
    state, total = env.reset(seed=seed)[0], 0.0
    learner.reset(state)
    for _ in range(STEPS):
        action = int(learner.play(state))
        arrival, reward, *_ = env.step(action)
        learner.update(state, action, reward, arrival)
        state, total = arrival, total + reward
    return total


def our_reward(name, seed):
    return (
        RivalAgent(gym.make("RiverSwim-v0"), name, seed=seed, reward_range=(0, 1)).learn(STEPS).run.earned[0]
    )


def regrets():
    best = solve(gym.make("RiverSwim-v0").unwrapped.model).gain * STEPS
    for name in THEIRS:
        lost = ([best - reward(name, seed) for seed in range(SEEDS)] for reward in (our_reward, their_reward))
        yield name, *(f"{np.mean(each):.0f} ± {np.std(each, ddof=1) / math.sqrt(SEEDS):.0f}" for each in lost)


def phases():
    for task in "Maintenance", "Random", "Toymaker", "Taxicab", "Gosavi's SMDP":
        agent = OptimalNudgingAgent(
            make(TASKS[task]), "r-max", rule=GainSearch(tolerance=WIDTH), seed=0
        ).learn(10**6)
        search = agent.search
        if search.done:
            bound = 1 + math.ceil(math.log2(search.value_bound / search.min_cycle_cost / WIDTH))
            yield task, len(search.solves), bound, f"{agent.history[-2].samples:,}"
        else:
            yield task, "unfinished", "", f"{agent.num_timesteps:,}"


def main():
    warnings.simplefilter("ignore")
    parts = [
        f"The reward lost in {STEPS:,} steps of `RiverSwim-v0`, with default settings: the mean of {SEEDS} seeds and "
        "its standard error.",
        table(["method", "ours", "statisticalrl-learners"], regrets()),
        f"R-max inside minmax nudging, until the bracket is {WIDTH:g} wide. The bound is one phase to find D, and "
        "log₂ of the first bracket over that width.",
        table(["task", "phases", "bound", "samples"], phases()),
    ]
    record("rival_check", "Checks of the rivals", "\n\n".join(parts))


if __name__ == "__main__":
    main()

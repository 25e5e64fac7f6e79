"""A restless bandit on which the index rule falls short however many arms there are (Hong and others)."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.core.arrays import Floats, Indices
from nudge_gym.envs.standard import Rule, StandardEnv
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process
from nudge_gym.models.process.statement import Outline

CHANCES = np.array(
    [
        [[0.02232, 0.10229, 0.87539], [0.03427, 0.17176, 0.79398], [0.52325, 0.45523, 0.02152]],
        [[0.14875, 0.30436, 0.54690], [0.56846, 0.41117, 0.02037], [0.25266, 0.27310, 0.47424]],
    ]
)
"""Of an arm's next state: at rest, and when it is worked."""
BELOW = CHANCES.cumsum(axis=2)
REWARDS = np.array([0.37402, 0.11741, 0.07866])
WORKED_SHARE, MOST_ARMS = 0.4, 5000


@dataclass(frozen=True)
class Parameters:
    arms: int = 100

    def __post_init__(self) -> None:
        check_types(self)
        require(
            5 <= self.arms <= MOST_ARMS and not self.arms % 5,
            f"arms must be a multiple of 5, up to {MOST_ARMS:,}",
        )

    def process(self) -> Process:
        actions = spaces.Dict(priority=spaces.Box(-1, 1, (self.arms,)))
        process = Process.from_step(np.arange(self.arms) % 3, actions, _period)
        process.outline = Outline([], [(0, 2)] * self.arms, are_names=True)
        return process

    def rules(self) -> dict[str, Rule]:
        return {"index": Rule(index_rule)}


def _period(arms: Indices, action: dict[str, Floats], rng: Generator) -> tuple[Indices, float]:
    priority = action["priority"]
    budget = round(WORKED_SHARE * len(arms))
    cut = np.sort(priority)[-budget]
    tied = priority == cut
    worked = (priority > cut) | (tied & (tied.cumsum() <= budget - (priority > cut).sum()))
    below = BELOW[worked.astype(int), arms]
    chance = rng.random(len(arms))
    return (chance > below[:, 0]).astype(int) + (chance > below[:, 1]), (REWARDS[arms] * worked).mean()


def index_rule(arms: Indices) -> dict[str, Floats]:
    """Work the arms in state 0 first, and then those in state 1."""
    return {"priority": 1.0 - arms.astype(float)}


class RestlessBanditEnv(StandardEnv):
    """Work exactly 40% of some like arms in each period; the gain is for each arm, and is at most 0.1238.

    Each arm has three states, and moves whether it is worked or not. Only a worked arm earns. An action is a
    priority for each arm. Those of highest priority are worked, and of equals the first.

    Its heuristic is the ``index`` rule.

    Args:
        arms: A multiple of 5, up to 5,000.
    """

    flat_actions = True

    task = Parameters

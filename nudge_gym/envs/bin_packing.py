"""Online bin packing, in which a full bin is replaced and its excess is given away."""

from dataclasses import dataclass

from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

UNIT, FULL = 10, 10
"""A state counts weights in tens, so that every number in its range can occur."""
WEIGHTS, CHANCES = (1, 2, 3, 4, 5), (0.2, 0.3, 0.25, 0.15, 0.1)


@dataclass(frozen=True)
class Parameters:
    bins: int = 3

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.bins <= 64, "bins must be from 1 to 64")

    def process(self) -> Process:
        start = named(item=WEIGHTS[0], **{f"bin_{n + 1}": 0 for n in range(self.bins)})
        process = Process.from_step(start, range(self.bins), _place)
        return outlined(process, [(0, WEIGHTS[-1]), *[(0, FULL - 1)] * self.bins])

    def rules(self) -> dict[str, Rule]:
        return {"lightest-bin": Rule(lightest_bin), "best-fit": Rule(best_fit)}


def _place(state: Counts, chosen: int, rng: Generator) -> tuple[Counts, float]:
    item, *bins = state
    weight = bins[chosen] + item
    bins[chosen] = weight * (weight < FULL)
    return (rng.choice(WEIGHTS, p=CHANCES), *bins), -UNIT * max(weight - FULL, 0)


def lightest_bin(state: Counts) -> int:
    bins = state[1:]
    return bins.index(min(bins))


def best_fit(state: Counts) -> int:
    """The fullest bin that takes the item with no excess, or else the one with the least."""
    item, *bins = state
    ranks = [FULL - weight - item if weight + item <= FULL else weight + item for weight in bins]
    return ranks.index(min(ranks))


class BinPackingEnv(StandardEnv):
    """Put each item in one of a few bins, and give away as little as possible; every gain is negative.

    Items weigh 10, 20, 30, 40 or 50, with chances 0.2, 0.3, 0.25, 0.15 and 0.1. The state is the weight of the
    item and of each bin, in tens. A bin that reaches 100 is emptied, and its excess is the expense.

    Its heuristics are ``lightest-bin`` and ``best-fit``.

    Args:
        bins: How many are open.
    """

    task = Parameters

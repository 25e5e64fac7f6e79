"""Dual sourcing: a slow supplier that is free, and a quick one that is not."""

import math
from dataclasses import dataclass

from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

MOST_DEMAND = 4
MOST_REGULAR = 4
MOST_EXPRESS = 8
HOLDING_PRICE, BACKLOG_PRICE = 5, 495


@dataclass(frozen=True)
class Parameters:
    lead_time: int = 2
    express_cost: float = 10.0

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.lead_time <= 30, "lead_time must be from 1 to 30")
        require(self.express_cost >= 0, "express_cost must not be negative")

    def process(self) -> Process:
        start = named(stock=0, **{f"due_in_{periods}": 0 for periods in range(1, self.lead_time)})
        process = Process.from_step(
            start, spaces.MultiDiscrete([MOST_REGULAR + 1, MOST_EXPRESS + 1]), self._period
        )
        return outlined(process, [(-math.inf, math.inf), *[(0, MOST_REGULAR)] * (self.lead_time - 1)])

    def _period(self, state: Counts, orders: tuple[int, int], rng: Generator) -> tuple[Counts, float]:
        regular, express = orders
        stock, coming = state[0], (*state[1:], regular)
        left = stock + express - int(rng.integers(MOST_DEMAND + 1))
        expense = self.express_cost * express + max(HOLDING_PRICE * left, -BACKLOG_PRICE * left)
        return (left + coming[0], *coming[1:]), -expense

    def rules(self) -> dict[str, Rule]:
        ranges = {
            "express_level": range(MOST_DEMAND + 2),
            "regular_level": range(MOST_DEMAND * (self.lead_time + 1) + 1),
            "cap": range(MOST_REGULAR + 1),
        }
        return {"capped-dual-index": Rule(capped_dual_index, ranges)}


def capped_dual_index(state: Counts, express_level: int, regular_level: int, cap: int) -> tuple[int, int]:
    """Bring the stock up to one level by express, and stock and orders up to another by at most ``cap``."""
    express = min(max(express_level - state[0], 0), MOST_EXPRESS)
    return min(max(regular_level - sum(state) - express, 0), cap), express


class DualSourcingEnv(StandardEnv):
    """Order by a slow, free route and by a quick, dear one, when unmet demand waits; every gain is negative.

    The state is the net stock and the regular orders in transit. In a period: order 0 to 4 units by the regular
    route and 0 to 8 by express, which arrive at once; demand is uniform on 0 to 4; pay 5 for each unit left and
    495 for each unit backlogged; the oldest regular order arrives. The stock has no bound.

    Its heuristic, ``capped-dual-index``, has an ``express_level`` and a ``regular_level`` to order up to, and a
    ``cap`` on a regular order.

    Args:
        lead_time: The periods until a regular order arrives.
        express_cost: The expense of each unit by express.
    """

    part_names = ("regular", "express")

    task = Parameters

"""A supply chain of four stages in series, for which echelon base stock is optimal (Clark and Scarf 1960)."""

import math

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.envs.standard import Levels, Rule, StandardEnv, named, outlined
from nudge_gym.models import Process

LEAD_TIMES, HOLDING_PRICES = (2, 4, 3, 1), (0.1, 0.2, 0.5, 1.0)
"""Of each stage, from the supplier down."""
BACKLOG_PRICE = 4.0
MEAN_DEMAND = 5.0
DEMAND_SPREAD = 2.0
MOST_ORDER = 15.0
STARTS = tuple(sum(LEAD_TIMES[:stage]) for stage in range(len(LEAD_TIMES)))
"""Where each stage's variables begin: its stock, then its orders in transit."""


class SerialSupply:
    def process(self) -> Process:
        names = [
            f"due_{stage}_in_{periods}" if periods else f"stock_{stage}"
            for stage, lead_time in enumerate(LEAD_TIMES, 1)
            for periods in range(lead_time)
        ]
        orders = spaces.Box(0, MOST_ORDER, (len(LEAD_TIMES),), np.float32)
        process = Process.from_step(named(**dict.fromkeys(names, MEAN_DEMAND)), orders, _period)
        ranges = [(0, MOST_ORDER if name.startswith("due") else math.inf) for name in names]
        return outlined(process, [*ranges[:-1], (-math.inf, math.inf)])

    def rules(self) -> dict[str, Rule]:
        means = (MEAN_DEMAND * (sum(LEAD_TIMES[stage:]) + 1) for stage in range(len(LEAD_TIMES)))
        ranges = {f"level_{stage}": (0.5 * mean, 2 * mean) for stage, mean in enumerate(means, 1)}
        return {"echelon-base-stock": Rule(echelon_base_stock, ranges)}


def _period(state: Levels, requests: tuple[float, ...], rng: Generator) -> tuple[Levels, float]:
    stocks = [state[start] for start in STARTS]
    orders = [
        requests[0],
        *[min(request, upstream) for request, upstream in zip(requests[1:], stocks, strict=False)],
    ]
    leaving = [*orders[1:], max(rng.normal(MEAN_DEMAND, DEMAND_SPREAD), 0.0)]
    expense, after = 0.0, []
    for stage, start in enumerate(STARTS):
        left = stocks[stage] - leaving[stage]
        expense += max(HOLDING_PRICES[stage] * left, -BACKLOG_PRICE * left)
        coming = [*state[start + 1 : start + LEAD_TIMES[stage]], orders[stage]]
        after += [left + coming[0], *coming[1:]]
    return tuple(after), -expense


def echelon_base_stock(
    state: Levels, level_1: float, level_2: float, level_3: float, level_4: float
) -> Levels:
    """Each stage orders up to its level, counting all that it and the stages below it hold or await."""
    levels = zip((level_1, level_2, level_3, level_4), STARTS, strict=True)
    return tuple([min(max(level - sum(state[start:]), 0.0), MOST_ORDER) for level, start in levels])


class SerialSupplyEnv(StandardEnv):
    """Place four real orders along a supply chain, when unmet demand waits; every gain is negative.

    From the supplier down, the stages have lead times 2, 4, 3 and 1, and holding costs 0.1, 0.2, 0.5 and 1. The
    state lists each stage's stock, then its orders in transit, which cost nothing. Each order is from 0 to 15, and
    is cut to the stock upstream. Demand is normal with mean 5 and deviation 2, cut at 0. Backlog costs 4.

    Its heuristic, ``echelon-base-stock``, has the levels ``level_1`` to ``level_4``.
    """

    task = SerialSupply

"""Lost sales when the mean demand shifts between two levels, and the level is hidden."""

import math
from dataclasses import dataclass

from numpy.random import Generator

from nudge_gym.envs.standard import Recalling, Rule, StandardEnv, outlined
from nudge_gym.models import Process

LOW = 3.0
HIGH = 9.0
SHIFT_CHANCE = 0.03
PENALTY, MOST_ORDER = 9.0, 20
TUNING_STEPS = 5_000_000


@dataclass
class Shop:
    stock: int
    due: int
    demand: int
    is_high: bool
    belief: float
    """The chance of high demand, given all past demands. It is the filter rule's memory, and moves nothing."""


class ShiftingDemand:
    def process(self) -> Process:
        process = Process.from_step(_start, range(MOST_ORDER + 1), _period, observe=_seen)
        return outlined(process, [(0, math.inf), (0, MOST_ORDER), (0, math.inf)])

    def rules(self) -> dict[str, Rule]:
        ranges = {"low": (8.0, 20.0), "high": (24.0, 40.0)}
        return {"filtered-base-stock": Rule(FilteredBaseStock(), ranges, TUNING_STEPS)}


def _start(rng: Generator) -> Shop:
    return Shop(0, 0, 0, rng.random() < 0.5, 0.5)


def _seen(shop: Shop) -> dict[str, int]:
    return {"stock": shop.stock, "due": shop.due, "demand": shop.demand}


def _period(shop: Shop, order: int, rng: Generator) -> tuple[Shop, float]:
    demand = rng.poisson(HIGH) if shop.is_high else rng.poisson(LOW)
    left = max(shop.stock - demand, 0)
    expense = left + PENALTY * max(demand - shop.stock, 0)
    is_high = shop.is_high != (rng.random() < SHIFT_CHANCE)
    return Shop(left + shop.due, order, demand, is_high, filtered(shop.belief, demand)), -expense


def filtered(belief: float, demand: int) -> float:
    """The chance of high demand in the next period, by Bayes's rule."""
    odds = belief / (1 - belief) * math.exp(demand * math.log(HIGH / LOW) - (HIGH - LOW))
    return SHIFT_CHANCE + (1 - 2 * SHIFT_CHANCE) * odds / (1 + odds)


class FilteredBaseStock(Recalling):
    """Order up to a level between ``low`` and ``high``, in proportion to the belief."""

    def __call__(self, shop: Shop, low: float, high: float) -> int:
        return min(max(round(low + (high - low) * shop.belief - shop.stock - shop.due), 0), MOST_ORDER)

    def recalled(self, observed: dict[str, int], memory: float) -> tuple[Shop, float]:
        belief = 0.5 if math.isnan(memory) else filtered(memory, observed["demand"])
        return Shop(observed["stock"], observed["due"], observed["demand"], False, belief), belief


class ShiftingDemandEnv(StandardEnv):
    """Order stock when unmet demand is lost and its mean is hidden; every gain is negative.

    The events are those of ``LostSales-v0``, with a lead time of 2, a penalty of 9 and orders of up to 20. Demand is
    Poisson with a mean of 3 or 9, which switches with chance 0.03 in a period. A policy sees the stock, the order in
    transit and the last demand, and does better if it remembers earlier ones.

    Its heuristic, ``filtered-base-stock``, has levels for ``low`` and ``high`` demand, between which Bayes's rule
    moves. That rule's ``predict`` has a memory.
    """

    task = ShiftingDemand

"""Perishable stock, sold oldest first (Hendrix and others 2019) or freshest first (as in DynaPlex)."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.stock import base_stock_rules
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process


class Market(NamedTuple):
    mean: float
    sale_price: float
    order_price: float
    penalty: float
    """For a unit of demand that is lost, and for a unit of stock that expires."""


MARKETS = {"oldest": Market(5.0, 1.0, 0.5, 0.0), "freshest": Market(4.0, 0.0, 0.0, 100.0)}
"""By which units the customers take."""
HIGHEST_LEVEL = 20
"""For each day until the next order arrives: four times the mean demand. No stock beyond it adds a sale."""


@dataclass(frozen=True)
class Parameters:
    shelf_life: int = 2
    max_order: int = 10
    lead_time: int = 1
    customers: str = "oldest"

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.shelf_life <= 30, "shelf_life must be from 1 to 30")
        require(1 <= self.max_order <= 1000, "max_order must be from 1 to 1000")
        require(1 <= self.lead_time <= 30, "lead_time must be from 1 to 30")
        require(self.customers in MARKETS, "customers must be 'oldest' or 'freshest'")

    @property
    def actions(self) -> range:
        return range(self.max_order + 1)

    @property
    def highest(self) -> list[int]:
        return [self.max_order] * (self.lead_time - 1 + self.shelf_life)

    def process(self) -> Process:
        due = {f"due_in_{days}": 0 for days in range(self.lead_time - 1, 0, -1)}
        start = named(**due, **{f"age_{days}": 0 for days in range(self.shelf_life)})
        return outlined(
            Process.from_step(start, self.actions, self._day), [(0, high) for high in self.highest]
        )

    def rules(self) -> dict[str, Rule]:
        transitions = 20 * (self.max_order + 1) ** (self.shelf_life + self.lead_time)
        return base_stock_rules(
            self, transitions, min(sum(self.highest), HIGHEST_LEVEL * (self.lead_time + 1))
        )

    def _day(self, state: Counts, order: int, rng: Generator) -> tuple[Counts, float]:
        market = MARKETS[self.customers]
        due = state[: self.lead_time - 1]
        left = list(state[self.lead_time - 1 :])
        unmet = demand = rng.poisson(market.mean)
        ages = range(self.shelf_life)
        for age in ages if self.customers == "freshest" else reversed(ages):
            sold = min(left[age], unmet)
            left[age] -= sold
            unmet -= sold
        profit = market.sale_price * (demand - unmet) - market.order_price * order
        return (order, *due, *left[:-1]), profit - market.penalty * (unmet + left[-1])


def _day(stock: Counts, order: int, rng: Generator) -> tuple[Counts, float]:
    """The step that a process pickled by version 0.3 names."""
    return Parameters(len(stock))._day(stock, order, rng)


class PerishableEnv(StandardEnv):
    """Order stock that keeps for a few days, for the most profit.

    The state is the orders in transit and the stock by age, youngest first. In a day: order; Poisson demand is
    served, and the excess is lost; the stock ages and the oldest expires; the oldest order arrives.

    Its heuristics are those of ``LostSales-v0``.

    Args:
        shelf_life: The days on which a unit can be sold.
        max_order: The largest order.
        lead_time: The days until an order can be sold.
        customers: Which units they take. With ``"oldest"`` the mean demand is 5, a sale earns 1, and a unit ordered
            costs 0.5. With ``"freshest"`` the mean is 4, and each unit that is lost or expires costs 100.
    """

    task = Parameters

"""Lost sales with a lead time (Zipkin 2008)."""

import math
from dataclasses import dataclass
from functools import cached_property

from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.stock import base_stock_rules, demand_odds, quantile
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process


@dataclass(frozen=True)
class Parameters:
    lead_time: int = 2
    penalty: float = 4.0
    demand: str = "poisson"
    mean: float = 5.0
    max_order: int | None = None

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.lead_time <= 30, "lead_time must be from 1 to 30")
        require(0 < self.penalty <= 1e6, "penalty must be positive, and at most a million")
        require(self.demand in ("poisson", "geometric"), "demand must be 'poisson' or 'geometric'")
        require(0 < self.mean <= 100, "mean must be positive, and at most 100")
        require(self.max_order is None or 0 <= self.max_order <= 2000, "max_order must be from 0 to 2000")

    def _critical_demand(self, periods: int) -> int:
        return quantile(demand_odds(self.demand, self.mean, periods), self.penalty / (self.penalty + 1))

    @cached_property
    def actions(self) -> range:
        return range((self._critical_demand(1) if self.max_order is None else self.max_order) + 1)

    @cached_property
    def max_position(self) -> int:
        """The most that stock and orders may come to. No best policy goes beyond it."""
        return self._critical_demand(self.lead_time + 1)

    @property
    def highest(self) -> list[int]:
        return [self.max_position, *[self.actions[-1]] * (self.lead_time - 1)]

    def process(self) -> Process:
        start = named(stock=0, **{f"due_in_{periods}": 0 for periods in range(1, self.lead_time)})
        process = Process.from_step(start, self._orders, self._period)
        return outlined(process, [(0, high) for high in self.highest], self.actions)

    def _orders(self, state: Counts) -> range:
        return range(max(min(self.max_position - sum(state), self.actions[-1]), 0) + 1)

    def _period(self, state: Counts, order: int, rng: Generator) -> tuple[Counts, float]:
        poisson = self.demand == "poisson"
        demand = rng.poisson(self.mean) if poisson else rng.geometric(1 / (1 + self.mean)) - 1
        stock, coming = state[0], (*state[1:], order)
        left = max(stock - demand, 0)
        return (left + coming[0], *coming[1:]), -(left + self.penalty * (demand - stock + left))

    def rules(self) -> dict[str, Rule]:
        transitions = math.prod(high + 1 for high in self.highest) * len(self.actions) * self.max_position / 8
        return base_stock_rules(self, transitions, self.max_position)


class LostSalesEnv(StandardEnv):
    """Order stock that arrives after a lead time, when unmet demand is lost; every gain is negative.

    The state is the stock on hand, after delivery, and the orders in transit. In a period: order; demand
    comes; pay 1 for each unit left and ``penalty`` for each unit short; the oldest order arrives.

    Its heuristics are ``base-stock`` and ``capped-base-stock``, with the ``level`` to order up to and the ``cap`` on
    an order.

    Args:
        lead_time: The periods until an order arrives.
        penalty: The expense of a lost sale.
        demand: ``"poisson"`` or ``"geometric"``, which starts at 0.
        mean: The mean demand of a period.
        max_order: The largest order. By default, the quantile of a period's demand at penalty / (penalty + 1),
            which no best policy exceeds. Stock and orders together stay within that quantile of the demand
            of ``lead_time`` + 1 periods.
    """

    task = Parameters

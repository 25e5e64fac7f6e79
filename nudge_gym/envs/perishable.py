"""Perishable stock, sold oldest first (Hendrix and others 2019)."""

from dataclasses import dataclass
from typing import Any

from nudge_gym.envs.standard import Rule, StandardEnv, named, outlined
from nudge_gym.envs.stock import base_stock_rules
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

MEAN_DEMAND, SALE_PRICE, ORDER_PRICE = 5.0, 1.0, 0.5
HIGHEST_LEVEL = 40
"""Four times the mean demand until the next order arrives. No stock beyond it adds a sale."""


@dataclass(frozen=True)
class Parameters:
    shelf_life: int = 2
    max_order: int = 10

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.shelf_life <= 30, "shelf_life must be from 1 to 30")
        require(1 <= self.max_order <= 1000, "max_order must be from 1 to 1000")

    @property
    def actions(self) -> range:
        return range(self.max_order + 1)

    @property
    def highest(self) -> list[int]:
        return [self.max_order] * self.shelf_life

    def process(self) -> Process:
        start = named(**{f"age_{days}": 0 for days in range(self.shelf_life)})
        return outlined(Process.from_step(start, self.actions, _day), [(0, high) for high in self.highest])

    def rules(self) -> dict[str, Rule]:
        transitions = 20 * (self.max_order + 1) ** (self.shelf_life + 1)
        return base_stock_rules(self, transitions, min(sum(self.highest), HIGHEST_LEVEL))


def _day(stock: Any, order: int, rng: Any) -> tuple[Any, float]:
    unmet = demand = rng.poisson(MEAN_DEMAND)
    left = []
    for units in reversed(stock):
        left.append(max(units - unmet, 0))
        unmet = max(unmet - units, 0)
    return (order, *left[:0:-1]), SALE_PRICE * (demand - unmet) - ORDER_PRICE * order


class PerishableEnv(StandardEnv):
    """Order stock that keeps for a few days, for the most profit.

    The state is the stock by age, freshest first. In a day: order; Poisson demand of mean 5 is served oldest
    first, and the excess is lost; the stock ages and the oldest expires; the order arrives. A sale earns 1,
    and a unit ordered costs 0.5.

    Args:
        shelf_life: The days on which a unit can be sold.
        max_order: The largest order.
        observation: As for ``Process-v0``.
        render_mode: As for ``Process-v0``.
    """

    def __init__(
        self,
        *,
        shelf_life: int = Parameters.shelf_life,
        max_order: int = Parameters.max_order,
        observation: str = "variables",
        render_mode: str | None = None,
    ) -> None:
        super().__init__(Parameters(shelf_life, max_order), observation, render_mode)

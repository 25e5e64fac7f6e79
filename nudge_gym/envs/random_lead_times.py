"""Stock whose units each arrive after a random time of their own, so that orders overtake each other."""

import math
from dataclasses import dataclass

from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

MOST_ORDER, MEAN_LEAD_TIME = 6, 2.0


@dataclass(frozen=True)
class Parameters:
    rate: float = 1.0

    def __post_init__(self) -> None:
        check_types(self)
        require(0 < self.rate <= 100, "rate must be positive, and at most 100")

    def process(self) -> Process:
        process = Process.from_step(named(stock=0, on_order=0), range(MOST_ORDER + 1), self._until_demand)
        return outlined(process, [(-math.inf, math.inf), (0, math.inf)])

    def _until_demand(self, state: Counts, order: int, rng: Generator) -> tuple[Counts, float, float]:
        """Each wait counts at its mean. One number decides how many units come before the next demand."""
        stock, on_order = state
        on_order += order
        draw = rng.random()
        expense = 0.0
        time = 0.0
        unbroken = 1.0
        while True:
            deliveries = on_order / MEAN_LEAD_TIME
            wait = 1 / (self.rate + deliveries)
            expense += abs(stock) * wait
            time += wait
            unbroken = unbroken * deliveries * wait
            if draw >= unbroken:
                return (stock - 1, on_order), -expense, time
            stock, on_order = stock + 1, on_order - 1

    def rules(self) -> dict[str, Rule]:
        return {
            "base-stock": Rule(base_stock, {"level": range(math.ceil(2 * self.rate * MEAN_LEAD_TIME) + 3)})
        }


def base_stock(state: Counts, level: int) -> int:
    return min(max(level - sum(state), 0), MOST_ORDER)


class RandomLeadTimesEnv(StandardEnv):
    """Order stock whose units each take a random time to arrive; every gain is negative.

    Demands are Poisson, and wait if there is no stock. After each one, order 0 to 6 units. Each arrives after its
    own exponential time, of mean 2. The state is the net stock and the units on order. The cost is the time until
    the next demand, and the expense is the absolute net stock per unit time.

    Its heuristic, ``base-stock``, has a ``level`` to order up to.

    Args:
        rate: The demands per unit time.
    """

    task = Parameters

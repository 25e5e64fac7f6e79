"""A depot that supplies many stores and holds no stock of its own (Federgruen and Zipkin 1984)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from scipy import special

from nudge_gym.core.arrays import Floats
from nudge_gym.envs.standard import Rule, StandardEnv, outlined
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

SUPPLY_TIME, SHIPPING_TIME = 3, 4
BACKLOG_PRICE, CORRELATION = 9.0, 0.5
MOST_ORDER, MOST_SHARE = 15.0, 25.0
"""The order's bound is for each store."""
LEAST_SHARE = 1e-9
"""Added to each share, so that shares of 0 split the goods evenly."""
MOST_STORES = 1000
TUNING_STEPS = 100_000_000
"""Shared among the stores, since each takes its own draw."""


@dataclass
class Chain:
    depot: Floats
    """What reaches the depot now, and in each later period."""
    stores: Floats
    """A row for each store: its net stock, then what reaches it in each later period."""


@dataclass(frozen=True)
class Parameters:
    stores: int = 10

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.stores <= MOST_STORES, f"stores must be from 1 to {MOST_STORES:,}")

    @cached_property
    def means(self) -> Floats:
        """Of each store's demand, drawn as in HDPO's benchmark."""
        return self._unrounded_means.round(3)

    @cached_property
    def spreads(self) -> Floats:
        return (self._unrounded_means * np.random.RandomState(92).uniform(0.25, 0.5, self.stores)).round(3)

    @property
    def _unrounded_means(self) -> Floats:
        return np.random.RandomState(33).uniform(2.5, 7.5, self.stores)

    @property
    def bound(self) -> float:
        """Federgruen and Zipkin's lower bound on the expense for each store, which allows negative shipments."""
        together = self.spreads.sum() ** 2
        total = CORRELATION * together + (1 - CORRELATION) * (self.spreads**2).sum()
        spread = math.sqrt(SUPPLY_TIME * total + (SHIPPING_TIME + 1) * together)
        level = special.ndtri(BACKLOG_PRICE / (BACKLOG_PRICE + 1))
        return (BACKLOG_PRICE + 1) * math.exp(-(level**2) / 2) / math.sqrt(2 * math.pi) * spread / self.stores

    def process(self) -> Process:
        start = Chain(np.full(SUPPLY_TIME, self.means.sum()), np.outer(self.means, np.ones(SHIPPING_TIME)))
        actions = spaces.Dict(
            order=spaces.Box(0, MOST_ORDER * self.stores, ()), ship=spaces.Box(0, MOST_SHARE, (self.stores,))
        )
        store = [(-math.inf, math.inf), *[(0, math.inf)] * (SHIPPING_TIME - 1)]
        return outlined(
            Process.from_step(start, actions, self._period),
            [(0, math.inf)] * SUPPLY_TIME + store * self.stores,
        )

    def _period(self, chain: Chain, action: dict[str, Floats], rng: Generator) -> tuple[Chain, float]:
        shares = action["ship"] + LEAST_SHARE
        shipped = shares * (chain.depot[0] / shares.sum())
        chain.depot = np.append(chain.depot[1:], action["order"])
        noise = math.sqrt(CORRELATION) * rng.normal() + rng.normal(0, math.sqrt(1 - CORRELATION), self.stores)
        left = chain.stores[:, 0] - (self.means + self.spreads * noise)
        chain.stores = np.column_stack([left + chain.stores[:, 1], chain.stores[:, 2:], shipped])
        return chain, -np.maximum(left, -BACKLOG_PRICE * left).mean()

    def rules(self) -> dict[str, Rule]:
        return {
            "echelon-base-stock": Rule(
                self.echelon_base_stock, {"safety": (2.0, 5.0)}, TUNING_STEPS // self.stores
            )
        }

    def echelon_base_stock(self, chain: Chain, safety: float) -> dict[str, Floats]:
        """Order up to a level for the whole chain, and ship so that every store is equally likely to run out."""
        positions = chain.stores.sum(axis=1)
        level = (SUPPLY_TIME + SHIPPING_TIME + 1) * self.means.sum() + safety * self.spreads.sum()
        spare = (
            chain.depot[0] + positions.sum() - (SHIPPING_TIME + 1) * self.means.sum()
        ) / self.spreads.sum()
        return {
            "order": level - chain.depot.sum() - positions.sum(),
            "ship": (SHIPPING_TIME + 1) * self.means + spare * self.spreads - positions,
        }


class DepotEnv(StandardEnv):
    """Order for a depot, and split what arrives among its stores; every gain is negative, and is for each store.

    An action is the order, which reaches the depot 3 periods later, and a share for each store. All that has
    arrived is shipped at once, in proportion to the shares, and can be sold 4 periods later. Then each store meets
    its demand, and backlogs the rest. A unit left costs 1, and a unit backlogged 9. Demands are normal, with a
    correlation of 0.5 between any two, and are not cut at 0.

    Its heuristic, ``echelon-base-stock``, has a ``safety`` stock, in summed deviations of demand.

    Args:
        stores: From 1 to 1,000.
    """

    flat_actions = True

    task = Parameters

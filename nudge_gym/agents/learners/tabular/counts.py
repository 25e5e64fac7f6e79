"""Every sample, kept as counts: one entry for each distinct (state, action, arrival).

Rewards and costs are kept apart, so the counts are valid at every ρ.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import njit
from nudge_gym.agents.learners.tabular.compiled import rule_function
from nudge_gym.agents.learners.tabular.records import record_array

counts_njit = njit(sources=[Path(__file__)])
"""Compiles a function of another file that takes ``Counts``, so that its cache follows this file too."""


class Moments(NamedTuple):
    """Sums are of differences from the entry's first sample, which keeps variances accurate, and exactly zero
    where nothing varies."""

    first_reward: float = 0
    first_cost: float = 0
    reward: float = 0
    cost: float = 0
    reward_squares: float = 0
    cost_squares: float = 0
    products: float = 0


class Counts(NamedTuple):
    size: NDArray[np.int64]
    pair: NDArray[np.int32]
    """``state * n_actions + action`` of each entry."""
    arrival: NDArray[np.int32]
    times: NDArray[np.float64]
    moments: NDArray[Any]
    earlier: NDArray[np.int32]
    """The pair's previous entry, or -1."""
    latest: NDArray[np.int32]
    """Each pair's last entry, or -1."""
    slots: NDArray[np.int32]
    """A hash table of entries, at most a quarter full."""


def new_counts(pairs: int, capacity: int = 2048) -> Counts:
    return Counts(
        np.zeros(1, np.int64),
        np.zeros(capacity, np.int32),
        np.zeros(capacity, np.int32),
        np.zeros(capacity),
        record_array(Moments, capacity),
        np.zeros(capacity, np.int32),
        np.full(pairs, -1, np.int32),
        np.full(4 * capacity, -1, np.int32),
    )


def with_room(counts: Counts) -> Counts:
    if counts.size[0] < len(counts.pair):
        return counts
    larger = new_counts(len(counts.latest), 2 * len(counts.pair))
    for name in Counts._fields[:-1]:
        old = getattr(counts, name)
        getattr(larger, name)[: len(old)] = old
    _rehash(larger)
    return larger


@njit(cache=True)
def _rehash(counts: Counts) -> None:
    for entry in range(counts.size[0]):
        counts.slots[_slot(counts, counts.pair[entry], counts.arrival[entry])] = entry


@rule_function
def _slot(counts: Counts, pair: int, arrival: int) -> int:
    last = len(counts.slots) - 1
    slot = ((pair * 40503 + arrival) * 2654435761 >> 13) & last
    while True:
        entry = counts.slots[slot]
        if entry < 0 or (counts.pair[entry] == pair and counts.arrival[entry] == arrival):
            return slot
        slot = (slot + 1) & last


@rule_function
def find_entry(counts: Counts, pair: int, arrival: int) -> int:
    return counts.slots[_slot(counts, pair, arrival)]


@rule_function
def record(counts: Counts, pair: int, arrival: int, reward: float, cost: float) -> bool:
    """Count one transition, and return whether the table is now full."""
    slot, moments = _slot(counts, pair, arrival), counts.moments
    entry = counts.slots[slot]
    if entry < 0:
        counts.slots[slot] = entry = counts.size[0]
        counts.size[0] += 1
        counts.pair[entry], counts.arrival[entry] = pair, arrival
        counts.earlier[entry], counts.latest[pair] = counts.latest[pair], entry
        moments[entry].first_reward, moments[entry].first_cost = reward, cost
    counts.times[entry] += 1
    reward -= moments[entry].first_reward
    cost -= moments[entry].first_cost
    if reward or cost:
        moments[entry].reward += reward
        moments[entry].cost += cost
        moments[entry].reward_squares += reward * reward
        moments[entry].cost_squares += cost * cost
        moments[entry].products += reward * cost
    return counts.size[0] == len(counts.pair)


@rule_function
def entry_means(counts: Counts, entry: int) -> tuple[float, float]:
    """An entry's mean reward and cost."""
    moments, times = counts.moments, counts.times[entry]
    return (
        moments[entry].first_reward + moments[entry].reward / times,
        moments[entry].first_cost + moments[entry].cost / times,
    )


@rule_function
def entry_scatter(counts: Counts, entry: int, rho: float) -> float:
    """The sum of squared deviations of an entry's nudged rewards from their mean."""
    moments = counts.moments
    squares = moments[entry].reward_squares + rho * (
        rho * moments[entry].cost_squares - 2 * moments[entry].products
    )
    return max(squares - (moments[entry].reward - rho * moments[entry].cost) ** 2 / counts.times[entry], 0.0)

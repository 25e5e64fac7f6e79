"""A ratio of sums, its error by batch means, and what speaks against it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

BATCHES = 32
"""An error rests on about this many batches: enough for Student's interval, and each still long."""
DRIFT_ERRORS = 4.0
"""Two halves of a settled run differ by this many standard errors less than once in a thousand."""
LEAST_DRIFT = 0.01
"""A smaller share of the gain is rounding, or where a periodic process happened to stop."""
SHORTEST_HALF = 500
"""Fewer steps give an error too rough to judge a drift by."""


class Sums:
    """What each copy earned in ``length`` steps, with a row for each stretch of time and a column for each copy.

    Two runs of the same length on the same random numbers can be subtracted cell by cell.

    Attributes:
        edges: Stretch ``i`` holds each copy's steps from ``edges[i]`` up to ``edges[i + 1]``.
        steps: The steps that each copy has taken so far.
        samples: The steps of all copies, less those that a vector environment spent on resets.
        episodes: The episodes that ended by themselves; ``time_limits`` counts those that were cut short.
    """

    def __init__(self, copies: int, length: int, stretches: int | None = None) -> None:
        stretches = stretches or max(min(BATCHES, length), 1)
        self.length, self.edges = length, -(-np.arange(stretches + 1) * length // stretches)
        self.rewards, self.costs = np.zeros((stretches, copies)), np.zeros((stretches, copies))
        self.measures: dict[str, Floats] = {}
        self.steps = self.samples = self.episodes = self.time_limits = 0

    def add(self, rewards: Floats, costs: Floats, *, measures: Mapping[str, Floats] | None = None) -> None:
        """Count the next steps, given with a row for each step and a column for each copy."""
        pairs = [(self.rewards, rewards), (self.costs, costs)]
        for name, amounts in (measures or {}).items():
            pairs.append((self.measures.setdefault(name, np.zeros_like(self.costs)), amounts))
        edges = np.clip(self.edges - self.steps, 0, len(rewards))
        reached = np.flatnonzero(np.diff(edges))
        for sums, amounts in pairs if len(reached) else ():
            sums[reached] += np.add.reduceat(amounts, edges[reached], axis=0)
        self.steps += len(rewards)
        self.samples += np.size(rewards)

    def estimate(self, confidence: float = 0.95) -> "GainEstimate":
        if self.costs.sum() == 0:
            raise ValueError(f"The policy's {self.samples:,} steps cost nothing, so it has no gain.")
        measures = {}
        for name, amounts in self.measures.items():
            if not np.isfinite(amounts).all():
                raise ValueError(f'info["measures"][{name!r}] must be a finite number at every step.')
            measures[name] = GainEstimate(*ratio_of(amounts, self.costs, confidence), self.samples)
        gain, interval, error = ratio_of(self.rewards, self.costs, confidence)
        # If reward per cost never varies, resets cannot have changed it.
        cut = time_limit_caveat(self.time_limits, self.episodes) if error else None
        caveats = tuple(filter(None, [cut or self._drift(gain)]))
        estimate = GainEstimate(gain, interval, error, self.samples, measures, caveats)
        vars(estimate)["sums"] = self
        return estimate

    def _drift(self, gain: float) -> str | None:
        halves = list(zip(np.array_split(self.rewards, 2), np.array_split(self.costs, 2), strict=True))
        if self.samples < 2 * SHORTEST_HALF or not all(costs.sum() > 0 for _, costs in halves):
            return None
        (first, _, first_error), (second, _, second_error) = (ratio_of(*half) for half in halves)
        least = max(DRIFT_ERRORS * math.hypot(first_error, second_error), LEAST_DRIFT * abs(gain))
        if not abs(first - second) > least:
            return None
        return (
            f"The gain was {first:.4g} in the first half of the measurement and {second:.4g} in the second, so the "
            "process has not settled, and the interval is too narrow. Give more steps or a longer warm_up. A queue "
            "that the policy lets grow never settles."
        )


@dataclass(frozen=True)
class GainEstimate:
    """A measured gain, its confidence interval and standard error, and the steps that were measured."""

    gain: float
    interval: tuple[float, float]
    error: float
    steps: int
    measures: dict[str, "GainEstimate"] = field(default_factory=dict, hash=False)
    """For each name in ``info["measures"]``, its amount per unit cost."""
    caveats: tuple[str, ...] = field(default=(), repr=False)
    """Why the figure may be wrong, in sentences."""
    sums = cast(Sums, None)  # What it was computed from. It is no field, so that ``asdict`` stays plain data.

    def __float__(self) -> float:
        return self.gain


def batches_of(amounts: Floats, costs: Floats, groups: int) -> list[Any]:
    """Each copy's stretches, joined into at most this many (amount, cost) pairs."""
    groups = min(max(groups, 1), len(costs))
    starts = np.arange(groups) * len(costs) // groups
    return np.column_stack([np.add.reduceat(sums, starts).ravel() for sums in (amounts, costs)]).tolist()


def ratio_of(
    amounts: Floats, costs: Floats, confidence: float = 0.95
) -> tuple[float, tuple[float, float], float]:
    """A ratio, its interval and its error. More copies allow longer batches, which are closer to independent."""
    batches = batches_of(amounts, costs, BATCHES // costs.shape[1])
    ratio, error = float(amounts.sum() / costs.sum()), ratio_error(batches)
    return ratio, ratio_interval(ratio, error, len(batches), confidence), error


def ratio_error(batches: Sequence[Sequence[float]]) -> float:
    """The standard error of total reward over total cost, from independent (reward, cost) pairs."""
    total_cost = sum(cost for _, cost in batches)
    if len(batches) < 2 or total_cost <= 0:
        return math.inf
    gain = sum(reward for reward, _ in batches) / total_cost
    spread = math.hypot(*(reward - gain * cost for reward, cost in batches))
    return spread * math.sqrt(len(batches) / (len(batches) - 1)) / total_cost


def ratio_interval(gain: float, error: float, batches: int, confidence: float = 0.95) -> tuple[float, float]:
    """Student's interval around a ratio whose error came from that many batches."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    if not math.isfinite(error):
        return -math.inf, math.inf
    from scipy.special import stdtrit

    half_width = float(stdtrit(batches - 1, (1 + confidence) / 2)) * error
    return gain - half_width, gain + half_width


def time_limit_caveat(time_limits: int, episodes: int) -> str | None:
    """The warning for a gain that was measured mostly over episodes that were cut short."""
    if time_limits <= episodes:
        return None
    return (
        f"A time limit cut {time_limits:,} episode(s) short. The gain counts each reset as free, and the warm-up "
        "after it as typical, so it is not the long-run gain. Remove the limit, with gym.make(..., "
        "max_episode_steps=-1), or give resets a price with ContinuingWrapper."
    )

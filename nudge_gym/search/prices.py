"""Limits on measures, and the prices that keep a policy to them.

A limit is one more price: a step pays r − ρk − λe, where e is what it adds to a measure beyond the limit's allowance.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.core.estimate import GainEstimate, Sums, ratio_of
from nudge_gym.core.transitions import Transitions

Floats = NDArray[np.float64]
Levels = Mapping[Any, float]

MOST_LIMITS = 8
"""The search needs a few more solves for each price, and a trial of many limits at once proves little."""
CEILING = 1000.0
"""No price makes a measure weigh more than this many times the reward. A limit that is out of reach gets this price."""
LEAST_SPREAD = 0.01
"""A reward that hardly varies under one policy is taken to vary by this share between policies."""
FLOOR = 0.2
"""A price moves by a factor of itself plus this share of its unit, so that it can leave 0 and come back to it."""
FAR = 0.25
"""A limit that is missed by this share of its level, or kept by it, moves its price by a whole step."""
SLOWING, QUICKENING, SLOWEST = 0.6, 1.2, 0.15
"""As in Rprop: a step shrinks when the excess changes sign and grows when it does not, within bounds."""
HOW_TO_REPORT = (
    'Report each in every step\'s info["measures"], or give measures= to the Process or to decide.'
)


class Limit(NamedTuple):
    """A measure's highest level if ``sign`` is 1, or its lowest if it is −1: per unit cost, or ``per`` another."""

    name: str
    level: float
    sign: float
    measure: str
    per: str | None = None

    def __str__(self) -> str:
        return f"{self.name} {'at most' if self.sign > 0 else 'at least'} {self.level:g}"

    def base(self, amounts: Mapping[str, Any], cost: Any) -> Any:
        """What the measure is divided by."""
        return cost if self.per is None else amounts.get(self.per, 0.0 * cost)

    def excess(self, amounts: Mapping[str, Any], cost: Any) -> Any:
        """What some steps add beyond their allowance. The limit is met if the long-run mean is at most 0."""
        return self.sign * (amounts.get(self.measure, 0.0) - self.level * self.base(amounts, cost))

    def level_in(self, sums: Sums) -> GainEstimate:
        base = self.base(sums.measures, sums.costs)
        if not base.sum():
            return GainEstimate(math.nan, (-math.inf, math.inf), math.inf, sums.samples)
        return GainEstimate(*ratio_of(sums.measures.get(self.measure, 0 * base), base), sums.samples)

    def among(self, known: Collection[str], hint: str) -> "Limit":
        """The limit, once the measures are known. ``a/b`` is a share, unless a measure has that very name."""
        found = self._replace(measure=self.name, per=None) if self.name in known else self
        for name in filter(None, (found.measure, found.per)):
            if name not in known:
                listed = (
                    f"The measures are {', '.join(map(repr, known))}." if known else f"There are none. {hint}"
                )
                raise ValueError(f"There is no measure {name!r}. {listed}")
        return found


def limits_of(at_least: Levels | None, at_most: Levels | None) -> list[Limit]:
    """A key is a measure's name, or ``"refused/arrived"`` for one measure as a share of another."""
    limits: list[Limit] = []
    for side, sign, levels in ("at_least", -1.0, at_least), ("at_most", 1.0, at_most):
        if levels is not None and not isinstance(levels, Mapping):
            raise TypeError(f"{side} maps the names of measures to levels, such as {{'away': 0.05}}.")
        for key, level in (levels or {}).items():
            if not isinstance(key, str) or not key:
                raise TypeError(
                    f"{side} takes a measure's name, or 'refused/arrived' for a share, not {key!r}."
                )
            if isinstance(level, bool) or not isinstance(level, Real) or not math.isfinite(level):
                raise ValueError(f"The level of {key!r} must be a finite number, not {level!r}.")
            measure, _, per = (part.strip() for part in key.partition("/"))
            limits.append(Limit(key, float(level), sign, measure, per or None))
    if len(limits) > MOST_LIMITS:
        raise ValueError(f"At most {MOST_LIMITS} limits can be kept at once, not {len(limits)}.")
    return limits


class Mix(NamedTuple):
    """The best division of time among some policies, and the prices at which no other division does better."""

    shares: Floats
    prices: Floats


def best_mix(gains: Sequence[float], excesses: Sequence[Floats], ceilings: Floats) -> Mix:
    """Kelley's cutting planes: the policy that is best at these prices is the next one worth finding.

    Each policy has a gain, and an excess over each limit per unit cost. A limit that no mix meets gets its ceiling.
    """
    from scipy.optimize import linprog

    worth, over = np.array(gains) - max(gains), np.array(excesses).T
    unit, units = float(np.ptp(worth)) or 1.0, np.abs(over).max(axis=1)
    units[units == 0] = 1.0
    found = linprog(
        np.append(-worth, ceilings * units) / unit,
        A_ub=np.hstack([over / units[:, None], -np.eye(len(units))]),
        b_ub=np.zeros(len(units)),
        A_eq=[np.append(np.ones(len(worth)), np.zeros(len(units)))],
        b_eq=[1.0],
    )
    return Mix(found.x[: len(worth)].clip(0), (0.0 - found.ineqlin.marginals * unit / units).clip(0))


class Prices:
    """The limits' prices, per unit of excess.

    Attributes:
        values: Those at which steps are paid. ``shown`` are the ones to report, if a search has found better.
        units: For each limit, the price at which its excess weighs as much as the reward, step for step.
        centres: Each limit's latest excess per unit cost.
    """

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.limits = list(limits)
        self.values, self.centres, self._misses = np.zeros((3, len(limits)))
        self.units, self._paces = np.ones((2, len(limits)))
        self.shown: Floats | None = None

    @property
    def ceilings(self) -> Floats:
        return CEILING * self.units

    def charge(self, amounts: Mapping[str, Any], cost: Any) -> Any:
        """What some steps pay for their excess."""
        pairs = zip(self.limits, self.values.tolist(), strict=True)
        return sum((value * limit.excess(amounts, cost) for limit, value in pairs if value), 0.0)

    def charged(self, step: Transitions) -> Transitions:
        return step._replace(reward=step.reward - self.charge(step.measures, step.cost))

    def move_to(self, values: Floats, amounts: Mapping[str, Any], cost: Any) -> Any:
        """Set the prices, and return what that adds to the pay of these steps."""
        before, self.values, self.shown = self.charge(amounts, cost), values, None
        return before - self.charge(amounts, cost)

    def fit_units(self, rewards: Floats, costs: Floats, excesses: Floats, weights: Any = None) -> None:
        """``excesses`` has a row for each limit."""

        def size(amounts: Floats) -> float:
            return float(np.sqrt(np.average(amounts**2, weights=weights)))

        gain = np.average(rewards, weights=weights) / (np.average(costs, weights=weights) or 1.0)
        spread = max(size(rewards - gain * costs), LEAST_SPREAD * size(rewards)) or 1.0
        own = np.array([size(each) for each in excesses])
        self.units = np.where(own > 0, spread / np.where(own > 0, own, 1.0), self.units)

    def step(
        self, rewards: Floats, costs: Floats, amounts: Mapping[str, Floats], pace: float, damping: float = 0.0
    ) -> Floats:
        """Move the prices by what a policy's steps show, for a learner that cannot search among them itself.

        A price moves by a factor, so no scale has to be given. The factor shrinks each time the excess changes sign.
        A learner that follows a price slowly needs ``damping``, the weight of the change in the excess (Stooke's
        proportional term). Returns what the move adds to each step's pay.
        """
        excesses = np.array([limit.excess(amounts, costs) for limit in self.limits])
        self.fit_units(rewards, costs, excesses)
        self.centres = excesses.sum(axis=1) / costs.sum()
        sizes = np.array([abs(limit.level * np.sum(limit.base(amounts, costs))) for limit in self.limits])
        miss = np.clip(excesses.sum(axis=1) / np.maximum(sizes, 1e-300), -1, 1)
        pull = np.clip(miss / FAR, -1, 1)
        turns = np.sign(miss * self._misses)
        self._paces = np.clip(
            self._paces * np.where(turns < 0, SLOWING, np.where(turns > 0, QUICKENING, 1)), SLOWEST, 1
        )
        change, self._misses, floor = miss - self._misses, miss, FLOOR * self.units
        values = (self.values + floor) * np.exp(pace * self._paces * pull + damping * change) - floor
        return np.asarray(self.move_to(values.clip(0, self.ceilings), amounts, costs) + 0 * costs)

    def linear(self) -> tuple[dict[str, float], float]:
        """The charge as a price on each measure, less an allowance per unit cost that leaves it a mean of 0."""
        weights: dict[str, float] = {}
        allowance = float(self.values @ self.centres)
        for limit, value in zip(self.limits, self.values.tolist(), strict=True):
            weights[limit.measure] = weights.get(limit.measure, 0.0) + limit.sign * value
            if limit.per is None:
                allowance += limit.sign * value * limit.level
            else:
                weights[limit.per] = weights.get(limit.per, 0.0) - limit.sign * value * limit.level
        return weights, allowance

    def errors_of(self, sums: Sums) -> list[float]:
        """The standard errors of a run's gain, and of its excess over each limit."""
        cells = sums.rewards, *(limit.excess(sums.measures, sums.costs) for limit in self.limits)
        return [error if math.isfinite(error := ratio_of(each, sums.costs)[2]) else 0.0 for each in cells]

    def by_name(self, levels: Mapping[str, float]) -> dict[str, float]:
        """How much better the gain gets per unit by which each level is eased, given the measures' levels."""
        found = dict.fromkeys((limit.name for limit in self.limits), 0.0)
        for limit, value in zip(self.limits, self.values if self.shown is None else self.shown, strict=True):
            found[limit.name] += float(value * limit.base(levels, 1.0))
        return found

    def state(self) -> dict[str, Any]:
        arrays = {
            name: None if value is None else value.tolist()
            for name, value in vars(self).items()
            if name != "limits"
        }
        return {"limits": [list(limit) for limit in self.limits], **arrays}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in set(vars(self)) - {"limits"}:
            setattr(self, name, None if state[name] is None else np.array(state[name], float))
        self.limits = [Limit(*each) for each in state["limits"]]

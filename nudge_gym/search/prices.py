"""Limits on measures, and the prices that keep a policy to them.

A limit is one more price: a step pays r − ρk − λe, where e is what it adds to a measure beyond the limit's allowance.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Levels = Mapping[Any, float]

MOST_LIMITS = 8
"""The search needs a few more solves for each price, and a trial of many limits at once proves little."""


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

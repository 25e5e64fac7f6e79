"""A network's inputs, and the region in which it is trusted. Both come from samples, so units do not matter."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.network import Matrix, fast

FEATURE = np.dtype([("column", np.int64), ("low", float), ("high", float), ("mean", float), ("scale", float)])
"""An input is one variable, cut off at ``low`` and ``high``, less ``mean`` and times ``scale``."""
FEW_VALUES, FEW_NAMES = 12, 128
"""A variable with no more values gets a ramp from each to the next, so that any function of it is a weighted sum. So
does a ``Discrete`` with no more than the second. Ramps, unlike flags, also have a meaning between the values."""
NEAR_FLOOR = (0, 1, 2, 4)
"""A variable with many values gets ramps between these steps above its least, if it often is there: an empty queue
is unlike a short one."""
OFTEN = 0.003
TAIL = 0.005
"""The region reaches past all but this share of the samples on either side, by ``MARGIN`` of the span between."""
MARGIN = 0.5
HINGES, MOST_CURVED = 8, 64
"""The hinges of each variable. With more variables than the second, they would take too long to choose among."""
ALIKE = 1.5
"""Inputs are chosen anew once a variable's spread has changed by this factor, or its mean by a spread."""


def choose_features(rows: NDArray[Any], named: NDArray[np.bool_]) -> NDArray[Any]:
    """The inputs for some rows that are typical of those to come."""
    found = []
    for column, values in enumerate(np.asarray(rows, float).T):
        levels, counts = np.unique(values, return_counts=True)
        # A variable that is nearly always the same would be huge when it is not.
        spread = max(values.std(), (levels[-1] - levels[0]) / 16)
        found.append((column, -np.inf, np.inf, values.mean(), 1 / spread if spread else 0.0))
        knots: Any = []
        if 2 < len(levels) <= (FEW_NAMES if named[column] else FEW_VALUES):
            knots = levels
        elif len(levels) > FEW_VALUES and min(counts[:2]) > OFTEN * len(values):
            knots = levels[list(NEAR_FLOOR)]
        for low, high in pairwise(knots):
            # The outer ramps go on, so that a value beyond the last level is extrapolated.
            ends = (-np.inf if low == levels[0] else low), (np.inf if high == levels[-1] else high)
            found.append((column, *ends, values.clip(*ends).mean(), 1 / (high - low)))
    return np.array(found, FEATURE)


def choose_hinges(rows: NDArray[Any]) -> NDArray[Any]:
    """More inputs, from which a sum can follow any curve in a variable that has too many values for ramps."""
    found = []
    for column, values in enumerate(np.asarray(rows, float).T if rows.shape[1] <= MOST_CURVED else []):
        if len(np.unique(values)) > FEW_VALUES:
            shares = (1 - np.cos(np.pi * (np.arange(HINGES) + 0.5) / HINGES)) / 2
            knots = np.unique(np.quantile(values, shares, method="nearest"))
            for knot in knots[(knots > values.min()) & (knots < values.max())]:
                ends = (knot, np.inf) if knot > np.median(values) else (-np.inf, knot)
                found.append((column, *ends, values.clip(*ends).mean(), 1 / values.std()))
    return np.array(found, FEATURE)


def choose_region(rows: NDArray[Any], starts: NDArray[Any], whole: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The least and the largest value of each variable at which the networks are trusted."""
    low, high = np.quantile(rows, [TAIL, 1 - TAIL], axis=0)
    # A variable that seldom changes is trusted over all that it has shown.
    low, high = np.where(high > low, [low, high], [rows.min(axis=0), rows.max(axis=0)])
    low, high = np.minimum(low, starts[0]), np.maximum(high, starts[1])
    margin = np.maximum(MARGIN * (high - low), 2 * whole)
    return np.array([low - margin, high + margin])


def is_alike(features: NDArray[Any], rows: NDArray[Any]) -> bool:
    """Whether inputs that were chosen for other rows still suit these."""
    new, old = (
        each[np.isinf(each["low"]) & np.isinf(each["high"])]
        for each in (choose_features(rows, np.zeros(rows.shape[1], bool)), features)
    )
    wider, narrower = new["scale"] * ALIKE < old["scale"], new["scale"] > ALIKE * old["scale"]
    return not (wider | narrower | (np.abs(new["mean"] - old["mean"]) * old["scale"] > 1)).any()


def is_inside(region: NDArray[np.float64], rows: NDArray[Any]) -> NDArray[np.bool_]:
    return ((rows >= region[0]) & (rows <= region[1])).all(axis=1)


def groups_of(rows: Any) -> NDArray[np.intp]:
    """A number for each distinct row. A random mix of the columns is quicker to sort than the rows are."""
    return np.unique(
        (rows * np.random.default_rng(0).random(rows.shape[1])).sum(axis=1), return_inverse=True
    )[1]


class Encoder:
    """Turns rows into inputs. Beyond the region, a row is taken to be at its edge."""

    def __init__(self, features: NDArray[Any], region: NDArray[np.float64] | None = None) -> None:
        self.features, self.size = features, len(features)
        self._columns = np.ascontiguousarray(features["column"])
        self._table = np.array([features[name] for name in ("low", "high", "mean", "scale")])
        self._table[:2] = self._table[:2].clip(-1e300, 1e300)  # The compiled loop assumes finite numbers.
        if region is not None:
            self._table[:2] = self._table[:2].clip(*region[:, self._columns])

    def __call__(self, rows: NDArray[np.float64]) -> Matrix:
        inputs = np.empty((len(rows), self.size), np.float32)
        _encode(self._columns, self._table, np.ascontiguousarray(rows, float), inputs)
        return inputs


@fast
def _encode(columns: Any, table: Any, rows: Any, inputs: Matrix) -> None:
    low, high, mean, scale = table[0], table[1], table[2], table[3]
    for row in range(len(rows)):
        for place in range(len(columns)):
            value = min(max(rows[row, columns[place]], low[place]), high[place])
            inputs[row, place] = (value - mean[place]) * scale[place]

"""The network's inputs. Their scales come from the samples, so units do not matter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.network import Matrix, Network, fast
from nudge_gym.core.columns import Columns

PLAIN, NEAR_FLOOR, EQUALS = range(3)
"""An input is a variable x; 1 / (1 + x − least), which tells small counts apart; or whether x has some value."""
FEW_VALUES, FEW_NAMES = 6, 64
"""A whole variable with no more values gets an input for each. So does a ``Discrete`` with no more than the second."""
FEATURE = np.dtype(
    [("column", np.int64), ("kind", np.int64), ("anchor", float), ("mean", float), ("scale", float)]
)


def choose_features(columns: Columns, rows: NDArray[np.float64]) -> NDArray[Any]:
    """The inputs for a space, given some observations of it."""
    found = []
    for column, values in enumerate(rows.T):
        low, count = columns.low[column], columns.high[column] - columns.low[column] + 1
        found.append((column, PLAIN, 0.0))
        whole = columns.whole[column]
        if whole and 2 < count <= (FEW_NAMES if columns.named[column] else FEW_VALUES):
            found += [(column, EQUALS, low + value) for value in range(int(count))]
        elif count > 2 and (whole or np.array_equal(values, np.round(values))):
            # A declared bound may be as far off as the type allows. A count's floor is then 0, or the least seen.
            found.append((column, NEAR_FLOOR, max(low, min(values.min(), 0))))
    return np.array([(*feature, 0.0, 0.0) for feature in found], FEATURE)


def rescale(features: NDArray[Any], rows: NDArray[np.float64], networks: list[Network]) -> None:
    """Standardise each input on these observations, and change the networks so that they give what they gave."""
    old = features.copy()
    features["mean"], features["scale"] = 0.0, 1.0
    raw = np.column_stack([_raw_column(feature, rows) for feature in features])
    spread = raw.std(axis=0)
    # An input that is nearly always the same would be huge when it is not.
    spread = np.maximum(spread, np.ptp(raw, axis=0) / 16)
    features["mean"], features["scale"] = (
        raw.mean(axis=0),
        np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0),
    )
    known = (old["scale"] > 0) & (features["scale"] > 0)
    for network in networks:
        first = network.layers.first
        first[-1] += ((features["mean"] - old["mean"]) * old["scale"]) @ first[:-1]
        first[:-1][known] *= (old["scale"][known] / features["scale"][known])[:, None]


@fast
def _raw(feature: Any, value: float) -> float:
    if feature.kind == NEAR_FLOOR:
        return 1 / (1 + max(value - feature.anchor, 0.0))
    return value if feature.kind == PLAIN else 1.0 * (value == feature.anchor)


@fast
def _raw_column(feature: Any, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    column = np.empty(len(rows))
    for row in range(len(rows)):
        column[row] = _raw(feature, rows[row, feature.column])
    return column


@fast
def encode(features: NDArray[Any], rows: NDArray[np.float64]) -> Matrix:
    inputs = np.empty((len(rows), len(features)), np.float32)
    for row in range(len(rows)):
        for number in range(len(features)):
            feature = features[number]
            inputs[row, number] = (_raw(feature, rows[row, feature.column]) - feature.mean) * feature.scale
    return inputs

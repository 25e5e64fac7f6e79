"""Inputs that bend where an amount meets another: an order is cut to the stock, or a sum to a capacity."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.network import Matrix, fast
from nudge_gym.agents.learners.fitted.regression import forward_selection

KINK = np.dtype(
    [("first", np.int64), ("second", np.int64), ("sign", float), ("knot", float), ("scale", float)]
)
"""The input is ``scale × max(first + sign × second − knot, 0)``, of two columns of the state and the action."""
KNOTS = 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98
"""The quantiles at which a sum or a difference may bend, besides 0. Where the pairs are many, only 0 is tried."""
MOST_TRIED, ROWS, MOST_COLUMNS = 1024, 4096, 64
LEFT = 0.5
"""A column's kinks are kept if they leave at most this share of its squared error."""


def choose_kinks(rows: Any, parts: int, inputs: Matrix, targets: Any) -> NDArray[Any]:
    """``rows`` end in that many parts of an action. ``inputs`` are those without kinks; the last is 1."""
    rows, plain, targets = rows[:ROWS], np.asfortranarray(inputs[:ROWS, ::-1], float), targets[:ROWS]
    amounts = [place for place, column in enumerate(rows.T) if len(np.unique(column)) > 3]
    sums = [
        (first, second, sign)
        for first in amounts
        if first >= rows.shape[1] - parts
        for second in amounts
        if second < first
        for sign in (-1, 1)
    ]
    if len(sums) > MOST_TRIED or targets.shape[1] > MOST_COLUMNS:
        return np.zeros(0, KINK)
    shares, found = KNOTS if len(sums) * (len(KNOTS) + 1) <= MOST_TRIED else [], []
    for first, second, sign in sums:
        amount = rows[:, first] + sign * rows[:, second]
        knots = np.union1d(np.quantile(amount, shares, method="nearest"), 0)
        inside = knots[(knots > amount.min()) & (knots < amount.max())]
        found += [(first, second, sign, knot, 1 / amount.std()) for knot in inside]
    kinks, kept = np.array(found, KINK), set()
    bent = np.asfortranarray(np.hstack([plain, bend(kinks, rows)]))
    for column in targets.T if found else []:
        chosen, left = _fitted(bent, column)
        if left < LEFT * _fitted(plain, column)[1]:
            kept |= {place - plain.shape[1] for place in chosen if place >= plain.shape[1]}
    return kinks[sorted(kept)]


def _fitted(terms: Any, targets: Any) -> tuple[list[int], float]:
    chosen, weights = forward_selection(terms, targets)
    return chosen, float(np.var(targets - terms[:, chosen] @ weights) + 1e-9 * targets.var())


@fast
def bend(kinks: Any, rows: Any) -> Matrix:
    inputs = np.empty((len(rows), len(kinks)), np.float32)
    for row in range(len(rows)):
        for place in range(len(kinks)):
            kink = kinks[place]
            amount = rows[row, kink.first] + kink.sign * rows[row, kink.second]
            inputs[row, place] = kink.scale * max(amount - kink.knot, 0.0)
    return inputs

"""How much each sample counts, so that a backlog of thousands does not drown a difference of 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.network import SMOOTH, Matrix, Network

NEAR, FALL = 0.5, 1.5
"""A state's weight falls as this power of its distance below the best values, in units of that share of a typical
state's."""
NEAR_AMONG_QUEUES = 2.0
"""With the rates of events, errors are all misfit and long queues decide the gain, so weights are far more even."""
SPREAD_RANGE = -0.5, 2.5
"""It is also divided by the usual size of its errors, whose log may be this far from a typical state's."""
WIDTH, RATE = 16, 0.005
"""Of the network that learns that size."""


def by_value(values: Any, pay: float, near: float = NEAR) -> NDArray[np.float64]:
    """``pay`` is the usual size of r − ρk, which stands in while the values are all alike."""
    top, middle = np.quantile(values, [0.9, 0.5])
    weights = (1 + np.maximum(top - values, 0) / (near * (top - middle) + pay + 1e-300)) ** -FALL
    return weights / weights.mean()


class Weights:
    """A weight depends on the state alone, and not on the sample's own luck, so it biases no mean."""

    def __init__(self, inputs: int, rng: np.random.Generator) -> None:
        self._spread = Network(inputs, 1, WIDTH, rng, SMOOTH)

    def __call__(self, inputs: Matrix, values: Any, pay: float) -> NDArray[np.float64]:
        logs = self._spread(inputs)[:, 0]
        weights = by_value(values, pay) * np.exp(-(logs - np.median(logs)).clip(*SPREAD_RANGE))
        return weights / weights.mean()

    def fit(self, inputs: Matrix, errors: Any, order: Any) -> None:
        """By the likelihood of Laplace's distribution. The errors are in units of their usual size."""
        sizes = np.abs(errors).astype(np.float32)[:, None]

        def slope(logs: Matrix, rows: Any) -> Matrix:
            return 1 - np.minimum(sizes[rows] * np.exp(-logs.clip(-8, 8)), 10)

        self._spread.fit(inputs, slope, order, RATE)

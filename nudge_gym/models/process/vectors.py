"""Actions that are vectors: the labels of a ``MultiDiscrete``, a ``MultiBinary`` or a ``Box``."""

import math
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from nudge_gym.models.errors import ModelError
from nudge_gym.models.process.draws import SEQUENCES

MOST_LISTED = 65_536
"""The most vectors that an exact model tries in each state."""


class VectorActions:
    """A label is a tuple of Python's numbers, or one number if the space has no dimension."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        if isinstance(space, spaces.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, spaces.MultiBinary):
            low, high = np.zeros(space.shape, int), np.ones(space.shape, int)
        elif isinstance(space, spaces.Box):
            low, high = space.low, space.high
        else:
            raise ModelError(
                f"A space of actions is a Discrete, MultiDiscrete, MultiBinary or Box, not {space}."
            )
        if low.ndim > 1:
            raise ModelError(f"A vector of actions has one dimension, not the shape {low.shape}. Flatten it.")
        self.space, self.real, self._scalar = space, low.dtype.kind == "f", not low.ndim
        self.low, self.high = tuple(low.ravel().tolist()), tuple(high.ravel().tolist())

    @property
    def count(self) -> float:
        sizes = (high - low + 1 for low, high in zip(self.low, self.high, strict=True))
        return math.inf if self.real else math.prod(sizes)

    def __call__(self, _state: Any) -> list[Any]:
        if self.count > MOST_LISTED:
            cause = "are real numbers" if self.real else f"number more than {MOST_LISTED:,}"
            raise ModelError(
                f"The actions of {self.space} {cause}, so they cannot be listed. Learn the process with "
                "OptimalNudgingAgent, or give a grid of actions as a list."
            )
        ranges = (range(low, high + 1) for low, high in zip(self.low, self.high, strict=True))
        return [self.label(parts) for parts in product(*ranges)]

    def label(self, action: Any) -> Any:
        parts = self.parts(action)
        return parts[0] if self._scalar else tuple(parts)

    def parts(self, action: Any) -> list[Any]:
        """The numbers of an action. A real part is cut to its bounds; a whole one must keep to them."""
        if isinstance(action, np.ndarray):
            action = action.tolist()
        parts = action if isinstance(action, SEQUENCES) else (action,)
        if len(parts) != len(self.low):
            raise ValueError(f"Action {action!r} is outside the action space {self.space}.")
        label = []
        for part, low, high in zip(parts, self.low, self.high, strict=True):
            value = min(max(float(part), low), high)
            if not (math.isfinite(value) and (self.real or int(value) == part)):
                raise ValueError(f"Action {action!r} is outside the action space {self.space}.")
            label.append(value if self.real else int(value))
        return label

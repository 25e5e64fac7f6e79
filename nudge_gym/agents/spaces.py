"""Numbering the elements of a discrete space."""

import math
import operator
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from nudge_gym.agents.vectors import Flattener, extent

MAX_PAIRS = 20_000_000
"""The most state-action pairs for which a policy is given as an array."""


class Indexer:
    """Numbers a discrete space from 0, in C order where it has several parts."""

    def __init__(self, space: spaces.Space[Any], role: str) -> None:
        self.space = space
        self._role = role
        self._parts: dict[Any, Indexer] = {}
        if isinstance(space, spaces.Tuple | spaces.Dict):
            named = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
            self._parts = {key: Indexer(part, role) for key, part in named}
            self._sizes = [part.size for part in self._parts.values()]
        else:
            first, last = _extent(space, role)
            self._first = np.ravel(first).astype(np.int64)
            self._sizes = [int(b) - int(a) + 1 for a, b in zip(np.ravel(first), np.ravel(last), strict=True)]
        self._scalar = isinstance(space, spaces.Discrete)
        self._start = int(self._first[0]) if self._scalar else 0
        self.size: int = math.prod(self._sizes)

    def index(self, element: Any) -> int:
        try:
            if self._scalar:
                number = operator.index(element) - self._start
                if not 0 <= number < self.size:
                    raise ValueError
                return number
            if self._parts:
                digits: Any = [part.index(element[key]) for key, part in self._parts.items()]
            else:
                digits = np.ravel(element) - self._first
            return int(np.ravel_multi_index(tuple(digits), self._sizes))
        except (ValueError, TypeError, LookupError):
            raise ValueError(f"{element!r} is not in the {self._role} space {self.space}.") from None

    def element(self, index: int) -> Any:
        if self._scalar:
            return index + self._start
        digits = np.unravel_index(index, self._sizes)
        if not self._parts:
            return (self._first + digits).reshape(self.space.shape or ()).astype(self.space.dtype)
        parts = {
            key: part.element(int(n)) for (key, part), n in zip(self._parts.items(), digits, strict=True)
        }
        return parts if isinstance(self.space, spaces.Dict) else tuple(parts.values())

    def elements(self, indices: NDArray[np.int64]) -> Any:
        """A batch, as a vector environment takes it."""
        if self._scalar:
            return indices + self._start
        digits = np.unravel_index(indices, self._sizes)
        if not self._parts:
            return (
                (self._first + np.column_stack(digits))
                .reshape(-1, *self.space.shape or ())
                .astype(self.space.dtype)
            )
        parts = {
            key: part.elements(own) for (key, part), own in zip(self._parts.items(), digits, strict=True)
        }
        return parts if isinstance(self.space, spaces.Dict) else tuple(parts.values())

    def listed(self, indices: NDArray[np.int64]) -> NDArray[Any]:
        """An array with one element in each row."""
        return np.array([self.element(n) for n in indices]) if self._parts else self.elements(indices)


def _extent(space: spaces.Space[Any], role: str) -> tuple[Any, Any]:
    if (
        not isinstance(space, spaces.Sequence | spaces.Text | spaces.Graph | spaces.OneOf)
        and np.dtype(space.dtype).kind in "iub"
    ):
        return extent(space)
    remedy = 'inner="fitted", or ' if role == "observation" else ""
    raise ValueError(
        f"This learner needs a discrete {role} space, not {space}. Give OptimalNudgingAgent {remedy}"
        'a neural learner such as inner="ppo".'
    )


def index_spaces(observations: spaces.Space[Any], actions: spaces.Space[Any]) -> tuple[Indexer, Indexer]:
    return Indexer(observations, "observation"), Indexer(actions, "action")


def discrete_actions(
    observations: spaces.Space[Any], actions: spaces.Space[Any]
) -> tuple[Flattener, Indexer]:
    return Flattener(observations), Indexer(actions, "action")


def is_batch(space: spaces.Space[Any], observation: Any) -> bool:
    return space.shape is not None and np.ndim(observation) > len(space.shape)

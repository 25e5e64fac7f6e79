"""What can be wrong with a model."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any


class ModelError(ValueError):
    """The input is not a valid semi-Markov decision process."""


class ModelWarning(UserWarning):
    """The input was accepted after a repair, or an answer is less sure than was asked."""


class StartDependentGainError(ValueError):
    """The gain depends on the starting state, so no one number is right.

    ``classes`` lists the state indices of each set in which the process can stay for ever, and ``gains``
    the gain of each.
    """

    def __init__(self, message: str, classes: Sequence[Any] = (), gains: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.classes = list(classes)
        self.gains = list(gains)


def listing(items: Iterable[object], count: int, most: int = 6, separator: str = ", ") -> str:
    """The first few of ``count`` items, for a message."""
    shown = separator.join(str(item) for item in islice(items, most))
    return shown if count <= most else f"{shown} and {count - most:,} more"

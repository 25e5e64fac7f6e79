"""What can be wrong with a model."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice

from nudge_gym.core.arrays import Indices


class ModelError(ValueError):
    """The input is not a valid semi-Markov decision process."""


class LocatedError(ModelError):
    """A fault that a file's reader can trace to its rows: one ``outcome``, some ``pairs``, or a ``state``."""

    def __init__(
        self,
        message: str,
        about: str = "",
        outcome: int | None = None,
        pairs: Sequence[int] = (),
        state: int | None = None,
    ) -> None:
        super().__init__(message)
        self.about = about
        self.outcome = outcome
        self.pairs = pairs
        self.state = state


class ModelWarning(UserWarning):
    """The input was accepted after a repair, or an answer is less sure than was asked."""


class StartDependentGainError(ValueError):
    """The gain depends on the starting state, so no one number is right.

    ``classes`` lists the state indices of each set in which the process can stay for ever, and ``gains``
    the gain of each.
    """

    def __init__(self, message: str, classes: Sequence[Indices] = (), gains: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.classes = list(classes)
        self.gains = list(gains)


class InfeasibleError(ValueError):
    """No policy keeps the measures to their levels. ``best`` maps each measure at fault to the best that can be."""

    def __init__(self, message: str, best: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.best = dict(best or {})


def warn(message: str) -> None:
    """Issue a ``ModelWarning`` that points at the line that called into this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("nudge_gym.models"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def listing(items: Iterable[object], count: int, most: int = 6, separator: str = ", ") -> str:
    """The first few of ``count`` items, for a message."""
    shown = separator.join(str(item) for item in islice(items, most))
    return shown if count <= most else f"{shown} and {count - most:,} more"


def describe_classes(classes: Sequence[Indices], gains: Sequence[float], labels: Sequence[Hashable]) -> str:
    """A sentence that names classes of states and their gains, the highest and lowest first."""
    order = sorted(range(len(gains)), key=lambda number: -gains[number])
    order.insert(1, order.pop())
    parts = (
        f"{{{listing((labels[state] for state in classes[number]), len(classes[number]))}}} "
        f"with gain {gains[number]:.10g}"
        for number in order
    )
    return f"The process can stay for ever in the classes {listing(parts, len(order), separator='; ')}."

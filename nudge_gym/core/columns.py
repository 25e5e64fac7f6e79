"""The elements of a Gymnasium space as rows of numbers and, if they are finitely many, as places in C order."""

import copy
import math
import operator
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from nudge_gym.core.arrays import Flags, Floats, Indices, Rows


class Columns:
    """Lays the parts of an element side by side, in the order of the space. A row holds the values themselves, so a
    ``Discrete`` that starts at −1 has rows from −1.

    A space that is not made of numbers, such as ``Text``, has one column of objects. A user's policy can be run on
    it, and no learner takes it.

    Attributes:
        low: The least value of each column, which may be infinite; ``high`` is the largest.
        whole: Which columns hold whole numbers.
        named: Which columns are a ``Discrete``, whose numbers may be mere names.
        size: The number of columns.
        parts: The columns of each member of a ``Tuple`` or ``Dict``.
    """

    def __init__(self, space: spaces.Space, role: str) -> None:
        self.space = space
        self.role = role
        self.is_numeric = _is_numeric(space)
        self.parts: dict[Any, Columns] = {}
        if self.is_numeric and isinstance(space, spaces.Tuple | spaces.Dict):
            members = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
            self.parts = {key: Columns(member, role) for key, member in members}
            parts = self.parts.values()
            self.low: Floats = np.concatenate([part.low for part in parts])
            self.high: Floats = np.concatenate([part.high for part in parts])
            self.whole: Flags = np.concatenate([part.whole for part in parts])
            self.named: Flags = np.concatenate([part.named for part in parts])
        else:
            self.low, self.high = (np.ravel(end).astype(float) for end in _extent(space))
            self.whole = np.full(len(self.low), self.is_numeric and np.dtype(space.dtype).kind in "iub")
            self.named = np.full(len(self.low), isinstance(space, spaces.Discrete))
        self.size = len(self.low)
        self.is_scalar = isinstance(space, spaces.Discrete)
        self._shape = space.shape or ()
        self._first = int(self.low[0]) if self.is_scalar else 0

    @cached_property
    def count(self) -> Any:
        """How many elements the space holds: a whole number, or infinity."""
        is_finite = self.whole.all() and np.isfinite(self.high - self.low).all()
        return math.prod(self.sizes) if is_finite else math.inf

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """How many values each column of a finite space has."""
        return tuple(int(width) + 1 for width in self.high - self.low)

    def require_numbers(self) -> None:
        if not self.is_numeric:
            raise ValueError(f"This learner needs {self.role}s made of numbers, not {self.space}.")

    def require_discrete(self) -> None:
        if self.count == math.inf:
            raise ValueError(
                f"This learner needs a discrete {self.role} space, not {self.space}. Give OptimalNudgingAgent "
                'inner="fitted", or a neural learner such as inner="ppo".'
            )

    def row(self, element: Any) -> Rows:
        """One element, as a batch of one new row."""
        if not self.is_numeric:
            return _objects([element])
        try:
            if self.parts:
                return np.hstack([part.row(element[key]) for key, part in self.parts.items()])
            return np.array(element, float).reshape(1, self.size)
        except (ValueError, TypeError, LookupError):
            raise self._outside(element) from None

    def rows(self, elements: Any) -> Rows:
        """New rows for a batch as a vector environment gives it, or for one element."""
        if not self.is_numeric:
            return _objects(list(iterate(batch_space(self.space), elements)) if self._nested else elements)
        try:
            if self.parts:
                return np.hstack([part.rows(elements[key]) for key, part in self.parts.items()])
            array = np.array(elements, float)
            if self._shape not in (array.shape, array.shape[1:]):
                raise ValueError
            return array.reshape(-1, self.size)
        except (ValueError, TypeError, LookupError):
            raise self._outside(elements) from None

    def is_batch(self, elements: Any) -> bool:
        if not self.parts:
            return self.is_numeric and np.ndim(elements) > len(self._shape)
        key, part = next(iter(self.parts.items()))
        try:
            return part.is_batch(elements[key])
        except (TypeError, LookupError):
            return False

    def element(self, row: Rows) -> Any:
        """What one row stands for."""
        if self.is_scalar:
            return int(row[0])
        if self.parts:
            return self._joined([part.element(piece) for part, piece in self._pieces(row)])
        return self._typed(row.reshape(self._shape)) if self.is_numeric else row[0]

    def batch(self, rows: Rows) -> Any:
        """What some rows stand for, as a vector environment takes and gives it."""
        if self.is_scalar:
            return rows[:, 0].astype(np.int64)
        if self.parts:
            return self._joined([part.batch(piece) for part, piece in self._pieces(rows)])
        return self._typed(rows.reshape(-1, *self._shape)) if self.is_numeric else tuple(rows[:, 0])

    def numbers(self, rows: Rows, check: bool = True) -> Indices:
        """The place of each row in a finite space."""
        if check:
            self.check(rows)
        if self.size == 1:
            return (rows[:, 0] - self.low[0]).astype(np.int64)
        return np.ravel_multi_index(tuple((rows - self.low).T.astype(np.int64)), self.sizes)

    def numbered(self, numbers: Indices | Sequence[int]) -> Rows:
        """The rows at these places of a finite space."""
        if self.size == 1:
            return np.asarray(numbers)[:, None] + self.low
        return np.column_stack(np.unravel_index(numbers, self.sizes)) + self.low

    def number(self, element: object) -> int:
        """The place of one element."""
        if self.is_scalar and isinstance(element, int | np.integer):
            number = operator.index(element) - self._first
            if 0 <= number < self.count:
                return number
        return int(self.numbers(self.row(element))[0])

    def nth(self, number: int) -> Any:
        """The element at one place."""
        return number + self._first if self.is_scalar else self.element(self.numbered([number])[0])

    def listed(self, numbers: Indices) -> np.ndarray:
        """The elements at these places, as one array."""
        return np.array([self.nth(n) for n in numbers]) if self.parts else self.batch(self.numbered(numbers))

    def check(self, rows: Rows) -> None:
        """Refuse a row that is outside a space of whole numbers."""
        fits = ((rows >= self.low) & (rows <= self.high) & (rows % 1 == 0)).all(axis=1)
        if not fits.all():
            shown = ", ".join(f"{value:.15g}" for value in rows[fits.argmin()])
            raise ValueError(f"The {self.role} ({shown}) is not in the {self.role} space {self.space}.")

    @property
    def _nested(self) -> bool:
        return isinstance(self.space, spaces.Tuple | spaces.Dict)

    def _typed(self, values: Rows) -> np.ndarray:
        """In the space's own type, unless that would cut off fractions, as it would after ``VecNormalize``."""
        typed = values.astype(self.space.dtype)
        return values.astype(np.float32) if self.whole[0] and (typed != values).any() else typed

    def _pieces(self, rows: Rows) -> list[tuple["Columns", Rows]]:
        parts = list(self.parts.values())
        ends = np.cumsum([part.size for part in parts]).tolist()
        return [(part, rows[..., end - part.size : end]) for part, end in zip(parts, ends, strict=True)]

    def _joined(self, members: list[object]) -> object:
        is_dict = isinstance(self.space, spaces.Dict)
        return dict(zip(self.parts, members, strict=True)) if is_dict else tuple(members)

    def _outside(self, element: object) -> ValueError:
        return ValueError(f"{element!r:.200} is not in the {self.role} space {self.space}.")


def row_of(batch: Any, index: int) -> Any:
    """One member of a batch, as it is."""
    if isinstance(batch, dict):
        return {key: row_of(part, index) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(row_of(part, index) for part in batch)
    return copy.copy(batch[index])


def _is_numeric(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return len(space) > 0 and all(
            map(_is_numeric, space.values() if isinstance(space, spaces.Dict) else space)
        )
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box)


def _extent(space: spaces.Space) -> tuple[ArrayLike, ArrayLike]:
    if isinstance(space, spaces.Discrete):
        return space.start, space.start + space.n - 1
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.start + space.nvec - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    return (space.low, space.high) if isinstance(space, spaces.Box) else (-np.inf, np.inf)


def _objects(elements: Iterable[object]) -> np.ndarray:
    return np.fromiter(elements, object)[:, None]

"""Like items, such as stores or machines, as the shapes of a task's observations and actions show them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.core.columns import Columns

LEAST_ITEMS = 3


class Field(NamedTuple):
    """An array or a number within a row: its first column and its shape.

    ``is_guessed`` says that only its names or its length suggest a row for each item.
    """

    first: int
    shape: tuple[int, ...]
    is_guessed: bool = False

    def by_item(self, count: int) -> NDArray[np.intp]:
        return self.first + np.arange(math.prod(self.shape)).reshape(count, -1)


class Structure(NamedTuple):
    """What a task knows of its rows, and its flat spaces do not show.

    Attributes:
        categories: Which columns of an observation are names, and not amounts.
    """

    observations: Sequence[Field]
    actions: Sequence[Field]
    categories: NDArray[np.bool_]


class Structured(ABC):
    """An environment that knows more of its rows than its spaces show."""

    @abstractmethod
    def structure(self) -> Structure | None: ...


@dataclass(frozen=True, eq=False)
class Items:
    """Row i of each array has the columns that belong to item i.

    Attributes:
        count: How many items there are.
        observations: Their columns of an observation's row.
        actions: Their columns of an action's row. There are none if the action is a choice, whose first ``count``
            options are then the items.
    """

    count: int
    observations: NDArray[np.intp]
    actions: NDArray[np.intp]


def fields_of(columns: Columns, first: int = 0) -> list[Field]:
    """A space that is one flat vector may hold anything, so its field is a guess."""
    if not columns.parts:
        shape = tuple(columns.space.shape or ())
        return [Field(first, shape, is_guessed=len(shape) == 1)]
    fields = []
    for part in columns.parts.values():
        fields += [field._replace(is_guessed=False) for field in fields_of(part, first)]
        first += part.size
    return fields


def find_items(observed: Sequence[Field], acted: Sequence[Field], options: int | None) -> Items | None:
    """``options`` is the number of actions, if the action is a choice."""
    observed = [field for field in observed if field.shape]
    acted = [field for field in acted if field.shape]
    if options is None:
        counts = {field.shape[0] for field in acted}
    else:  # One further option, such as "none", is usual. Many more suggest a quantity.
        counts = {
            field.shape[0] for field in observed if not field.is_guessed or field.shape[0] >= options - 1
        }
        counts = {count for count in {*counts, options} if count <= options}
    counts_in_order = sorted((count for count in counts if count >= LEAST_ITEMS), reverse=True)
    for fits in _has_rows, _has_runs:
        for count in counts_in_order:
            if seen := [field.by_item(count) for field in observed if fits(field, count)]:
                taken = [field.by_item(count) for field in acted if _has_rows(field, count)]
                return Items(count, np.hstack(seen), np.hstack([np.empty((count, 0), np.intp), *taken]))
    return None


def _has_rows(field: Field, count: int) -> bool:
    return field.shape[0] == count


def _has_runs(field: Field, count: int) -> bool:
    return math.prod(field.shape[1:]) == 1 and field.shape[0] % count == 0

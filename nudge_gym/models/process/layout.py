"""States as rows of doubles."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models.errors import ModelError
from nudge_gym.models.process.compiler.values import EXACT_BELOW
from nudge_gym.models.process.states import values_of, variables_of, with_values

NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_NAMING = threading.Lock()


class Layout:
    """A column for each variable. A number stands as it is, and any other value as its place in ``names``.

    If the states differ in shape, the whole state is one such value.

    Args:
        start: The first state, which gives the shape, and the type of each number.
        seen: Further states, which show whether the shape varies, and which names there are.
    """

    def __init__(self, start: Any, seen: Sequence[Any] = ()) -> None:
        self.start = start
        shapes = {_shape(state) for state in (start, *seen)}
        self.whole_state = len(shapes) > 1 or not values_of(start)
        self.variables = ("state",) if self.whole_state else tuple(variables_of(start))
        columns = list(zip(*(self._values(state) for state in (start, *seen)), strict=True))
        self.names: dict[int, list[Any]] = {
            place: list(dict.fromkeys(column))
            for place, column in enumerate(columns)
            if self.whole_state or not all(type(value) is bool or _is_number(value) for value in column)
        }
        self.kinds: list[type] = [
            object if n in self.names else type(each[0]) for n, each in enumerate(columns)
        ]
        self._places = {n: {name: code for code, name in enumerate(names)} for n, names in self.names.items()}

    def _values(self, state: Any) -> list[Any]:
        return [state] if self.whole_state else values_of(state)

    def row(self, state: Any) -> list[float]:
        values = self._values(state)
        if len(values) != len(self.kinds):
            raise ModelError(f"State {state!r:.200} has other variables than the start, {self.start!r}.")
        for place, value in enumerate(values):
            if place in self.names:
                values[place] = self._code(place, value)
            elif not isinstance(value, NUMBERS) or not (isinstance(value, int) or math.isfinite(value)):
                raise ModelError(
                    f"{self.variables[place]} became {value!r:.80}, which is not a finite number."
                )
            elif not -EXACT_BELOW < value < EXACT_BELOW and not isinstance(value, float):
                raise ModelError(
                    f"{self.variables[place]} passed 2**53, beyond which a simulation cannot hold a whole number "
                    "exactly. Give it a cap, or make it a float."
                )
        return values

    def rows(self, states: Sequence[Any]) -> NDArray[np.float64]:
        return np.array([self.row(state) for state in states], float).reshape(len(states), len(self.kinds))

    def state(self, row: Sequence[float]) -> Any:
        """A variable that is whole in the start is an int whenever its value is whole."""
        values = [self._value(place, float(number)) for place, number in enumerate(row)]
        return values[0] if self.whole_state else with_values(self.start, iter(values))

    def of_columns(self, columns: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        """Rows, from the values of each variable."""
        rows = np.empty((len(columns[0]), len(columns)))
        for place, column in enumerate(columns):
            rows[:, place] = [self._code(place, name) for name in column] if place in self.names else column
        return rows

    def column(self, place: int, numbers: NDArray[np.float64]) -> NDArray[Any]:
        """One variable's values, from its numbers in many rows."""
        kind = self.kinds[place]
        if kind is object:
            return np.fromiter(self.names[place], object, len(self.names[place]))[numbers.astype(np.intp)]
        if kind is bool and np.isin(numbers, (0, 1)).all():
            return numbers.astype(bool)
        whole = (
            kind is not float and (numbers == np.floor(numbers)).all() and np.abs(numbers).max() < EXACT_BELOW
        )
        return numbers.astype(np.int64 if whole else float)

    def _value(self, place: int, number: float) -> Any:
        kind = self.kinds[place]
        if kind is object:
            return self.names[place][int(number)]
        if kind is float or not (number.is_integer() and abs(number) < EXACT_BELOW):
            return number
        return bool(number) if kind is bool and number in (0, 1) else int(number)

    def _code(self, place: int, name: Any) -> int:
        with _NAMING:
            if name not in self._places[place]:
                self._places[place][name] = len(self.names[place])
                self.names[place].append(name)
        return self._places[place][name]


def _is_number(value: Any) -> bool:
    """An ``IntEnum`` is a name."""
    return type(value) in (int, float) or isinstance(value, np.number | np.bool_)


def _shape(state: Any) -> tuple[Any, ...]:
    values = values_of(state)
    return (len(values), *(variables_of(state) if not isinstance(state, tuple) else ()))

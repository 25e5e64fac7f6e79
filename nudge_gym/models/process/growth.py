"""Stopping a process whose states never run out, and naming the variable that is to blame."""

import heapq
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models.errors import ModelError, listing
from nudge_gym.models.process.statement import Process, offered, possible
from nudge_gym.models.process.states import values_of, variables_of

MOST_STATES = 2_500_000
"""The default limit, which plain Python reaches in about a minute and 3 GB."""
MOST_BATCHED_STATES = 20_000_000
MOST_VALUES = 20_000
"""By default, a variable that can be driven through this many values counts as unbounded."""
CLIMB_AFTER = 10_000
"""A process with more states than this is tested for such a variable."""
PATIENCE = 200
"""A climb ends after this many states that bring no new record."""
MOST_CLIMBING = 1_000_000
"""And a variable is given the benefit of the doubt after this many outcomes."""
MOST_LENGTH = 500
"""By default, a state that has gained this many variables, letters or binary digits counts as unbounded too."""

Columns = Mapping[str, NDArray[Any]]


def growing(columns: Columns) -> list[tuple[str, int]]:
    """The numeric variables that set a record in the later half of the states, with its direction."""
    found = []
    for name, column in columns.items():
        if column.dtype.kind in "iuf" and len(column) > 1:
            early, late = np.array_split(column, 2)
            found += [(name, 1)] * bool(late.max() > early.max())
            found += [(name, -1)] * bool(late.min() < early.min())
    return found


def require_bounded(process: Process, columns: Columns) -> None:
    """Drive each growing variable as far as it goes: far quicker than listing all that lies on the way."""
    for name, sign in growing(columns):
        if np.isfinite(process.caps.get(name, (-np.inf, np.inf))[sign > 0]):
            continue
        reached = _climb(process, process.variables.index(name), sign)
        if reached is not None:
            raise ModelError(
                f"The process keeps growing: {name} passes the limit of {MOST_VALUES:,} values, as in state "
                f"{reached!r}. {_remedy(name)}"
            )


def excess_of(state: Any, start: Any) -> int:
    """How many more variables a state has than the start, or letters or binary digits in one variable."""
    values, first = values_of(state), values_of(start)
    return max(
        len(values) - len(first), max(map(_size, values), default=0) - max(map(_size, first), default=0)
    )


def _size(value: Any) -> int:
    if isinstance(value, str | bytes | frozenset):
        return len(value)
    return value.bit_length() if isinstance(value, int) else 0


def require_short(process: Process, state: Any) -> None:
    """An ever longer tuple, text or number would fill the memory long before the limit on states."""
    if excess_of(state, process.start) <= MOST_LENGTH:
        return
    variables, usual = variables_of(state), len(process.variables)
    if len(variables) > usual + MOST_LENGTH:
        name, unit = list(variables)[usual + MOST_LENGTH // 2].rpartition("[")[0], "entries"
    else:
        name = max(variables, key=lambda name: _size(variables[name]))
        unit = "binary digits" if isinstance(variables[name], int) else "entries"
    remedy = _remedy(name if unit == "binary digits" else None)
    raise ModelError(
        f"The process keeps growing: {name} passes the limit of {MOST_LENGTH:,} {unit}. {remedy}"
    )


def too_many(columns: Columns, limit: int, last: Any) -> ModelError:
    """The error for a listing that has passed its limit. ``columns`` are in the order of discovery."""
    names = list(dict.fromkeys(name for name, _ in growing(columns)))
    if not names and columns:
        names = [max(columns, key=lambda name: len(set(columns[name].tolist())))]
    spans = [
        f"{name} ({columns[name].min():g} to {columns[name].max():g})"
        if columns[name].dtype != object
        else name
        for name in names
    ]
    cause = f"Still growing: {listing(spans, len(spans))}" if names else "The state itself grows in length"
    return ModelError(
        f"The process has more than the limit of {limit:,} states. {cause}, as in state {last!r:.200}. "
        f"{_remedy(names[0] if names else None)}"
    )


def too_large(error: ModelError, columns: Columns) -> ModelError:
    """The error for a listing whose model would be too large, with the variable that was still growing."""
    names = [name for name, _ in growing(columns)]
    if not names:
        return error
    return ModelError(
        f"{error} Still growing: {names[0]}. Give caps={{{names[0]!r}: ...}}, or learn the process."
    )


def _remedy(name: str | None) -> str:
    cap = "Bound it" if name is None else f"Give caps={{{name!r}: ...}}"
    return (
        f"{cap}, pass a larger max_states to SMDP.from_process if it is finite, or sample it with Process-v0."
    )


def _climb(process: Process, place: int, sign: int) -> Any:
    """A state reached after ``MOST_VALUES`` records of one variable, or ``None``. Best first."""
    tie = count()
    heap: list[Any] = [(-sign * values_of(process.start)[place], 0, process.start, None)]
    seen, record, records, waited, work = {process.start}, heap[0][0], 0, 0, 0
    while heap and waited < PATIENCE and work < MOST_CLIMBING:
        depth, _, state, led_here = heapq.heappop(heap)
        record, records, waited = (depth, records + 1, 0) if depth < record else (record, records, waited + 1)
        if records >= MOST_VALUES:
            return state
        flags = offered(process, state)
        # The action that led here is tried first. Once one sets a record, the others are not worth their time.
        for action in sorted((each for each in flags if flags[each]), key=lambda each: each != led_here):
            for _, target, *_ in possible(process, state, action)[0]:
                work += 1
                if target not in seen:
                    seen.add(target)
                    with suppress(TypeError, IndexError):  # Here the variable is absent, or no number.
                        heapq.heappush(heap, (-sign * values_of(target)[place], -next(tie), target, action))
            if heap and heap[0][0] < record:
                break
    return None

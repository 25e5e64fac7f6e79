"""Compiled parts of listing in batches: a hash table of states, and the sorting of outcomes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import njit

Numbers = NDArray[np.int32]
Rows = NDArray[np.int64]
Figures = NDArray[np.float64]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio, the usual multiplier for hashing whole numbers."""
WHOLE_BELOW = 2**52
"""A smaller whole number is its own code. Any other number has its bits, which read as a larger one."""


@njit(inline="always")
def _slot(slots: Numbers, known: Rows, candidate: int) -> int:
    """The slot that holds a state equal to ``known[candidate]``, or the empty one where it belongs."""
    width, last = known.shape[1], len(slots) - 1
    code: Any = np.uint64(0)
    for variable in range(width - 1):
        code = (code + np.uint64(known[candidate, variable]) + np.uint64(1)) * GOLDEN
        code ^= code >> np.uint64(29)
    code = (code + np.uint64(known[candidate, width - 1])) * GOLDEN
    slot = int(np.int64(code >> np.uint64(33))) & last
    while slots[slot] >= 0:
        same = True
        for variable in range(width):
            same &= known[slots[slot], variable] == known[candidate, variable]
        if same:
            break
        slot = (slot + 1) & last
    return slot


@njit(nogil=True)
def rehash(slots: Numbers, known: Rows, count: int) -> None:
    for number in range(count):
        slots[_slot(slots, known, number)] = number


@njit(nogil=True, error_model="numpy")
def add_up(weight: Figures, reward: Figures, cost: Figures, total: Figures) -> int:
    """Sum each source's weights, and return how many outcomes can happen.

    The arrays have a row for each outcome and a column for each source. A faulty source gets NaN.
    """
    possible = 0
    for outcome in range(weight.shape[0]):
        for source in range(weight.shape[1]):
            chance, spent = weight[outcome, source], cost[outcome, source]
            if chance != 0:
                sound = chance > 0 and spent >= 0 and np.isfinite(reward[outcome, source] + spent)
                total[source] += chance if sound else np.nan
                possible += 1
    return possible


@njit(nogil=True, error_model="numpy")
def record(
    slots: Numbers,
    known: Rows,
    count: int,
    weight: Figures,
    targets: Rows,
    reward: Figures,
    cost: Figures,
    total: Figures,
    accrued: Figures,
    size: Numbers,
    numbers: Numbers,
    chances: Figures,
    rewards: Figures,
    costs: Figures,
) -> int:
    """List the possible outcomes source by source, numbering new states. Returns how many states there are.

    ``targets`` has a table like ``weight`` for each variable. ``costs`` may be empty, and is then left out.
    """
    entry = 0
    for source in range(weight.shape[1]):
        first = entry
        for outcome in range(weight.shape[0]):
            if weight[outcome, source] > 0:
                for variable in range(known.shape[1]):
                    known[count, variable] = targets[variable, outcome, source]
                slot = _slot(slots, known, count)
                if slots[slot] < 0:
                    slots[slot] = count
                    count += 1
                numbers[entry], chances[entry] = slots[slot], weight[outcome, source] / total[source]
                rewards[entry] = reward[outcome, source] + accrued[source]
                if len(costs):
                    costs[entry] = cost[outcome, source]
                entry += 1
        size[source] = entry - first
    return count


@njit(nogil=True)
def scatter(starts: Rows, sizes: Numbers, values: NDArray[Any], out: NDArray[Any]) -> None:
    """Copy each run of ``values``, of the given sizes, to its start in ``out``."""
    entry = 0
    for run in range(len(starts)):
        for place in range(starts[run], starts[run] + sizes[run]):
            out[place] = values[entry]
            entry += 1


def coded(rows: Figures) -> Rows:
    """Rows of any numbers as rows of whole numbers. ``number`` does the same."""
    whole = (rows == np.floor(rows)) & (np.abs(rows) < WHOLE_BELOW)
    return np.where(whole, np.where(whole, rows, 0).astype(np.int64), rows.view(np.int64))


def decoded(codes: Rows) -> Figures:
    return np.where(np.abs(codes) < WHOLE_BELOW, codes, codes.view(np.float64))


@njit(nogil=True, error_model="numpy")
def number(
    slots: Numbers,
    known: Rows,
    count: int,
    rows: Figures,
    joins: bool,
    size: Numbers,
    target: Numbers,
    figures: Figures,
) -> tuple[int, int]:
    """Number the next states of some pairs. Returns how many states there are, and how many outcomes.

    ``rows`` has each outcome's chance, reward, cost and next state, and ``figures`` gets the first three. If it
    ``joins``, a pair's outcomes with the same next state become one, with their mean reward and cost.
    """
    bits, row, entry, found = rows.view(np.int64), 0, 0, 0
    cell: Any = 0
    latest = np.full(1 << int(np.log2(4 * size.max() + 1)), -1, np.int32)  # A small hash table of entries.
    for pair in range(len(size)):
        first, total = entry, 0.0
        for _ in range(size[pair]):
            repeats = joins and entry > first
            for variable in range(known.shape[1]):
                value = rows[row, 3 + variable]
                whole = value == np.floor(value) and abs(value) < WHOLE_BELOW
                known[count, variable] = np.int64(value) if whole else bits[row, 3 + variable]
                repeats = repeats and value == rows[row - 1, 3 + variable]
            if not repeats:
                slot = _slot(slots, known, count)
                if slots[slot] < 0:
                    slots[slot] = count
                    count += 1
                found = slots[slot]
                cell = np.int64(np.uint64(found) * GOLDEN >> np.uint64(33)) & (len(latest) - 1)
                while joins and latest[cell] >= first and target[latest[cell]] != found:
                    cell = (cell + 1) & (len(latest) - 1)
            chance = rows[row, 0]
            if joins and latest[cell] >= first:
                same = latest[cell]
                figures[0, same] += chance
                for figure in (1, 2):  # A running mean keeps a figure that never varies exact.
                    figures[figure, same] += (
                        (rows[row, figure] - figures[figure, same]) * chance / figures[0, same]
                    )
            else:
                latest[cell], target[entry] = entry, found
                figures[0, entry], figures[1, entry], figures[2, entry] = chance, rows[row, 1], rows[row, 2]
                entry += 1
            total += chance
            row += 1
        size[pair] = entry - first
        for each in range(first, entry if joins else first):
            figures[0, each] /= total
    return count, entry

"""Putting the rows of a log in order: by unit, by episode and by time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nudge_gym.core.arrays import Flags, Floats, Indices
from nudge_gym.models.errors import ModelError, warn
from nudge_gym.models.files import roles
from nudge_gym.models.reading import times
from nudge_gym.models.reading.grid import Grid
from nudge_gym.models.reading.headings import CLOCKS, FLAGS, flag, is_duration
from nudge_gym.models.reading.headings import key as heading_key
from nudge_gym.models.reading.options import ReadOptions

MOST_TIES = 0.2
"""A few rows may share a time, as when a clock is rounded. Past this share, the clock does not order them."""


@dataclass(frozen=True)
class Order:
    """The rows of a log with each run (one unit's record, or one episode) together and its earliest row first.

    Attributes:
        rows: The position in the table of each row. The other arrays are in this order.
        last: Whether a row is the last of its run.
        unit: An index for each row's unit.
        marks: Each column of flags that end an episode, by role.
        clocks: Each column of times, by role.
        continuous: Whether the clock runs on from each episode into its unit's next.
    """

    rows: Indices
    last: Flags
    unit: Indices | None
    marks: dict[str, Flags]
    clocks: dict[str, times.Times]
    continuous: bool


def put_in_order(grid: Grid, options: ReadOptions, essential: bool) -> Order:
    """Unless the order is ``essential``, a column that cannot give it is left unused."""
    n = len(grid.frame)
    unit, episode = roles.groups_of(grid, ("unit",)), roles.groups_of(grid, ("unit", "episode"))
    marks = {role: roles.flags_of(grid, role) for role in FLAGS if role in grid.positions}
    clocks = _clocks(grid, options, needed=essential or "cost" not in {*grid.positions, *options.columns})
    keys = {role: clock.values for role, clock in list(clocks.items())[:1]}
    if "step" in grid.positions:
        keys["step"] = grid.numbers(["step"], options.decimal)["step"]
    key = next(iter(keys.values()), None)
    if "episode" not in grid.positions:
        episode = _episodes_between_marks(unit, marks, key)
    run = unit if episode is None else _ranked(episode, unit, key if clocks else None)
    newest_first = key is not None and (key[1:] < key[:-1]).sum() > 2 * (key[1:] > key[:-1]).sum()
    rows = np.arange(n)[:: -1 if newest_first else 1]
    for values in reversed(keys.values()):
        rows = _sorted_by(rows, values)
    rows = _sorted_by(rows, run)
    last = np.append(np.zeros(n - 1, bool) if run is None else np.diff(run[rows]) != 0, True)
    clocks = {role: times.Times(c.values[rows], c.unit, c.scale) for role, c in clocks.items()}
    tied = ~last[:-1] & bool(keys)
    for role, values in keys.items():
        tied &= np.diff(clocks[role].values if role in clocks else values[rows]) == 0
    if tied.sum() > max(MOST_TIES * (~last).sum(), 1) and clocks and not essential:
        set_clock_aside(grid, options, "many rows share their time")
        if not set(CLOCKS) & set(grid.positions):
            return put_in_order(grid, options, essential)
    if tied.any() and not essential and not clocks and "step" not in options.columns:
        del grid.positions["step"]  # it may count within episodes that are not marked
        return put_in_order(grid, options, essential)
    if tied.any() and (essential or not {"cost", "end_time"} & {*grid.positions, *options.columns}):
        _report_ties(grid, next(iter(keys)), rows, tied, last, essential)
    unit = None if unit is None else unit[rows]
    continuous = bool(clocks)
    if clocks and episode is not None:
        same_unit = last[:-1] if unit is None else last[:-1] & (np.diff(unit) == 0)
        continuous = bool((np.diff(next(iter(clocks.values())).values)[same_unit] > 0).all())
    return Order(rows, last, unit, {role: mark[rows] for role, mark in marks.items()}, clocks, continuous)


def set_clock_aside(grid: Grid, options: ReadOptions, reason: str) -> None:
    """Do without a clock that was only guessed from its heading, in a log that records its next states."""
    present = [role for role in CLOCKS if role in grid.positions]
    if (
        len(present) > 1
        or present[0] in options.columns
        or is_duration(heading_key(grid.heading(present[0])))
    ):
        return
    if "cost" not in {*grid.positions, *options.columns}:
        warn(
            f"{grid.source}: {grid.heading(present[0])!r} is not used as a clock, since {reason}. Every action has "
            f"cost 1. Name the units with {flag('unit')}, or the durations with {flag('cost')}."
        )
    del grid.positions[present[0]]


def _clocks(grid: Grid, options: ReadOptions, needed: bool) -> dict[str, times.Times]:
    clocks = {}
    for role in (role for role in CLOCKS if role in grid.positions):
        try:
            clocks[role] = times.clock(grid, role, options)
        except ModelError:
            spare = role == "end_time" and bool(clocks) and "cost" in grid.positions
            if role in options.columns or (needed and not spare):
                raise
            del grid.positions[role]
    return clocks


def _sorted_by(rows: Indices, values: Floats | Indices | None) -> Indices:
    if values is None:
        return rows
    if values.dtype.kind == "i" and 0 <= values.min() <= values.max() < 2**16:
        # NumPy sorts these in linear time.
        return rows[np.argsort(values.astype(np.uint16)[rows], kind="stable")]
    return rows[np.argsort(values[rows], kind="stable")]


def _episodes_between_marks(
    unit: Indices | None, marks: dict[str, Flags], key: Floats | Indices | None
) -> Indices | None:
    """Number the episodes, if the clock or the step starts afresh after their marks and nowhere else."""
    if not marks or key is None:
        return None
    rows = _sorted_by(np.arange(len(key)), unit)
    ends = np.logical_or.reduce(list(marks.values()))[rows][:-1]
    changes = np.zeros_like(ends) if unit is None else np.diff(unit[rows]) != 0
    resets = (np.diff(key[rows]) <= 0) & ~changes
    if not resets.any() or (resets & ~ends).any():
        return None
    episode = np.zeros(len(key), np.intp)
    episode[rows[1:]] = np.cumsum(ends | changes)
    return episode


def _ranked(episode: Indices, unit: Indices | None, time: Floats | Indices | None) -> Indices:
    """Renumber the episodes so that each unit's are together, the earliest first."""
    table = pd.DataFrame(
        {"unit": 0 if unit is None else unit, "time": 0 if time is None else time, "episode": episode}
    )
    order = table.groupby("episode").min().sort_values(["unit", "time"], kind="stable").index.to_numpy()
    return np.argsort(order)[episode]


def _enough(grid: Grid, first: str, rows: Indices, tied: Flags) -> list[str]:
    """The unused columns, from ``first`` on, that it takes to tell apart all the rows of one moment."""
    candidates, chosen = roles.unit_candidates(grid), []
    keys = pd.DataFrame({"": np.cumsum(np.append(True, ~tied))})
    for name in dict.fromkeys([first, *candidates]):
        wider = keys.assign(**{name: candidates[name][rows]})
        if wider.duplicated().sum() < keys.duplicated().sum():
            keys = wider
            chosen.append(name)
    return chosen


def _report_ties(grid: Grid, role: str, rows: Indices, tied: Flags, last: Flags, essential: bool) -> None:
    where, heading = np.flatnonzero(tied), grid.heading(role)
    shown = np.unique(np.concatenate([rows[where], rows[where + 1]]))
    timed = "cost" in grid.positions or role == "step"
    if len(where) > max(MOST_TIES * (~last).sum(), 1):
        own = [grid.header[position].strip() for position in grid.positions.get("unit", ())]
        apart = [
            name
            for name, g in roles.unit_candidates(grid).items()
            if (g[rows[where]] != g[rows[where + 1]]).all()
        ]
        if apart:  # One column may tell neighbours apart, and still leave rows that share a time.
            apart = [",".join([*own, *_enough(grid, apart[0], rows, tied)])]
        reordered = np.abs(np.diff(np.sign(np.diff(rows))[~last[:-1]])).any()  # as by the day of the week
        if apart or reordered or not timed or role == "step":
            remedy = f"`--unit {apart[0]}`" if apart else f"{flag('unit')} or {flag('episode')}"
            escape = "to keep the order of the file" if essential else "to count steps"
            raise grid.error(
                f"These rows share their {heading!r} with another. If they belong to different units, say so with "
                f"{remedy}. Otherwise pass `--{role.replace('_', '-')} none` {escape}.",
                shown,
            )
    effect = "" if timed else ", and a step between them takes no time"
    grid.note(f"These rows share their {heading!r}, or repeat. They keep the file's order{effect}.", shown)

"""A table in which each row is one step of time, with every column kept."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nudge_gym.core.arrays import Flags, Indices
from nudge_gym.models.errors import ModelError
from nudge_gym.models.reading import cells
from nudge_gym.models.reading.grid import Coded, Grid
from nudge_gym.models.reading.headings import Wanted, key
from nudge_gym.models.reading.opening import read_grid
from nudge_gym.models.reading.options import ReadOptions, Source
from nudge_gym.models.reading.times import SECONDS, SERIAL_YEARS, clock, holds_dates, holds_times_of_day

Dates = NDArray[np.datetime64]

SAMPLED = 200
"""So many cells show whether a column holds numbers."""
GAP = 1.5
"""A step of so many times the usual one is a gap. Months and changes of the clocks stay well below it."""
WEEK = np.timedelta64(7, "D")
CLOSED_SHARE = 0.25
"""A gap that comes at the same time in this share of the weeks is a closure. Summer time may split one in two."""
EARLIEST_SECONDS = 1e8
"""A column of numbers called ``date`` only counts steps, unless it reads as a time after 1973."""


class Column(NamedTuple):
    """``values`` has an entry or an array for each row. With ``levels``, an entry is a place among them."""

    values: NDArray[np.generic]
    levels: tuple[Hashable, ...] = ()


class Series(NamedTuple):
    """``grid`` words the errors, and numbers the rows as the user sees them."""

    grid: Grid
    columns: dict[str, Column]
    dates: Dates | None


@dataclass(frozen=True)
class EveryColumn(Wanted):
    """The header is the widest row that holds only names."""

    @property
    def full_score(self) -> int:
        return 2

    def score(self, row: Sequence[str]) -> int:
        filled = [cell.strip() for cell in row if cell.strip()]
        return int(bool(filled) and not filled[0].startswith("#") and not any(map(_is_number, filled)))

    def positions(self, header: Sequence[str]) -> dict[str, list[int]]:
        named = [place for place, heading in enumerate(header) if heading.strip()]
        if not named:
            raise ModelError("There are no columns.")
        return {"column": named}


def read_series(source: Source, options: ReadOptions) -> Series:
    """Dates are checked and set apart. A column with no cells, or of further dates, is left out."""
    source = source.to_frame() if isinstance(source, pd.Series) else source
    grid = read_grid(source, EveryColumn(()), options)
    if not grid.typed:
        _drop_other_rows(grid)
    if not len(grid.frame):
        raise grid.error("There are no rows under the header.")
    places = [place for place in grid.positions["column"] if grid.frame[place].notna().any()]
    dated = [place for place in places if _is_dated(grid, place)]
    places = [place for place in places if place not in dated]
    hours = [place for place in places if dated and holds_times_of_day(grid.frame[place])]
    dates = _dates(grid, [dated[0], *hours[:1]], options) if dated else None
    written = {place: Coded.of(grid.frame[place]) for place in places if _holds_written_numbers(grid, place)}
    decimal = options.decimal or grid.decimal_mark(list(written.values()))
    columns: dict[str, Column] = {}
    for place in places:
        heading = cells.label(grid.header[place])
        if heading in columns:
            raise grid.error(f"Two columns are called {heading!r}.")
        if place in written:
            values = grid.values(written[place], heading, decimal)
            columns[heading] = _numbers(grid, heading, values)
        else:
            columns[heading] = _column(grid, heading, grid.frame[place])
    return Series(grid, columns, dates)


def _is_number(cell: object) -> bool:
    return any(cells.number(str(cell), mark) is not None for mark in ".,")


def _drop_other_rows(grid: Grid) -> None:
    """Empty rows, comments and repeats of the header. Within a lone column, an empty row is a missing value."""
    headings = [heading.strip() for heading in grid.header if heading.strip()]
    if any(map(_is_number, headings)):
        raise grid.error(
            f"The first row holds {', '.join(headings):.80}. Give each column a name that is no number."
        )
    frame = grid.frame
    is_filled = frame.notna().any(axis=1).to_numpy()
    if len(headings) == 1:
        is_filled = np.maximum.accumulate(is_filled) & np.maximum.accumulate(is_filled[::-1])[::-1]
    if frame[0].dtype.kind == "O":
        first = frame[0].astype(str).str.strip()
        is_filled = is_filled & ~(
            first.str.match(r"#(?![A-Z/0]+[!?]?$)") | (first == grid.header[0].strip())
        ).to_numpy(bool)
    grid.frame = frame if is_filled.all() else frame[is_filled]
    if len(grid.frame) and any(key(cell) in ("total", "sum", "grandtotal") for cell in grid.frame.iloc[-1]):
        raise grid.error("This is a total, and no step of the history. Delete it.", [len(grid.frame) - 1])


def _sample(column: pd.Series) -> list[object]:
    filled = column.dropna()
    return filled.iloc[:: len(filled) // SAMPLED + 1].tolist()


def _holds_written_numbers(grid: Grid, place: int) -> bool:
    column = grid.frame[place]
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(np.mean([not isinstance(cell, tuple) and _is_number(cell) for cell in _sample(column)]) > 0.5)


def _is_dated(grid: Grid, place: int) -> bool:
    column = grid.frame[place]
    if column.dtype.kind == "M":
        return True
    first = column[column.first_valid_index()]
    is_named = key(grid.header[place]) in ("date", "datetime", "timestamp")
    if isinstance(first, tuple) or not holds_dates(column):
        return is_named and _is_number(first)
    return is_named or pd.notna(pd.to_datetime(str(first), errors="coerce", format="mixed"))


def _column(grid: Grid, heading: str, column: pd.Series) -> Column:
    if column.dtype.kind in "biuf":
        return _numbers(grid, heading, column.to_numpy())
    if column.dtype.kind == "m":
        raise grid.error(
            f"The column {heading!r} holds durations. Give them as numbers, in a unit of your choice."
        )
    first = column[column.first_valid_index()]
    if isinstance(first, tuple):
        _require_filled(grid, heading, column.isna().to_numpy())
        if (odd := np.flatnonzero([np.shape(cell) != np.shape(first) for cell in column])).size:
            raise grid.error(
                f"The {heading!r} cell is not of the shape {np.shape(first)}, as the first is.", odd
            )
        arrays = np.array(column.tolist())
        return _numbers(grid, heading, arrays if arrays.dtype.kind in "biuf" else arrays.astype(float))
    coded = Coded.of(column)
    labels = [cells.label(cell) if isinstance(cell, str) else cell for cell in coded.cells]
    is_blank = np.array([label == "" or label in cells.SPREADSHEET_ERRORS for label in labels])[coded.codes]
    if {str(label).lower() for label in labels} <= {"true", "false", ""}:
        _require_filled(grid, heading, is_blank)
        return Column(np.array([str(label).lower() == "true" for label in labels])[coded.codes])
    # A column that is mostly empty, such as the name of a holiday, has "" as a level.
    if is_blank.mean() <= 0.5:
        _require_filled(grid, heading, is_blank)
    levels = list(dict.fromkeys(label for label in labels if label != "" or is_blank.any()))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort(key=str)
    places = {level: place for place, level in enumerate(levels)}
    values = np.array([places.get(label, 0) for label in labels])[coded.codes]
    _require_one_spelling(grid, heading, values, levels)
    return Column(values, tuple(levels))


def _require_one_spelling(grid: Grid, heading: str, values: Indices, levels: list[Hashable]) -> None:
    """A slip of typing would pass for a category of its own. A column of mostly different texts holds notes."""
    commonest: dict[str, Hashable] = {}
    by_count = np.argsort(-np.bincount(values)).tolist()
    for place in by_count if not grid.typed and len(levels) < len(values) / 2 else ():
        usual = commonest.setdefault(cells.spelling(str(levels[place])), levels[place])
        if usual != levels[place]:
            message = f"The {heading!r} cell {levels[place]!r} is {usual!r} elsewhere. Spell them alike."
            raise grid.error(message, np.flatnonzero(values == place))


def _numbers(grid: Grid, heading: str, values: NDArray[np.generic]) -> Column:
    """A file has no types, so its column is of whole numbers if all its cells are."""
    _require_filled(grid, heading, ~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    is_whole = not grid.typed and values.dtype.kind == "f" and np.array_equal(values, np.rint(values))
    return Column(values.astype(np.int64) if is_whole and np.abs(values).max() < 2**53 else values)


def _require_filled(grid: Grid, heading: str, is_missing: Flags) -> None:
    if is_missing.any():
        raise grid.error(
            f"The {heading!r} value is missing or not finite. Fill it in, or drop the column if the step does not "
            "need it.",
            np.flatnonzero(is_missing),
        )


def _dates(grid: Grid, places: list[int], options: ReadOptions) -> Dates | None:
    grid.positions["clock"] = places
    times = clock(grid, "clock", replace(options, time_unit="second"))
    seconds = times.values * times.scale
    column = grid.frame[places[0]]
    serial = cells.number(str(column.iloc[0]).replace(",", "."), ".") or 0
    if SERIAL_YEARS[0] < serial < SERIAL_YEARS[1]:  # A spreadsheet counts days from 1900.
        seconds = seconds - SERIAL_YEARS[0] * SECONDS["day"]
    dates = np.rint(seconds * 1e3).astype(np.int64).astype("datetime64[ms]")
    _check_steps(grid, dates)
    if times.scale == 1 and seconds.max() < EARLIEST_SECONDS:
        return None
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return column.dt.tz_localize(None).to_numpy("datetime64[ms]") if is_zoned else dates


def _check_steps(grid: Grid, dates: Dates) -> None:
    """Rows at irregular times, such as one for each arrival, have no gaps."""

    def fault(rows: Indices, what: str) -> ModelError:
        written = grid.column("clock")
        before, after = (str(written.iloc[row]).removesuffix(" 00:00:00") for row in (rows[0], rows[0] + 1))
        return grid.error(f"{after} follows {before}, {what}", rows + 1)

    steps = np.diff(dates).astype(np.int64)
    if (rows := np.flatnonzero(steps < 0)).size:
        raise fault(rows, "so the rows are not in order of time. Sort them, with the earliest first.")
    if (rows := np.flatnonzero(steps == 0)).size:
        raise fault(
            rows, "so a time is repeated. Keep one row for each time, with a column for each store or item."
        )
    usual = np.median(steps) if len(steps) else 0
    if not len(steps) or np.mean((usual / 1.15 < steps) & (steps < usual * 1.15)) < 0.5:
        return
    rows = np.flatnonzero(steps > GAP * usual)
    time_of_week = ((dates[rows] - dates[0]) % WEEK).astype(np.int64)
    _, kinds, counts = np.unique([time_of_week, steps[rows]], axis=1, return_inverse=True, return_counts=True)
    rows = rows[counts[kinds.ravel()] < max(CLOSED_SHARE * ((dates[-1] - dates[0]) / WEEK), 2)]
    if rows.size:
        raise fault(
            rows,
            "so there is a gap. Add the missing rows, with no demand if you were closed, or drop the dates to play the "
            "rows as they are.",
        )

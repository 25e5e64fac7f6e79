"""A log's steps with their readings as they were taken, and not only the state that each falls in."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nudge_gym.core.arrays import Flags, Floats, Indices
from nudge_gym.core.portable import spelt
from nudge_gym.models.errors import warn
from nudge_gym.models.files.states import (
    Numbered,
    bins_by_position,
    edges_of,
    joint_labels,
    labelled_bins,
    number,
)
from nudge_gym.models.files.variables import Variable, variables_in
from nudge_gym.models.process.states import field_names
from nudge_gym.models.reading.columns import SAMPLED, is_reading, numbers_in, sample_of
from nudge_gym.models.reading.foreign import MOST_CELLS
from nudge_gym.models.reading.grid import Grid
from nudge_gym.models.reading.options import ReadOptions
from nudge_gym.models.tally import History, Model, Tally

LEAST_ROWS = 200
"""In a shorter log, states that seldom repeat are no sign that the columns are sensors."""
MOST_VARIABLES = 50
"""The search for thresholds is built for this many variables."""
READING_SHARE, DISTINCT_SHARE = 0.5, 0.9
"""With more states than this for each row there is no table to count: for readings, and for whole numbers."""
MOST_GROUPS, ROWS_PER_CUBE = 8, 100
"""A real-valued action gets the cube root of rows / 100 groups, which balances their width against their noise."""


@dataclass(frozen=True)
class Readings:
    """Steps between rows of a table of variables.

    Attributes:
        table: A column for each variable. NaN is a missing reading.
        state, target: For each step, the row of ``table`` in which it began and the one in which it ended.
        amounts: What each step adds to each measure.
        rows: Each step's row in the file.
    """

    variables: list[Variable]
    table: Floats
    state: Indices
    target: Indices
    action: Indices
    actions: list[Hashable]
    reward: Floats
    cost: Floats
    amounts: dict[str, Floats]
    rows: NDArray[np.integer]
    history: History | None

    def __len__(self) -> int:
        return len(self.state)

    def only(self, kept: Flags) -> "Readings":
        """Some of the steps, with the same table."""
        if kept.all():
            return self
        cut = {
            name: vars(self)[name][kept] for name in ("state", "target", "action", "reward", "cost", "rows")
        }
        amounts = {name: values[kept] for name, values in self.amounts.items()}
        return replace(self, **cut, amounts=amounts, history=self.history and self.history.only(kept))

    def compact(self) -> tuple["Readings", Indices]:
        """The same steps with only the table's rows that they use, and which rows those are."""
        used, place = np.unique(np.append(self.state, self.target), return_inverse=True)
        table = np.asfortranarray(self.table[used])
        return replace(self, table=table, state=place[: len(self)], target=place[len(self) :]), used

    @classmethod
    def of(cls, tally: Tally[Model], headings: Sequence[str], amounts: dict[str, Floats]) -> "Readings":
        """From a log whose states are labels. ``headings`` name their parts."""
        model = tally.model
        variables = []
        columns = []
        labels = list(model.states)
        if not headings:
            fields = (field_names(labels[0]) or ()) if isinstance(labels[0], tuple) else ()
            headings = fields if len(fields) > 1 else ["state"]
        split = zip(*labels, strict=True) if len(headings) > 1 else [labels]
        for heading, cells in zip(headings, split, strict=True):
            column = pd.Series(list(cells))
            found, values = variables_in(heading, column, None)
            if np.isnan(values).any() or len(np.unique(values, axis=0)) < len(set(cells)):
                found = [Variable(heading, labels=list(dict.fromkeys(map(spelt, cells))))]
                values = pd.factorize(column.map(spelt))[0][:, None].astype(float)
            variables += found
            columns.append(values)
        state, action = np.divmod(tally.pair, model.n_actions)
        target = model.next_state[tally.outcome].astype(np.intp)
        steps = state, target, action, list(model.actions), tally.reward, tally.cost
        return cls(variables, np.hstack(columns), *steps, amounts, tally.rows, tally.history)


class Sensors(Sequence[Hashable]):
    """The variables of each row's state and then, if it is recorded, of each row's next state.

    As a sequence it holds the distinct states, for messages.

    Attributes:
        is_real: Whether some reading has no bins, so that the advice must find its own thresholds.
        is_sparse: Whether the states repeat too seldom to be counted in a table.
        codes: For the state and the next state, an index that equal rows share.
    """

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        bins, n = bins_by_position(grid, options), len(grid.frame)
        both = [grid.positions[role] for role in ("state", "next_state") if role in grid.positions]
        self.variables: list[Variable] = []
        columns: list[Floats] = []
        self.is_real = False
        _check_size(grid, len(both[0]), n * len(both))
        for positions in zip(*both, strict=True):
            cells, heading = [grid.frame[place] for place in positions], grid.header[positions[0]].strip()
            column = pd.concat(cells, ignore_index=True) if len(cells) > 1 else cells[0]
            found, values = variables_in(heading, column, options.decimal)
            _check_size(grid, len(self.variables) + len(found), len(column))
            if positions[0] in bins and len(found) == 1 and found[0].labels is None:
                edges = edges_of(heading, bins[positions[0]], values[:n][np.isfinite(values[:n])])
                found = [found[0]._replace(edges=edges.tolist())]
            elif is_reading(values[:: len(values) // SAMPLED + 1]):
                self.is_real = True
                if (unread := np.isnan(values).all(axis=1) & column.notna().to_numpy()).any():
                    example = str(column[unread].iloc[0])[:30]
                    grid.note(
                        f"Cells of {heading!r} such as {example!r} are no numbers, and count as missing.",
                        np.unique(np.flatnonzero(unread) % n),
                    )
            self.variables += found
            columns += list(values.T)
        self.table: Floats = np.array(columns).T
        counted = (
            values if each.edges is None else np.searchsorted(each.edges, values, "right")
            for each, values in zip(self.variables, columns, strict=True)
        )
        codes = pd.factorize(_hashed(counted))[0]
        self._first = np.empty(codes.max() + 1, np.intp)
        self._first[codes] = np.arange(len(codes))
        self.codes: list[Indices] = np.split(codes, len(both))
        share = READING_SHARE if self.is_real else DISTINCT_SHARE
        is_lacking = self.is_real and np.isnan(self.table[:n]).any()
        is_distinct = len(self) > share * n and (self.is_real or n >= LEAST_ROWS)
        self.is_sparse = bool(is_lacking or is_distinct)

    def __len__(self) -> int:
        return len(self._first)

    def __getitem__(self, code: Any) -> Any:
        return tuple(self.table[self._first[code]].tolist())

    def quarters(self, rows: int) -> list[Indices]:
        """Each variable in a few coarse groups, for the tests that need states which repeat."""
        return [
            np.searchsorted(np.nanquantile(sample_of(pd.Series(values)), [0.25, 0.5, 0.75]), values)
            for values in self.table[:rows].T
            if sample_of(pd.Series(values)).notna().any()
        ]


def _hashed(columns: Iterable[Floats | Indices]) -> NDArray[np.uint64]:
    joint = np.zeros(1, np.uint64)
    for values in columns:
        joint = joint * np.uint64(1_000_003) + pd.util.hash_array(values + 0.0)
    return joint


def _check_size(grid: Grid, variables: int, rows: int) -> None:
    if variables > MOST_VARIABLES:
        raise grid.error(
            f"The state has {variables:,} variables, and advice takes at most {MOST_VARIABLES}. Name fewer with "
            "`--state` (in Python, columns={'state': [...]})."
        )
    if variables * rows > MOST_CELLS:
        raise grid.error(
            f"The log has {variables * rows:,} readings, and advice takes at most {MOST_CELLS:,}. Use the latest "
            "rows, or fewer columns."
        )


def _is_a_model(grid: Grid) -> bool:
    """Beside several readings, a column named ``rate`` is one more of them."""
    return "probability" in grid.positions or ("rate" in grid.positions and len(grid.readings) <= 2)


def sensors_of(grid: Grid, options: ReadOptions) -> Sensors | None:
    """The state's variables, if a sample of the rows shows that a table of labels would lose something."""
    if _is_a_model(grid):
        return None
    samples = [sample_of(grid.frame[place]) for place in grid.positions["state"]]
    values = [numbers_in(sample, options.decimal) for sample in samples]
    is_wide = len(values) > 1 or (values[0] is not None and values[0].shape[1] > 1)
    is_varied = (
        is_wide and len(grid.frame) >= LEAST_ROWS and pd.concat(samples, axis=1).duplicated().mean() < 0.1
    )
    has_bins = set(bins_by_position(grid, options)) & set(grid.positions["state"])
    return Sensors(grid, options) if has_bins or is_varied or any(map(is_reading, values)) else None


def number_actions(grid: Grid, options: ReadOptions) -> tuple[list[Hashable], Indices]:
    """The actions' labels, and each row's index. In a log, a real-valued action is put in groups."""
    bins = bins_by_position(grid, options)
    positions = grid.positions["action"]
    found = []
    for position in positions:
        heading, column = grid.header[position].strip(), grid.frame[position]
        if position in bins:
            found.append(
                labelled_bins(grid, position, [grid.coded(position)], bins[position], options.decimal)
            )
        elif not _is_a_model(grid) and _is_continuous(column, options.decimal):
            variables, values = variables_in(heading, column, options.decimal)
            dimensions = len(variables) * len(positions)
            groups = [_grouped(grid, *each, dimensions) for each in zip(variables, values.T, strict=True)]
            found.append(
                joint_labels(groups, lambda *row: row) if variables[0].place is not None else groups[0]
            )
        else:
            found.append(number([grid.coded(position)], grid.typed))
    labels, (rows,) = found[0] if len(found) == 1 else joint_labels(found, lambda *row: row)
    return labels, rows


def _is_continuous(column: pd.Series, decimal: str | None) -> bool:
    """Whether it is a reading whose settings are too many for each to be judged alone."""
    is_real = is_reading(numbers_in(sample_of(column), decimal))
    return is_real and column.nunique() > min(math.sqrt(len(column)), SAMPLED / 10)


def _grouped(grid: Grid, variable: Variable, values: Floats, dimensions: int) -> Numbered:
    """Equally full ranges, each labelled by its middle setting. A setting that fills a range stands alone."""
    known = values[np.isfinite(values)]
    count = int(np.clip(round((len(known) / ROWS_PER_CUBE) ** (1 / (2 + dimensions)) + 1), 2, MOST_GROUPS))
    distinct, uses = np.unique(known, return_counts=True)
    common = np.flatnonzero(uses >= len(known) / (2 * count))
    starts = np.searchsorted(np.cumsum(uses), np.arange(1, count) * len(known) / count) + 1
    edges = distinct[np.intersect1d([*starts, *common, *common + 1], np.arange(1, len(distinct)))]
    index = np.where(np.isnan(values), -1, np.searchsorted(edges, values, "right"))
    members = [values[index == group] for group in range(len(edges) + 1)]
    labels = [_middle(each) for each in members]
    ranges = (
        f"{x:g} for {each.min():.4g} to {each.max():.4g}" for x, each in zip(labels, members, strict=True)
    )
    warn(
        f"{grid.source}: Few settings of {variable.name!r} come twice, so they were grouped: {', '.join(ranges)}. The "
        "figures are for settings that are spread over each range, as in the log. For ranges of your own, pass "
        f"`--bins {variable.heading}=EDGE,EDGE` (in Python, bins=)."
    )
    return list(labels), [index]


def _middle(values: Floats) -> float:
    """The median, with no more digits than the range calls for."""
    spread = float(np.ptp(values))
    return round(float(np.median(values)), 1 - math.floor(math.log10(spread))) if spread else float(values[0])

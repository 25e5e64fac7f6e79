"""A table's cells, whatever kind of file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nudge_gym.models.errors import ModelError, listing, warn
from nudge_gym.models.files import cells
from nudge_gym.models.files.headings import LABELS, key

HEADER_WITHIN = 100
"""How many rows may stand above the header."""


@dataclass
class Coded:
    """A column as its distinct cells (text or, from a worksheet, numbers) and each row's index into them."""

    cells: list[Any]
    codes: NDArray[np.integer]
    plain: bool = False
    """Whether each row's cell is an integer, and is its own code."""

    @classmethod
    def of(cls, column: pd.Series) -> "Coded":
        if column.dtype.kind == "i" and 0 <= column.min() <= column.max() < len(column):
            return cls([*range(column.max() + 1), ""], column.to_numpy(), plain=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
        else:
            codes, distinct = pd.factorize(column)
        return cls([*distinct.tolist(), ""], codes)  # a missing cell has the code -1

    def equals(self, text: str) -> NDArray[np.bool_]:
        if self.plain:
            return np.zeros(len(self.codes), bool)
        if self.cells.count(text) == (text == ""):
            return self.codes < 0 if text == "" else np.zeros(len(self.codes), bool)
        return np.array([cell == text for cell in self.cells])[self.codes]


@dataclass
class Grid:
    """The rows under a header. ``frame`` has a column for each position and is indexed by row number."""

    source: str
    header: Sequence[str]
    positions: dict[str, int]
    frame: pd.DataFrame
    separator: str = ""
    _labels: dict[str, Coded] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role in LABELS:
            if role in self.positions:
                column = self.frame[self.positions[role]]
                coded = self._labels[role] = Coded.of(column)
                if column.dtype.kind != "i":
                    coded.cells = [cells.label(c) if isinstance(c, str) else c for c in coded.cells]
        self._drop_other_rows()

    def error(self, message: str, rows: Sequence[int] | NDArray[np.intp] = ()) -> ModelError:
        """An error that names the file and these rows, given by position."""
        numbers = listing((self.frame.index[row] for row in rows), len(rows))
        where = f", row{'s' * (len(rows) > 1)} {numbers}" if len(rows) else ""
        return ModelError(f"{self.source}{where}: {message}")

    def heading(self, role: str) -> str:
        return self.header[self.positions[role]].strip()

    def labels(self, role: str) -> Coded:
        return self._labels[role]

    def blank(self, role: str) -> NDArray[np.bool_]:
        if role in self._labels:
            return self._labels[role].equals("")
        column = self.frame[self.positions[role]]
        if column.dtype.kind in "iuf":
            return column.isna().to_numpy()
        coded = Coded.of(column)
        return np.array([not str(cell).strip() for cell in coded.cells])[coded.codes]

    def _drop_other_rows(self) -> None:
        """Skip empty rows, comments, a row of units, repeats of the header, and notes or totals under the table."""
        if not len(self.frame):
            raise self.error("There are no rows under the header.")
        repeated = np.ones(len(self.frame), bool)
        for role, coded in self._labels.items():
            name = key(self.heading(role))
            rows = np.flatnonzero(repeated)
            if role != "state":  # few rows are left to look at
                repeated[rows] = [key(coded.cells[code]) == name for code in coded.codes[rows]]
            else:
                repeated = coded.equals(self.heading(role))
        if len(self._labels) < len(LABELS):
            repeated[:] = False
        unlabelled = np.logical_and.reduce([self.blank(role) for role in self._labels if role != "state"])
        if not unlabelled.any() and not repeated.any():
            return
        state = self._labels["state"]
        comment = np.array([str(cell).startswith("#") for cell in state.cells])[state.codes]
        empty = np.logical_and.reduce([self.blank(role) for role in self.positions])
        skip = repeated | empty | (unlabelled & comment)
        data = np.flatnonzero(~unlabelled & ~repeated)
        if not len(data):
            raise self.error("There are no rows under the header.")
        for row in np.flatnonzero(~skip[: data[0]]):  # units, say
            texts = map(str, self.frame.iloc[row, list(self.positions.values())].dropna())
            skip[row] = self.blank("state")[row] and not any(text[-1:].isdigit() for text in texts)
        notes = data[-1] + 1 + np.flatnonzero(~skip[data[-1] + 1 :])
        if len(notes):
            warn(str(self.error("Skipped, as a note or total under the table.", notes)))
            skip[notes] = True
        self.frame = self.frame[~skip]
        for coded in self._labels.values():
            coded.codes = coded.codes[~skip]

    def numbers(self, roles: Sequence[str], decimal: str | None) -> dict[str, NDArray[np.float64]]:
        """These columns as numbers, all under one decimal mark."""
        for role in roles:
            if (blank := np.flatnonzero(self.blank(role))).size:
                unsaved = "" if self.separator else " (A formula has no value until a spreadsheet saves it.)"
                raise self.error(f"The {self.heading(role)!r} cell is empty.{unsaved}", blank)
        columns = {role: self.frame[self.positions[role]] for role in roles}
        typed = {role: Coded.of(column) for role, column in columns.items() if column.dtype.kind not in "iuf"}
        found = {role: column.to_numpy(float) for role, column in columns.items() if role not in typed}
        decimal = decimal or self._decimal_mark(typed)
        for role, coded in typed.items():
            values = [cells.number(cell, decimal) if isinstance(cell, str) else cell for cell in coded.cells]
            wrong = np.array([value is None for value in values])[coded.codes]
            if wrong.any():
                row = int(wrong.argmax())
                text = coded.cells[coded.codes[row]]
                raise self.error(f"The {self.heading(role)!r} cell {text[:60]!r} is not a number.", [row])
            found[role] = np.array(values, float)[coded.codes]
        return found

    def _decimal_mark(self, typed: dict[str, Coded]) -> str:
        def row_of(text: str) -> int:
            holding = (c.codes == c.cells.index(text) for c in typed.values() if text in c.cells)
            return min(int(rows.argmax()) for rows in holding)

        texts = (cell for coded in typed.values() for cell in coded.cells if isinstance(cell, str))
        evidence, doubtful = cells.decimal_marks(texts)
        if len(evidence) > 1:
            message = f"{evidence['.']!r} has a decimal point but {evidence[',']!r} a decimal comma. Use one."
            raise self.error(message, sorted({row_of(text) for text in evidence.values()}))
        if evidence or doubtful is None:
            return next(iter(evidence), ".")
        if "." in doubtful and self.separator != ";":
            return "."
        message = f"{doubtful!r} may have decimals or thousands. Pass `--decimal .` or `--decimal ,`."
        raise self.error(message, [row_of(doubtful)])


def check_file_size(path: Path, size: int, most: int, kind: str) -> None:
    if size > most:
        raise ModelError(
            f"{path}: {size / 1e6:,.0f} MB is past the limit of {most / 1e6:,.0f} MB for {kind}."
        )

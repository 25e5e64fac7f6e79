"""The columns of a state or an action as variables: numbers, the numbers of an array in each cell, or categories."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nudge_gym.core.portable import spelt
from nudge_gym.models.errors import ModelError
from nudge_gym.models.files import cells

Matrix = NDArray[np.float64]

FEW_VALUES = 20
"""A column with fractions and more distinct values than this is a reading, and not a set of labels."""
SAMPLED = 2_000
"""This many evenly spaced cells show what a column holds."""
MOSTLY = 0.8
"""A column is one of numbers if this share of its filled cells are. A historian writes "Bad" for a lost reading."""
ARRAY = re.compile(r"\s*[\[(][-+\d\s.,eEnaif\[\]]*[\])]\s*")
"""An array as Python or NumPy prints it."""


class Variable(NamedTuple):
    """One number of each row.

    Attributes:
        place: Its place in the column's arrays, if the cells are arrays.
        labels: The categories that its numbers stand for, if it is not itself a number.
        edges: Those of the bins that the user gave it.
    """

    heading: str
    place: int | None = None
    labels: list[str] | None = None
    edges: list[float] | None = None

    @property
    def name(self) -> str:
        return self.heading if self.place is None else f"{self.heading}[{self.place}]"


def sample_of(column: pd.Series) -> pd.Series:
    return column.iloc[:: len(column) // SAMPLED + 1]


def is_reading(values: Matrix | None) -> bool:
    """Whether any of these columns takes many values, some of them fractions."""
    finite = (column[np.isfinite(column)] for column in (() if values is None else values.T))
    return any((column % 1).any() and len(np.unique(column)) > FEW_VALUES for column in finite)


def holds_arrays(column: pd.Series) -> bool:
    first = next(iter(column.iloc[:SAMPLED].dropna()), None)
    return isinstance(first, tuple) or (isinstance(first, str) and bool(ARRAY.fullmatch(first)))


def numbers_in(column: pd.Series, decimal: str | None, known: bool = False) -> Matrix | None:
    """A row of numbers for each cell, with NaN for what is missing; or None for categories, unless ``known``."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)[:, None]
    elif column.dtype.kind in "mM":
        values = (column - column.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)[:, None]
    else:
        codes, distinct = pd.factorize(column)
        parsed = _arrays(distinct) if holds_arrays(column) else _numbers(distinct, decimal)
        if parsed is None:
            return None
        values = np.vstack([parsed, np.full(parsed.shape[1], np.nan)])[codes]
        if not known and np.isfinite(values).any(axis=1).sum() < max(MOSTLY * (codes >= 0).sum(), 1):
            return None
    return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, np.nan)


def _numbers(distinct: Any, decimal: str | None) -> Matrix:
    items = np.asarray(distinct, object)
    typed = np.array([type(item) in (int, float) for item in items], bool)
    texts = pd.Series(items[~typed], dtype=object).astype(str)
    marks = cells.decimal_marks(texts.iloc[:: len(texts) // 100 + 1])[0]
    mark = decimal or ("," if list(marks) == [","] else ".")
    plain = texts.str.replace(".", "_").str.replace(",", ".") if mark == "," else texts
    parsed = np.array(pd.to_numeric(plain, errors="coerce"), float)
    parsed[np.isnan(parsed)] = np.array([cells.number(text, mark) for text in texts[np.isnan(parsed)]], float)
    values = np.empty(len(items))
    values[typed], values[~typed] = items[typed], parsed
    return values[:, None]


def _arrays(distinct: Any) -> Matrix | None:
    """None if they are not arrays of numbers of one size."""
    rows = [re.findall(r"[^\s,\[\]()]+", cell) if isinstance(cell, str) else cell for cell in distinct]
    try:
        values = np.array(rows, float).reshape(len(rows), -1)
    except (TypeError, ValueError):
        return None
    return values if values.size else None


def category_codes(column: pd.Series, labels: list[str]) -> Matrix:
    """Each cell's place among the labels, which a new one joins. Spellings of one word count as one."""
    codes, distinct = pd.factorize(column)
    places = {cells.spelling(label): place for place, label in enumerate(labels)}
    found = np.full(len(distinct) + 1, np.nan)
    for code in np.argsort(-np.bincount(codes[codes >= 0], minlength=len(distinct)), kind="stable"):
        if text := cells.label(spelt(distinct[code])):
            found[code] = places.setdefault(cells.spelling(text), len(labels))
            labels += [text] * int(found[code] == len(labels))
    return found[codes][:, None]


def variables_in(heading: str, column: pd.Series, decimal: str | None) -> tuple[list[Variable], Matrix]:
    values = None if numbers_in(sample_of(column), decimal) is None else numbers_in(column, decimal)
    if values is None:
        labels: list[str] = []
        return [Variable(heading, labels=labels)], category_codes(column, labels)
    places = range(values.shape[1]) if holds_arrays(column) else [None]
    return [Variable(heading, place) for place in places], values


def read_like(variables: Sequence[Variable], column: pd.Series, decimal: str | None = None) -> Matrix:
    """Other cells of the column that gave these variables."""
    first = variables[0]
    if first.labels is not None:
        return category_codes(column, list(first.labels))
    if column.isna().all():
        return np.full((len(column), len(variables)), np.nan)
    values = numbers_in(column, decimal, known=True)
    if values is None or values.shape[1] != len(variables) or np.isnan(values).all():
        raise ModelError(
            f"Each cell of {first.heading!r} must hold {len(variables)} number(s), as in the log."
        )
    return values

"""Runs a policy that is held as plain data. It needs NumPy alone, and is copied whole into every exported policy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Data = dict[str, Any]


def follow(lines: list[Data], rows: np.ndarray) -> np.ndarray:
    """For each row, the value of the first line whose tests it passes, less the columns that the line subtracts."""
    values, open_rows = np.full(len(rows), np.nan), np.ones(len(rows), bool)
    for line in lines:
        chosen = open_rows & passes(line["tests"], rows)
        values[chosen] = line["value"] - rows[:, line.get("less", [])][chosen].sum(axis=1)
        open_rows &= ~chosen
    return values


def passes(tests: list[Data], rows: np.ndarray) -> np.ndarray:
    """A test sums some columns. The sum must be ``among`` some values, or ``above`` one and ``upto`` another."""
    passed = np.ones(len(rows), bool)
    for test in tests:
        total = rows[:, test["columns"]].sum(axis=1)
        if "among" in test:
            passed &= np.isin(total, test["among"])
        else:
            passed &= (total > test.get("above", -np.inf)) & (total <= test.get("upto", np.inf))
    return passed


def spelt(label: Any) -> str:
    """A category as text, in which 7 and 7.0 are the same."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else label).strip()


def read_cells(variables: list[Data], observation: Any) -> np.ndarray:
    """One row of a log as numbers. It is given by heading, or as the state's variables in order."""
    if hasattr(observation, "_asdict") and all(each["heading"] in observation._fields for each in variables):
        observation = observation._asdict()
    if isinstance(observation, Mapping):
        if absent := [
            each["heading"] for each in variables if each["needed"] and each["heading"] not in observation
        ]:
            raise ValueError(f"The advice needs {absent[0]!r}, which the row does not have.")
        cells = [observation.get(each["heading"]) for each in variables]
        cells = [
            cell if each["place"] is None or cell is None else np.ravel(cell)[each["place"]]
            for each, cell in zip(variables, cells, strict=True)
        ]
    else:
        cells = np.ravel(np.array(observation, object)).tolist()
        if len(cells) != len(variables):
            names = ", ".join(each["name"] for each in variables)
            raise ValueError(f"A state has {len(variables)} value(s), {names}, and not {len(cells)}.")
    row = np.full(len(variables), np.nan)
    for column, (each, cell) in enumerate(zip(variables, cells, strict=True)):
        if each["needed"] and cell is not None and cell == cell and cell != "":
            labels = each["labels"]
            row[column] = float(cell) if labels is None else [*labels, spelt(cell)].index(spelt(cell))
    return row


def advised(policy: Data, rows: np.ndarray) -> np.ndarray:
    """The number of the advised action for each row, or -1 for a state that the log never saw."""
    variables = policy["variables"]
    if "lines" in policy:
        typical = [each["typical"] for each in variables]
        return follow(policy["lines"], np.where(np.isfinite(rows), rows, typical)).astype(int)
    known = dict(zip(map(tuple, policy["states"]), policy["choices"], strict=True))
    return np.array([known.get(tuple(row), -1) for row in in_bins(variables, rows).tolist()], int)


def in_bins(variables: list[Data], rows: np.ndarray) -> np.ndarray:
    rows = rows.copy()
    for column, each in zip(rows.T, variables, strict=True):
        if each["edges"] is not None:
            column[:] = np.where(np.isnan(column), np.nan, np.searchsorted(each["edges"], column, "right"))
    return rows


def act_on_advice(policy: Data, observation: Any, mask: Any) -> Any:
    """The action's label. A mask has a flag for each of ``policy["actions"]``."""
    number = int(advised(policy, read_cells(policy["variables"], observation)[None])[0])
    if number < 0:
        return None
    if mask is not None and not np.ravel(mask)[number]:
        number = int(np.flatnonzero(mask)[0])
    label = policy["actions"][number]
    return tuple(label) if isinstance(label, list) else label


ACTS: dict[str, Callable[[Data, Any, Any], Any]] = {"advice": act_on_advice}

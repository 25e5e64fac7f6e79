"""A policy from a file, and a solution to one."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym._files import atomic_path, check_writable
from nudge_gym.models.errors import ModelError, listing
from nudge_gym.models.files import cells
from nudge_gym.models.files.archive import hashable, plain
from nudge_gym.models.files.headings import Wanted
from nudge_gym.models.files.reading import Columns, read_grid
from nudge_gym.models.smdp import SMDP
from nudge_gym.models.solution import Solution

VERSION = 1
Complaint = Callable[[str, Sequence[int]], ModelError]


def read_policy(path: Path, model: SMDP, columns: Columns) -> NDArray[np.intp]:
    """Action indices from a table of states and actions, or from JSON. A state with one action may be left out.

    The table may have the plain headings or the model's own ``columns``.
    """
    if path.suffix.lower() == ".json":
        return _indices(model, _from_json(path), lambda message, _: ModelError(f"{path}: {message}"))
    roles = ("state", "action")
    chosen = {role: columns[role] for role in roles if role in columns}
    try:
        grid = read_grid(path, Wanted(roles, (), chosen))
    except ModelError:
        if not chosen:
            raise
        grid = read_grid(path, Wanted(roles))
    state, action = (
        [coded.cells[code] for code in coded.codes.tolist()] for coded in map(grid.labels, roles)
    )
    return _indices(model, zip(state, action, strict=True), grid.error)


def _from_json(path: Path) -> Iterable[tuple[Any, Any]]:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path}: The file is not JSON ({error}).") from None
    if isinstance(content, dict) and isinstance(content.get("policy"), dict):
        if content.get("version", VERSION) != VERSION:
            raise ModelError(
                f"{path}: The format has version {content['version']!r}; this nudge-gym reads {VERSION}."
            )
        content = content["policy"]
    if not isinstance(content, dict):
        raise ModelError(f'{path}: Expected an object such as {{"state": "action"}}, or the JSON of `solve`.')
    return [(state, hashable(action)) for state, action in content.items()]


def _finder(labels: Sequence[Any]) -> Callable[[Any], int | None]:
    index = {cells.label(str(label)): number for number, label in enumerate(labels)}

    @cache
    def spellings() -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for text, number in index.items():
            form = cells.spelling(text)
            found[form] = None if form in found else number
        return found

    def find(cell: Any) -> int | None:
        text = cells.label(str(cell))
        number = cells.whole(text)
        text = text if number is None or text in index else str(number)
        return index[text] if text in index else spellings().get(cells.spelling(text))

    return find


def _indices(model: SMDP, choices: Iterable[tuple[Any, Any]], complain: Complaint) -> NDArray[np.intp]:
    find_state, find_action = _finder(model.states), _finder(model.actions)
    policy = np.full(model.n_states, -1, np.intp)
    for row, (state_label, action_label) in enumerate(choices):
        state, action = find_state(state_label), find_action(action_label)
        if state is None:
            raise complain(f"The model has no state {state_label!r}.", [row])
        if action is None or not model.mask[state, action]:
            usable = np.flatnonzero(model.mask[state]).tolist()
            options = listing((repr(model.actions[index]) for index in usable), len(usable))
            raise complain(f"State {state_label!r} has no action {action_label!r}, only {options}.", [row])
        if policy[state] not in (-1, action):
            raise complain(f"State {state_label!r} already has another action.", [row])
        policy[state] = action
    missing = np.flatnonzero((policy < 0) & (model.mask.sum(axis=1) > 1)).tolist()
    if missing:
        states = listing((repr(model.states[state]) for state in missing), len(missing))
        raise complain(f"The policy has no action for state {states}.", [])
    return np.where(policy < 0, model.fallback, policy)


def as_record(solution: Solution) -> dict[str, Any]:
    """A solution as JSON data, keyed by the text of its labels."""
    model = solution.model
    states, names = [str(state) for state in model.states], [str(action) for action in model.actions]
    actions = json.loads(json.dumps(list(model.actions), default=plain))
    losses = (
        {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
        for row in solution.loss.tolist()
    )
    return {
        "version": VERSION,
        "gain": solution.gain,
        "interval": list(solution.interval),
        "minimize": solution.minimize,
        "converged": solution.converged,
        "method": solution.method,
        "policy": {state: actions[a] for state, a in zip(states, solution.policy.tolist(), strict=True)},
        "time_share": dict(zip(states, solution.time_share.tolist(), strict=True)),
        "bias": dict(zip(states, solution.bias.tolist(), strict=True)),
        "loss": dict(zip(states, losses, strict=True)),
    }


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise ValueError(f"Cannot write {path}: the name must end in .csv or .json.")
    check_writable(path)


def write_solution(solution: Solution, path: Path, extra: dict[str, Any] | None = None) -> None:
    """Write CSV, with a row for each state, or JSON, which also takes the ``extra`` entries."""
    check_destination(path)
    if path.suffix.lower() == ".json":
        text = json.dumps(as_record(solution) | (extra or {}), indent=1, ensure_ascii=False)
        with atomic_path(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
        return
    model = solution.model
    actions = [cells.as_text(action) for action in model.actions]
    figures = solution.policy.tolist(), solution.time_share.tolist(), solution.bias.tolist(), solution.loss
    # The byte-order mark tells Excel that the text is UTF-8.
    marked = not all(str(label).isascii() for labels in (model.states, actions) for label in labels)
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8-sig" if marked else "utf-8", newline="") as file,
    ):
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        losses = [f"loss: {action}" for action in model.actions]
        writer.writerow(["state", "action", "time_share", "bias", *losses, "gain", "gain_low", "gain_high"])
        for state, action, share, bias, loss in zip(model.states, *figures, strict=True):
            others = ["" if math.isnan(value) else value for value in loss.tolist()]
            writer.writerow(
                [
                    cells.as_text(state),
                    actions[action],
                    share,
                    bias,
                    *others,
                    solution.gain,
                    *solution.interval,
                ]
            )

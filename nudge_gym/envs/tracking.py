"""Discrete tracking (paper, section 6.3). The paper's figure is not available, so the layout is ours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from nudge_gym.core.arrays import Indices
from nudge_gym.envs.drawing import BLOCKED, CURRENT, EMPTY, FILLED, MARKED
from nudge_gym.envs.task import ListedEnv, Outcome, check_types, list_model, require, require_size
from nudge_gym.models import SMDP

Cell = tuple[int, int]
_SYMBOLS = {EMPTY: ".", FILLED: "o", CURRENT: "A", MARKED: "T", BLOCKED: "#"}


@dataclass(frozen=True)
class Parameters:
    size: int = 10
    reach: int = 4
    """How far the agent can move along each axis."""
    path: Sequence[Cell] = ((1, 1), (4, 0), (7, 1), (8, 4), (7, 7), (5, 6), (2, 7), (1, 4))
    """The target's cells in order, as (x, y) from the bottom left."""
    obstacle: Sequence[Cell] = tuple(product((4, 5), range(3, 7)))

    def __post_init__(self) -> None:
        check_types(self)
        require(self.size >= 1 and self.reach >= 1, "size and reach must be at least 1")
        require(len(self.path) > 0, "path must have a cell")
        inside = all(
            np.shape(cell) == (2,) and all(axis in range(self.size) for axis in cell)
            for cell in (*self.path, *self.obstacle)
        )
        require(inside, "Every cell of path and obstacle must be an (x, y) inside the grid")
        require(tuple(self.path[0]) not in map(tuple, self.obstacle), "path must not start on the obstacle")
        require_size(self.size**2 * len(self.path) * (2 * self.reach + 1) ** 2)


class TrackingEnv(ListedEnv[Parameters]):
    """Follow a circling target closely while moving little.

    In a step, the agent moves in a straight line and stops short of the obstacle or the edge, and the target
    goes to its next cell. The reward is 1 / (1 + d²)² at distance d, and the cost is 1 plus the cells moved
    along both axes. When the target returns to its first cell the agent is carried there too, at the cost of
    that move: this is the recurrent state.

    The paper's figure was not available to us, so the layout is ours. The target goes from 0 to 7 and round again.
    ``#`` is the obstacle, which also lies under 5, and cell 0 is (1, 1)::

        ..........
        ..........
        ..6....4..
        ....#5....
        ....##....
        .7..##..3.
        ....##....
        ..........
        .0.....2..
        ....1.....
    """

    task = Parameters

    def _model(self) -> SMDP:
        task = self.parameters
        self._path: list[Cell] = [(x, y) for x, y in task.path]
        grid = set(product(range(task.size), range(task.size))) - {(x, y) for x, y in task.obstacle}
        self._open = {cell: number for number, cell in enumerate(sorted(grid))}
        self._states = list(product(self._open, range(len(self._path))))
        moves = list(product(range(-task.reach, task.reach + 1), repeat=2))
        labels = [f"agent {cell}, target {stage} at {self._path[stage]}" for cell, stage in self._states]
        return list_model(self._outcomes(moves), labels, [f"{x:+d},{y:+d}" for x, y in moves])

    def _defaults(self) -> dict[str, object]:
        return {"recurrent_state": self._open[self._path[0]] * len(self._path)}

    def _move(self, start: Cell, move: Sequence[int]) -> Cell:
        cell, steps = start, max(map(abs, move))
        for step in range(1, steps + 1):
            ahead = start[0] + round(move[0] * step / steps), start[1] + round(move[1] * step / steps)
            if ahead not in self._open:
                break
            cell = ahead
        return cell

    def _outcomes(self, moves: Sequence[Sequence[int]]) -> Iterator[Outcome]:
        stages = len(self._path)
        for (cell, number), (action, move) in product(self._open.items(), enumerate(moves)):
            landing = self._move(cell, move)
            for stage in range(stages):
                following = (stage + 1) % stages
                target = self._path[following]
                x, y = landing if following else target
                reward = 1 / (1 + (x - target[0]) ** 2 + (y - target[1]) ** 2) ** 2
                cost = 1 + abs(x - cell[0]) + abs(y - cell[1])
                yield number * stages + stage, action, self._open[x, y] * stages + following, 1, reward, cost

    def table_position(self, state: int) -> tuple[str, str]:
        cell, stage = self._states[state]
        return f"agent {cell}", f"target {stage}"

    def _features(self, state: int) -> ArrayLike:
        cell, stage = self._states[state]
        return [*np.divide(cell, self.parameters.size), *(np.arange(len(self._path)) == stage)]

    def _text(self) -> str:
        return "\n".join(" ".join(_SYMBOLS[colour] for colour in row) for row in self._cells())

    def _cells(self) -> Indices:
        agent, stage = self._states[self.state]
        cells = np.full((self.parameters.size,) * 2, BLOCKED)
        layers = (self._open, EMPTY), (self._path, FILLED), ([self._path[stage]], MARKED), ([agent], CURRENT)
        for layer, colour in layers:
            for x, y in layer:
                cells[-1 - y, x] = colour
        return cells

"""What a listing in batches has found so far: numbered rows of whole numbers, and blocks of outcomes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models import building
from nudge_gym.models.process import kernels
from nudge_gym.models.validation import Names

Vector = NDArray[np.float64]


class Block(NamedTuple):
    """The outcomes of some pairs of a state and an action, pair by pair.

    A ``reward`` or ``cost`` is one number for all, or one for each pair, or one for each outcome. If all pairs
    have the same chances, ``chance`` may hold them once.
    """

    action: NDArray[np.integer] | int
    source: NDArray[np.int32]
    size: NDArray[np.int32]
    target: NDArray[np.int32]
    chance: Vector
    reward: Vector | float
    cost: Vector | float
    levels: Vector | None = None
    """A row for each pair, with the level of each measure."""

    def varies(self, figure: str) -> bool:
        """Whether the outcomes of one pair may differ in this figure."""
        return np.size(getattr(self, figure)) > len(self.size)


class Store:
    """States and actions are numbered as they are found. The states before ``expanded`` have their outcomes."""

    def __init__(self, starts: NDArray[np.int64], actions: Sequence[Any]) -> None:
        self.actions = {label: number for number, label in enumerate(actions)}
        self.known = np.atleast_2d(starts)
        self.count = len(self.known)
        self.expanded = self.n_outcomes = 0
        self.slots = np.zeros(0, np.int32)
        self._blocks: list[Block] = []

    @property
    def finished(self) -> bool:
        return self.expanded == self.count

    def make_room(self, more: int) -> None:
        """For this many new states."""
        needed = self.count + more + 1
        if needed > len(self.known):
            known = np.empty((needed + self.count, self.known.shape[1]), np.int64)
            known[: self.count], self.known = self.known[: self.count], known
        if 2 * needed > len(self.slots):
            self.slots = np.full(1 << (4 * needed).bit_length(), -1, np.int32)
            kernels.rehash(self.slots, self.known, self.count)

    def add(self, block: Block) -> None:
        self.n_outcomes += len(block.target)
        self._blocks.append(block)

    def fields(
        self,
        order: NDArray[np.intp],
        states: Sequence[Any],
        actions: Sequence[Any],
        measures: Sequence[str] = (),
    ) -> dict[str, Any]:
        """The fields of the model, with the states and actions in the given order. This empties the store."""
        rank, shape = np.empty(self.count, np.int32), (self.count, len(actions))
        rank[order] = np.arange(self.count)
        action_rank = np.argsort([self.actions[label] for label in actions])
        blocks, self._blocks, self.known, self.slots = (
            self._blocks,
            [],
            self.known[:0].copy(),
            self.slots[:0].copy(),
        )

        def rows_of(block: Block) -> NDArray[np.int64]:
            return rank[block.source].astype(np.int64) * len(actions) + action_rank[block.action]

        indptr = np.zeros(self.count * len(actions) + 1, np.int64)
        for block in blocks:
            indptr[rows_of(block) + 1] = block.size
        np.cumsum(indptr, out=indptr)
        target, chance = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        figures = {
            name: np.empty(indptr[-1]) if any(block.varies(name) for block in blocks) else np.zeros(shape)
            for name in ("reward", "cost")
        }
        levels = np.zeros((len(measures), *shape))
        while blocks:
            block = blocks.pop()
            rows = rows_of(block)
            moves: list[Any] = [
                (rank[block.target], target),
                (np.tile(block.chance, len(block.target) // len(block.chance)), chance),
            ]
            for name, out in figures.items():
                values = getattr(block, name)
                if out.ndim == 2:
                    out.ravel()[rows] = values
                elif block.varies(name):
                    moves.append((values, out))
                else:
                    moves.append((np.repeat(np.broadcast_to(values, len(rows)), block.size), out))
            for values, out in moves:
                kernels.scatter(indptr[rows], block.size, values, out)
            if block.levels is not None:
                levels.reshape(len(measures), indptr.size - 1)[:, rows] = block.levels.T
        fields = building.assemble(Names(states, actions), indptr, target, chance, *figures.values())
        amounts = {name: level * fields["cost"] for name, level in zip(measures, levels, strict=True)}
        return fields | {"state_labels": states, "action_labels": list(actions), "measures": amounts or None}


def rising(rows: NDArray[Any]) -> NDArray[np.intp]:
    """The first row, then the others in their order as tuples."""
    rest = rows[1:]
    if len(rest) and rest.dtype.kind == "i":
        low = rest.min(axis=0)
        try:
            places = np.ravel_multi_index(tuple((rest - low).T), rest.max(axis=0) - low + 1)
            return np.concatenate([[0], 1 + np.argsort(places)])
        except ValueError:  # too many combinations for one number
            pass
    return np.concatenate([[0], 1 + np.lexsort(rest.T[::-1])])

"""The samples that the network is fitted to, in a ring of bounded size."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import njit
from nudge_gym.core.codec import Codec
from nudge_gym.core.transitions import Transitions

MEMORY = 512 * 2**20
"""The most bytes of samples. Past it, the oldest give way."""
FIRST_CAPACITY = 1 << 14


class Samples(NamedTuple):
    origin: NDArray[np.float32]
    """Observations are kept less ``Replay.offset``, so that a large constant costs no precision."""
    arrival: NDArray[np.float32]
    origin_mask: NDArray[np.bool_]
    arrival_mask: NDArray[np.bool_]
    action: NDArray[np.int32]
    reward: NDArray[np.float64]
    cost: NDArray[np.float64]
    successor: NDArray[np.int32]
    """The sample that went on from this one's arrival, or -1."""


class Replay:
    def __init__(self, codec: Codec, copies: int, memory: int = MEMORY) -> None:
        self._codec, columns, n_actions = codec, codec.observations.size, codec.actions.count
        self.samples = Samples(
            origin=np.zeros((0, columns), np.float32),
            arrival=np.zeros((0, columns), np.float32),
            origin_mask=np.zeros((0, n_actions), bool),
            arrival_mask=np.zeros((0, n_actions), bool),
            action=np.zeros(0, np.int32),
            reward=np.zeros(0),
            cost=np.zeros(0),
            successor=np.zeros(0, np.int32),
        )
        width = sum(array.itemsize * int(np.prod(array.shape[1:])) for array in self.samples)
        self.most = max(memory // width, 2 * copies)
        self.offset = np.zeros(columns)
        self.added = 0
        self.latest = np.full(copies, -1, np.int32)
        """Each copy's last sample, if its next will go on from it."""

    def __len__(self) -> int:
        return min(self.added, self.most)

    def add(self, step: Transitions, keep: NDArray[np.bool_]) -> None:
        capacity = len(self.samples.action)
        if self.added + len(keep) > capacity and capacity < self.most:
            if not capacity:
                self.offset = np.round(step.observation[0])
            self._grow(min(max(2 * capacity, FIRST_CAPACITY, 2 * len(keep)), self.most))
        listed = self._codec.listed(step)
        self.added = _add(*self.samples, self.offset, self.latest, self.added, keep, *listed, step.jumped)

    def paths(self, rng: np.random.Generator, count: int, length: int) -> NDArray[np.int32]:
        """About ``count`` samples, as stretches of at most ``length`` that follow one another."""
        starts = rng.integers(len(self), size=count)
        return _follow(self.samples.successor, starts, count, length)

    def since(self, first: int) -> Iterator[tuple[Any, ...]]:
        """Each sample from that one on: origin, its mask, action, reward, cost, arrival, and its mask."""
        origin, arrival, origin_mask, arrival_mask, *step, _ = (
            part[first : len(self)] for part in self.samples
        )
        return zip(origin + self.offset, origin_mask, *step, arrival + self.offset, arrival_mask, strict=True)

    def arrays(self) -> dict[str, NDArray[Any]]:
        kept = {name: array[: len(self)] for name, array in self.samples._asdict().items()}
        return {**kept, "offset": self.offset, "added": np.array(self.added)}

    def restore(self, arrays: dict[str, NDArray[Any]]) -> None:
        self.samples = Samples(*(np.array(arrays[name]) for name in Samples._fields))
        self.offset, self.added = np.array(arrays["offset"]), int(arrays["added"])
        if self.added > len(self.samples.action):
            self.most = len(self.samples.action)

    def _grow(self, capacity: int) -> None:
        for name in Samples._fields:  # One at a time, so that little is held twice.
            old = getattr(self.samples, name)
            new = np.zeros((capacity, *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            self.samples = self.samples._replace(**{name: new})


@njit()
def _add(  # The arrays come one by one, because Numba is slow to take a named tuple of them.
    origins: Any,
    arrivals: Any,
    origin_masks: Any,
    arrival_masks: Any,
    actions: Any,
    rewards: Any,
    costs: Any,
    successors: Any,
    offset: Any,
    latest: Any,
    added: int,
    keep: Any,
    origin: Any,
    origin_mask: Any,
    action: Any,
    reward: Any,
    cost: Any,
    arrival: Any,
    arrival_mask: Any,
    jumped: Any,
) -> int:
    for copy in range(len(keep)):
        if not keep[copy]:
            continue
        row = added % len(actions)
        for column in range(len(offset)):
            origins[row, column] = origin[copy, column] - offset[column]
            arrivals[row, column] = arrival[copy, column] - offset[column]
        for choice in range(origin_mask.shape[1]):
            origin_masks[row, choice] = origin_mask[copy, choice]
            arrival_masks[row, choice] = arrival_mask[copy, choice]
        actions[row], rewards[row], costs[row], successors[row] = action[copy], reward[copy], cost[copy], -1
        follows = latest[copy] >= 0
        for column in range(len(offset)):
            follows = follows and arrivals[latest[copy], column] == origins[row, column]
        if follows:
            successors[latest[copy]] = row
        latest[copy] = -1 if jumped[copy] else row
        added += 1
    return added


@njit()
def _follow(successor: Any, starts: Any, count: int, length: int) -> NDArray[np.int32]:
    rows, size = np.empty(count, np.int32), 0
    for row in starts:
        for _ in range(length):
            if row < 0 or size == count:
                break
            rows[size] = row
            size += 1
            row = successor[row]
        if size == count:
            break
    return rows

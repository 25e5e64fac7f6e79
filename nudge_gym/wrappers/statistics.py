"""Reward per cost of streams of steps, with its standard error by the method of batch means, in constant memory.

Whenever the batches number 32, neighbours are merged, so that their length doubles.
"""

import math
from collections.abc import Sequence

import numpy as np

from nudge_gym.core.arrays import Flags, Floats
from nudge_gym.core.batches import BATCHES
from nudge_gym.core.estimate import GainEstimate, Sums


class GainStatistics:
    """Running totals of real rewards and costs, and of the whole cycles among them.

    The gain counts every step, because leaving out unfinished cycles would favour short ones. Its error
    comes from 16 to 32 batches of consecutive steps, so it needs no recurrent state.

    That error is too small if the process takes longer than a batch to forget its state, or if a rare large reward
    has not yet been seen.

    ``steps``, ``total_reward`` and ``total_cost`` count every step, and ``cycles`` the whole cycles. ``episodes``
    counts those that the task ended, and ``time_limits`` those that were cut short.

    >>> statistics = GainStatistics()
    >>> statistics.begin_cycle()
    >>> statistics.add(3.0, 1.0)
    >>> statistics.add(5.0, 3.0)
    >>> statistics.end_cycle()
    >>> statistics.gain, statistics.cycles, statistics.mean_cycle_cost
    (2.0, 1, 4.0)
    """

    episodes = 0
    """The episodes that the task itself ended."""
    time_limits = 0
    """The episodes that were cut short."""
    restarts = 0
    """The resets that no episode's end called for."""

    def __init__(self) -> None:
        self._in_cycle = False
        self._open_reward = self._open_cost = 0.0
        self._open_steps = 0
        self.clear()

    @classmethod
    def pooled(cls, parts: Sequence["GainStatistics"]) -> "GainStatistics":
        """The figures of several streams together, as they stand now."""
        whole = cls()
        whole_batches: list[tuple[float, float]] = []
        share = max(BATCHES // len(parts), 1)
        for part in parts:
            whole.steps += part.steps
            whole.episodes += part.episodes
            whole.time_limits += part.time_limits
            whole.restarts += part.restarts
            whole.add_cycles(part.cycles, *part.cycle_totals, part.least_cycle_cost)
            # More streams allow longer batches, which are closer to independent.
            batches = part.batches
            count = min(share, len(batches))
            for index in range(count):
                group = batches[index * len(batches) // count : (index + 1) * len(batches) // count]
                whole_batches.append((sum(pair[0] for pair in group), sum(pair[1] for pair in group)))
        whole.set_batches(whole_batches, *np.sum([part.open_batch for part in parts], axis=0).tolist())
        return whole

    def clear(self) -> None:
        """Start a new measurement. A cycle under way still counts when it ends."""
        self.steps = 0
        self.cycles = self.episodes = self.time_limits = self.restarts = 0
        self.least_cycle_cost = math.inf
        self._cycle_reward = self._cycle_cost = 0.0
        self._cycle_steps = 0
        self._batches: list[tuple[float, float]] = []
        self._batch_reward = self._batch_cost = 0.0
        self._batch_length = self._batch_end = 1

    def add(self, reward: float, cost: float) -> None:
        """Count one step."""
        self.steps += 1
        self._batch_reward += reward
        self._batch_cost += cost
        self._open_reward += reward
        self._open_cost += cost
        self._open_steps += 1
        if self.steps == self._batch_end:
            self._close_batch()

    def begin_cycle(self) -> None:
        """The process stands at the recurrent state; whatever was under way is no cycle."""
        self._in_cycle = True
        self._open_reward = self._open_cost = 0.0
        self._open_steps = 0

    def end_cycle(self) -> None:
        """The process is back at the recurrent state: count the cycle if it began there; begin another."""
        if self._in_cycle and self._open_steps:
            self.cycles += 1
            self._cycle_reward += self._open_reward
            self._cycle_cost += self._open_cost
            self._cycle_steps += self._open_steps
            if self._open_cost < self.least_cycle_cost:
                self.least_cycle_cost = self._open_cost
        self.begin_cycle()

    def add_cycles(self, count: int, reward: float, cost: float, steps: int, least_cost: float) -> None:
        """Count whole cycles whose totals were kept elsewhere."""
        self.cycles += count
        self._cycle_reward += reward
        self._cycle_cost += cost
        self._cycle_steps += steps
        self.least_cycle_cost = min(self.least_cycle_cost, least_cost)

    def set_batches(self, batches: list[tuple[float, float]], open_reward: float, open_cost: float) -> None:
        """Take the full batches, and the totals of the steps since, from elsewhere. No further batch is closed."""
        self._batches = batches
        self._batch_reward = open_reward
        self._batch_cost = open_cost
        self._batch_end = -1

    @property
    def open_batch(self) -> tuple[float, float]:
        """The reward and cost since the last full batch."""
        return self._batch_reward, self._batch_cost

    @property
    def cycle_totals(self) -> tuple[float, float, int]:
        """The reward, cost and steps of all whole cycles."""
        return self._cycle_reward, self._cycle_cost, self._cycle_steps

    @property
    def in_cycle(self) -> bool:
        """Whether a cycle is under way that began at the recurrent state."""
        return self._in_cycle

    def abandon_cycle(self) -> None:
        """The process was cut short, or starts somewhere else."""
        self._in_cycle = False

    @property
    def batches(self) -> list[tuple[float, float]]:
        """The reward and cost of each full batch."""
        return list(self._batches)

    @property
    def total_reward(self) -> float:
        return sum(reward for reward, _ in self._batches) + self._batch_reward

    @property
    def total_cost(self) -> float:
        return sum(cost for _, cost in self._batches) + self._batch_cost

    @property
    def gain(self) -> float:
        """Total reward over total cost; NaN until something has cost anything."""
        cost = self.total_cost
        return self.total_reward / cost if cost > 0 else math.nan

    @property
    def error(self) -> float:
        """The standard error of ``gain``; infinite before the second step."""
        return self.estimate().error

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return self.estimate(confidence).interval

    def estimate(self, confidence: float = 0.95) -> GainEstimate:
        """The gain of all steps, with the error that the full batches show."""
        rewards, costs = np.reshape(self._batches, (-1, 2)).T[:, None]
        if costs.size < 2 or not costs.sum() > 0:
            return GainEstimate(self.gain, (-math.inf, math.inf), math.inf, self.steps)
        found = Sums.of(rewards, costs, self.steps).ratio(rewards, confidence)
        low, high = (end - found.gain + self.gain for end in found.interval)
        return GainEstimate(self.gain, (low, high), found.error, self.steps)

    @property
    def mean_cycle_reward(self) -> float:
        return self._cycle_reward / self.cycles if self.cycles else math.nan

    @property
    def mean_cycle_cost(self) -> float:
        return self._cycle_cost / self.cycles if self.cycles else math.nan

    @property
    def mean_cycle_steps(self) -> float:
        return self._cycle_steps / self.cycles if self.cycles else math.nan

    def _close_batch(self) -> None:
        self._batches.append((self._batch_reward, self._batch_cost))
        self._batch_reward = self._batch_cost = 0.0
        if len(self._batches) == BATCHES:
            pairs = zip(self._batches[::2], self._batches[1::2], strict=True)
            self._batches = [(first[0] + second[0], first[1] + second[1]) for first, second in pairs]
            self._batch_length *= 2
        self._batch_end += self._batch_length


class StreamStatistics:
    """``GainStatistics`` for many streams at once, in a few array operations a step."""

    def __init__(self, streams: int) -> None:
        self._totals = np.zeros((3, streams))
        """Each stream's reward, cost and steps in its open batch."""
        self._cycle = np.zeros((3, streams))
        """The same for each stream's open cycle, less what ``_totals`` holds."""
        self._in_cycle = np.zeros(streams, dtype=bool)
        self.clear()

    def clear(self) -> None:
        """Start a new measurement. A cycle under way still counts when it ends."""
        self._empty_batch()
        self.counts = GainStatistics()
        """The figures that need no batches: cycles, episodes and time limits."""
        self._batches: list[Floats] = []
        self._rounds = 0
        self._batch_length = 1
        self._batch_end = 1

    def add(self, rewards: Floats, costs: Floats, stepped: Flags | float = 1.0) -> None:
        """Count one round. A stream that has not ``stepped`` must have a reward and a cost of 0."""
        self._totals[0] += rewards
        self._totals[1] += costs
        self._totals[2] += stepped
        self._rounds += 1
        if self._rounds == self._batch_end:
            self._batches.append(self._totals.copy())
            self._empty_batch()
            if len(self._batches) == BATCHES:
                self._batches = list(map(np.add, self._batches[::2], self._batches[1::2]))
                self._batch_length *= 2
            self._batch_end += self._batch_length

    def end_cycles(self, chosen: Flags) -> None:
        """These streams are back at the recurrent state: count the cycles that began there, and begin others."""
        where = np.flatnonzero(chosen)
        totals = self._totals[:, where]
        cycles = self._cycle[:, where] + totals
        cycles = cycles[:, self._in_cycle[where] & (cycles[2] > 0)]
        reward, cost, steps = cycles.sum(axis=1).tolist()
        self.counts.add_cycles(
            cycles.shape[1], reward, cost, int(steps), float(cycles[1].min(initial=math.inf))
        )
        self._cycle[:, where], self._in_cycle[where] = -totals, True

    def restart(self, chosen: Flags, at_recurrent_state: Flags | bool) -> None:
        """These streams were cut short. Those that now stand at the recurrent state begin a cycle."""
        self._in_cycle[chosen] = False
        self.end_cycles(chosen & at_recurrent_state)

    def pooled(self) -> GainStatistics:
        """All streams together. More streams allow longer batches, which are closer to independent."""
        whole = GainStatistics.pooled([self.counts])
        streams = self._totals.shape[1]
        batches = np.array(self._batches).reshape(-1, 3, streams)
        whole.steps = int(batches[:, 2].sum() + self._totals[2].sum())
        groups = (
            np.array_split(batches, min(max(BATCHES // streams, 1), len(batches))) if len(batches) else []
        )
        pairs = [pair for group in groups for pair in zip(*group[:, :2].sum(axis=0).tolist(), strict=True)]
        whole.set_batches(pairs, *self._totals[:2].sum(axis=1).tolist())
        return whole

    def _empty_batch(self) -> None:
        self._cycle += self._totals
        self._totals[:] = 0

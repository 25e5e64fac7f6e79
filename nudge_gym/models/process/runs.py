"""Whole runs of a process under a rule, compiled together, on all cores."""

import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from joblib import cpu_count
from numpy.typing import NDArray

from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.compiler.kernel import Kernel
from nudge_gym.models.process.compiler.values import EXACT_BELOW
from nudge_gym.models.process.compiling import Compiled
from nudge_gym.models.process.draws import Draws, Keys, mixed, streams_of
from nudge_gym.models.process.simulator import (
    COST,
    MEASURES,
    REPLACED,
    REWARD,
    TRIALS,
    Rows,
    Simulator,
    alike,
    cover,
    holds,
)

STEPS_PER_CALL = 2**22
"""Compiled code heeds no Ctrl-C, so it returns after this many steps."""
STEPS_PER_THREAD = 100_000
"""Less work than this does not repay a thread."""
LEAST_BATCH = 4
"""Fewer copies are quicker in plain Python than through arrays."""
KEPT_LOOPS = 64
"""Enough for any comparison, and a bound on memory for a program that makes new rules for ever."""
STEPS_PER_SQUARE = 2000
"""With n copies each takes at least n times this many steps: 16 copies for a million, 64 for ten million."""
LOTTERY = 2**40
"""Mixed with a step's key, this gives the key of the rule's own lottery."""


@dataclass
class Copies:
    """Where some copies of a process stand. A step's random numbers depend on its stream and its time alone."""

    rows: Rows
    streams: Keys
    time: int = 0

    @classmethod
    def at_start(cls, simulator: Simulator, count: int, seed: Any = None) -> "Copies":
        return cls(np.tile(simulator.start, (count, 1)), streams_of(seed, count))


class RuleLoop:
    """Follows ``rule(state, **parameters)``, which is compiled once for all values of its parameters.

    Args:
        simulator: The process's simulator.
        rule: Gives an action's label or, in plain Python, a mapping from labels to chances.
        parameters: The names of the numbers that ``run`` is given.
    """

    def __init__(
        self, simulator: Simulator, rule: Callable[..., Any], parameters: Sequence[str] = ()
    ) -> None:
        self.simulator, self.rule, self.parameters = simulator, rule, tuple(parameters)
        self._values: dict[str, Any] = {}
        process, programs = simulator.process, simulator.programs
        self._loop = Compiled(process, programs.under(rule, self.parameters), 5, self._agrees)
        self._choices = Compiled(process, programs.choices(rule, self.parameters), 4, self._choices_agree)
        if getattr(rule, "is_listed", False):
            self._loop.note = self._choices.note = "A listed policy is looked up in plain Python."

    @property
    def is_current(self) -> bool:
        """Whether the loop has been compiled, and neither the process nor the rule has changed since."""
        return self._loop.is_current

    def is_compiled(self, values: Mapping[str, Any]) -> bool:
        """Asking compiles it, and tries it with these parameters."""
        self._values = self._checked(values)
        return self._loop.current() is not None

    def choose(self, rows: Rows, values: Mapping[str, Any], keys: Keys) -> Rows:
        """The rule's row of actions for each row of states. The keys decide its lotteries."""
        self._values = self._checked(values)
        return self._chosen(self._choices.current(), np.ascontiguousarray(rows, float), keys)

    def run(self, copies: Copies, sums: Sums, values: Mapping[str, Any], threads: int | None = None) -> int:
        """Move the copies on until the empty ``sums`` are full, to a result that does not depend on the threads.

        Returns the number of steps in which the rule's action was unavailable, and so was replaced.
        """
        values = self._values = self._checked(values)
        count, kernel, stop = len(copies.rows), self._loop.current(), threading.Event()
        lengths = np.diff(sums.edges).tolist()
        found = np.zeros((len(lengths), count, MEASURES + len(self.simulator.measures)))
        if threads is None:
            cores = int(os.environ.get("NUMBA_NUM_THREADS", 0)) or _cores()
            threads = min(cores, count * sums.length // STEPS_PER_THREAD)
        threads = max(1, min(threads if kernel else 1, count))
        shares = [slice(n * count // threads, (n + 1) * count // threads) for n in range(threads)]

        def work(share: slice) -> None:
            part = Copies(copies.rows[share], copies.streams[share], copies.time)
            self._advance(kernel, part, lengths, values, found[:, share], stop)

        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(work, share) for share in shares[1:]]
            try:
                work(shares[0])
                for other in others:
                    other.result()
            finally:
                stop.set()
        copies.time += sums.length
        sums.rewards, sums.costs = found[..., REWARD], found[..., COST]
        sums.measures = {name: found[..., MEASURES + n] for n, name in enumerate(self.simulator.measures)}
        sums.steps, sums.samples = sums.length, count * sums.length
        return int(found[..., REPLACED].sum())

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if not all(isinstance(value, Real) and abs(float(value)) < EXACT_BELOW for value in values.values()):
            raise ValueError(f"A rule's parameters must be finite numbers, not {dict(values)}.")
        return {name: values[name] for name in self.parameters}

    def _advance(
        self,
        kernel: Kernel | None,
        copies: Copies,
        lengths: list[int],
        values: dict[str, Any],
        found: Rows,
        stop: threading.Event,
    ) -> None:
        """Fill ``found`` with each copy's totals over stretches of these lengths."""
        place, numbers = _unshared([0, copies.time]), np.array(list(values.values()), float)
        rows, totals, count = _unshared(copies.rows), _unshared(found[0]), len(copies.rows)
        addresses = [each.ctypes.data for each in (place, rows, copies.streams, totals, numbers)]
        for stretch, length in enumerate(lengths):
            end, totals[:] = copies.time + length, 0
            while copies.time < end and not stop.is_set():
                if kernel is None:
                    self._step_all(rows, mixed(copies.streams, copies.time), totals, values)
                    copies.time += 1
                    continue
                until = min(end, copies.time + STEPS_PER_CALL // count + 1)
                while kernel.run(*addresses, count, until):
                    copy = int(place[0])
                    key = int(mixed(copies.streams[copy : copy + 1], int(place[1]))[0])
                    self._step_one(rows[copy], key, totals[copy], values)
                    place[0] += 1
                copies.time = place[1] = until
            found[stretch] = totals
        copies.rows[:] = rows

    def _wish(self, state: Any, key: int, values: dict[str, Any]) -> Any:
        try:
            wish = self.rule(state, **values)
        except Exception as error:
            error.add_note(f"This happened when the policy was asked about state {state!r}.")
            raise
        if isinstance(wish, Mapping):
            lottery = Draws(int(mixed(np.array([key], np.uint64), LOTTERY)[0]))
            return lottery.choice(list(wish), p=list(wish.values()))
        return wish

    def _step_one(self, row: Rows, key: int, totals: Rows, values: dict[str, Any]) -> None:
        numbers = row.tolist()
        wish = self._wish(self.simulator.layout.state(numbers), key, values)
        row[:], figures = self.simulator.plain_step(numbers, wish, key)
        totals += figures

    def _step_all(self, rows: Rows, keys: Keys, totals: Rows, values: dict[str, Any]) -> None:
        """The rule runs as plain Python. The step may still be compiled."""
        simulator, numbers = self.simulator, keys.tolist()
        wishes = [self._wish(*pair, values) for pair in zip(simulator.states(rows), numbers, strict=True)]
        if len(rows) >= LEAST_BATCH and simulator.compiled and simulator.knows(wishes):
            rows[:], figures = simulator.step(rows, simulator.action_rows(wishes), keys)
            totals += figures
            return
        for row, wish, key, total in zip(rows, wishes, numbers, totals, strict=True):
            row[:], figures = simulator.plain_step(row.tolist(), wish, key)  # type: ignore[assignment]
            total += figures

    def _chosen(self, kernel: Kernel | None, rows: Rows, keys: Keys) -> Rows:
        simulator, values = self.simulator, self._values
        actions = np.empty((len(rows), simulator.parts))

        def plainly(copy: int) -> None:
            wish = self._wish(simulator.layout.state(rows[copy].tolist()), int(keys[copy]), values)
            actions[copy] = simulator.action_rows([wish])[0]

        cover(kernel, plainly, rows, actions, np.array(list(values.values()), float))
        return actions

    def _choices_agree(self, kernel: Kernel) -> bool:
        def agree(state: Any) -> bool:
            given = self.simulator.rows([state]), streams_of(0, 1)
            return alike(self._chosen(kernel, *given), self._chosen(None, *given))

        return holds(agree, self.simulator.samples)

    def _agrees(self, kernel: Kernel) -> bool:
        ours = Copies.at_start(self.simulator, 1, 0)
        row, totals = ours.rows[0].copy(), np.zeros(MEASURES + len(self.simulator.measures))
        self.simulator.forget()
        taken = 0
        with suppress(Exception):  # The run itself will meet any error, and other parameters may avoid it.
            for key in mixed(ours.streams, np.arange(TRIALS)).tolist():
                self._step_one(row, key, totals, self._values)
                taken += 1
        found = np.zeros((1, 1, len(totals)))
        self._advance(kernel, ours, [taken], self._values, found, threading.Event())
        return alike(ours.rows[0], row) and alike(found.ravel(), totals)


def loop_of(simulator: Simulator, rule: Callable[..., Any], parameters: Sequence[str] = ()) -> RuleLoop:
    """The loop of a rule, which is kept with the simulator so that it is translated once."""
    key = id(rule), tuple(parameters)  # The loop holds the rule, so no other can take its id.
    if key not in simulator.kept:
        if len(simulator.kept) >= KEPT_LOOPS:
            simulator.kept.clear()
        simulator.kept[key] = RuleLoop(simulator, rule, parameters)
    return simulator.kept[key]


def copies_for(steps: int) -> int:
    """How many copies share a budget. More allow more threads and independent batches, but each must warm up."""
    return 1 << max(math.isqrt(steps // STEPS_PER_SQUARE).bit_length() - 1, 0)


def _unshared(values: Any) -> NDArray[np.float64]:
    """A copy with room round it, so that no other thread writes to the same line of the cache."""
    given, margin = np.asarray(values, float), 16
    room = np.empty(given.size + 2 * margin)[margin:-margin].reshape(given.shape)
    room[...] = given
    return room


_cores = cache(cpu_count)

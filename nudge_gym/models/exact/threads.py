"""Splitting a sweep over the cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba

ENTRIES_PER_THREAD = 200_000
"""Less work than this does not repay the handing over."""


class Team:
    """Runs a kernel, whose last two arguments are a range of states, on all states.

    The threads are plain ones that end with the team, so forking and nested use stay safe.
    """

    def __init__(self, n_states: int, entries: int) -> None:
        cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        size = max(1, min(cores, entries // ENTRIES_PER_THREAD))
        self._first, *self._others = pairwise(n_states * part // size for part in range(size + 1))
        self._pool = ThreadPoolExecutor(size - 1) if size > 1 else None

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        if self._pool is None:
            return [kernel(*arguments, *self._first)]
        pending = [self._pool.submit(kernel, *arguments, *states) for states in self._others]
        results = [kernel(*arguments, *self._first)]
        for job, states in zip(pending, self._others, strict=True):
            # On a busy machine the other thread may not have begun.
            results.append(kernel(*arguments, *states) if job.cancel() else job.result())
        return results

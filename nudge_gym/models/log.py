"""A model estimated from observed transitions, and how far it can be trusted."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_gym.models.building import checked_columns
from nudge_gym.models.errors import (
    LocatedError,
    ModelError,
    ModelWarning,
    StartDependentGainError,
    listing,
    warn,
)
from nudge_gym.models.smdp import SMDP

ENOUGH = 30
"""An action seen fewer times than this has too little data."""


class TransitionLog:
    """Observed steps, given as parallel arrays of indices and figures, each seen ``count`` times.

    A state in which no action was ever seen, such as the last, cannot be part of a model. It is left out,
    with the steps that led to it and a warning; the model's labels then show which states remain.

    >>> log = TransitionLog([0, 0, 1, 0], [0, 0, 0, 0], [0, 1, 0, 0], [1.0, 3.0, 0.0, 2.0])
    >>> log.model.reward.ravel().tolist(), log.counts.ravel().tolist()
    ([2.0, 0.0], [3, 1])

    Attributes:
        model: The observed frequencies, with mean rewards and costs.
        counts: How often each of the model's actions was seen in each of its states.
        dropped_states: The labels of the states that were left out.
    """

    def __init__(
        self,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        reward: ArrayLike,
        cost: ArrayLike = 1.0,
        *,
        count: ArrayLike = 1,
        state_labels: Sequence[Any] | None = None,
        action_labels: Sequence[Any] | None = None,
    ) -> None:
        given = state, action, next_state, count, reward, cost
        names, columns = checked_columns(given, state_labels, action_labels, weight="count")
        if (partial := np.flatnonzero(columns[3] % 1)).size:
            raise LocatedError("A count must be a whole number.", "count", int(partial[0]))
        n, m = len(names.states), len(names.actions)
        usable, kept = _usable(columns[0], columns[2], columns[3] > 0, n)
        if not usable.any():
            raise ModelError(
                "No state in the log is ever returned to, so it says nothing about the long run."
            )
        self.dropped_states = [names.states[index] for index in np.flatnonzero(~kept).tolist()]
        if self.dropped_states:
            warn(
                f"The log never shows a way on from state {listing(map(repr, self.dropped_states), n - kept.sum())}, "
                f"so it was left out, with {columns[3][~usable].sum():,.0f} of the steps."
            )
            state_labels = [names.states[index] for index in np.flatnonzero(kept).tolist()]
        source, choice, target, self._count, self._reward, self._cost = (column[usable] for column in columns)
        original, n = np.flatnonzero(kept), int(kept.sum())
        renumber = np.cumsum(kept) - 1
        self._row = renumber[source] * m + choice
        distinct, self._outcome = np.unique(self._row * n + renumber[target], return_inverse=True)
        self._outcome_row, targets = np.divmod(distinct, n)
        seen = np.bincount(self._row, self._count, n * m)
        self.counts: NDArray[np.int64] = seen.astype(np.int64).reshape(n, m)
        weight = np.bincount(self._outcome, self._count)
        means = (
            np.bincount(self._outcome, self._count * values) / weight for values in (self._reward, self._cost)
        )
        try:
            self.model = SMDP.from_transitions(
                self._outcome_row // m,
                self._outcome_row % m,
                targets,
                weight / seen[self._outcome_row],
                *means,
                state_labels=state_labels,
                action_labels=action_labels,
            )
        except LocatedError as error:
            pairs = [original[row // m] * m + row % m for row in error.pairs]
            raise LocatedError(str(error), error.about, pairs=pairs) from None

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> "TransitionLog":
        """Open a table that has no ``probability`` column. The options are those of ``SMDP.read``."""
        from nudge_gym.models.files.reading import read_file

        found = read_file(path, columns, sheet, decimal)
        if not isinstance(found, TransitionLog):
            raise ModelError(f"{path} holds a model, not a log. Open it with SMDP.read.")
        return found

    def thin(self, *, min_count: int = ENOUGH) -> list[tuple[Any, Any, int]]:
        """State, action and count for each action that was seen, but too seldom. The rarest come first."""
        return sorted(self._pairs((self.counts > 0) & (self.counts < min_count)), key=lambda pair: pair[2])

    def untried(self) -> list[tuple[Any, Any]]:
        """State and action for each action never seen in a state. The model treats it as unavailable."""
        return [pair[:2] for pair in self._pairs(self.counts == 0)]

    def _pairs(self, chosen: NDArray[np.bool_]) -> list[tuple[Any, Any, int]]:
        states, actions = self.model.states, self.model.actions
        return [(states[s], actions[a], int(self.counts[s, a])) for s, a in np.argwhere(chosen).tolist()]

    def bootstrap(
        self, *, minimize: bool = False, confidence: float = 0.95, resamples: int = 200, seed: int | None = 0
    ) -> tuple[float, float]:
        """A confidence interval for the best gain of the process that made the log, among the actions seen.

        Each resample gives the steps random weights (Rubin's Bayesian bootstrap), so no rare transition
        vanishes, and is solved afresh. The interval reaches as far to each side of the estimate as the share
        ``confidence`` of the resamples do, which also allows for the optimism of choosing the best policy.
        """
        from nudge_gym.models.solver import solve

        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be between 0 and 1, not {confidence!r}.")
        if resamples < 20:
            raise ValueError(f"An interval needs at least 20 resamples, not {resamples!r}.")
        rng = np.random.default_rng(seed)
        estimate = solve(self.model, minimize=minimize).gain
        gains = np.empty(resamples)
        for index in range(resamples):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ModelWarning)
                    gains[index] = solve(self._resample(rng), minimize=minimize, tolerance=1e-7).gain
            except StartDependentGainError as error:  # a passing state looks best: take the furthest gain
                gains[index] = max(error.gains, key=lambda gain: abs(gain - estimate))
        reach = float(np.quantile(np.abs(gains - estimate), confidence, method="higher"))
        return estimate - reach, estimate + reach

    def _resample(self, rng: np.random.Generator) -> SMDP:
        model = self.model
        weight = np.maximum(rng.standard_gamma(self._count), 1e-12)
        total = np.maximum(np.bincount(self._row, weight, model.mask.size), 1e-12)
        reward, cost = (
            (np.bincount(self._row, weight * values, len(total)) / total).reshape(model.mask.shape)
            for values in (self._reward, self._cost)
        )
        chance = np.bincount(self._outcome, weight) / total[self._outcome_row]
        return replace(
            model, probability=chance, reward=reward, cost=cost, outcome_reward=None, outcome_cost=None
        )


def describe_thin(thin: Sequence[tuple[Any, Any, int]], min_count: int = ENOUGH) -> str:
    pairs = listing((f"{action!r} in {state!r} ({count})" for state, action, count in thin), len(thin), 10)
    return f"Too little data, with under {min_count} steps each: {pairs}."


def _usable(
    source: NDArray[Any], target: NDArray[Any], seen: NDArray[np.bool_], n: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The steps and the states that remain once dead ends are cut off: those that can reach a cycle."""
    import scipy.sparse as sp

    from nudge_gym.models.graph import next_hops, strong_components

    moves = sp.csr_array((np.ones(seen.sum(), bool), (source[seen], target[seen])), shape=(n, n))
    label = strong_components(moves)[1]
    on_cycle = np.unique(source[seen & (label[source] == label[target])])
    kept = next_hops(moves, on_cycle) >= 0
    return seen & kept[target], kept

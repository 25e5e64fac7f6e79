"""The sparse table of a semi-Markov decision process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, eq=False, repr=False)
class SMDP:
    """A finite semi-Markov decision process.

    The outcomes of action ``a`` in state ``s`` are entries ``indptr[row]:indptr[row + 1]`` of ``next_state``
    and ``probability``, where ``row = s * n_actions + a``. An unavailable action has none. Two outcomes may
    share a next state. ``reward`` and ``cost`` are expectations; ``outcome_reward`` and ``outcome_cost``,
    where present, give each outcome's own figure.
    """

    indptr: NDArray[np.int64]
    next_state: NDArray[np.int32]
    probability: NDArray[np.float64]
    reward: NDArray[np.float64]
    cost: NDArray[np.float64]
    mask: NDArray[np.bool_]
    outcome_reward: NDArray[np.float64] | None = None
    outcome_cost: NDArray[np.float64] | None = None
    state_labels: Sequence[Any] | None = None
    action_labels: Sequence[Any] | None = None

    @property
    def n_states(self) -> int:
        return int(self.mask.shape[0])

    @property
    def n_actions(self) -> int:
        return int(self.mask.shape[1])

    @property
    def fallback(self) -> NDArray[np.intp]:
        """For each state, the action taken in place of an unavailable one: the first that is available."""
        return self.mask.argmax(axis=1)

    @classmethod
    def from_transitions(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        cost: ArrayLike = 1.0,
        *,
        state_labels: Sequence[Any] | None = None,
        action_labels: Sequence[Any] | None = None,
    ) -> "SMDP":
        """Build a model from parallel arrays with one entry per outcome, in any order."""
        columns = np.broadcast_arrays(state, action, next_state, probability, reward, cost)
        s, a, s2, p, r, k = (column[columns[3] != 0] for column in columns)
        n_states = len(state_labels) if state_labels is not None else int(max(s.max(), s2.max())) + 1
        n_actions = len(action_labels) if action_labels is not None else int(a.max()) + 1
        row = s.astype(np.int64) * n_actions + a
        order = np.argsort(row, kind="stable")
        shape, size = (n_states, n_actions), n_states * n_actions
        counts = np.bincount(row, minlength=size)
        return cls(
            np.concatenate([[0], np.cumsum(counts)]),
            s2[order].astype(np.int32),
            p[order].astype(float),
            np.bincount(row, p * r, size).reshape(shape),
            np.bincount(row, p * k, size).reshape(shape),
            (counts > 0).reshape(shape),
            r[order].astype(float),
            k[order].astype(float),
            state_labels,
            action_labels,
        )

    @classmethod
    def from_arrays(
        cls, P: ArrayLike, R: ArrayLike, K: ArrayLike | None = None, mask: ArrayLike | None = None
    ) -> "SMDP":
        """Build a model from ``P[s, a, s']``, ``R[s, a]``, ``K[s, a]`` and ``mask[s, a]``."""
        dense = np.asarray(P, dtype=float)
        if mask is not None:
            dense = dense * np.asarray(mask, dtype=bool)[:, :, None]
        s, a, s2 = np.nonzero(dense)
        cost = 1.0 if K is None else np.asarray(K)[s, a]
        return cls.from_transitions(s, a, s2, dense[s, a, s2], np.asarray(R)[s, a], cost)

"""The exact gain of a policy."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nudge_gym.models.errors import ModelWarning, StartDependentGainError
from nudge_gym.models.smdp import SMDP


def evaluate(model: SMDP, policy: Any, *, start: int | None = None) -> float:
    """The long-run reward per unit cost of ``policy``, an action index for each state."""
    n, m = model.mask.shape
    policy, states = np.asarray(policy), np.arange(n)
    if policy.shape != (n,) or policy.min() < 0 or policy.max() >= m:
        raise ValueError(f"A policy needs an action from 0 to {m - 1} for each of {n} states.")
    if not model.mask[states, policy].all():
        warnings.warn("The policy takes unavailable actions; using the fallback.", ModelWarning, stacklevel=2)
        policy = np.where(model.mask[states, policy], policy, model.fallback)
    P = sp.csr_array((model.probability, model.next_state, model.indptr), shape=(n * m, n))[
        states * m + policy
    ]
    P = P.toarray()
    count, label = connected_components(sp.csr_array(P), connection="strong")
    classes = [c for c in (label == i for i in range(count)) if not P[c][:, ~c].any()]
    gains = np.zeros(n)
    for c in classes:
        system = np.eye(c.sum()) - P[c][:, c]
        system[:, 0] = model.cost[states, policy][c]
        gains[c] = np.linalg.solve(system, model.reward[states, policy][c])[0]
    found = [float(gains[c][0]) for c in classes]
    if np.ptp(found) <= 1e-12 * np.abs(found).max():
        return found[0]
    if start is None:
        raise StartDependentGainError(
            "The gain depends on the start.", list(map(np.flatnonzero, classes)), found
        )
    return float(np.linalg.solve(np.eye(n) - P * ~np.any(classes, axis=0)[:, None], gains)[start])

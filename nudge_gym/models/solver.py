"""The best policy of a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from nudge_gym.models.errors import StartDependentGainError
from nudge_gym.models.smdp import SMDP


@dataclass
class Solution:
    gain: float
    interval: tuple[float, float]
    policy: Any
    bias: Any


def solve(model: SMDP, *, method: str = "auto", minimize: bool = False, tolerance: float = 1e-9) -> Solution:
    """Policy iteration, with a rare restart that makes every policy unichain."""
    n, m = model.mask.shape
    P = sp.csr_array((model.probability, model.next_state, model.indptr), shape=(n * m, n))
    sign = -1.0 if minimize else 1.0
    reward, states, policy = sign * model.reward, np.arange(n), model.fallback
    for _ in range(1000):
        chain = sp.eye_array(n) * (1 + 1e-12) - P[states * m + policy]
        system = sp.hstack([sp.csc_array(model.cost[states, policy][:, None]), chain.tocsc()[:, 1:]], "csc")
        bias = np.atleast_1d(spsolve(system, reward[states, policy]))
        gain, bias[0] = float(bias[0]), 0.0
        q = np.where(model.mask, reward - gain * model.cost + (P @ bias).reshape(n, m), -np.inf)
        better = q.max(1) > q[states, policy] + 1e-13 * np.abs(bias).max()
        if not better.any():
            break
        policy = np.where(better, q.argmax(1), policy)
    width = float(np.abs(q.max(1) - bias).max() / model.cost[model.cost > 0].min())
    if width > 1e-3 * np.abs(reward).max():
        raise StartDependentGainError("The best gain depends on the start.")
    return Solution(sign * gain, (sign * gain - width, sign * gain + width), policy, sign * bias)

"""Methods that only sweep. They are the fastest while the chain mixes quickly, and stop when it does not."""

import math

import numpy as np

from nudge_gym.models.exact.chain import Chain
from nudge_gym.models.exact.kernels import EPSILON, Indices, Vector
from nudge_gym.models.exact.progress import Progress

WINDOW = 6
SLOW = 0.85**WINDOW
"""Sweeping is given up once a window of sweeps shrinks the residual by less than this."""
DAMPING = 0.8
"""A full step would never settle on a periodic chain."""


def modified_policy_iteration(progress: Progress, chain: Chain) -> Indices:
    """Alternate one pass over all actions with cheap sweeps of the greedy policy. Returns the last policy."""
    progress.using("modified-policy-iteration")
    problem, n = progress.problem, progress.problem.n_states
    policy, bias, spare = progress.best.policy.copy(), np.zeros(n), np.empty(n)
    gain, setbacks = 0.0, 0
    for step in range(100):
        before = progress.best.width
        below, above, changes = progress.check(problem.reward, gain, bias, policy, progress.aim(gain) / 10)
        progress.iterations += 1
        progress.offer(gain, below, above, policy, bias)
        setbacks += progress.best.width > 0.7 * before
        if progress.done or setbacks > 3:
            break
        chain.load(policy)
        total_cost, least_cost = float(chain.cost.sum()), float(chain.cost.min())
        if not step:
            gain = float(chain.reward.sum()) / total_cost
        # The fewer actions just changed, the less the next pass will upset, so the further it pays to go.
        shrink = 0.0 if problem.n_actions == 1 else min(0.1, changes / n) if step else 0.1
        enough, earlier = 0.0, math.inf
        for sweep in range(1000):
            total, largest = chain.sweep(chain.reward, gain, bias, spare)
            bias, spare = spare, bias
            gain += total / total_cost
            if not sweep:
                rounding = 8 * EPSILON * max(float(bias.max()), -float(bias.min()))
                enough = max(shrink * largest, rounding)
            if largest <= max(enough, progress.aim(gain) * least_cost / 3):
                break
            if sweep % WINDOW == 0:
                if not largest < SLOW * earlier:
                    return policy
                earlier = largest
    return policy


def relative_value_iteration(progress: Progress) -> Indices:
    """Damped steps h += max(r − ρk + Ph − h), with ρ moved to make their mean zero. Returns the last policy.

    Without a budget it stops as soon as it is plain that it will not finish.
    """
    progress.using("value-iteration")
    problem = progress.problem
    policy = progress.best.policy.copy()
    bias: Vector = np.zeros(problem.n_states)
    gain, earlier = 0.0, math.inf
    while True:
        below, above, _ = progress.check(problem.reward, gain, bias, policy, 0.0)
        progress.iterations += 1
        progress.offer(gain, below, above, policy, bias)
        if progress.done or not math.isfinite(above - below):
            return policy
        if progress.iterations % 1000 == 0 and progress.budget == math.inf:
            if not progress.best.width < 0.7 * earlier:
                return policy
            earlier = progress.best.width
        cost = problem.cost_floor[problem.rows(policy)]
        excess = float(progress.residual.sum() / cost.sum())
        bias += DAMPING * (progress.residual - excess * cost)
        bias -= bias[0]
        gain += excess

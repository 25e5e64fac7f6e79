"""How far the gain of an estimated model may lie from the true one."""

import math

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.tabular.counts import Counts, counts_njit, entry_means, entry_scatter

OWN_VARIANCE = 32
"""A pair with fewer samples borrows some variance from the others."""


@counts_njit
def worth_and_variance(
    counts: Counts, visits: NDArray[np.float64], value: NDArray[np.float64], gain: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each pair, the mean and variance of a sample's worth, r − ρk + h(s')."""
    pairs, times = visits.size, visits.reshape(-1)
    mean, scatter, worth = np.zeros(pairs), np.zeros(pairs), np.zeros(counts.size[0])
    for entry in range(counts.size[0]):
        reward, cost = entry_means(counts, entry)
        worth[entry] = reward - gain * cost + value[counts.arrival[entry]]
        mean[counts.pair[entry]] += worth[entry] * (counts.times[entry] / times[counts.pair[entry]])
    for entry in range(counts.size[0]):
        pair = counts.pair[entry]
        scatter[pair] += (
            entry_scatter(counts, entry, gain) + counts.times[entry] * (worth[entry] - mean[pair]) ** 2
        )
    typical, repeated = 0.0, 0
    for pair in range(pairs):
        if times[pair] > 1:
            repeated += 1
            typical += (scatter[pair] / (times[pair] - 1) - typical) / repeated
    for pair in range(pairs):
        borrowed = max(0.0, 1 - times[pair] / OWN_VARIANCE)
        scatter[pair] = (scatter[pair] + borrowed * typical) / (max(times[pair] - 1, 0.0) + borrowed)
    return mean.reshape(visits.shape), scatter.reshape(visits.shape)


@counts_njit
def sampling_error(
    worth: NDArray[np.float64],
    variance: NDArray[np.float64],
    visits: NDArray[np.float64],
    policy: NDArray[np.int64],
    share: NDArray[np.float64],
) -> tuple[float, float]:
    """The standard error of a policy's nudged reward per step, and its selection bias.

    The error is the delta method's. The selection bias is the amount by which fresh noise of the same size would raise
    each state's best worth, by matching the moments of the maximum of normal variables.
    """
    error, selection_bias = 0.0, 0.0
    for state in range(len(policy)):
        chosen = policy[state]
        if share[state] > 0:
            spread = variance[state, chosen] / visits[state, chosen]
            error += share[state] ** 2 * spread
            lead = 0.0
            for action in range(worth.shape[1]):
                if action != chosen and visits[state, action]:
                    other = min(worth[state, action] - worth[state, chosen], 0.0)
                    other_spread = variance[state, action] / visits[state, action]
                    width = math.sqrt(spread + other_spread)
                    if lead - other < 6 * width:
                        wins = 0.5 * math.erfc((other - lead) / width / math.sqrt(2))
                        tie = width * math.exp(-0.5 * ((lead - other) / width) ** 2) / math.sqrt(2 * math.pi)
                        square = (lead**2 + spread) * wins + (other**2 + other_spread) * (1 - wins)
                        square += (lead + other) * tie
                        lead = lead * wins + other * (1 - wins) + tie
                        spread = max(square - lead**2, 0.0)
            selection_bias += share[state] * lead
    return math.sqrt(error), selection_bias


def best_rival(
    worth: NDArray[np.float64],
    variance: NDArray[np.float64],
    visits: NDArray[np.float64],
    policy: NDArray[np.int64],
    share: NDArray[np.float64],
    errors: float,
) -> float:
    """The most that a step may gain from one other action, if that was unlucky by this many standard errors."""
    lag = worth[np.arange(len(policy)), policy][:, None] - worth
    hope = errors * np.sqrt(variance / np.maximum(visits, 1)) - np.maximum(lag, 0)
    return float(np.max(share[:, None] * hope, where=visits > 0, initial=0.0))

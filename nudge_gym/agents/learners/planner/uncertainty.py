"""How far the gain of an estimated model may lie from the true one."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from nudge_gym.agents.learners.tabular.counts import Counts, means_of, scatter_of

OWN_VARIANCE = 32
"""A pair with fewer samples borrows some variance from the others."""


def worth_and_variance(
    counts: Counts, visits: NDArray[np.float64], value: NDArray[np.float64], gain: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each pair, the mean and variance of a sample's worth, r − ρk + h(s')."""
    entries, times = slice(counts.size[0]), visits.ravel()
    pair, seen = counts.pair[entries], counts.times[entries]
    reward, cost = means_of(counts, entries)
    worth = reward - gain * cost + value[counts.arrival[entries]]
    mean = np.bincount(pair, worth * (seen / times[pair]), visits.size)
    scatter = np.bincount(pair, scatter_of(counts, gain) + seen * (worth - mean[pair]) ** 2, visits.size)
    repeated = times > 1
    typical = np.mean(scatter[repeated] / (times[repeated] - 1)) if repeated.any() else 0.0
    borrowed = np.maximum(1 - times / OWN_VARIANCE, 0)
    variance = (scatter + borrowed * typical) / (np.maximum(times - 1, 0) + borrowed)
    return mean.astype(float).reshape(visits.shape), variance.reshape(visits.shape)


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
    states = np.flatnonzero(share > 0)
    chosen, weight = policy[states], share[states]
    own, spread = worth[states, chosen], variance[states, chosen] / visits[states, chosen]
    error, leads = math.sqrt(np.sum(weight**2 * spread)), np.zeros(len(states))
    for action in range(worth.shape[1]):
        times = visits[states, action]
        other = np.minimum(worth[states, action] - own, 0.0)
        other_spread = variance[states, action] / np.maximum(times, 1)
        width = np.sqrt(spread + other_spread)
        near = (chosen != action) & (times > 0) & (leads - other < 6 * width)
        lead, other, width = leads[near], other[near], width[near]
        wins = ndtr((lead - other) / width)
        tie = width * np.exp(-0.5 * ((lead - other) / width) ** 2) / math.sqrt(2 * math.pi)
        square = (lead**2 + spread[near]) * wins + (other**2 + other_spread[near]) * (1 - wins)
        leads[near] = lead * wins + other * (1 - wins) + tie
        spread[near] = np.maximum(square + (lead + other) * tie - leads[near] ** 2, 0.0)
    return error, float(weight @ leads)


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

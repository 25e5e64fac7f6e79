"""Whether a table would fit a network's samples better than it does."""

import numpy as np

from nudge_gym.agents.learners.fitted.features import groups_of
from nudge_gym.agents.learners.fitted.learner import FittedLearner

MISFIT = 4.0
"""The network's squared error must be this many times what the table's would be."""
LEAST_REPEATS, MOST_SAMPLES = 8, 1 << 19
"""A table is judged only where its pairs average so many samples, and on at most so many in all, to bound the time."""
AT_END = 1e-3
"""A variable is taken to be bounded if this share of the samples is at each of its ends. A table knows nothing of a
state that it has not seen, and a queue or a backlog would get there."""


def is_too_rough(learner: FittedLearner) -> bool:
    return misfit(learner) > MISFIT


def misfit(learner: FittedLearner) -> float:
    """The squared error of the values in each state, over what noise alone would leave a table. 0 if it cannot tell."""
    values, policy, replay, space = learner.values, learner.kept, learner.replay, learner.codec.observations
    if values is None or policy is None or replay.added > replay.most:
        return 0.0
    samples = replay.take(np.arange(0, len(replay), len(replay) // MOST_SAMPLES + 1))
    rows = samples.observation
    for declared, end in (space.low, rows.min(axis=0)), (space.high, rows.max(axis=0)):
        if ((declared != end) & ((rows == end).mean(axis=0) < AT_END)).any():
            return 0.0
    if len(rows) < LEAST_REPEATS * (groups_of(np.hstack([rows, samples.action])).max() + 1):
        return 0.0
    own = (policy(rows, samples.mask) == samples.action).all(axis=1)
    errors, costs = (samples.reward + values(samples.next_observation) - values(rows))[own], samples.cost[own]
    states = groups_of(rows[own])
    count = states.max(initial=-1) + 1
    if not (costs.sum() > 0 and len(states) > count > 1):
        return 0.0
    errors -= costs * errors.sum() / costs.sum()
    means = (np.bincount(states, errors) / np.bincount(states))[states]
    noise = np.sum((errors - means) ** 2) / (len(states) - count) * count
    return float((means @ means - noise) / (noise + 1e-6 * np.var(samples.reward) * len(states) + 1e-300))

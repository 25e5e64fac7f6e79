"""Where a fixed policy spends the long run. Every problem here has one action."""

import numpy as np

from nudge_gym.models.exact.chain import Chain
from nudge_gym.models.exact.evaluator import RESTARTS, Evaluator
from nudge_gym.models.exact.problem import Problem, Vector
from nudge_gym.models.graph import Indices, closed_classes, entries_of, groups, state_graph


def stationary(problem: Problem) -> Vector:
    """The share of steps in each state of a chain whose states all reach each other."""
    if problem.n_states == 1:
        return np.ones(1)
    return Evaluator(Chain(problem, RESTARTS[0])).stationary(np.zeros(problem.n_states, np.intp))


def endings(problem: Problem, classes: list[Indices], start: int) -> Vector:
    """The chance of ending in each of the closed classes.

    With every class made to lead straight back to ``start``, these are in the ratio of the classes' visits.
    """
    n = problem.n_states
    label = np.full(n, -1)
    for number, states in enumerate(classes):
        label[states] = number
    if len(classes) == 1 or label[start] >= 0:
        return (np.arange(len(classes)) == max(label[start], 0)).astype(float)
    indptr = np.append(problem.indptr, problem.indptr[-1] + 1)
    indptr, entries = entries_of(indptr, np.where(label < 0, np.arange(n), n))
    targets = np.append(problem.next_state, np.int32(start))[entries]
    chances = np.append(problem.probability, 1.0)[entries]
    looped = Problem(indptr, targets, chances, np.zeros(n), np.ones(n), problem.available, n, 1)
    reached = np.flatnonzero(closed_classes(state_graph(looped)) >= 0)
    visits = np.bincount(label[reached] + 1, stationary(looped.within(reached)), len(classes) + 1)[1:]
    return visits / visits.sum()


def time_share(problem: Problem, start: int) -> Vector:
    """The share of all cost that is spent in each state."""
    classes = groups(closed_classes(state_graph(problem)))
    share = np.zeros(problem.n_states)
    for states, chance in zip(classes, endings(problem, classes, start), strict=True):
        if chance:
            spent = stationary(problem.within(states)) * problem.cost[states]
            share[states] = chance * spent / spent.sum()
    return share

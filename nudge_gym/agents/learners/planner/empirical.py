"""The model that the counts describe, made safe to solve.

Raw frequencies would let a few samples pose as a perfect loop. Thinly sampled pairs therefore get a pseudo-count:
part of one more sample, which leads to the most visited state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from nudge_gym.agents.learners.tabular.counts import Counts, counts_njit, entry_means
from nudge_gym.models import SMDP

FEW_SAMPLES = 4
"""Below this many samples a pair always has a pseudo-count."""
SETTLED = 64
"""Samples in a set of states that the run never left, above which the set counts as a trap."""


class Core(NamedTuple):
    """The states that the run kept returning to."""

    states: NDArray[np.intp]
    place: NDArray[np.int32]
    """Each state's number in the model. Outside the core it is that of the most visited state."""
    visits: NDArray[np.float64]
    """The visits of the core's pairs, and 0 for those that lead into a trap."""
    hub: int
    """The number of the most visited state."""
    trapped: bool
    left_behind: NDArray[np.intp]
    """The states that were visited, and that no sample leads back to."""


def find_core(counts: Counts, visits: NDArray[np.float64]) -> Core:
    size, (n_states, n_actions) = counts.size[0], visits.shape
    state_visits = visits.sum(axis=1)
    pointers, targets = _successors(counts, n_states, n_actions)
    graph = csr_array((np.ones(len(targets)), targets, pointers), shape=(n_states, n_states))
    component = connected_components(graph, connection="strong")[1]
    weight = np.bincount(component, state_visits)
    inside = component == weight.argmax()
    trapped, left_behind = False, np.zeros(0, np.intp)
    if weight.max() < weight.sum():
        reached = breadth_first_order(graph, int(inside.argmax()), return_predecessors=False)
        left_behind = np.setdiff1d(np.flatnonzero(state_visits), reached)
        pair, arrival = counts.pair[:size], counts.arrival[:size]
        trap = ~inside & (weight[component] > SETTLED)
        doomed = pair[inside[pair // n_actions] & trap[arrival]]
        trapped, safe = len(doomed) > 0, visits.copy()
        while len(doomed):
            safe.flat[doomed] = 0
            doomed = pair[(safe.flat[pair] > 0) & inside[arrival] & (safe.sum(axis=1) == 0)[arrival]]
        if (remaining := inside & safe.any(axis=1)).any():
            visits, inside = safe, remaining
    states = np.flatnonzero(inside)
    hub = int(state_visits[states].argmax())
    place = np.full(n_states, hub, np.int32)
    place[states] = np.arange(len(states))
    return Core(states, place, visits[states], hub, trapped, left_behind)


def pair_totals(counts: Counts, figures: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    size = counts.size[0]
    return (
        np.bincount(counts.pair[:size], figures[:size], shape[0] * shape[1])
        .reshape(shape)
        .astype(float, copy=False)
    )


def randomness(counts: Counts, visits: NDArray[np.float64]) -> float:
    """The share of repeated pairs that led to more than one state; 0 on a deterministic task."""
    repeated = np.count_nonzero(visits > 1)
    varied = np.count_nonzero(counts.earlier[counts.latest[counts.latest >= 0]] >= 0)
    return varied / repeated if repeated else 1.0


def build_model(counts: Counts, core: Core, pseudo_counts: NDArray[np.float64]) -> SMDP:
    """The core's model, where each pair has ``pseudo_counts`` extra samples that lead to the most visited state."""
    hub = core.hub
    indptr, next_state, probability, reward, cost = _tabulate(
        counts, core.states, core.place, core.visits, pseudo_counts, hub
    )
    mask = core.visits > 0
    try:
        return SMDP(indptr, next_state, probability, reward, cost, mask)
    except ValueError:  # The samples show a cycle that costs nothing.
        return SMDP(indptr, next_state, probability, reward, np.maximum(cost, 1e-6 * cost.max()) * mask, mask)


@counts_njit
def _successors(counts: Counts, n_states: int, n_actions: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    pointers, targets = np.zeros(n_states + 1, np.int32), np.zeros(counts.size[0], np.int32)
    listed_for, size = np.zeros(n_states, np.int32), 0
    for state in range(n_states):
        for action in range(n_actions):
            entry = counts.latest[state * n_actions + action]
            while entry >= 0:
                if listed_for[counts.arrival[entry]] != state + 1:
                    listed_for[counts.arrival[entry]] = state + 1
                    targets[size] = counts.arrival[entry]
                    size += 1
                entry = counts.earlier[entry]
        pointers[state + 1] = size
    return pointers, targets[:size]


@counts_njit
def _tabulate(
    counts: Counts,
    states: NDArray[np.intp],
    place: NDArray[np.int32],
    visits: NDArray[np.float64],
    pseudo_counts: NDArray[np.float64],
    hub: int,
) -> tuple[
    NDArray[np.int64], NDArray[np.int32], NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]
]:
    n_actions, room, size = visits.shape[1], counts.size[0] + visits.size, 0
    indptr, next_state, probability = (
        np.zeros(visits.size + 1, np.int64),
        np.zeros(room, np.int32),
        np.zeros(room),
    )
    reward, cost = np.zeros(visits.shape), np.zeros(visits.shape)
    for row in range(len(states)):
        for action in range(n_actions):
            times, extra = visits[row, action], pseudo_counts[row, action]
            entry = counts.latest[states[row] * n_actions + action] if times else -1
            while entry >= 0:
                if not counts.times[entry]:  # All its samples are in the other part.
                    entry = counts.earlier[entry]
                    continue
                mean_reward, mean_cost = entry_means(counts, entry)
                reward[row, action] += mean_reward * (counts.times[entry] / times)
                cost[row, action] += mean_cost * (counts.times[entry] / times)
                next_state[size] = place[counts.arrival[entry]]
                probability[size] = counts.times[entry] / (times + extra)
                size += 1
                entry = counts.earlier[entry]
            if times and extra:
                next_state[size], probability[size] = hub, extra / (times + extra)
                size += 1
            indptr[row * n_actions + action + 1] = size
    return indptr, next_state[:size], probability[:size], reward, cost

"""Exploration with little regret: act on nudged values plus a small optimistic bonus, and plan again often.

A pair with n samples, in a state with N, has the exploration rate L = ½ log^1.5 (N / n): little at first, and in
the end enough to outgrow any bad start. Its bonus allows for noise, as σ √(L / n), and for outcomes that it has not
shown yet, as L / n. Only the second is passed back to earlier states: noise mostly cancels along a path, so its sum
would overstate the uncertainty. This is our own rule, and has no proved bound on its regret.

While nearly all actions have earned the same, it searches hard for states that it has not seen, since the rewards so
far say nothing of theirs.
"""

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import njit
from nudge_gym.agents.learners.planner.empirical import pair_totals
from nudge_gym.agents.learners.planner.explorer import Explorer
from nudge_gym.agents.learners.planner.tuning import TUNING
from nudge_gym.agents.learners.planner.uncertainty import action_values_of
from nudge_gym.agents.learners.planner.walker import Walker, walk_update
from nudge_gym.agents.learners.tabular.choice import random_best
from nudge_gym.agents.learners.tabular.compiled import UpdateRule, rule_function
from nudge_gym.core.arrays import Flags, Floats


@rule_function
def _act(walker: Walker, state: int, uniform: float) -> int:
    return random_best(walker.explorer.score, walker.explorer.allowed, state, uniform)


@rule_function
def online_update(
    walker: Walker,
    state: int,
    action: int,
    reward: float,
    cost: float,
    arrival: int,
    ended: bool,
    uniform: float,
) -> bool:
    """Pauses for a plan once some pair's samples have grown by a quarter."""
    totals, pace = walker.explorer.totals, walker.pace
    totals.next_plan = np.inf
    full = walk_update(walker, state, action, reward, cost, arrival, ended, uniform)
    weight, visits = min(1 / (TUNING.recent_share * totals.steps), 1.0), walker.explorer.visits[state, action]
    pace.reward += weight * (reward - pace.reward)
    pace.cost += weight * (cost - pace.cost)
    if visits % 2.0 ** np.floor(np.log2(visits) - 1.5) == 0:
        pace.stale = 1
    if pace.stale and totals.steps >= pace.next_plan:
        pace.due = 1
    return full or pace.due > 0


ONLINE_RULE = UpdateRule(_act, online_update)


def plan_if_due(walker: Walker) -> None:
    explorer, pace = walker.explorer, walker.pace
    if not pace.due:
        return
    totals = explorer.totals
    counts = explorer.counts
    visits = explorer.visits
    pace.due = 0
    pace.stale = 0
    pace.next_plan = totals.steps + totals.tried / TUNING.pairs_per_step
    rho, tried = pace.reward / pace.cost if pace.cost else 0.0, visits > 0
    nudged, variance = action_values_of(counts, visits, np.zeros(len(visits)), rho)
    spread = np.sqrt(nudged[tried].var() + variance[tried].mean())
    unit = TUNING.value_unit * spread if spread > 1e-9 * np.abs(nudged).max() else 1.0
    action_value, variance = action_values_of(counts, visits, unit * explorer.value, rho)

    samples = np.maximum(visits, 1)
    state_samples = visits.sum(axis=1, keepdims=True) + TUNING.remote_samples * np.sqrt(totals.steps)
    exploration = np.log(state_samples / samples).clip(0) ** 1.5 / 2
    upside = (_best_arrival(explorer)[:, None] - (action_value - nudged) / unit) * samples / (samples + 1)
    flat_bonus, chance = _flat_reward_bonus(explorer), _randomness(explorer)
    unseen = (
        chance * (TUNING.unseen_weight * exploration + TUNING.best_arrival_weight * upside)
        + max(chance, 0.1) * flat_bonus
    ) / samples
    _sweep(explorer, nudged / unit, unseen, TUNING.untried_bonus * np.log(totals.steps) + 4 * flat_bonus)
    bonus = unseen + TUNING.noise_weight * np.sqrt(variance * exploration / samples) / unit
    explorer.score[tried] = (explorer.base + bonus)[tried]
    # Until the next plan, the explorer lets the whole bonus fall as 1 / √n.
    explorer.noise[:] = tried * bonus * np.sqrt(samples)
    totals.noise_weight = 1
    totals.novelty_weight = 0


def _best_arrival(explorer: Explorer) -> Floats:
    """For each state, the highest value that any of its actions has led to."""
    counts, size = explorer.counts, explorer.counts.size[0]
    best = np.full(len(explorer.value), explorer.value.min())
    np.maximum.at(best, counts.pair[:size] // explorer.visits.shape[1], explorer.value[counts.arrival[:size]])
    return best


def _randomness(explorer: Explorer) -> float:
    """The share of repeated pairs that have had two different outcomes. It starts at 1."""
    counts, visits = explorer.counts, explorer.visits
    moments = counts.moments[: counts.size[0]]
    outcomes = 1.0 + (moments["reward_squares"] + moments["cost_squares"] > 0)
    varied = np.count_nonzero(pair_totals(counts, outcomes, visits.shape) > 1)
    return (varied + 0.3) / (np.count_nonzero(visits > 1) + 0.3)


def _flat_reward_bonus(explorer: Explorer) -> float:
    """Where nearly all pairs earn the same, the rewards so far say nothing of those that are still unknown.

    The bonus fades once nothing new turns up, since some observations may never occur.
    """
    totals, visits = explorer.totals, explorer.visits
    if explorer.seen.all() and totals.tried == np.count_nonzero(explorer.allowed):
        return 0.0
    rewards = action_values_of(explorer.counts, visits, np.zeros(len(visits)), 0.0)[0][visits > 0]
    alike = np.isclose(rewards, np.quantile(rewards, 0.5, method="lower"), rtol=1e-9, atol=0)
    fading = min((3 * totals.last_new + 100) / totals.steps, 1)
    return (
        fading
        * TUNING.flat_reward_bonus
        * ((alike.sum() + 4) / (len(rewards) + 4)) ** TUNING.flat_reward_power
    )


def _sweep(explorer: Explorer, nudged: Floats, bonus: Floats, untried: float) -> None:
    counts = explorer.counts
    totals = explorer.totals
    size = explorer.counts.size[0]
    pairs, visits = counts.pair[:size], explorer.visits
    # A slight discount bounds the values of states that cannot be reached again.
    keep = 1 - 1 / (100 + totals.tried + totals.steps / 10)
    moves = pairs, counts.arrival[:size], keep * counts.times[:size] / visits.ravel()[pairs]
    allowed = explorer.allowed & explorer.seen[:, None]
    _iterate(moves, allowed, visits, nudged, bonus, untried, explorer.value, explorer.base)


@njit(cache=True)
def _iterate(
    moves: tuple[NDArray[np.int32], NDArray[np.int32], Floats],
    allowed: Flags,
    visits: Floats,
    nudged: Floats,
    bonus: Floats,
    untried: float,
    value: Floats,
    base: Floats,
) -> None:
    """Value iteration from the last plan, relative to the usual state. ``base`` gets the scores with no own bonus."""
    pairs, arrivals, chances = moves
    weights, scores = visits.sum(axis=1) / visits.sum(), base.reshape(-1)
    tolerance = 0.02 / np.sqrt(visits.sum()) / np.count_nonzero(weights)
    for _ in range(TUNING.max_sweeps):
        base[:] = nudged - (weights * value).sum()
        for entry in range(len(pairs)):
            scores[pairs[entry]] += chances[entry] * value[arrivals[entry]]
        least, most = np.inf, -np.inf
        for state in range(len(value)):
            best = -np.inf
            for action in range(base.shape[1]):
                if allowed[state, action]:
                    known = base[state, action] + bonus[state, action]
                    best = max(best, known if visits[state, action] else untried)
            if best > -np.inf:
                change = (1 - TUNING.damping) * (best - value[state])
                value[state] += change
                least, most = min(least, change), max(most, change)
        if most - least < tolerance:
            break

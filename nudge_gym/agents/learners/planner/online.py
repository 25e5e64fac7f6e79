"""Exploring so as to lose little reward on the way: act on nudged values plus a small bonus, and plan again often.

A pair with n samples, in a state with N, has the exploration rate L = ½ log^1.5 (N / n): little at first, and in the
end enough to outgrow any bad start. Its bonus allows for noise, as σ √(L / n), and for outcomes that it has not shown
yet, as L / n. Only the second is passed back to earlier states: noise mostly cancels along a path, so its sum would be
a lure.
"""

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import njit
from nudge_gym.agents.learners.planner.empirical import pair_totals
from nudge_gym.agents.learners.planner.explorer import DAMPING, MAX_SWEEPS, Explorer
from nudge_gym.agents.learners.planner.uncertainty import worth_and_variance
from nudge_gym.agents.learners.planner.walker import Walker, walk_update
from nudge_gym.agents.learners.tabular.choice import random_best
from nudge_gym.agents.learners.tabular.compiled import UpdateRule, rule_function

Table = NDArray[np.float64]

SPREADS = 3.0
"""Values are in units of this many standard deviations of the nudged reward, over all pairs alike."""
NOISE_WEIGHT, UNSEEN_WEIGHT, BEST_ARRIVAL_WEIGHT = 0.5, 0.1, 0.7
"""The weights of the two bonuses, and of one more sample that leads to the best state nearby."""
REMOTE = 0.3
"""After t steps, N counts this times √t more, so that states off the beaten path are not forgotten."""
UNTRIED = 0.25
"""An untried action is worth this times log t more than the usual state."""
FLAT_REWARD_BONUS, FLAT_REWARD_POWER = 256.0, 10
"""The bonus for the unknown if every pair so far has earned the same. It falls as this power of the share that have."""
PAIRS_PER_STEP = 20
"""A plan lasts at least a step for so many pairs, which bounds the time spent on planning."""
RECENT_SHARE = 0.25
"""ρ is the gain of about this last share of the steps."""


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
    weight, visits = min(1 / (RECENT_SHARE * totals.steps), 1.0), walker.explorer.visits[state, action]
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
    totals, counts, visits = explorer.totals, explorer.counts, explorer.visits
    pace.due, pace.stale, pace.next_plan = 0, 0, totals.steps + totals.tried / PAIRS_PER_STEP
    rho, tried = pace.reward / pace.cost if pace.cost else 0.0, visits > 0
    pay, variance = worth_and_variance(counts, visits, np.zeros(len(visits)), rho)
    spread = np.sqrt(pay[tried].var() + variance[tried].mean())
    unit = SPREADS * spread if spread > 1e-9 * np.abs(pay).max() else 1.0
    worth, variance = worth_and_variance(counts, visits, unit * explorer.value, rho)

    samples = np.maximum(visits, 1)
    state_samples = visits.sum(axis=1, keepdims=True) + REMOTE * np.sqrt(totals.steps)
    exploration = np.log(state_samples / samples).clip(0) ** 1.5 / 2
    upside = (_best_arrival(explorer)[:, None] - (worth - pay) / unit) * samples / (samples + 1)
    flat_bonus, chance = _flat_reward_bonus(explorer), _randomness(explorer)
    unseen = (
        chance * (UNSEEN_WEIGHT * exploration + BEST_ARRIVAL_WEIGHT * upside) + max(chance, 0.1) * flat_bonus
    ) / samples
    _sweep(explorer, pay / unit, unseen, UNTRIED * np.log(totals.steps) + 4 * flat_bonus)
    bonus = unseen + NOISE_WEIGHT * np.sqrt(variance * exploration / samples) / unit
    explorer.score[tried] = (explorer.base + bonus)[tried]
    # Until the next plan, the explorer lets the whole bonus fall as 1 / √n.
    explorer.noise[:], totals.noise_weight, totals.novelty_weight = tried * bonus * np.sqrt(samples), 1, 0


def _best_arrival(explorer: Explorer) -> NDArray[np.float64]:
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
    rewards = worth_and_variance(explorer.counts, visits, np.zeros(len(visits)), 0.0)[0][visits > 0]
    alike = np.isclose(rewards, np.quantile(rewards, 0.5, method="lower"), rtol=1e-9, atol=0)
    fading = min((3 * totals.last_new + 100) / totals.steps, 1)
    return fading * FLAT_REWARD_BONUS * ((alike.sum() + 4) / (len(rewards) + 4)) ** FLAT_REWARD_POWER


def _sweep(explorer: Explorer, pay: Table, bonus: Table, untried: float) -> None:
    counts, totals, size = explorer.counts, explorer.totals, explorer.counts.size[0]
    pairs, visits = counts.pair[:size], explorer.visits
    # A slight discount bounds the values of states that cannot be reached again.
    keep = 1 - 1 / (100 + totals.tried + totals.steps / 10)
    moves = pairs, counts.arrival[:size], keep * counts.times[:size] / visits.ravel()[pairs]
    allowed = explorer.allowed & explorer.seen[:, None]
    _iterate(moves, allowed, visits, pay, bonus, untried, explorer.value, explorer.base)


@njit(cache=True)
def _iterate(
    moves: tuple[NDArray[np.int32], NDArray[np.int32], Table],
    allowed: NDArray[np.bool_],
    visits: Table,
    pay: Table,
    bonus: Table,
    untried: float,
    value: Table,
    base: Table,
) -> None:
    """Value iteration from the last plan, relative to the usual state. ``base`` gets the scores with no own bonus."""
    pairs, arrivals, chances = moves
    weights, scores = visits.sum(axis=1) / visits.sum(), base.reshape(-1)
    tolerance = 0.02 / np.sqrt(visits.sum()) / np.count_nonzero(weights)
    for _ in range(MAX_SWEEPS):
        base[:] = pay - (weights * value).sum()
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
                change = (1 - DAMPING) * (best - value[state])
                value[state] += change
                least, most = min(least, change), max(most, change)
        if most - least < tolerance:
            break

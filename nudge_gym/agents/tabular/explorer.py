"""Directed exploration: act on nudged values plus a bonus for what is still unsure.

The bonus of a pair falls as soon as it is tried. Every so often a few sweeps over the counts spread the
bonuses, so that the learner also travels to distant pairs that it knows little about. On a large task those
sweeps are far apart, so while untried actions keep turning up, it steers towards them step by step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.tabular.choice import best_score, random_best
from nudge_gym.agents.tabular.counts import Counts, entry_means, new_counts, record, with_room
from nudge_gym.agents.tabular.loop import Rule, Walk, rare_function, rule_function

NOISE_BONUS, NOVELTY_BONUS = 0.2, 0.5
"""After t steps, a pair with n samples of standard deviation σ has the bonus t^¼ (0.2 σ / √n + 0.5 / n). The
second term is a tenth of that until some pair has had two different outcomes."""
WORK_PER_STEP = 12
"""How many table entries planning may touch for each sample."""
MIN_SWEEPS, MAX_SWEEPS = 4, 40
DAMPING = 0.1
"""The share of the old value that a sweep keeps, which stops periodic tasks from oscillating."""
PATIENCE, PULL_DISCOUNT = 16, 0.5
"""Steering ends this many steps after the last untried action, plus one for each 64 pairs known. A pull halves
with each step away from an untried action."""

# The entries of ``Explorer.totals``. Until ρ is known, it is NaN and the bonus alone counts.
RHO, STEPS, NEXT_PLAN, UNIT, NOISE_WEIGHT, NOVELTY_WEIGHT, TRIED, ZEAL, LAST_NEW = range(9)


class Explorer(NamedTuple):
    counts: Counts
    seen: NDArray[np.bool_]
    allowed: NDArray[np.bool_]
    visits: NDArray[np.float64]
    noise: NDArray[np.float64]
    """The standard deviation of one sample's worth, r − ρk + h(s')."""
    nudged: NDArray[np.float64]
    """Mean nudged rewards. These and all values are in units of the largest, so no scale has to be given."""
    base: NDArray[np.float64]
    """Scores without the pair's own bonus."""
    score: NDArray[np.float64]
    value: NDArray[np.float64]
    pull: NDArray[np.float64]
    """From 1 to 2 for a state with untried actions, by their share; less for a state that only leads to one."""
    totals: NDArray[np.float64]

    def with_room(self) -> "Explorer":
        return self._replace(counts=with_room(self.counts))


def new_explorer(walk: Walk) -> Explorer:
    shape = walk.allowed.shape
    return Explorer(
        counts=new_counts(walk.allowed.size),
        seen=walk.seen,
        allowed=walk.allowed,
        visits=np.zeros(shape),
        noise=np.zeros(shape),
        nudged=np.zeros(shape),
        base=np.zeros(shape),
        score=np.full(shape, np.inf),
        value=np.zeros(shape[0]),
        pull=np.full(shape[0], 2.0),
        totals=np.array([np.nan, 0, 0, 1, 0, 1, 0, 1, 0]),
    )


@rule_function
def _bonus(explorer: Explorer, state: int, action: int) -> float:
    share = 1 / explorer.visits[state, action]
    totals = explorer.totals
    return (
        totals[NOISE_WEIGHT] * explorer.noise[state, action] * np.sqrt(share) + totals[NOVELTY_WEIGHT] * share
    )


@rule_function
def _act(explorer: Explorer, state: int, luck: float) -> int:
    action = random_best(explorer.score, explorer.allowed, state, luck)
    totals = explorer.totals
    if totals[STEPS] - totals[LAST_NEW] < PATIENCE + totals[TRIED] / 64 and explorer.visits[state, action]:
        return _steer(explorer, state, action)
    return action


@rare_function
def _steer(explorer: Explorer, state: int, chosen: int) -> int:
    """The action whose arrivals pull most, in a state whose own actions have all been tried."""
    counts, n_actions, strongest = explorer.counts, explorer.visits.shape[1], 0.0
    for action in range(n_actions):
        entry, pull = counts.latest[state * n_actions + action], 0.0
        while entry >= 0:
            pull += counts.times[entry] * explorer.pull[counts.arrival[entry]]
            entry = counts.earlier[entry]
        if pull > strongest * explorer.visits[state, action]:
            strongest, chosen = pull / explorer.visits[state, action], action
    explorer.pull[state] = PULL_DISCOUNT * strongest
    return chosen


@rule_function
def explore_update(
    explorer: Explorer,
    state: int,
    action: int,
    reward: float,
    cost: float,
    arrival: int,
    ended: bool,
    luck: float,
) -> bool:
    totals = explorer.totals
    full = record(explorer.counts, state * explorer.visits.shape[1] + action, arrival, reward, cost)
    totals[STEPS] += 1
    explorer.visits[state, action] += 1
    if explorer.visits[state, action] == 1:
        totals[TRIED] += 1
        totals[LAST_NEW] = totals[STEPS]
        explorer.pull[state] -= 1 / explorer.visits.shape[1]
        explorer.base[state, action] = explorer.value[arrival]
    explorer.score[state, action] = explorer.base[state, action] + _bonus(explorer, state, action)
    if totals[STEPS] >= totals[NEXT_PLAN]:
        _plan(explorer)
    return full


@rare_function
def _plan(explorer: Explorer) -> None:
    """Relative value iteration on nudged rewards plus bonuses, from the last plan's values."""
    totals, counts = explorer.totals, explorer.counts
    _pay(explorer)
    # Weights that grow as a power of the samples keep a steady share of them on doubtful actions.
    totals[ZEAL] = totals[STEPS] ** 0.25
    totals[NOISE_WEIGHT] = NOISE_BONUS * totals[ZEAL] / totals[UNIT]
    deterministic = counts.size[0] == totals[TRIED]
    totals[NOVELTY_WEIGHT] = NOVELTY_BONUS * totals[ZEAL] * (0.1 if deterministic else 1.0)
    work = counts.size[0] + 2 * totals[TRIED] + explorer.value.size
    pause = max(MIN_SWEEPS * work / WORK_PER_STEP, totals[STEPS] / 64)
    totals[NEXT_PLAN] = totals[STEPS] + pause
    for _ in range(min(round(pause * WORK_PER_STEP / work), MAX_SWEEPS)):
        if _sweep(explorer) < 0.05 * totals[NOVELTY_WEIGHT] / totals[STEPS]:
            break


@rule_function
def _clear(explorer: Explorer, table: NDArray[np.float64]) -> None:
    for state in range(table.shape[0]):
        if explorer.seen[state]:
            for action in range(table.shape[1]):
                table[state, action] = 0.0


@rule_function
def _pay(explorer: Explorer) -> None:
    counts, totals = explorer.counts, explorer.totals
    if np.isnan(totals[RHO]):
        return
    _clear(explorer, explorer.nudged)
    nudged, visits = explorer.nudged.flat, explorer.visits.flat
    for entry in range(counts.size[0]):
        reward, cost = entry_means(counts, entry)
        pair = counts.pair[entry]
        nudged[pair] += (reward - totals[RHO] * cost) * counts.times[entry] / visits[pair]
    unit = 0.0
    for entry in range(counts.size[0]):
        unit = max(unit, abs(nudged[counts.pair[entry]]))
    totals[UNIT] = unit if unit else 1.0


@rule_function
def _sweep(explorer: Explorer) -> float:
    """Back up every state seen, and return how far the values still move against each other."""
    counts, totals, value, base = explorer.counts, explorer.totals, explorer.value, explorer.base
    _clear(explorer, base)
    ahead = base.flat
    for entry in range(counts.size[0]):
        ahead[counts.pair[entry]] += counts.times[entry] * value[counts.arrival[entry]]
    # A slight discount bounds the values of states that cannot be reached again.
    keep = 1 - 1 / (100 + totals[TRIED])
    top, least, most = -np.inf, np.inf, -np.inf
    for state in range(value.size):
        if explorer.seen[state]:
            for action in range(base.shape[1]):
                visits = explorer.visits[state, action]
                if visits:
                    paid = explorer.nudged[state, action] / totals[UNIT]
                    base[state, action] = paid + keep * base[state, action] / visits
                    explorer.score[state, action] = base[state, action] + _bonus(explorer, state, action)
            best = best_score(explorer.score, explorer.allowed, state)
            if best == np.inf:  # An untried action counts as a stay that pays more than any bonus.
                best = keep * value[state] + totals[ZEAL]
            change = (1 - DAMPING) * (best - value[state])
            value[state] += change
            top, least, most = max(top, value[state]), min(least, change), max(most, change)
    for state in range(value.size):
        if explorer.seen[state]:
            value[state] -= top
            for action in range(base.shape[1]):
                base[state, action] -= top
                explorer.score[state, action] -= top
    return most - least


EXPLORE_RULE = Rule(_act, explore_update)

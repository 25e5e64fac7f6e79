"""Directed exploration: act on nudged values plus a bonus for what is still unsure.

The bonus of a pair falls as soon as it is tried. Every so often a few sweeps over the counts spread the
bonuses, so that the learner also travels to distant pairs that it knows little about. On a large task those
sweeps are far apart, so while untried actions keep turning up, it steers towards them step by step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.tabular.choice import best_score, random_best
from nudge_gym.agents.learners.tabular.compiled import Walk, rare_function, rule_function
from nudge_gym.agents.learners.tabular.counts import Counts, entry_means, new_counts, record, with_room
from nudge_gym.agents.learners.tabular.records import Record, as_record

NOISE_BONUS, NOVELTY_BONUS = 0.2, 0.5
"""After t steps, a pair with n samples of standard deviation σ has the bonus t^¼ (0.2 σ / √n + 0.5 / n). The
second term is a tenth of that until some pair has had two different outcomes."""
WORK_PER_STEP = 12
"""How many table entries planning may touch for each sample."""
MIN_SWEEPS, MAX_SWEEPS = 4, 40
"""A plan waits until it can afford the first, so that news travels some way; the second bounds its time."""
DAMPING = 0.1
"""The share of the old value that a sweep keeps, which stops periodic tasks from oscillating."""
PATIENCE, FRONTIER_DISCOUNT = 16, 0.5
"""Steering ends this many steps after the last untried action, plus one for each 64 pairs known. A state's
frontier value halves with each step away from an untried action."""


class Totals(NamedTuple):
    rho: float = np.nan
    """NaN until it is known; the bonus alone counts until then."""
    steps: float = 0
    next_plan: float = 0
    """The step at which the sweeps next run."""
    unit: float = 1
    noise_weight: float = 0
    novelty_weight: float = 1
    tried: float = 0
    """The pairs with a sample."""
    bonus_scale: float = 1
    last_new: float = 0
    """The step that last tried a new pair."""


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
    frontier_value: NDArray[np.float64]
    """From 1 to 2 for a state with untried actions, by their share; less for a state that only leads to one."""
    totals: Record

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
        frontier_value=np.full(shape[0], 2.0),
        totals=as_record(Totals()),
    )


@rule_function
def _bonus(explorer: Explorer, state: int, action: int) -> float:
    share = 1 / explorer.visits[state, action]
    totals = explorer.totals
    return (
        totals.noise_weight * explorer.noise[state, action] * np.sqrt(share) + totals.novelty_weight * share
    )


@rule_function
def explore(explorer: Explorer, state: int, uniform: float) -> int:
    action = random_best(explorer.score, explorer.allowed, state, uniform)
    totals = explorer.totals
    if totals.steps - totals.last_new < PATIENCE + totals.tried / 64 and explorer.visits[state, action]:
        return _steer(explorer, state, action)
    return action


@rare_function
def _steer(explorer: Explorer, state: int, chosen: int) -> int:
    """The action that leads nearest to untried ones, in a state whose own actions have all been tried."""
    counts, n_actions, strongest = explorer.counts, explorer.visits.shape[1], 0.0
    for action in range(n_actions):
        entry, total = counts.latest[state * n_actions + action], 0.0
        while entry >= 0:
            total += counts.times[entry] * explorer.frontier_value[counts.arrival[entry]]
            entry = counts.earlier[entry]
        if total > strongest * explorer.visits[state, action]:
            strongest, chosen = total / explorer.visits[state, action], action
    explorer.frontier_value[state] = FRONTIER_DISCOUNT * strongest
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
    uniform: float,
) -> bool:
    totals = explorer.totals
    full = record(explorer.counts, state * explorer.visits.shape[1] + action, arrival, reward, cost)
    totals.steps += 1
    explorer.visits[state, action] += 1
    if explorer.visits[state, action] == 1:
        totals.tried += 1
        totals.last_new = totals.steps
        explorer.frontier_value[state] -= 1 / explorer.visits.shape[1]
        explorer.base[state, action] = explorer.value[arrival]
    explorer.score[state, action] = explorer.base[state, action] + _bonus(explorer, state, action)
    if totals.steps >= totals.next_plan:
        _plan(explorer)
    return full


@rare_function
def _plan(explorer: Explorer) -> None:
    """Relative value iteration on nudged rewards plus bonuses, from the last plan's values."""
    totals, counts = explorer.totals, explorer.counts
    _pay(explorer)
    # Weights that grow as a power of the samples keep a steady share of them on doubtful actions.
    totals.bonus_scale = totals.steps**0.25
    noise, novelty = NOISE_BONUS * totals.bonus_scale, NOVELTY_BONUS * totals.bonus_scale
    totals.noise_weight = noise / totals.unit
    deterministic = counts.size[0] == totals.tried
    totals.novelty_weight = novelty * (0.1 if deterministic else 1.0)
    work = counts.size[0] + 2 * totals.tried + explorer.value.size
    pause = max(MIN_SWEEPS * work / WORK_PER_STEP, totals.steps / 64)
    totals.next_plan = totals.steps + pause
    for _ in range(min(round(pause * WORK_PER_STEP / work), MAX_SWEEPS)):
        if _sweep(explorer) < 0.05 * totals.novelty_weight / totals.steps:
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
    if np.isnan(totals.rho):
        return
    _clear(explorer, explorer.nudged)
    nudged, visits = explorer.nudged.flat, explorer.visits.flat
    for entry in range(counts.size[0]):
        reward, cost = entry_means(counts, entry)
        pair = counts.pair[entry]
        nudged[pair] += (reward - totals.rho * cost) * counts.times[entry] / visits[pair]
    unit = 0.0
    for entry in range(counts.size[0]):
        unit = max(unit, abs(nudged[counts.pair[entry]]))
    totals.unit = unit if unit else 1.0


@rule_function
def _sweep(explorer: Explorer) -> float:
    """Back up every state seen, and return how far the values still move against each other."""
    counts, totals, value, base = explorer.counts, explorer.totals, explorer.value, explorer.base
    _clear(explorer, base)
    ahead = base.flat
    for entry in range(counts.size[0]):
        ahead[counts.pair[entry]] += counts.times[entry] * value[counts.arrival[entry]]
    # A slight discount bounds the values of states that cannot be reached again.
    keep = 1 - 1 / (100 + totals.tried)
    top, least, most = -np.inf, np.inf, -np.inf
    for state in range(value.size):
        if explorer.seen[state]:
            for action in range(base.shape[1]):
                visits = explorer.visits[state, action]
                if visits:
                    paid = explorer.nudged[state, action] / totals.unit
                    base[state, action] = paid + keep * base[state, action] / visits
                    explorer.score[state, action] = base[state, action] + _bonus(explorer, state, action)
            best = best_score(explorer.score, explorer.allowed, state)
            if best == np.inf:  # An untried action counts as a stay that pays more than any bonus.
                best = keep * value[state] + totals.bonus_scale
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

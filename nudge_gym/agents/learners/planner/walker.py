"""How the planner spends a phase's steps, and which samples it keeps from choosing the policy.

A phase has three stretches. The first follows the last plan, to see whether it earns what it claimed. The second
tries the actions that may be better, in the states where that plan leads. The third is the explorer's, who travels
to wherever little is known. A task that has shown no randomness is all the explorer's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.planner.explorer import Explorer, explore, explore_update, new_explorer
from nudge_gym.agents.learners.tabular.choice import random_best
from nudge_gym.agents.learners.tabular.compiled import UpdateRule, Walk, rule_function
from nudge_gym.agents.learners.tabular.counts import find_entry
from nudge_gym.agents.learners.tabular.records import Record, as_record, record_array

FIRST_KEPT = 8
"""A pair's first samples are never held out: without them there would be no plan to judge."""
HOLD_EVERY, HOLD_OF_PLAN = 8, 2
"""After those, one in so many is held out: more of the plan's own actions, which have samples to spare."""
LOCAL_BONUS = 0.2
"""In the second stretch, an action's bonus after t steps is this times t^¼ standard errors."""
RECENT = 1 << 15
"""The latest samples that are kept for the checks. A power of two, so that a mask gives the place in the ring."""


class Held(NamedTuple):
    """The part of an entry's samples that was held out. The sums are of differences, as in its ``Moments``."""

    times: float = 0
    reward: float = 0
    cost: float = 0


class Sample(NamedTuple):
    entry: float = 0
    reward: float = 0
    cost: float = 0


class Stretches(NamedTuple):
    trial_end: float = 0
    local_end: float = 0
    claim: float = 0
    """The gain that the plan on trial was said to earn at least."""
    trial_steps: float = 0
    trial_cost: float = 0
    surplus: float = 0
    """The sum of r − claim·k + h(s') − h(s) over the trial, in which the state that it began in cancels."""
    squares: float = 0
    logged: float = 0


class Pace(NamedTuple):
    """Where a run stands that puts the reward lost while learning first."""

    reward: float = 0
    cost: float = 0
    """The recent steps' means."""
    stale: float = 0
    """1 if the samples have outgrown the last plan."""
    next_plan: float = 0
    due: float = 0


class Walker(NamedTuple):
    explorer: Explorer
    held: NDArray[Any]
    policy: NDArray[np.int64]
    """The last plan's action for each state, or -1."""
    bias: NDArray[np.float64]
    worth: NDArray[np.float64]
    """The last plan's figure for each action, or infinity for one that it knew nothing of."""
    optimism: NDArray[np.float64]
    """The same with the bonus."""
    recent: NDArray[Any]
    """A ring of the latest samples."""
    stretches: Record
    pace: Record

    def with_room(self) -> "Walker":
        explorer, held = self.explorer.with_room(), self.held
        if len(held) < len(explorer.counts.pair):
            held = record_array(Held, len(explorer.counts.pair))
            held[: len(self.held)] = self.held
        return self._replace(explorer=explorer, held=held)


def new_walker(walk: Walk) -> Walker:
    return Walker(
        explorer=new_explorer(walk),
        held=record_array(Held, 0),
        policy=np.full(len(walk.seen), -1),
        bias=np.zeros(len(walk.seen)),
        worth=np.full(walk.allowed.shape, np.inf),
        optimism=np.full(walk.allowed.shape, np.inf),
        recent=record_array(Sample, RECENT),
        stretches=as_record(Stretches()),
        pace=as_record(Pace()),
    ).with_room()


@rule_function
def _act(walker: Walker, state: int, uniform: float) -> int:
    explorer, stretches, planned, optimism = (
        walker.explorer,
        walker.stretches,
        walker.policy[state],
        walker.optimism,
    )
    steps, allowed = explorer.totals.steps, explorer.allowed
    if steps < stretches.local_end and planned >= 0:
        return planned if steps < stretches.trial_end else random_best(optimism, allowed, state, uniform)
    return explore(explorer, state, uniform)


@rule_function
def walk_update(
    walker: Walker,
    state: int,
    action: int,
    reward: float,
    cost: float,
    arrival: int,
    ended: bool,
    uniform: float,
) -> bool:
    explorer, all_held, policy, bias, worth, optimism, recent, stretches, _ = walker
    counts, totals, all_visits, noise = explorer.counts, explorer.totals, explorer.visits, explorer.noise
    on_trial, planned, all_moments = totals.steps < stretches.trial_end, policy[state], counts.moments
    full = explore_update(explorer, state, action, reward, cost, arrival, ended, uniform)
    visits = all_visits[state, action]
    entry = find_entry(counts, state * all_visits.shape[1] + action, arrival)
    if visits > FIRST_KEPT and np.int64(visits) % (HOLD_OF_PLAN if action == planned else HOLD_EVERY) == 0:
        held, moments = all_held[entry], all_moments[entry]
        held.times += 1
        held.reward += reward - moments.first_reward
        held.cost += cost - moments.first_cost
    sample = recent[np.int64(stretches.logged) & (RECENT - 1)]
    sample.entry, sample.reward, sample.cost = entry, reward, cost
    stretches.logged += 1
    if on_trial:
        surplus = reward - stretches.claim * cost + bias[arrival] - bias[state]
        stretches.trial_steps += 1
        stretches.trial_cost += cost
        stretches.surplus += surplus
        stretches.squares += surplus * surplus
    if totals.steps < stretches.local_end and planned >= 0:
        if worth[state, action] == np.inf:
            worth[state, action] = worth[state, planned]
        bonus = LOCAL_BONUS * totals.bonus_scale * noise[state, action] / np.sqrt(visits)
        optimism[state, action] = worth[state, action] + bonus
    return full


WALK_RULE = UpdateRule(_act, walk_update)

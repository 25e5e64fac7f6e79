"""Who leads a race, as paired trials show it.

All policies of a trial meet the same random numbers. One *beats* another if the lower confidence bound of its lead is
above 0, and the trial shows its long run. A new policy becomes the champion only if it beats the current rule, and any
champion from an earlier call of ``learn``.

On a history, a trial is one pass over the rows that learning leaves out. It cannot be made longer, so among learnt
policies the higher gain wins. The current rule must still be beaten.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from nudge_gym.agents.learners.direct.evolution import new_seed
from nudge_gym.agents.learners.direct.runners import UNSTABLE, Runner
from nudge_gym.agents.learners.race.entrants import (
    BASELINES,
    RANDOM,
    RULE,
    VALUES,
    Entrant,
)
from nudge_gym.agents.learners.race.plans import LEAST_TRIAL
from nudge_gym.agents.task import Task
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.estimate import GainEstimate, Sums, difference_of
from nudge_gym.core.policy import Policy
from nudge_gym.sampling.diagnostics import RunDiagnostics
from nudge_gym.sampling.paired import compared

PROOF, EVIDENCE = 0.95, 0.68
"""The confidence levels of a lead over the current rule or an earlier call's champion, and of any other. The second is
one standard error, since among new policies a wrong choice costs as much either way."""
LONG_TRIAL = 5000
"""After so many steps of each copy a trial counts, even with a caveat that the task mixes slowly."""
MOST_TRIAL = 100_000_000
"""The most steps of each policy, which tell two apart to about a hundredth of a percent."""
GROWTH = 30
"""Within a budget of seconds, trials grow by at most this factor until one fills it."""
UNKNOWN = -math.inf, math.inf
Found = TypeVar("Found")


class Standings:
    """``champion`` is the policy to return, and ``estimate`` its gain in its last trial.

    Attributes:
        challengers: The policies that await a trial, in the order in which they are presumed better. A baseline
            stays among them until it is beaten.
        improvement: An interval for the champion's lead over the rule. While that is the rule, the best challenger's.
        is_carried: Whether the champion comes from an earlier budget.
        is_steady: Whether the last trial showed no gain on the champion before it.
        rivals: The names of the others that have had a trial.
    """

    def __init__(self, rule: Entrant | None) -> None:
        self.rule = rule
        self.champion = rule
        self.challengers: list[Entrant] = []
        self.estimate: GainEstimate | None = None
        self.improvement = UNKNOWN
        self.is_carried = False
        self.is_steady = False
        self.rivals: list[str] = []

    @property
    def holders(self) -> list[Entrant]:
        return [each for each in dict.fromkeys([self.rule, self.champion]) if each is not None]

    @property
    def baselines(self) -> list[Entrant]:
        return [each for each in self.challengers if each.kind in BASELINES]

    def judge(self, runner: Runner, allowance: Allowance, rng: np.random.Generator) -> Entrant | None:
        """Hold a trial, and return the best challenger. Each must beat those before it, which are presumed better.

        Those that the budget does not cover are left out, from the last. None if that leaves none.
        """
        seats = allowance.steps_left / (LEAST_TRIAL * runner.source.copies) - len(self.holders)
        in_order = sorted(self.challengers, key=lambda each: each.kind in BASELINES)
        challengers = in_order[: int(np.clip(seats, 0, len(in_order)))]
        if not challengers:
            return None
        if challengers[-1].kind == RANDOM and _loses_short_trial(challengers, runner, allowance, rng):
            self.rivals.append(challengers.pop().name)
        estimates = _trial([*self.holders, *challengers], runner, allowance, rng)
        challengers = [each for each in challengers if each in estimates]
        if not challengers:
            return None

        def beats(one: Entrant, other: Entrant | None, confidence: float = PROOF) -> bool:
            if other not in estimates:
                return True
            if runner.backtest and self.rule not in (one, other):
                return estimates[one].gain > estimates[other].gain
            return _lead(estimates[one], estimates[other], confidence)[0] > 0

        best = challengers[0]
        for other in challengers[1:]:
            best = other if beats(other, best, EVIDENCE) else best
        baselines = [each for each in challengers if each.kind in BASELINES and each is not best]
        self.challengers = [
            each for each in baselines if -math.inf < _lead(estimates[best], estimates[each])[0] <= 0
        ]
        holder = self.champion
        self.is_steady = not beats(best, holder)
        if holder is None or self.is_carried:
            replaces = beats(best, holder)
        elif best.kind in BASELINES or holder not in estimates:
            replaces = beats(best, holder, EVIDENCE)
        else:  # Later values have had more samples, so it takes proof to prefer the earlier ones.
            replaces = not beats(holder, best, PROOF if holder.kind == best.kind == VALUES else EVIDENCE)
        if replaces and beats(best, self.rule):
            self.champion = best
            self.is_carried = False
        if self.rule in estimates and self.champion in (best, self.rule):
            self.improvement = _lead(estimates[best], estimates[self.rule])
        elif self.champion is best:
            self.improvement = (0.0, math.inf) if self.rule else UNKNOWN
        if self.champion is not None and (self.champion is not holder or self.estimate is None):
            self.estimate = estimates.get(self.champion)
        self.rivals = list(dict.fromkeys([*self.rivals, *(each.name for each in estimates)]))
        return best

    def measure(self, runner: Runner, allowance: Allowance, rng: np.random.Generator, task: Task) -> None:
        """The trials that chose the champion flatter it. A carried one keeps the estimate from more steps."""
        if self.champion is None:
            return
        source = runner.source
        diagnostics = RunDiagnostics(task.variables)
        usual = source.observer, source.checks
        source.observer = diagnostics.see
        source.checks = task.diagnostics.checks
        try:
            fresh = _trial([self.champion], runner, allowance, rng).get(self.champion)
        finally:
            source.observer, source.checks = usual
        if fresh and not (self.is_carried and self.estimate and self.estimate.steps > fresh.steps):
            low, caveats = diagnostics.bound(fresh.gain, fresh.interval[0])
            self.estimate = replace(fresh, interval=(low, fresh.interval[1])).with_caveats(*caveats)


def _lead(ours: GainEstimate, theirs: GainEstimate, confidence: float = PROOF) -> tuple[float, float]:
    """A policy that has not settled may be on its way to a far worse gain, so a short trial cannot show it ahead.

    A task with a time limit never settles, and a trial of whole episodes shows all that a policy does there.
    """
    lead = difference_of(ours, theirs, confidence)
    has_episodes = ours.sums.time_limits > max(ours.sums.episodes, ours.sums.costs.shape[1])
    is_sound = ours.sums.length >= LONG_TRIAL or has_episodes or not (ours.caveats or lead.caveats)
    return lead.interval if is_sound or lead.interval[1] < 0 else UNKNOWN


def _loses_short_trial(
    challengers: Sequence[Entrant], runner: Runner, allowance: Allowance, rng: np.random.Generator
) -> bool:
    """Whether a short trial puts the last far behind the first. Random actions would slow a long compiled trial.

    No learnt policy is dropped in this way, since a short trial favours one that puts its costs off.
    """
    first, last = challengers[0], challengers[-1]
    steps = 10 * LEAST_TRIAL * runner.source.copies
    if first is last or runner.backtest or allowance.expected_steps(runner.pace) < 10 * steps:
        return False
    estimates = _trial([first, last], runner, allowance.part(0.1).at_most(steps), rng)
    if len(estimates) < 2:
        return False
    lead = difference_of(estimates[first], estimates[last])
    return lead.gain > 4 * lead.error


def _each(
    entrants: Sequence[Entrant], runner: Runner, run: Callable[[Policy], Found]
) -> dict[Entrant, Found]:
    """A policy under which the task fails is left out, unless it is the user's rule or the only one left."""
    found: dict[Entrant, Found] = {}
    for entrant in entrants:
        try:
            found[entrant] = run(entrant.policy)
        except UNSTABLE as error:
            if entrant.kind == RULE or (not found and entrant is entrants[-1]):
                raise
            runner.error = runner.error or error
    return found


def _trial(
    entrants: Sequence[Entrant], runner: Runner, allowance: Allowance, rng: np.random.Generator
) -> dict[Entrant, GainEstimate]:
    """The longest that the allowance covers. A policy under which the task fails, or costs nothing, is left out."""
    if runner.backtest:
        return _each(entrants, runner, runner.backtest.held_back)
    copies = runner.source.copies
    runs = dict[Entrant, Sums]()
    steps = min(allowance.steps_left / len(entrants), MOST_TRIAL)
    if allowance.seconds < math.inf:
        steps = min(steps, LEAST_TRIAL * copies)
    while steps >= runner.least_trial:
        began = time.monotonic()
        runs = _each(
            entrants, runner, partial(runner.run, steps=int(steps), seed=new_seed(rng), cycle=runner.cycle)
        )
        pace = steps / (time.monotonic() - began)
        longer = min(0.9 * pace * allowance.seconds_left, allowance.steps_left / len(entrants), MOST_TRIAL)
        if longer < 1.5 * steps:
            break
        steps = min(longer, GROWTH * steps)
    runs = {entrant: sums for entrant, sums in runs.items() if sums.costs[len(sums.costs) // 2 :].any()}
    return dict(zip(runs, (each.estimate for each in compared(list(runs.values()))), strict=True))

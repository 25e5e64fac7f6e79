"""The tabular learner: keep every sample, explore at the current ρ, and plan on the samples."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.planner import checks, plans
from nudge_gym.agents.learners.planner.empirical import FEW_SAMPLES, pair_totals
from nudge_gym.agents.learners.planner.online import ONLINE_RULE, plan_if_due
from nudge_gym.agents.learners.planner.uncertainty import best_rival, sampling_error, worth_and_variance
from nudge_gym.agents.learners.planner.walker import LOCAL_BONUS, WALK_RULE, Stretches, new_walker
from nudge_gym.agents.learners.tabular.batch_sampler import new_sampler
from nudge_gym.agents.learners.tabular.learner import TabularLearner, untried_caveat
from nudge_gym.agents.learners.tabular.table import Table
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.task import Task
from nudge_gym.sampling.trial import FreeCycleError
from nudge_gym.search import Answer

FIRST_PHASE = 512
"""Short, so that a small task has an answer early. Later phases grow geometrically, so it costs little."""
MANY_PAIRS = 5000
"""With more pairs, planning costs more than sampling, so phases grow faster."""
TRIAL_SHARE, LOCAL_SHARE = 0.25, 0.3
"""The first two stretches of a phase, as shares of it."""
WELL_SAMPLED, THIN_PAIRS = 16, 0.1
"""The second is needed only while more than this share of the pairs have fewer samples, and so lure the explorer."""
UPPER_ERRORS, LOWER_ERRORS = 2.5, 1.9
"""The ends of the interval, in standard errors. The upper one is far out because it rests on the samples that were
chosen by looking at the data. The lower one rests on held-out samples, and takes most of the 5%."""
UNSEEN = 3.0
"""After n samples, an outcome that was never seen may still have a chance of this over n."""
FEW_CYCLES = 30
"""The usual least size at which a mean is close to normal."""
FEW_STEPS = 1500
"""Fewer steps with no randomness are too few to say that the task has none."""
UNJUDGED = 0.1
"""A policy that spends more of its steps on pairs with no held-out sample has not been shown to earn anything."""
FOLLOWED = 0.125
"""Online, the policy keeps to actions with this share of the samples of the state's commonest. Others have so few that
a part of them is easily a fluke."""
STILL_FINDING = 1e-4
"""While a larger share of the recent steps tried a new action, the best gain has no upper bound."""


class Plan(NamedTuple):
    steps: int
    finding: Finding
    scores: NDArray[np.float64]
    """Those of the policy that is returned, which the held-out samples had no part in."""
    worth: NDArray[np.float64]
    noise: NDArray[np.float64]
    bias: NDArray[np.float64]
    reference: int
    is_random: bool


class PlanningLearner(TabularLearner):
    anytime = True
    description = (
        "a table of all samples. It is model-based: the policy and the gain come from solving the model that the "
        "samples describe (certainty equivalence), and ρ only prices exploration"
    )

    def __init__(
        self,
        task: Task,
        seed: int | None,
        sampler: Any = None,
        *,
        restart_every: int = 0,
        online: bool = False,
    ) -> None:
        rule = ONLINE_RULE if online else WALK_RULE
        super().__init__(Table(sampler or new_sampler(task, seed, restart_every), rule, new_walker))
        self.stride, self._online = self.sampler.copies, bool(online)
        self.table.on_pause = self._pause
        env = task.wrapper
        self._named = env.recurrent_state if env and env.renewal == "observation" else None
        self._plan: Plan | None = None
        self._reference, self._rho = -1, 0.0
        self._marks = [[0, 0], [0, 0]]
        """The steps, and the pairs tried, at the start of the last two phases."""
        self._shortfall = 0.0
        self._holds_out = True

    @property
    def tried(self) -> int:
        """The pairs of state and action that have a sample."""
        return int(self.memory.explorer.totals.tried)

    @property
    def pair_visits(self) -> NDArray[np.float64]:
        return self.memory.explorer.visits

    @property
    def suffices(self) -> bool:
        """It can hold any policy, and says what it has not tried. It cannot hold a memory."""
        finding = self.value()
        return finding is None or checks.NOT_MARKOV not in finding.caveats

    @property
    def is_random(self) -> bool:
        plan = self._planned()
        return plan is None or plan.is_random

    @property
    def recurrent_state(self) -> Any:
        plan = self._planned()
        return plan and self.sampler.states.element(plan.reference)

    @property
    def unsure(self) -> Any:
        plan, visits = self._planned(), self.memory.explorer.visits
        rivals = self.sampler.allowed & (np.arange(visits.shape[1]) != self.greedy[:, None])
        if plan:
            chosen = np.arange(len(visits))[:, None], self.greedy[:, None]
            error = plan.noise / np.sqrt(np.maximum(visits, 1))
            lead = plan.worth[chosen] - plan.worth + 1e-9 * np.abs(plan.worth).max()
            rivals &= (visits == 0) | (lead < 2 * np.hypot(error, error[chosen]))
        return self.sampler.by_observation(rivals.any(axis=1), True)

    def phase_length(self, budget: int) -> int:
        """Lengths that do not depend on the budget, so that a run may be stopped and extended at will."""
        if (
            self.tried > MANY_PAIRS and self.steps < FEW_SAMPLES * self.tried
        ):  # A plan would be slow, and say little.
            return 15 * self.steps
        return max(
            FIRST_PHASE, self.steps * (3 if self.steps < 16 * FIRST_PHASE or self.tried > MANY_PAIRS else 1)
        )

    def begin(self, rho: float, steps: int) -> None:
        walker, explorer, plan = self.memory, self.memory.explorer, self._planned()
        if walker.stretches.trial_steps:
            self._shortfall = checks.shortfall(walker.stretches)
        for name in Stretches._fields[:-1]:
            walker.stretches[name] = 0
        if plan:
            self._reference = plan.reference
        if plan and self._online:
            walker.policy[:] = np.where(explorer.visits.any(axis=1), self.greedy, -1)
        elif plan:
            explorer.noise[:], explorer.totals.rho, explorer.totals.next_plan = plan.noise, rho, 0
            if plan.is_random:
                self._lay_out_stretches(plan, steps)
        self._rho, self._holds_out = rho, True
        self._marks = [self._marks[1], [self.steps, self.tried]]

    def _lay_out_stretches(self, plan: Plan, steps: int) -> None:
        walker, visits, now = self.memory, self.memory.explorer.visits, self.memory.explorer.totals.steps
        low = plan.finding.interval[0] if plan.finding.interval else -math.inf
        is_thin = bool(
            (walker.explorer.allowed & (visits < WELL_SAMPLED))[walker.explorer.seen].mean() > THIN_PAIRS
        )
        walker.stretches.trial_end = now + TRIAL_SHARE * steps
        walker.stretches.local_end = now + (TRIAL_SHARE + LOCAL_SHARE * is_thin) * steps
        walker.stretches.claim = low + self._shortfall if math.isfinite(low) else plan.finding.gain
        walker.policy[:] = np.where(visits.any(axis=1), self.greedy, -1)
        walker.bias[:], walker.worth[:] = plan.bias, np.where(visits > 0, plan.worth, np.inf)
        walker.optimism[:] = walker.worth + LOCAL_BONUS * now**0.25 * plan.noise / np.sqrt(
            np.maximum(visits, 1)
        )

    def _pause(self) -> None:
        plan_if_due(self.memory)

    def learn_from(self, samples: Iterable[tuple[Any, ...]]) -> None:
        """Take in samples that another learner took from the same source."""
        self.memory.stretches.trial_end = self.memory.stretches.local_end = 0
        self.sampler.feed(self.table.rule, self.table, samples)

    def forget_plan(self) -> None:
        """The rewards in the table have been changed, so the plan and the latest samples are out of date."""
        self._plan = self._greedy = None
        self.memory.stretches.logged = self.memory.stretches.trial_steps = (
            self.memory.stretches.trial_cost
        ) = 0

    def value(self) -> Finding | None:
        plan = self._planned()
        return plan.finding if plan else None

    def scores(self) -> NDArray[np.float64]:
        plan = self._planned()
        return plan.scores if plan else self.memory.explorer.base

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        snapshot.data["planner"] = [self._reference, self._marks, self._rho]
        snapshot.data["held_out"] = {"shortfall": self._shortfall, "begun": self._holds_out}
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        held_out = snapshot.data.get("held_out")
        if held_out is None:  # Version 1 had the explorer alone.
            arrays = {
                name.replace("memory.", "memory.explorer."): part for name, part in snapshot.arrays.items()
            }
            snapshot, held_out = Snapshot(snapshot.data, arrays), {"shortfall": 0.0, "begun": False}
        super().restore(snapshot)
        self._reference, self._marks, self._rho = snapshot.data["planner"]
        self._shortfall, self._holds_out = held_out["shortfall"], held_out["begun"]

    def _planned(self) -> Plan | None:
        plan = self._plan
        if self.steps and (
            plan is None or plan.steps != self.steps or len(plan.bias) != len(self.sampler.walk.seen)
        ):
            try:
                self._plan = self._make_plan()
            except FreeCycleError:
                raise
            except (
                ValueError
            ):  # Nothing has cost anything yet, or the samples fall into classes that never meet.
                self._plan = None
        return self._plan

    def _make_plan(self) -> Plan:
        walker, explorer = self.memory, self.memory.explorer
        counts, visits = explorer.counts, explorer.visits
        whole = plans.solve_samples(counts, visits)
        core, best, share, step_cost = whole.core, whole.best, whole.best.visit_share, whole.step_cost
        bias = best.bias[core.place]
        worth, variance = worth_and_variance(counts, visits, bias, best.gain)
        own = worth[core.states], variance[core.states], core.visits, best.policy.astype(np.int64), share
        error, selection_bias = (figure / step_cost for figure in sampling_error(*own))
        is_random = bool(self._varies())
        is_free = not pair_totals(counts, self._costs(), visits.shape)[whole.pairs] @ share
        if is_free and best.gain > 0 and visits[whole.pairs][share > 0].min() >= FEW_CYCLES:
            raise FreeCycleError
        gain = best.gain - selection_bias
        unseen = UNSEEN * np.ptp(worth[visits > 0]) / self.steps / step_cost if is_random else 0.0
        high = (
            best.interval[1] + max(UPPER_ERRORS * error, best_rival(*own, UPPER_ERRORS) / step_cost) + unseen
        )

        caveats: tuple[str, ...] = ()
        chosen, low = whole, best.interval[0]
        if is_random and self._holds_out:
            chosen, low, caveats = self._choose_and_judge(whole, variance)
            low -= unseen
        elif is_random:  # As a version 1 save was made: the bias may be 2.5 times its estimate.
            low -= math.hypot(2.4 * error, selection_bias) + 1.5 * selection_bias
            high = best.interval[1] + 2.4 * error
        if missed := checks.shortfall(walker.stretches) or self._shortfall:
            low, caveats = low - missed, (*caveats, checks.OVERCLAIMED)

        kept = np.flatnonzero(core.states == (self._reference if self._reference >= 0 else self._named_row()))
        row = kept[0] if len(kept) and share[kept[0]] >= share.max() / 4 else share.argmax()
        cycle_cost, cycles = step_cost / share[row], core.visits[row, best.policy[row]]
        general, bounded = self._caveats(core, is_random, bias, gain)
        caveats, high = (*general, *caveats), high if bounded else math.inf
        if cycles < FEW_CYCLES or (not is_random and self.steps < FEW_STEPS):
            caveats = (
                *untried_caveat(self.untried(visits)),
                *(each for each in general if each == checks.TRAPPED),
                f"The policy's most visited state saw only {cycles:.0f} cycle(s), too few for an interval. "
                "The gain may be off either way. Give more steps.",
            )
            low, high = -math.inf, math.inf

        # Outside the core, follow the explorer's values, which lead back to it.
        scores = np.where(visits > 0, explorer.base, -np.inf)
        scores[chosen.pairs] = np.inf
        answer = Answer(float((gain - self._rho) * cycle_cost), float(error * cycle_cost), float(cycle_cost))
        finding = Finding(answer, float(gain), (float(min(low, gain)), float(high)), caveats, cycle_cost)
        return Plan(
            self.steps, finding, scores, worth, np.sqrt(variance), bias, int(core.states[row]), is_random
        )

    def _choose_and_judge(
        self, whole: plans.Optimum, variance: NDArray[np.float64]
    ) -> tuple[plans.Optimum, float, tuple[str, ...]]:
        """The best policy on the samples that were not held out, and a gain that the others show it to earn."""
        counts, visits = self.memory.explorer.counts, self.memory.explorer.visits
        held_visits = pair_totals(counts, self.memory.held["times"], visits.shape)
        choosing, judging = plans.split(counts, self.memory.held, held_visits)
        own = whole.core.visits
        followed = own >= FOLLOWED * own.max(axis=1, keepdims=True) if self._online else None
        try:
            chosen = plans.solve_again(whole, choosing, followed) if held_visits.any() else whole
        except ValueError:
            chosen = whole
        unjudged = (checks.UNJUDGED_PLAN,)
        if chosen.best.visit_share @ (held_visits[chosen.pairs] == 0) > UNJUDGED:
            return chosen, -math.inf, unjudged
        try:
            judged = plans.solve_again(whole, judging, np.arange(own.shape[1]) == chosen.best.policy[:, None])
        except ValueError:
            return chosen, -math.inf, unjudged
        share, held = np.maximum(judged.best.visit_share, chosen.best.visit_share), held_visits[chosen.pairs]
        spread = variance[chosen.pairs] / np.where(held > 0, held, visits[chosen.pairs])
        # The few pairs that lent their own samples may all have been flattered at once.
        margin = math.sqrt(share**2 @ spread) + share @ (np.sqrt(spread) * (held == 0)) / LOWER_ERRORS
        return chosen, judged.best.interval[0] - LOWER_ERRORS * margin / judged.step_cost, ()

    def _caveats(
        self, core: Any, is_random: bool, bias: NDArray[np.float64], gain: float
    ) -> tuple[tuple[str, ...], bool]:
        """What speaks against the plan, and whether the best gain has an upper bound all the same."""
        walker, visits = self.memory, self.memory.explorer.visits
        unbounding = checks.coverage_caveats(walker, core, is_random)
        if self._online:
            unbounding += checks.online_caveats(walker, WELL_SAMPLED)
        if is_random:
            unbounding += checks.sample_caveats(walker, bias, gain, self.stride)
        untried, (since, tried_then) = self.untried(visits), self._marks[0]
        finding_more = untried.any() and self.tried - tried_then > STILL_FINDING * (self.steps - since)
        caveats = (*untried_caveat(untried), *unbounding)
        if self.sampler.states.has_twins:
            caveats += (checks.MASK_VARIES,)
        named = self._named_row()
        if self._named is not None and (named < 0 or visits[named].sum() < 2):
            caveats += ("The recurrent state that was named did not recur, so another was used.",)
        return caveats, not (unbounding or finding_more)

    def _named_row(self) -> int:
        states = self.sampler.states
        return -1 if self._named is None else next(iter(states.rows_of(states.key(self._named))), -1)

    def _varies(self) -> bool:
        """Whether any pair has had two different outcomes."""
        counts = self.memory.explorer.counts
        moments = counts.moments[: counts.size[0]]
        return counts.size[0] > self.tried or moments["reward_squares"].any() or moments["cost_squares"].any()

    def _costs(self) -> NDArray[np.float64]:
        moments = self.memory.explorer.counts.moments
        return moments["first_cost"] + np.abs(moments["cost"])

"""The outer loop of optimal nudging, and the driver that runs any learner under it.

This is where ρ moves. A *phase* learns from the nudged reward r − ρk at a fixed ρ. Its result goes to
``NudgingLoop.finish``, and the ``GainSearch`` then chooses the next ρ. The driver decides how long phases are and when
to stop, and evaluates the final policy on fresh samples.

References:
    Uribe Muriel, Lozano and Anderson (2015). Optimal nudging: solving average-reward semi-Markov decision processes as
    a minimal sequence of cumulative tasks. arXiv 1504.05122.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.method import Method, Phase, Report, Result, Run
from nudge_gym.agents.saving import Snapshot, prefixed, under
from nudge_gym.agents.task import Environment, Task
from nudge_gym.core.checks import keyword_options
from nudge_gym.core.costs import Cost
from nudge_gym.core.policy import Policy
from nudge_gym.core.portable import Data
from nudge_gym.sampling.trial import NO_UPPER_BOUND, Trial
from nudge_gym.search import Answer, GainSearch, Rule
from nudge_gym.search.gain_search import STANDARD_ERRORS


class NudgingLoop:
    """Owns the search and the history. Every agent and the SB3 callback move ρ through one of these.

    With ``finds_floor``, the first finding sets the search's least cycle cost.
    """

    def __init__(self, search: GainSearch, finds_floor: bool = False) -> None:
        self.search = search
        self.finds_floor = finds_floor
        self.phases: list[Phase] = []
        self.rho = math.nan
        """The ρ of the phase that was last begun."""
        self.caveats: tuple[str, ...] = ()
        self.precision = math.inf
        self.done = False
        """Whether the search has stopped on an answer that can be trusted, or has used up its solves."""

    @property
    def gain(self) -> float:
        return self.phases[-1].gain if self.phases else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        return self.phases[-1].interval if self.phases else (-math.inf, math.inf)

    def begin(self) -> float:
        self.rho = self.search.ask()
        return self.rho

    def finish(self, finding: Finding, samples: int, rho: float | None = None) -> Phase:
        """Tell the search, and record the phase. Give ``rho`` if it is not the one that the phase began at."""
        rho = self.rho if rho is None else rho
        search = self.search
        if self.finds_floor and finding.min_cycle_cost and not search.solves:
            search.min_cycle_cost = finding.min_cycle_cost
        if finding.is_bound:
            search.assume(finding.answer.value)
            return self.note(finding, samples, rho)
        search.tell(**vars(finding.answer), rho=rho)
        self.done = search.stop_reason == "budget" or (finding.trusted and search.done)
        return self.note(finding, samples, rho)

    def note(self, finding: Finding, samples: int, rho: float) -> Phase:
        """Record a finding without telling the search."""
        answer, bracket = finding.answer, self.search.bracket
        gain = self.search.gain if finding.gain is None else finding.gain
        interval = finding.interval or bracket
        if not finding.interval and answer.error and answer.cycle_cost:
            margin = STANDARD_ERRORS * answer.error / answer.cycle_cost
            interval = min(interval[0], gain - margin), max(interval[1], gain + margin)
        self.phases.append(Phase(samples, rho, answer.value, answer.error, bracket, gain, interval))
        self.caveats = finding.caveats
        self.precision = interval[1] - interval[0] if finding.precision is None else finding.precision
        return self.phases[-1]

    def state(self) -> Data:
        """The search and the history, as JSON can hold them."""
        return {
            "search": self.search.state(),
            "history": [tuple(vars(each).values()) for each in self.phases],
        }

    def restore(self, state: Data, given: GainSearch | None) -> None:
        """``given`` supplies a user's own rule, which no state can hold."""
        self.search = GainSearch.from_state(state["search"], given)
        self.phases = [Phase.from_list(row) for row in state["history"]]

    def __copy__(self) -> "NudgingLoop":
        """A loop that goes on independently."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), search=copy.copy(self.search), phases=list(self.phases))
        return twin


CHECK_GROWTH, FIRST_CHECK = 1.15, 10_000
"""With a tolerance, the interval is checked after this many steps, and each time they have grown by this factor.
An earlier check would stop on a few hundred steps that happen to agree."""
UNTRIED = (
    "The policy has had no trial on fresh samples, so its gain may be off either way. Let the run finish."
)
NO_ESTIMATE = "The samples so far give no estimate of the gain."
DIAGNOSTICS = "witness"
"""The name of the run diagnostics' arrays in a save, since version 3."""
UNLIMITED = 2**60
"""The steps of a budget that has only seconds."""
LAST_PHASE = 1.5
"""A phase takes all that is left of the budget if that is less than this many times its length."""


class NudgingRun(Run):
    """The run of any learner, SB3's too: train phase by phase on one loop, then try the policy on what is left."""

    @property
    @abstractmethod
    def loop(self) -> NudgingLoop: ...

    @abstractmethod
    def train(self, steps: int, tolerance: float | None, report: Report) -> bool:
        """Use all of a budget but its share for the trial. Says whether a trial should follow."""

    @abstractmethod
    def _try_policy(self, report: Report) -> None: ...

    def learn(self, steps: int, tolerance: float | None, report: Report) -> None:
        if self.train(steps, tolerance, report):
            self._try_policy(report)

    @property
    def search(self) -> GainSearch:
        return self.loop.search

    @property
    def precision(self) -> float:
        return self.loop.precision


class PhaseRun(NudgingRun):
    """Drives a ``Learner``. A phase that one call of ``learn`` leaves open goes on in the next."""

    def __init__(self, task: Task, learner: Learner, loop: NudgingLoop, phase_steps: int | None) -> None:
        self.learner = learner
        self._task = task
        self._loop = loop
        self._phase_steps = phase_steps
        self._env: Any = task.wrapper or task.given
        self._budget = self._target = self._phase_end = 0
        self._open = self._tried = False
        self._seconds = math.inf
        """Those of the budget that is about to be given."""
        self._preview: NudgingLoop | None = None

    def result(self) -> Result:
        learner, loop = self.learner, self.loop
        description = (
            f"{learner.description}. {NO_UPPER_BOUND[:-1]}" if learner.trial_share else learner.description
        )
        caveats = (
            tuple(each for each in loop.caveats if each != NO_UPPER_BOUND) if loop.phases else (NO_ESTIMATE,)
        )
        return Result(description, loop.gain, loop.interval, caveats, tuple(loop.phases), learner.improvement)

    @property
    def num_timesteps(self) -> int:
        return self.learner.steps

    @property
    def policy(self) -> object:
        return self.learner.policy

    @property
    def action_values(self) -> np.ndarray | None:
        return self.learner.scores()

    @property
    def is_anytime(self) -> bool:  # type: ignore[override]
        return self.learner.anytime and not self.learner.trial_share

    @property
    def earned(self) -> tuple[float, float]:
        return self.learner.earned

    @property
    def pair_visits(self) -> np.ndarray | None:
        return self.learner.pair_visits

    @property
    def unsure(self) -> np.ndarray | None:
        return self.learner.unsure

    @property
    def recurrent_state(self) -> object:
        return self.learner.recurrent_state

    @property
    def acting(self) -> Policy | None:
        return self.learner.acting

    def predict(self, observation: object, deterministic: bool, action_masks: object) -> object:
        return self.learner.act(observation, action_masks)

    def exported(self) -> Data:
        return self.learner.exported()

    def budgets(self, seconds: float, most: float) -> Iterator[int]:
        if not self.learner.keeps_time:
            yield from super().budgets(seconds, most)
            return
        self._seconds = seconds
        yield int(min(most - self.learner.steps, UNLIMITED))

    def close_phase(self) -> None:
        """End an open phase, before somebody else takes steps."""
        if self._open:
            self._finish()

    @property
    def _reserve(self) -> int:
        """The steps of the budget that are kept for the trial."""
        reserve = self.learner.trial_steps(self._budget)
        return reserve - reserve % self.learner.stride

    def train(self, steps: int, tolerance: float | None, report: Report) -> bool:
        learner, loop = self.learner, self._loop
        steps -= steps % learner.stride
        seconds = self._seconds
        self._seconds = math.inf
        # A race's trials need not take whole strides, so what is left of a budget may have been rounded down.
        is_resumed = 0 <= self._target - learner.steps - steps < learner.stride and seconds == math.inf
        learner.on_progress = partial(report, None)  # type: ignore[method-assign]
        if not is_resumed:
            self._budget = steps
            self._target = learner.steps + steps
            self._tried = False
            self._open = self._open and (learner.anytime or not learner.keeps_time)
            learner.allow(steps if steps < UNLIMITED / 2 else math.inf, seconds)
        elif self._tried or (loop.done and not learner.trial_share):
            return False
        is_trained = not steps or (is_resumed and loop.done)
        if (
            is_trained or self._run_phases(self._target - self._reserve, tolerance, report)
        ) and self._reserve:
            return True
        if self.loop is not loop:
            report(self.loop.phases[-1])
        return False

    def _run_phases(self, end: int, tolerance: float | None, report: Report) -> bool:
        """Returns False if the user stopped it."""
        learner = self.learner
        while (learner.steps < end or learner.keeps_time) and not learner.is_finished:
            if not self._open:
                self._begin(end - learner.steps)
            before = learner.steps
            chunk = min(self._phase_end, end) - before
            if tolerance is not None and learner.anytime:
                chunk = min(chunk, max(FIRST_CHECK - before, int(before * (CHECK_GROWTH - 1))))
            learner.train(self._env, chunk + -chunk % learner.stride)
            if learner.steps == before and not learner.solved:
                raise ValueError("The learner's train took no step. It must count each one in its `steps`.")
            closes = learner.solved or learner.steps >= self._phase_end
            if not report(self._finish() if closes else None):
                return False
            may_stop = tolerance is not None and (learner.solved or learner.steps >= FIRST_CHECK)
            if (closes and self._loop.done) or (may_stop and self.loop.precision <= (tolerance or 0)):
                break
        return True

    def _begin(self, left: int) -> None:
        learner = self.learner
        length = self._phase_steps or learner.phase_length(self._budget)
        if not (learner.anytime or self._phase_steps) and left < LAST_PHASE * length:
            length = left
        length += -length % learner.stride
        self._phase_end = learner.steps + length
        self._pay_at(self._loop.begin())
        learner.begin(self._loop.rho, length)
        self._open = True

    def _pay_at(self, rho: float) -> None:
        if self._task.wrapper is not None:
            self._task.wrapper.rho = rho

    def _finish(self) -> Phase | None:
        finding = self.learner.value()
        self._open = False
        return self._record(self._loop, finding) if finding else None

    def _record(self, loop: NudgingLoop, finding: Finding) -> Phase:
        if voiding := self._task.diagnostics.findings():
            finding = replace(finding, interval=(-math.inf, math.inf), caveats=voiding)
        phase = loop.finish(finding if self.learner.anytime else self._diagnosed(finding), self.learner.steps)
        # Until its trial, nothing shows that the policy earns what the learner thinks.
        if self.learner.trial_share:
            loop.phases[-1] = replace(phase, interval=(-math.inf, math.inf))
            loop.caveats = (*finding.caveats, UNTRIED)
        return loop.phases[-1]

    def _diagnosed(self, finding: Finding) -> Finding:
        """The finding of a trial, in the light of all that the run has seen."""
        if (
            finding.is_diagnosed
            or finding.gain is None
            or finding.interval is None
            or math.isfinite(finding.interval[1])
        ):
            return finding
        low, caveats = self._task.diagnostics.judge(finding.gain, finding.interval[0])
        return replace(
            finding, interval=(low, math.inf), caveats=tuple(dict.fromkeys((*finding.caveats, *caveats)))
        )

    def _try_policy(self, report: Report) -> None:
        if self._open and self.learner.anytime:
            self._finish()
        end = min(self.learner.steps + min(self._reserve, self.learner.steps), self._target)
        steps = end - self.learner.steps
        loop = self._loop
        trial = Trial(self.learner.stride, max(steps, 0) // self.learner.stride)
        if not trial.length:
            return
        self.learner.try_policy(self._env, trial)
        self._tried = True
        verdict = trial.verdict()
        if verdict and loop.phases:
            last = loop.phases[-1]
            low, seen = self._task.diagnostics.judge(verdict.gain, verdict.low)
            earlier = (each for each in loop.caveats if each != UNTRIED)
            shown = (
                max(last.gain, low) if self.learner.estimates_optimum else verdict.gain,
                (low, math.inf),
                tuple(dict.fromkeys((*earlier, *verdict.caveats, *seen))),
            )
            report(loop.note(Finding(Answer(last.value, last.error), *shown), self.learner.steps, last.rho))

    @property
    def loop(self) -> NudgingLoop:
        """The loop, with the open phase finished if the learner can answer at any time."""
        if not (self._open and self.learner.anytime):
            return self._loop
        if self._preview is None or self._preview.phases[-1].samples != self.learner.steps:
            finding = self.learner.value()
            self._preview = copy.copy(self._loop) if finding else None
            if self._preview and finding:
                self._record(self._preview, finding)
        return self._preview or self._loop

    def snapshot(self) -> Snapshot:
        inner = self.learner.snapshot()
        loop = self._loop
        data = {
            "learner": inner.data,
            **loop.state(),
            "caveats": loop.caveats,
            "done": loop.done,
            "tried": self._tried,
            "plan": [self._budget, self._target, self._phase_end, loop.rho, self._open, loop.finds_floor],
        }
        return Snapshot(data, inner.arrays | prefixed(DIAGNOSTICS, self._task.diagnostics.arrays()))

    def restore(self, snapshot: Snapshot) -> None:
        data, loop = snapshot.data, self._loop
        own = {
            name: array for name, array in snapshot.arrays.items() if not name.startswith(f"{DIAGNOSTICS}.")
        }
        self.learner.restore(Snapshot(data["learner"], own))
        if seen := under(DIAGNOSTICS, snapshot.arrays):  # Release 0.2 kept none.
            self._task.diagnostics.restore(seen)
        loop.restore(data, loop.search)
        loop.caveats = tuple(data["caveats"])
        self._budget, self._target, self._phase_end, loop.rho, self._open, loop.finds_floor = data["plan"]
        # Version 1 did not say whether the run had stopped. The learners that stopped early were not anytime.
        stopped = loop.search.done and not self.learner.anytime and not loop.search.solves[-1].error
        loop.done = data.get("done", stopped or loop.search.stop_reason == "budget")
        self._tried = data.get("tried", False)
        # A run of version 3 or before had no plan.
        if self.learner.keeps_time and "race" not in data["learner"]:
            self._open = self._open and self.learner.anytime
            self._target = 0
        if self._open:
            self._pay_at(loop.rho)


def new_search(rule: str | Rule | GainSearch | None, default: str = "dinkelbach") -> GainSearch:
    return copy.copy(rule) if isinstance(rule, GainSearch) else GainSearch(default if rule is None else rule)


def phase_run(
    build: Callable[..., Learner],
    env: Environment,
    seed: int | None,
    *,
    recurrent_state: object = None,
    cost: Cost = "cost",
    rule: str | Rule | GainSearch | None = None,
    phase_steps: int | None = None,
    period: float | None = None,
    **options: object,
) -> PhaseRun:
    """The run of the learner that ``build(task, seed, **options)`` makes."""
    task = Task(env, recurrent_state, cost, period)
    learner = build(task, seed, **options)
    loop = NudgingLoop(new_search(rule, learner.default_rule), finds_floor=not isinstance(rule, GainSearch))
    return PhaseRun(task, learner, loop, phase_steps)


def nudging_method(name: str, learner: Callable[..., Learner], source: str, **traits: Any) -> Method:
    """The registry's entry for what makes a learner. Its keyword-only arguments are the settings."""
    settings = ("rule", "phase_steps", "period", *keyword_options(learner))
    traits = {"family": "nudging", **traits}
    return Method(name, partial(phase_run, learner), source, settings=settings, nudges=True, **traits)

"""The nudging loop: ask for ρ, learn at ρ, tell the answer."""

import copy
import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.run import Phase, Snapshot
from nudge_gym.search import GainSearch
from nudge_gym.search.gain_search import STANDARD_ERRORS

CHECK_GROWTH = 1.15
"""With a tolerance, the interval is checked each time the samples have grown by this factor."""


class PhaseRun:
    """Drives a ``Learner``. A phase that one call of ``learn`` leaves open goes on in the next."""

    def __init__(
        self, learner: Learner, search: GainSearch, phase_steps: int | None, find_floor: bool
    ) -> None:
        self.learner = learner
        self.search = search
        self._phase_steps = phase_steps
        self._fits_budget = not (learner.anytime or phase_steps)
        self._find_floor = find_floor
        self._closed: list[Phase] = []
        self._caveats: tuple[str, ...] = ()
        self._budget = self._target = self._phase_end = 0
        self._rho = math.nan
        self._open = False
        self._preview: tuple[Phase, tuple[str, ...]] | None = None

    @property
    def num_timesteps(self) -> int:
        return self.learner.steps

    @property
    def history(self) -> list[Phase]:
        preview = self._look()
        return [*self._closed, preview[0]] if preview else list(self._closed)

    @property
    def gain(self) -> float:
        return history[-1].gain if (history := self.history) else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        return history[-1].interval if (history := self.history) else (-math.inf, math.inf)

    @property
    def caveats(self) -> list[str]:
        if not self.history:
            return ["The samples so far give no estimate of the gain."]
        preview = self._look()
        return list(preview[1] if preview else self._caveats)

    @property
    def policy(self) -> Any:
        return self.learner.policy

    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any:
        return self.learner.predict(observation, action_masks)

    def learn(self, steps: int, tolerance: float | None, report: Callable[[Phase | None], bool]) -> None:
        learner = self.learner
        if learner.steps + steps != self._target:
            self._budget, self._target = steps, learner.steps + steps
        elif self._finished():  # A resumed run that had already stopped.
            return
        while learner.steps < self._target:
            if not self._open:
                self._rho = self.search.ask()
                length = self._phase_steps or learner.phase_length(self._budget)
                if self._fits_budget and self._target - learner.steps < 1.5 * length:
                    length = self._target - learner.steps
                self._phase_end = learner.steps + length
                learner.begin(self._rho)
                self._open = True
            chunk = min(min(self._phase_end, self._target) - learner.steps, learner.chunk)
            if tolerance is not None and learner.anytime:
                chunk = min(chunk, max(256, int(learner.steps * (CHECK_GROWTH - 1))))
            learner.train(chunk)
            closes = learner.solved or learner.steps >= self._phase_end
            if not report(self._close() if closes else None) or (closes and self._finished()):
                break
            if tolerance is not None and self.interval[1] - self.interval[0] <= tolerance:
                break
        if preview := self._look():
            report(preview[0])

    def _finished(self) -> bool:
        return self.search.stop_reason == "budget" or (self.learner.trusted and self.search.done)

    def _close(self) -> Phase | None:
        finding = self.learner.finding()
        self._open = False
        if finding is None:
            return None
        self._closed.append(self._tell(self.search, finding))
        self._caveats = finding.caveats
        return self._closed[-1]

    def _look(self) -> tuple[Phase, tuple[str, ...]] | None:
        """The record that the open phase would get if it ended now."""
        if not (self._open and self.learner.anytime):
            return None
        if self._preview is None or self._preview[0].samples != self.learner.steps:
            finding = self.learner.finding()
            self._preview = (
                (self._tell(copy.copy(self.search), finding), finding.caveats) if finding else None
            )
        return self._preview

    def _tell(self, search: GainSearch, finding: Finding) -> Phase:
        answer = finding.answer
        if self._find_floor and finding.min_cycle_cost and not search.solves:
            search.min_cycle_cost = finding.min_cycle_cost
        search.tell(**vars(answer), rho=self._rho)
        gain = search.gain if finding.gain is None else finding.gain
        interval = finding.interval or search.bracket
        if not finding.interval and answer.error and answer.cycle_cost:
            margin = STANDARD_ERRORS * answer.error / answer.cycle_cost
            interval = min(interval[0], gain - margin), max(interval[1], gain + margin)
        return Phase(
            self.learner.steps, self._rho, answer.value, answer.error, search.bracket, gain, interval
        )

    def snapshot(self) -> Snapshot:
        inner = self.learner.snapshot()
        data = {
            "learner": inner.data,
            "search": self.search.state(),
            "history": [astuple(phase) for phase in self._closed],
            "caveats": self._caveats,
            "plan": [self._budget, self._target, self._phase_end, self._rho, self._open, self._find_floor],
        }
        return Snapshot(data, inner.arrays)

    def restore(self, snapshot: Snapshot) -> None:
        data = snapshot.data
        self.learner.restore(Snapshot(data["learner"], snapshot.arrays))
        self.search = GainSearch.from_state(data["search"])
        self._closed = [Phase.from_list(row) for row in data["history"]]
        self._caveats = tuple(data["caveats"])
        self._budget, self._target, self._phase_end, self._rho, self._open, self._find_floor = data["plan"]

"""Plain certainty equivalence, as a yardstick for the planner."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.planner.empirical import build_model, find_core
from nudge_gym.agents.learners.planner.learner import PlanningLearner
from nudge_gym.models import Solution, solve


class FrequencyLearner(PlanningLearner):
    """Takes the planner's samples, and solves their frequencies with no pseudo-counts and no interval."""

    description = "the exact solution of the plain frequencies of the planner's samples"

    def _optimum(self) -> tuple[Solution, NDArray[np.intp]]:
        core = find_core(self.memory.explorer.counts, self.memory.explorer.visits)
        return solve(build_model(self.memory.explorer.counts, core, np.zeros_like(core.visits))), core.states

    def value(self) -> Finding | None:
        finding = super().value()
        return finding and replace(finding, gain=self._optimum()[0].gain, interval=(-math.inf, math.inf))

    def scores(self) -> NDArray[np.float64]:
        scores = super().scores().copy()
        if super().value():
            best, states = self._optimum()
            scores[states] = np.arange(scores.shape[1]) == best.policy[:, None]
        return scores

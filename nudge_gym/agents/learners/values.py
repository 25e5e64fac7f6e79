"""A learner of values as a race sees it: what it must offer, and one turn of it."""

import math
from abc import abstractmethod

import numpy as np

from nudge_gym.agents.clock import budgets
from nudge_gym.agents.driver import LAST_PHASE
from nudge_gym.agents.learner import Learner
from nudge_gym.agents.saving import Arrays
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.arrays import Rows
from nudge_gym.core.policy import Chooser
from nudge_gym.core.portable import Data
from nudge_gym.sampling import Source
from nudge_gym.wrappers import NudgedRewardWrapper


class ValueLearner(Learner):
    """Its policy at any time can be frozen as arrays, which go on acting alike while it learns more."""

    source: Source
    phase_end = 0
    """The step at which its open phase ends."""

    @property
    def suffices(self) -> bool:
        """Whether no other learner could do better on this task, given the same samples."""
        return False

    @property
    def steps_to_answer(self) -> int:
        """The further steps that it needs before its policy shows what it can do."""
        return 0

    @abstractmethod
    def frozen(self) -> Arrays | None:
        """None if it has no policy yet."""

    @abstractmethod
    def chooser(self, frozen: Arrays) -> Chooser: ...

    @abstractmethod
    def exported_from(self, frozen: Arrays) -> Data: ...

    def exported(self) -> Data:
        frozen = self.frozen()
        if frozen is None:
            raise ValueError("The agent has no policy to export yet. Call learn first.")
        return self.exported_from(frozen)


class ValuesTurn:
    """One turn of the learner of values, laid out in its own phases.

    A learner plans its phases for a number of steps. Seconds become a few such targets, one after another.
    """

    def __init__(self, values: ValueLearner, steps: float, seconds: float) -> None:
        self._values = values
        self._allowance = Allowance(lambda: values.steps, steps, seconds)
        self._targets = budgets(seconds, lambda: values.steps) if seconds < math.inf else iter([int(steps)])
        self._target = values.steps
        self._aim()

    @property
    def is_over(self) -> bool:
        return self._left < self._values.stride or not self._allowance.seconds_left

    def phase_length(self) -> int:
        return self._values.phase_length(self._target)

    def begin(self, rho: float, steps: int) -> None:
        values = self._values
        if not values.anytime and self._left < LAST_PHASE * steps:
            steps = self._left - self._left % values.stride
        values.phase_end = values.steps + steps
        if steps:
            values.begin(rho, steps)

    def train(self, env: NudgedRewardWrapper, steps: int) -> bool:
        """Returns whether the phase has ended."""
        values = self._values
        if (count := min(steps, values.phase_end - values.steps, self._left)) >= values.stride:
            values.train(env, count - count % values.stride)
        if self._left < values.stride:
            self._aim()
        return values.phase_end - values.steps < values.stride

    def state(self) -> list[float]:
        return [self._allowance.steps_left, self._allowance.seconds_left, self._values.phase_end]

    @classmethod
    def restored(cls, values: ValueLearner, state: list[float]) -> "ValuesTurn":
        steps, seconds, phase_end = state
        values.phase_end = int(phase_end)
        return cls(values, steps, seconds)

    @property
    def _left(self) -> int:
        return self._target - self._values.steps

    def _aim(self) -> None:
        self._target = self._values.steps + int(min(next(self._targets, 0), self._allowance.steps_left))


def require_finite(observations: Rows) -> None:
    is_finite = np.isfinite(observations).all(axis=1)
    if not is_finite.all():
        raise ValueError(
            f"The observation {observations[is_finite.argmin()]!s:.200} holds a number that is not finite."
        )

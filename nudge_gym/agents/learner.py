"""What nudging asks of an inner learner."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from nudge_gym.agents.run import Snapshot
from nudge_gym.search import Answer
from nudge_gym.wrappers import NudgedRewardWrapper


@runtime_checkable
class InnerLearner(Protocol):
    """Any learner of undiscounted episodic tasks.

    Three more methods are optional: ``forget()`` for ``transfer=False``, and for saving ``get_state()`` and
    ``set_state(state)``, where the state is a dict of numeric arrays.
    """

    def train(self, env: NudgedRewardWrapper, steps: int) -> None:
        """Learn from at most this many steps of ``env``, which pays r − ρk at ``env.rho``."""

    def value(self) -> float | Answer:
        """The best value of an episode that starts at the recurrent state."""

    def act(self, observation: Any) -> Any:
        """The greedy action."""


@dataclass(frozen=True)
class Finding:
    """A phase's answer, with the learner's own estimate of the gain if it has one."""

    answer: Answer
    gain: float | None = None
    interval: tuple[float, float] | None = None
    caveats: tuple[str, ...] = ()
    min_cycle_cost: float | None = None


class NotRecurrentError(ValueError):
    def __init__(self, steps: int) -> None:
        super().__init__(
            f"The recurrent state did not recur in {steps:,} steps, so no cycle has a value. Name a state that "
            "every policy returns to, give more steps, or use the default learner, which needs no such state."
        )


class Learner(ABC):
    """An inner learner as the phase loop sees it."""

    default_rule = "dinkelbach"
    anytime = False
    """Whether a phase that is cut short still gives a sound answer."""
    trusted = False
    """Whether the search's stopping rules end the run."""
    solved = False
    """Whether the current phase needs no more steps."""
    chunk = sys.maxsize
    """The most steps to train between two reports of progress."""

    @property
    @abstractmethod
    def steps(self) -> int: ...

    @property
    @abstractmethod
    def policy(self) -> Any: ...

    @property
    def recurrent_state(self) -> Any:
        """The state that the learner itself chose to count cycles at, if any."""
        return None

    @property
    def unsure(self) -> Any:
        """For each state, whether the samples leave its best action open, if the learner can tell."""
        return None

    def phase_length(self, budget: int) -> int:
        """The paper's shares: a tenth of the budget to find D, then six equal phases."""
        return math.ceil(budget * (0.15 if self.steps else 0.1))

    @abstractmethod
    def begin(self, rho: float) -> None:
        """Start a phase."""

    @abstractmethod
    def train(self, steps: int) -> None: ...

    @abstractmethod
    def finding(self) -> Finding | None:
        """What the phase has shown so far, or None for nothing. Asking does not change later learning."""

    @abstractmethod
    def predict(self, observation: Any, action_masks: Any) -> Any: ...

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...


class OwnLearner(Learner):
    """A user's ``InnerLearner``. A bare value gets its error and cycle cost from the steps that were taken."""

    default_rule = "minmax"
    trusted = True

    def __init__(
        self,
        env: NudgedRewardWrapper,
        seed: int | None,
        inner: Any,
        *,
        transfer: bool = True,
        error_bars: bool = True,
    ) -> None:
        if env.renewal == "none":
            raise ValueError(
                'Your learner needs episodes: give recurrent_state=, which may be "episode_end".'
            )
        if not transfer and not hasattr(inner, "forget"):
            raise TypeError("transfer=False needs the learner to have a forget() method.")
        self._env, self._inner, self._seed = env, inner, seed
        self._transfer, self._error_bars = transfer, error_bars
        self._steps = 0
        self._recurred = False

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def policy(self) -> Any:
        start, size = (getattr(self._env.observation_space, name, None) for name in ("start", "n"))
        if start is None or size is None:
            return self._inner.act
        return np.array([self._inner.act(state) for state in range(start, start + size)])

    def begin(self, rho: float) -> None:
        if not self._steps:
            self._env.reset(seed=self._seed)
        elif not self._transfer:
            self._inner.forget()
        self._env.rho = rho
        self._env.statistics.clear()

    def train(self, steps: int) -> None:
        self._inner.train(self._env, steps)
        self._steps += steps

    def finding(self) -> Finding:
        measured, answer = self._env.statistics, self._inner.value()
        self._recurred |= measured.cycles > 0
        if measured.steps and not self._recurred:
            raise NotRecurrentError(measured.steps)
        cost = measured.mean_cycle_cost if measured.mean_cycle_cost > 0 else None
        if not isinstance(answer, Answer):
            error = measured.error * cost if cost and self._error_bars and measured.error < math.inf else 0.0
            answer = Answer(float(answer), error, cost)
        return Finding(answer, min_cycle_cost=cost and (measured.least_cycle_cost or cost / 10))

    def predict(self, observation: Any, action_masks: Any) -> Any:
        return self._inner.act(observation)

    def snapshot(self) -> Snapshot:
        if not hasattr(self._inner, "get_state"):
            raise TypeError("To be saved, the learner needs get_state() and set_state(state) methods.")
        return Snapshot({"steps": self._steps, "recurred": self._recurred}, dict(self._inner.get_state()))

    def restore(self, snapshot: Snapshot) -> None:
        self._steps, self._recurred = snapshot.data["steps"], snapshot.data["recurred"]
        self._inner.set_state(snapshot.arrays)

"""The rivals that read the model: Bertsekas' iteration and relative value iteration."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from nudge_gym.agents.dynamic import task_of
from nudge_gym.agents.tabular.indexing import index_spaces, look_up
from nudge_gym.models import solve
from nudge_gym.models.sweeps import ShortestPathIteration
from nudge_gym.wrappers import NudgedRewardWrapper


class SweepRun:
    """Sweeps until the steps are used up, or the bounds on the gain are within ``tolerance``."""

    def __init__(self, env: NudgedRewardWrapper, method: str, tolerance: float, **settings: Any) -> None:
        task, recurrent = task_of(env)
        self._model, self._tolerance = task.model, tolerance
        self._spaces = index_spaces(env.observation_space, env.action_space)
        self._iteration = None
        if method.startswith("ssp"):
            self._iteration = ShortestPathIteration(task.model, recurrent, method != "ssp-jacobi", **settings)
        self._budget = self.sweeps = 0
        self.gain = math.nan
        self.policy = task.model.fallback

    @property
    def num_timesteps(self) -> int:
        return self.sweeps * self._model.n_states

    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any:
        return look_up(self.policy, *self._spaces, observation, action_masks)

    def learn(self, steps: int, tolerance: None, report: Callable[[None], bool]) -> None:
        self._budget += steps
        most, iteration = self._budget // self._model.n_states, self._iteration
        if iteration is not None:
            while self.sweeps < most and iteration.bounds[1] - iteration.bounds[0] > self._tolerance:
                iteration.sweep()
                self.gain, self.policy, self.sweeps = (
                    iteration.gain,
                    iteration.split.policy,
                    iteration.split.sweeps,
                )
                report(None)
        elif most:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The gain is only proved")
                best = solve(
                    self._model, method="value-iteration", tolerance=self._tolerance, max_iterations=most
                )
            self.gain, self.policy, self.sweeps = sum(best.interval) / 2, best.policy, best.iterations

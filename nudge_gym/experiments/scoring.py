"""Scoring a learnt policy against its task's exact answers, where the task has them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.models import StartDependentGainError, evaluate, solve


class Scorer:
    def __init__(self, env: Any) -> None:
        self._task = env.unwrapped

    @cached_property
    def optimum(self) -> float | None:
        """The best gain, if the task has one that can be computed."""
        task = self._task
        if not isinstance(task, TabularEnv):
            return task.optimal_gain() if hasattr(task, "optimal_gain") else None
        try:
            return solve(task.model).gain
        except StartDependentGainError as error:
            warnings.warn(str(error), stacklevel=2)
            return None

    def actions(self, agent: Any) -> NDArray[Any] | None:
        """The action that the task carries out in each state, if its states can be listed."""
        task, policy = self._task, agent.policy
        if not isinstance(task, TabularEnv):
            return policy if isinstance(policy, np.ndarray) else None
        states = np.arange(task.model.n_states)
        if not isinstance(policy, np.ndarray):
            policy = agent.predict(
                np.array([task.observe(state) for state in states.tolist()]), deterministic=True
            )[0]
        return np.where(task.model.mask[states, policy], policy, task.model.fallback)

    def exact_gain(self, agent: Any) -> float:
        """The gain of the agent's greedy policy from the recurrent state."""
        task = self._task
        if isinstance(task, TabularEnv):
            return evaluate(task.model, np.asarray(self.actions(agent)), start=task.recurrent_index)
        return task.policy_gain(agent)

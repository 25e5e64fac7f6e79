"""A tabular task as a source, whose steps a compiled loop may take without calling the environment."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nudge_gym.core.estimate import Sums
from nudge_gym.core.masks import obeying
from nudge_gym.core.policy import Policy, TablePolicy
from nudge_gym.envs import sampling
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.sampling.single import EnvSource
from nudge_gym.sampling.source import OnStep, blocks
from nudge_gym.wrappers.counted import Counted
from nudge_gym.wrappers.nudged import NudgedRewardWrapper
from nudge_gym.wrappers.renewal import is_bare

WORTH_COMPILING = 100_000
"""Python takes this many steps in about the time that Numba needs to load."""
COMPILED_BLOCK = 1 << 18
"""Ctrl-C is heard between two blocks, which take milliseconds."""


class TableSource(EnvSource):
    """For an environment that ``is_plain_table``."""

    @property
    def task(self) -> Any:
        return self.env.unwrapped

    def catch_up(self) -> None:
        """A compiled loop has moved ``task.state``."""
        self.observation, self._info = self.task.observe(self.task.state), {}
        self.forget_arrays()

    def run(self, policy: Policy, sums: Sums, on_step: OnStep | None = None) -> None:
        task, pays = self.task, "numba" in sys.modules or sums.length >= WORTH_COMPILING
        table = policy.table if isinstance(policy, TablePolicy) else None
        if table is None or on_step or not pays or table.min() < 0 or table.max() >= task.model.n_actions:
            return super().run(policy, sums, on_step)
        actions = obeying(table.astype(np.int64), task.model.mask)
        for length in blocks(sums, COMPILED_BLOCK):
            states, rewards, costs = np.empty(length, np.int64), np.empty(length), np.empty(length)
            task.state = _compiled()(
                task.dynamics, actions, task.state, task.np_random, states, rewards, costs
            )
            self.steps += length
            self.catch_up()
            self._count(sums, rewards, costs, task.accrued(states, actions[states], costs))


def is_plain_table(env: Any, cost: Any) -> bool:
    """Whether skipping ``env.step`` would change nothing."""
    if type(env) is NudgedRewardWrapper:
        env, cost = env.env, env.cost
    task = env.unwrapped
    return (
        cost in (None, "cost")
        and is_bare(env, (Counted,))
        and isinstance(task, TabularEnv)
        and all(
            getattr(getattr(task, name), "__func__", None) is getattr(TabularEnv, name)
            for name in ("step", "reset", "observe")
        )
    )


def _follow(dynamics: Any, actions: Any, state: int, rng: Any, states: Any, rewards: Any, costs: Any) -> int:
    for step in range(len(states)):
        states[step] = state
        state, rewards[step], costs[step] = sampling.draw_transition(dynamics, state, actions[state], rng)
    return state


@cache
def _compiled() -> Callable[..., int]:
    from nudge_gym._compiled import njit, rule_function

    rule_function(sampling.draw_transition)
    return njit(sources=[Path(sampling.__file__)], _nrt=False)(_follow)

"""The methods that nudging is compared with."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.base import Agent, check_options, nudged, whole_number
from nudge_gym.agents.methods import METHODS, Method
from nudge_gym.agents.sweep_rivals import SweepRun
from nudge_gym.agents.tabular import generic
from nudge_gym.agents.tabular.counts import new_counts
from nudge_gym.agents.tabular.generic import Q_RULE, GainRule, Settings, new_tables
from nudge_gym.agents.tabular.indexing import look_up
from nudge_gym.agents.tabular.reusing import H_RULE, REPLAY_RULE, Model, Replay
from nudge_gym.agents.tabular.sampler import Sampler
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.costs import Cost


class RivalAgent(Agent):
    """An average-reward method that moves ρ at every step, or a discounted one, on any discrete environment.

    >>> import gymnasium as gym
    >>> rival = RivalAgent(gym.make("AccessControl-v0"), "differential-q", seed=0).learn(1_000_000)
    >>> round(rival.gain)
    3

    Args:
        env: A Gymnasium environment with discrete spaces.
        method: A name from ``nudge-gym list``.
        recurrent_state: As for ``NudgedRewardWrapper``. SSPQ, RVI Q-learning and the SSP iteration use it.
        cost: As for ``NudgedRewardWrapper``.
        seed: Seeds the learner and the environment.
        settings: Step sizes and the like, in place of the method's defaults.
    """

    def __init__(
        self,
        env: Any,
        method: str,
        *,
        recurrent_state: Any = None,
        cost: Cost = "cost",
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(env, seed, cost)
        if method not in METHODS:
            raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
        chosen = METHODS[method]
        sampling = (
            []
            if chosen.family == "sweeps"
            else [*(field.name for field in fields(Settings)), "restart_every"]
        )
        check_options(method, settings, dict.fromkeys([*sampling, *chosen.defaults]))
        self.method = method
        self.settings = {**chosen.defaults, **settings}
        wrapped = nudged(env, recurrent_state, cost)
        if chosen.family == "sweeps":
            self._run = SweepRun(wrapped, method, **self.settings)
        else:
            self._run = SampleRun(wrapped, chosen, self.seed, **self.settings)

    @property
    def sweeps(self) -> int:
        """The passes over the model, for the methods that read it."""
        return getattr(self._run, "sweeps", 0)

    def learn(self, total_timesteps: int, *, progress_bar: bool = False) -> "RivalAgent":
        """Take this many more steps. For a method that reads the model, a step is the backup of one state."""
        self._learn(
            whole_number(total_timesteps, "total_timesteps", 0), None, progress_bar, lambda phase: True
        )
        return self


class SampleRun:
    """One of the generic algorithm's settings, fed by a sampler."""

    def __init__(
        self,
        env: NudgedRewardWrapper,
        method: Method,
        seed: int | None,
        restart_every: int = 0,
        replays: int = 0,
        **settings: Any,
    ) -> None:
        self._sampler = sampler = Sampler(env, seed, restart_every)
        self._gain_rule = GainRule[method.gain_rule]
        split = self._gain_rule == GainRule.SHORTEST_PATH
        self.tables = tables = new_tables(sampler.walk, Settings(**settings), self._gain_rule, split=split)
        self.memory: Any = tables
        self._rule = Q_RULE
        self._greedy: NDArray[np.int64] | None = None
        if method.family == "model-based":
            self._rule = H_RULE
            self.memory = Model(
                tables, new_counts(tables.q.size), np.zeros_like(tables.q), np.zeros(len(tables.q))
            )
        elif method.family == "replay":
            self._rule = REPLAY_RULE
            buffer = np.zeros((1 << 14, 5))
            self.memory = Replay(tables, buffer, np.zeros(1, np.int64), whole_number(replays, "replays", 0))

    @property
    def num_timesteps(self) -> int:
        return self._sampler.steps

    @property
    def gain(self) -> float:
        totals = self.tables.totals
        if self._gain_rule == GainRule.FIXED:  # Plain discounting has no ρ: report what greedy steps earned.
            return (
                float(totals[generic.REWARD] / totals[generic.COST]) if totals[generic.COST] else float("nan")
            )
        return float(totals[generic.RHO])

    @property
    def policy(self) -> NDArray[Any]:
        return self._sampler.actions.elements(self._sampler.greedy(self.tables.q))

    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any:
        sampler = self._sampler
        if self._greedy is None:
            self._greedy = sampler.greedy(self.tables.q)
        return look_up(self._greedy, sampler.states, sampler.actions, observation, action_masks)

    def learn(self, steps: int, tolerance: None, report: Callable[[None], bool]) -> None:
        sampler, end = self._sampler, self.num_timesteps + steps
        self._greedy = None
        if not sampler.steps:  # The reference is the recurrent state where one is known, or else the first.
            sampler.start()
            known = sampler.recurrent_index
            self.tables.totals[generic.REFERENCE] = sampler.state if known is None else known
            if sampler.env.renewal == "none":
                sampler.reference = sampler.state
        while sampler.steps < end:
            sampler.run(self._rule, self, min(end - sampler.steps, sampler.chunk))
            report(None)

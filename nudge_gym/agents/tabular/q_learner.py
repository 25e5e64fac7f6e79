"""Q-learning and SARSA on the split task, as the paper runs them."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Finding, NotRecurrentError
from nudge_gym.agents.tabular import generic
from nudge_gym.agents.tabular.generic import Q_RULE, GainRule, Settings, new_tables
from nudge_gym.agents.tabular.learner import TabularLearner, untried_caveat
from nudge_gym.agents.tabular.sampler import Sampler
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.search import Answer
from nudge_gym.search.gain_search import STANDARD_ERRORS
from nudge_gym.wrappers import NudgedRewardWrapper

PAPER_RESTART = 10
PILOT_STEPS = 200
"""Steps after which a learner that was given no recurrent state picks one."""
FEW_CYCLES = 30
PATIENCE = 10_000
"""Steps after which a recurrent state that has never recurred is an error."""


class QLearner(TabularLearner):
    """Without error bars, this is the published learner with the settings of its access-control experiment.

    With them, step sizes fall with a pair's visits, phases are short, and a cycle's value is measured: the
    nudged rewards of greedy steps, corrected by the change in value. Unlike the table's own entry for the
    recurrent state, that figure does not lag behind a new ρ, and it has a standard error.
    """

    on_policy = False

    def __init__(
        self,
        env: NudgedRewardWrapper,
        seed: int | None,
        *,
        transfer: bool = True,
        error_bars: bool = True,
        learning_rate: float | None = None,
        epsilon: float = 0.1,
        restart_every: int | None = None,
    ) -> None:
        if restart_every is None:
            restart_every = PAPER_RESTART if isinstance(env.unwrapped, TabularEnv) and not error_bars else 0
        sampler = Sampler(env, seed, restart_every)
        settings = Settings(epsilon=epsilon, greedy_only=error_bars)
        if learning_rate is not None:
            settings = replace(settings, learning_rate=learning_rate)
        elif error_bars:
            settings = replace(settings, learning_rate=1.0, schedule="individual", decay=0.6)
        tables = new_tables(sampler.walk, settings, GainRule.FIXED, split=True, on_policy=self.on_policy)
        super().__init__(sampler, Q_RULE, tables)
        self.trusted = not error_bars
        self._transfer = transfer
        self._picks_state = env.renewal == "none"

    @property
    def recurrent_state(self) -> Any:
        return self.sampler.states.element(self.sampler.reference) if self.sampler.reference >= 0 else None

    def phase_length(self, budget: int) -> int:
        return super().phase_length(budget) if self.trusted else max(4 * PILOT_STEPS, self.steps // 4)

    def scores(self) -> NDArray[np.float64]:
        return self.memory.q

    def begin(self, rho: float) -> None:
        tables = self.memory
        if self._picks_state and self.steps and tables.totals[generic.CYCLES] < FEW_CYCLES:
            self._pick_state()
        if not self._transfer:
            tables.q[:] = 0
        elif not self.trusted and tables.arrivals.any():
            # At the right ρ the recurrent state is worth 0. What an earlier ρ added would take long to unlearn.
            tables.q[tables.visits > 0] -= self._start_value()
        tables.totals[:] = 0
        tables.totals[generic.RHO] = self.sampler.env.rho = rho
        tables.phase_visits[:] = 0

    def train(self, steps: int) -> None:
        end = self.steps + steps
        if self._picks_state and self.sampler.reference < 0 and end >= PILOT_STEPS:
            super().train(PILOT_STEPS - self.steps)
            self._pick_state()
        super().train(end - self.steps)

    def _pick_state(self) -> None:
        tables = self.memory
        self.sampler.reference = int(tables.phase_visits.argmax())
        tables.q[:] = tables.arrivals[:] = 0

    def _start_value(self) -> float:
        tables = self.memory
        best = np.where(tables.allowed, tables.q, -np.inf).max(axis=1)
        return float(np.average(best, weights=tables.arrivals))

    def finding(self) -> Finding | None:
        tables, totals = self.memory, self.memory.totals
        starts, cycles = np.flatnonzero(tables.arrivals), totals[generic.CYCLES]
        if not len(starts):
            if self._picks_state or self.steps < PATIENCE:
                return None
            raise NotRecurrentError(self.steps)
        if not totals[generic.COST]:
            return None
        caveats = untried_caveat(self.untried(tables.visits))
        if cycles < FEW_CYCLES:
            caveats += (f"The recurrent state recurred only {cycles:.0f} time(s) in the last phase.",)
        cycles = max(cycles, 1)
        cycle_cost = float(totals[generic.COST] / cycles)
        if self.trusted:
            value, error = self._start_value(), 0.0
        else:
            value = float(totals[generic.SURPLUS] / cycles)
            # A large value means that the table is still moving, so part of it counts as error.
            error = math.hypot(math.sqrt(totals[generic.SQUARES]) / cycles, value / STANDARD_ERRORS / 2)
        tried = tables.visits[starts] > 0
        first_costs = tables.total_cost[starts][tried] / tables.visits[starts][tried]
        floor = float(first_costs.min(initial=cycle_cost)) or cycle_cost / 100
        policy = hashlib.sha256(self.greedy.tobytes()).hexdigest()
        return Finding(Answer(value, error, cycle_cost, policy), caveats=caveats, min_cycle_cost=floor)


class SarsaLearner(QLearner):
    on_policy = True

"""A model-free learner whose values carry over to a new ρ.

It keeps reward-to-go and cost-to-go apart, and acts on their difference at the current ρ. Both are relative to
their mean per step, so no state has to recur: a step plays the part of a cycle. A third table, of novelty, steers
a quarter of the steps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.tabular.choice import best_score, epsilon_greedy, random_best
from nudge_gym.agents.tabular.learner import TabularLearner, untried_caveat
from nudge_gym.agents.tabular.loop import Rule, rule_function
from nudge_gym.agents.tabular.sampler import Sampler
from nudge_gym.search import Answer
from nudge_gym.search.gain_search import STANDARD_ERRORS
from nudge_gym.wrappers import NudgedRewardWrapper

DECAY = 0.7
"""A pair's step size is its visits to the power of minus this."""
STRETCH = 256
"""The steps in one stretch of seeking novelty, and in the first phase."""
NOVELTY_DISCOUNT, NOVELTY_RATE = 0.95, 0.3
CARRY = 0.75
"""The weight that the measurements so far keep at each new phase."""

RHO, STEPS, MEAN_REWARD, MEAN_COST, LAST_GAIN = range(5)
# The entries of ``TwoTables.measured``: sums over greedy steps, corrected by the change in the tables.
COUNT, REWARD, COST, SQUARES = range(4)


class TwoTables(NamedTuple):
    reward_to_go: NDArray[np.float64]
    cost_to_go: NDArray[np.float64]
    q: NDArray[np.float64]
    novelty: NDArray[np.float64]
    allowed: NDArray[np.bool_]
    visits: NDArray[np.float64]
    totals: NDArray[np.float64]
    measured: NDArray[np.float64]
    epsilon: float = 0.05


@rule_function
def _act(tables: TwoTables, state: int, luck: float) -> int:
    if int(tables.totals[STEPS]) // STRETCH % 4 == 0:
        return random_best(tables.novelty, tables.allowed, state, luck)
    return epsilon_greedy(tables, state, luck)


@rule_function
def two_tables_update(
    tables: TwoTables,
    state: int,
    action: int,
    reward: float,
    cost: float,
    arrival: int,
    ended: bool,
    luck: float,
) -> bool:
    totals, measured, rho = tables.totals, tables.measured, tables.totals[RHO]
    totals[STEPS] += 1
    tables.visits[state, action] += 1
    visits = tables.visits[state, action]
    best = random_best(tables.q, tables.allowed, arrival, luck)
    reward += tables.reward_to_go[arrival, best] - tables.reward_to_go[state, action]
    cost += tables.cost_to_go[arrival, best] - tables.cost_to_go[state, action]
    if tables.q[state, action] == best_score(tables.q, tables.allowed, state):
        measured[COUNT] += 1
        measured[REWARD] += reward
        measured[COST] += cost
        measured[SQUARES] += (reward - rho * cost) ** 2
    reward -= totals[MEAN_REWARD]
    cost -= totals[MEAN_COST]
    rate, mean_rate = visits**-DECAY, totals[STEPS] ** -DECAY
    tables.reward_to_go[state, action] += rate * reward
    tables.cost_to_go[state, action] += rate * cost
    totals[MEAN_REWARD] += mean_rate * reward
    totals[MEAN_COST] += mean_rate * cost
    if totals[STEPS] > STRETCH:  # Before that, ρ is a guess that would make learning depend on the units.
        tables.q[state, action] = tables.reward_to_go[state, action] - rho * tables.cost_to_go[state, action]
    novelty = 1 / np.sqrt(visits) + NOVELTY_DISCOUNT * best_score(tables.novelty, tables.allowed, arrival)
    tables.novelty[state, action] += NOVELTY_RATE * (novelty - tables.novelty[state, action])
    return False


class TwoTablesLearner(TabularLearner):
    anytime = True

    def __init__(self, env: NudgedRewardWrapper, seed: int | None, *, restart_every: int = 0) -> None:
        sampler = Sampler(env, seed, restart_every)
        tables = TwoTables(
            reward_to_go=np.zeros(sampler.shape),
            cost_to_go=np.zeros(sampler.shape),
            q=np.zeros(sampler.shape),
            novelty=np.full(sampler.shape, 1 / (1 - NOVELTY_DISCOUNT)),
            allowed=sampler.walk.allowed,
            visits=np.zeros(sampler.shape),
            totals=np.zeros(LAST_GAIN + 1),
            measured=np.zeros(SQUARES + 1),
        )
        super().__init__(sampler, Rule(_act, two_tables_update), tables)

    def phase_length(self, budget: int) -> int:
        return max(STRETCH, self.steps // 4)

    def scores(self) -> NDArray[np.float64]:
        return np.where(self.memory.visits > 0, self.memory.q, -np.inf)

    def begin(self, rho: float) -> None:
        tables = self.memory
        tables.totals[LAST_GAIN], tables.totals[RHO] = tables.totals[RHO], rho
        tables.q[:] = tables.reward_to_go - rho * tables.cost_to_go
        tables.measured[:] *= CARRY * (self.steps > STRETCH)

    def finding(self) -> Finding | None:
        tables = self.memory
        count, reward, cost, squares = map(float, tables.measured)
        if count < 2 or cost <= 0:
            return None
        rho, gain = float(tables.totals[RHO]), reward / cost
        # Values that are still moving move the gain too, so its recent drift counts as error.
        drift = max(abs(gain - rho), abs(gain - tables.totals[LAST_GAIN]))
        error = math.hypot(math.sqrt(squares) / cost, drift)
        untried = self.untried(tables.visits)
        high = math.inf if untried.any() else gain + STANDARD_ERRORS * error
        answer = Answer((gain - rho) * cost / count, error * cost / count, cost / count)
        return Finding(
            answer, gain, (gain - STANDARD_ERRORS * error, high), untried_caveat(untried), cost / count
        )

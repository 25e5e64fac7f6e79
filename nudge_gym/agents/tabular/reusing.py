"""The rivals that reuse samples: H-learning and AAC keep a model, and Differential Q-learning can replay."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.tabular.choice import best_score, epsilon_greedy
from nudge_gym.agents.tabular.counts import Counts, record, with_room
from nudge_gym.agents.tabular.generic import RHO, Tables, count_visit, move_gain, q_update
from nudge_gym.agents.tabular.loop import Rule, rule_function

_GOLDEN = (5**0.5 - 1) / 2


class Model(NamedTuple):
    tables: Tables
    counts: Counts
    total_reward: NDArray[np.float64]
    value: NDArray[np.float64]

    def with_room(self) -> "Model":
        return self._replace(counts=with_room(self.counts))


class Replay(NamedTuple):
    tables: Tables
    buffer: NDArray[np.float64]
    """One row per sample: state, action, reward, cost, arrival."""
    size: NDArray[np.int64]
    replays: int

    def with_room(self) -> "Replay":
        if self.size[0] < len(self.buffer):
            return self
        return self._replace(buffer=np.concatenate([self.buffer, np.zeros_like(self.buffer)]))


@rule_function
def _act(memory: Any, state: int, luck: float) -> int:
    return epsilon_greedy(memory.tables, state, luck)


@rule_function
def h_update(
    model: Model, state: int, action: int, reward: float, cost: float, arrival: int, ended: bool, luck: float
) -> bool:
    """Update the model, then ρ, then back up every action of the state (Tadepalli and Ok, 1998)."""
    tables, counts, value = model.tables, model.counts, model.value
    n_actions = tables.q.shape[1]
    greedy = tables.q[state, action] == best_score(tables.q, tables.allowed, state)
    mean_cost = count_visit(tables, state, action, cost)
    model.total_reward[state, action] += reward
    full = record(counts, state * n_actions + action, arrival, reward, cost)
    if greedy or not tables.greedy_only:
        move_gain(tables, reward, cost, mean_cost, value[arrival] - value[state])
    _back_up(model, state)
    value[state] = best_score(tables.q, tables.allowed, state)
    _back_up(model, arrival)  # The next action is greedy on the current model.
    return full


@rule_function
def _back_up(model: Model, state: int) -> None:
    tables, counts = model.tables, model.counts
    for action in range(tables.q.shape[1]):
        entry = counts.latest[state * tables.q.shape[1] + action]
        if entry >= 0:
            total = model.total_reward[state, action] - tables.totals[RHO] * tables.total_cost[state, action]
            while entry >= 0:
                total += counts.times[entry] * model.value[counts.arrival[entry]]
                entry = counts.earlier[entry]
            tables.q[state, action] = total / tables.visits[state, action]


@rule_function
def replay_update(
    replay: Replay,
    state: int,
    action: int,
    reward: float,
    cost: float,
    arrival: int,
    ended: bool,
    luck: float,
) -> bool:
    """Learn from the new sample, then from ``replays`` stored ones, evenly spread from a random start."""
    buffer, row = replay.buffer, replay.size[0]
    buffer[row, 0], buffer[row, 1], buffer[row, 4] = state, action, arrival
    buffer[row, 2], buffer[row, 3] = reward, cost
    replay.size[0] += 1
    place = luck * 4096  # The low digits of the luck, which the choice of action hardly depends on.
    for _ in range(replay.replays + 1):
        state, action, arrival = int(buffer[row, 0]), int(buffer[row, 1]), int(buffer[row, 4])
        q_update(replay.tables, state, action, buffer[row, 2], buffer[row, 3], arrival, False, luck)
        place += _GOLDEN
        row = int((place - int(place)) * replay.size[0])
    return replay.size[0] == len(buffer)


H_RULE = Rule(_act, h_update)
REPLAY_RULE = Rule(_act, replay_update)

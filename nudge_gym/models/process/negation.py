"""A process with the sign of each reward changed, for a learner that is asked to minimise."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from nudge_gym.models.process.statement import Process
from nudge_gym.models.process.walk import Replay, parts_of


def negated_process(process: Process) -> Process:
    twin = copy.copy(process)
    if process.step is not None:
        twin.step = partial(_step, process.step)
        twin.outcomes = Replay(twin.step, twin.start)
    else:
        twin.outcomes = partial(_outcomes, process.outcomes)
    if process.reward_rate is not None:
        twin.reward_rate = partial(_rate, process.reward_rate)
    return twin


def _step(step: Callable[..., Any], state: Any, action: Any, rng: Any) -> tuple[Any, float, float]:
    target, reward, cost = parts_of(step(state, action, rng))
    return target, 0.0 - reward, cost


def _outcomes(outcomes: Callable[..., Any], state: Any, action: Any) -> Iterator[tuple[Any, ...]]:
    for outcome in outcomes(state, action):
        yield (outcome[0], outcome[1], 0.0 - outcome[2], *outcome[3:]) if len(outcome) > 2 else outcome


def _rate(reward_rate: Callable[..., Any], state: Any, action: Any) -> Any:
    return 0.0 - reward_rate(state, action)

"""The access-control queue (paper, section 3.4; Sutton and Barto, Reinforcement Learning)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nudge_gym.core.arrays import Indices
from nudge_gym.envs.drawing import MARKED, bars
from nudge_gym.envs.task import ListedEnv, Outcome, check_types, list_model, require, require_size
from nudge_gym.models import SMDP

REJECT, ACCEPT = 0, 1


@dataclass(frozen=True)
class Parameters:
    servers: int = 10
    priorities: Sequence[float] = (8, 4, 2, 1)
    priority_odds: Sequence[float] = (0.4, 0.2, 0.2, 0.2)
    free_probability: float = 0.06
    same_step_release: bool = False
    """Whether a server can become free in the step that assigns it."""
    merge_full: bool = True
    """Whether one state stands for "no free server", whoever waits."""
    force_top_priority: bool = True
    """Whether the top priority must be accepted, which makes "no free server" recur under every policy."""

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.servers <= 1000, "servers must be from 1 to 1000")
        require(len(self.priorities) == len(self.priority_odds), "Give one of priority_odds per priority")
        require(len(set(self.priorities)) == len(self.priorities) > 0, "priorities must be distinct")
        require(min(self.priority_odds) > 0, "priority_odds must be positive")
        require(math.isclose(sum(self.priority_odds), 1), "priority_odds must sum to 1")
        require(0 < self.free_probability <= 1, "free_probability must be in (0, 1]")
        require_size((self.servers * len(self.priorities)) ** 2)


class AccessControlEnv(ListedEnv[Parameters]):
    """Accept or reject paying customers at a pool of servers.

    In a step, the customer at the head of the queue is accepted, pays their priority and takes a server, or is
    rejected. Then each busy server may become free, and the next customer arrives. Every step costs 1. The
    recurrent state has no free server.

    The defaults give the paper's 41 states, and a server cannot become free in the step that assigns it.
    ``merge_full=False`` gives the 44 states behind its Δ. This is the task of Sutton and Barto's second edition, as
    Shangtong Zhang's code for that book has it:

    >>> from nudge_gym import solve
    >>> book = AccessControlEnv(
    ...     same_step_release=True, priority_odds=[0.25] * 4, merge_full=False, force_top_priority=False
    ... )
    >>> round(solve(book.model).gain, 6)
    2.747642
    """

    task = Parameters

    def _model(self) -> SMDP:
        task = self.parameters
        customers = range(len(task.priorities))
        self._states = [
            (free, customer)
            for free in range(task.servers + 1)
            for customer in customers
            if free or not (task.merge_full and customer)
        ]
        labels = [f"{free} free, priority {task.priorities[customer]:g}" for free, customer in self._states]
        if task.merge_full:
            labels[0] = "0 free"
        return list_model(self._outcomes(), labels, ("reject", "accept"))

    def _outcomes(self) -> Iterator[Outcome]:
        task = self.parameters
        index = {state: number for number, state in enumerate(self._states)}
        for state, (free, customer) in enumerate(self._states):
            priority = task.priorities[customer]
            forced = task.force_top_priority and priority == max(task.priorities)
            offered = [ACCEPT] if forced else [REJECT, ACCEPT]
            for action in offered if free else [REJECT]:
                busy = task.servers - free + (action if task.same_step_release else 0)
                for freed in range(busy + 1):
                    chance = math.comb(busy, freed) * task.free_probability**freed
                    chance *= (1 - task.free_probability) ** (busy - freed)
                    for arrival, odds in enumerate(task.priority_odds):
                        after = index.get((free - action + freed, arrival), 0)
                        yield state, action, after, chance * odds, priority * action, 1.0

    def table_position(self, state: int) -> tuple[str, str]:
        free, customer = self._states[state]
        return f"{free} free", f"priority {self.parameters.priorities[customer]:g}"

    def _features(self, state: int) -> ArrayLike:
        free, customer = self._states[state]
        return [free / self.parameters.servers, *(np.arange(len(self.parameters.priorities)) == customer)]

    def _text(self) -> str:
        free = self._states[self.state][0]
        return f"[{'#' * (self.parameters.servers - free)}{'.' * free}] {self.state_name(self.state)}"

    def _cells(self) -> Indices:
        task = self.parameters
        free, customer = self._states[self.state]
        cells = bars((task.servers - free, task.servers), (0, len(task.priorities)))
        cells[1, customer] = MARKED
        return cells

"""Naor's (1969) admission problem with a choice of servers, in continuous time. The numbers are ours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.envs.drawing import bars
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.envs.task import Outcome, list_model, require, require_size, split_arguments


@dataclass(frozen=True)
class Parameters:
    arrival_rate: float = 2.5
    service_rates: Sequence[float] = (2.0, 1.0)
    capacity: int = 6
    """The room at each server, the customer in service included."""
    fee: float = 4.0
    holding_price: float = 1.0
    """Per customer and unit of time."""

    def __post_init__(self) -> None:
        servers = len(self.service_rates)
        require(servers > 0 and min(self.service_rates) > 0, "service_rates must be positive")
        require(self.arrival_rate > 0, "arrival_rate must be positive")
        require(self.capacity >= 1, "capacity must be at least 1")
        require_size((self.capacity + 1) ** servers * (servers + 1) ** 2)


class QueueEnv(TabularEnv):
    """Admit and route customers to unequal servers, in continuous time.

    An action says what happens to a customer who arrives next: rejection, or a place at one server for a fee.
    The step lasts until the next arrival or departure, an exponential time, and is charged the expected holding
    price. The recurrent state is the empty system.
    """

    def __init__(self, **arguments: Any) -> None:
        task, options = split_arguments(Parameters, arguments)
        self.parameters: Parameters = task
        servers = len(task.service_rates)
        self._states = list(product(range(task.capacity + 1), repeat=servers))
        actions = ["reject", *(f"server {number + 1}" for number in range(servers))]
        model = list_model(self._outcomes(), [f"queues {state}" for state in self._states], actions)
        super().__init__(model, **{"recurrent_state": 0, "random_durations": True, **options})

    def _outcomes(self) -> Iterator[Outcome]:
        task = self.parameters
        strides = [(task.capacity + 1) ** power for power in reversed(range(len(task.service_rates)))]
        for state, queues in enumerate(self._states):
            servers = list(zip(queues, task.service_rates, strides, strict=True))
            wait = 1 / (task.arrival_rate + sum(rate for queue, rate, _ in servers if queue))
            holding = task.holding_price * sum(queues) * wait
            places = [(n + 1, step) for n, (queue, _, step) in enumerate(servers) if queue < task.capacity]
            for action, step in [(0, 0), *places]:
                fee = task.fee if action else 0.0
                yield state, action, state + step, task.arrival_rate * wait, fee - holding, wait
                for queue, rate, stride in servers:
                    if queue:
                        yield state, action, state - stride, rate * wait, -holding, wait

    def table_position(self, state: int) -> tuple[str, str]:
        *others, last = self._states[state]
        return ", ".join(
            f"{n} at {server}" for server, n in enumerate(others, 1)
        ), f"{last} at {len(others) + 1}"

    def _features(self, state: int) -> Any:
        return np.divide(self._states[state], self.parameters.capacity)

    def _cells(self) -> NDArray[np.int_]:
        return bars(*((queue, self.parameters.capacity) for queue in self._states[self.state]))

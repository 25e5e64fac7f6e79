"""The re-entrant lines of Dai and Gluzman (2022), whose queues are unbounded."""

from typing import Any

from nudge_gym.envs.network import JobClass, Network
from nudge_gym.envs.standard import Rule, StandardEnv
from nudge_gym.envs.task import is_whole, require

ARRIVAL_RATE = 9 / 140
SERVICE_RATES = (1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0)
"""Of the three classes at odd stations, and at even ones."""
MOST_STATIONS = 7


class ReentrantLine(Network):
    def __init__(self, stations: int) -> None:
        require(
            is_whole(stations) and 2 <= stations <= MOST_STATIONS,
            f"stations must be a whole number from 2 to {MOST_STATIONS}, not {stations!r}",
        )
        self.stations, classes = stations, []
        for number in range(3 * stations):
            station, place = divmod(number, 3)
            becomes = number + 3 if station < stations - 1 else 1 if place == 0 else None
            arrivals = ARRIVAL_RATE if number in (0, 2) else 0.0
            classes.append(JobClass(station, arrivals, SERVICE_RATES[station % 2][place], becomes))
        super().__init__(classes)

    def rules(self) -> dict[str, Rule]:
        return {"last-buffer-first": Rule(self.last_buffer_first)}

    def last_buffer_first(self, state: Any) -> str:
        return self.by_priority(state, range(len(self.classes) - 1, -1, -1))


class ReentrantLineEnv(StandardEnv):
    """Schedule a line of stations that jobs pass through twice; queues are unbounded and no optimum is known.

    Each station serves three classes, and never idles while it has a job. Classes 1 and 3 arrive from outside,
    and class j becomes class j + 3. At the last station the first class returns as class 2, and the other two
    leave. An action names a class for each station. There is a decision at each arrival or completion. The
    cost is the time, and the reward is minus the jobs present times that.

    Args:
        stations: From 2 to 7.
        observation: ``"variables"`` or ``"features"``, as for ``Process-v0``.
        render_mode: As for ``Process-v0``.
    """

    def __init__(
        self, *, stations: int = 2, observation: str = "variables", render_mode: str | None = None
    ) -> None:
        require(
            observation != "index", "The states of a re-entrant line are unbounded, so they have no index"
        )
        super().__init__(ReentrantLine(stations), observation, render_mode)

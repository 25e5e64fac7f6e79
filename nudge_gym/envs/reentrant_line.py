"""The re-entrant lines of Dai and Gluzman (2022), whose queues are unbounded."""

import math

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.core.arrays import Floats, Indices
from nudge_gym.envs.network import JobClass, Network
from nudge_gym.envs.standard import Counts, Rule, StandardEnv, outlined
from nudge_gym.envs.task import is_whole, require
from nudge_gym.models import Process

ARRIVAL_RATE = 9 / 140
SERVICE_RATES = (1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0)
"""Of the three classes at odd stations, and at even ones."""
MOST_STATIONS = {"labels": 7, "priorities": 100}
"""By the form of an action. There are 3 to the power of the stations labels."""


def classes_of(stations: int) -> list[JobClass]:
    classes = []
    for number in range(3 * stations):
        station, place = divmod(number, 3)
        becomes = number + 3 if station < stations - 1 else 1 if place == 0 else None
        arrivals = ARRIVAL_RATE if number in (0, 2) else 0.0
        classes.append(JobClass(station, arrivals, SERVICE_RATES[station % 2][place], becomes))
    return classes


class ReentrantLine(Network):
    def __init__(self, stations: int) -> None:
        self.stations = stations
        super().__init__(classes_of(stations))

    def rules(self) -> dict[str, Rule]:
        return {"last-buffer-first": Rule(self.last_buffer_first)}

    def last_buffer_first(self, state: Counts) -> str:
        return self.by_priority(state, range(len(self.classes) - 1, -1, -1))


class PrioritisedLine:
    """The same line, uniformised: each station ticks at the rate of its quickest class, whatever it serves.

    Two policies on the same random numbers then meet the same arrivals and ticks.
    """

    def __init__(self, stations: int) -> None:
        self.stations = stations
        classes = classes_of(stations)
        rates = np.reshape([each.service_rate for each in classes], (stations, 3))
        ticks = np.array([*rates.max(axis=1), ARRIVAL_RATE, ARRIVAL_RATE])
        self._duration = float(1 / ticks.sum())
        self._chances = ticks / ticks.sum()
        self._finishing = rates / rates.max(axis=1, keepdims=True)
        self._becomes = np.array([-1 if each.becomes is None else each.becomes for each in classes])

    def process(self) -> Process:
        count = 3 * self.stations
        actions = spaces.Dict(priority=spaces.Box(-1, 1, (count,)))
        return outlined(Process.from_step(np.zeros(count, int), actions, self._tick), [(0, math.inf)] * count)

    def _tick(self, jobs: Indices, action: dict[str, Floats], rng: Generator) -> tuple[Indices, float, float]:
        reward = -jobs.sum() * self._duration
        station = rng.choice(len(self._chances), p=self._chances)
        if station >= self.stations:
            jobs[2 * (station - self.stations)] += 1
            return jobs, reward, self._duration
        queues = jobs.reshape(-1, 3)[station]
        place = np.where(queues > 0, action["priority"].reshape(-1, 3)[station], -np.inf).argmax()
        if queues[place] and rng.random() < self._finishing[station, place]:
            queues[place] -= 1
            if (becomes := self._becomes[3 * station + place]) >= 0:
                jobs[becomes] += 1
        return jobs, reward, self._duration

    def rules(self) -> dict[str, Rule]:
        return {"last-buffer-first": Rule(self.last_buffer_first)}

    def last_buffer_first(self, _jobs: Indices) -> dict[str, Floats]:
        return {"priority": np.tile((-1.0, 0.0, 1.0), self.stations)}


def line(stations: int = 2, action: str = "labels") -> ReentrantLine | PrioritisedLine:
    require(action in MOST_STATIONS, "action must be 'labels' or 'priorities'")
    require(
        is_whole(stations) and 2 <= stations <= MOST_STATIONS[action],
        f"stations must be a whole number from 2 to {MOST_STATIONS[action]}, not {stations!r}",
    )
    return PrioritisedLine(stations) if action == "priorities" else ReentrantLine(stations)


class ReentrantLineEnv(StandardEnv):
    """Schedule a line of stations that jobs pass through twice; queues are unbounded and no optimum is known.

    Each station serves three classes, and never idles while it has a job. Classes 1 and 3 arrive from outside,
    and class j becomes class j + 3. At the last station the first class returns as class 2, and the other two
    leave. An action names a class for each station. There is a decision at each arrival or completion. The
    cost is the time, and the reward is minus the jobs present times that.

    Under its heuristic, ``last-buffer-first``, each station serves its class with the highest number.

    Args:
        stations: From 2 to 7, or to 100 with priorities.
        action: ``"labels"``, or ``"priorities"`` for a number from −1 to 1 for each class. A station then serves its
            class of highest priority that has a job, and steps come at a constant rate.
    """

    task = staticmethod(line)

    def __init__(self, **keywords: object) -> None:
        require(
            keywords.get("observation") != "index",
            "The states of a re-entrant line are unbounded, so they have no index",
        )
        self.flat_actions = keywords.get("action") == "priorities"
        super().__init__(**keywords)

"""The criss-cross network, with the loads of Dai and Gluzman (2022)."""

from typing import NamedTuple

from nudge_gym.envs.network import JobClass, Network
from nudge_gym.envs.standard import Counts, Rule, StandardEnv, exact_judge
from nudge_gym.envs.task import is_whole, require


class Load(NamedTuple):
    arrival_rate: float
    second_service_rate: float
    capacity: int


LOADS = {
    "IL": Load(0.3, 1.5, 15),
    "BL": Load(0.3, 1.0, 15),
    "IM": Load(0.6, 1.5, 30),
    "BM": Load(0.6, 1.0, 30),
    "IH": Load(0.9, 1.5, 130),
    "BH": Load(0.9, 1.0, 130),
}
FIRST_SERVICE_RATE = 2.0
TUNING_CAPACITY = 50
"""The best few settings of a heuristic are ranked exactly, on queues of at most this length."""
HIGHEST_THRESHOLD = 15
"""The best threshold is well below this at every load."""


class CrissCross(Network):
    def __init__(self, load: str = "BM", capacity: int | None = None) -> None:
        require(
            isinstance(load, str) and load in LOADS, f"load must be one of {', '.join(LOADS)}, not {load!r}"
        )
        arrivals, second, usual = LOADS[load]
        capacity = usual if capacity is None else capacity
        require(
            is_whole(capacity) and capacity >= 1, f"capacity must be a whole number from 1, not {capacity!r}"
        )
        self.load = load
        first = FIRST_SERVICE_RATE
        classes = (
            JobClass(0, arrivals, first, 1),
            JobClass(1, 0, second, None),
            JobClass(0, arrivals, first, None),
        )
        super().__init__(classes, int(capacity))

    def rules(self) -> dict[str, Rule]:
        small = CrissCross(self.load, int(min(self.capacity, TUNING_CAPACITY)))
        thresholds = range(int(min(self.capacity, HIGHEST_THRESHOLD)) + 1)

        return {
            "priority": Rule(
                self.priority, {"first": [1, 3]}, judge=exact_judge(small.process, small.priority)
            ),
            "threshold": Rule(
                self.threshold, {"threshold": thresholds}, judge=exact_judge(small.process, small.threshold)
            ),
        }

    def priority(self, state: Counts, first: int) -> str:
        return self.by_priority(state, (0, 2)) if first == 1 else self.by_priority(state, (2, 0))

    def threshold(self, state: Counts, threshold: int) -> str:
        """Class 1 comes first while the second server has fewer jobs than ``threshold``; else class 3."""
        return self.priority(state, 1 if state[1] < threshold else 3)


class CrissCrossEnv(StandardEnv):
    """Share a server between two classes of jobs, one of which feeds a second server; every gain is negative.

    Classes 1 and 3 arrive from outside and share server 1, which never idles while it can work. Class 1 then
    becomes class 2, at server 2. There is a decision at each arrival or completion. The cost is the time, and
    the reward is minus the jobs present times that. An arrival at a full queue is lost, and class 1 waits
    while queue 2 is full.

    Its heuristics are ``priority``, with the class that is served ``first``, and ``threshold``, with the length of
    queue 2 from which class 3 comes first.

    Args:
        load: ``"I"`` (imbalanced) or ``"B"`` (balanced), then ``"L"``, ``"M"`` or ``"H"`` (light, medium or
            heavy).
        capacity: The room in each queue. By default 15, 30 or 130, for light, medium and heavy loads.
    """

    task = CrissCross

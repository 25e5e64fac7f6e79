"""The N-model: two classes of jobs, and a second server that can help with the first."""

import math

from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.models import Process

FIRST_ARRIVALS, SECOND_ARRIVALS = 1.235, 0.38
OWN_RATE, HELPING_RATE = 1.0, 0.5
FIRST_PRICE, SECOND_PRICE = 3, 1
ACTIONS = "serve 1", "serve 2"
HIGHEST_THRESHOLD = 31
TUNING_STEPS = 200_000_000
"""The queues take some tens of thousands of steps to forget where they were."""


class NModel:
    def process(self) -> Process:
        process = Process.from_step(named(class_1=0, class_2=0), ACTIONS, _event)
        return outlined(process, [(0, math.inf)] * 2)

    def rules(self) -> dict[str, Rule]:
        return {"threshold": Rule(threshold_rule, {"threshold": range(HIGHEST_THRESHOLD + 1)}, TUNING_STEPS)}


def _event(state: Counts, action: str, rng: Generator) -> tuple[Counts, float, float]:
    """Every step has the rate of the busiest state, and may change nothing, so that two policies stay in step."""
    first, second = state
    total = FIRST_ARRIVALS + SECOND_ARRIVALS + 2 * OWN_RATE
    draw, helps = rng.random() * total, action == "serve 1"
    arrives_1, arrives = draw < FIRST_ARRIVALS, draw < FIRST_ARRIVALS + SECOND_ARRIVALS
    by_server_2 = draw >= total - OWN_RATE
    helped = helps & (draw >= total - HELPING_RATE) & (first > 1)
    leaves_1 = helped | ((not arrives) & (not by_server_2) & (first > 0))
    leaves_2 = (not helps) & by_server_2 & (second > 0)
    after = first + arrives_1 - leaves_1, second + (arrives - arrives_1) - leaves_2
    return after, -(FIRST_PRICE * first + SECOND_PRICE * second) / total, 1 / total


def threshold_rule(state: Counts, threshold: int) -> str:
    """The second server helps while class 1 has more jobs than ``threshold``, or class 2 has none."""
    return "serve 1" if (state[0] > threshold) | (state[1] == 0) else "serve 2"


class NModelEnv(StandardEnv):
    """Say which of two queues a second server works on; queues are unbounded, and every gain is negative.

    The classes arrive at rates 1.235 and 0.38, and cost 3 and 1 for each job and unit of time. Server 1 serves class
    1 at rate 1. Server 2 serves class 1 at rate 0.5 or class 2 at rate 1, pre-emptively. A job has one server. Time
    is uniformised: each step lasts 1 / 3.615, and has at most one event. The load is 0.95, so it mixes slowly.

    Its heuristic, ``threshold``, has the number of jobs of class 1 beyond which the second server helps.
    """

    task = NModel

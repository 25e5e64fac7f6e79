"""Starting and stopping servers that take minutes to boot, under a load with a daily cycle."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nudge_gym.core.arrays import Indices
from nudge_gym.envs.standard import Rule, StandardEnv, outlined
from nudge_gym.models import Process

DAY = 1440
MOST_STARTS = 4
MOST_STOPS = 2
BOOT_TIMES = (3, 4, 5)
JOBS_PER_SERVER = 10
MOST_WAITING = 200
MEAN_LOAD = 100.0
DAILY_SWING = 60.0
PERSISTENCE = 0.95
SHOCK = 0.06
START_PRICE = 2.0
WAITING_PRICE = 0.15
DROPPED_PRICE = 2.0
TUNING_STEPS = 10_000_000


@dataclass
class Cluster:
    minute: int
    surge: float
    """The logarithm of the factor by which the load is off its daily curve."""
    waiting: int
    servers: int
    booting: Indices
    """How many will be ready in this minute, in the next, and so on. Only their total is observed."""

    @property
    def load(self) -> float:
        return (MEAN_LOAD + DAILY_SWING * math.sin(2 * math.pi * self.minute / DAY)) * math.exp(self.surge)


class Autoscaling:
    def process(self) -> Process:
        start = Cluster(0, 0.0, 0, 11, np.zeros(max(BOOT_TIMES), int))
        changes = range(-MOST_STOPS, MOST_STARTS + 1)
        process = Process.from_step(start, changes, _minute, observe=_seen, period=DAY)
        return outlined(
            process, [(0, DAY - 1), (0, math.inf), (0, MOST_WAITING), (0, math.inf), (0, math.inf)]
        )

    def rules(self) -> dict[str, Rule]:
        ranges = {"headroom": (0.8, 1.3), "drain": (0.0, 0.5), "band": (0.0, 6.0)}
        return {"target-tracking": Rule(target_tracking, ranges, TUNING_STEPS)}


def _seen(cluster: Cluster) -> dict[str, float]:
    return {
        "minute": cluster.minute,
        "load": cluster.load,
        "waiting": cluster.waiting,
        "servers": cluster.servers,
        "booting": cluster.booting.sum(),
    }


def _minute(cluster: Cluster, change: int, rng: Generator) -> tuple[Cluster, float]:
    jobs = rng.poisson(cluster.load)
    cluster.surge = PERSISTENCE * cluster.surge + rng.normal(0, SHOCK)
    cluster.minute = (cluster.minute + 1) % DAY
    for _ in range(change):
        cluster.booting[rng.choice(BOOT_TIMES) - 1] += 1
    cluster.servers = max(cluster.servers + min(change, 0), 1) + cluster.booting[0]
    cluster.booting = np.append(cluster.booting[1:], 0)
    unserved = max(cluster.waiting + jobs - JOBS_PER_SERVER * cluster.servers, 0)
    cluster.waiting = min(unserved, MOST_WAITING)
    expense = cluster.servers + cluster.booting.sum() + START_PRICE * max(change, 0)
    expense += WAITING_PRICE * cluster.waiting + DROPPED_PRICE * (unserved - cluster.waiting)
    return cluster, -expense


def target_tracking(seen: dict[str, float], headroom: float, drain: float, band: float) -> int:
    """Start servers up to a target that follows the load and the queue. Stop those over it by more than a band."""
    target = (headroom * seen["load"] + drain * seen["waiting"]) / JOBS_PER_SERVER
    short = target - seen["servers"] - seen["booting"]
    if short > 0:
        return min(math.ceil(short), MOST_STARTS)
    return -min(max(math.floor(-short - band), 0), MOST_STOPS)


class AutoscalingEnv(StandardEnv):
    """Start or stop servers each minute, through days of 1,440 minutes; every gain is negative.

    An action starts up to 4 servers or stops up to 2, leaving at least one. A server is ready in its third, fourth
    or fifth minute, and then does 10 jobs a minute. Jobs are Poisson with the mean (100 + 60 sin(2π minute / 1440))
    exp(b), where b becomes 0.95 b plus a normal number of deviation 0.06. A minute costs 1 for each server, booting
    ones too, 2 for a start, 0.15 for each job left waiting, and 2 for each job dropped beyond 200. A policy sees the
    minute, the mean load, the jobs waiting, and the servers ready and booting.

    Its heuristic, ``target-tracking``, has a ``headroom`` over the load, a share of the queue to ``drain``, and a
    dead ``band``.
    """

    task = Autoscaling

"""One run of one method on one task, which any worker can carry out, and the store of finished runs."""

import hashlib
import json
import math
import sqlite3
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv

from nudge_gym import __version__
from nudge_gym.agents.agent import Agent, OptimalNudgingAgent, RivalAgent, make_agent
from nudge_gym.agents.method import Method, Settings
from nudge_gym.experiments.comparison.tasks import Task, value_stamp
from nudge_gym.experiments.workers import finished
from nudge_gym.sampling.evaluation import evaluate_gain

STORE_VERSION = 1
SIMULATION_STEPS = 10_000
"""A policy with no model is scored on this many steps, which is short beside the runs that are compared."""
CHECKPOINTS = 7
"""Enough points for a learning curve on a log scale. Each costs a scoring."""
MOST_COPIES = 8
STEPS_PER_COPY = 1000
"""A network decides for several copies of a task as fast as for one, so it is scored on copies at least this long."""

Point = dict[str, float]
"""The state of a run after some number of samples."""


@dataclass(frozen=True)
class Job:
    task: Task
    method: Method
    settings: Settings
    seed: int
    checkpoints: tuple[int, ...]
    simulation_steps: int = SIMULATION_STEPS

    @property
    def key(self) -> str:
        """Equal for two jobs only if they must give the same result."""
        method = [self.method.name, self.method.stamp, self.settings]
        parts = [__version__, np.__version__, self.task.fingerprint, *method, self.seed, self.checkpoints]
        if self.task.optimum is None and self.simulation_steps != SIMULATION_STEPS:
            parts.append(self.simulation_steps)
        return hashlib.sha256(json.dumps(parts, sort_keys=True, default=value_stamp).encode()).hexdigest()

    def agent(self, env: gymnasium.Env) -> OptimalNudgingAgent | RivalAgent:
        return make_agent(self.method, env, {**self.settings, "cost": self.task.cost, "seed": self.seed})


def run_batch(jobs: Sequence[tuple[str, Job]]) -> list[tuple[str, list[Point] | str]]:
    """Each job's key, with its points or, if it failed, the error."""
    results: list[tuple[str, list[Point] | str]] = []
    for key, job in jobs:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results.append((key, _run(job)))
        except Exception as error:
            results.append((key, f"{type(error).__name__}: {error}"))
    return results


def _run(job: Job) -> list[Point]:
    # A method that divides its budget into phases needs a run of its own for each point.
    agent = None
    points = []
    for samples in job.checkpoints:
        if agent is None or not agent.run.is_anytime:
            agent = job.agent(job.task.fresh())
            seconds = 0.0
        start = time.process_time()
        finished(agent.learn(max(samples - agent.num_timesteps, 0)))
        seconds += time.process_time() - start
        low, high = agent.interval if any(map(math.isfinite, agent.interval)) else (math.nan, math.nan)
        estimate = {"samples": samples, "gain": agent.gain, "gain_low": low, "gain_high": high}
        earned = dict(zip(("total_reward", "total_cost"), agent.run.earned, strict=True))
        points.append({**estimate, **_score(job, agent), **earned, "seconds": seconds})
    return points


def _score(job: Job, agent: Agent) -> Point:
    if job.task.optimum is not None:
        _, scorer = job.task.kept()
        gain = low = high = scorer.exact_gain(agent)
        lost = scorer.reward_lost(agent.run.pair_visits, agent.num_timesteps)
    else:
        env = job.task.make()
        copies = min(job.simulation_steps // STEPS_PER_COPY, MOST_COPIES)
        task: object = env
        if agent.run.model is not None and copies > 1 and not env.has_wrapper_attr("action_masks"):
            task = SyncVectorEnv([job.task.make] * copies)
        measured = evaluate_gain(agent, task, job.simulation_steps, seed=job.seed, cost=job.task.cost)
        gain = measured.gain
        low, high = measured.interval
        lost = math.nan
    return {"policy_gain": gain, "policy_gain_low": low, "policy_gain_high": high, "reward_lost": lost}


class Store:
    """Finished runs, kept in an SQLite file so that a killed comparison loses none of them."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def get(self, key: str) -> list[Point] | None:
        row = self._connection.execute("SELECT points FROM runs WHERE key = ?", (key,)).fetchone()
        return row and json.loads(row[0])

    def add(self, results: Iterable[tuple[str, list[Point]]]) -> None:
        with self._connection:
            rows = [(key, json.dumps(points)) for key, points in results]
            self._connection.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", rows)


@contextmanager
def open_store(path: Path | str) -> Iterator[Store]:
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            if version > STORE_VERSION:
                raise ValueError(f"{path} has format version {version}; this release reads {STORE_VERSION}.")
            connection.execute("CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, points TEXT NOT NULL)")
            if not version:
                connection.execute(f"PRAGMA user_version = {STORE_VERSION}")
            yield Store(connection)
    except sqlite3.DatabaseError as error:
        raise ValueError(f"Cannot use {path} ({error}). Move it away, or choose another --out.") from error

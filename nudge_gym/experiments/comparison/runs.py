"""One run of one method on one task, which any worker can carry out."""

import copy
import hashlib
import inspect
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from nudge_gym import __version__
from nudge_gym.agents import evaluate_gain
from nudge_gym.agents.tabular.indexing import index_spaces
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.experiments.comparison.contenders import NUDGING, make_agent
from nudge_gym.experiments.interrupts import finished
from nudge_gym.experiments.scoring import Scorer
from nudge_gym.models import solve
from nudge_gym.wrappers import NudgedRewardWrapper

SIMULATION_STEPS = 10_000

Point = dict[str, float]
"""The state of a run after some number of samples."""


@dataclass(frozen=True)
class Task:
    label: str
    spec: EnvSpec = field(repr=False)
    cost: str | float
    fingerprint: str
    optimum: float | None

    @classmethod
    def of(cls, label: str, env: gymnasium.Env[Any, Any], cost: str | float = "cost") -> "Task":
        """Describe an environment made by ``gym.make``, and fail now if no method could run on it."""
        index_spaces(env.observation_space, env.action_space)
        probe = NudgedRewardWrapper(env, cost=cost)
        mask = probe.reset(seed=0)[1].get("action_mask")
        env.action_space.seed(0)
        probe.step(env.action_space.sample(None if mask is None else np.asarray(mask, np.int8)))
        assert env.spec is not None
        return cls(
            label, env.spec, cost, _fingerprint(env, cost), Scorer(env).optimum if cost == "cost" else None
        )


def _fingerprint(env: Any, cost: str | float) -> str:
    """Changes with the task's parameters, its model, and the source file of a foreign environment."""
    arguments = sorted((name, value) for name, value in env.spec.kwargs.items() if name != "model")
    digest = hashlib.sha256(repr([env.spec.id, env.spec.max_episode_steps, arguments, cost]).encode())
    if isinstance(env.unwrapped, TabularEnv):
        for part in env.unwrapped.dynamics:
            digest.update(np.asarray(part).tobytes())
    if not type(env.unwrapped).__module__.startswith("nudge_gym."):
        with suppress(OSError, TypeError):
            digest.update(Path(inspect.getfile(type(env.unwrapped))).read_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Job:
    task: Task
    method: str
    settings: Mapping[str, Any]
    seed: int
    checkpoints: tuple[int, ...]

    @property
    def key(self) -> str:
        """Equal for two jobs only if they must give the same result."""
        parts = [__version__, np.__version__, self.task.fingerprint, self.method, self.settings, self.seed]
        return hashlib.sha256(json.dumps([*parts, self.checkpoints], sort_keys=True).encode()).hexdigest()


def run_batch(jobs: Sequence[Job]) -> list[tuple[str, list[Point] | str]]:
    """Each job's key, with its points or, if it failed, the error."""
    results: list[tuple[str, list[Point] | str]] = []
    for job in jobs:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results.append((job.key, _run(job)))
        except Exception as error:
            results.append((job.key, f"{type(error).__name__}: {error}"))
    return results


def _run(job: Job) -> list[Point]:
    env, agent, points = _environment(job.task), None, []
    # These learners divide their budget into phases, so each point needs a run of its own.
    afresh = job.method in NUDGING and job.settings.get("inner", "planner") not in ("planner", "two-tables")
    for samples in job.checkpoints:
        if agent is None or afresh:
            agent = make_agent(env, job.method, job.settings, job.task.cost, job.seed)
        finished(agent.learn(max(samples - agent.num_timesteps, 0)))
        learnt = _solve_counts(agent) if job.method == "empirical-model" else agent
        low, high = getattr(learnt, "interval", (math.nan, math.nan))
        estimate = {"samples": samples, "gain": learnt.gain, "gain_low": low, "gain_high": high}
        points.append({**estimate, **_score(job, env, learnt)})
    return points


def _score(job: Job, env: Any, learnt: Any) -> Point:
    if job.task.optimum is not None:
        gain = low = high = Scorer(env).exact_gain(learnt)
    else:
        policy = learnt if hasattr(learnt, "predict") else learnt.policy
        spare = gymnasium.make(job.task.spec)
        measured = evaluate_gain(policy, spare, SIMULATION_STEPS, seed=job.seed, cost=job.task.cost)
        gain, (low, high) = measured.gain, measured.interval
    return {"policy_gain": gain, "policy_gain_low": low, "policy_gain_high": high}


def _solve_counts(agent: Any) -> SimpleNamespace:
    model, states = agent._run.learner.empirical_model()
    best, policy = solve(model), agent.policy
    policy[states] = best.policy
    return SimpleNamespace(gain=best.gain, policy=policy)


def _environment(task: Task) -> Any:
    """A fresh one. Building a table is slow, so its model is kept and shared between runs."""
    built = _built.get(task.fingerprint)
    if built is None:
        _built.clear()
        _built[task.fingerprint] = built = gymnasium.make(task.spec).unwrapped
    if not type(built).__module__.startswith("nudge_gym.") or task.spec.max_episode_steps:
        return gymnasium.make(task.spec)
    return copy.copy(built)


_built: dict[str, Any] = {}

"""A training run of an SB3 algorithm in which ``OptimalNudgingAgent`` owns the loop."""

import math
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from nudge_gym.agents.evaluation import Actor
from nudge_gym.agents.run import Phase, Snapshot
from nudge_gym.agents.sb3 import saving
from nudge_gym.agents.sb3.callback import NudgingCallback
from nudge_gym.agents.sb3.ledger import Reading
from nudge_gym.agents.sb3.policies import AgentPolicy, GreedyStretch, copy_policy
from nudge_gym.agents.sb3.trial import Trial, move_to
from nudge_gym.agents.sb3.vec_env import with_nudging
from nudge_gym.search import GainSearch
from nudge_gym.wrappers.costs import Cost
from nudge_gym.wrappers.nudged import NudgedRewardWrapper, is_nudged
from nudge_gym.wrappers.statistics import GainStatistics

OPTIONS = ("n_envs", "callback", "gamma", "reward_unit")
TRIAL_SHARE = 0.08
"""The share of a budget that is kept for measuring the final policy."""
SHORTEST_TRIAL = 32
"""Steps per worker, below which a trial says too little."""
REPORT_EVERY = 256


class SB3Run:
    """Trains with a ``NudgingCallback``, then measures the final policy and keeps the best."""

    def __init__(
        self,
        env: Any,
        factory: Callable[[Any], Any] | None,
        *,
        seed: int | None = None,
        search: GainSearch | None = None,
        recurrent_state: Any = None,
        cost: Cost = "cost",
        phase_steps: int | None = None,
        **options: Any,
    ) -> None:
        if unknown := sorted(set(options) - set(OPTIONS)):
            raise TypeError(
                f"Unknown options for an SB3 learner: {', '.join(unknown)}. It takes {', '.join(OPTIONS)}."
            )
        self._seed = seed
        self._env = _nudged(env, options.pop("n_envs", None), recurrent_state, cost)
        self._user_callback = options.pop("callback", None)
        self._nudging = NudgingCallback(phase_steps=phase_steps, search=search, **options)
        self._kept: Reading | None = None
        """The measurement of the best policy, while that is the one to act with."""
        self.model: Any = None
        if factory is not None:
            self._build(factory)

    def _build(self, factory: Callable[[Any], Any]) -> None:
        if self._seed is not None:
            set_random_seed(self._seed % 2**32)
        model = factory(self._env)
        if not isinstance(model, BaseAlgorithm) or model.get_env() is None:
            raise TypeError(
                'inner must make an SB3 model for the environment that it is given, as lambda env: PPO("MlpPolicy", '
                f"env) does. It returned {model!r}."
            )
        if model.seed is None and self._seed is not None:
            model.set_random_seed(self._seed % 2**32)
        self._attach(model)

    def _attach(self, model: Any) -> None:
        self.model = model
        self._nudging.init_callback(model)
        given = unwrap_vec_normalize(self._env) if isinstance(self._env, VecEnv) else None
        self._normalizer = None if given else model.get_vec_normalize_env()

    @property
    def search(self) -> GainSearch:
        return self._nudging.search

    @property
    def history(self) -> list[Phase]:
        return self._nudging.history

    @property
    def num_timesteps(self) -> int:
        return self._nudging._ledger.samples

    @property
    def gain(self) -> float:
        return self._kept.gain if self._kept else self._nudging.gain

    @property
    def interval(self) -> tuple[float, float]:
        return self._kept.interval if self._kept else self._nudging.interval

    @property
    def caveats(self) -> list[str]:
        return self._nudging.caveats

    @property
    def policy(self) -> AgentPolicy:
        return AgentPolicy(self._nudging.best_policy if self._kept else self.model.policy, self._normalizer)

    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any:
        return self.policy.predict(observation, deterministic=deterministic, action_masks=action_masks)[0]

    def learn(self, steps: int, tolerance: float | None, report: Callable[[Phase | None], bool]) -> None:
        end = self.num_timesteps + steps
        rollout = self._rollout_steps()
        rollouts = min(steps // rollout, max(round((1 - TRIAL_SHARE) * steps / rollout), 1))
        if not rollouts and steps:
            warnings.warn(
                f"{steps:,} steps are fewer than one rollout of {rollout:,}, so nothing is learnt from them.",
                stacklevel=3,
            )
        supervisor = _Supervisor(self, end, tolerance, report)
        if rollouts:
            self._train(rollouts * rollout, supervisor)
        if supervisor.pass_on_phases() and not supervisor.cancelled:
            self._try_policies(end, tolerance if supervisor.precise else None, report)
            supervisor.pass_on_phases()

    def _rollout_steps(self) -> int:
        model = self.model
        if not isinstance(model, OffPolicyAlgorithm):
            return model.n_steps * model.n_envs
        frequency: Any = model.train_freq
        return model.n_envs * (frequency.frequency if frequency.unit.value == "step" else 1)

    def _train(self, steps: int, supervisor: "_Supervisor") -> None:
        model, nudging = self.model, self._nudging
        extra = self._user_callback or []
        extra = [model._init_callback(each) for each in (extra if isinstance(extra, list) else [extra])]
        # An off-policy model would write its log every four cycles; the callback writes it every phase.
        quiet = {"log_interval": None} if isinstance(model, OffPolicyAlgorithm) else {}
        self._kept = None
        start = model.num_timesteps
        try:
            model.learn(steps, [nudging, *extra, supervisor], reset_num_timesteps=start == 0, **quiet)
            if supervisor.mid_rollout:  # SB3 drops the step on which a callback stops it.
                move_to(model, supervisor.locals["new_obs"], supervisor.locals["dones"])
        except _Stop:
            supervisor.locals["callback"].on_training_end()
        except BaseException:
            GreedyStretch.end(model)
            move_to(model, None)
            raise
        finally:
            best, latest = nudging._best, nudging._ledger.latest
            self._kept = best if best and latest and best.lead_over(latest, 2) else None

    def _try_policies(
        self, end: int, tolerance: float | None, report: Callable[[Phase | None], bool]
    ) -> None:
        """Measure the last policy without exploration and, if an earlier one looked better, that one too."""
        nudging, workers = self._nudging, self.model.n_envs
        left = end - self.num_timesteps
        if left < 2 * SHORTEST_TRIAL * workers:
            return
        half = (
            left // 2
            if tolerance is None
            else min(left // 2, max(self.num_timesteps // 20, 2 * SHORTEST_TRIAL * workers))
        )
        policy = self.model.policy
        parts = [self._trial(policy, half)]
        reading = Reading.of(parts[0], nudging._splits)
        if not report(None) or reading is None:
            return
        if nudging._best is not None and nudging._best.lead_over(reading, 1):
            rival = self._trial(nudging.best_policy, half)
            if rival.gain > reading.gain:
                policy, parts = nudging.best_policy, [rival]
        measured = GainStatistics.pooled(parts)
        while end - self.num_timesteps >= 2 * workers and report(None):
            low, high = measured.interval()
            if tolerance is not None and high - low <= tolerance:
                break
            parts.append(self._trial(policy, min(half, end - self.num_timesteps)))
            measured = GainStatistics.pooled(parts)
        self._kept = nudging._best = Reading.of(measured, nudging._splits) or reading
        nudging.best_policy = copy_policy(self.model, policy, nudging.best_policy)
        nudging._ledger.note(nudging.rho, self._kept)
        nudging._finishing = True
        if hasattr(self.model, "_logger"):
            nudging._log(measured, measured.gain)

    def _trial(self, policy: Any, steps: int) -> GainStatistics:
        trial = Trial(self.model.get_env(), self.model)
        try:
            return trial.run(Actor(policy), steps)
        except BaseException:
            move_to(self.model, None)
            raise
        finally:
            self._nudging._ledger.samples += trial.steps

    def snapshot(self) -> Snapshot:
        snapshot = saving.write(self.model, self._nudging)
        snapshot.data["kept"] = self._kept
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        model = saving.read_model(snapshot, self._env)
        self._attach(model)
        saving.read_rest(snapshot, model, self._nudging)
        self._kept = snapshot.data["kept"] and Reading(*snapshot.data["kept"])
        seed = self._seed if model.seed is None else model.seed
        if seed is not None:  # A fresh stream, not a replay of the run's first random numbers.
            model.set_random_seed(
                int(np.random.SeedSequence([seed, self.num_timesteps]).generate_state(1)[0] // 2)
            )

    @classmethod
    def load(cls, env: Any, snapshot: Snapshot, **keywords: Any) -> "SB3Run":
        if isinstance(env, gym.Env) and snapshot.data["n_envs"] > 1:
            keywords.setdefault("n_envs", snapshot.data["n_envs"])
        run = cls(env, None, **keywords)
        run.restore(snapshot)
        return run


class _Stop(Exception):
    """Leaves ``model.learn`` between two rollouts, where a callback's False cannot."""


class _Supervisor(BaseCallback):
    """Reports progress between rollouts, and holds training to its budget."""

    def __init__(
        self, run: SB3Run, end: int, tolerance: float | None, report: Callable[[Phase | None], bool]
    ) -> None:
        super().__init__()
        self.run, self.end, self.tolerance, self.report = run, end, tolerance, report
        self.cancelled = self.precise = self.mid_rollout = False
        self._reported = len(run.history)
        self._next_report = 0

    def pass_on_phases(self) -> bool:
        while self._reported < len(self.run.history) and not self.cancelled:
            self._reported += 1
            self.cancelled = not self.report(self.run.history[self._reported - 1])
        return not self.cancelled

    def _on_rollout_start(self) -> None:
        if self._reported < len(self.run.history):
            low, high = self.run.interval
            steady = self.run._nudging._ledger.steady
            self.precise = steady and high - low <= (-math.inf if self.tolerance is None else self.tolerance)
            self.pass_on_phases()
        elif self.num_timesteps >= self._next_report:
            self._next_report = self.num_timesteps + REPORT_EVERY
            self.cancelled = not self.report(None)
        if self.cancelled or self.precise:
            raise _Stop
        self.mid_rollout = True

    def _on_rollout_end(self) -> None:
        self.mid_rollout = False

    def _on_step(self) -> bool:
        # Only a rollout that waits for an episode's end can reach the budget before its own end.
        overruns = self.run.num_timesteps + self.model.n_envs > self.end
        frequency = getattr(self.model, "train_freq", None)
        return not (overruns and frequency is not None and frequency.unit.value == "episode")


def _nudged(env: Any, n_envs: int | None, recurrent_state: Any, cost: Cost) -> Any:
    """What the factory is given."""
    if n_envs is not None and (not isinstance(n_envs, Integral) or n_envs < 1):
        raise ValueError(f"n_envs must be a whole number of at least 1, not {n_envs!r}.")
    if isinstance(env, VecEnv):
        if n_envs not in (None, env.num_envs):
            raise ValueError(
                f"n_envs={n_envs} does not match the VecEnv's {env.num_envs} workers; leave it out."
            )
        return with_nudging(env, recurrent_state, cost)
    if not isinstance(env, gym.Env):
        raise TypeError(f"An SB3 learner needs a Gymnasium environment or an SB3 VecEnv, not {env!r}.")
    if not is_nudged(env) or recurrent_state is not None or cost != "cost":
        env = NudgedRewardWrapper(env, recurrent_state=recurrent_state, cost=cost)
    if n_envs in (None, 1):
        return env
    try:
        copies = [env, *(deepcopy(env) for _ in range(n_envs - 1))]
    except Exception as error:
        raise ValueError(
            f"n_envs needs an environment that can be copied ({error}). Pass a VecEnv."
        ) from error
    workers = DummyVecEnv([partial(Monitor, each) for each in copies])
    workers.seed()  # Copies would otherwise share their random numbers.
    return workers

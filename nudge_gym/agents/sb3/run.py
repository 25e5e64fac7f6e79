"""A training run of an SB3 algorithm in which ``OptimalNudgingAgent`` owns the loop."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecNormalize,
    VecTransposeImage,
    unwrap_vec_normalize,
)

from nudge_gym.agents.driver import NudgingLoop, NudgingRun
from nudge_gym.agents.method import Report, Result
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.sb3 import logs, saving
from nudge_gym.agents.sb3.callback import NudgingCallback
from nudge_gym.agents.sb3.exporting import exported
from nudge_gym.agents.sb3.ledger import Reading
from nudge_gym.agents.sb3.normalizing import scaling_of
from nudge_gym.agents.sb3.policies import AgentPolicy, weights_of
from nudge_gym.agents.sb3.spaces import ActionsFromZero
from nudge_gym.agents.sb3.supervisor import Stop, Supervisor, log_name, rollout_steps
from nudge_gym.agents.task import Environment
from nudge_gym.core.checks import check_options, whole_number
from nudge_gym.core.codec import Codec
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import Sums
from nudge_gym.core.policy import Policy
from nudge_gym.core.portable import Data
from nudge_gym.sampling.calling import Predictor
from nudge_gym.sampling.rollouts import WARM_UP_SHARE
from nudge_gym.sampling.sb3.internals import GreedyStretch, move_to
from nudge_gym.sampling.sb3.trial import paused
from nudge_gym.sampling.sb3.vec_env import take_statistics, with_nudging
from nudge_gym.search import GainSearch
from nudge_gym.wrappers.nudged import NudgedRewardWrapper, is_nudged, refuse_old_gym
from nudge_gym.wrappers.statistics import GainStatistics

OPTIONS = ("n_envs", "callback", "gamma", "reward_unit")
TRIAL_SHARE = 0.08
"""The share of a budget that is kept for measuring the final policy."""
LEAST_TRAINING = 0.75
"""A trial is given up if it would leave training less than this share of the budget."""
SHORTEST_TRIAL = 32
"""Steps per worker, below which a trial says too little."""


class SB3Run(NudgingRun):
    """Trains with a ``NudgingCallback``, then measures the final policy and keeps the best."""

    model: Any

    def __init__(
        self,
        env: Environment,
        factory: Callable[[Any], Any] | None,
        *,
        built: Any = None,
        seed: int | None = None,
        search: GainSearch | None = None,
        recurrent_state: object = None,
        cost: Cost = "cost",
        phase_steps: int | None = None,
        **options: Any,
    ) -> None:
        check_options("An SB3 learner", options, OPTIONS)
        self._seed = None if seed is None else seed % 2**31
        if factory is not None and self._seed is not None:
            set_random_seed(self._seed)
        self._given = env
        self.start = 0 if built is not None else action_start(env)
        self._env = nudged_workers(env, options.pop("n_envs", None), recurrent_state, cost)
        callbacks = options.pop("callback", None) or []
        self._callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        if any(isinstance(each, NudgingCallback) for each in self._callbacks):
            raise ValueError("The agent has its own NudgingCallback; leave yours out.")
        self.nudging = NudgingCallback(phase_steps=phase_steps, search=search, **options)
        self.nudging.warns_at_end = False  # The agent does.
        self._acts_by_best = False
        if factory is not None:
            self._attach(self._checked(factory(self._env)))
        elif built is not None:
            self._attach(self._checked(built))

    def _checked(self, model: Any) -> Any:
        env = model.get_env() if isinstance(model, BaseAlgorithm) else None
        if env is None or not all(env.env_is_wrapped(NudgedRewardWrapper)):
            raise TypeError(
                "inner must make an SB3 model, or an InnerLearner, for the environment that it is given, as "
                f'lambda env: PPO("MlpPolicy", env) does. It returned {model!r}.'
            )
        if _plain_space(env) != _plain_space(self._env):
            raise ValueError(
                "inner changed the observations, so predict and load could not follow. Put such wrappers "
                "on the environment that you give the agent."
            )
        if model.seed is None:
            model.set_random_seed(self._seed)
        return model

    def _attach(self, model: Any) -> None:
        self.model = model
        self.nudging.init_callback(model)
        self.ledger = self.nudging.ledger
        self.best = self.nudging.best
        self.is_given_normalized = (
            isinstance(self._env, VecEnv) and unwrap_vec_normalize(self._env) is not None
        )

    @property
    def loop(self) -> NudgingLoop:
        return self.ledger.loop

    @property
    def num_timesteps(self) -> int:
        return self.ledger.samples

    def result(self) -> Result:
        loop = self.loop
        gain = self.nudging.best_gain if self._acts_by_best else loop.gain
        best = self.best.reading if self._acts_by_best else None
        return Result(
            "a Stable-Baselines3 model. It is model-free: it learns from r − ρk, and ρ centres its rewards",
            gain,
            best.interval if best else loop.interval,
            tuple(self.ledger.caveats),
            tuple(loop.phases),
        )

    @property
    def earned(self) -> tuple[float, float]:
        return self.ledger.earned

    @property
    def policy(self) -> object:
        return self.learnt

    @property
    def learnt(self) -> AgentPolicy:
        network = self.best.policy if self._acts_by_best else self.model.policy
        return AgentPolicy(network, self.model.get_vec_normalize_env(), self.is_given_normalized, self.start)

    @property
    def acting(self) -> Policy | None:
        if not self.learnt.has_memory:
            return None
        policy = Predictor(Codec.of(self._given), self.learnt, True, takes_batches=True)
        policy.has_memory = True
        return policy

    def predict(self, observation: object, deterministic: bool, action_masks: object) -> object:
        return self.learnt.predict(observation, deterministic=deterministic, action_masks=action_masks)[0]

    def exported(self) -> Data:
        """A ``VecNormalize`` is part of the file, also where it is part of the agent's environment."""
        scaling = scaling_of(self.model)
        data = exported(self.learnt.network, scaling, Codec.of(self._given))
        return data | {"scaling": None} if scaling and self.is_given_normalized else data

    def train(self, steps: int, tolerance: float | None, report: Report) -> bool:
        """One call of ``model.learn`` spans all phases, because SB3's schedules and callbacks run over a call."""
        self._supervisor = Supervisor(self.ledger, self.num_timesteps + steps, tolerance, report)
        rollout = rollout_steps(self.model)
        if rollouts := _training_rollouts(steps, rollout, self.model.n_envs):
            self._learn_model(rollouts * rollout, self._supervisor)
        elif steps >= self.model.n_envs:
            message = f"{steps:,} steps are fewer than one rollout of {rollout:,}, so nothing is learnt."
            warnings.warn(message, stacklevel=5)
        return self._supervisor.may_go_on()

    def _try_policy(self, report: Report) -> None:
        self._choose_policy(self._supervisor)
        self._supervisor.may_go_on()

    def _learn_model(self, steps: int, supervisor: Supervisor) -> None:
        model = self.model
        callbacks = [self.nudging, *map(_as_callback, self._callbacks), supervisor]
        # An off-policy model would write its log every four cycles; the callback writes it every phase.
        quiet: Data = {"log_interval": None} if isinstance(model, OffPolicyAlgorithm) else {}
        self._acts_by_best = False
        try:
            model.learn(
                steps, callbacks, reset_num_timesteps=model.num_timesteps == 0, **quiet, **log_name(model)
            )
            if supervisor.mid_rollout:  # SB3 drops the step on which a callback stops it.
                move_to(model, supervisor.locals["new_obs"], supervisor.locals["dones"])
                supervisor.cancelled = True
        except Stop:
            supervisor.locals["callback"].on_training_end()
        except BaseException:
            GreedyStretch.end(model)
            move_to(model, None)
            raise
        finally:
            best, latest = self.best.reading, self.ledger.latest
            self._acts_by_best = bool(best and latest and best.lead_over(latest, 2))

    def _choose_policy(self, supervisor: Supervisor) -> None:
        """Measure the last policy without exploration and, if an earlier one looked better, that one too."""
        shortest = SHORTEST_TRIAL * self.model.n_envs
        length = supervisor.steps_left // 2
        if length < shortest:
            return
        if supervisor.precise:
            length = min(length, max(round(TRIAL_SHARE / 2 * self.num_timesteps), shortest))
        policy = self.model.policy
        parts = [self._trial(policy, length)]
        reading = Reading.of(parts[0], self.ledger.splits)
        if reading is None:
            return
        if self.best.reading and self.best.reading.lead_over(reading, 1):
            rival = self._trial(self.best.policy, length)
            again = Reading.of(rival, self.ledger.splits)
            # Within the noise, the policy with more training is the better bet.
            if again and again.lead_over(reading, 1):
                policy = self.best.policy
                parts = [rival]
        measured = parts[0]
        while supervisor.steps_left >= 2 * self.model.n_envs and supervisor.may_go_on():
            if supervisor.precise and supervisor.within_tolerance(measured.interval()):
                break
            parts.append(self._trial(policy, min(length, supervisor.steps_left), is_new=False))
            measured = GainStatistics.pooled(parts)
        reading = Reading.of(measured, self.ledger.splits) or reading
        if policy is self.model.policy:
            self.best.keep(weights_of(policy), scaling_of(self.model), reading)
        else:
            self.best.keep(self.best.weights, self.best.scaling, reading)
        self._acts_by_best = True
        self.ledger.note(self.nudging.rho, reading)
        if hasattr(self.model, "logger"):  # It has none before its first call to learn.
            logs.log_phase(self.model, self.loop.phases, measured, reading.gain)
            self.model.dump_logs()

    def _trial(self, policy: BasePolicy, steps: int, is_new: bool = True) -> GainStatistics:
        env = self.model.get_env()
        # What a reset or another policy left behind is not this policy's gain.
        warm_up = round(WARM_UP_SHARE * steps) // env.num_envs if is_new else 0
        with paused(policy, True, env, self.model) as (follower, source):
            try:
                source.start()
                take_statistics(env)
                for length in warm_up, steps // env.num_envs - warm_up:
                    source.run(follower, Sums(env.num_envs, length))
                    self.ledger.count(measured := take_statistics(env))
                return measured
            finally:
                self.ledger.samples += source.steps

    def snapshot(self) -> Snapshot:
        self.nudging.store_state()
        snapshot = saving.write(self.model, self.best)
        snapshot.data["acts_by_best"] = self._acts_by_best
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        if isinstance(self._env, gym.Env):
            self._env = nudged_workers(self._env, snapshot.data["n_envs"], None, "cost")
        self._attach(saving.read_model(snapshot, self._env))
        saving.read_rest(snapshot, self.model, self.best)
        self._acts_by_best = snapshot.data["acts_by_best"]
        saving.reseed(self.model, self._seed, self.num_timesteps)


def _training_rollouts(steps: int, rollout: int, workers: int) -> int:
    """How many whole rollouts of a budget go to training. A small budget keeps nothing back for a trial."""
    least_trial = 2 * SHORTEST_TRIAL * workers
    rollouts = min(round((1 - TRIAL_SHARE) * steps / rollout), (steps - least_trial) // rollout)
    return rollouts if rollouts * rollout >= LEAST_TRAINING * steps else steps // rollout


def _plain_space(env: Any) -> gym.Space:
    """The observation space below the layers that the agent can apply by itself."""
    while isinstance(env, VecNormalize | VecTransposeImage):
        env = env.venv
    return env.observation_space


def _as_callback(callback: Any) -> BaseCallback:
    return callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)


def action_start(env: Any) -> Any:
    """What is added to SB3's actions. A ``VecEnv`` cannot be shifted, and the callback refuses one that needs it."""
    return getattr(env.action_space, "start", 0) if isinstance(env, gym.Env) else 0


def nudged_workers(env: Any, n_envs: int | None, recurrent_state: object, cost: Cost) -> Any:
    """What the factory is given."""
    n_envs = None if n_envs is None else whole_number(n_envs, "n_envs", 1)
    refuse_old_gym(env)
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
    if np.any(action_start(env)):
        env = ActionsFromZero(env)
    if n_envs is None:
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

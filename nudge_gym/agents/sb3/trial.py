"""Running a fixed policy on a ``VecEnv`` while learning stands still."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize

from nudge_gym.agents.actor import Actor, in_use_error
from nudge_gym.agents.measuring import Meter, Stretch
from nudge_gym.agents.sb3.internals import is_learning, last_observations, move_to
from nudge_gym.agents.sb3.vec_env import NudgedVecEnv, take_statistics, with_nudging
from nudge_gym.core.costs import Cost
from nudge_gym.wrappers.nudged import NudgedRewardWrapper
from nudge_gym.wrappers.relay import twin
from nudge_gym.wrappers.statistics import GainStatistics


class Trial:
    """Steps an environment that has nudging, with any normalisation frozen.

    ``trainee`` is the model that learns on the same workers, if there is one. Unless ``afresh``, the trial
    goes on from where it stood. The model is left where the trial ends.
    """

    def __init__(self, env: VecEnv, trainee: Any, afresh: bool = False) -> None:
        self.env = env
        self.trainee = trainee
        self.steps = 0
        self._observations = None if afresh else last_observations(trainee)
        self._starts = np.ones(env.num_envs, dtype=bool)

    def run(self, actor: Actor, steps: int, meter: Meter | None = None) -> GainStatistics:
        env = self.env
        asks = actor.takes_masks and env.has_attr("action_masks")
        masks, view = None, self._view(actor)
        with self._learning_suspended():
            if self._observations is None:
                self._observations = env.reset()
            take_statistics(env)
            for _ in range(steps // env.num_envs):
                if asks:
                    masks = np.stack(env.env_method("action_masks"))
                actions = actor.for_each(view(self._observations), env.num_envs, masks, self._starts)
                self.steps += env.num_envs
                self._observations, _, self._starts, infos = env.step(actions)
                if meter is not None:
                    meter.add_each(infos)
            return take_statistics(env)

    def _view(self, actor: Actor) -> Callable[[Any], Any]:
        """From the environment's observations to those that the policy expects: its own normaliser's, or raw."""
        theirs: Any = unwrap_vec_normalize(self.env)
        own = actor.normalizer
        convert = (lambda raw: raw) if own is None else own.normalize_obs
        if theirs is None:
            return convert
        is_reshaped = theirs.observation_space != self.env.observation_space
        if own is theirs or is_reshaped or (own is None and not actor.takes_raw):
            return lambda observations: observations
        return lambda _: convert(theirs.get_original_obs())

    @contextmanager
    def _learning_suspended(self) -> Iterator[None]:
        normalizer: Any = unwrap_vec_normalize(self.env)
        kept = normalizer and (normalizer.training, normalizer.returns.copy())
        if normalizer:
            normalizer.training = False
        try:
            yield
        except BaseException:
            self._observations = None
            raise
        finally:
            if normalizer:
                normalizer.training, normalizer.returns = kept
            if self.trainee is not None:
                move_to(self.trainee, self._observations, self._starts, normalizer)


@contextmanager
def running_on(actor: Actor, env: VecEnv, seed: int | None, cost: Cost | None) -> Iterator[Stretch]:
    """A trial from a reset, which disturbs no training."""
    trainee = None
    training_env = actor.model and actor.model.get_env()
    if training_env is not None and _workers(training_env) is _workers(env):
        try:
            env = _copy(env)
        except Exception as error:  # Worker processes and open files cannot be copied.
            if is_learning(actor.model):
                raise in_use_error(error) from error
            trainee, env = actor.model, training_env
    if all(env.env_is_wrapped(NudgedRewardWrapper)):
        env = with_nudging(env, None, "cost" if cost is None or cost == actor.cost else cost)
    else:
        env = with_nudging(env, "none", actor.cost if cost is None else cost)
    if seed is not None:
        env.seed(seed)
    trial = Trial(env, trainee, afresh=True)
    yield lambda rounds, meter: trial.run(actor, rounds * env.num_envs, meter)


def _workers(env: VecEnv) -> VecEnv:
    bottom = env.unwrapped
    return bottom.workers if isinstance(bottom, NudgedVecEnv) else bottom


def _copy(env: VecEnv) -> VecEnv:
    """A deep copy, layer by layer, because copying a ``VecNormalize`` drops what it wraps."""
    if isinstance(env, VecEnvWrapper):
        own = {name: value for name, value in vars(env).items() if name not in ("venv", "class_attributes")}
        return twin(env, **deepcopy(own), venv=_copy(env.venv))
    if not hasattr(_workers(env), "envs"):
        raise TypeError("its workers live in other processes")
    return deepcopy(env)

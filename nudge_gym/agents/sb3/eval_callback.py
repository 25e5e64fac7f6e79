"""SB3's ``EvalCallback``, for the gain."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, EventCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from nudge_gym._files import atomic_path
from nudge_gym.agents.sb3.normalizing import scaling_of
from nudge_gym.agents.sb3.policies import blank_policy, policy_with, weights_of
from nudge_gym.core.checks import whole_number
from nudge_gym.core.costs import Cost, check_cost_source
from nudge_gym.core.estimate import GainEstimate
from nudge_gym.core.portable import Data
from nudge_gym.sampling.rollouts import random_state_kept, rollout
from nudge_gym.sampling.sb3.trial import running_on
from nudge_gym.wrappers.nudged import NudgedRewardWrapper, refuse_old_gym

LOG_VERSION = 1


class GainEvalCallback(EventCallback):
    """Measures the gain on a separate environment now and then, and keeps the best model.

    It takes a number of steps, so the task need not have episodes. It works with or without ``NudgingCallback``,
    and does not change what is learnt. The last policy is measured too.

    Args:
        eval_env: An environment, a ``VecEnv`` or an id. By default one is made from the training environment's
            spec. It needs no ``VecNormalize``: the model's own is applied.
        eval_freq: Calls between evaluations. As in SB3, a call is one step of every worker.
        eval_steps: The steps that each evaluation measures, after its warm-up.
        best_model_save_path: A folder for ``best_model.zip``, its ``vecnormalize.pkl`` if it has one, and
            ``best_policy.pth``, which carries its normaliser inside.
        log_path: A folder for ``gain_evaluations.npz``.
        callback_on_new_best: As for ``EvalCallback``. SB3's callbacks that stop on a reward see the gain.
        callback_after_eval: Likewise.
        cost: As for ``NudgedRewardWrapper``. By default that of the wrapper on either environment.
        deterministic: Passed to ``predict``.
        warm_up: As for ``evaluate_gain``.
        seed: Every evaluation starts from this seed, so that policies meet the same noise. None for fresh noise.
        verbose: 1 prints a line for each evaluation.

    Attributes:
        evaluations: Pairs of the model's steps and a ``GainEstimate``.
        best_gain: The highest gain measured. Being the highest of several, it tends to flatter a little.
        best_policy: A copy of that policy, which takes raw observations; None before the first evaluation.
    """

    model: Any

    def __init__(
        self,
        eval_env: Any = None,
        *,
        eval_freq: int = 10_000,
        eval_steps: int = 10_000,
        best_model_save_path: str | os.PathLike[str] | None = None,
        log_path: str | os.PathLike[str] | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        cost: Cost | None = None,
        deterministic: bool = True,
        warm_up: int | None = None,
        seed: int | None = 0,
        verbose: int = 1,
    ) -> None:
        super().__init__(callback_after_eval, verbose=verbose)
        refuse_old_gym(eval_env)
        if not (eval_env is None or isinstance(eval_env, str | gym.Env | VecEnv)):
            raise TypeError(f"eval_env must be an environment, a VecEnv or an id, not {eval_env!r}.")
        if cost is not None:
            check_cost_source(cost)
        self.eval_env: Any = gym.make(eval_env) if isinstance(eval_env, str) else eval_env
        self.eval_freq = whole_number(eval_freq, "eval_freq", 1)
        self.eval_steps = whole_number(eval_steps, "eval_steps", 2 * getattr(eval_env, "num_envs", 1))
        self.best_model_save_path = best_model_save_path
        self.log_path = log_path
        self.callback_on_new_best = callback_on_new_best
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self._warm_up = None if warm_up is None else whole_number(warm_up, "warm_up", 0)
        self._cost = cost
        self._deterministic = deterministic
        self._seed = seed
        self.evaluations: list[tuple[int, GainEstimate]] = []
        self.best_gain = -math.inf
        self.best_policy: Any = None
        self._has_warned = False

    @property
    def best_mean_reward(self) -> float:
        """``best_gain``, by the name that SB3's stopping callbacks read."""
        return self.best_gain

    def _init_callback(self) -> None:
        if self.eval_env is None:
            self.eval_env = _remade(self.training_env)
        if isinstance(env := self.eval_env, gym.Env):
            if any(
                env.unwrapped is each.unwrapped for each in getattr(self.training_env.unwrapped, "envs", ())
            ):
                raise ValueError("eval_env is the environment that the model trains on. Make another.")
            self.eval_env = DummyVecEnv([lambda: env])
        shape = self.eval_env.observation_space.shape
        if shape and math.prod(shape) != math.prod(self.model.observation_space.shape or ()):
            raise ValueError(
                f"The model takes observations of shape {self.model.observation_space.shape}, and eval_env gives "
                f"{shape}. Give an eval_env with the wrappers that the training environment has."
            )
        if self._cost is None and _has_wrapper(self.training_env) and not _has_wrapper(self.eval_env):
            self._cost = self.training_env.get_attr("cost")[0]
        for folder in filter(None, [self.best_model_save_path, self.log_path]):
            Path(folder).mkdir(parents=True, exist_ok=True)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def _on_step(self) -> bool:
        return self.n_calls % self.eval_freq > 0 or self._evaluate()

    def _on_training_end(self) -> None:
        self._evaluate()

    def _evaluate(self) -> bool:
        """Returns whether training should go on."""
        running = running_on(self.model, self._deterministic, self.eval_env, self._seed, self._cost)
        with random_state_kept(self.model), running as (policy, source):
            estimate = rollout(policy, source, self.eval_steps, warm_up=self._warm_up)
        if estimate.caveats and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"At {self.model.num_timesteps:,} steps: {estimate.caveats[0]}", stacklevel=2)
        self.evaluations.append((self.model.num_timesteps, estimate))
        improves = estimate.gain > self.best_gain
        if estimate.gain >= self.best_gain:  # On a tie, the policy with more training.
            self.best_gain = estimate.gain
            self._keep()
        self._log(estimate, improves)
        goes_on = not improves or self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return goes_on and self._on_event()

    def _keep(self) -> None:
        model = self.model
        self.best_policy = policy_with(
            model, weights_of(model.policy), blank_policy(model, scaling_of(model))
        )
        if self.best_model_save_path is None:
            return
        normalizer = model.get_vec_normalize_env()
        saves = {"best_model.zip": model, "best_policy.pth": self.best_policy, "vecnormalize.pkl": normalizer}
        for name, thing in saves.items():
            if thing is not None:
                with atomic_path(Path(self.best_model_save_path) / name) as scratch:
                    thing.save(scratch)

    def _log(self, estimate: GainEstimate, improves: bool) -> None:
        steps, (low, high) = self.model.num_timesteps, estimate.interval
        figures = {"gain": estimate.gain, "gain_low": low, "gain_high": high, "best_gain": self.best_gain}
        figures |= {f"measures/{name}": each.gain for name, each in estimate.measures.items()}
        for name, figure in figures.items():
            self.logger.record(f"eval/{name}", figure)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
        if self.verbose:
            news = ", the best so far" if improves else ""
            print(f"Evaluation at {steps:,} steps: gain {estimate.gain:.5g} ({low:.5g} to {high:.5g}){news}")
        if self.log_path is not None:
            rows = np.array([(at, each.gain, *each.interval) for at, each in self.evaluations])
            with (
                atomic_path(Path(self.log_path) / "gain_evaluations.npz") as scratch,
                open(scratch, "wb") as file,
            ):
                np.savez(
                    file,
                    version=LOG_VERSION,
                    timesteps=rows[:, 0].astype(int),
                    gains=rows[:, 1],
                    intervals=rows[:, 2:],
                )

    def update_child_locals(self, locals_: Data) -> None:
        for child in filter(None, [self.callback, self.callback_on_new_best]):
            child.update_locals(locals_)


def _has_wrapper(env: VecEnv) -> bool:
    return all(env.env_is_wrapped(NudgedRewardWrapper))


def _remade(env: VecEnv) -> gym.Env:
    """Another of the first worker, without its ``Monitor``."""
    spec = env.get_attr("spec")[0]
    wrappers = (
        () if spec is None else tuple(each for each in spec.additional_wrappers if each.name != "Monitor")
    )
    if spec is None or any(each.kwargs is None for each in wrappers):
        raise ValueError(
            "GainEvalCallback cannot make another of the training environment: it did not come from gym.make, or "
            "has a wrapper that does not record its arguments. Give eval_env."
        )
    return gym.make(dataclasses.replace(spec, additional_wrappers=wrappers))

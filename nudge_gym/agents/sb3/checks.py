"""Set-ups that cannot work, refused or warned of by name."""

import inspect
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit
from stable_baselines3.common.callbacks import CallbackList, EvalCallback, EventCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, is_vecenv_wrapped

from nudge_gym.core.codec import Codec
from nudge_gym.sampling.calling import JOINT_MASK
from nudge_gym.sampling.policies import refuse_action_start
from nudge_gym.wrappers.continuing import LIFTED, ContinuingWrapper
from nudge_gym.wrappers.nudged import NudgedRewardWrapper
from nudge_gym.wrappers.sb3_hooks import EVALUATION_REMEDY

FLOAT32_ROUNDING = 1e-5
"""A ``VecEnv`` keeps rewards in single precision. This is about a hundred of its rounding errors."""


def check_algorithm(model: Any) -> None:
    name = type(model).__name__
    if any(kind.__module__.partition(".")[0] == "sbx" for kind in type(model).__mro__):
        raise TypeError(
            f"SBX's {name} cannot be nudged: its networks are JAX's, and the callback copies PyTorch policies. "
            "Use the algorithm from Stable-Baselines3 or sb3-contrib."
        )
    refuse_action_start(model.action_space)
    if not isinstance(model, OnPolicyAlgorithm | OffPolicyAlgorithm):
        raise TypeError(
            f"{name} cannot be nudged: it does not learn from single steps in a rollout or replay buffer. "
            "Use an algorithm such as PPO, DQN or SAC."
        )


def check_masks(model: Any, env: VecEnv) -> None:
    """After a reset. sb3-contrib reshapes whatever it is given, and then fails inside torch or misreads it."""
    if "action_masks" not in inspect.signature(model.predict).parameters or not env.has_attr("action_masks"):
        return
    codec = Codec.of(env)
    mask = env.env_method("action_masks", indices=0)[0]
    pieces = {np.shape(each) for each in mask} if isinstance(mask, tuple | list) else {()}
    if (
        isinstance(mask, dict)
        or len(pieces) > 1
        or np.size(mask) != codec.masks.width
        or codec.masks.read(mask).size > codec.masks.width
    ):
        raise ValueError(JOINT_MASK.format(space=codec.actions.space, width=codec.masks.width))


def cut_observations(model: Any) -> str | None:
    """A warning if the rollout buffer would keep normalised observations as whole numbers."""
    normalizer = model.get_vec_normalize_env()
    kept = model.rollout_buffer.observations if isinstance(model, OnPolicyAlgorithm) else None
    if normalizer is None or not normalizer.norm_obs or kept is None:
        return None
    arrays = [kept[key] for key in normalizer.norm_obs_keys] if isinstance(kept, dict) else [kept]
    if all(array.dtype.kind == "f" for array in arrays):
        return None
    return (
        "The observations are declared as whole numbers, so SB3 cuts off the fractions that VecNormalize gives them, "
        "and learns from those. Wrap each worker in gymnasium.wrappers.DtypeObservation(env, np.float32)."
    )


def changed_pay(arrived: list[float], rewards: list[float], costs: list[float], rho: float) -> str | None:
    """A warning if the rewards that arrived are not those that the wrapper paid."""
    for got, reward, cost in zip(arrived, rewards, costs, strict=True):
        if not math.isclose(
            got, reward - rho * cost, abs_tol=FLOAT32_ROUNDING * (abs(reward) + abs(rho * cost))
        ):
            return (
                "A wrapper outside NudgedRewardWrapper changes the reward, which has no effect: the callback "
                "computes the pay. For shaping or exploration, use NudgedRewardWrapper(env, bonus=...)."
            )
    return None


def check_evaluations(callback: Any) -> None:
    """SB3's ``EvalCallback`` waits for episodes to end, and would hang where none does."""
    for each in _family(callback):
        if not isinstance(each, EvalCallback) or each.eval_freq <= 0:
            continue
        env = each.eval_env
        if _ends_no_episode(env):
            raise ValueError(
                "EvalCallback would wait for ever: it counts episodes, and on its environment none ends. "
                + EVALUATION_REMEDY
            )
        is_nudged = all(env.env_is_wrapped(NudgedRewardWrapper))
        if (
            is_nudged
            and env.get_attr("renewal")[0] != "episode_end"
            and not any(env.env_is_wrapped(TimeLimit))
        ):
            warnings.warn(
                "EvalCallback ranks by reward per episode, and will hang if an episode never ends: its "
                f"environment has no time limit. {EVALUATION_REMEDY}",
                stacklevel=2,
            )


def _family(callback: Any) -> Iterator[Any]:
    yield callback
    if isinstance(callback, CallbackList):
        for child in callback.callbacks:
            yield from _family(child)
    elif isinstance(callback, EventCallback) and callback.callback is not None:
        yield from _family(callback.callback)


def _ends_no_episode(env: VecEnv) -> bool:
    """Whether the spec shows an endless task, with nothing around it that ends an episode which SB3 would count."""
    spec = env.get_attr("spec")[0]
    if spec is None:
        return False
    names = [wrapper.name for wrapper in spec.additional_wrappers]
    if ContinuingWrapper.__name__ in names:
        outer = names[names.index(ContinuingWrapper.__name__) + 1 :]
    elif str(spec.entry_point).startswith("nudge_gym.envs."):
        outer = names
    else:
        return False
    if spec.max_episode_steps not in (None, LIFTED) or set(outer) - {"Monitor", NudgedRewardWrapper.__name__}:
        return False
    if NudgedRewardWrapper.__name__ not in outer or env.get_attr("renewal")[0] in ("none", "episode_end"):
        return True
    # A split ends an episode, but where there is a Monitor, SB3 counts only those that it reports.
    return "Monitor" in names and names[-1] != "Monitor" and not is_vecenv_wrapped(env, VecMonitor)

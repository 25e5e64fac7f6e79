"""Two spaces that SB3 mishandles: actions that do not start at 0, and normalised observations of whole numbers."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecNormalize


class ActionsFromZero(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """For a ``Discrete`` or ``MultiDiscrete`` whose ``start`` SB3 would ignore."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        space: Any = env.action_space
        self._start = space.start
        self.action_space = (
            spaces.MultiDiscrete(space.nvec) if hasattr(space, "nvec") else spaces.Discrete(space.n)
        )

    def action(self, action: Any) -> Any:
        return action + self._start


def normalized(env: VecEnv, **settings: Any) -> VecNormalize:
    """A ``VecNormalize`` that declares real numbers. From SB3 2.7.1, buffers keep observations in the declared type."""
    normalizer = VecNormalize(env, **settings)
    if normalizer.norm_obs:
        normalizer.observation_space = real_space(normalizer.observation_space, normalizer.norm_obs_keys)
    return normalizer


def real_space(space: Any, keys: list[str] | None) -> Any:
    """The space with each ``Box`` of whole numbers, among these members of a ``Dict``, as one of reals."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict(
            [(key, real_space(part, None) if key in (keys or ()) else part) for key, part in space.items()]
        )
    if isinstance(space, spaces.Box) and np.dtype(space.dtype).kind != "f":
        return spaces.Box(space.low.astype(np.float32), space.high.astype(np.float32))
    return space

"""Nudging on Gymnasium's vector environments."""

from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from nudge_gym.wrappers.costs import Cost, check_rho
from nudge_gym.wrappers.nudged import FOR_VECTORS, NudgedRewardWrapper, warn_of_distortion
from nudge_gym.wrappers.relay import Relay, twin
from nudge_gym.wrappers.renewal import layers
from nudge_gym.wrappers.statistics import GainStatistics

STEP_KEYS = ("original_reward", "cost", "recurrent", "inner_terminated", "inner_truncated")


class NudgedVectorWrapper(VectorWrapper):
    """``NudgedRewardWrapper`` for a vector environment in any autoreset mode, with one ρ for all workers.

    A split must happen inside each worker, below the autoreset. Workers of a ``SyncVectorEnv`` get their
    wrapper here. For an asynchronous one, pass ``wrappers=[NudgedRewardWrapper]`` to ``gym.make_vec``;
    without that, and on natively vectorised environments, the renewal is ``"none"`` or ``"episode_end"``.

    Args:
        env: The vector environment.
        rho: The price of a unit of cost; by default that of the workers' own wrappers, or 0.
        recurrent_state: As for ``NudgedRewardWrapper``, unless the workers have their own.
        cost: Likewise. A function is called for one worker at a time.

    >>> import gymnasium as gym
    >>> envs = NudgedVectorWrapper(gym.make_vec("CartPole-v1", 2), rho=0.25, cost=2)
    >>> _ = envs.reset(seed=0)
    >>> envs.step(np.array([0, 1]))[1]
    array([0.5, 0.5])
    """

    def __init__(
        self, env: VectorEnv, rho: float | None = None, *, recurrent_state: Any = None, cost: Cost = "cost"
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(f"{env!r} is not a Gymnasium vector environment. {FOR_VECTORS}")
        super().__init__(env)
        if any(isinstance(layer, NudgedVectorWrapper) for layer in layers(env)):
            raise ValueError("The environment already has a NudgedVectorWrapper; it cannot be nudged twice.")
        self._given = env  # Some versions of Gymnasium close the workers when this object is collected.
        self._relays: list[Relay] = []
        if workers_are_nudged(env):
            if recurrent_state is not None or cost != "cost":
                raise ValueError(
                    "The workers already have a NudgedRewardWrapper: give recurrent_state and cost to it."
                )
        elif isinstance(env.unwrapped, SyncVectorEnv):
            self.env = _with_nudged_workers(env, recurrent_state, cost)
        else:
            warn_of_distortion(layers(env))
            spaces = env.single_observation_space, env.single_action_space
            self._relays = [Relay(*spaces, recurrent_state, cost) for _ in range(env.num_envs)]
            if self.renewal not in ("none", "episode_end"):
                raise ValueError(
                    "These workers cannot be split from outside. Wrap each one: gym.make_vec(..., "
                    "wrappers=[lambda env: NudgedRewardWrapper(env, recurrent_state=...)])."
                )
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended = np.zeros(env.num_envs, dtype=bool)
        self.rho = self.rho if rho is None else rho

    @property
    def rho(self) -> float:
        return self._call("rho")[0]

    @rho.setter
    def rho(self, value: float) -> None:
        self._call("set_rho", check_rho(value))

    @property
    def renewal(self) -> str:
        return self._call("renewal")[0]

    @property
    def statistics(self) -> GainStatistics:
        """All workers' statistics together, as they stand now."""
        return GainStatistics.pooled(self._call("statistics"))

    def take_statistics(self) -> GainStatistics:
        """Return the statistics so far, and start a new measurement."""
        return GainStatistics.pooled(self._call("take_statistics"))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool))
        observations, infos = self.env.reset(seed=seed, options=options)
        if self._relays:
            self._ended[chosen] = False
            for index, observation in enumerate(iterate(self.observation_space, observations)):
                if chosen[index]:
                    self._relays[index].pass_reset(observation, None if seed is None else 0)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if not self._relays:
            return observations, rewards, terminated, truncated, infos

        infos = deepcopy(infos)
        ended = np.logical_or(terminated, truncated)
        paid = np.zeros(self.num_envs)
        slots = zip(
            self._relays,
            iterate(self.action_space, actions),
            iterate(self.observation_space, observations),
            strict=True,
        )
        for index, (relay, action, observation) in enumerate(slots):
            if self._mode == AutoresetMode.NEXT_STEP and self._ended[index]:
                relay.pass_reset(observation)  # No step of the task: nothing is earned or spent.
                continue
            was_reset = self._mode == AutoresetMode.SAME_STEP and ended[index]
            home = infos.setdefault("final_info", {}) if was_reset else infos
            arrival = infos["final_obs"][index] if was_reset else observation
            result = arrival, rewards[index], terminated[index], truncated[index], info_of(home, index)
            _, paid[index], _, _, info = relay.pass_step(action, result)
            if "cost" in home:
                home["cost"] = home["cost"].astype(float)
            self._add_info(home, {key: info[key] for key in STEP_KEYS if key in info}, index)
            if was_reset:
                relay.pass_reset(observation)
        self._ended = ended
        return observations, paid, terminated, truncated, infos

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        if not self._relays:
            workers: Any = self.env.unwrapped
            return list(workers.call(name, *arguments))
        found = [getattr(relay.nudged, name) for relay in self._relays]
        return [item(*arguments) if callable(item) else item for item in found]


def info_of(infos: dict[str, Any], index: int) -> dict[str, Any]:
    """One worker's info, out of the dictionary of arrays in which a vector environment reports."""
    return {
        key: info_of(value, index) if isinstance(value, dict) else value[index]
        for key, value in infos.items()
        if not key.startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][index])
    }


def workers_are_nudged(env: VectorEnv) -> bool:
    workers = env.unwrapped
    if not isinstance(workers, SyncVectorEnv | AsyncVectorEnv):
        return False
    # Asking a worker process for a missing attribute would kill it; a bare environment has this one too.
    return all(workers.call("has_wrapper_attr", "take_statistics"))


def _with_nudged_workers(env: Any, recurrent_state: Any, cost: Cost) -> VectorEnv:
    if isinstance(env, VectorWrapper):
        return twin(env, env=_with_nudged_workers(env.env, recurrent_state, cost))
    workers = [NudgedRewardWrapper(each, recurrent_state=recurrent_state, cost=cost) for each in env.envs]
    return twin(env, envs=workers)

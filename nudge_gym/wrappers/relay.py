"""Applying ``NudgedRewardWrapper`` to one slot of a vector environment whose workers are out of reach."""

from typing import Any, TypeVar

import gymnasium as gym

from nudge_gym.core.costs import Cost
from nudge_gym.wrappers.nudged import NudgedRewardWrapper

Layer = TypeVar("Layer")
Step = tuple[Any, Any, bool, bool, dict[str, Any]]


class Relay(gym.Env[Any, Any]):
    """Repeats to a wrapper of its own what a slot has just done."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        recurrent_state: Any,
        cost: Cost,
    ) -> None:
        self.observation_space = observation_space
        self.action_space = action_space
        self.nudged = NudgedRewardWrapper(self, recurrent_state=recurrent_state, cost=cost)
        self._result: Any = None

    def pass_step(self, action: Any, result: Step) -> Step:
        self._result = result
        return self.nudged.step(action)

    def pass_reset(self, observation: Any, seed: int | None = None) -> None:
        self._result = observation, {}
        self.nudged.reset(seed=seed)

    def step(self, action: Any) -> Step:
        return self._result

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return self._result


def twin(layer: Layer, **changes: Any) -> Layer:
    """A shallow copy with some attributes changed, so that the caller's own object stays as it was."""
    other = object.__new__(type(layer))
    other.__dict__.update(vars(layer), **changes)
    return other

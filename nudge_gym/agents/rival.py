"""A method that nudging is compared with, at work on one environment."""

import os
from typing import Any

from nudge_gym.agents.base import Agent, code_needed
from nudge_gym.agents.method import Method
from nudge_gym.agents.registry import find_method, resolve
from nudge_gym.agents.run import Snapshot
from nudge_gym.agents.settings import whole_number
from nudge_gym.core.costs import Cost


class RivalAgent(Agent):
    """An average-reward method that moves ρ at every step, a discounted one, or one that you registered.

    >>> import gymnasium as gym
    >>> rival = RivalAgent(gym.make("AccessControl-v0"), "differential-q", seed=0).learn(1_000_000)
    >>> round(rival.gain)
    3

    Args:
        env: A Gymnasium environment. The tabular rivals need discrete spaces.
        method: A name from ``nudge-gym list``, one given to ``register_method``, or ``"module:make"``.
        recurrent_state: As for ``NudgedRewardWrapper``. SSPQ, RVI Q-learning and the SSP iteration use it.
        cost: As for ``NudgedRewardWrapper``.
        seed: Seeds the learner and the environment.
        minimize: The reward is an expense, and so is ``gain``.
        settings: Step sizes and the like, in place of the method's defaults. One that it ignores is refused.
    """

    def __init__(
        self,
        env: Any,
        method: str | Method,
        *,
        recurrent_state: Any = None,
        cost: Cost = "cost",
        seed: int | None = None,
        minimize: bool = False,
        **settings: Any,
    ) -> None:
        chosen, settings = resolve(method if isinstance(method, Method) else find_method(method), settings)
        super().__init__(env, chosen, seed, recurrent_state, cost, settings, minimize)

    @property
    def method(self) -> str:
        """The method's name."""
        return self._method.name

    @property
    def settings(self) -> dict[str, Any]:
        """The settings in use, defaults included."""
        return self._options

    @property
    def sweeps(self) -> int:
        """The passes over the model, for the methods that read it."""
        return self._run.sweeps

    def learn(self, total_timesteps: int, *, progress_bar: bool = False) -> "RivalAgent":
        """Take this many more steps. For a method that reads the model, a step is the backup of one state."""
        self._learn(
            whole_number(total_timesteps, "total_timesteps", 0), None, progress_bar, lambda phase: True
        )
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any, **given: Any) -> "RivalAgent":
        """Open a save, ready to predict or to go on learning.

        Code is not saved. Register a method of your own first, or give it as ``method="module:make"``, and give
        again any setting that was a function.
        """
        return cls._load(path, env, given)

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: dict[str, Any]) -> Method:
        name = given.pop("method", None)
        if name is None and ":" in snapshot.data["kind"]:  # A file must not choose a module to import.
            raise code_needed("method")
        return find_method(name or snapshot.data["kind"])

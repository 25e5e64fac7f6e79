"""The outer agent."""

import os
import warnings
from collections.abc import Callable
from typing import Any

from nudge_gym._files import check_writable
from nudge_gym.agents.base import Agent, code_needed
from nudge_gym.agents.factories import OWN, SB3, method_for, saved_sb3_method
from nudge_gym.agents.learner import InnerLearner
from nudge_gym.agents.method import Method
from nudge_gym.agents.registry import find_method, resolve
from nudge_gym.agents.run import Phase, Snapshot
from nudge_gym.agents.settings import check_options, whole_number
from nudge_gym.core.costs import Cost
from nudge_gym.search import GainSearch, Rule


class OptimalNudgingAgent(Agent):
    """Learns the best reward per unit cost: fix ρ, learn on r − ρk, move ρ by the value found, repeat.

    >>> import gymnasium as gym
    >>> agent = OptimalNudgingAgent(gym.make("AccessControl-v0"), seed=0).learn(1_000_000)
    >>> round(agent.gain, 1)
    3.3

    Args:
        env: A Gymnasium environment. The default learner needs discrete actions, and also takes a vector
            environment. SB3 learners also take a VecEnv.
        inner: A learner from ``nudge-gym list``, an ``InnerLearner``, or a function of the environment that makes
            an ``InnerLearner`` or an SB3 model.
        rule: ``"minmax"``, ``"alpha"``, ``"dinkelbach"``, a ``Rule``, or a ``GainSearch`` to copy. With
            ``"q-learning"`` or ``"sarsa"``, the first two names (or a search that uses them) also choose the
            settings of ``inner="published"``. A ``Rule`` object chooses the rule alone.
        recurrent_state: As for ``NudgedRewardWrapper``.
        cost: As for ``NudgedRewardWrapper``.
        phase_steps: The length of every phase. By default the learner chooses.
        seed: Seeds the learner and the environment.
        minimize: The reward is an expense. ``gain``, ``interval`` and ``history`` then give expenses too, while
            ``search`` holds their negatives.
        options: The inner learner's settings, such as ``transfer``, ``learning_rate`` or ``restart_every``.
    """

    def __init__(
        self,
        env: Any,
        inner: str | InnerLearner | Callable[[Any], Any] = "auto",
        *,
        rule: str | Rule | GainSearch | None = None,
        recurrent_state: Any = None,
        cost: Cost = "cost",
        phase_steps: int | None = None,
        seed: int | None = None,
        minimize: bool = False,
        **options: Any,
    ) -> None:
        method = find_method(inner, "learner") if isinstance(inner, str) else method_for(inner)
        if not method.nudges:
            raise ValueError(f"{inner} is no inner learner. Use RivalAgent(env, {inner!r}).")
        if inner in ("q-learning", "sarsa") and _is_the_papers(rule):
            method, options = find_method("published"), {"inner": inner, **options}
        if rule is not None:
            options["rule"] = rule
        if phase_steps is not None:
            options["phase_steps"] = whole_number(phase_steps, "phase_steps", 1)
        method, options = resolve(method, options)
        super().__init__(env, method, seed, recurrent_state, cost, options, minimize)

    @property
    def description(self) -> str:
        """Which learner and rule ran, and what each contributes, in sentences."""
        return f"{super().description} The rule for ρ was {self.search.rule}."

    @property
    def search(self) -> GainSearch:
        """The search for ρ, with one answer for each phase."""
        return self._run.search

    @property
    def recurrent_state(self) -> Any:
        """The observation at which cycles are counted, if it was named or the learner chose it."""
        chosen = self._run.recurrent_state
        return self._task["recurrent_state"] if chosen is None else chosen

    @property
    def model(self) -> Any:
        """The SB3 model, or None for any other learner."""
        return self._run.model

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        tolerance: float | None = None,
        callback: Callable[[Phase], bool | None] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress_bar: bool = False,
    ) -> "OptimalNudgingAgent":
        """Take at most this many more steps. Ctrl-C stops early and keeps what was learnt.

        Args:
            total_timesteps: The budget. Leave it out to finish the budget of an interrupted or loaded run.
            tolerance: Stop once ``interval`` is no wider. A learner that cannot bound the best gain stops once its
                own estimate is that precise, and steady.
            callback: Called with each finished phase. Returning False stops the run.
            checkpoint: A file to save to after every phase and at the end.
            progress_bar: Show one on standard error.
        """
        if total_timesteps is not None:
            self._target = self.num_timesteps + whole_number(total_timesteps, "total_timesteps", 0)
        elif not self._target:
            raise ValueError("Say how many steps to take: learn(total_timesteps).")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance!r}.")
        if callback is not None and (not callable(callback) or hasattr(callback, "init_callback")):
            raise TypeError("callback must be a function of a phase. SB3's callbacks go to the constructor.")
        if checkpoint is not None:
            check_writable(checkpoint)

        def on_phase(phase: Phase) -> bool:
            if checkpoint is not None:
                self.save(checkpoint)
            return callback is None or callback(phase) is not False

        self._learn(max(self._target - self.num_timesteps, 0), tolerance, progress_bar, on_phase)
        if checkpoint is not None:
            self.save(checkpoint)
        for caveat in self.caveats:
            warnings.warn(caveat, stacklevel=2)
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any, **given: Any) -> "OptimalNudgingAgent":
        """Open a save, ready to predict or to go on learning.

        Code is not saved, so give it again: a function as ``cost=`` or ``recurrent_state=``, your own learner as
        ``inner=``, your own rule as ``rule=``, SB3 callbacks as ``callback=``. Loading an SB3 model runs pickle:
        trust the file.
        """
        check_options("load", given, ("cost", "recurrent_state", "inner", "rule", "callback"))
        return cls._load(path, env, given)

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: dict[str, Any]) -> Method:
        kind, inner = snapshot.data["kind"], given.pop("inner", None)
        if not snapshot.data.get("nudges", True):
            raise ValueError(f"This is a save of the rival {kind}. Open it with RivalAgent.load.")
        if kind == SB3 or "algorithm" in snapshot.data["run"]:
            return saved_sb3_method()
        given.pop("callback", None)
        if kind == OWN and inner is None:
            raise code_needed("inner")
        if ":" in kind:
            raise KeyError(kind)
        return method_for(inner) if kind == OWN else find_method(kind, "learner")


def _is_the_papers(rule: Any) -> bool:
    return (rule.rule if isinstance(rule, GainSearch) else rule) in ("minmax", "alpha")

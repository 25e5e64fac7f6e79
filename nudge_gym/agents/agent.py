"""The outer agent."""

import copy
import os
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

from nudge_gym._files import check_writable
from nudge_gym.agents import archive
from nudge_gym.agents.base import Agent, check_options, keyword_options, nudged, whole_number
from nudge_gym.agents.learner import InnerLearner
from nudge_gym.agents.phases import PhaseRun
from nudge_gym.agents.run import Phase, Run, Snapshot
from nudge_gym.search import GainSearch
from nudge_gym.wrappers.costs import Cost

LEARNERS = {
    "planner": ("tabular.planner", "PlanningLearner"),
    "two-tables": ("tabular.two_tables", "TwoTablesLearner"),
    "q-learning": ("tabular.q_learner", "QLearner"),
    "sarsa": ("tabular.q_learner", "SarsaLearner"),
    "jacobi": ("dynamic", "JacobiLearner"),
    "gauss-seidel": ("dynamic", "GaussSeidelLearner"),
}
_OWN, _SB3 = "own", "sb3"


class OptimalNudgingAgent(Agent):
    """Learns the best reward per unit cost: fix ρ, learn on r − ρk, move ρ by the value found, repeat.

    >>> import gymnasium as gym
    >>> agent = OptimalNudgingAgent(gym.make("AccessControl-v0"), seed=0).learn(1_000_000)
    >>> round(agent.gain, 1)
    3.3

    Args:
        env: A Gymnasium environment. Tabular learners need discrete spaces; SB3 learners also take a VecEnv.
        inner: ``"planner"``, ``"two-tables"``, ``"q-learning"``, ``"sarsa"``, ``"jacobi"``, ``"gauss-seidel"``,
            an ``InnerLearner``, or a function that makes an SB3 model for an environment.
        rule: ``"minmax"``, ``"alpha"``, ``"dinkelbach"``, or a ``GainSearch`` to copy. With Q-learning or SARSA,
            the first two give the published method, which trusts every answer.
        recurrent_state: As for ``NudgedRewardWrapper``.
        cost: As for ``NudgedRewardWrapper``.
        phase_steps: The length of every phase. By default the learner chooses.
        seed: Seeds the learner and the environment.
        options: The inner learner's settings, such as ``transfer``, ``learning_rate`` or ``restart_every``.
    """

    _run: Run

    def __init__(
        self,
        env: Any,
        inner: str | InnerLearner | Callable[[Any], Any] = "planner",
        *,
        rule: str | GainSearch | None = None,
        recurrent_state: Any = None,
        cost: Cost = "cost",
        phase_steps: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, seed, cost)
        if isinstance(inner, str) and inner not in LEARNERS:
            raise ValueError(f"Unknown learner {inner!r}. Choose from {', '.join(LEARNERS)}.")
        if isinstance(inner, type) or not (isinstance(inner, str | InnerLearner) or callable(inner)):
            raise TypeError(
                "inner must be a learner's name, an object with train, value and act, or a function such as "
                f'lambda env: PPO("MlpPolicy", env), not {inner!r}.'
            )
        kind = inner if isinstance(inner, str) else _OWN if isinstance(inner, InnerLearner) else _SB3
        search = (
            copy.copy(rule) if isinstance(rule, GainSearch) else None if rule is None else GainSearch(rule)
        )
        if kind in ("q-learning", "sarsa") and search is not None and search.rule != "dinkelbach":
            options.setdefault("error_bars", False)
        phase_steps = None if phase_steps is None else whole_number(phase_steps, "phase_steps", 1)
        self._kind, self._options, self._target = kind, options, 0
        self._settings = {"recurrent_state": recurrent_state, "cost": cost, "phase_steps": phase_steps}
        if kind == _SB3:
            from nudge_gym.agents.sb3.run import SB3Run

            search = search or GainSearch("dinkelbach")
            self._run = SB3Run(env, inner, seed=self.seed, search=search, **self._settings, **options)  # type: ignore[arg-type]
        else:
            self._run = self._phase_run(inner, search, find_floor=not isinstance(rule, GainSearch))

    def _phase_run(self, inner: Any, search: GainSearch | None, find_floor: bool) -> PhaseRun:
        module, name = LEARNERS.get(self._kind, ("learner", "OwnLearner"))
        kind = getattr(import_module(f"{__package__}.{module}"), name)
        check_options(f"The {self._kind} learner", self._options, keyword_options(kind))
        wrapped = nudged(self.env, self._settings["recurrent_state"], self.cost)
        learner = kind(wrapped, self.seed, *([inner] if self._kind == _OWN else []), **self._options)
        return PhaseRun(
            learner, search or GainSearch(kind.default_rule), self._settings["phase_steps"], find_floor
        )

    @property
    def interval(self) -> tuple[float, float]:
        """Where the best gain lies; for the default learner, with 95% confidence.

        For an SB3 learner, this and ``gain`` describe the policy that was kept, which may not be the best.
        """
        return self._run.interval

    @property
    def caveats(self) -> list[str]:
        """Why the data may not support the answer. Empty when nothing is known against it."""
        return self._run.caveats

    @property
    def unsure(self) -> Any:
        """For each state, whether another action may well be better. None unless the learner is the default."""
        return self._run.learner.unsure if isinstance(self._run, PhaseRun) else None

    @property
    def history(self) -> list[Phase]:
        """One record per phase."""
        return self._run.history

    @property
    def search(self) -> GainSearch:
        return self._run.search

    @property
    def recurrent_state(self) -> Any:
        """The observation at which cycles are counted, if it was named or the learner chose it."""
        chosen = self._run.learner.recurrent_state if isinstance(self._run, PhaseRun) else None
        return self._settings["recurrent_state"] if chosen is None else chosen

    @property
    def model(self) -> Any:
        """The SB3 model, or None for any other learner."""
        return getattr(self._run, "model", None)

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
            tolerance: Stop once ``interval`` is no wider.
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the learner and the search to one file, atomically. Only an SB3 model's part holds pickle."""
        run = self._run.snapshot()
        data = {
            "kind": self._kind,
            "seed": self.seed,
            "target": self._target,
            "spaces": _describe_spaces(self.env),
            "settings": {name: value for name, value in self._settings.items() if not callable(value)},
            "functions": [name for name, value in self._settings.items() if callable(value)],
            "options": {name: value for name, value in self._options.items() if name != "callback"},
            "run": run.data,
        }
        archive.write(path, Snapshot(data, run.arrays, run.files))

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any, **given: Any) -> "OptimalNudgingAgent":
        """Open a save, ready to predict or to go on learning.

        Code is not saved, so give it again: a function as ``cost=`` or ``recurrent_state=``, your own learner
        as ``inner=``, SB3 callbacks as ``callback=``. Loading an SB3 model runs pickle: trust the file.
        """
        check_options("load", given, ("cost", "recurrent_state", "inner", "callback"))
        snapshot = archive.read(path)
        try:
            return cls._restore(snapshot, env, given)
        except (KeyError, IndexError) as error:
            raise archive.damaged(path, error) from error

    @classmethod
    def _restore(cls, snapshot: Snapshot, env: Any, given: dict[str, Any]) -> "OptimalNudgingAgent":
        data = snapshot.data
        needed = [*data["functions"], *(["inner"] if data["kind"] == _OWN else [])]
        if missing := [name for name in needed if name not in given]:
            raise ValueError(f"A save holds no code. Give it again: load(path, env, {missing[0]}=...).")
        if data["spaces"] != _describe_spaces(env):
            raise ValueError(
                f"The agent was saved for spaces of sizes {data['spaces']}, not {_describe_spaces(env)}."
            )
        inner, callback = given.pop("inner", None), given.pop("callback", None)
        settings = {**data["settings"], **given}
        agent = cls.__new__(cls)
        Agent.__init__(agent, env, data["seed"], settings["cost"])
        agent._kind, agent._target, agent._settings = data["kind"], data["target"], settings
        agent._options = {**data["options"], **({"callback": callback} if callback else {})}
        run = Snapshot(data["run"], snapshot.arrays, snapshot.files)
        if agent._kind == _SB3:
            from nudge_gym.agents.sb3.run import SB3Run

            agent._run = SB3Run.load(env, run, seed=agent.seed, **settings, **agent._options)
        else:
            agent._run = agent._phase_run(inner, None, find_floor=False)
            agent._run.restore(run)
        return agent


def _describe_spaces(env: Any) -> list[Any]:
    """The sizes of the observation and action spaces, in a form that no release of Gymnasium will change."""

    def sizes(space: Any) -> Any:
        parts = getattr(space, "spaces", None)
        if parts is not None:
            return [sizes(part) for part in (parts.values() if isinstance(parts, dict) else parts)]
        for name in ("nvec", "n"):
            if hasattr(getattr(space, name, None), "tolist"):
                return getattr(space, name).tolist()
        return list(space.shape or ())

    return [sizes(env.observation_space), sizes(env.action_space)]

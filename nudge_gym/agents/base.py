"""What our agent and its rivals share: ``learn``, ``predict``, ``gain``, ``policy`` and saving."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from nudge_gym.agents import archive
from nudge_gym.agents.expenses import as_expense, negated, opposite
from nudge_gym.agents.method import Method
from nudge_gym.agents.run import Phase, Run, Snapshot
from nudge_gym.agents.settings import whole_number
from nudge_gym.core.costs import Cost

CODE_OPTIONS = ("callback", "rule")
"""Options that a save leaves out. The rule is kept with the search."""


class Agent:
    """A method at work on one environment."""

    def __init__(
        self,
        env: Any,
        method: Method,
        seed: int | None,
        recurrent_state: Any,
        cost: Cost,
        options: Mapping[str, Any],
        minimize: bool = False,
    ) -> None:
        self.minimize = bool(minimize)
        self.env = env
        self.seed = None if seed is None else whole_number(seed, "seed", 0)
        self.cost = cost
        self.interrupted = False
        """Whether Ctrl-C ended the last ``learn``."""
        self._method, self._options = method, dict(options)
        self._task = {"recurrent_state": recurrent_state, "cost": cost}
        self._target = 0
        self._task_stamp: str | None = None
        """Identifies the task, for the command line, which refuses to go on with another."""
        assert method.make is not None
        self._run = method.make(negated(env) if minimize else env, self.seed, **self._task, **options)

    @property
    def num_timesteps(self) -> int:
        """The steps taken so far."""
        return self._run.num_timesteps

    @property
    def gain(self) -> float:
        """The estimate of the best reward per unit cost."""
        return 0.0 - self._run.gain if self.minimize else self._run.gain

    @property
    def interval(self) -> tuple[float, float]:
        """Where the best gain lies, with 95% confidence. An end that the samples cannot bound is infinite."""
        return opposite(self._run.interval) if self.minimize else self._run.interval

    @property
    def caveats(self) -> list[str]:
        """Why the data may not support the answer. Empty when nothing is known against it."""
        return self._run.caveats

    @property
    def policy(self) -> Any:
        """An action for each state where the states can be listed, and otherwise a function of the observation."""
        return self._run.policy

    @property
    def action_values(self) -> Any:
        """For Q-learning and its kin, the table of each action's value in each state; otherwise None."""
        return self._run.action_values

    @property
    def unsure(self) -> Any:
        """For each state, whether another action may well be better. None unless the learner is the planner."""
        return self._run.unsure

    @property
    def history(self) -> list[Phase]:
        """One record per phase."""
        return [self._as_asked(phase) for phase in self._run.history]

    @property
    def description(self) -> str:
        """What ran, in a sentence."""
        return f"The learner was {self._run.description}."

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for an observation or a batch, as in SB3. A tabular policy is always deterministic."""
        return self._run.predict(observation, deterministic, action_masks), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that was learnt to one file, atomically. Only an SB3 model's part holds pickle."""
        run, given = self._run.snapshot(), {**self._task, **self._options}
        functions = [name for name, value in given.items() if callable(value) and name not in CODE_OPTIONS]
        left_out = (*functions, *CODE_OPTIONS)
        data = {
            "kind": self._method.name,
            "nudges": self._method.nudges,
            "seed": self.seed,
            "minimize": self.minimize,
            "task": self._task_stamp,
            "target": self._target,
            "spaces": _describe_spaces(self.env),
            "settings": {name: value for name, value in self._task.items() if name not in left_out},
            "functions": functions,
            "options": {name: value for name, value in self._options.items() if name not in left_out},
            "run": run.data,
        }
        archive.write(path, Snapshot(data, run.arrays, run.files))

    @classmethod
    def _load(cls, path: str | os.PathLike[str], env: Any, given: dict[str, Any]) -> Any:
        snapshot = archive.read(path)
        data = snapshot.data
        try:
            if missing := [name for name in data["functions"] if name not in given]:
                raise code_needed(missing[0])
            if data["spaces"] != _describe_spaces(env):
                raise ValueError(
                    f"The agent was saved for spaces of sizes {data['spaces']}, not {_describe_spaces(env)}."
                )
            method = cls._saved_method(snapshot, given)
            options = {**data["settings"], **data["options"], **given}
            task = options.pop("recurrent_state"), options.pop("cost")
            agent = cls.__new__(cls)
            Agent.__init__(agent, env, method, data["seed"], *task, options, data.get("minimize", False))
            agent._target, agent._task_stamp = data["target"], data.get("task")
            agent._run.restore(Snapshot(data["run"], snapshot.arrays, snapshot.files))
        except (KeyError, IndexError) as error:
            raise archive.damaged(path, error) from error
        return agent

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: dict[str, Any]) -> Method:
        raise NotImplementedError

    def _as_asked(self, phase: Phase) -> Phase:
        return as_expense(phase) if self.minimize else phase

    def _learn(
        self, steps: int, tolerance: float | None, progress_bar: bool, on_phase: Callable[[Phase], bool]
    ) -> None:
        self.interrupted = False
        start = self.num_timesteps
        with _progress(steps, progress_bar) as show:

            def report(phase: Phase | None) -> bool:
                show(self.num_timesteps - start)
                return phase is None or on_phase(self._as_asked(phase))

            try:
                self._run.learn(steps, tolerance, report)
                show(steps)
            except KeyboardInterrupt:
                self.interrupted = True
        if self.interrupted:
            warnings.warn(
                f"Interrupted after {self.num_timesteps:,} steps; what was learnt is kept.", stacklevel=3
            )


def run_of(agent: Agent) -> Run:
    return agent._run


def stamp_task(agent: Agent, stamp: str) -> str | None:
    """Note which task the agent is on, and return what was noted before."""
    before, agent._task_stamp = agent._task_stamp, stamp
    return before


def code_needed(name: str) -> ValueError:
    return ValueError(f"A save holds no code. Give it again: load(path, env, {name}=...).")


@contextmanager
def _progress(total: int, visible: bool) -> Iterator[Callable[[int], None]]:
    if not visible:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Learning", total=total)
        yield lambda done: bar.update(task, completed=done)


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

    one = "single_" if hasattr(env, "single_action_space") else ""
    return [sizes(getattr(env, f"{one}{name}_space")) for name in ("observation", "action")]

"""What the field's standard tasks share. Each states its dynamics once, as a ``Process``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nudge_gym.core.estimate import Sums
from nudge_gym.core.policy import Policy, PolicyReader
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.models import SMDP, ModelError, Process
from nudge_gym.models.process.frozen import thawed
from nudge_gym.models.process.runs import Copies, RuleLoop, copies_for, loop_of
from nudge_gym.models.process.statement import Informed, Outline
from nudge_gym.models.process.states import state_type
from nudge_gym.search.tuning import Parameters, Score, search

TUNING_STEPS = 20_000_000
"""About a second of simulation, which ranks stock rules to some hundredths of a percent."""
SCREENING_STEPS, FINALISTS = 3_000_000, 4
"""Where a task has a small model, fewer steps choose this many settings, which are ranked by their exact gains."""


class Rule(NamedTuple):
    """``act(state, **settings)`` gives an action's label. ``ranges`` are as for ``tune``."""

    act: Callable[..., Any]
    ranges: Mapping[str, Any] = {}
    steps: int | None = None
    judge: Callable[[Parameters], float] | None = None
    """The exact gain of some settings, if that is quick to find."""


class Recalling(Informed, ABC):
    """A rule whose memory, one number, the process keeps in a hidden field, so that the rule can be compiled."""

    @abstractmethod
    def recalled(self, observed: Any, memory: float) -> tuple[Any, float]:
        """A state that serves the rule, and the new memory. That is NaN at the first step."""


class Task(Protocol):
    def process(self) -> Process: ...
    def rules(self) -> dict[str, Rule]:
        """The usual heuristics by name."""


def outlined(process: Process, ranges: Sequence[tuple[float, float]], labels: Sequence[Any] = ()) -> Process:
    """The process, with the range of each variable and, unless they are fixed or vectors, all its labels."""
    process.outline = Outline(list(labels or process.fixed_labels or ()), ranges)
    return process


def named(**variables: Any) -> Any:
    """A start with these variables."""
    return state_type(list(variables))(**variables)


def exact_judge(make: Callable[[], Process], act: Callable[..., Any]) -> Callable[[Parameters], float]:
    """Lists the process when it is first asked."""
    made: list[Any] = []

    def judge(settings: Parameters) -> float:
        from nudge_gym.models.evaluation import gain_within_caps

        if not made:
            env = ProcessEnv(make())
            made.extend([env, env.simulator.layout.of_columns(list(env.model.variables.values()))])
        env, rows = made
        actions = loop_of(env.simulator, act, list(settings)).choose(
            rows, settings, np.zeros(len(rows), np.uint64)
        )
        return gain_within_caps(env.model, actions[:, 0].astype(np.intp), 0)

    return judge


class Heuristic:
    """A rule of thumb. Call it on a state for the action's label, or ``predict`` from observations."""

    def __init__(self, name: str, settings: Parameters, act: Callable[..., Any], env: ProcessEnv) -> None:
        self.name, self.settings, self.act, self._env = name, settings, act, env

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={value:.4g}' for name, value in self.settings.items())})"

    def __call__(self, state: Any) -> Any:
        return self.act(state, **self.settings)

    @property
    def has_memory(self) -> bool:
        return isinstance(self.act, Recalling)

    def to_policy(self, reader: PolicyReader) -> Policy:
        return reader.from_rule(self.act, self.settings) or reader.from_predictor(self, self._env)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, as Stable-Baselines3's models give it."""
        env, seen = self._env, np.asarray(observation)
        is_batch = seen.ndim > len(env.observation_space.shape or ())
        batch = seen if is_batch else seen[None]
        loop = loop_of(env.simulator, self.act, list(self.settings))
        keys = np.zeros(len(batch), np.uint64)
        if isinstance(self.act, Recalling):
            is_blank = state is None or np.asarray(episode_start, bool)
            memories = np.where(is_blank, np.nan, np.zeros(len(batch)) if state is None else state)
            observed = [thawed(env.simulator.sight.state(row)) for row in env.observed_behind(batch)]
            states, memories = zip(*map(self.act.recalled, observed, memories), strict=True)
            actions = loop.choose(env.pack(states), self.settings, keys)
            state = np.array(memories)
        else:
            actions = env.chosen_by(loop, self.settings, batch, keys)
            state = None
        actions = actions.astype(env.action_space.dtype).reshape(-1, *(env.action_space.shape or ()))
        return actions if is_batch else actions[0], state


class StandardEnv(ProcessEnv):
    """The environment of a ``Task``."""

    def __init__(self, task: Task, observation: str, render_mode: str | None) -> None:
        self.parameters: Any = task
        self._settings: dict[str, Parameters] = {}
        super().__init__(task.process(), observation=observation, render_mode=render_mode)

    @cached_property
    def model(self) -> SMDP:
        """The listed task, made on first use."""
        if not self.finite:
            raise ModelError(
                "The task's states are unbounded or real numbers, so it has no model. Cap whole numbers with "
                "process.capped."
            )
        return super().model

    def heuristics(self) -> dict[str, Heuristic]:
        """The task's usual rules of thumb by name, tuned for its parameters. Tuning may take some seconds."""
        rules = self.parameters.rules()
        self._settings = self._settings or {name: self._tuned(rule) for name, rule in rules.items()}
        return {
            name: Heuristic(name, dict(self._settings[name]), rule.act, self) for name, rule in rules.items()
        }

    def _tuned(self, rule: Rule) -> Parameters:
        if not rule.ranges:
            return {}
        loop = loop_of(self.simulator, rule.act, list(rule.ranges))
        steps = rule.steps or (SCREENING_STEPS if rule.judge else TUNING_STEPS)
        ranked = [each.parameters for each in search(partial(_score, loop), rule.ranges, steps, 0)]
        return max(ranked[:FINALISTS], key=rule.judge) if rule.judge else ranked[0]


def _score(loop: RuleLoop, settings: Parameters, steps: int, seed: int) -> Score:
    """The gain over the later five sixths of a run."""
    count = copies_for(steps)
    sums = Sums(count, steps // count, 6)
    loop.run(Copies.at_start(loop.simulator, count, seed), sums, settings)
    return Score(sums.rewards[1:].sum() / sums.costs[1:].sum())

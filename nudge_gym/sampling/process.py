"""A ``Process`` as a source: any number of copies, from any state, on random numbers that can be repeated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nudge_gym.core.codec import Codec
from nudge_gym.core.columns import Rows
from nudge_gym.core.estimate import Sums
from nudge_gym.core.masks import Flags
from nudge_gym.core.policy import Policy
from nudge_gym.core.transitions import Transitions
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.envs.standard import Heuristic
from nudge_gym.models.process.draws import Keys, mixed
from nudge_gym.models.process.runs import Copies, loop_of
from nudge_gym.models.process.statement import Process
from nudge_gym.models.process.states import values_of, with_values
from nudge_gym.sampling.policies import on_model
from nudge_gym.sampling.source import OnStep, Source
from nudge_gym.wrappers.renewal import is_bare


class ProcessSource(Source):
    """Its spaces are those of the environment, or for a bare process those of ``Process-v0``.

    A step's random numbers depend on the seed, the copy and the time alone. The environment is never stepped.

    Attributes:
        replaced: The steps in which a rule's action was unavailable, and gave way to the first available one.
    """

    can_move = repeats_draws = True

    def __init__(
        self, task: Process | ProcessEnv, seed: int | None, copies: int, of_states: bool = False
    ) -> None:
        self._of_states = of_states or isinstance(task, Process)
        """Whether a user's function is one of the state, and not of the observation."""
        self.env = env_of(task) if isinstance(task, Process) else task
        self.simulator, self.replaced = self.env.simulator, 0
        super().__init__(Codec.of(self.env), copies, seed)
        self.codec.masks.given = self.env.process.vectors is None
        self._copies: Copies | None = None
        self._seen: tuple[Rows, Flags] | None = None

    @property
    def states(self) -> Rows:
        """Where each copy stands, exactly, as rows of the simulator."""
        return self._standing.rows

    @property
    def observations(self) -> Rows:  # type: ignore[override]
        return self._view()[0]

    @property
    def masks(self) -> Flags:  # type: ignore[override]
        return self._view()[1]

    @property
    def keys(self) -> Keys:
        """The key of each copy's next step."""
        return mixed(self._standing.streams, self._standing.time)

    def move_to(self, observations: Rows, which: Flags | None = None) -> None:
        """``observations`` has a row for each copy, or for each chosen one."""
        self.start()
        rows, given = self.states.copy(), self.env.behind(observations)
        chosen = slice(None) if which is None else which
        rows[chosen] = given[chosen] if len(given) == self.copies else given
        self._standing.rows, self._seen = rows, None

    def branch(self, observations: Rows, actions: Rows, draws: ArrayLike) -> Transitions:
        """One step from each of any number of observations. It is counted, but the copies stay where they are.

        Rows that have the same whole number in ``draws`` get the same random numbers.
        """
        keys = mixed(np.zeros(len(observations), np.uint64), draws)
        rows = self.env.behind(observations)
        step = self._taken(rows, (observations, self._masks_of(rows)), actions, keys)[1]
        self.steps += len(rows)
        return step if self.charge is None else self.charge(step)

    def run(self, policy: Policy, sums: Sums, on_step: OnStep | None = None) -> None:
        if not isinstance(policy, RulePolicy) or on_step is not None or type(sums) is not Sums or sums.steps:
            return super().run(policy, sums, on_step)
        self.started, self._seen = False, None
        self.replaced += policy.loop.run(self._standing, sums, policy.values)
        self.started = True
        self.steps += sums.samples
        self.earned += sums.rewards.sum(), sums.costs.sum()

    def interpret(self, policy: Any) -> Any:
        if isinstance(policy, Heuristic):
            return RulePolicy(self, policy.act, policy.settings)
        if not self._of_states or hasattr(policy, "predict"):
            return on_model(policy, self.env, self.seed)
        if isinstance(policy, Bound):
            return RulePolicy(self, policy.rule, policy.parameters)
        if callable(policy):
            return RulePolicy(self, policy, {})
        listed = _by_state(policy, self.env)
        return policy if listed is None else RulePolicy(self, listed, {})

    def remarks(self) -> tuple[str, ...]:
        if not self.replaced:
            return ()
        return (
            f"In {self.replaced:,} of {self.steps:,} steps the policy chose an action that was not available, and the "
            "first available one was taken in its place.",
        )

    @property
    def _standing(self) -> Copies:
        if self._copies is None:
            raise RuntimeError("The source has not been started.")
        return self._copies

    def _view(self) -> tuple[Rows, Flags]:
        """A rule on states needs no observations, so they are made only when they are asked for."""
        if self._seen is None:
            self._seen = self._view_of(self.states)
        return self._seen

    def _view_of(self, rows: Rows) -> tuple[Rows, Flags]:
        observations = self.env.observe_many(rows).reshape(len(rows), -1).astype(float)
        return self._checked(observations), self._masks_of(rows)

    def _masks_of(self, rows: Rows) -> Flags:
        masks = self.simulator.masks(rows) if self.reads_masks else None
        return self.codec.masks.all_allowed(len(rows)) if masks is None else masks

    def _restart(self, which: Flags | None, seed: int | None) -> None:
        fresh, self._seen = Copies.at_start(self.simulator, self.copies, seed), None
        if self._copies is None or (which is None and seed is not None):
            self._copies = fresh
        else:
            self._copies.rows = (
                fresh.rows if which is None else np.where(which[:, None], fresh.rows, self.states)
            )

    def _step(self, actions: Rows) -> Transitions:
        copies = self._standing
        copies.rows, step = self._taken(copies.rows, self._view(), actions, self.keys)
        copies.time += 1
        self._seen, self.starts = (step.next_observation, step.next_mask), step.ended
        return step

    def _taken(
        self, rows: Rows, view: tuple[Rows, Flags], actions: Rows, keys: Keys
    ) -> tuple[Rows, Transitions]:
        after, rewards, costs, measures = self.env.advance_many(rows, actions, [keys])
        yes, no = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        return after, Transitions(
            *view, actions, rewards, costs, measures, *self._view_of(after), yes, no, no
        )


def env_of(process: Process) -> ProcessEnv:
    """An environment that gives a process its spaces. Sources share it, since none steps it."""
    known = process.kept.get("env")
    if known is None or not known.simulator.is_current:
        known = process.kept["env"] = ProcessEnv(process)
    return known


def is_plain_process(env: Any, cost: Any = None) -> bool:
    """Whether this is the environment of a process, and skipping ``env.step`` would change nothing."""
    task = getattr(env, "unwrapped", None)
    return (
        isinstance(task, ProcessEnv)
        and cost in (None, "cost")
        and is_bare(env)
        and all(
            getattr(getattr(task, name), "__func__", None) is getattr(ProcessEnv, name)
            for name in ("step", "reset", "observe")
        )
    )


class Bound:
    """A rule with values for its parameters, which is a policy."""

    def __init__(self, rule: Callable[..., Any], parameters: Mapping[str, Any]) -> None:
        self.rule, self.parameters = rule, dict(parameters)

    def __call__(self, state: Any) -> Any:
        return self.rule(state, **self.parameters)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{getattr(self.rule, '__name__', 'rule')}({values})"


class RulePolicy(Policy):
    """A function from a state to an action's label, compiled where it can be."""

    takes_masks = False

    def __init__(self, source: ProcessSource, rule: Callable[..., Any], values: Mapping[str, Any]) -> None:
        self._source, self.values = source, dict(values)
        self.loop = loop_of(source.simulator, rule, list(values))
        self._rng = np.random.default_rng(source.seed)

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        source = self._source
        if source.started and observations is source.observations:
            return self.loop.choose(source.states, self.values, source.keys)
        keys = self._rng.bit_generator.random_raw(len(observations))
        return self.loop.choose(source.env.behind(observations), self.values, keys)


class Table:
    """The action of each listed state. Beyond the caps of the model that it came from, it acts as at them."""

    is_listed = True

    def __init__(self, actions: Mapping[Any, Any], process: Process, caps: Mapping[str, Any] | None) -> None:
        self._actions = actions
        self._ends = [(caps or {}).get(name) for name in process.variables]

    def __call__(self, state: Any) -> Any:
        if (action := self._actions.get(state, self)) is not self:
            return action
        pairs = zip(values_of(state), self._ends, strict=False)
        within = with_values(
            state, (v if ends is None else min(max(v, ends[0]), ends[1]) for v, ends in pairs)
        )
        if within not in self._actions:
            raise ValueError(f"The policy has no action for state {state!r}.")
        return self._actions[within]


def _by_state(policy: Any, env: ProcessEnv) -> Table | None:
    """A mapping of labels, a solution or a simple rule."""
    if isinstance(policy, Mapping):
        return Table(policy, env.process, None)
    if hasattr(policy, "lotteries"):
        return Table(policy.labelled_policy | policy.lotteries, env.process, policy.model.caps)
    if not hasattr(policy, "lines"):
        return None
    model = policy._model
    labels = [model.actions[action] for action in policy.policy.tolist()]
    return Table(dict(zip(model.states, labels, strict=True)), env.process, model.caps)

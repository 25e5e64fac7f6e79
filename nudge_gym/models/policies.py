"""A policy in any form that users give it, as action indices or as probabilities."""

import inspect
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_gym.core.arrays import Flags, Floats, Indices
from nudge_gym.core.export import Exported, opened
from nudge_gym.core.replicas import Replicas
from nudge_gym.models.errors import listing, warn
from nudge_gym.models.process.draws import SUM_TOLERANCE
from nudge_gym.models.process.statement import Informed, Process
from nudge_gym.models.process.states import Frozen, frozen, thawed, variables_of, with_values
from nudge_gym.models.sparse import SparseModel, require_model

Policy = ArrayLike | Mapping[Any, Any] | Callable[[Any], Any]
Choices = NDArray[Any]
"""An action index for each state or, in two dimensions, the probability of each action."""


NOT_A_TABLE = (
    "The policy {why}, so the state does not decide its action, and it has no exact gain on these states. Measure "
    "it with evaluate_gain, or make what it remembers a part of the state."
)
RECHECKED = 4096
"""A function is asked again about this many states, in reverse order, to see that the state alone decides."""


@runtime_checkable
class GivesChoices(Protocol):
    """One of our own results, which says what it does in each state of any model, matching them by label."""

    def choices_on(self, model: SparseModel, task: object) -> Choices: ...


@runtime_checkable
class Predicts(Protocol):
    """An agent or a Stable-Baselines3 model. Its keywords vary."""

    @property
    def predict(self) -> Callable[..., Any]: ...


@runtime_checkable
class ListsObservations(Protocol):
    def observations(self) -> np.ndarray:
        """The observation of each state of the task's model."""


class ListedRule(Informed):
    """The action of each listed state. Beyond the caps of the model that it came from, it acts as at them."""

    is_listed = True

    def __init__(
        self, actions: Mapping[Hashable, object], caps: Mapping[str, tuple[float, float]] | None = None
    ) -> None:
        self._actions = actions
        self._caps = caps or {}

    @classmethod
    def of(cls, model: SparseModel, choices: Choices) -> "ListedRule":
        """A state in which it randomises has a mapping from labels to probabilities."""
        labels = model.actions
        likeliest = choices if choices.ndim == 1 else choices.argmax(axis=1)
        actions = dict(zip(model.states, (labels[each] for each in likeliest.tolist()), strict=True))
        if choices.ndim == 2:
            for state in np.flatnonzero(np.count_nonzero(choices, axis=1) > 1).tolist():
                actions[model.states[state]] = {
                    labels[a]: p for a, p in enumerate(choices[state].tolist()) if p
                }
        return cls(actions, model.caps)

    def __call__(self, state: Hashable) -> object:
        state = frozen(state)
        if (action := self._actions.get(state, self)) is not self:
            return action
        ends = ((self._caps.get(name), value) for name, value in variables_of(state).items())
        within = with_values(state, (x if cap is None else min(max(x, cap[0]), cap[1]) for cap, x in ends))
        if within not in self._actions:
            raise ValueError(f"The policy has no action for state {state!r}.")
        return self._actions[within]


def is_numbered_alike(one: SparseModel, other: SparseModel) -> bool:
    """Whether each state and action has the same number in both. Where one has no labels, the numbers are all."""

    def agree(these: Sequence[Hashable] | None, those: Sequence[Hashable] | None) -> bool:
        if these is None or those is None or these is those:
            return True
        return all(a == b or str(a) == str(b) for a, b in zip(these, those, strict=True))

    return (
        one.mask.shape == other.mask.shape
        and agree(one.action_labels, other.action_labels)
        and agree(one.state_labels, other.state_labels)
    )


def matched(own: SparseModel, choices: Choices, model: SparseModel) -> Choices:
    """The choices on one model, as those on another, whose states and actions are matched by label."""
    return choices if is_numbered_alike(own, model) else _from_labels(model, ListedRule.of(own, choices))


def model_of(task: Any) -> SparseModel:
    """The model of a model, a process, or an environment that has one."""
    if isinstance(task, Process):
        return SparseModel.from_process(task)
    if (env := bare_env(task)) is not None:
        if not lists_states(env):
            raise ValueError("The environment does not list its states, so it has no model.")
        task = env.model
    require_model(task)
    return task


def lists_states(env: object) -> bool:
    """Whether a bare environment has a ``model``. Asking makes a process list its states."""
    return getattr(env, "finite", True) and hasattr(env, "model")


def state_index(model: SparseModel, state: Hashable) -> int:
    """The state with this label. A whole number is an index, unless some label is a whole number too."""
    labels = model.states
    state = frozen(state, labels[0])
    if state in labels:
        return labels.index(state)
    in_range = isinstance(state, int | np.integer) and 0 <= state < model.n_states
    if in_range and not any(isinstance(label, int | np.integer) for label in labels):
        return operator.index(state)
    raise ValueError(
        f"There is no state {state!r}. The states are {listing(map(repr, labels), len(labels))}."
    )


def choices_of(model: SparseModel, policy: Any, task: object = None) -> Choices:
    """Any policy, a solution or an agent. An unavailable action gives way to ``model.fallback``, with a warning.

    Anything else with ``predict`` is shown the observations of ``task``, or else the state indices.
    """
    if isinstance(policy := opened(policy), Exported):
        policy = _exported_choices(model, policy, task)
    is_agent = isinstance(policy, Predicts)
    if isinstance(policy, GivesChoices):
        policy = policy.choices_on(model, task)
    elif is_agent := is_agent and (bare_env(task) is not None or not callable(policy)):
        policy = predictions(policy, observations_of(task, model), model.mask)
    choices = _as_array(model, policy)
    if choices.ndim == 1:
        astray = ~model.mask[np.arange(model.n_states), choices]
        choices = np.where(astray, model.fallback, choices) if astray.any() else choices
    else:
        lost = np.where(model.mask, 0.0, choices).sum(axis=1)
        astray = lost > 0
        choices = np.where(model.mask, choices, 0.0)
        choices[np.arange(model.n_states), model.fallback] += lost
        if np.count_nonzero(choices) == model.n_states:
            choices = choices.argmax(axis=1)
    if astray.any() and not is_agent:
        states = np.flatnonzero(astray).tolist()
        names = listing((repr(model.states[state]) for state in states), len(states))
        warn(f"The policy's action is unavailable in state {names}; the first available one is taken.")
    return choices


def _exported_choices(
    model: SparseModel, exported: Exported, task: object
) -> Mapping[Hashable, object] | list[object]:
    data = exported.data
    if data.get("remembers"):
        raise ValueError(NOT_A_TABLE.format(why="has a memory"))
    if len(data.get("odds", ())) > 1 or any(len(entry[-1]) > 1 for entry in data.get("entries", ())):
        raise ValueError(NOT_A_TABLE.format(why="draws at random"))
    if data["kind"] == "advice" or (exported.takes_states and data.get("labels", data)["actions"] is None):
        return {state: exported.act(state) for state in model.states}
    if exported.takes_states:
        pairs = zip(model.states, model.mask, strict=True)
        return {state: exported.label_among(model.actions, state, mask) for state, mask in pairs}
    if task is None and data["observation"].get("shape") != []:
        raise ValueError(
            "The policy was exported from an environment, whose observations a bare model does not give."
        )
    return list(map(exported.act, observations_of(task, model), model.mask))


def as_probabilities(choices: Choices, n_actions: int) -> Floats:
    return choices if choices.ndim == 2 else (choices[:, None] == np.arange(n_actions)).astype(float)


def action_indices(model: SparseModel, policy: Policy) -> Indices:
    choices = _as_array(model, policy)
    return choices if choices.ndim == 1 else choices.argmax(axis=1)


def predictions(agent: Predicts, observations: ArrayLike, masks: Flags | None) -> Any:
    """What ``predict`` does with a batch of states, which must be all that it goes by."""
    accepted = inspect.signature(agent.predict).parameters
    options = {"deterministic": True, "action_masks": masks}
    answer = agent.predict(
        observations, **{name: value for name, value in options.items() if name in accepted}
    )
    if isinstance(answer, tuple) and answer[1] is not None:
        raise ValueError(NOT_A_TABLE.format(why="has a memory"))
    return answer[0] if isinstance(answer, tuple) else answer


def observations_of(task: object, model: SparseModel) -> np.ndarray:
    """Those of a task's states, or the numbers of the model's if the task does not give any."""
    home = bare_env(task)
    return home.observations() if isinstance(home, ListsObservations) else np.arange(model.n_states)


def bare_env(task: object) -> Any:
    """The bare environment, or None if the task is no environment."""
    return getattr(task, "unwrapped", None)


def _as_array(model: SparseModel, policy: Policy) -> Choices:
    n, m = model.mask.shape
    if isinstance(policy, Mapping) or callable(policy):
        return _from_labels(model, policy)
    actions = np.asarray(policy)
    if actions.shape == (n, m) and actions.dtype.kind in "iubf":
        return _checked_probabilities(model, actions.astype(float))
    if actions.shape != (n,):
        raise ValueError(
            f"A policy needs one action for each of {n:,} states, not shape {actions.shape}. "
            f"Probabilities have shape {(n, m)}."
        )
    if actions.dtype.kind not in "iub" and (
        actions.dtype.kind != "f" or (actions != np.floor(actions)).any()
    ):
        raise ValueError(
            "A policy holds whole action indices. Give labels as a mapping from state to action."
        )
    if actions.min() < 0 or actions.max() >= m:
        state = int(((actions < 0) | (actions >= m)).argmax())
        where = f"state {model.states[state]!r}"
        raise ValueError(f"The policy's action {actions[state]} in {where} is not from 0 to {m - 1}.")
    return actions.astype(np.intp, copy=False)


def _checked_probabilities(model: SparseModel, chances: Floats) -> Floats:
    sums = chances.sum(axis=1)
    sound = (np.abs(sums - 1) <= SUM_TOLERANCE) & (chances >= 0).all(axis=1)
    if not sound.all():
        state = int(sound.argmin())
        raise ValueError(
            f"The policy's probabilities in state {model.states[state]!r} are {chances[state].tolist()}. "
            "They must sum to 1, and none may be negative."
        )
    return chances / sums[:, None]


def _from_labels(model: SparseModel, policy: Mapping[Any, Any] | Callable[[Any], Any]) -> Choices:
    index = {label: number for number, label in enumerate(model.actions)}
    actions, randomised = np.zeros(model.n_states, np.intp), {}
    if not isinstance(policy, Mapping | ListedRule):
        policy = partial(
            _asked, Replicas(policy).make(), None if isinstance(policy, Informed) else model.observe
        )
    for number, state in enumerate(model.states):
        if isinstance(policy, Mapping) and state not in policy:
            raise ValueError(f"The policy has no action for state {state!r}.")
        given = policy[state] if isinstance(policy, Mapping) else policy(state)
        is_named = isinstance(model.actions[0], Frozen) and isinstance(given, Mapping)
        if isinstance(given, Mapping) and not (is_named and all(isinstance(key, str) for key in given)):
            randomised[number] = {_look_up(label, state, index): chance for label, chance in given.items()}
        else:
            actions[number] = _look_up(given, state, index)
    if not isinstance(policy, Mapping | ListedRule):
        for number in range(model.n_states - 1, -1, -(model.n_states // RECHECKED + 1)):
            state = model.states[number]
            if number not in randomised and _look_up(policy(state), state, index) != actions[number]:
                why = f"gave two actions for state {state!r}. It has a memory, or draws at random"
                hint = " For random draws, return a mapping from actions to probabilities."
                raise ValueError(NOT_A_TABLE.format(why=why) + hint)
    if not randomised:
        return actions
    chances = as_probabilities(actions, model.n_actions)
    for number, distribution in randomised.items():
        chances[number] = [distribution.get(action, 0.0) for action in range(model.n_actions)]
    return _checked_probabilities(model, chances)


def _asked(rule: Callable[[Any], Any], observe: Callable[[Any], Any] | None, label: Hashable) -> object:
    return rule(thawed(label) if observe is None else observe(thawed(label)))


def _look_up(action: object, state: Hashable, index: dict[Hashable, int]) -> int:
    try:
        example = next(iter(index))
        if isinstance(action, np.ndarray) and not isinstance(example, tuple):
            return index[action.item()]
        return index[frozen(action, example)]
    except (KeyError, TypeError, ValueError):
        known = listing(map(repr, index), len(index))
        raise ValueError(
            f"The policy's action {action!r} in state {state!r} is not in the model. Its actions are {known}."
        ) from None

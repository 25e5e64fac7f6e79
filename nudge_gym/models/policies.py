"""A policy in any form that users give it, as action indices or as probabilities."""

import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_gym.models.errors import listing, warn
from nudge_gym.models.process.statement import SUM_TOLERANCE, Process
from nudge_gym.models.sparse import SparseModel, require_model

Policy = ArrayLike | Mapping[Any, Any] | Callable[[Any], Any]
Choices = NDArray[Any]
"""An action index for each state or, in two dimensions, the probability of each action."""


def model_of(task: Any) -> SparseModel:
    """The model of a model, a process, or an environment that has one."""
    if isinstance(task, Process):
        return SparseModel.from_process(task)
    if hasattr(task, "unwrapped"):
        if not getattr(task.unwrapped, "finite", True) or not hasattr(task.unwrapped, "model"):
            raise ValueError("The environment does not list its states, so it has no model.")
        task = task.unwrapped.model
    require_model(task)
    return task


def state_index(model: SparseModel, state: Any) -> int:
    """The state with this label. A whole number is an index, unless some label is a whole number too."""
    labels = model.states
    if not isinstance(state, np.ndarray) and state in labels:
        return labels.index(state)
    in_range = isinstance(state, int | np.integer) and 0 <= state < model.n_states
    if in_range and not any(isinstance(label, int | np.integer) for label in labels):
        return operator.index(state)
    raise ValueError(
        f"There is no state {state!r}. The states are {listing(map(repr, labels), len(labels))}."
    )


def choices_of(model: SparseModel, policy: Any, task: Any = None) -> Choices:
    """Any policy, a solution or an agent. An unavailable action gives way to ``model.fallback``, with a warning.

    An agent is shown the observations of ``task``, or else of its own environment, or else the state indices.
    """
    agent = hasattr(policy, "predict") and (hasattr(task, "unwrapped") or not callable(policy))
    if hasattr(policy, "action_probabilities"):
        policy = policy.action_probabilities
    elif agent:
        policy = _predictions(model, policy, task)
    choices = _as_array(model, policy)
    if choices.ndim == 1:
        astray = ~model.mask[np.arange(model.n_states), choices]
        choices = np.where(astray, model.fallback, choices) if astray.any() else choices
    else:
        lost = np.where(model.mask, 0.0, choices).sum(axis=1)
        astray, choices = lost > 0, np.where(model.mask, choices, 0.0)
        choices[np.arange(model.n_states), model.fallback] += lost
        if np.count_nonzero(choices) == model.n_states:
            choices = choices.argmax(axis=1)
    if astray.any() and not agent:
        states = np.flatnonzero(astray).tolist()
        names = listing((repr(model.states[state]) for state in states), len(states))
        warn(f"The policy's action is unavailable in state {names}; the first available one is taken.")
    return choices


def as_probabilities(choices: Choices, n_actions: int) -> NDArray[np.float64]:
    return choices if choices.ndim == 2 else (choices[:, None] == np.arange(n_actions)).astype(float)


def action_indices(model: SparseModel, policy: Policy) -> NDArray[np.intp]:
    choices = _as_array(model, policy)
    return choices if choices.ndim == 1 else choices.argmax(axis=1)


def _predictions(model: SparseModel, agent: Any, task: Any) -> Any:
    homes: Any = (getattr(env, "unwrapped", None) for env in (task, getattr(agent, "env", None)))
    seen = next((home.observations() for home in homes if hasattr(home, "observations")), None)
    if (mixture := getattr(agent, "_mixture", None)) is not None:
        codec = mixture.codec
        rows = codec.observations.rows(np.arange(model.n_states) if seen is None else seen)
        return mixture.chances(rows, codec.masks.read_any(model.mask, model.n_states))
    accepted = inspect.signature(agent.predict).parameters
    options = {"deterministic": True, "action_masks": model.mask}
    answer = agent.predict(
        np.arange(model.n_states) if seen is None else seen,
        **{name: value for name, value in options.items() if name in accepted},
    )
    return answer[0] if isinstance(answer, tuple) else answer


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


def _checked_probabilities(model: SparseModel, chances: NDArray[np.float64]) -> NDArray[np.float64]:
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
    actions, lotteries = np.zeros(model.n_states, np.intp), {}
    for number, state in enumerate(model.states):
        if isinstance(policy, Mapping) and state not in policy:
            raise ValueError(f"The policy has no action for state {state!r}.")
        given = policy[state] if isinstance(policy, Mapping) else policy(state)
        if isinstance(given, Mapping):
            lotteries[number] = {_look_up(label, state, index): chance for label, chance in given.items()}
        else:
            actions[number] = _look_up(given, state, index)
    if not lotteries:
        return actions
    chances = as_probabilities(actions, model.n_actions)
    for number, lottery in lotteries.items():
        chances[number] = [lottery.get(action, 0.0) for action in range(model.n_actions)]
    return _checked_probabilities(model, chances)


def _look_up(action: Any, state: Any, index: dict[Any, int]) -> int:
    try:
        return index[action.item() if isinstance(action, np.ndarray) else action]
    except (KeyError, TypeError, ValueError):
        known = listing(map(repr, index), len(index))
        raise ValueError(
            f"The policy's action {action!r} in state {state!r} is not in the model. Its actions are {known}."
        ) from None

"""Checking the arguments of agents and methods."""

import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import gymnasium

from nudge_gym.core.costs import Cost
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.nudged import refuse_old_gym


def whole_number(value: Any, name: str, least: int) -> int:
    """Accepts 1e6 too."""
    if isinstance(value, bool) or not (
        isinstance(value, Real) and least <= float(value) < math.inf and value % 1 == 0
    ):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def nudged(env: Any, recurrent_state: Any, cost: Cost) -> NudgedRewardWrapper:
    """The environment in its wrapper, unless the user has put it there."""
    refuse_old_gym(env)
    if not isinstance(env, gymnasium.Env):
        raise TypeError(
            f'This learner needs one Gymnasium environment, not {env!r}. For a model, use gym.make("TabularSMDP-v0", '
            "model=model)."
        )
    if isinstance(env, NudgedRewardWrapper) and recurrent_state is None and cost == "cost":
        return env
    return NudgedRewardWrapper(env, recurrent_state=recurrent_state, cost=cost)


def keyword_options(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_options(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        raise ValueError(f"{owner} has no setting {unknown[0]!r}. It takes: {', '.join(known) or 'none'}.")

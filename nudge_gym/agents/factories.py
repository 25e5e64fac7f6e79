"""The methods that ``inner=`` stands for when it is an object or a function, and not a name."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium

from nudge_gym.agents.learner import InnerLearner, Learner
from nudge_gym.agents.method import Method, any_spaces
from nudge_gym.agents.own_learner import OwnLearner
from nudge_gym.agents.phases import new_search, phase_run
from nudge_gym.agents.run import Run
from nudge_gym.agents.settings import check_options, keyword_options, nudged
from nudge_gym.core.costs import Cost
from nudge_gym.wrappers.nudged import is_nudged

OWN, SB3 = "own", "sb3"
SB3_OPTIONS = ("recurrent_state", "cost", "rule", "phase_steps", "n_envs", "callback", "gamma", "reward_unit")
"""The settings of nudging itself. Any others of a named algorithm go to its constructor."""


def method_for(inner: Any) -> Method:
    is_class = isinstance(inner, type)
    if isinstance(inner, InnerLearner) and not is_class:
        make: Callable[..., Run] = partial(phase_run, partial(_complete, inner))
    elif callable(inner) and (not is_class or issubclass(inner, InnerLearner)):
        make = partial(_run_of_factory, inner)
    else:
        raise TypeError(
            "inner must be a learner's name, an object with train, value and act, or a function such as "
            f'lambda env: PPO("MlpPolicy", env), not {inner!r}.'
        )
    return Method(OWN, make, "A user's learner", "own", supports=any_spaces, nudges=True)


def saved_sb3_method() -> Method:
    """Makes a run whose model will come from a save."""
    return Method(SB3, _saved_sb3_run, "A saved SB3 model", "neural", supports=any_spaces, nudges=True)


def _saved_sb3_run(env: Any, seed: int | None, **settings: Any) -> Run:
    """The algorithm's own settings are in the saved model."""
    return sb3_run(
        None, env, seed, **{name: value for name, value in settings.items() if name in SB3_OPTIONS}
    )


def sb3_run(
    factory: Callable[[Any], Any] | None, env: Any, seed: int | None, rule: Any = None, **rest: Any
) -> Run:
    from nudge_gym.agents.sb3.run import SB3Run

    return SB3Run(env, factory, seed=seed, search=new_search(rule), **rest)


def _complete(inner: Any, env: Any, seed: int | None, **options: Any) -> Learner:
    is_whole = isinstance(inner, Learner)
    check_options("Your learner", options, [] if is_whole else keyword_options(OwnLearner))
    return inner if is_whole else OwnLearner(env, seed, inner, **options)


def _run_of_factory(
    factory: Callable[[Any], Any], env: Any, seed: int | None, recurrent_state: Any, cost: Cost, **rest: Any
) -> Run:
    """What the function makes decides: an ``InnerLearner``, or an SB3 model."""
    if (
        not isinstance(env, gymnasium.Env) or rest.get("n_envs") is not None
    ):  # Only SB3 takes its own vectors.
        return sb3_run(factory, env, seed, recurrent_state=recurrent_state, cost=cost, **rest)
    if not is_nudged(env) or recurrent_state is not None or cost != "cost":
        env = nudged(env, recurrent_state, cost)
    seeding = sys.modules.get("stable_baselines3.common.utils")
    if seeding and seed is not None:
        seeding.set_random_seed(seed % 2**31)
    made = factory(env)
    if isinstance(made, InnerLearner):
        return phase_run(partial(_complete, made), env, seed, **rest)
    if seeding and made is not None:
        return sb3_run(None, env, seed, built=made, **rest)
    return sb3_run(factory, env, seed, **rest)  # If the function imported SB3, its network was not seeded.

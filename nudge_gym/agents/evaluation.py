"""Measuring a policy's gain by running it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from nudge_gym.agents.actor import Actor, in_use_error, sb3_model
from nudge_gym.agents.measuring import GainEstimate as GainEstimate
from nudge_gym.agents.measuring import Meter, Stretch, measure
from nudge_gym.agents.settings import whole_number
from nudge_gym.agents.spaces import Indexer
from nudge_gym.core.costs import Cost
from nudge_gym.wrappers.nudged import NudgedRewardWrapper, is_nudged, refuse_old_gym
from nudge_gym.wrappers.renewal import layers
from nudge_gym.wrappers.statistics import GainStatistics
from nudge_gym.wrappers.vector import NudgedVectorWrapper, workers_are_nudged


def evaluate_gain(
    policy: Any,
    env: Any,
    steps: int = 20_000,
    *,
    seed: int | None = None,
    cost: Cost | None = None,
    deterministic: bool = True,
    confidence: float = 0.95,
    warm_up: int | None = None,
) -> GainEstimate:
    """Run a policy and return its real reward per unit cost, with a confidence interval.

    Nudging and ``VecNormalize`` do not change the figure. Training is left as it was: global random
    generators and normalisation statistics are kept, and the policy's own training environment is copied.

    Args:
        policy: An action per state, a function of the observation, or anything with ``predict``.
        env: A Gymnasium environment or vector environment, or an SB3 ``VecEnv``. Episodes that end restart.
        steps: How many steps to measure, over all copies of the environment.
        seed: Seeds the environment.
        cost: As for ``NudgedRewardWrapper``. By default that of the environment's wrapper, or else the
            agent's own, or else ``info["cost"]``.
        deterministic: Passed to ``predict``.
        confidence: The interval's level.
        warm_up: The steps that each copy takes first, unmeasured, so that its start does not pass for gain. By
            default a fifth of those that it measures.

    >>> import gymnasium as gym
    >>> evaluate_gain(lambda observation: 0, gym.make("CartPole-v1"), 100, cost=4).gain
    0.25
    """
    refuse_old_gym(env)
    if not isinstance(env, gym.Env | VectorEnv) and not hasattr(env, "env_method"):
        raise TypeError(f"env must be a Gymnasium environment, a vector of them or a VecEnv, not {env!r}.")
    steps = whole_number(steps, "steps", 2 * getattr(env, "num_envs", 1))
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    actor = Actor(_numbered_as_by_agents(policy, env), deterministic)
    if isinstance(env, gym.Env):
        running = _running_single(actor, _spare(env, policy), seed, cost)
    elif isinstance(env, VectorEnv):
        running = _running_vector(actor, env, seed, cost)
    else:
        from nudge_gym.agents.sb3.trial import running_on

        running = running_on(actor, env, seed, cost)
    copies = None if isinstance(env, gym.Env) else env.num_envs
    estimate, caveat = measure(running, actor.model, steps, copies, warm_up, confidence)
    if caveat:
        warnings.warn(caveat, stacklevel=2)
    return estimate


def _numbered_as_by_agents(policy: Any, env: Any) -> Any:
    """A table with one action for each element of the observation space, as ``agent.policy`` is, as a function."""
    if callable(policy) or hasattr(policy, "predict"):
        return policy
    is_vector = isinstance(env, VectorEnv)
    space = env.single_observation_space if is_vector else env.observation_space
    actions = env.single_action_space if is_vector else env.action_space
    try:
        table, states = np.asarray(policy), Indexer(space, "observation")
    except ValueError:
        return policy
    if isinstance(actions, gym.spaces.Dict | gym.spaces.Tuple):
        fits = table.shape[:1] == (states.size,)
    else:
        fits = table.shape == (states.size, *(actions.shape or ())) and table.dtype.kind in "iub"
    if not fits:
        return policy
    rows = table.tolist() if table.ndim == 1 else table
    convert = tuple if isinstance(actions, gym.spaces.Tuple) else lambda action: action
    return lambda observation: convert(rows[states.index(observation)])


def _spare(env: gym.Env[Any, Any], policy: Any) -> gym.Env[Any, Any]:
    """A copy of the environment if the policy is in the middle of training on it."""
    model = sb3_model(policy)
    held = getattr(policy, "env", None)
    in_use = [held] if isinstance(held, gym.Env) else []
    if model is not None and model.get_env() is not None:
        in_use += getattr(model.get_env().unwrapped, "envs", [])
    if not any(env.unwrapped is other.unwrapped for other in in_use):
        return env
    try:
        return deepcopy(env)
    except Exception as error:
        raise in_use_error(error) from error


@contextmanager
def _running_single(
    actor: Actor, env: gym.Env[Any, Any], seed: int | None, cost: Cost | None
) -> Iterator[Stretch]:
    if not is_nudged(env):
        env = NudgedRewardWrapper(env, recurrent_state="none", cost=actor.cost if cost is None else cost)
    wrapper = next(layer for layer in layers(env) if isinstance(layer, NudgedRewardWrapper))
    if cost is not None and cost != wrapper.cost:
        raise ValueError(
            "The environment's NudgedRewardWrapper already says what a step costs; leave cost out."
        )
    normalizer = actor.normalizer
    asks = actor.takes_masks and any(hasattr(layer, "action_masks") for layer in layers(env))
    get_masks = env.get_wrapper_attr("action_masks") if asks else None
    is_discrete = isinstance(env.action_space, gym.spaces.Discrete)

    observation: Any = None
    info: dict[str, Any] = {}
    starts = True

    def run(steps: int, meter: Meter | None) -> GainStatistics:
        nonlocal observation, info, starts
        for _ in range(steps):
            seen = observation if normalizer is None else normalizer.normalize_obs(observation)
            action = actor(seen, get_masks() if get_masks else info.get("action_mask"), starts)
            if is_discrete and isinstance(action, np.ndarray):
                action = action.item()
            observation, _, terminated, truncated, info = env.step(action)
            if meter is not None:
                meter.add_one(info)
            if starts := terminated or truncated:
                observation, info = env.reset()
        return wrapper.take_statistics()

    kept, wrapper.statistics = wrapper.statistics, GainStatistics()
    try:
        observation, info = env.reset(seed=seed)
        yield run
    finally:
        wrapper.statistics = kept
        kept.abandon_cycle()


@contextmanager
def _running_vector(actor: Actor, env: VectorEnv, seed: int | None, cost: Cost | None) -> Iterator[Stretch]:
    found = next((layer for layer in layers(env) if isinstance(layer, NudgedVectorWrapper)), None)
    if found is None and workers_are_nudged(env):
        found = env = NudgedVectorWrapper(env, cost="cost" if cost is None else cost)
    elif found is None:
        found = env = NudgedVectorWrapper(
            env, recurrent_state="none", cost=actor.cost if cost is None else cost
        )
    mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
    normalizer = actor.normalizer
    observations, infos = env.reset(seed=seed)
    ended, masks = np.ones(env.num_envs, dtype=bool), infos.get("action_mask")

    def run(rounds: int, meter: Meter | None) -> GainStatistics:
        nonlocal observations, ended, masks
        for _ in range(rounds):
            seen = observations if normalizer is None else normalizer.normalize_obs(observations)
            observations, _, terminated, truncated, infos = env.step(
                actor.for_each(seen, env.num_envs, masks, ended)
            )
            if meter is not None:
                meter.add_vector(infos)
            ended, masks = terminated | truncated, infos.get("action_mask")
            if mode == AutoresetMode.DISABLED and ended.any():
                observations, infos = env.reset(options={"reset_mask": ended})
                if masks is not None:
                    masks[ended] = infos["action_mask"][ended]
        return found.take_statistics()

    yield run

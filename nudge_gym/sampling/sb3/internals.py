"""Everything that rests on Stable-Baselines3's private members, for want of a public hook.

``tests/agents/sb3/test_internals.py`` checks each assumption, and names the one that a new release breaks.
"""

import inspect
from traceback import walk_stack
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

PATCHED = ("_sample_action", "_excluded_save_params")


def last_observations(model: Any) -> Any:
    """What the model will act on next; None if it will reset its environment first."""
    return model._last_obs


def move_to(model: Any, observations: Any, starts: Any = None, normalizer: Any = None) -> None:
    """Tell a model that its environment has moved on without it; None makes it reset."""
    model._last_obs = observations
    model._last_episode_starts = starts
    normalizer = normalizer or model.get_vec_normalize_env()
    if normalizer is not None and observations is not None:
        model._last_original_obs = normalizer.get_original_obs()
    buffer = model.replay_buffer if isinstance(model, OffPolicyAlgorithm) else None
    if buffer is not None and buffer.size():
        # To an n-step return, the gap is a time limit.
        last = buffer.pos - 1
        buffer.timeouts[last] = np.logical_or(buffer.timeouts[last], buffer.dones[last] == 0)


def as_vec_env(algorithm: Any, env: Any) -> VecEnv:
    """The environment in the wrappers that the algorithm's constructor would add."""
    return algorithm._wrap_env(env)


def is_learning(model: Any) -> bool:
    """Whether this call comes from within ``model.learn``.

    SB3 keeps no flag. A callback cannot keep one, since it hears of no exception, and the model may have none of ours.
    """
    methods = (vars(kind).get("learn") for kind in type(model).__mro__)
    codes = {inspect.unwrap(method).__code__ for method in methods if inspect.isfunction(method)}
    return any(frame.f_code in codes and frame.f_locals.get("self") is model for frame, _ in walk_stack(None))


class GreedyStretch:
    """Makes an off-policy model act by a fixed policy, without exploring, for some steps.

    They remain training steps: stored, learnt from, and seen by every callback.
    """

    def __init__(self, model: Any, policy: Any, steps: int) -> None:
        self.model = model
        self.policy = policy
        self.span = range(model.num_timesteps, model.num_timesteps + steps)
        for name in PATCHED:
            setattr(model, name, getattr(self, name))

    @staticmethod
    def end(model: Any) -> None:
        for name in PATCHED:
            if isinstance(getattr(vars(model).get(name), "__self__", None), GreedyStretch):
                delattr(model, name)

    def _sample_action(self, *arguments: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        if model.num_timesteps not in self.span:  # Also after an exception that left the stretch in place.
            self.end(model)
            return model._sample_action(*arguments, **options)
        action = self.policy.predict(last_observations(model), deterministic=True)[0]
        is_box = isinstance(model.action_space, spaces.Box)
        return action, self.policy.scale_action(action) if is_box else action

    def _excluded_save_params(self) -> list[str]:
        return [*type(self.model)._excluded_save_params(self.model), *PATCHED]

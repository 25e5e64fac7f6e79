"""Copies of a model's policy that training leaves alone, and acting with one."""

import inspect
from functools import cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from nudge_gym.agents.sb3.ledger import Reading

Weights = dict[str, torch.Tensor]


def blank_policy(model: Any) -> Any:
    """A network like the model's, made without drawing on the random numbers that training uses."""
    options = dict(model.policy_kwargs)
    if isinstance(model, OnPolicyAlgorithm) and model.use_sde:
        options["use_sde"] = True
    with torch.random.fork_rng(devices=[]):
        policy = model.policy_class(model.observation_space, model.action_space, model.lr_schedule, **options)
    policy.set_training_mode(False)
    return policy.to(model.device)


def weights_of(policy: Any) -> Weights:
    network = getattr(policy, "_orig_mod", policy)  # Looks through torch.compile.
    return {name: tensor.clone() for name, tensor in network.state_dict().items()}


def policy_with(model: Any, weights: Weights, target: Any = None) -> Any:
    """Put the weights in ``target``, or in a new network."""
    target = blank_policy(model) if target is None else target
    target.load_state_dict(weights)
    return target


class BestPolicy:
    """The policy whose measured gain has the highest lower confidence bound."""

    def __init__(self, model: Any = None) -> None:
        self.model = model
        self.weights: Weights = {}
        self.reading: Reading | None = None
        self._policy: Any = None

    @property
    def policy(self) -> Any:
        """Made when asked for, and anew for new weights, because the user may hold the old one."""
        if self._policy is None and self.weights:
            self._policy = policy_with(self.model, self.weights)
        return self._policy

    def offer(self, policy: Any, reading: Reading) -> None:
        if self.reading is None or reading.interval[0] >= self.reading.interval[0]:
            self.keep(weights_of(policy), reading)

    def keep(self, weights: Weights, reading: Reading) -> None:
        self.weights, self.reading, self._policy = weights, reading, None


class GreedyStretch:
    """Makes an off-policy model act by a fixed policy, without exploring, for some steps.

    They remain training steps: stored, learnt from, and seen by every callback.
    """

    def __init__(self, model: Any, policy: Any, steps: int) -> None:
        self.model = model
        self.policy = policy
        self.span = range(model.num_timesteps, model.num_timesteps + steps)
        model._sample_action = self._sample_action
        model._excluded_save_params = self._excluded_save_params

    @staticmethod
    def end(model: Any) -> None:
        for name in ("_sample_action", "_excluded_save_params"):
            if isinstance(getattr(vars(model).get(name), "__self__", None), GreedyStretch):
                delattr(model, name)

    def _sample_action(self, *arguments: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        if model.num_timesteps not in self.span:  # Also after an exception that left the stretch in place.
            self.end(model)
            return model._sample_action(*arguments, **options)
        action = self.policy.predict(model._last_obs, deterministic=True)[0]
        is_box = isinstance(model.action_space, spaces.Box)
        return action, self.policy.scale_action(action) if is_box else action

    def _excluded_save_params(self) -> list[str]:
        return [
            *type(self.model)._excluded_save_params(self.model),
            "_sample_action",
            "_excluded_save_params",
        ]


class AgentPolicy:
    """An SB3 policy that takes observations as the agent's environment gives them."""

    def __init__(self, network: Any, normalizer: Any) -> None:
        self.network = network
        self.normalizer = normalizer

    def predict(
        self, observation: Any, deterministic: bool = True, action_masks: Any = None
    ) -> tuple[Any, None]:
        if self.normalizer is not None:
            observation = self.normalizer.normalize_obs(observation)
        masks = {"action_masks": action_masks} if _takes_masks(self.network.predict.__func__) else {}
        action = self.network.predict(observation, deterministic=deterministic, **masks)[0]
        return action.item() if action.ndim == 0 else action, None

    def __call__(self, observation: Any) -> Any:
        return self.predict(observation)[0]


@cache
def _takes_masks(predict: Any) -> bool:
    """Asked of the method, since a network's class has none under ``torch.compile``."""
    return "action_masks" in inspect.signature(predict).parameters

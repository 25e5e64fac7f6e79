"""Copies of a model's policy that training leaves alone, and acting with one."""

import inspect
from functools import cache
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from nudge_gym.agents.sb3.ledger import Reading
from nudge_gym.agents.sb3.normalizing import NormalizedFeatures, Scaling, scaling_of
from nudge_gym.core.policy import Policy, PolicyReader
from nudge_gym.sampling.policies import RAW, normalizes_itself, remembers

Weights = dict[str, torch.Tensor]

WARM_UP_SHARE = 0.2
WARM_UP_PHASES = 10
"""After a reset, at least this share of the budget or this many phases pass before a gain is believed."""
RISE_ERRORS = 3.0
"""The gain must also have risen by this many standard errors, which a queue that is still filling does not do."""


def blank_policy(model: Any, scaling: Scaling | None = None) -> Any:
    """A network like the model's, made without drawing on the random numbers that training uses."""
    options = dict(model.policy_kwargs)
    if isinstance(model, OnPolicyAlgorithm) and model.use_sde:
        options["use_sde"] = True
    if scaling is not None:
        own = _uncompiled(model.policy)
        inner = {"kind": own.features_extractor_class, "options": own.features_extractor_kwargs}
        options["features_extractor_class"] = NormalizedFeatures
        options["features_extractor_kwargs"] = {"scaling": scaling, **inner}
    with torch.random.fork_rng(devices=[]):
        policy = model.policy_class(model.observation_space, model.action_space, model.lr_schedule, **options)
    policy.set_training_mode(False)
    return policy.to(model.device)


def weights_of(policy: Any) -> Weights:
    return {name: tensor.clone() for name, tensor in _uncompiled(policy).state_dict().items()}


def _uncompiled(policy: Any) -> Any:
    """The network behind ``torch.compile``."""
    return getattr(policy, "_orig_mod", policy)


def policy_with(model: Any, weights: Weights, target: Any = None) -> Any:
    """Put the weights in ``target``, or in a new network."""
    target = blank_policy(model) if target is None else target
    names = {
        name: name.replace("features_extractor.inner.", "features_extractor.") for name in target.state_dict()
    }
    target.load_state_dict({name: weights[name if name in weights else own] for name, own in names.items()})
    return target


class BestPolicy:
    """The policy whose measured gain has the highest lower confidence bound, with its normaliser.

    A process that has just been reset is not typical: an empty queue flatters any policy. So until the warm-up is
    over, each policy only stands in until the next, and none displaces one that was measured properly.
    """

    def __init__(self, model: Any = None) -> None:
        self.model = model
        self.weights: Weights = {}
        self.scaling: Scaling | None = None
        self.reading: Reading | None = None
        self.provisional = False
        self._policy: Any = None
        self._warm_up: list[Reading] | None = None
        """The readings since the last reset, while the warm-up lasts."""

    @property
    def policy(self) -> Any:
        """Takes raw observations. Made when asked for, and anew for new weights: the user may hold the old one."""
        if self._policy is None and self.weights:
            self._policy = policy_with(self.model, self.weights, blank_policy(self.model, self.scaling))
        return self._policy

    def begin_warm_up(self) -> None:
        self._warm_up = []

    def offer(self, policy: Any, reading: Reading, progress: float) -> None:
        if (earlier := self._warm_up) is not None:
            is_due = progress >= WARM_UP_SHARE or len(earlier) >= WARM_UP_PHASES
            has_risen = any(reading.lead_over(each, RISE_ERRORS) for each in earlier)
            self._warm_up = None if is_due and has_risen else [*earlier, reading]
        warming = self._warm_up is not None
        if (
            self.reading is None
            or self.provisional
            or (not warming and reading.interval[0] >= self.reading.interval[0])
        ):
            self.keep(weights_of(policy), scaling_of(self.model), reading, provisional=warming)

    def keep(
        self, weights: Weights, scaling: Scaling | None, reading: Reading, provisional: bool = False
    ) -> None:
        self.weights = weights
        self.scaling = scaling
        self.reading = reading
        self.provisional = provisional
        self._policy = None


class AgentPolicy:
    """An SB3 policy that takes observations as the agent's environment gives them.

    ``normalizer`` is the model's ``VecNormalize``. With ``given``, that is part of the agent's environment, so
    observations have been through it already. ``start`` is that of the task's action space.
    """

    def __init__(self, network: Any, normalizer: Any, given: bool = False, start: Any = 0) -> None:
        self.network = network
        self._start = start
        self.normalizer = None if given else normalizer
        self.expected_normalizer = normalizer if given else None
        self._network_is_raw = normalizes_itself(network)
        self.takes_raw = self.normalizer is not None

    @property
    def has_memory(self) -> bool:
        return remembers(self.network)

    def to_policy(self, reader: PolicyReader) -> Policy:
        return reader.from_predictor(self, RAW if self.takes_raw else self.expected_normalizer)

    def predict(
        self,
        observation: Any,
        deterministic: bool = True,
        action_masks: Any = None,
        state: Any = None,
        episode_start: Any = None,
    ) -> tuple[Any, Any]:
        if self._network_is_raw and self.expected_normalizer is not None:
            observation = self.expected_normalizer.unnormalize_obs(observation)
        elif not self._network_is_raw and self.normalizer is not None:
            observation = self.normalizer.normalize_obs(observation)
        masks = {"action_masks": action_masks} if _takes_masks(self.network.predict.__func__) else {}
        action, memory = self.network.predict(
            observation, state, episode_start, deterministic=deterministic, **masks
        )
        action = action + self._start if np.any(self._start) else action
        return action.item() if action.ndim == 0 else action, memory

    def __call__(self, observation: Any) -> Any:
        return self.predict(observation)[0]


@cache
def _takes_masks(predict: Any) -> bool:
    """Asked of the method, since a network's class has none under ``torch.compile``."""
    return "action_masks" in inspect.signature(predict).parameters

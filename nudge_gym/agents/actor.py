"""Any kind of policy as one call: an array, a function, an agent or an SB3 model."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nudge_gym.core.costs import Cost


class Actor:
    """Any kind of policy as one call."""

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        self.policy = policy
        self.model = sb3_model(policy)
        own_cost = getattr(policy, "cost", None)
        self.cost: Cost = (
            own_cost if isinstance(own_cost, str | int | float) or callable(own_cost) else "cost"
        )
        self._predicts = hasattr(policy, "predict")
        accepted = inspect.signature(policy.predict).parameters if self._predicts else {}
        self.takes_masks = "action_masks" in accepted
        self._options: dict[str, Any] = (
            {"deterministic": deterministic} if "deterministic" in accepted else {}
        )
        self._remembers = "episode_start" in accepted and "state" in accepted
        if not self._predicts:
            self._function: Callable[[Any], Any] = policy if callable(policy) else _table_lookup(policy)

    def __call__(self, observation: Any, masks: Any = None, starts: Any = None) -> Any:
        if not self._predicts:
            return self._function(observation)
        options = self._options
        if self.takes_masks:
            options["action_masks"] = masks
        if self._remembers:
            options["episode_start"] = np.atleast_1d(starts)
        answer = self.policy.predict(observation, **options)
        if not isinstance(answer, tuple):
            return answer
        action, memory = answer
        if self._remembers:
            options["state"] = memory
        return action

    @property
    def normalizer(self) -> Any:
        """The ``VecNormalize`` through which the policy expects its observations to have come, if any."""
        if self.model is self.policy:
            return self.model.get_vec_normalize_env()
        return getattr(self._acting, "expected_normalizer", None)

    @property
    def takes_raw(self) -> bool:
        """Whether the policy normalises observations by itself, and so must not be given normalised ones."""
        return getattr(self._acting, "takes_raw", False) or normalizes_itself(self.policy)

    @property
    def _acting(self) -> Any:
        """The policy of an agent that holds an SB3 model; otherwise the policy as it was given."""
        return self.policy if self.model is None else getattr(self.policy, "policy", None)

    def for_each(self, observations: Any, count: int, masks: Any, starts: Any) -> Any:
        """An action for each of a batch of observations. Only networks take the batch whole."""
        if self.model is not None or hasattr(getattr(self.policy, "network", self.policy), "obs_to_tensor"):
            return self(observations, masks, starts)
        rows = range(count)
        return np.array([self(row_of(observations, i), None if masks is None else masks[i]) for i in rows])


def sb3_model(policy: Any) -> Any:
    """The SB3 algorithm that this is, or that an agent holds, if any."""
    model = policy if hasattr(policy, "get_vec_normalize_env") else getattr(policy, "model", None)
    return model if hasattr(model, "get_vec_normalize_env") else None


def normalizes_itself(network: Any) -> bool:
    """Whether this is an SB3 policy that carries its normaliser."""
    return getattr(getattr(network, "features_extractor_class", None), "takes_raw", False)


def row_of(observations: Any, index: int) -> Any:
    if isinstance(observations, dict):
        return {key: row_of(part, index) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(row_of(part, index) for part in observations)
    return observations[index].copy()


def _table_lookup(policy: Any) -> Callable[[Any], int]:
    table = np.asarray(policy)
    if table.ndim == 0 or table.dtype.kind not in "iu":
        raise TypeError(
            "A policy is an array of whole-number actions, a function of the observation, "
            f"or an object with predict, not {policy!r:.80}."
        )

    def look_up(observation: Any) -> int:
        index = (observation,) if isinstance(observation, int) else tuple(np.ravel(observation))
        try:
            if len(index) == table.ndim and min(index) >= 0:
                return int(table[index])
        except IndexError:
            pass
        raise ValueError(
            f"The policy, of shape {table.shape}, has no action for observation {observation!r}."
        )

    return look_up


def in_use_error(cause: Exception) -> ValueError:
    return ValueError(
        f"The policy trains on this environment, and it cannot be copied ({cause}). Evaluate on another."
    )

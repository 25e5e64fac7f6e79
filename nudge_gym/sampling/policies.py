"""Anything that users give as a policy, as a ``Policy``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nudge_gym.core.codec import Codec
from nudge_gym.core.columns import Rows, row_of
from nudge_gym.core.masks import AlreadyRead, Flags
from nudge_gym.core.policy import Policy, TablePolicy
from nudge_gym.sampling.source import Source


def as_policy(policy: Any, task: Source | Codec, deterministic: bool = True) -> Policy:
    """An action for each state, a function of the observation, or anything with ``predict``, as a ``Policy``.

    Given the source of a task that has a model, it also takes a solution, a simple rule or a mapping of labels.
    ``deterministic`` is passed to ``predict``.
    """
    codec = task.codec if isinstance(task, Source) else task
    if hasattr(policy, "current_lines"):
        from nudge_gym.sampling.advised import AdvisedPolicy

        return AdvisedPolicy(codec, policy, getattr(task, "env", None))
    if isinstance(task, Source) and not isinstance(policy, Policy):
        policy = task.interpret(policy)
    if isinstance(policy, Policy):
        return policy
    if hasattr(policy, "predict"):
        return Predictor(codec, policy, deterministic)
    if callable(policy):
        return FunctionPolicy(codec, policy)
    table, shape = np.asarray(policy), (codec.observations.count, *(codec.actions.space.shape or ()))
    fits = (
        table.shape[:1] == shape[:1]
        if codec.actions.parts
        else table.shape == shape and table.dtype.kind in "iub"
    )
    return TablePolicy(codec, table) if fits else FunctionPolicy(codec, _grid_lookup(policy))


def on_model(policy: Any, env: Any, seed: int | None) -> Any:
    """A solution, a simple rule or a mapping of labels, as something that acts on the environment's observations."""
    is_rule = hasattr(policy, "lines") and hasattr(policy, "policy")
    is_listed = is_rule or isinstance(policy, Mapping) or hasattr(policy, "action_probabilities")
    if env is None or not is_listed or hasattr(policy, "predict") or callable(policy):
        return policy
    from nudge_gym.envs.policy import ModelPolicy

    # A seed of its own keeps the lotteries apart from the task's draws.
    return ModelPolicy(env, policy.policy if is_rule else policy, None if seed is None else seed + 2**32)


class FunctionPolicy(Policy):
    """A function of one observation."""

    takes_masks = False

    def __init__(self, codec: Codec, function: Callable[[Any], Any]) -> None:
        self._codec, self._function = codec, function

    def one(self, observation: Any, mask: Any) -> Any:  # type: ignore[override]
        return self._function(observation)

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        element = self._codec.observations.element
        return _action_rows(self._codec, [self._function(element(row)) for row in observations])


class Predictor(Policy):
    """Anything with ``predict``, which is given those of SB3's arguments that it names.

    Networks and our own agents take a batch whole. Any other is asked about one observation at a time.

    Attributes:
        model: The SB3 algorithm that it is or holds, if any.
        view: Turns what the task shows into what ``predict`` expects. By default it applies ``normalizer``.
    """

    def __init__(self, codec: Codec, predictor: Any, deterministic: bool) -> None:
        self._codec, self._predictor, self.model = codec, predictor, sb3_model(predictor)
        accepted = inspect.signature(predictor.predict).parameters
        self.takes_masks = "action_masks" in accepted
        self._options: dict[str, Any] = (
            {"deterministic": deterministic} if "deterministic" in accepted else {}
        )
        self._remembers = "episode_start" in accepted and "state" in accepted
        self._is_ours = getattr(predictor, "_takes_batches", False) and self.model is None
        is_network = self.model is not None or hasattr(
            getattr(predictor, "network", predictor), "obs_to_tensor"
        )
        self._takes_batches = is_network or (self._is_ours and codec.observations.is_numeric)
        if self.model is predictor or hasattr(predictor, "obs_to_tensor"):
            refuse_action_start(codec.actions.space)
        self.view: Callable[[Any], Any] = (
            self.normalizer.normalize_obs if self.normalizer else lambda seen: seen
        )

    @property
    def normalizer(self) -> Any:
        """The ``VecNormalize`` through which the policy expects its observations to have come, if any."""
        if self.model is self._predictor:
            return self.model.get_vec_normalize_env()
        return getattr(self._acting, "expected_normalizer", None)

    @property
    def takes_raw(self) -> bool:
        """Whether the policy normalises observations by itself, and so must not be given normalised ones."""
        return getattr(self._acting, "takes_raw", False) or normalizes_itself(self._predictor)

    @property
    def _acting(self) -> Any:
        """The policy of an agent that holds an SB3 model; otherwise the policy as it was given."""
        return self._predictor if self.model is None else getattr(self._predictor, "policy", None)

    def one(self, observation: Any, mask: Any) -> Any:  # type: ignore[override]
        return self._predict(self.view(observation), mask, self.starts)

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        codec, seen = self._codec, self.view(self._codec.observations.batch(observations))
        if self._takes_batches:
            flags = masks.view(AlreadyRead) if self._is_ours else masks[:, : codec.masks.width]
            return codec.actions.rows(self._predict(seen, flags if codec.masks.given else None, self.starts))
        each = (
            seen if not codec.observations.is_numeric else [row_of(seen, n) for n in range(len(observations))]
        )
        given = (codec.masks.as_given(flags) if self.takes_masks else None for flags in masks)
        return _action_rows(codec, [self._predict(*pair, None) for pair in zip(each, given, strict=True)])

    def _predict(self, observation: Any, masks: Any, starts: Any) -> Any:
        options = self._options
        if self.takes_masks:
            options["action_masks"] = masks
        if self._remembers:
            options["episode_start"] = np.atleast_1d(starts)
        answer = self._predictor.predict(observation, **options)
        if not (isinstance(answer, tuple) and self._has_memory(answer)):
            return answer
        if self._remembers:
            options["state"] = answer[1]
        return answer[0]

    def _has_memory(self, answer: tuple[Any, ...]) -> bool:
        """Whether a tuple is SB3's pair of action and memory, and not itself an action."""
        return len(answer) == 2 and (not self._codec.actions.parts or answer[1] is None or self._remembers)


def sb3_model(policy: Any) -> Any:
    """The SB3 algorithm that this is, or that an agent holds, if any."""
    model = policy if hasattr(policy, "get_vec_normalize_env") else getattr(policy, "model", None)
    return model if hasattr(model, "get_vec_normalize_env") else None


def normalizes_itself(network: Any) -> bool:
    """Whether this is an SB3 policy that carries its normaliser."""
    return getattr(getattr(network, "features_extractor_class", None), "takes_raw", False)


def in_use_error(cause: Exception) -> ValueError:
    return ValueError(
        f"The policy trains on this environment, and it cannot be copied ({cause}). Evaluate on another."
    )


def refuse_action_start(space: Any) -> None:
    if np.any(getattr(space, "start", 0)):
        raise ValueError(
            f"Stable-Baselines3 numbers actions from 0, and ignores the start of {space}, so it would take actions "
            'outside that space. Give the space start=0, or one environment to OptimalNudgingAgent(env, inner="ppo"), '
            "which shifts the actions."
        )


def _action_rows(codec: Codec, actions: list[Any]) -> Rows:
    if codec.actions.is_scalar and all(isinstance(action, int | np.integer) for action in actions):
        return np.array(actions, float)[:, None]
    rows = np.vstack([codec.actions.row(action) for action in actions])
    if codec.actions.is_scalar:
        codec.actions.check(rows)  # Otherwise 0.5 would pass for 0.
    return rows


def _grid_lookup(policy: Any) -> Callable[[Any], int]:
    """An array with an axis for each number of the observation."""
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

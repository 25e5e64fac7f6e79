"""The one reader of a user's policy."""

import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from nudge_gym.core.codec import Codec
from nudge_gym.core.export import Exported, opened
from nudge_gym.core.policy import GivesPolicy, Policy, Signed, TablePolicy, can_predict
from nudge_gym.core.portable import Data
from nudge_gym.core.replicas import Replicas
from nudge_gym.envs.policy import ModelPolicy
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.envs.standard import Recalling
from nudge_gym.models.policies import Choices, GivesChoices, ListedRule, matched
from nudge_gym.models.sparse import SparseModel
from nudge_gym.sampling.adapted import AdvisedPolicy, Relabelled, Rescaled
from nudge_gym.sampling.calling import EachCopy, FunctionPolicy, Predictor, grid_lookup
from nudge_gym.sampling.layers import Scaling, base_of, labels_of, normalizers_of
from nudge_gym.sampling.lost_normalizer import watched
from nudge_gym.sampling.rules import Bound, RulePolicy
from nudge_gym.sampling.source import Source

RAW = types.SimpleNamespace()
"""The home of a policy that must be shown observations that have not been normalised."""


def as_policy(policy: object, source: Source, deterministic: bool = True) -> Policy:
    """Any form of policy that ``evaluate_gain`` takes, for this source. ``deterministic`` is passed to ``predict``.

    The user's own object is left as it is: code that remembers is replicated for each copy of the task.
    """
    return Reader(source, deterministic).read(opened(policy))


def minimizes(policies: Iterable[object], minimize: bool | None) -> bool:
    """Whether the reward is an expense: as the user says, or else as the policies were made."""
    if minimize is not None:
        return bool(minimize)
    signs = {each.minimize for each in map(opened, policies) if isinstance(each, Signed)} - {None}
    if len(signs) > 1:
        raise ValueError(
            "One policy was made to minimise and another to maximise. Say with minimize= which the reward here is."
        )
    return True in signs


class Reader:
    """The ``PolicyReader`` of a source."""

    def __init__(self, source: Source, deterministic: bool) -> None:
        self._source = source
        self._codec = source.codec
        self._deterministic = deterministic
        self._labels = labels_of(source.env)
        task = self._labels and self._labels.task
        self._process = task if isinstance(task, ProcessEnv) else None

    def read(self, policy: object) -> Policy:
        if isinstance(policy, Policy):
            return policy.fresh() if policy.has_memory else policy
        if isinstance(policy, GivesPolicy):
            return policy.to_policy(self)
        if isinstance(policy, Exported):
            return self._from_export(policy)
        if isinstance(policy, Mapping):
            return self._from_labels(ListedRule(policy))
        if is_sb3(policy):
            return self._from_sb3(policy)
        if can_predict(policy):
            return self.from_predictor(policy, None, takes_batches=False)
        if callable(policy):
            return self._from_function(policy)
        return self._from_array(policy)

    def rng(self) -> np.random.Generator:
        seed = self._source.seed
        return np.random.default_rng(None if seed is None else [seed, 2])

    def from_rule(self, rule: Callable[..., object], parameters: Mapping[str, object]) -> Policy | None:
        if self._process is None or (isinstance(rule, Recalling) and not self._source.repeats_draws):
            return None
        return self._rescaled(RulePolicy(self._source, self._process, rule, parameters), None)

    def from_table(self, model: SparseModel, choices: Choices) -> Policy:
        if self._labels is None or self._looks_states_up:
            return self._from_labels(ListedRule.of(model, choices))
        return self._from_choices(matched(model, choices, self._labels.task.model))

    def from_predictor(self, predictor: object, home: object, takes_batches: bool = True) -> Policy:
        labels = labels_of(home)
        here = self._labels
        is_moved = labels and here and labels.task is not here.task and here.conflict(labels.record)
        codec = Codec.of(home) if is_moved else self._codec
        codec.masks.given |= bool(is_moved) and self._codec.actions.is_scalar
        policy = self._predictor(predictor, codec, takes_batches)
        normalizers = normalizers_of(home)
        if home is None or (home is not RAW and not normalizers and base_of(home) is None):
            return policy  # Workers in other processes may hold normalisers that cannot be seen from here.
        own = Scaling.of(normalizers, codec.observations.size)
        if not is_moved or labels is None or self._labels is None:
            return self._rescaled(policy, own)
        return self._rescaled(Relabelled(policy, self._source, self._labels, labels, own), None)

    def from_rows(self, policy: Policy, home: object) -> Policy | None:
        here = self._process
        if not (self._source.repeats_draws and here is not None and isinstance(home, ProcessEnv)):
            return None
        is_same = (
            here.process is home.process
            and here.actions == home.actions
            and here.observation_space == home.observation_space
        )
        return policy.fresh() if is_same else None

    def from_advice(self, predict: Callable[..., object], variables: list[Data]) -> Policy:
        return self._rescaled(AdvisedPolicy(self._codec, predict, variables, base_of(self._source.env)), None)

    @property
    def _looks_states_up(self) -> bool:
        """Whether a table is consulted by each state as it comes, and not first laid out on the task's own model."""
        return self._process is not None and (self._source.repeats_draws or not self._process.finite)

    def _predictor(self, predictor: object, codec: Codec, takes_batches: bool) -> Policy:
        model = sb3_model(predictor)
        is_ours = isinstance(predictor, GivesChoices)
        if takes_batches:
            policy = Predictor(codec, predictor, self._deterministic, True, is_ours and model is None)
            policy.has_memory = remembers(predictor)
            return policy
        if is_ours:
            return Predictor(codec, predictor, self._deterministic)
        replicas = Replicas(predictor, self._source.env)
        policy = Predictor(codec, predictor, self._deterministic)
        if not (replicas.remembers or policy.takes_state):
            return policy
        return EachCopy(replicas, lambda replica: Predictor(codec, replica, self._deterministic))

    def _from_sb3(self, given: Any) -> Policy:
        """A model, or a bare network. One of our networks that carries its normaliser takes raw observations."""
        refuse_action_start(self._codec.actions.space)
        if sb3_model(given) is None:
            return self.from_predictor(given, RAW if normalizes_itself(given) else None)
        if normalizers_of(given.get_env()):
            return self.from_predictor(given, given.get_env())
        if not was_normalised(given):
            policy = self.from_predictor(given, given.get_env())
            return policy if normalizers_of(self._source.env) else watched(policy, self._codec, given)
        # It was loaded without its normaliser.
        if normalizers_of(self._source.env):
            return self.from_predictor(given, None)
        if not (saved := (vars(given).get("nudging_state") or {}).get("scaling")):
            raise ValueError(
                "The model was trained through VecNormalize, and its statistics are missing. Measure it on "
                "VecNormalize.load(path, env), or load it with that as env=."
            )
        return self._rescaled(self.from_predictor(given, None), Scaling(*map(np.array, saved)))

    def _from_function(self, function: Callable[..., object]) -> Policy:
        bound = function if isinstance(function, Bound) else Bound(function, {})
        is_of_states = self._source.takes_rules or bound.of_states
        if is_of_states and (policy := self.from_rule(bound.rule, bound.parameters)):
            return policy
        replicas = Replicas(function, self._source.env)
        if replicas.remembers:
            return EachCopy(replicas, lambda replica: FunctionPolicy(self._codec, replica))
        return FunctionPolicy(self._codec, function)

    def _from_labels(self, rule: ListedRule) -> Policy:
        if self._labels is None:
            raise TypeError(
                "A solution, an exact rule or a mapping of labels needs a task whose states are known: a process or "
                "a table, in this process, whose wrappers keep its spaces."
            )
        if self._process is None or not self._looks_states_up:
            return self._from_choices(rule)
        return self._rescaled(RulePolicy(self._source, self._process, rule, {}), None)

    def _from_choices(self, choices: object) -> Policy:
        assert self._labels is not None
        seed = self._source.seed
        # A seed of its own keeps the policy's draws apart from the task's.
        listed = ModelPolicy(self._labels.task, choices, None if seed is None else seed + 2**32)
        return self._rescaled(Predictor(self._codec, listed, True, takes_batches=True), None)

    def _from_export(self, exported: Exported) -> Policy:
        exported.seed(self._source.seed)
        if exported.data.get("remembers"):
            return EachCopy(exported, self._from_one_export)
        return self._from_one_export(exported)

    def _from_one_export(self, exported: Exported) -> Policy:
        data, act = exported.data, exported.act
        if data["kind"] == "advice":
            return self.from_advice(act, data["variables"])
        if not exported.takes_states or self._labels is None:
            return self._from_exported_observations(act, data)
        labels = self._labels.actions

        def rule(state: object, known: object = None, mask: np.ndarray | None = None) -> object:
            given = {} if known is None else {"known": known}
            return (
                act(state, **given) if labels is None else exported.label_among(labels, state, mask, **given)
            )

        if self._process is None:
            model = self._labels.task.model
            return self._from_choices(
                {state: rule(state, mask=mask) for state, mask in zip(model.states, model.mask, strict=True)}
            )
        return self._rescaled(RulePolicy(self._source, self._process, rule, {}, takes_masks=True), None)

    def _from_exported_observations(self, act: Callable[..., object], data: Data) -> Policy:
        if self._labels is not None and (conflict := self._labels.conflict(data.get("record", {}))):
            raise ValueError(f"The policy was exported from a task with {conflict}.")
        policy = FunctionPolicy(self._codec, act, takes_masks=True)
        if "scaling" not in data:
            return policy
        return self._rescaled(policy, data["scaling"] and Scaling(*map(np.array, data["scaling"])))

    def _from_array(self, array: object) -> Policy:
        codec = self._codec
        table = np.asarray(array)
        shape = (codec.observations.count, *(codec.actions.space.shape or ()))
        is_whole = table.shape == shape and table.dtype.kind in "iub"
        if table.shape[:1] == shape[:1] if codec.actions.parts else is_whole:
            return TablePolicy(codec, table)
        return FunctionPolicy(codec, grid_lookup(array))

    def _rescaled(self, policy: Policy, own: Scaling | None) -> Policy:
        if own is None and not normalizers_of(self._source.env):
            return policy
        return Rescaled(policy, self._source, own)


def is_sb3(policy: object) -> bool:
    """Whether this is an SB3 algorithm or network. Asking needs no import of SB3."""
    return any(kind.__name__ in ("BaseAlgorithm", "BasePolicy") for kind in type(policy).__mro__) or hasattr(
        policy, "obs_to_tensor"
    )


def was_normalised(model: object) -> bool:
    """Whether an SB3 model shows signs of having learnt from normalised observations. SB3 saves no flag for that.

    An off-policy model keeps both observations in any case, so there only one outside the space tells.
    """
    held = vars(model)
    if "scaling" in (held.get("nudging_state") or {}):
        return held["nudging_state"]["scaling"] is not None
    seen = held.get("_last_obs")
    original = held.get("_last_original_obs")
    if seen is None or original is None:
        return False
    columns = Codec.of(model).observations
    if np.shape(seen)[1:] != np.shape(original)[1:]:  # Frames are stacked in between.
        return "replay_buffer" not in held and not np.isin(np.ravel(original), np.ravel(seen)).all()
    rows = columns.rows(seen)
    if "replay_buffer" in held:
        return bool(((rows < columns.low) | (rows > columns.high) | (columns.whole & (rows % 1 != 0))).any())
    return not np.array_equal(rows, columns.rows(original))


def remembers(predictor: Any) -> bool:
    """Whether a predictor that takes batches returns a ``state``: a recurrent network, or one of ours that says so."""
    if isinstance(predictor, GivesPolicy):
        return bool(getattr(predictor, "has_memory", False))
    return hasattr(predictor.policy if sb3_model(predictor) else predictor, "lstm_actor")


def sb3_model(policy: object) -> Any:
    """The SB3 algorithm that this is, or that an agent holds, if any."""
    model = policy if hasattr(policy, "get_vec_normalize_env") else getattr(policy, "model", None)
    return model if hasattr(model, "get_vec_normalize_env") else None


def normalizes_itself(network: object) -> bool:
    """Whether this is an SB3 policy that carries its normaliser."""
    return getattr(getattr(network, "features_extractor_class", None), "takes_raw", False)


def in_use_error(cause: Exception) -> ValueError:
    return ValueError(
        f"The policy trains on this environment, and it cannot be copied ({cause}). Evaluate on another."
    )


def refuse_action_start(space: spaces.Space) -> None:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and np.any(space.start):
        raise ValueError(
            f"Stable-Baselines3 numbers actions from 0, and ignores the start of {space}, so it would take actions "
            'outside that space. Give the space start=0, or one environment to OptimalNudgingAgent(env, inner="ppo"), '
            "which shifts the actions."
        )

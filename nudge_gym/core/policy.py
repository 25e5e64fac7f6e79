"""The one form of a policy, and how the library's own results give theirs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeGuard, runtime_checkable

import numpy as np

from nudge_gym.core.arrays import Flags, Floats, Rows
from nudge_gym.core.codec import Codec
from nudge_gym.core.limits import Limit

Chooser = Callable[[Rows, Flags | None], Rows]
"""The actions for some observations. Without masks, it goes by those that it knows."""


class Policy(ABC):
    """Rows of observations and masks in, rows of actions out. ``sampling.as_policy`` makes one of anything."""

    takes_masks = True
    """If not, a source need not read them."""
    starts: Flags | bool = True
    """Which copies have just begun an episode. A source sets it before each call, for a policy with memory."""
    has_memory = False
    """Whether an action may depend on earlier calls, in which the same row stood for the same copy."""
    memory: Any = None
    """All that it remembers, of each copy. It begins afresh from None, and when the number of rows changes."""
    one: Callable[..., object] | None = None
    """Optionally, the same policy on one observation and mask just as the environment gives them, which spares a
    single environment the conversions."""

    @abstractmethod
    def __call__(self, observations: Rows, masks: Flags) -> Rows: ...

    def fresh(self) -> Self:
        """The same policy with a blank memory of its own."""
        twin = copy.copy(self)
        twin.memory = None
        twin.starts = True
        return twin


class PolicyReader(Protocol):
    """Makes a ``Policy`` for one task from each way in which a policy can be stated."""

    def rng(self) -> np.random.Generator:
        """For a policy's own random draws. It follows from the task's seed."""

    def from_rule(self, rule: Callable[..., object], parameters: Mapping[str, object]) -> Policy | None:
        """``rule(state, **parameters)`` gives an action's label. None if the task's states are unknown."""

    def from_table(self, model: Any, choices: np.ndarray) -> Policy:
        """For each state of a model, an action's index or the probability of each action."""

    def from_predictor(self, predictor: object, home: object, takes_batches: bool = True) -> Policy:
        """``predictor.predict`` speaks the observations and actions of the environment ``home``.

        With None for ``home``, it is shown whatever the task gives.
        """

    def from_rows(self, policy: Policy, home: object) -> Policy | None:
        """A policy on the rows of ``home``, as it is. None unless that is this very process, observed alike."""

    def from_advice(self, predict: Callable[..., object], variables: list[dict[str, Any]]) -> Policy:
        """``predict`` goes from a log's variables to an action's label."""


@runtime_checkable
class GivesPolicy(Protocol):
    """An agent, a solution, a rule or advice."""

    def to_policy(self, reader: PolicyReader) -> Policy: ...


@runtime_checkable
class Signed(Protocol):
    """A policy that knows whether the reward is an expense."""

    @property
    def minimize(self) -> bool | None: ...


class Predicts(Protocol):
    """Anything that answers as an SB3 model does, with an action and its memory."""

    predict: Callable[..., tuple[Any, object]]


def can_predict(policy: object) -> TypeGuard[Predicts]:
    """A check of the protocol would miss a method that a user's wrapper forwards."""
    return hasattr(policy, "predict")


class Provenance(NamedTuple):
    """How a policy was made.

    Attributes:
        fitted_rows: The marks of the histories that it was fitted to.
    """

    description: str = ""
    limits: tuple[Limit, ...] = ()
    fitted_rows: frozenset[int] = frozenset()


@runtime_checkable
class HasProvenance(Protocol):
    @property
    def provenance(self) -> Provenance: ...


def provenance_of(policy: object) -> Provenance:
    return policy.provenance if isinstance(policy, HasProvenance) else Provenance()


class RowPolicy(Policy):
    """A function that already works on rows."""

    def __init__(self, choose: Callable[[Rows, Flags], Rows]) -> None:
        self._choose = choose

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        return self._choose(observations, masks)


class TablePolicy(Policy):
    """An action for each observation of a finite space, in C order, as ``agent.policy`` has them."""

    takes_masks = False

    def __init__(self, codec: Codec, table: np.ndarray) -> None:
        self.table = table
        self._codec = codec

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        chosen = self.table[self._codec.observations.numbers(observations)]
        actions = self._codec.actions
        return np.vstack([actions.row(each) for each in chosen]) if actions.parts else actions.rows(chosen)

    def one(self, observation: object, mask: object) -> object:  # type: ignore[override]
        action = self.table[self._codec.observations.number(observation)]
        actions = self._codec.actions
        return actions.element(actions.row(action)[0]) if actions.parts else action


class Mixture(Policy):
    """A randomised policy, which draws afresh at each step which of its ``parts`` to follow, by their ``shares``."""

    def __init__(
        self, codec: Codec, parts: Sequence[Chooser], shares: Floats, rng: np.random.Generator
    ) -> None:
        self.codec = codec
        self.parts = parts
        self.shares = shares
        self.rng = rng

    @property
    def is_random(self) -> bool:
        return len(self.parts) > 1

    def odds(self, observations: Rows, masks: Flags | None) -> Floats:
        """For each row, the chance of each part."""
        return np.tile(self.shares, (len(observations), 1))

    def __call__(self, observations: Rows, masks: Flags | None) -> Rows:
        if not self.is_random:
            return self.parts[0](observations, masks)
        ends = self.odds(observations, masks).cumsum(axis=1)[:, :-1]
        drawn = (self.rng.random((len(observations), 1)) >= ends).sum(axis=1)
        actions = np.empty((len(observations), self.codec.actions.size))
        for part in np.unique(drawn).tolist():
            own = drawn == part
            actions[own] = self.parts[part](observations[own], None if masks is None else masks[own])
        return actions

    def chances(self, observations: Rows, masks: Flags | None) -> Floats:
        """For each row, the chance of each listed action."""
        found, rows = np.zeros((len(observations), self.codec.actions.count)), np.arange(len(observations))
        for part, odds in zip(self.parts, self.odds(observations, masks).T, strict=True):
            found[rows, self.codec.actions.numbers(part(observations, masks))] += odds
        return found

"""The policies that a race can return. Each stands still, whatever its learner does next."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.direct.heads import searched_range
from nudge_gym.agents.learners.direct.network import arrays_of, exported
from nudge_gym.agents.learners.direct.policy import NetworkPolicy, RandomPolicy
from nudge_gym.agents.learners.values import ValueLearner
from nudge_gym.agents.saving import Arrays
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.core.codec import Codec
from nudge_gym.core.export import form_of, table_policy
from nudge_gym.core.policy import Policy, RowPolicy
from nudge_gym.core.portable import Data

RULE = "rule"
RANDOM = "random"
CONSTANT = "constant"
SEARCH = "search"
VALUES = "values"
EXACT = "exact"
TEACHERS = RULE, VALUES
"""The kinds that the search imitates."""
BASELINES = CONSTANT, RANDOM
"""The kinds that any learnt policy is presumed to beat."""


class Entrant(ABC):
    """``kind`` and ``arrays`` are what a save holds, and ``name`` says what it is in a few words.

    Attributes:
        finding: What its own learner showed of it, on samples that the race had no part in.
    """

    finding: Finding | None = None

    def __init__(self, kind: str, name: str, codec: Codec, policy: Policy, arrays: Arrays) -> None:
        self.kind = kind
        self.name = name
        self.codec = codec
        self.policy = policy
        self.arrays = arrays

    def choose(self, observations: Rows, masks: Flags | None) -> Rows:
        """With no memory of earlier calls."""
        return self.codec.choose(self.policy.fresh(), observations, masks)

    @abstractmethod
    def exported(self) -> Data: ...


class CurrentRule(Entrant):
    def __init__(self, codec: Codec, policy: Policy) -> None:
        super().__init__(RULE, "the current rule", codec, policy, {})

    def exported(self) -> Data:
        raise ValueError(
            "The agent returns the current rule, which is code of yours. Export its simple_rule."
        )


class RandomActions(Entrant):
    def __init__(self, codec: Codec, seed: int) -> None:
        super().__init__(RANDOM, "random actions", codec, RandomPolicy(codec, seed), {"seed": np.array(seed)})

    def exported(self) -> Data:
        actions = self.codec.actions
        ends = searched_range(actions.low, actions.high)
        return {"kind": "random", **form_of(self.codec), "ends": ends, "whole": actions.whole}


class SmallNetwork(Entrant):
    policy: NetworkPolicy

    def __init__(self, kind: str, name: str, policy: NetworkPolicy) -> None:
        super().__init__(kind, name, policy.codec, policy, arrays_of(policy.network))

    def exported(self) -> Data:
        """A correction to a rule needs the rule's action, unless the states are few enough to list."""
        codec, policy = self.codec, self.policy
        if policy.rule is not None and codec.can_list and not (policy.has_memory or codec.masks.given):
            states = codec.observations.numbered(np.arange(codec.observations.count))
            actions = codec.actions.numbers(self.choose(states, None))[:, None]
            return table_policy(codec, states, np.ones((len(states), 1), bool), actions)
        return {**exported(policy.network), **form_of(codec), "parameters": policy.parameters}


class FromValues(Entrant):
    def __init__(self, codec: Codec, learner: ValueLearner, arrays: Arrays) -> None:
        self._learner = learner
        self._chooser = learner.chooser(arrays)
        name = "the table's policy" if "greedy" in arrays else "the fitted network's policy"
        super().__init__(VALUES, name, codec, RowPolicy(self._chooser), arrays)

    def choose(self, observations: Rows, masks: Flags | None) -> Rows:
        return self._chooser(observations, masks)

    def exported(self) -> Data:
        return self._learner.exported_from(self.arrays)


class ExactSolution(Entrant):
    """``arrays`` has the observation of each reachable state, and the number of its action."""

    def __init__(self, codec: Codec, arrays: Arrays) -> None:
        keys = _keys(arrays["states"])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._actions = arrays["actions"].astype(np.int64)[order]
        super().__init__(EXACT, "the exact solution", codec, RowPolicy(self.choose), arrays)

    def choose(self, observations: Rows, masks: Flags | None) -> Rows:
        keys = _keys(observations)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return self.codec.obeying(np.where(self._keys[places] == keys, self._actions[places], 0), masks)

    def exported(self) -> Data:
        states = self.arrays["states"].astype(float)
        actions = self.arrays["actions"]
        return table_policy(self.codec, states, np.ones((len(states), 1), bool), actions[:, None])


def _keys(rows: NDArray[np.generic]) -> NDArray[np.void]:
    """Each row as one value that can be sorted. Adding 0 makes −0 and 0 the same."""
    plain = np.ascontiguousarray(rows.astype(float) + 0.0)
    return plain.view(np.dtype((np.void, plain.itemsize * plain.shape[1]))).ravel()

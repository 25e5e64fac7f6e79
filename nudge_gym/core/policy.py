"""The one form of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.core.codec import Codec
from nudge_gym.core.columns import Rows
from nudge_gym.core.masks import Flags


class Policy(ABC):
    """Rows of observations and masks in, rows of actions out. ``sampling.as_policy`` makes one of anything."""

    takes_masks = True
    """If not, a source need not read them."""
    starts: Any = True
    """Which copies have just begun an episode. A source sets it before each call, for a policy with memory."""
    one: Callable[[Any, Any], Any] | None = None
    """Optionally, the same policy on one observation and mask just as the environment gives them, which spares a
    single environment the conversions."""

    @abstractmethod
    def __call__(self, observations: Rows, masks: Flags) -> Rows: ...


class RowPolicy(Policy):
    """A function that already works on rows."""

    def __init__(self, choose: Callable[[Rows, Flags], Rows]) -> None:
        self._choose = choose

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        return self._choose(observations, masks)


class TablePolicy(Policy):
    """An action for each observation of a finite space, in C order, as ``agent.policy`` has them."""

    takes_masks = False

    def __init__(self, codec: Codec, table: NDArray[Any]) -> None:
        self.table, self._codec = table, codec

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        chosen, actions = self.table[self._codec.observations.numbers(observations)], self._codec.actions
        return np.vstack([actions.row(each) for each in chosen]) if actions.parts else actions.rows(chosen)

    def one(self, observation: Any, mask: Any) -> Any:  # type: ignore[override]
        action, actions = self.table[self._codec.observations.number(observation)], self._codec.actions
        return actions.element(actions.row(action)[0]) if actions.parts else action

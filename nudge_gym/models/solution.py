"""The answer of ``solve``."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models.smdp import SMDP


@dataclass(frozen=True, eq=False)
class Solution:
    """The best policy of a model, with a proof of how good it is.

    Attributes:
        gain: The best long-run reward per unit cost (the least, when minimising).
        interval: Bounds that hold both the best gain and the gain of ``policy``, from every start.
        policy: An action index for each state.
        bias: How much more a start in each state brings in the long run than a start in the first.
        converged: Whether the interval is as narrow as was asked.
        method: The methods that ran, joined by commas.
        iterations: The passes over all actions.
    """

    gain: float
    interval: tuple[float, float]
    policy: NDArray[np.intp] = field(repr=False)
    bias: NDArray[np.float64] = field(repr=False)
    converged: bool
    method: str
    iterations: int
    model: SMDP = field(repr=False)
    minimize: bool = field(repr=False)
    _bias_tail: NDArray[np.float64] | None = field(default=None, repr=False)

    @property
    def time_share(self) -> NDArray[np.float64]:
        """The long-run share of time (that is, of cost) in each state, starting from the first."""
        return self._shares[1]

    @property
    def visit_share(self) -> NDArray[np.float64]:
        """The long-run share of steps in each state, starting from the first."""
        return self._shares[0]

    @cached_property
    def _shares(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        from nudge_gym.models.exact.occupancy import shares
        from nudge_gym.models.exact.problem import Problem

        return shares(Problem.of(self.model).under(self.policy), 0)

    @cached_property
    def loss(self) -> NDArray[np.float64]:
        """``loss[s, a]`` is the reward lost by taking ``a`` once in ``s``; NaN if it is unavailable."""
        from nudge_gym.models.exact.problem import Problem
        from nudge_gym.models.exact.progress import Progress

        tail = np.zeros_like(self.bias) if self._bias_tail is None else self._bias_tail
        advantage = Progress(Problem.of(self.model), 0.0).advantages(self.gain, self.bias, tail)[0]
        advantage = advantage.reshape(self.model.mask.shape)
        loss = np.take_along_axis(advantage, self.policy[:, None], axis=1) - advantage
        return np.where(self.model.mask, np.maximum(-loss if self.minimize else loss, 0.0) + 0.0, np.nan)

    @property
    def labelled_policy(self) -> dict[Any, Any]:
        """The policy in the model's own labels."""
        actions = self.model.actions
        return {state: actions[a] for state, a in zip(self.model.states, self.policy.tolist(), strict=True)}

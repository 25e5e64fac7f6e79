"""The sparse table of a semi-Markov decision process.

It takes 25 bytes for each state and action, and 12 for each outcome, or 28 if outcomes have their own rewards and
costs.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_gym.core.arrays import Flags, Floats, Indices
from nudge_gym.models import building, validation
from nudge_gym.models.measures import Figures, by_pair, checked_names, quantity
from nudge_gym.models.process.statement import Process
from nudge_gym.models.process.states import StateTable, columns_of


@dataclass(frozen=True, eq=False, repr=False)
class SparseModel:
    """The arrays of an ``SMDP``, which documents them. Solvers and readers need no more than this."""

    indptr: Indices
    next_state: NDArray[np.int32]
    probability: Floats
    reward: Floats
    cost: Floats
    mask: Flags
    outcome_reward: Floats | None = None
    outcome_cost: Floats | None = None
    state_labels: Sequence[Any] | None = None
    action_labels: Sequence[Any] | None = None
    caps: Mapping[str, tuple[float, float]] | None = None
    """The lowest and highest value to which a ``Process`` held some of its variables."""
    measures: Mapping[str, Floats] | None = None
    """For each measure, the amount that each action adds in each state: its level times the action's cost."""
    observe: Callable[[Any], Any] | None = None
    """What the ``Process`` that was listed lets a rule see of a state. It is not saved."""

    def __post_init__(self) -> None:
        labels = self.state_labels
        if isinstance(labels, StateTable) and len(labels) == len(self.mask):  # Checking would make them all.
            vars(self).update(
                validation.checked_layout(vars(self) | {"state_labels": None}), state_labels=labels
            )
        else:
            vars(self).update(validation.checked_layout(vars(self)))
        validation.check_process(self)
        if self.measures is not None:
            given = checked_names(self.measures).items()
            vars(self)["measures"] = {
                name: by_pair(self, each, f"The measure {name!r}") for name, each in given
            } or None

    def __repr__(self) -> str:
        return f"SMDP({self.n_states} states, {self.n_actions} actions, {len(self.next_state)} outcomes)"

    @property
    def n_states(self) -> int:
        return int(self.mask.shape[0])

    @property
    def n_actions(self) -> int:
        return int(self.mask.shape[1])

    @property
    def states(self) -> Sequence[Any]:
        """The label of each state, or its index if there are no labels."""
        return range(self.n_states) if self.state_labels is None else self.state_labels

    @property
    def actions(self) -> Sequence[Any]:
        """The label of each action, or its index if there are no labels."""
        return range(self.n_actions) if self.action_labels is None else self.action_labels

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """Each variable's value in every state, by name. Empty unless the states are structured."""
        if self.state_labels is None:
            return {}
        columns = columns_of(self.state_labels)
        return {} if list(columns) == ["state"] and not self.caps else columns

    @property
    def fallback(self) -> Indices:
        """For each state, the action taken in place of an unavailable one: the first that is available."""
        return self.mask.argmax(axis=1)

    def with_rewards(
        self, reward: Figures | None = None, *, prices: Mapping[Any, float] | None = None
    ) -> Self:
        """A copy with other rewards. Outcomes' own rewards move with them, so solvers and simulators agree.

        Args:
            reward: The new expected rewards: for each state, for each state and action, or a function of the
                labels of both. By default the present ones.
            prices: What to add for each unit of a measure, or each time that an action is taken, by name.
        """
        total = self.reward if reward is None else by_pair(self, reward, "The reward")
        for priced, price in (prices or {}).items():
            total = total + float(price) * quantity(self, priced)
        return replace(self, reward=total)

    def with_measures(
        self, measures: Mapping[str, Figures] | None = None, *, amounts: Mapping[str, Figures] | None = None
    ) -> Self:
        """A copy with further measures, each given in one of the forms that ``with_rewards`` takes.

        Args:
            measures: Levels that hold while an action lasts, such as being up. They are averaged over time.
            amounts: What each action adds, such as scrapped parts. They are summed, per unit of time.
        """
        levels = checked_names(measures or {}).items()
        timed = {name: by_pair(self, each, f"The measure {name!r}") * self.cost for name, each in levels}
        summed = {
            name: by_pair(self, each, f"The measure {name!r}")
            for name, each in checked_names(amounts or {}).items()
        }
        return replace(self, measures={**(self.measures or {}), **timed, **summed})

    @classmethod
    def from_process(
        cls,
        process: Process,
        *,
        max_states: int | None = None,
        progress: Callable[[int], None] | bool | None = None,
    ) -> Self:
        """List the states that a process can reach. They become the labels: the start, then in rising order.

        Args:
            process: The process.
            max_states: Refuse a process with more states. By default the limit is 2.5 million, or 20 million
                if it is compiled, and a variable without a cap may take 20,000 values.
            progress: A function to call with the number of states found so far, or whether to show that
                on standard error. By default it is shown on a terminal.
        """
        from nudge_gym.models.process.building import list_process

        return cls(**list_process(process, max_states, progress))

    @classmethod
    def from_transitions(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        cost: ArrayLike = 1.0,
        *,
        state_labels: Sequence[Hashable] | None = None,
        action_labels: Sequence[Hashable] | None = None,
    ) -> Self:
        """Build a model from parallel arrays with one entry per outcome, in any order.

        States and actions are given as indices.
        """
        columns = state, action, next_state, probability, reward, cost
        return cls(**building.from_transitions(columns, state_labels, action_labels))

    @classmethod
    def from_arrays(
        cls,
        P: object,
        R: object,
        K: object = None,
        mask: ArrayLike | None = None,
        *,
        action_first: bool | None = None,
        state_labels: Sequence[Hashable] | None = None,
        action_labels: Sequence[Hashable] | None = None,
    ) -> Self:
        """Build a model from ``P[s, a, s']``, ``R[s, a]``, ``K[s, a]`` and ``mask[s, a]``.

        >>> from nudge_gym import SMDP
        >>> P, R = [[[0.5, 0.5], [0.8, 0.2]], [[0.4, 0.6], [0.7, 0.3]]], [[6, 4], [-3, -5]]
        >>> SMDP.from_arrays(P, R, action_first=False)
        SMDP(2 states, 2 actions, 8 outcomes)

        Args:
            P: Dense, or a SciPy sparse matrix with row ``s * n_actions + a``.
            R: Rewards: one for each state and action, for each state, or for each entry of ``P``. A reward of
                minus infinity marks an unavailable action.
            K: Costs in the same forms, 1 by default.
            mask: Which actions are available. By default, those whose probabilities are not all zero.
            action_first: ``P[a][s][s']``, as pymdptoolbox has it: an array or a list of dense or sparse
                matrices. ``R[s, a]`` keeps its order, as it does there. By default a list of matrices is by
                action, and an array whose order cannot be told from its shape gives a warning.
            state_labels: A name for each state.
            action_labels: A name for each action.
        """
        from nudge_gym.models.arrays import from_arrays

        return cls(**from_arrays(P, R, K, mask, action_first, state_labels, action_labels))

    @classmethod
    def from_toy_text(cls, source: object, *, start: int | ArrayLike | None = None) -> Self:
        """Build a model from a Gymnasium toy-text environment, or from its ``P``. Every step costs 1.

        A step that ends the episode leads to ``start``: a state index or a probability for each state, by
        default the environment's ``initial_state_distrib``.
        """
        from nudge_gym.models.arrays import toy_text_columns

        return cls.from_transitions(*toy_text_columns(source, start))


def require_model(model: object) -> None:
    if not isinstance(model, SparseModel):
        raise TypeError(
            f"Expected an SMDP or a Process, not {type(model).__name__}. Use SMDP.read(path), SMDP.from_arrays(...) "
            "or env.unwrapped.model."
        )

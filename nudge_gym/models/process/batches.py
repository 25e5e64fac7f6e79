"""Listing a vectorised process: each call of its functions covers a whole front of the search."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models.errors import ModelError
from nudge_gym.models.process import growth, kernels
from nudge_gym.models.process.columns import Column
from nudge_gym.models.process.listing import SAMPLE, Report, action_order
from nudge_gym.models.process.statement import (
    SUM_TOLERANCE,
    Process,
    labels_of,
    offered,
    possible,
    possible_starts,
)
from nudge_gym.models.process.states import StateTable, values_of, with_values
from nudge_gym.models.process.store import Block, Store, rising
from nudge_gym.models.validation import check_size

BATCH = 8192
"""The most states in one call, so that its arrays stay in the processor's cache."""
THIN_AFTER, THIN = 500, 4
"""After this many fronts of at most this mean width, one state at a time is quicker."""
LATER = 200
"""Testing for growth goes state by state, so here it waits for this many times the states."""
MANY_OUTCOMES, MANY_FRONTS = 30_000_000, 3000
"""Or for this many outcomes or fronts, either of which takes a second or two."""
SPOT_CHECKS = 8
"""This many states of the finished model are listed again one at a time, and must agree."""

Vector = NDArray[np.float64]
HINT = "With vectorised=True each variable is an array: use np.where, np.minimum, & and | in place of if, min, and, or."


class Unsuited(Exception):
    """This process is better listed one state at a time."""


class BatchSearch:
    """A breadth-first search over states of whole numbers, which are numbered as they are found."""

    def __init__(self, process: Process, actions: Sequence[Any] = ()) -> None:
        start = values_of(process.start)
        if not all(isinstance(value, int) for value in start):
            raise ModelError(
                f"With vectorised=True every variable is a whole number, unlike {process.start!r}."
            )
        self.process = process
        self.store = Store(np.array(list(map(values_of, possible_starts(process))), np.int64), actions)
        self._flat = isinstance(process.start, tuple) and list(process.start) == start
        self._is_flag = [isinstance(value, bool) for value in start]

    def table(self, numbers: Any) -> StateTable:
        return StateTable(self.process.start, self._columns(self.store.known[: self.store.count][numbers]))

    def expand(self) -> None:
        """List the outcomes of the next batch of states."""
        first, last = self.store.expanded, min(self.store.count, self.store.expanded + BATCH)
        numbers, columns = np.arange(first, last, dtype=np.int32), self._columns(self.store.known[first:last])
        given = self._call(lambda state: _as_mapping(self.process.actions(state)), columns)
        covered = np.zeros(len(numbers), bool)
        for label, flags in given.items():
            self.store.actions.setdefault(label, len(self.store.actions))
            flags = np.asarray(flags, bool)
            covered |= flags
            if flags.all():
                self._list(label, numbers, columns)
            elif flags.any():
                self._list(label, numbers[flags], [column[flags] for column in columns])
        if not covered.all():
            self._explain(numbers[~covered][0])
        self.store.expanded = last

    def fields(self, actions: Sequence[Any]) -> dict[str, Any]:
        """The fields of the model, once the search has finished. States are ordered as in plain listing."""
        order = rising(self.store.known[: self.store.count])
        fields = self.store.fields(order, self.table(order), actions)
        for number in np.linspace(0, len(order) - 1, SPOT_CHECKS).astype(int).tolist():
            _spot_check(self.process, fields, number)
        return fields

    def _columns(self, rows: NDArray[np.int64]) -> list[NDArray[Any]]:
        return [rows[:, place].astype(bool if flag else np.int64) for place, flag in enumerate(self._is_flag)]

    def _call(self, function: Callable[[Any], Any], columns: list[NDArray[Any]]) -> Any:
        """Call on copies of the arrays, since ``x += 1`` changes an array but not a number."""
        start, copies = self.process.start, [column.copy().view(Column) for column in columns]
        try:
            return function(
                tuple.__new__(type(start), copies) if self._flat else with_values(start, iter(copies))
            )
        except Exception as error:
            error.add_note(HINT)
            raise

    def _list(self, label: Any, numbers: NDArray[np.int32], columns: list[NDArray[Any]]) -> None:
        process, n = self.process, len(numbers)
        given = self._call(lambda state: list(process.outcomes(state, label)), columns)
        try:
            weight, targets, reward, cost, shared_cost = self._stack(given, n)
        except (TypeError, ValueError) as error:
            self._explain(numbers[0], label, str(error))
        total, accrued = np.zeros(n), np.zeros(n)
        n_outcomes = kernels.add_up(weight, reward, cost, total)
        if (reward_rate := process.reward_rate) is None:
            sound = np.abs(total - 1) <= SUM_TOLERANCE
        else:
            np.divide(self._call(lambda state: reward_rate(state, label), columns), total, out=accrued)
            sound, shared_cost = np.isfinite(accrued + total), 1 / total
        if not sound.all():
            self._explain(numbers[~sound][0], label)
        for name, (low, high) in process.caps.items():
            values = targets[process.variables.index(name)]
            if low > -np.inf:
                np.maximum(values, low, out=values)
            if high < np.inf:
                np.minimum(values, high, out=values)
        self.store.make_room(n_outcomes)
        listed = (
            np.empty(n, np.int32),
            np.empty(n_outcomes, np.int32),
            np.empty(n_outcomes),
            np.empty(n_outcomes),
        )
        costs = np.empty(n_outcomes if shared_cost is None else 0)
        figures = weight, targets, reward, cost, total, accrued
        store = self.store
        store.count = kernels.record(store.slots, store.known, store.count, *figures, *listed, costs)
        store.add(
            Block(store.actions[label], numbers, *listed, costs if shared_cost is None else shared_cost)
        )

    def _stack(self, given: list[Any], n: int) -> tuple[Vector, NDArray[np.int64], Vector, Vector, Any]:
        """Weights, targets, rewards and costs, with a row for each outcome and a column for each state.

        Last comes the cost, if it is one number for them all.
        """
        timed, costs = self.process.reward_rate is not None, set[float | None]()
        weight, reward, cost = np.zeros((3, len(given), n))
        targets = np.empty((len(self._is_flag), len(given), n), np.int64)
        for place, outcome in enumerate(given):
            if not 3 - timed <= len(outcome) <= 4 - timed:
                raise ValueError(f"an outcome has {len(outcome)} parts")
            weight[place] = outcome[0]
            if len(outcome) > 2:
                reward[place] = outcome[2]
            if not timed:
                cost[place] = spent = outcome[3] if len(outcome) > 3 else 1.0
                costs.add(None if np.ndim(spent) else float(spent))
            for variable, values in zip(targets[:, place], values_of(outcome[1]), strict=True):
                np.copyto(variable, values)  # This refuses fractions, which an assignment would cut off.
        return weight, targets, reward, cost, costs.pop() if len(costs) == 1 else None

    def _explain(self, number: int, label: Any = None, cause: str = "") -> NoReturn:
        """Raise the error that plain listing gives for this state."""
        state = self.table([number])[0]
        if offered(self.process, state).get(label):
            possible(self.process, state, label)
        raise _disagreement(state, cause)


def list_in_batches(
    search: Any, max_states: int | None, report: Report, actions: Sequence[Any]
) -> dict[str, Any]:
    """The same fields as a plain ``Search`` gives, from a ``BatchSearch`` or a ``CompiledSearch``."""
    process, store, limit = search.process, search.store, max_states or growth.MOST_BATCHED_STATES
    tested, fronts = max_states is not None, 0
    while not store.finished:
        with np.errstate(all="ignore"):  # What cannot happen may well be computed as 0 / 0.
            search.expand()
        fronts += 1
        if fronts >= THIN_AFTER and store.count <= THIN * fronts:
            raise Unsuited
        is_large = store.count > LATER * growth.CLIMB_AFTER or store.n_outcomes > MANY_OUTCOMES
        if store.count > limit or (not tested and (is_large or fronts > MANY_FRONTS)):
            sample = search.table(slice(None, None, store.count // SAMPLE + 1))
            if store.count > limit:
                raise growth.too_many(sample.columns, limit, sample[-1])
            growth.require_bounded(process, sample.columns)
            tested = True
        try:
            check_size(store.count, len(store.actions), store.n_outcomes)
        except ModelError as error:
            sample = search.table(slice(None, None, store.count // SAMPLE + 1))
            raise growth.too_large(error, sample.columns) from None
        report(store.count)
    return search.fields(list(store.actions) if actions else action_order(list(store.actions)))


def _spot_check(process: Process, fields: dict[str, Any], number: int) -> None:
    """Catch a function that means something else on arrays, as ``np.sum(state)`` does."""
    states, labels = fields["state_labels"], fields["action_labels"]
    state = states[number]
    available = offered(process, state)
    if [available.get(label, False) for label in labels] != fields["mask"][number].tolist():
        raise _disagreement(state, "the actions differ")
    for action in np.flatnonzero(fields["mask"][number]).tolist():
        outcomes, total, flow = possible(process, state, labels[action])
        row = number * len(labels) + action
        entries = slice(*fields["indptr"][row : row + 2])
        if [states[target] for target in fields["next_state"][entries]] != [each[1] for each in outcomes]:
            raise _disagreement(state, f"the next states of action {labels[action]!r} differ")
        chance, reward, cost = np.array([(weight / total, *rest) for weight, _, *rest in outcomes]).T
        alone = [*chance, chance @ reward + flow / total, 1 / total if process.reward_rate else chance @ cost]
        listed = [*fields["probability"][entries], fields["reward"].flat[row], fields["cost"].flat[row]]
        if not np.allclose(alone, listed, 1e-6, 1e-9 * (1 + np.abs(reward).max())):
            raise _disagreement(state, f"the figures of action {labels[action]!r} differ")


def _disagreement(state: Any, cause: str) -> ModelError:
    return ModelError(
        f"The process gives something else for state {state!r} in an array than alone"
        f"{f' ({cause})' if cause else ''}. Next states must hold whole numbers. {HINT}"
    )


def _as_mapping(given: Any) -> Mapping[Any, Any]:
    return given if isinstance(given, Mapping) else dict.fromkeys(labels_of(given), True)

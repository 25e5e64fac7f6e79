"""Listing the reachable states of a process one at a time, in plain Python."""

import math
from array import array
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models import building
from nudge_gym.models.graph import entries_of
from nudge_gym.models.process import growth
from nudge_gym.models.process.frozen import frozen
from nudge_gym.models.process.statement import Process, inspector_of, offered, possible, possible_starts
from nudge_gym.models.process.states import columns_of, values_of
from nudge_gym.models.validation import Names, check_size

REPORT_EVERY = 5000
"""States between two reports of progress."""
LOOK_EVERY = 64
"""States between two looks at the length of the latest."""
RUN_WEIGHT = 4
"""A run of a step takes as long as this many listed outcomes."""
SAMPLE = 50_000
"""About this many states show which variables grow."""

Report = Callable[[int], None]


class Search:
    """A breadth-first search, which can stop early. States and actions are numbered as they are found."""

    def __init__(self, process: Process, actions: Sequence[Any] = ()) -> None:
        self.process = process
        self.states = possible_starts(process)
        self.actions = {label: number for number, label in enumerate(actions)}
        self.expanded, self._tested, self._runs = 0, False, _runs(process)
        self._numbers = {state: number for number, state in enumerate(self.states)}
        self._pair_state, self._pair_action, self._pair_size = array("i"), array("i"), array("i")
        self._target, self._chance, self._reward, self._cost = array("i"), array("d"), array("d"), array("d")

    @property
    def finished(self) -> bool:
        return self.expanded == len(self.states)

    @property
    def n_outcomes(self) -> int:
        return len(self._target)

    def expand(self) -> None:
        """List the outcomes of the next state."""
        process, numbers, states = self.process, self._numbers, self.states
        state, timed = states[self.expanded], process.reward_rate is not None
        for action, available in offered(process, state).items():
            action_number = self.actions.setdefault(action, len(self.actions))
            if not available:
                continue
            outcomes, total, flow = possible(process, state, action)
            wait = 1 / total
            for weight, target, reward, cost in outcomes:
                number = numbers.get(target)
                if number is None:
                    target = frozen(target)
                    number = numbers[target] = len(states)
                    states.append(target)
                self._target.append(number)
                self._chance.append(weight * wait)
                self._reward.append(reward + flow * wait if timed else reward)
                self._cost.append(wait if timed else cost)
            self._pair_state.append(self.expanded)
            self._pair_action.append(action_number)
            self._pair_size.append(len(outcomes))
        self.expanded += 1

    def go_on(self, max_states: int | None, report: Report, work: float = math.inf) -> None:
        """Expand until the end, or until the outcomes so far pass ``work``."""
        process, limit = self.process, max_states or growth.MOST_STATES
        positions = inspector_of(process).positions()
        while not self.finished and max(self.n_outcomes, RUN_WEIGHT * (_runs(process) - self._runs)) <= work:
            self.expand()
            found = len(self.states)
            if found > limit:
                raise growth.too_many(_sample(self.states), limit, self.states[-1])
            if not self._tested and max_states is None and found > growth.CLIMB_AFTER:
                growth.require_bounded(process, _sample(self.states))
                self._tested = True
            if self.expanded % REPORT_EVERY == 0 or self.finished:
                check_size(found, len(self.actions), self.n_outcomes)
                report(found)
            if self.expanded % LOOK_EVERY == 0 and max_states is None:
                growth.require_short(process, self.states[-1])
        if inspector_of(process).positions() != positions:
            self._find_stray_draw()

    def _find_stray_draw(self) -> None:
        """Some other generator has moved during the listing. If a step did that, this raises."""
        for state in self.states[: self.expanded]:
            for action, available in offered(self.process, state).items():
                if available:
                    inspector_of(self.process).check_next()
                    possible(self.process, state, action)

    def fields(self, actions: Sequence[Any]) -> dict[str, Any]:
        """The fields of the model, once the search has finished, with the actions in the given order."""
        order = _state_order(self.states)
        states, rank = [self.states[number] for number in order], np.argsort(order).astype(np.int32)
        action_rank = np.argsort([self.actions[label] for label in actions])
        row = rank[np.asarray(self._pair_state)].astype(np.int64) * len(actions)
        row += action_rank[np.asarray(self._pair_action)]
        sizes = np.asarray(self._pair_size)
        entries = entries_of(np.concatenate([[0], np.cumsum(sizes)]), np.argsort(row))[1]
        indptr = np.zeros(len(states) * len(actions) + 1, np.int64)
        indptr[row + 1] = sizes
        figures = (np.asarray(values)[entries] for values in (self._chance, self._reward, self._cost))
        target = rank[np.asarray(self._target)[entries]]
        fields = building.assemble(Names(states, actions), indptr.cumsum(), target, *figures)
        return fields | {"state_labels": states, "action_labels": list(actions)}


def _runs(process: Process) -> int:
    """How often its step has been replayed, if it has one."""
    return getattr(process.outcomes, "runs", 0)


def action_order(labels: list[Any]) -> list[Any]:
    """Numbers in rising order, so that ordering 3 units is action 3. Other labels stay as they were met."""
    if all(isinstance(value, Real) for label in labels for value in values_of(label)):
        try:
            return sorted(labels)
        except TypeError:
            pass
    return labels


def _state_order(states: Sequence[Any]) -> list[int]:
    """The start, then the others in rising order if they have one."""
    others = range(1, len(states))
    try:
        return [0, *sorted(others, key=states.__getitem__)]
    except TypeError:
        return [0, *others]


def _sample(states: Sequence[Any]) -> dict[str, NDArray[Any]]:
    return columns_of(states[:: len(states) // SAMPLE + 1])

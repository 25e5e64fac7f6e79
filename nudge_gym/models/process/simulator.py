"""Stepping many copies of any process at once, on rows of numbers."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_gym.models.errors import listing
from nudge_gym.models.process.compiler.kernel import Kernel
from nudge_gym.models.process.compiling import Compiled
from nudge_gym.models.process.draws import Keys, streams_of
from nudge_gym.models.process.layout import Layout
from nudge_gym.models.process.native import NativeKernels
from nudge_gym.models.process.programs import Programs
from nudge_gym.models.process.statement import Process, levels_of, offered, possible, transition
from nudge_gym.models.process.survey import random_action, survey

Rows = NDArray[np.float64]
REWARD, COST, REPLACED, MEASURES = range(4)
"""The columns of a step's figures. There is one for each measure."""
TRIALS = 24
"""A new kernel must agree with plain Python on this many steps."""
AGREEMENT = 1e-9
"""NumPy's own exp and log may differ from the C library's in the last bit."""
REMEMBERED = 200_000
"""Plain Python keeps this many listed outcomes, for states that come again. Then it forgets them all."""


class UnknownActionError(ValueError):
    """A policy named an action that the process has in no state."""


class Simulator:
    """A pure step on rows of numbers, compiled where it can be. Threads may share it. See ``simulator_of``.

    A row of states has the ``layout.variables``. A row of actions has the number of one of the ``labels`` or, if
    the actions are vectors, their parts as they are; there are then no labels and no masks.

    Args:
        process: The process.
        labels: Every action label, in order. By default they come from a survey.
    """

    def __init__(self, process: Process, labels: Sequence[Any] | None = None) -> None:
        self.survey = found = survey(process)
        self.process, self.layout = process, Layout(process.start, found.states)
        self.labels: list[Any] = found.labels if labels is None or process.vectors else list(labels)
        self.measures = tuple(process.measures)
        self.parts = len(process.vectors.low) if process.vectors else 1
        self.start: Rows = self.layout.rows([process.start])[0]
        self.programs = Programs(process, self.layout, self.labels)
        self._numbers = {label: number for number, label in enumerate(self.labels)}
        self._outcomes: dict[Any, Any] = {}
        self._remembered = 0
        self.kept: dict[Any, Any] = {}
        """What rests on this simulator, such as compiled loops."""
        self.samples = found.states[:: len(found.states) // TRIALS + 1]
        self._steps = Compiled(process, self.programs.steps, 6, self._steps_agree)
        self._masks = Compiled(process, self.programs.masks, 3, self._masks_agree)

    @property
    def compiled(self) -> bool:
        """Whether ``step`` runs as machine code. Asking compiles it."""
        return self._steps.current() is not None

    @property
    def is_current(self) -> bool:
        """Whether the process is known to be as it was at the survey. Only compiled code can tell."""
        return self._steps.is_current or any(
            getattr(each, "is_current", False) for each in reversed(list(self.kept.values()))
        )

    def native(self) -> NativeKernels | None:
        """The kernels for compiled callers, or None if one of them runs as plain Python. Asking compiles them."""
        steps = self._steps.current()
        has_masks = self.process.vectors is None and not self.programs.always
        masks = self._masks.current() if has_masks else None
        if steps is None or (has_masks and masks is None):
            return None
        return NativeKernels(steps, masks, None)

    def rows(self, states: Sequence[Any]) -> Rows:
        return self.layout.rows(states)

    def states(self, rows: ArrayLike) -> list[Any]:
        return [self.layout.state(row) for row in self._checked(rows).tolist()]

    def action_rows(self, labels: Sequence[Any]) -> Rows:
        vectors = self.process.vectors
        found = [vectors.parts(label) if vectors else self.number(label) for label in labels]
        return np.array(found, float).reshape(len(labels), self.parts)

    def action_labels(self, actions: ArrayLike) -> list[Any]:
        vectors, rows = self.process.vectors, np.reshape(actions, (-1, self.parts)).tolist()
        return [vectors.label(row) if vectors else self.labels[int(row[0])] for row in rows]

    def knows(self, labels: Sequence[Any]) -> bool:
        """Whether ``action_rows`` has a row for each of these."""
        known = self._numbers
        return self.process.vectors is not None or all(
            isinstance(label, Hashable) and label in known for label in labels
        )

    def number(self, label: Any) -> int:
        try:
            return self._numbers[hashable(label)]
        except (KeyError, TypeError):
            known = listing(map(repr, self.labels), len(self.labels), 12)
            raise UnknownActionError(
                f"The action {label!r} is not one of the process's. Those are {known}."
            ) from None

    def masks(self, states: ArrayLike) -> NDArray[np.bool_] | None:
        """Which labels are available in each state."""
        rows = self._checked(states)
        if self.process.vectors is not None:
            return None
        if self.programs.always:
            return np.ones((len(rows), len(self.labels)), bool)
        return self._marked(self._masks.current(), rows)

    def plain_mask(self, state: Any) -> NDArray[np.int8]:
        mask = np.zeros(len(self.labels), np.int8)
        for label, available in offered(self.process, state).items():
            if available and label not in self._numbers:
                raise ValueError(
                    f"State {state!r} offers the action {label!r}, which no state near the start does. List every "
                    "label in Process-v0's actions=, or let the actions be a mapping that names them all."
                )
            if available:
                mask[self._numbers[label]] = 1
        return mask

    def step(self, states: ArrayLike, actions: ArrayLike, keys: ArrayLike) -> tuple[Rows, Rows]:
        """The next states, and the columns from ``REWARD`` to the ``MEASURES``, which hold level times cost.

        All the random numbers of a copy's step come from its key. An unavailable action gives way to the first
        available one, and a real part is cut to its bounds.
        """
        rows, chosen = self._checked(states), np.ascontiguousarray(actions, float)
        given = np.ascontiguousarray(keys, np.uint64)
        if chosen.size != len(rows) * self.parts or given.shape != (len(rows),):
            raise ValueError(f"Expected {len(rows)} keys and {len(rows)} actions of {self.parts} parts.")
        if (
            self.labels
            and not ((chosen >= 0) & (chosen < len(self.labels)) & (chosen == np.floor(chosen))).all()
        ):
            raise ValueError(f"An action's number must be whole, and from 0 to {len(self.labels) - 1}.")
        return self._stepped(self._steps.current(), rows, chosen.reshape(len(rows), self.parts), given)

    def plain_step(self, row: Sequence[float], wish: Any, key: int) -> tuple[list[float], list[float]]:
        """The next row and the figures, for an action's label. A state may offer one that no survey met."""
        process, state = self.process, self.layout.state(row)
        if process.vectors is not None:
            action = wish = process.vectors.label(wish)
        else:
            flags, wish = offered(process, state), hashable(wish)
            available = [label for label, flag in flags.items() if flag]
            if wish in available:
                action = available[available.index(wish)]
            else:
                self.number(wish)
                action = min(available, key=lambda label: self._numbers.get(label, len(self.labels)))
        target, figures = self.plain_transition(state, action, key)
        figures[REPLACED] = action != wish
        return self.layout.row(target), figures

    def plain_transition(self, state: Any, action: Any, key: int) -> tuple[Any, list[float]]:
        """The next state and the figures, for the label of an available action."""
        target, reward, cost = transition(self.process, state, action, key, self._recall)
        levels = levels_of(self.process, state, action).values() if self.measures else ()
        return target, [reward, cost, 0.0, *[level * cost for level in levels]]

    def _recall(self, state: Any, action: Any) -> Any:
        found = self._outcomes.get((state, action))
        if found is None:
            if self._remembered > REMEMBERED:
                self.forget()
            found = self._outcomes[state, action] = possible(self.process, state, action)
            self._remembered += len(found[0])
        return found

    def forget(self) -> None:
        """Drop the remembered outcomes."""
        self._outcomes, self._remembered = {}, 0

    def _checked(self, states: ArrayLike) -> Rows:
        rows = np.ascontiguousarray(states, float)
        if rows.ndim != 2 or rows.shape[1] != len(self.start):
            raise ValueError(f"States are rows of {len(self.start)} numbers, not of the shape {rows.shape}.")
        return rows

    def _stepped(self, kernel: Kernel | None, rows: Rows, actions: Rows, keys: Keys) -> tuple[Rows, Rows]:
        after, figures = np.empty_like(rows), np.empty((len(rows), MEASURES + len(self.measures)))

        def plainly(copy: int) -> None:
            (label,) = self.action_labels(actions[copy])
            after[copy], figures[copy] = self.plain_step(rows[copy].tolist(), label, int(keys[copy]))

        cover(kernel, plainly, rows, actions, keys, after, figures)
        return after, figures

    def _marked(self, kernel: Kernel | None, rows: Rows) -> NDArray[np.bool_]:
        masks = np.zeros((len(rows), len(self.labels)))

        def plainly(copy: int) -> None:
            masks[copy] = self.plain_mask(self.layout.state(rows[copy].tolist()))

        cover(kernel, plainly, rows, masks)
        return masks.astype(bool)

    def _steps_agree(self, kernel: Kernel) -> bool:
        def agree(state: Any) -> bool:
            given = self.rows([state]), self.action_rows([random_action(self.process, state, rng)])
            keys = streams_of(rng.integers(2**32), 1)
            return alike(*(np.hstack(self._stepped(each, *given, keys)) for each in (kernel, None)))

        rng = np.random.default_rng(0)
        self.forget()
        return holds(agree, self.samples)

    def _masks_agree(self, kernel: Kernel) -> bool:
        def agree(state: Any) -> bool:
            return alike(*(self._marked(each, self.rows([state])) for each in (kernel, None)))

        return holds(agree, self.samples)


def simulator_of(process: Process) -> Simulator:
    """The process's simulator, which is made again if a global variable may have changed the process."""
    if "simulator" not in process.kept or not process.kept["simulator"].is_current:
        process.kept["simulator"] = Simulator(process)
    return process.kept["simulator"]


def hashable(label: Any) -> Any:
    """An array as the number or the tuple that it stands for."""
    if isinstance(label, np.ndarray):
        return tuple(label.tolist()) if label.ndim else label.item()
    return label


def alike(ours: Any, theirs: Any) -> bool:
    return np.allclose(ours, theirs, AGREEMENT, AGREEMENT)


def holds(test: Callable[[Any], bool], states: Sequence[Any]) -> bool:
    for state in states:
        try:
            if not test(state):
                return False
        except Exception:  # An error is the user's to meet, if a policy ever leads there.
            continue
    return True


def cover(kernel: Kernel | None, plainly: Callable[[int], None], *arrays: NDArray[Any]) -> None:
    """Run a kernel on all rows, and plain Python on those that give it trouble."""
    count, place = len(arrays[0]), np.zeros(1)
    if kernel is None:
        for copy in range(count):
            plainly(copy)
        return
    addresses = [array.ctypes.data for array in (place, *arrays)]
    while kernel.run(*addresses, count):
        plainly(int(place[0]))
        place[0] += 1

"""What feeds transitions to an update rule, and reads a policy back from its table."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.masks import flat_masks, obeying
from nudge_gym.agents.spaces import MAX_PAIRS, Indexer
from nudge_gym.agents.tabular.compiled import Compiled, UpdateRule, Walk, compile_rule
from nudge_gym.agents.tabular.states import Key, States

FIRST_ROWS = 64


class Sampler(ABC):
    chunk = 1 << 13
    """About how many steps fit between two reports of progress."""
    copies = 1
    compiled = False

    def __init__(
        self, observations: Any, actions: Any, rng: np.random.Generator, listed: bool = False
    ) -> None:
        self.actions = Indexer(actions, "action")
        if self.actions.size > MAX_PAIRS // FIRST_ROWS:
            raise ValueError(
                f"A table holds at most {MAX_PAIRS // FIRST_ROWS:,} actions; {actions} has more."
            )
        self.states = States(observations, self.actions.size, listed)
        self._rng = rng
        self.on_growth: Callable[[], None] = lambda: None
        """Called when the walk has got more rows."""
        rows = len(self.states) or FIRST_ROWS
        self.walk = Walk(
            state=np.zeros(1, np.int64),
            steps=np.zeros(1, np.int64),
            uniform=np.zeros(1),
            seen=np.zeros(rows, bool),
            allowed=np.ones((rows, self.actions.size), bool),
            earned=np.zeros(2),
        )

    @property
    def steps(self) -> int:
        return int(self.walk.steps[0])

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """The actions that a policy may name."""
        return self.walk.allowed

    @abstractmethod
    def start(self) -> None:
        """Reset the environment if the walk has not begun."""

    @abstractmethod
    def _run(self, compiled: Compiled, holder: Any, steps: int) -> None:
        """Take at most that many steps, fewer if the memory fills up."""

    def run(self, rule: UpdateRule, holder: Any, steps: int) -> None:
        """Take that many steps, updating ``holder.memory``, and calling ``holder.prepare()`` after each pause."""
        self.start()
        compiled, end = compile_rule(rule), self.steps + steps
        while self.steps < end:
            holder.prepare()
            self._run(compiled, holder, int(end - self.steps))

    def greedy(self, scores: NDArray[np.float64]) -> NDArray[np.int64]:
        """The best available action of each state."""
        return np.where(self.allowed, np.nan_to_num(scores), -np.inf).argmax(axis=1)

    def by_observation(self, values: NDArray[Any], unseen: Any) -> NDArray[Any] | None:
        """A value for each row, as one for each observation of the space; None if those are too many."""
        if not self.states.can_list and not self.states.reserved:
            return None
        rows = self.states.in_space_order(self.allowed)
        return np.where(rows >= 0, values[rows], unseen)

    def policy(self, greedy: NDArray[np.int64]) -> Any:
        """The environment's action for each observation, or a function if those are too many."""
        actions = self.by_observation(greedy, 0)
        return partial(self.look_up, greedy) if actions is None else self.actions.listed(actions)

    def look_up(self, greedy: NDArray[np.int64], observation: Any, action_masks: Any = None) -> Any:
        """A policy's action for one observation or a batch; where masked out, the first available one."""
        observed = self.states.flattener.rows(observation)
        masks = None if action_masks is None else flat_masks(self.actions, action_masks, len(observed))
        rows = self.states.find(observed, masks, self.allowed)
        chosen = np.where((rows >= 0) & (rows < len(greedy)), greedy[np.minimum(rows, len(greedy) - 1)], 0)
        chosen = obeying(chosen, masks)
        batched = self.states.flattener.is_batch(observation)
        return self.actions.elements(chosen) if batched else self.actions.element(int(chosen[0]))

    def position(self) -> dict[str, Any]:
        """What ``resume`` needs besides the walk's arrays, as JSON data."""
        return {"rng": self._rng.bit_generator.state}

    def resume(self, position: dict[str, Any]) -> None:
        self._rng.bit_generator.state = position["rng"]

    def resize(self, rows: int) -> None:
        walk, kept = self.walk, min(rows, len(self.walk.seen))
        self.walk = walk._replace(seen=np.zeros(rows, bool), allowed=np.ones((rows, self.actions.size), bool))
        self.walk.seen[:kept], self.walk.allowed[:kept] = walk.seen[:kept], walk.allowed[:kept]
        self.on_growth()

    def _row(self, key: Key, mask: NDArray[np.bool_]) -> int:
        row = self.states.row(key, mask, self.walk.seen, self.walk.allowed)
        if row >= len(self.walk.seen):
            self.resize(row + max(FIRST_ROWS, len(self.states.later)))
        if not self.walk.seen[row]:
            self.walk.seen[row], self.walk.allowed[row] = True, mask
        return row

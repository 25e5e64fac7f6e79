"""What the tabular inner learners share: a sampler, a rule's memory, and saving both."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learner import Learner
from nudge_gym.agents.run import Snapshot
from nudge_gym.agents.tabular.indexing import look_up
from nudge_gym.agents.tabular.loop import Rule
from nudge_gym.agents.tabular.sampler import Sampler


class TabularLearner(Learner):
    def __init__(self, sampler: Sampler, rule: Rule, memory: Any) -> None:
        self.sampler = sampler
        self.memory = memory
        self.chunk = sampler.chunk
        self._rule = rule
        self._greedy: tuple[int, NDArray[np.int64]] | None = None

    @abstractmethod
    def scores(self) -> NDArray[np.float64]:
        """A table whose largest entry in each row marks the action to take."""

    @property
    def steps(self) -> int:
        return self.sampler.steps

    @property
    def greedy(self) -> NDArray[np.int64]:
        if self._greedy is None or self._greedy[0] != self.steps:
            self._greedy = self.steps, self.sampler.greedy(self.scores())
        return self._greedy[1]

    @property
    def policy(self) -> NDArray[Any]:
        return self.sampler.actions.elements(self.greedy)

    def train(self, steps: int) -> None:
        self.sampler.run(self._rule, self, steps)

    def predict(self, observation: Any, action_masks: Any) -> Any:
        return look_up(self.greedy, self.sampler.states, self.sampler.actions, observation, action_masks)

    def untried(self, visits: NDArray[np.float64]) -> NDArray[np.bool_]:
        """The available actions of the states seen that were never taken."""
        walk = self.sampler.walk
        return walk.allowed & walk.seen[:, None] & (visits == 0)

    def snapshot(self) -> Snapshot:
        arrays = {**_flatten(self.sampler.walk, "walk"), **_flatten(self.memory, "memory")}
        return Snapshot(self.sampler.position(), arrays)

    def restore(self, snapshot: Snapshot) -> None:
        walk = self.sampler.walk
        for name, array in _flatten(walk, "walk").items():
            array[...] = snapshot.arrays[name]
        self.memory = _refill(
            self.memory, "memory", snapshot.arrays, {"seen": walk.seen, "allowed": walk.allowed}
        )
        self.sampler.resume(snapshot.data)


def untried_caveat(untried: NDArray[np.bool_]) -> tuple[str, ...]:
    if not untried.any():
        return ()
    where = f"{int(untried.sum()):,} action(s) in {int(untried.any(axis=1).sum()):,} state(s)"
    return (f"{where} were never tried, so a better policy may exist.",)


def _flatten(memory: Any, prefix: str) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, part in memory._asdict().items():
        if isinstance(part, tuple):
            arrays.update(_flatten(part, f"{prefix}.{name}"))
        elif isinstance(part, np.ndarray):
            arrays[f"{prefix}.{name}"] = part
    return arrays


def _refill(memory: Any, prefix: str, arrays: dict[str, NDArray[Any]], shared: dict[str, Any]) -> Any:
    parts = {}
    for name, part in memory._asdict().items():
        if name in shared:
            parts[name] = shared[name]
        elif isinstance(part, tuple):
            parts[name] = _refill(part, f"{prefix}.{name}", arrays, shared)
        elif isinstance(part, np.ndarray):
            parts[name] = np.array(arrays[f"{prefix}.{name}"], part.dtype, order="C")
    return memory._replace(**parts)

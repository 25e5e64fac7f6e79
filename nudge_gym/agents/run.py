"""What ``OptimalNudgingAgent`` needs from a training run, whoever owns the loop."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nudge_gym.search import GainSearch


@dataclass(frozen=True)
class Phase:
    """One stretch of learning at a fixed ρ, and what was known at its end."""

    samples: int
    """Steps used since the run began."""
    rho: float
    value: float
    """The nudged value of one cycle."""
    error: float
    """The standard error of ``value``; 0 where the answer is trusted as it is."""
    bracket: tuple[float, float]
    """The search's bounds on the best gain."""
    gain: float
    interval: tuple[float, float]

    @classmethod
    def from_list(cls, row: list[Any]) -> "Phase":
        """The record that ``dataclasses.astuple`` and JSON turned into this list."""
        samples, rho, value, error, bracket, gain, interval = row
        return cls(samples, rho, value, error, tuple(bracket), gain, tuple(interval))


@dataclass
class Snapshot:
    """The contents of a save: JSON data, numeric arrays, and files that a third party wrote."""

    data: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)


class Run(Protocol):
    """A learner with its search and its record."""

    @property
    def search(self) -> GainSearch: ...

    @property
    def history(self) -> list[Phase]: ...

    @property
    def num_timesteps(self) -> int: ...

    @property
    def gain(self) -> float: ...

    @property
    def interval(self) -> tuple[float, float]: ...

    @property
    def caveats(self) -> list[str]:
        """Why the data may not support the answer, in sentences."""

    @property
    def policy(self) -> NDArray[np.int64] | Any: ...

    def learn(self, steps: int, tolerance: float | None, report: Callable[[Phase | None], bool]) -> None:
        """Take at most ``steps`` more steps, fewer once the interval is no wider than ``tolerance``.

        Calls ``report(phase)`` after each phase, at a point where ``snapshot`` is valid, and
        ``report(None)`` now and then within one. Stops when it returns False. After a
        ``KeyboardInterrupt``, which passes through, the run is still usable.
        """

    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...

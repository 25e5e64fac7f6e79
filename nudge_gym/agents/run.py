"""What an agent needs from a training run, whichever method it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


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


Report = Callable[[Phase | None], bool]


class Run(ABC):
    """A method at work. What only some methods have is None or empty by default."""

    description = "a rival method"
    """What it is and what ρ does for it, in words that follow "The learner was"."""
    model: Any = None
    """The SB3 model."""
    is_anytime = False
    """Whether going on from here gives what one longer call of ``learn`` would have given."""
    sweeps = 0
    """The passes over the task's model."""

    @property
    @abstractmethod
    def num_timesteps(self) -> int: ...

    @property
    @abstractmethod
    def gain(self) -> float: ...

    @property
    @abstractmethod
    def policy(self) -> Any: ...

    @abstractmethod
    def learn(self, steps: int, tolerance: float | None, report: Report) -> None:
        """Take at most ``steps`` more steps, fewer once the interval is no wider than ``tolerance``.

        Calls ``report(phase)`` after each phase, at a point where ``snapshot`` is valid, and
        ``report(None)`` now and then within one. Stops when it returns False. After a
        ``KeyboardInterrupt``, which passes through, the run is still usable.
        """

    @abstractmethod
    def predict(self, observation: Any, deterministic: bool, action_masks: Any) -> Any: ...

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    @property
    def search(self) -> Any:
        return None

    @property
    def history(self) -> list[Phase]:
        return []

    @property
    def interval(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def caveats(self) -> list[str]:
        """Why the data may not support the answer, in sentences."""
        return []

    @property
    def earned(self) -> tuple[float, float]:
        """The total reward and the total cost of the steps taken."""
        return math.nan, math.nan

    @property
    def pair_visits(self) -> Any:
        """How often each action was taken in each row of the method's table, if it counts that."""
        return None

    @property
    def action_values(self) -> Any:
        return None

    @property
    def unsure(self) -> Any:
        return None

    @property
    def recurrent_state(self) -> Any:
        """The state that the method itself chose to count cycles at."""
        return None


def prefixed(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of one part of a save, under names that no other part has."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {name[len(prefix) + 1 :]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}

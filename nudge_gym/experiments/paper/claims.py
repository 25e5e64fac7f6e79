"""What an experiment returns."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nudge_gym.experiments.workers import Spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERDICTS = {True: "reproduced", False: "not reproduced", None: "not checkable"}


@dataclass(frozen=True)
class Claim:
    published: str
    ours: str
    holds: bool | np.bool_ | None
    """None if the paper gives too little to check it."""
    why: str
    """The test that was applied, or what is missing."""

    @property
    def verdict(self) -> str:
        return VERDICTS[None if self.holds is None else bool(self.holds)]

    @property
    def row(self) -> list[str]:
        return [self.published, self.ours, self.verdict, self.why]


class Outcome(NamedTuple):
    title: str
    method: str
    claims: Sequence[Claim]
    table: Sequence[Sequence[Any]] = ()
    """A header and rows."""
    figure: "Figure | None" = None


class Effort(NamedTuple):
    quick: bool
    spread: Spread

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def each(self, function: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> list[Any]:
        """``function(*case)`` for every case, in order, from the workers."""
        done = dict(self.spread(_call, [(number, function, case) for number, case in enumerate(cases)]))
        return [done[number] for number in range(len(cases))]


def _call(job: tuple[int, Callable[..., Any], tuple[Any, ...]]) -> tuple[int, Any]:
    number, function, case = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return number, function(*case)

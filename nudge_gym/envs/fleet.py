"""Replacing the parts of a fleet, when one visit can serve many."""

from dataclasses import dataclass

from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.envs.standard import Counts, Rule, StandardEnv, named, outlined
from nudge_gym.envs.task import check_types, require
from nudge_gym.models import Process

FAILED, WEAR_CHANCE = 4, 0.15
VISIT_PRICE = 20
WORKING_PRICE = 2
FAILED_PRICE = 5
DOWN_PRICE = 12
TUNING_STEPS = 40_000_000
"""Shared among the parts, since each takes its own draw."""


@dataclass(frozen=True)
class Parameters:
    parts: int = 8

    def __post_init__(self) -> None:
        check_types(self)
        require(1 <= self.parts <= 64, "parts must be from 1 to 64")

    def process(self) -> Process:
        start = named(**{f"part_{n + 1}": 0 for n in range(self.parts)})
        process = Process.from_step(start, spaces.MultiBinary(self.parts), _period)
        return outlined(process, [(0, FAILED)] * self.parts)

    def rules(self) -> dict[str, Rule]:
        wears = range(1, FAILED + 1)
        ranges = {"trigger": wears, "count": range(1, min(self.parts, FAILED) + 1), "level": wears}
        return {"opportunistic": Rule(opportunistic, ranges, TUNING_STEPS // self.parts)}


def _period(wears: Counts, flags: tuple[int, ...], rng: Generator) -> tuple[Counts, float]:
    expense, after = VISIT_PRICE * any(flags), []
    for wear, replaced in zip(wears, flags, strict=True):
        failed = wear == FAILED
        expense += replaced * (WORKING_PRICE + failed * (FAILED_PRICE - WORKING_PRICE))
        expense += (1 - replaced) * failed * DOWN_PRICE
        after.append(min(wear * (1 - replaced) + (rng.random() < WEAR_CHANCE), FAILED))
    return tuple(after), -expense


def opportunistic(wears: Counts, trigger: int, count: int, level: int) -> tuple[int, ...]:
    """Visit once ``count`` parts have a wear of ``trigger``, and replace all that have a wear of ``level``."""
    visit = sum([wear >= trigger for wear in wears]) >= count
    return tuple([int(visit & (wear >= level)) for wear in wears])


class FleetEnv(StandardEnv):
    """Choose which worn parts to replace, when a visit has a price of its own; every gain is negative.

    Each part has a wear of 0 to 4, and 4 is failed. The action is a flag for each part. A period with any
    replacement costs 20, plus 2 for each working part replaced and 5 for each failed one. A failed part left in
    place costs 12. Then every part, new ones too, wears by 1 with chance 0.15.

    Its heuristic, ``opportunistic``, visits once ``count`` parts have the wear ``trigger``, and replaces all that
    have the wear ``level``.

    Args:
        parts: How many there are.
    """

    task = Parameters

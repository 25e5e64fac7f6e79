"""How a race spends its budget: a list of turns, each with a share of what is then left.

The shares were chosen on the generated tasks in ``benchmarks/``.
"""

from enum import StrEnum
from typing import NamedTuple


class Job(StrEnum):
    SOLVE = "solve"
    """Try to solve the process exactly."""
    FIT = "fit"
    """The table or the fitted network learns."""
    SCREEN = "screen"
    """The policy search races its starts."""
    LEAD = "lead"
    """Whichever of those two was ahead in the last trial goes on."""
    JUDGE = "judge"
    """A paired trial of the new policies, the champion and the current rule."""
    MEASURE = "measure"
    """A trial of the champion alone, on samples that had no part in choosing it."""


class Turn(NamedTuple):
    job: Job
    share: float
    stretch: tuple[float, float] = (0.0, 1.0)
    """The part of the search's schedule that a leading turn covers."""


EXACT = Turn(Job.SOLVE, 0.12)
FIRST_LOOK = Turn(Job.MEASURE, 0.02)
"""It gives the current rule a gain, in case the run is stopped before its first paired trial."""
ALONE = (Turn(Job.FIT, 1.0),)
"""For a budget that allows no trial."""
AGAINST_RULE = (Turn(Job.FIT, 0.75), Turn(Job.JUDGE, 0.8), Turn(Job.MEASURE, 1.0))
"""With no search."""
FEW_SAMPLES = (
    Turn(Job.FIT, 0.36),
    Turn(Job.SCREEN, 0.15),
    Turn(Job.JUDGE, 0.1),
    Turn(Job.LEAD, 0.83),
    Turn(Job.JUDGE, 0.45),
    Turn(Job.MEASURE, 1.0),
)
"""Fitting values makes far more of a sample than a search does, wherever it works at all. So it has the first turn."""
MANY_SAMPLES = (
    Turn(Job.FIT, 0.12),
    Turn(Job.SCREEN, 0.3),
    Turn(Job.JUDGE, 0.03),
    Turn(Job.LEAD, 0.32, (0.0, 1 / 3)),
    Turn(Job.JUDGE, 0.02),
    Turn(Job.LEAD, 0.87, (1 / 3, 1.0)),
    Turn(Job.JUDGE, 0.7),
    Turn(Job.MEASURE, 1.0),
)
"""On a compiled process, a search takes about a thousand steps in the time that fitting values takes for one."""
SEARCH_ALONE = (
    Turn(Job.SCREEN, 0.35),
    Turn(Job.JUDGE, 0.03),
    Turn(Job.LEAD, 0.9),
    Turn(Job.JUDGE, 0.5),
    Turn(Job.MEASURE, 1.0),
)

MANY_STEPS = 20_000_000
"""From this budget on, a compiled process has many samples."""
FEW_STEPS = 50_000
"""Below this, values that win the first trial have all the rest. A second would cost more than it could tell."""
MOST_FITTED = 1_000_000
"""The most steps of the first turn of values among many samples, which take most of a minute."""
MOST_FIRST_SHARE = 0.75
"""A turn of values whose own share is too short to give an answer may take up to this share of what is left."""
LEAST_TRIAL = 200
"""The steps of each copy under each policy. A shorter trial favours a policy that puts its costs off."""
LEAST_TRIALS, LEAST_BESIDE_SEARCH = 8, 36
"""So many of the shortest trials must fit in a budget for a paired trial, and for a race beside the search."""
MOST_TRIAL_SHARE = 0.8
"""A trial whose own share cannot give each policy the least may take up to this share of what is left."""
LATE_SCREEN = 0.4
"""The share of a leading turn that screens starts, if the first turn was too short to."""


def plan_for(trials: float, is_rich: bool, fits: bool, searches: bool, has_champion: bool) -> list[Turn]:
    """``trials`` is the budget, as a number of the shortest trials."""
    if not fits:
        return list(MANY_SAMPLES[1:] if is_rich else SEARCH_ALONE)
    if searches and trials >= LEAST_BESIDE_SEARCH:
        return list(MANY_SAMPLES if is_rich else FEW_SAMPLES)
    if not has_champion:
        return list(ALONE)
    return list(AGAINST_RULE if trials >= LEAST_TRIALS else (Turn(Job.FIT, 0.5), AGAINST_RULE[-1]))

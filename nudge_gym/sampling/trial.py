"""The gain that a fixed policy earns on fresh samples, and whether those samples can be believed."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.core.batches import (
    BATCHES,
    LEAST_SPELLS_EACH,
    LEAST_WARM_UP,
    STRETCHES,
    interval_of,
    spells_in,
    surplus_of,
    warm_up_of,
)
from nudge_gym.core.estimate import LEAST_DRIFT, RARE, SLOW, Sums
from nudge_gym.sampling.tails import tail_caveat

LEAST_STEPS = 8 * STRETCHES
"""A shorter trial gives no bound."""
CONFIDENCE = 0.97
"""The two-sided level of the bound. It is above 95% because batch means understate a slow process's error."""
FINER = 4
"""Slow mixing is looked for in this many times the stretches, since a correlation among 32 is too rough."""
ENOUGH_SPELLS = 56
"""A trial of a queue that is worth fewer independent spells often misses its long busy periods, and errs both in its
gain and in its error."""
SLOW_MARGIN = 2.0
"""Such a trial's interval is this many times as wide."""
CORRECTION_ERROR = 0.5
"""Corrections come from learnt values, so this share of their sum is taken to be wrong."""
KEPT_REWARDS = 1 << 15
"""Enough to judge the tails by, many times over."""
NO_UPPER_BOUND = (
    "This learner shows what its policy earns, and cannot bound the best gain, which may be better. "
    "More samples may find a better policy."
)
"""It holds of every run of such a learner, so it is part of the description. Older saves have it among the caveats."""
TOO_SHORT = "The policy's trial was too short to show what it earns. Give more steps."
TIME_LIMIT = (
    "A time limit reset the task during the trial, and what a reset is worth is unknown, so the gain may "
    "be off either way. Remove the time limit."
)


class FreeCycleError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The samples show a cycle of actions that pays and costs nothing, so reward per unit cost has no bound. "
            "Give one of its actions a positive cost."
        )


class Verdict(NamedTuple):
    gain: float
    error: float
    low: float
    """A gain that the policy is shown to earn."""
    step_cost: float
    caveats: tuple[str, ...]


class Trial(Sums):
    """The sums of a policy's trial, of ``length`` steps of each copy. Another policy led to its first stretches."""

    def __init__(self, copies: int, length: int) -> None:
        super().__init__(copies, length, STRETCHES)
        self.recent = np.zeros((max(min(length, KEPT_REWARDS // copies), 1), copies))
        """The latest rewards, for a look at their tails."""
        self.corrected = 0.0
        self._finer = Sums(copies, length, FINER * STRETCHES)

    def add(self, rewards: Any, costs: Any, corrections: Any = 0.0, *, measures: Any = None) -> None:
        """Takes a row for each step, and a column for each copy.

        The corrections are changes in learnt values, which cancel what the start or a reset would pass for gain. Learnt
        values can be wildly wrong, so they may lower the bound, and never raise it or move the gain.
        """
        kept = min(len(rewards), len(self.recent))
        super().add(rewards, costs, measures=measures)
        self._finer.add(rewards, costs)
        self.recent[np.arange(self.steps - kept, self.steps) % len(self.recent)] = rewards[
            len(rewards) - kept :
        ]
        self.corrected += float(np.sum(corrections))

    def verdict(self, rewards_seen: Any = None) -> Verdict | None:
        """None if nothing had a cost. Tails are judged on ``rewards_seen``, by default the trial's own."""
        copies = self.costs.shape[1]
        enough = self.length >= STRETCHES and self.length * copies >= LEAST_STEPS
        later = self.after(LEAST_WARM_UP if enough else 0)
        if not later.costs.sum() > 0:
            if enough and later.rewards.sum() > 0:
                raise FreeCycleError
            return None
        step_cost = float(self.costs.sum() / (self.steps * copies))
        if not enough:
            return Verdict(later.gain, 0.0, -math.inf, step_cost, (TOO_SHORT,))
        warm_up = warm_up_of([surplus_of(self.rewards, self.costs)])
        if self.costs[warm_up:].any():
            later = self.after(warm_up)
        later.samples = later.length * copies
        gain = later.gain
        (low, _), error = interval_of(gain, surplus_of(later.rewards, later.costs), CONFIDENCE, BATCHES // 2)
        doubt, heading = later.doubt()
        spells = self._spells(warm_up)
        if doubt is None and error > LEAST_DRIFT * abs(gain) and spells * copies < ENOUGH_SPELLS:
            doubt = SLOW
        if doubt == SLOW and spells >= LEAST_SPELLS_EACH:
            low = gain - SLOW_MARGIN * (gain - low)
        elif doubt is not None and heading <= 0:
            low = -math.inf
        low += (1 + CORRECTION_ERROR) * min(self.corrected / self.costs.sum(), 0.0)
        seen = self.recent.ravel() if rewards_seen is None else rewards_seen
        caveats = tail_caveat(seen - np.median(seen))
        if doubt and not (caveats and doubt == RARE.format(what="gain")):  # Heavy tails say that, and more.
            caveats += (doubt,)
        if self.time_limits:
            low, caveats = -math.inf, (*caveats, TIME_LIMIT)
        return Verdict(gain, error, float(low), step_cost, caveats)

    def _spells(self, warm_up: int) -> float:
        """Those of each copy. A trial that was saved half way has only its later part in fine stretches."""
        finer = self._finer.after(FINER * warm_up)
        if self._finer.steps < self.length or self.length < FINER * STRETCHES or not finer.costs.any():
            return math.inf
        return spells_in(surplus_of(finer.rewards, finer.costs))

    def arrays(self) -> dict[str, NDArray[np.float64]]:
        return {"rewards": self.rewards, "costs": self.costs, "recent": self.recent}

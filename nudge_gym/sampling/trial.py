"""The gain that a fixed policy earns on fresh samples, and whether those samples can be believed."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.core.estimate import Sums, batches_of, ratio_error, ratio_interval
from nudge_gym.sampling.tails import tail_caveat

BINS, WARM_UP = 36, 4
"""A trial is cut into this many stretches of time. The first few are left out: another policy led to them."""
BATCHES = 16
"""Half the usual number: a trial is short, and longer batches are closer to independent."""
LEAST_STEPS = 8 * BINS
"""A shorter trial gives no bound."""
CONFIDENCE = 0.97
"""The two-sided level of the bound. It is above 95% because batch means understate a slow process's error."""
DRIFT = 0.85
"""A gain whose batches fall with time by this correlation has not settled."""
CORRECTION_ERROR = 0.5
"""Corrections come from learnt values, so this share of their sum is taken to be wrong."""
KEPT_REWARDS = 1 << 15
"""Enough to judge the tails by, many times over."""
NO_UPPER_BOUND = (
    "This learner shows what its policy earns, and cannot bound the best gain, which may be better. "
    "More samples may find a better policy."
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
    """The sums of a policy's trial, of ``length`` steps of each copy."""

    def __init__(self, copies: int, length: int) -> None:
        super().__init__(copies, length, BINS)
        self.recent = np.zeros((max(min(length, KEPT_REWARDS // copies), 1), copies))
        """The latest rewards, for a look at their tails."""
        self.corrected = 0.0

    def add(self, rewards: Any, costs: Any, corrections: Any = 0.0, *, measures: Any = None) -> None:
        """Takes a row for each step, and a column for each copy. The corrections must have a long-run mean of 0."""
        kept = min(len(rewards), len(self.recent))
        super().add(rewards + corrections, costs, measures=measures)
        self.recent[np.arange(self.steps - kept, self.steps) % len(self.recent)] = rewards[
            len(rewards) - kept :
        ]
        self.corrected += float(np.sum(corrections))

    def verdict(self, rewards_seen: Any = None) -> Verdict | None:
        """None if nothing had a cost. Tails are judged on ``rewards_seen``, by default the trial's own."""
        enough = self.length >= BINS and self.length * self.rewards.shape[1] >= LEAST_STEPS
        rewards, costs = (sums[WARM_UP if enough else 0 :] for sums in (self.rewards, self.costs))
        if not costs.sum() > 0:
            if enough and rewards.sum() > 0:
                raise FreeCycleError
            return None
        gain, step_cost = rewards.sum() / costs.sum(), self.costs.sum() / (self.steps * costs.shape[1])
        if not enough:
            caveat = "The policy's trial was too short to show what it earns. Give more steps."
            return Verdict(float(gain), 0.0, -math.inf, float(step_cost), (caveat,))
        # Copies are independent, and stretches of one copy only nearly so. Longer stretches show if they are not.
        copies = rewards.shape[1]
        stretches = max(BATCHES >> (copies.bit_length() - 1), 1)
        error = max(ratio_error(batches_of(rewards, costs, groups)) for groups in (stretches, stretches // 2))
        low = ratio_interval(float(gain), error, stretches * copies, CONFIDENCE)[0]
        low -= math.inf if self.time_limits else CORRECTION_ERROR * abs(self.corrected) / self.costs.sum()
        seen = self.recent.ravel() if rewards_seen is None else rewards_seen
        caveats = tail_caveat(seen - np.median(seen))
        if not math.isfinite(low):
            caveats += (
                "A time limit reset the task during the trial, and what a reset is worth is unknown, so the gain may "
                "be off either way. Remove the time limit.",
            )
        surplus = (rewards - gain * costs).reshape(BATCHES, -1).sum(axis=1)
        if (
            np.ptp(surplus) > 1e-9 * abs(rewards.sum())
            and np.corrcoef(surplus, range(BATCHES))[0, 1] < -DRIFT
        ):
            low = -math.inf
            caveats += (
                "The policy did steadily worse throughout its trial, so in the long run it may be far worse than "
                "reported, or unstable. Give more steps, or fewer copies of the environment.",
            )
        return Verdict(float(gain), error, float(low), float(step_cost), caveats)

    def arrays(self) -> dict[str, NDArray[np.float64]]:
        return {"rewards": self.rewards, "costs": self.costs, "recent": self.recent}

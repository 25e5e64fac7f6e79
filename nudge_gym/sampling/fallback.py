"""Today's rule, for the states that a history never showed.

A network that was fitted to a history knows only the states that those rows lead to. Beyond them it extrapolates, and
may order ever more as its stock grows. The user's rule has no such limit, so it acts until the state is back in range.
"""

import numpy as np

from nudge_gym.core.arrays import Flags, Floats, Rows
from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.playback import MOST_HELD
from nudge_gym.models.process.statement import Process
from nudge_gym.sampling.backtest import Backtest
from nudge_gym.sampling.policies import as_policy
from nudge_gym.sampling.tasks import as_source

MARGIN = 0.1
"""Each variable's range is widened by this share at both ends. A judgement, not tuned."""


def usual_range(policy: object, backtest: Backtest) -> Floats:
    """The lowest and highest observation under a policy on the latest rows. Known columns have no bounds."""
    history = backtest.history
    first = max(len(history) - MOST_HELD, 0) // history.period * history.period
    with backtest.following(policy, 0, first) as (follower, source):
        seen = [source.observations]
        source.run(follower, Sums(1, len(history) - first), lambda step: seen.append(step.next_observation))
    rows = np.vstack(seen)
    is_known = [name.startswith("known.") for name in source.simulator.sight.variables]
    margins = np.where(is_known, np.finfo(np.float32).max, MARGIN * np.ptp(rows, axis=0))
    return np.array([rows.min(axis=0) - margins, rows.max(axis=0) + margins])


class Fallback:
    """``bounds`` has the lowest and the highest observation at which the learnt policy acts."""

    def __init__(self, process: Process, rule: object, bounds: Floats) -> None:
        source = as_source(process)
        self.bounds = bounds
        self._codec = source.codec
        self._rule = as_policy(rule, source)

    def action(self, observation: object, masks: object, learnt: object) -> object:
        """For one observation or a batch, and the learnt policy's answer to it."""
        codec = self._codec
        rows = codec.observations.rows(observation)
        is_outside = ((rows < self.bounds[0]) | (rows > self.bounds[1])).any(axis=1)
        if not is_outside.any():
            return learnt
        is_batch = codec.observations.is_batch(observation)
        own = codec.actions.rows(learnt) if is_batch else codec.actions.row(learnt)

        def choose(seen: Rows, flags: Flags | None) -> Rows:
            ruled = codec.choose(self._rule, seen, flags)
            return np.where(is_outside[:, None], ruled, own)

        return codec.predict(choose, observation, masks)

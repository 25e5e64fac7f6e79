"""Solves a process exactly, if that takes no more than some seconds."""

import math
import time

import numpy as np

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.race.entrants import ExactSolution
from nudge_gym.core.codec import Codec
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.models import SMDP, solve
from nudge_gym.models.process.building import list_process
from nudge_gym.search import Answer

MOST_STATES, MOST_PAIRS = 500_000, 5_000_000
"""The largest model that is listed unasked, which takes up to about a gigabyte."""
UNREACHABLE = 50
"""A space may hold this many times its reachable states. A larger one is not tried."""
LISTING_SHARE = 0.4
"""A model that takes longer to list would seldom be solved in the rest of the time."""
TOLERANCE = 1e-7


def solved_exactly(env: ProcessEnv, codec: Codec, seconds: float) -> ExactSolution | None:
    """None if the process hides part of its state, has real numbers, or is too large."""
    process, observations = env.process, codec.observations
    if process.observe is not None or not observations.whole.all() or codec.actions.count > MOST_PAIRS:
        return None
    most = min(MOST_STATES, MOST_PAIRS // codec.actions.count)
    if env.finite and observations.count > UNREACHABLE * most:
        return None
    began = time.monotonic()

    def within(share: float) -> None:
        if time.monotonic() - began > share * seconds:
            raise TimeoutError

    try:
        model = SMDP(**list_process(process, most, lambda _: within(LISTING_SHARE), env.simulator.labels))
        best = solve(model, tolerance=TOLERANCE, progress=lambda _: within(1))
    except (TimeoutError, ValueError):
        # The states may never run out, or the gain may depend on the start.
        return None
    if not best.converged:
        return None
    states = env.observe_many(env.pack(model.states)).reshape(model.n_states, -1)
    actions = codec.actions.numbers(env.simulator.action_rows(model.actions))[best.policy]
    entrant = ExactSolution(codec, {"states": states, "actions": actions})
    entrant.finding = Finding(
        Answer(math.nan), best.gain, best.interval, precision=float(np.ptp(best.interval))
    )
    return entrant

"""The task as the search and the trials of a race use it."""

import math

import numpy as np

from nudge_gym.agents.learners.direct.designs import Outline
from nudge_gym.agents.learners.direct.heads import tuples_of
from nudge_gym.agents.learners.direct.inputs import Observed
from nudge_gym.agents.learners.direct.intrinsics import LANES
from nudge_gym.agents.learners.direct.runners import CompiledRunner, Runner, SourceRunner
from nudge_gym.agents.task import Task
from nudge_gym.sampling import as_policy
from nudge_gym.sampling.process import ProcessSource
from nudge_gym.sampling.tuning import TunedRule

MOST_COPIES = 2 * LANES
STEPS_PER_COPY = 200_000
"""A process gets a copy for each so many steps of a budget, so that a trial on a hundredth of it is still long."""
PLAIN_COPIES = 8
"""Those of a process that runs as plain Python, within a budget of seconds."""


def copies_for(runner: Runner, steps: float) -> int:
    """Those that a process should have, on a budget of so many steps."""
    most = MOST_COPIES if isinstance(runner, CompiledRunner) or steps < math.inf else PLAIN_COPIES
    return int(np.clip(steps / STEPS_PER_COPY, 1, most))


def runner_for(task: Task, current: object, copies: int, n_jobs: int | None) -> Runner:
    """Its source is its own, so the learner of values neither counts its steps nor sees them."""
    source = task.plain_source(copies)
    rule = None if current is None else as_policy(current, source)
    if isinstance(source, ProcessSource) and (kernels := source.native()):
        return CompiledRunner(source, kernels, rule, current.axes if isinstance(current, TunedRule) else {})
    return SourceRunner(source, rule, n_jobs)


def outline_of(runner: Runner) -> Outline:
    codec, source = runner.codec, runner.source
    columns = codec.observations
    observed = Observed(columns.low, columns.high, columns.whole, codec.categories, source.period)
    if not isinstance(source, ProcessSource):
        return Outline(codec, observed, tuples_of([]), None)
    process = source.env.process
    # Earlier rows of a history may foretell later ones.
    may_hide = process.playback is not None and not process.hides_state
    return Outline(
        codec, observed, tuples_of(source.simulator.labels), None if may_hide else process.hides_state
    )

"""Direct policy search: race several starts, and refine the best.

A candidate is judged by the gain of a simulated run, on the same random numbers as its rivals. One start often fails:
it settles on never ordering, on an oscillation, or where all candidates tie. So the search screens several, of
different designs and optimisers, by successive halving (Jamieson and Talwalkar 2016, arXiv 1502.07943). The first round
searches linear policies, and the survivors then grow a hidden layer. With few samples, there are fewer starts and no
hidden layer.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from nudge_gym.agents.learners.direct.cloning import cloned
from nudge_gym.agents.learners.direct.designs import Design, Outline, designs_for, linear_network
from nudge_gym.agents.learners.direct.evolution import MirroredSearch, by_cma, new_seed
from nudge_gym.agents.learners.direct.fisher import sample_of
from nudge_gym.agents.learners.direct.heads import searched_range
from nudge_gym.agents.learners.direct.network import Network
from nudge_gym.agents.learners.direct.policy import RandomPolicy
from nudge_gym.agents.learners.direct.runners import UNSTABLE, Runner, Trace
from nudge_gym.agents.learners.direct.settings import SETTINGS
from nudge_gym.agents.learners.direct.survey import Wandering, best_constant, memory_of
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.policy import Policy
from nudge_gym.sampling.source import LARGEST_OBSERVATION
from nudge_gym.search.cma import CmaEs, usual_population

FROM_NOTHING = "from the best constant action"
FROM_MIDDLE = "from the middle of the actions' range"
FROM_RULE = "as a correction to the current rule"


@dataclass
class Start:
    network: Network
    origin: str
    """Where it began, in words."""
    trace: Trace | None = None
    """The latest of this policy, or of one like it."""
    uses_cma: bool = False
    mirrored: MirroredSearch | None = None
    """Set once its inputs are fixed, and it has any hidden layer that it will have."""
    score: float = -math.inf
    lineage: object = field(default_factory=object)
    """The same for a start and its earlier selves."""


class PolicySearch:
    """``best`` is the best start so far, and ``constant`` the best constant action.

    Attributes:
        length: The steps of a candidate's run, which must outlast the task's memory.
    """

    def __init__(self, runner: Runner, task: Outline, rng: np.random.Generator) -> None:
        self.runner = runner
        self.best: Start | None = None
        self.constant: Network | None = None
        self.length = SETTINGS.least_length
        self._task = task
        self._rng = rng
        self._surveyed = 0
        """The runs that found ``constant``."""
        self._climber: Start | None = None
        """The start that is being refined, which may for a time fall behind its earlier self."""

    def prepare(self, allowance: Allowance) -> None:
        """Within a budget of seconds, load and compile now what would otherwise use up the time of one start."""
        if allowance.seconds == math.inf or self.constant is not None:
            return
        CmaEs(np.zeros(2), 1.0, usual_population(2), np.random.default_rng(0))
        runner = self.runner
        runner.measure_pace(allowance)
        blank = runner.blank_network()
        observations = np.zeros((1, runner.codec.observations.size))
        blank.outputs(observations)
        runner.codec.choose(runner.policy(blank), observations, None)

    def screen(self, allowance: Allowance, teachers: Mapping[str, Policy]) -> None:
        """Find the most promising start, if the budget allows any.

        Some starts imitate the ``teachers``, which are given by name.
        """
        runner = self.runner
        runner.measure_pace(allowance)
        runs = self._runs(allowance)
        has_starts = self.has_starts_for(allowance)
        survey = allowance.part(max(SETTINGS.survey_share, self._least_survey / runs) if has_starts else 1)
        if self._runs(survey) > SETTINGS.resurvey * self._surveyed:
            self._surveyed = self._runs(survey)
            self.constant = best_constant(runner, survey, self._rng) or self.constant
        if self.constant is None or not has_starts:
            return
        designs = designs_for(self._task)
        traces = {name: self._trace(policy) for name, policy in teachers.items()}
        is_rich = runs >= SETTINGS.rich_runs
        starts = self._from_teachers(designs, traces, is_rich)
        if is_rich or not starts or self._seats(starts[0], allowance) > len(starts):
            starts += self._from_nothing(designs, self.constant)
        earlier = [] if self.best is None else [replace(self.best)]
        if is_rich:
            pilot = self._pilot(starts[0])
            self._improve(pilot, allowance.part(SETTINGS.pilot_share))
            self._measure_memory(
                pilot, allowance.part(SETTINGS.probe_share), self._runs(allowance) / (2 * len(starts))
            )
            earlier.append(pilot)
        starts = starts[: self._seats(starts[0], allowance)]
        if not is_rich:
            starts = self._round(starts, allowance, earlier)
        for number, (share, kept) in enumerate(SETTINGS.rounds if is_rich else ()):
            starts = [self._grown(start, 3 * runs) if number else start for start in starts]
            if number == 1:
                self._measure_memory(
                    starts[0], allowance.part(SETTINGS.probe_share), self._runs(allowance) / (2 * len(starts))
                )
                starts += [self._imitation(starts[0], name, trace) for name, trace in traces.items()]
            starts = _distinct(self._round(starts, allowance.part(share), earlier))[:kept]
            earlier = [replace(starts[0], mirrored=None)]
        self.best = replace(starts[0], mirrored=None)
        self._climber = starts[0]

    def has_starts_for(self, allowance: Allowance) -> bool:
        """Whether a screening on this allowance would search a policy, and not only the constant actions."""
        least = max(SETTINGS.least_runs, SETTINGS.least_group_runs * self.runner.least_groups)
        return self._runs(allowance) >= least + self._least_survey

    @property
    def _least_survey(self) -> float:
        return SETTINGS.survey_runs * math.sqrt(self.runner.least_groups)

    def refine(self, allowance: Allowance, stretch: tuple[float, float]) -> None:
        """Go on with the best start, through this stretch of the schedule from 0 to 1."""
        if self.best is None:
            return
        self.runner.measure_pace(allowance)
        runs = self._runs(allowance) / (stretch[1] - stretch[0])
        climber = self._climber = self._grown(self._climber or self.best, runs)
        if not stretch[0] and runs >= SETTINGS.rich_runs:
            self._measure_memory(climber, allowance.part(SETTINGS.probe_share), runs / 4)
        self._improve(climber, allowance.part(1 - SETTINGS.score_share / 3), stretch)
        self.best = self._ranked([replace(climber, mirrored=None), self.best], allowance)[0]

    def resume_from(self, network: Network) -> None:
        """Let the next refinement begin at this policy, if it is not the best so far."""
        if self.best is not None and not np.array_equal(network.weights, self.best.network.weights):
            self.best = Start(network, self.best.origin)
            self._climber = None

    def _runs(self, allowance: Allowance) -> int:
        """How many of the shortest runs it pays for."""
        return allowance.expected_steps(self.runner.pace) // SETTINGS.least_length

    def _seats(self, first: Start, allowance: Allowance) -> int:
        """How many starts of this size it pays for, and at least one."""
        by_weights = SETTINGS.runs_per_weight * first.network.shared_size
        by_copies = SETTINGS.runs_per_copy * self.runner.least_groups
        return max(self._runs(allowance) // max(by_weights, by_copies), 1)

    def _from_teachers(
        self, designs: list[Design], traces: Mapping[str, Trace], is_rich: bool
    ) -> list[Start]:
        """Corrections to the user's rule. With few samples, also linear imitations; with many, those come later."""
        starts = []
        for design in designs[: 2 if is_rich else 1] if self.runner.can_correct else ():
            trace = next(iter(traces.values()))
            network = linear_network(self._task, design, trace, self.runner.rule_parameters)
            starts += [
                Start(network, FROM_RULE, trace, uses_cma) for uses_cma in (False, True)[: 1 + is_rich]
            ]
        for name, trace in traces.items() if not is_rich else ():
            for design in sorted(designs[:2], key=lambda design: not design.remembers):
                network = linear_network(self._task, design, trace)
                network = cloned(network, sample_of(network, trace, SETTINGS.cloned_rows, self._rng))
                starts.append(Start(network, f"from an imitation of {name}", trace))
        return starts

    def _from_nothing(self, designs: list[Design], constant: Network) -> list[Start]:
        """CMA-ES needs its candidates to meet the same random numbers, which the copies of a black box do not."""
        random = RandomPolicy(self.runner.codec, new_seed(self._rng))
        trace = self._trace(Wandering(self.runner.policy(constant), random))
        return [
            Start(linear_network(self._task, design, trace), FROM_NOTHING, trace, uses_cma)
            for design in designs
            for uses_cma in (True, False)[self.runner.least_groups > 1 :]
        ]

    def _pilot(self, first: Start) -> Start:
        """The likeliest design, but from the middle of the actions' range: the best constant is often at a dead end."""
        shape = first.network.shape
        if shape.corrects:
            return replace(first)
        heads = shape.heads._replace(parts=shape.heads.parts.copy())
        heads.parts["centre"] = np.mean(searched_range(heads.parts["low"], heads.parts["high"]), axis=0)
        network = Network(shape._replace(heads=heads), first.network.weights)
        return Start(network, FROM_MIDDLE, first.trace, uses_cma=self.runner.least_groups == 1)

    def _imitation(self, like: Start, name: str, trace: Trace) -> Start:
        """A network of the same design as another, with a hidden layer, fitted to a teacher's actions."""
        shape = like.network.shape
        blank = Network.linear(shape.inputs, shape.heads).recentred(trace.observations)
        blank = blank.with_memory() if shape.remembers else blank
        network = blank.with_hidden(SETTINGS.hidden, SETTINGS.item_hidden, trace.observations, self._rng)
        network = cloned(network, sample_of(network, trace, SETTINGS.cloned_rows, self._rng))
        mirrored = MirroredSearch(network, SETTINGS.later_spread)
        return Start(network, f"from an imitation of {name}", trace, mirrored=mirrored)

    def _grown(self, start: Start, runs: float) -> Start:
        """Scaled on its own states, and with a hidden layer if so many runs can search one.

        Seconds may buy more runs than they first seemed to, so a start that was left linear can still get its layer.
        """
        network, trace = start.network, start.trace
        is_linear = not (network.shape.hidden or network.shape.item_hidden)
        size = network.shared_size_with(SETTINGS.hidden, SETTINGS.item_hidden)
        widens = is_linear and runs >= SETTINGS.runs_per_weight * size
        if start.mirrored is not None and not widens:
            return start
        if runs >= SETTINGS.traces * self.runner.traced_copies or trace is None:
            trace = self._trace(self.runner.policy(network))
        if is_linear and np.isfinite(trace.observations).all():
            series = trace.later().observations
            rows = series.reshape(-1, series.shape[2])
            network = network.recentred(series).unsaturated(rows[:: len(rows) // SETTINGS.cloned_rows + 1])
            wider = network.with_hidden(SETTINGS.hidden, SETTINGS.item_hidden, series, self._rng)
            network = wider if widens else network
        mirrored = MirroredSearch(network, SETTINGS.later_spread)
        return Start(network, start.origin, trace, mirrored=mirrored, lineage=start.lineage)

    def _round(self, starts: list[Start], allowance: Allowance, others: Sequence[Start]) -> list[Start]:
        """Give each start an equal share, and rank them with some others."""
        work = allowance.part(1 - SETTINGS.score_share * (len(starts) + len(others) > 1))
        for place, start in enumerate(starts):
            self._improve(start, work.part(1 / (len(starts) - place)))
        return self._ranked([*starts, *others], allowance)

    def _improve(self, start: Start, allowance: Allowance, stretch: tuple[float, float] = (0.0, 1.0)) -> None:
        runner = self.runner
        runner.is_settled = start.mirrored is not None
        if start.mirrored is not None:
            start.mirrored.run(runner, allowance, self.length, self._rng, start.trace, stretch)
            start.network = start.mirrored.network
        elif start.uses_cma:
            start.network = by_cma(start.network, runner, allowance, self.length, self._rng)
        else:
            spread = (
                SETTINGS.first_spread
                if start.origin in (FROM_NOTHING, FROM_MIDDLE)
                else SETTINGS.later_spread
            )
            has_two_parts = self._runs(allowance) > 2 * SETTINGS.traces * runner.traced_copies
            for share, end in ((0.4, 0.5), (1.0, 1.0))[not has_two_parts :]:
                search = MirroredSearch(start.network, spread, is_ranked=True)
                search.run(runner, allowance.part(share), self.length, self._rng, start.trace, (0.0, end))
                start.network = search.network
                spread = search.spread
                if share < 1:  # A poor policy's states gave the first scales.
                    start.trace = self._trace(runner.policy(start.network))
                    start.network = start.network.recentred(start.trace.later().observations)

    def _ranked(self, starts: list[Start], allowance: Allowance) -> list[Start]:
        """From the best on, or as they are if too few steps are left for a trial.

        The shortest trial is held even if the seconds have run out, since it is a small part of a round's work.
        """
        least = SETTINGS.least_length * self.runner.source.copies
        if len(starts) == 1 or allowance.steps_left < least * len(starts):
            return starts
        steps = max(allowance.expected_steps(self.runner.pace) // len(starts), least)
        seed = new_seed(self._rng)
        for start in starts:
            start.score = self.runner.score(start.network, steps, seed)
        return sorted(starts, key=lambda start: -start.score)

    def _trace(self, policy: Policy) -> Trace:
        """Under a policy that runs away until the task fails, a shorter one."""
        length = self.length
        seed = new_seed(self._rng)
        while length > SETTINGS.least_trace:
            with suppress(*UNSTABLE):
                trace = self.runner.trace(policy, length, seed)
                if np.abs(trace.observations).max() < LARGEST_OBSERVATION:
                    return trace
            length //= 4
        return self.runner.trace(policy, length, seed)

    def _measure_memory(self, start: Start, allowance: Allowance, runs: float) -> None:
        """Set the length of a run, but so that these many short runs still give enough generations."""
        memory = memory_of(start.network, self.runner, allowance, self._rng)
        self.runner.memory = memory
        longest = runs * SETTINGS.least_length / (SETTINGS.least_generations * SETTINGS.population)
        self.length = int(max(min(SETTINGS.memories * memory, longest), SETTINGS.least_length))


def _distinct(ranked: list[Start]) -> list[Start]:
    """The best of each lineage, so that a start's earlier self takes no other design's place."""
    best: dict[object, Start] = {}
    for start in ranked:
        best.setdefault(start.lineage, start)
    return list(best.values())

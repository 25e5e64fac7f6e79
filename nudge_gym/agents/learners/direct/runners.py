"""Runs many candidate policies on common random numbers: in compiled code on a process, or through any source."""

import copy
import math
import statistics
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import joblib
import numpy as np

from nudge_gym.agents.learners.direct.heads import Reading, choose_heads
from nudge_gym.agents.learners.direct.inputs import NO_INPUTS
from nudge_gym.agents.learners.direct.intrinsics import LANES
from nudge_gym.agents.learners.direct.network import Network, Weights
from nudge_gym.agents.learners.direct.policy import NetworkPolicy, compiled_rule
from nudge_gym.agents.learners.direct.settings import SETTINGS
from nudge_gym.agents.learners.direct.simulation import Simulation, in_threads
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.arrays import Flags, Floats, Rows
from nudge_gym.core.batches import TRIAL_BATCHES
from nudge_gym.core.estimate import Sums
from nudge_gym.core.policy import Policy
from nudge_gym.core.transitions import Transitions
from nudge_gym.models.process.draws import Keys, streams_of
from nudge_gym.models.process.simulator import COST, MEASURES, REWARD, NativeKernels
from nudge_gym.sampling import Source
from nudge_gym.sampling.backtest import Backtest
from nudge_gym.sampling.layers import statistics_frozen
from nudge_gym.sampling.paired import seeded_run
from nudge_gym.sampling.process import ProcessSource
from nudge_gym.sampling.rollouts import random_state_kept, seed_globals
from nudge_gym.sampling.rules import RulePolicy
from nudge_gym.search.tuning import Axis, Parameters

Draw = Callable[[int], Weights]
"""Gives the weights of one group of candidates, as a row for each. It may be called from any thread."""
Charge = Callable[[Mapping[str, Floats], Floats], Floats | float]
UNSTABLE = ArithmeticError, ValueError
"""What a task raises when a policy lets it run away."""


class Trace(NamedTuple):
    """What a policy saw and did. Each array has the axes time, copy and column."""

    observations: Rows
    masks: Flags
    actions: Rows
    step_cost: float = 1.0

    def later(self) -> "Trace":
        """Without the first quarter, which still shows the start."""
        rows = slice(len(self.actions) // 4, None)
        return Trace(self.observations[rows], self.masks[rows], self.actions[rows], self.step_cost)


def _free(_measures: Mapping[str, Floats], _costs: Floats) -> float:
    return 0.0


class Runner(ABC):
    """The members of a group of candidates meet the same random numbers, and different groups do not.

    Attributes:
        rule: The user's rule, which a network may correct if ``can_correct``.
        memory: For how many steps a change of policy shows in the task's state, once that has been measured.
        error: The first that a candidate met. That candidate was dropped.
        on_progress: Called after each run.
        charge: What is taken off a candidate's reward, for its measures and its cost.
    """

    least_groups = 1
    """The groups must be a multiple of this."""
    is_settled = False
    """Whether a group starts where its last run, or the last trace, ended, if the task can start there."""

    def __init__(self, source: Source, rule: Policy | None) -> None:
        self.source = source
        self.codec = source.codec
        self.rule = rule
        self.can_correct = rule is not None
        self.traced_copies = source.copies
        self.memory = 1.0
        self._paces: deque[float] = deque(maxlen=3)
        self.error: Exception | None = None
        self.on_progress: Callable[[], object] = lambda: None
        self.charge: Charge = _free
        self.backtest = Backtest.of(source.env)
        """On a history, policies are scored and judged on the rows that their runs leave out."""
        self._step_cost = 0.0

    @property
    def pace(self) -> float:
        """About how many steps it takes in a second. One slow run, as when something compiles, does not lower it."""
        return statistics.median_high(self._paces or [1e12])

    @property
    def cycle(self) -> float:
        """The steps of the task's cycle in the last run, or 1 if that is not known."""
        period = self.source.period
        return max(period / self._step_cost, 1) if period and self._step_cost > 0 else 1

    @property
    def rule_parameters(self) -> int:
        """How many of the rule's parameters a network may move."""
        return 0

    @property
    def least_trial(self) -> int:
        return TRIAL_BATCHES * self.source.copies

    def policy(self, network: Network) -> NetworkPolicy:
        return NetworkPolicy(self.codec, network, self.rule and self.rule.fresh())

    def blank_network(self) -> Network:
        """One with no inputs, which takes the middle of each part's range."""
        heads = choose_heads(self.codec, np.zeros((0, 0)), Reading(), np.zeros((0, 0), np.int64))
        return Network.linear(NO_INPUTS, heads)

    def affords(self, allowance: Allowance, steps: int) -> bool:
        return allowance.expected_steps(self.pace) >= steps

    def measure_pace(self, allowance: Allowance) -> None:
        """For a budget of seconds, run a constant action ever longer, until that takes a noticeable time."""
        network = self.blank_network()
        members = 2
        groups = self.least_groups
        for number in range(6 if allowance.seconds < math.inf else 0):
            if number > 1 and groups * members * TRIAL_BATCHES / self.pace > min(
                0.003, allowance.seconds / 1000
            ):
                return
            members = min(members * 4 ** (number > 1), LANES)
            groups = groups * 4 if members == LANES else groups
            if not allowance.affords(groups * members * TRIAL_BATCHES):
                return
            self.gains(
                network, np.tile(network.weights, (groups, members, 1)).__getitem__, groups, TRIAL_BATCHES, 0
            )

    def gains(self, network: Network, draw: Draw, groups: int, length: int, seed: int) -> Floats:
        """For each group and member, the gain of a run of this length. It is −∞ for one that failed."""
        began = time.monotonic()
        rewards, costs = self._totals(network, draw, groups, length, seed)
        self._paces.append(rewards.size * length / (time.monotonic() - began))
        self.on_progress()
        with np.errstate(all="ignore"):
            gains = rewards / costs
        return np.where(np.isfinite(gains), gains, -np.inf)

    def run(self, policy: Policy, steps: int, seed: int, cycle: float = 1) -> Sums:
        """One policy on all copies, from a restart, for whole cycles of so many steps if it has room for two."""
        with random_state_kept(), statistics_frozen(self.source.env):
            sums = seeded_run(policy.fresh(), self.source, steps, seed, cycle)
        self._step_cost = float(sums.costs.sum()) / (sums.length * self.source.copies)
        self.on_progress()
        return sums

    def score(self, network: Network, steps: int, seed: int) -> float:
        """Its gain after the warm-up, less the charge. It is −∞ if the task fails or nothing has a cost."""
        try:
            policy = self.policy(network)
            sums = (
                self.backtest.held_back(policy).sums
                if self.backtest
                else self.run(policy, steps, seed).after(SETTINGS.warm_up)
            )
            return sums.gain - float(np.sum(self.charge(sums.measures, sums.costs)) / sums.costs.sum())
        except UNSTABLE:
            return -math.inf

    def trace(self, policy: Policy, length: int, seed: int) -> Trace:
        steps: list[Transitions] = []
        with random_state_kept():
            seed_globals(seed)
            self.source.restart(seed=seed)
            self.source.run(policy.fresh(), Sums(self.source.copies, length), steps.append)
        width = self.codec.masks.width
        return Trace(
            np.array([step.observation for step in steps]),
            np.array([step.mask[:, :width] for step in steps]),
            np.array([step.action for step in steps]),
            float(np.mean([step.cost for step in steps])),
        )

    @abstractmethod
    def _totals(self, network: Network, draw: Draw, groups: int, length: int, seed: int) -> Floats:
        """The rewards and the costs after the warm-up, on the axes figure, group and member."""


class SourceRunner(Runner):
    """Each copy of the source is a group. Its members run one after another, each from a restart with the same seed.

    With ``n_jobs``, they run on copies of the task, through joblib.
    """

    def __init__(self, source: Source, rule: Policy | None, n_jobs: int | None = None) -> None:
        super().__init__(source, rule)
        self.least_groups = source.copies
        self._n_jobs = n_jobs

    def _totals(self, network: Network, draw: Draw, groups: int, length: int, seed: int) -> Floats:
        source, copies = self.source, self.source.copies
        weights = np.array([draw(group) for group in range(groups)])
        jobs = [
            _Member(network, weights[first : first + copies, member], length, seed + first)
            for first in range(0, groups, copies)
            for member in range(weights.shape[1])
        ]
        if self._n_jobs in (None, 1):
            with random_state_kept():
                found = [job.totals(source, self.rule, self.charge) for job in jobs]
        else:
            run = joblib.delayed(_Member.totals_on_copy)
            found = joblib.Parallel(self._n_jobs)(run(job, source, self.rule, self.charge) for job in jobs)
            source.steps += len(jobs) * copies * length
        self.error = self.error or next((error for _, error in found if error), None)
        totals = np.array([each for each, _ in found]).reshape(-1, weights.shape[1], 2, copies)
        return totals.transpose(2, 0, 3, 1).reshape(2, groups, -1)


class _Member(NamedTuple):
    """One run of all copies of a source, with a row of weights for each."""

    network: Network
    weights: Weights
    length: int
    seed: int

    def totals(self, source: Source, rule: Policy | None, charge: Charge) -> tuple[Floats, Exception | None]:
        policy = NetworkPolicy(source.codec, self.network, rule and rule.fresh(), self.weights)
        try:
            sums = seeded_run(policy, source, self.length * source.copies, self.seed).after(SETTINGS.warm_up)
        except UNSTABLE as error:
            return np.full((2, source.copies), np.nan), error
        rewards = sums.rewards - charge(sums.measures, sums.costs)
        return np.array([rewards.sum(axis=0), sums.costs.sum(axis=0)]), None

    def totals_on_copy(
        self, source: Source, rule: Policy | None, charge: Charge
    ) -> tuple[Floats, Exception | None]:
        """Workers may be threads, which would otherwise share the task."""
        return self.totals(*copy.deepcopy((source, rule)), charge)


class CompiledRunner(Runner):
    """A group is one compiled simulation. Groups share the cores, so no result depends on how many there are.

    ``axes`` has the range of each of the rule's parameters that a network may move.
    """

    source: ProcessSource

    def __init__(
        self, source: ProcessSource, kernels: NativeKernels, rule: Policy | None, axes: Mapping[str, Axis]
    ) -> None:
        super().__init__(source, rule)
        self.traced_copies = min(source.copies, SETTINGS.traced_copies)
        self._most_copies = source.copies
        self._simulator = source.simulator
        self._kernels = kernels
        self._ruling = compiled_rule(rule, source)
        self.can_correct = self._ruling is not None
        self._axes = axes if self.can_correct else {}
        self._ends: Rows | None = None

    @property
    def rule_parameters(self) -> int:
        return len(self._axes)

    def policy(self, network: Network) -> NetworkPolicy:
        rule = self.rule and self.rule.fresh()
        if isinstance(rule, RulePolicy) and network.blocks.rule.size:
            rule.values = self._parameters(network.blocks.rule)
        return NetworkPolicy(self.codec, network, rule)

    def run(self, policy: Policy, steps: int, seed: int, cycle: float = 1) -> Sums:
        copies = max(int(steps / (SETTINGS.trial_memories * self.memory)), SETTINGS.fewest_copies)
        self.source.resize(min(copies, self._most_copies))
        try:
            return super().run(policy, steps, seed, cycle)
        finally:
            self.source.resize(self._most_copies)

    def trace(self, policy: Policy, length: int, seed: int) -> Trace:
        if not isinstance(policy, NetworkPolicy):
            return super().trace(policy, min(length, SETTINGS.longest_plain_trace), seed)
        copies = self.traced_copies
        streams = streams_of(seed, copies)
        simulation = self._simulation(
            policy.network, policy.network.weights[None], self._among(self._starts, streams)
        )
        buffers = simulation.buffers
        ends = np.cumsum([each.shape[1] for each in (buffers.observations, buffers.masks, buffers.actions)])
        rows = np.zeros((min(length, SETTINGS.most_traced // (copies * ends[-1]) + 2), copies, ends[-1]))
        [figures] = in_threads(lambda _, stop: simulation.run(streams, np.array([0, length]), stop, rows), 1)
        self.source.steps += copies * length
        self._ends = buffers.states
        observations, masks, actions = np.split(rows, ends[:-1], axis=2)
        return Trace(observations, masks.astype(bool), actions, float(figures[..., COST].mean() / length))

    def _totals(self, network: Network, draw: Draw, groups: int, length: int, seed: int) -> Floats:
        streams = streams_of(seed, groups)
        starts = self._among(self._starts, streams)
        if self.is_settled and self._ends is not None:
            goes_on = (streams >> np.uint64(32)) % np.uint64(SETTINGS.chain) > 0
            starts[goes_on] = np.resize(self._ends, starts.shape)[goes_on]
        ends = starts.copy()
        edges = np.array([0, length * SETTINGS.warm_up // TRIAL_BATCHES, length])

        def totals(group: int, stop: Flags) -> Floats:
            weights = draw(group)
            simulation = self._simulation(network, weights, np.tile(starts[group], (len(weights), 1)))
            figures = simulation.run(np.full(len(weights), streams[group]), edges, stop)[1]
            self.error = self.error or simulation.error
            ends[group] = starts[group] if simulation.failed[0] else simulation.buffers.states[0]
            measures = dict(zip(self._simulator.measures, figures[:, MEASURES:].T, strict=True))
            rewards = figures[:, REWARD] - self.charge(measures, figures[:, COST])
            return np.where(simulation.failed, np.nan, [rewards, figures[:, COST]])

        found = np.stack(in_threads(totals, groups), axis=1)
        self.source.steps += found[0].size * length
        self._ends = ends
        return found

    @cached_property
    def _starts(self) -> Rows:
        """They differ if the start is drawn, or the task has a cycle."""
        return self._simulator.starts(SETTINGS.starts, 0)

    @staticmethod
    def _among(states: Rows, streams: Keys) -> Rows:
        return states[streams % np.uint64(len(states))]

    def _parameters(self, changes: Weights) -> Parameters:
        assert isinstance(self.rule, RulePolicy)
        if len(changes) != len(self._axes):
            raise ValueError(
                "The policy moved the parameters of a rule from tune. Give that same rule as current=."
            )
        values = self.rule.values
        return values | {
            name: axis.at(axis.share_of(values[name]) + SETTINGS.parameter_span * change)
            for (name, axis), change in zip(self._axes.items(), changes.tolist(), strict=True)
        }

    def _simulation(self, network: Network, weights: Weights, states: Rows) -> Simulation:
        ruling = self._ruling if network.shape.corrects else None
        if ruling is not None and (count := network.blocks.rule.size):
            parameters = [list(self._parameters(changes).values()) for changes in weights[:, -count:]]
            ruling = ruling._replace(parameters=np.array(parameters, float))
        return Simulation(self._simulator, self._kernels, network.shape, weights, states, ruling)

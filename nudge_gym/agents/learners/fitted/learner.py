"""The fitted learner's phases. It shares what it learns between states, so it suits large and real-valued spaces.

A phase explores while it fits, checks the new policy against the one that is kept, and tries the better on fresh
samples. Each phase takes its scales from the states that the last one's policy visited. The observation is assumed to
be a Markov state.

Beyond those states the value only falls, and a copy of the task that strays there is reset. The returned policy acts
on a far state as on the nearest one that it trusts.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict, dataclass, fields
from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController

from nudge_gym.agents.absent import Absent
from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.fitted.actor import Actor, exported, untrained
from nudge_gym.agents.learners.fitted.exploring import Explorer
from nudge_gym.agents.learners.fitted.features import choose_region
from nudge_gym.agents.learners.fitted.iteration import PolicyIteration
from nudge_gym.agents.learners.fitted.replay import Replay, Samples
from nudge_gym.agents.learners.fitted.settings import SETTINGS
from nudge_gym.agents.learners.fitted.value import Value
from nudge_gym.agents.learners.fitted.version_2 import ListingPolicy, upgraded
from nudge_gym.agents.learners.values import ValueLearner, require_finite
from nudge_gym.agents.saving import Arrays, Snapshot, prefixed, under
from nudge_gym.agents.task import Task
from nudge_gym.core.arrays import Flags, Floats, Rows
from nudge_gym.core.policy import Chooser, Policy
from nudge_gym.core.portable import Data
from nudge_gym.core.transitions import Transitions
from nudge_gym.sampling import Source, as_policy
from nudge_gym.sampling.layers import base_of
from nudge_gym.sampling.trial import LEAST_STEPS, TIME_LIMIT, Trial, Verdict
from nudge_gym.search import Answer
from nudge_gym.wrappers import NudgedRewardWrapper

DESCRIPTION = (
    "a small network for the value and one for the policy, fitted to all samples with no discount. It shares samples "
    "between similar states, and shows what its policy earns but not what the best would. It pays each batch at the ρ "
    "that zeroes the batch's own error, so the search for ρ only keeps the record"
)
FROM_EVENTS = (
    "Here the values are the exact solution of a learnt model of the events' rates, which the networks copy"
)

Part = tuple[Callable[[int], None], int]
"""A part of a phase: what takes some steps of every copy, and how many it should take."""


@dataclass
class Record:
    """Where a run stands."""

    rho: float = 0.0
    start: int = 0
    end: int = 0
    """The steps at the start and at the end of the phase."""
    recent: int = 0
    """So many of the latest samples are typical of the policy."""
    trial: tuple[int, int] = (0, 0)
    """The first and the last sample of the last trial."""
    settled: bool = False
    """Whether the last two trials agree."""
    has_left: bool = False
    """Whether exploration has left a user's rule."""
    modelled: str = ""
    """Where its values came from, if that was a model of events."""


class FittedLearner(ValueLearner):
    """A save holds its samples, its values and its policy. The rest is fitted again.

    Attributes:
        guide: A user's rule to start from.
        kept: The policy that is returned. ``verdict`` is that of its trial.
    """

    def __init__(
        self,
        task: Task,
        seed: int | None,
        source: Source | None = None,
        rng: np.random.Generator | None = None,
        *,
        online: bool = False,
        current: object = None,
    ) -> None:
        self.source = source = source or task.learning_source()
        self.rng = rng or np.random.default_rng(seed)
        self.codec = codec = source.codec
        codec.observations.require_numbers()
        codec.actions.require_numbers()
        if codec.observations.size > SETTINGS.most_columns or codec.masks.width > SETTINGS.most_levels:
            raise ValueError(
                f"The fitted learner takes at most {SETTINGS.most_columns:,} numbers in an observation, and "
                f"{SETTINGS.most_levels:,} values among the parts of an action. Use a neural learner, such as "
                'inner="ppo".'
            )
        self.stride = source.copies
        self.replay = Replay(codec)
        self.record = Record()
        self.guide = None if current is None else as_policy(current, source)
        self.kept: Actor | ListingPolicy | None = None
        self.verdict: Verdict | None = None
        self.values: Value | None = None
        self.iteration: PolicyIteration | None = None
        self._explorer = Explorer(
            source, self.replay, self.rng, SETTINGS.online_exploration if online else 1.0
        )
        self._threads = ThreadpoolController()
        self._plan: Iterator[Part] | None = None
        self._part: Part | None = None
        self._met_time_limit = False

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{DESCRIPTION}. {self.record.modelled}" if self.record.modelled else DESCRIPTION

    @property
    def steps(self) -> int:
        return self.source.steps

    @property
    def earned(self) -> tuple[float, float]:
        return float(self.source.earned[0]), float(self.source.earned[1])

    @property
    def follows_rule(self) -> bool:
        return self.guide is not None and not self.record.has_left

    @property
    def least_phase(self) -> int:
        return max(SETTINGS.first_phase, 4 * SETTINGS.check_every * self.stride)

    @property
    def acting(self) -> Actor | ListingPolicy | None:
        return self.kept or (self.iteration.actor if self.iteration else None)

    @property
    def policy(self) -> object:
        return self.codec.tabulated(partial(self.choose, self.acting)) if self.codec.can_list else self.act

    def act(self, observation: object, action_masks: object = None) -> object:
        require_finite(self.codec.observations.rows(observation))
        return self.codec.predict(partial(self.choose, self.acting), observation, action_masks)

    def choose(self, policy: Policy | None, rows: Rows, masks: Flags | None) -> Rows:
        """Without masks, each row has that of the nearest state that was sampled."""
        policy = policy or untrained(self.codec)
        chosen = np.zeros((len(rows), self.codec.actions.size))
        for start in range(0, len(rows), SETTINGS.block):
            block = slice(start, start + SETTINGS.block)
            flags = self.replay.nearest_masks(rows[block]) if masks is None else masks[block]
            chosen[block] = policy(rows[block], flags)
        return chosen

    def frozen(self) -> Arrays | None:
        return {name: np.copy(each) for name, each in self.acting.arrays().items()} if self.acting else None

    def chooser(self, frozen: Arrays) -> Chooser:
        return partial(self.choose, self._policy_of(frozen))

    def exported_from(self, frozen: Arrays) -> Data:
        return exported(self.codec, [self._policy_of(frozen)])

    def _policy_of(self, arrays: Arrays) -> Actor | ListingPolicy:
        return (ListingPolicy if "readout" in arrays else Actor.of)(self.codec, arrays)

    def phase_length(self, budget: int) -> int:
        """The last two phases of a budget each triple the samples. Earlier ones double them, so scales move quickly."""
        end = budget if self.steps < budget else 3 * self.steps
        while (earlier := end // (3 if end > budget / 6 else 2)) >= max(self.least_phase, 1.3 * self.steps):
            end = earlier
        return max(min(end - self.steps, budget), self.least_phase)

    def begin(self, rho: float, steps: int) -> None:
        self.record.rho = rho
        self.record.start = self.steps
        self.record.end = self.steps + steps
        self._plan = None

    def train(self, env: NudgedRewardWrapper, steps: int) -> None:
        self._explorer.start()
        end = self.steps + steps
        # Taken out meanwhile, so that after an exception what is left of the phase is planned anew.
        plan = self._plan
        self._plan = None
        with self._threads.limit(limits=1, user_api="blas"):  # Threads only slow matrices this small.
            if plan is None:
                plan = (part for part in self._phase() if part[1] > 0)
                self._part = next(plan, None)
            if self._part is not None:
                take, left = self._part
                count = min(left, self._until(end), max(SETTINGS.block // self.stride, 1))
                take(count)
                self._part = (take, left - count) if left > count else next(plan, None)
        self._plan = plan

    def value(self) -> Finding | None:
        verdict = self.verdict
        if verdict is None:
            return None
        cost = verdict.step_cost
        answer = Answer((verdict.gain - self.record.rho) * cost, verdict.error * cost, cost)
        # A poor policy's gain can be measured precisely too, so a tolerance also needs it to have stopped rising.
        precision = 2 * (verdict.gain - verdict.low) if self.record.settled else math.inf
        return Finding(answer, verdict.gain, (verdict.low, math.inf), verdict.caveats, cost, precision)

    def _until(self, end: float) -> int:
        return int(end - self.steps) // self.stride

    def _phase(self) -> Iterator[Part]:
        record, replay = self.record, self.replay
        wander = partial(self._explorer.wander, self.guide)
        length = record.end - record.start
        trial_start = record.end - max(
            SETTINGS.trial_share * length, min(LEAST_STEPS, length / 4), self.stride
        )
        check_start = trial_start - SETTINGS.check_share * length
        if self.values is None and self.kept is None:
            first = replay.added
            self._explorer.restart()
            yield wander, max(self._until(min(self.steps + length / 2, check_start)), 1)
            record.recent = replay.added - first
        if len(replay) and (self.steps < check_start or self.kept is None):
            yield from self._improve(check_start, trial_start)
        if self.kept is None:
            yield wander, self._until(record.end)
            return
        trial = Trial(self.stride, self._until(record.end))
        first = replay.added
        if self.follows_rule:
            self._explorer.restart()
        yield partial(self._follow, (self.follows_rule and self.guide) or self.kept, trial), trial.length
        record.trial = first, replay.added
        record.recent = int(SETTINGS.recent * length)
        self._judge(trial)

    def _improve(self, check_start: float, check_end: float) -> Iterator[Part]:
        """Fit a new policy, and keep it unless a short run shows that it is clearly worse."""
        before = self.values and Value.of_arrays(self.values.arrays())
        try:
            iteration = yield from self._fit(check_start)
        except (FloatingPointError, np.linalg.LinAlgError):
            # Its trial may show the cause, such as a cycle with no cost.
            if self.kept is None and self.iteration:
                self.kept = self.iteration.actor.frozen(self.iteration.region)
            self.iteration = None
            self.values = before
            return
        new = iteration.policy()
        first = self.replay.added
        yield partial(self._follow, new, None), self._until(check_end)
        is_worse = self._is_worse((first, self.replay.added), before or iteration.value)
        if self.follows_rule:
            self.kept = new
            self.record.has_left = self.record.trial[1] > 0 and not is_worse
        elif is_worse:
            self.iteration = None
            self.values = before
            self._explorer.restart()
        else:
            self.kept = new

    def _fit(self, end: float) -> Generator[Part, None, PolicyIteration]:
        """Rounds of policy iteration, with exploration between them."""
        start = self.steps
        rule = self.guide if self.follows_rule else None
        typical = self._typical()
        region = choose_region(typical.observation, self._explorer.starts, self.codec.observations.whole)
        if not (self.iteration and self.iteration.moves_to(typical, region)):
            self.iteration = PolicyIteration(self.codec, self.replay, typical, region, self.rng)
        iteration = self.iteration
        rounds = iteration.prepare(start if self.values else 0, self.record.end, self.values)
        self.values = iteration.value
        for number in range(rounds):
            done = number / rounds
            iteration.fit(number, rounds, rule if done < SETTINGS.ruled else None)
            self.record.modelled = FROM_EVENTS if iteration.solution else ""
            count = self._until(start + (end - start) * min((number + 1) / rounds / SETTINGS.explored, 1))
            last_policy = self.kept if iteration.is_new and done < SETTINGS.guided else None
            behaviour = rule if rule and done < 2 * SETTINGS.ruled else last_policy
            yield partial(self._explorer.explore, iteration.actor, region, behaviour), count
            if count > 0:
                size = SETTINGS.block // 2
                iteration.watch(
                    self.replay.take(self.replay.latest(self.rng, max(count * self.stride, size), size))
                )
        return iteration

    def _typical(self) -> Samples:
        """Samples of the last policy. Before there is one, the better half of the random ones."""
        rows = self.replay.latest(self.rng, self.record.recent or len(self.replay), SETTINGS.survey)
        samples = self.replay.take(rows)
        if self.kept or self.guide:
            return samples
        nudged = samples.reward - samples.cost * samples.reward.sum() / (samples.cost.sum() or 1)
        return self.replay.take(rows[nudged >= np.median(nudged)])

    def _follow(self, policy: Policy, trial: Trial | None, count: int) -> None:
        source = self.source
        taken: list[Transitions] = []
        try:
            for _ in range(count):
                policy.starts = source.starts
                taken.append(source.step(policy(source.observations, source.masks)))
        finally:
            self.replay.add(taken)
        if trial is None or not taken:
            return
        has_jumped = any(step.jumped.any() for step in taken)
        self._met_time_limit = has_jumped or (self._met_time_limit and trial.steps > 0)
        rewards, costs, counted = np.array([(s.reward, s.cost, s.is_sample) for s in taken]).swapaxes(0, 1)
        changes = self._value_changes(taken).reshape(counted.shape)
        trial.add(rewards * counted, costs * counted, changes * counted)

    def _value_changes(self, steps: list[Transitions]) -> Floats:
        """They cancel what a trial's start, or a time limit's reset, would pass for gain."""
        before = np.concatenate([step.observation for step in steps])
        after = np.concatenate([step.next_observation for step in steps])
        return self.values(after) - self.values(before) if self.values else np.zeros(len(before))

    def _is_worse(self, check: tuple[int, int], values: Value) -> bool:
        """Whether a new policy's check was clearly worse than the last trial, in two ways.

        The plain gain blames a policy for where it began. With the change in value it does not, but then it favours
        the policy that the values came from. Both favour a short-sighted policy, so a learnt one is dropped only for a
        loss as large as the usual swing of one step.
        """
        new = self._gains(check, values)
        old = self._gains(self.record.trial, values)
        if new is None or old is None:
            return False
        new_gains, new_errors, _ = new
        old_gains, old_errors, swing = old
        noise = SETTINGS.clearly_worse * np.hypot(new_errors, old_errors)
        return bool((old_gains > new_gains + np.maximum(noise, 0 if self.follows_rule else swing)).all())

    def _gains(self, span: tuple[int, int], values: Value) -> tuple[Floats, Floats, float] | None:
        """Some samples' gain without the change in value and with it, their errors, and a step's usual swing."""
        last = span[1]
        first = max(span[0], last - SETTINGS.survey)
        if last - first < 2 or first < self.replay.added - len(self.replay):
            return None
        samples = self.replay.take(np.arange(first, last) % self.replay.most)
        cost = samples.cost.sum() or math.inf
        changes = values(samples.next_observation) - values(samples.observation)
        rewards = samples.reward + np.outer([0, 1], changes)
        gains = rewards.sum(axis=1) / cost
        nudged = rewards - np.outer(gains, samples.cost)
        return gains, np.linalg.norm(nudged, axis=1) / cost, np.abs(nudged[0]).sum() / cost

    def _judge(self, trial: Trial) -> None:
        new = trial.verdict()
        old = self.verdict
        if new is None:
            return
        if self._met_time_limit and abs(trial.corrected) > SETTINGS.agreement * new.error * trial.costs.sum():
            new = new._replace(caveats=(*new.caveats, TIME_LIMIT))
        agrees = old and abs(new.gain - old.gain) <= SETTINGS.agreement * math.hypot(new.error, old.error)
        self.record.settled = bool(agrees)
        self.verdict = new

    def snapshot(self) -> Snapshot:
        data = {
            "steps": self.steps,
            "copies": self.source.copies,
            "rng": self.rng.bit_generator.state,
            "record": asdict(self.record),
            "verdict": self.verdict,
        }
        arrays = {
            "earned": self.source.earned,
            **prefixed("replay", self.replay.arrays()),
            **prefixed("value", self.values.arrays() if self.values else {}),
            **prefixed("kept", self.acting.arrays() if self.acting else {}),
        }
        return Snapshot(data, arrays)

    def restore(self, snapshot: Snapshot) -> None:
        if "record" not in snapshot.data:
            snapshot = upgraded(self.codec, snapshot)
        data, arrays = snapshot.data, snapshot.arrays
        if data["copies"] != self.source.copies and not isinstance(base_of(self.source.env), Absent):
            raise ValueError(f"The agent was saved for {data['copies']} copies of the environment.")
        self.source.steps = data["steps"]
        self.source.earned[:] = arrays["earned"]
        self.rng.bit_generator.state = data["rng"]
        known = {field.name for field in fields(Record)}
        self.record = Record(**{name: each for name, each in data["record"].items() if name in known})
        self.replay.restore(under("replay", arrays))
        if value := under("value", arrays):
            self.values = Value.of_arrays(value)
        if kept := under("kept", arrays):
            self.kept = self._policy_of(kept)
        if data["verdict"]:
            verdict = Verdict(*data["verdict"])
            self.verdict = verdict._replace(caveats=tuple(verdict.caveats))

"""The learner that shares what it learns between states. A phase explores and fits, and then tries the policy."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.learners.fitted.acting import Actions
from nudge_gym.agents.learners.fitted.replay import Replay
from nudge_gym.agents.learners.fitted.values import Policy, Values
from nudge_gym.agents.saving import Snapshot, prefixed, under
from nudge_gym.agents.task import Task
from nudge_gym.sampling import Source
from nudge_gym.sampling.trial import KEPT_REWARDS, NO_UPPER_BOUND, Trial, Verdict
from nudge_gym.search import Answer

MOST_ACTIONS, MOST_COLUMNS = 4096, 4096
FIRST_PHASE, FIRST_PER_COPY = 4096, 64
TRIAL_SHARE = 0.15
"""The end of each phase, in which the policy stands still. Later phases learn from those samples too."""
ROUNDS, MILLION = 520, 10**6
"""The rounds of fitting by a million steps. They grow as the power 0.7 of the steps until then, so that the last phase
passes a few times over its samples, and as their square root after, so that long runs stay quick."""
STRAY, EPSILON = 3.0, 1.0
"""After n steps, exploration has a temperature of this many spreads, and this chance of any action, over n^¼."""
ONLINE_SHARE = 0.25
"""The share of both that is left when the reward lost while learning comes first."""
RESTART, LAST_RESTART = 10, 0.75
"""While exploring, a copy is reset after this times √n steps, which bounds the harm of an unstable policy. That
ends at this share of the exploring, so that the trial does not start from a reset."""
CHUNK = 1 << 13
SETTLED_ERRORS = 2.0
"""Two trials agree if they are within this many standard errors."""


def _rounds_by(steps: int) -> float:
    return ROUNDS * min((steps / MILLION) ** 0.7, (steps / MILLION) ** 0.5)


class FittedLearner(Learner):
    description = (
        "a small network fitted to all samples, with no discount. It shares samples between similar states. It pays "
        "each batch at the ρ that zeroes the batch's own error, so the search for ρ only keeps the record"
    )
    rho_per_batch = True
    """False pays at the phase's ρ. ``benchmarks/standard.py`` measures both."""

    def __init__(
        self,
        task: Task,
        seed: int | None,
        source: Source | None = None,
        rng: Any = None,
        *,
        online: bool = False,
    ) -> None:
        self._boldness = ONLINE_SHARE if online else 1.0
        self.source = source = source or task.source()
        self.rng = rng or np.random.default_rng(seed)
        self.codec = codec = source.codec
        codec.observations.require_numbers()
        codec.actions.require_discrete()
        if codec.actions.count > MOST_ACTIONS or codec.observations.size > MOST_COLUMNS:
            raise ValueError(
                f"The fitted learner takes at most {MOST_ACTIONS:,} actions and {MOST_COLUMNS:,} numbers in an "
                'observation. Use a neural learner, such as inner="ppo".'
            )
        self.stride = source.copies
        self.replay = Replay(codec, source.copies)
        self.values: Values | None = None
        self._actions = Actions(codec, self.replay)
        self._threads = ThreadpoolController()
        self._start = self._trial_start = self._end = self._rounds = self._rounds_done = 0
        self._age = np.zeros(source.copies, np.int64)
        self._limits = np.full((2, codec.observations.size), [[-np.inf], [np.inf]])
        self._trial = Trial(source.copies, 0)
        self._kept: Policy | None = None
        self._verdict: Verdict | None = None
        """That of the policy that is kept."""
        self._settled, self._rho = False, 0.0

    @property
    def steps(self) -> int:
        return self.source.steps

    @property
    def earned(self) -> tuple[float, float]:
        return float(self.source.earned[0]), float(self.source.earned[1])

    @property
    def policy(self) -> Any:
        return self._actions.listed(self._acting()) if self.codec.can_list else self.act

    def act(self, observation: Any, action_masks: Any = None) -> Any:
        return self._actions.choose(self._acting(), observation, action_masks)

    def phase_length(self, budget: int) -> int:
        return max(FIRST_PHASE, FIRST_PER_COPY * self.stride, self.steps)

    def begin(self, rho: float, steps: int) -> None:
        self._rho, self._start, self._end = rho, self.steps, self.steps + steps
        self._trial = Trial(self.stride, int(TRIAL_SHARE * steps / self.stride))
        self._trial_start = self._end - self._trial.length * self.stride
        fitted_for = self._start if self.values else 0
        self._rounds, self._rounds_done = (
            math.ceil(_rounds_by(self._end) - _rounds_by(fitted_for)),
            0,
        )
        self._take_stock()

    def train(self, env: Any, steps: int) -> None:
        self.source.start(self.rng)
        with self._threads.limit(limits=1, user_api="blas"):  # Threads only slow matrices this small.
            if self.steps < self._trial_start:
                self._explore(steps // self.stride)
                self._fit()
            elif self.values:
                self._try(self.values, max(min(steps, CHUNK) // self.stride, 1))

    def value(self) -> Finding | None:
        verdict = self._verdict
        if verdict is None:
            return None
        answer = Answer(
            (verdict.gain - self._rho) * verdict.step_cost,
            verdict.error * verdict.step_cost,
            verdict.step_cost,
        )
        # A poor policy's gain can be measured precisely too, so a tolerance also needs it to have stopped rising.
        precision = 2 * (verdict.gain - verdict.low) if self._settled else math.inf
        caveats = (*verdict.caveats, NO_UPPER_BOUND)
        return Finding(answer, verdict.gain, (verdict.low, math.inf), caveats, verdict.step_cost, precision)

    def _acting(self) -> Policy | None:
        return self._kept or (self.values.policy if self.values else None)

    def _take_stock(self) -> None:
        """Set the networks' scales, and the limits beyond which a copy has run away, from the samples so far."""
        if not len(self.replay):
            return
        codec, seen = self.codec, self.replay.samples.arrival[: len(self.replay)]
        if self.values is None:
            self.values = Values(codec.observations, codec.actions.count, self.replay, self.rng)
        self.values.rescale()
        low, high = seen.min(axis=0) + self.replay.offset, seen.max(axis=0) + self.replay.offset
        reach = np.where(high > low, high - low + 4 * codec.observations.whole, np.inf)
        self._limits = np.array([low - reach, high + reach])

    def _is_far(self) -> NDArray[np.bool_]:
        here = self.source.observations
        return ((here < self._limits[0]) | (here > self._limits[1])).any(axis=1)

    def _explore(self, most: int) -> None:
        """Sample until the next round is due. Half of the very first phase takes random actions."""
        source, length = self.source, self._trial_start - self._start
        due = self._start + length * ((self._rounds_done + 1) / self._rounds if self.values else 0.5)
        count = max(min(math.ceil((due - self.steps) / self.stride), most), 1)
        falling, policy = (
            self._boldness * (self.steps + FIRST_PHASE) ** -0.25,
            self.values.policy if self.values else None,
        )
        for draws in self.rng.random((count, self.stride)):
            mask = self.codec.masks.joint(source.masks)
            if policy is None:
                actions = (mask.cumsum(axis=1) > (draws * mask.sum(axis=1))[:, None]).argmax(axis=1)
            else:
                actions = policy.actions(source.observations, mask, draws, STRAY * falling, EPSILON * falling)
            step = source.step(self.codec.actions.numbered(actions))
            self.replay.add(step, step.is_sample)
        self._age += count
        if self.steps < self._start + LAST_RESTART * length:
            stale = self._is_far() | (self._age > RESTART * math.sqrt(self.steps))
            if stale.any():
                source.restart(stale, seed=int(self.rng.integers(2**31)) if stale.all() else None)
                self._age[stale] = 0
        if policy is None and self.steps >= due:
            self._take_stock()

    def _fit(self) -> None:
        due = self._rounds * (self.steps - self._start) // (self._trial_start - self._start)
        while self.values and self._rounds_done < due:
            if self._rounds_done in (0, 2 * self._rounds // 3):
                self.values.count_moves()
            # The step size falls to 0 within each phase, so that the policy on trial has settled.
            share = (1 - (self._rounds_done + 0.5) / self._rounds) ** 2
            self.values.fit(share, None if self.rho_per_batch or not self._verdict else self._rho)
            self._rounds_done += 1

    def _try(self, values: Values, count: int) -> None:
        source, policy = self.source, values.policy
        # The states of a runaway would ruin the networks' scales.
        near = ~self._is_far()
        rewards, costs, counted = np.zeros((3, count, self.stride))
        origins, arrivals = np.zeros((2, count, *source.observations.shape))
        done = 0
        try:
            for done in range(count):
                step = source.step(
                    self.codec.actions.numbered(
                        policy.actions(source.observations, self.codec.masks.joint(source.masks))
                    )
                )
                self.replay.add(step, step.is_sample & near)
                rewards[done], costs[done], counted[done] = step.reward, step.cost, step.is_sample
                origins[done], arrivals[done] = step.observation, step.next_observation
            done = count
        finally:
            # The change in value cancels what the start of the trial, or a time limit's reset, would pass for gain.
            before, after = (
                values.of(rows[:done].reshape(-1, rows.shape[-1])) for rows in (origins, arrivals)
            )
            rewards, costs, climbs = (
                part[:done] * counted[:done]
                for part in (rewards, costs, (after - before).reshape(done, self.stride))
            )
            self._trial.add(rewards, costs, climbs)
        self._age += count
        if self.steps >= self._end:
            self._judge(policy)

    def _judge(self, policy: Policy) -> None:
        """Keep the new policy, unless the one before it was shown to earn clearly more."""
        new, old = (
            self._trial.verdict(self.replay.samples.reward[: len(self.replay)][-KEPT_REWARDS:]),
            self._verdict,
        )
        if new is None:
            return
        self._settled = bool(
            old and abs(new.gain - old.gain) <= SETTLED_ERRORS * math.hypot(new.error, old.error)
        )
        if old is None or old.low <= new.gain + SETTLED_ERRORS * new.error:
            self._kept, self._verdict = Policy(*(part.copy() for part in policy)), new

    def snapshot(self) -> Snapshot:
        source, trial = self.source, self._trial
        data = {
            "steps": source.steps,
            "rng": self.rng.bit_generator.state,
            "phase": [self._start, self._trial_start, self._end, self._rounds, self._rounds_done, self._rho],
            "trial": [trial.length, trial.steps, trial.corrected],
            "verdict": self._verdict,
            "settled": self._settled,
        }
        arrays = {
            "earned": source.earned,
            "limits": self._limits,
            **prefixed("replay", self.replay.arrays()),
            **prefixed("trial", trial.arrays()),
            **prefixed("values", self.values.arrays() if self.values else {}),
            **prefixed("kept", self._kept._asdict() if self._kept else {}),
        }
        return Snapshot(data, arrays)

    def restore(self, snapshot: Snapshot) -> None:
        data, arrays, source, codec = snapshot.data, snapshot.arrays, self.source, self.codec
        self.replay.restore(under("replay", arrays))
        if saved := under("values", arrays):
            self.values = Values(codec.observations, codec.actions.count, self.replay, self.rng, saved)
        if saved := under("kept", arrays):
            self._kept = Policy(**saved)
        if data["verdict"]:
            *figures, caveats = data["verdict"]
            self._verdict = Verdict._make([*figures, tuple(caveats)])
        self._start, self._trial_start, self._end, self._rounds, self._rounds_done, self._rho = data["phase"]
        self._trial = Trial(self.stride, data["trial"][0])
        if self._trial.rewards.shape != arrays["trial.rewards"].shape:
            raise ValueError(
                f"The agent was saved for {arrays['trial.rewards'].shape[1]} copies of the environment."
            )
        vars(self._trial).update(under("trial", arrays), steps=data["trial"][1], corrected=data["trial"][2])
        source.steps, self.rng.bit_generator.state, source.earned[:] = (
            data["steps"],
            data["rng"],
            arrays["earned"],
        )
        self._limits, self._settled = arrays["limits"], data["settled"]

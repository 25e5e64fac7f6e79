"""The default agent: a race between a learner of values, a direct policy search, and some baselines.

The two learners fail on different tasks, and nothing tells beforehand which will. So each has a first turn, paired
trials compare their policies with the user's rule, the best constant action and random actions, and the rest of the
budget goes to the one that is ahead. ``plans`` has the turns, and ``standings`` the trials. Each turn is one phase of
the driver, but a turn of values has that learner's own phases.
"""

import math
from dataclasses import replace

import numpy as np

from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.learners.direct.evolution import new_seed
from nudge_gym.agents.learners.direct.runners import CompiledRunner
from nudge_gym.agents.learners.direct.search import PolicySearch
from nudge_gym.agents.learners.race import entrants, plans, saved
from nudge_gym.agents.learners.race.arena import copies_for, outline_of, runner_for
from nudge_gym.agents.learners.race.entrants import Entrant, RandomActions, SmallNetwork
from nudge_gym.agents.learners.race.exact import solved_exactly
from nudge_gym.agents.learners.race.outcome import description, finding, name_of
from nudge_gym.agents.learners.race.plans import Job, Turn
from nudge_gym.agents.learners.race.standings import Standings
from nudge_gym.agents.learners.values import ValueLearner, ValuesTurn, require_finite
from nudge_gym.agents.saving import Snapshot, prefixed, under
from nudge_gym.agents.task import Stated, Task
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.policy import Policy
from nudge_gym.core.portable import Data
from nudge_gym.sampling.trial import TOO_SHORT
from nudge_gym.wrappers import NudgedRewardWrapper


class Race(Learner):
    """Until a trial has named a champion, ``values`` answers as it would alone.

    Args:
        values: The table or the fitted network, if either races.
        current: The user's rule, in any form.
        searches: Whether the policy search races, and with it random actions and the best constant one.
        n_jobs: As for joblib, for the search's candidates on a task that is not compiled.
    """

    keeps_time = True

    def __init__(
        self,
        task: Task,
        seed: int | None,
        values: ValueLearner | None,
        current: object = None,
        searches: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.task = task
        self.values = values
        self.rng = np.random.default_rng(None if seed is None else [seed, 2])
        self._budget = Allowance(lambda: 0, 0)
        self.runner = runner_for(task, current, 1, n_jobs)
        self.search = PolicySearch(self.runner, outline_of(self.runner), self.rng)
        rule = self.runner.rule
        self.standings = Standings(None if rule is None else entrants.CurrentRule(task.codec, rule))
        self._turns: list[Turn] = []
        """What is left of the plan."""
        self._whole_steps = 0.0
        self._values_lead = values is not None
        self.stride = self.runner.source.copies if values is None else values.stride
        self._current = current
        self._searches = searches
        self._n_jobs = n_jobs
        self._rho = 0.0
        self._job = Job.FIT
        """That of the phase which was last begun."""
        self._fitting: ValuesTurn | None = None
        self._is_rich = False

    def allow(self, steps: float, seconds: float) -> None:
        self._use(Allowance(lambda: self.steps, steps, seconds), steps)
        standings, live = self.standings, self._live
        trials = steps / (plans.LEAST_TRIAL * self.runner.source.copies)
        searches = self._searches and not (live and live.steps and self._suffices(live))
        self._turns = plans.plan_for(trials, self._is_rich, self.values is not None, searches, live is None)
        if live and live.steps and len(self._turns) > 1:
            standings.champion = self._frozen_values()
        if standings.champion and not (standings.estimate or standings.champion.finding):
            self._turns.insert(0, plans.FIRST_LOOK)
        if self.task.is_process and self._searches and self.values and seconds < math.inf:
            self._turns.insert(0, plans.EXACT)
        standings.is_carried = True
        if standings.champion is not None:
            standings.challengers = []

    def _use(self, budget: Allowance, steps: float) -> None:
        """Go on with the plan on what is left of a budget of so many steps."""
        runner = runner_for(self.task, self._current, copies_for(self.runner, steps), self._n_jobs)
        runner.source.steps = self.runner.source.steps
        runner.source.earned = self.runner.source.earned
        runner.source.observer = None if self.values else self.task.diagnostics.see
        runner.on_progress = lambda: self.on_progress()
        self.runner = self.search.runner = runner
        self._budget = budget
        self._whole_steps = steps
        self._fitting = None
        self._is_rich = isinstance(runner, CompiledRunner) and steps >= plans.MANY_STEPS

    @property
    def is_finished(self) -> bool:  # type: ignore[override]
        return not self._turns or not self._budget.seconds_left

    def phase_length(self, budget: int) -> int:
        """Any phase but one of values ends by itself."""
        self._take_turn()
        return self._fitting.phase_length() if self._fitting else budget

    def begin(self, rho: float, steps: int) -> None:
        self._take_turn()
        self._rho = rho
        self.solved = False
        if self._fitting:
            self._fitting.begin(rho, steps)

    def train(self, env: NudgedRewardWrapper, steps: int) -> None:
        self._take_turn()
        if self._fitting:
            return self._fit(self._fitting, env, steps)
        turn = self._turns[0]
        moved_at = self.runner.source.steps
        try:
            if turn.job is Job.SOLVE:
                self._solve(self._budget.part(turn.share))
            elif turn.job is Job.JUDGE:
                self._judge(turn)
            elif turn.job is Job.MEASURE:
                self.standings.measure(self.runner, self._budget.part(turn.share), self.rng, self.task)
            else:
                self._search(turn)
        finally:
            if self.values and not self.task.is_process and self.runner.source.steps > moved_at:
                self.values.source.started = False
        self._end_turn()

    def _take_turn(self) -> None:
        turn = self._turns[0]
        self._job = Job.FIT if turn.job is Job.LEAD and self._values_lead else turn.job
        if self._job is Job.FIT and self.values and self._fitting is None:
            part = self._budget.part(turn.share)
            most = plans.MOST_FITTED if turn.job is Job.FIT and self._is_rich and self._searches else math.inf
            least = min(self.values.steps_to_answer, self._budget.part(plans.MOST_FIRST_SHARE).steps)
            self._fitting = ValuesTurn(self.values, min(max(part.steps, least), most), part.seconds)

    def _end_turn(self) -> None:
        self._turns = self._turns[1:]
        self._fitting = None
        self.solved = True

    def _fit(self, fitting: ValuesTurn, env: NudgedRewardWrapper, steps: int) -> None:
        self.solved = fitting.train(env, steps)
        if not fitting.is_over:
            return
        if self._live and self._suffices(self._live) and self._budget.affords(self.stride):
            self._turns = list(plans.ALONE)
            self._fitting = None
        elif self._live and self._live.anytime and len(self._turns) == 1:
            self._turns = []  # Its phase stays open, so that a run in parts equals a run in one.
        else:
            entrant = self._frozen_values() if len(self._turns) > 1 else None
            self.standings.challengers = [*filter(None, [entrant]), *self.standings.baselines]
            self._end_turn()

    def _suffices(self, values: ValueLearner) -> bool:
        """Whether it needs no rival. A table may learn a history by heart, which only a trial shows."""
        return values.suffices and not self._is_rich and self.runner.backtest is None

    def _frozen_values(self) -> Entrant | None:
        arrays = self.values and self.values.frozen()
        if not (self.values and arrays):
            return None
        entrant = entrants.FromValues(self.task.codec, self.values, arrays)
        own = None if self.standings.rule else self.values.value()
        if own and TOO_SHORT not in own.caveats:  # If not, the race measures it.
            entrant.finding = own
        return entrant

    def _solve(self, allowance: Allowance) -> None:
        """Nothing can beat an exact solution, so it ends the race. A trial only gives its lead over the rule."""
        standings, task = self.standings, self.task.given
        if standings.champion is None or standings.champion.kind != entrants.EXACT:
            if not (isinstance(task, Stated) and self.task.cost == "cost"):
                return
            solution = solved_exactly(task, self.task.codec, allowance.seconds)
            if solution is None:
                return
            standings.champion = standings.rule or solution
            if standings.rule:
                standings.challengers = [solution]
                standings.judge(self.runner, self._budget.part(plans.EXACT.share), self.rng)
        self._turns = self._turns[:1]

    def _search(self, turn: Turn) -> None:
        search, challengers = self.search, self.standings.challengers
        search.prepare(self._budget)
        allowance = self._budget.part(turn.share)
        earlier_constant = search.constant
        if turn.job is Job.SCREEN or search.best is None:
            known = [*self.standings.holders, *challengers]
            teachers = {each.name: each.policy for each in known if each.kind in entrants.TEACHERS}
            can_refine = turn.job is Job.LEAD and search.has_starts_for(allowance.part(plans.LATE_SCREEN))
            search.screen(allowance.part(plans.LATE_SCREEN if can_refine else 1), teachers)
        if turn.job is Job.LEAD:
            search.refine(allowance, turn.stretch)
        if search.best is not None:
            found = SmallNetwork(
                entrants.SEARCH, name_of(search.best), self.runner.policy(search.best.network)
            )
            challengers.insert(0 if self._is_rich else len(challengers), found)
        if search.constant is not None and (
            turn.job is Job.SCREEN or search.constant is not earlier_constant
        ):
            constant = self.runner.policy(search.constant)
            challengers.append(SmallNetwork(entrants.CONSTANT, "the best constant action", constant))
        if turn.job is Job.SCREEN:
            challengers.append(RandomActions(self.task.codec, new_seed(self.rng)))

    def _judge(self, turn: Turn) -> None:
        standings = self.standings
        field = [*standings.holders, *standings.challengers]
        needs_no_measure = len(self._turns) == 2 and all(each.finding for each in field)
        part = self._budget.part(1.0 if needs_no_measure else turn.share)
        least = len(field) * plans.LEAST_TRIAL * self.runner.source.copies
        steps = max(part.steps, min(least, self._budget.part(plans.MOST_TRIAL_SHARE).steps))
        is_first = not standings.holders
        is_contest = len(standings.challengers) > 1
        best = standings.judge(self.runner, Allowance(lambda: self.steps, steps, part.seconds), self.rng)
        if best is None and (standings.champion is not None or self.values):
            standings.challengers = []
        if best is not None and is_contest:
            is_level_with_random = any(each.kind == entrants.RANDOM for each in standings.baselines)
            self._values_lead = best.kind == entrants.VALUES and not is_level_with_random
        is_clear = is_first and self._values_lead and not standings.baselines
        if is_clear and self._whole_steps < plans.FEW_STEPS:
            standings.champion = None
            self._turns = [turn, *plans.ALONE]

    def value(self) -> Finding | None:
        """The champion gives the gain. In a turn of values, it is their answer that moves ρ."""
        own = self.values.value() if self.values and self._job is Job.FIT else None
        if self._live:
            return own
        shown = finding(self.standings, self._rho, self.runner.error, self.task.diagnostics.ties())
        if shown is None or (own is None and self._job in (Job.FIT, Job.SCREEN, Job.LEAD)):
            return None
        return shown if own is None else replace(shown, answer=own.answer, min_cycle_cost=own.min_cycle_cost)

    @property
    def _live(self) -> ValueLearner | None:
        return self.values if self.standings.champion is None else None

    @property
    def _champion(self) -> Entrant:
        """A search that has had no trial yet gives its best so far, and before it has any, random actions."""
        return self.standings.champion or next(
            iter(self.standings.challengers), RandomActions(self.task.codec, 0)
        )

    @property
    def _table(self) -> ValueLearner | None:
        """The learner of values, if its present policy is the one that acts."""
        champion = self.standings.champion
        is_latest = (
            champion is not None and champion.kind == entrants.VALUES and not self.standings.is_carried
        )
        return self.values if champion is None or is_latest else None

    @property
    def description(self) -> str:  # type: ignore[override]
        return description(self.standings, self.values)

    @property
    def anytime(self) -> bool:  # type: ignore[override]
        return self._live is not None and self._live.anytime and self._job is Job.FIT

    @property
    def steps(self) -> int:
        return self.runner.source.steps + (self.values.steps if self.values else 0)

    @property
    def earned(self) -> tuple[float, float]:
        reward, cost = self.runner.source.earned + (self.values.earned if self.values else 0)
        return float(reward), float(cost)

    @property
    def improvement(self) -> tuple[float, float] | None:  # type: ignore[override]
        return self.standings.improvement if self.standings.rule else None

    @property
    def acting(self) -> Policy | None:
        return self._live.acting if self._live else self._champion.policy

    @property
    def policy(self) -> object:
        if self._live:
            return self._live.policy
        codec, champion = self.task.codec, self._champion
        if not codec.can_list or champion.policy.has_memory:
            return self.act
        return codec.tabulated(champion.choose)

    @property
    def recurrent_state(self) -> object:
        return self._table and self._table.recurrent_state

    @property
    def unsure(self) -> np.ndarray | None:
        return self._table.unsure if self._table else None

    def scores(self) -> np.ndarray | None:
        return self._table.scores() if self._table else None

    def act(self, observation: object, action_masks: object = None) -> object:
        if self._live:
            return self._live.act(observation, action_masks)
        codec = self.task.codec
        require_finite(codec.observations.rows(observation))
        return codec.predict(self._champion.choose, observation, action_masks)

    def exported(self) -> Data:
        return self._live.exported() if self._live else self._champion.exported()

    def snapshot(self) -> Snapshot:
        inner = self.values.snapshot() if self.values else Snapshot()
        policies = saved.snapshot(self.standings, self.search)
        source = self.runner.source
        data = {
            **policies.data,
            "values": inner.data,
            "values_lead": self._values_lead,
            "turns": self._turns,
            "budget": [self._whole_steps, self._budget.steps_left, self._budget.seconds_left],
            "fitting": self._fitting and self._fitting.state(),
            "steps": source.steps,
            "rng": self.rng.bit_generator.state,
        }
        return Snapshot(
            {"race": data}, {"earned": source.earned, **policies.arrays, **prefixed("values", inner.arrays)}
        )

    def restore(self, snapshot: Snapshot) -> None:
        if "race" not in snapshot.data:
            return self._restore_version_3(snapshot)
        data = snapshot.data["race"]
        arrays = snapshot.arrays
        if self.values:
            self.values.restore(Snapshot(data["values"], under("values", arrays)))
        self.runner.source.steps = data["steps"]
        self.runner.source.earned[:] = arrays["earned"]
        self.rng.bit_generator.state = data["rng"]
        self._values_lead = data["values_lead"]
        self._turns = [Turn(Job(job), share, tuple(stretch)) for job, share, stretch in data["turns"]]
        steps, *left = data["budget"]
        self._use(Allowance(lambda: self.steps, *left), steps)
        if self.values and data["fitting"]:
            self._fitting = ValuesTurn.restored(self.values, data["fitting"])
        saved.restore(self.standings, self.search, self.values, Snapshot(data, arrays))

    def _restore_version_3(self, snapshot: Snapshot) -> None:
        """There was no race. With a current rule, one paired trial chose between it and the values."""
        assert self.values is not None
        if self.standings.rule is None:
            return self.values.restore(snapshot)
        self.values.restore(Snapshot(snapshot.data["inner"], snapshot.arrays))
        low, high = snapshot.data["improvement"]
        self.standings.improvement = low, high
        if low > 0:
            self.standings.champion = self._frozen_values()

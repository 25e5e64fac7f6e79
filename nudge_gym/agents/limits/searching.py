"""The policy search under limits. It searches at the Lagrange multipliers, which each phase's trial then moves."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from nudge_gym.agents.driver import phase_run
from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.learners.direct.evolution import new_seed
from nudge_gym.agents.learners.direct.network import Network, arrays_of, exported, network_of
from nudge_gym.agents.learners.direct.policy import RandomPolicy
from nudge_gym.agents.learners.direct.search import PolicySearch, Start
from nudge_gym.agents.learners.race.arena import outline_of, runner_for
from nudge_gym.agents.limits.lagrangian import Candidate, Lagrangian, excesses_of, thinned
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.task import Environment, Task
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.arrays import Floats
from nudge_gym.core.estimate import Sums
from nudge_gym.core.export import form_of
from nudge_gym.core.policy import Mixture, Policy
from nudge_gym.core.portable import Data
from nudge_gym.sampling import Source
from nudge_gym.search import Answer
from nudge_gym.search.prices import Mix, Prices, best_mix
from nudge_gym.wrappers import NudgedRewardWrapper

FIRST_SHARE, LATER_SHARE = 0.2, 0.05
"""The shares of a budget for the phase that screens starts, and for each later one. The multipliers move after each."""
TRIAL_SHARE, MOST_TRIAL = 0.15, 200_000
"""That of a phase. It is kept step by step, since the multipliers take their scale from single steps."""
COPIES = 32
"""Those of a process."""
PACE = 0.7
"""A phase comes near the best policy at its multipliers but not all the way, so they move by less than whole steps."""


class LagrangianSearchLearner(Learner):
    """Its policies have no memory, which a mix that follows each in only some steps would garble.

    Attributes:
        trial: The last phase's, with real rewards and a stretch for each step.
    """

    description = "direct policy search, which chooses the weights of a small network by its simulated gain"

    def __init__(self, task: Task, seed: int | None, prices: Prices, *, n_jobs: int | None = None) -> None:
        self.rng = np.random.default_rng(seed)
        self.runner = runner_for(task, None, COPIES, n_jobs)
        self.runner.charge = prices.charge
        self.runner.on_progress = lambda: self.on_progress()
        self.search = PolicySearch(self.runner, outline_of(self.runner)._replace(hides=False), self.rng)
        self.stride = self.runner.source.copies
        self.trial: Sums | None = None
        self._budget = Allowance(lambda: 0, 0)
        self._rho = 0.0

    @property
    def steps(self) -> int:
        return self.runner.source.steps

    @property
    def network(self) -> Network | None:
        return self.search.constant if self.search.best is None else self.search.best.network

    def allow(self, steps: float, seconds: float) -> None:
        self._budget = Allowance(lambda: self.steps, steps)

    def phase_length(self, budget: int) -> int:
        return math.ceil(budget * (FIRST_SHARE if self.search.best is None else LATER_SHARE))

    def begin(self, rho: float, steps: int) -> None:
        self._rho = rho
        self.solved = False

    def train(self, env: NudgedRewardWrapper, steps: int) -> None:
        source = self.runner.source
        end = self.steps + steps
        allowance = Allowance(lambda: self.steps, steps - min(TRIAL_SHARE * steps, MOST_TRIAL) - self.stride)
        if self.search.best is None:
            self.search.screen(allowance, {})
        else:
            done = min(self._budget.spent, 1 - LATER_SHARE)
            self.search.refine(allowance, (done, done + LATER_SHARE))
        network = self.network
        length = max(min(end - self.steps, MOST_TRIAL) // self.stride, 1)
        source.restart(seed=new_seed(self.rng))
        source.run(self._latest(), trial := Sums(self.stride, length, length))
        self.trial = trial.after(length // 8) if network and trial.costs[length // 8 :].any() else None
        self.solved = True

    def value(self) -> Finding | None:
        if self.trial is None:
            return None
        gain = (
            self.trial.gain
            - np.sum(self.runner.charge(self.trial.measures, self.trial.costs)) / self.trial.costs.sum()
        )
        return Finding(Answer(gain - self._rho, 0.0, 1.0), gain, (-math.inf, math.inf), is_diagnosed=True)

    def act(self, observation: object, action_masks: object = None) -> object:
        codec = self.runner.codec
        return codec.predict(partial(codec.choose, self._latest()), observation, action_masks)

    def _latest(self) -> Policy:
        network = self.network
        return RandomPolicy(self.runner.codec, 0) if network is None else self.runner.policy(network)

    def snapshot(self) -> Snapshot:
        best = self.search.best
        data = {"steps": self.steps, "rng": self.rng.bit_generator.state, "origin": best and best.origin}
        return Snapshot(data, dict(arrays_of(best.network)) if best else {})

    def restore(self, snapshot: Snapshot) -> None:
        self.runner.source.steps = snapshot.data["steps"]
        self.rng.bit_generator.state = snapshot.data["rng"]
        if snapshot.data["origin"]:
            self.search.best = Start(network_of(snapshot.arrays), snapshot.data["origin"])


class LagrangianSearch(Lagrangian):
    def __init__(self, prices: Prices, env: Environment, seed: int | None, **settings: Any) -> None:
        super().__init__(prices)
        self.run = run = phase_run(partial(LagrangianSearchLearner, prices=prices), env, seed, **settings)
        assert isinstance(run.learner, LagrangianSearchLearner)
        self._learner = run.learner
        self._gathered: Sums | None = None
        self.codec = run.learner.runner.codec

    @property
    def measured(self) -> Collection[str]:
        trial = self._learner.trial
        return [limit.measure for limit in self.prices.limits] if trial is None else list(trial.measures)

    def gather(self) -> None:
        trial, network = self._learner.trial, self._learner.network
        if trial is None or network is None or trial is self._gathered:
            return
        self._gathered = trial
        levels = {name: float(amounts.sum() / trial.costs.sum()) for name, amounts in trial.measures.items()}
        candidate = Candidate(dict(arrays_of(network)), trial.gain, levels, self.prices.errors_of(trial))
        candidates = [*self.candidates, candidate]
        mixed = np.flatnonzero(self._best_mix(candidates).shares)
        kept = [*thinned(candidates, self.prices.limits), *(candidates[place] for place in mixed)]
        self.candidates = [each for each in candidates if any(each is other for other in kept)]

    def after_phase(self) -> None:
        """Once some mix keeps the limits, its prices are the next to try (Kelley 1960).

        The search goes on from that mix's richest member, since the last policy may be at a dead end.
        """
        self.gather()
        if (trial := self._learner.trial) is None:
            return
        prices = self.prices
        measures = {name: amounts.ravel() for name, amounts in trial.measures.items()}
        prices.step(trial.rewards.ravel(), trial.costs.ravel(), measures, PACE)
        mix = self._best_mix(self.candidates)
        if len(self.candidates) > 1 and (mix.prices < prices.ceilings / 2).all():
            prices.move_to(mix.prices, measures, trial.costs.ravel())
        members = [self.candidates[place] for place in np.flatnonzero(mix.shares)]
        richest = max(members, key=lambda candidate: candidate.gain)
        self._learner.search.resume_from(network_of(richest.arrays))

    def _best_mix(self, candidates: Sequence[Candidate]) -> Mix:
        excesses = list(excesses_of(candidates, self.prices.limits))
        return best_mix([each.gain for each in candidates], excesses, self.prices.ceilings)

    def mixture(self, candidates: Sequence[Candidate], shares: Floats, rng: np.random.Generator) -> Mixture:
        policies = [self._learner.runner.policy(network_of(each.arrays)) for each in candidates]
        return Mixture(self.codec, [partial(self.codec.choose, each) for each in policies], shares, rng)

    def exported(self, mixture: Mixture, candidates: Sequence[Candidate]) -> Data:
        parts = [exported(network_of(each.arrays)) for each in candidates]
        return {"kind": "mix", **form_of(self.codec), "mixed": parts, "odds": mixture.shares.tolist()}

    @contextmanager
    def fresh(self) -> Iterator[Source]:
        source = self._learner.runner.source
        source.start(self._learner.rng)
        yield source

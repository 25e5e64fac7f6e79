"""The callback that moves ρ inside the user's own ``model.learn``."""

import math
import warnings
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from nudge_gym.agents.run import Phase
from nudge_gym.agents.sb3.discount import choose_gamma, gamma_warning, set_gamma
from nudge_gym.agents.sb3.ledger import Ledger, Reading
from nudge_gym.agents.sb3.payment import Floats, Price, StoredRewards, pay_when_sampled
from nudge_gym.agents.sb3.policies import GreedyStretch, copy_policy
from nudge_gym.agents.sb3.vec_env import take_statistics
from nudge_gym.search import GainSearch
from nudge_gym.wrappers.nudged import NudgedRewardWrapper
from nudge_gym.wrappers.statistics import GainStatistics

PHASES = 50
LONGEST_PHASE = 20_000
SHORTEST_PHASE = 256
SHORTEST_PER_WORKER = 128
GREEDY_SHARE = 0.25


class NudgingCallback(BaseCallback):
    """Moves ρ towards the best gain while a model learns on a ``NudgedRewardWrapper``.

    After each phase it measures the gain from the real rewards and costs, tells the search, and sends the
    next ρ to every worker and to the replay buffer. It takes no steps of its own. Its state is kept on the
    model as JSON, so after ``model.save`` and ``load`` a new callback goes on with the same search.

    Args:
        phase_steps: Steps between changes of ρ, rounded up to whole rollouts. By default a fiftieth of
            the budget, within limits.
        search: By default Dinkelbach's rule, starting from the wrapper's ρ.
        gamma: The γ to train with. By default SB3's 0.99 becomes 1 if there is a split, and any other
            value is kept.
        reward_unit: The learner is paid (r − ρk) / reward_unit. By default it is fitted to the rewards,
            or left to a ``VecNormalize`` that normalises them.
        verbose: 1 prints a line for each phase.

    Attributes:
        best_policy: A copy of the SB3 policy whose gain had the highest lower confidence bound.
        caveats: The warnings given so far.
    """

    def __init__(
        self,
        *,
        phase_steps: int | None = None,
        search: GainSearch | None = None,
        gamma: float | None = None,
        reward_unit: float | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        if phase_steps is not None and (not isinstance(phase_steps, Integral) or phase_steps < 2):
            raise ValueError(f"phase_steps must be a whole number of at least 2, not {phase_steps!r}.")
        if search is not None and not isinstance(search, GainSearch):
            raise TypeError(f"search must be a GainSearch, not {search!r}.")
        if gamma is not None and not 0 < gamma <= 1:
            raise ValueError(f"gamma must be above 0 and at most 1, not {gamma!r}.")
        if reward_unit is not None and not 0 < reward_unit < math.inf:
            raise ValueError(f"reward_unit must be positive and finite, not {reward_unit!r}.")
        self._phase_steps, self._gamma, self._reward_unit = phase_steps, gamma, reward_unit
        self._ledger = Ledger(search or GainSearch("dinkelbach"))
        self._first_search = search and search.state()
        self._price = Price(self.search.ask())
        self._trained: Any = None
        self._best: Reading | None = None
        self._warned: dict[str, str] = {}
        self.best_policy: Any = None

    @property
    def search(self) -> GainSearch:
        return self._ledger.search

    @property
    def history(self) -> list[Phase]:
        return self._ledger.history

    @property
    def rho(self) -> float:
        return self._price.rho

    @property
    def gain(self) -> float:
        """The measured gain of the recent policies; NaN before the first phase ends."""
        return self.history[-1].gain if self.history else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval around ``gain``."""
        return self.history[-1].interval if self.history else (-math.inf, math.inf)

    @property
    def best_gain(self) -> float:
        """The gain measured for ``best_policy``."""
        return self._best.gain if self._best else math.nan

    @property
    def caveats(self) -> list[str]:
        return list(self._warned.values())

    def _init_callback(self) -> None:
        model, env = self.model, self.training_env
        if not all(env.env_is_wrapped(NudgedRewardWrapper)):
            raise ValueError(
                "The model's environment has no NudgedRewardWrapper. Use NudgedRewardWrapper(env), or "
                "make_vec_env(..., wrapper_class=NudgedRewardWrapper)."
            )
        self._splits = env.get_attr("renewal")[0] != "none"
        self._off_policy = isinstance(model, OffPolicyAlgorithm)
        if model is not self._trained:
            self._adopt(model)
        self._stored: StoredRewards | None = None
        if isinstance(model, OffPolicyAlgorithm):
            self._stored = pay_when_sampled(model.replay_buffer, self._price)
        self._warn("gamma", gamma_warning(model.gamma, self._splits))

    def _adopt(self, model: Any) -> None:
        """Begin a search for this model, or go on with the one that it carries."""
        state = getattr(model, "nudging_state", None)
        if state is not None:
            self._ledger, self._price = Ledger.from_state(state), Price(**state["price"])
        else:
            if self._first_search is None:
                self._ledger = Ledger(GainSearch("dinkelbach", rho=self.training_env.get_attr("rho")[0]))
            elif self._trained is not None:
                self._ledger = Ledger(GainSearch.from_state(self._first_search))
            self._price = Price(self.search.ask())
        set_gamma(model, self._gamma or (model.gamma if state else choose_gamma(model, self._splits)))
        normalizer = model.get_vec_normalize_env()
        self._normalized = normalizer is not None and normalizer.norm_reward
        if self._reward_unit or self._normalized:
            self._price.unit, self._price.adapts = self._reward_unit or 1.0, False
        self._trained, self._best, self.best_policy, self._warned = model, None, None, {}
        self._candidate: Any = None

    def _on_training_start(self) -> None:
        budget = self.model._total_timesteps - self.model.num_timesteps
        shortest = max(SHORTEST_PHASE, SHORTEST_PER_WORKER * self.model.n_envs)
        self._length = self._phase_steps or max(min(budget // PHASES, LONGEST_PHASE), shortest)
        # With no first ρ to go by, the first phase follows the running ratio: ρ = 0 would inflate values.
        self._follows = self.search.rule == "dinkelbach" and self.rho == 0 and not self.history
        self._finishing = False
        take_statistics(self.training_env)
        self._begin_phase()

    def _begin_phase(self) -> None:
        GreedyStretch.end(self.model)
        self._steps = 0
        self._seen: list[Floats] = []
        self._exploring: GainStatistics | None = None
        self._set_rho(self.rho)

    def _set_rho(self, rho: float) -> None:
        self._price.rho = rho
        self.training_env.env_method("set_rho", rho)
        if len(self.history) % (len(self.history) // 200 + 1) == 0:  # Copying a long history is not free.
            self._store_state()

    def _store_state(self) -> None:
        self._trained.nudging_state = {**self._ledger.state(), "price": asdict(self._price)}

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        step = np.array([[info["original_reward"] for info in infos], [info["cost"] for info in infos]])
        self._seen.append(step)
        self._steps += len(infos)
        self._ledger.samples += len(infos)
        if not self.history and len(self._seen).bit_count() == 1:
            self._fit_price()
            if self._follows:
                self._set_rho(self._price.centre)
        rewards, costs = step
        self._price.make_room(rewards, costs)
        if self._stored is not None:
            self._stored.arriving = rewards, costs
        elif self._normalized:
            self.locals["rewards"] /= self._price.unit
        else:
            self.locals["rewards"][:] = self._price.pay(rewards, costs)
        return True

    def _fit_price(self) -> None:
        self._price.fit(*np.concatenate(self._seen, axis=1), afresh=not self.history)

    def _on_rollout_end(self) -> None:
        if not self._off_policy:
            if self._steps >= self._length:
                self._end_phase()
        elif self._exploring is not None:
            if self._steps >= self._greedy_until:
                self._end_phase()
        elif self._steps >= (1 - GREEDY_SHARE) * self._length:
            if self._trained.num_timesteps > self._trained.learning_starts:
                self._begin_greedy_stretch()
            elif self._steps >= self._length:
                self._end_phase()

    def _begin_greedy_stretch(self) -> None:
        """Exploration lowers the measured gain, but an off-policy learner needs the greedy policy's."""
        steps = math.ceil(GREEDY_SHARE * self._length)
        self._exploring = take_statistics(self.training_env)
        self._greedy_until = self._steps + steps
        self._candidate = copy_policy(self.model, self.model.policy, self._candidate)
        GreedyStretch(self.model, self._candidate, steps)

    def _on_training_end(self) -> None:
        self._finishing = True
        complete = self._exploring is not None and self._steps >= self._length * (1 - GREEDY_SHARE / 2)
        if self._steps and (
            not self.history or complete or (not self._off_policy and 2 * self._steps >= self._length)
        ):
            self._end_phase()
        GreedyStretch.end(self.model)
        self._store_state()
        if self._splits and not self._ledger.cycles and self._ledger.samples >= SHORTEST_PHASE:
            self._warn(
                "recurrence",
                f"No cycle ended in {self._ledger.samples:,} steps: the recurrent state never recurred, and "
                'a time limit is no renewal. Name another, or use recurrent_state="none".',
            )

    def _end_phase(self) -> None:
        last = take_statistics(self.training_env)
        parts = [last] if self._exploring is None else [self._exploring, last]
        readings = [Reading.of(part, self._splits) for part in parts]
        greedy = readings[1] if len(readings) > 1 else None
        whole = GainStatistics.pooled(parts)
        self._ledger.cycles += whole.cycles
        self._fit_price()
        if self._ledger.close_phase(self.rho, readings[0], greedy):
            if greedy or not self._off_policy:
                self._keep_if_best(self._candidate if greedy else self.model.policy)
            self._warn("gamma", gamma_warning(self.model.gamma, self._splits, whole.mean_cycle_steps))
            self._log(whole, last.gain)
            self._price.rho = self.search.ask()
        elif whole.steps >= SHORTEST_PHASE and not whole.total_cost:
            self._warn("cost", f"{whole.steps:,} steps in a row cost nothing, so they have no gain.")
        self._begin_phase()

    def _keep_if_best(self, policy: Any) -> None:
        latest = self._ledger.latest
        if latest and (self._best is None or latest.interval[0] >= self._best.interval[0]):
            self._best, self.best_policy = latest, copy_policy(self.model, policy, self.best_policy)

    def _log(self, statistics: GainStatistics, phase_gain: float) -> None:
        phase = self.history[-1]
        figures = {
            "rho": phase.rho,
            "gain": phase.gain,
            "gain_low": phase.interval[0],
            "gain_high": phase.interval[1],
            "phase_gain": phase_gain,
            "best_gain": self.best_gain,
            "bracket_low": phase.bracket[0],
            "bracket_high": phase.bracket[1],
            "phase": len(self.history),
            "cycles": statistics.cycles,
            "cycle_reward": statistics.mean_cycle_reward,
            "cycle_cost": statistics.mean_cycle_cost,
            "cycle_steps": statistics.mean_cycle_steps,
        }
        for name, figure in figures.items():
            if math.isfinite(figure):
                self.logger.record(f"nudging/{name}", figure)
        # SB3 writes an off-policy log only when episodes end, and A2C's only every hundredth rollout.
        if self._off_policy or self.locals.get("log_interval") != 1 or self._finishing:
            self.model.dump_logs()
        if self.verbose:
            low, high = phase.interval
            print(
                f"{phase.samples:,} steps: rho {phase.rho:.5g}, gain {phase.gain:.5g} ({low:.5g} to {high:.5g})"
            )

    def _warn(self, topic: str, message: str | None) -> None:
        if message and topic not in self._warned:
            self._warned[topic] = message
            warnings.warn(message, stacklevel=2)

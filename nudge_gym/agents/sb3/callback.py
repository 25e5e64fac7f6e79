"""The callback that moves ρ inside the user's own ``model.learn``."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from nudge_gym.agents.method import Phase
from nudge_gym.agents.sb3 import checks, discount, logs
from nudge_gym.agents.sb3.hold import Hold
from nudge_gym.agents.sb3.ledger import Ledger, Reading
from nudge_gym.agents.sb3.limited import Limited
from nudge_gym.agents.sb3.normalizing import reward_scale
from nudge_gym.agents.sb3.payment import Price, RunningRatio, pay_when_sampled
from nudge_gym.agents.sb3.policies import BestPolicy, policy_with, weights_of
from nudge_gym.core.checks import whole_number
from nudge_gym.core.codec import Codec
from nudge_gym.core.estimate import GainEstimate
from nudge_gym.core.limits import limits_of
from nudge_gym.core.portable import Data
from nudge_gym.sampling.layers import Scaling, normalizers_of
from nudge_gym.sampling.sb3.internals import GreedyStretch
from nudge_gym.sampling.sb3.vec_env import take_statistics
from nudge_gym.search import GainSearch
from nudge_gym.search.prices import Prices
from nudge_gym.wrappers.continuing import ContinuingWrapper
from nudge_gym.wrappers.nudged import NudgedRewardWrapper
from nudge_gym.wrappers.sb3_hooks import keep_frames_at_splits
from nudge_gym.wrappers.statistics import GainStatistics

PHASES = 50
"""A budget has this many phases: ρ then lags the policy by 2% of the run, and each phase is long enough to measure."""
LONGEST_PHASE = 20_000
"""In a long run, ρ still moves this often."""
SHORTEST_PHASE = 256
SHORTEST_PER_WORKER = 128
"""The steps that a phase needs, in all and from each worker, for batch means to give its gain an error."""
GREEDY_SHARE = 0.25
"""An off-policy model acts greedily for this share of a phase, which doubles the error of a whole phase's gain."""
PATIENT_PHASES = 5
"""Caveats about the task are given after this many phases, when a slow start no longer explains them."""
CHECK_PAY_EVERY = 13
"""Steps between looks for a wrapper that changes the pay. A prime, so as to fall in step with no task."""


class NudgingCallback(BaseCallback):
    """Moves ρ towards the best gain while a model learns on a ``NudgedRewardWrapper``.

    After each phase it measures the gain from the real rewards and costs, tells the search, and sends the
    next ρ to every worker and to the replay buffer. By default, an on-policy learner on a task with no episodes
    is paid more promptly still: each rollout at its own gain. The callback takes no steps of its own. Its state is kept
    on the model as JSON, so after ``model.save`` and ``load`` a new callback goes on with the same search.

    A rollout is paid at its own gain because a lagging ρ favours long actions. That is left out where an end is
    terminal, and with another rule. SB3 takes a split for an episode's end, so the wrapper and the callback wrap
    ``StackedObservations.update`` to let ``VecFrameStack`` keep its frames there.

    Args:
        phase_steps: Steps between changes of ρ, rounded up to whole rollouts. By default a fiftieth of
            the budget, within limits. If it is given, ρ is fixed within a phase.
        search: By default Dinkelbach's rule, starting from the wrapper's ρ.
        gamma: The γ to train with. By default a model's own is kept, unless it is SB3's 0.99 and there
            is a renewal. That becomes 1 for whole episodes, or follows the cycles' length up to 0.999.
        reward_unit: The learner is paid (r − ρk) / reward_unit. By default it is fitted to the rewards,
            or left to a ``VecNormalize`` that normalises them.
        at_least: The lowest level allowed to some of ``info["measures"]``, per unit cost or, for the key
            ``"refused/arrived"``, as a share of another. Each limit gets a price, which moves between phases as ρ does.
        at_most: The highest.
        verbose: 1 prints a line for each phase.
    """

    model: Any

    def __init__(
        self,
        *,
        phase_steps: int | None = None,
        search: GainSearch | None = None,
        gamma: float | None = None,
        reward_unit: float | None = None,
        at_least: Mapping[str, float] | None = None,
        at_most: Mapping[str, float] | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        phase_steps = None if phase_steps is None else whole_number(phase_steps, "phase_steps", 2)
        if search is not None and not isinstance(search, GainSearch):
            raise TypeError(f"search must be a GainSearch, not {search!r}.")
        if gamma is not None and not 0 < gamma <= 1:
            raise ValueError(f"gamma must be above 0 and at most 1, not {gamma!r}.")
        if reward_unit is not None and not 0 < reward_unit < math.inf:
            raise ValueError(f"reward_unit must be positive and finite, not {reward_unit!r}.")
        self._phase_steps = phase_steps
        self._gamma = gamma
        self._reward_unit = reward_unit
        self._given_search = copy.copy(search)
        self.ledger = Ledger(search or GainSearch("dinkelbach"))
        self._price = Price(self.ledger.loop.begin())
        self.best = BestPolicy()
        self._hold = Hold()
        self._running = RunningRatio()
        self.limited = Limited(Prices(limits_of(at_least, at_most)))
        self._adopted: Any = None
        self.warns_at_end = True
        self._span: tuple[int, int] = (0, 0)
        """The model's steps at the start and the end of this call to ``learn``."""

    @property
    def search(self) -> GainSearch:
        return self.ledger.search

    @property
    def history(self) -> list[Phase]:
        return self.ledger.history

    @property
    def rho(self) -> float:
        return self._price.rho

    @property
    def gain(self) -> float:
        """The measured gain of the recent policies; NaN before the first phase ends."""
        return self.ledger.loop.gain

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval around ``gain``."""
        return self.ledger.loop.interval

    @property
    def best_policy(self) -> Any:
        """A copy of the SB3 policy whose gain had the highest lower confidence bound, or None.

        Under limits, only the phases that kept them count.
        Under ``VecNormalize`` it carries the statistics that it was measured with, and takes raw observations.
        """
        return self.best.policy

    @property
    def best_gain(self) -> float:
        """The gain measured for ``best_policy``."""
        return self.best.reading.gain if self.best.reading else math.nan

    @property
    def caveats(self) -> list[str]:
        """Why the result may be wrong, in the words of the warnings."""
        return [*self.ledger.caveats, *self.limited.caveats.values()]

    @property
    def measures(self) -> dict[str, GainEstimate]:
        """Under limits, the level of each measure and each share in the latest phases."""
        return self.limited.measures

    @property
    def prices(self) -> dict[str, float]:
        """For each limit, its price per unit of the level."""
        return self.limited.prices.by_name({name: each.gain for name, each in self.measures.items()})

    def _init_callback(self) -> None:
        model = self.model
        checks.check_algorithm(model)
        keep_frames_at_splits()
        if not all(self.training_env.env_is_wrapped(NudgedRewardWrapper)):
            raise ValueError(
                "The model's environment has no NudgedRewardWrapper. Use NudgedRewardWrapper(env), or "
                "make_vec_env(..., wrapper_class=NudgedRewardWrapper)."
            )
        state = getattr(model, "nudging_state", None)
        renewal = self.training_env.get_attr("renewal")[0]
        if model is not self._adopted:
            self._adopt(state, renewal)
        self.ledger.renewal = renewal
        self._cost = self.training_env.get_attr("cost")[0]
        self._has_bonus = any(bonus is not None for bonus in self.training_env.get_attr("bonus"))
        is_default = state["chooses_gamma"] if state else model.gamma == discount.SB3_DEFAULT
        self._discount = discount.Discount(renewal, chosen=is_default and self._gamma is None)
        self._discount.start(model, self._gamma)
        self._discount.for_episodes(model, self._hold.holds(self.gain))
        self._check_gamma()

        if caveat := checks.cut_observations(model):
            self._note("whole numbers", caveat)
        normalizer = model.get_vec_normalize_env()
        self._normalized = normalizer is not None and normalizer.norm_reward
        if self._reward_unit or self._normalized:
            self._price.unit = self._reward_unit or 1.0
            self._price.adapts = False
        off_policy = isinstance(model, OffPolicyAlgorithm)
        self._stored = pay_when_sampled(model.replay_buffer, self._price) if off_policy else None
        if self._stored is not None and self.limited.prices.limits:
            self._stored.keep_measures(self.limited.prices.linear()[0])
        self.store_state()

    def _adopt(self, state: Data | None, renewal: str) -> None:
        """Go on with the search that the model carries, or begin one for it."""
        if state is not None:
            self.ledger = Ledger.from_state(state, self._given_search)
        elif self._given_search is None:
            self.ledger = Ledger(GainSearch("dinkelbach", rho=self.training_env.get_attr("rho")[0]))
        elif self._adopted is not None:
            self.ledger = Ledger(copy.copy(self._given_search))
        self._price = Price(**state["price"]) if state else Price(self.ledger.loop.begin())
        self._adopted = self.model
        self.best = BestPolicy(self.model)
        self._running = RunningRatio()
        self._warned: set[str] = set()
        if state and state.get("prices"):
            prices = self.limited.prices
            saved = Prices(())
            saved.restore(state["prices"])
            if not prices.limits or [x[:3:2] for x in prices.limits] == [x[:3:2] for x in saved.limits]:
                asked = prices.limits
                prices.restore(state["prices"])
                prices.limits = asked or prices.limits
        self._hold = Hold(**state.get("hold", {})) if state else Hold()
        if not state and self._has_no_first_rho:
            env = self.training_env
            episodic = renewal == "episode_end"
            limited = all(env.env_is_wrapped(TimeLimit)) and not any(env.env_is_wrapped(ContinuingWrapper))
            self._hold = Hold(episodic, uniform=episodic or (limited and renewal == "none"), released=False)

    @property
    def _has_no_first_rho(self) -> bool:
        return self.search.rule == "dinkelbach" and self.rho == 0

    def store_state(self) -> None:
        extra: Data = {
            "price": asdict(self._price),
            "chooses_gamma": self._discount.chosen,
            "hold": asdict(self._hold),
        }
        env = self.training_env
        normalizers = normalizers_of(env)
        scaling = Scaling.of(normalizers, Codec.of(env).observations.size) if normalizers else None
        extra["scaling"] = scaling and [each.tolist() for each in vars(scaling).values()]
        extra["cost"] = self._cost if isinstance(self._cost, str | int | float) else None
        if self.limited.prices.limits:
            extra["prices"] = self.limited.prices.state()
        self.model.nudging_state = {**self.ledger.state(), **extra}

    def _on_training_start(self) -> None:
        checks.check_evaluations(self.locals.get("callback"))
        checks.check_masks(self.model, self.training_env)
        total = self.locals["total_timesteps"]
        self._span = self.model.num_timesteps, total
        discount.refresh_target_often(self.model, total)
        shortest = max(SHORTEST_PHASE, SHORTEST_PER_WORKER * self.model.n_envs)
        self._length = self._phase_steps or max(min(total // PHASES, LONGEST_PHASE), shortest)
        # With no first ρ to go by, the first phase follows the running ratio: ρ = 0 would inflate values.
        self._follows = self._has_no_first_rho
        self._candidate: Any = None
        if take_statistics(self.training_env).restarts:
            self.best.begin_warm_up()
        self._begin_phase(self.rho)

    def _begin_phase(self, rho: float) -> None:
        GreedyStretch.end(self.model)
        self._looks_through = self._discount.looks_through(self.model)
        self._rewards: list[float] = []
        self._costs: list[float] = []
        self._bonuses: list[float] = []
        self._priced: list[float] = []
        self._exploring: GainStatistics | None = None
        self._set_rho(rho)
        if self.limited.prices.limits:
            charge = self.limited.prices.linear()
            self.training_env.env_method("set_prices", *charge)
            if self._stored is not None:
                self._stored.charge = charge
                self._stored.keep_measures(charge[0])
        if len(self.history) % (len(self.history) // 200 + 1) == 0:  # Copying a long history is not free.
            self.store_state()

    def _set_rho(self, rho: float) -> None:
        self._price.rho = rho
        self.training_env.env_method("set_rho", rho)

    def _on_rollout_start(self) -> None:
        self._rollout_splits: list[tuple[int, int]] = []
        self._running.begin_rollout()
        self._runs = self._pays_each_rollout_its_own_gain()

    def _pays_each_rollout_its_own_gain(self) -> bool:
        """Where an end is terminal, the noise of a rollout's ratio would become a prize or a fine for reaching it."""
        is_default = self.search.rule == "dinkelbach" and self._phase_steps is None
        is_endless = not (self._hold.episodic or self._hold.uniform or self.ledger.episodes)
        is_endless = is_endless and self.model.gamma < 1 and (self._looks_through or not self.ledger.splits)
        return self._stored is None and is_default and is_endless and (self._follows or bool(self.history))

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        rewards, costs = [info["original_reward"] for info in infos], [info["cost"] for info in infos]
        self._rewards += rewards
        self._costs += costs
        self.ledger.samples += len(infos)
        was_uniform = self._hold.uniform
        if was_uniform:
            self._hold.see(rewards, costs, infos)
        if self._has_bonus:
            self._bonuses += (bonuses := [info.get("paid_bonus", 0.0) for info in infos])
            rewards = [reward + bonus for reward, bonus in zip(rewards, bonuses, strict=True)]
        if self.limited.prices.limits:
            measures = self.limited.see(infos)
            real = rewards
            self._priced += (charges := [info["paid_price"] for info in infos])
            rewards = [reward - charge for reward, charge in zip(rewards, charges, strict=True)]
        if self.n_calls % CHECK_PAY_EVERY == 0:
            self._check_pay(rewards, costs)
        wrappers_rho = self.rho
        is_early = not self.ledger.history and (self._steps // len(infos)).bit_count() == 1
        if is_early or was_uniform != self._hold.uniform:
            self._fit_price(afresh=True)
            if self._follows and not self.ledger.history:
                self._set_rho(self._price.centre)
        self._pay(rewards, costs, wrappers_rho)
        if self._stored is not None:
            if self._priced:  # The buffer charges for the measures when it is read.
                self._stored.arriving = (real, costs)
                self._stored.arriving_measures = measures
            discount.mark_stored_splits(self.model.replay_buffer, infos, self._looks_through)
        elif self._looks_through:
            self._rollout_splits += discount.mark_rollout_splits(self.model.rollout_buffer, infos)
        return True

    def _pay(self, rewards: list[float], costs: list[float], wrappers_rho: float) -> None:
        if not self._hold.uniform:
            self._price.make_room(rewards, costs)
        if self._stored is not None:
            self._stored.arriving = rewards, costs
        elif self._normalized:
            self.locals["rewards"] /= self._price.unit
            self._running.note(wrappers_rho, self._price.unit * reward_scale(self.model))
        else:
            self.locals["rewards"][:] = list(map(self._price.pay, rewards, costs))
            self._running.note(self.rho, self._price.unit or 1.0)

    def _check_pay(self, rewards: list[float], costs: list[float]) -> None:
        is_dropped = self._stored is not None or not self._normalized
        if is_dropped and "outer reward" not in self._warned:
            normalizer = self.model.get_vec_normalize_env()
            arrived = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
            if caveat := checks.changed_pay(arrived.tolist(), rewards, costs, self.rho):
                self._note("outer reward", caveat)

    @property
    def _steps(self) -> int:
        """The steps of this phase so far."""
        return len(self._rewards)

    @property
    def _progress(self) -> float:
        start, end = self._span
        return (self.model.num_timesteps - start) / max(end - start, 1)

    def _fit_price(self, afresh: bool, held: bool | None = None) -> None:
        """Fit the unit to this phase's steps, around the ρ that they are paid at if that is held."""
        rewards, costs = np.array(self._rewards), np.array(self._costs)
        gain = float(rewards.sum() / costs.sum()) if costs.any() else self._price.centre
        held = self._hold.holds(gain) if held is None else held
        self._discount.for_episodes(self.model, held)
        if not self._hold.uniform:  # Otherwise the learner is left exactly as it would be without us.
            earned = rewards + self._bonuses if self._has_bonus else rewards
            earned = earned - self._priced if self._priced else earned
            self._price.fit(earned, costs, afresh=afresh, centre=0.0 if held else gain)

    def _on_rollout_end(self) -> None:
        earned = (
            np.subtract(self._rewards, self._priced).tolist()
            if self._runs and self._priced
            else self._rewards
        )
        repaid = self._runs and self._running.repay(self.model.rollout_buffer, earned, self._costs)
        if self._rollout_splits or repaid:
            last = self.locals["new_obs"], self.locals["dones"]
            discount.look_through_rollout(self.model, self._rollout_splits, *last)
        learns_off_policy = self._stored is not None and self.model.num_timesteps > self.model.learning_starts
        if self._exploring is not None:
            if self._steps - self._exploring.steps >= GREEDY_SHARE * self._length:
                self._end_phase()
        elif learns_off_policy and self._steps >= (1 - GREEDY_SHARE) * self._length:
            # Exploration lowers the measured gain, and an off-policy learner needs the greedy policy's.
            self._exploring = take_statistics(self.training_env)
            self._candidate = policy_with(self.model, weights_of(self.model.policy), self._candidate)
            GreedyStretch(self.model, self._candidate, math.ceil(GREEDY_SHARE * self._length))
        elif self._steps >= self._length:
            self._end_phase()

    def _on_training_end(self) -> None:
        if self._span == (0, 0):  # rl-zoo3 calls this even after the start was refused.
            return
        enough = 1 / 2 if self._stored is None else 1 - GREEDY_SHARE / 2
        if self._steps and (not self.history or self._steps >= enough * self._length):
            self._end_phase(dump=True)
        for unused in filter(None, [self._exploring, take_statistics(self.training_env)]):
            self.ledger.count(unused)
        self._exploring = None
        GreedyStretch.end(self.model)
        self.store_state()
        if self.warns_at_end:
            self._warn(self.ledger.caveats_by_kind() | self.limited.caveats)

    def _end_phase(self, dump: bool = False) -> None:
        last = take_statistics(self.training_env)
        parts = [last] if self._exploring is None else [self._exploring, last]
        exploring = Reading.of(parts[0], self.ledger.splits)
        greedy = None if self._exploring is None else Reading.of(last, self.ledger.splits)
        whole = GainStatistics.pooled(parts)
        self.ledger.count(whole)
        is_first = not self.history
        latest = self.ledger.close_phase(self.rho, exploring, greedy)
        self._hold.review(self.ledger, whole, self._costs, self._progress)
        rho = self.rho if latest is None else self.ledger.loop.begin()
        held = self._hold.holds(rho)
        self._fit_price(is_first, held)
        if self._priced:
            self.limited.end_phase(self._rewards, self._costs, self.model.n_envs, self.ledger.samples)
            for name, price in self.prices.items():
                self.logger.record(f"nudging/price of {name}", price)
        if latest is not None:
            if (greedy or self._stored is None) and self.limited.is_kept:
                self.best.offer(self._candidate if greedy else self.model.policy, latest, self._progress)
            self._discount.follow(self.model, whole.mean_cycle_steps)
            self._check_gamma(whole.mean_cycle_steps)
            logs.log_phase(self.model, self.history, whole, self.best_gain)
            # SB3 writes an off-policy log only when episodes end, and A2C's only every hundredth rollout.
            if dump or self._stored is not None or self.locals.get("log_interval") != 1:
                self.model.dump_logs()
            if self.verbose:
                print(logs.describe(self.history[-1]))
        if len(self.history) >= PATIENT_PHASES:
            self._warn()
        self._begin_phase(0.0 if held else rho)

    def _check_gamma(self, cycle_steps: float = math.nan) -> None:
        if "gamma" not in self._warned and (caveat := self._discount.warning(self.model.gamma, cycle_steps)):
            self._note("gamma", caveat)

    def _note(self, kind: str, caveat: str) -> None:
        self.ledger.notes[kind] = caveat
        self._warn({kind: caveat})

    def _warn(self, caveats: dict[str, str] | None = None) -> None:
        """Give each kind of warning once."""
        for kind, caveat in (caveats or self.ledger.caveats_by_kind()).items():
            if kind not in self._warned:
                self._warned.add(kind)
                warnings.warn(caveat, stacklevel=2)

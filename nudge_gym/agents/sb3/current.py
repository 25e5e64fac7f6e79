"""An SB3 learner that starts from today's rule, and returns that rule unless a paired trial shows it to be beaten.

An on-policy network is first fitted to the rule's actions, by behaviour cloning. An off-policy one is not, since its
first updates from an untrained critic would undo that.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import obs_as_tensor
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from nudge_gym.agents.method import Report, Result
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.sb3.run import SB3Run
from nudge_gym.agents.task import PROCESS_COPIES, Stated
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.core.batches import TRIAL_BATCHES
from nudge_gym.core.columns import row_of
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import Sums, difference_of
from nudge_gym.core.policy import Policy
from nudge_gym.core.portable import Data
from nudge_gym.core.transitions import Transitions
from nudge_gym.sampling import as_source
from nudge_gym.sampling.backtest import Backtest
from nudge_gym.sampling.paired import paired_trials
from nudge_gym.sampling.policies import as_policy
from nudge_gym.sampling.sb3.internals import move_to
from nudge_gym.sampling.sb3.trial import normalizer_frozen
from nudge_gym.sampling.sb3.vec_env import take_statistics
from nudge_gym.wrappers import NudgedRewardWrapper

WATCHED_SHARE = 0.1
MOST_WATCHED = 20_000
PAIRED_SHARE = 0.2
"""The parts of a budget in which the rule is watched, and tried beside the learnt policy. Judgements, not tuned."""
UPDATES = 300
BATCH = 256
STEP_SIZE = 3e-3
ENTROPY = 0.3
"""The cloning, by Adam. The weight of the entropy leaves a choice some room to explore. Judgements, not tuned."""
UNTRIED = "The learnt policy has had no paired trial, so the current rule is returned. Give more steps."


class FromCurrent(SB3Run):
    """Call ``start_from`` once it is made."""

    def start_from(self, current: object, cost: Cost) -> None:
        task = self._given
        if isinstance(task, NudgedRewardWrapper) and task.cost == "cost" and isinstance(task.env, Stated):
            task = task.env
        if isinstance(task, Stated) and cost == "cost":
            self._source = as_source(task.process, copies=PROCESS_COPIES)
        elif isinstance(task, VecEnv):
            self._source = as_source(self._env)
        else:
            self._source = as_source(task, cost=None if cost == "cost" else cost)
        self._rule = as_policy(current, self._source)
        self._paired: Data | None = None
        """The learnt policy's ``lead``, and the gain and interval of the policy that the trial chose."""

    @property
    def _keeps_rule(self) -> bool:
        return self._paired is None or not self._paired["lead"][0] > 0

    def result(self) -> Result:
        result = super().result()
        if self._paired is None:
            unknown = -math.inf, math.inf
            return replace(
                result,
                gain=math.nan,
                interval=unknown,
                improvement=unknown,
                caveats=(*result.caveats, UNTRIED),
            )
        description = result.description + (
            ". The current rule was not beaten, so it is returned" if self._keeps_rule else ""
        )
        interval, lead = tuple(self._paired["interval"]), tuple(self._paired["lead"])
        return replace(
            result, description=description, gain=self._paired["gain"], interval=interval, improvement=lead
        )

    @property
    def policy(self) -> object:
        return (
            partial(self.predict, deterministic=True, action_masks=None) if self._keeps_rule else self.learnt
        )

    @property
    def acting(self) -> Policy | None:
        return self._rule if self._keeps_rule else super().acting

    def predict(self, observation: object, deterministic: bool, action_masks: object) -> object:
        if not self._keeps_rule:
            return super().predict(observation, deterministic, action_masks)
        codec = self._source.codec

        def choose(rows: Rows, masks: Flags | None) -> Rows:
            return codec.choose(self._rule.fresh(), rows, masks)

        return codec.predict(choose, observation, action_masks)

    def exported(self) -> Data:
        if self._keeps_rule:
            raise ValueError(
                "The agent returns the current rule, which is code of yours. Export its simple_rule."
            )
        return super().exported()

    def learn(self, steps: int, tolerance: float | None, report: Report) -> None:
        """A run that is stopped early still gets a trial, in proportion to the steps that it took."""
        if not steps:
            return
        began = self.num_timesteps
        rng = np.random.default_rng(None if self._seed is None else [self._seed, began])
        self._paired = None
        if not began and isinstance(self.model, OnPolicyAlgorithm) and not self.learnt.has_memory:
            self._clone(min(int(WATCHED_SHARE * steps), MOST_WATCHED), rng)
        super().learn(int((1 - PAIRED_SHARE) * steps) - (self.num_timesteps - began), tolerance, report)
        self._try_beside_rule(int((self.num_timesteps - began) * PAIRED_SHARE / (1 - PAIRED_SHARE)), rng)

    def _clone(self, steps: int, rng: np.random.Generator) -> None:
        source = self._source
        codec = source.codec
        if steps < source.copies:
            return
        seen: list[Transitions] = []
        source.restart(seed=int(rng.integers(2**31)))
        source.run(self._rule.fresh(), Sums(source.copies, steps // source.copies), seen.append)
        self._take_back(source.copies * len(seen))
        observations = codec.observations.batch(np.vstack([step.observation for step in seen]))
        actions = codec.actions.batch(
            np.vstack([step.action for step in seen]).clip(codec.actions.low, codec.actions.high)
        )
        if normalizer := self.learnt.normalizer:
            if normalizer.norm_obs:
                for key in normalizer.norm_obs_keys or [None]:
                    running = normalizer.obs_rms if key is None else normalizer.obs_rms[key]
                    running.update(observations if key is None else observations[key])
            observations = normalizer.normalize_obs(observations)
        network = self.model.policy
        optimizer = torch.optim.Adam(network.parameters(), STEP_SIZE)
        for batch in rng.integers(len(actions), size=(UPDATES, BATCH)):
            inputs = obs_as_tensor(row_of(observations, batch), network.device)
            wanted = torch.as_tensor(actions[batch] - self.start, device=network.device).float()
            _, log_chances, entropy = network.evaluate_actions(inputs, wanted)
            optimizer.zero_grad()
            (-(log_chances if entropy is None else log_chances + ENTROPY * entropy).mean()).backward()
            optimizer.step()

    def _try_beside_rule(self, steps: int, rng: np.random.Generator) -> None:
        source = self._source
        if backtest := Backtest.of(source.env):
            rule, learnt = backtest.held_back(self._rule), backtest.held_back(self.learnt)
        elif steps // 2 < TRIAL_BATCHES * source.copies:
            return
        else:
            before = source.steps
            with normalizer_frozen(
                unwrap_vec_normalize(self._env) if isinstance(self._env, VecEnv) else None
            ):
                trials = paired_trials(
                    [self._rule, self.learnt], source, steps // 2, int(rng.integers(2**31))
                )
            self._take_back(source.steps - before)
            rule, learnt = (each.estimate for each in trials)
        lead = difference_of(learnt, rule).interval
        chosen = learnt if lead[0] > 0 else rule
        self._paired = {"lead": lead, "gain": chosen.gain, "interval": chosen.interval}

    def _take_back(self, steps: int) -> None:
        """Count some steps of the source, which may have moved the model's own environment."""
        self.ledger.samples += steps
        take_statistics(self.model.get_env())
        move_to(self.model, None)

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        snapshot.data["paired"] = self._paired
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._paired = snapshot.data["paired"]

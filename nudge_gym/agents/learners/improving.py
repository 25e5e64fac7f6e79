"""A learner that starts from a user's rule, and returns that rule unless its own policy is shown to be better."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.saving import Snapshot
from nudge_gym.core.columns import Rows
from nudge_gym.core.masks import Flags
from nudge_gym.core.policy import Policy
from nudge_gym.sampling import Source, as_policy
from nudge_gym.sampling.paired import paired_trials

TRIAL_SHARE, PAIRED_SHARE = 0.25, 0.8
"""The share of a budget that is kept for trials, and the share of that which chooses. The rest measures the choice."""
LEAST_LENGTH = 200
"""The steps of each copy under each policy. A shorter trial favours a policy that puts its troubles off."""
MOST_TRIAL = 4_000_000
"""The most steps that are kept for trials, which tell policies apart to far less than a percent."""


class Improving(Learner):
    """``inner`` steps ``source``, and has a ``guide`` to explore by and a policy, ``acting``, on rows."""

    estimates_optimum, trial_share = False, TRIAL_SHARE

    def __init__(self, inner: Any, current: Any) -> None:
        self._inner, self.stride, self.source = inner, inner.stride, inner.source
        self._rule = inner.guide = as_policy(current, inner.source)
        self.is_better, self.improvement = False, (-math.inf, math.inf)

    @property
    def description(self) -> str:  # type: ignore[override]
        if self.is_better:
            return f"{self._inner.description}. A paired trial showed its policy to be better than the current rule"
        is_tried = math.isfinite(self.improvement[1])
        why = (
            "did not show the learnt policy to be better" if is_tried else "could not judge the learnt policy"
        )
        return f"{self._inner.description}. The current rule is returned, because a paired trial {why}"

    @property
    def steps(self) -> int:
        return self._inner.steps

    @property
    def earned(self) -> tuple[float, float]:
        return self._inner.earned

    @property
    def acting(self) -> Policy:
        return self._inner.acting if self.is_better else self._rule

    @property
    def policy(self) -> Any:
        codec = self.source.codec
        if self.is_better or not codec.can_list:
            return self._inner.policy if self.is_better else self.act
        rows = codec.observations.numbered(np.arange(codec.observations.count))
        return codec.actions.listed(codec.actions.numbers(self._by_rule(rows, None)))

    def act(self, observation: Any, action_masks: Any = None) -> Any:
        if self.is_better:
            return self._inner.act(observation, action_masks)
        return self.source.codec.predict(self._by_rule, observation, action_masks)

    def exported(self) -> dict[str, Any]:
        if not self.is_better:
            raise ValueError(
                "The agent returns the current rule, which is code of yours. Export its simple_rule."
            )
        return dict(self._inner.exported())

    def trial_steps(self, budget: int) -> int:
        return min(int(TRIAL_SHARE * budget), MOST_TRIAL)

    def phase_length(self, budget: int) -> int:
        return self._inner.phase_length(budget - self.trial_steps(budget))

    def begin(self, rho: float, steps: int) -> None:
        self.is_better, self.improvement = False, (-math.inf, math.inf)
        self._inner.begin(rho, steps)

    def train(self, env: Any, steps: int) -> None:
        self._inner.train(env, steps)

    def value(self) -> Finding | None:
        finding = self._inner.value()
        return finding and replace(
            finding, caveats=()
        )  # Those of the policy that is returned come with its trial.

    def choose(self, steps: int) -> None:
        each, learnt = int(PAIRED_SHARE * steps / 2), self._inner.acting
        if each >= LEAST_LENGTH * self.stride and learnt is not None:
            seed = int(self._inner.rng.integers(2**31))
            own = paired_trials([self._rule, learnt], self.source, each, seed)[1]
            lead = own.difference
            # A policy that has not settled may still be on its way to a far worse gain.
            is_sound = not (own.estimate.caveats or lead.caveats)
            self.improvement = lead.interval if is_sound or lead.interval[1] < 0 else (-math.inf, math.inf)
            self.is_better = self.improvement[0] > 0
        if not self.is_better:
            self.source.restart()  # The learnt policy may have run away.

    def snapshot(self) -> Snapshot:
        inner = self._inner.snapshot()
        return Snapshot({"inner": inner.data, "improvement": self.improvement}, inner.arrays)

    def restore(self, snapshot: Snapshot) -> None:
        self._inner.restore(Snapshot(snapshot.data["inner"], snapshot.arrays))
        low, high = snapshot.data["improvement"]
        self.improvement, self.is_better = (low, high), low > 0

    @contextmanager
    def _on_trial(self) -> Iterator[tuple[Policy, Source]]:
        yield self.acting, self.source

    def _by_rule(self, rows: Rows, masks: Flags | None) -> Rows:
        self._rule.starts = True
        return self._rule(rows, self.source.codec.masks.all_allowed(len(rows)) if masks is None else masks)

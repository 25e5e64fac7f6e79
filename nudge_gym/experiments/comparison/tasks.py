"""A task in a comparison: how a worker makes it, and what identifies it in the store."""

import copy
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from nudge_gym.core.costs import Cost
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.envs.tasks import make_task
from nudge_gym.experiments.calls import with_settings
from nudge_gym.experiments.identity import fingerprint, value_stamp
from nudge_gym.experiments.scoring import Scorer
from nudge_gym.models import SMDP, Process
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.renewal import is_bare


@dataclass(frozen=True)
class Task:
    label: str
    make: Callable[[], Any] = field(repr=False)
    cost: Cost
    fingerprint: str
    optimum: float | None

    @classmethod
    def of(cls, label: str, given: Any, cost: Cost = "cost") -> "Task":
        """For a name, a file, a model, a process, an environment or a function that makes one.

        It takes one step, to fail now if the task has no cost.
        """
        if isinstance(given, str | os.PathLike):
            given = make_task(*with_settings(os.fspath(given)))
        elif isinstance(given, SMDP):
            given = gymnasium.make("TabularSMDP-v0", model=given)
        elif isinstance(given, Process):
            given = gymnasium.make("Process-v0", process=given)
        env = given() if callable(given) else given
        if not isinstance(env, gymnasium.Env):
            raise TypeError(f"The task {label} must be, or make, one Gymnasium environment, not {env!r}.")
        stamps = [fingerprint(env), value_stamp(cost)]
        if callable(given):
            make = given
            stamps.append(value_stamp(given))
        elif env.spec is not None and not env.spec.additional_wrappers:
            make = partial(gymnasium.make, env.spec)
        else:
            make = partial(copy.deepcopy, copy.deepcopy(env))
            stamps.append(value_stamp(env))
        probe = NudgedRewardWrapper(make() if env is given else env, recurrent_state="none", cost=cost)
        mask = probe.reset(seed=0)[1].get("action_mask")
        actions = probe.action_space
        actions.seed(0)
        if isinstance(actions, gymnasium.spaces.Discrete) and mask is not None:
            probe.step(int(np.argmax(mask) + actions.start))
        else:
            probe.step(actions.sample())
        optimum = Scorer(env).optimum if cost == "cost" else None
        return cls(label, make, cost, hashlib.sha256(repr(stamps).encode()).hexdigest(), optimum)

    def kept(self) -> tuple[Any, Scorer]:
        """The environment that this process made first, and its scorer, whose one solve serves every run."""
        if self.fingerprint not in _kept:
            _kept.clear()
            env = self.make()
            _kept[self.fingerprint] = env, Scorer(env)
        return _kept[self.fingerprint]

    def fresh(self) -> Any:
        """An environment for one run. Building a table is slow, so ours are shared between runs."""
        kept, _ = self.kept()
        is_ours = isinstance(kept.unwrapped, TabularEnv) and type(kept.unwrapped).__module__.startswith(
            "nudge_gym."
        )
        return copy.copy(kept.unwrapped) if is_ours and is_bare(kept) else self.make()


_kept: dict[str, tuple[Any, Scorer]] = {}

"""What a wrapper inside a worker must know of, or tell, the Stable-Baselines3 code around it.

SB3 has no hook for these, and the model may have no callback of ours. Nothing here imports SB3.
"""

import inspect
import sys
import warnings
from functools import wraps
from traceback import walk_stack
from typing import TypeVar

from nudge_gym.core.arrays import Flags
from nudge_gym.core.columns import row_of
from nudge_gym.core.costs import Info

LONG_EPISODE = 10_000
"""An evaluation that has waited this many steps for its first episode has lasted a second or two, and may never end."""
EVALUATION_REMEDY = (
    "Use GainEvalCallback, which takes a number of steps and ranks by gain. In rl-zoo3, also pass "
    "--eval-freq -1."
)
RESUMING_REMEDY = "Pass a new one, which takes up the model's own ρ: model.learn(steps, NudgingCallback())."
Observations = TypeVar("Observations")


def warn_if_sb3_waits() -> None:
    """Warn if the caller is SB3's ``evaluate_policy``, and it has not yet seen an episode end."""
    for frame, _ in walk_stack(inspect.currentframe()):
        counts = frame.f_locals.get("episode_counts") if frame.f_code.co_name == "evaluate_policy" else None
        if counts is not None and not counts.any():
            warnings.warn(
                f"SB3's EvalCallback or evaluate_policy counts episodes, and none has ended in {LONG_EPISODE:,} "
                f"steps. On a task that never ends it will wait for ever. {EVALUATION_REMEDY}",
                stacklevel=3,
            )


class _CheckOnArrival:
    """Unpickling it runs the check, in the process that a ``SubprocVecEnv`` worker has sent it to."""

    def __reduce__(self) -> tuple[object, tuple[()]]:
        return refuse_resuming_unpaid, ()


def refuse_resuming_unpaid() -> Info:
    """Refuse to train at ρ = 0 a model that had a ``NudgingCallback``. A wrapper with no ρ calls this once.

    A worker in another process cannot see the model. It gets an entry for its ``info``, which makes the check there.
    """
    remedy = RESUMING_REMEDY
    for frame, _ in walk_stack(inspect.currentframe()):
        name = frame.f_code.co_name
        if name in ("on_step", "on_rollout_start", "on_rollout_end"):
            break  # A callback is stepping an environment of its own.
        if frame.f_globals.get("__name__") == "stable_baselines3.common.vec_env.subproc_vec_env":
            if name == "_worker":
                return {"nudging_check": _CheckOnArrival()}
            remedy = (
                f"{RESUMING_REMEDY} Make the workers again first, since they are in the middle of a step."
            )
        model = frame.f_locals.get("self") if name == "collect_rollouts" else None
        if model is not None and vars(model).get("nudging_state"):
            raise ValueError(
                f"This model was trained with a NudgingCallback, and would now go on at ρ = 0. {remedy}"
            )
    return {}


def keep_frames_at_splits() -> None:
    """Make ``VecFrameStack`` go on through a split, which SB3 takes for an episode's end. No other step is affected."""
    module = sys.modules.get("stable_baselines3.common.vec_env.stacked_observations")
    if module is None or "__wrapped__" in vars(module.StackedObservations.update):
        return
    original = module.StackedObservations.update

    @wraps(original)
    def update(
        self: object, observations: Observations, dones: Flags, infos: list[Info]
    ) -> tuple[Observations, list[Info]]:
        splits = [
            n
            for n, info in enumerate(infos)
            if info.get("inner_terminated") is False and not info["inner_truncated"]
        ]
        if splits:
            dones = dones.copy()
            dones[splits] = False
        stacked, infos = original(self, observations, dones, infos)
        for worker in splits:
            infos[worker]["terminal_observation"] = row_of(stacked, worker)
        return stacked, infos

    module.StackedObservations.update = update

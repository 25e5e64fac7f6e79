"""How far ahead the learner looks: choosing γ, and saying when it biases the result."""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.buffers import NStepReplayBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import obs_as_tensor

from nudge_gym.core.costs import Info
from nudge_gym.sampling.policies import remembers

SB3_DEFAULT = 0.99
"""A model with this γ is taken to have had none chosen for it."""
SHORTEST_FAIR = 0.98
"""A lower γ looks fewer than 50 steps ahead."""
LEAST_WEIGHT = 0.75
"""A cycle's last step should count at least this much as its first."""
HORIZON_CYCLES = 4
"""The horizon 1 / (1 − γ) spans this many cycles, so that discounting hardly distorts one."""
HORIZON_STEPS = (100, 1000)
"""It is never shorter than SB3's own, nor so long that values learn too slowly."""
SB3_TARGET_INTERVAL = 10_000
"""DQN's default, which was set for runs of millions of steps."""
SHORTEST_TARGET_INTERVAL = 250
TARGET_COPIES = 100
"""Each copy of the target carries values one step back, so a run needs many, but with time to fit each."""


@dataclass
class Discount:
    """How a model's γ is set and judged.

    With γ = 1 a cycle's end is terminal, as in the paper. An error in ρ, times the cost of a whole cycle,
    then becomes a prize or a fine for reaching the recurrent state, and a noisy learner steers by it. So by
    default the learner looks through a split to the next value, with a horizon of a few cycles. An
    episode's own end is always terminal.
    """

    renewal: str
    chosen: bool
    """Whether γ is ours to choose, and not the user's."""

    def start(self, model: Any, gamma: float | None) -> None:
        if gamma is not None:
            set_gamma(model, gamma)

    def for_episodes(self, model: Any, held: bool) -> None:
        """Whole episodes are not discounted, except while ρ is held: plain rewards have no bounded sum."""
        if self.chosen and self.renewal == "episode_end":
            set_gamma(model, SB3_DEFAULT if held else 1.0)

    def follow(self, model: Any, cycle_steps: float) -> None:
        if self.chosen and self._has_recurrent_state and math.isfinite(cycle_steps):
            horizon = min(max(HORIZON_CYCLES * cycle_steps, HORIZON_STEPS[0]), HORIZON_STEPS[1])
            set_gamma(model, 1 - 1 / horizon)

    def looks_through(self, model: Any) -> bool:
        has_memory = remembers(model)  # Which a split wipes.
        return self._has_recurrent_state and model.gamma < 1 and not has_memory

    def warning(self, gamma: float, cycle_steps: float = math.nan) -> str | None:
        """Why the user's γ is unsound here, if it is."""
        if self.chosen:
            return None
        if self.renewal == "none" and gamma == 1:
            return "gamma=1 with no recurrent state lets values drift without bound. Use 0.99, or name one."
        remedy = "Leave gamma at its default."
        if gamma < SHORTEST_FAIR:
            return (
                f"gamma={gamma:g} looks only about {1 / (1 - gamma):.0f} steps ahead, which biases the "
                f"policy towards early rewards and away from the best gain. {remedy}"
            )
        if gamma < 1 and gamma**cycle_steps < LEAST_WEIGHT:
            return (
                f"gamma={gamma:g} weighs the end of a cycle of {cycle_steps:.0f} steps by "
                f"{gamma**cycle_steps:.2f}, which biases the policy towards early rewards. {remedy}"
            )
        return None

    @property
    def _has_recurrent_state(self) -> bool:
        return self.renewal not in ("none", "episode_end")


def set_gamma(model: Any, gamma: float) -> None:
    """Buffers keep a copy of γ for their returns."""
    model.gamma = gamma
    if isinstance(model, OnPolicyAlgorithm):
        model.rollout_buffer.gamma = gamma
    elif isinstance(model, OffPolicyAlgorithm) and "gamma" in model.replay_buffer_kwargs:
        cast(NStepReplayBuffer, model.replay_buffer).gamma = gamma
        model.replay_buffer_kwargs = {**model.replay_buffer_kwargs, "gamma": gamma}


def mark_stored_splits(buffer: Any, infos: list[Info], looks_through: bool) -> None:
    """Have a replay buffer store this step's splits as time limits, after which SB3 goes on to the next value."""
    splits = [looks_through and info["recurrent"] for info in infos]
    for info in compress(infos, splits):
        info["TimeLimit.truncated"] = True
    if not buffer.handle_timeout_termination:  # It records no time limits, but obeys those written for it.
        buffer.timeouts[buffer.pos] = [
            split and not info["inner_truncated"] for split, info in zip(splits, infos, strict=True)
        ]


def mark_rollout_splits(buffer: Any, infos: list[Info]) -> list[tuple[int, int]]:
    """This step's splits, as (step, worker). One that falls on a time limit is left to SB3, as that."""
    splits = []
    for worker, info in enumerate(infos):
        if info["recurrent"] and info["inner_truncated"]:
            info["TimeLimit.truncated"] = True
        elif info["recurrent"]:
            splits.append((buffer.pos, worker))
    return splits


def look_through_rollout(model: Any, splits: list[tuple[int, int]], observations: Any, dones: Any) -> None:
    """Compute a full rollout's returns again, as if these (step, worker) splits had ended no episode."""
    buffer = model.rollout_buffer
    unsplit = np.ones(buffer.episode_starts.shape, dtype=bool)
    if splits:
        unsplit[tuple(np.transpose(splits))] = False
    buffer.episode_starts[1:] *= unsplit[:-1]
    buffer.compute_returns_and_advantage(
        last_values=values_of(model, observations), dones=dones & unsplit[-1]
    )


def values_of(model: Any, observations: Any) -> torch.Tensor:
    """An on-policy model's values. MaskablePPO does not show callbacks its own last ones."""
    with torch.no_grad():
        return model.policy.predict_values(obs_as_tensor(observations, model.device))


def refresh_target_often(model: Any, total_steps: int) -> None:
    """DQN and its kin see one step further per copy to the target network. SB3's default suits Atari's long runs."""
    if getattr(model, "target_update_interval", None) == SB3_TARGET_INTERVAL and model.tau == 1:
        interval = max(total_steps // TARGET_COPIES, SHORTEST_TARGET_INTERVAL)
        model.target_update_interval = min(interval, SB3_TARGET_INTERVAL)

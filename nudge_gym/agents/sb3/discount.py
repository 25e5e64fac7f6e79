"""Choosing γ, and saying when it biases the result."""

import math
from typing import Any

SB3_DEFAULT = 0.99
SHORTEST_FAIR = 0.98
"""A lower γ looks fewer than 50 steps ahead."""
LEAST_WEIGHT = 0.8
"""A cycle's last step should count at least this much as its first."""


def choose_gamma(model: Any, splits: bool) -> float:
    """1 within cycles, unless the model was given a γ of its own."""
    return 1.0 if splits and model.gamma == SB3_DEFAULT else model.gamma


def set_gamma(model: Any, gamma: float) -> None:
    """Buffers keep a copy of γ for their returns."""
    model.gamma = gamma
    for name in ("rollout_buffer", "replay_buffer"):
        if hasattr(getattr(model, name, None), "gamma"):
            getattr(model, name).gamma = gamma
    if "gamma" in getattr(model, "replay_buffer_kwargs", {}):
        model.replay_buffer_kwargs = {**model.replay_buffer_kwargs, "gamma": gamma}


def gamma_warning(gamma: float, splits: bool, cycle_steps: float = math.nan) -> str | None:
    """Why this γ is unsound here, if it is."""
    if not splits and gamma == 1:
        return "gamma=1 with no recurrent state lets values drift without bound. Use 0.99, or name one."
    remedy = "Use gamma=1." if splits else "Use gamma=0.99 or more."
    if gamma < SHORTEST_FAIR:
        return (
            f"gamma={gamma:g} looks only about {1 / (1 - gamma):.0f} steps ahead, which biases the policy "
            f"towards early rewards and away from the best gain. {remedy}"
        )
    if splits and gamma**cycle_steps < LEAST_WEIGHT:
        return (
            f"gamma={gamma:g} weighs the end of a cycle of {cycle_steps:.0f} steps by "
            f"{gamma**cycle_steps:.2f}, which biases the policy towards early rewards. {remedy}"
        )
    return None

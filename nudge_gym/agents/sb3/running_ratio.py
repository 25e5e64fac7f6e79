"""Paying each rollout at the gain that it earned itself.

A policy gradient wants the ρ of the very policy that it improves. A ρ from the last phase lags behind that, and while
it is too low, long actions look better than they are.
"""

import math
from typing import Any

import numpy as np

MEMORY = 500
"""Earlier steps fade over this many, so that a short rollout has enough of them for a ratio."""


class RunningRatio:
    """Notes how each step of a rollout was paid, and puts that right once the rollout's gain is known."""

    def __init__(self) -> None:
        self._reward = self._cost = 0.0
        self._paid: list[tuple[float, float]] = []

    def begin_rollout(self) -> None:
        self._paid = []

    def note(self, rho: float, unit: float) -> None:
        """The latest step of every worker was paid (r − ρk) / unit."""
        self._paid.append((rho, unit))

    def repay(self, buffer: Any, rewards: list[float], costs: list[float]) -> bool:
        """Correct a full buffer, whose steps end these lists. Says whether its returns are now out of date."""
        steps = buffer.rewards.size
        if len(self._paid) != len(buffer.rewards):
            return False
        kept, spent = math.exp(-steps / MEMORY), np.reshape(costs[-steps:], buffer.rewards.shape)
        self._reward = kept * self._reward + sum(rewards[-steps:])
        self._cost = kept * self._cost + float(spent.sum())
        if not self._cost:
            return False
        rhos, units = np.transpose(self._paid)
        buffer.rewards += ((rhos - self._reward / self._cost) / units)[:, None] * spent
        return True

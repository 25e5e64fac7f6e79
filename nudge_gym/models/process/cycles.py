"""Finding the cycle of a process that does not state one, from a clock in its state."""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nudge_gym.core.repeats import SHORTEST, is_recording
from nudge_gym.models.process.simulator import COST, REWARD, Simulator

COPIES, GLANCE = 3, 12
"""A clock moves alike in this many copies, which draw and act differently, and is seen to move within so many steps."""
LONGEST, MOST_SECONDS = 20_160, 5.0
"""A clock is followed for at most the minutes of a fortnight, and for at most this much processor time."""


class Clock(NamedTuple):
    """One round of the variables that neither chance nor actions affect.

    Attributes:
        is_recording: Whether the rewards follow it as raggedly as recorded data would.
    """

    steps: int
    period: float
    is_recording: bool


def period_of(simulator: Simulator) -> float | None:
    """The process's period in units of cost: as it was stated, or else that of its clock, if it has one."""
    stated = getattr(simulator.process, "period", None)
    clock = None if stated else clock_of(simulator)
    return stated or (clock and clock.period)


def looped_steps(simulator: Simulator) -> int | None:
    """The length of the recording that a process seems to play in a loop, unless it states a period."""
    clock = None if getattr(simulator.process, "period", None) else clock_of(simulator)
    return clock.steps if clock and clock.is_recording else None


def clock_of(simulator: Simulator) -> Clock | None:
    if "clock" not in vars(simulator):
        vars(simulator)["clock"] = None
        with suppress(Exception):  # Arbitrary actions may lead where the step fails. A real run will say so.
            vars(simulator)["clock"] = _find(simulator)
    return vars(simulator)["clock"]


def _find(simulator: Simulator) -> Clock | None:
    rng = np.random.default_rng(0)
    start = np.asarray(simulator.start, float)
    rows = np.tile(start, (COPIES, 1))
    shared = np.ones(len(start), bool)
    moved = np.zeros(len(start), bool)
    cost = 0.0
    deadline = time.process_time() + MOST_SECONDS
    for step in range(1, LONGEST + 1):
        rows, figures = _step(simulator, rows, _any_actions(simulator, rng), rng)
        cost += figures[:, COST].mean()
        shared &= (rows == rows[0]).all(axis=0)
        is_away = ~np.isclose(rows[0], start, 1e-9, 1e-9)
        moved |= is_away
        if (
            not (shared & moved).any() and (step >= GLANCE or not shared.any())
        ) or time.process_time() > deadline:
            return None
        if (shared & moved).any() and not (shared & is_away).any() and step > 1:
            return (
                Clock(step, cost, _is_recording(simulator, step))
                if _comes_round(simulator, rows, shared, step)
                else None
            )
    return None


def _comes_round(simulator: Simulator, rows: np.ndarray, shared: np.ndarray, steps: int) -> bool:
    """A short round may be chance, so it has to repeat for a while."""
    rng = np.random.default_rng(1)
    first = rows[0, shared]
    for step in range(1, (8 * GLANCE // steps) * steps + 1):
        rows = _step(simulator, rows, _any_actions(simulator, rng), rng)[0]
        if step % steps == 0 and not np.allclose(rows[:, shared], first, 1e-9, 1e-9):
            return False
    return True


def _is_recording(simulator: Simulator, steps: int) -> bool:
    """Judged under one action, so that only the clock and chance move the rewards."""
    if steps < SHORTEST:
        return False
    rng = np.random.default_rng(2)
    rows = np.tile(simulator.start, (COPIES, 1))
    action = _any_actions(simulator, rng)[:1] * COPIES
    rewards = np.empty((COPIES, steps))
    for step in range(steps):
        rows, figures = _step(simulator, rows, action, rng)
        rewards[:, step] = figures[:, REWARD]
    return is_recording(rewards)


def _any_actions(simulator: Simulator, rng: np.random.Generator) -> list[object]:
    vectors = simulator.process.vectors
    if vectors is None:
        return [simulator.labels[each] for each in rng.integers(len(simulator.labels), size=COPIES)]
    low = np.clip(vectors.low, -1e3, None)
    parts = rng.uniform(low, np.clip(vectors.high, None, low + 2e3), (COPIES, len(low)))
    return simulator.action_labels(np.rint(parts) if not vectors.real else parts)


def _step(
    simulator: Simulator, rows: np.ndarray, actions: list[object], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """In plain Python, since most processes show within a few steps that they have no clock."""
    keys = rng.bit_generator.random_raw(COPIES).tolist()
    after, figures = zip(*map(simulator.plain_step, rows.tolist(), actions, keys), strict=True)
    return np.array(after, float), np.array(figures)

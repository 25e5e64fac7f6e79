"""A phase in SB3's logger, and so in TensorBoard."""

import math
from collections.abc import Sequence
from typing import Any

from nudge_gym.agents.method import Phase
from nudge_gym.wrappers.statistics import GainStatistics


def log_phase(model: Any, history: Sequence[Phase], statistics: GainStatistics, best_gain: float) -> None:
    phase = history[-1]
    figures = {
        "phase": len(history),
        "rho": phase.rho,
        "gain": phase.gain,
        "gain_low": phase.interval[0],
        "gain_high": phase.interval[1],
        "phase_gain": statistics.gain,
        "best_gain": best_gain,
        "bracket_low": phase.bracket[0],
        "bracket_high": phase.bracket[1],
        "gamma": model.gamma,
        "cycles": statistics.cycles,
        "cycle_reward": statistics.mean_cycle_reward,
        "cycle_cost": statistics.mean_cycle_cost,
        "cycle_steps": statistics.mean_cycle_steps,
    }
    for name, figure in figures.items():
        if math.isfinite(figure):
            model.logger.record(f"nudging/{name}", figure)


def describe(phase: Phase) -> str:
    low, high = phase.interval
    return f"{phase.samples:,} steps: rho {phase.rho:.5g}, gain {phase.gain:.5g} ({low:.5g} to {high:.5g})"

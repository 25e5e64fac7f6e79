"""The gain at each level of a limit, learnt from one growing set of samples."""

import warnings
from collections.abc import Sequence
from typing import Any

from nudge_gym.agents.agent import OptimalNudgingAgent, run_of
from nudge_gym.core.checks import whole_number

FIRST_SHARE = 0.4
"""The first level starts from no samples, so it gets this share of the budget besides its own."""


def learnt_rows(
    task: Any, side: str, name: str, levels: Sequence[float], steps: Any, **options: Any
) -> list[dict[str, Any]]:
    """A row for each level. Neighbouring levels are learnt in turn, so that each starts near its price."""
    budget, order = whole_number(steps, "steps", len(levels)), sorted(set(levels), reverse=side == "at_most")
    options[side] = {**(options.get(side) or {}), name: order[0]}
    agent, rows = OptimalNudgingAgent(task, **options), dict[float, dict[str, Any]]()
    run: Any = run_of(agent)
    for level in order:
        sign = 1 if side == "at_most" else -1
        run.set_limits(
            [x._replace(level=level) if (x.name, x.sign) == (name, sign) else x for x in run.limits]
        )
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            agent.learn(int(budget * ((1 - FIRST_SHARE) / len(order) + FIRST_SHARE * (not rows))))
        if agent.interrupted:
            raise KeyboardInterrupt
        for note in notes:
            warnings.warn(f"At {name} = {level:g}: {note.message}", stacklevel=3)
        low, high = agent.estimate.interval if agent.estimate else (float("-inf"), float("inf"))
        measures = {f"measure: {key}": each.gain for key, each in agent.measures.items()}
        rows[level] = {name: level, "gain": agent.gain, "low": low, "high": high, **measures}
        rows[level] |= {"price": agent.prices[name], "caveats": " ".join(agent.caveats)}
    return [rows[level] for level in levels]

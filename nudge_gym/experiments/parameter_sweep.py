"""The best gain, policy and measures at each value of one of a task's parameters."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from nudge_gym.agents.agent import OptimalNudgingAgent
from nudge_gym.agents.limits.run import LimitedRun
from nudge_gym.agents.rules.entry import listed_model
from nudge_gym.agents.task import Environment
from nudge_gym.core.checks import whole_number
from nudge_gym.core.limits import limits_of
from nudge_gym.core.portable import Data
from nudge_gym.envs.tasks import find_model, make_task
from nudge_gym.experiments.plots import check_picture, plot_curves
from nudge_gym.experiments.workers import finished
from nudge_gym.models import InfeasibleError, simple_rule, solve
from nudge_gym.models.errors import warn
from nudge_gym.models.policies import model_of

if TYPE_CHECKING:
    import pandas as pd

MOST_VALUES = 10_000
"""More values are probably a slip in a range."""
FIRST_SHARE = 0.4
"""The first level starts from no samples, so it gets this share of the budget besides its own."""
LEARNING_STEPS = 1_000_000
"""As for ``nudge-gym train``."""


def sweep(
    task: Any,
    parameter: str,
    values: Iterable[Any],
    *,
    settings: Mapping[str, Any] | None = None,
    plot: str | os.PathLike[str] | None = None,
    limit: str | None = None,
    steps: int | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Solve a task at each value of a parameter, or find its gain at each level of a limit.

    Args:
        task: An environment id, ``module:function``, or a function that takes the parameter by name and gives a
            process, a model or an environment. With ``limit``, also any of those three itself.
        parameter: Its name.
        values: The values to try.
        settings: Other parameters of the task, which stay fixed.
        plot: A picture to write, of the gain and the measures.
        limit: ``"at_most"`` or ``"at_least"``, if the parameter is a measure and the values are its levels.
        steps: With ``limit``, learn from this many samples in all, which the levels share. A task that has no model
            gets a million by default.
        **options: For ``solve`` or ``OptimalNudgingAgent``, such as ``minimize`` or ``at_least``.

    Returns:
        A row for each value: the parameter, ``gain``, each measure, whether the policy ``changed`` from the row
        before in a state that both have, and its ``rule``. Where the levels cannot be met, the gain is NaN.
        A learnt row has the gain's ``low`` and ``high``, the limit's ``price`` and any ``caveats`` instead of a rule.
    """
    import pandas as pd

    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not 1 <= len(values) <= MOST_VALUES:
        raise ValueError(f"A sweep takes from 1 to {MOST_VALUES:,} values, not {len(values):,}.")
    if plot is not None:
        check_picture(plot)
    rows = []
    before: Mapping[object, object] = {}
    taken = parameter, "gain", "changed", "rule"
    if parameter in taken[1:]:
        raise ValueError(f"The table has a column {parameter!r} of its own. Give the parameter another name.")
    if limit not in (None, "at_most", "at_least") or (limit is None and steps is not None):
        raise ValueError(f"limit is 'at_most' or 'at_least', and steps needs it. It was {limit!r}.")
    model: Any = None
    if limit is not None:
        for value in values:
            limits_of(None, {parameter: value})
        if isinstance(task, str) or callable(task):
            task = (
                make_task(task, dict(settings or {})) if isinstance(task, str) else task(**(settings or {}))
            )
        if steps is not None or (model := listed_model(task, lambda state: None)) is None:
            table = pd.DataFrame(
                _learnt_rows(task, limit, parameter, values, steps or LEARNING_STEPS, **options)
            )
            if plot is not None:
                plot_curves(
                    plot, f"limit on {parameter}", values, table[["gain", "price"]].to_dict("list"), []
                )
            return table
    for value in values:
        given = {**(settings or {}), parameter: value}
        if limit is None:
            model = find_model(task, given) if isinstance(task, str) else model_of(task(**given))
        else:
            options[limit] = {**(options.get(limit) or {}), parameter: value}
        try:
            best = solve(model, **options)
        except InfeasibleError as error:
            warn(f"At {parameter} = {value}: {error}")
            rows.append({parameter: value, "gain": np.nan, "changed": False, "rule": str(error)})
            continue
        policy = best.labelled_policy
        changed = any(before.get(state, action) != action for state, action in policy.items())
        measures = {
            f"measure: {name}" if name in taken else name: each for name, each in best.measures.items()
        }
        text = simple_rule(model, best).one_line()
        rows.append({parameter: value, "gain": best.gain, **measures, "changed": changed, "rule": text})
        before = policy
    fullest = max(rows, key=len)
    table = pd.DataFrame(rows, columns=list(fullest))
    if plot is not None:
        curves = {name: table[name].tolist() for name in table.columns[1:-2]}
        places = values if all(isinstance(value, Real) for value in values) else list(map(str, values))
        plot_curves(plot, parameter, places, curves, table["changed"].tolist())
    return table


def _learnt_rows(
    task: Environment, side: str, name: str, levels: Sequence[float], steps: int, **options: Any
) -> list[Data]:
    """A row for each level. Neighbouring levels are learnt in turn, so that each starts near its price."""
    budget = whole_number(steps, "steps", len(levels))
    order = sorted(set(levels), reverse=side == "at_most")
    options[side] = {**(options.get(side) or {}), name: order[0]}
    agent = OptimalNudgingAgent(task, **options)
    run = agent.run
    assert isinstance(run, LimitedRun)
    rows: dict[float, Data] = {}
    for level in order:
        sign = 1 if side == "at_most" else -1
        run.set_limits(
            [x._replace(level=level) if (x.name, x.sign) == (name, sign) else x for x in run.limits]
        )
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            agent.learn(int(budget * ((1 - FIRST_SHARE) / len(order) + FIRST_SHARE * (not rows))))
        finished(agent)
        for note in notes:
            warnings.warn(f"At {name} = {level:g}: {note.message}", stacklevel=3)
        low, high = agent.estimate.interval if agent.estimate else (float("-inf"), float("inf"))
        measures = {f"measure: {key}": each.gain for key, each in agent.measures.items()}
        rows[level] = {name: level, "gain": agent.gain, "low": low, "high": high, **measures}
        rows[level] |= {"price": agent.prices[name], "caveats": " ".join(agent.caveats)}
    return [rows[level] for level in levels]

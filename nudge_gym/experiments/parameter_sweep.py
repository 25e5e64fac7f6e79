"""The best gain, policy and measures at each value of one of a task's parameters."""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from nudge_gym.agents.rules.entry import listed_model
from nudge_gym.core.limits import limits_of
from nudge_gym.envs.tasks import find_model, make_task
from nudge_gym.experiments.plots import BLUE, ORANGE, check_picture, new_figure, save_figure
from nudge_gym.experiments.trade_off import learnt_rows
from nudge_gym.models import InfeasibleError, simple_rule, solve
from nudge_gym.models.errors import warn
from nudge_gym.models.policies import model_of

if TYPE_CHECKING:
    import pandas as pd

MOST_VALUES, MOST_PANELS = 10_000, 4
"""More values are probably a slip in a range, and more panels are too small to read."""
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
    rows, before, taken = [], dict[Any, Any](), (parameter, "gain", "changed", "rule")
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
                learnt_rows(task, limit, parameter, values, steps or LEARNING_STEPS, **options)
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
        rule = simple_rule(model, best)
        text = "; ".join(rule.lines) + " (simplified)" * (not rule.exact)
        rows.append({parameter: value, "gain": best.gain, **measures, "changed": changed, "rule": text})
        before = policy
    fullest = max(rows, key=len)
    table = pd.DataFrame(rows, columns=list(fullest))
    if plot is not None:
        curves = {name: table[name].tolist() for name in table.columns[1:-2]}
        places = values if all(isinstance(value, Real) for value in values) else list(map(str, values))
        plot_curves(plot, parameter, places, curves, table["changed"].tolist())
    return table


def plot_curves(
    path: str | os.PathLike[str],
    name: str,
    values: Sequence[Any],
    curves: Mapping[str, Any],
    changed: Sequence[bool],
) -> None:
    """A panel for each curve, with a ring wherever the policy has changed."""
    panels, marks = list(curves.items())[:MOST_PANELS], np.flatnonzero(changed).tolist()
    figure = new_figure(7.5, 1.6 + 2.2 * len(panels))
    column = figure.subplots(len(panels), 1, sharex=True, squeeze=False)[:, 0]
    for axes, (title, curve) in zip(column, panels, strict=True):
        axes.plot(values, curve, ".-", color=BLUE)
        points = [values[mark] for mark in marks], [curve[mark] for mark in marks]
        axes.plot(*points, "o", color=ORANGE, fillstyle="none", ms=9, label="the policy changes")
        axes.set_ylabel(title, parse_math=False)
    column[-1].set_xlabel(name, parse_math=False)
    if len(marks):
        column[0].legend()
    save_figure(figure, path)

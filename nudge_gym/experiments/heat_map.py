"""A policy over two of the state's variables."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.rules.entry import listed_model
from nudge_gym.agents.rules.rule import TriedRule
from nudge_gym.experiments.plots import COLOURS, check_picture, new_figure, save_figure, short_label
from nudge_gym.experiments.rule_page import plot_visits
from nudge_gym.models.exact.occupancy import shares
from nudge_gym.models.exact.problem import Problem
from nudge_gym.models.policies import as_probabilities, choices_of
from nudge_gym.models.solution import Solution
from nudge_gym.models.sparse import SparseModel
from nudge_gym.models.variables import state_variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CELLS, MOST_TICKS, MOST_KEYS = 200, 16, 20
"""Along one axis, and in the legend. Further values share cells."""
RAREST = 1e-6
"""The low end of the scale of time."""


def plot_policy(
    task: Any,
    policy: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    where: Mapping[str, Any] | None = None,
    variables: Sequence[str] | None = None,
) -> "Figure":
    """Heat maps of a policy's action, and of where it spends its time, over two variables.

    A cell that stands for several states shows the action that is taken there most of the time. A task that does not
    list its states is drawn as the states that the policy visits, with a panel for each part of the action.

    Args:
        task: A model, a process, or an environment.
        policy: A ``Solution``, anything that ``evaluate`` takes, or an agent with ``predict``.
        path: A ``.png``, ``.svg``, ``.pdf`` or ``.jpg`` to write.
        x: The variable along the bottom. By default the first.
        y: The variable up the side. By default the next, if there is one.
        where: Values at which to hold other variables.
        variables: A name for each number of an observation, for a picture of the visits.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm
    from matplotlib.patches import Patch

    if path is not None:
        check_picture(path)
    model = None if variables or isinstance(policy, TriedRule) else listed_model(task, policy)
    if model is None:
        drawn = plot_visits(task, policy, [name for name in (x, y) if name], where or {}, variables)
        if path is not None:
            save_figure(drawn, path)
        return drawn
    choices = choices_of(model, policy, task)
    time = (
        policy.time_share if isinstance(policy, Solution) else shares(Problem.of(model).under(choices), 0)[1]
    )
    columns = axes_of(model, x, y, *(where or {}))
    others = [name for name in columns if name not in (x, y, *(where or {}))]
    x = x or (others.pop(0) if others else next(iter(columns)))
    y = y or next(iter(others), None)
    shown = np.logical_and.reduce([columns[name] == columns[name] for name in (x, y or x)])
    for name, value in (where or {}).items():
        shown &= columns[name] == value
    if not shown.any():
        raise ValueError(f"No state has {where}.")
    (column, across), (row, up) = (
        _cells(columns[x][shown]),
        _cells(columns[y][shown] if y else np.zeros(shown.sum())),
    )
    cell, shape = row * len(across) + column, (len(up), len(across))
    weight = as_probabilities(choices, model.n_actions)[shown] * (time[shown, None] + 1e-30)
    votes = np.array([np.bincount(cell, each, len(up) * len(across)) for each in weight.T])
    empty = ~votes.any(axis=0)
    used = np.unique(votes.argmax(axis=0)[~empty])
    colours: Any = COLOURS[: len(used)]
    if len(used) > len(COLOURS) or all(isinstance(model.actions[action], int) for action in used):
        colours = colormaps["viridis"](np.linspace(0, 1, len(used)))

    figure = new_figure(11, 4.4 if y else 2.8)
    left, right = figure.subplots(1, 2)
    style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    chosen = np.ma.array(np.searchsorted(used, votes.argmax(axis=0)), mask=empty).reshape(shape)
    left.imshow(chosen, ListedColormap(colours), vmin=-0.5, vmax=len(used) - 0.5, **style)
    spent = np.ma.array(votes.sum(axis=0).clip(RAREST), mask=empty).reshape(shape)
    figure.colorbar(right.imshow(spent, "Blues", LogNorm(RAREST, 1), **style))
    keys = np.unique(np.linspace(0, len(used) - 1, MOST_KEYS).round().astype(int))
    patches = [Patch(color=colours[key]) for key in keys]
    legend = figure.legend(
        patches, ["action"] * len(keys), loc="outside lower center", ncols=min(len(keys), 8)
    )
    for text, key in zip(legend.get_texts(), keys, strict=True):
        text.set(text=short_label(model.actions[used[key]]), parse_math=False)
    for axes, title in (left, "Action"), (right, "Share of time"):
        axes.set_title(title)
        axes.set_facecolor("#e8e8e8")
        for axis, name, labels in (axes.xaxis, x, across), (axes.yaxis, y or "", up):
            ticks = range(0, len(labels) if name else 0, -(-len(labels) // MOST_TICKS))
            tilt = {"rotation": 40, "ha": "right"} if axis is axes.xaxis and max(map(len, labels)) > 3 else {}
            axis.set_ticks(ticks, [labels[tick] for tick in ticks], parse_math=False, **tilt)
            axis.set_label_text(short_label(name), parse_math=False)
    if path is not None:
        save_figure(figure, path)
    return figure


def axes_of(model: SparseModel, *names: str | None) -> dict[str, NDArray[Any]]:
    """The variables to draw over, which must include ``names``. Without any, the labels serve as one."""
    variables = state_variables(model) or {"state": np.array(list(map(str, model.states)), object)}
    for name in names:
        if name is not None and name not in variables:
            raise ValueError(f"There is no variable {name!r}. The states have {', '.join(variables)}.")
    return variables


def _cells(values: NDArray[Any]) -> tuple[NDArray[np.intp], list[str]]:
    """Each state's cell, and each cell's label. Text keeps the order of the states."""
    import pandas as pd

    codes, distinct = pd.factorize(values, sort=values.dtype != object, use_na_sentinel=False)
    step = -(-len(distinct) // MOST_CELLS)
    return codes // step, [
        f"{each:g}" if isinstance(each, float) else short_label(each) for each in distinct[::step]
    ]

"""Policies drawn over the states that were met, for variables that have no grid."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nudge_gym.experiments.plots import COLOURS, new_figure, short_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS, MOST_BARS, MOST_KEYS, MOST_TICKS = 4000, 60, 12, 16
"""More points hide each other, and more of the others do not fit."""


def plot_actions(states: pd.DataFrame, panels: Mapping[str, Sequence[Any]]) -> "Figure":
    """A panel for each policy's action in each of the states, over their one or two columns."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    actions = pd.Series(
        [label for labels in panels.values() for label in labels], dtype=object
    ).infer_objects()
    is_number = actions.dtype.kind in "iuf"
    codes, labels = pd.factorize(actions, sort=is_number, use_na_sentinel=False)
    colours: Any = COLOURS
    if len(labels) > len(COLOURS) or (is_number and len(labels) > 2):
        colours = colormaps["viridis"](np.linspace(0, 1, len(labels)))
    placed = [_placed(states.iloc[:, place]) for place in range(states.shape[1])]
    figure = new_figure(7, (2.3 if len(placed) == 1 else 3.2) * len(panels) + 0.6)
    every = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, title, own in zip(every, panels, np.split(codes, len(panels)), strict=True):
        if len(placed) == 1:
            values, distinct = placed[0][0], np.unique(placed[0][0])
            is_few = (
                len(distinct) <= MOST_BARS and not (distinct % 1).any() and np.ptp(distinct) < 10 * MOST_BARS
            )
            bins = np.arange(distinct[0] - 0.5, distinct[-1] + 1) if is_few else MOST_BARS
            parts = [values[own == code] for code in range(len(labels))]
            shares = [np.full(len(part), 1 / len(values)) for part in parts]
            axes.hist(parts, bins, weights=shares, stacked=True, color=list(colours[: len(labels)]))
            axes.set_ylabel("share of steps")
        else:
            some = slice(None, None, len(states) // MOST_POINTS + 1)
            x, y = (_shaken(values[some], seed) for seed, (values, _) in enumerate(placed))
            axes.scatter(x, y, 7, [colours[code] for code in own[some]], linewidths=0)
        axes.set_title(short_label(title), parse_math=False)
        for axis, name, (_, ticks) in zip((axes.xaxis, axes.yaxis), states.columns, placed, strict=False):
            axis.set_label_text(short_label(name), parse_math=False)
            if ticks:
                places = range(0, len(ticks), -(-len(ticks) // MOST_TICKS))
                tilt = {"rotation": 40, "ha": "right"} if axis is axes.xaxis else {}
                axis.set_ticks(places, [ticks[place] for place in places], parse_math=False, **tilt)
    keys = np.unique(np.linspace(0, len(labels) - 1, MOST_KEYS).round().astype(int))
    patches = [Patch(color=colours[key]) for key in keys]
    legend = figure.legend(
        patches, ["action"] * len(keys), loc="outside lower center", ncols=min(len(keys), 4)
    )
    for text, key in zip(legend.get_texts(), keys, strict=True):
        text.set(text=short_label(f"{labels[key]:.4g}" if is_number else labels[key]), parse_math=False)
    return figure


def _placed(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float), []
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return codes.astype(float), [short_label(label) for label in labels]


def _shaken(values: np.ndarray, seed: int) -> np.ndarray:
    """Whole numbers are spread a little, so that their points do not all coincide."""
    return (
        values
        if (values % 1).any()
        else values + np.random.default_rng(seed).uniform(-0.35, 0.35, len(values))
    )

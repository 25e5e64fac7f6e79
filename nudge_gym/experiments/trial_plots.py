"""Pictures of paired trials and of a tuning."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from nudge_gym.experiments.plots import BLUE, ORANGE, new_figure, save_figure

if TYPE_CHECKING:
    from nudge_gym.sampling.tuning import Tuned

PANELS_IN_ROW = 4
SHOWN = 0.6
"""The share of the candidates that set the scale of gains. The worst are often worse by orders of magnitude."""


def plot_differences(table: Any, path: str | os.PathLike[str], title: str) -> None:
    """Each policy's difference from the first, with its interval. For a lone policy, its gain."""
    is_lone = len(table) == 1
    rows = table if is_lone else table.iloc[1:]
    columns = ["gain", "low", "high"] if is_lone else ["difference", "difference_low", "difference_high"]
    figure = new_figure(8, 1.6 + 0.45 * len(rows))
    axes, (centre, low, high), places = figure.subplots(), rows[columns].to_numpy().T, np.arange(len(rows))
    # An open end is drawn as an arrow.
    ends = np.where(np.isfinite(low), low, centre), np.where(np.isfinite(high), high, centre)
    axes.hlines(places, *ends, color=BLUE, lw=2)
    for marker, chosen in ("o", np.isfinite(high - low)), ("<", np.isinf(low)), (">", np.isinf(high)):
        axes.plot(centre[chosen], places[chosen], marker, color=BLUE)
    if not is_lone:
        axes.axvline(0, color=ORANGE)
    axes.set_yticks(places, [f"{name}: {row.verdict}" for name, row in rows.iterrows()], parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    what = "gain" if is_lone else f"gain less that of {table.index[0]}"
    axes.set_xlabel(f"{what}, with its {table.attrs['confidence']:.0%} interval", parse_math=False)
    axes.set_title(title, parse_math=False)
    save_figure(figure, path)


def plot_tuning(tuned: "Tuned", path: str | os.PathLike[str], title: str) -> None:
    """The gain of each candidate against each parameter. A longer run has a larger dot."""
    names, tried = list(tuned.parameters), tuned.tried.dropna()
    across = min(len(names), PANELS_IN_ROW)
    down = -(-len(names) // across)
    figure = new_figure(2.5 + 3.5 * across, 0.6 + 3.4 * down)
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    gains, steps = tried.iloc[:, -2:].to_numpy().T
    gain, (low, high) = tuned.estimate.gain, tuned.estimate.interval
    for number, (axes, name) in enumerate(zip(panels, names, strict=False)):
        sizes = 6 + 40 * np.sqrt(steps / steps.max())
        axes.scatter(tried.iloc[:, number], gains, sizes, BLUE, alpha=0.5, lw=0, label="candidates")
        bars = np.nan_to_num([[gain - low], [high - gain]], posinf=0)
        axes.errorbar(
            tuned.parameters[name], gain, bars, fmt="D", color=ORANGE, label="the best, on fresh samples"
        )
        axes.set_xlabel(name, parse_math=False)
    for axes in panels[len(names) :]:
        axes.remove()
    near = np.append(gains[np.abs(gains - gain) <= np.quantile(np.abs(gains - gain), SHOWN)], gain)
    if span := np.ptp(near):
        panels[0].set_ylim(near.min() - 0.1 * span, near.max() + 0.1 * span)
    panels[0].set_ylabel("reward per unit cost")
    panels[0].legend()
    save_figure(figure, path)

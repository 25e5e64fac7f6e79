"""Pictures of a run."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nudge_gym._files import atomic_path, check_writable
from nudge_gym.search import GainSearch, Triangle

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nudge_gym.agents import OptimalNudgingAgent

FORMATS = (".png", ".svg", ".pdf", ".jpg")
BLUE, ORANGE = "#0072b2", "#d55e00"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555")
"""Told apart with any common form of colour blindness."""
LONGEST_LABEL = 28
"""The characters that fit beside an axis."""


def short_label(label: Any) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 1]}…"


def check_picture(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot draw to {path}: end the name with one of {', '.join(FORMATS)}.")
    check_writable(path)


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def plot_search(agent: "OptimalNudgingAgent", path: str | os.PathLike[str], title: str) -> None:
    """ρ and its bracket over samples, beside the enclosing triangles in the w-l plane."""
    figure = new_figure(13, 4.2)
    figure.suptitle(title, parse_math=False)
    course, whole, close = figure.subplots(1, 3, width_ratios=[1.4, 1, 1])
    history = agent.history
    edges = [0, *(phase.samples for phase in history)]
    if history:
        course.stairs([phase.rho for phase in history], edges, baseline=None, color=ORANGE, lw=2, label="ρ")
        low, high = np.array([phase.bracket for phase in history]).T
        course.fill_between(edges[1:], low, high, color=BLUE, alpha=0.2, label="bracket")
        course.vlines(edges[1:], low, high, color=BLUE)
        course.plot(edges[1:], [phase.gain for phase in history], "k.", label="estimated gain")
        if edges[-1] > 100 * edges[1]:
            course.set(xscale="log", xlim=(edges[1] / 2, edges[-1] * 1.2))
        later = max(len(history) // 3, 1) if len(history) > 2 else 0
        span = 2 * max(np.ptp([*low[later:], *high[later:]]), 1e-6 * abs(agent.gain), 1e-300)
        course.set_ylim(agent.gain - span, agent.gain + span)
        course.legend()
    course.set(xlabel="samples", ylabel="reward per unit cost", title="ρ and its bracket")
    _draw_triangles(agent.search, whole, close)
    save_figure(figure, path)


def _draw_triangles(search: GainSearch, whole: Any, close: Any) -> None:
    from matplotlib import colormaps

    triangles: list[Triangle] = [solve.triangle for solve in search.solves if solve.triangle]
    corners = np.array([each.vertices(search.value_bound or 1.0, search.origin) for each in triangles])
    for axes, title in (whole, "Enclosing triangles"), (close, "The later ones, enlarged"):
        axes.set(xlabel="w", ylabel="l", title=title)
        first = 0 if axes is whole else max(min(len(corners) // 2, len(corners) - 3), 0)
        for number in range(first, len(corners)):
            colour = colormaps["viridis"](1 - number / len(corners))
            axes.fill(*corners[number].T, facecolor=(*colour[:3], 0.35), edgecolor=colour)
        axes.set_aspect("equal", adjustable="datalim")

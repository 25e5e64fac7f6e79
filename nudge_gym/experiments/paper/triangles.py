"""The minmax rule on random enclosing triangles (paper, sections 5 and 7)."""

import numpy as np
from numpy.typing import NDArray

from nudge_gym.experiments.paper.claims import Claim, Effort, Outcome
from nudge_gym.experiments.plots import ORANGE, new_figure
from nudge_gym.search.triangle import Triangle, imbalance, worst_widths

BATCH = 50_000
"""Triangles are drawn this many at a time, to bound memory."""


def _sample(seed: int) -> NDArray[np.float64]:
    """Rows of the bracket's width, α, and the share of that width which the worst answer leaves."""
    rng = np.random.default_rng(seed)
    rate_b = rng.uniform(size=BATCH)
    low = rng.uniform(0, rate_b)
    rate_a = rng.uniform(low, rate_b)
    rate_c = rng.uniform(rate_a, rate_b)
    width = rng.uniform(0, rate_c - rate_a)
    shape = rate_a / rate_b, rate_c / rate_b
    alpha = np.full(BATCH, 0.5)
    for halving in range(2, 32):
        alpha -= np.sign(imbalance(alpha, *shape)) * 0.5**halving
    return np.array([width, alpha, (1 - shape[0]) * worst_widths(alpha, *shape)[0]])


def triangles(effort: Effort) -> Outcome:
    batches = effort.size(5_000_000, 200_000) // BATCH
    width, alpha, left = np.hstack(effort.each(_sample, [(seed,) for seed in range(batches)]))
    thin = Triangle(low=0.0, high=1e-12, rate_a=0.0, rate_b=1.0, rate_c=1e-12)
    rho, worst = thin.minmax()
    claims = [
        Claim(
            "A solve always leaves less than half of the bracket",
            f"At most {left.max():.4f}",
            left.max() < 0.5,
            "The worst case of each triangle.",
        ),
        Claim(
            "On average it leaves 20% or less",
            f"{left.mean():.1%}",
            left.mean() <= 0.2,
            "The mean of those worst cases.",
        ),
        Claim(
            "As C nears A, α tends to one half, and so does the share left",
            f"α = {rho / thin.high:.4f}, share {worst / thin.high:.4f}",
            max(abs(rho / thin.high - 0.5), abs(worst / thin.high - 0.5)) < 1e-3,
            "At a distance of 1e-12.",
        ),
        Claim(
            "The least α is about 0.11",
            f"{alpha.min():.4f}",
            abs(alpha.min() - 0.11) < 0.01,
            "Within 0.01. As a triangle flattens, the minmax rule tends to α = 3 − 2√2 = 0.1716.",
        ),
    ]
    figure = new_figure(10, 3.6)
    shares, fractions = figure.subplots(1, 2)
    shares.hist2d(width, left, 80, norm="log", cmap="Blues", rasterized=True)
    counts, edges = np.histogram(width, 20)
    means = np.histogram(width, edges, weights=left)[0] / np.maximum(counts, 1)
    shares.stairs(means, edges, baseline=None, color=ORANGE, lw=2, label="mean")
    shares.set(xlabel="width of the bracket", title="Share of the bracket left, at worst")
    shares.legend()
    fractions.hist(alpha, 80, log=True)
    fractions.set(xlabel="α", title="Where the minmax ρ stands in the bracket")
    method = f"{len(alpha):,} triangles with D = 1, their coordinates drawn uniformly in the paper's order."
    return Outcome("Random triangles and the least α (sections 5 and 7)", method, claims, figure=figure)

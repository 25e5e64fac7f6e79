"""Means, bootstrap intervals and the ranking."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from nudge_gym.experiments.comparison.sweep import ACCUMULATED, MEASURES

FLOOR = 1e-6
"""Smaller means count as this, so that one exact answer cannot decide a geometric mean."""
RESAMPLES = 2000
"""Fifty resamples then lie beyond each end of a 95% interval."""


def bootstrap(values: ArrayLike) -> tuple[float, float, float]:
    """The mean and its 95% percentile interval."""
    sample = np.asarray(values, float)
    low = high = sample.mean()
    if len(sample) > 1 and np.isfinite(sample).all():
        low, high = stats.bootstrap(
            [sample], np.mean, n_resamples=RESAMPLES, method="percentile", random_state=0
        ).confidence_interval
    return float(sample.mean()), float(low), float(high)


def curves(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure over the seeds, taken from the setting that was tuned for it."""
    rows = []
    for measure in MEASURES:
        own = table[table.tuned_for.isin([measure, "both", "none", ACCUMULATED])]
        for keys, values in own.groupby(["task", "method", "samples"], sort=False)[measure]:
            rows.append([*keys, measure, *np.maximum(bootstrap(values), FLOOR)])
    return pd.DataFrame(rows, columns=["task", "method", "samples", "measure", "mean", "low", "high"])


def accumulated(table: pd.DataFrame) -> pd.DataFrame:
    """The mean and interval of the regret accumulated by the end, under the setting that was not for gain error."""
    final = table[(table.samples == table.samples.max()) & (table.tuned_for != "gain_error")]
    groups = final.groupby(["task", "method"], sort=False)[ACCUMULATED]
    rows = [[*keys, *bootstrap(values)] for keys, values in groups]
    return pd.DataFrame(rows, columns=["task", "method", "mean", "low", "high"])


def ranking(curve: pd.DataFrame) -> pd.DataFrame:
    """The geometric mean over tasks of each final measure, best regret first, with unfinished methods last."""
    final = curve[curve.samples == curve.samples.max()]
    logs = final.assign(log=np.log(final["mean"])).pivot_table("log", "method", "measure", sort=False)
    ranked = np.exp(logs.reindex(columns=list(MEASURES)))
    ranked["tasks"] = final.groupby("method").task.nunique()
    return ranked.sort_values(
        ["tasks", *MEASURES], ascending=[False, True, True], kind="stable"
    ).reset_index()

"""Means, bootstrap intervals and the ranking."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nudge_gym.core.estimate import with_interval
from nudge_gym.experiments.comparison.sweep import ACCUMULATED, MEASURES

FLOOR = 1e-6
"""Smaller means count as this, so that one exact answer cannot decide a geometric mean."""
RESAMPLES = 2000
"""Fifty resamples then lie beyond each end of a 95% interval."""


def bootstrap(values: ArrayLike) -> tuple[float, float, float]:
    """The mean and its 95% percentile interval."""
    from scipy import stats  # It is slow to import.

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


def outcomes(table: pd.DataFrame, seconds: Mapping[Any, float]) -> pd.DataFrame:
    """For each task and method, the final policies' mean gain and its interval, the median time, and any regret.

    The interval is over the seeds or, for one seed, that of its own simulation.
    """
    final, rows = table[(table.samples == table.samples.max()) & (table.tuned_for != "gain_error")], []
    for (task, method), own in final.groupby(["task", "method"], sort=False):
        alone = own.iloc[0][["policy_gain", "policy_gain_low", "policy_gain_high"]]
        times = [seconds.get((task, method, each.settings, each.seed), np.nan) for each in own.itertuples()]
        regret = max(own.regret.mean(), 0.0) if own.scored_by.iloc[0] == "model" else np.nan
        rows.append(
            [task, method, *(bootstrap(own.policy_gain) if len(own) > 1 else alone), np.median(times), regret]
        )
    found = pd.DataFrame(rows, columns=["task", "method", "gain", "low", "high", "seconds", "regret"])
    return found.sort_values("gain", ascending=False, kind="stable")


def outcome_rows(found: pd.DataFrame, sign: int = 1) -> tuple[list[str], list[list[str]]]:
    """One task's outcomes as text. With ``sign`` -1 they are expenses."""
    header = [
        "method",
        f"{'gain' if sign > 0 else 'expense'} of the policy (95% interval)",
        "seconds",
        "regret",
    ]
    rows = [
        [
            each.method,
            with_interval(
                sign * each.gain,
                (min(sign * each.low, sign * each.high), max(sign * each.low, sign * each.high)),
            ),
            "" if np.isnan(each.seconds) else f"{each.seconds:.2f}",
            f"{each.regret:.3%}",
        ]
        for each in found.itertuples()
    ]
    width = 4 if found.regret.notna().all() else 3
    return header[:width], [row[:width] for row in rows]

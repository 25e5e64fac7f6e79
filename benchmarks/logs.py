"""How safe, how bold and how honest the advice from a log is, on logs drawn from known processes.

With ``--tuning``, the same figures for the processes on which its constants were chosen are printed, and not saved.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from logs_processes import REPORTED, TUNING, Case
from record import kept, record, table

from nudge_gym import StartDependentGainError, TransitionLog, evaluate, solve

SIZES = (300, 1_000, 3_000, 10_000, 30_000)
HARM = 0.005
"""A policy is worse than the rule if it earns less by this share of the best gain."""
MOST_RESAMPLED = 1_000
"""The bootstrap is slow, and is most in doubt where data is thin."""
ROUNDING = 1e-9


def judge(case: Case, rows: int, seed: int, resamples: int) -> dict[str, float]:
    model = case.model
    labels = {"state_labels": range(model.n_states), "action_labels": range(model.n_actions)}
    log = TransitionLog(*case.draw(rows, seed), **labels)

    def true_gain(labelled: dict[int, int]) -> float:
        return evaluate(model, [labelled.get(state, now) for state, now in enumerate(case.rule)], start=0)

    advice = log.recommend(dict(enumerate(case.rule.tolist())))
    gain = true_gain(advice.labelled_policy)
    lead = gain - case.current
    found = {
        "lead": lead,
        "gain held": advice.interval[0] <= gain <= advice.interval[1],
        "lead held": advice.improvement[0] - ROUNDING <= lead <= advice.improvement[1] + ROUNDING,
        "width": np.ptp(advice.interval) / abs(case.best),
        "alarm": any("seem" in caveat for caveat in advice.caveats),
    }
    try:
        found["plain lead"] = true_gain(solve(log.model).labelled_policy) - case.current
        if resamples and rows <= MOST_RESAMPLED:
            low, high = log.bootstrap(resamples=resamples)
            found["best held"] = low <= case.best <= high
    except StartDependentGainError:
        found["plain lead"] = 0.0  # It gives no policy, so the rule stays.
    return {name: float(value) for name, value in found.items()}


@kept
def judge_many(name: str, rows: int, logs: int, resamples: int) -> list[dict[str, float]]:
    case = (TUNING | REPORTED)[name]()
    return [judge(case, rows, seed, resamples) for seed in range(logs)]


def summary(case: Case, runs: pd.DataFrame) -> list[str]:
    gap = case.best - case.current
    cells = []
    for lead in (runs["lead"], runs["plain lead"]):
        cells += [
            f"{(lead < -HARM * abs(case.best)).mean():.0%}",
            f"{lead.mean() / gap:.0%}" if gap > ROUNDING else "",
        ]
    shares = (
        runs[name].mean() if name in runs else None
        for name in ("gain held", "lead held", "best held", "width", "alarm")
    )
    return cells + ["" if share is None else f"{share:.0%}" for share in shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=100)
    parser.add_argument("--resamples", type=int, default=200, help="for the bootstrap interval; 0 for none")
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for name, make in (TUNING if arguments.tuning else REPORTED).items():
        case = make()
        about = f"{name} ({case.model.n_states} states, regret {max(case.best - case.current, 0) / abs(case.best):.1%})"
        for size in SIZES:
            runs = judge_many(name, size, arguments.logs, arguments.resamples)
            rows.append([about * (size == SIZES[0]), f"{size:,}", *summary(case, pd.DataFrame(runs))])
    header = ["Process", "Rows", "Advice: worse", "gap closed", "Plain: worse", "gap closed"]
    header += ["Gain held", "Lead held", "Best gain held", "Width", "False alarms"]
    body = f"""
Each row is {arguments.logs} logs, each one run of a process whose operators follow a rule but take any available
action in 30% of steps. Rewards have added noise of 30% of their root mean square, and durations vary by half their
mean. The rule is given to `recommend`, and every policy is judged by its exact gain. *Regret* is that of the rule.
The advice's constants were chosen on other processes, which `--tuning` runs. Its allowance for near misses
and its check for traps rest on the processes here, so these are not wholly unseen.

- *Plain* is the optimum of the estimated model. *Worse* is the share of logs whose policy earns less than the rule, by
  over {HARM:.1%} of the best gain. *Gap closed* is the mean lead over the rule, as a share of the optimum's.
- *Gain held* and *lead held* are the shares of logs in which the advice's two 95% intervals hold the true figure.
  *Width* is that of the first, as a share of the best gain. *Best gain held* is for `log.bootstrap`,
  with {arguments.resamples} resamples.
- *False alarms* are warnings that the state is not Markov or that the process changed.

{table(header, rows)}
"""
    print(body) if arguments.tuning else record("logs", "Advice from logs", body, ("numpy", "scipy"))


if __name__ == "__main__":
    main()

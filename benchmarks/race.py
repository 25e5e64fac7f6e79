"""The default agent on processes, within a budget of seconds, beside published results and tuned rules.

It needs an idle machine, and takes hours. Finished runs are kept, so it can be stopped and resumed. ``--only`` runs the
tasks whose names hold some text, and ``--finished`` reports the kept runs alone.
"""

import argparse
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median
from typing import NamedTuple

from record import kept, record, table
from standard_scores import heuristics, task_of

from nudge_gym import OptimalNudgingAgent, compare_policies, evaluate_gain


class Case(NamedTuple):
    """``figure`` is the reference's expense, or None for that of the task's best tuned rule."""

    task: str
    reference: str
    figure: float | None
    scored_steps: int
    seconds: int = 60


def lost_sales(penalty, lead_time, figure, demand="poisson"):
    return Case(
        f"LostSales-v0(lead_time={lead_time}, penalty={penalty}, demand={demand})", "DCL", figure, 10**8
    )


def line(stations, seconds=60):
    task = f"ReentrantLine-v0(stations={stations}, action=priorities)"
    return Case(task, "last buffer first", None, 10**8, seconds)


CASES = [
    lost_sales(4, 10, 5.019),
    lost_sales(19, 10, 10.574),
    lost_sales(39, 8, 12.811),
    lost_sales(39, 6, 31.458, "geometric"),
    Case("Perishable-v0(shelf_life=5, lead_time=2, customers=freshest, max_order=14)", "DCL", 55.54, 10**8),
    line(2),
    line(4),
    Case("Depot-v0(stores=10)", "the bound", 8.297, 2 * 10**7),
    Case("Autoscaling-v0", "target tracking", None, 2 * 10**7),
    Case("ShiftingDemand-v0", "the filter rule", None, 10**7),
    Case("Depot-v0(stores=50)", "the bound", 8.118, 10**7, 300),
    line(10, 300),
    Case("RestlessBandit-v0(arms=100)", "the bound", -0.1238, 10**6, 300),
]
METHOD = """\
`OptimalNudgingAgent(process, seed=seed).learn(seconds=...)` with no rule and no other setting, each run in a new
Python process. Numba's cache on disk is warm; the step's own compiling counts in the seconds. The excess is the
policy's expense above the reference, on fresh random numbers, so a negative one is better. The error is the 95% margin
of that measurement.

DCL's figures are from the logs of [tarkantemizoz/DynaPlex](https://github.com/tarkantemizoz/DynaPlex), where it took 2
to 9 minutes on 128 cores. They are the best of several runs, and have an error of their own. No policy can pass a
bound. A rule is the task's own, tuned, and is set against the agent on common random numbers. A task of the script
that has no row was not measured."""


def learn_and_score(case, seed):
    warnings.simplefilter("ignore")
    process = task_of(case.task).process
    agent = OptimalNudgingAgent(process, seed=seed).learn(seconds=case.seconds)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    is_searched = "direct policy search" in agent.description
    steps = case.scored_steps if is_searched else min(case.scored_steps, 10**7)
    if case.figure is None:
        [rule] = heuristics(case.task).values()
        first, second = compare_policies(process, [rule, agent], steps, seed=1000).itertuples()
        excess = second.difference / first.gain
        margin = (second.difference_high - second.difference_low) / 2 / abs(first.gain)
        expense = -second.gain
    else:
        found = evaluate_gain(agent, process, steps, seed=1000)
        expense = -found.gain
        excess = (expense - case.figure) / abs(case.figure)
        margin = (found.interval[1] - found.interval[0]) / 2 / abs(case.figure)
    return {
        "expense": expense,
        "excess": excess,
        "margin": margin,
        "steps": agent.num_timesteps,
        "megabytes": megabytes,
        "winner": "search" if is_searched else "values",
        "description": agent.description,
        "caveats": agent.caveats,
    }


@kept
def run(case, seed):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(learn_and_score, case, seed).result()


def row(case, found):
    excesses = [each["excess"] for each in found]
    return (
        f"`{case.task}`",
        case.seconds,
        len(found),
        f"{median(each['expense'] for each in found):.5g}",
        case.reference,
        f"{median(excesses):+.2%}",
        f"{max(excesses):+.2%}",
        f"{max(each['margin'] for each in found):.2%}",
        "/".join(sorted({each["winner"] for each in found})),
        f"{median(each['steps'] for each in found):.1e}",
        f"{max(each['megabytes'] for each in found):.0f}",
        sum(bool(each["caveats"]) for each in found),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", default=[""])
    parser.add_argument("--finished", action="store_true")
    options = parser.parse_args()
    for seed in range(0 if options.finished else options.seeds):
        for case in CASES:
            if any(text in case.task for text in options.only):
                print(case.task, seed, run(case, seed), flush=True)
    rows = []
    for case in CASES:
        if found := [run(case, seed) for seed in range(options.seeds) if run.check_call_in_cache(case, seed)]:
            rows.append(row(case, found))
    header = ["task", "seconds", "seeds", "expense", "reference", "median excess", "worst", "error", "winner"]
    header += ["steps", "MB", "with a caveat"]
    record(
        "race",
        "The default agent on processes",
        f"{METHOD}\n\n{table(header, rows)}",
        ("numpy", "numba", "cmaes"),
    )


if __name__ == "__main__":
    main()

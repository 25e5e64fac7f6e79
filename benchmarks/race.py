"""The default agent on processes, within a budget of seconds, beside published results and tuned rules.

It takes an hour of two idle cores. Finished runs are kept, so it can be stopped and resumed.
``--only`` runs the tasks whose names hold some text, and ``--finished`` reports the kept runs alone.
"""

import argparse
import resource
import warnings
from statistics import median
from typing import NamedTuple

from record import in_new_process, kept, on_each_core, record, table
from standard_scores import best_heuristic, heuristics, task_of

from nudge_gym import OptimalNudgingAgent, compare_policies, evaluate_gain


class Case(NamedTuple):
    """``figure`` is the reference's expense, or None for that of the task's best tuned rule."""

    task: str
    reference: str = ""
    figure: float | None = None
    scored_steps: int = 2 * 10**7
    seconds: int = 60
    cores: int = 1
    has_rule: bool = False
    """Whether the agent is given that rule as ``current=``."""


def lost_sales(penalty, lead_time, figure, demand="poisson"):
    task = f"LostSales-v0(lead_time={lead_time}, penalty={penalty}, demand={demand})"
    return Case(task, "DCL", figure, 5 * 10**7)


def line(stations, seconds=60):
    task = f"ReentrantLine-v0(stations={stations}, action=priorities)"
    return Case(task, scored_steps=10**8, seconds=seconds, cores=2)


PUBLISHED = [
    lost_sales(4, 10, 5.019),
    lost_sales(19, 10, 10.574),
    lost_sales(39, 8, 12.811),
    lost_sales(39, 6, 31.458, "geometric"),
    Case(
        "Perishable-v0(shelf_life=5, lead_time=2, customers=freshest, max_order=14)",
        "DCL",
        55.54,
        5 * 10**7,
        cores=2,
    ),
    line(2),
    line(4),
    Case("Depot-v0(stores=10)", "the bound", 8.297, cores=2),
    Case("Autoscaling-v0"),
    Case("ShiftingDemand-v0", scored_steps=10**7),
    Case("Depot-v0(stores=50)", "the bound", 8.118, 10**7, seconds=300),
    line(10, 300),
    Case("RestlessBandit-v0(arms=100)", "the bound", -0.1238, 10**6),
]
STANDARD = [
    Case("LostSales-v0(lead_time=4, penalty=9)"),
    Case("DualSourcing-v0(lead_time=4)"),
    Case("RandomLeadTimes-v0(rate=10)"),
    Case("SerialSupply-v0", cores=2),
    Case("Perishable-v0(shelf_life=3, max_order=15)"),
    Case("Battery-v0"),
    Case("Fleet-v0(parts=16)", scored_steps=5 * 10**6),
    Case("BinPacking-v0"),
    Case("NModel-v0"),
    Case("CrissCross-v0(load=BM)"),
    Case("ReentrantLine-v0(stations=2)"),
]
FROM_RULE = [case._replace(seconds=15, cores=1, has_rule=True) for case in STANDARD]
SECTIONS = {
    "Beside published results": PUBLISHED,
    "The other standard tasks": STANDARD,
    "With the tuned rule as `current=`": FROM_RULE,
}
SLOW_STEPS = 3 * 10**6
"""The most that score a policy which does not run in compiled code."""
METHOD = """\
`OptimalNudgingAgent(process, seed=seed).learn(seconds=...)` with no other setting, each run in a new Python process.
Runs on one core were made two at a time. Numba's cache on disk is warm; the step's own compiling counts in the seconds.
The excess is the policy's expense above the reference, on fresh random numbers, so a negative one is better. The error
is the 95% margin of that measurement.

DCL's figures are from the logs of [tarkantemizoz/DynaPlex](https://github.com/tarkantemizoz/DynaPlex), where it took 2
to 9 minutes on 128 cores. They are the best of several runs, and have an error of their own. No policy can pass a
bound. A rule is the task's best, tuned, and is set against the agent on common random numbers.

The search's constants were chosen on [generated processes](../generated_processes.py). The bounded inputs for queues
were added after the re-entrant lines fell short, and the starts for middling budgets after lost sales did, so those
tasks are not unseen."""
WINNERS = {"the rule": "rule is returned", "solver": "solved exactly", "search": "direct policy search"}
"""The words by which a description names the winner, if that is not the learner of values."""


def best_rule(task):
    rules = heuristics(task)
    return rules[best_heuristic(task)[0] if len(rules) > 1 else next(iter(rules))]


def learn_and_score(case, seed):
    warnings.simplefilter("ignore")
    process = task_of(case.task).process
    options = {"current": best_rule(case.task)} if case.has_rule else {}
    agent = OptimalNudgingAgent(process, seed=seed, **options).learn(seconds=case.seconds)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    winner = next((name for name, words in WINNERS.items() if words in agent.description), "values")
    steps = case.scored_steps if winner == "search" else min(case.scored_steps, SLOW_STEPS)
    if case.figure is None:
        rule = best_rule(case.task)
        first, second = compare_policies(process, [rule, agent], steps, seed=1000).itertuples()
        reference = rule.name
        expense = -second.gain
        excess = -second.difference / abs(first.gain)
        margin = (second.difference_high - second.difference_low) / 2 / abs(first.gain)
    else:
        found = evaluate_gain(agent, process, steps, seed=1000)
        reference = case.reference
        expense = -found.gain
        excess = (expense - case.figure) / abs(case.figure)
        margin = (found.interval[1] - found.interval[0]) / 2 / abs(case.figure)
    return {
        "reference": reference,
        "expense": expense,
        "excess": excess,
        "margin": margin,
        "steps": agent.num_timesteps,
        "megabytes": megabytes,
        "winner": winner,
        "description": agent.description,
        "caveats": agent.caveats,
    }


@kept
def run(case, seed):
    found = in_new_process(learn_and_score, case, seed)
    print(case.task, case.has_rule, seed, found, flush=True)
    return found


def run_all(cases, seeds):
    longest_first = sorted(cases, key=lambda case: -case.seconds)
    for cores in 1, 2:
        jobs = [(case, seed) for case in longest_first if case.cores == cores for seed in seeds]
        on_each_core(lambda job: run(*job), jobs, cores)


def row(case, found):
    excesses = [each["excess"] for each in found]
    return (
        f"`{case.task}`",
        case.seconds,
        case.cores,
        len(found),
        f"{median(each['expense'] for each in found):.5g}",
        found[0]["reference"],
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
    seeds = range(options.seeds)
    if not options.finished:
        cases = [case for cases in SECTIONS.values() for case in cases]
        run_all([case for case in cases if any(text in case.task for text in options.only)], seeds)
    header = ["task", "seconds", "cores", "seeds", "expense", "reference", "median excess", "worst", "error"]
    header += ["winner", "steps", "MB", "with a caveat"]
    parts = [METHOD]
    for title, cases in SECTIONS.items():
        runs = {case: [run(case, s) for s in seeds if run.check_call_in_cache(case, s)] for case in cases}
        parts += [f"## {title}", table(header, [row(case, found) for case, found in runs.items() if found])]
    record("race", "The default agent on processes", "\n\n".join(parts), ("numpy", "numba", "cmaes"))


if __name__ == "__main__":
    main()

"""Constraints and starts beside linear programs, the cost of a constraint, and short rules. About 4 minutes.

Finished parts are kept, so that a run can go on after a stop.
"""

import sys
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import scipy.sparse as sp
from network_models import NETWORKS
from record import kept, record, table
from scipy.optimize import linprog

from nudge_gym.models import SMDP, InfeasibleError, simple_rule, solve

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import programs

MODELS, PATIENCE = 500, 16
"""HiGHS is stopped after this many times our time, by the clock."""


def constraints():
    infeasible = wrong = apart = without = 0
    error = evaluated = violation = 0.0
    for seed in range(MODELS):
        model, at_least, at_most = programs.constrained_case(seed)
        expected = programs.constrained_optimum(model, at_least, at_most)
        try:
            best = solve(model, at_least=at_least, at_most=at_most)
        except InfeasibleError:
            best = None
        infeasible, wrong = infeasible + (expected is None), wrong + ((best is None) != (expected is None))
        if best and expected:
            gains, measures = programs.long_run(model, best.action_probabilities)
            error, evaluated = (
                max(error, abs(best.gain - expected[0])),
                max(evaluated, *abs(gains - expected[0])),
            )
            misses = [level - measures[name].min() for name, level in at_least.items()]
            violation = max(
                violation, *misses, *(measures[name].max() - level for name, level in at_most.items())
            )
            apart += not best.converged or len(best.lotteries) > len(measures)
            without += best.deterministic is None
    return [
        ["Infeasible, by the linear program", infeasible],
        ["Judged otherwise by `solve`", wrong],
        ["Largest error of the gain", f"{error:.1e}"],
        ["The same, with the policy evaluated apart from every start", f"{evaluated:.1e}"],
        ["Largest amount by which it misses a level", f"{violation:.1e}"],
        ["With an interval wider than 1e-10, or more lotteries than constraints", apart],
        ["Feasible, but no deterministic policy was found", without],
    ]


def starts():
    error = evaluated = 0.0
    for seed in range(MODELS):
        model = programs.multichain_case(seed)
        best, expected = solve(model, start=0), programs.gains_by_start(model)
        error = max(error, *abs(best.gains - expected))
        evaluated = max(evaluated, *abs(programs.long_run(model, best.action_probabilities)[0] - expected))
    return [
        ["Largest error of a state's gain", f"{error:.1e}"],
        ["The same, with the policy evaluated apart", f"{evaluated:.1e}"],
    ]


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def highs(model, level, method, seconds):
    rows, (n, m) = np.flatnonzero(model.mask), model.mask.shape
    moves = sp.csr_array((model.probability, model.next_state, model.indptr), (n * m, n))[rows]
    leaving = sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows // m)), (len(rows), n))
    balance = sp.vstack([(leaving - moves).T, sp.csr_array(model.cost.ravel()[rows][None])])
    measure, reward = model.measures["x"].ravel()[rows], model.reward.ravel()[rows]
    totals, options = np.append(np.zeros(n), n), {"time_limit": seconds}
    return timed(
        linprog, -reward, measure[None], [level * n], balance, totals, method=method, options=options
    )


def speed(family, n):
    if family == "random":
        model = gym.make("RandomSMDP-v0", n_states=n).unwrapped.model
        model = model.with_measures({"x": np.random.default_rng(1).random(model.mask.shape)})
    else:
        model = SMDP.from_process(NETWORKS[family](n))
        model = model.with_measures({"x": next(iter(model.variables.values()))})
    plain, first = timed(solve, model)
    level = 0.8 * plain.measures["x"]
    best, ours = timed(solve, model, at_most={"x": level})
    single, peer = min(first, timed(solve, model)[1]), ""
    if n <= 10**4:
        runs = [highs(model, level, method, PATIENCE * ours) for method in ("highs-ds", "highs-ipm")]
        right = [
            t
            for found, t in runs
            if found.status == 0 and abs(-found.fun / model.n_states / best.gain - 1) < 1e-5
        ]
        stopped = [t for found, t in runs if found.status == 1]
        peer = (
            f"{min(right) / ours:.1f}" if right else f"> {min(stopped) / ours:.1f}" if stopped else "failed"
        )
    width = f"{np.ptp(best.interval) / abs(best.gain):.0e}"
    return [
        family,
        f"{model.n_states:,}",
        f"{single:.3g}",
        f"{ours:.3g}",
        f"{ours / single:.1f}",
        width,
        peer,
    ]


def rule(name):
    model = gym.make(name).unwrapped.model
    best = solve(model)
    found, short = simple_rule(model, best), simple_rule(model, best, max_lines=4)
    losses = [f"{each.shortfall / abs(best.gain):.3%}" for each in (found, short)]
    return [f"`{name}`", len(found.lines), "yes" if found.exact else "no", *losses]


def main():
    warnings.simplefilter("ignore")
    for family in "random", "tandem":  # Loads the compiled code.
        speed(family, 13_000)
    tasks = "AccessControl-v0", "Maintenance-v0", "CrissCross-v0", "LostSales-v0"
    speeds = [kept(speed)(family, n) for n in (10**4, 10**5) for family in ("random", "tandem", "crisscross")]
    header = [
        "Model",
        "States",
        "Plain solve",
        "Constrained",
        "In plain solves",
        "Interval's width",
        "HiGHS over ours",
    ]
    body = f"""
## Constraints

{MODELS} seeded models from `tests/programs.py`, with 2 to 24 states and one to three constraints. A quarter each
are dense, sparse, deterministic, and full of ties. The reference is HiGHS.

{table(["", "Result"], kept(constraints)())}

## A gain that depends on the start

{MODELS} seeded models with at least two closed classes, beside the multichain linear program.

{table(["", "Result"], kept(starts)())}

## The cost of one constraint

A measure is held to 80% of its value under the best policy: a random level in `RandomSMDP-v0`, and the first
queue's length in the networks of `network_models.py`. Times are CPU seconds of one run, by turns on a busy machine, and
the faster of two for the plain solve. The constrained time includes the proof and the deterministic policy. HiGHS has
the better of its dual simplex and interior point methods, and `>` marks that it was stopped.

{table(header, speeds)}

## Rules

The exact gain that `simple_rule` gives up, as a share of the optimum, on each task's default parameters.

{table(["Task", "Lines", "Exact", "Given up", "Given up with 4 lines"], [kept(rule)(name) for name in tasks])}
"""
    record("questions", "Constraints, starts and rules", body, ("numpy", "numba", "scipy"))


if __name__ == "__main__":
    main()

"""Processes stated by one step, beside DynaPlex: simulation, paired trials and exact solving. Needs Linux.

Install ``dynaplex==1.14.1`` for this alone. Only its public interface and its own two models are used.
"""

import math
import time
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import numpy as np
from record import kept, record, table

from nudge_gym import SMDP, Process, compare_policies, evaluate_gain, solve
from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.runs import Copies, loop_of
from nudge_gym.models.process.simulator import simulator_of

Shelf = namedtuple("Shelf", "stock first second third")
MOST_ORDER, MOST_POSITION = 8, 32
WEIGHTS, CHANCES = (10, 20, 30, 40, 50), (0.2, 0.3, 0.25, 0.15, 0.1)
COPIES, LENGTH, ROUNDS, HALF_WIDTH = 64, 2**17, 5, 0.01


def day(shelf, order, rng):
    demand = rng.poisson(5)
    left, short = max(shelf.stock - demand, 0), max(demand - shelf.stock, 0)
    return Shelf(left + shelf.first, shelf.second, shelf.third, order), -(left + 9 * short)


def lost_sales():
    def orders(shelf):
        return range(min(MOST_POSITION - sum(shelf), MOST_ORDER) + 1)

    return Process.from_step(Shelf(0, 0, 0, 0), orders, day)


def up_to(level):
    return lambda shelf: max(min(level - sum(shelf), MOST_ORDER), 0)


def place(state, chosen, rng):
    item, *bins = state
    weight = bins[chosen] + item
    bins[chosen] = weight if weight < 100 else 0
    return (rng.choice(WEIGHTS, p=CHANCES), *bins), -max(weight - 100, 0)


def bin_packing(bins):
    return Process.from_step((10, *[0] * bins), range(bins), place)


def lightest(state):
    return state[1:].index(min(state[1:]))


def their_model(name, bins=3):
    from dynaplex.modelling.discrete_dist import DiscreteDist
    from dynaplex.models import binpacking, lost_sales

    if name == "Lost sales":
        model = lost_sales.LostSalesMDP(9.0, 1.0, 4, DiscreteDist.poisson(5.0))
        return model, [lost_sales.BaseStockPolicy(model, level) for level in (29, 30)]
    chances = np.zeros(WEIGHTS[-1] - WEIGHTS[0] + 1)
    chances[::10] = CHANCES
    model = binpacking.BinPackingMDP(100, bins, DiscreteDist.custom(chances.tolist(), WEIGHTS[0]))
    return model, [binpacking.LowestWeightPolicy(model)]


def timed(job, clock=time.process_time):
    began = clock()
    result = job()
    return clock() - began, result


def by_turns(*jobs, clock=time.process_time):
    """Each job's first time, which includes compiling; its least after that; and its last result."""
    rounds = [[timed(job, clock) for job in jobs] for _ in range(ROUNDS + 1)]
    return [(each[0][0], min(run[0] for run in each[1:]), each[-1][1]) for each in zip(*rounds, strict=True)]


@kept
def simulation(name):
    from dynaplex import PolicyComparer

    process, rule = (lost_sales(), up_to(29)) if name == "Lost sales" else (bin_packing(3), lightest)
    model, policies = their_model(name)
    comparer = PolicyComparer(model, number_of_trajectories=COPIES, warmup_time=0, horizon=LENGTH, workers=1)

    def ours(threads=1):
        simulator, sums = simulator_of(process), Sums(COPIES, LENGTH)
        loop_of(simulator, rule).run(Copies.at_start(simulator, COPIES, 0), sums, {}, threads)
        return -sums.gain

    both = by_turns(ours, lambda: comparer.assess(policies[0]).mean)
    assert math.isclose(both[0][2], both[1][2], rel_tol=0.01), both
    rates = [COPIES * LENGTH / least / 1e6 for _, least, _ in both]
    one, two = (least for _, least, _ in by_turns(ours, lambda: ours(2), clock=time.perf_counter))
    return [name, *(f"{rate:.0f}" for rate in rates), f"{rates[0] / rates[1]:.2f}", f"{one / two:.2f}"] + [
        f"{first - least:.2f}" for first, least, _ in both
    ]


@kept
def one_copy(steps=200_000):
    env = gym.make("Process-v0", process=lost_sales())
    env.reset(seed=0)
    return steps / by_turns(lambda: sum(env.step(4)[1] for _ in range(steps)))[0][1]


@kept
def telling_apart():
    """Each is given just the steps that the half-width needs, as a first run shows. We also find them ourselves."""
    from dynaplex import PolicyComparer

    process, rules, (model, policies) = lost_sales(), [up_to(29), up_to(30)], their_model("Lost sales")
    error = PolicyComparer(model, workers=1).compare(*policies)[1].delta_error
    needed = math.ceil(4096 * (1.96 * error / HALF_WIDTH) ** 2)
    comparer = PolicyComparer(model, number_of_trajectories=needed, workers=1)
    row = compare_policies(process, rules, 10**7, seed=0).loc[1]
    steps = int(10**7 * ((row.difference_high - row.difference_low) / 2 / HALF_WIDTH) ** 2)
    theirs, fixed, found = by_turns(
        lambda: 1.96 * comparer.compare(*policies)[1].delta_error,
        lambda: compare_policies(process, rules, steps, seed=1),
        lambda: compare_policies(process, rules, tolerance=2 * HALF_WIDTH, seed=1),
    )
    rows = [["DynaPlex", f"{theirs[2]:.4f}", f"{theirs[1]:.3f}", ""]]
    for name, (_, least, result) in ("`steps=`", fixed), ("`tolerance=0.02`", found):
        half = (result.difference_high[1] - result.difference_low[1]) / 2
        rows.append([name, f"{half:.4f}", f"{least:.3f}", f"{least / theirs[1]:.2f}"])
    return rows


def _solved(name, is_ours):
    """Each first solves a small model, which loads its compiled solver."""
    if is_ours:
        solve(bin_packing(3))
        seconds, gain = timed(lambda: -solve(lost_sales() if name == "Lost sales" else bin_packing(5)).gain)
    else:
        from dynaplex import ExactSolver

        warming = timed(lambda: ExactSolver(their_model("Bins", 2)[0]).solve())[0]
        seconds, gain = timed(lambda: ExactSolver(their_model(name, 5)[0]).solve().cost)
        gain = gain, warming
    status = Path("/proc/self/status").read_text().splitlines()
    return (
        seconds,
        gain,
        next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6,
    )


@kept
def solved(name, is_ours):
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(_solved, name, is_ours).result()


def solving(name):
    (ours, gain, peak), (theirs, (expense, warming), their_peak) = solved(name, True), solved(name, False)
    assert abs(gain - expense) < 1e-5, (gain, expense)
    return [
        name,
        f"{ours:.2f}",
        f"{theirs:.1f}",
        f"{warming:.1f}",
        f"{ours / theirs:.2f}",
        f"{peak:.0f}",
        f"{their_peak:.0f}",
    ]


@kept
def routing_growth():
    from network_models import routing

    solve(routing(3000))
    models = [SMDP.from_process(routing(n)) for n in (10**5, 10**6)]
    return [timed(lambda model=model: solve(model))[0] for model in models]


@kept
def compiling():
    return timed(lambda: evaluate_gain(up_to(28), lost_sales(), 1000, seed=0))[0]


def main():
    speeds = ["Task", "Ours", "DynaPlex", "Ratio", "Gain from two threads", "Our first run", "Its first run"]
    solves = ["Task", "Ours, s", "DynaPlex, s", "Its 2 bins, s", "Ratio", "Our peak, MB", "Its peak, MB"]
    first_figure, (small, large) = compiling(), routing_growth()
    body = f"""
Lost sales has lead time 4 and penalty 9. Our statements are in the script, and DynaPlex runs its own models. Times are
CPU times, the least of {ROUNDS} taken by turns, except that the gain from a second thread is in elapsed time.

## Simulation under a rule
Millions of steps a second on one thread, and the seconds that the first run took beyond the others.

{table(speeds, map(simulation, ["Lost sales", "3 bins"]))}

One copy through `gym.make("Process-v0")` takes {one_copy():,.0f} steps a second. From the statement of lost sales to
its first estimate takes {first_figure:.1f} s, which includes the survey of its states and compiling.

## Base-stock levels 29 and 30, told apart
The rules are already compiled. The first two rows are given the steps that a longer run showed to be needed. With a
tolerance, `compare_policies` finds that number itself.

{table(["", "Half-width", "Seconds", "Ratio"], telling_apart())}

## From the statement to the optimum
One run each, in a new process, with the compiling of the task included. DynaPlex's time for 2 bins shows about how
much of its time that is. The peak is that of the whole process, libraries included.

{table(solves, map(solving, ["Lost sales", "5 bins"]))}

The routing queue of `network_models.py` is solved in {small:.2f} s at 10⁵ states and {large:.1f} s at 10⁶, which is
{large / small:.1f} times as long.
"""
    record(
        "step_speed", "Processes stated by one step, beside DynaPlex", body, ("numpy", "llvmlite", "dynaplex")
    )


if __name__ == "__main__":
    main()

"""Processes stated by one step, beside DynaPlex: simulation, paired trials and exact solving. Needs Linux.

Install ``dynaplex==1.14.1`` for this alone. Only its public interface and its own two models are used.
"""

import hashlib
import math
import os
import time
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
from network_models import routing
from record import in_new_process, kept, record, table

from nudge_gym import SMDP, Process, compare_policies, evaluate_gain, solve
from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.runs import Copies, loop_of
from nudge_gym.models.process.simulator import simulator_of

Shelf = namedtuple("Shelf", "stock first second third")
MOST_ORDER, MOST_POSITION = 8, 32
WEIGHTS, CHANCES = (10, 20, 30, 40, 50), (0.2, 0.3, 0.25, 0.15, 0.1)
DUAL_SOURCING = {
    2: (16.7698, 19.7333, 23.0714),
    3: (16.8767, 20.3411, 24.3356),
    4: (16.8931, 20.6122, 25.0398),
}
COPIES, LENGTH, ROUNDS, SEEDS, HALF_WIDTH = 64, 2**17, 5, 8, 0.01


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
def spare_core():
    """What a second thread gains on work that shares nothing. It is 2 on an idle machine."""

    def hashed(threads):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(hashlib.sha256, [bytes(10**8)] * 2))

    one, two = by_turns(lambda: hashed(1), lambda: hashed(2), clock=time.perf_counter)
    return one[1] / two[1]


@kept
def one_copy(vectorised=None, steps=10_000):
    """Of lost sales or, if ``vectorised`` is given, of the routing queue in rates."""
    process = lost_sales() if vectorised is None else routing(10**4)
    process.vectorised = bool(vectorised)
    env = gym.make("Process-v0", process=process)
    env.reset(seed=0)
    return steps / min(timed(lambda: sum(env.step(1)[1] for _ in range(steps)))[0] for _ in range(5 * ROUNDS))


@kept
def telling_apart():
    """DynaPlex is given just the steps that the half-width needs, as a first run shows."""
    from dynaplex import PolicyComparer

    process, rules, (model, policies) = lost_sales(), [up_to(29), up_to(30)], their_model("Lost sales")
    os.environ["NUMBA_NUM_THREADS"] = "1"
    error = PolicyComparer(model, workers=1).compare(*policies)[1].delta_error
    needed = math.ceil(4096 * (1.96 * error / HALF_WIDTH) ** 2)
    comparer = PolicyComparer(model, number_of_trajectories=needed, workers=1)
    theirs, ours = by_turns(
        lambda: [1.96 * comparer.compare(*policies)[1].delta_error for _ in range(SEEDS)],
        lambda: [
            compare_policies(process, rules, tolerance=2 * HALF_WIDTH, seed=n).loc[1] for n in range(SEEDS)
        ],
    )
    del os.environ["NUMBA_NUM_THREADS"]
    half_widths = [(row.difference_high - row.difference_low) / 2 for row in ours[2]]
    return [
        ["DynaPlex", f"{max(theirs[2]):.4f}", f"{theirs[1] / SEEDS:.3f}", ""],
        [
            "`compare_policies`",
            f"{max(half_widths):.4f}",
            f"{ours[1] / SEEDS:.3f}",
            f"{ours[1] / theirs[1]:.2f}",
        ],
    ]


def _solved(name, is_ours):
    """Each first solves a small model, which loads its compiled solver."""
    if is_ours:
        solve(bin_packing(3))
        seconds, gain = timed(
            lambda: -solve(lost_sales() if name == "Lost sales" else bin_packing(5), tolerance=1e-6).gain
        )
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
    return in_new_process(_solved, name, is_ours)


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
    solve(routing(3000))
    models = [SMDP.from_process(routing(n)) for n in (10**5, 10**6)]
    return [timed(lambda model=model: solve(model))[0] for model in models]


OPTIMA = [
    *(
        ("DualSourcing-v0", {"lead_time": lead_time, "express_cost": price}, {"stock": (-8, 20)}, expense)
        for lead_time, expenses in DUAL_SOURCING.items()
        for price, expense in zip((5, 10, 20), expenses, strict=True)
    ),
    ("RandomLeadTimes-v0", {"rate": 1}, {"stock": (-15, 15), "on_order": 20}, 0.9466),
    ("RandomLeadTimes-v0", {"rate": 10}, {"stock": (-25, 25), "on_order": 70}, 2.4456),
    ("NModel-v0", {}, {"class_1": 250, "class_2": 900}, 46.165),
    ("BinPacking-v0", {"bins": 3}, {}, 0.0688667),
]


@kept
def optimum(name, parameters, caps, reference):
    best = solve(gym.make(name, **parameters).unwrapped.process.capped(caps))
    settings = ", ".join(f"{key}={value}" for key, value in parameters.items())
    return [f"`{name}({settings})`", f"{best.model.n_states:,}", reference, f"{-best.gain:.8g}"]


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

A second thread made plain hashing {spare_core():.2f} times as fast in this run. Well under 2, that means that other
jobs had the second core, and the gain from two threads says nothing.

One copy through `gym.make("Process-v0")` takes {one_copy():,.0f} steps a second. The routing queue, in rates, takes
{one_copy(False):,.0f}, and {one_copy(True):,.0f} with `vectorised=True`. From the statement of lost sales to
its first estimate takes {first_figure:.1f} s, which includes the survey of its states and compiling.

## Base-stock levels 29 and 30, told apart
Both use one thread, and the rules are already compiled. DynaPlex is given the steps that an earlier, untimed run
showed to be needed. `compare_policies` has `tolerance=0.02` and finds that number itself.
Its time is the mean of {SEEDS} seeds.

{table(["", "Largest half-width", "Seconds", "Ratio"], telling_apart())}

## From the statement to the optimum
One run each, in a new process, with the compiling of the task included. Both have a tolerance of 10⁻⁶,
which is DynaPlex's default. Its time for 2 bins shows about how
much of its time that is. The peak is that of the whole process, libraries included.

{table(solves, map(solving, ["Lost sales", "5 bins"]))}

The routing queue of `network_models.py` is solved in {small:.2f} s at 10⁵ states and {large:.1f} s at 10⁶, which is
{large / small:.1f} times as long.

## The optima of the tasks that are stated by one step
Each is an expense, with the caps that the script lists. The references were computed from the tasks' descriptions by
separate programs.

{table(["Task", "States", "Reference", "Ours"], [optimum(*each) for each in OPTIMA])}
"""
    record(
        "step_speed", "Processes stated by one step, beside DynaPlex", body, ("numpy", "llvmlite", "dynaplex")
    )


if __name__ == "__main__":
    main()

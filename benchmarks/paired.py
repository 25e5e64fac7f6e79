"""The coverage of ``compare_policies``, and how near ``tune`` comes to the best parameters. Takes about ten minutes."""

import time
import warnings
from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
from record import kept, record, table
from scipy.optimize import minimize

from nudge_gym import SMDP, Process, compare_policies, evaluate, tune
from nudge_gym.envs import dual_sourcing, n_model, random_lead_times, serial_supply
from nudge_gym.sampling.rules import Bound

TRIALS, SEEDS = 1000, 3


def process_of(name, **parameters):
    return gym.make(name, **parameters).unwrapped.process


def base_stock(shelf, level):
    return max(min(level - sum(shelf), 8), 0)


def newsvendor(_state, order, rng):
    """Demand is 0 to 9 and both errors cost alike, so orders of 3 and 6 earn the same."""
    return 0, -abs(order - rng.integers(10))


def queue(jobs, rate, rng):
    """Arrivals come at rate 0.9, and the action is the rate of service, at a price."""
    event = rng.random() * 2.1
    return max(jobs + (event < 0.9) - (event > 2.1 - rate), 0), -(jobs + 20 * rate) / 2.1, 1 / 2.1


def machine(wear, replace, rng):
    if replace:
        return 0, -20, 1 + rng.poisson(2)
    return min(wear + (rng.random() < 0.3), 9), 10 - wear, 0.5 + 0.25 * rng.integers(5)


@cache
def cases():
    """A process, two rules, the steps of each, and the caps of the exact model."""
    lost_sales = process_of("LostSales-v0", lead_time=2, penalty=9)
    lead_times = [Bound(random_lead_times.base_stock, {"level": level}) for level in (2, 3)]
    return {
        "Lost sales, levels 18 and 19": (
            lost_sales,
            [Bound(base_stock, {"level": n}) for n in (18, 19)],
            10**5,
            {},
        ),
        "Two orders with equal gains": (
            Process.from_step(0, range(10), newsvendor),
            [lambda _: 3, lambda _: 6],
            10**4,
            {},
        ),
        "Replacement, unequal durations": (
            Process.from_step(0, [0, 1], machine),
            [lambda wear: int(wear >= 4), lambda wear: int(wear >= 6)],
            10**5,
            {},
        ),
        "Random lead times, unequal durations": (
            process_of("RandomLeadTimes-v0"),
            lead_times,
            10**5,
            {"stock": (-20, 20), "on_order": 24},
        ),
        "A queue at load 0.9, and one that speeds up": (
            Process.from_step(0, [1.0, 1.2], queue),
            [lambda _: 1.0, lambda jobs: 1.2 if jobs > 10 else 1.0],
            400_000,
            {"state": 400},
        ),
    }


@kept
def coverage(name):
    process, rules, steps, caps = cases()[name]
    model = SMDP.from_process(process.capped(caps))
    truth = evaluate(model, rules[1], start=0) - evaluate(model, rules[0], start=0)
    tables = [compare_policies(process, rules, steps, seed=seed) for seed in range(TRIALS)]
    covered = np.mean([each.difference_low[1] <= truth <= each.difference_high[1] for each in tables])
    warned = np.mean([each.caveats.any() for each in tables])
    return [name, f"{steps:,}", f"{round(truth, 9) + 0:.4g}", f"{covered:.1%}", f"{warned:.1%}"]


def exact_gains(process, rule):
    model = SMDP.from_process(process)
    return cache(lambda *values: evaluate(model, lambda state: rule(state, *values), start=0))


def serial_gains():
    """By simulation, since the states are real: all levels meet the same 20 million demands."""
    process, names = process_of("SerialSupply-v0"), [f"level_{stage}" for stage in range(1, 5)]

    def gain(*levels, steps=2 * 10**7):
        rule = Bound(serial_supply.echelon_base_stock, dict(zip(names, map(float, levels), strict=True)))
        return compare_policies(process, [rule], steps, seed=10**6).gain[0]

    start = [64.0, 54.0, 30.0, 13.5]
    found = minimize(
        lambda x: -gain(*x, steps=2 * 10**6), start, method="Nelder-Mead", options={"xatol": 0.03}
    )
    return gain, gain(*found.x)


def tunings():
    """A process, a rule, its ranges, a budget, and what gives the true gains and the best of them."""

    def on_grid(process, rule, *grid):
        gain = exact_gains(process, rule)
        return gain, max(gain(*values) for values in product(*grid))

    def ranges_of(name, **parameters):
        return next(iter(gym.make(name, **parameters).unwrapped.parameters.rules().values())).ranges

    shop, dual = (
        process_of("LostSales-v0", lead_time=4, penalty=9),
        process_of("DualSourcing-v0", lead_time=3),
    )
    pool, dual_rule = process_of("NModel-v0"), dual_sourcing.capped_dual_index
    dual_ranges = ranges_of("DualSourcing-v0", lead_time=3)
    return {
        "Base stock": (
            shop,
            base_stock,
            {"level": range(33)},
            None,
            lambda: on_grid(shop, base_stock, range(33)),
        ),
        "Capped dual index": (
            dual,
            dual_rule,
            dual_ranges,
            None,
            lambda: on_grid(dual.capped({"stock": (-10, 25)}), dual_rule, *dual_ranges.values()),
        ),
        "N-model threshold": (
            pool,
            n_model.threshold_rule,
            ranges_of("NModel-v0"),
            10**9,
            lambda: on_grid(
                pool.capped({"class_1": 250, "class_2": 900}), n_model.threshold_rule, range(10, 13)
            ),
        ),
        "Four echelon levels": (
            process_of("SerialSupply-v0"),
            serial_supply.echelon_base_stock,
            ranges_of("SerialSupply-v0"),
            None,
            serial_gains,
        ),
    }


@kept
def tuning(name):
    process, rule, ranges, steps, truth = tunings()[name]
    (gain, best), gaps, seconds = truth(), [], []
    for seed in range(SEEDS):
        began = time.process_time()
        found = tune(process, rule, ranges, steps, seed=seed).parameters
        seconds.append(time.process_time() - began)
        gaps.append((best - gain(*found.values())) / abs(best))
    return [
        name,
        "default" if steps is None else f"{steps:,}",
        f"{best:.5g}",
        f"{max(gaps):.3%}",
        f"{max(seconds):.1f}",
    ]


def main():
    warnings.simplefilter("ignore")
    body = f"""
## Coverage
How often the 95% interval of a difference held the exact one, in {TRIALS:,} trials each.

{table(["Two rules", "Steps", "Exact difference", "Covered", "With a caveat"], map(coverage, cases()))}

## Tuning
The worst of {SEEDS} seeds. The tasks are lost sales at lead time 4 and penalty 9, dual sourcing at lead time 3, the
N-model and the serial system. Gains are exact, but for the serial system. There the best levels come from a
Nelder-Mead search, and all levels are scored on the same 20 million demands. Times are summed over the threads.

{table(["Rule", "Steps", "Best gain", "Shortfall", "CPU seconds"], map(tuning, tunings()))}
"""
    record("paired", "Paired trials and tuned rules", body, ("numpy", "scipy", "llvmlite"))


if __name__ == "__main__":
    main()

"""Steps as users write them: the corpus, ``Depot-v0`` beside a Numba loop, ``make_vec``, and the usual rules' costs."""

import runpy
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from numba import njit
from record import record, table
from step_speed import by_turns

from nudge_gym import Process, evaluate_gain
from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.runs import Copies, loop_of
from nudge_gym.models.process.simulator import simulator_of

CORPUS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "corpus.py"))["STEPS"]
SAFETY, COPIES = {"safety": 3.4}, 8
LISTED = [
    ("Depot-v0", {"stores": 10}, "8.297, the bound", 10**7),
    ("Depot-v0", {"stores": 50}, "8.118, the bound", 10**7),
    (
        "Perishable-v0",
        {"shelf_life": 5, "lead_time": 2, "customers": "freshest", "max_order": 14},
        "64.18",
        10**8,
    ),
    ("RestlessBandit-v0", {"arms": 100}, "−0.1154, or 93.2% of the bound", 10**6),
    ("Autoscaling-v0", {}, "12.6", 10**7),
    ("ShiftingDemand-v0", {}, "none", 10**7),
]


def running(simulator, rule, values, steps, copies=COPIES, threads=1):
    def run():
        sums = Sums(copies, steps // copies)
        loop_of(simulator, rule, list(values)).run(
            Copies.at_start(simulator, copies, 0), sums, values, threads
        )
        return sums.gain

    return run


def corpus_step(name):
    """Whether it compiles, whether plain Python gives the same, and if it does not compile its time beside a loop's."""
    start, actions, step = CORPUS[name]
    action = list(actions)[-1]

    def rule(_state):
        return action

    def bare():
        state, total, rng = start, 0.0, np.random.default_rng(0)
        for _ in range(steps):
            result = step(state, rule(state), rng)
            state = result[0]
            total += result[1]

    steps = 1000 if name.startswith(("scipy", "pandas")) else 10_000
    with warnings.catch_warnings(action="ignore"):
        ours, plain = (
            simulator_of(Process.from_step(start, actions, step, compiled=on)) for on in (True, False)
        )
        is_same = np.isclose(*(running(each, rule, {}, 1000)() for each in (ours, plain)), rtol=1e-12)
    if loop_of(ours, rule).is_compiled({}):
        return name, is_same, None
    (_, mine, _), (_, theirs, _) = by_turns(running(ours, rule, {}, steps, copies=1), bare)
    return name, is_same, (1e6 * mine / steps, 1e6 * theirs / steps)


@njit
def by_hand(means, spreads, safety, steps, rng):
    """The depot under its rule, with every loop written out and no array made in a step."""
    count = len(means)
    depot, stores, shares = np.full(3, means.sum()), np.outer(means, np.ones(4)), np.empty(count)
    mean, spread, expense = means.sum(), spreads.sum(), 0.0
    for _ in range(steps):
        held = asked = 0.0
        for store in range(count):
            shares[store] = stores[store, 0] + stores[store, 1] + stores[store, 2] + stores[store, 3]
            held += shares[store]
        spare = (depot[0] + held - 5 * mean) / spread
        for store in range(count):
            shares[store] = (
                min(max(5 * means[store] + spare * spreads[store] - shares[store], 0.0), 25.0) + 1e-9
            )
            asked += shares[store]
        order = min(max(8 * mean + safety * spread - depot.sum() - held, 0.0), 15.0 * count)
        each, common = depot[0] / asked, rng.normal()
        depot[0], depot[1], depot[2] = depot[1], depot[2], order
        for store in range(count):
            left = stores[store, 0] - means[store] - spreads[store] * 0.5**0.5 * (common + rng.normal())
            expense += max(left, -9 * left)
            stores[store, 0], stores[store, 1] = left + stores[store, 1], stores[store, 2]
            stores[store, 2], stores[store, 3] = stores[store, 3], each * shares[store]
    return -expense / count / steps


def depot(stores):
    """Seconds to the first run's start, and nanoseconds a step: ours, by hand, and on rows that share a key."""
    steps = 10**7 // stores
    began = time.process_time()
    env = gym.make("Depot-v0", stores=stores).unwrapped
    task, simulator = env.parameters, env.simulator
    rule = task.echelon_base_stock
    assert loop_of(simulator, rule, ["safety"]).is_compiled(SAFETY)
    compiling = time.process_time() - began
    rows, keys = simulator.starts(64), np.zeros(64, np.uint64)
    actions = loop_of(simulator, rule, ["safety"]).choose(rows, SAFETY, keys)
    arrays = np.zeros(1), rows, actions, keys, rows.copy(), np.zeros((64, 3))
    kernel, addresses = simulator.native().steps, [each.ctypes.data for each in arrays]

    def sharing():
        for _ in range(steps // 64):
            arrays[0][0] = 0
            kernel.run(*addresses, 64)

    runs = by_turns(
        running(simulator, rule, SAFETY, steps),
        lambda: by_hand(task.means, task.spreads, SAFETY["safety"], steps, np.random.default_rng(0)),
        sharing,
    )
    assert np.isclose(runs[0][2], runs[1][2], rtol=0.1), runs
    return compiling, *(1e9 * least / steps for _, least, _ in runs)


def vector(name, copies=256, steps=40):
    def stepping(mode):
        env = gym.make_vec(name, copies, mode)
        env.reset(seed=0)
        actions = env.action_space.sample()
        return lambda: [env.step(actions) for _ in range(steps)]

    native, single = (copies * steps / least for _, least, _ in by_turns(stepping(None), stepping("sync")))
    return [f"`{name}`", f"{native:,.0f}", f"{single:,.0f}", f"{native / single:.0f}"]


def rule_cost(name, options, listed, steps):
    env = gym.make(name, **options).unwrapped
    rule = next(iter(env.heuristics().values()))
    estimate = evaluate_gain(rule, env.process, steps, seed=0)
    settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
    return [
        f"`{name}({settings})`",
        f"`{rule}`",
        f"{-estimate.gain:.5g} ± {(estimate.interval[1] - estimate.gain):.1g}",
        listed,
    ]


def main():
    results = list(map(corpus_step, CORPUS))
    plain = [
        [f"`{name}`", *(f"{each:.1f}" for each in times), f"{times[0] / times[1]:.1f}"]
        for name, _, times in results
        if times
    ]
    depots = {stores: depot(stores) for stores in (10, 50, 500)}
    depot_rows = [
        [stores, f"{seconds:.1f}", f"{ours:,.0f}", f"{hand:,.0f}", f"{hand / ours:.2f}", f"{shared:,.0f}"]
        for stores, (seconds, ours, hand, shared) in depots.items()
    ]
    headings = [
        "Stores",
        "Seconds to make and compile",
        "Ours, ns a step",
        "Numba, ns",
        "Our speed over its",
        "Shared key, ns",
    ]
    body = f"""
Times are CPU times, the least of 5 taken by turns. `benchmarks/threads.py` has the gain from a second thread.

## The corpus
Of the {len(results)} steps in `tests/corpus.py`, {sum(same for _, same, _ in results)} give the same as with
`compiled=False`, and {len(results) - len(plain)} compile. The others take these microseconds a step, beside a bare loop
on NumPy's generator.

{table(["Step", "Ours", "Bare loop", "Ratio"], plain)}

## `Depot-v0` under its rule
The task is written with arrays. The Numba loop is in the script. The last column is the step alone, on 64 rows that
share their random numbers, as in a policy search.

{table(headings, depot_rows)}

A step with 500 stores takes {depots[500][1] / depots[50][1]:.1f} times as long as with 50.

## Vector actions through `make_vec`
Steps a second, with 256 copies.

{table(["Task", "Default", "One copy at a time", "Ratio"], map(vector, ["Fleet-v0", "SerialSupply-v0", "Depot-v0"]))}

## The usual rules
Expenses, with 95% intervals, beside the figures that [the tasks' page](../../docs/environments.md) gives sources for.

{table(["Task", "Tuned rule", "Ours", "Listed"], [rule_cost(*each) for each in LISTED])}
"""
    record("natural_speed", "Steps as users write them", body, ("numpy", "llvmlite", "numba"))


if __name__ == "__main__":
    main()

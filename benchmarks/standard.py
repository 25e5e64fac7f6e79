"""The default agent on the field's standard tasks, as black boxes.

It takes half an hour. Finished runs are kept, so it can be stopped and resumed.
"""

import time
import warnings
from functools import partial
from statistics import median

import gymnasium as gym
from record import in_new_process, kept, on_each_core, record, table
from standard_scores import best_heuristic, earned, optimum

from nudge_gym import OptimalNudgingAgent
from nudge_gym.experiments.calls import with_settings

LOST_SALES = [f"LostSales-v0(lead_time={lead}, penalty={p})" for p in (4, 9) for lead in (2, 3, 4)]
BLACK_BOXES = [
    *(f"DualSourcing-v0(lead_time={lead})" for lead in (2, 3, 4)),
    "Battery-v0",
    "RandomLeadTimes-v0(rate=10)",
    "NModel-v0",
    "SerialSupply-v0",
    "Fleet-v0(parts=8)",
    "Fleet-v0(parts=16)",
    "BinPacking-v0",
    *LOST_SALES,
    "CrissCross-v0(load=IM)",
    "CrissCross-v0(load=BM)",
    "Perishable-v0(shelf_life=3, max_order=15)",
    "ReentrantLine-v0(stations=2)",
    "Queue-v0(capacity=30)",
]
COPIES, STEPS, SEEDS = 64, 10**6, 3
METHOD = f"""\
`OptimalNudgingAgent(env, seed=seed).learn(n)` with no other setting. A black box is a vector of {COPIES} copies, or one
for `Queue-v0`, and the agent sees only `reset` and `step`. Regret is the share of the best gain that the policy loses.
It is exact, with caps that only the scorer has, except on the battery, the fleets, the serial system and the lines.
Those are simulated for millions of steps beside the tuned heuristic, to about 0.1%. The battery's best gain is that of
a grid. Times are processor seconds, the environment's included. With so many copies, a million samples are too few for
the policy search to enter the race. [As processes](race.md) the same tasks get it.

The network's constants were chosen on [generated tasks](../generated.py). These parts were added or changed after a
standard task failed, so those tasks are not unseen:

- Lost sales: the held-out test of an action's effect.
- Dual sourcing: the best action beside the null one, and the rule that a table must match the network to answer.
- The N-model and criss-cross: the weights among queues, centred steps of Adam, longer tails, and the exact solution of
  a small model of events.
- The serial system: kinks between amounts, and a temperature of 0.1, which on generated tasks is no better than 0.3."""


def black_box(name):
    identity, parameters = with_settings(name)
    return (
        gym.make(identity, **parameters)
        if identity == "Queue-v0"
        else gym.make_vec(identity, COPIES, **parameters)
    )


@kept
def run(name, seed):
    agent = OptimalNudgingAgent(black_box(name), seed=seed)
    start = time.process_time()
    agent.learn(STEPS)
    seconds = time.process_time() - start
    return {
        "earned": earned(name, agent),
        "low": agent.interval[0],
        "caveats": agent.caveats,
        "learner": "table" if "a table of all" in agent.description else "network",
        "description": agent.description,
        "seconds": seconds,
    }


def regret(name, gain):
    best = optimum(name)
    return f"{(best - gain) / abs(best):.2%}".replace("-0.00", "0.00") if best else f"a gain of {gain:.3f}"


def row(name):
    warnings.simplefilter("ignore")
    found = [run(name, seed) for seed in range(SEEDS)]
    gains = [each["earned"] for each in found]
    rule = best_heuristic(name)
    cells = [
        f"`{name}`",
        "/".join(sorted({each["learner"] for each in found})),
        regret(name, median(gains)),
        regret(name, min(gains)),
        f"{regret(name, rule[1])} {rule[0]}" if rule else "",
        sum(each["low"] > each["earned"] for each in found),
        sum(bool(each["caveats"]) for each in found),
        f"{median(each['seconds'] for each in found):.0f}",
    ]
    print(*cells, flush=True)
    return cells


def main():
    header = ["task", "learner", "median", "worst", "best tuned heuristic", "lower bound too high"]
    header += ["with a caveat", "seconds"]
    rows = table(header, on_each_core(partial(in_new_process, row), BLACK_BOXES))
    body = f"{METHOD}\n\nThe regret after a million samples, on {SEEDS} seeds:\n\n{rows}"
    record("standard", "The standard tasks as black boxes", body, ("numpy", "numba", "gymnasium"))


if __name__ == "__main__":
    main()

"""How often the intervals cover on a task with a daily cycle, in short runs and in long ones. Takes a few minutes."""

import warnings

import gymnasium as gym
import numpy as np
from record import kept, record, table

from nudge_gym import compare_policies, evaluate_gain
from nudge_gym.envs.autoscaling import DAY, target_tracking
from nudge_gym.sampling.rules import Bound

RUNS, TRUE_DAYS = 200, 200_000
PROCESS = gym.make("Autoscaling-v0").unwrapped.process
RULES = [Bound(target_tracking, {"headroom": each, "drain": 0.1, "band": 2.0}) for each in (1.0, 1.1)]


@kept
def truth():
    """The first rule's gain and the second's lead, from a run a hundred times as long as any that is judged."""
    found = compare_policies(PROCESS, RULES, TRUE_DAYS * DAY, seed=10**6)
    return float(found.gain[0]), float(found.difference[1])


def row(what, days, intervals, caveats, true):
    low, high = np.transpose(intervals)
    covered = np.mean((low <= true) & (true <= high))
    return [what, f"{days:,}", f"{covered:.1%}", f"{np.median(high - low):.2g}", f"{np.mean(caveats):.1%}"]


@kept
def alone(days):
    found = [evaluate_gain(RULES[0], PROCESS, days * DAY, seed=seed) for seed in range(RUNS)]
    return row(
        "`evaluate_gain`", days, [x.interval for x in found], [bool(x.caveats) for x in found], truth()[0]
    )


@kept
def paired(days):
    gain, lead = truth()
    tables = [compare_policies(PROCESS, RULES, days * DAY, seed=seed) for seed in range(RUNS)]
    warned = [each.caveats.any() for each in tables]
    leads = [(each.difference_low[1], each.difference_high[1]) for each in tables]
    return [
        row("`compare_policies`, a gain", days, [(x.low[0], x.high[0]) for x in tables], warned, gain),
        row("`compare_policies`, the difference", days, leads, warned, lead),
    ]


def main():
    warnings.simplefilter("ignore")
    gain, lead = truth()
    body = f"""
Two target-tracking rules run on `Autoscaling-v0`, whose day has {DAY:,} steps. Over {TRUE_DAYS:,} days the first has
the gain {gain:.4f}, and the second differs from it by {lead:.4f}. Each row is from {RUNS} runs, with 95% intervals.

{table(["Interval", "Days", "Covered", "Median width", "With a caveat"], [alone(20), alone(2000), *paired(20)])}
"""
    record("cycles", "Intervals on a task with a cycle", body, ("numpy", "scipy", "llvmlite"))


if __name__ == "__main__":
    main()

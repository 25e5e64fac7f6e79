"""The time that nudging adds to an SB3 run of the same steps. Under 3 minutes on one core."""

import gc
import time
from statistics import median

import numpy as np
from record import record, table
from sb3_setup import ALGORITHMS, PACKAGES, SETTINGS, make_model, make_task, make_workers

from nudge_gym import NudgedRewardWrapper, NudgingCallback, OptimalNudgingAgent

CASES = [
    ("Random SMDP", "PPO", False, 2048),
    ("Maintenance", "DQN", False, 3000),
    ("Machine wear, continuous actions", "SAC", False, 200),
    ("Random SMDP", "PPO", True, 16_384),
    ("Machine wear", "PPO", True, 16_384),
    ("Access control", "PPO", True, 16_384),
    ("Maintenance", "DQN", True, 16_000),
    ("Machine wear, continuous actions", "SAC", True, 4000),
]
"""The task, the algorithm, whether it has the learning benchmark's settings, and the steps."""
SIDES = ("plain", "callback", "agent")
ROUNDS = 5


def prepare(task, algorithm, tuned, side, seed):
    """A function that trains for some steps."""

    def factory(env):
        return (
            make_model(algorithm, env, seed) if tuned else ALGORITHMS[algorithm]("MlpPolicy", env, seed=seed)
        )

    wrapper = None if side == "plain" else NudgedRewardWrapper
    if tuned:
        env = make_workers(task, algorithm, seed, wrapper)
    else:
        env = wrapper(make_task(task, seed)) if wrapper else make_task(task, seed)
    if side == "agent":
        return OptimalNudgingAgent(env, factory, seed=seed).learn
    model, callback = factory(env), NudgingCallback() if side == "callback" else None
    return lambda steps: model.learn(steps, callback)


def seconds(learn, steps):
    """Wall time and processor time."""
    gc.collect()
    start = np.array([time.perf_counter(), time.process_time()])
    learn(steps)
    return np.array([time.perf_counter(), time.process_time()]) - start


def measure(task, algorithm, tuned, steps):
    rounds = []
    for seed in range(ROUNDS):
        order = np.roll(SIDES, seed)
        rounds.append({side: seconds(prepare(task, algorithm, tuned, side, seed), steps) for side in order})
    added = [
        f"{median(times[side][clock] / times['plain'][clock] for times in rounds) - 1:+.1%}"
        for side in SIDES[1:]
        for clock in (0, 1)
    ]
    settings = f"{SETTINGS[algorithm]['workers']} workers" if tuned else "SB3's defaults"
    speed = steps / median(times["plain"][0] for times in rounds)
    row = [task, algorithm, settings, f"{steps:,}", f"{speed:,.0f}", *added]
    print(*row, sep=", ", flush=True)
    return row


def main():
    prepare("Maintenance", "DQN", True, "agent", 0)(2000)  # Imports and compilation are not timed.
    header = ["Task", "Algorithm", "Settings", "Steps", "Plain steps/s"]
    header += ["Callback, wall", "Callback, CPU", "Agent, wall", "Agent, CPU"]
    body = f"""
The time added to `learn`, against the plain algorithm on the bare task: the median ratio of {ROUNDS} rounds,
in each of which the sides take turns. The rows with many workers have the settings of the learning benchmark.
They do little training per step, and the tasks take microseconds a step, so they are the hard case. The agent
spends the end of its budget measuring, which is quicker than training.

{table(header, [measure(*case) for case in CASES])}
"""
    record("sb3_overhead", "The time that nudging adds to Stable-Baselines3", body, PACKAGES)


if __name__ == "__main__":
    main()

"""The speed and memory of sampling and learning, each beside its peer."""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from statistics import median

import gymnasium as gym
from record import record, table

from nudge_gym import NudgedRewardWrapper, OptimalNudgingAgent, RivalAgent
from nudge_gym.envs import ENTRY_POINTS
from nudge_gym.envs.tabular import TabularEnv

TASKS = [name for name in ENTRY_POINTS if name not in ("TabularSMDP-v0", "Process-v0")]
TABULAR = [name for name in TASKS if isinstance(gym.make(name).unwrapped, TabularEnv)]
LARGE = """
import resource, sys, time, gymnasium, nudge_gym
env, steps = gymnasium.make("RandomSMDP-v0", n_states=100_000), int(sys.argv[1])
nudge_gym.OptimalNudgingAgent(env, seed=0).learn(20_000)
nudge_gym.RivalAgent(env, "discounted-q").learn(10)
start = time.perf_counter()
ours = nudge_gym.OptimalNudgingAgent(env, seed=0).learn(steps)
middle, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
plain = nudge_gym.RivalAgent(env, "discounted-q", seed=0).learn(steps)
print(middle - start, time.perf_counter() - middle, peak / 1024)
model = env.unwrapped.model
print(*(nudge_gym.evaluate(model, agent.policy) / nudge_gym.solve(model).gain for agent in (ours, plain)))
"""


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(*calls, rounds=5):
    """The median time of each, taking turns, after one call that is not timed."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [median(own) for own in zip(*times[1:], strict=True)]


def python(*arguments, **environment):
    command, variables = [sys.executable, *arguments], {**os.environ, **environment}
    return subprocess.run(command, env=variables, check=True, capture_output=True, text=True).stdout


def plain_q_learning(steps):
    """As lean as we can write it: lists, no NumPy, and no masks."""
    env, rng = gym.make("AccessControl-v0"), random.Random(0)
    q = [[0.0, 0.0] for _ in range(env.observation_space.n)]
    state, _ = env.reset(seed=0)
    for _ in range(steps):
        row = q[state]
        action = rng.randrange(2) if rng.random() < 0.1 else row.index(max(row))
        state, reward, _, _, _ = env.step(action)
        row[action] += 0.01 * (reward + 0.99 * max(q[state]) - row[action])


def learn(agent, env, steps, *arguments, **settings):
    agent(env, *arguments, seed=0, **settings).learn(steps)


def compiled_loop():
    env = gym.make("AccessControl-v0")
    published = partial(learn, OptimalNudgingAgent, env, 5_000_000, "q-learning", rule="minmax")
    fixed = partial(published, phase_steps=5_000_000)
    ours, plain = race(fixed, partial(plain_q_learning, 200_000))
    ours, plain = 5e6 / ours, 2e5 / plain
    return (
        f"On access control, the published Q-learning takes {ours:,.0f} samples a second, and plain Python "
        f"Q-learning through `env.step` {plain:,.0f}: {ours / plain:.0f} times as many."
    )


def walk(env, steps=20_000):
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run():
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def steps():
    for name in TASKS:
        ours, lake = race(walk(NudgedRewardWrapper(gym.make(name), rho=1.0)), walk(gym.make("FrozenLake-v1")))
        yield name, f"{ours * 50:.1f}", f"{lake * 50:.1f}", f"{lake / ours:.2f}"


def default_agent():
    for name in TABULAR:
        env, cells = gym.make(name), []
        for samples in 10**5, 10**6:
            ours, plain = race(
                partial(learn, OptimalNudgingAgent, env, samples),
                partial(learn, RivalAgent, env, samples, "discounted-q"),
            )
            cells += [f"{ours * 1000:.0f}", f"{ours / plain:.1f}"]
        yield name, *cells


def large_task():
    python("-c", LARGE, "100000")  # Compiles.
    for samples in 10**5, 10**6, 10**7:
        ours, plain, megabytes, *shares = map(float, python("-c", LARGE, str(samples)).split())
        yield (
            f"{samples:,}",
            f"{megabytes:.0f}",
            f"{ours:.1f}",
            f"{ours / plain:.1f}",
            *map("{:.1%}".format, shares),
        )


def starting():
    ours, theirs = race(*(partial(python, "-c", f"import {name}") for name in ("nudge_gym", "gymnasium")))
    return f"`import nudge_gym` takes {ours:.2f} s, {ours / theirs:.2f} times as long as `import gymnasium`."


def two_workers():
    def compare(jobs, *options):
        with tempfile.TemporaryDirectory() as out:
            tasks = "AccessControl-v0", "Queue-v0"
            python("-m", "nudge_gym", "compare", *tasks, f"--jobs={jobs}", f"--out={out}", *options)

    compare(1, "--steps=100", "--tuning-seeds=0")
    one, two = (seconds(partial(compare, jobs, "--steps=1e6")) for jobs in (1, 2))
    return (
        f"`nudge-gym compare AccessControl-v0 Queue-v0 --steps 1e6` takes {one:.0f} s with one worker and {two:.0f} s "
        f"with two: {one / two:.2f} times as fast."
    )


PARTS = {
    "loop": lambda: ["## The compiled loop", compiled_loop()],
    "steps": lambda: [
        "## Stepping from Python",
        "Random actions through `gym.make`, resets included; ours are inside `NudgedRewardWrapper`.",
        table(["task", "µs a step", "FrozenLake-v1", "our speed over its"], steps()),
    ],
    "table": lambda: [
        "## The default agent's table",
        "Its time, and that time over compiled discounted Q-learning's for the same samples.",
        table(["task", "ms for 10⁵", "ratio", "ms for 10⁶", "ratio"], default_agent()),
    ],
    "large": lambda: [
        "## A large table",
        "On a random task of 100,000 states and 4 actions. Memory is the peak of the whole process.",
        table(["samples", "MB", "seconds", "ratio", "share of the best gain", "Q-learning's"], large_task()),
    ],
    "import": lambda: ["## Importing", starting()],
    "workers": lambda: ["## Two workers", two_workers()],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore")
    texts = [text for name in parser.parse_args().parts for text in PARTS[name]()]
    record("speed", "The speed of learning", "\n\n".join(texts), ("numpy", "numba", "gymnasium"))


if __name__ == "__main__":
    main()

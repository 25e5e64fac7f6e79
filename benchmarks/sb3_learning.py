"""Nudged against plain SB3: the exact gain of the final policy over the optimum. About 40 minutes on one core.

Finished runs are kept in the system's temporary folder, so the same command goes on after a kill.
"""

import argparse
import hashlib
import json
import tempfile
from functools import cache
from pathlib import Path
from statistics import median

import gymnasium as gym
import numpy as np
from record import record, table
from sb3_setup import PACKAGES, SETTINGS, make_model, make_task, make_workers

import nudge_gym
from nudge_gym._files import atomic_path
from nudge_gym.experiments.scoring import Scorer
from nudge_gym.wrappers import NudgedRewardWrapper

ROWS = [
    *((task, name) for task in ("Random SMDP", "Maintenance", "Machine wear") for name in ("PPO", "DQN")),
    ("Machine wear, continuous actions", "SAC"),
    ("Access control", "PPO"),
    ("Access control", "DQN"),
]
GAMMAS = (0.9, 0.99, 0.999)
NUDGED = ("agent", "callback")
SEEDS = range(5)
CACHE = Path(tempfile.gettempdir()) / "nudge-gym-sb3-learning"


@cache
def optimum(task, seed):
    return Scorer(make_task(task, seed)).optimum


def exact_gain(task, seed, policy):
    return Scorer(make_task(task, seed)).exact_gain(policy)


def reward_unit(task, seed):
    """Nudging scales rewards for the network, so the plain side gets the like: 3 root mean squares."""
    env = make_task(task, seed)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return 3 * np.sqrt(np.mean([env.step(env.action_space.sample())[1] ** 2 for _ in range(2000)]))


def train(task, algorithm, side, seed):
    steps = SETTINGS[algorithm]["steps"]
    if side == "agent":
        workers = make_workers(task, algorithm, seed)
        agent = nudge_gym.OptimalNudgingAgent(
            workers, lambda env: make_model(algorithm, env, seed), seed=seed
        )
        gain = exact_gain(task, seed, agent.learn(steps))
        return {"gain": gain, "covered": bool(agent.interval[0] <= gain <= agent.interval[1])}
    if side == "callback":
        model = make_model(algorithm, make_workers(task, algorithm, seed, NudgedRewardWrapper), seed)
        model.learn(steps, callback=nudge_gym.NudgingCallback())
    else:
        unit = reward_unit(task, seed)
        workers = make_workers(
            task, algorithm, seed, lambda env: gym.wrappers.TransformReward(env, lambda r: r / unit)
        )
        model = make_model(algorithm, workers, seed, gamma=side).learn(steps)
    return {"gain": exact_gain(task, seed, model)}


@cache
def nudging_code():
    package = Path(nudge_gym.__file__).parent
    files = sorted(file for folder in ("agents/sb3", "wrappers") for file in (package / folder).glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def result(task, algorithm, side, seed):
    best = optimum(task, seed)
    key = task, algorithm, side, seed, SETTINGS[algorithm], f"{best:.8g}", side in NUDGED and nudging_code()
    path = CACHE / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.json"
    if not path.exists():
        found = train(task, algorithm, side, seed)
        with atomic_path(path) as scratch:
            scratch.write_text(json.dumps({**found, "share": found["gain"] / best}))
        print(f"{task}, {algorithm}, {side}, seed {seed}: {found['gain'] / best:.4f}", flush=True)
    return json.loads(path.read_text())


def report(results):
    rows = []
    for task, algorithm in ROWS:
        shares = {
            side: [run["share"] for run in results[task, algorithm, side]] for side in (*NUDGED, *GAMMAS)
        }
        plain = [median(shares[gamma]) for gamma in GAMMAS]
        regret = max(1 - median(shares[side]) for side in NUDGED)
        rows.append(
            [
                task,
                algorithm,
                *(f"{median(shares[side]):.2%} ({min(shares[side]):.1%})" for side in NUDGED),
                *(f"{share:.2%}" for share in plain),
                f"{max(regret, 0) / (1 - max(plain)):.3f}" if max(plain) < 0.98 else "",
            ]
        )
    header = [
        "Task",
        "Algorithm",
        "Agent",
        "Callback",
        *(f"Plain, γ = {gamma}" for gamma in GAMMAS),
        "Regret ratio",
    ]
    covered = [run["covered"] for row in ROWS for run in results[(*row, "agent")]]
    budgets = ", ".join(f"{name} {settings['steps']:,}" for name, settings in SETTINGS.items())
    return f"""
The exact gain of the final deterministic policy over the optimum: the median of {len(SEEDS)} seeds, with the worst
seed in brackets. "Agent" is `OptimalNudgingAgent`, whose budget includes its final measurement. "Callback" is
the last policy of `model.learn` with `NudgingCallback`. The regret ratio is the worse nudged regret over the best
plain one, where that exceeds 2%.

{table(header, rows)}

The agent's 95% interval held the exact gain of its policy in {sum(covered)} of {len(covered)} runs.

Both sides have two hidden layers of 64, scaled rewards, the settings in `benchmarks/sb3_setup.py`, and the same
steps: {budgets}. Each seed is another instance of the random task.
The settings were chosen with nudged runs on other seeds; only γ was searched for the plain side. Where durations
differ, the plain algorithm optimises reward per step, which is another aim. On access control the aims agree.
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["plain", *NUDGED], help="run one side, and write no table")
    only = parser.parse_args().only
    sides = {"plain": GAMMAS, None: (*NUDGED, *GAMMAS)}.get(only, [only])
    CACHE.mkdir(exist_ok=True)
    results = {(*row, side): [result(*row, side, seed) for seed in SEEDS] for row in ROWS for side in sides}
    if only is None:
        record("sb3_learning", "Nudged and plain Stable-Baselines3", report(results), PACKAGES)


if __name__ == "__main__":
    main()

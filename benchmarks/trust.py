"""How often the default agent's interval misses in silence, and how often it cries wolf. Takes about eight minutes."""

import math
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from headline_tasks import TASKS, make
from record import kept, record, table

from nudge_gym import OptimalNudgingAgent, Process, evaluate, solve

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import simulators

SEEDS = 40
SIMULATORS = {
    "trap": 1.0,
    "irreversible_choice": 5.0,
    "changing_mask": 5.5,
    "joint_mask": 1.0,
    "rare_disaster": 5.0,
    "heavy_tail": -3.0,
    "kiln": 2.0,
    "shop": math.nan,
}
"""The best gain of each. The shop's is unknown to its observations, so every run with no caveat counts as a miss."""
METHOD = f"""\
The default agent, {SEEDS} seeds. A *silent miss* is an interval that excludes the best gain with no caveat. *Lower
end too high* counts the runs whose policy earns less than that end. The tabular tasks get 10⁶ samples, and the
simulators of `tests/simulators.py` 12,000. These all keep the table. The network's upper end is always infinite.
Its lower end is checked on [the standard tasks](standard.md)."""


def two_classes():
    """One server, two classes of 30 places each, and a load of 0.8. The state is seen as an index."""

    def events(state, served):
        for kind in 0, 1:
            change = np.eye(2, dtype=int)[kind]
            if state[kind] < 30:
                yield 0.4, tuple((state + change).tolist())
            if kind == served and state[kind]:
                yield 1.0, tuple((state - change).tolist())

    process = Process.from_rates((0, 0), lambda state: (0, 1), events, lambda state: -2 * state[0] - state[1])
    model = solve(process).model
    return gym.make("TabularSMDP-v0", model=model, recurrent_state=0, random_durations=True)


@kept
def tabular(name):
    env = two_classes() if name == "two classes" else make(name)
    task, rows = env.unwrapped, []
    best = solve(task.model).gain
    for seed in range(SEEDS):
        agent = OptimalNudgingAgent(env, seed=seed).learn(10**6)
        earned = evaluate(task.model, agent.policy, start=task.recurrent_index)
        rows.append([best, earned, agent.gain, *agent.interval, bool(agent.caveats)])
    return np.array(rows)


@kept
def simulated(name):
    rows, tolerance = [], 0.1 if name == "rare_disaster" else None
    for seed in range(SEEDS):
        agent = OptimalNudgingAgent(getattr(simulators, name)(), seed=seed).learn(12_000, tolerance=tolerance)
        rows.append([SIMULATORS[name], math.nan, agent.gain, *agent.interval, bool(agent.caveats)])
    return np.array(rows)


def summary(rows):
    best, earned, gain, low, high, warned = rows.T
    slack, size = 1e-9 * np.abs(best), np.abs(best[0])
    silent = ~((low - slack <= best) & (best <= high + slack)) & (warned == 0)
    flagged = (warned > 0) | ~np.isfinite(high - low)
    error, half_width = np.sqrt(np.mean((gain - best) ** 2)), np.median(high - low) / 2
    exact = np.isfinite(earned[0])
    return [
        int(silent.sum()),
        int(flagged.sum()),
        int(np.sum(low - slack > earned)) if exact else "",
        f"{max(half_width, 1e-6 * size) / max(error, 1e-6 * size):.1f}"
        if np.isfinite(half_width + error)
        else "",
        f"{max(np.mean(best - earned) / size, 1e-6):.1e}" if exact else "",
    ]


def main():
    warnings.simplefilter("ignore")
    headline = {task: summary(tabular(name)) for task, name in TASKS.items()}
    large = {"Queue, capacity 30": "Queue-v0(capacity=30)", "One server, two classes": "two classes"}
    hard = {task: summary(tabular(name)) for task, name in large.items()}
    hard |= {f"`{name}`": summary(simulated(name)) for name in SIMULATORS}
    every = headline | hard
    silent, flagged = [row[0] for row in every.values()], sum(row[1] for row in headline.values())
    header = [
        "task",
        "silent misses",
        "caveat or infinite end",
        "lower end too high",
        "half-width / RMSE",
        "regret",
    ]
    parts = [
        METHOD,
        f"On {len(every)} tasks, **{sum(silent) / (SEEDS * len(every)):.1%}** of runs missed in silence, and at most "
        f"{max(silent) / SEEDS:.1%} on any one. On the first {len(headline)}, the headline tasks, "
        f"**{flagged / (SEEDS * len(headline)):.1%}** of runs had a caveat or an infinite end.",
        table(header, ([task, *row] for task, row in every.items())),
    ]
    record("trust", "Whether the interval can be trusted", "\n\n".join(parts))


if __name__ == "__main__":
    main()

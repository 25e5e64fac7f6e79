"""The default agent on environments that others wrote, beside a rule and nudged PPO.

Needs ``pip install or-gymnasium lineflow-rl``. Finished runs are kept, so it can be stopped and resumed.
"""

import warnings
from functools import partial
from statistics import median

import numpy as np
from lineflow.examples import MultiProcess, WaitingTime, multi_process, waiting_time
from lineflow.simulation.environment import LineSimulation
from or_gymnasium.envs import BinPackingEnv, InvManagementLostSalesEnv, NewsvendorEnv
from record import in_new_process, kept, on_each_core, record, table
from scipy import optimize, stats

from nudge_gym import OptimalNudgingAgent

PERIODS, SHIFT, SCORED, SEEDS = 500, 4000, 12_000, 3
METHOD = f"""\
Each figure is the mean reward of a step over {SCORED:,} fresh steps, resets included, on the same seeds. The
learners get one environment and `cost=1`. PPO has normalised observations and otherwise SB3's defaults.
Each has {SEEDS} seeds. The gap is that from random actions to the rule. Where random actions are ruinous, closing most
of it says little.

The lines are from [lineflow-rl](https://pypi.org/project/lineflow-rl/), with its own rules and shifts of {SHIFT:,}
time units. Their observations hide the stations' timers, so their states are not Markov. The rest are from
[or-gymnasium](https://pypi.org/project/or-gymnasium/). Its supply chain runs for {PERIODS} periods with no discount.
Those three rules are the usual ones for such tasks, and they read the true parameters. The base-stock levels are tuned
by Nelder and Mead's search.

These tasks are not unseen. They led to these changes: a mean step stops at a wall, terms are sought among the inputs
that go most closely with a variable, a random run goes on until it earns less than at first, and a trial of whole
episodes counts in spite of its time limit."""


def score(env, rule, steps=SCORED, first_seed=10**6):
    seen, total = env.reset(seed=first_seed)[0], 0.0
    for step in range(1, steps + 1):
        seen, reward, ended, cut, _ = env.step(rule(env, seen))
        total += reward
        if ended or cut:
            seen = env.reset(seed=first_seed + step)[0]
    return total / steps


def supply_chain():
    env = InvManagementLostSalesEnv()
    env.num_periods, env.discount = PERIODS, 1.0
    return env


def base_stock(levels):
    def rule(env, seen):
        position = np.cumsum(env.I[env.period] + env.T[env.period])
        return np.clip(levels - position, 0, env.supply_capacity)

    return rule


@kept
def tuned_levels():
    def loss(levels):
        return -score(supply_chain(), base_stock(np.rint(levels)), PERIODS, first_seed=0)

    return np.rint(optimize.minimize(loss, [90.0, 200, 400], method="Nelder-Mead", options={"xatol": 1}).x)


def best_fit(env, seen):
    levels = np.flatnonzero(seen[: env.bin_capacity - seen[-1] + 1])
    return levels.max(initial=0)


def critical_fractile(env, seen):
    """Orders do not keep, and this environment charges each unit left over for the whole order."""
    price, cost, holding, shortage, mean = seen[:5]
    return [stats.poisson.ppf((price + shortage) / (price + shortage + holding + cost * mean), mean)]


def of_line(make_agent):
    """Turns one of lineflow's agents into a rule. What it does not set keeps its value."""

    def rule(env, seen):
        state = env.line.state
        chosen = make_agent(env.line)(state, env.line.env)
        free = [(station, name) for station, name in state if state[station][name].is_actionable]
        return [chosen.get(station, {}).get(name, state[station][name].value) for station, name in free]

    return rule


def fixed_wait(line):
    return waiting_time.make_agent_fixed_waiting_time(line, waiting_time.compute_optimal_waiting_time(line))


TASKS = {
    "WaitingTime": (lambda: LineSimulation(WaitingTime(), SHIFT), of_line(fixed_wait), "fixed wait", 25_000),
    "MultiProcess": (
        lambda: LineSimulation(MultiProcess(alternate=False, n_processes=3), SHIFT),
        of_line(lambda line: multi_process.make_greedy_policy(3)),
        "greedy",
        25_000,
    ),
    "InvManagement-v1": (
        supply_chain,
        base_stock(tuned_levels()),
        "base stock",
        100_000,
    ),
    "BinPacking-v0": (BinPackingEnv, best_fit, "best fit", 100_000),
    "Newsvendor-v0": (NewsvendorEnv, critical_fractile, "critical fractile", 100_000),
}


def normalised_ppo(env):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    return PPO("MlpPolicy", VecNormalize(env, norm_reward=False))


@kept
def baselines(name):
    """What the task's rule earns, and random actions."""
    make, rule = TASKS[name][:2]
    env = make()
    env.action_space.seed(0)
    return score(make(), rule), score(env, lambda env, seen: env.action_space.sample())


@kept
def learnt(name, is_ppo, seed):
    make, steps = TASKS[name][0], TASKS[name][3]
    options = {"inner": normalised_ppo, "n_envs": 1} if is_ppo else {}
    agent = OptimalNudgingAgent(make(), cost=1, seed=seed, **options).learn(steps)
    return score(make(), lambda env, seen: agent.predict(seen, deterministic=True)[0]), bool(agent.caveats)


def row(name):
    warnings.simplefilter("ignore")
    gains, caveats = zip(*(learnt(name, False, seed) for seed in range(SEEDS)), strict=True)
    ppo = median(learnt(name, True, seed)[0] for seed in range(SEEDS))
    ruled, random = baselines(name)
    figures = (f"{gain:.4g}" for gain in (median(gains), min(gains), ppo, random, ruled))
    closed = (median(gains) - random) / (ruled - random)
    return [f"`{name}`", f"{TASKS[name][3]:,}", *figures, TASKS[name][2], f"{closed:.1%}", sum(caveats)]


def main():
    header = ["task", "samples", "median", "worst", "nudged PPO", "random", "rule", "which rule"]
    header += ["gap closed", "with a caveat"]
    body = f"{METHOD}\n\n{table(header, on_each_core(partial(in_new_process, row), TASKS))}"
    packages = "numpy", "or-gymnasium", "lineflow-rl", "stable-baselines3"
    record("outside", "Environments that others wrote", body, packages)


if __name__ == "__main__":
    main()

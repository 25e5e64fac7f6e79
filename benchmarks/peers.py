"""The time to come within 1% of the best known expense, beside DynaPlex's DCL, SB3's PPO and plain CMA-ES.

It needs an idle machine, the ``sb3`` extra and ``dynaplex==1.14.1``. Finished runs are kept.
"""

import math
import tempfile
import time
import warnings
from statistics import median
from typing import NamedTuple

import cmaes
import gymnasium as gym
import numba
import numpy as np
from record import in_new_process, kept, record, table

from nudge_gym import OptimalNudgingAgent, evaluate_gain


class Case(NamedTuple):
    identity: str
    parameters: dict
    best: float
    """DCL's published expense, from 128 cores."""
    mean_demand: float
    most_order: int
    variables: int


CASES = {
    "Lost sales": Case("LostSales-v0", {"lead_time": 10, "penalty": 19}, 10.574, 5.0, 9, 10),
    "Perishable stock": Case(
        "Perishable-v0",
        {"shelf_life": 5, "lead_time": 2, "customers": "freshest", "max_order": 14},
        55.54,
        4.0,
        14,
        6,
    ),
}
NEAR, PATIENCE, SEEDS, SCORED_STEPS = 0.01, 12, 3, 4_000_000
BUDGETS = 1, 1.5, 2, 3, 4, 6, 8, 12
METHOD = f"""\
Elapsed seconds on two cores, from {SEEDS} seeds, until a policy is within {NEAR:.0%} of DCL's published expense. Lost
sales has lead time 10 and penalty 19. Each run is a new process with its libraries imported. Compiling counts, and
scoring a policy does not. A peer is stopped at its first result after {PATIENCE} seconds.

- **The default agent** is run afresh with `seconds=` of {", ".join(map(str, BUDGETS))}, and the first that suffices
  counts. That time includes its trials, and loading its compiled code. Its handling of short budgets was mended on
  these tasks.
- **Plain CMA-ES** searches a network of 4 hidden units on a simulator that was written by hand in Numba, with inputs
  and orders scaled by the mean demand. Its size, spread and run length were chosen on these tasks.
- **DCL** starts from the best base stock. It is made for far larger budgets, and its samples, rollouts and network
  were cut to fit this one. These rows do not show what it can reach.
- **PPO** is MaskablePPO on 16 copies with normalised rewards, scored once at the end. It was not tuned."""


class Watch:
    """Stands still while a policy is scored."""

    def __init__(self):
        self.began = time.monotonic()
        self.seconds = 0.0
        self.excess = math.inf

    @property
    def elapsed(self):
        return time.monotonic() - self.began

    def is_done(self, case, score):
        self.seconds = self.elapsed
        self.excess = min(self.excess, score() / case.best - 1)
        self.began = time.monotonic() - self.seconds
        return self.excess <= NEAR or self.seconds >= PATIENCE

    def is_due(self):
        return self.elapsed >= min(1.15 * self.seconds + 0.1, PATIENCE)


def agent_within(name, seed, budget):
    warnings.simplefilter("ignore")
    case = CASES[name]
    process = gym.make(case.identity, **case.parameters).unwrapped.process
    watch = Watch()
    agent = OptimalNudgingAgent(process, seed=seed).learn(seconds=budget)
    watch.is_done(case, lambda: -evaluate_gain(agent, process, SCORED_STEPS, seed=1000).gain)
    return watch.seconds, watch.excess


def default_agent(name, seed):
    for budget in BUDGETS:
        seconds, excess = in_new_process(agent_within, name, seed, budget)
        if excess <= NEAR:
            break
    return seconds, excess


@numba.njit(inline="always")
def lost_sales_period(state, order, demand):
    left = max(state[0] - demand, 0)
    expense = left + 19 * (demand - state[0] + left)
    for place in range(9):
        state[place] = state[place + 1]
    state[0] += left
    state[9] = order
    return expense


@numba.njit(inline="always")
def perishable_period(state, order, demand):
    younger = state[0]
    for age in range(1, 6):
        sold = min(state[age], demand)
        demand -= sold
        state[age], younger = younger, state[age] - sold
    state[0] = order
    return 100 * (demand + younger)


def simulator_for(name, hidden):
    """Hand-written Numba, which gives each row of weights its expense on the same demands."""
    period = lost_sales_period if name == "Lost sales" else perishable_period
    _, _, _, mean, most, size = CASES[name]

    @numba.njit(parallel=True, fastmath=True)
    def expenses(population, demands):
        totals = np.zeros(len(population))
        for member in numba.prange(len(population)):
            weights = population[member]
            state = np.zeros(size)
            for step in range(len(demands)):
                output = 0.0
                for unit in range(hidden + 1):
                    first = unit * (size + 2)
                    total = weights[first + size]
                    for place in range(size):
                        total += weights[first + place] * (state[place] / mean - 1)
                    output += weights[first + size + 1] * max(total, 0) if unit else total
                expense = period(state, min(max(np.rint(mean * (1 + output)), 0), most), demands[step])
                totals[member] += expense * (step >= 50)
        return totals / (len(demands) - 50)

    return expenses


def plain_cma(name, seed, hidden=4, spread=0.1, length=2000, members=32):
    case = CASES[name]
    rng = np.random.default_rng(seed)
    scored = np.random.default_rng(1000).poisson(case.mean_demand, SCORED_STEPS).astype(float)
    watch = Watch()
    expenses = simulator_for(name, hidden)
    weights = np.zeros((hidden + 1) * (case.variables + 2))
    search = cmaes.CMA(weights, spread, population_size=members, seed=seed)
    while not (watch.is_due() and watch.is_done(case, lambda: expenses(search.mean[None], scored)[0])):
        population = np.array([search.ask() for _ in range(members)])
        found = expenses(population, rng.poisson(case.mean_demand, length).astype(float))
        search.tell(list(zip(population, found, strict=True)))
    return watch.seconds, watch.excess


def dcl(name, seed, samples=1000, rollouts=50, horizon=20):
    import dynaplex
    import torch  # noqa: F401  DynaPlex would load it while it is timed.
    from peers_dynaplex import stated

    model, rule, features = stated(name)
    judge = dynaplex.PolicyComparer(model, number_of_trajectories=1000, warmup_time=100, horizon=1000)
    watch = Watch()
    with tempfile.TemporaryDirectory() as folder:
        learner = dynaplex.DCL(
            model,
            rule,
            features=features,
            n=samples,
            m=rollouts,
            h=horizon,
            network=dynaplex.MLP(hidden=[32, 32]),
            machine=None,
            gen0=dynaplex.Shape(workers=2),
            trained=dynaplex.Shape(workers=2),
            seed=seed,
            root=folder,
            verbose=False,
            checks=False,
        )
        agents = learner.run(generations=1)
        while not watch.is_done(CASES[name], lambda: judge.assess(agents[-1]).mean):
            agents[:] = learner.run(generations=len(agents) + 1)
    return watch.seconds, watch.excess


def ppo(name, seed, discount=0.95):
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    case = CASES[name]
    parameters = {**case.parameters, "observation": "features"}
    judge = gym.make_vec(case.identity, 256, **parameters)
    watch = Watch()
    env = VecNormalize(make_vec_env(lambda: gym.make(case.identity, **parameters), 16), gamma=discount)
    model = MaskablePPO(
        "MlpPolicy", env, learning_rate=1e-3, n_steps=128, batch_size=512, gamma=discount, seed=seed
    )
    while watch.elapsed < PATIENCE:
        model.learn(2048, reset_num_timesteps=False)
    watch.is_done(case, lambda: -evaluate_gain(model, judge, 500_000, seed=1000).gain)
    return watch.seconds, watch.excess


RIVALS = {"The default agent": default_agent, "Plain CMA-ES": plain_cma, "DCL": dcl, "PPO": ppo}


@kept
def run(rival, name, seed):
    return in_new_process(RIVALS[rival], name, seed)


def rows(name):
    found = {rival: [run(rival, name, seed) for seed in range(SEEDS)] for rival in RIVALS}
    times = {
        rival: [seconds if excess <= NEAR else math.inf for seconds, excess in runs]
        for rival, runs in found.items()
    }
    ours = median(times["The default agent"])
    for rival, runs in found.items():
        middle = median(times[rival])
        shown = [f"{each:.1f}" if each < math.inf else "not reached" for each in (middle, max(times[rival]))]
        last = (
            f"{median(excess for _, excess in runs):.1%} after {median(seconds for seconds, _ in runs):.1f} s"
        )
        yield name, rival, *shown, f"{ours / middle:.2f}" if middle < math.inf else "", last


def main():
    header = ["task", "method", "median seconds", "worst", "ours over it", "median excess at the end"]
    body = f"{METHOD}\n\n{table(header, [row for name in CASES for row in rows(name)])}"
    packages = "numpy", "numba", "cmaes", "dynaplex", "sb3-contrib"
    record("peers", "The time to come within 1%, beside peers", body, packages)


if __name__ == "__main__":
    main()

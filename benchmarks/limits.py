"""Learning under limits: beside the exact optimum, beside a Lagrangian PPO, and beside a tuned rule in a clinic."""

import argparse
import re
import warnings
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
from limits_tasks import tasks
from record import kept, record, table

from nudge_gym import OptimalNudgingAgent, compare_policies, evaluate, solve, tune
from nudge_gym.models import evaluate_measures
from nudge_gym.models.policies import choices_of

SLACK, COPIES, DRAWS = 0.02, 32, 20_000
PPO_STEPS, PPO_TASKS, PRICE_RATES = 100_000, ("machine", "server"), (0.01, 0.1, 1.0)
PPO_SETTINGS = {"n_steps": 64, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3, "gae_lambda": 0.9}


def made(name):
    process, limits = tasks()[name]
    return gym.make("Process-v0", process=process), limits


def judged(name, chances):
    """The regret against the best policy within the limits, and the worst miss as a share of its level."""
    env, limits = made(name)
    model = env.unwrapped.model
    best, levels = solve(model, **limits).gain, evaluate_measures(model, chances)
    return (best - evaluate(model, chances)) / abs(best), max(
        levels[m] / x - 1 for m, x in limits["at_most"].items()
    )


@kept
def default_agent(name, inner, steps, seed):
    env, limits = made(name)
    copies = gym.make_vec("Process-v0", COPIES, process=env.unwrapped.process)
    agent = OptimalNudgingAgent(copies, inner, seed=seed, **limits).learn(steps)
    is_doubted = any("limit of" in caveat for caveat in agent.caveats)
    return *judged(name, choices_of(env.unwrapped.model, agent, env)), is_doubted


def drawn(name, predict):
    """The chance of each action in each state, from many draws."""
    task = made(name)[0].unwrapped
    actions = predict(np.repeat(task.observations(), DRAWS, axis=0)).reshape(-1, DRAWS)
    return (actions[:, :, None] == np.arange(task.model.n_actions)).mean(axis=1)


@kept
def nudged_ppo(name, seed):
    env, limits = made(name)
    agent = OptimalNudgingAgent(env, "ppo", n_envs=8, seed=seed, **limits, **PPO_SETTINGS).learn(PPO_STEPS)
    return judged(name, drawn(name, lambda seen: agent.predict(seen)[0]))


@kept
def lagrangian_ppo(name, rate, seed):
    """Pays r − λ(m − level · k), and moves λ by gradient ascent after each rollout. Rewards are normalised."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    ((measure, level),) = made(name)[1]["at_most"].items()
    price, seen = [0.0], []

    class Charged(gym.Wrapper):
        def step(self, action):
            after, reward, ended, cut, info = self.env.step(action)
            excess = info["measures"][measure] - level * info["cost"]
            paid = reward - price[0] * excess
            seen.append((excess, info["cost"]))
            if len(seen) == 8 * PPO_SETTINGS["n_steps"]:
                total, time = np.sum(seen, axis=0)
                price[0] = max(price[0] + rate * total / time / level, 0.0)
                seen.clear()
            return after, paid, ended, cut, info

    workers = VecNormalize(DummyVecEnv([lambda: Charged(made(name)[0])] * 8), norm_obs=False)
    model = PPO("MlpPolicy", workers, seed=seed, **PPO_SETTINGS).learn(PPO_STEPS)
    return judged(name, drawn(name, lambda seen: model.predict(seen)[0]))


def exact_clinic(routine, urgent):
    """The gain of two thresholds and the share that they send away, from the clinic's birth-and-death chain."""
    present = np.arange(16)
    admitted = 0.7 * (present < routine) + 0.3 * (present < urgent)
    times = np.cumprod([1, *(1.7 * admitted[:-1] / np.minimum(present[1:], 2))])
    times /= times.sum()
    return -times @ (np.maximum(present - 2, 0) + 2 * 0.3 * 1.7 * (present >= urgent)), 1 - times @ admitted


@kept
def clinic(steps):
    page, names = (Path(__file__).parents[1] / "docs/tutorial-limits.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    make, ranges = names["make"], {"routine": range(4, 10), "urgent": range(5, 16, 2)}

    def thresholds(seen, routine, urgent):
        return int(seen[0] < (urgent if seen[1] else routine))

    agent = OptimalNudgingAgent(make(), at_most={"away/arrived": 0.05}, seed=0).learn(steps)
    today = tune(make(), thresholds, ranges, steps, at_most={"away/arrived": 0.05}, seed=0)
    tuned = tuple(today.parameters.values())
    best = max(
        (pair for pair in product(*ranges.values()) if exact_clinic(*pair)[1] <= 0.05),
        key=lambda pair: exact_clinic(*pair),
    )
    policies = {
        f"{best}, the best that keeps the limit": lambda seen: thresholds(seen, *best),
        f"{tuned}, from `tune`, with {len(today.caveats)} caveat(s)": today.policy,
        "the agent": agent,
    }
    found = compare_policies(make(), policies, 2 * steps, seed=1)
    shares = [f"{exact_clinic(*pair)[1]:.2%}" for pair in (best, tuned)] + [""]
    return [
        [
            name,
            f"{x.gain:.4f}",
            f"{x.away / x.arrived:.2%}",
            share,
            f"{x.difference_low:.4f} to {x.difference_high:.4f}",
        ]
        for (name, x), share in zip(found.iterrows(), shares, strict=True)
    ]


def beside_optimum(inner, names, steps, seeds):
    rows = []
    for name in names:
        regret, miss, doubted = np.array(
            [default_agent(name, inner, steps, seed) for seed in range(seeds)], float
        ).T
        counts = (miss > SLACK) & (doubted == 0), doubted
        shares = regret.mean(), regret.max(), miss.mean(), miss.max()
        size = f"{made(name)[0].unwrapped.model.n_states:,}"
        rows.append(
            [name, size, *(f"{x:.2%}" for x in shares), *(f"{x.sum():.0f} of {seeds}" for x in counts)]
        )
    header = [
        "task",
        "states",
        "mean regret",
        "worst",
        "mean excess",
        "worst",
        "silent misses",
        "caveats on a limit",
    ]
    return table(header, rows)


def beside_lagrangian(seeds):
    rows = []
    for name in PPO_TASKS:
        trials = {rate: lagrangian_ppo(name, rate, 1000) for rate in PRICE_RATES}
        rate = min(trials, key=lambda each: (max(trials[each][1], SLACK), trials[each][0]))
        for label, runs in (
            ("nudged PPO", [nudged_ppo(name, seed) for seed in range(seeds)]),
            (f"Lagrangian PPO, rate {rate:g}", [lagrangian_ppo(name, rate, seed) for seed in range(seeds)]),
        ):
            regret, miss = np.transpose(runs)
            rows.append(
                [
                    name,
                    label,
                    f"{(miss <= SLACK).sum()} of {seeds}",
                    f"{regret.mean():.1%}",
                    f"{miss.mean():.1%}",
                ]
            )
    return table(["task", "method", "limit kept", "mean regret", "mean excess"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10**6)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--ppo-seeds", type=int, default=5)
    parser.add_argument("--clinic-steps", type=int, default=10**6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    header = ["policy", "gain", "sent away", "exactly", "lead over the first"]
    body = f"""
Regret is against the exact best gain within the limits, so a policy that misses a limit can have a negative one.
The excess is that of the worst measure over its level. A limit is missed if that is over {SLACK:.0%}, and a miss is
silent if no caveat names the limit.

## The default agent

It gets {options.steps:,} samples from {COPIES} copies of each task, and chooses its table on all of them.

{beside_optimum("auto", tasks(), options.steps, options.seeds)}

## PPO

Both get {PPO_STEPS:,} samples and the same settings of PPO. The Lagrangian's rate is the best of {len(PRICE_RATES)} on
another seed. It discounts by the step, as is usual, and returns its last policy.

{beside_lagrangian(options.ppo_seeds) if options.ppo_seeds else "This run left it out."}

## The clinic

This is [the tutorial's clinic](../../docs/tutorial-limits.md), where at most 5% may be sent away. The agent and `tune`
each get {options.clinic_steps:,} samples. A pair is the thresholds for routine and urgent patients.
The last column is a 95% interval from one paired trial.

{table(header, clinic(options.clinic_steps)) if options.clinic_steps else "This run left it out."}
"""
    record("limits", "Learning under limits", body, ("numpy", "stable-baselines3"))


if __name__ == "__main__":
    main()

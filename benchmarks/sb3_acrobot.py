"""On how many seeds nudged and plain PPO solve Acrobot, with ``VecNormalize`` and without.

A seed takes about 40 seconds of one core. Finished runs are kept, so the same command goes on after a kill.
"""

import argparse
import hashlib
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import torch
from record import kept, record, table
from sb3_setup import PACKAGES
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from nudge_gym import NudgedRewardWrapper, NudgingCallback, evaluate_gain

STEPS = 50_000
SETTINGS = {"n_steps": 128, "batch_size": 256, "n_epochs": 5, "learning_rate": 1e-3}
WORKERS = 8
SOLVED = 150
"""The most steps that a solved episode takes on average. A random policy nearly always meets the limit of 500."""


@kept
def train(nudged, normalized, seed, steps=STEPS, settings=SETTINGS):
    wrapper = partial(NudgedRewardWrapper, cost=1, recurrent_state="episode_end") if nudged else None
    env = make_vec_env("Acrobot-v1", WORKERS, seed=seed, wrapper_class=wrapper)
    model = PPO("MlpPolicy", VecNormalize(env) if normalized else env, seed=seed, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They say that no episode has ended, which is what is being counted.
        model.learn(steps, NudgingCallback() if nudged else None)
        gain = evaluate_gain(model, gym.make_vec("Acrobot-v1", 4), 2000, cost=1, seed=seed).gain
    weights = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().numpy()
    # Every step earns −1 but an episode's last, so the gain is one less than the share of steps that end one.
    return {"solved": 1 + gain >= 1 / SOLVED, "weights": hashlib.sha256(weights.tobytes()).hexdigest()[:16]}


def row(normalized, seeds):
    plain, nudged = ([train(side, normalized, seed) for seed in range(seeds)] for side in (False, True))
    solved = [np.sum([run["solved"] for run in side]) for side in (nudged, plain)]
    same = sum(first["weights"] == second["weights"] for first, second in zip(plain, nudged, strict=True))
    return ["With" if normalized else "Without", *(f"{count} of {seeds}" for count in (*solved, same))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    header = ["`VecNormalize`", "Nudged solves", "Plain solves", "The same final weights, bit for bit"]
    body = f"""
PPO for {STEPS:,} steps on {WORKERS} workers, with `{SETTINGS}`.
The nudged side has `cost=1`, `recurrent_state="episode_end"` and `NudgingCallback`. A seed is solved if its
deterministic policy needs at most {SOLVED} steps an episode.

{table(header, [row(normalized, seeds) for normalized in (False, True)])}

On Acrobot only an episode's length matters, so [ρ is held at 0](../../docs/sb3.md#tasks-with-episodes) and the
learner is paid its plain reward. Nudging measures the gain here, and neither helps nor harms.
"""
    record("sb3_acrobot", "Acrobot, seed by seed", body, PACKAGES)


if __name__ == "__main__":
    main()

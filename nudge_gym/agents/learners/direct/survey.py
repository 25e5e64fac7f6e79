"""A first look at a task: its best constant action, the scales of its observations, and how long it remembers."""

import numpy as np

from nudge_gym.agents.learners.direct.evolution import by_cma, generation_for, new_seed
from nudge_gym.agents.learners.direct.heads import SPANS_IN_RANGE
from nudge_gym.agents.learners.direct.network import Network
from nudge_gym.agents.learners.direct.policy import RandomPolicy
from nudge_gym.agents.learners.direct.runners import UNSTABLE, Runner
from nudge_gym.agents.learners.direct.settings import SETTINGS
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.core.policy import Policy


def best_constant(runner: Runner, allowance: Allowance, rng: np.random.Generator) -> Network | None:
    """A network with no inputs, or None if no two can be compared. A masked action gives way to the nearest."""
    network = runner.blank_network()
    copies, length = runner.least_groups, SETTINGS.least_length
    runs = allowance.expected_steps(runner.pace) // length
    if runs < max(2, copies):
        return None
    candidates = _constants(network, min(max(2 * runs // 3, 2), SETTINGS.most_constants), rng)
    is_all = len(candidates) == runner.codec.actions.count
    halving = allowance if is_all or runs < 3 * SETTINGS.most_constants else allowance.part(0.5)
    while len(candidates) > 1 and runner.affords(halving, -(-len(candidates) // copies) * copies * length):
        candidates = candidates[np.argsort(-_scores(runner, network, candidates, length, new_seed(rng)))]
        candidates = candidates[: max(len(candidates) // 4, min(copies, len(candidates) // 2), 1)]
        length = max(
            length, min(2 * length, halving.expected_steps(runner.pace) // (2 * len(candidates) * copies))
        )
    network = network.with_weights(candidates[0])
    steps = allowance.expected_steps(runner.pace)
    size = generation_for(
        runner, steps, SETTINGS.least_length, SETTINGS.cma_generations, SETTINGS.least_generations
    )
    if is_all or steps < SETTINGS.least_generations * size.steps / 2:
        return network
    return by_cma(network, runner, allowance, SETTINGS.least_length, rng)


def _constants(network: Network, count: int, rng: np.random.Generator) -> Rows:
    """All, if they are so few. Otherwise a ladder from the lowest to the highest, and as many scattered about it."""
    parts = network.shape.heads.parts
    sizes = np.where(parts["is_whole"], parts["high"] - parts["low"] + 1, np.inf)
    if np.log(sizes).sum() <= np.log(count) + 1e-9:
        shares = np.array(list(np.ndindex(*sizes.astype(int)))) / np.maximum(sizes - 1, 1)
    else:
        rungs = np.linspace(0, 1, count - count // 2 * (len(parts) > 1))[:, None] * np.ones(len(parts))
        scattered = rng.random((count - len(rungs), 1)) + 0.3 * rng.normal(
            size=(count - len(rungs), len(parts))
        )
        shares = np.vstack([rungs, scattered.clip(0, 1)])
    weights = np.zeros((len(shares), len(network.weights)))
    weights[:, parts["slot"] + parts["outputs"] - 1] = (shares - 0.5) * np.where(
        parts["is_choice"], 1, SPANS_IN_RANGE
    )
    return weights


def _scores(runner: Runner, network: Network, candidates: Rows, length: int, seed: int) -> Rows:
    """On one copy all meet the same random numbers. On several, each has the next copy in turn."""
    copies = runner.least_groups
    if copies == 1:
        blocks = np.array_split(candidates, -(-len(candidates) // 64))
        return np.concatenate(
            [runner.gains(network, block[None].__getitem__, 1, length, seed)[0] for block in blocks]
        )
    turns = np.arange(-(-len(candidates) // copies) * copies).reshape(-1, copies).T % len(candidates)
    gains = runner.gains(network, lambda group: candidates[turns[group]], copies, length, seed)
    return np.bincount(turns.ravel(), gains.ravel()) / np.bincount(turns.ravel())


class Wandering(Policy):
    """Another policy, with some random actions among its own."""

    def __init__(self, policy: Policy, random: RandomPolicy) -> None:
        self._policy = policy
        self._random = random

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        is_random = self._random.rng.random((len(observations), 1)) < SETTINGS.random_share
        return np.where(is_random, self._random(observations, masks), self._policy(observations, masks))


def memory_of(network: Network, runner: Runner, allowance: Allowance, rng: np.random.Generator) -> float:
    """For how many steps a small change of policy shows in the observations.

    It is the integrated autocorrelation time of the difference between two runs on common random numbers, in which
    whatever no policy can change, such as a season, cancels.
    """
    seed = new_seed(rng)
    change = SETTINGS.memory_probe * rng.normal(size=len(network.weights))
    length = allowance.expected_steps(runner.pace) // (2 * runner.traced_copies)
    length = int(np.clip(length, 2, SETTINGS.longest_probe))
    policies = (runner.policy(network.with_weights(network.weights + each)) for each in (change, -change))
    try:
        first, second = (runner.trace(policy, length, seed) for policy in policies)
    except UNSTABLE:
        return 1.0
    gaps = np.nan_to_num(first.observations - second.observations).clip(-1e100, 1e100)
    gaps -= gaps.mean(axis=(0, 1))
    power = np.abs(np.fft.rfft(gaps[..., gaps.any(axis=(0, 1))], 2 * len(gaps), axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[: len(gaps)]
    correlations = covariances / covariances[:1]
    times = np.sum(correlations * np.cumprod(correlations > SETTINGS.least_correlation, axis=0), axis=0)
    return float(times.max(initial=1.0)) * length / len(gaps)

"""The ``rng`` of a step against NumPy's ``Generator``."""

import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nudge_gym import ModelError, Process, evaluate_gain, solve
from nudge_gym.models.process.draws import Draws, Supply, streams_of

CALLS = {
    "empty permutation": lambda rng: rng.permutation(0),
    "empty choice": lambda rng: rng.choice([], size=0),
    "permuted rows": lambda rng: rng.permutation(np.arange(6).reshape(3, 2)),
    "distinct": lambda rng: np.sort(rng.choice(5, (2,), replace=False, shuffle=False)),
    "distinct by chances": lambda rng: rng.choice(4, 2, False, [0.1, 0.2, 0.7, 0]),
    "choice from a series": lambda rng: rng.choice(
        pd.Series([3, 5], [7, 8]), p=pd.Series([0.2, 0.8], [7, 8])
    ),
    "integers": lambda rng: rng.integers([1, 5], 9, dtype=int),
    "multinomial": lambda rng: rng.multinomial(5, [0.5, 0.5], size=2),
    "multinomial's remainder": lambda rng: rng.multinomial(5, [0.2, 0.3, 0]),
    "multinomial by rows": lambda rng: rng.multinomial([3, 9], [[0.2, 0.8], [0.6, 0.4]]),
    "poisson spread": lambda rng: rng.poisson([2.0], size=3),
    "poisson grid": lambda rng: rng.poisson(np.ones((2, 2))),
    "poisson of no dimension": lambda rng: rng.poisson(np.array(2.0)),
    "normal grid": lambda rng: rng.normal(np.zeros((1, 4)), [[1.0], [2.0]]),
    "normal series": lambda rng: rng.normal(pd.Series([0.0] * 4), 1.0),
    "uniform": lambda rng: rng.uniform([0, 1], 3, (2, 2)),
    "negative binomial": lambda rng: rng.negative_binomial(2.5, [0.3, 1.0]),
    "weibull": lambda rng: rng.weibull(0),
    "beta": lambda rng: rng.beta(0.002, 0.006, size=2),
    "shuffle": lambda rng: rng.shuffle(items := [1, 2, 6]) or items,
    "scipy": lambda rng: stats.nbinom.rvs(3, 0.4, size=2, random_state=rng),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_numpys_shape_means_and_joint_spread(name):
    count = 1500
    generator = np.random.default_rng(0)
    ours = np.array([CALLS[name](Draws(key)) for key in streams_of(0, count).tolist()], float)
    theirs = np.array([CALLS[name](generator) for _ in range(count)], float)
    assert ours.shape == theirs.shape
    ours, theirs = (each.reshape(count, -1) for each in (ours, theirs))
    for figure in (lambda x: x), (lambda x: (x - theirs.mean(axis=0)).sum(axis=1) ** 2):
        error = np.sqrt((figure(ours).var(axis=0) + figure(theirs).var(axis=0)) / count)
        assert (np.abs(figure(ours).mean(axis=0) - figure(theirs).mean(axis=0)) <= 4.5 * error + 1e-12).all()


def test_numbers_that_are_worked_out_ahead_are_the_keys_own():
    def drawn(rng):
        return [rng.random(), *rng.random(2), *rng.normal(size=5), rng.random()]

    keys = streams_of(0, 3)
    supply = Supply()
    assert [drawn(supply) for _ in supply.keyed(keys)] == [drawn(Draws(key)) for key in keys.tolist()]


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng: rng.multinomial(1, [0.7, 0.3, 0.0])[2] * 1e18, 0),
        (lambda rng: rng.negative_binomial(2.5, 0.4), 3.75),
        (lambda rng: rng.shuffle(items := [1, 2, 6]) or items[0], 3),
        (lambda rng: stats.bernoulli.rvs(0.002, random_state=rng), 0.002),
        (lambda rng: (rng.random((2, 2)) < 0.25).sum(), 1),
    ],
)
def test_exact_means(draw, mean):
    assert solve(Process.from_step(0, [0], lambda _s, _a, rng: (0, draw(rng)))).gain == pytest.approx(
        mean, abs=1e-9
    )


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: stats.bernoulli.rvs(1e-9), "random_state=rng"),
        (lambda: random.random() < 1e-9, "module random"),
    ],
)
def test_a_rare_draw_from_another_generator_is_named_however_far_from_the_start(draw, words):
    far = Process.from_step(0, [0], lambda n, _a, _rng: ((n + 1) % 100, draw() if n == 77 else 0))
    with pytest.raises(ModelError, match=f"state 77 .*{words}"):
        solve(far)
    with pytest.raises(ModelError, match=words):
        evaluate_gain(
            lambda _: 0, Process.from_step(0.0, [0], lambda _s, _a, rng: (rng.random(), draw())), 1000
        )

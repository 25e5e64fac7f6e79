"""Models large enough for sweeps, sparse factors, Krylov iteration and threads."""

import warnings

import numba
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from random_models import random_model
from scipy.sparse.linalg import spsolve

from nudge_gym.models import SMDP, ModelWarning, StartDependentGainError, evaluate, solve
from nudge_gym.models.exact import threads

pytestmark = pytest.mark.filterwarnings("error")
N = 900
HERE = np.arange(N)[:, None, None]


def tangled(rng):
    return rng.integers(N, size=(N, 3, 4)), 1.0


def ring(rng):
    return (HERE + np.arange(-2, 3)) % N, 1.0


def shuffled_ring(rng):
    name = rng.permutation(N)
    return name[ring(rng)[0]][np.argsort(name)], 1.0


def replacement(rng):
    return np.minimum(HERE * np.array([[1], [1], [0]]) + np.arange(3), N - 1), 1.0


def torus(rng):
    x, y = np.divmod(HERE, 30)
    return (x + np.array([1, 0, -1, 0])) % 30 * 30 + (y + np.array([0, 1, 0, -1])) % 30, 1.0


def clusters(rng):
    targets = HERE // 300 * 300 + rng.integers(300, size=(N, 3, 5))
    targets[:, :, 0] = rng.integers(N, size=(N, 3))
    return targets, np.array([1e-5, 1, 1, 1, 1])


def periodic(rng):
    return (HERE // 300 + 1) % 3 * 300 + rng.integers(300, size=(N, 3, 4)), 1.0


def deterministic(rng):
    return np.concatenate([(HERE + 1) % N, rng.integers(N, size=(N, 2, 1))], axis=1), 1.0


def build(shape):
    rng = np.random.default_rng(0)
    targets, weights = shape(rng)
    chance = weights * rng.uniform(0.2, 1, (N, 3, targets.shape[2]))
    figures = rng.normal(size=(N, 3, 1)), rng.uniform(0.5, 2, (N, 3, 1))
    return SMDP.from_transitions(
        HERE, np.arange(3)[:, None], targets, chance / chance.sum(axis=2, keepdims=True), *figures
    )


def check(model, best):
    """The optimality equation, whose solution proves both the gain and the policy."""
    n, m = model.mask.shape
    P = sp.csr_array((model.probability, model.next_state, model.indptr), shape=(n * m, n))
    worth = model.reward - best.gain * model.cost + (P @ best.bias).reshape(n, m) - best.bias[:, None]
    chosen, slack = (np.arange(n), best.policy), 1e-9 + 1e-14 * np.abs(best.bias).max()
    assert slack < 1e-6
    assert worth[model.mask].max() < slack and worth[chosen].min() > -slack
    assert best.visit_share @ P[np.arange(n) * m + best.policy] == pytest.approx(best.visit_share, abs=1e-10)
    assert best.time_share @ (model.reward / model.cost)[chosen] == pytest.approx(best.gain, rel=1e-8)
    assert evaluate(model, best.policy) == pytest.approx(best.gain, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "policy-iteration", "nudging"])
@pytest.mark.parametrize(
    "shape", [tangled, ring, shuffled_ring, replacement, torus, clusters, periodic, deterministic]
)
def test_every_structure_meets_the_optimality_equation(shape, method):
    model = build(shape)
    check(model, solve(model, method=method))


@pytest.mark.parametrize("shape", [tangled, ring, torus, clusters])
@pytest.mark.parametrize("limit", [1, 3])
def test_an_early_interval_holds_the_best_gain_and_the_policys(shape, limit):
    model = build(shape)
    with pytest.warns(ModelWarning, match="max_iterations"):
        early = solve(model, max_iterations=limit)
    rows = np.arange(N) * 3 + early.policy
    P = sp.csr_array((model.probability, model.next_state, model.indptr), shape=(3 * N, N))[rows]
    system = sp.hstack([model.cost.ravel()[rows, None], (sp.eye_array(N) - P).tocsc()[:, 1:]], format="csc")
    own = spsolve(system, model.reward.ravel()[rows])[0]
    assert early.interval[0] <= own <= solve(model).interval[1] <= early.interval[1] + 1e-9


@pytest.mark.parametrize("limit", range(1, 9))
def test_skipped_actions_never_escape_the_interval(limit):
    """The bounds are recomputed from the returned bias, over every action."""
    model = build(tangled)
    with warnings.catch_warnings(action="ignore"):
        early = solve(model, max_iterations=limit, tolerance=1e-13)
    worth = model.reward + oracle.dense(model) @ early.bias - early.bias[:, None]
    rates = worth / model.cost
    assert early.interval[0] <= rates[np.arange(N), early.policy].min() + 1e-14
    assert early.interval[1] == pytest.approx(max(rates.max(), early.gain), abs=1e-12)


@pytest.mark.parametrize("shape", [tangled, ring])
def test_several_threads(shape, monkeypatch):
    monkeypatch.setattr(threads, "ENTRIES_PER_THREAD", 100)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    model = build(shape)
    check(model, solve(model))


def test_a_queue_whose_first_state_is_all_but_never_seen():
    """It is empty once in 9^5000 steps. The number of free places is geometric, with mean 1/8."""
    length = np.arange(5000)[:, None]
    model = SMDP.from_transitions(
        length, 0, np.hstack([length - 1, length + 1]).clip(0, 4999), [0.1, 0.9], 4999 - length
    )
    for method in ("auto", "nudging"):
        assert solve(model, method=method).gain == pytest.approx(1 / 8, rel=1e-9)


def test_two_large_classes_are_told_apart():
    rng, state = np.random.default_rng(0), np.arange(3000)[:, None]
    targets = state // 1500 * 1500 + np.hstack([(state + 1) % 1500, rng.integers(1500, size=(3000, 3))])
    with pytest.raises(StartDependentGainError, match="1,494 more") as caught:
        solve(SMDP.from_transitions(state, 0, targets, 0.25, 1 + state // 1500 * 1e-6))
    assert caught.value.gains == pytest.approx([1, 1 + 1e-6], rel=1e-10)


def test_nudging_from_a_root_that_can_be_stayed_in_for_ever():
    model = random_model(5054, 400)
    assert solve(model, method="nudging").gain == pytest.approx(oracle.optimal_gain(model), rel=1e-8)

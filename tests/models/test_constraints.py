"""Side constraints and starts, against linear programs."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from programs import constrained_case, constrained_optimum, gains_by_start, long_run, multichain_case

from nudge_gym.models import (
    SMDP,
    InfeasibleError,
    ModelWarning,
    Process,
    StartDependentGainError,
    evaluate,
    evaluate_measures,
    solve,
)


def assert_meets(measures, at_least, at_most):
    assert all(np.min(measures[name]) >= level - 1e-9 for name, level in at_least.items())
    assert all(np.max(measures[name]) <= level + 1e-9 for name, level in at_most.items())


@pytest.mark.parametrize("seed", range(96))
def test_constraints_agree_with_the_linear_program(seed):
    model, at_least, at_most = constrained_case(seed)
    expected = constrained_optimum(model, at_least, at_most)
    if expected is None:
        with pytest.raises(InfeasibleError, match="cannot be met") as error:
            solve(model, at_least=at_least, at_most=at_most)
        for name, reached in error.value.best.items():
            assert reached <= at_least[name] if name in at_least else reached >= at_most[name]
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        best = solve(model, at_least=at_least, at_most=at_most)
    gains, measures = long_run(model, best.action_probabilities)
    assert [best.gain, *gains] == pytest.approx([expected[0]] * (model.n_states + 1), abs=1e-7)
    assert best.interval[0] - 1e-8 <= expected[0] <= best.interval[1] + 1e-8
    assert_meets(measures, at_least, at_most)
    if seed % 4 < 2:  # no ties, so the prices are unique
        assert best.converged and len(best.lotteries) <= len(measures)
        assert list(best.prices.values()) == pytest.approx(expected[1], abs=1e-5)
    if best.deterministic is not None:
        gains, measures = long_run(model, np.eye(model.n_actions)[best.policy])
        assert gains == pytest.approx(best.gain - best.deterministic.shortfall, abs=1e-7)
        assert_meets(measures, at_least, at_most)


def shift(cost=1.0):
    """One state: work for 10 or rest for 2."""
    model = SMDP.from_arrays(
        np.ones((1, 2, 1)), [[10, 2 * cost]], [[1, cost]], action_labels=["work", "rest"]
    )
    return model.with_measures({"resting": [[0, 1]], "working": [[1, 0]]})


def test_a_lottery_allows_for_unequal_durations():
    best = solve(shift(cost=3), at_least={"resting": 0.25})
    assert (best.gain, best.prices["resting"], best.measures["resting"]) == pytest.approx((8, 8, 0.25))
    assert best.lotteries[0] == pytest.approx({"work": 0.9, "rest": 0.1})
    assert (best.labelled_policy, best.deterministic.shortfall) == ({0: "rest"}, pytest.approx(6))
    assert evaluate(best.model, best.lotteries) == evaluate(best.model, best) == pytest.approx(8)


def test_minimising_and_levels_that_do_not_bind_or_only_just_hold():
    least = solve(shift(), minimize=True, at_most={"resting": 0.25})
    assert (least.gain, least.prices["resting"], least.deterministic.shortfall) == pytest.approx((8, 8, 2))
    assert solve(shift(), at_most={"resting": 0.5}).prices == {"resting": 0}
    assert solve(shift(), at_least={"resting": 1}).gain == pytest.approx(2)
    assert solve(shift(), at_most={"working": 0}).gain == pytest.approx(2)
    with pytest.warns(ModelWarning, match="without randomising"):
        pinned = solve(shift(), at_least={"resting": 0.5}, at_most={"resting": 0.5})
    assert pinned.gain == pytest.approx(6) and pinned.deterministic is None


def test_levels_out_of_reach_are_named_with_the_best_that_can_be():
    with pytest.raises(
        InfeasibleError, match=r"resting at least 1\.5 cannot be met: the most that can be is 1\."
    ):
        solve(shift(), at_least={"resting": 1.5, "working": 0})
    with pytest.raises(InfeasibleError, match=r"with working at least 0\.6") as error:
        solve(shift(), at_least={"resting": 0.7, "working": 0.6})
    assert error.value.best == pytest.approx({"resting": 0.4, "working": 0.3})
    with pytest.raises(ValueError, match=r"no measure 'up'.*'resting'"):
        solve(shift(), at_least={"up": 1})
    with pytest.raises(ValueError, match="finite"):
        solve(shift(), at_least={"resting": float("nan")})


def test_a_model_too_large_for_elimination_and_full_of_ties():
    model = gym.make("RandomSMDP-v0", n_states=400).unwrapped.model
    level = np.random.default_rng(0).random(model.mask.shape)
    for tied in model, model.with_rewards(-level * model.cost):
        tied = tied.with_measures({"x": level})
        best = solve(tied, at_least={"x": 0.65})
        assert best.converged and len(best.lotteries) == 1
        assert best.gain == pytest.approx(constrained_optimum(tied, {"x": 0.65}, {})[0], abs=1e-8)
        assert evaluate_measures(tied, best.policy)["x"] >= 0.65


@pytest.mark.parametrize("seed", range(80))
def test_the_gain_from_every_start_agrees_with_the_multichain_program(seed):
    model = multichain_case(seed)
    expected, start = gains_by_start(model), seed % model.n_states
    best = solve(model, start=start)
    assert best.converged and best.interval[0] - 1e-9 <= expected[start] <= best.interval[1] + 1e-9
    assert best.gains == pytest.approx(expected, abs=1e-8)
    assert long_run(model, best.action_probabilities)[0] == pytest.approx(expected, abs=1e-8)
    least = solve(model.with_rewards(-model.reward), start=start, minimize=True)
    assert least.gains == pytest.approx(-expected, abs=1e-8)


@pytest.mark.parametrize("goal", [10, 300])
def test_gamblers_ruin_has_its_known_odds(goal):
    def outcomes(purse, stake):
        return [(0.55, purse + stake, purse == goal), (0.45, purse - stake, purse == goal)]

    game = Process(3, lambda purse: range(min(purse, goal - purse, 3) + 1), outcomes)
    with pytest.raises(StartDependentGainError, match="--start"):
        solve(game)
    best, odds = solve(game, start=1), 0.45 / 0.55
    purses = np.array(best.model.states)
    assert best.gains == pytest.approx((1 - odds**purses) / (1 - odds**goal), abs=1e-9)
    assert best.gain == pytest.approx(evaluate(best.model, best.policy, start=best.start))
    assert best.gain == pytest.approx((1 - odds) / (1 - odds**goal))  # 1 was the label, not the index
    assert best.labelled_policy[3] == 1 and best.loss[0, 2] == np.inf


def test_constraints_need_a_start_that_leads_to_one_class():
    model = SMDP.from_arrays(np.eye(2)[:, None].repeat(2, axis=1), [[4, 0], [8, 0]], action_first=False)
    model = model.with_measures({"idle": [[0, 1], [0, 1]]})
    with pytest.raises(StartDependentGainError, match="Name a start"):
        solve(model, at_least={"idle": 0.5})
    assert [solve(model, at_least={"idle": 0.5}, start=start).gain for start in (0, 1)] == pytest.approx(
        [2, 4]
    )


@pytest.mark.parametrize("seed", range(40, 80))
def test_the_price_at_the_tightest_level_is_what_easing_it_earns(seed):
    rng = np.random.default_rng(seed)
    rng.integers(1, 4)
    P = rng.integers(1, 4, (2, 3, 2)) * 1.0
    model = SMDP.from_arrays(P / P.sum(2, keepdims=True), [[2, 6, 0], [1, 7, 2]], action_first=False)
    model = model.with_measures({"m": np.array([[0, 1, 0], [0, 1, 2.0]])})
    tight, eased = (solve(model, at_most={"m": level}) for level in (0, 1e-4))
    assert tight.prices["m"] == pytest.approx((eased.gain - tight.gain) / 1e-4, rel=1e-5)

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nudge_gym.search import Answer, GainSearch, Triangle

seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)


def after(*cuts):
    search = GainSearch(value_bound=1.0)
    for rho, value in cuts:
        search.tell(value, rho=rho)
    return search


def oracle(cycles):
    def solve_at(rho):
        best = max(range(len(cycles)), key=lambda i: cycles[i][0] - rho * cycles[i][1])
        return Answer(cycles[best][0] - rho * cycles[best][1], cycle_cost=cycles[best][1], policy=best)

    return solve_at


@pytest.mark.parametrize(
    ("cuts", "rho", "width"),
    [
        ([], 0.2819716800612, 0.2199515671),
        ([(0.3, -0.5)], 0.066773196396, 0.060086275295),
        ([(0.3, -0.1)], 0.220596105218, 0.016144372970),
        ([(0.3, -0.5), (0.1, 0.1)], 0.116491128256, 0.003324245924),
    ],
)
def test_minmax_reference_values(cuts, rho, width):
    search = after(*cuts)
    assert search.ask() == pytest.approx(rho, abs=1e-11)
    assert search.triangle.minmax()[1] == pytest.approx(width, abs=1e-10)


def test_the_papers_worked_example():
    search = after((1 / 4, 1 / 3))
    expected = [(0.375, 0), (0.6875, 0.3125), (0.791667, 0.208333)]
    np.testing.assert_allclose(search.triangle.vertices(1.0), expected, atol=5e-7)
    assert search.bracket == pytest.approx((0.375, 0.583333), abs=5e-7)


def test_the_promised_worst_case_is_the_worst_found_by_brute_force():
    cuts = [(0.3, -0.5)]
    rho, promised = after(*cuts).triangle.minmax()
    outcomes = [after(*cuts, (rho, value)) for value in np.linspace(-0.5, 0.7, 6001)]
    worst = max(np.diff(search.bracket)[0] for search in outcomes if not search.reopenings)
    assert worst == pytest.approx(promised, rel=1e-4)


@seeded
@given(
    cycles=st.lists(st.tuples(st.integers(-1000, 1000), st.floats(1, 1e4)), min_size=1, max_size=12),
    exponent=st.integers(-9, 6),
    rule=st.sampled_from(["minmax", "alpha", "dinkelbach"]),
)
def test_the_best_gain_never_leaves_the_bracket(cycles, exponent, rule):
    cycles = [(reward * 10.0**exponent, cost) for reward, cost in cycles]
    best = max(reward / cost for reward, cost in cycles)
    search = GainSearch(rule).run(oracle(cycles))
    slack = 1e-10 * abs(best)
    assert all(solve.low - slack <= best <= solve.high + slack for solve in search.solves)
    assert search.stop_reason != "budget"
    assert search.gain == pytest.approx(best, rel=1e-9, abs=0)


@seeded
@given(
    cycles=st.lists(st.tuples(st.floats(0.001, 1), st.floats(1, 100)), min_size=1, max_size=30),
    bound=st.sampled_from([1e-6, 1.0, 1e9]),
)
def test_minmax_keeps_its_promise_and_at_least_halves_the_bracket(cycles, bound):
    solve_at = oracle([(reward * bound, cost) for reward, cost in cycles])
    search = GainSearch(value_bound=bound, tolerance=1e-9 * bound, zero_crossing=False)
    while not search.done:
        before = np.diff(search.bracket)[0]
        rho, promised = search.triangle.minmax()
        search.tell(solve_at(rho).value)
        assert promised <= before / 2
        assert np.diff(search.bracket)[0] <= promised + 1e-12 * bound


@pytest.mark.parametrize(
    "triangle",
    [Triangle(2, 2, 1, 1, 1), Triangle(2, 2, 0, 1, 0.5), Triangle(0, 1, 1, 1, 1), Triangle(0, 1, 0, 1, 0)],
)
def test_degenerate_triangles_give_a_rho_in_their_bracket(triangle):
    rho, width = triangle.minmax()
    assert triangle.low <= rho <= triangle.high
    assert 0 <= width <= (triangle.high - triangle.low) / 2


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({}, "zero crossing"),
        ({"rule": "dinkelbach"}, "zero value"),
        ({"tolerance": 1.0}, "bracket width"),
        ({"max_solves": 2}, "budget"),
    ],
)
def test_each_stopping_rule(settings, reason):
    assert GainSearch(**settings).run(oracle([(3, 2), (10, 5), (12, 9)])).stop_reason == reason


@pytest.mark.parametrize("rule", ["minmax", "alpha"])
@pytest.mark.parametrize(
    ("cycles", "bound"), [([(50, 2), (90, 5)], 1), ([(-3, 2), (-4, 5)], 10), ([(1, 1e-3), (3, 9e-3)], None)]
)
def test_a_false_bound_or_cost_floor_is_given_up(rule, cycles, bound):
    search = GainSearch(rule, value_bound=bound, max_solves=60).run(lambda rho: oracle(cycles)(rho).value)
    assert search.reopenings
    assert search.gain == pytest.approx(max(reward / cost for reward, cost in cycles))


@pytest.mark.parametrize("rule", ["minmax", "alpha", "dinkelbach"])
@pytest.mark.parametrize("bad_phase", range(4))
def test_one_wrong_sign_does_not_exclude_the_gain_for_good(rule, bad_phase):
    solve_at = oracle([(3, 2), (10, 5), (12, 9)])
    search = GainSearch(rule)
    for phase in range(40):
        answer = solve_at(search.ask())
        value = -math.copysign(2, answer.value) if phase == bad_phase else answer.value
        search.tell(value, error=0.01, cycle_cost=answer.cycle_cost)
    assert search.bracket[0] <= 2 <= search.bracket[1]
    assert search.gain == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("rule", ["minmax", "dinkelbach"])
def test_noisy_answers_keep_the_gain_in_the_bracket(rule):
    solve_at, rng, held = oracle([(3, 2), (10, 5), (12, 9)]), np.random.default_rng(0), 0
    for _ in range(100):
        search = GainSearch(rule)
        for phase in range(1, 16):
            answer = solve_at(search.ask())
            search.tell(rng.normal(answer.value, 1 / phase), error=1 / phase, cycle_cost=answer.cycle_cost)
        held += search.bracket[0] <= 2 <= search.bracket[1]
    assert held >= 95


def test_state_survives_json():
    solve_at = oracle([(3, 2), (10, 5), (12, 9)])
    search = GainSearch()
    for _ in range(3):
        search.tell(**vars(solve_at(search.ask())))
    copy = GainSearch.from_state(json.loads(json.dumps(search.state())))
    assert copy.run(solve_at).solves == search.run(solve_at).solves


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GainSearch("bisect"), "Choose from"),
        (lambda: GainSearch(alpha=0), "alpha"),
        (lambda: GainSearch(value_bound=-1), "value_bound"),
        (lambda: GainSearch().tell(math.nan), "finite"),
        (lambda: GainSearch("dinkelbach").tell(1.0), "cycle_cost"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

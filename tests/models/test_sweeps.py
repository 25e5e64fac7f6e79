"""The published reference values for access control, from sweeps over the split task."""

import gymnasium as gym
import pytest
from known_tasks import ACCESS_CONTROL_GAIN, CASES, case_model

from nudge_gym import Answer, GainSearch, solve
from nudge_gym.models.sweeps import SplitValues

DELTA = 151.7715


def exact_solver(**arguments):
    split = SplitValues(gym.make("AccessControl-v0", **arguments).unwrapped.model, 0)

    def value(rho):
        split.sweep(rho, gauss_seidel=False, most=10**5, precision=1e-15)
        return split.value

    def answer(rho):
        cost = (value(rho - 1e-4) - value(rho)) / 1e-4
        return Answer(split.value, cycle_cost=cost, policy=split.policy.tobytes())

    return value, answer


@pytest.mark.parametrize(
    ("arguments", "value", "digits"),
    [({}, 60.708609794079, 9), ({"merge_full": False}, DELTA, 4), ({"same_step_release": True}, 81.2132, 4)],
)
def test_the_recurrent_states_value_without_nudging(arguments, value, digits):
    assert exact_solver(**arguments)[0](0.0) == pytest.approx(value, abs=0.5 * 10**-digits)


def test_the_best_cycles_reward_and_cost():
    best = exact_solver()[1](ACCESS_CONTROL_GAIN)
    assert best.value == pytest.approx(0, abs=1e-9)
    model = gym.make("AccessControl-v0").unwrapped.model
    cycle_cost = 1 / solve(model).visit_share[0]
    assert cycle_cost == pytest.approx(7.72036572120, abs=1e-9)
    assert cycle_cost * solve(model).gain == pytest.approx(25.32634297857, abs=1e-9)


@pytest.mark.parametrize(
    ("merge_full", "visited", "crossing"),
    [
        (False, [42.795272, 5.282985, 3.271607, 3.280054, 3.280599], 5),
        (True, [17.118109, 3.696592, 2.980310, 3.216235, 3.270671, 3.280905, 3.280308], 6),
    ],
)
def test_minmax_visits_the_reference_sequence(merge_full, visited, crossing):
    value, answer = exact_solver(merge_full=merge_full)
    search = GainSearch(value_bound=value(0.0), max_solves=len(visited)).run(value)
    assert [each.rho for each in search.solves] == pytest.approx(visited, abs=1e-6)
    search = GainSearch(value_bound=value(0.0)).run(answer)
    assert (search.stop_reason, len(search.solves)) == ("zero crossing", crossing)
    assert search.gain == pytest.approx(ACCESS_CONTROL_GAIN, abs=1e-7)


@pytest.mark.parametrize(("rule", "counts"), [("minmax", [5, 10, 13]), ("alpha", [8, 11, 14])])
def test_solves_needed_as_the_bound_loosens(rule, counts):
    value = exact_solver(merge_full=False)[0]
    runs = [GainSearch(rule, value_bound=times * value(0.0), tolerance=1e-6) for times in (1, 10, 100)]
    assert [len(search.run(value).solves) for search in runs] == counts


def test_the_midpoint_rule_and_dinkelbachs_on_41_states():
    value, answer = exact_solver()
    assert len(GainSearch("alpha", value_bound=value(0.0), tolerance=1e-6).run(value).solves) == 6
    assert len(GainSearch("dinkelbach", value_tolerance=1e-7).run(answer).solves) == 5


@pytest.mark.parametrize("name", CASES)
def test_nudging_solves_the_published_cases(name):
    assert solve(case_model(name), method="nudging").gain == pytest.approx(CASES[name]["gain"], abs=1e-9)

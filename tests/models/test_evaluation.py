import numpy as np
import oracle
import pytest
from random_models import random_model

from nudge_gym.models import SMDP, ModelWarning, StartDependentGainError, evaluate

pytestmark = pytest.mark.filterwarnings("error")
TOYMAKER = SMDP.from_arrays(
    [[[0.5, 0.5], [0.8, 0.2]], [[0.4, 0.6], [0, 0]]],
    [[6, 4], [-3, 0]],
    state_labels=["liked", "disliked"],
    action_labels=["wait", "advertise"],
)


def test_random_policies_agree_with_dense_algebra():
    split = 0
    for seed in range(300):
        model, rng = random_model(seed), np.random.default_rng(seed)
        policy, start = (rng.random(model.mask.shape) * model.mask).argmax(axis=1), seed % model.n_states
        gains = oracle.policy_gains(model, policy)
        assert evaluate(model, policy, start=start) == pytest.approx(gains[start], rel=1e-9, abs=1e-14)
        if np.ptp(gains) > 1e-9:
            split += 1
            with pytest.raises(StartDependentGainError, match="Name a start"):
                evaluate(model, policy)
        else:
            assert evaluate(model, policy) == pytest.approx(gains[0], rel=1e-9, abs=1e-14)
    assert split > 10


def test_classes_are_weighted_by_the_chance_of_ending_in_them():
    model = SMDP.from_arrays([[[0.6, 0.1, 0.3]], [[0, 1, 0]], [[0, 0, 1]]], [100, 8, 4], [1, 1, 2])
    assert evaluate(model, [0, 0, 0], start=0) == pytest.approx(8 / 4 + 2 * 3 / 4)


def test_a_policy_in_labels():
    assert evaluate(TOYMAKER, {"liked": "advertise", "disliked": "wait"}) == pytest.approx(5 / 3)


def test_an_unavailable_action_falls_back_with_a_warning():
    with pytest.warns(ModelWarning, match="unavailable in state 'disliked'"):
        assert evaluate(TOYMAKER, [0, 1]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("policy", "start", "message"),
    [
        ([0], None, "one action for each of 2 states"),
        ([0, 2], None, "action 2 in state 'disliked' is not from 0 to 1"),
        ([-1, 0], None, "action -1 in state 'liked'"),
        ([0.5, 0], None, "whole action indices"),
        ([np.nan, 0], None, "whole action indices"),
        (["wait", "wait"], None, "Give labels as a mapping"),
        ({"liked": "wait"}, None, "no action for state 'disliked'"),
        ({"liked": "sell", "disliked": "wait"}, None, "'sell' in state 'liked' is not in the model"),
        ([0, 0], 2, "start must be a state index from 0 to 1"),
    ],
)
def test_bad_policies(policy, start, message):
    with pytest.raises(ValueError, match=message):
        evaluate(TOYMAKER, policy, start=start)

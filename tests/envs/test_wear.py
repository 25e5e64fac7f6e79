import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from nudge_gym import evaluate_gain


def make(**parameters):
    return gym.make("MachineWear-v0", **parameters).unwrapped


def control_limit_gain(task, speed, limit):
    """Renewal theory for one speed: the wears at which batches start are a Poisson process, and 0."""
    mean = task.wear_rate * speed
    batches, total_wear = 1 + limit / mean, limit**2 / (2 * mean)
    breaks = np.exp(-(1 - limit) / mean)
    reward = (
        batches * (task.price - task.energy_cost * speed**2) - task.price * task.quality_loss * total_wear
    )
    reward -= breaks * task.breakdown_cost + (1 - breaks) * task.replacement_cost
    return reward / (batches / speed + breaks * task.breakdown_time + (1 - breaks) * task.replacement_time)


@pytest.mark.parametrize("continuous", [False, True])
def test_passes_check_env(continuous):
    check_env(make(continuous=continuous))


@pytest.mark.parametrize("parameters", [{"speeds": [1.5]}, {"speeds": [0.7], "wear_rate": 0.2, "price": 1}])
def test_with_one_speed_the_optimum_is_renewal_theorys(parameters):
    env = make(**parameters)
    task, speed = env.parameters, env.parameters.speeds[0]
    best = control_limit_gain(task, speed, np.linspace(0, 1, 10_001)).max()
    assert env.optimal_gain() == pytest.approx(best, rel=1e-4)
    gain = env.policy_gain(lambda wear: int(wear[0] < 0.5005))
    assert gain == pytest.approx(control_limit_gain(task, speed, 0.5005), rel=1e-4)


def test_a_choice_of_speeds_beats_any_one_speed_and_a_continuum_beats_that():
    env = make()
    limits = np.linspace(0, 1, 1001)
    single = max(control_limit_gain(env.parameters, speed, limits).max() for speed in env.parameters.speeds)
    assert single < env.optimal_gain() < make(continuous=True).optimal_gain() < 1.05 * single


@pytest.mark.parametrize(
    ("continuous", "policy"),
    [
        (False, lambda wear: 0 if wear[0] > 0.9 else 4 if wear[0] < 0.4 else 2),
        (True, lambda wear: np.array([0.8 - wear[0], wear[0] - 0.9], np.float32)),
    ],
)
def test_the_simulator_agrees_with_the_exact_gain(continuous, policy):
    env = make(continuous=continuous)
    low, high = evaluate_gain(policy, env, 40_000, seed=0, confidence=0.999).interval
    assert low < env.policy_gain(policy) < high < low + 0.4


def test_a_pickled_copy_goes_on_alike_from_a_chosen_start():
    env = make()
    assert env.reset(seed=1, options={"state": 0.5})[0].tolist() == [0.5]
    other = pickle.loads(pickle.dumps(env))
    assert [other.step(3)[1] for _ in range(30)] == [env.step(3)[1] for _ in range(30)]


def test_only_a_new_machine_is_recurrent():
    env = make(render_mode="ansi")
    env.reset(seed=0)
    env.step(1)
    assert not env.at_recurrent_state()
    assert env.step(0)[1:4] == (-8, False, False)
    assert env.at_recurrent_state()
    assert "0.000" in env.render()


@pytest.mark.parametrize(
    ("continuous", "action"),
    [(False, 5), (False, -1), (False, 1.5), (True, 0), (True, [2, 0]), (True, [np.nan, 0])],
)
def test_an_action_outside_the_space_raises(continuous, action):
    with pytest.raises(ValueError, match="outside"):
        make(continuous=continuous).step(action)


@pytest.mark.parametrize("bad", [{"speeds": []}, {"speeds": [1, 0]}, {"wear_rate": 0}, {"price": np.nan}])
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make(**bad)

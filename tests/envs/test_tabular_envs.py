import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from known_tasks import CASES, case_model

from nudge_gym import SMDP, solve
from nudge_gym.envs import ENTRY_POINTS

TASKS = list(ENTRY_POINTS)[: list(ENTRY_POINTS).index("MachineWear-v0")]


def make(name, **arguments):
    if name == "TabularSMDP-v0":
        arguments["model"] = case_model("howard_taxicab")
    return gym.make(name, **arguments)


@pytest.mark.parametrize("observation", ["index", "features"])
@pytest.mark.parametrize("name", [*TASKS, "TabularSMDP-v0"])
def test_gymnasiums_checker_has_no_complaint(name, observation):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(name, observation=observation).unwrapped)


@pytest.mark.parametrize("name", TASKS)
def test_features_tell_states_apart(name):
    env = make(name, observation="features").unwrapped
    assert len({env.observe(state).tobytes() for state in range(env.model.n_states)}) == env.model.n_states


@pytest.mark.parametrize("name", TASKS)
def test_the_recurrent_state_recurs_under_every_policy(name):
    env = make(name).unwrapped
    model = env.model
    row = np.repeat(np.arange(model.mask.size), np.diff(model.indptr))
    reaches = np.arange(model.n_states) == env.recurrent_state
    for _ in range(model.n_states):
        leads = np.bincount(row, reaches[model.next_state], model.mask.size).reshape(model.mask.shape) > 0
        reaches |= (leads | ~model.mask).all(axis=1)
    assert reaches.all()


@pytest.mark.parametrize("name", TASKS)
def test_a_pickled_copy_goes_on_as_the_original(name):
    env = make(name)
    env.reset(seed=1)
    env.step(0)
    copy = pickle.loads(pickle.dumps(env))
    assert [env.step(0)[:2] for _ in range(30)] == [copy.step(0)[:2] for _ in range(30)]


@pytest.mark.parametrize("name", ["Maintenance-v0", "Inventory-v0", "Queue-v0", "AccessControl-v0"])
def test_the_best_policy_earns_the_models_gain(name):
    env = make(name, reward_noise=1.0)
    best = solve(env.unwrapped.model)
    state, _ = env.reset(seed=0)
    totals = np.zeros(2)
    for _ in range(40_000):
        state, reward, terminated, truncated, info = env.step(best.policy[state])
        totals += reward, info["cost"]
        assert not (terminated or truncated)
    assert totals[0] / totals[1] == pytest.approx(best.gain, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "states", "gain"),
    [
        ({}, 41, 3.2804589695814967),
        ({"merge_full": False}, 44, 3.2804589695814967),
        ({"same_step_release": True}, 41, 3.381540288020),
        (
            {"same_step_release": True, "priority_odds": [0.25] * 4, "force_top_priority": False},
            41,
            2.747641950572,
        ),
    ],
)
def test_access_control_reference_gains(arguments, states, gain):
    model = make("AccessControl-v0", **arguments).unwrapped.model
    assert model.n_states == states
    assert solve(model).gain == pytest.approx(gain, abs=1e-9)


def test_river_swim_has_the_published_gain():
    assert solve(make("RiverSwim-v0").unwrapped.model).gain == pytest.approx(
        CASES["riverswim"]["gain"], abs=1e-9
    )


def test_one_server_queue_has_naors_optimum():
    def threshold_gain(limit):
        share = 1.25 ** np.arange(limit + 1)
        share /= share.sum()
        return 2.5 * 4 * (1 - share[-1]) - share @ np.arange(limit + 1)

    model = make("Queue-v0", service_rates=[2.0]).unwrapped.model
    assert solve(model).gain == pytest.approx(max(map(threshold_gain, range(7))))


def test_inventory_with_no_lead_time_has_the_economic_order_quantity():
    arguments = {"lead_time": 1e-9, "delivery_probability": 1, "batch": 1, "max_batches": 15}
    spending = min(8 * 2 / quantity + 0.4 * (quantity + 1) / 2 for quantity in range(1, 16))
    assert solve(make("Inventory-v0", **arguments).unwrapped.model).gain == pytest.approx(-spending)


def test_tracking_pays_for_closeness_and_stops_at_the_obstacle():
    env = make("Tracking-v0").unwrapped
    move = list(env.model.action_labels).index
    env.reset(seed=0)
    _, reward, _, _, info = env.step(move("+3,-1"))
    assert (reward, info["cost"]) == (1, 5)
    state, reward, _, _, info = env.step(move("+0,+4"))
    assert env.state_name(state) == "agent (4, 2), target 2 at (7, 1)"
    assert (reward, info["cost"]) == (1 / 11**2, 3)


@pytest.mark.parametrize("name", ["BertsekasT1-v0", "BertsekasT2-v0", "RandomSMDP-v0"])
def test_the_instance_seed_alone_sets_the_task(name):
    rewards = [make(name, n_states=7, n_actions=2, instance_seed=s).unwrapped.model.reward for s in (1, 1, 2)]
    assert rewards[0].shape == (7, 2)
    assert np.array_equal(rewards[0], rewards[1])
    assert not np.array_equal(rewards[0], rewards[2])


def test_an_unavailable_action_falls_back_and_an_unknown_one_raises():
    env = make("AccessControl-v0")
    _, info = env.reset(seed=0, options={"state": "3 free, priority 8"})
    assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == [False, True]
    assert env.step(0)[1] == 8
    for action in (2, -1, 0.5, None):
        with pytest.raises(ValueError, match="outside the action space"):
            env.step(action)


def test_random_starts_cover_the_states():
    env = make("Maintenance-v0", start="random")
    env.reset(seed=0)
    assert {env.reset()[0] for _ in range(300)} == set(range(12))


def test_the_default_recurrent_state_is_not_transient():
    model = SMDP.from_arrays([[[0, 1]], [[0, 1]]], [[0], [1]])
    assert gym.make("TabularSMDP-v0", model=model).unwrapped.recurrent_state == 1


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("AccessControl-v0", {"server": 3}, "Choose from servers"),
        ("AccessControl-v0", {"servers": 2.5}, "whole number"),
        ("AccessControl-v0", {"priority_odds": [0.5] * 4}, "sum to 1"),
        ("AccessControl-v0", {"start": 99}, "not a state"),
        ("Tracking-v0", {"size": 5}, "inside the grid"),
        ("RandomSMDP-v0", {"n_states": 10**9}, "limit"),
        ("TabularSMDP-v0", {}, "needs model"),
    ],
)
def test_bad_parameters_name_the_cause(name, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(name, **arguments)


def test_another_package_keeps_its_own_bin_packing():
    program = (
        "import gymnasium as gym; gym.register('BinPacking-v0', 'theirs:Task'); import nudge_gym; "
        "print(gym.spec('BinPacking-v0').entry_point)"
    )
    done = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True, text=True)
    assert done.stdout == "theirs:Task\n", done.stderr

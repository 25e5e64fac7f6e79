"""The native vector form must be ``SyncVectorEnv``, only quicker."""

import gymnasium as gym
import numpy as np
import pytest

from nudge_gym import NudgedVectorWrapper
from nudge_gym.envs import vector

CASES = [
    ("AccessControl-v0", {}),
    ("Maintenance-v0", {"observation": "features", "reward_noise": 0.5, "start": "random"}),
    ("Queue-v0", {}),
    ("Tracking-v0", {}),
    ("LostSales-v0", {"demand": "geometric"}),
    ("LostSales-v0", {"lead_time": 1, "observation": "index"}),
    ("CrissCross-v0", {"load": "BH", "capacity": 2}),
    ("ReentrantLine-v0", {"stations": 3, "observation": "features"}),
    ("Perishable-v0", {"shelf_life": 3}),
    ("RiverSwim-v0", {"max_episode_steps": 7}),
]


def assert_same(ours, theirs):
    *figures, infos = ours
    assert infos.keys() == theirs[-1].keys()
    pairs = zip([*figures, *infos.values()], [*theirs[:-1], *map(theirs[-1].get, infos)], strict=True)
    for mine, other in pairs:
        assert mine.dtype == other.dtype
        np.testing.assert_allclose(mine, other, 1e-12)


@pytest.mark.parametrize(("name", "arguments"), CASES)
def test_the_same_results_as_one_by_one(name, arguments, monkeypatch):
    monkeypatch.setattr(vector, "BLOCK", 16)
    both = [gym.make_vec(name, 3, mode, **arguments) for mode in (None, "sync")]
    both[0].action_space.seed(0)

    def walk():
        for _ in range(40):
            actions = both[0].action_space.sample()
            assert_same(*(envs.step(actions) for envs in both))

    assert_same(*(envs.reset(seed=5) for envs in both))
    walk()
    assert_same(*(envs.reset() for envs in both))
    walk()
    assert_same(*(envs.reset(options={"reset_mask": np.array([False, True, False])}) for envs in both))
    walk()
    assert both[0].get_attr("state") == both[1].get_attr("state")
    walk()


def test_native_steps_do_not_step_the_copies(monkeypatch):
    envs = gym.make_vec("Queue-v0", 4)
    monkeypatch.setattr("nudge_gym.envs.tabular.TabularEnv.step", None)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0] * 4)
    envs.reset(seed=0)
    assert envs.step([1] * 4)[4]["cost"].shape == (4,)
    for actions in ([0] * 3, [0, 0, 0, 3], [0.5] * 4, [-1] * 4):
        with pytest.raises(ValueError, match="outside the action space"):
            envs.step(actions)


def test_asking_for_masks_keeps_the_steps_native():
    env = gym.make_vec("CrissCross-v0", 3)
    masks = env.reset(seed=0)[1]["action_mask"]
    assert (np.array(env.call("action_masks")) == masks).all() and env.unwrapped._native


def test_nudging_still_splits_each_copy():
    envs = NudgedVectorWrapper(gym.make_vec("Maintenance-v0", 2))
    envs.reset(seed=0)
    assert envs.renewal == "own" and envs.step(np.array([0, 0]))[4]["original_reward"].tolist() == [10, 10]


def test_specs_stay_fit_for_json():
    assert "vector:Queue-v0" in gym.spec("Queue-v0").to_json()

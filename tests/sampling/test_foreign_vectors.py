"""Vector environments and wrappers that Gymnasium ships, which do not all do what ``SyncVectorEnv`` does."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from rings import Ring

from nudge_gym import evaluate_gain
from nudge_gym.sampling import as_source


@pytest.mark.parametrize(
    ("make", "is_partial"),
    [
        (lambda: gym.make_vec("CartPole-v1", 3, "sync"), True),
        (lambda: gym.make_vec("CartPole-v1", 3), False),
        (lambda: gym.wrappers.vector.NormalizeObservation(gym.make_vec("CartPole-v1", 3, "sync")), False),
    ],
)
def test_a_source_knows_which_copies_a_partial_reset_moved(make, is_partial):
    source = as_source(make(), cost=1, seed=0)
    source.start()
    source.step(np.ones((3, 1)))
    before = source.observations
    source.restart(np.array([True, False, False]))
    moved = (source.observations != before).any(axis=1)
    assert moved.tolist() == source.starts.tolist() == [True, not is_partial, not is_partial]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_infos_may_come_as_a_list(mode):
    envs = SyncVectorEnv([lambda: Ring(episode=4)] * 3, autoreset_mode=mode)
    assert evaluate_gain([0, 1, 0, 1], gym.wrappers.vector.DictInfoToList(envs), 180).gain == pytest.approx(
        4 / 7
    )


class Typing(gym.Env):
    observation_space = spaces.Discrete(1)

    def __init__(self, actions):
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action in self.action_space), False, False, {"cost": 1.0}


@pytest.mark.parametrize(
    "actions",
    [
        spaces.Text(3),
        spaces.Dict(word=spaces.Text(3), n=spaces.Discrete(2)),
        spaces.Tuple([spaces.Text(3), spaces.Discrete(2)]),
    ],
)
def test_each_copy_gets_its_own_action_that_holds_text(actions):
    assert (
        evaluate_gain(lambda _: actions.sample(), SyncVectorEnv([lambda: Typing(actions)] * 2), 20).gain == 1
    )

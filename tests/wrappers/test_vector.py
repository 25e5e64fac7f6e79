from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as outer
from rings import Ring

from nudge_gym import NudgedRewardWrapper, NudgedVectorWrapper

ACTIONS = np.array([0, 1])
modes = pytest.mark.parametrize("mode", AutoresetMode)


def play(envs, mode, steps):
    """Each real step's observations, rewards and ends. Both workers end their episodes together."""
    envs.reset(seed=0)
    played = []
    for _ in range(steps):
        observations, rewards, terminated, truncated, infos = envs.step(ACTIONS)
        ended = terminated | truncated
        if ended.any() and mode == AutoresetMode.SAME_STEP:
            observations, infos = infos["final_obs"], infos["final_info"]
        assert infos["original_reward"].tolist() == [1, 3]
        assert infos["cost"].tolist() == [1, 6]
        played.append((observations[0], rewards.tolist(), bool(terminated.all())))
        if ended.any() and mode == AutoresetMode.NEXT_STEP:
            assert envs.step(ACTIONS)[1].tolist() == [0, 0]
        if ended.any() and mode == AutoresetMode.DISABLED:
            envs.reset(options={"reset_mask": ended})
    return played


def split_ring():
    return NudgedRewardWrapper(Ring(), recurrent_state=2)


@modes
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_split_goes_on_from_the_recurrent_state(kind, mode):
    if kind is SyncVectorEnv:
        envs = NudgedVectorWrapper(kind([Ring] * 2, autoreset_mode=mode), recurrent_state=2)
    else:
        envs = NudgedVectorWrapper(kind([split_ring] * 2, autoreset_mode=mode))
    envs.rho = 2
    assert play(envs, mode, 10) == [(step % 4, [-1, -9], step % 4 == 2) for step in range(1, 11)]
    statistics = envs.take_statistics()
    assert (statistics.steps, statistics.cycles, statistics.gain) == (20, 4, pytest.approx(4 / 7))
    assert envs.statistics.steps == 0
    envs.close()


@modes
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_episodes_are_cycles_and_an_autoreset_is_no_step(kind, mode):
    workers = kind([partial(Ring, episode=3, key="hours")] * 2, autoreset_mode=mode)
    envs = NudgedVectorWrapper(workers, 2, recurrent_state="episode_end", cost="hours")
    assert play(envs, mode, 7) == [(place, [-1, -9], place == 3) for place in (1, 2, 3, 1, 2, 3, 1)]
    assert (envs.statistics.steps, envs.statistics.cycles, envs.statistics.mean_cycle_cost) == (14, 4, 10.5)
    envs.close()


def test_a_natively_vectorised_environment_with_a_cost_function():
    native = gym.make_vec("CartPole-v1", 2, vectorization_mode="vector_entry_point")
    envs = NudgedVectorWrapper(native, 0.5, recurrent_state="episode_end", cost=lambda _, a, *rest: 1 + a)
    envs.reset(seed=0)
    assert envs.step(ACTIONS)[1].tolist() == [0.5, 0]
    ends = sum(envs.step(ACTIONS)[2].sum() for _ in range(50))
    assert envs.statistics.cycles == ends > 4


def test_rho_reaches_workers_below_other_wrappers_and_clipping_leaves_the_gain_alone():
    nudged = NudgedVectorWrapper(outer.RecordEpisodeStatistics(SyncVectorEnv([Ring] * 2)))
    envs = outer.ClipReward(nudged, -5, 5)
    envs.reset(seed=0)
    nudged.rho = 3
    assert envs.step(ACTIONS)[1].tolist() == [-2, -5]
    assert nudged.statistics.gain == 4 / 7


def test_clipping_below_the_wrapper_warns_where_it_would_change_the_gain():
    native = gym.make_vec("CartPole-v1", 2, vectorization_mode="vector_entry_point")
    with pytest.warns(UserWarning, match="ClipReward changes the rewards before nudging"):
        NudgedVectorWrapper(outer.ClipReward(native, 0, 0.5), cost=1)


def test_the_callers_vector_environment_is_not_nudged():
    plain = SyncVectorEnv([Ring] * 2)
    NudgedVectorWrapper(plain, 3)
    plain.reset(seed=0)
    assert plain.step(ACTIONS)[1].tolist() == [1, 3]


def test_workers_in_other_processes_cannot_be_split_from_outside():
    workers = AsyncVectorEnv([Ring] * 2)
    with pytest.raises(ValueError, match="Wrap each one"):
        NudgedVectorWrapper(workers, recurrent_state=2)
    workers.close()


def test_settings_for_workers_that_have_their_own_are_refused():
    with pytest.raises(ValueError, match="already have"):
        NudgedVectorWrapper(SyncVectorEnv([split_ring] * 2), cost=1)


def test_nudging_twice_is_refused():
    native = gym.make_vec("CartPole-v1", 2, vectorization_mode="vector_entry_point")
    with pytest.raises(ValueError, match="twice"):
        NudgedVectorWrapper(NudgedVectorWrapper(native, cost=1), cost=1)


def test_the_wrong_wrapper_for_an_environment_names_the_right_one():
    with pytest.raises(TypeError, match="take NudgedVectorWrapper"):
        NudgedRewardWrapper(SyncVectorEnv([Ring]))
    with pytest.raises(TypeError, match="wrapper_class=NudgedRewardWrapper"):
        NudgedVectorWrapper(Ring())

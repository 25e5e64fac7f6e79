"""``evaluate_gain`` with SB3's models and vector environments."""

from functools import partial

import gymnasium as gym
import pytest
from rings import Ring
from small_models import Watch, small, weights

# isort: split
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from nudge_gym import NudgedRewardWrapper, NudgingCallback, evaluate_gain

FORKED = partial(SubprocVecEnv, start_method="fork")


@pytest.mark.parametrize("kind", [DummyVecEnv, FORKED])
@pytest.mark.parametrize("wrapper", [None, partial(NudgedRewardWrapper, rho=9, recurrent_state=0)])
def test_the_gain_on_a_vec_env_is_the_real_one(kind, wrapper):
    workers = make_vec_env(Ring, 2, wrapper_class=wrapper, vec_env_cls=kind)
    env = VecNormalize(workers, norm_obs=False, clip_reward=0.1)
    assert evaluate_gain([0, 1, 0, 1], env, 80).gain == 4 / 7
    assert (env.training, env.ret_rms.var) == (True, 1)
    env.close()


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_evaluating_on_the_training_environment_does_not_disturb_training(name):
    def run(evaluates):
        env = VecNormalize(make_vec_env("MachineWear-v0", 2, seed=0, wrapper_class=NudgedRewardWrapper))

        def look(callback):
            if evaluates and callback.n_calls % 70 == 0:
                evaluate_gain(callback.model, env, 50, deterministic=False)
                evaluate_gain(callback.model, env.envs[0], 50, deterministic=False)

        nudging = NudgingCallback(phase_steps=128)
        return weights(small(name, env).learn(384, [nudging, Watch(look)]).policy), nudging.history

    assert run(True) == run(False)


def test_workers_in_other_processes_can_be_measured_between_two_calls_to_learn():
    env = make_vec_env(Ring, 2, wrapper_class=NudgedRewardWrapper, vec_env_cls=FORKED)
    nudging = NudgingCallback(phase_steps=128)
    model = small("PPO", env).learn(128, nudging)
    evaluate_gain(model, env, 14)
    watch = Watch(lambda c: (c.locals["new_obs"] - c.model._last_obs) % 4)
    model.learn(128, [nudging, watch], reset_num_timesteps=False)
    assert all((moved == 1).all() for moved in watch.seen)
    assert [phase.samples for phase in nudging.history] == [128, 256]
    env.close()


def test_workers_in_other_processes_are_refused_in_the_middle_of_learn():
    env = make_vec_env(Ring, 2, wrapper_class=NudgedRewardWrapper, vec_env_cls=FORKED)
    with pytest.raises(ValueError, match="Evaluate on another"):
        small("PPO", env).learn(64, [NudgingCallback(), Watch(lambda c: evaluate_gain(c.model, env, 10))])
    env.close()


def test_a_model_trained_on_normalised_observations_gets_them_on_a_bare_environment():
    env = VecNormalize(make_vec_env("MachineWear-v0", 1, seed=0))
    model = small("PPO", env).learn(256)
    bare = evaluate_gain(model, gym.make("MachineWear-v0"), 300, seed=3)
    assert bare.gain == pytest.approx(evaluate_gain(model, env, 300, seed=3).gain)

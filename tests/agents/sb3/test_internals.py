"""What ``agents/sb3/internals.py`` assumes of SB3. If one of these fails, SB3 has changed: mend that file."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from rings import Ring
from small_models import Watch, sb3, small

# isort: split
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from nudge_gym.sampling.sb3 import internals

CHANGED = f"Stable-Baselines3 {sb3.__version__} no longer does what agents/sb3/internals.py assumes: "


class Always:
    def predict(self, observations, deterministic):
        return np.ones(len(observations), int), None


@pytest.mark.parametrize(
    "name",
    ["_last_obs", "_last_episode_starts", "_last_original_obs", "_wrap_env", *internals.PATCHED],
)
def test_each_private_member_exists(name):
    assert hasattr(small("DQN", Ring()), name), CHANGED + f"a model has no {name}."


def test_actions_are_chosen_by_the_patched_method_and_a_save_leaves_the_patch_out(tmp_path):
    model = small("DQN", Ring(), learning_starts=1000)
    internals.GreedyStretch(model, Always(), 20)
    model.save(tmp_path / "model")
    assert not set(internals.PATCHED) & set(vars(sb3.DQN.load(tmp_path / "model"))), (
        CHANGED + "saves hold the patch."
    )
    actions = model.learn(60).replay_buffer.actions.ravel()
    assert actions[:20].all(), CHANGED + "_sample_action does not choose the actions."
    assert not actions[20:60].all()


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_a_model_goes_on_from_where_it_is_told_that_it_stands(name):
    env = VecNormalize(make_vec_env(lambda: Ring("box"), 1))
    model = small(name, env).learn(32)
    observations, _, dones, _ = env.step(np.array([0]))
    internals.move_to(model, observations, dones)
    model.learn(32, reset_num_timesteps=False)
    first = model.replay_buffer.observations[32] if name == "DQN" else model.rollout_buffer.observations[0]
    expected = [0.1, 1] if name == "DQN" else observations.ravel()
    assert first.ravel() == pytest.approx(expected), (
        CHANGED + "it acts on another observation than _last_obs."
    )

    resets = env.get_attr("resets")[0]
    internals.move_to(model, None)
    model.learn(32, reset_num_timesteps=False)
    assert env.get_attr("resets")[0] == resets + 1, CHANGED + "_last_obs = None does not make it reset."


def test_a_call_from_within_learn_is_recognised():
    model, other = small("PPO", Ring()), small("PPO", Ring())
    watch = Watch(lambda _: (internals.is_learning(model), internals.is_learning(other)))
    model.learn(32, watch)
    assert set(watch.seen) == {(True, False)}, CHANGED + "callbacks are not called from within learn."
    assert not internals.is_learning(model)


def test_an_environment_is_wrapped_as_by_the_constructor():
    assert isinstance(internals.as_vec_env(sb3.PPO, Ring()), VecEnv), CHANGED + "_wrap_env gives no VecEnv."


def test_no_other_file_uses_a_models_private_members():
    private = re.compile(r"\b(?:model|trainee|algorithm|buffer|normalizer)\._[a-z]|walk_stack")
    files = Path(inspect.getfile(internals)).parents[1].rglob("*.py")
    assert [
        file.name for file in files if "sb3" in file.parts and private.search(file.read_text("utf-8"))
    ] == ["internals.py"]

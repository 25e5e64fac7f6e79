import json

import gymnasium as gym
import numpy as np
import oracle
import pytest
from known_tasks import regret, rescaled, table_env

from nudge_gym import SMDP, RivalAgent, compare

NAME = "differential-dqn"


def test_it_finds_the_exact_policy_and_gain_from_real_features_with_masks_and_durations():
    env = gym.make("Maintenance-v0", observation="features")
    task, copies = env.unwrapped, gym.make_vec("Maintenance-v0", 16, observation="features")
    agent = RivalAgent(copies, NAME, seed=0).learn(48_000)
    policy, _ = agent.predict(task.observations(), action_masks=task.model.mask)
    assert regret(env, policy) < 0.01
    assert agent.gain == pytest.approx(oracle.optimal_gain(task.model), rel=0.1)


@pytest.mark.parametrize(("reward", "cost"), [(1, 1), (1e4, 1e-3)])
def test_it_weighs_reward_against_duration_in_any_units(reward, cost):
    # The second action pays more, and takes so much longer that its rate is lower.
    model = SMDP.from_arrays([[[0.5, 0.5]] * 2] * 2, [[2, 5], [4, 6]], [[1, 5], [1, 5]])
    agent = RivalAgent(
        table_env(rescaled(model, reward, cost)), NAME, seed=0, train_every=4, learning_rate=0.01
    ).learn(4000)
    assert list(agent.policy) == [0, 0] and agent.gain == pytest.approx(3 * reward / cost, rel=0.05)


@pytest.mark.parametrize("steps", [500, 1500])
def test_a_save_acts_alike_and_goes_on(steps, tmp_path):
    env, wear = gym.make("MachineWear-v0"), np.linspace(0, 1, 50)[:, None]
    agent = RivalAgent(env, NAME, seed=0, buffer_size=1200).learn(steps)
    agent.save(tmp_path / "rival.zip")
    loaded = RivalAgent.load(tmp_path / "rival.zip", env)
    assert loaded.gain == agent.gain and (loaded.predict(wear)[0] == agent.predict(wear)[0]).all()
    assert loaded.learn(700).num_timesteps == steps + 700 and loaded.gain != agent.gain


def test_a_run_in_parts_is_the_same_run():
    whole, parts = (RivalAgent(gym.make("Queue-v0"), NAME, seed=3) for _ in range(2))
    assert whole.learn(1600).gain == parts.learn(900).learn(700).gain


def test_train_and_compare_take_it(run):
    result = json.loads(run("train", "Maintenance-v0", f"--method={NAME}", "--steps=1500", "--json").out)
    table = compare("Maintenance-v0", NAME, steps=1500, seeds=1, tuning_seeds=0, jobs=1)
    assert table.policy_gain.iloc[-1] == pytest.approx(result["policy_gain"])


@pytest.mark.parametrize(
    ("task", "settings", "cause"),
    [
        ("Battery-v0", {}, "action"),
        ("Queue-v0", {"gamma": 0.9}, "no setting 'gamma'"),
        ("Queue-v0", {"learning_rate": 0}, "learning_rate must be above 0"),
        ("Queue-v0", {"buffer_size": 10}, "buffer_size must be a whole number of at least 256"),
    ],
)
def test_bad_input_names_the_cause(task, settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        RivalAgent(gym.make(task), NAME, **settings)

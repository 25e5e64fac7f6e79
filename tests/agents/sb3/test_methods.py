"""The neural methods by name: the nudged learners, their baselines, ``train`` and ``compare``."""

import json

import gymnasium as gym
import numpy as np
import pytest
from rings import Ring
from small_models import ALGORITHMS, torch

from nudge_gym import OptimalNudgingAgent, RivalAgent, compare, evaluate_gain

SMALL = {"net_arch": [16], "n_envs": 4}
PPO = {**SMALL, **ALGORITHMS["PPO"][1], "batch_size": 128}
DQN = {**SMALL, **ALGORITHMS["DQN"][1], "algorithm": "dqn"}
SAC = {**SMALL, **ALGORITHMS["SAC"][1], "algorithm": "sac"}


@pytest.mark.parametrize(
    ("method", "settings", "gain"),
    [
        ("deep-discounted", PPO, 0.5),
        ("deep-running-ratio", PPO, 1),
        ("deep-centered", PPO, 1),
        ("apo", PPO, 1),
        ("deep-running-ratio", {**DQN, "normalize": True}, 1),
        ("deep-centered", DQN, 1),
    ],
)
def test_each_baseline_reaches_its_own_aim_and_goes_on_after_a_save(method, settings, gain, tmp_path):
    RivalAgent(Ring("box"), method, seed=0, **settings).learn(1024).save(tmp_path / "rival.zip")
    rival = RivalAgent.load(tmp_path / "rival.zip", Ring("box")).learn(256)
    assert rival.num_timesteps == 1280
    assert evaluate_gain(rival, Ring("box"), 40).gain == gain
    assert rival.gain == pytest.approx(gain, abs=0.2)
    reward, cost = rival.run.earned
    assert (reward - 1280) / 2 == (cost - 1280) / 5  # Both count the slow steps.


def frozen(method, settings, **changes):
    """A run on the ring whose networks do not learn."""
    return RivalAgent(Ring(), method, seed=0, **{**settings, "n_envs": 1, "learning_rate": 0, **changes}).run


def one_rollout(run):
    run.learn(32, None, lambda phase: True)
    buffer = run.model.rollout_buffer
    return buffer.actions.ravel(), buffer.values.ravel(), buffer.returns.ravel(), buffer.rewards.ravel()


def test_each_step_is_discounted_by_its_duration_on_policy():
    slow, _, returns, paid = one_rollout(frozen("deep-duration", PPO, gamma=0.9, gae_lambda=1, batch_size=32))
    costs = 1 + 5 * slow
    discounts = 0.9 ** (costs / (np.cumsum(costs) / np.arange(1, 33)))
    assert returns[:-1] == pytest.approx(paid[:-1] + discounts[:-1] * returns[1:], rel=1e-4)


def test_each_step_is_discounted_by_its_duration_off_policy():
    run = frozen("deep-duration", DQN, gamma=0.9)
    run.learn(32, None, lambda phase: True)
    batch = run.model.replay_buffer._get_samples(np.arange(32))
    costs = 1 + 5 * batch.actions.numpy().ravel()
    expected = 0.9 ** (costs / (np.cumsum(costs) / np.arange(1, 33)))
    assert 0.9 * (1 - batch.dones.numpy().ravel()) == pytest.approx(expected, rel=1e-5)


def test_apo_is_undiscounted_centred_and_pulls_values_towards_zero():
    run = frozen("apo", PPO, gae_lambda=0, value_constraint=0.5, batch_size=32)
    slow, values, returns, paid = one_rollout(run)
    rewards, costs = 1 + 2 * slow, 1 + 5 * slow
    assert paid * run._payer.price.unit == pytest.approx(
        rewards - rewards.sum() / costs.sum() * costs, abs=1e-5
    )
    assert returns[:-1] == pytest.approx(paid[:-1] + values[1:] - 0.5 * values.mean(), abs=1e-5)


def test_centering_moves_rho_by_the_mean_td_error():
    run = frozen("deep-centered", PPO, gamma=0.9, gain_rate=0.5, batch_size=32)
    with torch.no_grad():
        run.model.policy.value_net.weight[:], run.model.policy.value_net.bias[:] = 0, 2
    slow, price = one_rollout(run)[0], run._payer.price
    mean_cost, error = np.mean(1 + 5 * slow), 0.9 * 2 - 2
    assert price.rho == pytest.approx((np.mean(1 + 2 * slow) + 0.5 * error * price.unit) / mean_cost)


@pytest.mark.parametrize("settings", [SAC, {**DQN, "algorithm": "td3"}])
def test_centering_takes_continuous_actions(settings):
    rival = RivalAgent(Ring(continuous=True), "deep-centered", seed=0, **settings).learn(1024)
    assert evaluate_gain(rival, Ring(continuous=True), 40).gain > 0.9


def test_a_named_learner_takes_its_algorithms_settings_and_saves_them(tmp_path):
    settings = {**PPO, "learning_rate": "lin_0.01", "normalize": True, "gamma": 0.995}
    agent = OptimalNudgingAgent(Ring("dict"), "ppo", seed=0, **settings).learn(1500)
    model = agent.model
    assert (model.n_envs, model.n_steps, model.gamma, model.lr_schedule(0.5)) == (4, 32, 0.995, 0.005)
    assert model.get_vec_normalize_env().norm_obs_keys == ["level"]
    reward, cost = agent.run.earned
    assert (reward - agent.num_timesteps) / 2 == (cost - agent.num_timesteps) / 5
    agent.save(tmp_path / "agent.zip")
    assert (
        evaluate_gain(OptimalNudgingAgent.load(tmp_path / "agent.zip", Ring("dict")), Ring("dict"), 40).gain
        == 1
    )


@pytest.mark.parametrize(
    ("kind", "method", "settings", "words"),
    [
        (OptimalNudgingAgent, "ppo", {"epsilon": 1}, "no setting 'epsilon'.*n_steps"),
        (OptimalNudgingAgent, "ppo", {"learning_rate": "fast"}, "lin_0.001"),
        (OptimalNudgingAgent, "sac", {}, "sac does not suit"),
        (OptimalNudgingAgent, "maskable-ppo", {}, "action_masks"),
        (RivalAgent, "deep-discounted", {"gain_rate": 0.1}, "no setting 'gain_rate'"),
        (RivalAgent, "deep-discounted", {"algorithm": "trpo"}, "Unknown algorithm"),
        (RivalAgent, "deep-centered", {"gain_rate": 0}, "gain_rate must"),
        (RivalAgent, "apo", {"gamma": 0.99}, "ignores 'gamma'"),
        (RivalAgent, "apo", {"algorithm": "dqn"}, "on-policy"),
    ],
)
def test_a_mistake_is_named(kind, method, settings, words):
    with pytest.raises(ValueError, match=words):
        kind(gym.make("CartPole-v1"), method, cost=1, **settings)


@pytest.mark.parametrize(
    ("task", "inner"),
    [
        ("MachineWear-v0", "ppo(n_steps=32, n_epochs=1)"),
        ("Maintenance-v0", "maskable-ppo(n_steps=32, n_epochs=1)"),
        ("Maintenance-v0", "dqn(train_freq=16, buffer_size=999)"),
        ("MachineWear-v0(continuous=True)", "sac(train_freq=32, buffer_size=999, net_arch=[8])"),
    ],
)
def test_train_takes_each_algorithm_with_workers_and_tensorboard(task, inner, run, tmp_path):
    result = run(
        "train", task, "--inner", inner, "--steps", 400, "--n-envs", 2, "--tensorboard", "logs", "--json"
    )
    assert result.code == 0, result.err
    found = json.loads(result.out)
    assert 300 < found["samples"] <= 400
    assert found["policy_gain"] <= found["optimal_gain"] + 1e-6
    assert list(tmp_path.glob("logs/*/events.*"))


def test_train_resumes_a_neural_run(run):
    arguments = "train", "Maintenance-v0", "--json", "--steps"
    run(*arguments, 300, "--inner", "ppo", "--option", "n_steps=64", "--save", "agent.zip")
    result = run(*arguments, 600, "--resume", "agent.zip")
    assert 500 < json.loads(result.out)["samples"] <= 600


def test_compare_tunes_and_scores_neural_methods_on_a_continuous_task():
    settings = ", ".join(f"{name}={value}" for name, value in PPO.items())
    table = compare(
        {"ring": lambda: Ring("box", continuous=True)},
        [f"ppo({settings}, gamma=0.99)", f"deep-discounted({settings})"],
        steps=1024,
        seeds=1,
        tuning_seeds=1,
        checkpoints=1,
        simulation_steps=2000,
        jobs=1,
    )
    assert table.samples.tolist() == [1024, 1024]
    assert table.policy_gain.tolist() == pytest.approx([1, 0.5], abs=0.1)
    assert table.accumulated_regret[0] < table.accumulated_regret[1]

"""The wrapper and the callback in the user's own ``model.learn``."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from rings import Ring, observe
from small_models import ALGORITHMS, CONTINUOUS, Log, Watch, sb3, small, weights

# isort: split
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from nudge_gym import GainSearch, NudgedRewardWrapper, NudgingCallback, evaluate_gain


def rings(count=4, rho=0.0, recurrent_state=None, **ring):
    wrapper = partial(NudgedRewardWrapper, rho=rho, recurrent_state=recurrent_state)
    return make_vec_env(partial(Ring, **ring), count, wrapper_class=wrapper)


def trained(name, env, steps, *callbacks, **changes):
    model, nudging = small(name, env, **changes), NudgingCallback(phase_steps=128)
    return model.learn(steps, [nudging, *callbacks]), nudging


@pytest.mark.parametrize("name", ALGORITHMS)
def test_each_algorithm_finds_the_best_reward_per_cost(name):
    continuous = name in CONTINUOUS
    model, nudging = trained(name, rings(recurrent_state=0, continuous=continuous), 2048)
    assert evaluate_gain(model, Ring(continuous=continuous), 40).gain > 0.95
    assert 0.85 < nudging.rho <= 1 + 1e-9


def test_the_plain_algorithm_does_not():
    assert evaluate_gain(small("PPO", make_vec_env(Ring, 4)).learn(1024), Ring(), 40).gain == 0.5


@pytest.mark.parametrize(
    ("name", "kind", "recurrent_state"),
    [
        ("PPO", "box", lambda observation: observation[0] == 0),
        ("PPO", "dict", observe("dict", 0)),
        ("DQN", "dict", observe("dict", 0)),
        ("A2C", "multi", "none"),
        ("DQN", "multi", "episode_end"),
    ],
)
def test_each_space_and_renewal(name, kind, recurrent_state):
    episode = 4 if recurrent_state == "episode_end" else None
    model, nudging = trained(name, rings(kind=kind, recurrent_state=recurrent_state, episode=episode), 2048)
    assert evaluate_gain(model, Ring(kind), 40).gain == 1
    assert nudging.caveats == []


def test_continuous_actions_on_policy():
    model, _ = trained("PPO", rings(continuous=True), 2048)
    assert evaluate_gain(model, Ring(continuous=True), 40).gain > 0.95


@pytest.mark.parametrize("kind", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_a_new_rho_reaches_every_worker_through_every_wrapper(kind):
    def worker():
        return Monitor(gym.wrappers.TimeLimit(NudgedRewardWrapper(Ring()), 50))

    env = VecNormalize(kind([worker] * 2), norm_obs=False)
    _, nudging = trained("PPO", env, 256)
    assert nudging.rho > 0.5
    env.step(np.array([1, 1]))
    assert env.get_original_reward() == pytest.approx([3 - 6 * nudging.rho] * 2)
    env.close()


def test_an_on_policy_learner_is_paid_at_the_current_rho_in_the_given_unit():
    nudging = NudgingCallback(phase_steps=128, reward_unit=4)
    watch = Watch(lambda c: (nudging.rho, c.locals["actions"][0], c.locals["rewards"][0]))
    small("PPO", rings(rho=2.0)).learn(512, [nudging, watch])
    rho, slow, paid = np.array(watch.seen).T
    assert rho[0] == 2
    assert len(set(rho)) == 4
    assert paid == pytest.approx((1 + 2 * slow - rho * (1 + 5 * slow)) / 4, abs=1e-6)


@pytest.mark.parametrize(("kind", "n_steps"), [("index", 1), ("dict", 1), ("index", 3)])
def test_a_replay_buffer_pays_old_steps_at_the_current_rho(kind, n_steps):
    model = small("DQN", rings(1, rho=5.0, kind=kind), n_steps=n_steps, exploration_final_eps=1)
    nudging = NudgingCallback(phase_steps=100, reward_unit=1)
    model.learn(300, nudging)
    assert len({phase.rho for phase in nudging.history}) == 3
    slow = model.replay_buffer.actions[:300].ravel()
    paid = 1 + 2 * slow - nudging.rho * (1 + 5 * slow)
    expected = sum(model.gamma**ahead * paid[ahead : 290 + ahead] for ahead in range(n_steps))
    sampled = model.replay_buffer._get_samples(np.arange(290)).rewards.numpy().ravel()
    assert sampled == pytest.approx(expected, abs=1e-5)


def test_a_replay_buffer_without_costs_is_refused():
    model = small("DQN", rings()).learn(40)
    with pytest.raises(ValueError, match="costs were not kept"):
        model.learn(40, NudgingCallback())


def test_hindsight_replay_is_refused():
    goals = BitFlippingEnv(3)
    model = small("DQN", NudgedRewardWrapper(goals, cost=1), replay_buffer_class=sb3.HerReplayBuffer)
    with pytest.raises(ValueError, match="HerReplayBuffer"):
        model.learn(10, NudgingCallback())


@pytest.mark.parametrize(("gamma", "terminal"), [(None, False), (1.0, True)])
def test_a_split_is_terminal_only_without_discounting(gamma, terminal):
    nudging = partial(NudgingCallback, gamma=gamma)
    replay = small("DQN", rings(1, recurrent_state=0)).learn(40, nudging()).replay_buffer
    assert replay._get_samples(np.arange(40)).dones.ravel().tolist() == [0, 0, 0, terminal] * 10

    model = small("PPO", rings(1, recurrent_state=0), gae_lambda=1).learn(32, nudging())
    paid, returns = model.rollout_buffer.rewards.ravel(), model.rollout_buffer.returns.ravel()
    assert returns[3] == pytest.approx(paid[3] + (0 if terminal else model.gamma * returns[4]), abs=1e-5)


def test_a_time_limit_is_not_a_cycles_end():
    env = NudgedRewardWrapper(gym.wrappers.TimeLimit(Ring(), 3), recurrent_state="episode_end")
    with pytest.warns(UserWarning, match="never recurred"):
        model, _ = trained("DQN", env, 300)
    assert not model.replay_buffer._get_samples(np.arange(300)).dones.any()


def test_a_split_at_a_time_limit_takes_the_recurrent_states_value_not_the_restarts():
    env = NudgedRewardWrapper(gym.wrappers.TimeLimit(Ring(), 2), rho=1, recurrent_state=2)
    model = small("PPO", env, learning_rate=0).learn(32, NudgingCallback(reward_unit=1))
    value = model.policy.predict_values(model.policy.obs_to_tensor(2)[0]).item()
    buffer = model.rollout_buffer
    assert buffer.returns[1].item() == pytest.approx(-3 * buffer.actions[1].item() + 0.99 * value, abs=1e-5)


def test_the_default_gamma_follows_the_renewal_and_a_users_own_is_kept():
    def gamma(env, **changes):
        model, _ = trained("DQN", env, 600, n_steps=2, train_freq=50, **changes)
        assert model.replay_buffer.gamma == model.gamma
        return model.gamma

    def every_fiftieth_step():
        ring = Ring()
        return NudgedRewardWrapper(ring, recurrent_state=lambda _: ring.age % 50 == 0)

    assert gamma(rings(1)) == 0.99
    assert gamma(rings(1, recurrent_state="episode_end", episode=4)) == 1
    assert gamma(every_fiftieth_step()) == 0.995
    assert gamma(every_fiftieth_step(), gamma=0.999) == 0.999


@pytest.mark.parametrize(
    ("gamma", "env", "words"),
    [
        (0.9, {}, "only about 10 steps ahead"),
        (1.0, {}, "drift without bound"),
        (0.985, {"recurrent_state": "episode_end", "episode": 30}, "cycle of 30 steps by 0.64"),
    ],
)
def test_a_gamma_that_biases_the_result_warns_once(gamma, env, words):
    with pytest.warns(UserWarning, match=words) as caught:
        _, nudging = trained("PPO", rings(**env), 384, gamma=gamma)
    assert nudging.caveats == [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_normalising_and_clipping_rewards_leave_the_gain_alone(name):
    env = VecNormalize(rings(kind="box"), clip_reward=0.5)
    watch = Watch(lambda c: [(info["original_reward"], info["cost"]) for info in c.locals["infos"]])
    model = small(name, env)
    log = Log(model)
    model.learn(1024, [NudgingCallback(phase_steps=128), watch])
    reward, cost = np.reshape(watch.seen, (8, 128, 2)).sum(axis=1).T
    assert log.column("nudging/phase_gain") == pytest.approx(reward / cost)
    assert evaluate_gain(model, Ring("box"), 40).gain == 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rewards_of_any_size_and_a_negative_gain(scale):
    def task():
        losing = gym.wrappers.TransformReward(Ring(), lambda reward: scale * (3.5 - 4.5 * reward))
        return NudgedRewardWrapper(losing)

    # The quick action loses 1 per unit cost, and the slow one 10 in 6.
    _, nudging = trained("PPO", make_vec_env(task, 4), 2048)
    assert nudging.gain / scale == pytest.approx(-1, abs=0.05)


def test_schedules_counters_and_logs_run_over_the_whole_budget():
    model = small("DQN", rings(), learning_rate=lambda left: 0.01 * left, exploration_fraction=1)
    log, watch = Log(model), Watch(lambda c: (c.model.num_timesteps, c.model.exploration_rate))
    model.learn(1024, [NudgingCallback(phase_steps=128), watch])
    steps, exploration = np.array(watch.seen).T
    assert steps.tolist() == list(range(4, 1025, 4))
    assert exploration[1:] == pytest.approx(1 - 0.95 * steps[:-1] / 1024)
    assert log.column("step") == list(range(128, 1025, 128))
    assert log.column("train/learning_rate") == pytest.approx(0.01 * np.arange(7, -1, -1) / 8, abs=1e-4)


def test_an_off_policy_gain_leaves_exploration_out():
    _, nudging = trained("DQN", rings(), 1024, exploration_final_eps=1)
    assert nudging.gain == 1


@pytest.mark.parametrize("rule", ["dinkelbach", "minmax"])
def test_one_bad_phase_does_not_exclude_the_right_rho(rule):
    def freak(reward):
        return reward + 50 * (128 <= ring.steps < 256)

    ring = Ring()
    env = NudgedRewardWrapper(gym.wrappers.TransformReward(ring, freak), recurrent_state=0)
    nudging = NudgingCallback(phase_steps=128, search=GainSearch(rule))
    small("PPO", env).learn(2560, nudging)
    assert nudging.history[1].bracket[0] > 5
    assert nudging.search.bracket[0] <= 1
    assert nudging.rho == pytest.approx(1, abs=0.15)


def test_the_best_policy_is_kept_when_training_goes_wrong():
    def spoil(callback):
        if callback.num_timesteps > 1536:
            callback.model.policy.action_net.bias.data[1] = 100

    model, nudging = trained("PPO", rings(), 2048, Watch(spoil))
    assert evaluate_gain(model, Ring(), 40).gain == nudging.gain == 0.5
    assert evaluate_gain(nudging.best_policy, Ring(), 40).gain == 1
    assert nudging.best_gain > 0.9


@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN"])
def test_every_phase_reaches_tensorboard(name, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    _, nudging = trained(name, rings(recurrent_state=0), 512, tensorboard_log=str(tmp_path))
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()

    def logged(key):
        return [event.value for event in events.Scalars(f"nudging/{key}")]

    assert [event.step for event in events.Scalars("nudging/rho")] == [128, 256, 384, 512]
    for key, read in {
        "rho": lambda phase: phase.rho,
        "gain": lambda phase: phase.gain,
        "gain_low": lambda phase: phase.interval[0],
        "gain_high": lambda phase: phase.interval[1],
        "bracket_low": lambda phase: phase.bracket[0],
    }.items():
        assert logged(key) == pytest.approx(list(map(read, nudging.history)))
    assert (logged("cycles"), logged("cycle_steps")) == ([32] * 4, [4] * 4)
    assert np.divide(logged("cycle_reward"), logged("cycle_cost")) == pytest.approx(logged("phase_gain"))


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_eval_callback_does_not_disturb_training(name):
    def stack(env):
        return VecNormalize(VecMonitor(env))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no time limit")
        warnings.filterwarnings("ignore", ".*already wrapped with a `Monitor`")
        evaluation = EvalCallback(stack(rings(1, kind="box", episode=8)), eval_freq=20, verbose=0)
        alone, first = trained(name, stack(rings(kind="box")), 512)
        watched, second = trained(name, stack(rings(kind="box")), 512, evaluation)
    assert evaluation.last_mean_reward >= 8
    assert first.history == second.history
    assert weights(alone.policy) == weights(watched.policy)


def test_masks_reach_maskable_ppo():
    env = make_vec_env("Maintenance-v0", 2, wrapper_class=NudgedRewardWrapper)
    watch = Watch(lambda c: (c.model._last_obs.copy(), c.locals["actions"].copy()))
    trained("MaskablePPO", env, 256, watch)
    states, actions = np.transpose(watch.seen, (1, 0, 2))
    assert env.get_attr("model")[0].mask[states, actions].all()


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_sb3s_own_save_carries_the_search(name, tmp_path):
    checkpoints = CheckpointCallback(
        90, str(tmp_path), save_replay_buffer=True
    )  # In a greedy stretch, for DQN.
    _, before = trained(name, rings(), 384, checkpoints)
    model = ALGORITHMS[name][0].load(tmp_path / "rl_model_360_steps", rings())
    if name == "DQN":
        model.load_replay_buffer(tmp_path / "rl_model_replay_buffer_360_steps")
    after = NudgingCallback(phase_steps=128)
    model.learn(256, after, reset_num_timesteps=False)
    assert after.history[:2] == before.history[:2]
    assert (len(after.history), after.history[2].rho) == (4, before.history[2].rho)


def test_a_callback_used_on_a_second_model_starts_afresh():
    nudging = NudgingCallback(phase_steps=128, search=GainSearch("dinkelbach", rho=3))
    small("PPO", rings()).learn(256, nudging)
    first = list(nudging.history)
    small("PPO", rings()).learn(256, nudging)
    assert nudging.history == first


def test_a_model_without_the_wrapper_is_told_how_to_add_it():
    with pytest.raises(ValueError, match="wrapper_class=NudgedRewardWrapper"):
        small("PPO", Ring()).learn(32, NudgingCallback())


def test_steps_that_cost_nothing_warn():
    with pytest.warns(UserWarning, match="cost nothing"):
        trained("PPO", NudgedRewardWrapper(Ring(), cost=lambda *step: 0), 256)


@pytest.mark.parametrize(
    "bad",
    [{"phase_steps": 0}, {"phase_steps": 2.5}, {"search": "minmax"}, {"gamma": 1.1}, {"reward_unit": 0}],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        NudgingCallback(**bad)


def rollouts(env, steps=256, **settings):
    """Each rollout's actions, and what the learner was paid for them in the end."""
    model, seen = small("PPO", env), []
    train = model.train

    def watched():
        seen.append((model.rollout_buffer.actions[..., 0].copy(), model.rollout_buffer.rewards.copy()))
        train()

    model.train = watched
    model.learn(steps, NudgingCallback(**settings))
    return seen


@pytest.mark.parametrize("recurrent_state", [0, "none"])
def test_a_rollout_is_paid_at_its_own_gain(recurrent_state):
    reward = cost = 0
    for slow, paid in rollouts(rings(recurrent_state=recurrent_state), reward_unit=4):
        kept = np.exp(-slow.size / 500)
        reward, cost = kept * reward + np.sum(1 + 2 * slow), kept * cost + np.sum(1 + 5 * slow)
        assert paid == pytest.approx((1 + 2 * slow - reward / cost * (1 + 5 * slow)) / 4, abs=1e-5)


def test_so_is_one_whose_rewards_are_normalised():
    slow, paid = rollouts(VecNormalize(rings(), norm_obs=False, clip_reward=1e9))[0]
    nudged = 1 + 2 * slow - np.sum(1 + 2 * slow) / np.sum(1 + 5 * slow) * (1 + 5 * slow)
    units = nudged / paid
    assert units.min() > 0 and units == pytest.approx(units[:, :1] * np.ones(4), rel=1e-3)


@pytest.mark.parametrize(
    "settings", [{"phase_steps": 1024}, {"gamma": 1}, {"search": GainSearch("minmax", rho=2)}]
)
def test_rho_stays_fixed_for_a_phase_if_that_was_asked_for_or_a_split_is_terminal(settings):
    for slow, paid in rollouts(rings(rho=2.0, recurrent_state=0), reward_unit=1, **settings):
        assert paid == pytest.approx(1 + 2 * slow - 2 * (1 + 5 * slow))

import io
import json
import zipfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from rings import Ring
from small_models import ALGORITHMS, CONTINUOUS, Log, small, weights

# isort: split
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from nudge_gym import OptimalNudgingAgent, evaluate_gain


def learnt(name, env, steps=700, **settings):
    settings = {"n_envs": 4, "seed": 0, "phase_steps": 128, **settings}
    return OptimalNudgingAgent(env, partial(small, name), **settings).learn(steps)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "agent.zip"
    learnt("DQN", Ring()).save(path)
    return path


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_loaded_agent_is_the_saved_one_and_goes_on(name, tmp_path):
    ring = partial(Ring, "dict", continuous=name in CONTINUOUS)
    agent = learnt(name, ring(), 400)
    agent.save(tmp_path / "agent.zip")
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", ring())
    assert (loaded.gain, loaded.interval, loaded.history) == (agent.gain, agent.interval, agent.history)
    assert loaded.search.state() == agent.search.state()
    assert weights(loaded.policy.network) == weights(agent.policy.network)
    loaded.learn(128)
    assert loaded.history[len(agent.history)].rho == agent.search.ask()
    assert loaded.num_timesteps == agent.num_timesteps + 128


def test_a_checkpoint_finishes_the_budget_with_its_schedule(tmp_path):
    class Killed(Exception):
        pass

    def kill(phase):
        if phase.samples == 640:
            raise Killed

    factory = partial(small, "PPO", learning_rate=lambda left: 0.01 * left)
    agent = OptimalNudgingAgent(Ring(), factory, n_envs=4, phase_steps=128, seed=0)
    with pytest.raises(Killed):
        agent.learn(4200, callback=kill, checkpoint=tmp_path / "run.zip")
    loaded = OptimalNudgingAgent.load(tmp_path / "run.zip", Ring())
    log = Log(loaded.model)
    loaded.learn()
    assert (loaded.num_timesteps, loaded.history[:5], loaded.gain) == (4200, agent.history, 1)
    rates = log.column("train/learning_rate")
    assert rates == pytest.approx(np.linspace(0.008, 0, len(rates)), abs=3e-4)


def test_the_replay_buffer_keeps_rewards_and_costs_apart(saved):
    agent = OptimalNudgingAgent.load(saved, Ring()).learn(256)
    steps = agent.model.replay_buffer._get_samples(np.arange(agent.model.num_timesteps // 4))
    quick, slow = (np.unique(steps.rewards[steps.actions == action]).item() for action in (0, 1))
    rho = agent.search.ask()
    assert quick / slow == pytest.approx((1 - rho) / (3 - 6 * rho), abs=1e-5)
    assert slow < 0


@pytest.mark.parametrize("by_factory", [True, False])
def test_normalisation_is_saved(by_factory, tmp_path):
    def task():
        workers = make_vec_env("MachineWear-v0", 2, seed=0)
        return workers if by_factory else VecNormalize(workers)

    agent = OptimalNudgingAgent(task(), lambda env: small("PPO", VecNormalize(env) if by_factory else env))
    agent.learn(500).save(tmp_path / "agent.zip")
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", task())
    first, second = (each.model.get_vec_normalize_env() for each in (agent, loaded))
    assert (second.obs_rms.mean, second.ret_rms.var) == (first.obs_rms.mean, first.ret_rms.var)
    measure = partial(evaluate_gain, env=gym.make("MachineWear-v0"), steps=200, seed=0)
    assert measure(loaded) == measure(agent)


def test_a_function_must_be_given_again(tmp_path):
    learnt("PPO", Ring(), 128, cost=lambda *step: 2).save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="cost="):
        OptimalNudgingAgent.load(tmp_path / "agent.zip", Ring())
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", Ring(), cost=lambda *step: 2)
    assert loaded.learn(1500).gain == 1.5


def test_only_sb3s_own_file_holds_pickle(saved):
    with zipfile.ZipFile(saved) as file:
        arrays = [name for name in file.namelist() if name.startswith("arrays/")]
        assert set(file.namelist()) - set(arrays) == {"agent.json", "files/model.zip"}
        assert all(np.load(io.BytesIO(file.read(name)), allow_pickle=False).size for name in arrays)
        assert json.loads(file.read("agent.json"))["run"]["version"] == 1


def rewritten(content, name, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        for member in source.namelist():
            if member != name:
                target.writestr(member, source.read(member))
            elif change:
                target.writestr(member, change(source.read(member)))
    return result.getvalue()


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-5000] + bytes(50) + content[-4950:],
        lambda content: rewritten(content, "files/model.zip", None),
        lambda content: rewritten(content, "arrays/buffer.rewards.costs.npy", None),
        lambda content: zipfile.ZipFile(io.BytesIO(content)).read("files/model.zip"),
    ],
)
def test_a_damaged_file_gives_a_clear_error(saved, damage, tmp_path):
    (tmp_path / "bad.zip").write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=r"bad\.zip is damaged, or is not a saved"):
        OptimalNudgingAgent.load(tmp_path / "bad.zip", Ring())


def test_a_later_version_is_refused(saved, tmp_path):
    def later(header):
        data = json.loads(header)
        data["run"]["version"] = 2
        return json.dumps(data)

    (tmp_path / "later.zip").write_bytes(rewritten(saved.read_bytes(), "agent.json", later))
    with pytest.raises(ValueError, match="version 2"):
        OptimalNudgingAgent.load(tmp_path / "later.zip", Ring())


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left")

    agent, before = OptimalNudgingAgent.load(saved, Ring()), saved.read_bytes()
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        agent.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@pytest.mark.skipif(np.__version__.startswith("1."), reason="SB3's part was pickled by NumPy 2")
def test_a_save_of_version_1_opens_and_goes_on():
    agent = OptimalNudgingAgent.load(Path(__file__).parents[2] / "data" / "sb3_agent_v1.zip", Ring())
    assert (agent.num_timesteps, agent.gain, agent.model.replay_buffer.size()) == (2000, 1, 436)
    assert evaluate_gain(agent.learn(256), Ring(), 40).gain == 1

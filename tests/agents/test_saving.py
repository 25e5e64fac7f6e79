import json
import subprocess
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from known_tasks import DATA, Foreign, table_env

from nudge_gym import OptimalNudgingAgent, evaluate_gain

LEARNERS = {
    "planner": {},
    "two-tables": {"inner": "two-tables"},
    "q-learning": {"inner": "q-learning"},
    "sarsa": {"inner": "sarsa"},
    "published": {"inner": "q-learning", "rule": "minmax"},
    "jacobi": {"inner": "jacobi"},
}


@pytest.mark.parametrize("name", LEARNERS)
def test_a_resumed_run_ends_as_one_that_ran_through(name, tmp_path):
    def fresh():
        return OptimalNudgingAgent(gym.make("Queue-v0"), seed=5, **LEARNERS[name])

    steps = 10**7 if name == "jacobi" else 300_000
    whole, cut = fresh().learn(steps), fresh()
    cut.learn(steps, callback=lambda phase: len(cut.history) < 3, checkpoint=tmp_path / "agent.zip")
    resumed = OptimalNudgingAgent.load(tmp_path / "agent.zip", gym.make("Queue-v0"))
    assert len(resumed.history) == 3 < len(whole.history)
    assert resumed.learn().history == whole.history
    assert (resumed.policy == whole.policy).all()


def test_a_killed_run_ends_as_one_that_ran_through(tmp_path):
    script = """
import os, sys, gymnasium, nudge_gym
agent = nudge_gym.OptimalNudgingAgent(gymnasium.make("Queue-v0"), seed=5)
agent.learn(300_000, checkpoint=sys.argv[1], callback=lambda phase: phase.samples < 50_000 or os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "agent.zip"]).returncode == 9
    resumed = OptimalNudgingAgent.load(tmp_path / "agent.zip", gym.make("Queue-v0"))
    assert resumed.num_timesteps < 300_000
    assert resumed.learn().history == OptimalNudgingAgent(gym.make("Queue-v0"), seed=5).learn(300_000).history


@pytest.mark.parametrize("name", LEARNERS)
def test_saves_of_format_1_open_and_go_on(name):
    agent = OptimalNudgingAgent.load(DATA / "agents_v1" / f"{name}.zip", table_env("howard_taxicab"))
    assert agent.gain == pytest.approx(13.3445, rel=0.02) and list(agent.policy[1:]) == [1, 1]
    assert agent.learn(200_000).gain == pytest.approx(13.3445, rel=0.05)


@pytest.mark.parametrize("name", ["network", "table-then-network"])
def test_a_network_of_format_2_acts_as_it_did_and_goes_on_from_its_samples(name, tmp_path):
    expected = json.loads((DATA / "agents_v2" / "expected.json").read_text())[name]
    recorded = np.load(DATA / "agents_v2" / f"{name}_actions.npz")
    OptimalNudgingAgent.load(DATA / "agents_v2" / f"{name}.zip", gym.make(expected["task"])).save(
        tmp_path / "new.zip"
    )
    agent = OptimalNudgingAgent.load(tmp_path / "new.zip", gym.make(expected["task"]))
    actions, masks = agent.predict(recorded["observations"])[0], agent._home.masks(recorded["observations"])
    was_available = True if masks is None else masks[np.arange(len(masks)), recorded["actions"]]
    assert ((actions == recorded["actions"]) == was_available).all() and agent.gain == expected["gain"]
    learner = agent.learn(12_000).run.learner.values
    assert learner.steps > expected["steps"] + 8000
    assert len(getattr(learner, "network", learner).replay) >= learner.steps - 0.05 * expected["steps"]
    earned = evaluate_gain(agent, gym.make_vec(expected["task"], 16), steps=64_000, seed=1).gain
    assert earned > expected["gain"] - 0.05 * abs(expected["gain"])


@pytest.fixture
def save(tmp_path):
    OptimalNudgingAgent(table_env("howard_taxicab"), seed=0).learn(5000).save(tmp_path / "agent.zip")
    return tmp_path / "agent.zip"


def test_a_save_is_json_and_plain_arrays(save):
    with zipfile.ZipFile(save) as file:
        assert json.loads(file.read("agent.json"))["version"] == 4
        assert all(b"'descr': '|O'" not in file.read(name) for name in file.namelist())
        assert {name.rpartition(".")[2] for name in file.namelist()} == {"json", "npy"}


def test_damage_anywhere_gives_a_clear_error_or_the_same_agent(save):
    content, env = save.read_bytes(), table_env("howard_taxicab")
    history = OptimalNudgingAgent.load(save, env).history
    flipped = (
        content[:n] + bytes([content[n] ^ 0x55]) + content[n + 1 :] for n in range(0, len(content), 41)
    )
    refused = 0
    for broken in (b"", b"not a zip", content[: len(content) // 2], *flipped):
        save.write_bytes(broken)
        try:
            assert OptimalNudgingAgent.load(save, env).history == history
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > 50


def test_a_newer_format_and_another_task_are_refused(save):
    with pytest.raises(ValueError, match="saved for spaces"):
        OptimalNudgingAgent.load(save, table_env("howard_toymaker"))
    with zipfile.ZipFile(save, "w") as file:
        file.writestr("agent.json", json.dumps({"format": "nudge-gym agent", "version": 99}))
    with pytest.raises(ValueError, match="format version 99"):
        OptimalNudgingAgent.load(save, table_env("howard_taxicab"))


def test_a_failed_save_leaves_the_old_file(save, monkeypatch):
    before, agent = save.read_bytes(), OptimalNudgingAgent.load(save, table_env("howard_taxicab"))

    def full_disk(*arguments, **options):
        raise OSError("No space left")

    monkeypatch.setattr("numpy.save", full_disk)
    with pytest.raises(OSError, match="No space"):
        agent.save(save)
    assert save.read_bytes() == before and list(save.parent.iterdir()) == [save]


def test_functions_are_asked_for_again(tmp_path):
    def cost(*step):
        return 2.0

    OptimalNudgingAgent(Foreign(), cost=cost, seed=0).learn(3000).save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="cost="):
        OptimalNudgingAgent.load(tmp_path / "agent.zip", Foreign())
    agent = OptimalNudgingAgent.load(tmp_path / "agent.zip", Foreign(), cost=cost).learn(3000)
    assert agent.gain == pytest.approx(13.3445 / 2, rel=0.03)

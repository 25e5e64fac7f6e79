"""What release 0.3.0 stored still opens, and acts as it did. ``expected.json`` has that release's own answers."""

import json
import runpy

import numpy as np
import pytest
from known_tasks import DATA
from released_tasks import GIVEN, TASKS

from nudge_gym import OptimalNudgingAgent, RivalAgent

FOLDER = DATA / "agents_v3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def opened(name, path=None):
    kind = RivalAgent if name == "differential-dqn" else OptimalNudgingAgent
    return kind.load(path or FOLDER / f"{name}.zip", TASKS[name](), **GIVEN.get(name, {}))


@pytest.mark.parametrize("name", TASKS)
def test_a_save_acts_as_it_did_and_does_so_when_saved_again(name, tmp_path):
    expected = EXPECTED[name]
    masks = expected["masks"] and np.array(expected["masks"], np.int8)
    opened(name).save(tmp_path / "again.zip")
    for agent in opened(name), opened(name, tmp_path / "again.zip"):
        actions = agent.predict(np.array(expected["observations"]), action_masks=masks)[0]
        assert actions.tolist() == pytest.approx(expected["actions"], abs=1e-4)
        assert agent.gain == pytest.approx(expected["gain"])
        assert agent.num_timesteps == expected["steps"]


@pytest.mark.filterwarnings("ignore::UserWarning")  # So few further steps may well carry caveats.
@pytest.mark.parametrize("name", TASKS)
def test_a_save_goes_on_learning(name):
    agent = opened(name).learn(3200)
    assert EXPECTED[name]["steps"] < agent.num_timesteps <= EXPECTED[name]["steps"] + 3200
    assert np.isfinite(agent.gain)


def test_a_proved_lead_and_limits_are_kept():
    assert opened("current-beaten").improvement == pytest.approx((8.79878, 10.16471))
    assert opened("table-under-limits").measures["crew"].gain == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("name", ["table", "real-actions"])
def test_an_exported_policy_acts_as_its_agent_did(name):
    act = runpy.run_path(FOLDER / f"{name}.py.txt")["act"]
    actions = [float(act(observation)) for observation in EXPECTED[name]["observations"]]
    assert actions == pytest.approx(EXPECTED[name]["actions"], abs=1e-4)


COMMANDS = {
    "tune": ("base-stock", "--steps", 300_000),
    "evaluate": ("base-stock(level=18)", "base-stock(level=14)", "--steps", 100_000),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_json_keeps_the_keys_and_figures_of_version_1(command, run):
    old = json.loads((DATA / f"{command}_v1.json").read_text())
    new = json.loads(run(command, "LostSales-v0", *COMMANDS[command], "--json").out)
    assert old.keys() <= new.keys()
    for before, now in zip(old.get("policies", [old]), new.get("policies", [new]), strict=True):
        assert before.keys() <= now.keys()
        assert now["gain"] == pytest.approx(before["gain"], abs=0.15)
        assert now.get("verdict") == before.get("verdict")

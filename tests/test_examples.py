"""Runs each script of examples/ at a small budget."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from oracle import optimal_gain

from nudge_gym import SMDP, evaluate_gain

EXAMPLES = Path(__file__).parents[1] / "examples"


def gain_before_learning():
    env = gym.make("MachineWear-v0")
    env.action_space.seed(0)
    return evaluate_gain(lambda wear: env.action_space.sample(), env, 5000, seed=0).gain


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / name))


def test_sb3_agent(example):
    pytest.importorskip("stable_baselines3")
    assert example("sb3_agent.py")["main"](5000).gain > 1.25 * gain_before_learning()
    assert Path("machine_wear.zip").exists()


def test_sb3_callback(example, capsys):
    pytest.importorskip("stable_baselines3")
    estimate = example("sb3_callback.py")["main"](4000)
    assert 0 < estimate.interval[0] < optimal_gain(gym.make("Maintenance-v0").unwrapped.model)
    assert "steps: rho" in capsys.readouterr().out
    assert list(Path("runs").glob("*/events*"))


def test_own_loop(example):
    pytest.importorskip("torch")
    assert example("own_loop.py")["main"](10_240).gain > 1.25 * gain_before_learning()


def test_taxi_fuel(example):
    script = example("taxi_fuel.py")
    taxi = gym.make(script["TAXI"]).unwrapped
    P, R = np.zeros((500, 6, 500)), np.zeros((500, 6))
    for state, action in np.ndindex(R.shape):
        [(_, arrival, R[state, action], delivered)] = taxi.P[state][action]
        P[state, action] = taxi.initial_state_distrib if delivered else np.arange(500) == arrival
    best = optimal_gain(SMDP.from_arrays(P, R, np.tile(script["FUEL"], (500, 1))))
    low, high = script["main"](50_000).interval
    assert low < best < high < low + 0.1

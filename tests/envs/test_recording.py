"""A recorder such as Minari's ``DataCollector`` needs the same keys in the info of a reset as in that of a step."""

import gymnasium as gym
import pytest

from nudge_gym import SMDP, Process, SimulationEnv
from nudge_gym.envs import ENTRY_POINTS

COUNTED = Process(0, [0], lambda state, action: [(1, 0, 1, 2)], measures={"busy": lambda state, action: 1})


def desk(decide, seed):
    for time in range(9):
        decide(0, time, time, measures={"came": time})


OWN = {
    "Process-v0": lambda: gym.make("Process-v0", process=COUNTED),
    "TabularSMDP-v0": lambda: gym.make("TabularSMDP-v0", model=SMDP.from_process(COUNTED)),
    "simulation": lambda: SimulationEnv(desk, gym.spaces.Discrete(1), gym.spaces.Discrete(1)),
}


def keys_of(info):
    return {key: keys_of(value) if isinstance(value, dict) else None for key, value in info.items()}


@pytest.mark.parametrize("name", [*ENTRY_POINTS, "simulation"])
def test_a_reset_has_the_keys_of_a_step_and_costs_nothing(name):
    with OWN[name]() if name in OWN else gym.make(name) as env:
        info = env.reset(seed=0)[1]
        env.action_space.seed(0)
        assert keys_of(info) == keys_of(env.step(env.action_space.sample())[-1]) and info["cost"] == 0

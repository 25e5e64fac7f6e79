"""SB3 models small enough for tests. Importing this skips the test module if the extra is missing."""

import pytest

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
torch = pytest.importorskip("torch")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402
from stable_baselines3.common.logger import KVWriter, Logger  # noqa: E402

torch.set_num_threads(1)

ON_POLICY = {"n_steps": 32, "batch_size": 64, "n_epochs": 4, "learning_rate": 1e-2}
OFF_POLICY = {"learning_starts": 64, "batch_size": 32, "buffer_size": 5000, "learning_rate": 1e-2}
ALGORITHMS = {
    "PPO": (sb3.PPO, ON_POLICY),
    "MaskablePPO": (contrib.MaskablePPO, ON_POLICY),
    "A2C": (sb3.A2C, {"n_steps": 8, "learning_rate": 5e-3}),
    "DQN": (sb3.DQN, {**OFF_POLICY, "train_freq": 2}),
    "SAC": (sb3.SAC, {**OFF_POLICY, "train_freq": 2, "ent_coef": 0.01}),
    "TD3": (sb3.TD3, {**OFF_POLICY, "train_freq": 2}),
}
CONTINUOUS = ("SAC", "TD3")


def small(name, env, **changes):
    algorithm, settings = ALGORITHMS[name]
    policy = "MultiInputPolicy" if hasattr(env.observation_space, "keys") else "MlpPolicy"
    settings = {"seed": 0, "policy_kwargs": {"net_arch": [16]}, **settings, **changes}
    if "n_epochs" in settings:
        settings["batch_size"] = settings["n_steps"] * getattr(env, "num_envs", 1)
    return algorithm(policy, env, **settings)


def weights(policy):
    return torch.nn.utils.parameters_to_vector(policy.parameters()).tolist()


class Watch(BaseCallback):
    """Keeps what a function of the callback returns at each step."""

    def __init__(self, look):
        super().__init__()
        self.look, self.seen = look, []

    def _on_step(self):
        self.seen.append(self.look(self))
        return True


class Log(KVWriter):
    """Becomes a model's logger, and keeps every row."""

    def __init__(self, model):
        self.rows = []
        model.set_logger(Logger(None, [self]))

    def write(self, key_values, key_excluded, step=0):
        self.rows.append({**key_values, "step": step})

    def column(self, key):
        return [row[key] for row in self.rows if key in row]

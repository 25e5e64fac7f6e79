"""An SB3 run as a snapshot. Only ``model.zip``, which SB3 writes, holds pickles."""

import io
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.sb3.ledger import Reading
from nudge_gym.agents.sb3.normalizing import normalized, scaling_of
from nudge_gym.agents.sb3.payment import StoredRewards
from nudge_gym.agents.sb3.policies import BestPolicy
from nudge_gym.agents.sb3.spaces import ActionsFromZero
from nudge_gym.sampling.sb3.internals import as_vec_env, move_to

VERSION = 1
NORMALIZER_SETTINGS = (
    "training",
    "norm_obs",
    "norm_reward",
    "clip_obs",
    "clip_reward",
    "gamma",
    "epsilon",
    "norm_obs_keys",
)


def write(model: Any, best: BestPolicy) -> Snapshot:
    archive = io.BytesIO()
    model.save(archive, exclude=["nudging_state"])
    snapshot = Snapshot(files={"model.zip": archive.getvalue()})
    snapshot.data = {
        "version": VERSION,
        "algorithm": [[kind.__module__, kind.__qualname__] for kind in type(model).__mro__],
        "n_envs": model.n_envs,
        "nudging": getattr(model, "nudging_state", None),
        "best": best.reading,
        "best_scaling": best.scaling,
        "best_is_provisional": best.provisional,
        "buffer": None,
        "normalizer": None,
    }
    for name, tensor in best.weights.items():
        snapshot.arrays[f"best.{name}"] = tensor.cpu().numpy()
    if isinstance(model, OffPolicyAlgorithm) and (buffer := model.replay_buffer) is not None:
        snapshot.data["buffer"] = {"pos": buffer.pos, "full": buffer.full}
        for name, array in _buffer_arrays(buffer):
            snapshot.arrays[name] = array[: buffer.size() + 1].copy()
    if (normalizer := model.get_vec_normalize_env()) is not None:
        snapshot.data["normalizer"] = {name: getattr(normalizer, name) for name in NORMALIZER_SETTINGS}
        for name, running in _running_means(normalizer):
            for part in ("mean", "var", "count"):
                snapshot.arrays[f"{name}.{part}"] = np.array(getattr(running, part))
    return snapshot


def read_model(snapshot: Snapshot, env: Any) -> Any:
    """The algorithm on ``env``, with its normalisation and the state of its search."""
    data = snapshot.data
    if data["version"] != VERSION:
        raise ValueError(f"Cannot read an SB3 run of version {data['version']!r}; expected {VERSION}.")
    algorithm = _algorithm(data["algorithm"])
    env = as_vec_env(algorithm, env)
    if data["buffer"] and env.num_envs != data["n_envs"]:
        raise ValueError(f"The saved replay buffer is for {data['n_envs']} workers, not {env.num_envs}.")
    if data["normalizer"]:
        if unwrap_vec_normalize(env) is None:
            env = normalized(env, **data["normalizer"])
        for name, running in _running_means(unwrap_vec_normalize(env)):
            running.mean, running.var = (snapshot.arrays[f"{name}.{part}"].copy() for part in ("mean", "var"))
            running.count = float(snapshot.arrays[f"{name}.count"])
    # Older saves declare the spaces as the task has them, where we now shift the actions or declare real numbers.
    mended = {"action_space": env.action_space} if any(env.env_is_wrapped(ActionsFromZero)) else {}
    if data["normalizer"] and env.observation_space != env.unwrapped.observation_space:
        mended["observation_space"] = env.observation_space
    model = algorithm.load(io.BytesIO(snapshot.files["model.zip"]), env=env, custom_objects=mended)
    model.nudging_state = data["nudging"]
    return model


def read_rest(snapshot: Snapshot, model: Any, best: BestPolicy) -> None:
    """The replay buffer and the best policy, once the callback has taken on the model."""
    data = snapshot.data
    if data["buffer"]:
        buffer = model.replay_buffer
        for name, array in _buffer_arrays(buffer):
            array[: len(snapshot.arrays[name])] = snapshot.arrays[name]
        buffer.pos = data["buffer"]["pos"]
        buffer.full = data["buffer"]["full"]
        move_to(model, None)
    if data["best"]:
        weights = {name: torch.tensor(snapshot.arrays[f"best.{name}"]) for name in model.policy.state_dict()}
        scaling = data.get("best_scaling", scaling_of(model))  # Older saves lack these two.
        best.keep(weights, scaling, Reading(*data["best"]), data.get("best_is_provisional", False))


def reseed(model: Any, seed: int | None, steps: int) -> None:
    """Give a loaded model a fresh stream, not a replay of the run's first random numbers."""
    seed = seed if model.seed is None else model.seed
    if seed is not None:
        model.set_random_seed(int(np.random.default_rng([seed, steps]).integers(2**31)))


def _algorithm(lineage: list[list[str]]) -> Any:
    """The saved class or, if that cannot be imported, its nearest ancestor."""
    for module, name in lineage:
        try:
            found = getattr(import_module(module), name)
        except (ImportError, AttributeError):
            continue
        if isinstance(found, type) and issubclass(found, BaseAlgorithm) and not found.__abstractmethods__:
            if [module, name] != list(lineage[0]):
                warnings.warn(f"Cannot import {'.'.join(lineage[0])}; going on with {name}.", stacklevel=2)
            return found
    raise ValueError(f"The run used {'.'.join(lineage[0])}, which cannot be imported here.")


def _buffer_arrays(buffer: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each of a buffer's arrays that has a row per step."""
    for name, held in vars(buffer).items():
        parts = (
            vars(held) if isinstance(held, StoredRewards) else held if isinstance(held, dict) else {"": held}
        )
        if isinstance(held, StoredRewards) and held.measures:
            parts = parts | {f"measure{n}": held.measures[key] for n, key in enumerate(sorted(held.measures))}
        for index, array in enumerate(parts.values()):
            if isinstance(array, np.ndarray) and array.shape[:1] == (buffer.buffer_size,):
                label = list(parts)[index] if isinstance(held, StoredRewards) else index
                yield f"buffer.{name}.{label}", array


def _running_means(normalizer: Any) -> Iterator[tuple[str, Any]]:
    yield "normalizer.returns", normalizer.ret_rms
    observed = vars(normalizer).get("obs_rms", {})
    for index, running in enumerate(observed.values() if isinstance(observed, dict) else [observed]):
        yield f"normalizer.observations.{index}", running

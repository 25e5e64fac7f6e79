"""What a policy truly earns on a standard task: exactly where there is a model, and else beside its tuned heuristic."""

from functools import cache

import gymnasium as gym
import numpy as np
from record import kept

from nudge_gym import evaluate, evaluate_gain, solve
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.experiments.calls import with_settings
from nudge_gym.sampling import as_policy, as_source
from nudge_gym.sampling.paired import paired_trials

CAPS = {
    "DualSourcing-v0": {"stock": (-30, 60)},
    "RandomLeadTimes-v0": {"stock": (-60, 60), "on_order": 110},
    "NModel-v0": {"class_1": 250, "class_2": 900},
}
"""For scoring alone: the agent's task has no caps. A policy that runs away stays at one, and pays for it."""
OPTIMA = {"Fleet-v0(parts=8)": -2.96538, "Fleet-v0(parts=16)": -4.66631, "Battery-v0": 4.4905}
"""The fleets' come from counting the parts at each wear. The battery's is that of a grid of 0.1, a little too low."""
SIMULATED = "Fleet", "Battery", "SerialSupply", "ReentrantLine", "LostSales-v0(lead_time=8"
COPIES, PAIRED_STEPS, RULE_STEPS = 512, 6_000_000, 100_000_000


@cache
def task_of(name):
    identity, parameters = with_settings(name)
    return gym.make(identity, **parameters).unwrapped


@cache
def listed(name):
    task, caps = task_of(name), CAPS.get(with_settings(name)[0])
    return ProcessEnv(task.process.capped(caps)) if caps else task


@kept
def _settings(name):
    return {key: rule.settings for key, rule in getattr(task_of(name), "heuristics", dict)().items()}


@cache
def heuristics(name):
    if settings := _settings(name):
        task_of(name)._settings = settings
    return task_of(name).heuristics() if settings else {}


@kept
def best_heuristic(name):
    """Its name and its gain, or None."""
    gains = {
        key: evaluate_gain(rule, task_of(name).process, steps=RULE_STEPS, seed=1).gain
        if name.startswith(SIMULATED)
        else earned(name, rule)
        for key, rule in heuristics(name).items()
    }
    return max(gains.items(), key=lambda pair: pair[1], default=None)


@kept
def optimum(name):
    """None where it is unknown. Echelon base stock is optimal for the serial system."""
    if name.startswith(SIMULATED):
        return best_heuristic(name)[1] if name == "SerialSupply-v0" else OPTIMA.get(name)
    return solve(listed(name).model, tolerance=1e-7).gain


def earned(name, policy):
    task = task_of(name)
    if name.startswith(SIMULATED) or as_policy(policy, as_source(task)).has_memory:
        key, gain = best_heuristic(name)
        copies, steps = (COPIES // 4, 2 * PAIRED_STEPS) if "Line" in name else (COPIES, PAIRED_STEPS)
        source = as_source(task, copies=copies)
        return gain + paired_trials([heuristics(name)[key], policy], source, steps, 2)[1].difference.gain
    model, options = listed(name).model, {} if hasattr(policy, "settings") else {"action_masks": None}
    if options and isinstance(task.action_space, gym.spaces.Discrete):
        options["action_masks"] = model.mask
    actions = policy.predict(listed(name).observations(), deterministic=True, **options)[0]
    if actions.ndim > 1:
        actions = np.ravel_multi_index(tuple(actions.T), task.action_space.nvec)
    actions = np.where(model.mask[np.arange(len(actions)), actions], actions, model.fallback)
    return evaluate(model, actions, start=0)

"""Puts a method under limits."""

import math

import gymnasium

from nudge_gym.agents.limits.lagrangian import Lagrangian
from nudge_gym.agents.limits.network import LagrangianNetwork
from nudge_gym.agents.limits.run import LimitedRun
from nudge_gym.agents.limits.searching import LagrangianSearch
from nudge_gym.agents.limits.table import LagrangianTable
from nudge_gym.agents.method import Method
from nudge_gym.agents.task import Environment
from nudge_gym.core.checks import check_options
from nudge_gym.core.limits import HOW_TO_REPORT, Levels, limits_of
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.sampling import as_source
from nudge_gym.search.prices import Prices
from nudge_gym.wrappers.renewal import is_bare

TABLE_OPTIONS = ("recurrent_state", "cost", "rule", "phase_steps", "period", "online")
MOST_PAIRS = 10**6
FEW_VARIABLES = 3
MOST_ACTIONS = 64
"""The table finds prices and mixes exactly, so it is preferred: up to this many pairs, or on this many unbounded
variables, of which a run meets few values. It lists at most so many actions."""


def _suits_a_table(env: Environment) -> bool:
    codec = as_source(env).codec
    observations, actions = codec.observations, codec.actions
    if not observations.whole.all() or actions.count > (math.inf if actions.is_scalar else MOST_ACTIONS):
        return False
    return bool(observations.size <= FEW_VARIABLES or observations.count * actions.count <= MOST_PAIRS)


def limited_run(
    method: Method,
    env: Environment,
    seed: int | None,
    at_least: Levels | None = None,
    at_most: Levels | None = None,
    **settings: object,
) -> LimitedRun:
    limits = limits_of(at_least, at_most)
    # A wrapper may add measures.
    task = env.unwrapped if isinstance(env, gymnasium.Env) and is_bare(env) else None
    if isinstance(task, ProcessEnv | TabularEnv):
        stated = task.process if isinstance(task, ProcessEnv) else task.model
        limits = [limit.among(stated.measures or {}, HOW_TO_REPORT) for limit in limits]
    prices = Prices(limits)
    lagrangian: Lagrangian | None = None
    if method.name == "fitted" or (
        method.name == "auto" and ("current" in settings or not _suits_a_table(env))
    ):
        check_options("Under limits, the network", settings, (*TABLE_OPTIONS, "current"))
        lagrangian = LagrangianNetwork(prices, env, seed, **settings)
    elif method.name == "policy-search":
        check_options("Under limits, the search", settings, (*TABLE_OPTIONS[:-1], "n_jobs"))
        lagrangian = LagrangianSearch(prices, env, seed, **settings)
    elif method.name in ("auto", "planner"):
        check_options("Under limits, the table", settings, TABLE_OPTIONS)
        lagrangian = LagrangianTable(prices, env, seed, **settings)
    elif method.family in ("neural", "own") and method.make is not None:
        run = method.make(env, seed, **settings)
        if hasattr(run, "nudging"):
            from nudge_gym.agents.limits.neural import LagrangianModel
            from nudge_gym.agents.sb3.run import SB3Run

            assert isinstance(run, SB3Run)
            return LimitedRun(LagrangianModel(prices, run, env), seed)
    if lagrangian is None:
        raise ValueError(
            f"The learner {method.name} takes no limits. Use the default, 'planner', 'fitted', 'policy-search' or "
            "an SB3 algorithm."
        )
    return LimitedRun(lagrangian, seed)

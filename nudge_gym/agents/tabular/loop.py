"""Compiles an update rule twice: into a whole sampling loop, and into single steps for any environment.

A rule is two functions over its memory, a named tuple of arrays and settings:

- ``act(memory, state, luck)`` returns an action; ``luck`` is uniform on [0, 1).
- ``update(memory, state, action, reward, cost, arrival, ended, luck)`` learns from one transition. ``ended``
  marks a cycle's end, and ``luck`` is what the next ``act`` will get. It returns True when its memory is full;
  such a memory has a method ``with_room()`` that returns itself, enlarged if need be.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from nudge_gym.envs import sampling
from nudge_gym.envs.sampling import Dynamics, draw_state, draw_transition

# Without reference counting, passing tables to a function costs nothing; such a function cannot allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
rule_function = register_jitable(**_OPTIONS, forceinline=True)
"""Marks a function as usable both from Python and inside a rule."""
rare_function = register_jitable(**_OPTIONS)
"""The same, for a function that is kept out of the hot path."""
rule_function(draw_state)
rule_function(draw_transition)


class Walk(NamedTuple):
    """Where the sampling stands, and which actions the states seen so far offer."""

    state: NDArray[np.int64]
    steps: NDArray[np.int64]
    luck: NDArray[np.float64]
    seen: NDArray[np.bool_]
    allowed: NDArray[np.bool_]


class Rule(NamedTuple):
    act: Callable[..., int]
    update: Callable[..., bool]


class Compiled(NamedTuple):
    run: Callable[..., None]
    act: Callable[..., int]
    update: Callable[..., bool]


@rule_function
def _arrive(walk: Walk, dynamics: Dynamics, state: int) -> None:
    walk.state[0] = state
    if not walk.seen[state]:
        walk.seen[state] = True
        for action in range(walk.allowed.shape[1]):
            walk.allowed[state, action] = dynamics.mask[state, action]


@cache
def compile_rule(rule: Rule) -> Compiled:
    act, update = rule
    # Numba's disk cache notices no change in the functions that a loop calls, so they go into its name.
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(sampling.__file__)]
    stamp = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:12]

    def run(
        memory: Any,
        walk: Walk,
        dynamics: Dynamics,
        task_rng: np.random.Generator,
        rng: np.random.Generator,
        steps: int,
        recurrent: int,
        restart_every: int,
    ) -> None:
        _arrive(walk, dynamics, walk.state[0])
        for _ in range(steps):
            state = walk.state[0]
            action = act(memory, state, walk.luck[0])
            arrival, reward, cost = draw_transition(dynamics, state, action, task_rng)
            _arrive(walk, dynamics, arrival)
            walk.luck[0] = rng.random()
            full = update(memory, state, action, reward, cost, arrival, arrival == recurrent, walk.luck[0])
            walk.steps[0] += 1
            if restart_every and walk.steps[0] % restart_every == 0:
                _arrive(walk, dynamics, draw_state(dynamics, task_rng))
            if full:
                return

    def act_once(memory: Any, state: int, luck: float) -> int:
        return act(memory, state, luck)

    def update_once(memory: Any, transition: tuple[int, int, float, float, int, bool, float]) -> bool:
        return update(memory, *transition)

    def cached(function: Callable[..., Any]) -> Any:
        function.__qualname__ = f"{update.__name__}.{function.__name__}.{stamp}"
        return njit(cache=True, **_OPTIONS)(function)  # type: ignore[call-overload]

    return Compiled(cached(run), cached(act_once), cached(update_once))

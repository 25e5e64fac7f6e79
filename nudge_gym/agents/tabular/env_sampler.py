"""One walk through one environment: in a compiled loop on a tabular task, and step by step on any other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.masks import MaskReader
from nudge_gym.agents.tabular.compiled import Compiled, draw_restart
from nudge_gym.agents.tabular.sampler import Sampler
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.counted import Counted
from nudge_gym.wrappers.renewal import is_bare


class EnvSampler(Sampler):
    """Both ways of sampling give the same transitions.

    The end of an episode is a transition to the start of the next. A time limit is a jump, not a transition.
    """

    def __init__(
        self, env: NudgedRewardWrapper, seed: int | None, restart_every: int = 0, restart_odds: Any = None
    ) -> None:
        if not isinstance(env, NudgedRewardWrapper):
            raise TypeError(
                "This method needs one Gymnasium environment. The default learner takes a vector of them."
            )
        if not (isinstance(restart_every, int | np.integer) and restart_every >= 0):
            raise ValueError(
                f"restart_every must be a number of steps, or 0 for never, not {restart_every!r}."
            )
        self._task = env.unwrapped if isinstance(env.unwrapped, TabularEnv) else None
        listed = self._task is not None and env.observation_space == self._task.observation_space
        super().__init__(env.observation_space, env.action_space, np.random.default_rng(seed), listed)
        self.env = env
        self.reference = -1
        """The state whose arrivals end cycles when the wrapper makes no split; -1 for none."""
        self.restart_every = int(restart_every)
        odds = np.asarray(() if restart_odds is None else restart_odds, float)
        fits = (
            self._task
            and odds.shape == (self._task.model.n_states,)
            and odds.min() >= 0
            and 0 < odds.sum() < np.inf
        )
        if restart_odds is not None and not (restart_every and fits):
            raise ValueError(
                "restart_odds needs restart_every, a tabular task, and a weight for each of its states."
            )
        self._restart_odds = np.cumsum(odds)
        self._reset_seed = None if seed is None else int(self._rng.integers(2**31))
        self._started = False
        self._task_state = -1
        self._masks = MaskReader(env, self.actions)
        self.compiled = is_plain_table(env.env) and env.cost == "cost" and env.renewal != "predicate"
        if self.compiled:
            self.chunk = 1 << 20
        self.walk.uniform[0] = self._rng.random()

    @property
    def state(self) -> int:
        return int(self.walk.state[0])

    @property
    def recurrent_index(self) -> int | None:
        """The row of the wrapper's recurrent state, if it is one known state."""
        if self.env.renewal == "observation":
            return next(iter(self.states.rows_of(self.states.key(self.env.recurrent_state))), None)
        return self._task.recurrent_index if self._task and self.env.renewal == "own" else None

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """Also in states not yet seen, where the task lists them."""
        return self._task.model.mask if self.compiled and self._task else self.walk.allowed

    def start(self) -> None:
        """Also resets the environment if somebody else has moved it."""
        if not self._started or (self._task is not None and self._task.state != self._task_state):
            self._arrive(*self.env.reset(seed=self._reset_seed))
            self._started, self._reset_seed = True, None
            self._note_task_state()

    def position(self) -> dict[str, Any]:
        task = self._task if self._started else None
        return {
            **super().position(),
            "reference": self.reference,
            "reset_seed": self._reset_seed,
            "task": task and {"state": task.state, "rng": task.np_random.bit_generator.state},
        }

    def resume(self, position: dict[str, Any]) -> None:
        """Our own tabular tasks go on from where they were. Any other environment is reset."""
        super().resume(position)
        self.reference = position["reference"]
        self._reset_seed = position["reset_seed"]
        if self._task is not None and position["task"]:
            self.env.reset(seed=0, options={"state": position["task"]["state"]})
            self._task.np_random.bit_generator.state = position["task"]["rng"]
            self._started = True
            self._note_task_state()
        elif self.steps:
            self._reset_seed = int(self._rng.integers(2**31))

    def _note_task_state(self) -> None:
        if self._task is not None:
            self._task_state = self._task.state

    def _run(self, compiled: Compiled, holder: Any, steps: int) -> None:
        try:
            (self._run_compiled if self.compiled else self._run_stepwise)(compiled, holder, steps)
        except BaseException:
            self._started = self.compiled  # A step may be half done.
            raise
        finally:
            self._note_task_state()

    def _run_compiled(self, compiled: Compiled, holder: Any, steps: int) -> None:
        task, known = self._task, self.recurrent_index
        assert task is not None
        recurrent, generators = self.reference if known is None else known, (task.np_random, self._rng)
        try:
            compiled.run(
                holder.memory,
                self.walk,
                task.dynamics,
                *generators,
                steps,
                recurrent,
                self.restart_every,
                self._restart_odds,
            )
        finally:
            task.state = self.state

    def _run_stepwise(self, compiled: Compiled, holder: Any, steps: int) -> None:
        env, walk = self.env, self.walk
        act, update = compiled.for_memory(holder.memory)
        for _ in range(steps):
            state = self.state
            action = act(holder.memory, state, walk.uniform[0])
            observation, _, terminated, truncated, info = env.step(self.actions.element(action))
            reward, cost = info["original_reward"], info["cost"]
            walk.steps[0] += 1
            walk.earned[0] += reward
            walk.earned[1] += cost
            if terminated and (info["inner_terminated"] or not truncated):
                arrival, truncated = self._arrive(*env.reset()), False
            else:
                arrival = self._arrive(observation, info)
            walk.uniform[0] = uniform = self._rng.random()
            ended = info["recurrent"] or arrival == self.reference
            full = update(holder.memory, (state, action, reward, cost, arrival, ended, uniform))
            if self.restart_every and self.steps % self.restart_every == 0:
                task = self._task
                start = task and draw_restart(task.dynamics, self._restart_odds, task.np_random)
                self._arrive(*env.reset(options={"state": start} if task else None))
            elif truncated:
                self._arrive(*env.reset())
            if full:
                return

    def _arrive(self, observation: Any, info: dict[str, Any]) -> int:
        self.walk.state[0] = state = self._row(self.states.key(observation), self._masks.after(info))
        return state


def is_plain_table(env: Any) -> bool:
    """Whether skipping ``env.step`` would change nothing."""
    task = env.unwrapped
    return (
        is_bare(env, (Counted,))
        and isinstance(task, TabularEnv)
        and all(
            getattr(getattr(task, name), "__func__", None) is getattr(TabularEnv, name)
            for name in ("step", "reset", "observe")
        )
    )

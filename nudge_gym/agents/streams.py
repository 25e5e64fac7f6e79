"""Samples from one environment or a vector of them, through ``reset`` and ``step`` alone, as rows of numbers.

The end of an episode is a transition to the start of the next. A time limit is a jump, not a transition.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import NDArray

from nudge_gym.agents.actor import row_of
from nudge_gym.agents.masks import MaskReader, flat_mask, flat_masks
from nudge_gym.agents.spaces import Indexer
from nudge_gym.agents.vectors import Flattener
from nudge_gym.core.costs import Cost, check_cost_source, check_reward, missing_cost, step_cost
from nudge_gym.wrappers import NudgedRewardWrapper


class Step(NamedTuple):
    """What each copy of the environment has just done, and where it stands. The arrays are written in place."""

    origin: NDArray[np.float64]
    origin_mask: NDArray[np.bool_]
    action: NDArray[np.int64]
    reward: NDArray[np.float64]
    cost: NDArray[np.float64]
    arrival: NDArray[np.float64]
    arrival_mask: NDArray[np.bool_]
    is_sample: NDArray[np.bool_]
    """False for a copy that spent the step on its own reset."""
    jumped: NDArray[np.bool_]
    """Whether the next sample will begin elsewhere than at this arrival."""
    here: NDArray[np.float64]
    mask: NDArray[np.bool_]


class Stream(ABC):
    """Steps ``copies`` environments at once. ``step`` holds what happened; actions are numbered from 0."""

    def __init__(self, observations: Any, actions: Any, copies: int, seed: int | None) -> None:
        self.observations, self.actions = Flattener(observations), Indexer(actions, "action")
        self.copies, self.steps = copies, 0
        self.earned = np.zeros(2)
        """The total reward and the total cost."""
        self.started = False
        self.rng = np.random.default_rng(seed)
        rows, masks = (copies, self.observations.size), (copies, self.actions.size)
        self.step = Step(
            origin=np.zeros(rows),
            origin_mask=np.ones(masks, bool),
            action=np.zeros(copies, np.int64),
            reward=np.zeros(copies),
            cost=np.zeros(copies),
            arrival=np.zeros(rows),
            arrival_mask=np.ones(masks, bool),
            is_sample=np.ones(copies, bool),
            jumped=np.zeros(copies, bool),
            here=np.zeros(rows),
            mask=np.ones(masks, bool),
        )

    def start(self) -> None:
        if not self.started:
            self.restart(np.ones(self.copies, bool))

    def restart(self, which: NDArray[np.bool_]) -> None:
        self._reset(which)
        self.started = True

    def advance(self, actions: NDArray[np.int64]) -> None:
        self.started = False  # An exception leaves a step half done.
        self._advance(actions)
        self.started = True
        self.steps += self.copies

    @abstractmethod
    def _reset(self, which: NDArray[np.bool_]) -> None: ...

    @abstractmethod
    def _advance(self, actions: NDArray[np.int64]) -> None: ...


class SingleStream(Stream):
    def __init__(self, env: NudgedRewardWrapper, seed: int | None) -> None:
        super().__init__(env.observation_space, env.action_space, 1, seed)
        self._env, self._masks = env, MaskReader(env, self.actions)

    def _reset(self, which: NDArray[np.bool_]) -> None:
        # With a seed, the wrapper restarts the process even if its last step was a split.
        self._arrive(*self._env.reset(seed=int(self.rng.integers(2**31))))

    def _advance(self, actions: NDArray[np.int64]) -> None:
        step = self.step
        step.origin[...], step.origin_mask[...] = step.here, step.mask
        step.action[0] = action = int(actions[0])
        observation, _, terminated, truncated, info = self._env.step(self.actions.element(action))
        step.reward[0], step.cost[0] = reward, cost = info["original_reward"], info["cost"]
        self.earned[0] += reward
        self.earned[1] += cost
        if terminated and info["inner_terminated"]:
            (observation, info), truncated = self._env.reset(), False
        self._arrive(observation, info)
        step.arrival[...], step.arrival_mask[...], step.jumped[0] = step.here, step.mask, truncated
        if truncated:
            self._arrive(*self._env.reset())

    def _arrive(self, observation: Any, info: dict[str, Any]) -> None:
        flattener = self.observations
        self.step.here[0] = observation if flattener.is_plain else flattener.rows(observation)[0]
        self.step.mask[0] = self._masks.after(info)


@dataclass
class VectorTask:
    """A vector environment as a learner gets it, in place of the wrapper."""

    env: VectorEnv
    cost: Cost
    rho: float = 0.0

    def __post_init__(self) -> None:
        check_cost_source(self.cost)
        self.observation_space, self.action_space = (
            self.env.single_observation_space,
            self.env.single_action_space,
        )


class VectorStream(Stream):
    """Takes any of Gymnasium's three modes of autoreset."""

    def __init__(self, task: VectorTask, seed: int | None) -> None:
        env = task.env
        super().__init__(env.single_observation_space, env.single_action_space, env.num_envs, seed)
        self._env, self._cost = env, task.cost
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._resetting = np.zeros(self.copies, bool)
        """The copies whose next step will be their reset."""
        self._waiting = np.zeros(self.copies, bool)
        """Those among them whose last sample ended an episode, and waits for the start of the next."""
        self._asks_masks: bool | None = None

    def _reset(self, which: NDArray[np.bool_]) -> None:
        if self.started and not which.all():
            # An environment that cannot reset single copies resets them all, so no path goes on from here.
            self._arrive(*self._env.reset(options={"reset_mask": which.copy()}), which)
        else:
            self._arrive(*self._env.reset(seed=int(self.rng.integers(2**31))))
        self._resetting &= ~which
        self._waiting &= ~which

    def _advance(self, actions: NDArray[np.int64]) -> None:
        step, live = self.step, ~self._resetting
        moving = live if self._resetting.any() else slice(None)
        step.origin[moving], step.origin_mask[moving] = step.here[moving], step.mask[moving]
        step.action[moving] = actions[moving]
        observations, rewards, terminated, truncated, infos = self._env.step(self.actions.elements(actions))
        ended = (terminated | truncated) & live
        self._arrive(observations, infos)
        step.arrival[...], step.arrival_mask[...] = step.here, step.mask
        step.jumped[...], step.is_sample[...] = truncated & ~terminated, live | self._waiting
        last = step.here
        if self._mode == AutoresetMode.SAME_STEP and ended.any():
            last = last.copy()
            for copy in np.flatnonzero(ended):
                last[copy] = self.observations.rows(infos["final_obs"][copy])[0]
            step.arrival[step.jumped] = last[step.jumped]
        self._pay(rewards, infos, live, ended, last)
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting, self._waiting = ended, ended & terminated
            step.is_sample[self._waiting] = False
        elif self._mode == AutoresetMode.DISABLED and ended.any():
            self._arrive(*self._env.reset(options={"reset_mask": ended.copy()}), ended)
            step.arrival[terminated], step.arrival_mask[terminated] = (
                step.here[terminated],
                step.mask[terminated],
            )

    def _pay(
        self, rewards: Any, infos: dict[str, Any], live: Any, ended: Any, last: NDArray[np.float64]
    ) -> None:
        step, source = self.step, self._cost
        if not live.any():
            return
        own = _own_infos(infos, ended) if self._mode == AutoresetMode.SAME_STEP and ended.any() else infos
        # Under a nudging wrapper, the reward that is paid is not the task's.
        step.reward[live] = np.asarray(own.get("original_reward", rewards), float)[live]
        if isinstance(source, str):
            if source not in own or not np.asarray(own.get(f"_{source}", live))[live].all():
                raise missing_cost(source, own)
            step.cost[live] = np.asarray(own[source], float)[live]
        elif not callable(source):
            step.cost[live] = source
        else:
            element = self.observations.element
            for copy in np.flatnonzero(live):
                info = {key: value[copy] for key, value in own.items() if isinstance(value, np.ndarray)}
                action = self.actions.element(int(step.action[copy]))
                step.cost[copy] = step_cost(
                    source, element(step.origin[copy]), action, element(last[copy]), info
                )
        self.earned += step.reward @ live, step.cost @ live
        if not (np.isfinite(self.earned.sum()) and step.cost.min() >= 0):
            for reward, cost in zip(step.reward, step.cost, strict=True):
                check_reward(reward)
                step_cost(cost, None, None, None, {})

    def _arrive(self, observations: Any, infos: dict[str, Any], which: Any = slice(None)) -> None:
        self.step.here[...] = self.observations.rows(observations)
        masks = infos.get("action_mask")
        if masks is None and self._asks_masks is not False:
            masks, which = self._called_masks(), slice(None)
        if masks is None:
            return
        if "_action_mask" in infos:
            which = infos["_action_mask"]
        if not isinstance(which, slice) and not which.all():
            for copy in np.flatnonzero(which):
                self.step.mask[copy] = flat_mask(self.actions, row_of(masks, int(copy)))
        else:
            self.step.mask[...] = flat_masks(self.actions, masks, self.copies)

    def _called_masks(self) -> Any:
        bare: Any = self._env.unwrapped
        if self._asks_masks is None:
            self._asks_masks = hasattr(bare, "call") and all(bare.call("has_wrapper_attr", "action_masks"))
        return list(bare.call("action_masks")) if self._asks_masks else None


def _own_infos(infos: dict[str, Any], ended: NDArray[np.bool_]) -> dict[str, Any]:
    """The infos of the steps themselves, where those of copies that ended were put aside for their resets'."""
    own = dict(infos)
    for key, final in infos.get("final_info", {}).items():
        if isinstance(final, np.ndarray) and final.ndim == 1:
            own[key] = np.where(ended, final, infos.get(key, final))
    return own


def new_stream(env: Any, seed: int | None) -> Stream:
    """For an environment in its wrapper, or a ``VectorTask``."""
    return SingleStream(env, seed) if isinstance(env, NudgedRewardWrapper) else VectorStream(env, seed)

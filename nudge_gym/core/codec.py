"""How a task's spaces and masks map to arrays."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from nudge_gym.core.arrays import Flags, Floats, Indices, Rows
from nudge_gym.core.columns import Columns
from nudge_gym.core.items import Items, Structure, Structured, fields_of, find_items
from nudge_gym.core.masks import MASK_KEY, Masks, obeying
from nudge_gym.core.transitions import Transitions

MAX_PAIRS = 20_000_000
"""The most state-action pairs for which a policy is given as an array: 160 MB of values."""


class Codec:
    """Observations and actions as rows of float64, and masks as rows of flags.

    >>> codec = Codec(spaces.Discrete(5), spaces.MultiDiscrete([2, 3], start=[0, -1]))
    >>> masks = codec.masks.read([1, 1, 0, 1, 1])
    >>> codec.allows(masks, codec.actions.row([1, -1]))
    array([False])
    """

    _structure: Structure | None = None

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        structure: Structure | None = None,
    ) -> None:
        self.observations = Columns(observation_space, "observation")
        self.actions = Columns(action_space, "action")
        self.masks = Masks(self.actions)
        self.observes_mask = (
            isinstance(observation_space, spaces.Dict) and MASK_KEY in observation_space.spaces
        )
        """Whether the mask is a member of the observation, as RLlib has it."""
        self._structure = structure

    @classmethod
    def of(cls, env: Any) -> "Codec":
        """That of one copy of an environment or vector environment."""
        if hasattr(env, "single_action_space"):
            return cls(env.single_observation_space, env.single_action_space)
        task = env.unwrapped if isinstance(env, gymnasium.Env) else None
        if isinstance(task, Structured) and task.observation_space is env.observation_space:
            return cls(
                env.observation_space,
                env.action_space,
                task.structure() if task.action_space is env.action_space else None,
            )
        return cls(env.observation_space, env.action_space)

    @cached_property
    def items(self) -> Items | None:
        """The like items that the shapes show, if there are any.

        >>> codec = Codec(spaces.Box(0, 9, (3, 2)), spaces.MultiBinary(3))
        >>> codec.items.observations.tolist(), codec.items.actions.tolist()
        ([[0, 1], [2, 3], [4, 5]], [[0], [1], [2]])
        """
        if not (self.observations.is_numeric and self.actions.is_numeric):
            return None
        options = self.actions.count if self.actions.is_scalar else None
        if self._structure is None:
            return find_items(fields_of(self.observations), fields_of(self.actions), options)
        return find_items(self._structure.observations, self._structure.actions, options)

    @property
    def categories(self) -> Flags:
        """Which columns of an observation are names, and not amounts. Of a ``Discrete`` that is assumed."""
        return self.observations.named if self._structure is None else self._structure.categories

    @property
    def can_list(self) -> bool:
        """Whether an array can hold an action for every observation."""
        return self.observations.count * self.actions.count <= MAX_PAIRS

    def allows(self, masks: Flags, actions: Rows) -> Flags:
        """Whether each row of actions is available under its row of masks."""
        return self.masks.allows(masks, actions)

    def find_mask(self, observation: Any, info: Mapping[str, object]) -> Any:
        """The mask, or batch of masks, in ``info`` or else in the observation; None if neither has one."""
        mask = info.get(MASK_KEY)
        return observation[MASK_KEY] if mask is None and self.observes_mask else mask

    def predict(
        self, choose: Callable[[Rows, Flags | None], Rows], observation: object, action_masks: object
    ) -> Any:
        """What ``choose`` does for one observation or a batch, in the forms that users give and expect."""
        rows = self.observations.rows(observation)
        given = self.find_mask(observation, {MASK_KEY: action_masks})
        chosen = choose(rows, None if given is None else self.masks.read_any(given, len(rows)))
        is_batch = self.observations.is_batch(observation)
        return self.actions.batch(chosen) if is_batch else self.actions.element(chosen[0])

    def choose(self, policy: Callable[[Rows, Flags], Rows], observations: Rows, masks: Flags | None) -> Rows:
        """What a policy that needs masks does. With none, every action is available."""
        return policy(observations, self.masks.all_allowed(len(observations)) if masks is None else masks)

    def look_up(self, table: Indices, observation: object, action_masks: object) -> Any:
        """``predict`` for a table that has the number of an action for every observation."""

        def choose(rows: Rows, masks: Flags | None) -> Rows:
            return self.obeying(table[self.observations.numbers(rows)], masks)

        return self.predict(choose, observation, action_masks)

    def tabulated(self, choose: Callable[[Rows, Flags | None], Rows]) -> np.ndarray:
        """What ``choose`` does for every observation of a finite space, in C order."""
        chosen = choose(self.observations.numbered(np.arange(self.observations.count)), None)
        return self.actions.listed(self.actions.numbers(chosen))

    def listed(self, step: Transitions) -> tuple[Rows, Flags, Indices, Floats, Floats, Rows, Flags]:
        """A step for a learner that lists the actions: observation, joint mask, the action's number, reward, cost,
        next observation and its joint mask."""
        origin, arrival = self.masks.joint(step.mask), self.masks.joint(step.next_mask)
        numbers = self.actions.numbers(step.action, check=False)
        return step.observation, origin, numbers, step.reward, step.cost, step.next_observation, arrival

    def obeying(self, numbers: Indices, masks: Flags | None) -> Rows:
        """The actions with these numbers; where one is masked out, the first available one."""
        return self.actions.numbered(numbers if masks is None else obeying(numbers, self.masks.joint(masks)))


def discrete_actions(observation_space: spaces.Space, action_space: spaces.Space) -> Codec:
    """The codec, if the observations are numbers and the actions can be listed."""
    codec = Codec(observation_space, action_space)
    codec.observations.require_numbers()
    codec.actions.require_discrete()
    return codec


def discrete_spaces(observation_space: spaces.Space, action_space: spaces.Space) -> Codec:
    """The codec, if both can be listed."""
    Columns(observation_space, "observation").require_discrete()
    return discrete_actions(observation_space, action_space)

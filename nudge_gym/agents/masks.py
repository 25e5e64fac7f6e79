"""Action masks in every form that Gymnasium and SB3 use, as one flag for each numbered action."""

from functools import reduce
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from nudge_gym.agents.spaces import Indexer, is_batch

REMEMBERED = 10_000


class MaskReader:
    """Finds the mask of one environment, in ``info["action_mask"]`` or else from ``action_masks()``."""

    def __init__(self, env: Any, actions: Indexer) -> None:
        self._actions = actions
        self._method = env.get_wrapper_attr("action_masks") if env.has_wrapper_attr("action_masks") else None
        self._known: dict[bytes | None, NDArray[np.bool_]] = {}

    def after(self, info: dict[str, Any]) -> NDArray[np.bool_]:
        """The mask that holds after the step or reset that gave ``info``. Do not change it."""
        mask = info.get("action_mask")
        if mask is None and self._method is not None:
            mask = self._method()
        if mask is not None and not (isinstance(mask, np.ndarray) and mask.dtype.kind in "biuf"):
            return flat_mask(self._actions, mask)
        key = None if mask is None else mask.tobytes()
        if key not in self._known:
            if len(self._known) > REMEMBERED:
                self._known.clear()
            self._known[key] = flat_mask(self._actions, mask)
        return self._known[key]


def flat_mask(actions: Indexer, mask: Any) -> NDArray[np.bool_]:
    """Reads a flag for each action; SB3's flags for each part, end to end; or Gymnasium's mask for each part."""
    flat = _read(actions.space, mask, actions.size)
    if flat is None:
        raise ValueError(f"The action mask {mask!r:.200} does not fit the action space {actions.space}.")
    if not flat.any():
        raise ValueError("The action mask allows no action. The task never ends, so every state needs one.")
    return flat


def flat_masks(actions: Indexer, masks: Any, count: int) -> NDArray[np.bool_]:
    """The same for a batch of ``count`` observations. One mask may stand for a batch of one."""
    regular = isinstance(masks, np.ndarray) and masks.dtype != object
    if regular and masks.shape == (count, actions.size) and isinstance(actions.space, spaces.Discrete):
        flat = masks != 0
        if flat.any(axis=1).all():
            return flat
    if count == 1 and _read(actions.space, masks, actions.size) is not None:
        masks = [masks]
    if isinstance(masks, dict):  # As a vector environment batches the masks of a Dict.
        masks = [{key: part[row] for key, part in masks.items()} for row in range(count)]
    if len(masks) != count:
        raise ValueError(
            f"The action masks {masks!r:.200} do not fit {count} observation(s) and {actions.space}."
        )
    return np.array([flat_mask(actions, mask) for mask in masks])


def _read(space: spaces.Space[Any], mask: Any, size: int) -> NDArray[np.bool_] | None:
    if mask is None:
        return np.ones(size, bool)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts: dict[Any, Any] = dict(space.items() if isinstance(space, spaces.Dict) else enumerate(space))
        if isinstance(mask, dict | tuple) and len(mask) == len(parts):
            return _joint(
                [_read(part, mask[key], Indexer(part, "action").size) for key, part in parts.items()]
            )
    if (
        isinstance(space, spaces.MultiDiscrete)
        and isinstance(mask, tuple | list)
        and len(mask)
        and np.ndim(mask[0])
    ):
        pieces = _leaves(mask)
        fits = [len(piece) for piece in pieces] == space.nvec.ravel().tolist()
        return _joint([piece != 0 for piece in pieces]) if fits else None
    try:
        array = np.asarray(mask, float)
    except (TypeError, ValueError):
        return None
    if (
        isinstance(space, spaces.MultiBinary) and array.shape == space.shape
    ):  # 0 or 1 fixes a bit; 2 frees it.
        return _joint([np.array([bit != 1, bit != 0]) for bit in array.ravel()])
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        widths = (
            space.nvec.ravel() if isinstance(space, spaces.MultiDiscrete) else [2] * int(np.prod(space.shape))
        )
        if array.size == sum(widths):
            return _joint(np.split(array.ravel() != 0, np.cumsum(widths)[:-1]))
    return array != 0 if array.shape == (size,) else None


def _leaves(mask: Any) -> list[NDArray[Any]]:
    return (
        [leaf for part in mask for leaf in _leaves(part)]
        if len(mask) and np.ndim(mask[0])
        else [np.asarray(mask)]
    )


def _joint(parts: list[Any]) -> NDArray[np.bool_] | None:
    """A joint action is available if each of its parts is."""
    return None if any(part is None for part in parts) else reduce(np.logical_and.outer, parts).ravel()


def obeying(chosen: NDArray[np.int64], masks: NDArray[np.bool_] | None) -> NDArray[np.int64]:
    """The chosen actions; where one is masked out, the first available one."""
    if masks is None:
        return chosen
    return np.where(masks[np.arange(len(chosen)), chosen], chosen, masks.argmax(axis=1))


def look_up(
    policy: NDArray[np.int64], states: Indexer, actions: Indexer, observation: Any, action_masks: Any
) -> Any:
    """The action for one observation or a batch, of a policy that lists the whole space."""
    batched = is_batch(states.space, observation)
    chosen = policy[[states.index(one) for one in (observation if batched else [observation])]]
    chosen = obeying(chosen, None if action_masks is None else flat_masks(actions, action_masks, len(chosen)))
    return actions.elements(chosen) if batched else actions.element(int(chosen[0]))

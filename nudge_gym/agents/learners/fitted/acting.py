"""A network's actions for observations as users give them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.replay import Replay
from nudge_gym.agents.learners.fitted.values import Policy
from nudge_gym.core.codec import Codec

MOST_REMEMBERED = 1 << 20
"""The samples whose masks stand in for one that is not given."""
BLOCK = 1 << 16


class Actions:
    def __init__(self, codec: Codec, replay: Replay) -> None:
        self._codec, self._actions, self._replay = codec, codec.actions, replay
        self._nearest: Any = None
        """The samples added when it was made, a tree of their states, its units, and their masks."""

    def choose(self, policy: Policy | None, observation: Any, action_masks: Any) -> Any:
        def on_rows(rows: NDArray[np.float64], masks: Any) -> NDArray[np.float64]:
            if not np.isfinite(rows).all():
                raise ValueError(f"The observation {observation!r:.200} holds a number that is not finite.")
            joint = None if masks is None else self._codec.masks.joint(masks)
            return self._actions.numbered(self._numbers(policy, rows, joint))

        return self._codec.predict(on_rows, observation, action_masks)

    def listed(self, policy: Policy | None) -> NDArray[Any]:
        """An action for every observation of a finite space, in C order."""
        observations = self._codec.observations
        return self._actions.listed(
            self._numbers(policy, observations.numbered(np.arange(observations.count)), None)
        )

    def _numbers(self, policy: Policy | None, rows: NDArray[np.float64], masks: Any) -> NDArray[np.int64]:
        chosen = np.zeros(len(rows), np.int64)
        for start in range(0, len(rows), BLOCK):
            block = slice(start, start + BLOCK)
            allowed = self._likely_masks(rows[block]) if masks is None else np.ascontiguousarray(masks[block])
            chosen[block] = (
                policy.actions(np.ascontiguousarray(rows[block]), allowed) if policy else allowed.argmax(1)
            )
        return chosen

    def _likely_masks(self, rows: NDArray[np.float64]) -> NDArray[np.bool_]:
        """The mask of the nearest state that was sampled, which is the state's own if it was."""
        from scipy.spatial import KDTree

        replay = self._replay
        if self._nearest is None or self._nearest[0] != replay.added:
            every = slice(0, len(replay), len(replay) // MOST_REMEMBERED + 1)
            states: Any = replay.samples.origin[every]
            masks = replay.samples.origin_mask[every]
            self._nearest = replay.added, None, None, None
            if not masks.all():
                # Where one state had several masks, the one with the fewest actions comes first, and is kept.
                order = np.argsort(masks.sum(axis=1), kind="stable")
                states, first = np.unique(states[order], axis=0, return_index=True)
                scale = np.where(states.std(axis=0) > 0, states.std(axis=0), 1.0)
                self._nearest = replay.added, KDTree(states / scale), scale, masks[order[first]]
        _, tree, unit, known = self._nearest
        if tree is None:
            return np.ones((len(rows), self._actions.count), bool)
        return known[tree.query((rows - replay.offset) / unit)[1]]

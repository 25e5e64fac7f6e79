"""The policies of the search: a small network, and random actions."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.direct.forward import Lanes, activations, decide, forward
from nudge_gym.agents.learners.direct.heads import searched_range
from nudge_gym.agents.learners.direct.intrinsics import LANES
from nudge_gym.agents.learners.direct.network import Network, Weights, in_lanes
from nudge_gym.agents.learners.direct.simulation import Ruling, Simulation, in_threads
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.core.codec import Codec
from nudge_gym.core.estimate import Sums
from nudge_gym.core.policy import Policy
from nudge_gym.models.process.runs import Copies, cores
from nudge_gym.sampling.process import ProcessSource
from nudge_gym.sampling.rules import RulePolicy


class NetworkPolicy(Policy):
    """``rule`` is the policy that the network corrects. With ``weights``, each copy has its own row of them.

    Its ``memory`` is a row of running means for each copy. If the rule has memory too, it is the pair of both.
    """

    def __init__(
        self, codec: Codec, network: Network, rule: Policy | None = None, weights: Weights | None = None
    ) -> None:
        self.parameters = rule.values if isinstance(rule, RulePolicy) else {}
        """Those with which the rule acts."""
        self.codec = codec
        self.network = network
        self.rule = rule if network.shape.corrects else None
        self.has_memory = network.shape.remembers or (self.rule is not None and self.rule.has_memory)
        self._rows = network.weights[None] if weights is None else weights
        self._weights: list[Lanes] = []
        self._work = activations(network.shape)

    def fresh(self) -> Self:
        twin = super().fresh()
        twin.rule = self.rule and self.rule.fresh()
        twin._work = activations(self.network.shape)
        return twin

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        shape = self.network.shape
        observations = np.ascontiguousarray(observations, float)
        actions = np.empty((len(observations), self.codec.actions.size))
        flags = masks[:, : self.codec.masks.width].astype(float)
        means, rule_memory = self.memory if isinstance(self.memory, tuple) else (self.memory, None)
        ruled = actions
        if self.rule is not None:
            self.rule.starts = self.starts
            self.rule.memory = rule_memory
            ruled = np.ascontiguousarray(self.rule(observations, masks), float)
        means = self._recalled(means, len(observations))
        self._weights = self._weights or [in_lanes(self._rows[rows]) for rows in _blocks(len(self._rows))]
        for block, rows in enumerate(_blocks(len(observations))):
            weights = self._weights[block % len(self._weights)]
            forward(shape, weights, observations[rows], self._work, means[rows])
            decide(shape, self._work.outputs, flags[rows], ruled[rows], actions[rows])
        if self.has_memory:
            self.memory = (means, self.rule.memory) if self.rule and self.rule.has_memory else means
        return obeying_joint(self.codec, actions, masks)

    def runs_on(self, source: ProcessSource) -> bool:
        return (
            len(self._rows) == 1
            and source.native() is not None
            and (self.rule is None or compiled_rule(self.rule, source) is not None)
        )

    def run(self, source: ProcessSource, copies: Copies, sums: Sums) -> int:
        kernels, rule = source.native(), compiled_rule(self.rule, source)
        blocks = _blocks(len(copies.rows), min(math.ceil(len(copies.rows) / cores()), LANES))
        assert kernels is not None
        self.starts = source.starts
        means = self.memory = self._recalled(self.memory, len(copies.rows))

        def work(block: int, stop: Flags) -> Rows:
            rows = blocks[block]
            simulation = Simulation(
                source.simulator,
                kernels,
                self.network.shape,
                self._rows,
                copies.rows[rows],
                rule,
                means[rows],
            )
            figures = simulation.run(copies.streams[rows], copies.time + sums.edges, stop)
            if simulation.error:
                raise simulation.error
            copies.rows[rows] = simulation.buffers.states
            return figures

        return copies.moved_on(source.simulator, sums, np.concatenate(in_threads(work, len(blocks)), axis=1))

    def _recalled(self, means: NDArray[np.float32] | None, copies: int) -> NDArray[np.float32]:
        if means is None or len(means) != copies:
            return np.zeros((copies, self.network.memory_size), np.float32)
        return np.where(np.reshape(self.starts, (-1, 1)), np.float32(0), np.asarray(means, np.float32))


def compiled_rule(rule: Policy | None, source: ProcessSource) -> Ruling | None:
    if not (
        isinstance(rule, RulePolicy) and rule.runs_on(source) and rule.loop.simulator is source.simulator
    ):
        return None
    kernel = rule.loop.native(rule.values)
    return (
        None if kernel is None else Ruling(rule.loop, kernel, np.array([list(rule.values.values())], float))
    )


class RandomPolicy(Policy):
    """Each part of an action is uniform over its available levels, or over its range."""

    has_memory = True
    """Its generator's state is one, so no exact evaluation may take one draw in each state for the policy."""

    def __init__(self, codec: Codec, seed: int) -> None:
        self.codec = codec
        self.rng = np.random.default_rng(seed)

    def __call__(self, observations: Rows, masks: Flags) -> Rows:
        codec = self.codec
        low, high = searched_range(codec.actions.low, codec.actions.high)
        actions = self.rng.uniform(low, high, (len(observations), len(low)))
        actions = np.where(codec.actions.whole, np.rint(actions), actions)
        draws = self.rng.random((len(observations), codec.masks.width)) + masks[:, : codec.masks.width]
        for part, (first, count) in enumerate(zip(codec.masks.offsets, codec.masks.levels, strict=True)):
            if count:
                actions[:, part] = codec.actions.low[part] + draws[:, first : first + count].argmax(axis=1)
        return obeying_joint(codec, actions, masks)


def obeying_joint(codec: Codec, actions: Rows, masks: Flags) -> Rows:
    """Where a mask has a flag for each joint action and rules one out, the nearest one that it allows."""
    if masks.shape[1] > codec.masks.width:
        for row in np.flatnonzero(~codec.allows(masks, actions)):
            allowed = codec.actions.numbered(np.flatnonzero(masks[row, codec.masks.width :]))
            actions[row] = allowed[np.abs(allowed - actions[row]).sum(axis=1).argmin()]
    return actions


def _blocks(count: int, size: int = LANES) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]

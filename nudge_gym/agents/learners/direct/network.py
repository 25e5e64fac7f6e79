"""A small network as a value: its shape, its weights, the ways in which it grows, and its stored forms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.direct.forward import (
    LEAST_RATE,
    RATE_CENTRE,
    RATE_SLOPE,
    Lanes,
    Shape,
    activations,
    lanes,
    respond,
)
from nudge_gym.agents.learners.direct.heads import OPEN, PART, RULE_BONUS, Heads
from nudge_gym.agents.learners.direct.inputs import Inputs, standardised, values_of
from nudge_gym.agents.learners.direct.intrinsics import LANES
from nudge_gym.agents.learners.direct.settings import SETTINGS
from nudge_gym.agents.saving import Arrays
from nudge_gym.core.arrays import Rows
from nudge_gym.core.portable import Data

Weights = NDArray[np.float64]


class Blocks(NamedTuple):
    """Views of a vector of weights. The first weight of a row that reads the shared activations is its bias."""

    rates: Weights
    hidden: Weights
    readout: Weights
    context: Weights
    item_hidden: Weights
    item_readout: Weights
    own: Weights
    """For each output of each item: a bias, a weight on its context, and one on each of the item's features."""
    rule: Weights
    """The changes to the parameters of the rule that it corrects."""


@dataclass(frozen=True, eq=False)
class Network:
    shape: Shape
    weights: Weights

    @classmethod
    def linear(cls, inputs: Inputs, heads: Heads, corrects: bool = False, parameters: int = 0) -> "Network":
        """One with no hidden units, no memory and all weights 0. It may move some ``parameters`` of its rule."""
        shape = Shape(inputs, heads, 0, 0, False, corrects)
        return cls(shape, np.zeros(_size(shape) + parameters))

    def with_weights(self, weights: Weights) -> "Network":
        return replace(self, weights=weights)

    @cached_property
    def blocks(self) -> Blocks:
        return blocks_of(self.shape, self.weights)

    @property
    def shared_size(self) -> int:
        """How many weights, from the first, are neither an item's own nor the rule's."""
        return len(self.weights) - self.blocks.own.size - self.blocks.rule.size

    @property
    def memory_size(self) -> int:
        return (self.blocks.rates.size + self.shape.inputs.items.size) * self.shape.remembers

    def outputs(self, observations: Rows, weights: Weights | None = None) -> NDArray[np.float32]:
        """For observations that follow each other, each output under each of up to 64 rows of weights."""
        given = np.atleast_2d(self.weights if weights is None else weights)
        found = np.empty((len(observations), len(self.shape.heads.slots), len(given)), np.float32)
        respond(
            self.shape, in_lanes(given), np.ascontiguousarray(observations), activations(self.shape), found
        )
        return found

    def recentred(self, series: Rows) -> "Network":
        """A linear policy as it is, with its inputs centred and scaled on a series of observations."""
        old = self.shape.inputs
        new = standardised(self.shape.inputs, series)
        moved = Network(self.shape._replace(inputs=new), self.weights.copy())
        item_ratios = (old.items["scale"] / new.items["scale"])[:1].ravel()
        total_ratios = old.totals["scale"] / new.totals["scale"] * item_ratios
        ratios = np.concatenate([old.shared["scale"] / new.shared["scale"], total_ratios])
        repeats = 1 + self.shape.remembers
        for block in moved.blocks.readout, moved.blocks.context:
            block[:, 1:] *= np.tile(ratios, repeats)
        moved.blocks.item_readout[:] *= np.tile(item_ratios, repeats)
        moved.blocks.own[..., 2:] *= item_ratios
        settled = np.tile(
            series.mean(axis=(0, 1)), (SETTINGS.settling_steps if self.shape.remembers else 1, 1)
        )
        gaps = (self.outputs(settled) - moved.outputs(settled))[-1, :, 0]
        moved.blocks.readout[:, 0] += gaps[: self.shape.heads.shared_outputs]
        moved.blocks.own[..., 0] += gaps[self.shape.heads.shared_outputs :].reshape(
            moved.blocks.own.shape[:2]
        )
        return moved

    def unsaturated(self, observations: Rows) -> "Network":
        """The same policy on these observations, with weights small enough for a perturbation to change its actions.

        A search drifts along directions that change no action: it magnifies the scores of a choice, and pushes an
        amount far past its bound.
        """
        heads = self.shape.heads
        moved = self.with_weights(self.weights.copy())
        blocks = moved.blocks
        outputs = self.outputs(observations)[..., 0]
        factors = np.ones(len(heads.slots))
        for part in heads.parts:
            slots = heads.slots[part["slot"] : part["slot"] + part["outputs"]]
            if part["is_choice"] and len(slots) > 1:
                top_two = np.sort(outputs[:, slots], axis=1)[:, -2:]
                factors[slots] = SETTINGS.usual_margin / max(
                    float(np.median(np.diff(top_two))), SETTINGS.usual_margin
                )
            elif not part["is_choice"] and slots[0] < heads.shared_outputs:
                ends = (np.array([part["low"], part["high"]]) - part["centre"]) / (part["span"] or 1)
                for end, is_past in zip(ends, (np.less_equal, np.greater_equal), strict=True):
                    if is_past(outputs[:, slots[0]], end).all():
                        blocks.readout[slots[0]] = 0
                        blocks.readout[slots[0], 0] = end
        if heads.item_outputs and (factors[heads.shared_outputs :] < 1).any():
            factors[factors < 1] = np.median(factors[heads.shared_outputs :])
            is_scaled = factors[heads.shared_outputs :].reshape(-1, heads.item_outputs).min(axis=0)[:, None]
            blocks.context[self.shape.item_hidden :] *= is_scaled
            blocks.item_readout[:] *= is_scaled
            blocks.own[..., np.arange(blocks.own.shape[2]) != 1] *= is_scaled
        blocks.readout[:] *= factors[: heads.shared_outputs, None]
        return moved

    def with_memory(self) -> "Network":
        """A linear policy as it is, with running means among its inputs."""
        return self._widened(self.shape._replace(remembers=True))

    def with_hidden(self, units: int, item_units: int, series: Rows, rng: np.random.Generator) -> "Network":
        """A linear policy as it is, with hidden units that each have their kink at one of these observations."""
        inputs = self.shape.inputs
        grown = self._widened(self._shape_with(units, item_units))
        rows = series.reshape(-1, series.shape[2])
        rows = rows[rng.integers(len(rows), size=SETTINGS.initialising_rows)]
        items = values_of(inputs.items, rows)
        totals = (items.sum(axis=1) / max(len(inputs.items), 1) - inputs.totals["origin"]) * inputs.totals[
            "scale"
        ]
        shared = np.hstack([values_of(inputs.shared, rows), totals])
        repeats = 1 + self.shape.remembers
        grown.blocks.hidden[:] = _hidden_units(np.tile(shared, repeats), grown.shape.hidden, rng)
        if count := grown.shape.item_hidden:
            own = items[np.arange(len(rows)), rng.integers(len(inputs.items), size=len(rows))]
            both = _hidden_units(np.hstack([np.tile(shared, repeats), np.tile(own, repeats)]), count, rng)
            grown.blocks.context[:count], grown.blocks.item_hidden[:] = np.hsplit(
                both, [1 + repeats * shared.shape[1]]
            )
        return grown

    def shared_size_with(self, units: int, item_units: int) -> int:
        """What ``shared_size`` would be with so many hidden units."""
        return _size(self._shape_with(units, item_units)) - self.blocks.own.size

    def _shape_with(self, units: int, item_units: int) -> Shape:
        heads = self.shape.heads
        return self.shape._replace(
            hidden=units if heads.shared_outputs else 0, item_hidden=item_units if heads.item_outputs else 0
        )

    def _widened(self, shape: Shape) -> "Network":
        """The old weights go to the first columns, and the context of the items' outputs to the last rows."""
        wider = Network(shape, np.zeros(_size(shape) + self.blocks.rule.size))
        for old, new in zip(self.blocks, wider.blocks, strict=True):
            if old.size:
                new[len(new) - len(old) :][(..., slice(old.shape[-1]))] = old
        return wider


def _hidden_units(features: Rows, units: int, rng: np.random.Generator) -> Weights:
    """Each unit's bias and weights. Its input has a spread of 1, and is 0 at one of the rows."""
    weights = rng.normal(size=(units, features.shape[1]))
    levels = features @ weights.T
    spreads = np.maximum(levels.std(axis=0), 0.1)
    return np.column_stack([-levels[:units].diagonal(), weights]) / spreads[:, None]


def _dimensions(shape: Shape) -> list[tuple[int, ...]]:
    item_count, item_features = shape.inputs.items.shape
    features = len(shape.inputs.shared) + item_features
    width = 1 + features * (1 + shape.remembers)
    item_width = item_features * (1 + shape.remembers)
    return [
        (features * shape.remembers,),
        (shape.hidden, width),
        (shape.heads.shared_outputs, width + shape.hidden),
        (shape.item_hidden + shape.heads.item_outputs, width),
        (shape.item_hidden, item_width),
        (shape.heads.item_outputs, item_width + shape.item_hidden),
        (item_count, shape.heads.item_outputs, 2 + item_features),
    ]


def _size(shape: Shape) -> int:
    return sum(map(math.prod, _dimensions(shape)))


def blocks_of(shape: Shape, weights: Weights) -> Blocks:
    dimensions = _dimensions(shape)
    *pieces, rule = np.split(weights, np.cumsum([math.prod(each) for each in dimensions]))
    views = [*map(np.reshape, pieces, dimensions), rule]
    return Blocks(*views)


def in_lanes(weights: Weights) -> Lanes:
    """A lane for each row of weights. One row alone fills them all."""
    spread = lanes(weights.shape[1])
    spread[:, : LANES if len(weights) == 1 else len(weights)] = weights.T
    return spread


def arrays_of(network: Network) -> Arrays:
    shape = network.shape
    parts, slots, labels, *outputs = shape.heads
    return {
        **shape.inputs._asdict(),
        "parts": parts,
        "slots": slots,
        "labels": labels,
        "sizes": np.array([*outputs, shape.hidden, shape.item_hidden, shape.remembers, shape.corrects]),
        "weights": network.weights,
    }


def network_of(arrays: Arrays) -> Network:
    shared_outputs, item_outputs, hidden, item_hidden, remembers, corrects = arrays["sizes"].tolist()
    inputs = Inputs(arrays["shared"], arrays["items"], arrays["totals"])
    found = Heads(arrays["parts"], arrays["slots"], arrays["labels"], shared_outputs, item_outputs)
    shape = Shape(inputs, found, hidden, item_hidden, bool(remembers), bool(corrects))
    return Network(shape, arrays["weights"].astype(float))


def exported(network: Network) -> Data:
    """As data for ``core.portable``."""
    shape = network.shape
    return {
        "kind": "small network",
        "inputs": {name: _by_field(features) for name, features in shape.inputs._asdict().items()},
        "weights": {
            name: block.astype(np.float32).ravel() for name, block in network.blocks._asdict().items()
        },
        "shapes": {name: block.shape for name, block in network.blocks._asdict().items()},
        "parts": [dict(zip(PART.names or (), part, strict=True)) for part in shape.heads.parts.tolist()],
        "slots": shape.heads.slots,
        "tuples": shape.heads.labels,
        "remembers": shape.remembers,
        "corrects": shape.corrects,
        "rates": [RATE_CENTRE, RATE_SLOPE, LEAST_RATE],
        "open": OPEN,
        "bonus": RULE_BONUS,
    }


def _by_field(features: NDArray[np.void]) -> Data:
    return {name: features[name].ravel() for name in features.dtype.names or ()}

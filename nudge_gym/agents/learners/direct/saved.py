"""A small network as arrays for a save, and as data for ``core.portable``."""

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.direct import forward, heads
from nudge_gym.agents.learners.direct.forward import Shape
from nudge_gym.agents.learners.direct.heads import Heads
from nudge_gym.agents.learners.direct.inputs import Inputs
from nudge_gym.agents.learners.direct.network import Network
from nudge_gym.core.portable import Data

Arrays = dict[str, NDArray[np.generic]]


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
    inputs = Inputs._make(arrays[name] for name in Inputs._fields)
    found = Heads._make([arrays["parts"], arrays["slots"], arrays["labels"], shared_outputs, item_outputs])
    shape = Shape(inputs, found, hidden, item_hidden, bool(remembers), bool(corrects))
    return Network(shape, arrays["weights"].astype(float))


def exported(network: Network) -> Data:
    shape = network.shape
    return {
        "kind": "small network",
        "inputs": {name: _by_field(features) for name, features in shape.inputs._asdict().items()},
        "weights": {
            name: block.astype(np.float32).ravel() for name, block in network.blocks._asdict().items()
        },
        "shapes": {name: block.shape for name, block in network.blocks._asdict().items()},
        "parts": [
            dict(zip(heads.PART.names or (), part, strict=True)) for part in shape.heads.parts.tolist()
        ],
        "slots": shape.heads.slots,
        "tuples": shape.heads.labels,
        "remembers": shape.remembers,
        "corrects": shape.corrects,
        "rates": [forward.RATE_CENTRE, forward.RATE_SLOPE, forward.LEAST_RATE],
        "open": heads.OPEN,
        "bonus": heads.RULE_BONUS,
    }


def _by_field(features: NDArray[np.void]) -> Data:
    return {name: features[name].ravel() for name in features.dtype.names or ()}

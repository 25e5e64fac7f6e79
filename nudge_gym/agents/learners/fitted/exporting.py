"""A network's policy as data for ``core.portable``."""

from collections.abc import Sequence
from typing import Any

from nudge_gym.agents.learners.fitted import scores
from nudge_gym.agents.learners.fitted.actor import Actor
from nudge_gym.core.codec import Codec
from nudge_gym.core.export import form_of
from nudge_gym.core.portable import Data


def exported(codec: Codec, actors: Sequence[Any], odds: Sequence[float] = (1.0,)) -> Data:
    """The policy that draws one of these actors in each state."""
    if not all(isinstance(actor, Actor) for actor in actors):
        raise ValueError(
            "The policy is not, or not only, a network that this release has learnt: it may be the current rule, or "
            "come from an older save. Export its simple_rule instead."
        )
    networks = [
        {
            "columns": actor.encode._columns,
            "inputs": actor.encode._table,
            "layers": [actor.network.first, actor.network.second, actor.network.last],
            "direct": actor.network.direct,
            "bend": actor.network.bend,
            "parts": [dict(zip(scores.PART.names or (), part, strict=True)) for part in actor.parts.tolist()],
        }
        for actor in actors
    ]
    constants = {"null_weight": scores.NULL_WEIGHT, "flattest": scores.FLATTEST, "steepest": scores.STEEPEST}
    return {"kind": "network", **form_of(codec), **constants, "networks": networks, "odds": list(odds)}

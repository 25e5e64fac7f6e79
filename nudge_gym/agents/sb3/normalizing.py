"""A ``VecNormalize``'s statistics at one moment, as the first layer of a policy.

A saved policy names ``NormalizedFeatures`` by this module's path.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

Scaling = dict[str, Any]
"""JSON data: ``clip``, and in ``parts`` a [key, means, standard deviations] for each normalised part."""


def scaling_of(model: Any) -> Scaling | None:
    """How the model's observations are normalised now, unless they are not, or are reshaped afterwards."""
    normalizer = model.get_vec_normalize_env()
    if (
        normalizer is None
        or not normalizer.norm_obs
        or normalizer.observation_space != model.observation_space
    ):
        return None
    running = normalizer.obs_rms
    parts = running.items() if isinstance(running, dict) else [(None, running)]
    return {
        "clip": float(normalizer.clip_obs),
        "parts": [
            [key, part.mean.tolist(), np.sqrt(part.var + normalizer.epsilon).tolist()] for key, part in parts
        ],
    }


def reward_scale(model: Any) -> float:
    """What the model's normaliser now divides rewards by."""
    normalizer = model.get_vec_normalize_env()
    return float(normalizer.ret_rms.var + normalizer.epsilon) ** 0.5


class NormalizedFeatures(BaseFeaturesExtractor):
    """Normalises raw observations, then applies the policy's own features extractor."""

    takes_raw = True

    def __init__(self, observation_space: Any, scaling: Scaling, kind: Any, options: dict[str, Any]) -> None:
        inner = kind(observation_space, **options)
        super().__init__(observation_space, inner.features_dim)
        self.inner = inner
        self._clip = scaling["clip"]
        self._parts = {
            key: (torch.tensor(mean, dtype=torch.float64), torch.tensor(deviation, dtype=torch.float64))
            for key, mean, deviation in scaling["parts"]
        }

    def forward(self, observations: Any) -> torch.Tensor:
        if not isinstance(observations, dict):
            return self.inner(self._normalized(None, observations))
        return self.inner({key: self._normalized(key, part) for key, part in observations.items()})

    def _normalized(self, key: str | None, values: torch.Tensor) -> torch.Tensor:
        if key not in self._parts:
            return values
        mean, deviation = self._parts[key]
        return ((values.cpu() - mean) / deviation).clamp(-self._clip, self._clip).to(values)

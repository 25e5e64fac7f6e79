"""Fits a small network to another policy's actions (behaviour cloning), by the method of Levenberg and Marquardt."""

import numpy as np

from nudge_gym.agents.learners.direct.fisher import Sample, fisher, jacobian, misfit
from nudge_gym.agents.learners.direct.network import Network

ITERATIONS = 12
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-4
"""The least keeps the scores of a choice from growing without bound where the actions can be separated exactly."""
MOST_WEIGHTS = 700
"""With more, only the shared ones are fitted; and if those are more too, none."""


def cloned(network: Network, sample: Sample) -> Network:
    size = len(network.weights) if len(network.weights) <= MOST_WEIGHTS else network.shared_size
    damping = FIRST_DAMPING
    for _ in range(ITERATIONS if size <= MOST_WEIGHTS else 0):
        outputs, derivatives = jacobian(network, sample, size)
        loss, slopes = misfit(network, sample, outputs)
        gradient = slopes.ravel().astype(np.float32) @ derivatives.reshape(-1, size)
        curvature = fisher(network, sample, outputs, derivatives)
        while damping < 1 / LEAST_DAMPING:
            weights = network.weights.copy()
            weights[:size] -= np.linalg.solve(curvature + damping * np.eye(size), gradient)
            moved = network.with_weights(weights)
            if misfit(moved, sample, moved.outputs(sample.observations)[..., 0].astype(float))[0] < loss:
                network, damping = moved, max(damping / 4, LEAST_DAMPING)
                break
            damping *= 4
    return network

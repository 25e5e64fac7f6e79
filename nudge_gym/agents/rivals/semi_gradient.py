"""Differential semi-gradient Q-learning with a network, a replay buffer and a target network.

The error of a sample is δ = r − ρk + max Q⁻(s', ·) − Q(s, a). Q follows its semi-gradient. ρ follows the mean
of δ with the target network Q⁻ in both places: Q itself soon absorbs an error in ρ, which would then hardly move.

References:
    Wan, Naik and Sutton (2021). Learning and planning in average-reward Markov decision processes. ICML.
"""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from nudge_gym.agents.learners.fitted.features import Encoder, choose_features
from nudge_gym.agents.learners.fitted.network import BATCH, SHARP, Matrix, Network
from nudge_gym.agents.method import Method, Report, Result, Run, each, grid
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.task import Environment, Task
from nudge_gym.core.arrays import Flags, Indices, Rows
from nudge_gym.core.checks import whole_number
from nudge_gym.core.codec import Codec, discrete_actions
from nudge_gym.core.costs import Cost
from nudge_gym.core.transitions import Transitions

NAME = "differential-dqn"
DEFAULTS = {
    "learning_rate": 0.001,
    "gain_rate": 0.01,
    "target_rate": 0.05,
    "epsilon": 0.1,
    "width": 64,
    "train_every": 16,
    "learning_starts": 1000,
    "buffer_size": 100_000,
}
LEAST = {"width": 1, "train_every": 1, "learning_starts": 1, "buffer_size": BATCH}
"""The settings that are whole numbers. The others are shares."""
MOST_ACTIONS = 4096
"""Each has an output, and a flag in every stored sample."""
MOST_LISTED = 100_000
"""With more observations, ``policy`` is a function, since an array would need the network's answer to each."""


def _codec(observation_space: spaces.Space, action_space: spaces.Space) -> Codec:
    codec = discrete_actions(observation_space, action_space)
    if codec.actions.count > MOST_ACTIONS:
        raise ValueError(f"{NAME} lists at most {MOST_ACTIONS:,} actions, and {action_space} has more.")
    return codec


def _checked(name: str, value: Any) -> Any:
    if name in LEAST:
        return whole_number(value, name, LEAST[name])
    may_be_zero = name == "epsilon"
    if not (isinstance(value, Real) and 0 <= float(value) <= 1 and (value or may_be_zero)):
        raise ValueError(
            f"{name} must be {'from 0 to' if may_be_zero else 'above 0 and at most'} 1, not {value!r}."
        )
    return value


class SemiGradientRun(Run):
    """It acts at random until ``learning_starts``. Those steps scale the inputs and rewards, and give the first ρ."""

    is_anytime = True

    def __init__(
        self,
        env: Environment,
        seed: int | None,
        recurrent_state: object = None,
        cost: Cost = "cost",
        **settings: Any,
    ) -> None:
        self._settings = settings = {name: _checked(name, value) for name, value in settings.items()}
        self._source = Task(env, recurrent_state, cost).learning_source()
        self._codec = codec = self._source.codec
        _codec(codec.observations.space, codec.actions.space)
        self._rng = np.random.default_rng(seed)
        row = np.float32, (codec.observations.size,)
        sample = [("here", *row), ("action", np.int64), ("reward", float), ("cost", float), ("there", *row)]
        self._replay = np.zeros(settings["buffer_size"], [*sample, ("offered", bool, (codec.actions.count,))])
        self._stored = self._updates = 0
        self._rho = math.nan
        self._unit = 1.0
        self._mean_cost = 1.0
        self._encoder: Encoder | None = None

    @property
    def num_timesteps(self) -> int:
        return self._source.steps

    @property
    def earned(self) -> tuple[float, float]:
        reward, cost = self._source.earned.tolist()
        return reward, cost

    def result(self) -> Result:
        reward, cost = self.earned
        return Result(
            "differential semi-gradient Q-learning with a network",
            reward / cost if self._encoder is None and cost else self._rho,
        )

    @property
    def policy(self) -> object:
        if self._codec.observations.count > MOST_LISTED:
            return partial(self.predict, deterministic=True, action_masks=None)
        return self._codec.tabulated(self._choose)

    def predict(self, observation: object, deterministic: bool, action_masks: object) -> object:
        return self._codec.predict(self._choose, observation, action_masks)

    def _choose(self, rows: Rows, masks: Flags | None) -> Rows:
        return self._codec.actions.numbered(self._best(rows, masks))

    def learn(self, steps: int, tolerance: float | None, report: Report) -> None:
        source, settings = self._source, self._settings
        for _ in range(steps // source.copies):
            source.start(self._rng)
            self._store(source.step(self._explore(source.observations, source.masks)))
            if self._encoder is None and self._stored >= settings["learning_starts"] and source.earned[1]:
                self._begin()
            while self._encoder is not None and self._updates < self._stored // settings["train_every"]:
                self._update(self._encoder)
            if not report(None):
                return

    def _best(self, rows: Rows, masks: Flags | None) -> Indices:
        values = np.zeros((len(rows), 1)) if self._encoder is None else self._q(self._encoder(rows))
        return np.where(True if masks is None else self._codec.masks.joint(masks), values, -np.inf).argmax(
            axis=1
        )

    def _explore(self, rows: Rows, masks: Flags) -> Rows:
        offered, epsilon = self._codec.masks.joint(masks), self._settings["epsilon"]
        chosen = np.where(offered, self._rng.random(offered.shape), -1).argmax(axis=1)
        if self._encoder is not None:
            chosen = np.where(self._rng.random(len(rows)) < epsilon, chosen, self._best(rows, masks))
        return self._codec.actions.numbered(chosen)

    def _store(self, step: Transitions) -> None:
        here, _, *rest = self._codec.listed(step)
        kept = np.flatnonzero(step.is_sample)
        places = (self._stored + np.arange(len(kept))) % len(self._replay)
        for name, column in zip(self._replay.dtype.names or (), (here, *rest), strict=True):
            self._replay[name][places] = column[kept]
        self._stored += len(kept)

    def _begin(self) -> None:
        samples, (reward, cost) = self._replay[: self._stored], self.earned
        self._rho, self._mean_cost = reward / cost, cost / self._stored
        self._unit = float(np.std(samples["reward"] - self._rho * samples["cost"])) or 1.0
        features = choose_features(samples["here"], self._codec.observations.named)
        features["scale"][features["scale"] == 0] = 1.0  # A variable that has not moved yet may still matter.
        self._updates = self._stored // self._settings["train_every"]
        self._make_networks(features)

    def _make_networks(self, features: np.ndarray) -> None:
        shape = len(features), self._codec.actions.count, self._settings["width"]
        self._q, self._target = (Network(*shape, self._rng, SHARP) for _ in range(2))
        self._target.weights[:] = self._q.weights
        self._encoder = Encoder(features)

    def _update(self, encode: Encoder) -> None:
        settings, order = self._settings, np.arange(BATCH)
        batch = self._replay[self._rng.integers(min(self._stored, len(self._replay)), size=BATCH)]
        ahead = np.where(batch["offered"], self._target(encode(batch["there"])), -np.inf).max(axis=1)
        targets = (batch["reward"] - self._rho * batch["cost"]) / self._unit + ahead
        inputs, taken = encode(batch["here"]), (order, batch["action"])

        def loss_gradient(values: Matrix, rows: object) -> Matrix:
            gradient = np.zeros_like(values)
            gradient[taken] = (values[taken] - targets) / BATCH
            return gradient

        self._q.fit(inputs, loss_gradient, order, settings["learning_rate"])
        errors = targets - self._target(inputs)[taken]
        self._rho += settings["gain_rate"] * float(errors.mean()) * self._unit / self._mean_cost
        self._target.weights += settings["target_rate"] * (self._q.weights - self._target.weights)
        self._updates += 1

    def snapshot(self) -> Snapshot:
        """After a load, the task and Adam's averages start afresh."""
        data = {
            "counts": [self._source.steps, self._stored, self._updates],
            "scales": [self._rho, self._unit, self._mean_cost],
            "rng": self._rng.bit_generator.state,
        }
        arrays = {"replay": self._replay[: self._stored], "earned": self._source.earned}
        if self._encoder is not None:
            arrays.update(features=self._encoder.features, q=self._q.weights, target=self._target.weights)
        return Snapshot(data, arrays)

    def restore(self, snapshot: Snapshot) -> None:
        data, arrays = snapshot.data, snapshot.arrays
        self._source.steps, self._stored, self._updates = data["counts"]
        self._rho, self._unit, self._mean_cost = data["scales"]
        self._replay[: self._stored], self._source.earned[:] = arrays["replay"], arrays["earned"]
        if "features" in arrays:
            self._make_networks(arrays["features"])
            self._q.weights[:], self._target.weights[:] = arrays["q"], arrays["target"]
        self._rng.bit_generator.state = data["rng"]


METHODS = [
    Method(
        NAME,
        SemiGradientRun,
        "Differential semi-gradient Q-learning with a network",
        "neural",
        DEFAULTS,
        grid(each("learning_rate", 0.0003, 0.001, 0.003)),
        settings=tuple(DEFAULTS),
        supports=_codec,
    )
]

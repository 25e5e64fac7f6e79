"""A model of the mean step, and with it what other actions would have done under a sample's own noise.

The noise is taken to be additive: another action's outcome is the sample's, moved by the difference between the two
actions' means. That gives common random numbers without a simulator. It hides any effect of an action on the spread.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.features import Encoder, choose_hinges
from nudge_gym.agents.learners.fitted.network import Matrix, fast
from nudge_gym.agents.learners.fitted.regression import Regression, forward_selection
from nudge_gym.agents.learners.fitted.replay import Samples
from nudge_gym.agents.learners.fitted.settings import SETTINGS
from nudge_gym.agents.learners.fitted.value import Value
from nudge_gym.core.arrays import Floats, Indices, Rows

KINK = np.dtype(
    [("first", np.int64), ("second", np.int64), ("sign", float), ("knot", float), ("scale", float)]
)
"""The input ``scale × max(first + sign × second − knot, 0)``, of two columns of the state and the action."""
Kinks = NDArray[np.void]


class Outcomes(NamedTuple):
    """Of ``actions[row, k]``."""

    rewards: Floats
    costs: Floats
    next_values: Floats
    next_basis: Matrix
    """The value's basis after the first action of each row."""


class StepModel:
    """The mean next state, cost and reward are plain regressions, with far less noise than a value has.

    The reward is modelled given the cost, since an expense that runs with the time has no noise of its own.
    """

    def __init__(self, states: Encoder, actions: Encoder, typical: Samples, rng: np.random.Generator) -> None:
        self._states = Encoder(np.concatenate([states.features, choose_hinges(typical.observation)]))
        self._actions = actions
        self._mean_cost = typical.cost.mean()
        self._cost_unit = typical.cost.std() + 1e-3 * self._mean_cost or 1.0
        self._cost_varies = typical.cost.std() > 1e-9 * self._mean_cost
        moves = _moves(typical)
        self._kinks = np.zeros(0, KINK)
        self._kinks = choose_kinks(
            np.hstack([typical.observation, typical.action]),
            typical.action.shape[1],
            self._inputs(typical.observation, typical.action[:, None]),
            np.column_stack([moves, typical.reward]),
        )
        inputs = self._inputs(typical.observation, typical.action[:, None])
        of_actions = range(self._states.size, self._states.size + actions.size)
        of_cost = inputs.shape[1] - 2
        columns = states.features["column"]
        own = [np.flatnonzero(columns == column).tolist() for column in range(typical.observation.shape[1])]
        moves_width, reward_width = SETTINGS.model_widths
        self._moves = Regression(inputs, moves, [*own, []], of_actions, moves_width, rng)
        inputs[:, of_cost] = self._scaled(typical.cost)
        factors = [of_cost] if self._cost_varies else []
        self._reward = Regression(
            inputs, typical.reward[:, None], [factors], range(of_cost), reward_width, rng
        )

    def fit(self, samples: Samples, order: Indices, held_out: Indices, pace: float) -> None:
        rate = pace * SETTINGS.learning_rate
        inputs = self._inputs(samples.observation, samples.action[:, None])
        self._moves.fit(inputs, _moves(samples), order, held_out, rate)
        inputs[:, -2] = self._scaled(samples.cost)
        self._reward.fit(inputs, samples.reward[:, None], order, held_out, rate)

    def judge(self, samples: Samples, rows: Indices, usual: Rows) -> None:
        """Test the actions' effects on some rows that were held out. ``usual`` has the policy's action in each."""
        taken = self._inputs(samples.observation[rows], samples.action[rows, None])
        instead = self._inputs(samples.observation[rows], usual[rows, None])
        self._moves.judge(taken, instead, _moves(samples)[rows])
        if not self._cost_varies:
            self._reward.judge(taken, instead, samples.reward[rows, None])

    def costs(self, observations: Rows, actions: Floats) -> Floats:
        costs = self._moves(self._inputs(observations, actions))[:, -1].reshape(actions.shape[:2])
        return np.maximum(costs, self._mean_cost / 20)

    def rewards(self, observations: Rows, actions: Floats, costs: Floats) -> Floats:
        inputs = self._inputs(observations, actions)
        inputs[:, -2] = self._scaled(costs.ravel())
        return self._reward(inputs).reshape(costs.shape)

    def compare(self, samples: Samples, actions: Floats, value: Value, rng: np.random.Generator) -> Outcomes:
        actions = np.concatenate([samples.action[:, None], actions], axis=1)
        shape = actions.shape[:2]
        inputs = self._inputs(samples.observation, actions)
        moves = self._moves.effects(inputs).reshape(*shape, -1)
        moves -= moves[:, :1].copy()
        # A mean past a wall would let the value climb for ever, at a ρ that no policy earns.
        mean = (samples.observation + self._moves(inputs[:: shape[1]])[:, :-1]).clip(*value.walls)[:, None]
        shifts = (mean + moves[:, 1:, :-1]).clip(*value.walls) - mean
        costs = samples.cost[:, None] + moves[:, :, -1]
        inputs[:, -2] = self._scaled(costs.ravel())
        rewards = (self._reward if self._cost_varies else self._reward.effects)(inputs).reshape(shape)
        rewards += samples.reward[:, None] - rewards[:, :1]
        arrivals = samples.next_observation[:, None] + shifts
        rounded = np.floor(arrivals + rng.uniform(0.001, 0.999, arrivals[:, :1].shape))
        arrivals = np.where(value.whole, rounded, arrivals)
        values = value(arrivals.reshape(-1, arrivals.shape[2])).reshape(arrivals.shape[:2])
        return Outcomes(rewards[:, 1:], costs[:, 1:], values, value.basis(arrivals[:, 0]))

    def _inputs(self, observations: Rows, actions: Floats) -> Matrix:
        """The state, the action, the kinks, a place for the cost, and the constant 1."""
        count, tried, parts = actions.shape
        actions = actions.reshape(-1, parts)
        first = self._states.size
        last = -2 - len(self._kinks)
        inputs = np.empty((count * tried, first + self._actions.size - last), np.float32)
        inputs.reshape(count, tried, -1)[:, :, :first] = self._states(observations)[:, None]
        inputs[:, first:last] = self._actions(actions)
        if len(self._kinks):
            rows = np.hstack([np.repeat(observations, tried, axis=0), actions])
            inputs[:, last:-2] = _kinked(self._kinks, rows)
        inputs[:, -2:] = 0, 1
        return inputs

    def _scaled(self, costs: Floats) -> Floats:
        return (costs - self._mean_cost) / self._cost_unit


def _moves(samples: Samples) -> Floats:
    return np.column_stack([samples.next_observation - samples.observation, samples.cost])


def choose_kinks(rows: Rows, parts: int, inputs: Matrix, targets: Floats) -> Kinks:
    """Inputs for where one amount meets another, as when an order is cut to the stock.

    ``rows`` end in that many parts of an action. ``inputs`` are those without kinks, and the last is 1. A column's
    kinks are kept if they halve its squared error.
    """
    rows = rows[: SETTINGS.block]
    targets = targets[: SETTINGS.block]
    plain = np.asfortranarray(inputs[: SETTINGS.block, ::-1], float)
    amounts = [place for place, column in enumerate(rows.T) if len(np.unique(column)) > 3]
    of_action = [place for place in amounts if place >= rows.shape[1] - parts]
    sums = [
        (first, second, sign)
        for first in of_action
        for second in amounts
        if second < first
        for sign in (-1, 1)
    ]
    if len(sums) > SETTINGS.most_kinks or targets.shape[1] > SETTINGS.most_curved:
        return np.zeros(0, KINK)
    shares = SETTINGS.knots if len(sums) * (len(SETTINGS.knots) + 1) <= SETTINGS.most_kinks else ()
    found = []
    for first, second, sign in sums:
        amount = rows[:, first] + sign * rows[:, second]
        knots = np.union1d(np.quantile(amount, shares, method="nearest"), 0)
        inside = knots[(knots > amount.min()) & (knots < amount.max())]
        found += [(first, second, sign, knot, 1 / amount.std()) for knot in inside]
    kinks = np.array(found, KINK)
    terms = np.asfortranarray(np.hstack([plain, _kinked(kinks, rows)]))
    kept: set[int] = set()
    for column in targets.T if found else []:
        chosen, error = _fitted(terms, column)
        if error < _fitted(plain, column)[1] / 2:
            kept |= {place - plain.shape[1] for place in chosen if place >= plain.shape[1]}
    return kinks[sorted(kept)]


def _fitted(terms: Floats, targets: Floats) -> tuple[list[int], float]:
    chosen, weights = forward_selection(terms, targets)
    return chosen, float(np.var(targets - terms[:, chosen] @ weights) + 1e-9 * targets.var())


@fast
def _kinked(kinks: Kinks, rows: Rows) -> Matrix:
    inputs = np.empty((len(rows), len(kinks)), np.float32)
    for row in range(len(rows)):
        for place in range(len(kinks)):
            kink = kinks[place]
            amount = rows[row, kink.first] + kink.sign * rows[row, kink.second]
            inputs[row, place] = kink.scale * max(amount - kink.knot, 0.0)
    return inputs

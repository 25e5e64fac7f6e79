"""A model of the mean step, and with it what other actions would have done under a sample's own luck."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.features import Encoder, choose_hinges
from nudge_gym.agents.learners.fitted.kinks import KINK, bend, choose_kinks
from nudge_gym.agents.learners.fitted.network import Matrix
from nudge_gym.agents.learners.fitted.regression import Regression
from nudge_gym.agents.learners.fitted.replay import Samples
from nudge_gym.agents.learners.fitted.value import Value

MOVES_WIDTH, PAY_WIDTH, RATE = 64, 48, 1e-2


class MeanStep:
    """The mean next state, cost and reward are plain regressions, with far less noise than a value has.

    The reward is modelled given the cost, since an expense that runs with the time has no noise of its own.
    """

    def __init__(self, states: Encoder, actions: Encoder, typical: Samples, rng: np.random.Generator) -> None:
        columns = states.features["column"]
        self._states = states = Encoder(np.concatenate([states.features, choose_hinges(typical.observation)]))
        self.actions = actions
        self._cost = typical.cost.mean(), typical.cost.std() + 1e-3 * typical.cost.mean() or 1.0
        self._cost_varies = typical.cost.std() > 1e-9 * typical.cost.mean()
        self.kinks = np.zeros(0, KINK)
        self.kinks = choose_kinks(
            np.hstack([typical.observation, typical.action]),
            typical.action.shape[1],
            self._inputs(typical.observation, typical.action[:, None]),
            np.column_stack([self._moves(typical), typical.reward]),
        )
        inputs = self._inputs(typical.observation, typical.action[:, None])
        of_actions, of_cost = states.size + np.arange(actions.size), inputs.shape[1] - 2
        own = [np.flatnonzero(columns == column) for column in range(typical.observation.shape[1])]
        self.moves = Regression(inputs, self._moves(typical), [*own, []], of_actions, MOVES_WIDTH, rng)
        inputs[:, of_cost] = self._scaled(typical.cost)
        factors = [[of_cost] if self._cost_varies else []]
        self.pay = Regression(inputs, typical.reward[:, None], factors, range(of_cost), PAY_WIDTH, rng)

    def fit(self, samples: Samples, order: Any, held_out: Any, pace: float) -> None:
        inputs = self._inputs(samples.observation, samples.action[:, None])
        self.moves.fit(inputs, self._moves(samples), order, held_out, pace * RATE)
        inputs[:, -2] = self._scaled(samples.cost)
        self.pay.fit(inputs, samples.reward[:, None], order, held_out, pace * RATE)

    def judge(self, samples: Samples, usual: Any) -> None:
        """Test the actions' effects on samples that were held out. ``usual`` has the policy's action in each."""
        both = [self._inputs(samples.observation, actions[:, None]) for actions in (samples.action, usual)]
        self.moves.judge(both[0], both[1], self._moves(samples))
        if not self._cost_varies:
            self.pay.judge(both[0], both[1], samples.reward[:, None])

    def changes(self, observations: Any, actions: Any) -> NDArray[np.float64]:
        return self.moves(self._inputs(observations, actions[:, None]))[:, :-1]

    def costs(self, observations: Any, actions: Any) -> NDArray[np.float64]:
        costs = self.moves(self._inputs(observations, actions))[:, -1].reshape(actions.shape[:2])
        return np.maximum(costs, self._cost[0] / 20)

    def rewards(self, observations: Any, actions: Any, costs: Any) -> NDArray[np.float64]:
        inputs = self._inputs(observations, actions)
        inputs[:, -2] = self._scaled(costs.ravel())
        return self.pay(inputs).reshape(costs.shape)

    def compare(
        self, samples: Samples, actions: Any, value: Value, rng: np.random.Generator
    ) -> tuple[Any, ...]:
        """The reward, next value and cost of ``actions[row, k]``, and the value's basis after the first of each row.

        The sample's outcome is moved by the difference between the means of that action and of the one taken.
        """
        actions = np.concatenate([samples.action[:, None], actions], axis=1)
        shape, inputs = actions.shape[:2], self._inputs(samples.observation, actions)
        moves = self.moves.effects(inputs).reshape(*shape, -1)
        moves -= moves[:, :1].copy()
        # A mean past a wall would let the value climb for ever, at a ρ that no policy earns.
        mean = (samples.observation + self.moves(inputs[:: shape[1]])[:, :-1]).clip(*value.walls)[:, None]
        moves[:, :, :-1] = (mean + moves[:, :, :-1]).clip(*value.walls) - mean
        costs = samples.cost[:, None] + moves[:, :, -1]
        inputs[:, -2] = self._scaled(costs.ravel())
        rewards = (self.pay if self._cost_varies else self.pay.effects)(inputs).reshape(shape)
        rewards += samples.reward[:, None] - rewards[:, :1]
        rewards, costs = rewards[:, 1:], costs[:, 1:]
        arrivals = samples.next_observation[:, None] + moves[:, 1:, :-1]
        arrivals = np.where(
            value.whole, np.floor(arrivals + rng.uniform(0.001, 0.999, arrivals[:, :1].shape)), arrivals
        )
        values = value(arrivals.reshape(rewards.size, -1)).reshape(rewards.shape)
        return rewards, values, costs, value.basis(arrivals[:, 0])

    def _inputs(self, observations: Any, actions: Any) -> Matrix:
        """The state, the action, the kinks, a place for the cost, and the constant 1."""
        count, tried, parts = actions.shape
        actions, first, last = actions.reshape(-1, parts), self._states.size, -2 - len(self.kinks)
        inputs = np.empty((count * tried, first + self.actions.size - last), np.float32)
        inputs.reshape(count, tried, -1)[:, :, :first] = self._states(observations)[:, None]
        inputs[:, first:last] = self.actions(actions)
        if len(self.kinks):
            inputs[:, last:-2] = bend(
                self.kinks, np.hstack([np.repeat(observations, tried, axis=0), actions])
            )
        inputs[:, -2:] = 0, 1
        return inputs

    def _scaled(self, costs: Any) -> Any:
        return (costs - self._cost[0]) / self._cost[1]

    @staticmethod
    def _moves(samples: Samples) -> NDArray[np.float64]:
        return np.column_stack([samples.next_observation - samples.observation, samples.cost])

"""Two networks fitted to all samples, on r − ρk with no discount.

One gives a state's value. The other gives each action's advantage: the mean of r − ρk + value(s') − value(s), in
which the smooth part of the first network's error cancels. It also gives that figure's spread, which weighs the
samples and sets how far exploration strays.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.features import choose_features, encode, rescale
from nudge_gym.agents.learners.fitted.moves import Moves, find_moves
from nudge_gym.agents.learners.fitted.network import BATCH, Matrix, Network, Targets, fast, forward
from nudge_gym.agents.learners.fitted.replay import Replay
from nudge_gym.agents.saving import prefixed, under
from nudge_gym.core.columns import Columns

ROUND_SAMPLES = 1 << 14
"""The samples that one round draws, pays at a ρ, and takes one pass over."""
PATH_LENGTH = 32
TRACE = 0.9
"""The λ of the value's returns. Slow queues need values to travel far in each round."""
STEP_SIZE = 2e-3
OWN_OUTPUT = 0.3
"""The weight of an action's own output, beside those that all actions share. It is small because most of an
advantage is common to neighbouring actions."""
SPREAD_WEIGHT = 0.05
"""The weight of the spread's error beside the advantage's."""
SPREAD_RANGE = 2.5
"""A state's spread is held within e to this power of the usual one."""
SCALING_SAMPLES = 1 << 14
HEAVIEST = 4
"""A sample's weight is one over its variance, up to this many times the median."""


class Policy(NamedTuple):
    """What acting needs."""

    features: NDArray[Any]
    weights: Matrix
    readout: Matrix

    def actions(
        self,
        rows: NDArray[np.float64],
        masks: NDArray[np.bool_],
        draws: Any = None,
        stray: float = 0,
        epsilon: float = 0,
    ) -> NDArray[np.int64]:
        """The best actions; or, given a uniform draw for each row, actions that explore."""
        return _choose(*self, rows, masks, NO_DRAWS if draws is None else draws, stray, epsilon)


NO_DRAWS = np.zeros(0)


class Values:
    def __init__(
        self,
        columns: Columns,
        n_actions: int,
        replay: Replay,
        rng: np.random.Generator,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self._replay, self._rng = replay, rng
        self.features = (
            saved["features"] if saved else choose_features(columns, self._observations(self._draw()))
        )
        self.readout = _readout(n_actions)
        self.value = Network(len(self.features), 1, rng)
        self.advantage = Network(len(self.features), self.readout.shape[1], rng)
        self.value_unit = self.advantage_unit = 0.0
        self.rho = 0.0
        self.moves: Moves | None = None
        if saved:
            self.value_unit, self.advantage_unit, self.rho = saved["numbers"].tolist()
            for name, network in self._networks().items():
                network.weights[:], network.moments[:] = saved[f"{name}.weights"], saved[f"{name}.moments"]
            self.moves = Moves(**moves) if (moves := under("moves", saved)) else None

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {
            "features": self.features,
            "numbers": np.array([self.value_unit, self.advantage_unit, self.rho]),
        }
        for name, network in self._networks().items():
            arrays.update({f"{name}.weights": network.weights, f"{name}.moments": network.moments})
        return {**arrays, **prefixed("moves", self.moves._asdict() if self.moves else {})}

    def _networks(self) -> dict[str, Network]:
        return {"value": self.value, "advantage": self.advantage}

    @property
    def policy(self) -> Policy:
        return Policy(self.features, self.advantage.weights, self.readout)

    def of(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """The value of each observation."""
        return self.value(encode(self.features, rows))[:, 0].astype(float) * self.value_unit

    def rescale(self) -> None:
        rescale(self.features, self._observations(self._draw()), [self.value, self.advantage])

    def count_moves(self) -> None:
        self.moves = find_moves(self._replay.samples, len(self._replay), self._rng)

    def fit(self, share: float, rho: float | None = None) -> None:
        """One round, with this share of the full step size. Unless it is given, ρ zeroes the round's errors."""
        samples, size = self._replay.samples, min(ROUND_SAMPLES, max(4 * len(self._replay), 4 * BATCH))
        rows = self._replay.paths(self._rng, size, PATH_LENGTH)
        inputs, actions = encode(self.features, self._observations(rows)), samples.action[rows]
        linked = np.append(samples.successor[rows[:-1]] == rows[1:], False)
        here = self.value(inputs)[:, 0].astype(float) * self.value_unit
        there = np.roll(here, -1)
        there[~linked] = self.of(samples.arrival[rows[~linked]] + self._replay.offset)
        taken, best, log_spread = _judge(
            self.advantage(inputs), self.readout, samples.origin_mask[rows], actions
        )
        taken, best = taken * self.advantage_unit, best * self.advantage_unit
        spread = np.exp(log_spread)
        weight = np.minimum(spread**-2, HEAVIEST * np.median(spread**-2))
        weight /= weight.mean()

        # Each step is credited with what its action lost, which makes it a sample of the best action.
        loss, costs = best - taken, samples.cost[rows]
        worth = samples.reward[rows] + there - here
        by_chance = (
            0.0 if self.moves is None else self._chance_part(self.moves, rows, inputs, here, there, weight)
        )
        if rho is None and costs.any():
            rho = float(weight @ (worth - by_chance + loss) / (weight @ costs))
        self.rho = self.rho if rho is None else rho
        worth -= self.rho * costs
        misses = np.abs(worth - taken)
        worth -= by_chance
        if not misses.any():
            return
        self._rescale_advantages(float(np.mean(misses / spread)))
        traces = TRACE * np.append(np.exp(-loss / (spread * self.advantage_unit))[1:], 0) * linked
        returns = _returns(worth + loss, traces)
        values = here + returns
        if (
            self.moves is not None
        ):  # With the noise gone, later errors can put right what the value gets wrong nearby.
            worth = returns - loss
        shift = float(values.mean())
        self._rescale_values(float(values.std()), shift)

        order, noise = self._rng.permutation(size), spread * self.advantage_unit
        scale = self.value_unit / np.mean(np.abs(values - here))
        value_aims = _targets([0], [(values - shift) / self.value_unit], [weight * scale])
        self.value.fit(inputs, np.ones((1, 1), np.float32), value_aims, order, share * STEP_SIZE)
        aims = [worth / self.advantage_unit, log_spread + np.minimum(misses / noise, 8) - 1]
        advantage_aims = _targets([actions, len(self.readout) - 1], aims, [weight, SPREAD_WEIGHT])
        self.advantage.fit(inputs, self.readout, advantage_aims, order, share * STEP_SIZE)

    def _chance_part(
        self, moves: Moves, rows: NDArray[Any], inputs: Matrix, here: Any, there: Any, weight: Any
    ) -> NDArray[np.float64]:
        """How much of each sample's worth is due to which move was drawn, and to how long it took. Its mean is 0."""
        samples, origins = self._replay.samples, self._replay.samples.origin[rows]
        leaves, kinds = (
            moves.leaves(origins, samples.action[rows]),
            moves.kinds(origins, samples.arrival[rows]),
        )
        chances = moves.chances[leaves]
        sample, move = np.nonzero(chances)
        climbs, drawn = (there - here)[sample], move == kinds[sample]
        others = origins[sample[~drawn]] + self._replay.offset + moves.steps[move[~drawn]]
        climbs[~drawn] = self.of(others) - here[sample[~drawn]]
        part = np.bincount(sample, (drawn - chances[sample, move]) * climbs, len(rows))
        longer = (samples.cost[rows] - moves.mean_cost[leaves])[:, None] * np.column_stack(
            [inputs, np.ones(len(rows))]
        )
        weighted = longer.T * weight
        paid = samples.reward[rows] - self.rho * samples.cost[rows] + there - here - part
        return part + longer @ np.linalg.lstsq(weighted @ longer, weighted @ paid, rcond=1e-9)[0]

    def residuals(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """What the networks leave unexplained of these samples' worth, in units of its spread."""
        samples, observations = self._replay.samples, self._observations(rows)
        outputs = self.advantage(encode(self.features, observations))
        taken, _, log_spread = _judge(outputs, self.readout, samples.origin_mask[rows], samples.action[rows])
        climb = self.of(samples.arrival[rows] + self._replay.offset) - self.of(observations)
        worth = samples.reward[rows] - self.rho * samples.cost[rows] + climb
        return (worth / (self.advantage_unit or 1.0) - taken) / np.exp(log_spread)

    def _draw(self) -> NDArray[np.int64]:
        return self._rng.integers(len(self._replay), size=SCALING_SAMPLES)

    def _observations(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        return self._replay.samples.origin[rows] + self._replay.offset

    def _rescale_values(self, unit: float, shift: float) -> None:
        """Keep the outputs near a mean of 0 and a spread of 1, without changing the values' differences."""
        last, unit = self.value.layers.last, unit or self.advantage_unit
        last[-1] -= shift / self.value_unit if self.value_unit else 0.0
        last *= self.value_unit / unit
        self.value_unit = unit

    def _rescale_advantages(self, unit: float) -> None:
        """The unit follows the usual size of what the network cannot explain."""
        last = self.advantage.layers.last
        last[:, :-1] *= self.advantage_unit / unit
        self.advantage_unit = unit


def _readout(n_actions: int) -> Matrix:
    """A row for each action and one for the log of the spread, saying how the outputs combine into it.

    Actions share a level, and a slope and a curve over their numbers, which help where those are amounts.
    """
    place = np.linspace(-1, 1, n_actions)
    shared = [np.ones(n_actions), *([place, 2 * place**2 - 1] if n_actions > 3 else [])]
    readout = np.zeros((n_actions + 1, len(shared) + n_actions + 1), np.float32)
    readout[:-1, :-1] = np.column_stack([*shared, OWN_OUTPUT * np.eye(n_actions)])
    readout[-1, -1] = 1
    return readout


def _targets(rows: list[Any], values: list[Any], weights: list[Any]) -> Targets:
    def table(columns: list[Any], kind: type) -> Any:
        return np.column_stack([np.broadcast_to(column, len(values[0])) for column in columns]).astype(kind)

    return Targets(table(rows, np.int32), table(values, np.float32), table(weights, np.float32))


@fast
def _judge(outputs: Matrix, readout: Matrix, masks: Any, actions: Any) -> tuple[Any, Any, Any]:
    """For each sample, the advantage of its action and of the best one, and the log of the spread."""
    scores = np.dot(outputs, readout.T)
    taken, best, log_spread = np.empty(len(scores)), np.empty(len(scores)), np.empty(len(scores))
    for row in range(len(scores)):
        taken[row] = best[row] = scores[row, actions[row]]
        for action in range(masks.shape[1]):
            if masks[row, action]:
                best[row] = max(best[row], scores[row, action])
        log_spread[row] = min(max(scores[row, -1], -SPREAD_RANGE), SPREAD_RANGE)
    return taken, best, log_spread


@fast
def _returns(errors: NDArray[np.float64], traces: NDArray[np.float64]) -> NDArray[np.float64]:
    returns = errors.copy()
    for row in range(len(errors) - 2, -1, -1):
        returns[row] += traces[row] * returns[row + 1]
    return returns


@fast
def _choose(
    features: Any,
    weights: Matrix,
    readout: Matrix,
    rows: Any,
    masks: Any,
    draws: Any,
    stray: float,
    epsilon: float,
) -> NDArray[np.int64]:
    """Boltzmann's choice at a temperature of ``stray`` spreads, or with chance ``epsilon`` any available action."""
    scores = np.dot(forward(weights, encode(features, rows), readout.shape[1]), readout.T)
    chosen, odds = np.empty(len(rows), np.int64), np.empty(masks.shape[1])
    for row in range(len(rows)):
        best = -1
        for action in range(masks.shape[1]):
            if masks[row, action] and (best < 0 or scores[row, action] > scores[row, best]):
                best = action
        chosen[row] = best
        if len(draws):
            blind = draws[row] < epsilon
            draw = draws[row] / epsilon if blind else (draws[row] - epsilon) / (1 - epsilon)
            temperature = stray * np.exp(min(max(scores[row, -1], -SPREAD_RANGE), SPREAD_RANGE))
            for action in range(masks.shape[1]):
                lag = 0.0 if blind else min((scores[row, best] - scores[row, action]) / temperature, 50.0)
                odds[action] = np.exp(-lag) if masks[row, action] else 0.0
            draw *= odds.sum()
            for action in range(masks.shape[1]):
                draw -= odds[action]
                if draw < 0:
                    chosen[row] = action
                    break
    return chosen

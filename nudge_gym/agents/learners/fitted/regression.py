"""The mean of some columns, given a state and an action."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.agents.learners.fitted.network import BATCH, SHARP, Matrix, Network, fast

SPREAD_RANGE, SPREAD_WEIGHT = 3.0, 0.05
"""The network's last output is the log of the errors' size, which weighs them: its range, and its share of the loss."""
PASSES = 2
"""Of a network that is in use. A steep kink, such as that of a backlog, takes many steps to place."""
PLAIN_EFFECT = 0.02
"""An action's effect needs no test if its square is this share of the noise's. False ones are far smaller."""
MOST_SHARED = 256
"""A column's terms are sought among its own inputs, the actions', and this many that go most closely with it."""
TERM_WORK, LEAST_ROWS = 1 << 27, 2048
"""The products that the search for terms may take, and the samples that it has all the same."""
SIGNIFICANT = 5.0
"""A term is kept if it is this many standard errors from 0. Hundreds are tried, so it is more than the usual 2."""
ROUNDING = 1e-5
"""A smaller share of a column's spread is the rounding of single precision."""
MOST_TERMS = 32
"""A column that needs more is not simple, and is left to the network."""
MEMORY, EVIDENCE_MEMORY = 0.9, 0.99
"""How much of the evidence for the network, and for the actions' effects, is carried from one round to the next."""


def forward_selection(terms: Any, targets: Any) -> tuple[list[int], NDArray[np.float64]]:
    """Least squares on the few columns of ``terms`` that matter. The first, a constant, always does."""
    lengths, chosen, best = np.einsum("ij,ij->j", terms, terms), [], 0
    floor, rest, basis = 1e-6 * lengths + 1e-300, terms.T @ targets, np.zeros((0, terms.shape[1]))
    left, least, grams = float(targets @ targets), ROUNDING**2 * targets.var(), []
    moments = rest.copy()
    while True:
        chosen.append(best)
        grams.append(terms[:, best] @ terms)
        direction = (grams[-1] - basis[:, best] @ basis) / np.sqrt(lengths[best])
        step = rest[best] / np.sqrt(lengths[best])
        basis, rest, lengths = np.vstack([basis, direction]), rest - step * direction, lengths - direction**2
        left -= step**2
        gains = np.divide(rest**2, lengths, np.zeros_like(rest), where=lengths > floor)
        best = int(gains.argmax())
        noise = max(
            SIGNIFICANT**2 * left / len(terms), least * len(terms), 1e-12 * moments[0] ** 2 / len(terms)
        )
        if gains[best] <= noise or len(chosen) == MOST_TERMS:
            return chosen, np.linalg.solve(np.array(grams)[:, chosen], moments[chosen])


def _closest(inputs: Matrix, targets: Any) -> NDArray[np.intp]:
    """For each column of the targets, the inputs by falling correlation with it."""
    inputs, targets = inputs - inputs.mean(axis=0), (targets - targets.mean(axis=0)).astype(np.float32)
    return np.argsort(-np.abs(inputs.T @ targets) / (inputs.std(axis=0)[:, None] + 1e-30), axis=0)


class Regression:
    """A few linear terms, and a network for what they leave.

    Tasks are mostly made of sums and resets, which the terms find exactly. The network answers only for the columns
    that it predicts better on samples that were held out.

    Args:
        inputs: Typical inputs, whose last column is the constant 1.
        targets: What followed them.
        factors: For each column of the targets, the inputs that may also multiply the inputs ``multiplied``.
    """

    def __init__(
        self,
        inputs: Matrix,
        targets: Any,
        factors: list[Any],
        multiplied: Any,
        width: int,
        rng: np.random.Generator,
    ) -> None:
        one, found = inputs.shape[1] - 1, {}
        exact, ranks = np.asfortranarray(inputs, float), _closest(inputs[:LEAST_ROWS], targets[:LEAST_ROWS])
        for column, own in enumerate(factors):
            shared = ranks[:MOST_SHARED, column] if len(factors) > 1 else range(one)
            pairs = [(place, one) for place in sorted({one, *own, *multiplied, *shared}, reverse=True)]
            pairs += [(first, second) for first in own for second in multiplied]
            rows = slice(max(TERM_WORK // (len(factors) * len(pairs)), LEAST_ROWS))
            # An input that stands still near 0 would pass for the constant, with a weight that explodes once it moves.
            usable = np.append(np.ptp(inputs[rows, :one], axis=0) > 0, True)
            pairs = [(first, second) for first, second in pairs if usable[first] and usable[second]]
            left, right = np.array(pairs).T
            chosen, weights = forward_selection(exact[rows, left] * exact[rows, right], targets[rows, column])
            found.update(
                {(*pairs[term], column): weight for term, weight in zip(chosen, weights, strict=True)}
            )
        self.terms = np.array(list(found), np.int64)
        """A row for each term: the two inputs that it multiplies, and its column."""
        self.weights, self._columns = np.array(list(found.values())), targets.shape[1]
        self.size = np.abs(targets - self._simple(inputs)).mean(axis=0)
        self.size[self.size <= 10 * ROUNDING * targets.std(axis=0) + 1e-9 * np.abs(targets).mean(axis=0)] = 0
        self.network = Network(inputs.shape[1], self._columns + 1, width, rng, SHARP)
        self.lead = np.zeros(self._columns)
        """By how much the network has lately lessened each column's squared error."""
        self._evidence = np.zeros((4, 3, self._columns))
        """For what the terms add, what both add, and what the network adds to the terms: the sum of the gains in
        squared error, and of their squares; the effects' squares; and the errors'."""

    def __call__(self, inputs: Matrix) -> NDArray[np.float64]:
        means, used = self._simple(inputs), self.size * (self.lead > 0)
        if used.any():
            means += self.network(inputs)[:, :-1] * used
        return means

    def effects(self, inputs: Matrix) -> NDArray[np.float64]:
        """The means, less any part that is not shown to tell actions apart. Only their differences have a meaning."""
        terms, used = self._shown()
        means = self._simple(inputs) * (terms | (used > 0))
        if used.any():
            means += self.network(inputs)[:, :-1] * used
        return means

    def judge(self, taken: Matrix, usual: Matrix, targets: Any) -> None:
        """Weigh, on samples that were held out, what it adds to know the action taken and not only the policy's.

        A policy's action follows from the state, so a fit can credit it with what is really due to the state.
        """
        if not self.size.any():
            return
        simple, outputs = self._simple(usual), self.network(usual)
        none = targets - simple - outputs[:, :-1] * self.size * (self.lead > 0)
        terms = none - (self._simple(taken) - simple)
        whole = terms - (self.network(taken) - outputs)[:, :-1] * self.size
        scale = np.exp(-outputs[:, -1:].clip(-SPREAD_RANGE, SPREAD_RANGE))
        before, after = np.array([none, none, terms]) * scale, np.array([terms, whole, whole]) * scale
        gains = before**2 - after**2
        self._evidence *= EVIDENCE_MEMORY ** np.array([1, 2, 1, 1])[:, None, None]
        self._evidence += np.array([gains, gains**2, (before - after) ** 2, after**2]).sum(axis=2)

    def fit(self, inputs: Matrix, targets: Any, order: Any, held_out: Any, rate: float) -> None:
        if not self.size.any():
            return
        is_open = (self.size > 0).astype(np.float32)
        aims = ((targets - self._simple(inputs)) / np.where(is_open, self.size, np.inf)).astype(np.float32)

        def slope(outputs: Matrix, rows: Any) -> Matrix:
            spread = outputs[:, -1].clip(-SPREAD_RANGE, SPREAD_RANGE)
            errors = (outputs[:, :-1] * is_open - aims[rows]) * np.exp(-spread)[:, None]
            sizes = np.minimum(np.abs(errors) @ (is_open / is_open.sum()), 30)
            outputs[:, -1] = SPREAD_WEIGHT * (1 - sizes + outputs[:, -1] - spread)
            outputs[:, :-1] = errors
            return outputs

        if self._shown()[1].any():
            order = np.concatenate([order[::-1]] * (PASSES - 1) + [order])
        else:  # Fewer steps are enough to show that it should be in use.
            order = order[: max(len(order) // 4, BATCH)]
        self.network.fit(inputs, slope, order, rate)
        if len(held_out):
            outputs, aims = self.network(inputs[held_out]), aims[held_out]
            weights = np.exp(-outputs[:, -1].clip(-SPREAD_RANGE, SPREAD_RANGE))
            self.lead = (
                MEMORY * self.lead + weights @ (aims**2 - (aims - outputs[:, :-1]) ** 2) / weights.sum()
            )

    def _shown(self) -> tuple[Any, Any]:
        """For each column, whether the terms tell actions apart, and the network's scale if it does."""
        gains, squares, effects, errors = self._evidence
        terms, whole, network = (gains > np.sqrt(squares)) | (effects >= PLAIN_EFFECT * errors)
        return terms, self.size * np.where(terms, network, whole) * (self.lead > 0)

    def _simple(self, inputs: Matrix) -> NDArray[np.float64]:
        means = np.zeros((len(inputs), self._columns))
        _add_terms(inputs, self.terms, self.weights, means)
        return means


@fast
def _add_terms(inputs: Matrix, terms: Any, weights: Any, means: Any) -> None:
    for row in range(len(inputs)):
        for term in range(len(terms)):
            means[row, terms[term, 2]] += (
                weights[term] * inputs[row, terms[term, 0]] * inputs[row, terms[term, 1]]
            )

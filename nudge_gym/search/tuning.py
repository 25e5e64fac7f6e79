"""Searching for the best parameters of a rule, when each can only be scored by simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product, zip_longest
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

LEAST_STEPS = 200
"""A shorter run says next to nothing about a rule."""
LARGEST_GRID = 2048
"""Up to this many combinations all enter the race. Differential evolution takes fewer runs on a larger grid."""
MEMBERS = 8
"""The population of differential evolution, for each parameter. Its authors advise from 5 to 10."""
LEAST_POPULATION = 5
"""SciPy's lowest."""
STAGES = ((0.25, 10), (0.45, 6))
"""For a wide search and then a narrow one: the share of the budget, and the generations for each parameter."""
NARROWEST = 0.15
"""The narrow search keeps at least this share of each range on either side of the best so far."""
FINALISTS = 16
"""This many of the best of the narrow search go on to a race, which has the rest of the budget."""
DOUBT = 2.0
"""In the early rounds of a race, a limit may be met or missed by this many standard errors."""

Parameters = dict[str, Any]


class Score(NamedTuple):
    """``slack`` is the room that the tightest limit leaves, negative if it is missed; ``error`` is its error."""

    gain: float
    slack: float = 0.0
    error: float = 0.0

    def rank(self, errors: float = 0.0) -> tuple[float, float]:
        """The higher the better, if the slack is given the benefit of this many errors."""
        return min(self.slack + errors * self.error if errors else self.slack, 0.0), self.gain


class Tried(NamedTuple):
    parameters: Parameters
    score: Score
    steps: int


Scorer = Callable[[Parameters, int, int], Score]
"""``score(parameters, steps, round)``. All runs of one round must get the same random numbers."""


class Axis:
    """The values that one parameter may take: those in a sequence, or any between the two in a tuple."""

    def __init__(self, name: str, given: Any) -> None:
        is_pair = isinstance(given, tuple) and len(given) == 2
        values = given.tolist() if isinstance(given, np.ndarray) else given
        ends = values[:1] if isinstance(values, range) else values
        if not (isinstance(values, Sequence) and len(values) and all(map(_is_finite, ends))):
            raise ValueError(
                f"The parameter {name!r} needs a range or a list of numbers, or a (low, high) pair, not {given!r:.80}."
            )
        if is_pair and not given[0] < given[1]:
            raise ValueError(f"The pair for {name!r} must be (low, high), not {given!r}.")
        rising = isinstance(values, range) and values.step > 0
        self.values: Sequence[Any] | None = None if is_pair else values if rising else sorted(set(values))
        self.ends: Any = given if self.values is None else (0, len(self.values) - 1)
        """The ends of the search, which on a sequence are places in it."""

    def at(self, place: float) -> Any:
        return float(place) if self.values is None else self.values[round(place)]


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def axes_of(ranges: Mapping[str, Any]) -> dict[str, Axis]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(
            f"parameters must map each name to its range, as {{'level': range(30)}}, not {ranges!r:.80}."
        )
    return {name: Axis(name, given) for name, given in ranges.items()}


def search(score: Scorer, ranges: Mapping[str, Any], steps: int, seed: int) -> list[Tried]:
    """The latest score of each candidate that was tried within a budget of steps, from the best on."""
    axes, tried = axes_of(ranges), dict[tuple[Any, ...], Tried]()

    def scored(values: tuple[Any, ...], length: int, number: int) -> Score:
        parameters = dict(zip(axes, values, strict=True))
        tried.pop(values, None)
        tried[values] = Tried(parameters, score(parameters, length, number), length)
        return tried[values].score

    grids: list[Any] = [axis.values for axis in axes.values()]
    size = math.inf if None in grids else math.prod(map(len, grids))
    if size <= LARGEST_GRID and steps >= LEAST_STEPS * size * _rounds(size):
        ranked = _race(scored, list(product(*grids)), steps)
    else:
        finalists = _evolve(scored, list(axes.values()), steps, seed)
        ranked = _race(scored, finalists, int(steps * (1 - sum(share for share, _ in STAGES))))
    return [tried.pop(values) for values in ranked] + list(tried.values())


Scored = Callable[[tuple[Any, ...], int, int], Score]


def _rounds(entrants: float) -> int:
    return max(math.ceil(math.log2(entrants)), 1)


def _race(scored: Scored, entrants: list[tuple[Any, ...]], steps: int) -> list[tuple[Any, ...]]:
    """Successive halving: each round has an equal share of the steps, and drops the worse half."""
    rounds, dropped = _rounds(len(entrants)), list[tuple[Any, ...]]()
    for number in range(rounds):
        length = max(steps // (rounds * len(entrants)), LEAST_STEPS)
        scores = {values: scored(values, length, len(STAGES) + number) for values in entrants}
        # Those that surely meet the limits take turns with those that may, so that some of each go on.
        doubts = (0.0,) if number == rounds - 1 else (-DOUBT, DOUBT)
        orders = (sorted(scores, key=lambda values: scores[values].rank(z), reverse=True) for z in doubts)
        ranked = list(dict.fromkeys(values for row in zip_longest(*orders) for values in row))
        kept = -(-len(ranked) // 2)
        entrants, dropped = ranked[:kept], ranked[kept:] + dropped
    return entrants + dropped


def _evolve(scored: Scored, axes: list[Axis], steps: int, seed: int) -> list[tuple[Any, ...]]:
    """The best few that differential evolution finds."""
    whole = np.array([axis.values is not None for axis in axes])
    lowest, highest = np.array([axis.ends for axis in axes], float).T
    low, high, best = lowest, highest, None
    for number, (share, generations) in enumerate(STAGES):
        runs = int(min(MEMBERS * len(axes) * generations * (len(axes) + 1), share * steps // LEAST_STEPS))
        population = min(MEMBERS * len(axes), max(math.isqrt(runs), LEAST_POPULATION))
        if runs < 2 * population:
            needed = math.ceil(2 * LEAST_POPULATION * LEAST_STEPS / STAGES[0][0])
            raise ValueError(
                f"{steps:,} steps are too few for this search. Give {needed:,}, or better far more."
            )
        stage = _Stage(scored, axes, int(share * steps // runs), number)
        ranked = stage.run(low, high, whole, best, population, runs // population - 1, seed)
        best, leaders = ranked[0], np.array(ranked[:population])
        reach = np.maximum(np.abs(leaders - best).max(axis=0), NARROWEST * (highest - lowest))
        reach = np.where(whole, np.ceil(reach), reach)
        low, high = np.maximum(best - reach, lowest), np.minimum(best + reach, highest)
    return [stage.values(places) for places in ranked[:FINALISTS]]


class _Stage:
    """One run of differential evolution, on one set of random numbers, which makes each score a fixed number."""

    def __init__(self, scored: Scored, axes: list[Axis], length: int, number: int) -> None:
        self._scored, self._axes, self._length, self._number = scored, axes, length, number
        self._scores: dict[tuple[float, ...], Score] = {}

    def values(self, places: Any) -> tuple[Any, ...]:
        return tuple(axis.at(place) for axis, place in zip(self._axes, places, strict=True))

    def run(
        self, low: Any, high: Any, whole: Any, first: Any, population: int, generations: int, seed: int
    ) -> list[Any]:
        """All the places that were tried, from the best on."""
        from scipy.optimize import NonlinearConstraint, differential_evolution
        from scipy.stats import qmc

        spread = qmc.LatinHypercube(len(low), seed=seed).random(population)
        members = low - whole / 2 + spread * (high - low + whole)
        members[0] = members[0] if first is None else first
        try:
            differential_evolution(
                lambda places: -self._score(places).gain,
                list(zip(low, high, strict=True)),
                maxiter=generations,
                tol=0,
                seed=seed,
                polish=False,
                init=members,
                integrality=whole,
                constraints=NonlinearConstraint(lambda places: self._score(places).slack, 0, np.inf),
            )
        except _Escape as escape:
            raise escape.args[0] from None
        ranked = sorted(self._scores, key=lambda places: self._scores[places].rank(), reverse=True)
        return [np.array(places) for places in ranked]

    def _score(self, places: Any) -> Score:
        key = tuple(
            float(place if axis.values is None else round(place))
            for axis, place in zip(self._axes, places, strict=True)
        )
        if key not in self._scores:
            try:
                self._scores[key] = self._scored(self.values(key), self._length, self._number)
            except Exception as error:
                raise _Escape(error) from None
        return self._scores[key]


class _Escape(Exception):
    """Carries a rule's error past SciPy, which would put a message of its own in its place."""

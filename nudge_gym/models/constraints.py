"""The best policy whose measures keep to given levels.

At any prices, an ordinary solve of the reward plus the priced measures proves a ceiling on the gain. The best mixture
of the policies found so far gives the next prices. The final mixture becomes one policy, whose own evaluation proves
the floor.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from nudge_gym.models.errors import InfeasibleError, StartDependentGainError, warn
from nudge_gym.models.exact import randomised, rounding
from nudge_gym.models.exact.kernels import Indices, Vector
from nudge_gym.models.exact.optimum import optimise
from nudge_gym.models.exact.pricing import Column, PriceSearch
from nudge_gym.models.exact.problem import Problem, under_policy
from nudge_gym.models.exact.progress import Estimate
from nudge_gym.models.graph import state_graph
from nudge_gym.models.measures import amounts_of
from nudge_gym.models.smdp import SMDP
from nudge_gym.models.solution import Constrained, Deterministic, Level, Solution

MOST_LEVELS = 20
"""The search for prices slows with each constraint, and real questions have a few."""
MOST_CHECKED = 5
"""Deterministic policies that are checked from every start before the search for one is given up."""
SLIP = 1e-9
"""A measure meets its level if it is proved to come this near, as a share of its size."""
ROUGH_SLIP = 1e-7
"""A mixture that misses by less than this has inexact frequencies, not separate classes."""
APART = (
    "With these constraints the best gain depends on which set of states the process ends in, and no one policy "
    "is best. Name a start that can reach only one of them, or solve each as a model of its own."
)


class Proof(NamedTuple):
    """A policy's gain, with bounds from every start, and each constraint's excess."""

    gain: Estimate
    excess: list[Estimate]


def levels_of(model: SMDP, at_least: Any, at_most: Any) -> list[Level]:
    levels = []
    for name, given in ("at_least", at_least), ("at_most", at_most):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{name} must map measures to levels, such as {{'up': 0.95}}.")
        for measure, level in (given or {}).items():
            amounts_of(model, measure)
            if not (isinstance(level, Real) and math.isfinite(level)):
                raise ValueError(f"The level of {measure!r} must be a finite number, not {level!r}.")
            levels.append(Level(measure, name == "at_least", float(level)))
    if len(levels) > MOST_LEVELS:
        raise ValueError(f"{len(levels)} constraints are past the limit of {MOST_LEVELS}.")
    return levels


class ConstrainedSolve:
    """One call of ``solve`` with levels. With a start, only the states that it can reach take part."""

    def __init__(
        self,
        model: SMDP,
        levels: list[Level],
        minimize: bool,
        start: int | None,
        tolerance: float,
        budget: float,
    ) -> None:
        self.model, self.levels, self.minimize, self.start = model, levels, minimize, start
        self.sign = -1.0 if minimize else 1.0
        problem = Problem.of(model, minimize)
        excess = np.array([self._excess(level) for level in levels])
        self.states: Indices | slice = slice(None)
        if start is not None:
            reached = np.sort(breadth_first_order(state_graph(problem).astype(float), start)[0])
            self.states, problem = reached, problem.within(reached)
        self.search = PriceSearch(problem, excess[:, self.states].reshape(len(levels), -1), tolerance, budget)

    def _excess(self, level: Level) -> Vector:
        over = amounts_of(self.model, level.measure) - level.value * self.model.cost
        return over if level.at_least else -over

    def run(self, report: Callable[[float, float], None]) -> Solution:
        search = self.search
        search.report = report
        try:
            mixture = search.run()
            if not mixture.feasible:
                raise self._infeasible()
            mixture = search.settle_prices(mixture)
        except StartDependentGainError as error:
            numbers = np.arange(self.model.n_states)[self.states]
            raise StartDependentGainError(APART, [numbers[states] for states in error.classes]) from None
        prices = self.search.prices if not mixture.prices.any() else mixture.prices
        problem, elsewhere = search.problem, search.priced.policy
        columns, weights = randomised.active(search, mixture)
        taken = randomised.frequencies_of(problem, columns, weights)
        floor = mixture.value - max(search.plain.aim(mixture.value), ROUGH_SLIP * abs(mixture.value))
        fewer = randomised.thin(search, taken, elsewhere)
        for option in [fewer] if fewer is taken else [fewer, taken]:
            chances = randomised.as_policy(problem, option, elsewhere)
            if (proof := self._prove(chances, ROUGH_SLIP)) and proof.gain.high >= floor:
                if option is taken:
                    chances, proof = self._polish(columns, prices, chances, proof)
                return self._solution(chances, proof, prices, False)
        joined = randomised.join(search, fewer, elsewhere)
        if joined is not None and (
            proof := self._prove(chances := randomised.as_policy(problem, joined, elsewhere))
        ):
            warn(
                "The best gain needs time to be shared between sets of states that do not lead to each other. "
                "The policy crosses between them very rarely, so its averages hold only over a very long run. "
                "Take turns between those sets, or use the deterministic policy."
            )
            return self._solution(chances, proof, prices, True)
        raise StartDependentGainError(APART)

    def _polish(
        self, columns: list[Column], prices: Vector, chances: Vector, proof: Proof
    ) -> tuple[Vector, Proof]:
        """Iterative solvers give frequencies to about nine digits. Aim off by the excess that the proof found."""
        search, over = self.search, np.array([each.gain for each in proof.excess]) * (prices > 0)
        if prices @ np.abs(over) > search.plain.aim(proof.gain.gain) / 4:
            again = search.mix([replace(column, excess=column.excess + over) for column in columns])
            taken = randomised.frequencies_of(search.problem, columns, again.weights)
            closer = randomised.as_policy(search.problem, taken, search.priced.policy)
            if again.feasible and (better := self._prove(closer)):
                return closer, better
        return chances, proof

    def _prove(self, choices: Any, slip: float = SLIP) -> Proof | None:
        """``None`` unless the policy has one gain, and meets the levels, from every start."""
        search = self.search
        fixed, excess = search.problem.under(choices), []
        try:
            for level, terms in zip(self.levels, search.excess, strict=True):
                # The measure itself is evaluated: a gain of zero could not be found to a relative tolerance.
                own = under_policy(terms.reshape(fixed.n_states, -1), choices)
                size = abs(level.value) or float(np.abs(own).mean() / fixed.cost.mean())
                found = optimise(fixed.with_reward(own + size * fixed.cost), SLIP / 10).best
                if found.high < size * (1 - slip):
                    return None
                excess.append(replace(found, gain=found.gain - size, low=found.low - size * (1 - 2 * SLIP)))
            return Proof(optimise(fixed, max(search.tolerance / 4, 1e-14)).best, excess)
        except StartDependentGainError:
            return None

    def _solution(self, chances: Vector, proof: Proof, prices: Vector, joined: bool) -> Solution:
        search, sign = self.search, self.sign
        gain, low, high = proof.gain.gain, proof.gain.low, max(search.ceiling, proof.gain.gain)
        converged = high - low <= search.plain.aim(gain) and all(each.low >= 0 for each in proof.excess)
        interval = (low + 0.0, high + 0.0) if sign > 0 else (-high + 0.0, -low + 0.0)
        if not converged and not joined:
            warn(
                f"The gain is only proved to lie in [{interval[0]:.12g}, {interval[1]:.12g}]"
                + (
                    "."
                    if all(each.low >= 0 for each in proof.excess)
                    else ", and the levels are not proved to hold."
                )
            )
        deterministic = self._deterministic(chances, gain)
        if deterministic is None:
            warn(
                "No policy was found that meets the levels without randomising. "
                "The likeliest action of each state does not meet them: use the probabilities."
            )
        by_name = dict.fromkeys((level.measure for level in self.levels), 0.0)
        for level, price in zip(self.levels, prices.tolist(), strict=True):
            by_name[level.measure] += price
        every = self._everywhere(
            chances, (self.model.fallback[:, None] == np.arange(self.model.n_actions)) * 1.0
        )
        priced = search.problem.with_reward(search.reward_at(search.prices))
        return Solution(
            sign * gain + 0.0,
            interval,
            every.argmax(axis=1) if deterministic is None else deterministic.policy,
            self._everywhere(
                sign * search.priced.relative_to_first()[0] + 0.0, np.full(self.model.n_states, np.nan)
            ),
            converged,
            ", ".join(["pricing", *search.methods]),
            search.iterations,
            self.model,
            self.minimize,
            start=self.start,
            _constrained=Constrained(
                self.levels, every, by_name, deterministic, self.states, priced, search.priced
            ),
        )

    def _deterministic(self, chances: Vector, best: float) -> Deterministic | None:
        found: tuple[Indices, float] | None = chances.argmax(axis=1), best
        if np.count_nonzero(chances) > len(chances):
            policies = islice(rounding.candidates(self.search, chances), MOST_CHECKED)
            found = next(((each, proof.gain.gain) for each in policies if (proof := self._prove(each))), None)
        if found is None:
            return None
        policy = self._everywhere(found[0], self.model.fallback)
        return Deterministic(
            policy, self.sign * found[1] + 0.0, max(best - found[1], 0.0), self.model, self.start
        )

    def _everywhere(self, values: Any, elsewhere: Any) -> Any:
        elsewhere[self.states] = values
        return elsewhere

    def _infeasible(self) -> InfeasibleError:
        """Name the levels that are out of reach alone or, failing that, beside the others."""
        search, everyone = self.search, range(len(self.levels))
        for together in False, True:
            best, sentences = {}, []
            for number, level in enumerate(self.levels):
                others = [other for other in everyone if other != number and together]
                reached = self._reach(number, others)
                if reached is not None and (
                    reached < level.value if level.at_least else reached > level.value
                ):
                    best[level.measure] = reached
                    beside = f" with {' and '.join(str(self.levels[other]) for other in others)}" * together
                    extreme = "most" if level.at_least else "least"
                    sentences.append(
                        f"{level} cannot be met{beside}: the {extreme} that can be is {reached:.10g}."
                    )
            if best:
                return InfeasibleError(" ".join(sentences), best)
        mixture = search.mix(search.columns)
        excess = mixture.weights @ np.array([column.excess for column in search.columns])
        near = [
            level._replace(value=level.value + (1 if level.at_least else -1) * min(float(over), 0.0))
            for level, over in zip(self.levels, excess, strict=True)
        ]
        message = (
            f"{' and '.join(map(str, self.levels))} cannot be met together, even without any one of them. "
            f"These can: {', '.join(map(str, near))}."
        )
        return InfeasibleError(message, {level.measure: level.value for level in near})

    def _reach(self, number: int, others: list[int]) -> float | None:
        """The best of one measure while the ``others`` keep their levels, if they can."""
        search, level = self.search, self.levels[number]
        sign = 1.0 if level.at_least else -1.0
        problem = search.problem.with_reward(
            sign * amounts_of(self.model, level.measure)[self.states].ravel()
        )
        if not others:
            return sign * optimise(problem, search.tolerance).best.gain + 0.0
        mixture = PriceSearch(problem, search.excess[others], search.tolerance).run()
        return sign * mixture.value + 0.0 if mixture.feasible else None

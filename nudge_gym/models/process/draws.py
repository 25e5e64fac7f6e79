"""The ``rng`` of a step. Its samplers are plain Python, which the compiler translates too, so both draw alike.

All the numbers of one step come from its key. Each sampler but ``gamma`` and ``beta`` takes one uniform number and
rises with it, so two policies that are given the same keys meet much the same luck.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special.cython_special import gammaln, ndtri

GOLDEN, FIRST_FACTOR, SECOND_FACTOR = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
"""The constants of SplitMix64 (Steele, Lea and Flood 2014)."""
ALL_BITS = 2**64 - 1
SEQUENCES = (tuple, list, range, np.ndarray)
SUM_TOLERANCE = 1e-6
"""Probabilities that sum this close to 1, as in single precision, are rescaled without a word."""
DEVIATIONS, MARGIN = 9, 12
"""No count is drawn this many standard deviations, and this margin, below its mean: the chance is under 1e-18."""
NEGLIGIBLE = 1e-18
"""Nor is one drawn from beyond where the chances fall under this."""
LARGEST_MEAN = 1e9
"""A count takes time in proportion to its standard deviation, and beyond this its chances lose their digits."""

Keys = NDArray[np.uint64]


def mixed(keys: Keys, counters: Any) -> Keys:
    """New keys that are as good as independent, for each key and each whole number."""
    z = keys + (np.atleast_1d(counters).astype(np.uint64) + np.uint64(1)) * np.uint64(GOLDEN)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(FIRST_FACTOR)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(SECOND_FACTOR)
    return z ^ (z >> np.uint64(31))


def streams_of(seed: Any, copies: int) -> Keys:
    """A key for each copy. The key of its step at a time is ``mixed(streams, time)``."""
    return mixed(
        np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64), np.arange(copies)
    )


class Draws:
    """Random numbers, under the names and arguments of NumPy's ``Generator``."""

    def __init__(self, key: int = 0) -> None:
        self._key = key

    def __getattr__(self, name: str) -> Any:
        known = ", ".join(each for each in vars(Draws) if not each.startswith("_"))
        raise AttributeError(f"The rng of a step has no {name!r}. It has {known}.")

    def random(self, size: Any = None) -> Any:
        return self._random() if size is None else _each(self._random, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _each(lambda low, high: low + (high - low) * self._random(), size, low, high)

    def integers(self, low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False) -> Any:
        def one(low: Any, high: Any) -> Any:
            if not int(low) < int(high) + endpoint:
                raise ValueError(f"rng.integers has nothing to draw from {low} to {high}.")
            return int(low) + self._below(int(high) + endpoint - int(low))

        return _each(one, size, 0, low) if high is None else _each(one, size, low, high)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        options = a if isinstance(a, SEQUENCES) else range(a)
        if not len(options) or (p is not None and len(p) != len(options)):
            raise ValueError("rng.choice needs some options, and as many chances in p as there are options.")
        if replace or size is None:
            return _each(lambda: options[self._below(len(options)) if p is None else self._pick(p)], size)
        weights, taken = [1.0] * len(options) if p is None else list(p), []
        for _ in range(size):
            total = sum(weights)
            if not total > 0:
                raise ValueError(f"rng.choice cannot take {size} without replacement.")
            place = self._pick([weight / total for weight in weights])
            weights[place] = 0.0
            taken.append(options[place])
        return np.array(taken)

    def permutation(self, x: Any) -> Any:
        return self.choice(x, len(x) if isinstance(x, SEQUENCES) else x, replace=False)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        def one(mean: Any) -> Any:
            if not 0 <= mean <= LARGEST_MEAN:
                raise ValueError(f"rng.poisson needs a mean from 0 to {LARGEST_MEAN:g}, not {mean}.")
            return self._poisson(float(mean))

        return _each(one, size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def one(n: Any, p: Any) -> Any:
            if not (0 <= n <= LARGEST_MEAN and n == int(n) and 0 <= p <= 1):
                raise ValueError(
                    f"rng.binomial needs a count up to {LARGEST_MEAN:g} and a chance, not {n}, {p}."
                )
            return self._binomial(int(n), float(p))

        return _each(one, size, n, p)

    def multinomial(self, n: Any, pvals: Any) -> Any:
        check_chances(pvals)
        counts, rest = [], 1.0
        for chance in pvals[:-1]:
            counts.append(self.binomial(n, min(chance / rest, 1.0) if rest > 0 else 0.0))
            n, rest = n - counts[-1], rest - chance
        return np.array([*counts, n])

    def geometric(self, p: Any, size: Any = None) -> Any:
        def one(p: Any) -> Any:
            if not 0 < p <= 1:
                raise ValueError(f"rng.geometric needs a chance above 0, and at most 1, not {p}.")
            return self._geometric(float(p))

        return _each(one, size, p)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(lambda loc, scale: loc + _spread(scale) * ndtri(self._real("normal")), size, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(size=size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        def one(mean: Any, sigma: Any) -> float:
            return math.exp(mean + _spread(sigma) * ndtri(self._real("lognormal")))

        return _each(one, size, mean, sigma)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(lambda scale: -_spread(scale) * math.log(1 - self._real("exponential")), size, scale)

    def standard_exponential(self, size: Any = None) -> Any:
        return self.exponential(size=size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return _each(lambda a: math.pow(-math.log(1 - self._real("weibull")), 1 / _spread(a)), size, a)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        def one(left: Any, mode: Any, right: Any) -> float:
            if not (left <= mode <= right and left < right):
                raise ValueError(f"rng.triangular needs rising numbers, not {left}, {mode}, {right}.")
            u, width = self._real("triangular"), right - left
            if u * width < mode - left:
                return left + math.sqrt(u * width * (mode - left))
            return right - math.sqrt((1 - u) * width * (right - mode))

        return _each(one, size, left, mode, right)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(lambda shape, scale: _spread(scale) * self._gamma(shape, "gamma"), size, shape, scale)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        def one(a: Any, b: Any) -> float:
            first = self._gamma(a, "beta")
            return first / (first + self._gamma(b, "beta"))

        return _each(one, size, a, b)

    def _gamma(self, shape: Any, name: str) -> float:
        """The method of Marsaglia and Tsang (2000)."""
        shape = _spread(shape)
        if not shape:
            return 0.0
        shrink = math.pow(self._real(name), 1 / shape) if shape < 1 else 1.0
        d = shape + (shape < 1) - 1 / 3
        while True:
            x, u = ndtri(self._real(name)), self._real(name)
            root = 1 + x / math.sqrt(9 * d)
            v = root * root * root
            if v > 0 and math.log(u) < x * x / 2 + d - d * v + d * math.log(v):
                return shrink * d * v

    # A walk through every outcome replaces the methods from here on, and compiled code the last two.

    def _random(self) -> Any:
        return self._uniform()

    def _real(self, _name: str) -> float:
        """A uniform number for the continuous distribution of this name."""
        return self._uniform()

    def _below(self, count: int) -> int:
        return int(self._uniform() * count)

    def _pick(self, chances: Any) -> int:
        return self._invert(_pick_at, chances)

    def _poisson(self, mean: float) -> int:
        return self._invert(_poisson_at, mean)

    def _binomial(self, n: int, p: float) -> int:
        return self._invert(_binomial_at, n, p)

    def _geometric(self, p: float) -> int:
        return self._invert(_geometric_at, p)

    def _invert(self, quantile: Callable[..., int], *parameters: Any) -> int:
        return quantile(self._uniform(), *parameters)

    def _uniform(self) -> float:
        """Strictly between 0 and 1."""
        z = self._key = (self._key + GOLDEN) & ALL_BITS
        z = (z ^ (z >> 30)) * FIRST_FACTOR & ALL_BITS
        z = (z ^ (z >> 27)) * SECOND_FACTOR & ALL_BITS
        return (((z ^ (z >> 31)) >> 12) + 0.5) * 2.0**-52


def _each(draw: Callable[..., Any], size: Any, *parameters: Any) -> Any:
    """One draw, or an array of them if there is a size or a parameter is a sequence."""
    for parameter in parameters:
        if size is None and isinstance(parameter, SEQUENCES):
            size = len(parameter)
    return draw(*parameters) if size is None else _many(draw, size, parameters)


def _many(draw: Callable[..., Any], size: Any, parameters: Any) -> Any:
    if isinstance(size, tuple) and len(size) > 1:
        return np.array([_many(draw, size[1:], parameters) for _ in range(size[0])])
    count = size[0] if isinstance(size, tuple) else size
    columns = [each if isinstance(each, SEQUENCES) else [each] * count for each in parameters]
    return np.array([draw(*row[1:]) for row in zip(range(count), *columns, strict=True)])


def _spread(value: Any) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(f"The scale or shape of a draw is {value}. It must be finite, and not negative.")
    return float(value)


def check_chances(chances: Any) -> float:
    """Their sum, which must be nearly 1."""
    total, sound = 0.0, True
    for chance in chances:
        total, sound = total + float(chance), sound & bool(chance >= 0)
    if not (sound and abs(total - 1) <= SUM_TOLERANCE):
        raise ValueError(f"The chances {chances} must sum to 1, and none may be negative.")
    return total


def _pick_at(u: float, chances: Any) -> int:
    level, below, place = u * check_chances(chances), 0.0, 0
    for chance in chances:
        below += float(chance)
        place += below <= level
    return place


def least_count(mean: float, variance: float) -> int:
    return max(int(mean - DEVIATIONS * math.sqrt(variance)) - MARGIN, 0) if mean > MARGIN else 0


def poisson_chance(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - gammaln(count + 1.0) if count else -mean)


def binomial_chance(count: int, n: int, p: float) -> float:
    """For a chance strictly between 0 and 1."""
    ways = gammaln(n + 1.0) - gammaln(count + 1.0) - gammaln(n - count + 1.0) if count else 0.0
    return math.exp(ways + count * math.log(p) + (n - count) * math.log1p(-p))


def _poisson_at(u: float, mean: float) -> int:
    count = least_count(mean, mean)
    total = chance = poisson_chance(count, mean)
    while total <= u and (count < mean or chance > NEGLIGIBLE):
        count += 1
        chance *= mean / count
        total += chance
    return count


def _binomial_at(u: float, n: int, p: float) -> int:
    if p == 0 or p == 1:
        return n if p else 0
    count, odds = least_count(n * p, n * p * (1 - p)), p / (1 - p)
    total = chance = binomial_chance(count, n, p)
    while total <= u and count < n and (count < n * p or chance > NEGLIGIBLE):
        count += 1
        chance *= odds * (n - count + 1) / count
        total += chance
    return count


def _geometric_at(u: float, p: float) -> int:
    return 1 if p == 1 else 1 + int(math.log(1 - u) / math.log1p(-p))

"""From a running policy to an estimate: the warm-up, the measures in ``info``, and reasons for doubt."""

import math
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nudge_gym.agents.settings import whole_number
from nudge_gym.core.costs import as_number
from nudge_gym.core.estimate import time_limit_caveat
from nudge_gym.wrappers.statistics import GainStatistics
from nudge_gym.wrappers.streams import StreamStatistics

WARM_UP_SHARE = 0.2
"""Steps that are taken first and not measured, as a share of those that are."""
DRIFT_ERRORS = 4.0
"""Two halves of a settled run differ by this many standard errors less than once in a thousand."""
LEAST_DRIFT = 0.01
"""A smaller share of the gain is rounding, or where a periodic process happened to stop."""
SHORTEST_HALF = 500
"""Fewer steps give an error too rough to judge a drift by."""


class Meter:
    """Each entry of ``info["measures"]`` over the cost, in the same batches as the gain.

    A step that leaves a name out has accrued none of it.
    """

    def __init__(self, streams: int | None = None) -> None:
        self._blank: Any = GainStatistics() if streams is None else StreamStatistics(streams)
        """The costs so far with no amounts, from which a name that comes late starts."""
        self._named: dict[str, Any] = {}
        self._zero: Any = 0.0 if streams is None else np.zeros(streams)

    def add(self, amounts: Mapping[str, Any], cost: Any) -> None:
        """One step of the only stream, or arrays with one step of each."""
        for name in amounts:
            if name not in self._named:
                self._named[name] = deepcopy(self._blank)
        for name, statistics in self._named.items():
            statistics.add(amounts.get(name, self._zero), cost)
        self._blank.add(self._zero, cost)

    def add_one(self, info: Mapping[str, Any]) -> None:
        self.add(_amounts(info), info["cost"])

    def add_each(self, infos: Sequence[Mapping[str, Any]]) -> None:
        """One step of an SB3 ``VecEnv``."""
        rows = [_amounts(info) for info in infos]
        names = dict.fromkeys(name for row in rows for name in row)
        amounts = {name: np.array([row.get(name, 0.0) for row in rows]) for name in names}
        self.add(amounts, np.array([info["cost"] for info in infos]))

    def add_vector(self, infos: Mapping[str, Any]) -> None:
        """One step of a Gymnasium vector environment. A worker that has ended may report under ``final_info``."""
        amounts: dict[str, Any] = {}
        costs = self._zero
        for home in (infos, infos.get("final_info", {})):
            if "original_reward" in home:
                stepped, measures = home["_original_reward"], home.get("measures", {})
                costs = np.where(stepped, home["cost"], costs)
                for name, values in measures.items() if isinstance(measures, Mapping) else ():
                    if not (name.startswith("_") and name[1:] in measures):
                        amounts[name] = np.where(stepped, values, amounts.get(name, self._zero))
        self.add(amounts, costs)

    def results(self) -> dict[str, GainStatistics]:
        found = {
            name: each.pooled() if isinstance(each, StreamStatistics) else each
            for name, each in self._named.items()
        }
        for name, statistics in found.items():
            if not math.isfinite(statistics.total_reward):
                raise ValueError(f'info["measures"][{name!r}] must be a finite number at every step.')
        return found


def _amounts(info: Mapping[str, Any]) -> dict[str, float]:
    measures = info.get("measures")
    return (
        {name: as_number(amount) for name, amount in measures.items()}
        if isinstance(measures, Mapping)
        else {}
    )


Stretch = Callable[[int, Meter | None], GainStatistics]
"""Takes so many more steps in each copy of the environment, and returns their statistics."""


@dataclass(frozen=True)
class GainEstimate:
    """A measured gain, its confidence interval and standard error, and the steps that were measured."""

    gain: float
    interval: tuple[float, float]
    error: float
    steps: int
    measures: dict[str, "GainEstimate"] = field(default_factory=dict, hash=False)
    """For each name in ``info["measures"]``, its amount per unit cost."""

    def __float__(self) -> float:
        return self.gain


def measure(
    running: AbstractContextManager[Stretch],
    model: Any,
    steps: int,
    copies: int | None,
    warm_up: int | None,
    confidence: float = 0.95,
) -> tuple[GainEstimate, str | None]:
    """The estimate, and why it may be wrong. ``copies`` is None for an environment that is no vector."""
    rounds, meter = steps // (copies or 1), Meter(copies)
    warm_up = int(WARM_UP_SHARE * rounds) if warm_up is None else whole_number(warm_up, "warm_up", 0)
    with _random_state_kept(model), running as run:
        run(warm_up, None)
        statistics, drift = _in_halves(lambda half: run(half, meter), rounds)
    if statistics.total_cost == 0:
        raise ValueError(f"The policy's {statistics.steps:,} steps cost nothing, so it has no gain.")

    def estimate(of: GainStatistics, measures: dict[str, GainEstimate]) -> GainEstimate:
        return GainEstimate(of.gain, of.interval(confidence), of.error, statistics.steps, measures)

    # If reward per cost never varies, resets cannot have changed it.
    cut = time_limit_caveat(statistics.time_limits, statistics.episodes) if statistics.error else None
    return estimate(
        statistics, {name: estimate(each, {}) for name, each in meter.results().items()}
    ), cut or drift


@contextmanager
def _random_state_kept(model: Any) -> Iterator[None]:
    """SB3 explores and samples batches with the global generators, and with its action space's."""
    explorer = model and model.action_space.np_random.bit_generator
    explorer_state = explorer and explorer.state
    torch = sys.modules.get("torch")
    states = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        if explorer:
            explorer.state = explorer_state
        if torch:
            torch.set_rng_state(states[2])


def _in_halves(run: Callable[[int], GainStatistics], rounds: int) -> tuple[GainStatistics, str | None]:
    """The statistics of so many rounds, and a warning if their two halves disagree."""
    first, second = run(rounds // 2), run(rounds - rounds // 2)
    whole = GainStatistics.pooled([first, second])
    least = max(DRIFT_ERRORS * math.hypot(first.error, second.error), LEAST_DRIFT * abs(whole.gain))
    if first.steps < SHORTEST_HALF or not abs(first.gain - second.gain) > least:
        return whole, None
    return whole, (
        f"The gain was {first.gain:.4g} in the first half of the measurement and {second.gain:.4g} in the second, so "
        "the process has not settled, and the interval is too narrow. Give more steps or a longer warm_up. A queue "
        "that the policy lets grow never settles."
    )

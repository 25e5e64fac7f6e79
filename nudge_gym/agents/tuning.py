"""The best parameters of a user's rule, by simulation."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nudge_gym.sampling.comparison import Bench, seeds_of
from nudge_gym.core.batches import LEAST_WARM_UP
from nudge_gym.core.checks import whole_number
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import GainEstimate, Sums
from nudge_gym.models.errors import InfeasibleError
from nudge_gym.models.process.simulator import UnknownActionError
from nudge_gym.models.process.statement import Process
from nudge_gym.models.status import status_line
from nudge_gym.sampling.paired import compared
from nudge_gym.sampling.process import Bound
from nudge_gym.search.prices import HOW_TO_REPORT, Limit, limits_of
from nudge_gym.search.tuning import Axis, Parameters, Score, Tried, axes_of, search

if TYPE_CHECKING:
    import pandas as pd

FRESH_SHARE = 0.1
"""The share of the budget that measures the winner, after the search."""
CANDIDATES = 5
"""The default budget is this many times that of one policy in ``compare_policies``."""
MOST_PARAMETERS = 20
"""The runs that the search needs grow as the square of this."""
EDGE = 0.01
"""A real value that is within this share of its range from an end is at the edge."""
FRESH_RUN = 10**6
"""The number of the run that measures the winner. No round of the search comes near it."""


@dataclass(frozen=True)
class Tuned:
    """What ``tune`` found."""

    parameters: dict[str, Any]
    """The best value of each."""
    policy: Callable[[Any], Any]
    """The rule with those values."""
    estimate: GainEstimate
    """Its gain and measures, on samples that had no part in the search."""
    caveats: tuple[str, ...]
    """Why the answer may be wrong. They are also warnings."""
    tried: "pd.DataFrame" = field(repr=False, compare=False)
    """Each candidate's parameters, and the ``gain`` and ``steps`` of its last run, from the best on. The runs that
    chose the winner flatter it, and those of different lengths had different luck."""


def tune(
    task: Any,
    rule: Callable[..., Any],
    parameters: Mapping[str, Any],
    steps: int | None = None,
    *,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    seed: int | None = None,
    cost: Cost | None = None,
    minimize: bool = False,
    progress: bool | None = None,
) -> Tuned:
    """Find the parameters with which a rule earns the most per unit cost.

    All candidates meet the same random numbers, and poor ones are dropped early.

    >>> from nudge_gym import Process
    >>> def day(stock, order, rng):
    ...     left = stock + order - rng.poisson(5)
    ...     return max(left, 0), -max(left, -4 * left)
    >>> def base_stock(stock, level):
    ...     return max(level - stock, 0)
    >>> tune(Process.from_step(0, range(16), day), base_stock, {"level": range(16)}, seed=0).parameters
    {'level': 7}

    Args:
        task: As ``env`` for ``evaluate_gain``.
        rule: ``rule(state, **parameters)`` gives an action's label on a process. On an environment it goes from an
            observation to an action.
        parameters: For each name, a range or a list of numbers, or a ``(low, high)`` tuple for any real number
            between the two. The search is meant for up to ten, and takes at most 20.
        steps: The budget for all candidates together. By default 50 million for a compiled rule on a process, and
            otherwise 500,000.
        at_least: The least level of some measures, per unit cost, or as a share such as ``"served/arrived"``.
        at_most: The highest level of some measures.
        seed: Decides the random numbers and the search.
        cost: As for ``evaluate_gain``.
        minimize: The reward is an expense.
        progress: Whether to show it on standard error. By default, on a terminal.

    Raises:
        InfeasibleError: If no candidate keeps to the limits.
    """
    axes, limits, seeds = axes_of(parameters), limits_of(at_least, at_most), seeds_of(seed)
    _check_rule(rule, list(axes))
    bench, sign, refused = Bench(task, cost), -1 if minimize else 1, dict[tuple[Any, ...], Exception]()
    if steps is None:
        steps = CANDIDATES * bench.budget(
            Bound(rule, {name: axis.at(axis.ends[0]) for name, axis in axes.items()})
        )
    budget, spent = whole_number(steps, "steps", 1), 0
    with status_line(progress) as show:

        def score(values: Parameters, length: int, number: int) -> Score:
            nonlocal spent
            show(f"Tuning: {spent / budget:.0%}")
            spent += length
            try:
                sums = bench.run(Bound(rule, values), length, seeds(number))[0].after(LEAST_WARM_UP)
            except UnknownActionError as error:
                refused[tuple(values.values())] = error
                return Score(-math.inf, -math.inf)
            except Exception as error:
                error.add_note(f"This happened for {Bound(rule, values)}.")
                raise
            return _score(sums, sign, limits)

        tried = search(score, parameters, int((1 - FRESH_SHARE) * budget), seeds(FRESH_RUN + 1))
    best = Bound(rule, tried[0].parameters, minimize, isinstance(task, Process))
    if error := refused.get(tuple(best.parameters.values())):
        reals = [name for name, axis in axes.items() if axis.values is None]
        hint = f" A pair makes {reals[0]} a real number; for whole ones, give a range." if reals else ""
        raise ValueError(f"Every candidate named an action that does not exist. {error}{hint}")
    sums, remarks = bench.run(best, int(FRESH_SHARE * budget), seeds(FRESH_RUN))
    estimate = compared([sums])[0].estimate
    caveats = (
        *_limit_caveats(limits, estimate.sums, tried[0], best),
        *_search_caveats(axes, tried, refused),
        *estimate.caveats,
        *remarks,
    )
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=2)
    return Tuned(dict(best.parameters), best, estimate, caveats, _frame(tried, sign))


def _check_rule(rule: Any, names: list[str]) -> None:
    if not callable(rule):
        raise TypeError(f"rule must be a function of a state and some parameters, not {rule!r:.80}.")
    if len(names) > MOST_PARAMETERS:
        raise ValueError(f"{len(names)} parameters are past the limit of {MOST_PARAMETERS}.")
    try:
        inspect.signature(rule).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(
            f"The rule must take a state and then {', '.join(map(str, names))}: {error}."
        ) from None


def _score(sums: Sums, sign: int, limits: list[Limit]) -> Score:
    """The slack of each limit is a share of its level, so that measures in different units can be compared."""
    if not sums.costs.any():
        return Score(-math.inf, -math.inf)
    slacks = []
    for limit in limits:
        found, unit = limit.among(sums.measures, HOW_TO_REPORT).level_in(sums), abs(limit.level) or 1.0
        slack = limit.sign * (limit.level - found.gain)
        slacks.append((-math.inf, 0.0) if math.isnan(slack) else (slack / unit, found.error / unit))
    return Score(sign * sums.gain, *min(slacks, default=()))


def _limit_caveats(limits: list[Limit], sums: Sums, winner: Tried, best: Bound) -> list[str]:
    caveats = []
    for limit in limits:
        found = limit.among(sums.measures, HOW_TO_REPORT).level_in(sums)
        most = max(limit.sign * (limit.level - end) for end in found.interval)
        shown = f"{found.gain:.4g}, in [{found.interval[0]:.4g}, {found.interval[1]:.4g}]"
        if most < 0 and winner.score.slack < 0:
            raise InfeasibleError(
                f"No parameters that were tried keep {limit}. The nearest, {best}, gives {shown}. Widen the "
                "ranges, or ease the limit.",
                {limit.name: found.gain},
            )
        if not limit.sign * (limit.level - found.gain) >= 0:
            caveats.append(
                f"Fresh samples do not show that the rule keeps {limit}: they give {shown}. Give more steps, or "
                "tighten the limit a little."
            )
    return caveats


def _search_caveats(axes: dict[str, Axis], tried: list[Tried], refused: dict[Any, Exception]) -> list[str]:
    caveats = []
    for name, axis in axes.items():
        value, (low, high) = tried[0].parameters[name], map(axis.at, axis.ends)
        near = EDGE * (high - low) if axis.values is None else 0
        if min(value - low, high - value) <= near and (axis.values is None or len(axis.values) > 2):
            caveats.append(
                f"The best {name}, {value:g}, is at the edge of its range, {low:g} to {high:g}. A better one may lie "
                "beyond it."
            )
    if refused:
        values, error = next(iter(refused.items()))
        example = ", ".join(f"{name}={value:g}" for name, value in zip(axes, values, strict=True))
        caveats.append(
            f"{len(refused):,} candidate(s) were dropped, since the rule named an action that does not exist. With "
            f"{example}: {error} Make the rule keep to them."
        )
    return caveats


def _frame(tried: list[Tried], sign: int) -> "pd.DataFrame":
    import pandas as pd

    scores = [
        (sign * each.score.gain if each.score.gain > -math.inf else math.nan, each.steps) for each in tried
    ]
    parts = pd.DataFrame([each.parameters for each in tried]), pd.DataFrame(scores, columns=["gain", "steps"])
    return pd.concat(parts, axis=1)

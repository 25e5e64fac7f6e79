"""Whether one policy is better than another, by running both on the same random numbers."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from nudge_gym.core.batches import student
from nudge_gym.core.checks import whole_number
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import UNSTABLE, Sums
from nudge_gym.models.process.runs import copies_for
from nudge_gym.models.process.statement import Process
from nudge_gym.models.status import status_line
from nudge_gym.sampling.cycles import shortness
from nudge_gym.sampling.evaluation import USUAL_CYCLES, Runnable, own_cost
from nudge_gym.sampling.paired import Paired, compared, seeded_run
from nudge_gym.sampling.policies import minimizes, opened
from nudge_gym.sampling.reward_checks import CANCELS, EXPENSE_AS_COST, cancels, is_expense
from nudge_gym.sampling.rules import RulePolicy
from nudge_gym.sampling.tasks import as_source

if TYPE_CHECKING:
    import pandas as pd

COMPILED_STEPS, PLAIN_STEPS = 10**7, 10**5
"""The default budgets: about a second's work for a compiled rule, and for any other policy."""
MOST_SECONDS = 20.0
"""A compiled step that is too slow for the first within this time of one core gets fewer."""
PILOT_SHARE, LEAST_PILOT, LONGEST = 0.003, 10**4, 100
"""Towards a tolerance, the first run takes this share of the default budget, and all at most this many times it."""
MARGIN = 1.1
"""Each attempt aims at this many times the steps that seem needed, so that few more follow."""
MOST_POOLED, MOST_GROWTH = 3, 100
"""Where at most the first number of times the steps are needed, further copies join those that have run. Otherwise a
longer run replaces them, by at most the second factor, since a short run can tell no more."""
UNDERSHOOT = 0.75
"""That longer run aims short, since a variance from 32 batches is good to a quarter, and copies can still join it."""
OWN_COLUMNS = "gain", "low", "high", "difference", "difference_low", "difference_high", "verdict", "caveats"


class Bench(Runnable):
    """A task on which any policy can be run from a seed."""

    def __init__(
        self, task: Any, cost: Cost | None, deterministic: bool = True, period: float | None = None
    ) -> None:
        super().__init__(task, cost, period)
        self._deterministic = deterministic
        self.cycle: float = 1
        """The steps of a cycle, of which the runs are to hold whole ones."""
        self.looks_like_expense = True
        """Whether every step of every run so far cost minus its reward."""

    def run(self, policy: Any, steps: int, seed: int) -> tuple[Sums, tuple[str, ...]]:
        """The sums, and the source's remarks."""
        with self._following(policy, seed, copies_for(steps)) as (follower, source):
            may_be_expense = source.checks.may_be_expense
            source.checks.may_be_expense = False  # One policy may earn just that, and another more.
            sums = seeded_run(follower, source, steps, seed, self.cycle)
            self.looks_like_expense &= may_be_expense and is_expense(sums)
            sums.distinct = source.checks.distinct()
            return sums, (*source.remarks(), *shortness(source, sums.length // 2, self.cycle))

    def widen(self, policy: Any, sums: Sums, copies: int, seed: int) -> Sums:
        """The sums with this many further copies, or for an environment with as many as it has."""
        with self._following(policy, seed, copies) as (follower, source):
            return sums.beside(
                seeded_run(
                    follower, source, (sums.length + (self.cycle > 1)) * source.copies, seed, self.cycle
                )
            )

    def budget(self, policy: Any) -> int:
        with self._following(policy, 0, 1) as (follower, _):
            if not (isinstance(follower, RulePolicy) and follower.loop.is_compiled(follower.values)):
                return PLAIN_STEPS
            affordable = MOST_SECONDS * follower.loop.pace(follower.values)
        # A power of ten, so that a change in the machine's speed seldom changes a seeded run.
        return min(COMPILED_STEPS, 10 ** max(int(math.log10(affordable)), 3))

    def _following(self, policy: Any, seed: int, copies: int) -> Any:
        return self.following(policy, seed, copies, self._deterministic)


def seeds_of(seed: int | None) -> Callable[[int], int]:
    """A seed for each numbered run. They lie far apart, since a vector environment counts up from its seed."""
    root = np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0)).entropy
    return lambda number: int(np.random.SeedSequence(root, spawn_key=[number]).generate_state(1)[0] >> 2)


def compare_policies(
    task: Any,
    policies: Mapping[Any, Any] | Sequence[Any],
    steps: int | None = None,
    *,
    tolerance: float | None = None,
    seed: int | None = None,
    cost: Cost | None = None,
    minimize: bool | None = None,
    deterministic: bool = True,
    confidence: float = 0.95,
    period: float | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Run some policies on the same random numbers, and say how each differs from the first.

    >>> from nudge_gym import Process
    >>> def day(stock, order, rng):
    ...     left = stock + order - rng.poisson(5)
    ...     return max(left, 0), -max(left, -4 * left)
    >>> shop = Process.from_step(0, range(11), day)
    >>> rules = {"today": lambda stock: 6 - stock, "new": lambda stock: 7 - stock}
    >>> compare_policies(shop, rules, steps=10**6, seed=0).verdict["new"]
    'better'

    Args:
        task: As ``env`` for ``evaluate_gain``.
        policies: A mapping from names to policies, or a list. Each is as for ``evaluate_gain``.
        steps: The steps of each policy, warm-up included. By default ten million if all are compiled rules on a
            process, or fewer if those would take over 20 s, and otherwise 100,000. With a tolerance it
            is the limit, by default 100 times that.
        tolerance: Go on until no interval of a difference is wider. For one policy, that of
            its gain.
        seed: Decides the random numbers.
        cost: As for ``evaluate_gain``.
        minimize: The reward is an expense, so a lower gain is better. By default as the policies were made: an agent,
            a solution, advice and a tuned rule all know.
        deterministic: Passed to ``predict``.
        confidence: The level of each interval on its own.
        period: As for ``evaluate_gain``.
        progress: Whether to show it on standard error. By default, on a terminal.

    Returns:
        A row for each policy: ``gain``, ``low`` and ``high``; ``difference``, ``difference_low`` and
        ``difference_high`` against the first; each measure, with its ``_low`` and ``_high``; the ``verdict``, which is
        "baseline", "better", "worse", "cannot tell" or "unstable"; and the ``caveats``, which are also warnings.
        ``attrs`` has the ``steps`` of the run, and how many of them were ``warm_up``.
    """
    named = {name: opened(policy) for name, policy in _named(policies).items()}
    minimize = minimizes(named.values(), minimize)
    student(2, confidence)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")
    most = None if steps is None else whole_number(steps, "steps", 1)
    cost = _common_cost(task, named) if cost is None else cost
    seeds = seeds_of(seed)
    bench = Bench(task, cost, deterministic, period)
    [bench.cycle] = _each(
        dict([next(iter(named.items()))]), lambda _, first: bench.cycle_under(first, seeds(0))
    )
    usual = most if most and tolerance is None else min(_each(named, lambda _, policy: bench.budget(policy)))
    usual = usual if most else max(usual, math.ceil(USUAL_CYCLES * bench.cycle))
    most = most or usual * (1 if tolerance is None else LONGEST)
    first = most if tolerance is None else min(max(int(PILOT_SHARE * usual), LEAST_PILOT), most)
    with status_line(progress) as show:
        runs, remarks, results = _trials(
            bench, named, (first, usual, most), tolerance, seeds, confidence, show
        )
    if bench.looks_like_expense:
        raise ValueError(EXPENSE_AS_COST)
    if not any(remarks) and len(runs) > 1 and all(map(cancels, runs)):
        remarks = [(CANCELS,)] * len(runs)
    table = _table(list(named), results, remarks, minimize)
    taken = runs[0].length * runs[0].costs.shape[1]
    warm_up = taken - results[0].estimate.sums.length * runs[0].costs.shape[1]
    table.attrs = {"steps": taken, "warm_up": warm_up, "confidence": confidence}
    for name, caveats in zip(named, table["caveats"], strict=True):
        for caveat in caveats:
            warnings.warn(f"{name}: {caveat}", stacklevel=2)
    if tolerance is not None and (widest := max(_widths(results), default=0.0)) > tolerance:
        warnings.warn(
            f"After {taken:,} steps an interval is still {widest:.3g} wide, and the tolerance is {tolerance:g}. "
            f"That needs about {taken * (widest / tolerance) ** 2:.1g} steps.",
            stacklevel=2,
        )
    return table


def _trials(
    bench: Bench,
    named: dict[Any, Any],
    budgets: tuple[int, int, int],
    tolerance: float | None,
    seeds: Callable[[int], int],
    confidence: float,
    show: Callable[[str], None],
) -> tuple[list[Sums], list[tuple[str, ...]], list[Paired]]:
    """Each policy's sums, remarks and figures. ``budgets`` has the first, the usual and the most steps."""
    (steps, usual, most), runs, remarks = budgets, dict[Any, Sums](), {}
    joining = batch = copies = 0

    def run(name: Any, policy: Any) -> None:
        show(f"Running {name} for {steps:,} steps")
        if joining:
            runs[name] = bench.widen(policy, runs[name], joining, seeds(steps + copies))
        else:
            runs[name], remarks[name] = bench.run(policy, steps, seeds(steps))
        _ = runs[name].gain  # If there is none, the error names the policy.

    while True:
        _each(named, run)
        sums = list(runs.values())
        results, length, copies = compared(sums, confidence), sums[0].length, sums[0].costs.shape[1]
        batch = 1 if bench.is_process else batch if joining else copies  # The fewest copies that can join.
        growth = 0.0 if tolerance is None else _growth(results, tolerance, length * copies < usual)
        if not growth or length * (copies + batch) > most:
            return sums, list(remarks.values()), results
        steps = min(int(length * copies * growth * (1 if growth <= MOST_POOLED else UNDERSHOOT)), most)
        joining = (
            min(math.ceil(copies * (growth - 1)), most // length - copies) if growth <= MOST_POOLED else 0
        )


def _named(policies: Any) -> dict[Any, Any]:
    named = dict(enumerate(policies)) if isinstance(policies, list | tuple) else policies
    if not isinstance(named, Mapping) or not named:
        raise ValueError(
            f"policies must map names to policies, as {{'today': rule, 'new': agent}}, not {policies!r:.80}."
        )
    return dict(named)


def _common_cost(task: Any, named: dict[Any, Any]) -> Cost | None:
    """Gains can be compared only per the same cost, so an agent's own cost holds for all the policies."""
    costs = (
        []
        if isinstance(task, Process) or as_source(task).is_nudged
        else [cost for cost in map(own_cost, named.values()) if cost]
    )
    if any(cost != costs[0] for cost in costs):
        raise ValueError(
            "The agents were given different costs. Say with cost= which one to compare them by."
        )
    return costs[0] if costs else None


def _each(named: dict[Any, Any], work: Callable[[Any, Any], Any]) -> list[Any]:
    done = []
    for name, policy in named.items():
        try:
            done.append(work(name, policy))
        except Exception as error:
            error.add_note(f"This happened for the policy {name!r}.")
            raise
    return done


def _widths(results: list[Paired]) -> list[float]:
    """Those that a tolerance applies to. No number of steps narrows the interval of an unstable policy."""
    figures = [each.difference for each in results[1:]] or [results[0].estimate]
    return [width for each in figures if math.isfinite(width := each.interval[1] - each.interval[0])]


def _growth(results: list[Paired], tolerance: float, is_short: bool) -> float:
    """How many times longer the next run should be, or 0 if this one will do."""
    widths = _widths(results)
    if (widest := max(widths, default=0.0)) > tolerance:
        return min(MARGIN * (widest / tolerance) ** 2, MOST_GROWTH)
    # A short run may not have settled, or not have met the states in which two policies differ.
    is_doubtful = 0 in widths or any(figure.caveats for each in results for figure in each)
    return math.sqrt(MOST_GROWTH) if is_short and is_doubtful else 0.0


def _verdict(result: Paired, minimize: bool) -> str:
    low, high = result.difference.interval
    if any(caveat.startswith(UNSTABLE) for caveat in result.estimate.caveats):
        return "unstable"
    return "cannot tell" if low <= 0 <= high else "better" if (low > 0) != minimize else "worse"


def _table(names: list[Any], results: list[Paired], remarks: Any, minimize: bool) -> "pd.DataFrame":
    import pandas as pd

    measures, rows = dict.fromkeys(name for each in results for name in each.estimate.measures), []
    for number, ((estimate, difference), remarked) in enumerate(zip(results, remarks, strict=True)):
        gaps = (difference.gain, *difference.interval) if number else (0.0, 0.0, 0.0)
        row: dict[str, Any] = dict(zip(OWN_COLUMNS, (estimate.gain, *estimate.interval, *gaps), strict=False))
        for name in measures:
            column, found = f"measure_{name}" if name in OWN_COLUMNS else name, estimate.measures.get(name)
            figures = (0.0, 0.0, 0.0) if found is None else (found.gain, *found.interval)
            row |= zip((column, f"{column}_low", f"{column}_high"), figures, strict=True)
        verdict = _verdict(results[number], minimize)
        row["verdict"] = verdict if number or verdict == "unstable" else "baseline"
        rows.append(row | {"caveats": (*estimate.caveats, *difference.caveats, *remarked)})
    return pd.DataFrame(rows, pd.Index(names, name="policy", tupleize_cols=False))

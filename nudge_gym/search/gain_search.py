"""Where ρ moves: the search for the best gain, as an ask/tell object.

The gain is a ratio, so this is fractional programming by its parametric form. Let h(ρ) be the best expected reward of a
cycle, less ρ times its cost. The best gain is the root of h. A learner or a solver estimates h at the ρ that the search
asks for. Each answer is a cut, which narrows a bracket round the root (``cuts.py``), and a ``Rule`` picks the next ρ.
The default is the minmax rule of optimal nudging (``triangle.py``).

This assumes that some state recurs under every policy, so that there are cycles, and that a cycle has a positive cost.

References:
    Dinkelbach (1967). On nonlinear fractional programming. Management Science 13(7), 492–498.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from nudge_gym.search.cuts import Bound, Cut, enclosing_triangle, lower_bound, refutes, upper_bound
from nudge_gym.search.triangle import Triangle


class Rule(ABC):
    """A way to choose the next ρ. It keeps no state of its own: all that it needs is on the search.

    >>> from nudge_gym import GainSearch
    >>> class LowerThird(Rule):
    ...     def next_rho(self, search):
    ...         low, high = search.bracket
    ...         return low + (high - low) / 3
    >>> search = GainSearch(LowerThird(), tolerance=1e-9).run(lambda rho: max(3 - 2 * rho, 10 - 5 * rho))
    >>> round(search.gain, 6)
    2.0
    """

    uses_cycle_cost = False
    """Whether every answer must give its policy's cycle cost. Such a rule is asked from the first answer on;
    any other is asked once some answer has been positive, so that ``search.triangle`` exists."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def next_rho(self, search: "GainSearch") -> float:
        """The ρ to solve at next, given the ``GainSearch`` with its ``bracket``, ``gain`` and ``solves``."""


class MinMax(Rule):
    """The paper's rule: the ρ whose worst answer leaves the narrowest bracket."""

    name = "minmax"

    def next_rho(self, search: "GainSearch") -> float:
        assert search.triangle is not None
        return search.triangle.minmax()[0]


class Alpha(Rule):
    """A fixed fraction of the bracket: the search's ``alpha``, by default a half."""

    name = "alpha"

    def next_rho(self, search: "GainSearch") -> float:
        low, high = search.bracket
        return low + search.alpha * (high - low)


class Dinkelbach(Rule):
    """The gain of the policy just found: Newton's method on h (Dinkelbach 1967)."""

    name = "dinkelbach"
    uses_cycle_cost = True

    def next_rho(self, search: "GainSearch") -> float:
        return search.gain


BUILT_IN: dict[str, type[Rule]] = {"minmax": MinMax, "alpha": Alpha, "dinkelbach": Dinkelbach}


def find_rule(rule: str | Rule) -> Rule:
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str) or rule not in BUILT_IN:
        raise ValueError(f"Unknown rule {rule!r}. Choose from {', '.join(BUILT_IN)}, or give a Rule object.")
    return BUILT_IN[rule]()


STANDARD_ERRORS = 3.0
"""How far a cut gives way to noise. A run makes dozens of cuts and all should hold, hence more than 2."""
ROUNDING = 1e-13
"""Gains that differ by less than this share of their size are equal."""
PATIENCE = 8
"""A given ``value_bound`` assumes a sign for the gain. After this many answers that do not back it, it goes."""
RUN_LIMIT = 1000
"""The budget of ``run`` when ``max_solves`` is not given."""


@dataclass(frozen=True)
class Answer:
    """What a solve at one ρ found. The fields are the arguments of ``GainSearch.tell``."""

    value: float
    error: float = 0.0
    cycle_cost: float | None = None
    policy: Hashable | None = None


class Solve(NamedTuple):
    """An answer and what was known after it."""

    rho: float
    value: float
    error: float
    cycle_cost: float | None
    low: float
    high: float
    triangle: Triangle | None


class GainSearch:
    """Finds the ρ at which the best cycle's nudged value is zero, which is the best gain.

    For any task whose best nudged cycle value, max(v − ρc), can be computed or estimated. Rewards and gains
    may have either sign. Unless ``value_bound`` is given, the first solve supplies the paper's D.

    >>> cycles = [(3.0, 2.0), (10.0, 5.0), (12.0, 9.0)]  # reward and cost under each policy
    >>> search = GainSearch(tolerance=1e-9)
    >>> while not search.done:
    ...     rho = search.ask()
    ...     search.tell(max(reward - rho * cost for reward, cost in cycles))
    >>> round(search.gain, 9)
    2.0

    Args:
        rule: ``"minmax"`` (the paper's), ``"alpha"`` (a fixed fraction of the bracket), ``"dinkelbach"``
            (the gain of the policy just found, which needs its ``cycle_cost``), or a ``Rule`` object.
        rho: The first ρ to ask for.
        value_bound: D, a bound on any cycle's value at that first ρ, which is then taken to be at most the
            best gain. It saves one solve, and is dropped if answers contradict it.
        min_cycle_cost: A floor on any policy's cycle cost. It is lowered if answers contradict it.
        alpha: The fraction for ``rule="alpha"``.
        tolerance: Stop once the bracket is no wider.
        value_tolerance: Stop on an exact answer no further from zero.
        zero_crossing: Stop when one policy gives two successive exact answers of opposite sign.
        max_solves: Stop after this many answers.
    """

    def __init__(
        self,
        rule: str | Rule = "minmax",
        *,
        rho: float = 0.0,
        value_bound: float | None = None,
        min_cycle_cost: float = 1.0,
        alpha: float = 0.5,
        tolerance: float = 0.0,
        value_tolerance: float = 0.0,
        zero_crossing: bool = True,
        max_solves: int | None = None,
    ) -> None:
        self._rule = find_rule(rule)
        _require(math.isfinite(rho), "rho must be finite", rho)
        _require(
            value_bound is None or 0 < value_bound < math.inf, "value_bound must be positive", value_bound
        )
        _require(0 < min_cycle_cost < math.inf, "min_cycle_cost must be positive", min_cycle_cost)
        _require(0 < alpha <= 1, "alpha must be in (0, 1]", alpha)
        _require(tolerance >= 0, "tolerance must not be negative", tolerance)
        _require(value_tolerance >= 0, "value_tolerance must not be negative", value_tolerance)
        _require(max_solves is None or max_solves >= 1, "max_solves must be at least 1", max_solves)
        self.min_cycle_cost = float(min_cycle_cost)
        self.value_bound = value_bound
        self.origin = float(rho)
        """The ρ at which ``value_bound`` holds."""
        self.solves: list[Solve] = []
        self.stop_reason: str | None = None
        self.reopenings = 0
        self.alpha = alpha
        self._tolerance = tolerance
        self._value_tolerance = value_tolerance
        self._zero_crossing = zero_crossing
        self._max_solves = max_solves
        self._cuts = [] if value_bound is None else [Cut(self.origin, 0.0, value_bound)]
        self._policy: Hashable | None = None

    @property
    def rule(self) -> str:
        """The name of the rule. Assign another name, or a ``Rule``, to change it."""
        return self._rule.name

    @rule.setter
    def rule(self, rule: str | Rule) -> None:
        self._rule = find_rule(rule)

    @property
    def done(self) -> bool:
        """Whether the last answer met a stopping rule. The search can still be asked and told."""
        return self.stop_reason is not None

    @property
    def bracket(self) -> tuple[float, float]:
        """Bounds on the best gain."""
        if self.solves:
            return self.solves[-1].low, self.solves[-1].high
        low, high = self._bounds()
        return low.gain, high.gain

    @property
    def triangle(self) -> Triangle | None:
        """The enclosing triangle, once some answer has been positive."""
        if self.solves:
            return self.solves[-1].triangle
        low, high = self._bounds()
        return enclosing_triangle(low.gain, high, self.min_cycle_cost) if self._cuts else None

    @property
    def gain(self) -> float:
        """The best estimate so far; NaN before the first answer."""
        if not self.solves:
            return math.nan
        *earlier, last = self.solves[-2:]
        # After a zero crossing both answers are one policy's, so the secant is exact.
        cost = None if self.stop_reason == "zero crossing" else last.cycle_cost
        if cost is None and earlier and earlier[0].rho != last.rho:
            cost = (earlier[0].value - last.value) / (last.rho - earlier[0].rho)
        estimate = last.rho + last.value / cost if cost and cost > 0 else last.rho
        return min(max(estimate, last.low), last.high)

    def ask(self) -> float:
        """The ρ to solve at next. Asking changes nothing."""
        if self._rule.uses_cycle_cost:
            return self._rule.next_rho(self) if self.solves else self.origin
        if not self._cuts:
            return self.origin
        if self.triangle is None:  # Every answer was negative. The gain of a policy found is a safe next try.
            return self.gain if self.solves[-1].cycle_cost else self.bracket[0]
        return self._rule.next_rho(self)

    def tell(
        self,
        value: float,
        *,
        error: float = 0.0,
        cycle_cost: float | None = None,
        policy: Hashable | None = None,
        rho: float | None = None,
    ) -> None:
        """Take the best nudged value of a cycle.

        Args:
            value: The cycle's expected reward less ρ times its cost.
            error: The standard error of ``value``; 0 for an exact answer.
            cycle_cost: The expected cycle cost of the policy found.
            policy: Anything that is equal for equal policies, for stopping by zero crossing.
            rho: The ρ of the solve, if it was not the one asked for.
        """
        rho = self.ask() if rho is None else float(rho)
        _require(math.isfinite(rho), "rho must be finite", rho)
        _require(math.isfinite(value), "The value must be finite", value)
        _require(0 <= error < math.inf, "The error must be finite and not negative", error)
        if cycle_cost is not None:
            _require(0 < cycle_cost < math.inf, "cycle_cost must be positive and finite", cycle_cost)
            cycle_cost = float(cycle_cost)
            self.min_cycle_cost = min(self.min_cycle_cost, cycle_cost)
        elif self._rule.uses_cycle_cost:
            raise ValueError(
                f"{type(self._rule).__name__}'s rule needs the policy's cost: tell(value, cycle_cost=...)."
            )
        value, error = float(value), float(error)
        margin = STANDARD_ERRORS * error
        # The paper's rules use values alone, so on exact answers they follow the published sequence.
        known_cost = cycle_cost if error or self._rule.uses_cycle_cost else None
        low, high = self._admit(Cut(rho, value - margin, value + margin, known_cost))
        if self.value_bound is None and value + margin > 0:
            self.value_bound = value + margin
            self.origin = rho
        triangle = enclosing_triangle(low.gain, high, self.min_cycle_cost)
        ends = min(low.gain, high.gain), max(low.gain, high.gain)
        self.solves.append(Solve(rho, value, error, cycle_cost, *ends, triangle))
        self.stop_reason = self._why_stop(policy)
        self._policy = policy

    def assume(self, value_bound: float) -> None:
        """Before the first answer, give ``value_bound``. One that is not positive is ignored."""
        _require(not self.solves, "A bound must come before the first answer", len(self.solves))
        if 0 < value_bound < math.inf:
            self.value_bound = value_bound
            self._cuts = [Cut(self.origin, 0.0, value_bound)]

    def run(self, solve_at: Callable[[float], Answer | float]) -> "GainSearch":
        """Ask, solve and tell until a stopping rule is met."""
        for _ in range(self._max_solves or RUN_LIMIT):
            rho = self.ask()
            answer = solve_at(rho)
            self.tell(**vars(answer if isinstance(answer, Answer) else Answer(answer)), rho=rho)
            if self.done:
                return self
        self.stop_reason = "budget"
        return self

    def state(self) -> dict[str, Any]:
        """Everything, as JSON data, given that policies were told as numbers or strings."""
        code = self._own_code()
        return {
            # Version 2 is version 1 with the name of code that has to be given again.
            **({"version": 2, "code": code} if code else {"version": 1}),
            "settings": {
                "rule": self.rule,
                "rho": self.origin,
                "value_bound": self.value_bound,
                "min_cycle_cost": self.min_cycle_cost,
                "alpha": self.alpha,
                "tolerance": self._tolerance,
                "value_tolerance": self._value_tolerance,
                "zero_crossing": self._zero_crossing,
                "max_solves": self._max_solves,
            },
            "cuts": [list(cut) for cut in self._cuts],
            "solves": [[*solve[:-1], solve.triangle and astuple(solve.triangle)] for solve in self.solves],
            "policy": self._policy if isinstance(self._policy, str | int) else None,
            "stop_reason": self.stop_reason,
            "reopenings": self.reopenings,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], rule: "Rule | GainSearch | None" = None) -> "GainSearch":
        """The search that ``state()`` described.

        The state holds no code. If the search had a rule of your own, give it again as ``rule``. If it was a
        subclass, call this on the subclass, or give an instance of it as ``rule``.
        """
        if state.get("version") not in (1, 2):
            raise ValueError(
                f"Cannot read search state of version {state.get('version')!r}; expected 1 or 2."
            )
        settings, code = dict(state["settings"]), state.get("code")
        if code and isinstance(rule, GainSearch):
            search = copy.copy(rule)
            settings["rule"] = rule._rule
            GainSearch.__init__(search, **settings)
        else:
            if code and (rule is not None or settings["rule"] not in BUILT_IN):
                settings["rule"] = rule or "minmax"
            search = cls(**settings)
        search._restore(state)
        return search

    def _restore(self, state: dict[str, Any]) -> None:
        code = state.get("code")
        if code and self._own_code() != code:
            raise ValueError(f"The search used {code}, and a save holds no code. Give it again as rule=.")
        self._cuts = [Cut(*cut) for cut in state["cuts"]]
        self.solves = [Solve._make([*rest, shape and Triangle(*shape)]) for *rest, shape in state["solves"]]
        self._policy = state["policy"]
        self.stop_reason = state["stop_reason"]
        self.reopenings = state["reopenings"]

    def __copy__(self) -> "GainSearch":
        """A search that goes on independently."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), solves=list(self.solves))
        return twin

    def _own_code(self) -> str:
        """The names of the classes in use that are not ours."""
        ours = (GainSearch, *BUILT_IN.values())
        return " with ".join(kind.__name__ for kind in (type(self), type(self._rule)) if kind not in ours)

    def _bounds(self) -> tuple[Bound, Bound]:
        return lower_bound(self._cuts, self.min_cycle_cost), upper_bound(self._cuts, self.min_cycle_cost)

    def _admit(self, new: Cut) -> tuple[Bound, Bound]:
        """Add a cut, drop those that it contradicts, and forget old ones that no bound rests on."""
        cuts = [cut for cut in self._cuts if not (refutes(new, cut) or refutes(cut, new))]
        reopened = len(cuts) < len(self._cuts)
        self._cuts = [*cuts, new]
        low, high = self._bounds()
        assumed = low.supports == (Cut(self.origin, 0.0, self.value_bound or 0.0),)
        is_unbacked = assumed and len(self.solves) >= PATIENCE
        while is_unbacked or _exceeds(low.gain, high.gain):
            if len(low.supports) == 2:
                # The two may show h falling more slowly than the floor on costs allows.
                inner, outer = low.supports
                slope = (outer.most - inner.least) / (inner.rho - outer.rho)
                if slope < self.min_cycle_cost:
                    self.min_cycle_cost = slope / 2
            # Which of the older cuts is wrong is unknown, so none of them stays.
            suspects = low.supports + high.supports
            self._cuts = [cut for cut in self._cuts if cut is new or cut not in suspects]
            low, high = self._bounds()
            reopened, is_unbacked = True, False
        self.reopenings += reopened
        needed = (*low.supports, *high.supports, *self._cuts[-2:])
        self._cuts = [cut for cut in dict.fromkeys(self._cuts) if cut in needed]
        return low, high

    def _why_stop(self, policy: Hashable | None) -> str | None:
        *earlier, last = self.solves[-2:]
        if not last.error:
            rounding = ROUNDING * abs(last.rho) * (last.cycle_cost or self.min_cycle_cost)
            if abs(last.value) <= max(self._value_tolerance, rounding):
                return "zero value"
            repeated = self._zero_crossing and policy is not None and policy == self._policy
            if repeated and not earlier[0].error and (earlier[0].value > 0) != (last.value > 0):
                return "zero crossing"
        if last.high - last.low <= self._tolerance or not _exceeds(last.high, last.low):
            return "bracket width"
        if self._max_solves is not None and len(self.solves) >= self._max_solves:
            return "budget"
        return None


def _exceeds(larger: float, smaller: float) -> bool:
    return larger - smaller > ROUNDING * max(abs(larger), abs(smaller))


def _require(holds: bool, rule: str, given: object) -> None:
    if not holds:
        raise ValueError(f"{rule}, not {given!r}.")

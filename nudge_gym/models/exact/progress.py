"""What a solve has found so far, and what it has proved."""

import math
from dataclasses import dataclass, field

import numpy as np

from nudge_gym.models.exact import kernels
from nudge_gym.models.exact.kernels import EPSILON, Indices, Vector
from nudge_gym.models.exact.problem import Problem
from nudge_gym.models.exact.threads import Team

NEAR_ZERO = 1e-6
"""A gain under this share of the typical reward rate is found to an absolute, not a relative, tolerance."""


def accumulate(head: Vector, tail: Vector, step: Vector | float) -> tuple[Vector, Vector]:
    """Add ``step`` to ``head + tail`` in twice the working precision."""
    total = head + step
    part = total - head
    tail = tail + ((head - (total - part)) + (step - part))
    head = total + tail
    part = head - total
    return head, (total - (head - part)) + (tail - part)


@dataclass
class Estimate:
    """``low`` is at most the policy's gain and ``high`` at least every policy's, from every start.

    The bias is ``bias + bias_tail``, in twice the working precision where there is a tail.
    """

    gain: float
    low: float
    high: float
    policy: Indices
    bias: Vector
    bias_tail: Vector | None = None

    @property
    def width(self) -> float:
        return self.high - self.low

    def relative_to_first(self) -> tuple[Vector, Vector | None]:
        """The bias and its tail, shifted to be zero in the first state."""
        if self.bias_tail is None:
            return self.bias - self.bias[0], None
        return accumulate(self.bias, self.bias_tail - self.bias_tail[0], -self.bias[0])


@dataclass
class Progress:
    """The aim of a solve, its budget of passes over all actions, and its narrowest estimate."""

    problem: Problem
    tolerance: float
    budget: float = math.inf
    iterations: int = 0
    methods: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem, n = self.problem, self.problem.n_states
        self.team = Team(n, len(problem.next_state))
        self.residual, self.rival = np.empty(n), np.full(n, math.inf)
        self.best = Estimate(0.0, -math.inf, math.inf, problem.first_policy(), np.zeros(n))
        sample = slice(None, None, (len(problem.reward) // 200) | 1)
        reward, cost = np.abs(problem.reward[sample]), problem.cost[sample]
        if not reward.any():
            reward, cost = np.abs(problem.reward), problem.cost
        sizes = np.sort(reward[reward > 0])
        typical_cost = float(cost.sum()) / len(cost) or float(problem.cost.max())
        self.typical_reward = float(sizes[len(sizes) // 4]) if len(sizes) else 0.0
        self._small_gain = NEAR_ZERO * self.typical_reward / typical_cost

    def aim(self, gain: float) -> float:
        """The width of interval that is good enough."""
        return self.tolerance * max(abs(gain), self._small_gain)

    @property
    def converged(self) -> bool:
        return self.best.width <= self.aim(self.best.gain)

    @property
    def done(self) -> bool:
        return self.iterations >= self.budget or self.converged

    def using(self, method: str) -> None:
        if method not in self.methods:
            self.methods.append(method)

    def check(
        self,
        reward: Vector,
        gain: float,
        bias: Vector,
        policy: Indices,
        margin: float,
        rise: float = math.inf,
    ) -> tuple[float, float, int]:
        """One Bellman pass: makes ``policy`` greedy and fills ``residual``. See ``kernels.bellman``."""
        problem = self.problem
        table = *problem.outcomes, reward, problem.cost, problem.cost_floor, problem.n_actions
        parts = self.team.run(
            kernels.bellman, *table, gain, bias, margin, policy, self.residual, self.rival, rise
        )
        low, high, changes = zip(*parts, strict=True)
        return min(low), max(high), sum(changes)

    def offer(
        self,
        gain: float,
        below: float,
        above: float,
        policy: Indices,
        bias: Vector,
        tail: Vector | None = None,
    ) -> None:
        """Keep the estimate if its interval, ``gain + below`` to ``gain + above``, is the narrowest yet."""
        rounding = 4 * EPSILON * (abs(gain) + above - below)
        low, high = gain + below - rounding, gain + above + rounding
        if high - low <= self.best.width:
            self.best = Estimate(gain, low, high, policy.copy(), bias.copy(), tail)

    def advantages(self, gain: float, bias: Vector, tail: Vector) -> tuple[Vector, float]:
        """Every action's advantage, and its error per unit cost. See ``kernels.advantages``."""
        problem = self.problem
        table = *problem.outcomes, problem.reward, problem.cost, problem.cost_floor, problem.n_actions
        out = np.empty(len(problem.reward))
        return out, max(self.team.run(kernels.advantages, *table, gain, bias, tail, out))

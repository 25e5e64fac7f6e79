"""A short rule for any policy, and the exact gain that it gives up."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nudge_gym.core.arrays import Floats, Indices
from nudge_gym.core.codec import Codec
from nudge_gym.core.export import table_policy, write_policy
from nudge_gym.core.policy import Policy, PolicyReader, Signed, provenance_of
from nudge_gym.core.portable import Data, key_of
from nudge_gym.models.evaluation import evaluate_measures, gain_of
from nudge_gym.models.exact.occupancy import shares
from nudge_gym.models.exact.problem import Problem
from nudge_gym.models.policies import (
    Choices,
    as_probabilities,
    bare_env,
    choices_of,
    is_numbered_alike,
    matched,
    model_of,
)
from nudge_gym.models.rules import wording
from nudge_gym.models.rules.lines import closed_test, inside
from nudge_gym.models.rules.tree import Node, features_of, grow
from nudge_gym.models.solution import Solution
from nudge_gym.models.sparse import SparseModel
from nudge_gym.models.variables import state_variables

MOST_LINES = 200
"""A longer rule is no simpler than the table."""
MOST_FIGURES = 400_000
"""A tree is fitted to the busiest states, as many as give this many states times actions."""
REFITS, MOST_REFITTED = 3, 50_000
"""A tree is fitted again to the states that it visits itself, this often, in a model of at most this many."""
UNVISITED = 1e-9
"""The weight that is spread over all states, so that one which is never visited settles a tie."""
LINE_PENALTY = 1e-5
"""A loss under this share of the gain does not justify one more line."""


@dataclass(frozen=True, eq=False)
class SimpleRule:
    """A few lines that say what to do. ``str`` gives them with what they achieve.

    Attributes:
        lines: The rule. Each state that has a choice falls under one line. There are none if it does not come near.
        policy: The action index that it gives in each state.
        gain: Its exact gain, from the solution's start, or else from the first state.
        shortfall: How much worse that is than the gain of the policy that it stands for.
        exact: Whether it is that policy, in every state.
        notes: Sentences on how to read it, and on what it achieves.
        minimize: Whether the gain is an expense, if that is known.
    """

    lines: list[str]
    policy: Indices = field(repr=False)
    gain: float
    shortfall: float
    exact: bool
    notes: list[str] = field(repr=False)
    _model: SparseModel = field(repr=False)
    _start: int = field(repr=False)
    _env: Any = field(default=None, repr=False)
    minimize: bool | None = field(default=None, repr=False)

    def to_policy(self, reader: PolicyReader) -> Policy:
        return reader.from_table(self._model, self.policy)

    def choices_on(self, model: SparseModel, task: object) -> Choices:
        return matched(self._model, self.policy, model)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows the lines and the notes."""
        printer.text(str(self))

    def __str__(self) -> str:
        return "\n".join([*(f"  {line}" for line in self.lines), *self.notes])

    def one_line(self) -> str:
        """The lines for a cell of a table."""
        if self.exact:
            return "; ".join(self.lines)
        return f"{'; '.join(self.lines)} (simplified)" if self.lines else wording.NONE_NEAR

    def to_dict(self) -> Data:
        """The rule as JSON data."""
        return {name: vars(self)[name] for name in ("lines", "notes", "gain", "shortfall", "exact")}

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a Python file whose ``act(observation, mask=None)`` follows the rule, with NumPy alone.

        If the rule was made for a model or a process, ``act`` goes from a state's label to an action's label.
        """
        model, env = self._model, self._env
        if env is None:
            choices = dict(zip(map(key_of, model.states), self.policy.tolist(), strict=True))
            data = {"kind": "labels", "choices": choices, "actions": list(model.actions)}
        else:
            codec = Codec.of(env)
            data = table_policy(
                codec, codec.observations.rows(env.observations()), model.mask, self.policy[:, None]
            )
        write_policy(path, data | {"minimize": self.minimize})

    @cached_property
    def measures(self) -> dict[str, float]:
        """The long-run value of each measure under the rule."""
        return evaluate_measures(self._model, self.policy, start=self._start)


def check_lines(max_lines: object) -> None:
    if not (isinstance(max_lines, int | np.integer) and 1 <= max_lines <= MOST_LINES):
        raise ValueError(f"max_lines must be a whole number from 1 to {MOST_LINES}, not {max_lines!r}.")


def describe_policy(task: object, policy: object, *, max_lines: int = 12) -> str:
    """A policy in words, as thresholds and ranges. This is the text of ``simple_rule``, with the same arguments."""
    return str(simple_rule(task, policy, max_lines=max_lines))


def simple_rule(
    task: object, policy: object, *, max_lines: int = 12, minimize: bool | None = None
) -> SimpleRule:
    """A policy as tests of the state's variables and their sums: exactly if that is short, else a small tree.

    Args:
        task: A model, a process, or an environment that has a model.
        policy: A ``Solution``, anything that ``evaluate`` takes, or an agent with ``predict``. For a solution the
            tree gives up as little gain as it can. For any other policy, it agrees with it as often as it can.
        max_lines: The most leaves of the tree. States that have only a name are listed by action, besides.
        minimize: The reward is an expense. By default as the policy was made.
    """
    check_lines(max_lines)
    model = model_of(task)
    limits = policy.limits if isinstance(policy, Solution) else provenance_of(policy).limits
    if minimize is None and isinstance(policy, Signed):
        minimize = policy.minimize
    is_own = isinstance(policy, Solution) and is_numbered_alike(policy.model, model)
    best = policy if isinstance(policy, Solution) and is_own else None
    choices = choices_of(model, policy if best is None else best.policy, task)
    fitter = _Fitter(model, choices if choices.ndim == 1 else choices.argmax(axis=1), best, int(max_lines))
    steps, original = fitter.run(choices) if best is None else (fitter.per_cost(best), best.gain)
    lines, chosen = fitter.exactly(steps)
    exact = np.array_equal(chosen, fitter.wanted) and choices.ndim == 1
    if exact:
        gain = fitter.run(chosen)[1] if best is not None and best.lotteries else original
    else:
        lines, chosen, gain = fitter.roughly(steps, original)
    shortfall = (-1.0 if minimize else 1.0) * (original - gain) + 0.0
    shortfall = 0.0 if abs(shortfall) <= 1e-9 * abs(original) else shortfall
    is_shown = exact or wording.is_near(shortfall, original)
    notes = fitter.remarks(chosen) if is_shown else [wording.NONE_NEAR]
    rule = SimpleRule(
        lines if is_shown else [],
        fitter.carried_out(chosen),
        gain,
        shortfall,
        exact,
        notes,
        model,
        fitter.start,
        bare_env(task),
        minimize,
    )
    if not exact or shortfall:
        share = f" ({abs(shortfall / original):.2%})" if original else ""
        side, whose = "worse" if shortfall > 0 else "better", "the policy's" if best is None else "the best"
        verdict = f"{abs(shortfall):.3g}{share} {side} than {whose}" if shortfall else f"the same as {whose}"
        subject = "The rule" if exact else "This is a simplified rule, which" if is_shown else "The nearest"
        notes.append(f"{subject} has the gain {gain:.7g}, {verdict}.")
    is_proved = best is not None and exact and best.deterministic
    for limit in () if is_proved else limits:
        if not limit.is_met(level := limit.value_in(rule.measures)):
            notes.append(f"It does NOT keep {limit}: it gives {level:.7g}.")
    return rule


class _Fitter:
    def __init__(self, model: SparseModel, wanted: Indices, best: Solution | None, most: int) -> None:
        self.model = model
        self.wanted = wanted
        self.best = best
        self.most = most
        self.start = (best and best.start) or 0
        self.sign = -1.0 if best is not None and best.minimize else 1.0
        variables = state_variables(model)
        self.free = model.mask.sum(axis=1) > 1
        known = np.full(model.n_states, bool(variables))
        for column in variables.values():
            known &= column == column  # NaN marks a state that has only a name.
        self.named = np.flatnonzero(self.free & ~known)
        self.tested = np.flatnonzero(self.free & known)
        self.features = features_of({name: column[self.tested] for name, column in variables.items()})
        self.votes = as_probabilities(wanted[self.tested], model.n_actions)

    def run(self, choices: Choices) -> tuple[Floats, float]:
        """A policy's steps in each state per unit cost, and its gain."""
        fixed = Problem.of(self.model).under(choices)
        steps, time = shares(fixed, self.start)
        classes_differ = not np.allclose(time * (steps @ fixed.cost), steps * fixed.cost, 1e-9, 1e-14)
        if classes_differ:  # The gain is then a mean of ratios, not a ratio of means.
            return steps / (steps @ fixed.cost), gain_of(fixed, self.start, self.model.states)
        steps = steps / (steps @ fixed.cost)
        return steps, float(steps @ fixed.reward) + 0.0

    def per_cost(self, best: Solution) -> Floats:
        return best.visit_share / (
            best.visit_share @ (best.action_probabilities * self.model.cost).sum(axis=1)
        )

    def carried_out(self, chosen: Indices) -> Indices:
        return np.where(self.model.mask[np.arange(len(chosen)), chosen], chosen, self.model.fallback)

    def exactly(self, steps: Floats) -> tuple[list[str], Indices]:
        """A tree that tries to be right in every state, visited or not."""
        figures = 1 - self.votes, self.votes, steps[self.tested], False
        options = {any(each.is_sum for each in self.features), False}
        trees = [self._fit(*figures, with_sums) for with_sums in sorted(options)]
        return min(trees, key=lambda tree: (np.count_nonzero(tree[1] != self.wanted), len("".join(tree[0]))))

    def roughly(self, steps: Floats, original: float) -> tuple[list[str], Indices, float]:
        """The best of several trees, each weighing a state by how often it comes."""
        model, tested = self.model, self.tested
        loss = 1 - self.votes
        if self.best is not None:
            loss = np.nan_to_num(self.best.loss[tested], nan=0.0, posinf=np.inf)
            loss = np.minimum(loss, 1e3 * (loss[np.isfinite(loss)].max(initial=0.0) or 1.0))
        loss = np.where(model.mask[tested], loss, loss[np.arange(len(tested)), model.fallback[tested], None])
        small = model.n_states <= MOST_REFITTED
        found = []
        for by_loss in (True, False) if small else (True,):
            weight = steps
            for _ in range(REFITS if small and self.best is not None else 1):
                own = weight[tested] + UNVISITED * weight.sum() / len(weight)
                stake = own * (loss.max(axis=1) if self.best is not None else 1.0)
                lines, chosen = self._fit(loss * own[:, None], self.votes * stake[:, None], own, by_loss)
                visits, gain = self.run(self.carried_out(chosen))
                missed = float(steps @ (self.carried_out(chosen) != self.wanted) / steps.sum())
                lost = missed if self.best is None else self.sign * (original - gain) / (abs(original) or 1.0)
                found.append((abs(lost) + LINE_PENALTY * len(lines), lines, chosen, gain))
                weight = (weight + visits) / 2
        return min(found, key=lambda each: each[0])[1:]

    def _fit(
        self, loss: Floats, votes: Floats, weight: Floats, by_loss: bool, with_sums: bool = True
    ) -> tuple[list[str], Indices]:
        model = self.model
        chosen = self.wanted.copy()
        lines = []
        for action in np.unique(chosen[self.named]).tolist():
            states = [model.states[state] for state in self.named[chosen[self.named] == action].tolist()]
            lines.append(wording.named_line(model.actions[action], states))
        if len(self.tested):
            busiest = np.argsort(-weight, kind="stable")[: MOST_FIGURES // model.n_actions + 1]
            features = [each for each in self.features if with_sums or not each.is_sum]  # The sums come last.
            for leaf in grow(features, busiest, loss, votes, self.most, by_loss):
                chosen[self.tested[inside(leaf.allowed, self.features, len(self.tested))]] = leaf.action
                lines.append(self._worded(leaf))
        return lines, chosen

    def _worded(self, leaf: Node) -> str:
        """The leaves do not overlap, so each line stands on its own."""
        features = self.features
        action = wording.action_name(self.model.actions[leaf.action])
        tests = [
            closed_test(features[place], allowed, place) for place, allowed in sorted(leaf.allowed.items())
        ]
        if not tests:
            return f"{action} in every other state" if len(self.named) else f"{action} in every state"
        if len(features) == 1 and features[0].ordered:
            return f"{action} {wording.span(tests[0], features[0].name)}"
        labels = [None if each.ordered else each.values.tolist() for each in features]
        return f"{action} if {wording.conditions(tests, [each.name for each in features], labels)}"

    def remarks(self, chosen: Indices) -> list[str]:
        model = self.model
        notes = []
        forced = np.flatnonzero(~self.free)
        if 0 < len(forced) <= 4:
            pairs = (
                wording.named_line(model.actions[chosen[state]], [model.states[state]])
                for state in forced.tolist()
            )
            notes.append(f"With no other choice: {'; '.join(pairs)}.")
        elif len(forced):
            notes.append(
                f"In {len(forced):,} states only one action is available, and the rule does not apply."
            )
        if (replaced := self.carried_out(chosen) != chosen).any():
            names = [
                wording.action_name(model.actions[a]) for a in np.unique(model.fallback[replaced]).tolist()
            ]
            notes.append(
                f"Where a line's action is not available, take the first that is of: {', '.join(names)}."
            )
        return notes

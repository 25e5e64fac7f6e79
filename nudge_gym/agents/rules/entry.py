"""A short rule for any policy: from a model's own states if it lists them, and otherwise from the policy's visits."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nudge_gym.agents.rules.fitting import drafts, pruned
from nudge_gym.agents.rules.polishing import best_of, tuned
from nudge_gym.agents.rules.rule import LinePolicy, TriedRule, reading_notes, worded
from nudge_gym.agents.rules.visits import orders_of, terms_of, visits_of
from nudge_gym.agents.task import negated
from nudge_gym.core.checks import whole_number
from nudge_gym.core.estimate import GainEstimate, difference_of, with_interval
from nudge_gym.core.export import Exported, opened
from nudge_gym.core.limits import Limit
from nudge_gym.core.policy import Policy, Provenance, can_predict, provenance_of
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.models import ModelError, Process, SimpleRule
from nudge_gym.models.policies import bare_env, lists_states, model_of
from nudge_gym.models.process.statement import negated_process
from nudge_gym.models.rules import rule as listed
from nudge_gym.models.rules.wording import NONE_NEAR, is_near
from nudge_gym.models.solution import Solution
from nudge_gym.models.sparse import SparseModel
from nudge_gym.sampling import Source
from nudge_gym.sampling.backtest import RESAMPLED, Backtest, playback_of
from nudge_gym.sampling.comparison import seeds_of
from nudge_gym.sampling.evaluation import following
from nudge_gym.sampling.home import Home
from nudge_gym.sampling.paired import paired_trials
from nudge_gym.sampling.policies import minimizes
from nudge_gym.sampling.process import env_of, is_plain_process
from nudge_gym.sampling.tuning import Tuned

PROCESS_STEPS = 6_000_000
PLAIN_STEPS = 300_000
COPIES = 256
"""The default budgets, each about half a minute's work, and the copies in which a process is stepped."""
VISITING = 0.05
CHOOSING = 0.25
TUNING = 0.35
CHECKING = 0.15
TRYING = 0.2
"""The shares of the budget: to watch the policy, choose a draft, tune it, check the tuning, and try the result."""
LEAST_STEPS = 10_000
"""Fewer leave no stage a run that says anything."""


def listed_model(task: Any, policy: object) -> SparseModel | None:
    """The task's model, or None if the policy has to be watched."""
    if playback_of(task):
        return None
    is_acting = can_predict(policy) or callable(policy) or isinstance(policy, Exported)
    if isinstance(task, Process):
        if is_acting and (task.vectors is not None or (can_predict(policy) and not env_of(task).finite)):
            return None
        try:
            return model_of(task)
        except ModelError:
            if not is_acting:
                raise
            return None
    inner = bare_env(task)
    if hasattr(task, "num_envs") or (is_acting and isinstance(inner, ProcessEnv) and inner.process.vectors):
        return None
    if inner is not None and not lists_states(inner):
        return None
    return model_of(task)


@contextmanager
def watching(task: object, policy: object, steps: int | None) -> Iterator[tuple[Policy, Source, int]]:
    """The policy, a source for it, and the budget."""
    is_process = isinstance(task, Process) or is_plain_process(task)
    budget = (
        (PROCESS_STEPS if is_process else PLAIN_STEPS)
        if steps is None
        else whole_number(steps, "steps", LEAST_STEPS)
    )
    copies = (
        int(np.clip(budget // min(PROCESS_STEPS // COPIES, 10 * math.isqrt(budget)), 1, COPIES))
        if is_process
        else None
    )
    with following(policy, task, None, None, True, copies) as (follower, source):
        source.reads_masks = True
        yield follower, source, budget


def simple_rule(
    task: Any,
    policy: object,
    *,
    max_lines: int = 12,
    variables: Sequence[str] | None = None,
    parts: Sequence[str] | None = None,
    steps: int | None = None,
    seed: int | None = 0,
    minimize: bool | None = None,
) -> SimpleRule | TriedRule:
    """A policy as a few lines that test the state's variables and their sums, and what following them costs.

    Where the task lists its states, the figures are exact. Otherwise the rule is fitted to the states that the policy
    visits, tuned for gain, and tried beside the policy on the same random numbers. Any of ``variables``, ``parts`` and
    ``steps`` asks for that second kind, whose lines may also order up to a level. A rule that gives up over a tenth
    of the policy's gain has no lines, and says so.

    Args:
        task: A model, a process, or any environment that ``evaluate_gain`` takes.
        policy: A ``Solution``, a result of ``tune``, or any policy that ``evaluate`` or ``evaluate_gain`` takes.
        max_lines: The most lines. States that have only a name are listed by action, besides.
        variables: A name for each number of an observation.
        parts: A name for each part of an action.
        steps: The budget of samples. By default six million on a process, and otherwise 300,000.
        seed: Decides the samples.
        minimize: The reward is an expense. By default as the policy was made: an agent, a solution, advice and a
            tuned rule all know.
    """
    listed.check_lines(max_lines)
    policy = policy.policy if isinstance(policy, Tuned) else opened(policy)
    is_asked = not (variables is None and parts is None and steps is None)
    if not is_asked and (model := listed_model(task, policy)) is not None:
        return listed.simple_rule(
            model if bare_env(task) is None else task, policy, max_lines=max_lines, minimize=minimize
        )
    minimize = minimizes([policy], minimize)
    seeds = seeds_of(seed)
    is_stated = isinstance(task, Process)
    home = Home(env_of(task) if is_stated else task, takes_states=is_stated)
    if minimize:
        task = negated_process(task) if is_stated else negated(task)
    with watching(task, policy, steps) as (follower, source, budget):
        terms = terms_of(source, variables, parts)
        visits = visits_of(follower, source, int(VISITING * budget), seeds(0))
        orders = orders_of(terms, follower, source, int(VISITING * budget / 2), seeds(4))
        candidates = drafts(terms, visits, orders, int(max_lines))[::-1]
        draft = best_of(terms, candidates, source, int(CHOOSING * budget), seeds(1))
        polished = tuned(
            terms, visits, draft, source, int(TUNING * budget), lambda number: seeds(10 + number)
        )
        if polished != draft:
            draft = best_of(terms, [draft, polished], source, int(CHECKING * budget), seeds(2))
        draft = pruned(terms, visits, draft)
        rule = LinePolicy(terms, draft)
        if backtest := Backtest.of(task):
            original = backtest.held_back(policy)
            estimate = backtest.held_back(rule)
        else:
            trials = paired_trials([follower, rule], source, int(TRYING * budget / 2), seeds(3))
            original, estimate = (each.estimate for each in trials)
    difference = difference_of(estimate, original)
    shortfall = difference.as_expense()
    estimate = estimate.as_expense() if minimize else estimate
    limits = policy.limits if isinstance(policy, Solution) else provenance_of(policy).limits
    fitted_rows = provenance_of(policy).fitted_rows
    caveats = [*dict.fromkeys((*estimate.caveats, *difference.caveats)), *_unproved(limits, estimate)]
    if playback := playback_of(task):
        fitted_rows |= playback.history.marks
        caveats += [] if backtest else [RESAMPLED]
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=2)
    is_shown = is_near(shortfall.gain, original.gain)
    subject = (
        f"{'On the held-back rows' if backtest else 'In a trial'} {'its' if is_shown else 'the best'} gain"
    )
    notes = [
        *(reading_notes(terms, draft, visits) if is_shown else [NONE_NEAR]),
        f"{subject} was {with_interval(estimate.gain, estimate.interval)}. {_verdict(difference, original.gain)}",
        *caveats,
    ]
    lines = worded(terms, draft) if is_shown else []
    provenance = Provenance("A short rule.", tuple(limits), fitted_rows)
    return TriedRule(
        lines,
        estimate,
        shortfall.gain,
        shortfall.interval,
        notes,
        terms,
        rule,
        visits,
        home,
        minimize,
        provenance,
    )


def _verdict(difference: GainEstimate, original: float) -> str:
    if not difference.gain:
        return "It did as the policy did."
    verb, gap = ("beats", difference) if difference.gain > 0 else ("falls short of", difference.as_expense())
    share = f", or {abs(gap.gain / original):.1%}" if original else ""
    return f"It {verb} the policy by {with_interval(gap.gain, gap.interval)}{share}."


def _unproved(limits: Sequence[Limit], estimate: GainEstimate) -> Iterator[str]:
    for limit in limits:
        found = limit.level_in(estimate.sums)
        if not limit.is_shown_by(found):
            yield f"The rule is not shown to keep {limit}: it gives {with_interval(found.gain, found.interval)}."


def describe_policy(task: object, policy: object, *, max_lines: int = 12, **options: Any) -> str:
    """A policy in words. This is the text of ``simple_rule``, with the same arguments."""
    return str(simple_rule(task, policy, max_lines=max_lines, **options))

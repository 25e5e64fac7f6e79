"""Any policy on a task with no model: drawn over the states that it visits, and as one HTML page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nudge_gym.agents.rules.entry import simple_rule, watching
from nudge_gym.agents.rules.rule import TriedRule
from nudge_gym.agents.rules.visits import Terms, Visits, terms_of, visits_of
from nudge_gym.core.estimate import with_interval
from nudge_gym.experiments.pages import write_html
from nudge_gym.experiments.scatter import plot_actions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VISITS, MOST_PANELS = 20_000, 4
"""The steps that a picture is drawn from, and the parts of an action that it shows."""


def plot_visits(
    task: Any, policy: Any, axes: Sequence[str], where: Mapping[str, Any], variables: Sequence[str] | None
) -> "Figure":
    if isinstance(policy, TriedRule):
        return _drawn(policy._terms, policy._visits, policy, axes, where)
    with watching(task, policy, VISITS) as (follower, source, steps):
        return _drawn(
            terms_of(source, variables, None), visits_of(follower, source, steps, 0), None, axes, where
        )


def _drawn(
    terms: Terms, visits: Visits, rule: TriedRule | None, axes: Sequence[str], where: Mapping[str, Any]
) -> "Figure":
    """A rule is drawn over the visits that it was fitted to."""
    states = pd.DataFrame(visits.observations[:, terms.columns], columns=terms.names)
    for name, levels in zip(terms.names, terms.levels, strict=True):
        if levels:
            states[name] = np.array(levels, object)[states[name].to_numpy(int)]
    if unknown := [name for name in (*axes, *where) if name not in states]:
        raise ValueError(f"There is no variable {unknown[0]!r}. The states have {', '.join(states)}.")
    shown = np.logical_and.reduce(
        [np.ones(len(states), bool), *(states[name] == value for name, value in where.items())]
    )
    if not shown.any():
        raise ValueError(f"No state that the policy visited has {where}.")
    actions = visits.actions if rule is None else rule._policy(visits.observations, visits.masks)
    values = terms.of_actions(actions)[shown].T
    labels = [[terms.words[int(each)] for each in part] if terms.words else part.tolist() for part in values]
    panels = {name or "Action": own for name, own in zip(terms.parts[:MOST_PANELS], labels, strict=False)}
    others = [name for name in terms.names if name not in (*axes, *where)]
    return plot_actions(states.loc[shown, [*axes, *others][:2] or terms.names[:1]], panels)


def write_rule_page(policy: Any, path: Path, title: str) -> None:
    """``policy`` is an agent, or a rule that was fitted to visits."""
    rule, agent = (
        (policy, None) if isinstance(policy, TriedRule) else (simple_rule(policy.env, policy), policy)
    )
    if isinstance(rule, TriedRule):
        figure = _drawn(rule._terms, rule._visits, rule, (), {})
    else:
        figure = plot_visits(policy.env, rule, (), {}, None)
    estimate = agent.estimate if agent else policy.estimate
    measures = [
        [name, with_interval(each.gain, each.interval)]
        for name, each in (estimate.measures if estimate else {}).items()
    ]
    write_html("rule.html", path, title=title, agent=agent, rule=rule, figure=figure, measures=measures)

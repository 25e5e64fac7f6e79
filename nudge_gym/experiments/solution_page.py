"""A solution as one HTML page that needs no other file, and no script."""

import os
from collections.abc import Sequence
from itertools import combinations, islice
from pathlib import Path
from typing import Any

import numpy as np

from nudge_gym._files import check_writable
from nudge_gym.agents.rules.rule import TriedRule
from nudge_gym.experiments.advice_page import write_advice_page
from nudge_gym.experiments.heat_map import axes_of, plot_policy
from nudge_gym.experiments.pages import write_html
from nudge_gym.experiments.rule_page import write_rule_page
from nudge_gym.models import SimpleRule, Solution, simple_rule
from nudge_gym.models.export import write_solution
from nudge_gym.models.logs.advice import Advice
from nudge_gym.models.policies import choices_of
from nudge_gym.models.summary import comparison, lottery_lines, score

MOST_MAPS, MOST_ROWS = 3, 200
"""More would make a page that nobody reads. A CSV file has every state."""


def write_report(
    best: Any,
    path: str | os.PathLike[str],
    *,
    current: Any = None,
    title: str = "The best policy",
) -> None:
    """Write a solution as ``.html``, ``.xlsx``, ``.csv`` or ``.json``, or anything else as ``.html``.

    Args:
        best: A solution, advice from a log, an agent, or a rule that was fitted to visits.
        path: The file, whose suffix chooses the format.
        current: The policy in use, to compare with, in any form that ``evaluate`` takes.
        title: The heading of the page.
    """
    extra, today, target = {}, None, Path(path)
    if not isinstance(best, Solution | Advice):
        if not (hasattr(best, "env") or isinstance(best, TriedRule)):
            raise TypeError(f"A report is of a solution, advice, an agent or its rule, not {best!r:.80}.")
        if target.suffix.lower() != ".html" or current is not None:
            raise ValueError(
                "An agent is written as .html. To set it beside today's rule, use compare_policies."
            )
        check_writable(target)
        return write_rule_page(best, target, "The learnt policy" if title == "The best policy" else title)
    if isinstance(best, Advice):
        if target.suffix.lower() != ".html" or current is not None:
            raise ValueError(
                "Advice is written as .html, and takes its current rule from recommend(current=)."
            )
        heading = "Advice from a log" if title == "The best policy" else title
        return write_advice_page(best, target, heading, "today's rule", "unit of cost")
    if current is not None:
        choices = choices_of(best.model, current)
        today = choices if choices.ndim == 1 else choices.argmax(axis=1)
        extra["current"] = score(best, choices)
    rule = simple_rule(best.model, best)
    if target.suffix.lower() == ".html":
        write_page(best, target, title, rule, extra, today)
    else:
        write_solution(best, target, extra | {"rule": rule.to_dict()}, today_column(best, today))


def today_column(best: Solution, today: Any) -> dict[str, list[Any]]:
    return (
        {} if today is None else {"current_action": [best.model.actions[action] for action in today.tolist()]}
    )


def write_page(
    best: Solution,
    path: Path,
    title: str,
    rule: SimpleRule,
    extra: dict[str, Any],
    today: Any = None,
    per: str = "unit of cost",
    axes: Sequence[str] = (),
) -> None:
    """``extra`` is as in the JSON. ``today`` is an action for each state."""
    model, current, names = best.model, extra.get("current"), list(axes_of(best.model))
    pairs: list[Sequence[str]] = [axes] if axes else list(islice(combinations(names, 2), MOST_MAPS))
    write_html(
        "solution.html",
        path,
        title=title,
        best=best,
        per=per,
        from_log="log" in extra,
        current=current,
        rule=rule,
        lotteries=lottery_lines(best)[:MOST_ROWS],
        figures=comparison(best, current),
        maps=[
            (pair, plot_policy(model, best, x=pair[0], y=pair[1] if len(pair) > 1 else None))
            for pair in pairs or [names]
        ],
        has_more_variables=len(names) > 2,
        changes=None if today is None else _states(best, np.flatnonzero(today != best.policy), today),
        every_state=_states(best, np.arange(model.n_states), today),
        notes=[*filter(None, [extra.get("read_as")]), *extra.get("notes", ())],
    )


def _states(best: Solution, states: Any, today: Any) -> dict[str, Any]:
    model = best.model
    shown = np.sort(states[np.argsort(-best.time_share[states], kind="stable")[:MOST_ROWS]])
    columns: dict[str, list[Any]] = {
        "state": [str(model.states[state]) for state in shown.tolist()],
        "fixed action" if best.lotteries else "best action": [
            str(model.actions[action]) for action in best.policy[shown].tolist()
        ],
    }
    if today is not None:
        columns["today"] = [str(model.actions[action]) for action in today[shown].tolist()]
        columns["lost each time"] = best.loss[shown, today[shown]].tolist()
    if best.start is not None:
        columns["gain from here"] = best.gains[shown].tolist()
    columns["time"] = [f"{share:.2%}" for share in best.time_share[shown]]
    return {"header": list(columns), "rows": list(zip(*columns.values(), strict=True)), "count": len(states)}

"""A solution as text for a person."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from nudge_gym.cli.output import say, text_table
from nudge_gym.cli.solve_log import print_doubts
from nudge_gym.models import SMDP, Solution
from nudge_gym.models.errors import listing
from nudge_gym.models.files.transitions import Table
from nudge_gym.models.summary import comparison, lottery_lines

MOST_ROWS = 50
MOST_OTHERS = 5
"""About a screenful of states, and as many other actions as fit on a line."""
FEW_STATES = 6
"""With no more states than this, the table is as short as a rule."""


def print_opening(task: str, table: Table[SMDP]) -> None:
    if table.needs_thresholds and (log := table.readings):
        variables = f"{len(log.variables)} variable{'s' * (len(log.variables) > 1)}"
        say(f"{task}: a log of {len(log):,} steps, with {variables} and {len(log.actions):,} actions")
    else:
        source = f"a log of {table.tally.counts.sum():,} steps, with " if table.tally else ""
        say(f"{task}: {source}{table.model.n_states:,} states and {table.model.n_actions:,} actions")
    if table.description:
        say(f"Read as: {table.description}")


def print_solution(
    best: Solution, per: str, extra: dict[str, Any], current: Any, steps: np.ndarray | None
) -> None:
    """``steps`` says, for a log, how often each state's best action was seen."""
    model, log = best.model, extra.get("log")
    low, high = _outwards(best.interval[0], ROUND_FLOOR), _outwards(best.interval[1], ROUND_CEILING)
    title, unit = ("Least", "expense") if best.minimize else ("Best", "reward")
    if log:
        thin = len(log["optimum_thin_in"])
        caution = f" It rests on thin data in {thin:,} state{'s' * (thin > 1)}, marked below." * bool(thin)
        say("")
        say(f"The estimated model's own optimum, which takes the log's frequencies as exact.{caution}")
    say(
        f"{title if best.converged else 'Estimated'} gain: {best.gain:.10g} {unit} per {per}"
        + ("" if best.start is None else f", starting from {model.states[best.start]}"),
        "" if log else "bold",
    )
    say(f"Proved{' for the estimated model' * bool(log)} to lie in [{low}, {high}] by {best.method}")
    if log:
        print_doubts(log)
    if current is not None:
        _describe_current(best, extra["current"])
    if model.measures:
        _print_measures(best, extra.get("current"))
    if "rule" in extra and (model.n_states > FEW_STATES or best.levels):
        say("")
        say("The rule without randomising:" if best.lotteries else "The rule:", "bold")
        for line in (*(f"  {line}" for line in extra["rule"]["lines"]), *extra["rule"]["notes"]):
            say(line)
    shown = _worth_showing(best)
    header = [
        "state",
        "fixed action" if best.lotteries else "best action",
        *["yours"] * (current is not None),
        "time",
        "loss of each other action",
    ]
    rows = [_row(best, state, current) for state in shown.tolist()]
    if log and steps is not None:
        header.insert(2, "steps")
        for row, count in zip(rows, steps[shown].tolist(), strict=True):
            row.insert(2, f"{'THIN ' * (count < log['min_count'])}{count:,}")
    by_start = best.start is not None and np.nanmin(best.gains) < np.nanmax(best.gains)
    if by_start:
        header.insert(-1, "gain from here")
        for row, gain in zip(rows, best.gains[shown].tolist(), strict=True):
            row.insert(-1, f"{gain:.7g}")
    text_table(header, rows, right=("time", "steps"))
    say(
        f"A loss is the {'extra expense' if best.minimize else 'reward given up'} each time that action is taken."
        + " It counts the measures at their prices." * bool(best.levels)
        + " It is inf where the action lowers the gain for good." * bool(by_start)
    )
    if len(shown) < model.n_states:
        say(f"These are the {len(shown)} states with the most time, for each action; --out FILE lists all.")


def _worth_showing(best: Solution) -> np.ndarray:
    """The busiest states of each action by turns, so that a rare decision is shown too."""
    order = np.lexsort((-best.time_share, best.policy))
    rank = np.arange(len(order)) - np.searchsorted(best.policy[order], best.policy[order])
    return np.sort(order[np.lexsort((-best.time_share[order], rank))[:MOST_ROWS]])


def _print_measures(best: Solution, current: dict[str, Any] | None) -> None:
    header, rows = comparison(best, current)
    cells = [
        ["" if cell is None else f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row]
        for row in rows
    ]
    text_table(header, cells)
    if best.levels:
        say("A price is how much better the gain gets per unit by which the level is eased.")
    if lotteries := lottery_lines(best):
        say("The best policy randomises.", "bold")
        for line in lotteries[:MOST_ROWS]:
            say(f"  {line}")
        if best.deterministic:
            lost = best.deterministic.shortfall
            say(f"The deterministic policy below meets the levels too, and gives up {lost:.6g}.")


def _outwards(bound: float, rounding: str) -> str:
    """A bound cut to 12 digits in the direction that keeps it true."""
    return f"{float(Context(12, rounding).create_decimal(bound)):.12g}"


def _describe_current(best: Solution, score: dict[str, Any]) -> None:
    def verdict(part: dict[str, Any]) -> str:
        if score.get("misses"):
            return f"{part['gain']:.10g}, but it does not keep {' or '.join(score['misses'])}"
        if part["shortfall"] <= 0:
            return f"{part['gain']:.10g}, as good as the best"
        share = f" ({part['shortfall'] / abs(best.gain):.2%})" if best.gain else ""
        return f"{part['gain']:.10g}, worse than the best by {part['shortfall']:.6g}{share}"

    if score["gain"] is not None:
        say(f"Your policy's gain: {verdict(score)}", "bold")
    else:
        say(f"Your policy's gain depends on which of {len(score['classes']):,} classes it ends in:", "bold")
        for part in score["classes"][:10]:
            say(f"  {{{listing(part['states'], len(part['states']))}}}: {verdict(part)}")
    if differs := score["differs_in"]:
        say(f"It differs in: {listing(differs, len(differs), 10)}")


def _row(best: Solution, state: int, current: Any) -> list[object]:
    model = best.model
    loss, chosen, share = best.loss[state], best.policy[state], best.time_share[state]
    others = [a for a in np.argsort(loss).tolist() if a != chosen and model.mask[state, a]]
    losses = listing((f"{model.actions[a]}: {_short(loss[a])}" for a in others), len(others), MOST_OTHERS)
    yours = [] if current is None else ["same" if current[state] == chosen else model.actions[current[state]]]
    time = f"{share:.2%}" if share == 0 or share >= 5e-5 else "<0.01%"
    return [model.states[state], model.actions[chosen], *yours, time, losses]


def _short(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= value < 1e9 else f"{value:.4g}"

"""What ``nudge-gym solve`` adds for a log: the advice, and how far the estimated model can be trusted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.cli.output import err, say, text_table
from nudge_gym.models import Solution, TransitionLog
from nudge_gym.models.errors import listing, warn
from nudge_gym.models.files.policies import finder
from nudge_gym.models.logs.advice import Advice
from nudge_gym.models.logs.evidence import MOST_STATES
from nudge_gym.models.tally import describe_thin

MOST_CHANGES = 50
"""About a screenful."""
MOST_ROWS_PRINTED, MOST_ROWS_STORED = 3, 100
"""How many of the rows behind a change are named in the report, and in JSON."""


def advise(log: TransitionLog, rule: dict[Any, Any] | None, minimize: bool) -> Advice | None:
    if log.model.n_states > MOST_STATES:
        warn(f"There is no advice for a log of over {MOST_STATES:,} states. Bin its readings with `--bins`.")
        return None
    return log.recommend(rule, minimize=minimize)


def rule_in_model(log: TransitionLog, rule: dict[Any, Any]) -> NDArray[np.intp]:
    """A rule's action indices, with the commonest action wherever the log does not show the rule's."""
    policy, find_state, find_action = (
        log.counts.argmax(axis=1),
        finder(log.model.states),
        finder(log.model.actions),
    )
    for label, choice in rule.items():
        state, action = find_state(label), find_action(choice)
        if state is not None and action is not None and log.counts[state, action]:
            policy[state] = action
    return policy


def advice_record(advice: Advice) -> dict[str, Any]:
    return {
        "policy": {str(state): action for state, action in advice.labelled_policy.items()},
        "gain": advice.gain,
        "interval": list(advice.interval),
        "improvement": list(advice.improvement),
        "confidence": advice.confidence,
        "current_policy": {str(state): action for state, action in advice.current_policy.items()},
        "current_gain": advice.current_gain,
        "changes": [c._asdict() | {"rows": c.rows[:MOST_ROWS_STORED].tolist()} for c in advice.changes],
        "suggestions": [suggestion._asdict() for suggestion in advice.suggestions],
        "caveats": advice.caveats,
    }


def advice_columns(log: TransitionLog, advice: Advice, best: Solution) -> dict[str, list[Any]]:
    """What a CSV file of the solution gains."""
    return {
        "advised_action": [advice.labelled_policy[state] for state in log.model.states],
        "current_action": [advice.current_policy[state] for state in log.model.states],
        "steps_of_action": steps_behind(log, best).tolist(),
    }


def steps_behind(log: TransitionLog, best: Solution) -> NDArray[np.int64]:
    return np.take_along_axis(log.counts, best.policy[:, None], axis=1).ravel()


def log_record(
    log: TransitionLog, best: Solution | None, resamples: int, seed: int, min_count: int
) -> dict[str, Any]:
    interval, rests_on = None, []
    if best is not None:
        with err.status(f"Solving {resamples:,} resamples of the log"):
            if resamples:
                interval = list(log.bootstrap(minimize=best.minimize, resamples=resamples, seed=seed))
        rests_on = [
            str(log.model.states[s]) for s in np.flatnonzero(steps_behind(log, best) < min_count).tolist()
        ]
    return {
        "steps": int(log.counts.sum()),
        "bootstrap_interval": interval,
        "confidence": 0.95,
        "min_count": min_count,
        "thin": [{"state": s, "action": a, "count": count} for s, a, count in log.thin(min_count=min_count)],
        "optimum_thin_in": rests_on,
        "untried": [{"state": state, "action": action} for state, action in log.untried()],
        "dropped_states": log.dropped_states,
    }


def print_advice(advice: Advice, given: bool, minimize: bool, per: str) -> None:
    rule, count = "your rule" if given else "the usual action in the log", len(advice.changes)
    figure, level = f"{'expense' if minimize else 'reward'} per {per}", f"{advice.confidence:.0%} interval"
    if count:
        say(f"Advice: change {rule} in {count:,} state{'s' * (count > 1)}", "bold")
    else:
        say(f"Advice: keep {rule}. The log supports no change.", "bold")
    say(f"Its gain: {advice.gain:.6g} {figure}, {level} {_interval(advice.interval)}")
    if count:
        lead = f"{abs(advice.gain - advice.current_gain):.4g}, {level} {_interval(advice.improvement)}"
        say(f"Its {'saving on' if minimize else 'lead over'} the current {advice.current_gain:.6g}: {lead}")
        if advice.improvement[0] < 0:
            say("That interval reaches below zero: the change is likely to help, but not sure to.")
        text_table(
            ["state", "now", "steps", "advised", "steps", "lead each time", "rows of the advised action"],
            (
                [
                    *(change.state, change.current, f"{change.current_steps:,}"),
                    *(change.advised, f"{change.advised_steps:,}"),
                    f"{change.lead:.4g} ± {change.standard_error:.3g}",
                    listing(change.rows, len(change.rows), MOST_ROWS_PRINTED),
                ]
                for change in advice.changes[:MOST_CHANGES]
            ),
            right=("steps",),
        )
    if count > MOST_CHANGES:
        say(f"These are the {MOST_CHANGES} most valuable changes; --out FILE lists all.")
    if advice.suggestions:
        wishes = (f"{s.action!r} in {s.state!r} (about {s.more_steps:,} more)" for s in advice.suggestions)
        say(f"Further steps that would help most: {', '.join(wishes)}.")
    if advice.caveats:
        say("Read the notes above before you follow this.", "bold")


def print_doubts(log: dict[str, Any]) -> None:
    """What the estimated model's optimum leaves open."""
    if log["bootstrap_interval"]:
        level = f"{log['confidence']:.0%}"
        say(f"{level} bootstrap interval for the real process: {_interval(log['bootstrap_interval'])}")
    if log["thin"]:
        say(describe_thin([tuple(pair.values()) for pair in log["thin"]], log["min_count"]))
    if untried := log["untried"]:
        pairs = (f"{pair['action']!r} in {pair['state']!r}" for pair in untried)
        say(f"Never seen, so not considered: {listing(pairs, len(untried), 10)}.")


def _interval(bounds: tuple[float, float]) -> str:
    return f"[{bounds[0]:.6g}, {bounds[1]:.6g}]"

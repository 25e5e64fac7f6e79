"""The report of what an agent has learnt, beside the exact optimum where its task has one."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial

from nudge_gym.agents.agent import Agent, OptimalNudgingAgent
from nudge_gym.agents.rules.entry import LEAST_STEPS, PLAIN_STEPS, simple_rule
from nudge_gym.core.codec import Codec
from nudge_gym.core.columns import Columns
from nudge_gym.core.estimate import to_precision, with_interval
from nudge_gym.core.portable import Data
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.envs.tabular import TabularEnv
from nudge_gym.experiments.reports.record import Block, Heading, Lines, Paragraph, Report, Table, counted
from nudge_gym.experiments.reports.trials import measures_data
from nudge_gym.experiments.scoring import Scorer
from nudge_gym.models import InfeasibleError, evaluate, evaluate_measures, solve
from nudge_gym.models.policies import choices_of
from nudge_gym.sampling.backtest import playback_of

MOST_ROWS = 100
"""A longer table scrolls the answer off the screen."""
RULE_SHARE = 0.25
"""A rule for a task with no model takes this share of the samples that learning did, besides."""


def training_report(agent: Agent, task: str, minimize: bool, most_lines: int, verbose: bool) -> Report:
    """With ``minimize``, the agent saw expenses as negative rewards."""
    result = _data(agent, task, minimize)
    return Report(task, partial(_summary, agent, result, minimize, most_lines, verbose), data=lambda: result)


def _data(agent: Agent, task: str, minimize: bool) -> Data:
    sign = -1 if minimize else 1
    scorer = Scorer(agent.env)
    exact: Data = {"optimal_gain": None, "policy_gain": None}
    entries: Data = {}
    if isinstance(agent, OptimalNudgingAgent) and agent.limits:
        entries = {"measures": measures_data(agent.measures), "prices": agent.prices}
        if agent.cost == "cost" and scorer.model is not None and agent.model is None:
            exact, entries["exact_measures"] = _exact_under_limits(agent, scorer)
    elif agent.cost == "cost" and scorer.optimum is not None:
        exact = {"optimal_gain": scorer.optimum, "policy_gain": scorer.exact_gain(agent)}
    if isinstance(agent, OptimalNudgingAgent) and agent.improvement:
        entries["improvement"] = agent.improvement
    return {
        "task": task,
        "description": agent.description,
        "samples": agent.num_timesteps,
        "gain": sign * agent.gain + 0.0,
        "interval": sorted(sign * end for end in agent.interval),
        **{name: None if gain is None else sign * gain + 0.0 for name, gain in exact.items()},
        "policy": None if agent.run.mixture else scorer.actions(agent),
        "caveats": agent.caveats,
        "history": [asdict(phase.as_expense() if minimize else phase) for phase in agent.history],
        **entries,
    }


def _exact_under_limits(agent: Agent, scorer: Scorer) -> tuple[Data, dict[str, float]]:
    """The optimum within the limits and the policy's gain, and the policy's measures."""
    model = scorer.model
    assert model is not None
    chances = choices_of(model, agent)
    exact: Data = {"optimal_gain": None, "policy_gain": evaluate(model, chances, start=scorer.start)}
    excesses = {
        str(place): limit.excess(model.measures or {}, model.cost) for place, limit in enumerate(agent.limits)
    }
    with suppress(InfeasibleError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No policy was found that meets the levels without randomising")
        exact["optimal_gain"] = solve(
            model.with_measures(amounts=excesses), at_most=dict.fromkeys(excesses, 0.0)
        ).gain
    return exact, evaluate_measures(model, chances, start=scorer.start)


def _summary(agent: Agent, result: Data, minimize: bool, most_lines: int, verbose: bool) -> Iterator[Block]:
    codec = Codec.of(agent.env)
    yield Paragraph(
        f"{result['task']}: {_size(codec.observations, 'state')} and {_size(codec.actions, 'action')}"
    )
    yield from _answer(agent, result, minimize)
    if "improvement" in result:
        yield Paragraph(_improvement(result["improvement"], bool(agent.limits)))
    if most_lines:
        policy = result["policy"]
        is_short = policy is not None and (
            len(policy) <= MOST_ROWS or isinstance(agent.env.unwrapped, TabularEnv)
        )
        yield from _policy(agent, result) if is_short else _rule(agent, result, minimize, most_lines)
    if verbose and result["history"]:
        rows = [
            [
                number,
                f"{phase['samples']:,}",
                phase["rho"],
                phase["value"],
                "[{:.6g}, {:.6g}]".format(*phase["bracket"]),
            ]
            for number, phase in enumerate(result["history"], 1)
        ]
        yield Table(["phase", "samples", "ρ", "value found", "bracket"], rows, "Phases")
        yield Paragraph(
            "In each phase the nudged reward is the reward less ρ times the cost. The value found is one cycle's, "
            "which is 0 at the best gain. The bracket is where the values so far put that gain."
        )
    if verbose:
        yield Paragraph(result["description"])


def _size(columns: Columns, noun: str) -> str:
    if columns.count <= 10**9:
        return f"{columns.count:,} {noun}s"
    return f"{noun}s of {counted(columns.size, 'number')}"


def _improvement(interval: tuple[float, float], has_limits: bool) -> str:
    low, high = interval
    if has_limits:
        return f"The lead over the current rule is from {low:.3g} to {high:.3g}."
    lead = f"The learnt policy's lead over the current rule is from {low:.3g} to {high:.3g}"
    returned = "the learnt policy" if low > 0 else "the current rule"
    return f"{lead if math.isfinite(low) else 'The paired trial could not tell'}, so {returned} is returned."


def _answer(agent: Agent, result: Data, minimize: bool) -> Iterator[Block]:
    gain = result["gain"]
    low, high = result["interval"]
    proved, other = (high, low) if minimize else (low, high)
    width = (low, high) if math.isfinite(other) else (0, 2 * abs(gain - proved))
    shown = to_precision(gain, width)
    figure = f"{'expense' if minimize else 'reward'} per unit of cost"
    if math.isnan(gain):
        headline = f"{result['samples']:,} samples gave no estimate of the gain, the long-run {figure}."
    elif playback_of(agent.env):
        headline = f"On the latest rows, which learning left out, the gain is {shown}: that is the {figure}."
    else:
        headline = f"From {result['samples']:,} samples, the gain is {shown}: that is the long-run {figure}."
    yield Paragraph(headline, "strong")
    if math.isfinite(proved):
        earns = f"{'costs at most' if minimize else 'earns at least'} {to_precision(proved, width)}"
        best = f"no policy {'costs less' if minimize else 'earns more'} than {to_precision(other, width)}"
        rest = best if math.isfinite(other) else "a better one may exist"
        yield Paragraph(f"With 95% confidence, the learnt policy {earns}, and {rest}.")
    elif not math.isnan(gain):
        yield Paragraph("The samples do not show that the learnt policy achieves it.")
    for name, each in result.get("measures", {}).items():
        price = result["prices"].get(name, math.inf)
        priced = f", at a price of {price:.3g} for each unit of the limit" if math.isfinite(price) else ""
        yield Paragraph(f"Its {name}: {with_interval(each['level'], each['interval'])}{priced}")
    if (optimum := result["optimal_gain"]) is not None:
        short = abs(optimum - result["policy_gain"]) / abs(optimum) if optimum else math.nan
        gap = f", {short:.2%} from it" if short > 1e-9 else ""
        yield Paragraph(
            f"Exact optimum {optimum:.6g}. The learnt policy's exact gain is {result['policy_gain']:.6g}{gap}."
        )
    if result["caveats"]:
        yield Paragraph("Read the notes above before you rely on this.", "strong")


def _policy(agent: Agent, result: Data) -> Iterator[Block]:
    task = agent.env.unwrapped
    is_listed = isinstance(task, ProcessEnv) and result["policy_gain"] is not None
    unsure = None if is_listed else agent.unsure
    cells = {}
    for state, action in enumerate(result["policy"]):
        mark = " ?" if unsure is not None and unsure[state] else ""
        if isinstance(task, TabularEnv):
            cells[task.table_position(state)] = f"{task.action_name(action)}{mark}"
        elif isinstance(task, ProcessEnv) and is_listed:
            cells[str(task.model.states[state]), "action"] = str(task.action_name(action))
        else:
            cells[str(state), "action"] = f"{action}{mark}"
    names, columns = (list(dict.fromkeys(place[axis] for place in cells)) for axis in (0, 1))
    grid = [[name, *(cells.get((name, column)) for column in columns)] for name in names[:MOST_ROWS]]
    yield Heading("Learnt policy")
    yield Table(["state", *columns], grid)
    if len(names) > MOST_ROWS:
        yield Paragraph(f"These are {MOST_ROWS} of {len(names):,} rows; --json has them all.")
    if unsure is not None and unsure.any():
        yield Paragraph(
            "? marks a state that is too rare, or a choice that is too close, for these samples to settle."
        )


def _rule(agent: Agent, result: Data, minimize: bool, most_lines: int) -> Iterator[Block]:
    has_model = result["policy_gain"] is not None and Scorer(agent.env).model is not None
    steps = None if has_model else min(int(RULE_SHARE * result["samples"]), PLAIN_STEPS)
    if agent.interrupted or (steps is not None and steps < LEAST_STEPS):
        return
    try:
        rule = simple_rule(agent.env, agent, max_lines=most_lines, steps=steps)
    except ValueError as error:
        yield Paragraph(f"The policy has no short rule. {error}")
        return
    yield Heading("Learnt policy, as a rule")
    yield Lines(rule.lines)
    yield from map(Paragraph, rule.notes)
    if minimize:
        yield Paragraph("The rule's own figures count an expense as a negative reward.")

"""``nudge-gym evaluate``: some policies on the same random numbers."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_gym.cli.arguments import AsJson, TaskParameters, assignments, count, open_task
from nudge_gym.cli.model_options import FileOptions, notes, with_file_options
from nudge_gym.cli.output import print_json, say, text_table
from nudge_gym.cli.policies import find_policy

VERSION = 1
"""That of the JSON."""
Task = Annotated[str, typer.Argument(help="An environment id, module:id, module:process or a model file.")]
Seed = Annotated[int, typer.Option(min=0, help="Decides the random numbers.")]


@with_file_options
def evaluate_command(
    task: Task,
    policies: Annotated[
        list[str],
        typer.Argument(
            help="Each is module:function, 'module:function(NAME=VALUE, ...)', a heuristic of the task, a saved "
            "agent, an exported policy, a table of states and actions, or optimal. The others are set "
            "against the first."
        ),
    ],
    steps: Annotated[str | None, typer.Option(metavar="N", help="The steps of each policy.")] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="Go on until no interval of a difference is wider.")
    ] = None,
    seed: Seed = 0,
    parameters: TaskParameters = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the differences, as .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
    *,
    files: FileOptions,
) -> None:
    """Measure some policies by simulation, and say whether each is better than the first."""
    from nudge_gym.experiments.plots import check_picture
    from nudge_gym.experiments.trial_plots import plot_differences
    from nudge_gym.sampling.comparison import compare_policies

    budget = None if steps is None else count(steps, "--steps")
    if len(set(policies)) < len(policies):
        raise ValueError("A policy is named twice.")
    if plot:
        check_picture(plot)
    with notes() as said:
        env, cost = open_plain_task(task, parameters, files)
        named = {text: find_policy(text, env, files) for text in policies}
        options: dict[str, Any] = {"tolerance": tolerance, "seed": seed, "cost": cost, "progress": True}
        table = compare_policies(env, named, budget, minimize=files.minimize or None, **options)
    if plot:
        plot_differences(table, plot, task)
    if as_json:
        rows = table.reset_index().to_dict("records")
        print_json({"version": VERSION, "task": task, **table.attrs, "policies": rows, "notes": said})
    else:
        _print(table)


def open_plain_task(task: str, parameters: list[str] | None, files: FileOptions) -> tuple[Any, Any]:
    """The environment with its rewards as they are, and its source of costs if the user gave one."""
    env, cost = open_task(task, assignments(parameters), replace(files, minimize=False))
    return env, None if cost == "cost" else cost


def _print(table: Any) -> None:
    from nudge_gym.core.estimate import with_interval

    measures = list(table.columns[6:-2:3])

    def cells(number: int, name: str, row: Any) -> list[str]:
        gap, *levels = (
            with_interval(row[each], (row[f"{each}_low"], row[f"{each}_high"]))
            for each in ("difference", *measures)
        )
        return [
            name,
            with_interval(row.gain, (row.low, row.high)),
            *levels,
            gap if number else "",
            row.verdict,
        ]

    header = ["Policy", "Gain", *measures, "Difference", "Verdict"]
    text_table(header, (cells(number, *pair) for number, pair in enumerate(table.iterrows())))
    say(
        f"Each policy took {table.attrs['steps']:,} steps on the same random numbers, of which "
        f"{table.attrs['warm_up']:,} were warm-up. The brackets are 95% intervals."
    )
    if (table.verdict == "cannot tell").any():
        say("A verdict of 'cannot tell' needs more --steps, or a --tolerance, unless the two earn the same.")

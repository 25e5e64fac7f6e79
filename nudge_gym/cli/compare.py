"""``nudge-gym compare``."""

from pathlib import Path
from typing import Annotated

import typer

from nudge_gym.cli.arguments import AsJson, Jobs, TaskParameters, assignments, count, open_task
from nudge_gym.cli.model_options import FileOptions, with_file_options
from nudge_gym.cli.output import err, print_json, print_table, say, stages


@with_file_options
def compare_command(
    tasks: Annotated[
        list[str], typer.Argument(help="Environment ids, module:id or model files; or 'ID(name=value, ...)'.")
    ],
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method, 'NAME(setting=value, ...)', module:make, or all. Repeatable. By default, a shortlist."
        ),
    ] = None,
    steps: Annotated[str, typer.Option(metavar="N", help="Samples per run.")] = "1e5",
    seeds: Annotated[int, typer.Option(min=1, help="Reported runs per task and method.")] = 10,
    tuning_seeds: Annotated[
        int, typer.Option(min=0, help="Runs per point of a rival's grid; 0 for no tuning.")
    ] = 3,
    online: Annotated[
        bool, typer.Option("--online", help="Tune for the reward lost while learning, not the final result.")
    ] = False,
    checkpoints: Annotated[
        int, typer.Option(min=1, help="The budgets at which runs are scored; 1 for the final one alone.")
    ] = 7,
    simulation_steps: Annotated[
        str, typer.Option(metavar="N", help="The steps that score a policy on a task with no model.")
    ] = "1e4",
    out: Annotated[Path, typer.Option(help="The folder for the report and the finished runs.")] = Path(
        "nudge-gym-compare"
    ),
    jobs: Jobs = -1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    parameters: TaskParameters = None,
    as_json: AsJson = False,
    *,
    files: FileOptions,
) -> None:
    """Find which method learns your tasks best. Run it again to go on after an interruption."""
    from nudge_gym.experiments.comparison.contenders import contenders
    from nudge_gym.experiments.comparison.entry import carry_out, failure_message
    from nudge_gym.experiments.comparison.summary import curves, outcome_rows, outcomes, ranking
    from nudge_gym.experiments.comparison.sweep import Comparison
    from nudge_gym.experiments.comparison.tasks import Task

    budget, shared = count(steps, "--steps"), assignments(parameters)
    opened = [Task.of(name, *open_task(name, shared, files)) for name in dict.fromkeys(tasks)]
    scoring = checkpoints, max(count(simulation_steps, "--simulation-steps"), 2)
    comparison = Comparison(opened, contenders(method or None), budget, seeds, tuning_seeds, online, *scoring)
    with stages() as progress:
        table = carry_out(comparison, out, jobs, scheduler, progress)
    err.print(f"{comparison.computed:,} runs made, {comparison.reused:,} kept from before.")
    if comparison.failures:
        err.print(failure_message(comparison), soft_wrap=True)
    ranked, found = ranking(curves(table)), outcomes(table, comparison.seconds)
    if as_json:
        paths = {
            "outcomes": found.to_dict("records"),
            "csv": str(out / "results.csv"),
            "report": str(out / "report.html"),
        }
        print_json({"ranking": ranked.to_dict("records"), "failures": comparison.failures, **paths})
    else:
        for name in table.task.unique():
            print_table(name, *outcome_rows(found[found.task == name], -1 if files.minimize else 1))
        if len(opened) > 1 and found.regret.notna().all():
            rows = (
                [name, f"{regret:.1e}", f"{error:.1e}", done] for name, regret, error, done in ranked.values
            )
            print_table(
                "Ranking, by geometric mean over tasks", ["method", "regret", "gain error", "tasks"], rows
            )
        if found.regret.notna().any():
            say("Regret is the share of the exact best gain that a policy falls short of.")
        err.print(f"Wrote {out / 'results.csv'} and {out / 'report.html'}.", soft_wrap=True)
    if comparison.failures:
        raise typer.Exit(1)

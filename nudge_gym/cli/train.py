"""``nudge-gym train``."""

from pathlib import Path
from typing import Annotated, Any, cast

import gymnasium
import typer

from nudge_gym._files import check_writable
from nudge_gym.cli.arguments import (
    AsJson,
    AtLeast,
    AtMost,
    Export,
    HistoryPath,
    Page,
    TaskParameters,
    TestFrom,
    assignments,
    check_apart,
    check_page,
    count,
    levels,
)
from nudge_gym.cli.model_options import FileOptions, with_file_options
from nudge_gym.cli.output import print_json, show
from nudge_gym.cli.tasks import find_policy, open_history, open_task
from nudge_gym.core.costs import Cost
from nudge_gym.experiments.calls import literal, with_settings


@with_file_options
def train_command(
    task: Annotated[str, typer.Argument(help="An environment id, module:id, or a model file.")],
    steps: Annotated[str, typer.Option(metavar="N", help="The most samples to take.")] = "1e6",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    method: Annotated[
        str,
        typer.Option(
            "--method",
            "--inner",
            help="A method from `nudge-gym list`, 'NAME(setting=value, ...)', or module:make.",
        ),
    ] = "nudging",
    rule: Annotated[str | None, typer.Option(help="minmax, alpha or dinkelbach.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="Stop once the interval is no wider.")] = None,
    current: Annotated[
        str | None,
        typer.Option(
            metavar="POLICY",
            help="Start from this rule, named as for evaluate, and keep it unless it is beaten.",
        ),
    ] = None,
    parameters: TaskParameters = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A setting of the learner. Repeatable.")
    ] = None,
    n_envs: Annotated[
        int | None, typer.Option(min=1, help="For a neural method: copies of the task to step together.")
    ] = None,
    tensorboard: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For a neural method: where to write TensorBoard's logs."),
    ] = None,
    recurrent_state: Annotated[
        str | None, typer.Option(help="An observation, a label or episode_end.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the search to a .png, .svg or .pdf file.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save the agent here after every phase.")] = None,
    resume: Annotated[
        Path | None, typer.Option(help="Go on with a saved agent and its settings, up to --steps in all.")
    ] = None,
    at_least: AtLeast = None,
    at_most: AtMost = None,
    export: Export = None,
    max_lines: Annotated[
        int, typer.Option(min=0, max=200, help="The most lines of a rule; 0 to print no policy.")
    ] = 12,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also show the phases, and which learner ran.")
    ] = False,
    report: Page = None,
    history: HistoryPath = None,
    test_from: TestFrom = None,
    as_json: AsJson = False,
    *,
    files: FileOptions,
) -> None:
    """Learn a task, by nudging or another method, and compare the result with the exact optimum."""
    from nudge_gym.agents import OptimalNudgingAgent
    from nudge_gym.agents.agent import load_agent, make_agent
    from nudge_gym.agents.registry import find_method
    from nudge_gym.agents.task import negated
    from nudge_gym.core.export import check_export_path
    from nudge_gym.envs.process import ProcessEnv
    from nudge_gym.experiments import write_report
    from nudge_gym.experiments.comparison.tasks import fingerprint
    from nudge_gym.experiments.plots import check_picture, plot_search
    from nudge_gym.experiments.reports.training import training_report
    from nudge_gym.experiments.reports.trials import comparison_data, comparison_summary
    from nudge_gym.sampling.backtest import playback_of
    from nudge_gym.sampling.comparison import compare_policies

    budget = count(steps, "--steps")
    check_apart(task, {"--save": save, "--plot": plot, "--export": export}, resume, history)
    check_page(report)
    limits = {side: given for side, given in levels(at_least, at_most).items() if given}
    if export:
        check_export_path(export)
    if plot:
        check_picture(plot)
    if save:
        _check_save(save)
    cost: Cost
    if split := open_history(task, assignments(parameters), files, history, test_from):
        env = gymnasium.make("Process-v0", process=split.earlier)
        env = cast(gymnasium.Env, negated(env)) if files.minimize else env
        cost = "cost"
    else:
        env, cost = open_task(task, assignments(parameters), files)
    base = env.unwrapped
    has_history = playback_of(env) is not None
    subject = base.process if isinstance(base, ProcessEnv) and has_history else env
    name, settings = with_settings(method)
    if resume and (n_envs or tensorboard or limits):
        raise ValueError(
            "--resume goes on with the saved settings; leave out --n-envs, --tensorboard and the limits."
        )
    today = {"current": find_policy(current, env, files)} if current else {}
    if resume:
        agent = load_agent(resume, subject, name if ":" in name else None, **today)
    else:
        given = {"cost": cost, "recurrent_state": _state(env, recurrent_state), "seed": seed, **today}
        flags = {"rule": rule, "n_envs": n_envs, "tensorboard_log": tensorboard and str(tensorboard)}
        settings = {
            **given,
            **{key: flag for key, flag in flags.items() if flag},
            **settings,
            **limits,
            **assignments(option),
        }
        agent = make_agent(find_method(name, "learner or rival"), subject, settings)
    stamp = fingerprint(env)
    if agent.task_stamp not in (None, stamp):
        raise ValueError(
            f"{resume} was saved on another task. Give the same task, --set and --minimize as then. If the task's "
            "file or code has changed since, start a new run."
        )
    agent.task_stamp = stamp
    if export and not isinstance(agent, OptimalNudgingAgent) and agent.run.model is None:
        raise ValueError(
            "--export takes the policy of a table, a network of nudging or an SB3 model, and not a rival's."
        )
    left = max(budget - agent.num_timesteps, 0)
    if isinstance(agent, OptimalNudgingAgent):
        agent.learn(left, tolerance=tolerance, checkpoint=save, progress_bar=True)
    elif tolerance or plot:
        raise ValueError(f"{agent.method} has no phases, so it takes neither --tolerance nor --plot.")
    else:
        agent.learn(left, progress_bar=True)
        if save:
            agent.save(save)
    if plot and isinstance(agent, OptimalNudgingAgent):
        plot_search(agent, plot, task)
    if export:
        agent.export(export)
    result = training_report(agent, task, files.minimize, max_lines, verbose)
    test = None
    if split and split.later:
        test = compare_policies(split.later, {**today, "learnt": agent}, seed=seed, minimize=files.minimize)
    elif report:
        test = compare_policies(subject, {**today, "learnt": agent}, seed=seed + 1, minimize=False)
    if report and test is not None:
        write_report(test, report)
    if as_json:
        print_json(result.data() if test is None else result.data() | {"test": comparison_data(test)})
    else:
        show(result.summary())
        show(() if test is None else comparison_summary(test))
    if agent.interrupted:
        raise typer.Exit(130)


def _check_save(path: Path) -> None:
    from nudge_gym.agents.saving import is_save

    check_writable(path)
    if path.is_file() and path.stat().st_size and not is_save(path):
        raise ValueError(
            f"{path} exists and is not a saved agent, so --save will not replace it. Choose another name."
        )


def _state(env: Any, text: str | None) -> object:
    from nudge_gym.models.policies import lists_states
    from nudge_gym.models.sparse import SparseModel

    model = env.unwrapped.model if text and lists_states(env.unwrapped) else None
    labels = model.state_labels if isinstance(model, SparseModel) else None
    names = [] if labels is None else [str(label) for label in labels]
    return env.unwrapped.observe(names.index(text)) if text in names else text and literal(text)

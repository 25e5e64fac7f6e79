"""``nudge-gym train``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_gym._files import check_writable
from nudge_gym.cli.arguments import AsJson, TaskParameters, assignments, count, open_task
from nudge_gym.cli.model_options import FileOptions, with_file_options
from nudge_gym.cli.output import out, print_json, print_table
from nudge_gym.experiments.calls import literal, with_settings

MAX_ROWS = 100
"""A longer table scrolls the answer off the screen."""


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
    as_json: AsJson = False,
    *,
    files: FileOptions,
) -> None:
    """Learn a task, by nudging or another method, and compare the result with the exact optimum."""
    from nudge_gym.agents import OptimalNudgingAgent
    from nudge_gym.agents.agent import load_agent, make_agent, stamp_task
    from nudge_gym.agents.registry import find_method
    from nudge_gym.experiments.identity import fingerprint
    from nudge_gym.experiments.plots import check_picture, plot_search

    budget = count(steps, "--steps")
    if plot:
        check_picture(plot)
    if save:
        _check_save(save)
    env, cost = open_task(task, assignments(parameters), files)
    name, settings = with_settings(method)
    if resume and (n_envs or tensorboard):
        raise ValueError("--resume goes on with the saved settings; leave out --n-envs and --tensorboard.")
    if resume:
        agent = load_agent(resume, env, name if ":" in name else None)
    else:
        given = {"cost": cost, "recurrent_state": _state(env, recurrent_state), "seed": seed}
        flags = {"rule": rule, "n_envs": n_envs, "tensorboard_log": tensorboard and str(tensorboard)}
        settings = {
            **given,
            **{key: flag for key, flag in flags.items() if flag},
            **settings,
            **assignments(option),
        }
        agent = make_agent(find_method(name, "learner or rival"), env, settings)
    if stamp_task(agent, stamp := fingerprint(env)) not in (None, stamp):
        raise ValueError(
            f"{resume} was saved on another task. Give the same task, --set and --minimize as then. If the task's "
            "file or code has changed since, start a new run."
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
    if plot:
        plot_search(agent, plot, task)
    result = _result(agent, task, -1 if files.minimize else 1)
    if as_json:
        print_json(result)
    else:
        _print(agent, result, files.minimize)
    if agent.interrupted:
        raise typer.Exit(130)


def _check_save(path: Path) -> None:
    from nudge_gym.agents.saving import is_save

    check_writable(path)
    if path.is_file() and path.stat().st_size and not is_save(path):
        raise ValueError(
            f"{path} exists and is not a saved agent, so --save will not replace it. Choose another name."
        )


def _state(env: Any, text: str | None) -> Any:
    labels = getattr(getattr(env.unwrapped, "model", None), "state_labels", None) if text else None
    names = [] if labels is None or text is None else [str(label) for label in labels]
    return env.unwrapped.observe(names.index(text)) if text in names else text and literal(text)


def _result(agent: Any, task: str, sign: int) -> dict[str, Any]:
    """Everything to report. With ``sign`` -1 the learner saw expenses as negative rewards."""
    from nudge_gym.experiments.scoring import Scorer

    def signed(value: Any) -> Any:
        return sorted(sign * end for end in value) if isinstance(value, tuple) else sign * value + 0.0

    scorer = Scorer(agent.env)
    exact = scorer.optimum is not None and agent.cost == "cost"
    history = [
        {
            name: value if name in ("samples", "error") else signed(value)
            for name, value in vars(phase).items()
        }
        for phase in agent.history
    ]
    return {
        "task": task,
        "description": agent.description,
        "samples": agent.num_timesteps,
        "gain": signed(agent.gain),
        "interval": signed(agent.interval),
        "optimal_gain": signed(scorer.optimum) if exact else None,
        "policy_gain": signed(scorer.exact_gain(agent)) if exact else None,
        "policy": scorer.actions(agent),
        "caveats": agent.caveats,
        "history": history,
    }


def _print(agent: Any, result: dict[str, Any], minimize: bool) -> None:
    from nudge_gym.envs.process import ProcessEnv
    from nudge_gym.envs.tabular import TabularEnv
    from nudge_gym.models import describe_policy

    rows = [
        [number, f"{phase['samples']:,}", phase["rho"], phase["value"], _range(phase["bracket"])]
        for number, phase in enumerate(result["history"], 1)
    ]
    if rows:
        print_table("Phases", ["phase", "samples", "ρ", "value found", "bracket"], rows)
    task, cells, unsure = agent.env.unwrapped, {}, agent.unsure
    listed = isinstance(task, ProcessEnv) and result["optimal_gain"] is not None
    labels = task.model.states if listed else None
    policy = [] if result["policy"] is None else result["policy"]
    if (
        len(policy) > MAX_ROWS and listed and not minimize
    ):  # The rules' own gain would have the learner's sign.
        out.print("Learnt policy", style="bold")
        out.print(describe_policy(task, policy) + "\n", soft_wrap=True)
        policy = []
    for state, action in enumerate(policy):
        mark = " ?" if unsure is not None and labels is None and unsure[state] else ""
        if isinstance(task, TabularEnv):
            cells[task.table_position(state)] = f"{task.action_name(action)}{mark}"
        elif labels is not None:
            cells[str(labels[state]), "action"] = str(task.action_name(action))
        else:
            cells[str(state), "action"] = f"{action}{mark}"
    if cells:
        names, columns = (list(dict.fromkeys(place[axis] for place in cells)) for axis in (0, 1))
        grid = [[name, *(cells.get((name, column), "") for column in columns)] for name in names[:MAX_ROWS]]
        print_table("Learnt policy", ["state", *columns], grid)
        if len(names) > MAX_ROWS:
            out.print(f"These are {MAX_ROWS} of {len(names):,} rows; --json has them all.\n")
        if unsure is not None and labels is None and unsure.any():
            out.print(
                "? marks a state that is too rare, or a choice that is too close, for these samples to settle.\n"
            )
    out.print(f"{result['description']}\n", soft_wrap=True)
    out.print(f"Learnt gain                      {result['gain']:.6g}, in {_range(result['interval'])}")
    if result["optimal_gain"] is not None:
        out.print(f"Exact optimum                    {result['optimal_gain']:.6g}")
        out.print(f"Exact gain of the learnt policy  {result['policy_gain']:.6g}")


def _range(ends: list[float]) -> str:
    return f"[{ends[0]:.6g}, {ends[1]:.6g}]"

"""Arguments that several commands share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_gym.cli.model_options import FileOptions
from nudge_gym.experiments.calls import literal, with_settings

TaskParameters = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter of the task, as for gym.make. Repeatable."),
]
Jobs = Annotated[int, typer.Option("--jobs", help="Worker processes; -1 for one per core.")]
Export = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the policy as a .py file that needs NumPy alone.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def assignments(pairs: Sequence[str] | None) -> dict[str, Any]:
    parsed = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise ValueError(f"Expected NAME=VALUE, not {pair!r}.")
        parsed[name.strip().replace("-", "_")] = literal(value.strip())
    return parsed


def count(text: str, flag: str) -> int:
    """A positive whole number, which may be written 1e6 or 1_000_000."""
    from nudge_gym.core.checks import whole_number

    return whole_number(literal(text), flag, 1)


def open_task(text: str, parameters: dict[str, Any], files: FileOptions) -> tuple[Any, Any]:
    """The environment, and the source of its costs: for an id, ``--cost`` is an info key or a number."""
    from nudge_gym.agents.task import negated
    from nudge_gym.envs.tasks import is_file, make_task

    name, own = with_settings(text)
    if is_file(name):
        return make_task(name, {**parameters, **own}, files.read), "cost"
    replace(files, cost=None).require_none(name)
    env = make_task(name, {**parameters, **own})
    return negated(env) if files.minimize else env, "cost" if files.cost is None else literal(files.cost)

"""What ``solve`` and ``sweep`` share: opening a model, its start, its constraints, and where to write."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nudge_gym.cli.arguments import assignments
from nudge_gym.cli.model_options import FileOptions

if TYPE_CHECKING:
    from nudge_gym.models import SMDP
    from nudge_gym.models.files.transitions import Table

Start = Annotated[
    str | None, typer.Option(metavar="STATE", help="The first state, if the gain depends on it.")
]
AtLeast = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MEASURE=LEVEL", help="Keep a measure at or above a level, as in up=0.95. Repeatable."
    ),
]
AtMost = Annotated[
    list[str] | None,
    typer.Option(metavar="MEASURE=LEVEL", help="Keep a measure at or below a level. Repeatable."),
]


def open_table(task: str, files: FileOptions, settings: list[str]) -> "Table[SMDP]":
    from nudge_gym.envs.tasks import find_model, is_file
    from nudge_gym.models import SMDP
    from nudge_gym.models.files.tables import read_table
    from nudge_gym.models.files.transitions import Table

    if is_file(task):
        if settings:
            raise ValueError("--set gives the parameters of an environment, not of a file.")
        return read_table(SMDP, task, files.options)
    files.require_none(task)
    return Table(find_model(task, assignments(settings)))


def state(model: "SMDP", text: str | None) -> Any:
    """The label that the user typed. Several variables may be given as ``0,3``."""
    from nudge_gym.models.errors import listing
    from nudge_gym.models.files.policies import finder

    if text is None:
        return None
    find = finder(model.states)
    for form in text, tuple(part.strip() for part in text.strip("()").split(",")):
        if (index := find(form)) is not None:
            return model.states[index]
    raise ValueError(f"There is no state {text!r}. The states are {listing(model.states, model.n_states)}.")


def levels(at_least: list[str] | None, at_most: list[str] | None) -> dict[str, dict[str, float]]:
    """The arguments of ``solve``. A level may be a percentage."""
    found: dict[str, dict[str, float]] = {"at_least": {}, "at_most": {}}
    for (side, into), texts in zip(found.items(), (at_least, at_most), strict=True):
        for text in texts or ():
            name, _, level = (part.strip() for part in text.rpartition("="))
            try:
                value = float(level.removesuffix("%")) / (100 if level.endswith("%") else 1)
            except ValueError:
                value = math.nan
            if not name or name in into or not math.isfinite(value):
                flag = side.replace("_", "-")
                raise ValueError(
                    f"--{flag} takes MEASURE=LEVEL, such as up=0.95, once for each measure, not {text!r}."
                )
            into[name] = value
    return found


def check_out(out: Path | None, formats: Sequence[str], *inputs: str | Path | None) -> None:
    from nudge_gym.models.export import check_destination

    if out is not None:
        check_destination(out, formats)
        if any(
            source and out.exists() and Path(source).exists() and out.samefile(source) for source in inputs
        ):
            raise ValueError(f"--out would overwrite the input {out}. Choose another name.")


def check_apart(task: str, outputs: dict[str, Path | None], *inputs: str | Path | None) -> None:
    """Refuse two outputs of one name, and one that would replace an input. A save may replace the one it resumes."""
    taken = {Path(each).resolve(): "an input" for each in (task, *inputs) if each}
    for flag, path in outputs.items():
        if path is not None:
            if path.resolve() in taken and not (flag == "--save" and path.resolve() != Path(task).resolve()):
                raise ValueError(
                    f"{flag} would overwrite {taken[path.resolve()]}, {path}. Choose another name."
                )
            taken[path.resolve()] = f"the file of {flag}"

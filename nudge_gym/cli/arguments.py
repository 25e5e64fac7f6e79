"""Arguments that several commands share."""

import ast
from collections.abc import Sequence
from typing import Annotated, Any

import typer

TaskParameters = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter of the task, as for gym.make. Repeatable."),
]
CostSource = Annotated[
    str, typer.Option("--cost", help="For a foreign environment: the info key of a step's cost, or a number.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def literal(text: str) -> Any:
    """A Python or JSON literal, or else the text itself."""
    try:
        return ast.literal_eval({"true": "True", "false": "False", "null": "None"}.get(text, text))
    except (ValueError, SyntaxError):
        return text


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
    from nudge_gym.agents.base import whole_number

    return whole_number(literal(text), flag, 1)

"""Labels in an archive: as JSON or, for a table of structured states, as an array for each variable."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym.models.process.states import StateTable, state_type, variables_of


def plain(label: Any) -> Any:
    """What JSON stores for a label of a type that it does not know."""
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def hashable(label: Any) -> Any:
    """A label read from JSON, whose tuples came back as lists, and its named tuples as objects."""
    if isinstance(label, dict) and label:
        return state_type(list(label))(*map(hashable, label.values()))
    return tuple(map(hashable, label)) if isinstance(label, list) else label


def _named(label: Any) -> Any:
    """A label with each named tuple or dataclass as a dictionary."""
    if isinstance(label, tuple):
        parts = [_named(part) for part in label]
        names = getattr(label, "_fields", ())
    elif dataclasses.is_dataclass(label) and not isinstance(label, type):
        names = [field.name for field in dataclasses.fields(label) if field.init]
        parts = [_named(getattr(label, name)) for name in names]
    else:
        return label
    are_fields = all(name.isidentifier() and not iskeyword(name) and name[0] != "_" for name in names)
    return dict(zip(names, parts, strict=True)) if names and are_fields else parts


def as_json(content: Any) -> NDArray[np.uint8]:
    return np.frombuffer(json.dumps(content, default=plain).encode(), np.uint8)


def pack(name: str, labels: Sequence[Any]) -> tuple[dict[str, NDArray[Any]], bool]:
    """The members that hold some labels, and whether they need version 2 of the format."""
    if isinstance(labels, StateTable) and all(column.dtype != object for column in labels.columns.values()):
        layout = {"example": _named(labels.example), "variables": list(labels.columns)}
        columns = {f"{name}_{place}": column for place, column in enumerate(labels.columns.values())}
        return {name: as_json(layout), **columns}, True
    named = [_named(label) for label in labels]
    return {name: as_json(named)}, any(map(_has_names, named))


def _has_names(label: Any) -> bool:
    return isinstance(label, dict) or (isinstance(label, list) and any(map(_has_names, label)))


def unpack(name: str, members: dict[str, Any]) -> Sequence[Any]:
    """Take the members that ``pack`` made out of an archive's."""
    content = json.loads(members.pop(name).tobytes())
    if not isinstance(content, Mapping):
        return [hashable(label) for label in content]
    example, names = hashable(content["example"]), content["variables"]
    columns = [members.pop(f"{name}_{place}") for place in range(len(names))]
    if (
        len({column.shape for column in columns}) != 1
        or columns[0].ndim != 1
        or len(variables_of(example)) != len(names)
    ):
        raise ValueError("the variables of the states do not match")
    table = StateTable(example, columns)
    table.columns = dict(zip(names, columns, strict=True))
    return table

"""The ``.npz`` format: a model's arrays, a version, and labels as JSON."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Hashable, Mapping, Sequence
from keyword import iskeyword
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nudge_gym._files import atomic_path
from nudge_gym.models.errors import ModelError
from nudge_gym.models.process.states import StateTable, field_names, parts_of_state, state_type, variables_of
from nudge_gym.models.sparse import SparseModel
from nudge_gym.models.tally import Model
from nudge_gym.models.validation import TYPES

VERSIONS = (1, 2, 3)
"""Version 2 adds the names of variables, and caps, and 3 adds measures. The lowest that will do is written."""
MOST_UNPACKED_BYTES = 10_000_000_000
"""Above the largest model that can be built, so only a damaged or hostile archive reaches it."""
LABEL_FIELDS = ("state_labels", "action_labels")


def save(model: SparseModel, path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"A model is saved as .npz, so {path} needs that suffix.")
    fields = vars(model)
    arrays = {name: fields[name] for name in TYPES if fields[name] is not None}
    structured = bool(model.caps)
    for name in LABEL_FIELDS:
        if (labels := fields[name]) is not None:
            members, needs_two = pack(name, labels)
            arrays |= members
            structured = structured or needs_two
    if model.caps:
        arrays["caps"] = as_json(dict(model.caps))
    if model.measures:
        arrays |= {
            "measure_names": as_json(list(model.measures)),
            "measures": np.stack([*model.measures.values()]),
        }
    version = 3 if model.measures else 2 if structured else 1
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, nudge_gym_model_version=version, **arrays)


def load(build: type[Model], path: Path) -> Model:
    try:
        with zipfile.ZipFile(path) as archive:
            if "nudge_gym_model_version.npy" not in archive.namelist():
                raise ModelError(
                    "The file was not written by SMDP.save. Give your own arrays to SMDP.from_arrays."
                )
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise ModelError(f"The arrays are past the limit of {MOST_UNPACKED_BYTES / 1e9:.0f} GB.")
            version = _array(archive, "nudge_gym_model_version").item()
            if version not in VERSIONS:
                raise ModelError(
                    f"The format has version {version!r}; this nudge-gym reads up to {VERSIONS[-1]}. Upgrade it."
                )
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            members: dict[str, Any] = {
                name: _array(archive, name) for name in names if name != "nudge_gym_model_version"
            }
        fields: dict[str, Any] = {name: unpack(name, members) for name in LABEL_FIELDS if name in members}
        if "caps" in members:
            caps = dict(json.loads(members.pop("caps").tobytes()))
            fields["caps"] = {name: (low, high) for name, (low, high) in caps.items()}
        if "measures" in members:
            measure_names = json.loads(members.pop("measure_names").tobytes())
            fields["measures"] = dict(zip(measure_names, members.pop("measures"), strict=True))
        if set(members) - set(TYPES):
            raise ValueError("it has a member that is no part of a model")
        return build(**members, **fields)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except (ValueError, TypeError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(f"{path}: The file is damaged ({error}).") from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One member, after checking that it holds as much as its header would have us allocate."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if (
            not dtype.hasobject
            and math.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size
        ):
            raise ValueError(f"{name} is shorter than its shape")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def plain(label: object) -> object:
    """What JSON stores for a label of a type that it does not know."""
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def hashable(label: object) -> Hashable:
    """A label read from JSON, whose tuples came back as lists, and its named tuples as objects."""
    if isinstance(label, dict) and label:
        return state_type(list(label))(*map(hashable, label.values()))
    return tuple(map(hashable, label)) if isinstance(label, list) else label


def _named(label: object) -> object:
    """A label with each named tuple or dataclass as a dictionary."""
    members = parts_of_state(label)
    if members is None:
        return label
    parts = [_named(part) for part in members]
    names = field_names(label) or ()
    are_fields = all(name.isidentifier() and not iskeyword(name) and name[0] != "_" for name in names)
    return dict(zip(names, parts, strict=True)) if names and are_fields else parts


def as_json(content: object) -> NDArray[np.uint8]:
    return np.frombuffer(json.dumps(content, default=plain).encode(), np.uint8)


def pack(name: str, labels: Sequence[Hashable]) -> tuple[dict[str, np.ndarray], bool]:
    """The members that hold some labels, and whether they need version 2 of the format."""
    if isinstance(labels, StateTable) and all(column.dtype != object for column in labels.columns.values()):
        layout = {"example": _named(labels.example), "variables": list(labels.columns)}
        columns = {f"{name}_{place}": column for place, column in enumerate(labels.columns.values())}
        return {name: as_json(layout), **columns}, True
    named = [_named(label) for label in labels]
    return {name: as_json(named)}, any(map(_has_names, named))


def _has_names(label: object) -> bool:
    return isinstance(label, dict) or (isinstance(label, list) and any(map(_has_names, label)))


def unpack(name: str, members: dict[str, np.ndarray]) -> Sequence[Hashable]:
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

"""The ``.npz`` format: a model's arrays, a version, and labels as JSON."""

import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from nudge_gym._files import atomic_path
from nudge_gym.models.errors import ModelError
from nudge_gym.models.files.archive_labels import as_json, pack, unpack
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
    arrays = {name: getattr(model, name) for name in TYPES if getattr(model, name) is not None}
    structured = bool(model.caps)
    for name in LABEL_FIELDS:
        if (labels := getattr(model, name)) is not None:
            members, needs_two = pack(name, labels)
            arrays, structured = arrays | members, structured or needs_two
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

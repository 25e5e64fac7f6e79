"""pandas DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from nudge_gym.models.errors import ModelError
from nudge_gym.models.files.grid import Grid
from nudge_gym.models.files.headings import Wanted


def read_frame(source: str, frame: pd.DataFrame, wanted: Wanted) -> Grid:
    """Rows are numbered from 0, as ``iloc`` has them. A named index, or one of times, counts as a column."""
    columns = [(str(name), frame.iloc[:, position]) for position, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = "timestamp" if name is None and values.dtype.kind == "M" else name
        if name is not None and name not in frame.columns:
            columns.append((str(name), values.to_series()))
    header = [name for name, _ in columns]
    try:
        positions = wanted.positions(header)
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None
    cells = {position: plain(column.reset_index(drop=True)) for position, (_, column) in enumerate(columns)}
    return Grid(source, header, positions, pd.DataFrame(cells, copy=False), separator=",", typed=True)


def plain(column: pd.Series) -> pd.Series:
    """A column in NumPy's own wide types, without pandas' own missing values, and with hashable cells."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if column.dtype.kind in "iu" and column.dtype.itemsize < 8 and isinstance(column.dtype, np.dtype):
        return column.astype(np.int64)
    if column.dtype.kind in "iuf" and not isinstance(column.dtype, np.dtype):
        return plain(column.astype(float if column.hasnans else column.dtype.numpy_dtype))
    if column.dtype.kind == "b" and column.hasnans:
        return column.astype(object)
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return column.map(_hashable).infer_objects()
    return column


def _hashable(cell: Any) -> Any:
    if isinstance(cell, np.ndarray) and cell.ndim == 1 and cell.dtype != object:
        return tuple(cell.tolist())
    if isinstance(cell, np.ndarray | np.number | np.bool_):
        cell = cell.tolist()
    if isinstance(cell, list):
        return tuple(map(_hashable, cell))
    return str(cell) if isinstance(cell, dict | set) else cell

"""Numbers with names that a compiled loop can change: NumPy records, declared as named tuples of floats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = Any
"""A ``numpy.record``. Its fields are attributes, in Python and in compiled code."""


def record_array(layout: Any, length: int) -> NDArray[Any]:
    """Zeroed records with the fields of a named tuple."""
    return np.zeros(length, np.dtype([(name, float) for name in layout._fields], align=True))


def as_record(values: Any) -> Record:
    holder = record_array(values, 1)
    holder[0] = tuple(values)
    return holder.view(np.recarray)[0]

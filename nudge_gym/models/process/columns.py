"""The arrays that a vectorised process is given. Their arithmetic means what Python's does on single numbers."""

from typing import Any

import numpy as np

COUNTING = {np.add, np.subtract, np.negative, np.positive}
"""On booleans NumPy makes these "or", or refuses them."""
GROWING = {np.multiply, np.power, np.square, np.left_shift}
LARGEST = 2.0**53
"""Whole numbers stay under this, so that sums of them cannot wrap round either."""


class WrappedRoundError(OverflowError):
    """A whole number grew too large for an array."""


class Column(np.ndarray):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [_bare(each) for each in inputs]
        if "out" in options:
            options["out"] = _bare(options["out"])
        if method == "__call__" and ufunc in COUNTING and all(np.asarray(x).dtype == bool for x in operands):
            operands[0] = np.asarray(operands[0], np.int64)
            if "out" in options and options["out"][0].dtype == bool:
                del options["out"]
        if (
            method == "__call__"
            and ufunc in GROWING
            and all(np.asarray(x).dtype.kind in "ib" for x in operands)
        ):
            sizes = [max(float(np.max(x, initial=0)), -float(np.min(x, initial=0))) for x in operands]
            with np.errstate(over="ignore"):
                bound = np.ldexp(sizes[0], int(sizes[1])) if ufunc is np.left_shift else ufunc(*sizes)
            if bound >= LARGEST:
                raise WrappedRoundError(f"A whole number may reach {bound:.3g}. Make it a float first.")
        return _dressed(getattr(ufunc, method)(*operands, **options))

    def __array_function__(self, function: Any, _types: Any, arguments: Any, options: Any) -> Any:
        return _dressed(function(*_bare(arguments), **{name: _bare(each) for name, each in options.items()}))


def _bare(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(_bare, value))
    return value.view(np.ndarray) if isinstance(value, Column) else value


def _dressed(result: Any) -> Any:
    """Real numbers need no care, but a comparison of them gives booleans that do."""
    if isinstance(result, np.ndarray | np.bool_ | np.integer) and result.dtype.kind in "bif":
        return np.asarray(result).view(Column)
    return result

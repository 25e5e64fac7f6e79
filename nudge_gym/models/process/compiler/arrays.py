"""The functions of NumPy that compiled code can call, on numbers and on short arrays of one dimension."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import library
from nudge_gym.models.process.compiler.arithmetic import as_number, is_below, rounded
from nudge_gym.models.process.compiler.containers import fixed_items, is_array, is_sequence, truth
from nudge_gym.models.process.compiler.library import in_python, intrinsic
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.operators import array_of, elementwise, retyped
from nudge_gym.models.process.compiler.values import Intrinsic, Refusal, is_constant, kinds_of

LANES = 8
"""NumPy adds an array of this many numbers or more in this many separate sums."""
CONVERSIONS = {"b": bool, "i": int, "f": float}


def _array(m: Machine, values: Any, dtype: Any = None) -> Any:
    if not is_sequence(values):
        raise Refusal("it makes an array that has no dimension", "Use the number itself.")
    items = fixed_items(m, values)
    if dtype is not None:
        if np.dtype(dtype) not in (np.bool_, np.int64, np.float64):
            raise Refusal(f"it makes an array of {np.dtype(dtype)}", "Use int64 or float64.")
        items = tuple(m.call(CONVERSIONS[np.dtype(dtype).kind], item) for item in items)
    return array_of(m, items)


def _asarray(m: Machine, values: Any, dtype: Any = None) -> Any:
    """The result may be the argument itself, so neither may change afterwards."""
    made = _array(m, values, dtype)
    if is_array(values):
        m.frozen.update([made.key, getattr(values, "key", made.key)])
    return made


def _ufunc(function: Callable[..., Any]) -> Intrinsic:
    """A function of numbers, applied item by item, whose result has the type of all its operands."""
    return Intrinsic(lambda m, *operands: elementwise(m, lambda *parts: m.call(function, *parts), *operands))


@intrinsic
def _one_of(m: Machine, flag: Any, yes: Any, no: Any) -> Any:
    return m.select(truth(m, flag), *m.load(array_of(m, [yes, no])))


def _minimum(a: Any, b: Any) -> Any:
    return _one_of((a < b) | (a != a), a, b)


def _maximum(a: Any, b: Any) -> Any:
    return _one_of((a > b) | (a != a), a, b)


def _clip(values: Any, a_min: Any, a_max: Any) -> Any:
    values = values if a_min is None else np.maximum(values, a_min)
    return values if a_max is None else np.minimum(values, a_max)


def _rounding(how: str) -> Intrinsic:
    def translate(m: Machine, value: Any) -> Any:
        return rounded(m, how, as_number(m, value), kinds_of(value))

    return Intrinsic(lambda m, values: elementwise(m, lambda value: translate(m, value), values))


@intrinsic
def _numbers(m: Machine, values: Any) -> Any:
    """The items of an array that holds no NaN, or of one number."""
    made = _array(m, values if is_sequence(values) else m.allocate(list, [values]))
    for item in m.load(made):
        m.require(is_constant(item) or is_below(m, item, math.inf))
    return m.allocate(list, m.load(made))


def _sum(values: Any) -> Any:
    items = [item + 0 for item in _numbers(values)]
    total, whole = 0, len(items) - len(items) % LANES
    if whole:
        a, b, c, d, e, f, g, h = [_in_turn(0, items[lane:whole:LANES]) for lane in range(LANES)]
        total = ((a + b) + (c + d)) + ((e + f) + (g + h))
    return _in_turn(total, items[whole:])


def _in_turn(total: Any, items: Any) -> Any:
    for item in items:
        total = total + item
    return total


def _cumsum(values: Any) -> Any:
    items = _numbers(values)
    return np.array([_in_turn(0, items[: n + 1]) for n in range(len(items))])


def _place_of(extreme: Any) -> Any:
    def place(values: Any) -> Any:
        items = _numbers(values)
        return np.int64(items.index(extreme(items)))

    return place


def _scalar(kind: type, convert: type) -> Intrinsic:
    return Intrinsic(lambda m, value: retyped(m, m.call(convert, value), frozenset({kind})))


REDUCTIONS: dict[str, Any] = {
    "sum": _sum,
    "cumsum": _cumsum,
    "mean": lambda values: _sum(values) / len(values),
    "min": lambda values: min(_numbers(values)),
    "max": lambda values: max(_numbers(values)),
    "any": lambda values: np.bool_(any(_numbers(values))),
    "all": lambda values: np.bool_(all(_numbers(values))),
    "argmin": _place_of(min),
    "argmax": _place_of(max),
    "clip": _clip,
}
FUNCTIONS: dict[Any, Any] = {
    **{getattr(np, name): function for name, function in REDUCTIONS.items()},
    **{
        getattr(np, name): _ufunc(getattr(math, name))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")
    },
    **{getattr(np, how): _rounding(how) for how in ("floor", "ceil", "rint")},
    np.array: Intrinsic(_array),
    np.asarray: Intrinsic(_asarray),
    np.zeros: lambda shape, dtype=float: np.array([0] * shape, dtype),
    np.ones: lambda shape, dtype=float: np.array([1] * shape, dtype),
    np.minimum: _ufunc(_minimum),
    np.maximum: _ufunc(_maximum),
    np.where: _ufunc(_one_of),
    np.abs: _ufunc(abs),
    np.add: _ufunc(operator.add),
    np.logical_not: _ufunc(lambda a: not a),
    np.logical_and: _ufunc(lambda a, b: bool(a) & bool(b)),
    np.logical_or: _ufunc(lambda a, b: bool(a) | bool(b)),
    np.count_nonzero: lambda values: np.int64(sum([bool(item) for item in values])),
    np.bool_: _scalar(np.bool_, bool),
    np.int64: _scalar(np.int64, int),
    np.float64: _scalar(np.float64, float),
}
METHODS: dict[str, Any] = {
    **REDUCTIONS,
    "copy": np.array,
    "astype": np.array,
    "tolist": Intrinsic(
        lambda m, values: m.allocate(list, [in_python(m, x) for x in fixed_items(m, values)])
    ),
}
ALL_FUNCTIONS = library.FUNCTIONS | FUNCTIONS
ALL_METHODS = library.METHODS | {np.ndarray: METHODS}

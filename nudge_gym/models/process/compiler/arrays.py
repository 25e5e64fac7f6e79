"""The functions of NumPy that compiled code can call. Most are plain Python, translated as a user's would be."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import indexing, library, memory, reductions, shapes
from nudge_gym.models.process.compiler.arithmetic import as_number, fold, is_below, rounded, unary
from nudge_gym.models.process.compiler.broadcasting import (
    FLOATS,
    as_array,
    assign,
    elementwise,
    fixed,
    retyped,
)
from nudge_gym.models.process.compiler.containers import is_array, is_sequence, items_of, truth
from nudge_gym.models.process.compiler.library import in_python, intrinsic
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.memory import promoted
from nudge_gym.models.process.compiler.operators import operate
from nudge_gym.models.process.compiler.values import (
    Intrinsic,
    Maybe,
    Number,
    Refusal,
    is_constant,
    kinds_of,
    tuple_of,
)

OLD_NUMPY = np.lib.NumpyVersion(np.__version__) < "2.1.0"
"""Its floor, ceil and trunc turn whole numbers into floats."""


def _ufunc(translate: Callable[..., Any], inputs: int) -> Intrinsic:
    """``translate(m, *numbers)``, applied entry by entry."""

    def apply(m: Machine, *operands: Any, out: Any = None, where: Any = True) -> Any:
        if where is not True and out is None:
            raise Refusal("it gives a ufunc where= without out=", "Use np.where.")
        if len(operands) != inputs:
            raise Refusal("it gives a ufunc its output by position", "Write out=.")
        result = elementwise(
            m, lambda *parts: translate(m, *(_in_numpy(m, part) for part in parts)), *operands
        )
        if out is None:
            return result
        target = as_array(m, out)
        m.require(bool(promoted(target.kinds, as_array(m, result).kinds) & target.kinds))
        assign(
            m, target, result if where is True else elementwise(m, partial(_one_of, m), where, result, target)
        )
        return out

    return Intrinsic(apply)


def _in_numpy(m: Machine, value: Any) -> Any:
    number = as_number(m, value)
    return retyped(m, number, promoted(kinds_of(number)))


def _calling(function: Callable[..., Any], inputs: int = 1) -> Intrinsic:
    return _ufunc(lambda m, *numbers: m.call(function, *numbers), inputs)


def _operator(op: Any) -> Intrinsic:
    return _ufunc(lambda m, a, b: operate(m, op, a, b), 2)


def _one_of(m: Machine, flag: Any, yes: Any, no: Any) -> Any:
    return retyped(m, m.select(truth(m, flag), yes, no), promoted(kinds_of(yes), kinds_of(no)))


_choose = _ufunc(_one_of, 3)


def _where(condition: Any, *options: Any) -> Any:
    return _choose(condition, *options) if options else np.nonzero(condition)  # type: ignore[operator]


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    a = a if low is None else np.maximum(a, low)
    return np.maximum(a, a, out=out) if high is None else np.minimum(a, high, out=out)


def _rounding(how: str) -> Intrinsic:
    def translate(m: Machine, value: Any) -> Any:
        return rounded(m, how, value, FLOATS if OLD_NUMPY or how == "rint" else kinds_of(value))

    return _ufunc(translate, 1)


def _round(m: Machine, a: Any, decimals: Any = 0) -> Any:
    if not isinstance(decimals, int):
        raise Refusal("it rounds to varying places", "Multiply, round and divide.")
    return elementwise(m, lambda value: library.round_as_numpy(m, as_number(m, value), decimals), a)


def _reduction(
    name: str, reducer: reductions.Reducer, on_other_axes: reductions.Reducer | None = None
) -> Intrinsic:
    def reduce(m: Machine, a: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
        if is_constant(a, axis, keepdims):
            return shapes.own(m, fold(m, partial(vars(np)[name], keepdims=keepdims), a, axis))
        array = as_array(m, a)
        is_last = axis is None or reductions.axis_of(m, array, axis) == len(array.shape) - 1
        return reductions.along(m, reducer if is_last else on_other_axes or reducer, array, axis, keepdims)

    return Intrinsic(reduce)


def _running(combine: reductions.Combiner, initial: float, axis: int | None = None) -> Intrinsic:
    def run(m: Machine, a: Any, axis: Any = axis) -> Any:
        array = as_array(m, a)
        return reductions.running(
            m, combine, reductions.counting(array) if math.isfinite(initial) else array, axis, initial
        )

    return Intrinsic(run)


def _count(a: Any, axis: Any) -> Any:
    return np.size(a) if axis is None else np.shape(a)[axis]


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(a, axis, keepdims=keepdims) / _count(a, axis)


def _var(a: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    deviations = np.asarray(a) - _mean(a, axis, keepdims=True)
    return np.sum(deviations * deviations, axis) / max(_count(a, axis) - ddof, 0)


def _average(a: Any, *, weights: Any = None) -> Any:
    return _mean(a) if weights is None else np.sum(np.multiply(a, weights)) / float(np.sum(weights))


def _sort(a: Any, axis: int = -1, kind: Any = None) -> Any:
    a = np.asarray(a)
    order = np.argsort(a + 0, axis)
    if a.ndim == 1:
        return a[order]
    return (
        a[np.arange(len(a))[:, None], order] if _is_last_of_two(a, axis) else a[order, np.arange(a.shape[1])]
    )


@intrinsic
def _is_last_of_two(m: Machine, a: Any, axis: Any) -> bool:
    array = as_array(m, a)
    if len(array.shape) != 2:
        raise Refusal("it sorts an array of more than two dimensions", "Sort its parts.")
    return reductions.axis_of(m, array, axis) == 1


def _sort_in_place(a: Any, axis: int = -1, kind: Any = None) -> None:
    a[...] = _sort(a, axis)


def _fill(a: Any, value: Any) -> None:
    a[...] = value


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    def search(value: Any) -> Any:
        low, high = 0, len(a)
        while low < high:
            middle = (low + high) // 2
            if a[middle] < value if side == "left" else a[middle] <= value:
                low = middle + 1
            else:
                high = middle
        return low

    return _vectorised(search, v)


@intrinsic
def _vectorised(m: Machine, function: Any, *operands: Any) -> Any:
    return elementwise(m, lambda *numbers: m.call(function, *numbers), *operands)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    def between(value: Any) -> float:
        after = _searchsorted(xp, value, "right")
        if after == 0 or after == len(xp):
            return float(fp[-1] if after else fp[0])
        slope = (fp[after] - fp[after - 1]) / (xp[after] - xp[after - 1])
        return float(slope * (value - xp[after - 1]) + fp[after - 1])

    return _vectorised(between, x)


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    """A value of ``minlength`` or more would change the result's size, and is left to NumPy."""
    counts = np.zeros(_positive(minlength), int if weights is None else float)
    for place in library.counted(len(x)):
        library.require(x[place] >= 0)
        counts[x[place]] += 1 if weights is None else weights[place]
    return counts


@intrinsic
def _positive(_m: Machine, minlength: Any) -> Any:
    if not isinstance(minlength, int) or not minlength:
        raise Refusal("it calls bincount with no constant minlength", "Give the number of bins as minlength.")
    return minlength


def _add_at(a: Any, indices: Any, b: Any) -> None:
    amounts = b + np.zeros_like(indices)
    for place in library.counted(len(indices)):
        a[indices[place]] += amounts[place]


def _diff(a: Any, *, axis: int = -1) -> Any:
    a = np.asarray(a)
    library.require(-a.ndim <= axis < a.ndim)
    later = (*[slice(None)] * (axis % a.ndim), slice(1, None))
    earlier = (*[slice(None)] * (axis % a.ndim), slice(None, -1))
    return a[later] - a[earlier]


def _dot(a: Any, b: Any) -> Any:
    return np.matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _at_least_1d(a: Any) -> Any:
    return np.asarray(a) if np.ndim(a) else np.array([a])


def _hstack(tup: Any) -> Any:
    parts = [_at_least_1d(part) for part in tup]
    return np.concatenate(parts, axis=min(parts[0].ndim - 1, 1))


def _vstack(tup: Any) -> Any:
    return np.concatenate([part if np.ndim(part) > 1 else _at_least_1d(part)[None] for part in tup])


def _column_stack(tup: Any) -> Any:
    return np.concatenate(
        [part if np.ndim(part) > 1 else _at_least_1d(part)[:, None] for part in tup], axis=1
    )


def _repeat(a: Any, repeats: Any) -> Any:
    return np.ravel(a)[_repeated_places(np.size(a), repeats)]


def _tile(m: Machine, a: Any, reps: Any) -> Any:
    if is_constant(a, reps):
        return shapes.made_by(np.tile, m, a, reps)
    array = fixed(as_array(m, a))
    places = shapes.made_by(np.tile, m, np.arange(math.prod(array.shape)).reshape(array.shape), reps)
    return indexing.get_item(m, memory.flattened(m, array), places)


def _delete(arr: Any, obj: Any) -> Any:
    flat = np.ravel(arr)
    library.require(-len(flat) <= obj < len(flat))
    places = np.arange(len(flat) - 1)
    return flat[places + (places >= range(len(flat))[obj])]


def _median(a: Any) -> Any:
    ordered = np.sort(np.ravel(a))
    library.require(ordered[-1] == ordered[-1])
    return (float(ordered[(len(ordered) - 1) // 2]) + ordered[len(ordered) // 2]) / 2


def _tolist(m: Machine, a: Any) -> Any:
    def converted(item: Any) -> Any:
        if isinstance(item, Maybe):
            return Maybe(item.present, converted(item.value))
        return _tolist(m, item) if is_array(item) else in_python(m, item)

    return m.allocate(list, [converted(item) for item in items_of(m, a)])


def _only_item(a: Any) -> Any:
    library.require(a.size == 1)
    return np.ravel(a)[0].item()


def _scalar(kind: type, convert: type) -> Intrinsic:
    return Intrinsic(lambda m, value: retyped(m, m.call(convert, value), frozenset({kind})))


def _dtype(m: Machine, a: Any) -> Any:
    kinds = as_array(m, a).kinds
    if len(kinds) > 1:
        raise Refusal("it asks for a dtype that is not fixed", "Give the array a dtype when it is made.")
    return np.dtype(next(iter(kinds)))


_repeated_places: Any = Intrinsic(
    partial(shapes.made_by, lambda size, repeats: np.repeat(np.arange(size), repeats))
)
_ndim = Intrinsic(lambda m, a: len(as_array(m, a).shape) if is_sequence(a) else 0)

ALSO_METHODS: dict[str, Any] = {
    "sum": _reduction("sum", reductions.total, reductions.total_in_turn),
    "prod": _reduction("prod", reductions.product),
    "min": _reduction("min", reductions.extreme(reductions.minimum)),
    "max": _reduction("max", reductions.extreme(reductions.maximum)),
    "any": _reduction("any", reductions.any_of),
    "all": _reduction("all", reductions.all_of),
    "argmin": _reduction("argmin", reductions.place_of_extreme(operator.lt)),
    "argmax": _reduction("argmax", reductions.place_of_extreme(operator.gt)),
    "cumsum": _running(reductions.add, 0),
    "cumprod": _running(reductions.multiply, 1),
    "mean": _mean,
    "var": _var,
    "std": lambda a, axis=None, *, ddof=0: np.sqrt(_var(a, axis, ddof=ddof)),
    "clip": _clip,
    "round": Intrinsic(_round),
    "dot": _dot,
    "argsort": Intrinsic(reductions.argsort),
    "searchsorted": _searchsorted,
    "nonzero": Intrinsic(lambda m, a: tuple_of(indexing.nonzero(m, as_array(m, a)))),
    "copy": lambda a: np.array(a),
    "ravel": Intrinsic(shapes.ravel),
    "reshape": Intrinsic(shapes.reshape),
    "transpose": Intrinsic(shapes.transpose),
    "repeat": _repeat,
    "take": lambda a, indices: np.ravel(a)[np.asarray(indices)],
}
OPERATORS = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.floor_divide: operator.floordiv,
    np.mod: operator.mod,
    np.power: operator.pow,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
}
IN_MATH = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "tanh")
FUNCTIONS: dict[Any, Any] = {
    **{vars(np)[name]: function for name, function in ALSO_METHODS.items()},
    **{vars(np)[name]: _calling(vars(math)[name]) for name in IN_MATH},
    **{vars(np)[how]: _rounding(how) for how in ("floor", "ceil", "rint", "trunc")},
    **{function: _operator(op) for function, op in OPERATORS.items()},
    **{
        function: Intrinsic(partial(shapes.made_by, function))
        for function in (np.arange, np.linspace, np.eye)
    },
    np.amin: ALSO_METHODS["min"],
    np.amax: ALSO_METHODS["max"],
    np.around: ALSO_METHODS["round"],
    np.array: Intrinsic(shapes.array),
    np.asarray: Intrinsic(shapes.asarray),
    np.full: Intrinsic(shapes.full),
    np.zeros: lambda shape, dtype=float: np.full(shape, 0, dtype),
    np.empty: lambda shape, dtype=float: np.full(shape, 0, dtype),
    np.ones: lambda shape, dtype=float: np.full(shape, 1, dtype),
    np.full_like: Intrinsic(shapes.full_like),
    np.zeros_like: lambda a, dtype=None: np.full_like(a, 0, dtype),
    np.empty_like: lambda a, dtype=None: np.full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: np.full_like(a, 1, dtype),
    np.shape: Intrinsic(shapes.shape),
    np.ndim: _ndim,
    np.size: lambda a: math.prod(np.shape(a)),
    np.flip: Intrinsic(shapes.flip),
    np.roll: Intrinsic(shapes.roll),
    np.concatenate: Intrinsic(shapes.concatenate),
    np.append: lambda arr, values, axis=None: np.concatenate((arr, values), axis=axis),
    np.stack: Intrinsic(shapes.stack),
    np.hstack: _hstack,
    np.vstack: _vstack,
    np.column_stack: _column_stack,
    np.minimum: _ufunc(reductions.minimum, 2),
    np.maximum: _ufunc(reductions.maximum, 2),
    np.where: _where,
    np.abs: _calling(abs),
    np.fabs: _calling(math.fabs),
    np.negative: _ufunc(lambda m, a: unary(m, operator.neg, a), 1),
    np.square: _calling(lambda a: a * a),
    np.sign: _calling(lambda a: np.where(a > 0, 1, np.where(a < 0, -1, a))),
    np.isnan: _calling(lambda a: a != a),
    np.isinf: _calling(lambda a: abs(float(a)) == math.inf),
    np.isfinite: _ufunc(lambda m, a: is_below(m, a, math.inf), 1),
    np.logical_not: _calling(lambda a: not a),
    np.logical_and: _calling(lambda a, b: bool(a) & bool(b), 2),
    np.logical_or: _calling(lambda a, b: bool(a) | bool(b), 2),
    np.logical_xor: _calling(lambda a, b: bool(a) ^ bool(b), 2),
    np.count_nonzero: lambda a, axis=None: np.sum(np.not_equal(a, 0), axis),
    np.flatnonzero: lambda a: np.nonzero(np.ravel(a))[0],
    np.array_equal: lambda a1, a2: np.shape(a1) == np.shape(a2) and bool(np.all(np.equal(a1, a2))),
    np.ptp: lambda a, axis=None: np.max(a, axis) - np.min(a, axis),
    np.average: _average,
    np.sort: _sort,
    np.tile: Intrinsic(_tile),
    np.delete: _delete,
    np.median: _median,
    np.isin: lambda element, test_elements: np.equal(
        np.asarray(element)[..., None], np.ravel(test_elements)
    ).any(-1),
    np.diff: _diff,
    np.interp: _interp,
    np.bincount: _bincount,
    np.matmul: Intrinsic(reductions.matmul),
    np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    np.linalg.norm: lambda x: np.sqrt(np.sum(np.square(np.asarray(x, float)))),
    np.add.at: _add_at,
    np.add.accumulate: _running(reductions.add, 0, 0),
    np.minimum.accumulate: _running(reductions.minimum, math.inf, 0),
    np.maximum.accumulate: _running(reductions.maximum, -math.inf, 0),
    np.bool_: _scalar(np.bool_, bool),
    np.int64: _scalar(np.int64, int),
    np.float64: _scalar(np.float64, float),
}
METHODS: dict[str, Any] = {
    **ALSO_METHODS,
    "astype": lambda a, dtype: np.array(a, dtype),
    "flatten": lambda a: np.array(a).ravel(),
    "fill": _fill,
    "sort": _sort_in_place,
    "item": _only_item,
    "tolist": Intrinsic(_tolist),
}
PROPERTIES = {
    "shape": np.shape,
    "ndim": np.ndim,
    "size": np.size,
    "T": np.transpose,
    "dtype": Intrinsic(_dtype),
}
"""The attributes of an ``Array``, as functions of it."""
OF_SCALARS = {
    "astype": lambda number, dtype: np.asarray(number, dtype),
    **{name: ALSO_METHODS[name] for name in ("sum", "min", "max", "any", "all", "clip", "round")},
}
"""The methods that NumPy's numbers have, and Python's lack."""
ALL_FUNCTIONS = library.FUNCTIONS | FUNCTIONS
ALL_METHODS = library.METHODS | {np.ndarray: METHODS}
ALL_METHODS[Number] = ALL_METHODS[Number] | OF_SCALARS

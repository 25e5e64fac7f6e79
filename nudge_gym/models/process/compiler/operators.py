"""Python's operators on anything: numbers, sequences, arrays, and records with methods of their own."""

import operator
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import arithmetic
from nudge_gym.models.process.compiler.arithmetic import (
    Operator,
    as_number,
    both,
    either,
    fold,
    is_listed,
    is_whole,
    negation,
)
from nudge_gym.models.process.compiler.containers import (
    equal,
    fixed_items,
    is_array,
    is_sequence,
    items_of,
    make,
    position,
    source_of,
    truth,
)
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.values import (
    Items,
    Kinds,
    Number,
    Ref,
    Refusal,
    is_constant,
    is_number,
    kind_of,
    kinds_of,
    unknown,
)

MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
IN_NUMPY: dict[type, type] = {bool: np.bool_, int: np.int64, float: np.float64}


def operate(m: Machine, op: Operator, a: Any, b: Any) -> Any:
    if is_number(a) and is_number(b):
        return arithmetic.binary(m, op, a, b)
    if is_array(a) or is_array(b):
        if is_constant(a, b):
            return fold(m, op, a, b)
        if op is operator.matmul:
            raise Refusal("it multiplies arrays with @", "Write sum(a * b), whose order of adding is known.")
        return elementwise(m, lambda *pair: operate(m, op, *pair), a, b)
    name = op.__name__.strip("_")
    for owner, other, method in ((a, b, name), (b, a, MIRRORED.get(name, f"r{name}"))):
        own = getattr(kind_of(owner), f"__{method}__", None)
        if isinstance(owner, Items) and isinstance(own, FunctionType) and name not in ("eq", "ne"):
            return m.call(own, owner, other)
    if op in (operator.eq, operator.ne):
        return equal(m, a, b) if op is operator.eq else negation(m, equal(m, a, b))
    families = [next((f for f in (tuple, list) if issubclass(kind_of(each), f)), None) for each in (a, b)]
    if families[0] and families[0] is families[1]:
        if op is operator.add:
            return make(m, families[0], items_of(m, a) + items_of(m, b))
        if op in arithmetic.PREDICATES:
            return _ordered(m, op, fixed_items(m, a), fixed_items(m, b))
    if op is operator.mul and any(families):
        repeated, times = (a, b) if families[0] else (b, a)
        if isinstance(times, int | np.integer):
            return make(m, kind_of(repeated), items_of(m, repeated) * times)
        raise Refusal("it repeats a sequence a varying number of times", "Use a fixed length.")
    return arithmetic.binary(m, op, a, b)


def operate_in_place(m: Machine, op: Operator, a: Any, b: Any) -> Any:
    if kind_of(a) is list and op is operator.add:
        m.store(a, items_of(m, a) + items_of(m, b))
    elif is_array(a):
        old, new = fixed_items(m, a), fixed_items(m, operate(m, op, a, b))
        m.require(len(old) == len(new))
        m.store(a, [stored(m, *pair) for pair in zip(old, new, strict=True)])
    elif is_sequence(a) and not issubclass(kind_of(a), tuple):
        raise unknown("changes in place", a)
    else:
        return operate(m, op, a, b)
    return a


def operate_on_one(m: Machine, op: Operator, value: Any) -> Any:
    if is_array(value) and not is_constant(value):
        return elementwise(m, lambda item: arithmetic.unary(m, op, item), value)
    return arithmetic.unary(m, op, value)


def _ordered(m: Machine, op: Operator, a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Sequences are ordered by their first items that differ."""
    result = op(len(a), len(b))
    for left, right in reversed(list(zip(a, b, strict=False))):
        same = equal(m, left, right)
        differing = both(m, negation(m, same), truth(m, operate(m, op, left, right)))
        result = either(m, both(m, same, result), differing)
    return result


def contains(m: Machine, container: Any, value: Any) -> Any:
    if is_listed(container, value):
        return fold(m, operator.contains, container, value)
    return position(m, source_of(m, container, lasting=False), value)[0]


def is_same(m: Machine, a: Any, b: Any) -> Any:
    """``a is b``."""
    if is_listed(a, b):
        return fold(m, operator.is_, a, b)
    if (a is None or b is None) and any(isinstance(each, Number | Items | Ref) for each in (a, b)):
        return False
    raise Refusal("it compares with `is`", "Write ==.")


def retyped(m: Machine, value: Any, kinds: Kinds) -> Any:
    if is_constant(value) and len(kinds) == 1:
        return next(iter(kinds))(value)
    return Number(m.double(value), kinds)


def array_of(m: Machine, items: Sequence[Any]) -> Ref:
    """A new array of one dimension. Its items share a type, as NumPy's do."""
    if all(isinstance(item, Items) and not is_sequence(item) for item in items):
        return m.allocate(np.ndarray, items)
    numbers = [as_number(m, item) for item in items]
    order = [np.bool_, np.int64, np.float64]
    ranks = [[order.index(IN_NUMPY.get(kind, kind)) for kind in kinds_of(item)] for item in numbers]
    kinds = frozenset[type](order[max(map(min, ranks)) : max(map(max, ranks)) + 1])
    return m.allocate(np.ndarray, [retyped(m, item, kinds) for item in numbers])


def stored(m: Machine, old: Any, new: Any) -> Any:
    """What an array holds after an assignment. Where NumPy might cut the value short, it is left to NumPy."""
    new, kinds = as_number(m, new), kinds_of(old)
    if np.bool_ in kinds:
        m.require(either(m, equal(m, new, 0), equal(m, new, 1)))
    elif np.int64 in kinds:
        m.require(is_whole(m, new))
    return retyped(m, new, kinds)


def elementwise(m: Machine, function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function of numbers as NumPy would, to numbers and to arrays of one dimension."""
    rows = [m.load(array_of(m, fixed_items(m, each))) if is_sequence(each) else None for each in operands]
    sizes = {len(row) for row in rows if row is not None}
    if not sizes:
        return m.load(array_of(m, [function(*operands)]))[0]
    size = max(sizes)
    m.require(sizes <= {1, size})
    columns = [
        (row or (each,)) * (size // len(row or (each,))) for row, each in zip(rows, operands, strict=True)
    ]
    return array_of(m, [function(*parts) for parts in zip(*columns, strict=True)])

"""The functions of Python and ``math`` that compiled code can call.

Each is an ``Intrinsic``, or a plain function that is translated in its place as a user's would be.
"""

import bisect
import copy
import dataclasses
import itertools
import math
import operator
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import containers, wide
from nudge_gym.models.process.compiler.arithmetic import (
    as_number,
    compare,
    exact,
    fold,
    is_below,
    is_listed,
    is_whole,
    rounded,
    unchecked,
)
from nudge_gym.models.process.compiler.containers import (
    as_index,
    fields_of,
    fixed_items,
    generator_of,
    items_of,
    length,
    look_up,
    pairs_of,
    source_of,
    truth,
)
from nudge_gym.models.process.compiler.joining import Path, join
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.operators import operate, operate_on_one
from nudge_gym.models.process.compiler.values import (
    EXACT_BELOW,
    REAL,
    WHOLE,
    Array,
    Choice,
    DeadEnd,
    Intrinsic,
    Items,
    Mixed,
    Number,
    Ref,
    Refusal,
    Reversed,
    Span,
    Unusable,
    Zipped,
    all_kinds,
    has_attributes,
    is_constant,
    is_number,
    kind_of,
    kinds_of,
    own_method,
    record_fields,
    tuple_of,
    unknown,
)

IN_C = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "pow", "fmod", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
"""The functions that ``math`` takes from the C library."""
FACTORIALS = tuple(math.factorial(n) for n in range(19))
"""Those below 2**53."""


def intrinsic(function: Callable[..., Any]) -> Any:
    return Intrinsic(function)


@intrinsic
def counted(_m: Machine, count: Any) -> Span:
    """``range(count)``, for a loop that is not to be unrolled."""
    return Span(0, count, 1)


@intrinsic
def require(m: Machine, condition: Any) -> None:
    m.require(truth(m, condition))


@intrinsic
def for_each(m: Machine, iterable: Any, consume: Any) -> None:
    """Call a function on each item. Unlike a loop, this runs a generator of any length in step with it."""
    if generator := generator_of(m, iterable):
        m.drive(generator, lambda item: m.call(consume, item))
    else:
        m.call(_loop, iterable, consume)


def _loop(iterable: Any, consume: Any) -> None:
    for item in iterable:
        consume(item)


def in_c(name: str, function: Callable[..., Any]) -> Intrinsic:
    def translate(m: Machine, *arguments: Any) -> Any:
        if is_listed(*arguments):
            return fold(m, function, *arguments)
        if name == "log" and len(arguments) == 2:
            return operate(m, operator.truediv, *(translate(m, each) for each in arguments))
        m.require(len(arguments) == (2 if name in ("pow", "fmod") else 1))
        result = Number(m.external(name, *(as_number(m, each) for each in arguments)), REAL)
        m.require(is_below(m, result, math.inf))
        return result

    return Intrinsic(translate)


def on_number(function: Callable[[Any], Any], translate: Callable[[Machine, Any], Any]) -> Intrinsic:
    return Intrinsic(lambda m, x: fold(m, function, x) if is_listed(x) else translate(m, as_number(m, x)))


def _to_whole(function: Callable[[Any], Any], how: str) -> Intrinsic:
    return on_number(function, lambda m, x: exact(m, rounded(m, how, x, WHOLE)))


def _round(m: Machine, number: Any, ndigits: Any = None) -> Any:
    if is_listed(number, ndigits):
        return fold(m, round, number, ndigits)
    if ndigits is None:
        return exact(m, rounded(m, "rint", as_number(m, number), WHOLE))
    if not (isinstance(ndigits, int) and abs(ndigits) <= 15):
        raise Refusal("it rounds to varying places", "Divide, round and multiply.")
    number = as_number(m, number)
    if kinds_of(number) <= {np.int64, np.float64}:
        return round_as_numpy(m, number, ndigits)
    rounding = m.call(_round_places, number, 10.0 ** abs(ndigits), ndigits < 0)
    if np.float64 in kinds_of(number):
        m.require(compare(m, operator.eq, rounding, round_as_numpy(m, number, ndigits)))
    return Number(rounding.name, frozenset(int if kind is bool else kind for kind in kinds_of(number)))


def round_as_numpy(m: Machine, number: Any, places: int) -> Number:
    there, back = (operator.mul, operator.truediv) if places >= 0 else (operator.truediv, operator.mul)
    nearest = rounded(m, "rint", unchecked(m, there, number, 10.0 ** abs(places)))
    return exact(m, unchecked(m, back, nearest, 10.0 ** abs(places), kinds_of(number)))


@intrinsic
def _fused(m: Machine, a: Any, b: Any, c: Any) -> Number:
    """``a * b + c``, rounded once."""
    return Number(m.external("llvm.fma.f64", a, b, c), REAL)


def _round_places(number: Any, scale: float, to_tens: bool) -> float:
    """Python rounds the exact decimal value. Where the scaled number lands on a half, its own error decides."""
    number = float(number)
    scaled = number / scale if to_tens else number * scale
    error = _fused(-scaled, scale, number) if to_tens else _fused(number, scale, -scaled)
    nearest = round(scaled)
    require(abs(scaled) < 2.0**50)
    if abs(scaled - nearest) == 0.5 and error:
        nearest = math.ceil(scaled) if error > 0 else math.floor(scaled)
    return nearest * scale if to_tens else nearest / scale


def _range(m: Machine, *arguments: Any) -> Any:
    if is_constant(*arguments):
        return fold(m, range, *arguments)
    start, stop, step = (0, *arguments, 1) if len(arguments) == 1 else (*arguments, 1)[:3]
    if not isinstance(step, int) or not step:
        raise Refusal("its range has a step that varies", "Write a while loop.")
    return Span(m.call(int, as_index(m, start)), m.call(int, as_index(m, stop)), step)


def _zip(m: Machine, *iterables: Any, strict: bool = False) -> Any:
    sources = tuple(source_of(m, each) for each in iterables)
    for other in sources[1:] if strict else ():
        m.require(compare(m, operator.eq, length(m, sources[0]), length(m, other)))
    return m.allocate(Iterator, [Zipped(sources) if sources else ()])


def _enumerate(m: Machine, iterable: Any, start: Any = 0) -> Any:
    return _zip(m, _range(m, start, EXACT_BELOW // 2), iterable)


def _map(function: Any, *iterables: Any) -> Iterator[Any]:
    for arguments in zip(*iterables):  # noqa: B905
        yield function(*arguments)


def _sum(m: Machine, iterable: Any, /, start: Any = 0) -> Any:
    """Since Python 3.12, ``sum`` makes up for the rounding of Python's own floats."""
    return m.call(_plain_sum if sys.version_info < (3, 12) else _compensated_sum, iterable, start)


def _plain_sum(iterable: Any, total: Any) -> Any:
    def add(item: Any) -> None:
        nonlocal total
        total = total + item

    for_each(iterable, add)
    return total


@intrinsic
def _are_python_numbers(m: Machine, *values: Any) -> bool:
    return all(map(is_number, values)) and float in all_kinds(values) <= {bool, int, float}


def _compensated_sum(iterable: Any, total: Any) -> Any:
    lost = 0

    def add(item: Any) -> None:
        nonlocal total, lost
        before, total = total, total + item
        if _are_python_numbers(before, item):
            lost += (before - total) + item if abs(before) >= abs(item) else (item - total) + before

    for_each(iterable, add)
    return total + lost if lost and math.isfinite(lost) else total


def _extreme(better: Any, m: Machine, *arguments: Any, key: Any = None, **default: Any) -> Any:
    if isinstance(arguments[0], Unusable):
        raise unknown("", arguments[0])
    if len(arguments) > 1 or kind_of(arguments[0]) is Iterator:
        source = tuple_of(arguments if len(arguments) > 1 else items_of(m, arguments[0]))
    else:
        source = source_of(m, arguments[0])
    if default:
        return m.call(_best_or, source, key, better, default["default"])
    return m.call(_best, source, key, better)


def _best(items: Any, key: Any, better: Any) -> Any:
    best, begun = items[0], False
    record = best if key is None else key(best)
    for item in items:
        if begun:
            score = item if key is None else key(item)
            if better(score, record):
                best, record = item, score
        begun = True
    return best


def _best_or(items: Any, key: Any, better: Any, default: Any) -> Any:
    return _best(items, key, better) if len(items) else default


def _sorted(iterable: Any, *, key: Any = None, reverse: bool = False) -> list[Any]:
    """A stable sort by exchanging neighbours, which needs no varying index."""
    items = list(iterable)
    scores = [item if key is None else key(item) for item in items]
    for end in range(len(items) - 1, 0, -1):
        for n in range(end):
            if scores[n] < scores[n + 1] if reverse else scores[n + 1] < scores[n]:
                items[n], items[n + 1] = items[n + 1], items[n]
                scores[n], scores[n + 1] = scores[n + 1], scores[n]
    return items


def _sort(items: Any, *, key: Any = None, reverse: bool = False) -> None:
    for place, item in enumerate(sorted(items, key=key, reverse=reverse)):
        items[place] = item


@intrinsic
def _at_once(m: Machine, iterable: Any) -> Any:
    source = source_of(m, iterable, lasting=False)
    return source if containers.is_sequence(source) else Items(tuple, containers.listed(m, source))


@intrinsic
def _first_of(m: Machine, iterable: Any, stops: Any, otherwise: Any) -> Any:
    """The first item at which ``stops`` holds, or else ``otherwise()``. A generator runs no further."""
    generator = generator_of(m, iterable)
    if generator is None:
        return m.call(_first_in_loop, iterable, stops, otherwise)
    ends = []

    def consume(item: Any) -> None:
        test = truth(m, m.call(stops, item))
        if is_constant(test) and not test:
            return
        stopped, onward = (m.block, None) if is_constant(test) else m.fork(test)
        ends.append(Path(stopped, dict(m.heap), {}, [item]))
        if onward is None:
            raise DeadEnd
        m.block = onward

    with suppress(DeadEnd):
        m.drive(generator, consume)
        last = m.call(otherwise)
        ends.append(Path(m.block, m.heap, {}, [last]))
    joined = join(m, ends)
    m.block = joined.block
    m.heap = joined.heap
    return joined.stack[0]


def _first_in_loop(iterable: Any, stops: Any, otherwise: Any) -> Any:
    for item in iterable:
        if stops(item):
            return item
    return otherwise()


def _any(iterable: Any) -> bool:
    if isinstance(iterable, Iterator):
        return bool(_first_of(iterable, bool, lambda: False))
    found = False
    for item in iterable:
        found |= bool(item)
    return found


def _all(iterable: Any) -> bool:
    if isinstance(iterable, Iterator):
        return bool(_first_of(iterable, lambda item: not item, lambda: True))
    found = True
    for item in iterable:
        found &= bool(item)
    return found


def _next(iterator: Any, *default: Any) -> Any:
    require(isinstance(iterator, Iterator))
    return _first_of(iterator, lambda _: True, lambda: default[0])


def _accumulate(iterable: Any, func: Any = operator.add, *, initial: Any = None) -> Iterator[Any]:
    items = [*iterable] if initial is None else [initial, *iterable]
    total = items[0]
    yield total
    for item in items[1:]:
        total = func(total, item)
        yield total


def _bisect(is_left: bool) -> Any:
    def search(a: Any, x: Any) -> int:
        low, high = 0, len(a)
        while low < high:
            middle = (low + high) // 2
            if a[middle] < x if is_left else not x < a[middle]:
                low = middle + 1
            else:
                high = middle
        return low

    return search


def _factorial(m: Machine, n: Any) -> Any:
    if is_listed(n):
        return fold(m, math.factorial, n)
    if m.is_wide:
        return wide.factorial(m, as_index(m, n))
    m.catchers = []
    m.require(compare(m, operator.ge, as_index(m, n), 0))
    return containers.get_item(m, FACTORIALS, n)


def _combinations(n: Any, k: Any) -> int:
    require((n >= 0) & (k >= 0) & (len(range(n)) >= 0))
    ways = 1
    for taken in range(k):
        ways = ways * (n - taken) // (taken + 1)
    return ways


def _counter(m: Machine, counts: Any) -> Counter[Any]:
    if kind_of(counts) is not dict or not is_constant(*dict(pairs := pairs_of(m, counts)).values()):
        raise Refusal("it makes a Counter of what varies", "Use np.bincount, or a list of counts.")
    return Counter(dict(pairs))


def _partial(_m: Machine, function: Any, /, *first: Any, **fixed: Any) -> Intrinsic:
    return Intrinsic(lambda m, *rest, **named: m.call(function, *first, *rest, **(fixed | named)))


def _length(m: Machine, value: Any) -> Any:
    method = own_method(value, "__len__")
    return m.call(method, value) if method else length(m, value)


def _copy(m: Machine, value: Any, is_deep: bool = False) -> Any:
    if own_method(value, "__copy__") or own_method(value, "__deepcopy__"):
        raise Refusal("it copies an object by that object's own method", "Build the new one field by field.")
    if isinstance(value, Array | np.ndarray):
        return m.call(np.array, value)
    if is_number(value) or _is_name(value):
        return value
    if kind_of(value) is dict or has_attributes(value):
        pairs = [(key, _copy(m, part, True) if is_deep else part) for key, part in pairs_of(m, value)]
        return m.allocate(kind_of(value), map(tuple_of, pairs))
    items = [_copy(m, part, True) if is_deep else part for part in fixed_items(m, value)]
    return tuple_of(items, kind_of(value)) if issubclass(kind_of(value), tuple) else m.allocate(list, items)


def _is_name(value: Any) -> bool:
    options = value.options if isinstance(value, Choice) else (value,)
    return all(option is None or isinstance(option, str | Enum) for option in options)


def _product(iterable: Any, *, start: Any = 1) -> Any:
    for item in _at_once(iterable):
        start = start * item
    return start


def _isinstance(m: Machine, value: Any, classes: Any) -> Any:
    if is_listed(value, classes):
        return fold(m, isinstance, value, classes)
    if isinstance(value, Unusable):
        raise unknown("", value)
    kinds = value.kinds if isinstance(value, Number) else {kind_of(value)}
    answers = {
        issubclass(k, classes) for kind in kinds for k in ((tuple, list) if kind is Mixed else (kind,))
    }
    is_known = is_number(value) or isinstance(value, Items | Ref) or containers.is_sequence(value)
    if len(answers) > 1 or not (is_known or kind_of(value) in (dict, Iterator)):
        raise Refusal("it asks for a type that is not fixed", "Test the value instead.")
    return answers.pop()


def replaced(m: Machine, record: Any, /, **changes: Any) -> Any:
    """``_replace`` and ``dataclasses.replace``."""
    names = record_fields(kind_of(record))
    if has_attributes(record) and dataclasses.is_dataclass(record.kind):
        fields = dict(pairs_of(m, record))
        kept = {field.name: fields[field.name] for field in dataclasses.fields(record.kind) if field.init}
        return m.call(record.kind, **(kept | changes))
    if names is None:
        raise unknown("replaces fields of", record)
    return m.call(kind_of(record), **(dict(zip(names, fields_of(m, record), strict=True)) | changes))


def _index(m: Machine, sequence: Any, value: Any) -> Any:
    found, index = containers.position(m, sequence, value)
    m.require(found)
    return index


def _pop(m: Machine, target: Any, index: Any = -1) -> Any:
    if not is_constant(index):
        raise Refusal("it pops at a varying index", "Assign to the item instead.")
    items = list(fixed_items(m, target))
    m.require(-len(items) <= index < len(items))
    value = items.pop(index)
    m.store(target, items)
    return value


def _insert(m: Machine, target: Any, index: Any, value: Any) -> None:
    if not is_constant(index):
        raise Refusal("it inserts at a varying index", "Assign to the item instead.")
    items = fixed_items(m, target)
    m.store(target, (*items[:index], value, *items[index:]))


def _get(m: Machine, mapping: Any, key: Any, default: Any = None) -> Any:
    return containers.choose(m, *look_up(m, mapping, key), default)


def _dict(m: Machine, pairs: Any = (), /, **more: Any) -> Any:
    rows = map(tuple_of, pairs_of(m, pairs)) if kind_of(pairs) is dict else items_of(m, pairs)
    return m.allocate(dict, [*rows, *map(tuple_of, more.items())])


def _as_dict(m: Machine, record: Any) -> Ref:
    names = record_fields(kind_of(record)) or []
    return m.allocate(dict, map(tuple_of, zip(names, fields_of(m, record), strict=True)))


def _update(m: Machine, target: Any, pairs: Any = (), /, **more: Any) -> None:
    m.store(target, map(tuple_of, pairs_of(m, target) + pairs_of(m, _dict(m, pairs, **more))))


def _view(part: Callable[[tuple[Any, Any]], Any]) -> Intrinsic:
    return Intrinsic(lambda m, mapping: Items(Mixed, tuple(map(part, pairs_of(m, mapping)))))


FUNCTIONS: dict[Any, Any] = {
    **{getattr(math, name): in_c(name, getattr(math, name)) for name in IN_C},
    **{
        op: Intrinsic(partial(lambda op, m, a, b: operate(m, op, a, b), op))
        for op in (operator.lt, operator.gt, operator.add, operator.sub, operator.mul)
    },
    math.sqrt: in_c("llvm.sqrt.f64", math.sqrt),
    math.fabs: in_c("llvm.fabs.f64", math.fabs),
    math.floor: _to_whole(math.floor, "floor"),
    math.ceil: _to_whole(math.ceil, "ceil"),
    math.trunc: _to_whole(math.trunc, "trunc"),
    math.isfinite: on_number(math.isfinite, lambda m, x: is_below(m, x, math.inf)),
    math.isinf: lambda x: abs(float(x)) == math.inf,
    math.isnan: lambda x: float(x) != float(x),
    math.prod: _product,
    int: _to_whole(int, "trunc"),
    float: on_number(float, lambda m, x: Number(x.name, REAL, x.is_small)),
    bool: Intrinsic(truth),
    abs: Intrinsic(lambda m, x: operate_on_one(m, abs, x)),
    round: Intrinsic(_round),
    pow: lambda base, exp: base**exp,
    divmod: lambda a, b: (a // b, a % b),
    len: Intrinsic(_length),
    range: Intrinsic(_range),
    zip: Intrinsic(_zip),
    enumerate: Intrinsic(_enumerate),
    reversed: Intrinsic(lambda m, items: m.allocate(Iterator, [Reversed(source_of(m, items))])),
    map: _map,
    sum: Intrinsic(_sum),
    min: Intrinsic(partial(_extreme, operator.lt)),
    max: Intrinsic(partial(_extreme, operator.gt)),
    sorted: _sorted,
    any: _any,
    all: _all,
    next: _next,
    tuple: Intrinsic(lambda m, items=(): tuple_of(items_of(m, items))),
    list: Intrinsic(lambda m, items=(): m.allocate(list, items_of(m, items))),
    dict: Intrinsic(_dict),
    isinstance: Intrinsic(_isinstance),
    math.factorial: Intrinsic(_factorial),
    math.comb: _combinations,
    Counter: Intrinsic(_counter),
    partial: Intrinsic(_partial),
    itertools.accumulate: _accumulate,
    bisect.bisect_left: _bisect(True),
    bisect.bisect_right: _bisect(False),
    copy.copy: Intrinsic(lambda m, value: _copy(m, value)),
    copy.deepcopy: Intrinsic(lambda m, value: _copy(m, value, True)),
    slice: Intrinsic(
        lambda _, *ends: (
            slice(*ends) if is_constant(*ends) else Items(slice, (None, *ends, None)[len(ends) > 1 :][:3])
        )
    ),
    dataclasses.replace: Intrinsic(replaced),
}

_SEARCHING = {
    "index": Intrinsic(_index),
    "count": lambda items, value: sum([1 if item == value else 0 for item in items]),
}
METHODS: dict[type, dict[str, Any]] = {
    tuple: {
        **_SEARCHING,
        "_replace": Intrinsic(replaced),
        "_asdict": Intrinsic(_as_dict),
    },
    list: {
        **_SEARCHING,
        "append": Intrinsic(lambda m, target, item: m.store(target, (*items_of(m, target), item))),
        "extend": Intrinsic(lambda m, target, more: m.store(target, items_of(m, target) + items_of(m, more))),
        "copy": list,
        "pop": Intrinsic(_pop),
        "insert": Intrinsic(_insert),
        "sort": _sort,
        "reverse": Intrinsic(lambda m, target: m.store(target, fixed_items(m, target)[::-1])),
    },
    dict: {
        "get": Intrinsic(_get),
        "copy": dict,
        "update": Intrinsic(_update),
        "keys": _view(operator.itemgetter(0)),
        "values": _view(operator.itemgetter(1)),
        "items": _view(tuple_of),
    },
    Number: {"is_integer": Intrinsic(is_whole), "item": Intrinsic(lambda m, x: in_python(m, x))},
}


def in_python(m: Machine, number: Any) -> Any:
    """A number of NumPy's as one of Python's."""
    if is_constant(number):
        return number.item() if isinstance(number, np.generic) else number
    return Number(number.name, frozenset(type(np.array(kind(1)).item()) for kind in number.kinds))

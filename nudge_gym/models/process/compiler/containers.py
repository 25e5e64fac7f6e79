"""Lengths, items, iteration and equality of containers whose contents are symbols."""

import dataclasses
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from nudge_gym.models.process.compiler import memory
from nudge_gym.models.process.compiler.arithmetic import (
    as_number,
    binary,
    both,
    compare,
    either,
    fold,
    is_listed,
    is_whole,
    negation,
    pick,
    rounded,
    unchecked,
)
from nudge_gym.models.process.compiler.joining import Path, ending, joined_result
from nudge_gym.models.process.compiler.machine import ALSO_REACHED, Machine
from nudge_gym.models.process.compiler.values import (
    INTEGER_TYPES,
    REAL,
    WHOLE,
    Among,
    Array,
    Choice,
    Cursor,
    DeadEnd,
    Generator,
    Items,
    Maybe,
    Memory,
    Mixed,
    Number,
    Optional,
    Ref,
    Refusal,
    Reversed,
    Scalar,
    Span,
    Unusable,
    Value,
    Zipped,
    all_kinds,
    has_attributes,
    is_constant,
    is_number,
    kind_of,
    kinds_of,
    narrowed,
    options_of,
    own_method,
    record_fields,
    record_values,
    tuple_of,
    unknown,
    unwrapped,
)

MOST_SEARCHED = 1024
"""A search compares with each item in turn, so longer ones are left to Python."""
SEQUENCES = (tuple, list, range, np.ndarray, Mixed)
SPENT = Unusable("it goes through an iterator twice", "Make it a list.")


def is_sequence(value: Value) -> bool:
    if isinstance(value, Choice):
        return all(map(is_sequence, value.options))
    return issubclass(kind_of(value), SEQUENCES) and not (isinstance(value, np.ndarray) and not value.ndim)


def _constant_items(sequence: Value) -> Sequence[Value] | np.ndarray:
    if not isinstance(sequence, tuple | list | range | np.ndarray):
        raise unknown("goes through", sequence)
    return sequence


def make(m: Machine, kind: type, items: Sequence[Value]) -> Value:
    """A new tuple or list."""
    if kind is Mixed:
        return Items(kind, tuple(items))
    return tuple_of(items) if issubclass(kind, tuple) else m.allocate(kind, items)


def pairs_of(m: Machine, mapping: Value) -> list[tuple[Hashable, Value]]:
    """The keys, which must be constant, and the values of a dict."""
    if isinstance(mapping, dict):
        return list(mapping.items())
    if not isinstance(mapping, Ref | Items):
        raise unknown("needs a dict, but has", mapping)
    rows = m.load(mapping) if isinstance(mapping, Ref) else mapping.items
    pairs = [fixed_items(m, row) for row in rows if not isinstance(row, Maybe)]
    if len(pairs) < len(rows) or not all(is_constant(key) for key, _ in pairs):
        raise Refusal("it builds a dict whose keys vary", "Give it the same keys every time.")
    return list({key: value for key, value in pairs}.items())  # noqa: C416


def source_of(m: Machine, iterable: Value, lasting: bool = True) -> Value:
    """What a loop takes its items from, by position. ``lasting`` says that other code runs between the items."""
    if isinstance(iterable, Cursor):
        return iterable.source
    if isinstance(iterable, Ref) and iterable.kind is Iterator:
        source = _spend(m, iterable)
        return _run_ahead(m, source, lasting) if isinstance(source, Generator) else source
    if any(own_method(iterable, name) for name in ("__iter__", "__reversed__", "__len__", "__getitem__")):
        if not is_constant(iterable) or own_method(iterable, "__iter__") or not isinstance(iterable, tuple):
            return _items_of_record(iterable)
        return tuple.__getitem__(iterable, slice(None))
    if kind_of(iterable) is dict:
        return tuple(key for key, _ in pairs_of(m, iterable))
    if isinstance(iterable, set | frozenset | str):
        return tuple(iterable)
    if not is_sequence(iterable):
        raise unknown("goes through", iterable)
    return iterable


def _items_of_record(record: Value) -> Items:
    if (
        own_method(record, "__iter__")
        or own_method(record, "__reversed__")
        or not issubclass(kind_of(record), tuple)
    ):
        raise Refusal(f"it goes through a {kind_of(record).__name__} by its own methods", "Name its fields.")
    return Items(tuple, narrowed(record, Items).items)


def generator_of(m: Machine, iterable: Value) -> Generator | None:
    """The generator behind an iterator, which the caller must then run to its end."""
    if isinstance(iterable, Ref) and iterable.kind is Iterator and isinstance(m.load(iterable)[0], Generator):
        return narrowed(_spend(m, iterable), Generator)
    return None


def _spend(m: Machine, iterator: Ref) -> Value:
    (source,) = m.load(iterator)
    if isinstance(source, Unusable):
        raise unknown("", SPENT)
    m.heap[iterator.key] = (SPENT,)
    return source


def _collect(m: Machine, generator: Generator) -> tuple[Value, ...]:
    made = m.allocate(list, ())
    m.drive(generator, lambda item: m.store(made, (*m.load(made), item)))
    return m.heap.pop(made.key)


def _run_ahead(m: Machine, generator: Generator, lasting: bool) -> Items:
    """Python runs a generator bit by bit. Running it all at once is the same if nothing can tell."""
    draws = m.draws
    reads = len(m.reads)
    writes = len(m.writes)
    known = {*m.heap, *m.buffers}
    items = _collect(m, generator)
    if m.draws > draws or known.intersection(m.writes[writes:]):
        raise Refusal("a generator that draws or changes something may stop early", "Make it a list.")
    if lasting:
        m.frozen.update(known.intersection(m.reads[reads:]))
    return Items(tuple, items)


def items_of(m: Machine, iterable: Value) -> tuple[Value, ...]:
    """All the items, of which some may be ``Maybe``."""
    if generator := generator_of(m, iterable):
        return _collect(m, generator)
    return listed(m, source_of(m, iterable, lasting=False))


def listed(m: Machine, source: Value) -> tuple[Value, ...]:
    if isinstance(source, Items | Ref):
        return m.load(source) if isinstance(source, Ref) else source.items
    most = places(m, source)
    if most is None or most > MOST_SEARCHED:
        raise Refusal(
            "it makes a sequence whose length has no small, fixed bound",
            "Loop over a constant range and skip items with `if`, or add them up as they come.",
        )
    return tuple(item_at(m, source, place) for place in range(most))


def fixed_items(m: Machine, iterable: Value) -> tuple[Value, ...]:
    items = items_of(m, iterable)
    if any(isinstance(item, Maybe) for item in items):
        raise Refusal("it needs a sequence of fixed length, but this one varies", "Pad it with zeros.")
    return items


def places(m: Machine, source: Value) -> int | None:
    """The most items that a source can have, if that is known."""
    if isinstance(source, Items | Ref):
        return len(listed(m, source))
    if isinstance(source, Array):
        return source.shape[0]
    if isinstance(source, Choice):
        return max(len(_constant_items(option)) for option in source.options)
    if isinstance(source, Zipped):
        return min((n for each in source.sources if (n := places(m, each)) is not None), default=None)
    if isinstance(source, Reversed):
        return places(m, source.source)
    return None if isinstance(source, Span) else len(_constant_items(source))


def item_at(m: Machine, source: Value, place: int) -> Value:
    """The item at one of a source's ``places``, which may be a ``Maybe``."""
    if isinstance(source, Items | Ref):
        return listed(m, source)[place]
    present = compare(m, operator.lt, place, length(m, source))
    value = element(m, source, m.select(present, place, 0))
    return value if present is True else Maybe(present, value)


def length(m: Machine, source: Value) -> Scalar:
    if is_listed(source):
        return as_number(m, fold(m, len, source))
    if isinstance(source, Array):
        return memory.extent(source)
    if isinstance(source, Span):
        size = unchecked(m, operator.sub, source.stop, source.start)
        if source.step != 1:
            size = rounded(m, "ceil", unchecked(m, operator.truediv, size, source.step), WHOLE)
        return m.select(compare(m, operator.gt, size, 0), size, 0)
    if isinstance(source, Zipped):
        sizes = (length(m, each) for each in source.sources)
        return reduce(lambda a, b: m.select(compare(m, operator.lt, b, a), b, a), sizes)
    if isinstance(source, Reversed):
        return length(m, source.source)
    if kind_of(source) is dict:
        return len(pairs_of(m, source))
    if not is_sequence(source):
        raise unknown("takes the length of", source)
    count: Scalar = 0
    for present, _ in map(unwrapped, listed(m, source)):
        count = unchecked(m, operator.add, count, present)
    return count


def element(m: Machine, source: Value, index: Scalar) -> Value:
    """The item at an index that is 0, or else is in range. An empty source gives some value."""
    if isinstance(source, Span | range):
        offset = index if source.step == 1 else unchecked(m, operator.mul, index, source.step)
        value = offset if source.start == 0 else unchecked(m, operator.add, source.start, offset)
        return Number(value.name, WHOLE) if isinstance(value, Number) else int(value)
    if isinstance(source, Choice) and is_array(source):
        arrays = [narrowed(option, np.ndarray) for option in source.options]
        if len({array.shape for array in arrays}) == 1:
            source = element(m, np.array(arrays), source.index)
    if isinstance(source, np.ndarray) and source.dtype in memory.RANKS and not is_constant(index):
        source = memory.constant_array(m, source)
    if isinstance(source, Array):
        return memory.item(m, source, memory.place_of(m, index))
    if isinstance(source, Zipped):
        return tuple_of(element(m, each, index) for each in source.sources)
    if isinstance(source, Reversed):
        last = unchecked(m, operator.sub, unchecked(m, operator.sub, length(m, source), 1), index)
        return element(m, source.source, m.select(compare(m, operator.lt, last, 0), 0, last))
    if isinstance(source, Choice):
        rows = list(map(_constant_items, source.options))
        flat = [item for row in rows for item in row]
        starts = np.cumsum([0, *map(len, rows)])[:-1].clip(0, len(flat) - 1).tolist()
        start = as_number(m, pick(m, source.index, starts))
        return pick(m, unchecked(m, operator.add, start, index), flat)
    if is_constant(source):
        items = _constant_items(source)
        return pick(m, index, list(items)) if isinstance(index, Number) else items[int(index)]
    flags = []
    values = []
    before: Scalar = 0
    for present, item in map(unwrapped, listed(m, source)):
        flags.append(both(m, present, compare(m, operator.eq, index, before)))
        values.append(item)
        before = unchecked(m, operator.add, before, present)
    return first_where(m, flags, values)


def first_where(m: Machine, flags: Sequence[Scalar], values: Sequence[Value]) -> Value:
    """The value of the first flag that holds, or else some value."""
    live = [(flag, value) for flag, value in zip(flags, values, strict=True) if not is_constant(flag) or flag]
    if not live:
        m.fail()
    result = live.pop()[1]
    for flag, value in reversed(live):
        result = choose(m, flag, value, result)
    return result


def choose(m: Machine, flag: Scalar, yes: Value, no: Value) -> Value:
    """``yes if flag else no``, for values of any kind."""
    if not isinstance(flag, Number):
        return yes if flag else no
    if is_number(yes) and is_number(no):
        return m.select(flag, yes, no)
    blocks = m.fork(flag)
    return joined_result(m, [Path(blocks[0], m.heap, {}, [yes]), Path(blocks[1], m.heap, {}, [no])])


def on_each(m: Machine, among: Among, translate: Callable[[Ref], Value]) -> Value:
    """Translate something once for each object that it may be, and join the results."""
    heap = m.heap
    paths = []
    for place, option in enumerate(among.options, 1):
        is_last = place == len(among.options)
        m.block, others = (
            (m.block, m.block) if is_last else m.fork(compare(m, operator.lt, among.index, place))
        )
        m.heap = dict(heap)
        with suppress(DeadEnd):
            paths.append(ending(m, translate(option)))
        m.block = others
    return joined_result(m, paths)


def as_index(m: Machine, value: Value) -> Scalar:
    value = as_number(m, value)
    m.require(bool(kinds_of(value) & INTEGER_TYPES))
    m.require(is_whole(m, value))
    return value


def in_range(m: Machine, size: Scalar, index: Value) -> Scalar:
    """An index that may count from the end, as one that does not. Out of range, a guard fails and it is 0."""
    index = as_index(m, index)
    if not isinstance(index, Number):
        index = unchecked(m, operator.add, int(index), size) if index < 0 else int(index)
    else:
        index = m.select(compare(m, operator.lt, index, 0), unchecked(m, operator.add, index, size), index)
    sound = both(m, compare(m, operator.ge, index, 0), compare(m, operator.lt, index, size))
    m.require(sound, IndexError)
    sound = both(m, sound, is_whole(m, index))
    return m.select(sound, index, 0)


def is_array(value: Value) -> bool:
    return all(kind_of(option) is np.ndarray and is_sequence(option) for option in options_of(value))


def get_item(m: Machine, container: Value, index: Value) -> Value:
    if isinstance(container, Memory):
        return Number(m.emit(f"load double, ptr {m.address(container.name, index)}"), WHOLE | REAL)
    # Such as `list[int]` in a nested function's annotation.
    if isinstance(container, type) and is_listed(index):
        return fold(m, operator.getitem, container, index)
    if method := own_method(container, "__getitem__"):
        return m.call(method, container, index)
    if isinstance(container, Counter | defaultdict):
        found, value = look_up(m, container, index)
        return choose(m, found, value, _missing(m, container))
    if is_constant(container) and type(container) not in (list, dict, str) and not is_sequence(container):
        raise unknown("looks up an item of", container)
    if isinstance(index, slice) and not is_listed(container):
        return make(
            m, Mixed if isinstance(container, Span) else kind_of(container), fixed_items(m, container)[index]
        )
    if isinstance(index, slice) and isinstance(container, list) and type(container) is list:
        return m.allocate(list, container[index])
    if is_listed(container, index) and not (
        m.catchers and type(container) in (dict, list, tuple) and not isinstance(index, slice)
    ):
        return fold(m, operator.getitem, container, index)
    if kind_of(container) is dict:
        found, value = look_up(m, container, index)
        m.require(found, KeyError)
        return value
    if kind_of(index) is slice:
        return _varying_slice(m, container, *narrowed(index, Items).items)
    if not is_sequence(container):
        raise unknown("looks up", container, index)
    place = in_range(m, length(m, container), index)
    if isinstance(container, Items | Ref) and not is_constant(index) and not m.in_own_code:
        options = listed(m, container)
        refs = tuple(each for each in options if isinstance(each, Ref) and each.kind is kind_of(options[0]))
        if len(refs) == len(options):
            return Among(place, refs)
    if isinstance(container, Items | Ref) and type(index) is int and index >= 0:
        return element(m, container, index)
    return element(m, container, place)


def _missing(m: Machine, mapping: Counter[Hashable] | defaultdict[Hashable, Value]) -> Value:
    """What a ``Counter`` or a ``defaultdict`` gives for a key that it lacks. Compiled code does not add the key."""
    if isinstance(mapping, Counter):
        return 0
    value = m.call(mapping.default_factory)
    if not (is_constant(value) and is_number(value)):
        raise Refusal("its defaultdict makes something other than a constant number", "Use dict.get.")
    return value


def _varying_slice(m: Machine, container: Value, start: Value, stop: Value, step: Value) -> Value:
    items = fixed_items(m, container)
    if step is not None or isinstance(container, Choice | range):
        raise Refusal("it takes a slice with varying ends and a step, or of a table's row")

    def end(given: Value, default: int) -> Scalar:
        given = default if given is None else as_index(m, given)
        return m.select(
            compare(m, operator.lt, given, 0), unchecked(m, operator.add, given, len(items)), given
        )

    low, high = end(start, 0), end(stop, len(items))
    flags = [
        both(m, compare(m, operator.ge, n, low), compare(m, operator.lt, n, high)) for n in range(len(items))
    ]
    kept = [(flag, item) for flag, item in zip(flags, items, strict=True) if not is_constant(flag) or flag]
    return make(
        m, kind_of(container), [item if is_constant(flag) else Maybe(flag, item) for flag, item in kept]
    )


def look_up(m: Machine, mapping: Value, key: Value) -> tuple[Scalar, Value]:
    """Whether a dict has the key, and the value if so."""
    pairs = pairs_of(m, mapping)
    found, place = position(m, tuple(each for each, _ in pairs), key)
    values = tuple_of(value for _, value in pairs)
    return found, None if found is False else element(m, values, place)


def position(m: Machine, source: Value, value: Value) -> tuple[Scalar, Scalar]:
    """Whether a sequence has a value, and its first index or else 0."""
    if isinstance(source, Span | range) and source.step == 1 and is_number(value):
        inside = compare(m, operator.ge, value, source.start), compare(m, operator.lt, value, source.stop)
        found = both(m, *inside, is_whole(m, value))
        return found, m.select(found, unchecked(m, operator.sub, value, source.start), 0)
    if is_listed(source, value) and not is_array(source):
        found = as_number(m, fold(m, operator.contains, source, value))
        place = fold(m, lambda among, one: among.index(one) if one in among else 0, source, value)
        return found, as_number(m, place)
    found = False
    index: Scalar = 0
    before: Scalar = 0
    for present, each in map(unwrapped, listed(m, source)):
        match = both(m, present, equal(m, each, value))
        index = m.select(both(m, match, negation(m, found)), before, index)
        found, before = either(m, found, match), unchecked(m, operator.add, before, present)
    return found, index


def set_item(m: Machine, container: Value, index: Value, value: Value) -> None:
    if isinstance(container, Memory):
        m.block.append(f"store double {m.double(value)}, ptr {m.address(container.name, index)}")
        return
    if kind_of(container) is dict and isinstance(container, Ref) and is_constant(index):
        m.store(container, map(tuple_of, (dict(pairs_of(m, container)) | {index: value}).items()))
        return
    if method := own_method(container, "__setitem__"):
        m.call(method, container, index, value)
        return
    if not isinstance(container, Ref):
        raise Refusal(*ALSO_REACHED)
    if container.kind is dict:
        pairs = pairs_of(m, container)
        found, place = position(m, tuple(key for key, _ in pairs), index)
        m.require(found)
        values = _with_item(m, [old for _, old in pairs], place, value)
        m.store(container, [tuple_of((key, new)) for (key, _), new in zip(pairs, values, strict=True)])
    elif is_sequence(container) and isinstance(index, slice) and index.step is None:
        items = list(fixed_items(m, container))
        items[index] = fixed_items(m, value)
        m.store(container, items)
    elif is_sequence(container) and is_number(index):
        old = fixed_items(m, container)
        m.store(container, _with_item(m, old, in_range(m, len(old), index), value))
    else:
        raise unknown("assigns to", container, index)


def _with_item(m: Machine, items: Sequence[Value], index: Scalar, value: Value) -> list[Value]:
    return [choose(m, compare(m, operator.eq, index, place), value, old) for place, old in enumerate(items)]


def fields_of(m: Machine, record: Value) -> tuple[Value, ...]:
    if has_attributes(record):
        return tuple(value for _, value in pairs_of(m, record))
    if isinstance(record, Items):
        return record.items
    return record_values(record) or ()


def by_own_methods(m: Machine, name: str, mirrored: str, a: Value, b: Value) -> Value:
    """An operator's result by a special method of one of its operands, or else ``NotImplemented``."""
    tries = [(a, name, b), (b, mirrored, a)]
    is_subclass = kind_of(a) is not kind_of(b) and issubclass(kind_of(b), kind_of(a))
    for owner, special, other in reversed(tries) if is_subclass else tries:
        method = own_method(owner, f"__{special}__")
        if method and (answer := m.call(method, owner, other)) is not NotImplemented:
            return answer
    return NotImplemented


def _is_compared_by_fields(value: Value) -> bool:
    """Whether ``dataclass`` wrote its ``__eq__``."""
    method = own_method(value, "__eq__")
    return (
        method is not None
        and dataclasses.is_dataclass(kind_of(value))
        and method.__code__.co_filename == "<string>"
        and "__class__" in method.__code__.co_names
    )


def _field(m: Machine, record: Value, name: str) -> Value:
    if is_constant(record):
        return m.watch.read(getattr, record, name)
    names = record_fields(kind_of(record))
    return dict(pairs_of(m, record))[name] if names is None else fields_of(m, record)[names.index(name)]


def require_no_conversion(a: Value, b: Value) -> None:
    """Refuse an operator between one of NumPy's numbers and a sequence, which NumPy would turn into an array."""
    for number, other in (a, b), (b, a):
        kinds = all_kinds(option for option in options_of(number) if is_number(option))
        if any(issubclass(kind, np.generic) for kind in kinds) and is_sequence(other):
            raise Refusal(
                "it combines one of NumPy's numbers with a tuple or a list",
                "Convert the number with int() or float(), or the sequence with np.array.",
            )


def equal(m: Machine, a: Value, b: Value) -> Scalar:
    """``a == b``, for anything but arrays."""
    if is_array(a) or is_array(b):
        raise unknown("compares", a, b)
    if isinstance(a, Optional) or isinstance(b, Optional):
        optional, other = (a, b) if isinstance(a, Optional) else (narrowed(b, Optional), a)
        return m.select(optional.present, equal(m, optional.value, other), equal(m, None, other))
    if kind_of(a) is kind_of(b) and _is_compared_by_fields(a) and not is_listed(a, b):
        fields = [field.name for field in dataclasses.fields(kind_of(a)) if field.compare]
        return both(m, *(equal(m, _field(m, a, name), _field(m, b, name)) for name in fields))
    if not is_listed(a, b) and (answer := by_own_methods(m, "eq", "eq", a, b)) is not NotImplemented:
        return truth(m, answer)
    if is_listed(a, b) or (is_number(a) and is_number(b)):
        return truth(m, binary(m, operator.eq, a, b))
    require_no_conversion(a, b)
    if isinstance(a, Choice) or isinstance(b, Choice):
        choice, other = (a, b) if isinstance(a, Choice) else (narrowed(b, Choice), a)
        answers = tuple_of(equal(m, option, other) for option in choice.options)
        return as_number(m, element(m, answers, choice.index))
    kinds = [object if is_number(each) else kind_of(each) for each in (a, b)]
    if any(all(issubclass(kind, family) for kind in kinds) for family in (tuple, list)):
        left, right = fixed_items(m, a), fixed_items(m, b)
        return len(left) == len(right) and both(
            m, *(equal(m, *pair) for pair in zip(left, right, strict=True))
        )
    if all(issubclass(kind, tuple) or kind in (object, list, str, type(None)) for kind in kinds):
        return False
    raise unknown("compares", a, b)


def truth(m: Machine, value: Value) -> Scalar:
    """``bool(value)``."""
    if isinstance(value, Number):
        return m.flag(m.bit(value))
    if isinstance(value, Optional):
        return both(m, value.present, truth(m, value.value))
    if is_listed(value):
        return as_number(m, fold(m, bool, value))
    if method := own_method(value, "__bool__"):
        answer = as_number(m, m.call(method, value))
        if kinds_of(answer) != {bool}:  # Python raises for any other type, even NumPy's boolean.
            raise Refusal("its __bool__ may return something other than a bool", "Return bool(...).")
        return answer
    if own_method(value, "__len__"):
        return truth(m, own_length(m, value))
    if has_attributes(value) or (isinstance(value, Items) and dataclasses.is_dataclass(value.kind)):
        return True
    if is_array(value) or not (is_sequence(value) or kind_of(value) is dict):
        raise unknown("tests", value)
    return compare(m, operator.gt, length(m, value), 0)


def own_length(m: Machine, value: Value) -> Scalar:
    """``len(value)``. As in Python, the result of a user's ``__len__`` must be whole and not negative."""
    method = own_method(value, "__len__")
    if method is None:
        return length(m, value)
    size = as_index(m, m.call(method, value))
    m.require(compare(m, operator.ge, size, 0))
    return Number(size.name, WHOLE, size.is_small) if isinstance(size, Number) else int(size)

"""Where paths meet, a variable gets a pattern with a slot for each number in which the paths differ.

Each path stores its numbers in the slots, and the code after the join loads them. LLVM keeps slots in registers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nudge_gym.models.process.compiler import memory
from nudge_gym.models.process.compiler.arithmetic import as_number, fold, is_listed, pick
from nudge_gym.models.process.compiler.machine import Block, Heap, Machine
from nudge_gym.models.process.compiler.values import (
    FLAG,
    MOST_UNROLLED,
    REFUSED,
    WHOLE,
    Array,
    Choice,
    Cursor,
    DeadEnd,
    Items,
    Kinds,
    Maybe,
    Mixed,
    Number,
    Optional,
    Ref,
    Scalar,
    Span,
    Symbol,
    Unusable,
    Value,
    all_kinds,
    are_small,
    has_attributes,
    identity,
    is_constant,
    is_number,
    kind_of,
    narrowed,
    options_of,
    record_values,
    unwrapped,
)

ABSENT = object()
"""In place of an item that a shorter sequence lacks."""
UNSET = Unusable(
    "it uses a variable that some path leaves unset", "Give it a value before the branch or loop."
)
UNLIKE = Unusable(
    "it uses a value that is of different kinds on different paths, such as a tuple and a number",
    "Keep it to one kind.",
)


@dataclass
class Path:
    """One way through a function so far."""

    block: Block
    heap: Heap
    variables: dict[str, Value]
    stack: list[Value]

    def continued(self, block: Block) -> "Path":
        return Path(block, dict(self.heap), dict(self.variables), list(self.stack))


@dataclass(frozen=True)
class Slot(Number):
    """In a pattern, the place in memory of a number in which the paths differ. It is the IR's phi node."""

    name: str = field(compare=False)


@dataclass(frozen=True)
class ArraySlot(Symbol):
    """Holds the address of a contiguous array, so that after a branch it is still the array that it was."""

    name: str = field(compare=False)
    shape: tuple[int, ...]
    kinds: Kinds
    buffers: frozenset[int] = field(compare=False)
    rows: Slot | None


Arrivals = list[tuple[ArraySlot, Array]]
Row = tuple[Value, ...]
"""The items of a container."""


def join(m: Machine, paths: Sequence[Path]) -> Path:
    """The one path that goes on from where these meet."""
    paths = [path for path in paths if path.block]  # A loop that is translated again empties its old blocks.
    if not paths:
        raise DeadEnd
    if len(paths) == 1:
        return paths[0]
    pattern, block = pattern_of(m, paths), m.new_block()
    for path in paths:
        arrive(m, pattern, path, block)
    return depart(m, pattern, block)


def ending(m: Machine, result: Value) -> Path:
    """The present path, as one of several that each give a result."""
    return Path(m.block, m.heap, {}, [result])


def joined_result(m: Machine, paths: Sequence[Path]) -> Value:
    """Go on from where some ``ending``s meet, and return their result."""
    joined = join(m, paths)
    m.block = joined.block
    m.heap = joined.heap
    return joined.stack[0]


def pattern_of(m: Machine, paths: Sequence[Path]) -> Path:
    """The least general values that cover those of all the paths."""
    heaps = [path.heap for path in paths]
    names = dict.fromkeys(name for path in paths for name in path.variables)
    return Path(
        [],
        {key: _rows(m, [h[key] for h in heaps], heaps) for key in heaps[0] if all(key in h for h in heaps)},
        {name: _pattern(m, [path.variables.get(name, UNSET) for path in paths], heaps) for name in names},
        [_pattern(m, values, heaps) for values in zip(*(path.stack for path in paths), strict=True)],
    )


def arrive(m: Machine, pattern: Path, path: Path, block: Block, loop_began: int | None = None) -> None:
    """End a path at a join, storing its numbers in the pattern's slots.

    ``loop_began`` is for a path that goes round a loop again. Buffers with later keys were made within it.
    """
    m.block = path.block
    m.heap = path.heap
    arrays: Arrivals = []
    for key, items in pattern.heap.items():
        _store_row(m, items, path.heap[key], arrays)
    for name, each in pattern.variables.items():
        _store(m, each, path.variables.get(name, UNSET), arrays)
    for each, value in zip(pattern.stack, path.stack, strict=True):
        _store(m, each, value, arrays)
    if loop_began is not None:
        arrays = _carried(m, pattern, arrays, loop_began)
    for slot, array in arrays:
        m.block.append(f"store ptr {memory.address(m, array, ())}, ptr {slot.name}")
    m.jump(block)


def _carried(m: Machine, pattern: Path, arrays: Arrivals, loop_began: int) -> Arrivals:
    """The next round would overwrite an array that this one made, so it moves to memory of its own."""
    parts = [*pattern.heap.values(), *pattern.variables.values(), *pattern.stack]
    unchanged = list(_arrays_in(tuple(parts)))
    moving = {}
    for place, (slot, array) in enumerate(arrays):
        if max(array.buffers) > loop_began:
            others = [*unchanged, *(other for each, other in arrays if each is not slot)]
            if any(other.buffers & array.buffers for other in others):
                m.carried |= slot.buffers | array.buffers
            moving[place] = memory.copied(m, array)
    # All are read before any is written, since one may lie in the memory of another.
    return [
        (slot, memory.copied(m, moving[place]) if place in moving else array)
        for place, (slot, array) in enumerate(arrays)
    ]


def _arrays_in(pattern: Value) -> Iterator[Array]:
    if isinstance(pattern, Array):
        yield pattern
    elif isinstance(pattern, tuple | Items | Maybe | Cursor):
        for part in pattern if isinstance(pattern, tuple) else vars(pattern).values():
            yield from _arrays_in(part)


def depart(m: Machine, pattern: Path, block: Block) -> Path:
    """The path that begins at a join, with the numbers loaded from the pattern's slots."""
    m.block = block
    return Path(
        block,
        {key: _load_row(m, items) for key, items in pattern.heap.items()},
        {name: _load(m, each) for name, each in pattern.variables.items()},
        [_load(m, each) for each in pattern.stack],
    )


def outline(pattern: Value, loop_began: int) -> Value:
    """What two patterns share if code that was translated for one is right for the other."""
    if isinstance(pattern, Path):
        parts = [*pattern.heap.values(), *pattern.variables.values(), *pattern.stack]
        return [outline(part, loop_began) for part in parts if part is not UNSET]
    if isinstance(pattern, Items | Maybe | Optional | Choice | Span | Cursor):
        return [type(pattern), *(outline(part, loop_began) for part in vars(pattern).values())]
    if isinstance(pattern, tuple):
        return [outline(part, loop_began) for part in pattern]
    if isinstance(pattern, ArraySlot):
        return pattern, {min(key, loop_began) for key in pattern.buffers}
    return pattern if isinstance(pattern, Symbol) else identity(pattern)


def _slot(m: Machine, kinds: Kinds) -> Slot:
    return Slot(m.new_slot(), kinds)


def _same(a: Value, b: Value) -> bool:
    if a is b or (isinstance(a, Number | Ref) and isinstance(b, Number | Ref) and a == b):
        return True
    return is_constant(a, b) and identity(a) == identity(b)


def _pattern(m: Machine, values: Sequence[Value], heaps: Sequence[Heap]) -> Value:
    """The pattern of one variable, from its value on each path."""
    given = [value for value in values if value is not ABSENT]
    first = given[0]
    if all(_same(first, value) for value in given) and (len(given) == len(values) or is_constant(first)):
        return first
    numbers = [value for value in given if is_number(value)]
    if len(numbers) == len(given):
        return Slot(m.new_slot(), all_kinds(numbers), are_small(*numbers))
    if any(isinstance(value, Unusable) for value in given):
        return next((each for each in (UNSET, REFUSED) if any(value is each for value in given)), UNLIKE)
    if any(isinstance(value, Array) for value in given):
        return _array_slot(m, given)
    cursors = [value for value in values if isinstance(value, Cursor)]
    if len(cursors) == len(values) and all(_same(each.source, cursors[0].source) for each in cursors):
        return Cursor(cursors[0].source, _counter(m, [each.position for each in cursors]))
    if any(isinstance(value, Span) for value in values) or all(isinstance(value, range) for value in values):
        spans = [span for span in map(_span, values, heaps) if span is not None]
        if len(spans) == len(values) and len({span.step for span in spans}) == 1:
            m.frozen.update(value.key for value in given if isinstance(value, Ref))
            start = _counter(m, [span.start for span in spans])
            return Span(start, _counter(m, [span.stop for span in spans]), spans[0].step)
    rows = list(map(_row, values, heaps))
    are_containers = all(row is not None or value is ABSENT for row, value in zip(rows, values, strict=True))
    if are_containers and (kind := _common_kind({kind_of(value) for value in given})):
        m.frozen.update(value.key for value in given if isinstance(value, Ref))
        return Items(kind, _rows(m, rows, heaps))
    options = [option for value in given for option in options_of(value)]
    if is_listed(*given):
        return Choice(_slot(m, WHOLE), tuple({identity(each): each for each in options}.values()))
    leaves = [each.value if isinstance(each, Optional) else each for each in options if each is not None]
    if all(map(is_number, leaves)):
        return Optional(_slot(m, FLAG), _slot(m, all_kinds(leaves)))
    return UNLIKE


def _counter(m: Machine, numbers: Sequence[Scalar]) -> Scalar:
    return as_number(m, _pattern(m, numbers, ()))


def _array_slot(m: Machine, given: Sequence[Value]) -> ArraySlot | Unusable:
    if not all(isinstance(value, Array | np.ndarray) and len(value.shape) for value in given):
        return UNLIKE
    arrays = [_as_array(m, value) for value in given]
    if len({array.shape[1:] for array in arrays}) > 1:
        return UNLIKE
    varies = len({array.shape for array in arrays}) > 1 or any(array.rows for array in arrays)
    shape = max(array.shape for array in arrays)
    buffers = frozenset[int]().union(*(array.buffers for array in arrays))
    kinds = frozenset[type]().union(*(array.kinds for array in arrays))
    return ArraySlot(m.new_slot("ptr"), shape, kinds, buffers, _slot(m, WHOLE) if varies else None)


def _span(value: Value, heap: Heap) -> Span | range | None:
    """A range, also for a list such as ``[0]`` that stands in for one."""
    if isinstance(value, Span | range):
        return value
    row = _row(value, heap) if kind_of(value) in (list, tuple) else None
    wholes = [item for item in row or () if type(item) is int]
    if row and len(wholes) == len(row) and wholes == list(range(wholes[0], wholes[0] + len(wholes))):
        return range(wholes[0], wholes[-1] + 1)
    return None


def _as_array(m: Machine, value: Value) -> Array:
    return value if isinstance(value, Array) else memory.constant_array(m, narrowed(value, np.ndarray))


def _common_kind(kinds: set[type]) -> type | None:
    if kinds == {range} or (
        len(kinds) > 1 and all(issubclass(k, tuple | list | range | Mixed) for k in kinds)
    ):
        return (
            tuple
            if len(kinds) == 2 and tuple in kinds and all(issubclass(k, tuple) for k in kinds)
            else Mixed
        )
    return next(iter(kinds)) if len(kinds) == 1 else None


def _row(value: Value, heap: Heap) -> Row | None:
    """The items of a container, or ``None`` for anything else."""
    if isinstance(value, Items):
        return value.items
    if isinstance(value, Ref):
        return heap.get(value.key) if value.kind in (list, dict) or has_attributes(value) else None
    if isinstance(value, tuple | list | range | dict):
        short = len(value) <= MOST_UNROLLED
        return tuple(value.items() if isinstance(value, dict) else value) if short else None
    return record_values(value) if is_constant(value) else None


def _item(row: Row | None, place: int) -> tuple[Value, Value]:
    """Whether a row has an item at this place, and the item. Both are ``ABSENT`` if the row itself is."""
    if row is None:
        return ABSENT, ABSENT
    return unwrapped(row[place]) if place < len(row) else (False, ABSENT)


def _rows(m: Machine, rows: Sequence[Row | None], heaps: Sequence[Heap]) -> Row:
    if rows[0] is not None and all(row is rows[0] for row in rows):
        return rows[0]
    items = []
    for place in range(max(len(row) for row in rows if row is not None)):
        flags, values = zip(*(_item(row, place) for row in rows), strict=True)
        value = _pattern(m, values, heaps)
        always = all(flag is True or flag is ABSENT for flag in flags)
        items.append(value if always else Maybe(_slot(m, FLAG), value))
    return tuple(items)


def _store(m: Machine, pattern: Value, value: Value, arrays: Arrivals) -> None:
    if pattern is value:
        return
    if isinstance(pattern, Slot):
        m.block.append(f"store double {m.double(0 if value is ABSENT else value)}, ptr {pattern.name}")
    elif isinstance(pattern, ArraySlot) and value is not ABSENT:
        array = _as_array(m, value)
        if not memory.is_contiguous(array):
            m.frozen |= array.buffers
            array = memory.copied(m, array)
        _store(m, pattern.rows, memory.extent(array), arrays)
        arrays.append((pattern, array))
    elif isinstance(pattern, Items):
        _store_row(m, pattern.items, _row(value, m.heap), arrays)
    elif isinstance(pattern, Optional):
        present, number = _as_optional(m, value)
        _store(m, pattern.present, present, arrays)
        _store(m, pattern.value, number, arrays)
    elif isinstance(pattern, Cursor):
        _store(m, pattern.position, narrowed(value, Cursor).position, arrays)
    elif isinstance(pattern, Span) and (span := _span(value, m.heap)) is not None:
        _store(m, pattern.start, span.start, arrays)
        _store(m, pattern.stop, span.stop, arrays)
    elif isinstance(pattern, Choice):
        places = {identity(option): place for place, option in enumerate(pattern.options)}
        moved = [0] if value is ABSENT else [places[identity(option)] for option in options_of(value)]
        _store(m, pattern.index, pick(m, value.index if isinstance(value, Choice) else 0, moved), arrays)


def _as_optional(m: Machine, value: Value) -> tuple[Value, Value]:
    """Whether it is a number and not ``None``, and that number or else 0."""
    if isinstance(value, Choice):
        return fold(m, lambda each: each is not None, value), fold(m, lambda each: each or 0, value)
    if isinstance(value, Optional):
        return value.present, value.value
    return value is not None, 0 if value is None else value


def _store_row(m: Machine, items: Row, row: Row | None, arrays: Arrivals) -> None:
    for place, pattern in enumerate(() if items is row else items):
        present, value = _item(row, place)
        if isinstance(pattern, Maybe):
            _store(m, pattern.present, present, arrays)
        _store(m, pattern.value if isinstance(pattern, Maybe) else pattern, value, arrays)


def _load(m: Machine, pattern: Value) -> Value:
    if isinstance(pattern, Slot):
        return Number(m.emit(f"load double, ptr {pattern.name}"), pattern.kinds, pattern.is_small)
    if isinstance(pattern, ArraySlot):
        pointer = m.emit(f"load ptr, ptr {pattern.name}")
        strides = memory.strides_of(pattern.shape)
        rows = pattern.rows and narrowed(_load(m, pattern.rows), Number)
        return Array(pointer, 0, pattern.shape, strides, pattern.kinds, pattern.buffers, rows)
    if isinstance(pattern, Items):
        items = _load_row(m, pattern.items)
        return pattern if items is pattern.items else Items(pattern.kind, items)
    if isinstance(pattern, Maybe | Optional | Choice | Span | Cursor):
        loaded = {name: _load(m, part) for name, part in vars(pattern).items()}
        same = all(part is vars(pattern)[name] for name, part in loaded.items())
        return pattern if same else _with_parts(pattern, loaded)
    return pattern


def _with_parts(symbol: Symbol, parts: dict[str, Value]) -> Symbol:
    return type(symbol)(**parts)


def _load_row(m: Machine, items: Row) -> Row:
    loaded = tuple(_load(m, item) for item in items)
    return items if all(a is b for a, b in zip(loaded, items, strict=True)) else loaded

"""Where paths meet, a variable gets a pattern with a slot for each number in which the paths differ.

Each path stores its numbers in the slots, and the code after the join loads them. LLVM keeps slots in registers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler.arithmetic import is_listed, pick
from nudge_gym.models.process.compiler.machine import Block, Heap, Machine
from nudge_gym.models.process.compiler.values import (
    FLAG,
    MOST_UNROLLED,
    WHOLE,
    Choice,
    Cursor,
    Items,
    Kinds,
    Maybe,
    Mixed,
    Number,
    Ref,
    Span,
    Symbol,
    Unusable,
    all_kinds,
    identity,
    is_constant,
    is_number,
    kind_of,
    record_fields,
)

ABSENT = object()
"""In place of an item that a shorter sequence lacks."""
UNSET = Unusable(
    "it uses a variable that some path leaves unset", "Give it a value before the branch or loop."
)
UNLIKE = Unusable(
    "it uses a value that is of different kinds on different paths, such as None and a number",
    "Keep it to one kind.",
)


@dataclass
class Path:
    """One way through a function so far."""

    block: Block
    heap: Heap
    variables: dict[str, Any]
    stack: list[Any]

    def continued(self, block: Block) -> "Path":
        return Path(block, dict(self.heap), dict(self.variables), list(self.stack))


@dataclass(frozen=True)
class Slot(Symbol):
    name: str = field(compare=False)
    kinds: Kinds


def join(m: Machine, paths: Sequence[Path]) -> Path:
    if len(paths) == 1:
        return paths[0]
    pattern, block = pattern_of(m, paths), m.new_block()
    for path in paths:
        arrive(m, pattern, path, block)
    return depart(m, pattern, block)


def pattern_of(m: Machine, paths: Sequence[Path]) -> Path:
    heaps = [path.heap for path in paths]
    names = dict.fromkeys(name for path in paths for name in path.variables)
    return Path(
        [],
        {key: _rows(m, [h[key] for h in heaps], heaps) for key in heaps[0] if all(key in h for h in heaps)},
        {name: _pattern(m, [path.variables.get(name, UNSET) for path in paths], heaps) for name in names},
        [_pattern(m, values, heaps) for values in zip(*(path.stack for path in paths), strict=True)],
    )


def arrive(m: Machine, pattern: Path, path: Path, block: Block) -> None:
    m.block, m.heap = path.block, path.heap
    for key, items in pattern.heap.items():
        _store_row(m, items, path.heap[key])
    for name, each in pattern.variables.items():
        _store(m, each, path.variables.get(name, UNSET))
    for each, value in zip(pattern.stack, path.stack, strict=True):
        _store(m, each, value)
    m.jump(block)


def depart(m: Machine, pattern: Path, block: Block) -> Path:
    m.block = block
    return Path(
        block,
        {key: _load_row(m, items) for key, items in pattern.heap.items()},
        {name: _load(m, each) for name, each in pattern.variables.items()},
        [_load(m, each) for each in pattern.stack],
    )


def outline(pattern: Any) -> Any:
    """What two patterns share if code that was translated for one is right for the other."""
    if isinstance(pattern, Path):
        parts = [*pattern.heap.values(), *pattern.variables.values(), *pattern.stack]
        return [outline(part) for part in parts if part is not UNSET]
    if isinstance(pattern, Items | Maybe | Choice | Span | Cursor):
        return [type(pattern), *map(outline, vars(pattern).values())]
    if isinstance(pattern, tuple):
        return [outline(part) for part in pattern]
    return pattern if isinstance(pattern, Symbol) else identity(pattern)


def _slot(m: Machine, kinds: Kinds) -> Slot:
    m.slots.append(f"%s{m.fresh()}")
    return Slot(m.slots[-1], kinds)


def _same(a: Any, b: Any) -> bool:
    if a is b or (isinstance(a, Number | Ref) and isinstance(b, Number | Ref) and a == b):
        return True
    return is_constant(a, b) and identity(a) == identity(b)


def _pattern(m: Machine, values: Sequence[Any], heaps: Sequence[Heap]) -> Any:
    given = [value for value in values if value is not ABSENT]
    first = given[0]
    if all(_same(first, value) for value in given) and (len(given) == len(values) or is_constant(first)):
        return first
    if all(map(is_number, given)):
        return _slot(m, all_kinds(given))
    if any(isinstance(value, Unusable) for value in given):
        return UNSET if any(value is UNSET for value in given) else UNLIKE
    if all(isinstance(value, Cursor) and _same(value.source, first.source) for value in values):
        return Cursor(first.source, _pattern(m, [value.position for value in values], heaps))
    if any(isinstance(value, Span) for value in values) or all(isinstance(value, range) for value in values):
        spans: list[Any] = [_span(value, heap) for value, heap in zip(values, heaps, strict=True)]
        if None not in spans and len({span.step for span in spans}) == 1:
            m.frozen.update(value.key for value in given if isinstance(value, Ref))
            start, stop = ([getattr(span, end) for span in spans] for end in ("start", "stop"))
            return Span(_pattern(m, start, heaps), _pattern(m, stop, heaps), spans[0].step)
    rows: list[Any] = [_row(value, heap) for value, heap in zip(values, heaps, strict=True)]
    if None not in rows and (kind := _common_kind({kind_of(value) for value in given})):
        m.frozen.update(value.key for value in given if isinstance(value, Ref))
        return Items(kind, _rows(m, rows, heaps))
    if is_listed(*given):
        options = (each for value in given for each in _options(value))
        return Choice(_slot(m, WHOLE), tuple({identity(each): each for each in options}.values()))  # type: ignore[arg-type]
    return UNLIKE


def _span(value: Any, heap: Heap) -> Span | range | None:
    """A range, also for a list such as ``[0]`` that stands in for one."""
    if isinstance(value, Span | range):
        return value
    row = _row(value, heap) if kind_of(value) in (list, tuple) else None
    if row and all(type(item) is int and item == row[0] + place for place, item in enumerate(row)):
        return range(row[0], row[-1] + 1)
    return None


def _options(value: Any) -> tuple[Any, ...]:
    return value.options if isinstance(value, Choice) else (value,)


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


def _row(value: Any, heap: Heap) -> Any:
    """The items of a container, or ``None`` for anything else."""
    if value is ABSENT:
        return ABSENT
    if isinstance(value, Items):
        return value.items
    if isinstance(value, Ref):
        return heap.get(value.key) if value.kind in (list, dict, np.ndarray) else None
    if isinstance(value, tuple | list | range | dict):
        short = len(value) <= MOST_UNROLLED
        return tuple(value.items() if isinstance(value, dict) else value) if short else None
    fields = record_fields(type(value)) if is_constant(value) else None
    return None if fields is None else tuple(getattr(value, name) for name in fields)


def _item(row: Any, place: int) -> tuple[Any, Any]:
    """Whether a row has an item at this place, and the item."""
    if row is ABSENT:
        return ABSENT, ABSENT
    if place >= len(row):
        return False, ABSENT
    return (row[place].present, row[place].value) if isinstance(row[place], Maybe) else (True, row[place])


def _rows(m: Machine, rows: Sequence[Any], heaps: Sequence[Heap]) -> tuple[Any, ...]:
    if all(row is rows[0] for row in rows):
        return rows[0]
    items = []
    for place in range(max(len(row) for row in rows if row is not ABSENT)):
        flags, values = zip(*(_item(row, place) for row in rows), strict=True)
        value = _pattern(m, values, heaps)
        always = all(flag is True or flag is ABSENT for flag in flags)
        items.append(value if always else Maybe(_slot(m, FLAG), value))
    return tuple(items)


def _store(m: Machine, pattern: Any, value: Any) -> None:
    if pattern is value:
        return
    if isinstance(pattern, Slot):
        m.block.append(f"store double {m.double(0 if value is ABSENT else value)}, double* {pattern.name}")
    elif isinstance(pattern, Items):
        _store_row(m, pattern.items, _row(value, m.heap))
    elif isinstance(pattern, Cursor):
        _store(m, pattern.position, value.position)
    elif isinstance(pattern, Span):
        span: Any = _span(value, m.heap)
        _store(m, pattern.start, span.start)
        _store(m, pattern.stop, span.stop)
    elif isinstance(pattern, Choice):
        places = {identity(option): place for place, option in enumerate(pattern.options)}
        moved = [0] if value is ABSENT else [places[identity(option)] for option in _options(value)]
        _store(m, pattern.index, pick(m, value.index if isinstance(value, Choice) else 0, moved))


def _store_row(m: Machine, items: tuple[Any, ...], row: Any) -> None:
    for place, pattern in enumerate(() if items is row else items):
        present, value = _item(row, place)
        if isinstance(pattern, Maybe):
            _store(m, pattern.present, present)
        _store(m, pattern.value if isinstance(pattern, Maybe) else pattern, value)


def _load(m: Machine, pattern: Any) -> Any:
    if isinstance(pattern, Slot):
        return Number(m.emit(f"load double, double* {pattern.name}"), pattern.kinds)
    if isinstance(pattern, Items):
        items = _load_row(m, pattern.items)
        return pattern if items is pattern.items else Items(pattern.kind, items)
    if isinstance(pattern, Maybe | Choice | Span | Cursor):
        loaded = {name: _load(m, part) for name, part in vars(pattern).items()}
        same = all(part is getattr(pattern, name) for name, part in loaded.items())
        return pattern if same else replace(pattern, **loaded)
    return pattern


def _load_row(m: Machine, items: tuple[Any, ...]) -> tuple[Any, ...]:
    loaded = tuple(_load(m, item) for item in items)
    return items if all(a is b for a, b in zip(loaded, items, strict=True)) else loaded

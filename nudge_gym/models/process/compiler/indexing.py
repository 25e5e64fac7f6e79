"""Reading and assigning parts of an array: by numbers, slices, masks and arrays of places."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import memory
from nudge_gym.models.process.compiler.arithmetic import as_number, compare, fold, is_listed, unchecked
from nudge_gym.models.process.compiler.broadcasting import (
    BOOLEANS,
    INTEGERS,
    as_array,
    assign,
    cast,
    fixed,
    spread,
)
from nudge_gym.models.process.compiler.containers import as_index, fixed_items, in_range, is_sequence
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.memory import Index, Place, Variable
from nudge_gym.models.process.compiler.values import (
    WHOLE,
    Array,
    Refusal,
    is_constant,
    kind_of,
    kinds_of,
)


@dataclass(frozen=True)
class Gathering:
    """Entries of an array that are picked by arrays of places.

    Attributes:
        source: The array.
        outline: Has the shape of the result, and the types and buffers of the source.
        locate: Gives the index in the source, for an index of the result.
    """

    source: Array
    outline: Array
    locate: Callable[[Index], Index]


def get_item(m: Machine, container: Any, index: Any) -> Any:
    if is_listed(container) and _is_basic_constant(index):
        return fold(m, operator.getitem, container, index)
    part = select(m, as_array(m, container), index)
    if isinstance(part, Array):
        return part if part.shape else memory.load(m, part, ())
    shape, rows = part.outline.shape, part.outline.rows
    made = memory.generate(m, shape, rows, lambda at: memory.load(m, part.source, part.locate(at)))
    return replace(made, kinds=part.source.kinds)


def set_item(m: Machine, container: Any, index: Any, value: Any) -> None:
    array = as_array(m, container)
    is_mask = isinstance(index, Array) and index.kinds == BOOLEANS and index.shape == array.shape
    if is_mask and index.rows is array.rows and not is_sequence(value) and not index.buffers & array.buffers:
        _fill_where(m, array, index, cast(m, value, array.kinds))
        return
    part = select(m, array, index)
    if isinstance(part, Array):
        assign(m, part, value)
        return
    source = spread(m, value, part.outline)
    m.write_to(array.buffers)
    shape, rows = part.outline.shape, part.outline.rows
    memory.nest(m, shape, rows, lambda at: memory.store(m, part.source, part.locate(at), source(at)))


def _fill_where(m: Machine, array: Array, mask: Array, number: Any) -> None:
    def fill(index: Index) -> None:
        memory.store(
            m, array, index, m.select(memory.load(m, mask, index), number, memory.load(m, array, index))
        )

    m.write_to(array.buffers)
    memory.nest(m, array.shape, array.rows, fill)


def _is_basic_constant(index: Any) -> bool:
    """Whether Python itself can take the part: it would be a view or a number, and not a new array."""
    parts = index if isinstance(index, tuple) else (index,)
    return is_constant(index) and not any(map(is_sequence, parts))


def select(m: Machine, array: Array, index: Any) -> Array | Gathering:
    """A view, unless the index has masks or arrays of places."""
    parts = _expanded(m, array, index)
    axis = 0
    picks: dict[int, Array] = {}
    for part in parts:
        if part is None:
            array = _with_new_axis(array, axis)
        elif kind_of(part) is slice:
            array = _sliced(m, array, axis, part)
        elif isinstance(part, Array):
            picks[axis] = part
        else:
            if kinds_of(as_number(m, part)) & {bool, np.bool_}:
                raise Refusal("it indexes an array with a boolean", "Convert it with int().")
            place = in_range(m, memory.extent(array, axis), part)
            array = memory.without_axis(m, array, axis, memory.place_of(m, place))
            continue
        axis += 1
    if not picks:
        return array
    picking = [place for place, part in enumerate(parts) if part is not None and kind_of(part) is not slice]
    if picking[-1] - picking[0] >= len(picking):
        raise Refusal("it indexes with arrays on both sides of a slice", "Index in two steps.")
    return _gathering(m, array, picks)


def _expanded(m: Machine, array: Array, index: Any) -> list[Any]:
    """The parts of an index, with slices for an ellipsis, and places for each mask."""
    given = fixed_items(m, index) if issubclass(kind_of(index), tuple) else (index,)
    given = tuple(as_array(m, part) if is_sequence(part) else part for part in given)
    used = sum(
        len(part.shape) if _is_mask(part) else 1 for part in given if part is not None and part is not ...
    )
    m.require(used <= len(array.shape) and sum(part is ... for part in given) <= 1)
    parts: list[Any] = []
    for part in given:
        if part is ...:
            parts += [slice(None)] * (len(array.shape) - used)
        elif _is_mask(part):
            first = sum(each is not None for each in parts)
            for axis in range(len(part.shape)):
                m.require(
                    compare(m, operator.eq, memory.extent(part, axis), memory.extent(array, first + axis))
                )
            parts += nonzero(m, part)
        else:
            parts.append(part)
    return parts


def _is_mask(part: Any) -> bool:
    if isinstance(part, Array) and np.bool_ in part.kinds and len(part.kinds) > 1:
        raise Refusal("it indexes with what may be a mask or places", "Give that array a dtype.")
    return isinstance(part, Array) and part.kinds == BOOLEANS


def nonzero(m: Machine, array: Array) -> list[Array]:
    """For each axis, the places of the entries that are not 0."""
    found = [memory.allocate(m, (int(np.prod(array.shape)),), INTEGERS) for _ in array.shape]
    count = Variable(m, 0, WHOLE)

    def note(index: Index) -> None:
        place = memory.place_of(m, count.get())
        for places, along in zip(found, index, strict=True):
            memory.store(m, places, (place,), memory.number_of(m, along))
        count.set(unchecked(m, operator.add, count.get(), m.flag(m.bit(memory.load(m, array, index)))))

    memory.nest(m, array.shape, array.rows, note)
    rows = count.get()
    return [replace(places, rows=rows) for places in found]


def _with_new_axis(array: Array, axis: int) -> Array:
    array = array if axis else fixed(array)
    shape = (*array.shape[:axis], 1, *array.shape[axis:])
    return replace(array, shape=shape, strides=(*array.strides[:axis], 0, *array.strides[axis:]))


def _sliced(m: Machine, array: Array, axis: int, part: Any) -> Array:
    start, stop, step = (part.start, part.stop, part.step) if is_constant(part) else part.items
    size = memory.extent(array, axis)
    if is_constant(part, size):
        taken = fold(m, operator.getitem, range(size), part)
        view = memory.shifted(m, array, axis, taken.start if taken else 0)
        return _with_axis(view, axis, len(taken), array.strides[axis] * taken.step)
    if start is None and stop is None and is_constant(step) and step == -1:
        view = memory.shifted(m, array, 0, memory.place_of(m, unchecked(m, operator.sub, size, 1)))
        return _with_axis(view, 0, array.shape[0], -array.strides[0])
    if axis or step is not None:
        raise Refusal(
            "it takes a slice with varying ends, and a step or on a later axis",
            "Use np.where with np.arange.",
        )
    low = 0 if start is None else _end(m, start, size)
    high = size if stop is None else _end(m, stop, size)
    m.stop_if_troubled()
    rows = unchecked(m, operator.sub, high, low)
    rows = m.select(compare(m, operator.gt, rows, 0), rows, 0)
    return replace(memory.shifted(m, array, 0, memory.place_of(m, low)), rows=replace(rows, kinds=WHOLE))


def _with_axis(array: Array, axis: int, size: int, stride: int) -> Array:
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    return replace(array, shape=shape, strides=(*array.strides[:axis], stride, *array.strides[axis + 1 :]))


def _end(m: Machine, given: Any, size: Any) -> Any:
    """An end of a slice, as a place from 0 to the size."""
    end = as_index(m, given)
    end = m.select(compare(m, operator.lt, end, 0), unchecked(m, operator.add, end, size), end)
    end = m.select(compare(m, operator.gt, end, 0), end, 0)
    return m.select(compare(m, operator.lt, end, size), end, size)


def _gathering(m: Machine, array: Array, picks: dict[int, Array]) -> Gathering:
    """For arrays of places on neighbouring axes."""
    first = min(picks)
    is_aliased = any(pick.buffers & array.buffers for pick in picks.values())
    views = memory.broadcast(m, [memory.copied(m, pick) if is_aliased else pick for pick in picks.values()])
    depth = len(views[0].shape)
    if first:
        fixed(views[0])
    shape = (*array.shape[:first], *views[0].shape, *array.shape[first + len(picks) :])
    m.stop_if_troubled()

    def along(axis: int, view: Array, index: Index) -> Place:
        place = memory.load(m, view, index)
        return memory.place_of(m, in_range(m, memory.extent(array, axis), place))

    def locate(index: Index) -> Index:
        inner = index[first : first + depth]
        picked = [along(axis, view, inner) for axis, view in zip(picks, views, strict=True)]
        return (*index[:first], *picked, *index[first + depth :])

    rows = array.rows if first else views[0].rows
    return Gathering(array, replace(array, shape=shape, strides=memory.strides_of(shape), rows=rows), locate)

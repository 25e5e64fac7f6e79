"""NumPy's functions that make, reshape and join arrays."""

import math
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import memory
from nudge_gym.models.process.compiler.arithmetic import as_number, binary, compare, fold, unchecked
from nudge_gym.models.process.compiler.broadcasting import as_array, cast, elementwise, fixed, stacked
from nudge_gym.models.process.compiler.containers import as_index, fixed_items, is_array, is_sequence
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.memory import promoted
from nudge_gym.models.process.compiler.reductions import axis_of, line_by_line
from nudge_gym.models.process.compiler.values import (
    Array,
    Items,
    Kinds,
    Number,
    Refusal,
    Shape,
    is_constant,
    kinds_of,
    tuple_of,
)


def kinds_for(dtype: Any) -> Kinds:
    if not is_constant(dtype) or np.dtype(dtype) not in memory.RANKS:
        name = np.dtype(dtype) if is_constant(dtype) else "a varying type"
        raise Refusal(f"it makes an array of {name}", "Use int64, float64 or bool.")
    return frozenset({np.dtype(dtype).type})


def shape_for(m: Machine, shape: Any) -> Shape:
    sizes = fixed_items(m, shape) if is_sequence(shape) else (shape,)
    if not is_constant(*sizes):
        raise Refusal("it makes an array whose size varies", "Make one of the largest size, and slice it.")
    return tuple(fold(m, operator.index, size) for size in sizes)


def array(m: Machine, object: Any, dtype: Any = None) -> Any:
    if not is_sequence(object):
        raise Refusal("it makes an array that has no dimension", "Use the number itself.")
    if not is_array(object) and not is_constant(object):
        items = fixed_items(m, object)
        if items and all(isinstance(item, Items) and not is_sequence(item) for item in items):
            return Items(np.ndarray, items)
    made = as_array(m, object)
    if dtype is not None and kinds_for(dtype) != made.kinds:
        kinds = kinds_for(dtype)
        return replace(elementwise(m, lambda entry: cast(m, entry, kinds), made), kinds=kinds)
    return memory.copied(m, made) if is_array(object) else made


def asarray(m: Machine, a: Any, dtype: Any = None) -> Any:
    if not is_sequence(a):
        return elementwise(
            m, lambda number: number if dtype is None else cast(m, number, kinds_for(dtype)), a
        )
    if not is_array(a):
        return array(m, a, dtype)
    kinds = as_array(m, a).kinds if dtype is not None else frozenset()
    if dtype is None or kinds == kinds_for(dtype):
        return a
    made = array(m, a, dtype)
    if kinds_for(dtype) <= kinds:  # It may be the argument itself, so neither may change afterwards.
        m.frozen |= made.buffers | as_array(m, a).buffers
    return made


def full(m: Machine, shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    sizes = shape_for(m, shape)
    m.require(min(sizes, default=0) >= 0)
    return _filled(m, sizes, None, fill_value, None if dtype is None else kinds_for(dtype))


def full_like(m: Machine, a: Any, fill_value: Any, dtype: Any = None) -> Array:
    like = as_array(m, a)
    return _filled(m, like.shape, like.rows, fill_value, like.kinds if dtype is None else kinds_for(dtype))


def _filled(m: Machine, shape: Shape, rows: Number | None, value: Any, kinds: Kinds | None) -> Array:
    number = as_number(m, value) if kinds is None else cast(m, value, kinds)
    made = memory.allocate(m, shape, kinds or promoted(kinds_of(number)), rows)
    flat = memory.flattened(m, made)
    memory.loop(m, memory.extent(flat), lambda place: memory.store(m, flat, (place,), number))
    return made


def made_by(function: Any, m: Machine, /, *arguments: Any, **keywords: Any) -> Any:
    """A new array, which Python makes now from constants."""
    given = [fixed_items(m, each) if is_sequence(each) and not is_array(each) else each for each in arguments]
    if not is_constant(
        *keywords.values(),
        *(part for each in given for part in (each if isinstance(each, tuple) else [each])),
    ):
        raise Refusal(
            f"it calls {function.__name__} with numbers that vary", "Make the largest, and slice it."
        )
    return own(m, fold(m, lambda: function(*given, **keywords)))


def own(m: Machine, value: Any) -> Any:
    """A constant array that the code itself has made, and so may write to."""
    if isinstance(value, np.ndarray) and value.dtype in memory.RANKS:
        return memory.copy_on_write(m, memory.constant_array(m, value))
    return value


def shape(m: Machine, a: Any) -> Any:
    if not is_sequence(a):
        return ()
    found = as_array(m, a)
    return tuple_of(memory.extent(found, axis) for axis in range(len(found.shape)))


def reshape(m: Machine, a: Any, *sizes: Any) -> Array:
    source = fixed(as_array(m, a))
    wanted = shape_for(m, sizes[0] if len(sizes) == 1 else tuple_of(sizes))
    found = fold(m, lambda: np.broadcast_to(0, math.prod(source.shape)).reshape(wanted).shape)
    if not memory.is_contiguous(source):  # NumPy may give a view or a copy.
        m.frozen |= source.buffers
        source = memory.copied(m, source)
        m.frozen |= source.buffers
    return replace(source, shape=found, strides=memory.strides_of(found))


def ravel(m: Machine, a: Any) -> Array:
    source = as_array(m, a)
    return memory.flattened(m, source if memory.is_contiguous(source) else memory.copied(m, source))


def transpose(m: Machine, a: Any) -> Array:
    source = as_array(m, a)
    if len(source.shape) < 2:
        return source
    return replace(fixed(source), shape=source.shape[::-1], strides=source.strides[::-1])


def flip(m: Machine, a: Any, axis: Any = None) -> Array:
    view = fixed(as_array(m, a))
    for each in range(len(view.shape)) if axis is None else [axis_of(m, view, axis)]:
        strides = tuple(-stride if place == each else stride for place, stride in enumerate(view.strides))
        view = replace(memory.shifted(m, view, each, max(view.shape[each] - 1, 0)), strides=strides)
    return view


def concatenate(m: Machine, arrays: Any, /, axis: Any = 0) -> Array:
    parts = [as_array(m, each) for each in fixed_items(m, arrays)]
    parts = [memory.flattened(m, part) for part in parts] if axis is None else parts
    m.require(len({len(part.shape) for part in parts}) == 1)
    axis = axis_of(m, parts[0], axis or 0)
    parts = [fixed(part) for part in parts] if axis else parts
    m.require(len({part.shape[:axis] + part.shape[axis + 1 :] for part in parts}) == 1)
    sizes = list(parts[0].shape)
    sizes[axis] = sum(part.shape[axis] for part in parts)
    made = memory.allocate(m, tuple(sizes), promoted(*(part.kinds for part in parts)))
    used: Any = 0
    for part in parts:
        memory.copy_into(m, memory.shifted(m, made, axis, memory.place_of(m, used)), part)
        used = unchecked(m, operator.add, used, memory.extent(part, axis))
    return made if is_constant(used) else replace(made, rows=used)


def stack(m: Machine, arrays: Any, axis: Any = 0) -> Array:
    made = stacked(m, fixed_items(m, arrays))
    order = list(range(1, len(made.shape)))
    order.insert(axis_of(m, made, axis), 0)
    shape, strides = (tuple(each[place] for place in order) for each in (made.shape, made.strides))
    return memory.copied(m, replace(made, shape=shape, strides=strides))


def roll(m: Machine, a: Any, shift: Any, axis: Any = None) -> Array:
    source = fixed(as_array(m, a))

    def fill(target: Array, line: Array) -> None:
        size = line.shape[0]
        wrapped = binary(m, operator.mod, as_index(m, shift), size or 1)
        kept = unchecked(m, operator.sub, size, wrapped)
        if not is_constant(wrapped):
            m.require(compare(m, operator.ge, kept, 0))
            m.stop_if_troubled()
        _move(m, memory.shifted(m, target, 0, memory.place_of(m, wrapped)), line, kept)
        _move(m, target, memory.shifted(m, line, 0, memory.place_of(m, kept)), wrapped)

    made = line_by_line(m, source, axis, source.kinds, fill)
    return replace(made, shape=source.shape, strides=memory.strides_of(source.shape))


def _move(m: Machine, target: Array, source: Array, count: Any) -> None:
    memory.loop(m, count, lambda place: memory.store(m, target, (place,), memory.load(m, source, (place,))))

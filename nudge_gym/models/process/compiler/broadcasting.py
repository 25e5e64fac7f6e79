"""Turning values into arrays, and applying functions of numbers to them entry by entry."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler import memory
from nudge_gym.models.process.compiler.arithmetic import as_number, exact, is_whole, rounded
from nudge_gym.models.process.compiler.containers import fixed_items, is_sequence, truth
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.memory import Index, promoted
from nudge_gym.models.process.compiler.values import (
    Array,
    Choice,
    Items,
    Kinds,
    Number,
    Refusal,
    is_constant,
    is_number,
    kinds_of,
)

BOOLEANS, INTEGERS, FLOATS = (frozenset[type]({kind}) for kind in memory.RANKS)


def retyped(m: Machine, value: Any, kinds: Kinds) -> Any:
    if is_constant(value) and len(kinds) == 1:
        return next(iter(kinds))(value)
    return Number(m.double(value), kinds)


def is_of_objects(value: Any) -> bool:
    """Whether it is an array of records, as a listing has for uniform numbers."""
    return isinstance(value, Items) and value.kind is np.ndarray


def as_array(m: Machine, value: Any) -> Array:
    """An array itself, or a new one for a number or for nested sequences of them."""
    if isinstance(value, Array):
        return value
    if isinstance(value, np.ndarray):
        return memory.constant_array(m, value)
    if isinstance(value, Choice) and is_sequence(value):
        table = memory.constant_array(m, _regular(value.options))
        if len({np.asarray(option).dtype for option in value.options}) > 1:
            table = replace(table, kinds=INTEGERS | table.kinds)
        view = memory.without_axis(m, table, 0, memory.place_of(m, value.index))
        return view if isinstance(value.options[0], np.ndarray) else memory.copy_on_write(m, view)
    if not is_sequence(value):
        return memory.generate(m, (), None, lambda _: as_number(m, value))
    if is_constant(value):
        return memory.copy_on_write(m, memory.constant_array(m, _regular(value)))
    return stacked(m, fixed_items(m, value))


def _regular(values: Any) -> Any:
    try:
        return np.array(values)
    except ValueError:
        raise Refusal("it makes an array of rows that differ in length", "Pad them with zeros.") from None


def stacked(m: Machine, items: Sequence[Any]) -> Array:
    """A new array whose first axis has these numbers or arrays."""
    if not any(map(is_sequence, items)):
        numbers = [as_number(m, item) for item in items]
        made = memory.allocate(m, (len(items),), promoted(*map(kinds_of, numbers)))
        for place, number in enumerate(numbers):
            memory.store(m, made, (place,), number)
        return made
    rows = [fixed(as_array(m, item)) for item in items]
    m.require(len({row.shape for row in rows}) == 1)
    made = memory.allocate(m, (len(rows), *rows[0].shape), promoted(*(row.kinds for row in rows)))
    for place, row in enumerate(rows):
        memory.copy_into(m, memory.without_axis(m, made, 0, place), row)
    return made


def fixed(array: Array) -> Array:
    if array.rows is not None:
        raise Refusal(
            "it needs an array of fixed length, but this one varies", "Use np.where in place of a mask."
        )
    return array


def elementwise(m: Machine, function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function of numbers as NumPy would, to numbers and arrays."""
    if any(map(is_of_objects, operands)):
        return _on_objects(m, function, operands)
    places = [place for place, each in enumerate(operands) if is_sequence(each)]
    if not places:
        result = as_number(m, function(*operands))
        return retyped(m, result, promoted(kinds_of(result)))
    views = memory.broadcast(m, [as_array(m, operands[place]) for place in places])
    first = views[0]
    if all(map(memory.is_contiguous, views)):
        views = [memory.flattened(m, view) for view in views]

    def entry(index: Index) -> Any:
        loaded = {place: memory.load(m, view, index) for place, view in zip(places, views, strict=True)}
        return as_number(m, function(*(loaded.get(place, each) for place, each in enumerate(operands))))

    made = memory.generate(m, views[0].shape, views[0].rows, entry)
    return replace(made, shape=first.shape, strides=memory.strides_of(first.shape), rows=first.rows)


def _on_objects(m: Machine, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    size = next(len(each.items) for each in operands if is_of_objects(each))
    columns = [fixed_items(m, each) if is_sequence(each) else (each,) * size for each in operands]
    if any(len(column) != size or any(map(is_sequence, column)) for column in columns):
        raise Refusal(
            "it broadcasts uniform numbers while listing", "Draw one for each entry of a flat array."
        )
    results = tuple(function(*parts) for parts in zip(*columns, strict=True))
    return stacked(m, results) if all(map(is_number, results)) else Items(np.ndarray, results)


def cast(m: Machine, value: Any, kinds: Kinds) -> Any:
    """A number as an array of these types holds it."""
    value = as_number(m, value)
    if promoted(kinds_of(value), kinds) == kinds and len(kinds) == 1:
        return retyped(m, value, kinds)
    if kinds == BOOLEANS:
        return retyped(m, truth(m, value), kinds)
    if kinds == INTEGERS:
        return exact(m, rounded(m, "trunc", value, kinds))
    if np.bool_ in kinds:
        raise Refusal("it assigns to an array that may be of booleans or of numbers", "Give it a dtype.")
    m.require(is_whole(m, value))  # Only Python knows whether this array would cut a fraction off.
    return retyped(m, value, kinds)


def assign(m: Machine, target: Array, value: Any) -> None:
    """``target[...] = value``."""
    if isinstance(value, Array) and vars(value) == vars(target):
        return
    source = spread(m, value, target)
    m.write_to(target.buffers)
    memory.nest(m, target.shape, target.rows, lambda index: memory.store(m, target, index, source(index)))


def spread(m: Machine, value: Any, target: Array) -> Callable[[Index], Any]:
    """What an assignment of a value puts at each index of an array."""
    if not is_sequence(value):
        number = cast(m, value, target.kinds)
        return lambda _: number
    source = as_array(m, value)
    if source.buffers & target.buffers:
        source = memory.copied(m, source)
    while len(source.shape) > len(target.shape) and source.shape[0] == 1 and source.rows is None:
        source = memory.without_axis(m, source, 0, 0)
    whole, view = memory.broadcast(m, [target, source])
    m.require(len(whole.shape) == len(target.shape) and whole.shape[1:] == target.shape[1:])
    m.require(
        whole.shape == target.shape or (whole.rows is not None and whole.strides[0] == target.strides[0])
    )
    return lambda index: cast(m, memory.load(m, view, index), target.kinds)

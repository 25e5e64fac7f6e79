"""What the kernels cannot say in Python: states in rows of memory, and the bits of the random keys."""

import ctypes
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import cython_special

from nudge_gym.models.process import draws
from nudge_gym.models.process.compiler import containers
from nudge_gym.models.process.compiler.arithmetic import (
    as_number,
    both,
    compare,
    either,
    is_below,
    is_whole,
    pick,
    unchecked,
)
from nudge_gym.models.process.compiler.arrays import ALL_FUNCTIONS
from nudge_gym.models.process.compiler.kernel import link
from nudge_gym.models.process.compiler.library import in_c, intrinsic
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.values import (
    EXACT_BELOW,
    FLAG,
    REAL,
    WHOLE,
    Intrinsic,
    Items,
    Memory,
    Number,
    Refusal,
    Span,
    is_constant,
    kind_of,
    record_fields,
    tuple_of,
)
from nudge_gym.models.process.layout import Layout
from nudge_gym.models.process.statement import Process
from nudge_gym.models.process.walk import Walk

CELLS = 2048
"""A count with constant parameters is read from a table of this many equal ranges of its uniform number."""
COUNTS = 512
"""A listing reads the chances of counts below this from a table."""
UNDECIDED = -1
"""In that table, a range within which the count changes."""


def _link_special(name: str) -> None:
    """SciPy offers these to compiled code. Their second argument is unused."""
    capsule, api = cython_special.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    link(f"scipy_{name}", pointer(capsule, label))
    ALL_FUNCTIONS[getattr(cython_special, name)] = in_c(f"scipy_{name}", getattr(cython_special, name))


_link_special("ndtri")
_link_special("gammaln")


def _signed(bits: int) -> int:
    return bits - 2**64 * (bits >= 2**63)


def _scrambled(m: Machine, z: str) -> str:
    for shift, factor in ((30, draws.FIRST_FACTOR), (27, draws.SECOND_FACTOR), (31, 1)):
        z = m.emit(f"xor i64 {z}, {m.emit(f'lshr i64 {z}, {shift}')}")
        z = m.emit(f"mul i64 {z}, {_signed(factor)}")
    return z


@intrinsic
def use_key(m: Machine, keys: Memory, index: Any, time: Any = None) -> None:
    """Draw from this key from now on or, with a time, from ``mixed(key, time)``."""
    key = m.emit(f"bitcast double {containers.get_item(m, keys, index).name} to i64")
    if time is not None:
        offset = m.emit(f"mul i64 {m.integer(unchecked(m, operator.add, time, 1))}, {_signed(draws.GOLDEN)}")
        key = _scrambled(m, m.emit(f"add i64 {key}, {offset}"))
    m.block.append(f"store i64 {key}, i64* %key")


@intrinsic
def _uniform(m: Machine) -> Number:
    m.draws += 1
    key = m.emit(f"add i64 {m.emit('load i64, i64* %key')}, {_signed(draws.GOLDEN)}")
    m.block.append(f"store i64 {key}, i64* %key")
    top = Number(m.emit(f"sitofp i64 {m.emit(f'lshr i64 {_scrambled(m, key)}, 12')} to double"), REAL)
    return unchecked(m, operator.mul, unchecked(m, operator.add, top, 0.5, REAL), 2.0**-52, REAL)


@intrinsic
def _tabled(m: Machine, quantile: Callable[..., int], u: Number, parameters: Any) -> Any:
    """A quantile rises with ``u``, so where it is the same at both ends of a range, it is that throughout."""
    given = [
        containers.items_of(m, each)
        if containers.is_sequence(each) and is_constant(containers.length(m, each))
        else each
        for each in containers.fixed_items(m, parameters)
    ]
    if not all(is_constant(*each) if isinstance(each, tuple) else is_constant(each) for each in given):
        return UNDECIDED
    table = [UNDECIDED] * CELLS

    def fill(first: int, last: int, low: int, high: int) -> None:
        if low == high:
            table[first:last] = [low] * (last - first)
        elif last - first > 1:
            middle = (first + last) // 2
            between = quantile(middle / CELLS, *given)
            fill(first, middle, low, between)
            fill(middle, last, between, high)

    try:
        ends = quantile(0.0, *given), quantile(1 - 1 / CELLS, *given)
    except ValueError:
        m.fail()
    if ends[1] - ends[0] > CELLS // 2:
        return UNDECIDED
    fill(0, CELLS - 1, *ends)
    return m.look_up(table, unchecked(m, operator.mul, u, CELLS))


class CompiledDraws(draws.Draws):
    _uniform = _uniform

    def _invert(self, quantile: Callable[..., int], *parameters: Any) -> int:
        u = _uniform()
        count = _tabled(quantile, u, parameters)
        return quantile(u, *parameters) if count == UNDECIDED else count


@intrinsic
def _known_chance(m: Machine, formula: Callable[..., float], count: Any, parameters: Any) -> Any:
    """The chance of a small count under constant parameters, or else ``UNDECIDED``."""
    given = containers.fixed_items(m, parameters)
    if not is_constant(*given):
        return UNDECIDED
    table = [_or_undecided(formula, n, *given) for n in range(COUNTS)]
    return pick(m, m.select(compare(m, operator.lt, count, COUNTS), count, COUNTS), [*table, UNDECIDED])


def _or_undecided(formula: Callable[..., float], *arguments: Any) -> float:
    try:
        return formula(*arguments)
    except (ValueError, OverflowError):
        return UNDECIDED


class CompiledWalk(Walk):
    _uniform = _uniform

    def _chance_of(self, formula: Callable[..., float], count: int, *parameters: Any) -> float:
        chance = _known_chance(formula, count, parameters)
        return formula(count, *parameters) if chance == UNDECIDED else chance


@intrinsic
def walk_on(_m: Machine, *arrays: Memory) -> Walk:
    return CompiledWalk(*arrays)


@intrinsic
def counted(_m: Machine, count: int) -> Span:
    """``range(count)``, for a loop that is too large to unroll."""
    return Span(0, count, 1)


@intrinsic
def require(m: Machine, condition: Any) -> None:
    m.require(containers.truth(m, condition))


@intrinsic
def commit(m: Machine) -> None:
    """Stop if there has been trouble. What is written after this is sound."""
    m.stop_if_troubled()


@intrinsic
def place_of(m: Machine, options: Any, value: Any) -> Any:
    found, place = containers.position(m, options, value)
    m.require(found)
    return place


@intrinsic
def option_at(m: Machine, options: Any, place: Any) -> Any:
    """For a place that is known to be in range."""
    return containers.element(m, options, place)


def reader(layout: Layout) -> Any:
    """``read(rows, at)`` gives the state whose numbers begin there."""

    def read(m: Machine, rows: Memory, at: Any) -> Any:
        if layout.whole_state:
            raise Refusal(
                "its states differ in shape", "Give every state the same variables, padded with zeros."
            )
        values = []
        for place, kind in enumerate(layout.kinds):
            number = containers.get_item(m, rows, unchecked(m, operator.add, at, place))
            if kind is object:
                names = m.watch.hold(layout.names[place])
                known = both(
                    m, compare(m, operator.ge, number, 0), compare(m, operator.lt, number, len(names))
                )
                m.require(known)
                values.append(pick(m, m.select(known, number, 0), names))
            else:
                if kind is bool:
                    m.require(
                        either(m, compare(m, operator.eq, number, 0), compare(m, operator.eq, number, 1))
                    )
                values.append(
                    Number(number.name, FLAG if kind is bool else REAL if kind is float else WHOLE | REAL)
                )
        return _shaped(m, layout.start, iter(values))

    return Intrinsic(read)


def _parts(m: Machine, example: Any, state: Any) -> Any:
    """The parts of a state at a level where the example has parts, or else ``None``."""
    if isinstance(example, tuple):
        return containers.fixed_items(m, state)
    if hasattr(type(example), "__dataclass_fields__"):
        if record_fields(type(example)) != list(type(example).__match_args__):
            raise Refusal("its state is not a plain frozen dataclass", "Use a NamedTuple.")
        return containers.fields_of(m, state)
    return None


def _shaped(m: Machine, example: Any, values: Iterator[Any]) -> Any:
    if (parts := _parts(m, example, example)) is None:
        return next(values)
    inner = [_shaped(m, part, values) for part in parts]
    return (
        tuple_of(inner, type(example)) if isinstance(example, tuple) else Items(type(example), tuple(inner))
    )


def _leaves(m: Machine, example: Any, state: Any) -> list[Any]:
    if (parts := _parts(m, example, example)) is None:
        return [state]
    if kind_of(state) is not type(example) and not (kind_of(state) is tuple and isinstance(example, tuple)):
        raise Refusal("its next state is not of the start's type", f"Return a {type(example).__name__}.")
    given = _parts(m, example, state)
    m.require(len(given) == len(parts))
    return [leaf for part, each in zip(parts, given, strict=True) for leaf in _leaves(m, part, each)]


def numberer(process: Process, layout: Layout) -> Any:
    """``numbers(state)`` gives the row of a next state, within the caps."""

    def numbers(m: Machine, state: Any) -> Any:
        row = _leaves(m, layout.start, state)
        for place, name in enumerate(layout.variables):
            if place in layout.names:
                row[place] = place_of.function(m, tuple(layout.names[place]), row[place])
                continue
            value = as_number(m, row[place])
            low, high = process.caps.get(name, (-np.inf, np.inf))
            value = value if low == -np.inf else m.select(compare(m, operator.lt, value, low), low, value)
            value = value if high == np.inf else m.select(compare(m, operator.gt, value, high), high, value)
            m.require(is_below(m, value, np.inf if layout.kinds[place] is float else EXACT_BELOW))
            if (
                process.step is None and layout.kinds[place] is not float
            ):  # Listed states keep their own types.
                m.require(is_whole(m, value))
            row[place] = value
        return tuple_of(row)

    return Intrinsic(numbers)

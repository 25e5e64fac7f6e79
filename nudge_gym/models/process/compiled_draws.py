"""The ``rng`` of compiled code: the bits of the keys, tables of counts, and arrays of draws."""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

from scipy.special import cython_special

from nudge_gym.models.process import draws, normal
from nudge_gym.models.process.compiler import containers, library, memory, shapes
from nudge_gym.models.process.compiler.arithmetic import both, compare, pick, rounded, unchecked
from nudge_gym.models.process.compiler.arrays import ALL_FUNCTIONS
from nudge_gym.models.process.compiler.broadcasting import elementwise
from nudge_gym.models.process.compiler.joining import Path, join
from nudge_gym.models.process.compiler.kernel import link
from nudge_gym.models.process.compiler.library import in_c, intrinsic
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.values import (
    REAL,
    Array,
    DeadEnd,
    Intrinsic,
    Memory,
    Number,
    is_constant,
)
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
    m.block.append(f"store i64 {key}, ptr %key")


@intrinsic
def _uniform(m: Machine) -> Number:
    m.draws += 1
    key = m.emit(f"add i64 {m.emit('load i64, ptr %key')}, {_signed(draws.GOLDEN)}")
    m.block.append(f"store i64 {key}, ptr %key")
    top = Number(m.emit(f"sitofp i64 {m.emit(f'lshr i64 {_scrambled(m, key)}, 12')} to double"), REAL)
    return unchecked(m, operator.mul, unchecked(m, operator.add, top, 0.5, REAL), 2.0**-52, REAL)


def _normal_at(m: Machine, u: Any) -> Number:
    scaled = unchecked(m, operator.mul, u, normal.CELLS, REAL)
    cell = rounded(m, "trunc", scaled)
    ends = normal.TAIL, normal.CELLS - normal.TAIL
    central, tail = m.fork(
        both(m, compare(m, operator.ge, cell, ends[0]), compare(m, operator.lt, cell, ends[1]))
    )
    m.block = central
    x = unchecked(m, operator.sub, scaled, cell, REAL)
    row = memory.without_axis(m, memory.constant_array(m, normal.TABLE), 0, m.integer(cell))
    value = memory.load(m, row, (normal.DEGREE,))
    for power in reversed(range(normal.DEGREE)):
        value = unchecked(
            m, operator.add, memory.load(m, row, (power,)), unchecked(m, operator.mul, x, value), REAL
        )
    m.block = tail
    steep = Number(m.external("scipy_ndtri", u), REAL)
    joined = join(m, [Path(central, m.heap, {}, [value]), Path(tail, m.heap, {}, [steep])])
    m.block = joined.block
    return joined.stack[0]


def _each(m: Machine, draw: Any, size: Any, *parameters: Any) -> Any:
    if size is None and not any(map(containers.is_sequence, parameters)):
        return m.call(draw, *parameters)
    if size is not None:
        parameters = (*parameters, shapes.full(m, m.call(draws.shape_of, size, *parameters), 0))
    count = len(parameters) - (size is not None)
    return elementwise(m, lambda *entries: m.call(draw, *entries[:count]), *parameters)


@intrinsic
def _remembered(m: Machine, draw: Any, size: Any, *parameters: Any) -> Any:
    """``each``. An array of draws with constant parameters is kept for as long as the key is the same."""
    if not is_constant(size, *parameters) or (
        size is None and not any(map(containers.is_sequence, parameters))
    ):
        return _each(m, draw, size, *parameters)
    known = m.new_slot("i1")
    m.prologue.append(f"store i1 0, ptr {known}")
    before = m.new_slot("i64")
    m.prologue.append(f"store i64 0, ptr {before}")
    after = m.new_slot("i64")
    key = m.emit("load i64, ptr %key")
    is_same = m.emit(f"icmp eq i64 {key}, {m.emit(f'load i64, ptr {before}')}")
    onward, fresh = m.branch(m.emit(f"and i1 {is_same}, {m.emit(f'load i1, ptr {known}')}"))
    m.block = fresh
    try:
        drawn: Array = _each(m, draw, size, *parameters)
    except DeadEnd:
        onward.append("br label %trouble")
        raise
    m.block += [f"store i1 1, ptr {known}", f"store i64 {key}, ptr {before}"]
    m.block.append(f"store i64 {m.emit('load i64, ptr %key')}, ptr {after}")
    m.jump(onward)
    m.block = onward
    m.block.append(f"store i64 {m.emit(f'load i64, ptr {after}')}, ptr %key")
    return memory.copy_on_write(m, drawn)


ALL_FUNCTIONS[normal.normal_at] = Intrinsic(_normal_at)
ALL_FUNCTIONS[draws.each] = Intrinsic(_each)
ALL_FUNCTIONS[draws.counted] = library.counted


@intrinsic
def _tabled(m: Machine, quantile: Callable[..., int], u: Number, parameters: Any) -> Any:
    """A quantile rises with ``u``, so where it is the same at both ends of a range, it is that throughout."""
    given = [
        containers.items_of(m, each)
        if containers.is_sequence(each)
        and not isinstance(each, Array)
        and is_constant(containers.length(m, each))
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
    _repeatable = _remembered

    def _uniforms(self, size: Any) -> Any:
        return _remembered(_uniform, size)

    def _normals(self, size: Any) -> Any:
        return _remembered(lambda: normal.normal_at(_uniform()), size)

    def _poisson(self, mean: float) -> int:
        return self._invert(draws.poisson_at, mean)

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

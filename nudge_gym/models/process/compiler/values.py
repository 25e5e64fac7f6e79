"""What a variable can hold during translation. Any object that is not a ``Symbol`` is a constant."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from types import CellType, CodeType, FunctionType
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np

EXACT_BELOW = 2**53
"""A double holds every whole number below this."""
MOST_UNROLLED = 128
"""A loop over more items stays a loop, so it cannot build a list."""

LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "torch", "numba", "gymnasium"}
"""The translator does not look inside these."""

Value: TypeAlias = object
"""A ``Symbol``, or a constant of the user's. Code must narrow it before it can use it."""
Kinds = frozenset[type]
"""The types that a number may have in Python."""
Shape = tuple[int, ...]
Narrow = TypeVar("Narrow")
FLAG = frozenset[type]({bool})
WHOLE = frozenset[type]({int})
REAL = frozenset[type]({float})
NUMBER_TYPES = frozenset[type]({bool, int, float, np.bool_, np.int64, np.float64})
INTEGER_TYPES = frozenset[type]({bool, int, np.int64})


class Refusal(Exception):
    """The code cannot be compiled. ``place`` is the user's file, line and function."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.remedy = (
            remedy or "Use numbers, tuples, lists, dicts, arrays, `math` and your own functions there."
        )
        self.place: tuple[str, int, str] | None = None


class DeadEnd(Exception):
    """Python would raise on the path that is being translated, so the path ends."""


class Symbol:
    """Something that is known only when the code runs, or that exists only in the translator."""


@dataclass(frozen=True)
class Number(Symbol):
    """A double in an LLVM register, with the types that it might have had in Python."""

    name: str
    kinds: Kinds
    is_small: bool = False
    """Whether it lies within ±2**53 unless a guard has failed, so that it need not be checked again."""


Scalar: TypeAlias = Number | float
"""A number or a truth value, in a register or as a constant of one of the ``NUMBER_TYPES``."""


@dataclass(frozen=True)
class Wide(Symbol):
    """A whole number of Python's in a wide register."""

    name: str


@dataclass(frozen=True, eq=False)
class Optional(Symbol):
    """A number if it is ``present``, and otherwise ``None``."""

    present: Scalar
    value: Scalar


@dataclass(frozen=True, eq=False)
class Choice(Symbol):
    """One of some constants, such as names or the rows of a table."""

    index: Number
    options: tuple[Value, ...]


@dataclass(frozen=True, eq=False)
class Maybe(Symbol):
    """An item that is in its sequence only if ``present``."""

    present: Scalar
    value: Value


@dataclass(frozen=True, eq=False)
class Items(Symbol):
    """A container that cannot change: a tuple, the fields of a dataclass, or the pairs of a dict."""

    kind: type
    items: tuple[Value, ...]


@dataclass(frozen=True)
class Ref(Symbol):
    """A list, dict, object, cell or iterator that the code made. The heap has its items under ``key``.

    Those of a dict are its pairs, and those of an object the pairs of its attributes.
    """

    kind: type
    key: int


@dataclass(frozen=True, eq=False)
class Among(Symbol):
    """One of some lists, dicts or objects of one kind, which may be changed through it."""

    index: Scalar
    options: tuple[Ref, ...]


@dataclass(frozen=True, eq=False)
class Array(Symbol):
    """A strided view of doubles in memory, which stands for an ``ndarray``.

    Attributes:
        pointer: A register, from which ``offset`` and ``strides`` count entries.
        kinds: The dtypes that it might have had in NumPy.
        buffers: The keys of the buffers that it may point into.
        rows: The length of the first axis, if that varies. ``shape`` then has the most.
    """

    pointer: str
    offset: int
    shape: Shape
    strides: Shape
    kinds: Kinds
    buffers: frozenset[int]
    rows: Number | None = None


@dataclass(frozen=True, eq=False)
class Span(Symbol):
    """A ``range`` whose ends are not constant."""

    start: Scalar
    stop: Scalar
    step: int


@dataclass(frozen=True, eq=False)
class Zipped(Symbol):
    """The result of ``zip``."""

    sources: tuple[Value, ...]


@dataclass(frozen=True, eq=False)
class Reversed(Symbol):
    """The result of ``reversed``."""

    source: Value


@dataclass(frozen=True, eq=False)
class Cursor(Symbol):
    """The iterator of a ``for`` loop."""

    source: Value
    position: Scalar


@dataclass(frozen=True, eq=False)
class Closure(Symbol):
    """A function whose bytecode is translated at each call."""

    code: CodeType
    namespace: dict[str, Value]
    defaults: tuple[Value, ...] = ()
    keyword_defaults: Mapping[str, Value] | None = None
    cells: tuple[Value, ...] = ()


@dataclass(frozen=True, eq=False)
class Generator(Symbol):
    """A call of a generator function that has not begun."""

    function: Closure
    variables: dict[str, Value]


@dataclass(frozen=True, eq=False)
class Bound(Symbol):
    """A method, with the object that it was taken from."""

    function: Value
    owner: Value


@dataclass(frozen=True, eq=False)
class Intrinsic(Symbol):
    """A function of the translator, which takes the ``Machine`` before the arguments of the call."""

    function: Callable[..., Value]


@dataclass(frozen=True, eq=False)
class Memory(Symbol):
    """An array of doubles that the kernel is given. Indices are not checked, so users' code never sees one."""

    name: str


@dataclass(frozen=True, eq=False)
class Unusable(Symbol):
    """What stops the translation only if it is used."""

    cause: str
    remedy: str = ""


REFUSED = Unusable("it uses the result of a line that was refused")
"""Lets the translation go on after a refusal, so that all causes are found."""


class Raised:
    """An error on its way to a handler. Only its class is known."""

    def __init__(self, kind: type[Exception]) -> None:
        self.kind = kind

    def matches(self, classes: type | tuple[type, ...]) -> bool:
        return issubclass(self.kind, classes)


RAISED: dict[type, Raised] = {kind: Raised(kind) for kind in (ZeroDivisionError, KeyError, IndexError)}


class Mixed:
    """The kind of a sequence that is a list on one path, and a tuple or a range on another."""


def is_constant(*values: Value) -> bool:
    return not any(isinstance(value, Symbol) for value in values)


def is_number(value: Value) -> TypeGuard[Scalar]:
    return isinstance(value, Number) or type(value) in NUMBER_TYPES


def are_small(*numbers: Scalar) -> bool:
    return all(
        each.is_small if isinstance(each, Number) else -EXACT_BELOW < each < EXACT_BELOW for each in numbers
    )


def kinds_of(value: Value) -> Kinds:
    return value.kinds if isinstance(value, Number) else frozenset({type(value)})


def all_kinds(values: Iterable[Value]) -> Kinds:
    return frozenset[type]().union(*map(kinds_of, values))


def kind_of(value: Value) -> type:
    """The type of a container."""
    if isinstance(value, Items | Ref):
        return value.kind
    return np.ndarray if isinstance(value, Array) else range if isinstance(value, Span) else type(value)


def has_attributes(value: Value) -> TypeGuard[Items | Ref]:
    """Whether it is a mutable record or another object that the code made, whose items are named."""
    if not isinstance(value, Items | Ref) or record_fields(value.kind) is not None:
        return False
    return value.kind not in (tuple, list, dict, slice, np.ndarray, Mixed, Iterator, CellType)


def own_method(value: Value, name: str) -> FunctionType | None:
    """A special method that a user's class defines."""
    if isinstance(value, Symbol) and not isinstance(value, Items | Ref):
        return None
    method = inspect.getattr_static(kind_of(value), name, None)
    is_own = isinstance(method, FunctionType) and home_of(method) not in LIBRARIES
    return method if is_own and not isinstance(value, Enum) else None


def home_of(function: object) -> str:
    """The package that defines a function or a class."""
    return str(getattr(function, "__module__", "")).partition(".")[0]


def record_values(record: object) -> tuple[Value, ...] | None:
    """What the fields of a named tuple or a frozen dataclass hold."""
    fields = record_fields(type(record))
    return None if fields is None else tuple(getattr(record, name) for name in fields)


def record_fields(kind: type) -> list[str] | None:
    """The fields of a named tuple or a frozen dataclass."""
    if issubclass(kind, tuple):
        return list(kind._fields) if hasattr(kind, "_fields") else None
    if dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        return [field.name for field in dataclasses.fields(kind)]
    return None


def tuple_of(items: Iterable[Value], kind: type = tuple) -> Value:
    parts = tuple(items)
    return tuple.__new__(kind, parts) if is_constant(*parts) else Items(kind, parts)


def identity(constant: Value) -> Hashable:
    """A key that two constants share only if either can stand for the other."""
    if type(constant) in NUMBER_TYPES or type(constant) in (str, range):
        return type(constant), constant
    if isinstance(constant, tuple):
        return type(constant), tuple(map(identity, constant))
    return id(constant)


def unknown(action: str, *values: Value) -> Refusal:
    """The refusal of an operation on these values."""
    for value in values:
        if isinstance(value, Unusable):
            return Refusal(value.cause, value.remedy)
    names = ("number" if isinstance(value, Number) else kind_of(value).__name__ for value in values)
    return Refusal(f"it {action} {' and '.join(f'a {name}' for name in names)}".strip())


def options_of(value: Value) -> tuple[Value, ...]:
    """All that a ``Choice`` may be, or else the value alone."""
    return value.options if isinstance(value, Choice) else (value,)


def unwrapped(item: Value) -> tuple[Scalar, Value]:
    """Whether an item of a sequence is present, and its value."""
    return (item.present, item.value) if isinstance(item, Maybe) else (True, item)


def narrowed(value: Value, kind: type[Narrow]) -> Narrow:
    """A value that the bytecode, or an earlier test, has shown to be of this class."""
    if not isinstance(value, kind):
        raise unknown(f"needs a {kind.__name__}, but has", value)
    return value

"""What a variable can hold during translation. Any object that is not a ``Symbol`` is a constant."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np

EXACT_BELOW = 2**53
"""A double holds every whole number below this."""
MOST_UNROLLED = 128
"""A loop over more items stays a loop, so it cannot build a list."""

Kinds = frozenset[type]
FLAG, WHOLE, REAL = frozenset[type]({bool}), frozenset[type]({int}), frozenset[type]({float})
NUMBER_TYPES = frozenset[type]({bool, int, float, np.bool_, np.int64, np.float64})
INTEGER_TYPES = frozenset[type]({bool, int, np.int64})


class Refusal(Exception):
    """The code cannot be compiled. ``place`` is the user's file, line and function."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.remedy = remedy or "Use numbers, tuples, lists, `math` and your own functions there."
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


@dataclass(frozen=True, eq=False)
class Choice(Symbol):
    """One of some constants, such as names or the rows of a table."""

    index: Number
    options: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Maybe(Symbol):
    """An item that is in its sequence only if ``present``."""

    present: Any
    value: Any


@dataclass(frozen=True, eq=False)
class Items(Symbol):
    """A container that cannot change: a tuple, the fields of a dataclass, or the pairs of a dict."""

    kind: type
    items: tuple[Any, ...]


@dataclass(frozen=True)
class Ref(Symbol):
    """A list, array, dict, cell or iterator that the code made. The heap has its items under ``key``."""

    kind: type
    key: int


@dataclass(frozen=True, eq=False)
class Span(Symbol):
    """A ``range`` whose ends are not constant."""

    start: Any
    stop: Any
    step: int


@dataclass(frozen=True, eq=False)
class Zipped(Symbol):
    sources: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Reversed(Symbol):
    source: Any


@dataclass(frozen=True, eq=False)
class Cursor(Symbol):
    """The iterator of a ``for`` loop."""

    source: Any
    position: Any


@dataclass(frozen=True, eq=False)
class Closure(Symbol):
    code: CodeType
    namespace: dict[str, Any]
    defaults: tuple[Any, ...] = ()
    keyword_defaults: Mapping[str, Any] | None = None
    cells: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Generator(Symbol):
    """A call of a generator function that has not begun."""

    function: Closure
    variables: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Bound(Symbol):
    function: Any
    owner: Any


@dataclass(frozen=True, eq=False)
class Intrinsic(Symbol):
    """A function of the translator, which takes the ``Machine`` before the arguments of the call."""

    function: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Memory(Symbol):
    """An array of doubles that the kernel is given. Indices are not checked, so users' code never sees one."""

    name: str


@dataclass(frozen=True, eq=False)
class Unusable(Symbol):
    """What stops the translation only if it is used."""

    cause: str
    remedy: str = ""


class Mixed:
    """The kind of a sequence that is a list on one path, and a tuple or a range on another."""


def is_constant(*values: Any) -> bool:
    return not any(isinstance(value, Symbol) for value in values)


def is_number(value: Any) -> bool:
    return isinstance(value, Number) or type(value) in NUMBER_TYPES


def kinds_of(value: Any) -> Kinds:
    return value.kinds if isinstance(value, Number) else frozenset({type(value)})


def all_kinds(values: Iterable[Any]) -> Kinds:
    return frozenset[type]().union(*map(kinds_of, values))


def kind_of(value: Any) -> type:
    """The type of a container."""
    return value.kind if isinstance(value, Items | Ref) else range if isinstance(value, Span) else type(value)


def record_fields(kind: type) -> list[str] | None:
    """The fields of a named tuple or a frozen dataclass."""
    if issubclass(kind, tuple):
        return list(kind._fields) if hasattr(kind, "_fields") else None
    if dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        return [field.name for field in dataclasses.fields(kind)]
    return None


def tuple_of(items: Iterable[Any], kind: type = tuple) -> Any:
    parts = tuple(items)
    return tuple.__new__(kind, parts) if is_constant(*parts) else Items(kind, parts)


def identity(constant: Any) -> Any:
    """A key that two constants share only if either can stand for the other."""
    if type(constant) in NUMBER_TYPES or type(constant) in (str, range):
        return type(constant), constant
    if isinstance(constant, tuple):
        return type(constant), tuple(map(identity, constant))
    return id(constant)


def unknown(action: str, *values: Any) -> Refusal:
    """The refusal of an operation on these values."""
    for value in values:
        if isinstance(value, Unusable):
            return Refusal(value.cause, value.remedy)
    names = ("number" if isinstance(value, Number) else kind_of(value).__name__ for value in values)
    return Refusal(f"it {action} {' and '.join(f'a {name}' for name in names)}".strip())

"""Arrays, dicts, lists and mutable records as hashable tuples, so that any state or action can be a label."""

import dataclasses
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

ATOMS = frozenset({int, float, bool, str, type(None)})
DTYPES = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}
"""An array of numbers is held in the widest type of its kind."""
SEQUENCES = (tuple, list, np.ndarray)


class Form(NamedTuple):
    """What a ``Frozen`` stands for."""

    kind: type
    keys: tuple[Hashable, ...] = ()
    """The keys of a dict, or the attributes of a record."""
    detail: Any = None
    """An array's dtype, a deque's ``maxlen``, or a defaultdict's factory."""


class Frozen(tuple[Any, ...]):
    """The contents of a mutable object. It equals the plain tuple of them, and is shown as the object.

    >>> label = frozen({"stock": np.array([1, 2]), "open": True})
    >>> label == ((1, 2), True), label["open"], thawed(label)["stock"].sum().item()
    (True, True, 3)
    """

    form: Form

    @classmethod
    def of(cls, form: Form, parts: Iterable[Any]) -> "Frozen":
        made = cls(parts)
        made.form = form
        return made

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Frozen) and self.form.keys != other.form.keys:
            return False
        return tuple.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __getitem__(self, key: Any) -> Any:
        return tuple.__getitem__(self, self.form.keys.index(key) if isinstance(key, str) else key)

    def __getattr__(self, name: str) -> Any:
        if name == "_fields" and self.form.keys:
            return tuple(map(str, self.form.keys))
        if name == "form" or name not in self.form.keys:
            raise AttributeError(name)
        return self[name]

    def __repr__(self) -> str:
        return " ".join(repr(thawed(self)).split())


def frozen(value: Any, like: Any = None) -> Any:
    """A value as a label, with Python's numbers for NumPy's.

    Args:
        value: The value.
        like: A label whose order of keys and kinds of sequence it takes, wherever they fit.
    """
    if type(value) in ATOMS or isinstance(value, Frozen):
        return value
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    if isinstance(value, SEQUENCES):
        return _sequence(value, like)
    if isinstance(value, dict):
        factory = value.default_factory if isinstance(value, defaultdict) else None
        return _keyed(Form(type(value), tuple(value), factory), value, like)
    if isinstance(value, deque):
        return Frozen.of(Form(deque, (), value.maxlen), map(frozen, value))
    if isinstance(value, set):
        return Frozen.of(Form(set), sorted(map(frozen, value), key=repr))
    if isinstance(value, SimpleNamespace):
        return _keyed(Form(type(value), tuple(vars(value))), vars(value), like)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _record(value, like)
    return value


def thawed(label: Any) -> Any:
    """A new object that a label stands for. A label with nothing mutable in it stands for itself."""
    if not isinstance(label, tuple):
        return label
    if not isinstance(label, Frozen):
        return _retupled(label, [part if type(part) in ATOMS else thawed(part) for part in label])
    kind, keys, detail = label.form
    if kind is np.ndarray:
        array = np.array(tuple(label), None if label and detail is not object else detail)
        return array.astype(np.result_type(array, detail), copy=False)
    parts = [part if type(part) in ATOMS else thawed(part) for part in label]
    if kind is deque:
        return deque(parts, detail)
    if kind in (list, set):
        return kind(parts)
    if issubclass(kind, dict):
        pairs = dict(zip(keys, parts, strict=True))
        return kind(detail, pairs) if kind is defaultdict else kind(pairs)
    record = kind.__new__(kind)  # type: ignore[call-overload]
    for name, part in zip(keys, parts, strict=True):
        object.__setattr__(record, str(name), part)
    return record


def copied(value: Any) -> Any:
    """A deep copy of a state in the user's own form, made more quickly than by ``copy.deepcopy``."""
    kind = type(value)
    if kind is list:
        return [part if type(part) in ATOMS else copied(part) for part in value]
    if kind is dict:
        return {key: part if type(part) in ATOMS else copied(part) for key, part in value.items()}
    if kind is np.ndarray:
        return value.copy()
    if isinstance(value, tuple):
        return tuple.__new__(kind, [part if type(part) in ATOMS else copied(part) for part in value])
    if dataclasses.is_dataclass(kind) and "__slots__" not in vars(kind):
        record = kind.__new__(kind)  # type: ignore[call-overload]
        record.__dict__.update(copied(value.__dict__))
        return record
    return thawed(frozen(value))


def is_array(label: Any) -> bool:
    return isinstance(label, Frozen) and label.form.kind is np.ndarray


def has_frozen(label: Any) -> bool:
    return isinstance(label, Frozen) or (isinstance(label, tuple) and any(map(has_frozen, label)))


def _retupled(original: tuple[Any, ...], parts: list[Any]) -> Any:
    if all(part is old for part, old in zip(parts, original, strict=True)):
        return original
    return tuple.__new__(type(original), parts)


def _sequence(value: Any, like: Any) -> Any:
    if isinstance(value, tuple) and type(value) is type(like) and ATOMS.issuperset(map(type, value)):
        return value
    is_like_sequence = isinstance(like, tuple) and not (isinstance(like, Frozen) and like.form.keys)
    if is_array(like) or (isinstance(value, np.ndarray) and not is_like_sequence):
        array = np.asarray(value)
        dtype = DTYPES.get(array.dtype.kind, object)
        if is_array(like):
            dtype = np.result_type(dtype, like.form.detail).type if dtype is not object else object
        return Frozen.of(Form(np.ndarray, (), dtype), _nested(array.astype(dtype).tolist(), array.ndim))
    if not is_like_sequence or len(like) != len(value):
        parts = [frozen(part) for part in value]
    else:
        parts = [frozen(part, example) for part, example in zip(value, like, strict=True)]
    if not is_like_sequence:
        return _retupled(value, parts) if isinstance(value, tuple) else Frozen.of(Form(list), parts)
    if isinstance(like, Frozen):
        return Frozen.of(like.form, parts)
    if isinstance(value, tuple) and type(value) is not tuple:
        return _retupled(value, parts)
    return tuple.__new__(type(like) if len(like) == len(parts) else tuple, parts)


def _nested(values: list[Any], depth: int) -> Iterable[Any]:
    return values if depth == 1 else [tuple(_nested(row, depth - 1)) for row in values]


def _keyed(form: Form, values: Any, like: Any) -> Frozen:
    if isinstance(like, Frozen) and set(like.form.keys) == set(form.keys):
        keys = like.form.keys
        parts = (frozen(values[key], example) for key, example in zip(keys, like, strict=True))
        return Frozen.of(form._replace(keys=keys), parts)
    return Frozen.of(form, map(frozen, values.values()))


def _record(value: Any, like: Any) -> Any:
    """A dataclass that hashes by its fields stays one, unless a field is mutable."""
    values = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    made = _keyed(Form(type(value), tuple(values)), values, like)
    if type(value).__hash__ in (None, object.__hash__) or any(map(has_frozen, made)):
        return made
    changed = {
        name: part for name, part in zip(made.form.keys, made, strict=True) if part is not values[str(name)]
    }
    return thawed(made) if changed else value

"""What compiled code has taken as constant, so that a change is noticed before the code runs again."""

import operator
from collections.abc import Callable
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any

import numpy as np

from nudge_gym.models.process.compiler.values import Refusal

MISSING = object()


class Watch:
    """``changed`` is asked at every step of an environment, so it is one sweep of ready-made calls."""

    def __init__(self) -> None:
        self._seen: set[Any] = set()
        self._objects: list[Callable[[], Any]] = []
        self._objects_before: list[Any] = []
        """What each call gave. It must give the very same object again."""
        self._values: list[Callable[[], Any]] = []
        self._values_before: list[Any] = []
        """These need only be equal: each reading of a method makes a new object."""

    def read(self, getter: Callable[..., Any], owner: Any, name: str) -> Any:
        """``getter(owner, name, MISSING)``, which must give the same for as long as the code is used."""
        again = partial(getter, owner, name, MISSING)
        value = again()
        if self._is_new((id(owner), name)):
            if isinstance(value, MethodType | BuiltinMethodType):
                self._compare(again)
            elif again() is value:
                self._objects.append(again)
                self._objects_before.append(value)
            else:
                raise Refusal(f"{name} is a new object each time it is read", "Read it once, beforehand.")
        return self.hold(value)

    def hold(self, value: Any) -> Any:
        """Remember what a container holds, to any depth."""
        if not isinstance(value, list | tuple | dict | set | np.ndarray) or not self._is_new(id(value)):
            return value
        if isinstance(value, np.ndarray):
            self._compare(value.tobytes)
        elif isinstance(value, tuple):
            self._seen.add(_Alive(value))
        else:
            self._compare(partial(_places, value))
            self._seen.add(_Alive(value.copy()))
        if isinstance(value, list | tuple | dict):
            for item in value.values() if isinstance(value, dict) else value:
                self.hold(item)
        return value

    def changed(self) -> bool:
        return not (
            all(map(operator.is_, map(operator.call, self._objects), self._objects_before))
            and list(map(operator.call, self._values)) == self._values_before
        )

    def _is_new(self, key: Any) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _compare(self, reading: Callable[[], Any]) -> None:
        self._values.append(reading)
        self._values_before.append(reading())


class _Alive:
    """Holds an object, so that no other can take its ``id``."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _places(container: Any) -> list[int]:
    return list(map(id, [*container, *container.values()] if isinstance(container, dict) else container))

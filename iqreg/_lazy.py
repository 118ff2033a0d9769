"""Results that are computed on first use."""

from collections.abc import Callable
from functools import wraps
from typing import Generic, TypeVar

S = TypeVar("S")
T = TypeVar("T")


def memoised(method: Callable[[S], T]) -> Callable[[S], T]:
    """Keep a costly method's result on its instance. Unlike a property, the call shows the cost."""
    key = f"_memo_{method.__name__}"

    @wraps(method)
    def call(self: S) -> T:
        if key not in (stored := vars(self)):
            stored[key] = method(self)
        return stored[key]

    return call


def forget(instance: object, *methods: str) -> None:
    """Free the results of these `memoised` methods."""
    for name in methods:
        vars(instance).pop(f"_memo_{name}", None)


class Deferred(Generic[T]):
    """A dataclass field that takes its value, or a function of no arguments that returns it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

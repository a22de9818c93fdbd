"""A value that costs a further computation, and that most callers never ask for."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from .threads import serial_blas

T = TypeVar("T")


def _itself(value: T) -> T:
    return value


class Deferred(Generic[T]):
    """It is computed once, when it is first read. A pickle holds the value."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute = compute

    @classmethod
    def known(cls, value: T) -> "Deferred[T]":
        return cls(partial(_itself, value))

    @cached_property
    def value(self) -> T:
        with serial_blas():
            return self._compute()

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (partial(_itself, self.value),)

"""Caches that take no lock.

Before Python 3.12, ``functools.cached_property`` holds one lock for all instances of
a class, so two threads deadlock when such properties use each other in both orders.
Every value cached here is a pure function of its object: at worst two threads both
compute it.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from weakiv._typing import Array

T = TypeVar("T")

_PER_OBJECT: set[str] = set()  # the names under which ``per_object`` keeps values


class cached_property(Generic[T]):
    """A value that is computed on first use, and then kept in the instance."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        name = self.function.__name__
        return vars(instance).setdefault(name, self.function(instance))


def per_object(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep a function's value in its one argument, with which it goes to any worker."""
    _PER_OBJECT.add(function.__name__)

    @functools.wraps(function)
    def cached(instance: Any) -> T:
        if function.__name__ not in vars(instance):
            vars(instance)[function.__name__] = function(instance)
        return vars(instance)[function.__name__]

    return cached


def without_caches(instance: T) -> T:
    """Return a shallow copy that has none of the values that are cached here."""
    other = object.__new__(type(instance))
    for name, value in vars(instance).items():
        is_cached = isinstance(
            inspect.getattr_static(type(instance), name, None), cached_property
        )
        if not is_cached and name not in _PER_OBJECT:
            vars(other)[name] = value
    return other


def remembered(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return a function of an array of points that computes each point's value only once."""
    known: dict[bytes, Array] = {}

    def looked_up(points: Array) -> Array:
        keys = [point.tobytes() for point in points]
        new = [i for i, key in enumerate(keys) if key not in known]
        if new:
            found = function(points[new])
            known.update(zip([keys[i] for i in new], found, strict=True))
        return np.array([known[key] for key in keys])

    return looked_up

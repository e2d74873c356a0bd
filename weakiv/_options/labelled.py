"""An array whose entries can also be had by name, for users' functions."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed, nearest
from weakiv._typing import Array

Places = Mapping[Any, int]  # each label's position along one axis


def only_counts(index: pd.Index) -> bool:
    """Tell whether an index is pandas' default, which labels nothing."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


def _from_the_right(ufunc: np.ufunc) -> Callable[[Any, Any], Any]:
    """Return a reflected operator, since NumPy's own would lose the labels."""
    return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)


class Labelled(np.ndarray):
    """An array that takes ``x["name"]``, ``x.name`` and ``x.loc`` besides positions.

    In arithmetic a Series or DataFrame with the same labels is first put in this array's order.
    """

    __pandas_priority__ = 5000  # so that pandas leaves such arithmetic to this class
    _axes: tuple[Places, ...] = ()
    __radd__, __rsub__, __rmul__, __rtruediv__, __rpow__ = map(  # type: ignore[assignment]
        _from_the_right, (np.add, np.subtract, np.multiply, np.divide, np.power)
    )

    @classmethod
    def of(cls, values: Array, *axes: Places) -> "Labelled":
        """Return a view of the values, given the labels of each axis."""
        labelled = values.view(cls)
        labelled._axes = axes
        return labelled

    @property
    def loc(self) -> Any:
        """Selects by label, as in pandas."""
        if not self._axes:
            raise AttributeError("loc")
        kind = pd.Series if self.ndim == 1 else pd.DataFrame
        return kind(np.asarray(self), *(pd.Index(list(x)) for x in self._axes)).loc

    def copy(self, order: Any = "C") -> Any:
        """Return a copy with the same labels."""
        return self.of(np.asarray(self).copy(order), *self._axes)

    @property
    def T(self) -> Any:
        """The transpose, with its labels."""
        return self.of(np.asarray(self).T, *self._axes[::-1])

    def ravel(self, order: Any = "C") -> Any:
        """Return the entries in a row. Those of a table are labelled (row, column)."""
        flat, axes = np.asarray(self).ravel(order), self._axes
        if len(axes) == 2 and order == "C":
            axes = ({x: j for j, x in enumerate(itertools.product(*axes))},)
        return self.of(flat, *axes) if len(axes) == 1 else flat

    def flatten(self, order: Any = "C") -> Any:
        """Return a copy of ``ravel``."""
        return self.ravel(order).copy()

    def dot(self, other: Any, out: Any = None) -> Any:
        """Return the product, with a Series or DataFrame matched by label."""
        return np.dot(np.asarray(self), self._aligned(other, False), out)

    def __getitem__(self, key: Any) -> Any:
        plain, axes = np.asarray(self), self._axes
        keys = key if len(axes) == 2 and isinstance(key, tuple) else (key,)
        if len(axes) == 2 and len(keys) == 1 and _has_text(key):
            is_row = isinstance(key, str) and key in axes[0] and key not in axes[1]
            if not is_row:
                found = self[:, key]
                return found.T if found.ndim == 2 else found
        if not axes or len(keys) > len(axes):
            return plain[key]
        keys = tuple(map(_position, axes, keys))
        found = plain[keys[0] if len(keys) == 1 else keys]
        if not (found.ndim and all(map(_keeps_labels, keys))):
            return found
        keys += (slice(None),) * (len(axes) - len(keys))
        own = [
            _part(x, y) for x, y in zip(axes, keys, strict=True) if not np.isscalar(y)
        ]
        return self.of(found, *own) if tuple(map(len, own)) == found.shape else found

    def __getattr__(self, name: str) -> Any:
        if not any(name in places for places in self._axes):
            raise AttributeError(name)
        return self[name]

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **more: Any) -> Any:
        if "out" in more:
            more["out"] = tuple(map(_plain, more["out"]))
        is_elementwise = method == "__call__" and ufunc.signature is None
        inputs = [self._aligned(x, is_elementwise) for x in given]
        found = getattr(ufunc, method)(*inputs, **more)
        is_alike = type(found) is np.ndarray and found.shape == self.shape
        is_alike &= all(x._axes == self._axes for x in given if isinstance(x, Labelled))
        return self.of(found, *self._axes) if is_elementwise and is_alike else found

    def _aligned(self, other: Any, is_elementwise: bool) -> Any:
        if not isinstance(other, pd.Series | pd.DataFrame):
            return _plain(other)
        for axis, labels in enumerate(other.axes):
            place = axis + len(self._axes) - other.ndim
            if is_elementwise and other.ndim <= len(self._axes):
                own = self._axes[place]
            else:
                own = next((x for x in self._axes if x.keys() == set(labels)), {})
            if own.keys() == set(labels) and labels.is_unique:
                other = other.take(labels.get_indexer(list(own)), axis=axis)
            elif is_elementwise and self._is_confusing(labels, own):
                raise ValueError(
                    f"The estimates have the labels {listed(own, 6)}, and are combined with "
                    f"values that have {listed(labels, 6)}. Label them alike, or use .to_numpy() "
                    "to match them by position."
                )
        return other

    def _is_confusing(self, labels: pd.Index, own: Places) -> bool:
        """Tell whether other labels name some of these entries, in other places."""
        return not only_counts(labels) and any(
            own.get(label) != i and label in places
            for i, label in enumerate(labels)
            for places in self._axes
        )


def _keeps_labels(key: Any) -> bool:
    if isinstance(key, list | np.ndarray):
        return np.ndim(key) < 2
    return isinstance(key, int | np.integer | slice)


def _part(places: Places, key: Any) -> Places:
    labels = list(places)
    return {labels[j]: i for i, j in enumerate(np.arange(len(labels))[key])}


def _plain(values: Any) -> Any:
    return np.asarray(values) if isinstance(values, Labelled) else values


def _has_text(key: Any) -> bool:
    if isinstance(key, tuple | list):
        return any(map(_has_text, key))
    return isinstance(key, str)


def _position(places: Places, key: Any) -> Any:
    """Return a key with positions in place of its names. A number is a position."""
    if not _has_text(key):
        return key
    if isinstance(key, list):
        return [_position(places, x) for x in key]
    if key not in places:
        # The first level of a MultiIndex selects all that it holds.
        if within := [
            j for x, j in places.items() if isinstance(x, tuple) and x[0] == key
        ]:
            return within
        raise KeyError(
            f"There is no {key!r}.{nearest(key, places)} There are {listed(places)}."
        )
    return places[key]

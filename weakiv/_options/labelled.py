"""An array whose entries can also be had by name, for users' functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from weakiv._checks import listed, nearest
from weakiv._typing import Array


class Labelled(np.ndarray):
    """A vector that takes ``x["name"]`` and ``x.name`` besides positions. Results are plain."""

    _places: Mapping[str, int] = {}

    @classmethod
    def of(cls, values: Array, places: Mapping[str, int]) -> "Labelled":
        """Return a view of the values, given each name's position."""
        labelled = values.view(cls)
        labelled._places = places
        return labelled

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self._place(key)
        elif isinstance(key, list) and key and all(isinstance(x, str) for x in key):
            key = list(map(self._place, key))
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name not in self._places:
            raise AttributeError(name)
        return self[name]

    def __array_wrap__(self, result: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(result)[()]

    def _place(self, name: str) -> int:
        if name not in self._places:
            raise KeyError(
                f"There is no {name!r}.{nearest(name, self._places)} There are "
                f"{listed(self._places)}."
            )
        return self._places[name]

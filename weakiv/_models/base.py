"""What all models share."""

from collections.abc import Collection
from typing import Any, ClassVar

from weakiv._data.frame import Frame


class Model:
    """The names that table makers read, under statsmodels' attributes."""

    # What ``fit`` offers as cov_type and as method, if it takes them.
    _covariances: ClassVar[Collection[str]] = ()
    _methods: ClassVar[Collection[str]] = ()

    _outcome: str
    _names: list[str]
    _frame: Frame  # of a model that has rows

    #: The formula, or None for a model that was made without one.
    formula: Any = None

    @property
    def endog_names(self) -> str:
        """The outcome's name, or for a model without one the model's."""
        return self._outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return list(self._names)

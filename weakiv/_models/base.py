"""What all models share."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from weakiv import _checks
from weakiv._data.frame import Frame
from weakiv._estimators.weighting import Weighting
from weakiv._options.matrices import read_weight
from weakiv._typing import Array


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


def read_weighting(
    method: str,
    weight_matrix: Any,
    errors: Any,
    labels: Callable[[], Any],
    named: Mapping[str, Callable[[], Array]],
) -> Weighting:
    """Check ``weight_matrix`` and ``errors``. ``named`` has the model's own weights' roots."""
    errors = _checks.choice("errors", errors, ["sandwich", "unadjusted", "windmeijer"])
    if errors != "sandwich" and method != "twostep":
        raise ValueError(
            f"errors={errors!r} is for two-step fits, and method is {method!r}. Pass "
            "method='twostep', or leave errors out."
        )
    if weight_matrix is None:
        return Weighting(errors=errors)
    if method not in ("onestep", "twostep"):
        raise ValueError(
            f"weight_matrix is the first step's weight, on which method={method!r} does not "
            "depend. Pass method='onestep' or 'twostep'."
        )
    if not isinstance(weight_matrix, str):
        return Weighting("given", read_weight(weight_matrix, labels()), errors)
    name = _checks.choice(
        "weight_matrix", weight_matrix, ["identity", "diagonal", *named]
    )
    if name == "diagonal":  # which needs the moments' covariance
        return Weighting(name, None, errors)
    root = np.eye(len(labels())) if name == "identity" else named[name]()
    return Weighting(name, root, errors)

"""Reading estimates and their covariance from fitted results."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakiv._exceptions import DataWarning, warn
from weakiv._options.matrices import read_cov, read_numbers
from weakiv._typing import Array


@dataclass(frozen=True)
class Estimates:
    """Reduced-form estimates in their own shape, and the covariance of them flattened."""

    values: Array
    cov: Array
    names: dict[str, int]  # every name by which a formula may call them
    # The short names that lost a minus sign or that several share, each with the full ones.
    doubtful: dict[str, list[str]] = field(default_factory=dict)

    def check_names(self, formula: str, params: list[str]) -> None:
        """Refuse a short name that several estimates share, and warn of one that lost a minus."""
        used = re.findall(r"(?<![\w.])\w+", re.sub(r"Q\(.*?['\"]\)", "", formula))
        for name in [
            x for x in dict.fromkeys(used) if x in self.doubtful and x not in params
        ]:
            mend = " or ".join(f"Q({x!r})" for x in self.doubtful[name])
            if name not in self.names:
                raise ValueError(f"{name!r} could be several estimates. Write {mend}.")
            warn(
                f"{name!r} stands for one with a minus sign. To be sure, write {mend}.",
                DataWarning,
            )

    def part(self, kept: list[int]) -> "Estimates":
        """Return some of the estimates."""
        return Estimates(self.values.ravel()[kept], self.cov[np.ix_(kept, kept)], {})


def from_results(results: Any) -> tuple[Any, Any]:
    """Return the estimates and covariance of a fitted result, or of a pair."""
    if isinstance(results, tuple | list) and len(results) == 2:
        return results[0], results[1]
    if type(results).__module__.startswith("pyfixest") and hasattr(results, "_vcov"):
        return results.coef(), results._vcov  # it has no public name for the matrix
    cov = getattr(results, "cov_params", None)
    cov = getattr(results, "cov", None) if cov is None else cov  # linearmodels
    if cov is None or not hasattr(results, "params"):
        raise TypeError(
            "reduced_form must be a fitted result with params and cov_params(), or a "
            f"pair (estimates, cov), not {type(results).__name__}."
        )
    return results.params, cov() if callable(cov) else cov


def read_estimates(estimates: Any, cov: Any) -> Estimates:
    """Check the two, and line the covariance up by its labels if both have them."""
    if isinstance(estimates, dict):
        estimates = pd.Series(estimates)
    values = np.atleast_1d(read_numbers(estimates, "estimates"))
    labels: list[Any] = [f"b{j + 1}" for j in range(values.size)]
    if isinstance(estimates, pd.DataFrame) and estimates.shape[1] > 1:
        labels = [
            (row, column) for row in estimates.index for column in estimates.columns
        ]
    elif isinstance(estimates, pd.Series | pd.DataFrame) and not isinstance(
        estimates.index, pd.RangeIndex
    ):
        labels = list(estimates.index)
    elif isinstance(cov, pd.DataFrame) and not isinstance(cov.index, pd.RangeIndex):
        labels = list(cov.index)
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.index, pd.RangeIndex):
        cov = _aligned(cov, labels)
    matrix = read_cov(cov, values.size, "that of the estimates")
    # A VAR labels its coefficients (regressor, equation).
    texts = [
        ":".join(map(str, x[::-1])) if isinstance(x, tuple) else str(x) for x in labels
    ]
    plain = [re.sub(r"\W+", "_", text).strip("_") for text in texts]
    names = {
        x: j for row in (plain, texts) for j, x in enumerate(row) if row.count(x) == 1
    }
    full: dict[str, list[str]] = {}
    for short, text in zip(plain, texts, strict=True):
        full.setdefault(short, []).append(text)
    doubtful = {
        short: own
        for short, own in full.items()
        if short not in own and (len(own) > 1 or re.search(r"(?<!\w)-\d", own[0]))
    }
    return Estimates(values, matrix, names, doubtful)


def _aligned(cov: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    if list(cov.index) == labels:
        return (
            cov
            if set(cov.columns) != set(labels) or cov.index.has_duplicates
            else cov[labels]
        )
    turned = [x[::-1] if isinstance(x, tuple) else x for x in labels]
    for wanted in labels, turned, _by_outcome(labels, cov.index):
        if (
            set(wanted) <= set(cov.index) & set(cov.columns)
            and not cov.index.has_duplicates
        ):
            return cov.loc[wanted, wanted]
    raise ValueError(
        "The labels of cov differ from those of the estimates. Label them alike, or "
        "pass cov.to_numpy() to match them by position."
    )


def _by_outcome(labels: list[Any], index: pd.Index) -> list[Any]:
    """Return the labels as MNLogit's covariance has them. Its params only number outcomes."""
    if index.nlevels != 2 or not all(isinstance(x, tuple) for x in labels):
        return labels
    outcomes = dict(enumerate(index.unique(0)))
    return [(outcomes.get(column), row) for row, column in labels]

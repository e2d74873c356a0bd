"""Reading estimates and their covariance, which are matched by any labels that they have."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._data import tables
from weakiv._exceptions import DataWarning, warn
from weakiv._options.labelled import only_counts
from weakiv._options.matrices import as_floats, is_semidefinite, read_cov, read_numbers
from weakiv._typing import Array

# The share by which a fit's standard error may differ from its covariance's.
_SAME_ERROR = 1e-7
_ORDER = "that of the estimates"
_BY_POSITION = "Label them alike, or pass cov.to_numpy() to match them by position."


@dataclass(frozen=True)
class Estimates:
    """Reduced-form estimates in their own shape, and the covariance of them flattened.

    Neither need be valid until ``checked``, since a model may use only some.
    """

    values: Array
    cov: Array
    labels: Sequence[Any] = ()  # of the flattened estimates
    axes: list[list[Any]] | None = None  # the labels of each axis, if the user gave any
    is_of_fit: bool = False
    # By which a formula may call them.
    names: dict[str, int] = field(default_factory=dict)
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
        values, cov = self.values.ravel()[kept], self.cov[np.ix_(kept, kept)]
        labels = [self.labels[j] for j in kept]
        return Estimates(values, cov, labels, [labels], self.is_of_fit)

    @property
    def is_valid(self) -> bool:
        """Whether all are finite, and have a covariance that is possible."""
        is_finite = np.isfinite(self.values).all() and np.isfinite(self.cov).all()
        return bool(is_finite and is_semidefinite(self.cov))

    def checked(self, used: list[int] | None = None) -> "Estimates":
        """Refuse if those that are used, by default all, are not valid. The rest get no noise."""
        used = list(range(self.values.size)) if used is None else used
        own = self.part(used)
        if self.is_of_fit and not own.is_valid:
            is_finite = np.isfinite(own.values) & np.isfinite(np.diag(own.cov))
            if lacking := [
                x for x, fine in zip(own.labels, is_finite, strict=True) if not fine
            ]:
                raise ValueError(
                    f"The fit has no finite estimate or standard error for {listed(lacking)}. "
                    "Leave that out of the model, or mend the fit."
                )
            raise ValueError(
                f"The fit's covariance of {listed(own.labels, 6)} implies a negative variance, as "
                "two-way clusters can. Use fewer of its estimates, or cluster one way."
            )
        read_numbers(own.values, "estimates")
        cov = np.zeros(self.cov.shape)
        cov[np.ix_(used, used)] = read_cov(own.cov, len(used), _ORDER)
        return replace(self, cov=cov)


def is_fit(value: Any) -> bool:
    """Tell whether a value looks like a fitted result."""
    return _figures_of(value) is not None


def read_reduced_form(given: Any) -> Estimates:
    """Return the estimates of a fitted result, or of a pair with their covariance."""
    if isinstance(given, tuple | list) and len(given) == 2:
        return read_estimates(*given)
    if (figures := _figures_of(given)) is None:
        raise TypeError(
            "reduced_form must be a fitted result with params and cov_params(), or a "
            f"pair (estimates, cov), not {type(given).__name__}."
        )
    params, cov = figures[0], figures[1]() if callable(figures[1]) else figures[1]
    size, has_labels = np.size(params), isinstance(cov, pd.DataFrame)
    try:
        if has_labels and hasattr(params, "axes"):
            return replace(read_estimates(params, cov), is_of_fit=True)
        if np.shape(np.atleast_2d(cov)) == (size, size):
            order = _order_of(given, params, np.atleast_2d(cov))
            cov = (
                cov.iloc[order, order]
                if has_labels
                else np.atleast_2d(cov)[order][:, order]
            )
            return replace(read_estimates(params, cov), is_of_fit=True)
    except ValueError:
        pass  # its advice is for those who pass a covariance themselves
    raise ValueError(
        f"Cannot tell which entry of this {type(given).__name__}'s covariance belongs to which of "
        "its params. Pass a pair (estimates, cov) in its place, both in one order."
    )


def _figures_of(results: Any) -> tuple[Any, Any] | None:
    if type(results).__module__.startswith("pyfixest") and hasattr(results, "_vcov"):
        return results.coef(), results._vcov  # it has no public name for the matrix
    if tables.is_table(results) or not hasattr(results, "params"):
        return None
    cov = getattr(results, "cov_params", None)
    cov = getattr(results, "cov", None) if cov is None else cov  # linearmodels
    return None if cov is None else (results.params, cov)


def _order_of(fit: Any, params: Any, cov: Array) -> Array:
    """Return each estimate's place in a covariance that may run by rows or by columns."""
    shape, places = np.shape(params), np.arange(np.size(params))
    if sum(size > 1 for size in shape) < 2:
        return places
    errors, own = np.ravel(getattr(fit, "bse", np.nan)) ** 2, np.diag(cov)
    orders = places, places.reshape(shape, order="F").ravel()
    matches = [x for x in orders if np.allclose(own[x], errors, _SAME_ERROR, 0, True)]
    # Symmetry can make both orders match the errors, and then the covariances must agree too.
    found = [cov[x][:, x] for x in matches]
    if not found or not np.allclose(found[0], found[-1], atol=0):
        raise ValueError("The errors do not tell the order of the covariance.")
    return matches[0]


def read_estimates(estimates: Any, cov: Any) -> Estimates:
    """Line the covariance up with the estimates, by their labels if both have them."""
    estimates, cov = as_pandas(estimates), as_pandas(cov)
    values = np.atleast_1d(as_floats(estimates, "estimates"))
    axes = list(map(list, estimates.axes)) if hasattr(estimates, "axes") else None
    labels: list[Any] | None = None
    if axes and len(axes) == 2 and len(axes[1]) > 1:
        labels = [(row, column) for row in axes[0] for column in axes[1]]
    elif axes and not only_counts(estimates.index):
        labels = axes[0]
    counted = [f"b{j + 1}" for j in range(values.size)]
    is_numbered = not labels or (
        values.ndim == 1 and isinstance(estimates.index, pd.RangeIndex)
    )
    by_number = {name: j for j, name in enumerate(counted) if is_numbered}
    if isinstance(cov, pd.DataFrame) and cov.shape[0] == cov.shape[1]:
        cov = _aligned(_with_one_order(cov), labels, axes)
        if labels is None and not only_counts(cov.index):
            labels = list(cov.index)
            axes = [labels] if values.ndim == 1 else axes
    if labels is None:
        labels, axes = list(counted), None
    matrix = np.atleast_2d(as_floats(cov, "cov"))
    if matrix.shape != (values.size,) * 2:
        read_cov(np.zeros(matrix.shape), values.size, _ORDER)
    names, doubtful = _names_of(labels, values.ndim)
    return Estimates(values, matrix, labels, axes, False, by_number | names, doubtful)


def as_pandas(values: Any) -> Any:
    """Return a dict, or another library's labelled table or array, as a Series or DataFrame."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, Mapping):
        is_nested = any(
            isinstance(x, Mapping) or np.size(x) > 1 for x in values.values()
        )
        if is_nested:
            return pd.DataFrame(values)
        found = pd.Series({x: np.squeeze(y)[()] for x, y in values.items()})
        # Keys are labels, even if they are 0, 1 and so on.
        return (
            found.set_axis(found.index.to_numpy())
            if only_counts(found.index)
            else found
        )
    if tables.is_table(values):
        return pd.DataFrame(
            {x: tables.as_series(values[x], x) for x in tables.names_of(values)}
        )
    return values.to_pandas() if hasattr(values, "coords") else values  # xarray


def _with_one_order(cov: pd.DataFrame) -> pd.DataFrame:
    """Return a covariance whose two axes have the same labels in the same order."""
    rows, columns = cov.axes
    # A file gives numbers back as numbers in the rows, and as text in the heading.
    texts = [pd.Index(map(str, x)) for x in cov.axes]
    if texts[0].is_unique and set(texts[0]) == set(texts[1]):
        is_default = any(only_counts(x) for x in cov.axes)
        if not (is_default and np.allclose(cov, cov.T, atol=0, equal_nan=True)):
            cov = cov.iloc[:, texts[1].get_indexer(texts[0])]
    elif not (
        texts[0].equals(texts[1])
        or texts[0].intersection(texts[1]).empty
        or any(only_counts(x) for x in cov.axes)
    ):
        raise ValueError(
            f"The rows of cov have other labels than its columns. {_BY_POSITION}"
        )
    labels = columns if only_counts(rows) else rows
    return cov.set_axis(labels).set_axis(labels, axis=1)


def _aligned(
    cov: pd.DataFrame, labels: list[Any] | None, axes: list[list[Any]] | None
) -> pd.DataFrame:
    own = cov.index
    # A Series that only counts has labels too, if cov has the same.
    if labels is None:
        if axes and len(axes[0]) == len(own) and set(axes[0]) == set(own):
            return pd.DataFrame(cov.loc[axes[0], axes[0]].to_numpy())
        return cov
    if list(own) == labels:
        return cov
    if only_counts(own):
        if set(labels) == set(own):
            raise ValueError(
                "The estimates' labels are the numbers of cov's rows in another order, and cov "
                f"may or may not be in that order already. {_BY_POSITION}"
            )
        return cov
    if own.is_unique and len(set(labels)) == len(labels):
        for wanted in _spellings(labels, axes or [], own):
            for known in list(own), list(map(str, own)):
                places = {label: j for j, label in enumerate(known)}
                found = [places.get(x, places.get(str(x))) for x in wanted]
                if None not in found and len(set(found)) == len(labels):
                    return cov.iloc[found, found]
    raise ValueError(
        f"The labels of cov differ from those of the estimates. {_BY_POSITION}"
    )


def _spellings(
    labels: list[Any], axes: list[list[Any]], own: pd.Index
) -> Iterator[list[Any]]:
    """Yield the ways in which a covariance may name these estimates."""
    yield labels
    if len(axes) == 2:
        labels = [(row, column) for row in axes[0] for column in axes[1]]
        yield labels
        yield axes[1]  # of a table with one row
    if not all(isinstance(x, tuple) and len(x) == 2 for x in labels):
        return
    yield [x[::-1] for x in labels]
    if own.nlevels == 2:  # MNLogit's params only number the outcomes
        outcomes = dict(enumerate(own.unique(0)))
        yield [(outcomes.get(column), row) for row, column in labels]
    # linearmodels' factor models
    yield [f"alpha-{x}" if y == "alpha" else f"beta-{x}-{y}" for x, y in labels]


def _names_of(
    labels: list[Any], ndim: int
) -> tuple[dict[str, int], dict[str, list[str]]]:
    """Return the names by which a formula may call the estimates, and the doubtful ones."""

    def spelled(step: int) -> tuple[list[str], list[str]]:
        texts = [
            ":".join(map(str, x[::step])) if isinstance(x, tuple) else str(x)
            for x in labels
        ]
        return [re.sub(r"\W+", "_", text).strip("_") for text in texts], texts

    # A VAR labels its coefficients (regressor, equation). Responses are (variable, horizon).
    plain, texts = spelled(-1)
    rows = *(spelled(1) if ndim == 1 else ()), plain, texts
    names = {x: j for row in rows for j, x in enumerate(row) if row.count(x) == 1}
    full: dict[str, list[str]] = {}
    for short, text in zip(plain, texts, strict=True):
        full.setdefault(short, []).append(text)
    doubtful = {
        short: own
        for short, own in full.items()
        if short not in own and (len(own) > 1 or re.search(r"(?<!\w)-\d", own[0]))
    }
    return names, doubtful

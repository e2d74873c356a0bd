"""Reading the shares and the sectors' clusters of a shift-share design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from weakiv import _checks
from weakiv._covariance.shift_share import ShiftShare
from weakiv._data.columns import as_codes, compact
from weakiv._data.frame import Frame
from weakiv._data.selection import Singletons
from weakiv._data.tables import as_series, is_table, names_of
from weakiv._typing import Array

# The share of a sector's squared length that the others leave.
_COLLINEAR_SECTOR = 1e-13
_SHOCK_LEVEL = (
    "run the shock-level regression, as the manual's page on shift-share designs shows"
)


def read_shift_share(
    options: Mapping[str, Any],
    frame: Frame,
    weights: Array | None,
    singletons: Singletons | None,
) -> ShiftShare:
    """Return the covariance on the rows in use. Sectors with no share in them are left out."""
    given: Any = options.get("shares")
    shares, names = _matrix(given, frame)
    if not np.isfinite(shares.data).all():
        raise ValueError(
            f"shares has {(~np.isfinite(shares.data)).sum():,} missing or infinite entries in the "
            "rows in use. Where a sector is absent from a row, fill in 0."
        )
    clusters = _clusters(options.get("groups"), names)
    root = np.ones(len(frame)) if weights is None else np.sqrt(weights)
    has_all_rows = _is_names(given) or np.shape(given)[0] == len(frame.index)
    if singletons and len(singletons.rows) and has_all_rows:
        more = _matrix(given, frame.whole().take(singletons.rows))[0]
        known = np.flatnonzero(np.isfinite(more.sum(axis=1)))
        shares = sparse.vstack([shares, more[known]], format="csr")
        root = np.r_[root, np.sqrt(singletons.weights[known])]
    present = np.flatnonzero(abs(shares).sum(axis=0))
    shares = (sparse.diags_array(root) @ shares[:, present]).tocsr()
    _require_full_rank(shares, names[present])
    clusters = compact(clusters[present])[0]
    if clusters.max() == 0:
        raise ValueError(
            "There is 1 sector or cluster of sectors, and AKM needs many. Use finer ones."
        )
    told = f"{len(present):,} sectors"
    if options.get("groups") is not None:
        told += f" in {clusters.max() + 1:,} clusters"
    return ShiftShare(
        "akm", f"AKM ({told})", False, shares, root, clusters, len(root) - len(frame)
    )


def _is_names(shares: Any) -> bool:
    """Tell whether the shares are given as the names of columns."""
    is_list = isinstance(shares, list | tuple)
    return is_list and bool(shares) and all(isinstance(x, str) for x in shares)


def _matrix(shares: Any, frame: Frame) -> tuple[sparse.csr_array, pd.Index]:
    """Return the shares in the rows in use, and the sectors' names."""
    if shares is None:
        raise ValueError(
            "cov_type='akm' needs the shares: pass cov_kwds={'shares': matrix}, with one row for "
            "each row of the data and one column for each sector."
        )
    if _is_names(shares):
        shares = pd.DataFrame(
            {name: frame.column(name).array for name in shares}, frame.labels
        )
    matrix = _numbers(shares)
    if matrix.shape[0] not in (len(frame), len(frame.index)):
        turned = (
            " It seems to be transposed." if matrix.shape[1] == len(frame.index) else ""
        )
        raise ValueError(
            f"shares has shape {matrix.shape}, and the data have {len(frame.index):,} rows."
            f"{turned} Pass one row for each row of the data, and one column for each sector. "
            "Pivot a long table first."
        )
    # This checks a frame's index, and leaves out the rows that the model has dropped.
    places = np.arange(matrix.shape[0])
    labelled = (
        pd.Series(places, shares.index) if isinstance(shares, pd.DataFrame) else places
    )
    matrix = matrix[frame.vector(labelled, "shares").to_numpy()]
    return matrix, pd.Index(
        names_of(shares) if is_table(shares) else range(matrix.shape[1])
    )


def _numbers(shares: Any) -> sparse.csr_array:
    try:
        if isinstance(shares, pd.DataFrame):
            shares = shares.to_numpy(dtype=float, na_value=np.nan)
        matrix = shares if sparse.issparse(shares) else np.asarray(shares, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "shares must hold numbers only. Leave out any column of labels, such as the region's."
        ) from None
    if matrix.ndim != 2:
        raise ValueError(
            f"shares has shape {matrix.shape}. Pass a matrix, with one row for each row of the "
            "data and one column for each sector."
        )
    return sparse.csr_array(matrix, dtype=float)


def _clusters(groups: Any, names: pd.Index) -> Array:
    """Return each sector's cluster. Labels are matched with a frame's columns."""
    if groups is None:
        return np.arange(len(names))
    if isinstance(groups, str):
        raise ValueError(
            f"Under cov_type='akm', groups holds a cluster for each sector, and {groups!r} would "
            "be a column of the data. Pass one label for each column of shares."
        )
    column = (
        pd.Series(groups)
        if isinstance(groups, Mapping)
        else as_series(groups, "groups")
    )
    is_numbered = names.equals(pd.RangeIndex(len(names)))  # as an array's columns are
    if len(column) != len(names) and (
        is_numbered or not names.isin(column.index).all()
    ):
        raise ValueError(
            f"groups has {len(column):,} labels, and shares {len(names):,} columns. Under "
            "cov_type='akm' it holds a cluster for each sector, not for each row."
        )
    is_labelled = isinstance(groups, Mapping | pd.Series) and not column.index.equals(
        names
    )
    by_position = is_numbered or column.index.equals(pd.RangeIndex(len(column)))
    if is_labelled and column.index.is_unique and names.isin(column.index).all():
        if is_numbered and isinstance(groups, pd.Series):
            raise ValueError(
                "The index of groups numbers the columns of shares in another order. To match by "
                "it, pass groups.sort_index(); to match by position, groups.to_numpy()."
            )
        column = column.loc[names]
    elif is_labelled and (isinstance(groups, Mapping) or not by_position):
        raise ValueError(
            "The labels of groups are not the columns of shares. Align them, or pass "
            "its values alone to match them by position."
        )
    codes = as_codes(column, "groups", sort=False)[0]
    if codes.min() < 0:
        raise ValueError(
            f"groups is missing for {(codes < 0).sum()} sectors. Fill in the labels."
        )
    return codes


def _require_full_rank(shares: sparse.csr_array, names: pd.Index) -> None:
    rows, sectors = shares.shape
    if sectors > rows:
        raise ValueError(
            f"There are more sectors than rows, {sectors:,} against {rows:,}, so AKM cannot "
            f"recover the shocks from the instrument. Merge sectors, or {_SHOCK_LEVEL}."
        )
    if not sectors:
        raise ValueError(
            "shares is 0 in all the rows in use. Check it against the data."
        )
    _checks.memory(
        3 * sectors**2, f"A table of {sectors:,} sectors", f"Instead {_SHOCK_LEVEL}."
    )
    table = (shares.T @ shares).toarray()
    lengths = np.sqrt(np.diag(table))
    _, pivots, rank, _ = lapack.dpstrf(
        table / np.outer(lengths, lengths), tol=_COLLINEAR_SECTOR
    )
    if rank < sectors:
        raise ValueError(
            f"The shares are collinear: the columns {_checks.listed(names[pivots[rank:] - 1], 5)} "
            "are combinations of the others in the rows in use, so AKM cannot recover the shocks "
            f"from the instrument. Merge such sectors, or {_SHOCK_LEVEL}."
        )

r"""Jackknife estimates and statistics, for one endogenous regressor.

In the notation of ``leave_out``, UJIVE (Kolesár 2013; Goldsmith-Pinkham, Hull and Kolesár
2025) uses a matrix with zero diagonal blocks that kills the controls,

.. math:: G = P - D M, \qquad \hat\beta = y'G x / x'G x.

With :math:`e = y - \beta x`, the variance of its moment :math:`e'G x` is estimated by the sum of
the squares of the units' totals of

.. math:: s_i = (G x)_i (M_W e)_i + (G'e)_i (M x)_i,

whose second term allows for effects that vary. JIVE partials out the controls and then removes
the diagonal of P (Mikusheva and Sun 2022), or refits the first stage without each cluster
(Frandsen, Leslie and McIntyre 2025).
"""

import numpy as np
from numpy.polynomial import polynomial

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import clustered_by, indicator
from weakiv._covariance.rows import HC0
from weakiv._data.columns import compact
from weakiv._design.sparse import SparseDesign
from weakiv._design.visibility import ColumnSight
from weakiv._estimators.jackknife import leave_out, leave_three_out, pairs
from weakiv._estimators.jackknife.leave_out import Columns, LeftOut
from weakiv._exceptions import UnavailableError
from weakiv._inference.jackknife import Ratio
from weakiv._typing import Array

# Partialling out before the jackknife moves a quadratic form in P off zero. This many of its
# standard errors raise a 5% test to 6.5%.
MOST_SHIFT = 0.13
# The plug-in variance is on average at most twice the truth. So an unbiased one below this share
# of it has had a bad draw, and such draws cause most of that test's excess size.
_IMPLAUSIBLE = 1 / 8
_NO_VARIATION = 1e-10  # a column with less of its length left is predicted perfectly
# Operations in one step towards the AR statistic, of which there are dozens.
_SLOW = 3e9


class Jackknife:
    """A design without its rows of leverage 1, and the units that are left out in turn.

    Attributes
    ----------
    groups : ndarray or None
        Each row's cluster.
    dropped, confined : int
        The numbers of rows of leverage 1, and of instruments that became controls because
        they vary within one cluster only.
    columns : Columns
        The OLS residual and the regressor at its length, so that the residual at
        ``center + scale * u`` is the first less u times the second.
    """

    def __init__(
        self, design: SparseDesign, cov: Covariance, counts: Array | None
    ) -> None:
        _require_one_regressor(design)
        groups = _clusters(cov, len(design.rows))
        whole = design if counts is None else design.repeated(counts)
        self.design = whole.without_exact_rows()
        self.dropped, self.confined = len(whole.rows) - len(self.design.rows), 0
        if not len(self.design.rows) or not self.design.k:
            raise UnavailableError(
                f"No instrument is left once the controls and the {self.dropped:,} rows of "
                "leverage 1 are taken out. The jackknife needs judges or instruments that each "
                "cover several rows, and that vary given the controls."
            )
        self.groups = None if groups is None else compact(groups[self.design.rows])[0]
        self._read_columns()
        if self.groups is None:
            self.left_out = leave_out.of_rows(self.design, self.columns)
        else:
            self.left_out = self._leave_out_clusters(self.groups)

    @property
    def k(self) -> int:
        """The number of instruments."""
        return self.design.k

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.design.rows)

    @property
    def units(self) -> int:
        """The number of clusters, or of rows."""
        return len(self.left_out.own)

    @property
    def shift(self) -> float:
        """The mean that partialling out gives to the AR ratio on P, under equal variances."""
        return self.left_out.overlap / np.sqrt(2 * (self.k - self.left_out.squares))

    @property
    def ar_is_slow(self) -> bool:
        """Whether the AR statistic would pass the budget of a summary."""
        controls, both = self.design.on_controls.width, self.design.on_all.width
        return bool(max(controls**3, (both + 2 * controls) ** 3 / 30) > _SLOW)

    @cached_property
    def level_share(self) -> float:
        """The share of the moment's variance that the controls' part of the residual makes.

        G'W is not zero in a crossed design, so levels add noise. This is the larger of the shares
        at OLS and at infinity.
        """
        level = (
            self.design.on_all.rest(self.left_out.level) * self.columns.errors[:, 1:]
        )
        squares = np.sum(self._totals(level / self.scale) ** 2, axis=0)
        return float(np.max(squares / self.score.variance[[0, -1]]))

    @property
    def effective_k(self) -> float:
        """The number of equally noisy instruments that the weights leave, under equal variances.

        A judge's noise is the weighted mean of the weights in that judge's rows.
        """
        design, root = self.design, self.design.root_weights
        noise = np.maximum(root**2 - design.on_all.rest(root**3) / root, 0)
        own = design.on_all.leverage - design.on_controls.leverage
        return float((own @ noise) ** 2 / (own @ noise**2 + 1e-300))

    @property
    def f(self) -> float:
        """The homoskedastic F statistic of the first stage."""
        x, errors = self.columns.partialled[:, 1], self.columns.errors[:, 1]
        df = self.nobs - self.design.on_all.rank
        return float((x @ x / (errors @ errors) - 1) * df / self.k)

    @cached_property
    def score(self) -> Ratio:
        """UJIVE's moment, with its plug-in variance."""
        top = self._instrument @ self.columns.raw * [1, -1]
        return self._ratio(top, self._plug_in(self.left_out.backward))

    @property
    def _instrument(self) -> Array:
        """G x."""
        fitted = self.columns.partialled[:, 1] - self.columns.errors[:, 1]
        return np.asarray((fitted - self.left_out.forward) / self.scale)

    def _plug_in(self, backward: Array) -> Array:
        """Return the polynomial of the moment's variance, given D'[e, x]."""
        columns = self.columns
        back = columns.partialled - columns.errors - self.design.on_all.rest(backward)
        terms = self._instrument[:, None] * columns.partialled
        terms = self._totals(terms + back * columns.errors[:, 1:] / self.scale)
        return pairs.quadratic(terms.T @ terms)

    @cached_property
    def score_without_three(self) -> Ratio:
        """The same moment, with its leave-three-out variance.

        In a crossed design that variance grows noisy with the levels of e and x. So it is taken
        of their residuals on the controls, and the plug-in form adds what the levels contribute.
        """
        if self.groups is not None:
            raise UnavailableError(
                "The leave-three-out variance needs independent rows. With clusters, use the "
                "jackknife LM test with its default variance."
            )
        nodes = np.array([-1.0, 0.0, 1.0])  # three values fix a quadratic
        partialled, left_out = self.columns.partialled, self.left_out
        e, x = partialled @ [np.ones(3), -nodes], partialled[:, 1] / self.scale
        values = leave_three_out.variance(self.design, e, x)
        of_levels = self.score.variance - self._plug_in(
            left_out.backward - left_out.level
        )
        variance = polynomial.polyfit(nodes, values, 2) + of_levels
        margin = variance - _IMPLAUSIBLE * self.score.variance
        return Ratio(self.score.top, variance, self.center, self.scale, margin)

    @cached_property
    def ar(self) -> Ratio:
        """The jackknife AR statistic."""
        if self.groups is None:
            return self._ratio(*pairs.row_statistic(self.design, self.columns))
        if self.shift > MOST_SHIFT:
            raise UnavailableError(
                "The jackknife AR test would reject too often here. With clusters it allows "
                "for few controls only, besides effects that are nested in the clusters, and "
                f"these move its statistic by about {self.shift:.2f}. Use the jackknife LM test."
            )
        return self._ratio(
            *pairs.cluster_statistic(
                self.design, self.columns, self.groups, self.left_out
            )
        )

    def f_tilde(self) -> float:
        """Return the AR statistic of the regressor, which is its limit far from the estimate."""
        if self.ar.variance[-1] <= 0:
            raise UnavailableError(
                "F-tilde does not exist here, because its estimated variance is not positive. "
                "The jackknife LM test needs no check of strength."
            )
        return float(self.ar.top[-1] / np.sqrt(self.ar.variance[-1]))

    def ujive(self) -> tuple[float, float]:
        """Return UJIVE and its variance."""
        moment, slope = self.score.top
        u = -moment / _nonzero(slope, self.score.variance[-1])
        variance = polynomial.polyval(u, self.score.variance) / slope**2
        return self.center + self.scale * u, self.scale**2 * variance

    def sight(self, method: str) -> ColumnSight:
        """Return what that estimator's variance sees of the noise.

        Its residuals are orthogonal to the leave-out fit, which is its one instrument.
        """
        fit = self._instrument if method == "ujive" else self.left_out.jive
        column = self.design.on_controls.rest(fit)[:, None]
        cov = HC0 if self.groups is None else clustered_by(self.groups)
        return ColumnSight(cov, column, column)

    def jive(self) -> tuple[float, float, bool]:
        """Return JIVE, its variance, and whether that stands in for a negative one."""
        columns, instrument = self.columns, self.left_out.jive
        moment, slope = instrument @ columns.partialled
        u = moment / _nonzero(
            slope, np.sum((instrument * columns.partialled[:, 1]) ** 2)
        )
        e = columns.partialled @ [1, -u]
        variance = np.sum(
            self._totals(self.design.on_controls.rest(instrument) * e) ** 2
        )
        negative = False
        if self.groups is None:
            cross_fit = self._cross_fit(e, columns.errors @ [1, -u])
            negative = cross_fit <= 0
            variance = variance if negative else cross_fit
        return (
            self.center + self.scale * u,
            self.scale**2 * variance / slope**2,
            negative,
        )

    def residuals(self, beta: float) -> Array:
        """Return the weighted residuals of y - beta x on the controls."""
        return self.columns.partialled @ [1, (self.center - beta) / self.scale]

    def _cross_fit(self, e: Array, error: Array) -> float:
        """Return Mikusheva and Sun's variance of JIVE's moment, given its residuals."""
        own = self.design.on_all.leverage - self.design.on_controls.leverage
        codes, first, _ = self.design.exogenous.cells
        p = pairs.instruments(self.design).among(first)
        products = self.columns.errors[:, 1:] * e[:, None]
        single = self.left_out.jive**2 @ (e * error / (1 - own))
        double = pairs.cross_fit(p, own[first], p, own[first], products, codes)
        return float(single + double.item())

    def _ratio(self, top: Array, variance: Array) -> Ratio:
        return Ratio(top, variance, self.center, self.scale, variance)

    def _totals(self, terms: Array) -> Array:
        if self.groups is None:
            return terms
        return np.asarray(indicator(self.groups, self.units) @ terms)

    def _read_columns(self) -> None:
        design, (name, outcome) = self.design, self.design.names
        x, y = design.on_controls.rest(design.outputs).T
        _require_left(
            x, design.outputs[:, 0], "controls", f"endogenous regressor {name!r}"
        )
        self.center = float(x @ y / (x @ x))
        e = y - self.center * x
        _require_left(
            e, design.outputs[:, 1], f"controls and {name!r}", f"outcome {outcome!r}"
        )
        self.scale = float(np.linalg.norm(e) / np.linalg.norm(x))
        partialled = np.column_stack([e, self.scale * x])
        raw = design.outputs @ [[-self.center, self.scale], [1, 0]]
        self.columns = Columns(raw, partialled, design.on_all.rest(partialled))
        cause, role = "instruments and controls", f"endogenous regressor {name!r}"
        _require_left(self.columns.errors[:, 1], raw[:, 1], cause, role)

    def _leave_out_clusters(self, groups: Array) -> LeftOut:
        before = self.k
        while isinstance(
            found := leave_out.of_clusters(self.design, self.columns, groups), list
        ):
            now = self.k
            if len(found) < now:
                self.design = self.design.with_controls(
                    leave_out.as_sets(found, groups)
                )
            if self.k in (0, now):
                raise UnavailableError(
                    "The instruments each vary within one cluster only, as when the clusters "
                    "are the judges or their courts. So nothing is left of them once a cluster "
                    "is left out. Cluster at the level at which cases are assigned, such as "
                    "the shift. If they are assigned one by one, do not cluster."
                )
            self._read_columns()
        self.confined = before - self.k
        return found


def _require_one_regressor(design: SparseDesign) -> None:
    if len(design.names) > 2:
        raise UnavailableError(
            "The jackknife is for one endogenous regressor, and this model has "
            f"{_checks.listed(design.names[:-1])}. Use LIML with the AR or CLR test."
        )


def _clusters(cov: Covariance, rows: int) -> Array | None:
    """Return each row's cluster, or None if the rows are independent."""
    units = cov.independent_units(rows)
    if units is None:
        raise UnavailableError(
            "The jackknife needs independent rows or one-way clusters, and this fit has "
            f"{cov.description}. Cluster at the level at which cases are assigned."
        )
    return None if cov.has_independent_rows else units


def _require_left(left: Array, column: Array, cause: str, role: str) -> None:
    if np.linalg.norm(left) <= _NO_VARIATION * np.linalg.norm(column):
        raise UnavailableError(
            f"The {cause} predict the {role} perfectly, so nothing is left to estimate. Check "
            "that it varies, and remove the columns that reproduce it."
        )


def _nonzero(slope: float, variance: float) -> float:
    if slope**2 <= _NO_VARIATION**2 * variance:
        raise ValueError(
            "The estimate does not exist, because the leave-out first stage is exactly "
            "uncorrelated with the regressor. The jackknife tests do: run them after "
            "method='2sls'."
        )
    return slope

"""One method for each test of the invariant family, with its documentation."""

from typing import Any

from weakiv._answers.hypothesis import HypothesisTest
from weakiv._results.methods.named_tests import Null, Testable


def wap_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    weights: Any,
    kind: str = "plain",
    draws: int | None = None,
    rng: Any = None,
) -> HypothesisTest:
    r"""Run the test with the highest weighted average power, in linear IV.

    The statistic is :math:`\log \psi_W(Q) - \log \psi_{2,W}(Q_T)`, the log likelihood
    ratio of the weighted alternative, and is compared with its law given
    :math:`Q_T`. Under a robust covariance Q is :math:`(S, \pm\sqrt{K r}, r)`.

    It takes one or two endogenous regressors. With two, :math:`\psi_W` holds the
    hypergeometric function :math:`{}_0F_1` of a matrix, and one of them alone is tested by
    projection.

    Parameters
    ----------
    null, alpha
        The null value and the level; see :meth:`test`.
    weights : array_like
        Rows ``(beta, lambda)`` or ``(beta, lambda, weight)``. Lambda is the
        concentration parameter, :math:`\pi'Z'Z\pi` over the first-stage error variance.
        For two regressors, beta is a pair in the model's order, and lambda a matrix whose
        entry (i, j) is :math:`\pi_i'Z'Z\pi_j` over the two errors' standard deviations.
        A dict, Series or DataFrame is read by its labels.
    kind : {"plain", "efficient", "unbiased"}, default "plain"
        ``plain`` takes the weights as given. ``efficient`` adds each point's mirror
        image, which makes the test two-sided and efficient under strong instruments.
        With two regressors it makes the test two-sided along each point's direction only.
        ``unbiased`` is the best locally unbiased test, for one regressor.
    draws, rng
        For two regressors, whose law is simulated, as in :meth:`cqlr_test`. With one the
        law is exact, whatever these are.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §4, §6 and §13.
    """
    return self.test(
        "wap", null, alpha=alpha, weights=weights, kind=kind, draws=draws, rng=rng
    )


def pois_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    against: Any,
    concentration: Any = None,
    alternative: str = "two-sided",
    draws: int | None = None,
    rng: Any = None,
) -> HypothesisTest:
    r"""Run the point optimal invariant similar test, in linear IV.

    The two-sided test is :meth:`wap_test` with ``kind="efficient"`` and all weight
    on one point, for one or two regressors. The one-sided statistic, for one, is

    .. math:: (Q_S + \delta Q_{ST} / \sqrt{Q_T} - k) / \sqrt{2k + \delta^2},
              \qquad \delta = 2 \sqrt{Q_T} \, d_{\beta^*} / c_{\beta^*}.

    Parameters
    ----------
    null, alpha
        The null value and the level; see :meth:`test`.
    against : float, sequence or dict
        The alternative value at which to aim the power. A sequence is in the model's order.
    concentration : float or matrix, optional
        The alternative's :math:`\lambda`, as in :meth:`wap_test`. The two-sided test
        needs it, and the one-sided test is optimal for all values.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        Whether the true value may lie on either side of the null, or on one.
    draws, rng
        For two regressors, whose law is simulated, as in :meth:`cqlr_test`. With one the
        law is exact, whatever these are.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §5, §6.2 and §13.
    """
    return self.test(
        "pois",
        null,
        alpha=alpha,
        against=against,
        concentration=concentration,
        alternative=alternative,
        draws=draws,
        rng=rng,
    )


def nonsimilar_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    against: float,
    concentration: float,
    alternative: str = "two-sided",
) -> HypothesisTest:
    r"""Run the point optimal invariant nonsimilar test, in linear IV with one regressor.

    .. math:: \log \frac{f(Q; \beta^*, \lambda^*)}
              {\int f(Q; \beta_0, \lambda) \, d\Lambda(\lambda)}

    is compared with its largest null quantile over :math:`\lambda`. The least favourable
    prior :math:`\Lambda` is solved for, and ``details`` has its points and weights. It depends
    on ``alpha``, and so does the p-value, which is never below 1e-12.

    The test holds its level at any strength, but has power only where the concentration is
    near the stated one. So it serves as a benchmark, and its sets are seldom of use.

    Parameters
    ----------
    null, alpha
        The null value and the level; see :meth:`test`.
    against : float
        The alternative value at which to aim the power. The mean that it gives S is held
        to a length from 0.02 to :math:`7 + 2 k^{1/4}`, beyond which power no longer changes.
    concentration : float
        The alternative's :math:`\lambda`, as in :meth:`wap_test`.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        The two-sided test aims at the alternative and its mirror image equally.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §7.
    """
    return self.test(
        "nonsimilar",
        null,
        alpha=alpha,
        against=against,
        concentration=concentration,
        alternative=alternative,
    )


def pstar_test(
    self: Testable, null: Null = 0, *, alpha: float = 0.05, kappa: float | None = None
) -> HypothesisTest:
    r"""Run the nonsimilar P* test, in linear IV.

    With :math:`B(x) = x^{-(k-2)/4} I_{(k-2)/2}(\sqrt x)` and
    :math:`\xi_\pm = Q_S \pm 2 Q_{ST} + Q_T`,

    .. math:: P^* = e^{-\kappa/2} \frac{B(\kappa \xi_+) + B(\kappa \xi_-)}
              {2 B(\kappa Q_T)}

    is compared with its largest quantile over the instruments' strength. The
    statistic is reported up to :math:`e^{700}`; ``details`` has its log.

    Parameters
    ----------
    null, alpha
        The null value and the level; see :meth:`test`.
    kappa : float, optional
        The tuning constant, from 0.01 to 100. The default is the paper's 2, 3.25 and
        4.25 at k = 2, 5 and 10, and is linear in log k between and beyond.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §8.2.
    """
    return self.test("pstar", null, alpha=alpha, kappa=kappa)

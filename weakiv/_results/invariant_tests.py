"""One method for each test of the invariant family, with its documentation."""

from typing import Any

from weakiv._results.hypothesis import HypothesisTest
from weakiv._results.named_tests import Null, Testable


def wap_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    weights: Any,
    kind: str = "plain",
) -> HypothesisTest:
    r"""Run the test with the highest weighted average power, in linear IV.

    The statistic is :math:`\log \psi_W(Q) - \log \psi_{2,W}(Q_T)`, the log likelihood
    ratio of the weighted alternative, and is compared with its law given
    :math:`Q_T`. Under a robust covariance Q is :math:`(S, \pm\sqrt{K r}, r)`.

    Parameters
    ----------
    null : float, sequence or dict, default 0
        The null value; see :meth:`test`.
    alpha : float, default 0.05
        The level.
    weights : array_like
        Rows ``(beta, lambda)`` or ``(beta, lambda, weight)``. Lambda is the
        concentration parameter, :math:`\pi'Z'Z\pi` over the first-stage error variance.
    kind : {"plain", "efficient", "unbiased"}, default "plain"
        ``plain`` takes the weights as given. ``efficient`` adds each point's mirror
        image, which makes the test two-sided and efficient under strong instruments.
        ``unbiased`` is the best locally unbiased test.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §4 and §6.
    """
    return self.test("wap", null, alpha=alpha, weights=weights, kind=kind)


def pois_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    against: Any,
    concentration: float | None = None,
    alternative: str = "two-sided",
) -> HypothesisTest:
    r"""Run the point optimal invariant similar test, in linear IV.

    The two-sided test is :meth:`wap_test` with ``kind="efficient"`` and all weight
    on one point. The one-sided statistic is

    .. math:: (Q_S + \delta Q_{ST} / \sqrt{Q_T} - k) / \sqrt{2k + \delta^2},
              \qquad \delta = 2 \sqrt{Q_T} \, d_{\beta^*} / c_{\beta^*}.

    Parameters
    ----------
    null : float, sequence or dict, default 0
        The null value; see :meth:`test`.
    alpha : float, default 0.05
        The level.
    against : float or sequence
        The alternative value at which to aim the power.
    concentration : float, optional
        The alternative's :math:`\lambda`, as in :meth:`wap_test`. The two-sided test
        needs it, and the one-sided test is optimal for all values.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        Whether the true value may lie on either side of the null, or on one.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant
    similar tests for instrumental variables regression. NBER TWP 299, §5 and §6.2.
    """
    return self.test(
        "pois",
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
    null : float, sequence or dict, default 0
        The null value; see :meth:`test`.
    alpha : float, default 0.05
        The level.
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

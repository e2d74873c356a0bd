"""The methods for the tests with many instruments, with their documentation."""

from weakiv._answers.hypothesis import HypothesisTest
from weakiv._results.methods.named_tests import Null, Testable


def jackknife_ar_test(
    self: Testable, null: Null = 0, *, alpha: float = 0.05, use_normal: bool = False
) -> HypothesisTest:
    r"""Run the jackknife AR test, for linear IV with many instruments.

    .. math:: AR = \frac{e'C e}{\sqrt{\hat V}}, \qquad C = P - M_W \Theta M_W, \qquad
              e = y - \beta_0 x

    P projects on the instruments given the controls, :math:`M_W` removes the controls, and the
    diagonal :math:`\Theta` makes the diagonal of C zero. So the test allows for many controls.
    :math:`\hat V` is a cross-fit variance. Large values reject, against
    :math:`(\chi^2_k - k) / \sqrt{2 k}`.

    It assumes that the effect is the same for all judges, and rejects every null if it is
    not. :meth:`jackknife_lm_test` does not assume that. With clusters it is Ligtenberg's test.

    Parameters
    ----------
    null, alpha
        The null value, as a number or a dict, and the level; see :meth:`test`.
    use_normal : bool, default False
        Use the normal law, as the papers do. It rejects too often with few instruments.

    Returns
    -------
    HypothesisTest
        Where :math:`\hat V` is not positive, the statistic is NaN and the p-value 1, with a
        warning.

    Raises
    ------
    UnavailableError
        With several regressors, HAC or two-way clusters, or with clusters and many controls.

    References
    ----------
    Mikusheva, A. and L. Sun (2022). Inference with many weak instruments. Review of Economic
    Studies 89, 2663-2686.

    Mikusheva, A. and L. Sun (2024). Weak identification with many instruments. Econometrics
    Journal 27, C1-C28.

    Ligtenberg, J. W. (2023). Inference in IV models with clustered dependence, many instruments
    and weak identification. arXiv 2306.08559.
    """
    return self.test("jackknife_ar", null, alpha=alpha, use_normal=use_normal)


def jackknife_lm_test(
    self: Testable, null: Null = 0, *, alpha: float = 0.05, variance: str = "plug-in"
) -> HypothesisTest:
    r"""Run the score test on UJIVE's moment, for linear IV with many instruments.

    .. math:: LM = (e'G x)^2 / \hat V \sim \chi^2_1, \qquad e = y - \beta_0 x

    G is UJIVE's matrix; see :meth:`IV.fit`. The null is imposed in :math:`\hat V`. The test allows
    for weak instruments, many controls, and effects that vary across judges. The parameter is
    then the average effect that UJIVE estimates.

    Parameters
    ----------
    null, alpha
        The null value, as a number or a dict, and the level; see :meth:`test`.
    variance : {"plug-in", "leave-three-out"}, default "plug-in"
        ``plug-in`` is UJIVE's own variance at the null. It errs on the safe side if the
        instruments are weak. ``leave-three-out`` is unbiased, and gives more power then. It needs
        independent rows, means that are linear in the controls and instruments, at least 4 rows
        for each judge, and strata of at most a few hundred judges; see :doc:`/judges`.

    Returns
    -------
    HypothesisTest
        Where the leave-three-out variance is below an eighth of the plug-in, or negative, the
        p-value is 1, with a warning.

    Raises
    ------
    UnavailableError
        With several regressors, HAC or two-way clusters, or if the variance does not exist.

    References
    ----------
    Goldsmith-Pinkham, P., P. Hull and M. Kolesár (2025). Leniency designs: an operator's manual.
    arXiv 2511.03572.

    Yap, L. (2024). Inference with many weak instruments and heterogeneity. arXiv 2408.11193.
    """
    return self.test("jackknife_lm", null, alpha=alpha, variance=variance)

"""One method for each test that uses the whole process, with its documentation."""

from collections.abc import Callable
from typing import Any

from weakiv._answers.hypothesis import HypothesisTest
from weakiv._inference.whole_process.user import ProcessDraws
from weakiv._results.methods.named_tests import Null, Testable


def pi_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    plug_in: str | None = None,
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "robust",
    first_alpha: float | None = None,
) -> HypothesisTest:
    r"""Run the plug-in minimax regret (PI) test.

    It is the test on :math:`K + a J`, with

    .. math:: a = \arg\min_a \max_{\theta^*} \left[\max_{\tilde a}
              \operatorname{power}(\tilde a, \theta^*)
              - \operatorname{power}(a, \theta^*)\right]

    solved for the data at hand, given an estimate of the mean of D. It keeps the
    power that the robust CLR test can lose. ``details`` has the ``weight`` and its
    ``max_regret``. The weight depends on ``alpha``, and so does the p-value.

    Parameters
    ----------
    null, alpha, nuisance, first_alpha
        The null value, the level and how other parameters are treated; see :meth:`test`.
    plug_in : {"positive_part", "mle", "krs", "raw"}, optional
        How to estimate the mean of D. The default is the positive part for linear
        IV with one endogenous regressor, and otherwise ``raw``, D itself. The others shrink
        D by an estimate of the noncentrality of r. With several parameters they shrink each
        canonical combination of its columns by its own r.
    draws : int, optional
        The number of draws, rounded up to a power of 2; by default 512.
    rng : int or numpy.random.Generator, optional
        The source of the draws. By default they are the same on every call.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly
    identified models, §6 and Appendix D.
    """
    return self.test(
        "pi",
        null,
        alpha=alpha,
        nuisance=nuisance,
        first_alpha=first_alpha,
        plug_in=plug_in,
        draws=draws,
        rng=rng,
    )


def mmru_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    mean_d: Any,
    draws: int | None = None,
    rng: Any = None,
) -> HypothesisTest:
    r"""Run the minimax regret unconditional (MMRU) test, for a stated mean of D.

    It is :meth:`pi_test` with :math:`\mu_D` stated instead of estimated, so that

    .. math:: a = \arg\min_a \sup_{m \in \mathcal{M}_D(\mu_D)}
              \left(\beta^u_{m, \mu_D} - E_{m, \mu_D}[\phi_a]\right).

    It holds its level whatever is stated, unless that was chosen by looking at the same data.

    Parameters
    ----------
    null, alpha
        The null value and the level; see :meth:`test`.
    mean_d : array_like of shape (k, p), or (k,) for one parameter
        The mean of D. A dict, Series or DataFrame is read by its labels, and an array in the
        order of ``first_stage.params``, where interactions come last. For linear IV it is
        in the units of the first stage's coefficients, which it equals under the null. For
        GMM it is :math:`\sqrt n` times the mean derivative of a row's moments, and for minimum
        distance the derivative of the distance.
    draws, rng
        As in :meth:`pi_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly
    identified models, §6.1 and §6.2.
    """
    return self.test("mmru", null, alpha=alpha, mean_d=mean_d, draws=draws, rng=rng)


def cqlr_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "robust",
    first_alpha: float | None = None,
) -> HypothesisTest:
    r"""Run the conditional quasi-likelihood ratio (CQLR) test.

    .. math:: QLR = S(\theta_0) - \inf_\theta S(\theta)

    is compared with its law given the part of the whole moment process that is
    independent of :math:`g(\theta_0)`. For homoskedastic IV it is the CLR test. A
    one-sided test takes the infimum on the alternative's side only.

    Parameters
    ----------
    null, alpha, nuisance, first_alpha
        The null value, the level and how other parameters are treated; see :meth:`test`.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        Whether the true value may lie on either side of the null, or on one.
    draws : int, optional
        The number of draws, rounded up to a power of 2. The default is 2048, or
        512 for several parameters.
    rng : int or numpy.random.Generator, optional
        The source of the draws. By default they are the same on every call.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, I. and A. Mikusheva (2016). Conditional inference with a functional
    nuisance parameter. Econometrica 84, 1571-1612, §3-4.
    """
    return self.test(
        "cqlr",
        null,
        alpha=alpha,
        nuisance=nuisance,
        first_alpha=first_alpha,
        alternative=alternative,
        draws=draws,
        rng=rng,
    )


def pqlr_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    against: Any,
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "robust",
    first_alpha: float | None = None,
) -> HypothesisTest:
    r"""Run the pointwise QLR test against one stated alternative.

    :math:`S(\theta_0) - S(\theta^*)` is compared with its conditional law, as in
    :meth:`cqlr_test`. It can have little power against other alternatives.

    Parameters
    ----------
    null, alpha, nuisance, first_alpha
        The null value, the level and how other parameters are treated; see :meth:`test`.
    against : float or sequence
        The alternative value at which to aim the power.
    draws, rng
        The number and the source of the draws, as in :meth:`cqlr_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, I. and A. Mikusheva (2016). Conditional inference with a functional
    nuisance parameter. Econometrica 84, 1571-1612, §3.4.
    """
    return self.test(
        "pqlr",
        null,
        alpha=alpha,
        nuisance=nuisance,
        first_alpha=first_alpha,
        against=against,
        draws=draws,
        rng=rng,
    )


def ecs_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    prior_scale: float = 1.0,
    prior: Any = None,
    mean_function: Callable[[Any, Any], Any] | None = None,
    alternative: str = "two-sided",
    tau: float | None = None,
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "robust",
    first_alpha: float | None = None,
) -> HypothesisTest:
    r"""Run the efficient conditionally similar (ECS) test.

    .. math:: S(\theta_0) + \frac{2}{b^2} \log \int e^{-b^2 S(\theta) / 2}
              \, w(d\theta), \qquad b^2 = \frac{\lambda^2}{1 + \lambda^2}

    is compared with its conditional law, as in :meth:`cqlr_test`. In linear models
    it maximises weighted average power among similar tests. There w has by default
    the density :math:`\sqrt{\operatorname{tr} \Sigma_D(\beta)}`, and the
    homoskedastic test is exact. In nonlinear models w is by default uniform on
    ``bounds``; the test is valid there, but only an analogue of the optimal one.
    The one-sided statistic is a signed log of :math:`\tau f_1 - (1 - \tau) f_0`,
    where each f averages the integrand over one side of the null.

    With ``mean_function`` it is instead the optimal test of Result 4 for any model. Let
    :math:`\gamma` stack the moments and their derivatives at the null, with covariance
    :math:`\Omega` and mean :math:`C^*(\theta, \delta)` for a nuisance :math:`\delta`. Then

    .. math:: \log \int \exp(\gamma' \Omega^{-1} C^* - C^{*\prime} \Omega^{-1} C^* / 2)
              \, p_1(d\theta, d\delta)

    is compared with its law given D. It holds its level even if :math:`C^*` is wrong. A prior
    under which :math:`C^*` is :math:`N(0, \Omega)` gives :meth:`ar_test` (Result 3).

    Parameters
    ----------
    null, alpha, nuisance, first_alpha
        The null value, the level and how other parameters are treated; see :meth:`test`.
    prior_scale : float, default 1
        :math:`\lambda^2`, the prior's scale for the strength of identification.
        Large values bring the test close to CQLR.
    prior : callable or scipy.stats distribution, optional
        The density of w, up to a constant. It gets a number, or for several
        parameters an array of them. With ``mean_function`` it is :math:`p_1`: a sampler
        ``prior(rng, size)`` or a distribution, from which 4,096 rows :math:`(\theta, \delta)`
        are drawn, or a tuple ``(points, weights)``.
    mean_function : callable, optional
        ``mean_function(points, null)`` takes the prior's M rows and returns :math:`C^*`, of shape
        (M, k (1 + p)): the means of the moments at the null, and then of their derivatives in
        each parameter. For GMM the moments are sums over :math:`\sqrt n`. For linear IV they are
        the instruments' coefficients in the reduced form, less those in the first stage times the
        null, in the order of ``first_stage.params``, where interactions come last.
        The test is two-sided, takes no ``prior_scale``, and by default has 512 draws.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        Whether the true value may lie on either side of the null, or on one.
    tau : float, optional
        For a one-sided test, the weight on the alternative's side; by default 0.5.
    draws, rng
        The number and the source of the draws, as in :meth:`cqlr_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Montiel Olea, J. L. Efficient conditionally similar-on-the-boundary tests,
    Results 2, 2*, 3 and 4.
    """
    options: dict[str, Any] = {
        "prior_scale": prior_scale,
        "alternative": alternative,
        "tau": tau,
    }
    if mean_function is not None:
        # That test refuses these, unless they are at their defaults.
        defaults = {"prior_scale": 1, "alternative": "two-sided", "tau": None}
        options = {name: x for name, x in options.items() if x != defaults[name]}
        options["mean_function"] = mean_function
    return self.test(
        "ecs",
        null,
        alpha=alpha,
        nuisance=nuisance,
        first_alpha=first_alpha,
        prior=prior,
        draws=draws,
        rng=rng,
        **options,
    )


def conditional_test(
    self: Testable,
    null: Null = 0,
    *,
    alpha: float = 0.05,
    statistic: Callable[[ProcessDraws], Any],
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "robust",
    first_alpha: float | None = None,
) -> HypothesisTest:
    r"""Run a test on your own statistic of the moment process.

    The statistic :math:`R(g)` is compared with its law given :math:`h(\theta) =
    g(\theta) - \Sigma(\theta, \theta_0) \Sigma(\theta_0, \theta_0)^{-1} g(\theta_0)`,
    so the test is valid however weak the identification.

    Parameters
    ----------
    null, alpha, nuisance, first_alpha
        The null value, the level and how other parameters are treated; see :meth:`test`.
    statistic : callable
        Takes a :class:`ProcessDraws` of B copies of the process, and returns B numbers
        that are large under the alternative. It must treat each copy alike.
    draws, rng
        The number and the source of the draws, as in :meth:`cqlr_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Andrews, I. and A. Mikusheva (2016). Conditional inference with a functional
    nuisance parameter. Econometrica 84, 1571-1612, §3.1.
    """
    return self.test(
        "conditional",
        null,
        alpha=alpha,
        nuisance=nuisance,
        first_alpha=first_alpha,
        statistic=statistic,
        draws=draws,
        rng=rng,
    )

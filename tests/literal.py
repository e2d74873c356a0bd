"""The papers' formulas, written out slowly and with no shared code."""

import numpy as np
from scipy import integrate, linalg, stats


def residualize(target, on):
    return target - on @ np.linalg.lstsq(on, target, rcond=None)[0]


def dependence(data, cov, n):
    """The n by n matrix of weights on products of scores."""
    lag = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    if cov == "cluster":
        return np.equal.outer(data.g.to_numpy(), data.g.to_numpy()) * 1.0
    if cov == "bartlett":
        return np.maximum(1 - lag / 4, 0)
    if cov == "parzen":
        x = lag / 6
        return np.where(
            x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3
        )
    if cov == "qs":
        x = np.maximum(lag, 0.5) / 2
        a = 6 * np.pi * x / 5
        return np.where(
            lag, 25 / (12 * np.pi**2 * x**2) * (np.sin(a) / a - np.cos(a)), 1
        )
    return np.eye(n)


def moments(data, cov, residuals="null", endogenous=("x",)):
    """Return R = Z'Y and the covariance of its stacked columns."""
    w = np.column_stack([np.ones(len(data)), data[["w1", "w2"]]])
    z = residualize(data.filter(regex="^z").to_numpy(), w)
    y = residualize(data[["y", *endogenous]].to_numpy(), w)
    n, df = len(y), len(y) - w.shape[1] - z.shape[1]
    errors = residualize(y, z)
    if cov == "nonrobust":
        return z.T @ y, np.kron(errors.T @ errors / df, z.T @ z)
    errors = y if residuals == "null" else errors
    scores = np.array([np.kron(e, row) for e, row in zip(errors, z, strict=True)])
    both = np.hstack([w, z])
    leverage = np.diag(both @ np.linalg.pinv(both))[:, None]
    scores /= (1 - leverage) ** {"HC2": 0.5, "HC3": 1}.get(cov, 0)
    groups = data.g.nunique()
    factor = {"HC1": n / df, "cluster": groups / (groups - 1) * (n - 1) / df}.get(
        cov, 1
    )
    return z.T @ y, factor * scores.T @ dependence(data, cov, n) @ scores


def limit(mean, cov, beta):
    """Andrews (2013), (6) and §3.2: g, D, Sigma_D and Sigma_theta_g."""
    k, width = mean.shape
    b = np.r_[1, -np.ravel(beta)]
    at_null, slope = np.kron(b, np.eye(k)), np.kron(np.eye(width)[1:], np.eye(k))
    root = linalg.inv(linalg.sqrtm(at_null @ cov @ at_null.T).real)
    both = np.kron(np.eye(width - 1), root)
    g = root @ mean @ b
    cross = both @ slope @ cov @ at_null.T @ root
    d = both @ mean[:, 1:].ravel("F") - cross @ g
    var_d = both @ slope @ cov @ slope.T @ both - cross @ cross.T
    return g, d.reshape(-1, k).T, var_d, cross


def statistics(mean, cov, beta):
    """Return S, K and r for one endogenous regressor."""
    g, d, var_d, _ = limit(mean, cov, beta)
    d = d[:, 0]
    return g @ g, (g @ d) ** 2 / (d @ d), d @ np.linalg.solve(var_d, d)


def mixture_tail(x, a, p, m):
    """P(chi2(p) + a chi2(m) > x), by adaptive integration over the first."""

    def integrand(root):
        return stats.chi.pdf(root, p) * stats.chi2.sf((x - root**2) / a, m)

    breaks = np.sqrt(np.maximum(x - a * np.array([m + 200, m + 30, m]), 0))
    inside = integrate.quad(
        integrand, 0, np.sqrt(x), points=breaks, epsabs=0, epsrel=1e-11, limit=200
    )
    return stats.chi2.sf(x, p) + inside[0]


def clr_pvalue(s, k_stat, r, k):
    """The integral of Andrews, Moreira and Stock (2007), over their S2."""
    lr = (s - r + np.sqrt((s + r) ** 2 - 4 * (s - k_stat) * r)) / 2

    def integrand(angle):
        bound = (r + lr) / (1 + r * np.sin(angle) ** 2 / lr)
        return stats.chi2.sf(bound, k) * np.cos(angle) ** (k - 2)

    total = integrate.quad(lambda angle: np.cos(angle) ** (k - 2), 0, np.pi / 2)[0]
    return integrate.quad(integrand, 0, np.pi / 2, epsabs=0, epsrel=1e-10)[0] / total


def ar_ends(mean, cov, critical):
    """The real eigenvalues of c Sigma(beta) - g(beta) g(beta)'."""
    k = len(mean)
    v = critical * cov - np.outer(mean.ravel("F"), mean.ravel("F"))
    eye, zero = np.eye(k), np.zeros((k, k))
    roots = linalg.eigvals(
        np.block([[zero, eye], [-v[:k, :k], v[:k, k:] + v[k:, :k]]]),
        np.block([[eye, zero], [zero, v[k:, k:]]]),
    )
    return np.sort(roots[roots.imag == 0].real)

"""The papers' formulas, written out slowly and with no shared code."""

import numpy as np
from scipy import integrate, linalg, optimize, special, stats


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


def redrawn_s(mean, cov, null, betas, draws=40_000):
    """Andrews and Mikusheva (3) and (4): S at the null and at betas, data in row 0."""
    k = len(mean)
    rows = [np.kron([1, -beta], np.eye(k)) for beta in (null, *betas)]
    g = [row @ mean.ravel("F") for row in rows]
    own = rows[0] @ cov @ rows[0].T
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(k), own, rng=0)
    xi = np.vstack([g[0], normals.random(2 ** int(np.log2(draws)))])
    out = []
    for row, moment in zip(rows, g, strict=True):
        slope = row @ cov @ rows[0].T @ np.linalg.inv(own)
        star = moment - slope @ g[0] + xi @ slope.T
        out.append(np.sum(star @ np.linalg.inv(row @ cov @ row.T) * star, axis=1))
    return out[0], np.column_stack(out[1:])


def share_above(values):
    """The p-value of row 0 among the other rows."""
    return np.mean(values[1:] >= values[0])


def ecs_prior(mean, cov, betas):
    return np.array([np.sqrt(np.trace(limit(mean, cov, beta)[2])) for beta in betas])


def pi_weight(mean, cov, null, shrink, alpha=0.05):
    """Andrews (2013), D.3, by brute force. Returns the weight and its regret."""
    k = len(mean)
    _, d, var_d, cross = limit(mean, cov, null)
    r = d[:, 0] @ np.linalg.solve(var_d, d[:, 0])
    mu = d[:, 0] * np.sqrt(shrink(r) / r)
    steps = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 20_000)[1:-1])
    means = (
        steps[:, None]
        * np.linalg.solve(np.eye(k) - steps[:, None, None] * cross, mu[None, :, None])[
            ..., 0
        ]
    )
    kept = [means[0] * 0]
    for m in means[np.linalg.norm(means, axis=1) < 8]:
        if np.linalg.norm(m - kept[-1]) > 0.3:
            kept.append(m)
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(2 * k), rng=0).random(2**15)
    drawn = mu + normals[:, :k] @ np.linalg.cholesky(var_d).T
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    weights = np.linspace(0, 1, 51)

    def statistics_at(m):
        # K's own normal is integrated out, or the noise would swamp the regrets.
        shift = drawn @ m
        j = (normals[:, k] + np.sqrt(np.maximum(m @ m - shift**2, 0))) ** 2
        return shift, j + np.sum(normals[:, k + 1 : -1] ** 2, axis=1)

    def power(m, a, critical):
        shift, j = statistics_at(m)
        room = np.sqrt(np.maximum(critical - a * j, 0))
        return np.mean(special.ndtr(shift - room) + special.ndtr(-shift - room))

    bounds = [
        optimize.brentq(lambda c, a=a: power(0 * mu, a, c) - alpha, 1, 50)
        for a in weights
    ]
    table = np.array(
        [[power(m, *x) for x in zip(weights, bounds, strict=True)] for m in kept]
    )
    regret = (table.max(axis=1, keepdims=True) - table).max(axis=0)
    return weights[regret.argmin()], regret.min()


def invariant_draws(s, k_stat, r, sign, k):
    """Q_S and Q_ST under the null given Q_T = r, with the data in row 0."""
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(k), rng=0).random(2**16)
    q_s = np.r_[s, np.sum(normals**2, axis=1)]
    return q_s, np.r_[sign * np.sqrt(k_stat), normals[:, 0]] * np.sqrt(r)


def c_and_d(omega, null, beta):
    """Andrews, Moreira and Stock (2.7)."""
    b0, a0, inverse = np.array([1, -null]), np.array([null, 1]), np.linalg.inv(omega)
    d = np.array([beta, 1]) @ inverse @ a0 / np.sqrt(a0 @ inverse @ a0)
    return (beta - null) / np.sqrt(b0 @ omega @ b0), d


def bessel_term(x, k):
    return x ** (-(k - 2) / 4) * special.iv((k - 2) / 2, np.sqrt(x))


def wap_ratio(q_s, q_st, q_t, k, omega, null, points):
    """Their Corollary 1, for rows (beta, lambda, weight)."""
    top = bottom = 0
    for beta, strength, weight in points:
        c, d = c_and_d(omega, null, beta)
        xi = c**2 * q_s + 2 * c * d * q_st + d**2 * q_t
        top += (
            weight
            * np.exp(-strength * (c**2 + d**2) / 2)
            * bessel_term(strength * xi, k)
        )
        bottom += (
            weight
            * np.exp(-strength * d**2 / 2)
            * bessel_term(strength * d**2 * q_t, k)
        )
    return top / bottom

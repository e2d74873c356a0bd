"""Judge designs, and the jackknife formulas written out with dense matrices."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg


def nested(seed, strata=8, sizes=(4, 6), strength=0.6, varying=0.0):
    """Judges within strata, with heteroskedastic errors of correlation 0.8 and an effect of 1.

    ``varying`` adds to the outcome a judge effect that is orthogonal to the first stage.
    """
    rng = np.random.default_rng(seed)
    judge = np.repeat(np.arange(strata * len(sizes)), np.tile(sizes, strata))
    stratum, place = np.divmod(judge, len(sizes))
    lenient = np.where(place == 0, 1.0, 0.0)
    lenient -= sizes[0] / sum(sizes)
    v, u = rng.normal(size=(2, len(judge))) * np.where(place == 0, 1.4, 0.7)
    x = strength * lenient + v
    y = x + varying * lenient * (-1) ** stratum + 0.8 * v + 0.6 * u
    return pd.DataFrame({"y": y, "x": x, "judge": judge, "stratum": stratum})


def shifts(seed, clusters=200, size=5, judges=40, controls=0, strength=0.0):
    """Judges who are assigned by shift, whose cases share a shock. The effect is 1."""
    rng = np.random.default_rng(seed)
    shift = np.repeat(np.arange(clusters), size)
    v, u = (
        rng.normal(size=(2, clusters))[:, shift] + rng.normal(size=(2, len(shift)))
    ) / 2**0.5
    judge = shift % judges
    x = strength * (judge % 2 - 0.5) + v
    data = {"y": x + 0.8 * v + 0.6 * u, "x": x, "judge": judge, "shift": shift}
    data |= {f"w{j}": rng.normal(size=clusters)[shift] for j in range(controls)}
    return pd.DataFrame(data)


def crossed(seed, n=150, judges=12, courts=5, days=30):
    """Judges who sit in all courts, with a continuous control, weights and days."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            name: rng.integers(count, size=n)
            for name, count in {"judge": judges, "court": courts, "day": days}.items()
        }
    )
    w, z, v, u = rng.normal(size=(4, n))
    x = 1 + 1.5 * np.sin(data.judge) + 0.3 * (w + z) + v
    y = 2 + x + data.court / 3 + w + (0.6 * v + u) * (1 + data.judge % 2)
    extra = {"weight": rng.uniform(0.5, 3, n), "count": rng.integers(1, 4, n)}
    return data.assign(y=y, x=x, w=w, z=z, **extra)


def dummies(*labels):
    return np.hstack([pd.get_dummies(x).to_numpy(float) for x in labels])


def projection(columns):
    basis = linalg.orth(columns, 1e-10)
    return basis @ basis.T


class Dense:
    """Every matrix in full. ``groups`` are clusters, and rows of leverage 1 must be gone."""

    def __init__(self, y, x, z, w, weights=None, groups=None):
        root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights))
        self.y, self.x = (root * np.asarray(v) for v in (y, x))
        self.eye, self.clustered = np.eye(len(y)), groups is not None
        self.groups = np.asarray(groups) if self.clustered else np.arange(len(y))
        self.same = self.groups[:, None] == self.groups
        self.summing = dummies(self.groups).T
        self.mw = self.eye - projection(root[:, None] * w)
        self.m = self.eye - projection(root[:, None] * np.column_stack([w, z]))
        self.p = self.mw - self.m
        inverse = np.linalg.pinv(self.m * self.same, 1e-9, hermitian=True)
        self.g = self.p - (self.p * self.same) @ inverse @ self.m

    def score(self, b):
        e = self.y - b * self.x
        s = self.g @ self.x * (self.mw @ e) + self.g.T @ e * (self.m @ self.x)
        return e @ self.g @ self.x, np.sum((self.summing @ s) ** 2)

    def ujive(self):
        slope = self.x @ self.g @ self.x
        beta = self.y @ self.g @ self.x / slope
        return beta, np.sqrt(self.score(beta)[1]) / abs(slope)

    def jive(self):
        y, x, own, r = (
            self.mw @ self.y,
            self.mw @ self.x,
            self.p * self.same,
            self.eye - self.p,
        )
        fit = (self.p - own) @ x
        if self.clustered:
            fit = np.linalg.solve(self.eye - own, fit)
        beta = fit @ y / (fit @ x)
        e = y - beta * x
        if self.clustered:
            variance = np.sum((self.summing @ (self.mw @ fit * e)) ** 2)
        else:
            weights = (self.p - own) ** 2 / (
                np.outer(np.diag(r), np.diag(r)) + self.p**2
            )
            a = r @ x * e
            variance = fit**2 @ (e * (r @ e) / np.diag(r)) + a @ weights @ a
        return beta, np.sqrt(variance) / abs(fit @ x)

    def ar(self, e, exact=True):
        if self.clustered:
            sums = self.summing * (self.mw @ e)
            q = sums @ self.p @ sums.T
            np.fill_diagonal(q, 0)
            return q.sum() / np.sqrt(2 * np.sum(q**2))
        theta = np.linalg.lstsq(self.mw**2, np.diag(self.p), rcond=1e-10)[0]
        c = self.p - self.mw * theta @ self.mw
        assert np.allclose(np.diag(c), 0)
        a, room = self.mw @ e * (self.m @ e), np.diag(self.m)
        weights = c**2 / (np.outer(room, room) + exact * self.m**2)
        return e @ c @ e / np.sqrt(2 * a @ weights @ a)

    def leave_three_out(self, b):
        """Return the five sums, one triple of rows at a time, and what the levels add."""
        g, m = self.g, self.m
        x, e = self.mw @ self.x, self.mw @ (self.y - b * self.x)
        left = m @ np.column_stack([e, x])
        without_levels = g @ x * e + g.T @ e * (m @ x)
        total = self.score(b)[1] - without_levels @ without_levels

        def r(i, *others):
            rows = list(dict.fromkeys([i, *others]))
            return np.linalg.solve(m[np.ix_(rows, rows)], left[rows])[0]

        for i, j, k in itertools.product(range(len(e)), repeat=3):
            if j != i and k != i:
                re, rx = r(i, j, k)
                total += g[i, j] * x[j] * g[i, k] * x[k] * e[i] * re
                total += 2 * g[i, j] * x[j] * g[k, i] * e[k] * e[i] * rx
                total += g[j, i] * e[j] * g[k, i] * e[k] * x[i] * rx
            if j != i and k != j:
                re, rx = r(j, i, k)
                share = (m[j, j] * m[i, k] - m[i, j] * m[j, k]) / (
                    m[i, i] * m[j, j] - m[i, j] ** 2
                )
                inner = (
                    g[j, i] ** 2 * x[i] * e[j] * re
                    + g[i, j] * g[j, i] * e[i] * e[j] * rx
                )
                total -= share * x[k] * inner
        return total

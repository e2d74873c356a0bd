"""Models in which a true value of ``b`` is tested beside another parameter of any strength."""

import numpy as np

import weakiv

# The concentration of the other parameter's first stage.
STRENGTHS = {"strong": 1000, "weak": 4, "unidentified": 0, "on a bound": 30}


def two_regressors(rng, own, other, rows=500):
    """Four instruments, of which three also scale an error each. Both coefficients are 0."""
    z = rng.normal(size=(rows, 4))
    correlations = [[1, 0.6, 0.4], [0.6, 1, 0.2], [0.4, 0.2, 1]]
    errors = rng.multivariate_normal(np.zeros(3), correlations, rows) * np.exp(
        z[:, :3] / 3
    )
    first = np.array([[1, 1, 1, 1], [1, -1, 1, -1]]).T * np.sqrt(
        np.array([own, other]) / 4 / rows
    )
    b, x = (z @ first + errors[:, 1:]).T
    return {"y": errors[:, 0], "b": b, "x": x} | {f"z{j}": z[:, j] for j in range(4)}


def linear(rng, kind):
    data = two_regressors(rng, 100, STRENGTHS[kind])
    if kind == "on a bound":
        data["w"] = data.pop("b")
        bounds = {"b": (-2, 2), "c": (0, 3)}
        formula = "y - b * w - c * x ~ 0 + z0 + z1 + z2 + z3"
        return weakiv.GMM.from_formula(formula, data, bounds).fit()
    model = weakiv.IV.from_formula("y ~ [b + x ~ z0 + z1 + z2 + z3]", data)
    return model.fit(cov_type="HC0")


def euler(rng, kind, rows=300):
    """The log discount factor b beside risk aversion, which is 2."""
    z, (growth, own) = rng.normal(size=(3, rows)), rng.normal(size=(2, rows))
    growth_rate = 0.02 + 0.02 * (np.sqrt(STRENGTHS[kind] / rows) * z[0] + growth)
    surprise = 0.05 * (0.6 * growth + 0.8 * own)
    returns = np.exp(2 * growth_rate + surprise - 0.05**2 / 2)
    data = {"R": returns, "c": np.exp(growth_rate), "z0": z[0], "z1": z[1], "z2": z[2]}
    bounds = {"b": (-0.3, 0.3), "gamma": (2 if kind == "on a bound" else -6, 20)}
    formula = "exp(b) * R * c**(-gamma) - 1 ~ z0 + z1 + z2"
    return weakiv.GMM.from_formula(formula, data, bounds).fit()


def count(rng, kind, rows=300):
    """IV Poisson with an intercept, and two endogenous regressors whose slopes are 0."""
    z, (u, v, w) = rng.normal(size=(4, rows)), rng.normal(size=(3, rows))
    other = np.sqrt(STRENGTHS[kind] / 2 / rows) * (z[2] + z[3]) + 0.6 * u + 0.8 * w
    data = {"x1": (z[0] + z[1] + u + v) / 2, "x2": other / other.std()}
    data |= {"y": rng.poisson(np.exp(1 + 0.3 * u))} | {f"z{j}": z[j] for j in range(4)}
    bounds = {"b": (-1, 1), "g": (0 if kind == "on a bound" else -1, 1)}
    formula = "y * exp(-(b * x1 + g * x2 + xb(1))) - 1 ~ z0 + z1 + z2 + z3"
    return weakiv.GMM.from_formula(formula, data, bounds).fit()


MODELS = {"Linear IV": linear, "Euler equation": euler, "IV Poisson": count}


def rejects(res, test):
    """Tell whether the refined 5% test rejects b = 0, by the quick search that sets use."""
    question = res._questions.pose(test, ["b"], 0.05, "refined", {})
    pvalue = question.test.over(question.process, np.zeros((1, 1)), screen=True).item()
    assert not np.isnan(pvalue)
    return pvalue < 0.05

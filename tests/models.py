"""Simulated models shared by the tests, and the optimality conditions of a fit."""

import numpy as np
import statsmodels.api as sm

from .helpers import assert_optimal

F, L = sm.families, sm.families.links

FAMILIES = {
    "gaussian": F.Gaussian,
    "gaussian-log": lambda: F.Gaussian(L.Log()),
    "gaussian-inverse": lambda: F.Gaussian(L.InversePower()),
    "poisson": F.Poisson,
    "poisson-identity": lambda: F.Poisson(L.Identity()),
    "poisson-sqrt": lambda: F.Poisson(L.Sqrt()),
    "logit": F.Binomial,
    "probit": lambda: F.Binomial(L.Probit()),
    "cloglog": lambda: F.Binomial(L.CLogLog()),
    "loglog": lambda: F.Binomial(L.LogLog()),
    "cauchy": lambda: F.Binomial(L.Cauchy()),
    "log-binomial": lambda: F.Binomial(L.Log()),
    "logc-binomial": lambda: F.Binomial(L.LogC()),
    "identity-binomial": lambda: F.Binomial(L.Identity()),
    "gamma": F.Gamma,
    "gamma-log": lambda: F.Gamma(L.Log()),
    "gamma-identity": lambda: F.Gamma(L.Identity()),
    "inverse-gaussian": F.InverseGaussian,
    "inverse-gaussian-log": lambda: F.InverseGaussian(L.Log()),
    "negative-binomial": lambda: F.NegativeBinomial(alpha=0.3),
    "negative-binomial-canonical": lambda: F.NegativeBinomial(L.NegativeBinomial(0.3), alpha=0.3),
    "tweedie": lambda: F.Tweedie(var_power=1.5),
    "tweedie-power": lambda: F.Tweedie(L.Power(0.3), var_power=1.3),
}


def simulate(name, rng, n=200, p=4):
    """Return a family, a response and a design with an intercept; all means are well inside."""
    family = FAMILIES[name]()
    X = np.column_stack([np.ones(n), rng.uniform(-1, 1, (n, p - 1))])
    binomial = isinstance(family, F.Binomial)
    low, high = family.link(np.array([0.25, 0.6] if binomial else [3.0, 6.0]))
    slopes = rng.uniform(-1, 1, p - 1)
    mean = family.link.inverse(
        (low + high) / 2 + X[:, 1:] @ slopes * (high - low) / 2 / np.abs(slopes).sum()
    )
    if binomial:
        y = rng.binomial(1, mean)
    elif isinstance(family, F.Gaussian):
        y = mean + 0.5 * rng.normal(size=n)
    elif isinstance(family, F.Gamma | F.InverseGaussian):
        y = rng.gamma(10, mean / 10)
    else:
        y = rng.poisson(mean)
    return family, y.astype(float), X


def steps(width, first=1):
    """Return the rows that make the coefficients from `first` on increase."""
    return np.diff(np.eye(width)[first:], axis=0)


def assert_fit_is_optimal(results, y, X, family, offset=0.0, weights=1.0, tol=1e-6):
    """Check the optimality conditions with a score from the family's own functions."""
    params = np.asarray(results.params)
    eta = X @ params + offset
    mean, slope = family.link.inverse(eta), family.link.inverse_deriv(eta)
    ratio = weights * slope / family.variance(mean)
    # In these units a coefficient's standard error is about 1, as is the score's.
    noise = np.sqrt(np.mean(weights * (y - mean) ** 2 / family.variance(mean))) or 1.0
    size = np.sqrt((ratio * slope) @ X**2)
    size[size == 0] = 1.0
    gradient = -(ratio * (y - mean)) @ X / size / noise
    assert results.converged
    C = results.Cmat * noise / size
    assert_optimal(params * size / noise, gradient, C, results.lb, results.ub, tol)

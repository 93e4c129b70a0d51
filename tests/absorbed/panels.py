"""A small panel, and its fits with absorbed factors and with indicators."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls

F = sm.families


def panel(count=400, sizes=(12, 5, 3), seed=0):
    """Return factors a, b and c, covariates, and a response for each kind of family."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(size, size=count) for name, size in zip("abc", sizes)})
    effects = 0.3 * rng.normal(size=sizes[0])[data.a] + 0.1 * data.b
    data["x"] = rng.normal(size=count) + effects
    data["z"] = rng.normal(size=count)
    data["dose"] = rng.integers(4, size=count)
    data["w"] = rng.uniform(0.5, 2, count)
    data["f"] = rng.integers(1, 4, count)
    data["o"] = rng.normal(0, 0.02, count)
    data["cluster"] = rng.integers(40, size=count)
    mean = np.exp(effects + 0.3 * data.x - 0.1 * data.z)
    data["normal"] = np.log(mean) + rng.normal(size=count)
    data["count"] = rng.poisson(2 * mean)
    data["spread"] = rng.poisson(2 * mean * rng.gamma(2, 0.5, count))
    data["binary"] = 1.0 * (rng.random(count) < mean / (1 + mean))
    data["size"] = rng.gamma(8, mean / 8)
    data["cost"] = rng.gamma(2 * rng.poisson(mean), 0.5)
    return data


def both(formula, data, absorb, fit=None, **stated):
    """Return the fit that absorbs some factors, and the one with their indicators."""
    factors = [absorb] if isinstance(absorb, str) else absorb
    indicators = " + ".join(f"C({name})" for name in factors)
    absorbed = cirls.glm(formula, data, absorb=absorb, **stated).fit(**(fit or {}))
    return absorbed, cirls.glm(f"{formula} + {indicators}", data, **stated).fit(**(fit or {}))


def assert_same_fit(absorbed, indicators, rtol=1e-6):
    names = absorbed.params.index
    assert absorbed.converged
    assert_allclose(absorbed.params, indicators.params[names], rtol, atol=1e-8)
    for name in ("deviance", "df_resid", "df_model", "scale", "nobs", "pearson_chi2"):
        assert_allclose(getattr(absorbed, name), getattr(indicators, name), rtol, err_msg=name)
    assert_allclose(absorbed.conf_int(), indicators.conf_int().loc[names], 10 * rtol, atol=1e-7)
    assert_allclose(absorbed.fittedvalues, indicators.fittedvalues, rtol, atol=1e-8)

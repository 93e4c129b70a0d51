"""Intervals and tests allow for the choice of a penalty's weight; standard errors do not."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import cirls_py as cirls

from ..helpers import penalty_matrix

X_AT = np.linspace(0, 1, 200)
CURVES = {"line": lambda x: x, "sigmoid": lambda x: 3 * special.expit(12 * (x - 0.5))}


def sample(curve="sigmoid", seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": X_AT, "y": CURVES[curve](X_AT) + rng.normal(size=len(X_AT))})


def smooth(data, lam, **keywords):
    return cirls.glm("y ~ bs(x, df=8)", data, penalty=cirls.roughness("x", lam), **keywords)


def lower_limit(X, y, S, scale):
    """Find the weight's limit from the restricted likelihood of the Gaussian mixed model."""
    rank = np.linalg.matrix_rank(S)

    def criterion(rho):
        precision = X.T @ X + np.exp(rho) * S
        rest = y @ y - y @ X @ np.linalg.solve(precision, X.T @ y)
        fit = rest / scale if scale else (len(y) - len(S) + rank) * np.log(rest)
        return fit + np.linalg.slogdet(precision)[1] - rank * rho

    best = optimize.minimize_scalar(criterion, bounds=(-12, 12), method="bounded")
    rise = stats.chi2.ppf(0.9, 1)
    return np.exp(optimize.brentq(lambda rho: criterion(rho) - best.fun - rise, -20, best.x))


@pytest.mark.parametrize("scale", [1.0, None])
@pytest.mark.parametrize("lam", ["reml", None])
@pytest.mark.parametrize("curve", CURVES)
def test_intervals_take_the_weight_at_its_lower_limit(curve, lam, scale):
    data = sample(curve)
    results = smooth(data, lam).fit(scale=scale)
    X = results.model.exog
    S = penalty_matrix("y ~ bs(x, df=8)", data, cirls.roughness("x", 1.0))
    low = min(lower_limit(X, data.y.to_numpy(), S, scale), results.lam["x"])
    own, wide = (results.scale * np.linalg.inv(X.T @ X + w * S) for w in (results.lam["x"], low))
    sd = np.sqrt(wide.diagonal())
    reach = (results.conf_int().T - results.params).T
    assert_allclose(reach, np.outer(sd, [-1, 1]) * stats.norm.ppf(0.975), 1e-3)
    assert_allclose(results.tvalues, results.params / sd, 1e-3)
    assert_allclose(results.cov_params(), own, 1e-6, 1e-9)
    prediction, sd = results.get_prediction(), np.einsum("ij,jk,ik->i", X, wide, X) ** 0.5
    assert_allclose(prediction.t_test(0.5)[0], (prediction.predicted - 0.5) / sd, 1e-3)
    assert "allow for the choice of lam" in str(results.summary())


def test_a_given_weight_is_known():
    results = smooth(sample(), 0.1).fit()
    assert_allclose(results.tvalues, results.params / results.bse)
    assert "choice of lam" not in str(results.summary())


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("shape", ["inc", "cvx"])
def test_refits_agree_with_the_profile_for_a_gaussian_model(curve, shape):
    results = smooth(sample(curve, 1), "reml", constraints=cirls.shape("x", shape)).fit(scale=1.0)
    prediction = results.get_prediction(pd.DataFrame({"x": [0.1, 0.5, 0.9]}))
    assert_allclose(prediction.conf_int("likelihood"), prediction.conf_int("profile"), atol=1e-3)


def test_each_weight_has_its_own_limit():
    rng = np.random.default_rng(2)
    data = sample().assign(g=np.arange(200) % 10, z=rng.random(200))
    data["y"] += rng.normal(0, 0.5, 10)[data.g]

    def widths(*lams):
        penalty = [
            cirls.roughness("z", 0),
            cirls.roughness("x", lams[0]),
            cirls.ridge("g", lams[1]),
        ]
        results = cirls.glm("y ~ bs(z, df=4) + bs(x, df=8) + C(g)", data, penalty=penalty).fit()
        tables = [results.effect(name) for name in "xg"]
        return results.lam, np.array([(table.upper - table.lower).mean() for table in tables])

    lam, both = widths("reml", "reml")
    known, one = widths(lam["x"], lam["g"])[1], widths("reml", lam["g"])[1]
    assert (both > 1.03 * known).all()
    assert_allclose(one, [both[0], known[1]], 5e-3)


def test_bands_cover_a_curve_that_is_hard_to_tell_from_a_line():
    rng, x = np.random.default_rng(3), np.linspace(0, 1, 500)
    truth, rising = special.expit(12 * (x - 0.5)), cirls.shape("x", "inc")
    covered = []
    for _ in range(40):
        data = pd.DataFrame({"x": x, "y": truth + rng.normal(size=500)})
        chosen = smooth(data, "reml", constraints=rising).fit()
        known = smooth(data, chosen.lam["x"], constraints=rising).fit()
        ends = np.array([fit.get_prediction(data[::25]).conf_int() for fit in (chosen, known)])
        covered.append((ends[..., 0] <= truth[::25]) & (truth[::25] <= ends[..., 1]))
    with_allowance, without = np.mean(covered, axis=(0, 2))
    assert with_allowance > max(without + 0.07, 0.87)  # its standard error is 0.02


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_saved_results_keep_the_allowance(cov_type):
    data = sample().assign(y=np.random.default_rng(4).poisson(np.exp(X_AT**2 + 1)))
    words = {"family": sm.families.Poisson(), "constraints": cirls.shape("x", "inc")}
    results, small = (smooth(data, "reml", **words).fit(cov_type=cov_type) for _ in range(2))
    small.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(small)).conf_int(), results.conf_int())
    known = smooth(data, results.lam["x"], **words).fit(cov_type=cov_type)
    assert np.diff(results.conf_int()).sum() > 1.05 * np.diff(known.conf_int()).sum()

"""The estimated power, against mgcv's stored answers and statsmodels."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import cirls_py as cirls
from cirls_py.sklearn import ConstrainedGLMRegressor

from ..models import F

MGCV = json.loads((Path(__file__).parents[1] / "reference" / "tweedie.json").read_text())
DATA = pd.DataFrame(MGCV["data"])
PREMIUM_POWER = MGCV["cases"][-1]["power"]


def fit(formula="premium ~ x", data=DATA, var_weights="years", **options):
    model = cirls.glm(formula, data, family=cirls.Tweedie(), var_weights=var_weights, **options)
    return model.fit()


@pytest.mark.parametrize("case", MGCV["cases"])
def test_equals_mgcv(case):
    results = fit(f"{case['response']} ~ x", **({"var_weights": None} | case["weights"]))
    assert results.converged
    assert results.family.var_power == pytest.approx(case["power"], abs=1e-4)
    assert_allclose(results.params, case["params"], 1e-4)


def test_under_a_penalty_equals_mgcv_by_reml():
    knots = np.linspace(DATA.x.min(), DATA.x.max(), 8)[1:-1].tolist()
    penalty = cirls.roughness("x", lam="reml")
    results = fit(f"y15 ~ 0 + cr(x, knots={knots})", var_weights=None, penalty=penalty)
    assert results.family.var_power == pytest.approx(MGCV["smooth"]["power"], abs=1e-3)
    assert "restricted maximum likelihood" in str(results.summary())


def test_the_density_equals_mgcv():
    for row in pd.DataFrame(MGCV["densities"]).itertuples():
        ours = cirls.Tweedie()._at(row.p).loglike_obs(row.y, row.mu, scale=row.phi)
        assert ours[0] == pytest.approx(row.log_density, rel=1e-8, abs=1e-8)


def test_under_a_binding_constraint_it_is_the_joint_maximum():
    def loss(point):
        family = F.Tweedie(var_power=point[0])
        mean = np.exp(point[2] + 0.3 * DATA.x.values)
        return -family.loglike(DATA.premium.values, mean, DATA.years.values, scale=point[1])

    best = optimize.minimize(loss, [1.4, 15, 4], method="Nelder-Mead", tol=1e-6)
    results = fit(constraints="x <= 0.3")
    assert_allclose([results.family.var_power, results.params.iloc[0]], best.x[[0, 2]], 1e-5)
    assert results.uncons().family.var_power == pytest.approx(PREMIUM_POWER, abs=1e-4)


def test_the_results_are_statsmodels_at_that_power_and_can_be_saved():
    ours = pickle.loads(pickle.dumps(fit()))
    family = F.Tweedie(var_power=ours.family.var_power)
    theirs = sm.GLM.from_formula("premium ~ x", DATA, family=family, var_weights=DATA.years).fit()
    assert_allclose(ours.bse, theirs.bse, 1e-5)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic + 2], 1e-7)
    ours.remove_data()
    assert f"var_power = {family.var_power:.4g}" in str(pickle.loads(pickle.dumps(ours)).summary())


def test_units_and_rows_without_weight_do_not_matter():
    other = DATA.assign(premium=DATA.premium * 1e6, years=DATA.years * 365)
    other = pd.concat([other, DATA.assign(years=0.0)], ignore_index=True)
    assert fit(data=other).family.var_power == pytest.approx(PREMIUM_POWER, abs=1e-4)


def test_in_an_estimator_and_on_dask():
    family = cirls.Tweedie()
    estimator = ConstrainedGLMRegressor(family=family).fit(DATA[["x"]], DATA.premium, DATA.years)
    parts = dd.from_pandas(DATA.assign(const=1.0), 2)
    spread = cirls.distributed.fit(
        parts.premium, parts[["const", "x"]], family=family, var_weights=parts.years
    )
    assert family.var_power is None
    for results in (estimator.results_, spread):
        assert results.family.var_power == pytest.approx(PREMIUM_POWER, abs=1e-4)


def test_a_power_at_a_limit_gets_a_warning():
    rng = np.random.default_rng(0)
    data = DATA.assign(n=rng.poisson(2, len(DATA)), size=rng.lognormal(DATA.x, 1.5))
    with pytest.warns(UserWarning, match="lower limit of 1.01"):
        fit("n ~ x", data, None)
    with pytest.warns(UserWarning, match="upper limit of 1.99"):
        fit("size ~ x", data, None)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="must be non-negative"):
        fit("I(premium - 1) ~ x")
    with pytest.raises(ValueError, match="no var_power until"):
        sm.GLM(DATA.y15, DATA.x, family=cirls.Tweedie()).fit()
    with pytest.raises(NotImplementedError, match=r"Tweedie\(var_power=...\)"):
        cirls.glm("y15 ~ x", DATA, family=cirls.Tweedie()).fit(method="newton")


def test_estimate_tweedie_power():
    family = F.Tweedie(var_power=1.5)
    premiums = cirls.glm("premium ~ x", DATA, family=family, var_weights="years").fit()
    estimate = premiums.model.estimate_tweedie_power
    assert estimate(premiums.mu) == pytest.approx(PREMIUM_POWER, abs=1e-3)
    with pytest.raises(ValueError, match="no power between 3 and 5"):
        estimate(premiums.mu, low=3)
    with pytest.raises(ValueError, match="positive fitted mean for each of the 400"):
        estimate(premiums.mu[:5])

    plain = cirls.glm("y15 ~ x", DATA, family=family).fit()
    theirs = sm.GLM.from_formula("y15 ~ x", DATA, family=family).estimate_tweedie_power(plain.mu)
    assert plain.model.estimate_tweedie_power(plain.mu) == pytest.approx(theirs)


def test_estimate_tweedie_power_of_weighted_averages_without_zeros():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 8, 4000)
    claims = rng.integers(1, 20, len(x))
    data = {"x": x, "claims": claims, "y": rng.gamma(claims, np.exp(x) / claims)}
    results = cirls.glm("y ~ x", data, family=F.Tweedie(var_power=2), var_weights="claims").fit()
    assert results.model.estimate_tweedie_power(results.mu) == pytest.approx(2, abs=0.04)

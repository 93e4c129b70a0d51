"""`get_margeff`, against statsmodels' and against the coefficients' own tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cirls_py as cirls

from ..models import simulate

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.random(400), "z": RNG.random(400), "g": RNG.integers(0, 4, 400)})
DATA["y"] = np.sqrt(DATA.x) + RNG.normal(0, 0.1, 400)
DATA["n"] = RNG.poisson(np.exp(DATA.x + DATA.g / 4))

OPTIONS = [
    {"method": "dyex"},
    {"method": "eyex", "at": "median", "atexog": {2: 1.0}},
    {"method": "eydx", "dummy": True, "count": True},
    {"at": "mean", "dummy": True},
    {"at": "zero"},
    {"atexog": {1: 1.0, 3: 2.5}, "count": True},
    {"atexog": np.array([[1.0, 0, 2, 2], [1, 1, 3, 2]])},
    {"at": "all", "dummy": True, "count": True},
    {"at": "all", "method": "eyex"},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", ["logit", "gamma"])
def test_every_option_is_statsmodels(name, options):
    family, y, X = simulate(name, np.random.default_rng(0))
    X[:, 1] = X[:, 1] > 0
    X[:, 2] = np.round(2 * np.abs(X[:, 2]))
    X[:, 3] += 2
    ours = cirls.ConstrainedGLM(y, X, family).fit().get_margeff(**options)
    theirs = sm.GLM(y, X, family).fit(tol=1e-13).get_margeff(**options)
    assert_allclose(ours.margeff, theirs.margeff, 1e-6)
    if options.get("at") != "all":
        pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5)
        assert str(ours.summary().tables[1]) == str(theirs.summary().tables[1])


def test_factors_are_statsmodels():
    family = sm.families.Poisson()
    ours = cirls.glm("n ~ C(g) + np.log(x)", DATA, family=family).fit().get_margeff(dummy=True)
    theirs = smf.glm("n ~ C(g) + np.log(x)", DATA, family=family).fit().get_margeff(dummy=True)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5)


def test_under_the_identity_the_tests_are_the_coefficients():
    results = cirls.glm("y ~ bs(x, df=6)", DATA, constraints=cirls.shape("x", "inc", "ccv")).fit()
    with pytest.warns(UserWarning, match="marginal_effect"):
        margins = results.get_margeff()
    assert np.isfinite(margins.tvalues).all()
    assert_allclose(margins.tvalues, results.tvalues[1:])
    assert_allclose(margins.conf_int(), results.conf_int()[1:])


def test_a_tangent_that_cannot_reach_zero_gets_its_coefficients_test():
    model = cirls.glm("n ~ x - 1", DATA, family=sm.families.Poisson(), constraints="0 <= x <= 9")
    assert np.isfinite(model.fit().get_margeff("mean", "eydx").tvalues).all()
    model = cirls.glm("n ~ I(-x) - 1", DATA, family=sm.families.Poisson(), Cmat=[-1])
    assert np.isfinite(model.fit().get_margeff().tvalues).all()


@pytest.mark.parametrize("terms", ["ns(x, 3)", "x + I(x**2)", "x * z", "crossbasis(x, 2)"])
def test_columns_that_move_together_are_announced(terms):
    with pytest.warns(UserWarning, match=r"not the effects of x.*marginal_effect\('x'\)"):
        cirls.glm(f"y ~ {terms}", DATA).fit().get_margeff()

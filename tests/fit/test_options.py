"""Options of statsmodels' `fit` that are rarely used."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls

from ..models import simulate, steps
from .test_statsmodels import converged

FAMILY, Y, X = simulate("probit", np.random.default_rng(0))
EXTRAS = {"offset": np.linspace(0, 0.2, 200), "freq_weights": np.arange(200) % 3 + 1}


def test_attach_wls_gives_statsmodels_last_regression():
    ours = cirls.ConstrainedGLM(Y, X, FAMILY, **EXTRAS).fit(attach_wls=True)
    theirs = converged(sm.GLM(Y, X, FAMILY, **EXTRAS), attach_wls=True)
    for name in ("params", "bse", "rsquared", "wresid"):
        assert_allclose(getattr(ours.results_wls, name), getattr(theirs.results_wls, name), 1e-6)
    ours.remove_data()
    assert not hasattr(ours, "results_wls")


def test_attach_wls_keeps_the_constraints_and_the_penalty():
    model = cirls.ConstrainedGLM(Y, X, FAMILY, **EXTRAS, Cmat=steps(4), penalty=np.eye(4))
    results = model.fit(attach_wls=True)
    assert len(results.active_cons) and not hasattr(model.fit(), "results_wls")
    assert_allclose(results.results_wls.params, results.params, 1e-6)


@pytest.mark.parametrize("number", [np.array, np.float32])
def test_numbers_may_be_zero_dimensional(number):
    options = {"scale": number(2.5), "tol": number(1e-9), "maxiter": number(50)}
    ours = cirls.ConstrainedGLM(Y, X, FAMILY).fit(**options)
    assert_allclose(ours.bse, converged(sm.GLM(Y, X, FAMILY), scale=number(2.5)).bse, 1e-6)

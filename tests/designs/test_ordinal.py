"""The cumulative link model against R's ordinal and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import cirls_py as cirls

from .cases import DATA, GRADES, NEW, R, assert_matches_r, assert_maximises

FORMULA = "grade ~ g + x + z"


@pytest.mark.parametrize("case", R["clm"], ids=lambda case: f"{case['distr']}-{case['kind']}")
def test_agrees_with_clm(case):
    offset = None if case["kind"] == "plain" else "o"
    results = cirls.ordinal(FORMULA, DATA, distr=case["distr"], offset=offset).fit()
    assert_matches_r(results, case)
    assert_allclose(results.aic, case["aic"])
    assert results.params.index[-3:].tolist() == ["none/low", "low/medium", "medium/high"]
    chances = results.predict(NEW, offset=offset)
    assert_allclose(chances, case["probabilities"], atol=1e-7)
    assert chances.columns.tolist() == GRADES


@pytest.mark.parametrize("distr", ["logit", "probit"])
def test_is_optimal_by_statsmodels_likelihood(distr):
    stated = [cirls.shape("g", "dec"), "x <= 0.2"]
    model = cirls.ordinal(FORMULA, DATA, distr=distr, constraints=stated)
    theirs = OrderedModel(DATA["grade"], model.exog, distr=distr)

    def loglike(params):
        """statsmodels holds the first threshold, and the logarithms of the steps."""
        return theirs.loglike(np.r_[params[:-2], np.log(np.diff(params[-3:]))])

    results = model.fit()
    assert_maximises(results, lambda params: approx_fprime(params, loglike, centered=True))
    assert_allclose(results.llf, loglike(results.params.to_numpy()))


def test_two_levels_are_a_logistic_regression_with_its_clustered_covariance():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["id"]}}
    results = cirls.ordinal("case ~ x + z", DATA).fit(**options)
    theirs = sm.Logit(DATA["case"], DATA[["x", "z"]].assign(cut=-1.0)).fit(disp=0, **options)
    assert results.params.index.tolist() == ["x", "z", "0/1"]
    assert_allclose(results.params, theirs.params, atol=1e-8)
    assert_allclose(results.cov_params(), theirs.cov_params(), atol=1e-8)


def test_thresholds_alone_give_the_shares_and_can_be_constrained():
    results = cirls.ordinal("grade ~ 1", DATA).fit()
    assert_allclose(results.predict(NEW).iloc[0], DATA["grade"].value_counts(True)[GRADES])
    stated = "low/medium - none/low = medium/high - low/medium"
    even = cirls.ordinal("grade ~ x", DATA, constraints=stated).fit()
    assert_allclose(np.diff(even.params.iloc[1:], 2), 0, atol=1e-10)


@pytest.mark.parametrize("stated", ["x >= 40", "none/low >= 5", "medium/high <= -6"])
def test_constraints_far_from_the_data_keep_the_thresholds_in_order(stated):
    model = cirls.ordinal(FORMULA, DATA, constraints=stated)
    results = model.fit()
    assert (np.diff(results.params.iloc[-3:]) > 0).all()
    assert_maximises(results, lambda params: approx_fprime(params, model.loglike, centered=True))


def test_thresholds_constrained_out_of_order_are_refused():
    with pytest.raises(cirls.InfeasibleError, match="thresholds"):
        cirls.ordinal(FORMULA, DATA, constraints="none/low >= low/medium + 1").fit()


def test_a_level_with_only_the_lowest_outcome_is_separation_with_a_finite_limit():
    data = DATA.assign(grade=DATA["grade"].where(DATA["g"] != "c", "none"))
    with pytest.warns(PerfectSeparationWarning, match=r"g\[T.c\]"):
        results = cirls.ordinal("grade ~ g", data).fit()
    lower, upper = results.conf_int().loc["g[T.c]"]
    at_limit = cirls.ordinal("grade ~ g", data, constraints=f"g[T.c] = {upper}").fit()
    assert lower == -np.inf
    assert_allclose(2 * (results.llf - at_limit.llf), 3.8415, atol=1e-2)


@pytest.mark.parametrize(
    ("grade", "message"),
    [
        (DATA["grade"].astype(str), "has no order.*ordered=True"),
        (DATA["grade"].cat.as_unordered(), "has no order.*ordered=True"),
        (DATA["grade"].cat.add_categories("top"), "no rows at the level 'top'"),
        (pd.Series(1, DATA.index), "only one level"),
    ],
)
def test_a_bad_outcome_is_named(grade, message):
    with pytest.raises(ValueError, match=message):
        cirls.ordinal(FORMULA, DATA.assign(grade=grade))


def test_a_bad_distribution_is_named():
    with pytest.raises(ValueError, match="'logit' or 'probit'"):
        cirls.ordinal(FORMULA, DATA, distr="cloglog")

"""Where no inequality is near, every figure is statsmodels' own."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import cirls_py as cirls

from ..models import FAMILIES, F, simulate

MEMBERS = [
    *("params", "bse", "tvalues", "pvalues", "scale", "normalized_cov_params", "df_model"),
    *("df_resid", "llf", "llnull", "aic", "bic_llf", "bic_deviance", "deviance", "null_deviance"),
    *("pearson_chi2", "fittedvalues", "resid_response", "resid_pearson", "resid_working"),
    *("resid_deviance", "resid_anscombe_scaled", "nobs", "k_constant"),
]
FAR = {"Cmat": np.eye(4), "lb": -100, "ub": 100}


def converged(model, **options):
    """statsmodels' default tolerance leaves errors of 1e-5 under a non-canonical link."""
    with warnings.catch_warnings(action="ignore"):
        return model.fit(tol_criterion="params", tol=1e-13, **options)


def assert_same(ours, theirs, members=MEMBERS):
    for name in members:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, 1e-9, err_msg=name)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6, 1e-9)


@pytest.mark.parametrize("constraints", [{}, FAR], ids=["none", "far"])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_link(name, constraints):
    rng = np.random.default_rng(1)
    family, y, X = simulate(name, rng)
    extras = {"var_weights": rng.uniform(0.5, 2, len(y)), "offset": rng.normal(0, 1e-3, len(y))}
    ours = cirls.ConstrainedGLM(y, X, family, **extras, **constraints).fit()
    theirs = converged(sm.GLM(y, X, family, **extras), start_params=ours.params * 1.01)
    with np.errstate(all="ignore"):
        assert_same(ours, theirs)
        assert_same(ours.uncons(), theirs, MEMBERS[:7])
    assert_allclose(ours.conf_int(method="profile"), theirs.conf_int(), 1e-6, 1e-9)
    for observed in (False, True)[: 1 + (theirs.model.hessian_factor(theirs.params) > 0).all()]:
        ratio = ours.get_hat_matrix_diag(observed) / theirs.get_hat_matrix_diag(observed)
        assert_allclose(ratio, 1, 1e-5)


GROUPS = np.arange(200) // 8


@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit", "gamma-log"])
@pytest.mark.parametrize(
    "options",
    [
        {"scale": "dev", "use_t": True},
        {"scale": "X2"},
        {"scale": 2.5},
        *({"cov_type": kind} for kind in ("HC0", "HC1", "HC2", "HC3")),
        {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}, "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "use_correction": False}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.c_[GROUPS, np.arange(200) % 23]}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}},
        {"cov_type": "hac-panel", "cov_kwds": {"maxlags": 2, "groups": GROUPS}},
        {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 1, "time": np.arange(200) % 40}},
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
@pytest.mark.filterwarnings("ignore:The log-likelihood, AIC and BIC", "ignore:There are only")
def test_scales_and_covariances(name, options):
    family, y, X = simulate(name, np.random.default_rng(2))
    ours = cirls.ConstrainedGLM(y, X, family, **FAR).fit(**options)
    theirs = converged(sm.GLM(y, X, family), **options)
    assert_same(ours, theirs, ["params", "bse", "pvalues", "scale", "llf"])
    assert_same(ours.uncons(), theirs, ["params", "bse", "pvalues"])


def test_exposure_frequencies_and_counts():
    rng = np.random.default_rng(3)
    family, y, X = simulate("poisson", rng)
    extras = {"exposure": rng.uniform(1, 3, 200), "freq_weights": rng.integers(1, 4, 200)}
    ours = cirls.ConstrainedGLM(y, X, family, **extras).fit()
    assert_same(ours, converged(sm.GLM(y, X, family, **extras)))
    counts = np.column_stack([y, rng.integers(1, 9, 200)])
    ours = cirls.ConstrainedGLM(counts, X, F.Binomial()).fit()
    assert_same(ours, converged(sm.GLM(counts, X, F.Binomial())))
    quasi = ours.model.fit(scale="X2")
    assert_allclose([quasi.scale, quasi.model.estimate_scale(quasi.mu)], ours.pearson_chi2 / 196)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit", "gamma-log"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_equalities_equal_fit_constrained(name, cov_type):
    family, y, X = simulate(name, np.random.default_rng(4))
    R, q = np.array([[0, 1, 1, 1], [0, 1, -2, 0]]), np.array([0.1, 0])
    theirs = sm.GLM(y, X, family).fit_constrained((R, q), cov_type=cov_type, tol=1e-14)
    ours = cirls.ConstrainedGLM(y, X, family, Cmat=R, lb=q, ub=q).fit(cov_type=cov_type)
    halves = cirls.ConstrainedGLM(y, X, family, Cmat=R[:1], lb=q[:1], ub=q[:1])
    for results in (ours, halves.fit_constrained("x1 = 2*x2", cov_type=cov_type)):
        assert_allclose(results.params, theirs.params, 1e-6)
        assert_allclose(results.bse, theirs.bse, 1e-6)
        assert (results.df_model, results.df_resid) == (theirs.df_model, theirs.df_resid)
    assert len(halves.Cmat) == 1


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abc"), 300)})
    data["y"] = rng.poisson(np.exp(1 + 0.2 * data.x))
    data.index = data.index + 7
    ours = cirls.glm("y ~ x + g", data, family=F.Poisson(), constraints="x >= -5").fit()
    return ours, converged(smf.glm("y ~ x + g", data, family=F.Poisson())), data


def test_labels(pair):
    ours, theirs, data = pair
    for name in ("params", "bse", "pvalues", "fittedvalues", "resid_pearson"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    pd.testing.assert_series_equal(ours.predict(data[3:9]), theirs.predict(data[3:9]))
    for table in (ours.cov_params(), ours.vcov(), ours.uncons().cov_params()):
        pd.testing.assert_frame_equal(table, theirs.cov_params())
    for table in (ours.conf_int(), ours.confint()):
        pd.testing.assert_frame_equal(table, theirs.conf_int())
    pd.testing.assert_frame_equal(ours.confint(["x", 0], 0.9), theirs.conf_int(0.1).iloc[[3, 0]])
    assert list(ours.confint("g").index) == ["g[T.b]", "g[T.c]"]
    assert list(ours.coef_simu(5).columns) == list(theirs.params.index)
    assert str(summary_col([ours], stars=True)) == str(summary_col([theirs], stars=True))


@pytest.mark.parametrize(
    "hypothesis",
    ["x = 0.1", "g[T.b] = g[T.c], x", [0, 1, -1, 0], (np.eye(4)[1:], [0, 0, 0.2]), {"x": 0.2}],
)
@pytest.mark.parametrize("use_t", [False, True])
def test_contrasts(pair, hypothesis, use_t):
    ours, theirs, _ = pair
    given = (np.eye(4)[3:], [0.2]) if isinstance(hypothesis, dict) else hypothesis
    mine, other = ours.t_test(hypothesis, use_t=use_t), theirs.t_test(given, use_t=use_t)
    pd.testing.assert_frame_equal(mine.summary_frame(), other.summary_frame())
    assert str(mine) == str(other)
    mine = ours.wald_test(hypothesis, use_f=use_t)
    other = theirs.wald_test(given, use_f=use_t, scalar=True)
    assert_allclose([mine.statistic, mine.pvalue], [other.statistic, other.pvalue], 1e-6)


def test_tests_by_term_and_pair(pair):
    ours, theirs, _ = pair
    tables = (results.wald_test_terms(scalar=True).table.astype(float) for results in pair[:2])
    pd.testing.assert_frame_equal(*tables)
    pd.testing.assert_frame_equal(*(r.t_test_pairwise("g").result_frame for r in (ours, theirs)))
    assert_allclose(ours.f_test("x").pvalue, theirs.f_test("x").pvalue, 1e-6)
    rows = np.arange(8.0).reshape(2, 4)
    assert_allclose(ours._results.cov_params(rows), theirs._results.cov_params(rows), 1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"which": "mean"}, {"which": "linear"}, {"which": "mean", "average": True}],
    ids=str,
)
def test_predictions(pair, options):
    ours, theirs, data = pair
    for new in ({}, {"exog": data[:5], "offset": np.arange(5) / 5}):
        mine, other = (r.get_prediction(**new, **options).summary_frame(0.1) for r in pair[:2])
        assert list(mine.columns) == list(other.columns)
        assert_allclose(mine, other, 1e-6)
    assert list(ours.get_prediction(data[:2]).summary_frame().index) == [7, 8]
    assert_allclose(*(r.get_prediction().conf_int("delta") for r in (ours, theirs)), 1e-6)
    assert_allclose(ours.get_distribution(data[:5]).mean(), theirs.predict(data[:5]), 1e-6)


def test_summary_has_statsmodels_table(pair):
    ours, theirs, _ = pair
    assert str(ours.summary().tables[1]) == str(theirs.summary().tables[1])
    pd.testing.assert_frame_equal(ours.summary2().tables[1], theirs.summary2().tables[1])
    assert "no simulation" in str(ours.summary()).replace("\n", " ")

"""Constraints on another fit's estimate."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import cirls_py as cirls

from ..helpers import assert_optimal
from .cases import DATA, NEW

STATED = [cirls.shape("g", "inc"), "x >= 0"]
FORMULA = "time ~ g + x + bs(z, df=4)"


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA["id"]}}],
    ids=["nonrobust", "HC0", "cluster"],
)
def test_least_squares_equals_the_glm(options):
    source = smf.ols(FORMULA, DATA).fit(use_t=True, **options)
    results = cirls.constrain(source, constraints=STATED)
    expected = cirls.glm(FORMULA, DATA, constraints=STATED).fit(use_t=True, **options)
    assert len(expected.active_cons)
    for name in ("params", "bse", "pvalues", "llf", "aic", "df_resid"):
        assert_allclose(getattr(results, name), getattr(expected, name), atol=1e-6, err_msg=name)
    assert_allclose(results.bic, expected.bic_llf, atol=1e-6)
    assert_allclose(results.conf_int(), expected.conf_int(), atol=1e-6)
    pd.testing.assert_frame_equal(results.effect("z"), expected.effect("z"), atol=1e-6)
    assert_allclose(results.predict(NEW), expected.predict(NEW))
    assert_allclose(results.uncons().conf_int(), source.conf_int())


def test_least_squares_with_frequencies_equals_the_glm():
    weights = 1 + np.arange(len(DATA)) % 3
    source = smf.glm(FORMULA, DATA, freq_weights=weights).fit()
    results = cirls.constrain(source, constraints=STATED)
    expected = cirls.glm(FORMULA, DATA, freq_weights=weights, constraints=STATED).fit()
    for name in ("params", "llf", "aic", "nobs", "df_resid"):
        assert_allclose(getattr(results, name), getattr(expected, name), atol=1e-6, err_msg=name)
    assert_allclose(results.bic, expected.bic_llf, atol=1e-6)


def test_intervals_of_predictions_are_the_sources():
    source = smf.glm("time ~ g + x", DATA, family=sm.families.Poisson()).fit()
    prediction = cirls.constrain(source).get_prediction(NEW, offset=0.5)
    expected = source.get_prediction(NEW, offset=0.5)
    assert_allclose(prediction.summary_frame(), expected.summary_frame())


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match=r"^constrain got .* Did you mean 'constraints'"):
        cirls.constrain([1.0], [[1.0]], constraint="x1 >= 0")


def test_least_squares_chooses_the_glms_penalty():
    stated = {"constraints": STATED, "penalty": cirls.ridge("g")}
    results = cirls.constrain(smf.ols("z ~ g + x", DATA).fit(), **stated)
    expected = cirls.glm("z ~ g + x", DATA, **stated).fit()
    assert_allclose(results.params, expected.params, atol=1e-5)


def test_independent_estimates_are_pooled_as_in_isotonic_regression():
    estimate = pd.Series([0.3, 0.1, 0.5, 0.4], list("abcd"))
    variances = np.array([0.01, 0.04, 0.02, 0.09])
    cov = pd.DataFrame(np.diag(variances), estimate.index, estimate.index)
    results = cirls.constrain(estimate, cov.iloc[::-1, ::-1], constraints="a <= b <= c <= d")
    assert_allclose(results.params, isotonic_regression(estimate, weights=1 / variances).x)
    assert "normal approximation" in str(results.summary())
    unnamed = cirls.constrain(estimate.to_numpy(), cov.to_numpy(), Cmat=np.diff(np.eye(4), axis=0))
    assert_allclose(unnamed.conf_int(), results.conf_int())


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.mixedlm("time ~ g + x", DATA, groups=DATA["time"] // 4).fit(),
        lambda: smf.gee("status ~ g + x", "id", DATA, family=sm.families.Binomial()).fit(),
        lambda: smf.phreg("time ~ g + x", DATA, status="status").fit(),
        lambda: smf.negativebinomial("time ~ g + x", DATA).fit(disp=0),
        lambda: smf.quantreg("time ~ g + x", DATA).fit(),
        lambda: smf.rlm("time ~ g + x", DATA).fit(),
        lambda: smf.logit("case ~ g + x", DATA.assign(x=DATA["x"].shift())).fit(disp=0),
    ],
    ids=["mixed", "gee", "cox", "negative binomial", "quantile", "robust", "missing rows"],
)
def test_any_result_takes_shapes_by_its_formula(fit):
    with warnings.catch_warnings(action="ignore"):
        source = fit()
    free = cirls.constrain(source)
    width = len(free.params)
    assert_allclose(free.params, np.asarray(source.params)[:width])
    assert_allclose(free.conf_int(), np.asarray(source.conf_int())[:width])

    against_the_data = "dec" if free.params["g[T.c]"] > 0 else "inc"
    results = cirls.constrain(source, constraints=cirls.shape("g", against_the_data))
    steps = np.diff(results.effect("g")["effect"]) * free.params["g[T.c]"]
    assert len(results.active_cons) and steps.max() < 1e-10
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.summary().tables[1].as_text() == results.summary().tables[1].as_text()


def test_the_estimate_is_the_nearest_in_the_covariances_metric():
    source = smf.logit("case ~ g + x + z", DATA).fit(disp=0)
    results = cirls.constrain(source, constraints=[cirls.shape("g", "dec"), "x <= 0.1"])
    gradient = np.linalg.solve(source.cov_params(), results.params - source.params)
    model = results.model
    assert len(results.active_cons)
    assert_optimal(results.params.to_numpy(), gradient, model.Cmat, model.lb, model.ub)


def test_a_sandwich_gives_the_unconstrained_interval_within_the_feasible_range():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(240, 20))).add_prefix("x")
    source = sm.GEE(rng.normal(size=240), X, np.arange(240) % 60).fit()
    total = np.ones((1, 20))
    for results in (
        cirls.constrain(source, Cmat=np.eye(20)),
        cirls.constrain(source.params, source.cov_params(), Cmat=np.eye(20), robust=True),
    ):
        lower, upper = results.t_test(total).conf_int()[0]
        assert lower == 0 and source.t_test(total).conf_int()[0, 0] < 0
        assert upper >= max(source.t_test(total).conf_int()[0, 1], results.params.sum()) - 1e-9


def test_several_equations_are_laid_end_to_end():
    source = sm.MNLogit(DATA["s"], sm.add_constant(DATA[["x"]])).fit(disp=0)
    results = cirls.constrain(source)
    assert_allclose(results.bse, source.bse.to_numpy().T.ravel())
    assert_allclose(results.params, source.params.to_numpy().T.ravel())


@pytest.mark.parametrize(
    ("estimate", "cov", "message"),
    [
        ([1.0, 2.0], None, "needs its covariance"),
        ([1.0, 2.0], np.eye(3), "2 by 2"),
        ([1.0, 2.0], [0.1, 0.2], r"np.diag\(se\*\*2\)"),
        ([1.0, np.nan], np.eye(2), "not finite"),
        ([1.0, 2.0], [[1, 0.5], [0, 1]], "not symmetric"),
        ([1.0, 2.0], [[1, 2], [2, 1]], "negative variance"),
        ([1.0, 2.0], np.ones((2, 2)), "rank 1"),
        (pd.Series([0.0, 2.0], ["ref", "b"]), np.diag([0, 1]), "'ref'.* no variance"),
    ],
)
def test_a_bad_estimate_is_named(estimate, cov, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cirls.constrain(estimate, cov)


def test_a_constrained_fit_is_refused():
    with pytest.raises(ValueError, match=r"uncons\(\)"):
        cirls.constrain(cirls.glm("time ~ x", DATA, constraints="x >= 0").fit())


def test_restricted_likelihoods_are_not_compared():
    def fits(reml):
        with warnings.catch_warnings(action="ignore"):
            return [
                smf.mixedlm(formula, DATA, groups=DATA["time"] // 4).fit(reml=reml)
                for formula in ("time ~ g + x", "time ~ x")
            ]

    sources = fits(reml=False)
    larger, smaller = map(cirls.constrain, sources)
    rise = 2 * (sources[0].llf - sources[1].llf)
    assert larger.compare_lr_test(smaller).statistic == pytest.approx(rise)
    larger, smaller = map(cirls.constrain, fits(reml=True))
    with pytest.raises(ValueError, match="reml=False"):
        larger.compare_lr_test(smaller)


def test_a_selected_estimate_is_refused():
    selected = cirls.glm("time ~ g + x", DATA, penalty=cirls.lasso(lam=1.0)).fit()
    with pytest.raises(ValueError, match="lasso or fuse"):
        cirls.constrain(selected)

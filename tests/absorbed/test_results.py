"""Every member of the results is that of the fit with indicators, or says why it is not there."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cirls_py as cirls

from .panels import F, both, panel

DATA = panel(200)
NEW = panel(30, seed=1)
STATED = {"family": F.Gamma(F.links.Log()), "offset": "o", "var_weights": "w"}

STATISTICS = """aic bic_deviance bic_llf deviance df_model df_resid fittedvalues k_constant llf
llnull mu nobs null null_deviance pearson_chi2 resid_anscombe resid_anscombe_scaled
resid_anscombe_unscaled resid_deviance resid_pearson resid_response resid_working scale"""
CALLS = {
    "edf": lambda results: [results.edf().udf, results.edf().odf],
    "get_distribution": lambda results: results.get_distribution(NEW).mean(),
    "get_hat_matrix_diag": lambda results: results.get_hat_matrix_diag(),
    "get_prediction": lambda results: results.get_prediction(NEW).predicted_mean,
    "info_criteria": lambda results: results.info_criteria("bic"),
    "llf_scaled": lambda results: results.llf_scaled(2.0),
    "plot_partial_residuals": lambda x: x.plot_partial_residuals("x").axes[0].lines[0].get_ydata(),
    "predict": lambda results: results.predict(NEW, offset="o", which="linear"),
    "pseudo_rsquared": lambda results: results.pseudo_rsquared(),
    "t_test": lambda results: results.t_test("x + z = 0.2").pvalue,
    "f_test": lambda results: results.f_test("x = 0.2, z = 0").pvalue,
    "wald_test": lambda results: results.wald_test("x = 0.2", scalar=True).pvalue,
}
OF_COEFFICIENTS = """bic bse conf_int converged cov_kwds cov_params cov_type family fit_history
initialize load method mle_settings model normalized_cov_params params pvalues remove_data save
summary summary2 t_test_pairwise tvalues use_t wald_test_terms"""
REFUSED = ["get_margeff", "score_test", "plot_added_variable", "plot_ceres_residuals"]
REFUSED_BY_MODEL = """fit_regularized get_distribution hessian hessian_factor information loglike
predict score score_factor score_obs score_test"""


@pytest.fixture(scope="module")
def fits():
    return both("size ~ x + z", DATA, ["b", "a"], constraints="z >= 0", **STATED)


@pytest.fixture(scope="module")
def free():
    ours = cirls.glm("count ~ x + z", DATA, family=F.Poisson(), absorb=["b", "a"]).fit(scale="X2")
    plain = smf.glm("count ~ x + z + 0 + C(b) + C(a)", DATA, family=F.Poisson())
    return ours, plain.fit(scale="X2", tol=1e-13)


def test_no_inherited_member_is_overlooked(free):
    known = {*STATISTICS.split(), *CALLS, *OF_COEFFICIENTS.split(), *REFUSED, "get_influence"}
    assert {name for name in dir(free[1]) if not name.startswith("_")} <= known


def test_members_equal_those_with_indicators(fits):
    ours, theirs = fits
    assert len(ours.active_cons)
    for name in STATISTICS.split():
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, 1e-7, err_msg=name)
    for name, call in CALLS.items():
        assert_allclose(call(ours), call(theirs), 1e-5, 1e-7, err_msg=name)
    assert_allclose(
        [ours.model.mu, ours.model.weights], [theirs.model.mu, theirs.model.weights], 1e-6
    )
    assert "b (5 levels), a (12 levels), on 16 degrees" in str(ours.summary2())


def test_members_that_would_leave_out_the_effects_refuse(fits):
    ours = fits[0]
    for name in REFUSED:
        with pytest.raises(NotImplementedError, match="not available with absorb"):
            getattr(ours, name)("x")
    model = cirls.glm("normal ~ x", DATA, absorb="a")
    for name in REFUSED_BY_MODEL.split():
        with pytest.raises(NotImplementedError, match=r"C\(\.\.\.\)"):
            getattr(model, name)([0.0])
    for options in ({"method": "newton"}, {"attach_wls": True}):
        with pytest.raises(NotImplementedError, match="cannot absorb"):
            model.fit(**options)


def test_uncons_keeps_the_factors(fits):
    ours, theirs = (results.uncons() for results in fits)
    assert_allclose(ours.params, theirs.params[["x", "z"]], 1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int().loc[["x", "z"]], 1e-6)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), 1e-6)
    assert not np.allclose(ours.fittedvalues, fits[0].fittedvalues)


def test_a_later_fit_leaves_earlier_results_alone():
    model = cirls.glm("normal ~ x", DATA, absorb="a")
    first = model.fit()
    second = model.fit_constrained("x = 2")
    model.fit(scale=2.0)
    for results in (first, second):
        expected = (DATA.normal - results.params["x"] * DATA.x).groupby(DATA.a).mean()
        assert_allclose(results.absorbed["a"], expected)


def test_effects_are_coded_as_indicators_are(free):
    ours, theirs = free
    assert_allclose(ours.absorbed["b"], theirs.params.filter(like="C(b)"), atol=1e-8)
    assert_allclose(ours.absorbed["a"], [0, *theirs.params.filter(like="C(a)")], atol=1e-8)
    cells = cirls.glm("normal ~ x", DATA, absorb="b:c").fit()
    assert cells.absorbed["b:c"].index.names == ["b", "c"]
    effects = cells.absorbed["b:c"].loc[list(zip(NEW.b, NEW.c))].to_numpy()
    assert_allclose(cells.predict(NEW), cells.params["x"] * NEW.x + effects)


def test_intervals_of_predictions_equal_statsmodels(free):
    ours, theirs = free
    for rows in (None, NEW):
        expected = theirs.get_prediction(rows).summary_frame()
        assert_allclose(ours.get_prediction(rows).summary_frame(), expected, 1e-6)
    indicators = cirls.glm(theirs.model.formula, DATA, family=F.Poisson()).fit(scale="X2")
    for which in ("mean", "linear"):
        options = {"which": which, "average": True, "agg_weights": NEW.w.to_numpy()}
        expected = indicators.get_prediction(NEW, **options).summary_frame()
        assert_allclose(ours.get_prediction(NEW, **options).summary_frame(), expected, 1e-6)


def test_intervals_of_predictions_under_a_constraint():
    fits = both("normal ~ x + z", DATA, "a", constraints="z >= 0")
    ours, theirs = (results.get_prediction(NEW) for results in fits)
    assert_allclose(ours.se, theirs.se, 0.01)
    # The two parts' distances are added in squares, which is exact unless the bound cuts one short.
    errors = np.abs(ours.conf_int() - theirs.conf_int()) / np.diff(theirs.conf_int())
    assert np.median(errors) < 1e-5
    assert errors.max() < 0.05


def test_a_robust_fit_refuses_intervals_of_predictions():
    results = cirls.glm("normal ~ x", DATA, absorb="a").fit(cov_type="HC0")
    with pytest.raises(NotImplementedError, match="robust variance of its own effect"):
        results.get_prediction()


@pytest.mark.parametrize(("family", "limit"), [(F.Poisson(), 0.0), (F.Binomial(), 1.0)])
def test_a_level_at_its_limit_has_a_prediction_but_no_interval(family, limit):
    data = DATA.assign(binary=DATA.binary.where(DATA.b > 0, limit))
    results = cirls.glm("binary ~ x", data, family=family, absorb="b").fit()
    prediction = results.get_prediction()
    assert (prediction.predicted_mean[data.b == 0] == limit).all()
    for limits in (prediction.conf_int(), prediction.conf_int(obs=True), prediction.se[:, None]):
        assert (np.isnan(limits).all(axis=1) == (data.b == 0)).all()
    average = results.get_prediction(which="mean", average=True)
    assert_allclose(average.predicted, data.binary.mean())
    assert 0 < average.se[0] < 0.1
    assert (results.get_hat_matrix_diag()[data.b == 0] == 0).all()


def test_new_rows_whose_effects_are_not_known():
    data = DATA.assign(b=DATA.b + 5 * (DATA.a >= 6), w=DATA.w.where(DATA.a != 1, 0))
    results = cirls.glm("normal ~ x", data, absorb=["a", "b"], var_weights="w").fit()
    assert (np.isnan(results.fittedvalues) == (data.a == 1)).all()
    kept = cirls.glm("normal ~ x", data[data.a != 1], absorb=["a", "b"], var_weights="w").fit()
    assert_allclose([results.llf, results.deviance], [kept.llf, kept.deviance])

    new = pd.DataFrame({"x": 0.0, "a": [0, 0, 1, np.nan], "b": [0, 7, 0, 0]})
    with pytest.warns(UserWarning, match="2 predictions are NaN"):
        assert results.predict(new).isna().tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="a has levels that the fit never saw.*99"):
        results.predict(new.assign(a=99))
    with pytest.raises(ValueError, match="lack 'b'"):
        results.predict(new.drop(columns="b"))


def test_new_rows_of_arrays_bring_their_labels():
    X = DATA[["x", "z"]].to_numpy()
    results = cirls.ConstrainedGLM(DATA.normal.to_numpy(), X, absorb=DATA.a.to_numpy()).fit()
    assert_allclose(results.predict(X[:5], absorb=DATA.a[:5]), results.fittedvalues[:5])
    with pytest.raises(ValueError, match="pass absorb="):
        results.predict(X)


@pytest.mark.parametrize("remove", [False, True])
def test_saving(remove):
    data = DATA.assign(spread=DATA.spread.where(DATA.a > 0, 0), b=DATA.b.map("b{}".format))
    stated = {"family": cirls.NegativeBinomial(), "absorb": ["a", "b"], "constraints": "z >= 0"}
    results = cirls.glm("spread ~ x + z", data, **stated).fit(ci_method="profile")
    expected = [results.predict(data), results.conf_int(), results.absorbed["a"], results.aic]
    notes = results.summary().extra_txt
    if remove:
        results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    found = [loaded.predict(data), loaded.conf_int(), loaded.absorbed["a"], loaded.aic]
    for ours, before in zip(found, expected):
        assert_allclose(ours, before, 1e-9)
    assert loaded.summary().extra_txt == notes
    if remove:
        assert loaded.fittedvalues is None
        with pytest.raises(ValueError, match="remove"):
            loaded.get_prediction(data)
    else:
        assert_allclose(loaded.get_hat_matrix_diag(), results.get_hat_matrix_diag(), atol=1e-9)
        assert_allclose(loaded.model.fit().params, results.params, 1e-6)


@pytest.mark.parametrize("absorb", ["b", "cluster:c"], ids=["by row", "by level"])
def test_a_lasso_is_cross_validated(absorb):
    results = cirls.glm("normal ~ x + z + w + f", DATA, absorb=absorb, penalty=cirls.lasso()).fit()
    lam = next(iter(results.lam.values()))
    cells = DATA.groupby(absorb.split(":")).ngroup()
    design = DATA[["x", "z", "w", "f"]]
    assert_allclose(results.resid_response.groupby(cells).sum(), 0, atol=1e-9)
    scores = results.resid_response @ design
    chosen = results.params != 0
    assert chosen["x"] and (scores.abs() <= lam * (1 + 1e-6)).all()
    assert_allclose(scores[chosen], lam * np.sign(results.params[chosen]), 1e-6)


def test_too_many_coefficients_name_absorb():
    data = pd.DataFrame({"y": 1.0, "stratum": np.arange(20_000)})
    with pytest.raises(ValueError, match="absorb="):
        cirls.glm("y ~ C(stratum)", data, family=sm.families.Poisson())


def test_a_row_of_no_weight_in_a_level_with_no_events_counts_for_nothing():
    data = DATA.assign(count=DATA["count"] * (DATA.a > 0), f=np.arange(len(DATA)) % 3)
    stated = {"family": F.Poisson(), "absorb": "a", "freq_weights": "f"}
    assert ((data.a == 0) & (data.f == 0)).any()
    results = cirls.glm("count ~ x", data, **stated).fit()
    expected = cirls.glm("count ~ x", data[data.f > 0], **stated).fit()
    for name in ("deviance", "llf", "aic"):
        assert getattr(results, name) == pytest.approx(getattr(expected, name))

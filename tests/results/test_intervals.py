"""The default intervals, p-values and z through the results: one story, and a short summary."""

import io
import pickle
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import cirls_py as cirls
from cirls_py import ConstrainedGLM
from cirls_py._inference.intervals import profile, registry
from cirls_py._utils import progress

from ..helpers import opens_stored_pickles
from ..models import F, simulate, steps


@pytest.fixture(scope="module")
def votes():
    data = sm.datasets.anes96.load_pandas().data
    constraints = [cirls.shape("income", "inc"), cirls.shape("selfLR", "inc"), "age >= 0"]
    formula = "vote ~ C(income) + bs(selfLR, df=4) + age + educ"
    return cirls.glm(formula, data, family=F.Binomial(), constraints=constraints)


@pytest.mark.parametrize("options", [{}, {"use_t": True, "scale": "X2"}, {"cov_type": "HC0"}])
def test_estimate_z_p_and_interval_tell_one_story(votes, options):
    results = votes.fit(**options)
    params, p, z = (np.asarray(x) for x in (results.params, results.pvalues, results.tvalues))
    law = stats.t(944 - 30) if results.use_t else stats.norm
    assert_allclose(2 * law.sf(np.abs(z)), p, 1e-9)
    assert (z * params >= 0).all() and (p[params == 0] == 1).all()
    values = params + np.asarray(results.bse) * np.random.default_rng(0).normal(size=30) * 2
    others = results.t_test((np.eye(30), values)).pvalue
    for alpha in (0.001, 0.05, 0.12, 0.3, 0.9):
        low, high = np.asarray(results.conf_int(alpha)).T
        assert ((low <= params) & (params <= high)).all()
        assert_array_equal(p <= alpha, (low > 0) | (high < 0))
        assert_array_equal(others <= alpha, (low > values) | (high < values))
    single = [results.wald_test((row, v)).pvalue for row, v in zip(np.eye(30)[::4], values[::4])]
    assert_allclose(single, others[::4], 1e-6, 1e-12)


def test_each_call_has_its_default_method(votes):
    results, drawn = votes.fit(), votes.fit(ci_method="simulation")
    assert_array_equal(results.conf_int(), results.conf_int(method="profile"))
    assert_array_equal(results.summary2().tables[1].iloc[:, 4:], results.conf_int())
    with pytest.warns(UserWarning, match=r"exclude their own estimates: C\(income\)\[T.2"):
        assert_allclose(results.confint(), drawn.conf_int())
    assert_allclose(drawn.confint(), drawn.conf_int())
    assert_allclose(results.confint("educ"), drawn.conf_int().loc[["educ"]])
    assert_allclose(votes.fit(ci_method="profile").confint(), results.conf_int())
    assert_array_equal(drawn.pvalues, results.pvalues)
    band = results.get_prediction().summary_frame()
    assert (band.mean_ci_lower <= band["mean"]).all() and (band["mean"] <= band.mean_ci_upper).all()


@pytest.mark.parametrize("use_t", [False, True])
def test_far_from_an_order_the_whole_table_is_statsmodels(use_t):
    X = np.eye(4).repeat(25, axis=0)
    y = X @ [3, 6, 9, 12] + np.random.default_rng(0).normal(size=100)
    ours = ConstrainedGLM(y, X, Cmat=np.r_[steps(4, 0), np.eye(4)[:1]], lb=0.1).fit(use_t=use_t)
    theirs = sm.GLM(y, X).fit(use_t=use_t)
    assert_allclose(ours.summary2().tables[1], theirs.summary2().tables[1], 1e-8)


def test_the_total_of_many_signs_is_near_the_unconstrained_interval():
    y = np.linspace(0.2, 2.4, 22)
    test = ConstrainedGLM(y, np.eye(22), Cmat=np.eye(22)).fit(scale=1.0).t_test(np.ones(22))
    low, high = test.conf_int()[0]
    assert stats.norm.isf(0.025) <= (y.sum() - low) / 22**0.5 < 2
    assert_allclose((high - y.sum()) / 22**0.5, stats.norm.isf(0.025))


@pytest.mark.parametrize("method", ["profile", "likelihood"])
@pytest.mark.parametrize(("each", "first"), [(0.3, 6.0), (0.7, 0.7), (0.8, 0.8), (1.3, 1.3)])
def test_no_effect_is_capped_by_the_unconstrained_test(each, first, method):
    y = np.r_[first, np.linspace(0.9, 1.1, 21) * each]
    results = ConstrainedGLM(y, np.eye(22), Cmat=np.eye(22)).fit(scale=1.0, ci_method=method)
    test, wald = results.t_test(np.ones(22)), y.sum() ** 2 / 22
    cap = min((y @ y / wald) ** 2, 4) * stats.chi2.sf(wald, 1)
    pvalue = min(stats.chi2.sf(y @ y, 22), cap)
    assert test.pvalue == pytest.approx(pvalue, 1e-5)
    assert test.conf_int(0.99 * pvalue)[0, 0] == 0 < test.conf_int(1.001 * pvalue)[0, 0]


def test_the_summary_groups_what_binds_and_has_two_lines_on_method(votes):
    results = votes.fit()
    binding = results.constraint_table().query("active").label.str.startswith("income").sum()
    lines = results.summary().extra_txt.splitlines()
    assert len(lines) == 5 and max(map(len, lines)) <= 78
    assert lines[1] == f"  income increasing: {binding} of 23 rows bind"
    assert "profile test" in lines[3] and "10,000 draws" in lines[4]


@opens_stored_pickles
def test_format_1_is_summarised_by_group_and_keeps_its_method():
    loaded = sm.load(Path(__file__).parents[1] / "saved" / "format1-small.pickle")
    text = loaded.summary().extra_txt
    assert "dose increasing: 3 of 3 rows bind" in text and "quantiles of the draws" in text


@opens_stored_pickles
def test_predictions_and_tests_saved_in_format_1_open():
    with (Path(__file__).parent / "format1-prediction-and-test.pickle").open("rb") as file:
        saved = pickle.load(file)
    for prediction, test, expected in (saved, pickle.loads(pickle.dumps(saved))):
        found = prediction.summary_frame(), test.conf_int(), test.pvalue, test.sd
        assert_allclose(np.concatenate([np.ravel(part) for part in found]), expected, 1e-6)


def test_a_method_is_added_by_one_class_and_one_line(monkeypatch):
    class Wide(profile.ProfileMethod):
        note = "Twice Wald."

        def _limits(self, rows, alpha):
            reach = 2 * self.reference.quantile(alpha)
            return (rows @ self.truncated.estimate)[:, None] + [-reach, reach]

        def _deviates(self, rows, values):
            return np.abs(rows @ self.truncated.estimate - values) / 2

    monkeypatch.setitem(registry.METHODS, "wide", Wide)
    results = ConstrainedGLM([2.0, 4.0], [1.0, 1.0], Cmat=[1]).fit(scale=1.0, ci_method="wide")
    assert_allclose([*results.tvalues, *results.conf_int(0.3173105)[0]], [1.5, 1, 5], 1e-6)
    assert "Twice Wald." in str(results.summary())


MARGINS = [{}, {"at": "mean", "method": "eyex"}, {"dummy": True, "count": True}, {"at": "median"}]


@pytest.mark.parametrize("options", MARGINS)
@pytest.mark.parametrize("name", ["logit", "poisson", "gamma"])
def test_marginal_effects_far_from_inequalities_are_statsmodels(name, options):
    family, y, X = simulate(name, np.random.default_rng(0))
    X[:, 1], X[:, 2], X[:, 3] = X[:, 1] > 0, np.round(2 * X[:, 2]) + 2, X[:, 3] + 2
    ours = ConstrainedGLM(y, X, family, constraints="x1 >= -50").fit().get_margeff(**options)
    theirs = sm.GLM(y, X, family).fit(tol=1e-13).get_margeff(**options)
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), 1e-5, 1e-12)


def test_marginal_effects_keep_the_sign_of_their_coefficients(votes):
    results = votes.fit()
    with pytest.warns(UserWarning, match="not the effects of selfLR"):
        margins = results.get_margeff()
    effect, _, _, p, low, high = margins.summary_frame().to_numpy().T
    mu = results.fittedvalues
    assert_allclose(effect, np.mean(mu * (1 - mu)) * results.params[1:])
    assert (low >= 0).all() and ((low <= effect) & (effect <= high)).all()
    assert_array_equal(p <= 0.05, low > 0)
    assert_array_equal(p <= 0.05, results.pvalues[1:] <= 0.05)
    assert "dy/dx" in str(margins.summary())


@pytest.mark.parametrize("events", [(39, 1, 1, 1), (40, 0, 0, 0), (39, 1), (30, 20, 10, 2)])
def test_contradicted_constraints_are_announced(events):
    y, count = np.c_[events, 40 - np.array(events)], len(events)
    results = ConstrainedGLM(y, np.eye(count), F.Binomial(), Cmat=steps(count, 0)).fit()
    with pytest.warns(UserWarning, match="contradict the constraints"):
        assert "Warning: The data contradict" in str(results.summary())


def test_aic_under_an_estimated_scale_keeps_its_value_and_warns_when_read():
    family, y, X = simulate("poisson", np.random.default_rng(1))
    results, plain = (
        ConstrainedGLM(y, X, family).fit(scale="X2"),
        sm.GLM(y, X, family).fit(scale="X2"),
    )
    results.summary()
    assert "AIC and BIC" in str(results.summary2())
    assert_allclose(*(r.info_criteria("qaic", scale=2) for r in (results, plain)))
    results.remove_data()
    for name in ("aic", "bic_llf", "aic"):
        with pytest.warns(UserWarning, match="qaic"):
            assert_allclose(getattr(results, name), getattr(plain, name))
    assert_allclose(ConstrainedGLM(y, X, family).fit().aic, sm.GLM(y, X, family).fit().aic)


def test_remove_data_in_threads_leaves_the_warning_filters_alone(monkeypatch):
    family, y, X = simulate("poisson", np.random.default_rng(2))
    fits = [ConstrainedGLM(y, X, family, Cmat=steps(4)).fit() for _ in range(8)]
    before = list(warnings.filters)
    threads = [threading.Thread(target=results.remove_data) for results in fits]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert warnings.filters == before and all(results.fittedvalues is None for results in fits)


@pytest.mark.parametrize("which", [None, "linear", "var_unscaled"])
@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_a_prediction_tests_as_in_statsmodels(alternative, which):
    family, y, X = simulate("poisson", np.random.default_rng(3))
    fits = ConstrainedGLM(y, X, family).fit(), sm.GLM(y, X, family).fit(tol=1e-13)
    ours, theirs = (results.get_prediction(X[:5], which=which) for results in fits)
    value = theirs.predicted.mean()
    assert_allclose(ours.t_test(value, alternative), theirs.t_test(value, alternative), 1e-5)
    assert (ours.dist, ours.dist_args) == (theirs.dist, theirs.dist_args)


def test_one_sided_tests_of_a_prediction_hold_their_level_at_a_vertex():
    one = ConstrainedGLM([1.5], [1.0], Cmat=[1]).fit(scale=1.0).get_prediction()
    assert_allclose(one.t_test(0, "larger"), [[1.5], [stats.norm.sf(1.5)]])
    assert_allclose(one.t_test(0, "smaller")[1], stats.norm.cdf(1.5))
    many = ConstrainedGLM([1.0, 1.5], np.eye(2), Cmat=np.eye(2)).fit(scale=1.0)
    assert_allclose(
        many.get_prediction([[1, 1]]).t_test(0, "larger")[1], many.t_test([1, 1]).pvalue
    )
    with pytest.raises(ValueError, match="alternative"):
        one.t_test(0, "greater")


def test_attributes_of_robust_and_equality_constrained_fits():
    family, y, X = simulate("poisson", np.random.default_rng(4))
    models = ConstrainedGLM(y, X, family), sm.GLM(y, X, family)
    ours, theirs = (model.fit_constrained("x1 = x2, x3 = 0.1") for model in models)
    assert ours.k_constr == theirs.k_constr == 2
    assert_allclose(ours.cov_params_default, theirs.cov_params_default, 1e-5, 1e-12)
    ours, theirs = (model.fit(cov_type="HC0") for model in models)
    assert_allclose(ours.cov_params_default, theirs.cov_params_default, 1e-5)


def test_repeated_rows_of_a_prediction_are_computed_once(votes, monkeypatch):
    results, counts, limits = votes.fit(), [], profile.ProfileMethod._limits
    spy = lambda self, rows, alpha: counts.append(len(rows)) or limits(self, rows, alpha)  # noqa: E731
    monkeypatch.setattr(profile.ProfileMethod, "_limits", spy)
    rows = np.asarray(votes.exog[:3])
    picks, offset = np.arange(5000) % 3, np.linspace(0, 1, 5000)
    found = results.get_prediction(rows[picks], offset=offset, transform=False, which="linear")
    assert_allclose(found.conf_int() - offset[:, None], results.t_test(rows).conf_int()[picks])
    assert counts == [3, 3]


@pytest.mark.parametrize(("delay", "shown"), [(0, True), (1e6, False)])
def test_only_a_long_prediction_shows_progress(votes, monkeypatch, delay, shown):
    results, stream = votes.fit(), io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    results.get_prediction(np.asarray(votes.exog[:3]), transform=False).conf_int()
    assert ("Intervals and tests" in stream.getvalue()) == shown


@pytest.mark.parametrize("use_t", [False, True])
def test_a_band_is_the_range_over_the_unconstrained_band_within_the_constraints(use_t):
    X, C = np.eye(6).repeat(8, axis=0), steps(6, 0)
    y = X @ [0, 0.5, 0.2, 1, 0.9, 2] + np.random.default_rng(5).normal(size=48)
    results, plain = ConstrainedGLM(y, X, Cmat=C).fit(use_t=use_t), sm.GLM(y, X).fit()
    rows = np.eye(6)[1:] - np.eye(6)[0]
    names = results.model.exog_names
    band, free = (
        fit.effect(names, ref="x1", simultaneous=True)[["lower", "upper"]].to_numpy()[1:]
        for fit in (results, ConstrainedGLM(y, X).fit(use_t=use_t))
    )
    deviate = np.diff(free)[:, 0] / 2 / plain.t_test(rows).sd
    # Dunnett's two-sided values for five comparisons.
    assert_allclose(deviate, 2.615 if use_t else 2.511, atol=0.03)
    rule = [optimize.LinearConstraint(C, 0), optimize.LinearConstraint(rows, *free.T)]
    best = [
        [s * optimize.milp(s * row, constraints=rule, bounds=(-99, 99)).fun for s in (1, -1)]
        for row in rows
    ]
    assert_allclose(band, best, atol=0.02)
    assert (np.diff(band, axis=0) >= -1e-12).all()


def test_a_band_has_the_shape_and_the_estimate_when_the_data_contradict_it():
    results = ConstrainedGLM([9.0, -9.0], np.eye(2), Cmat=[-1, 1]).fit(scale=1.0)
    band = results.effect(["x1", "x2"], simultaneous=True)[["lower", "upper"]].to_numpy()
    assert (np.diff(band, axis=0) >= -1e-12).all()
    assert (band[:, 0] < 0).all() and (band[:, 1] > 0).all()

"""Intervals and tests on the likelihood, and when the default turns to them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import cirls_py as cirls
from cirls_py import ConstrainedGLM
from cirls_py._inference import uncertainty

from ..models import F, L, steps

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge. the data show separation")
EMPTY_CELL = (0, 10, 11, 13, 15, 18)
CRITICAL = stats.chi2.isf(0.05, 1)


def doses(events, size=20, link=None, coding="C(dose)", also=(), **options):
    data = pd.DataFrame({"e": events, "f": size - np.array(events), "dose": range(len(events))})
    constraints = [cirls.shape("dose", "inc"), *also]
    model = cirls.glm(f"e + f ~ {coding}", data, family=F.Binomial(link), constraints=constraints)
    return model.fit(**options)


def uses_likelihood(results):
    return "likelihood-ratio" in str(results.summary())


@pytest.mark.parametrize("link", [None, L.Probit(), L.CLogLog()])
@pytest.mark.parametrize("coding", ["C(dose)", "0 + C(dose)", "C(dose, Sum)"])
def test_an_empty_cell_gets_the_likelihood_interval_by_default(link, coding):
    results = doses(EMPTY_CELL, link=link, coding=coding)
    expected = 0, 1 - np.exp(-CRITICAL / 40)
    assert_allclose(results.get_prediction().conf_int()[0], expected, atol=1e-5)
    assert results.get_prediction(which="linear").conf_int()[0, 0] == -np.inf
    assert uses_likelihood(results)


def test_a_distant_bound_is_the_limit_of_a_separated_coefficient():
    results = doses(EMPTY_CELL, also=["Intercept >= -40"])
    assert results.converged and uses_likelihood(results)
    assert_allclose(results.conf_int().iloc[0], [-40, np.log(np.expm1(CRITICAL / 40))], 1e-6)


def test_a_limit_is_where_an_independent_refit_raises_the_deviance_enough():
    events, rises = np.array(EMPTY_CELL), []

    def deviance(risks):
        return -2 * stats.binom.logpmf(events, 20, risks).sum()

    for dose, limits in enumerate(doses(EMPTY_CELL).get_prediction().conf_int()):
        for limit in limits[limits > 1e-9]:
            # With one level fixed, the isotonic fit clips the others to their side of it.
            below, above = (
                np.minimum(events[:dose] / 20, limit),
                np.maximum(events[dose + 1 :] / 20, limit),
            )
            risks = np.r_[below, limit, above]
            rise, k = deviance(risks) - deviance(events / 20), (risks == limit).sum()
            rises.append(rise / stats.chi2.isf(0.05, k))
    # The rest stop short, at the cut.
    assert max(rises) < 1 + 1e-5 and np.isclose(rises, 1, 1e-5).sum() >= 6


@pytest.mark.parametrize("events", [EMPTY_CELL, (0, 0, 3, 1, 9, 20), (2, 1, 1, 4, 2, 7)])
def test_p_values_and_intervals_agree(events):
    results, rng = doses(events), np.random.default_rng(0)
    rows = np.r_[np.eye(6), np.eye(6)[:1] + np.eye(6)[1:]]
    for values in (np.zeros(11), rng.normal(size=11), rng.normal(size=11) * 3):
        test = results.t_test((rows, values))
        for alpha in (0.01, 0.05, 0.4):
            low, high = test.conf_int(alpha).T
            assert ((low <= test.effect) & (test.effect <= high)).all()
            assert_array_equal(test.pvalue <= alpha, (values < low) | (values > high))
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.tvalues)))


@pytest.mark.parametrize("options", [{"use_t": True}, {"scale": 1.0}])
@pytest.mark.parametrize("penalty", [None, np.eye(5)])
def test_for_least_squares_it_is_the_profile(options, penalty):
    X = np.eye(5).repeat(4, axis=0)
    y = X @ [0, 0.4, 0.2, 0.7, 1] + np.random.default_rng(1).normal(size=20)
    model = ConstrainedGLM(y, X, Cmat=steps(5, 0), penalty=penalty)
    rows = np.r_[np.eye(5), steps(5, 0), [[-1, 0, 0, 0, 1]]]
    results = model.fit(**options)
    ours, exact = (results.t_test(rows, method=name) for name in ("likelihood", "profile"))
    assert_allclose(ours.conf_int(), exact.conf_int(), atol=1e-6)
    # They differ only where a p-value is raised to a later piece's, as their pieces differ.
    assert np.isclose(ours.pvalue, exact.pvalue, 1e-5).sum() >= 8
    assert_allclose(ours.pvalue, exact.pvalue, 1e-2)
    joint = (results.wald_test(rows[:2], method=name).pvalue for name in ("likelihood", "profile"))
    assert_allclose(*joint, 1e-6)


def test_without_constraints_it_is_the_likelihood_ratio_interval():
    results = ConstrainedGLM([1, 0, 2], np.ones(3), F.Poisson()).fit(ci_method="likelihood")
    rise = lambda eta: 6 * (np.exp(eta) - 1 - eta) - CRITICAL  # noqa: E731
    assert_allclose(results.conf_int()[0], [optimize.brentq(rise, 0, end) for end in (-9, 9)])


def test_the_edge_of_the_domain_is_a_limit():
    model = ConstrainedGLM(
        [0, 0, 5, 7], np.eye(2).repeat(2, axis=0), F.Poisson(L.Identity()), Cmat=[-1, 1]
    )
    with pytest.warns(Warning, match="edge"):
        results = model.fit(ci_method="likelihood")
    assert_allclose(results.conf_int()[0], [0, CRITICAL / 4], atol=1e-6)
    shifted = ConstrainedGLM(
        [0, 0, 5, 7], model.exog, model.family, offset=np.ones(4), Cmat=[-1, 1]
    )
    with pytest.warns(Warning, match="edge"):
        test = shifted.fit(ci_method="likelihood").t_test(([1, 0], -1.001))
    assert test.pvalue == 0 and test.conf_int()[0, 0] == pytest.approx(-1, abs=1e-9)


def test_a_spline_on_rare_events_is_followed_where_the_weights_underflow():
    x = np.linspace(1, 9, 400)
    data = {"x": x, "y": np.isin(np.arange(400), [146, 246, 264, 324, 329, 346, 347, 356, 378]) * 1}
    model = cirls.glm(
        "y ~ ns(x, 4)", data, family=F.Binomial(), constraints=cirls.shape("x", "inc")
    )
    results = model.fit()
    row = model.exog[-1] - model.exog[0]
    limit = results.t_test(row).conf_int()[0, 1]
    rise = model.fit_constrained((row, limit)).deviance - results.deviance
    assert limit > 50 and rise > CRITICAL - 1e-5


def test_the_joint_test_is_the_likelihood_ratio():
    results = doses(EMPTY_CELL)
    test = results.wald_test(np.eye(6)[1:])
    assert_allclose(
        [test.statistic, test.df_denom], [results.null_deviance - results.deviance, 5], 1e-6
    )


@pytest.mark.parametrize(
    ("events", "size", "expected"),
    [
        ((1, 60, 90, 120), 200, True),  # one cell
        ((30, 60, 90, 198), 200, True),  # of the other outcome
        ((30, 0, 90, 120), 900, True),  # no unconstrained estimate
        ((5, 6, 8, 9), 20, True),  # few for each coefficient
        ((16, 14) * 12, 900, True),  # many cells pooled
        ((30, 35, 90, 120), 200, False),
    ],
)
def test_the_default_depends_on_the_events(events, size, expected):
    assert uses_likelihood(doses(events, size)) == expected


def test_a_large_model_names_the_coefficients_and_the_argument(monkeypatch):
    monkeypatch.setattr(uncertainty, "_MODEL_WORK", 1)
    results = doses((30, 60, 90, 199), 200)
    text = " ".join(results.summary().extra_txt.split())
    assert "poor for C(dose)[T.3]. Use ci_method='likelihood'" in text
    assert_array_equal(results.conf_int(), results.conf_int(method="profile"))


def test_too_many_rows_for_the_default_are_announced():
    rows = np.random.default_rng(0).random((600, 6))
    with pytest.warns(UserWarning, match="these 600 rows"):
        doses(EMPTY_CELL).t_test(rows).conf_int()


@pytest.mark.parametrize("ci_method", [None, "likelihood"])
def test_remove_data_keeps_the_table_and_the_rest_says_that_it_cannot_refit(ci_method):
    whole, results = (doses(EMPTY_CELL, ci_method=ci_method) for _ in range(2))
    results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    assert str(results.summary().tables[1]) == str(whole.summary().tables[1])
    assert results.summary().extra_txt == whole.summary().extra_txt
    with pytest.warns(UserWarning, match="needs the data"):
        assert_allclose(results.conf_int(0.1), whole.conf_int(0.1, "profile"))
    with pytest.raises(ValueError, match="needs the data"):
        results.conf_int(method="likelihood")
    with pytest.raises(ValueError, match="no robust covariance"):
        doses((2, 1, 1, 4, 2, 7), cov_type="HC0").conf_int(method="likelihood")


@pytest.mark.parametrize("events", [(0, 0, 0, 12), (0, 0, 5, 0), (0, 0, 0, 0)])
def test_the_constraints_are_tested_by_the_likelihood_ratio(events):
    results, observed = doses(events), np.array(events) / 20
    fits = np.full(4, observed.mean()), optimize.isotonic_regression(observed).x, observed
    flat, ordered, free = (-2 * stats.binom.logpmf(events, 20, risks).sum() for risks in fits)
    weights = np.array([6, 11, 6, 1]) / 24  # four levels of equal weight
    for null, rise, mixture in (
        ("equality", flat - ordered, weights),
        ("constraints", ordered - free, weights[::-1]),
    ):
        test = results.test_constraints(null)
        expected = mixture[1:] @ stats.chi2.sf(rise, [1, 2, 3]) if rise > 1e-9 else 1.0
        assert_allclose([test.statistic, test.pvalue], [rise, expected], 1e-3, 1e-12)


def test_what_stays_quadratic_under_separation_warns():
    y = np.concatenate([np.arange(20) < events for events in EMPTY_CELL]) * 1
    data, rising = {"y": y, "dose": np.arange(120) // 20}, cirls.shape("dose", "inc")
    model = cirls.glm("y ~ C(dose)", data, family=F.Binomial(), constraints=rising)
    with pytest.warns(UserWarning, match="fails under separation"):
        assert (model.fit().get_margeff().conf_int() >= 0).all()
    with pytest.warns(UserWarning, match="fails under separation"):
        model.fit().get_prediction(average=True).conf_int()
    with pytest.warns(UserWarning, match="fails under separation"):
        model.fit(ci_method="profile").test_constraints("equality")


@pytest.mark.parametrize("method", ["likelihood", "profile"])
def test_rejected_constraints_are_noted_and_leave_room_on_both_sides(method):
    words = {"exposure": [100, 200, 300, 400], "Cmat": steps(4, 0)}
    results = ConstrainedGLM([5, 0, 0, 9], np.eye(4), F.Poisson(), **words).fit(ci_method=method)
    low = results.conf_int()[:, 0]
    assert low[0] <= low[1:].min() + 1e-6
    assert "The data contradict the constraints" in results.summary().extra_txt


def test_dask_results_say_so():
    da = pytest.importorskip("dask.array")
    y, X = np.c_[EMPTY_CELL, 20 - np.array(EMPTY_CELL)], da.eye(6, chunks=6)
    results = cirls.distributed.fit(y, X, F.Binomial(), Cmat=steps(6, 0))
    assert "poor for x1" in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="needs the data"):
        results.conf_int(method="likelihood")


def test_a_simultaneous_band_holds_the_pointwise_one():
    results, rows = (
        doses(EMPTY_CELL)._uncertainty,
        np.eye(6)[:1] + np.eye(6) * np.arange(6).clip(0, 1),
    )
    band, each = results.band(rows, 0.05, False, None), results.intervals(rows, 0.05, False, None)
    assert (band[:, 0] <= each[:, 0]).all() and (each[:, 1] < band[:, 1]).all()
    assert_allclose(band[0, 1], np.log(np.expm1(stats.chi2.isf(1 - 0.95 ** (1 / 6), 1) / 40)), 0.01)


def test_a_separated_fit_without_constraints_has_a_finite_limit_by_default():
    with pytest.warns(UserWarning, match="separation"):
        results = ConstrainedGLM([0, 0, 2, 3], np.eye(2).repeat(2, axis=0), F.Poisson()).fit()
    # With no events in two rows, the deviance is four times their mean.
    assert_allclose(results.conf_int()[0], [-np.inf, np.log(CRITICAL / 4)], 1e-6)


def test_the_end_of_a_range_is_not_lost_to_rounding():
    """The least total is zero, which the linear programme here puts just below zero."""
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(12)]
    total = " + ".join(names)
    data = pd.DataFrame(rng.normal(size=(600, 12)), columns=names)
    time = np.ceil(rng.exponential(120, 600))
    data = data.assign(time=time.clip(max=150), died=time <= 150)
    signs = cirls.bounds(*names, lb=0)
    results = cirls.phreg(f"time ~ {total}", data, "died", ties="efron", constraints=signs).fit()
    test = results.t_test(total, method="likelihood")
    assert test.conf_int()[0, 0] == 0
    assert_allclose(test.pvalue, results.t_test(total, method="profile").pvalue, atol=0.01)


def test_p_values_agree_with_the_interval_where_a_row_comes_to_bind():
    counts = np.ravel(
        [
            [15, 9, 11, 10, 19, 20, 15, 13, 20, 12, 12, 15],
            [16, 16, 16, 12, 19, 13, 20, 8, 14, 15, 16, 8],
        ]
    )
    unit = np.eye(24)
    results = ConstrainedGLM(counts, unit, F.Poisson(), Cmat=np.diff(unit, axis=0)).fit(nsim=50)
    means = np.array([14.8, 14.9, 15.0, 15.3])
    test = results.t_test((unit[[0] * 4], np.log(means)), method="likelihood")
    assert ((test.pvalue > 0.05) == (np.log(means) <= test.conf_int()[:, 1])).all()
    assert (np.diff(test.pvalue) <= 1e-5).all()

"""Units, conditioning, rank, degenerate constraints, limited domains, separation and weights."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    PerfectSeparationWarning,
)

import cirls_py as cirls
from cirls_py import ConstrainedGLM

from ..helpers import BACKENDS
from ..models import F, L, assert_fit_is_optimal, simulate, steps

pytestmark = pytest.mark.parametrize("solver", BACKENDS)


def assert_same_inference(first, second, factor=1.0):
    assert_allclose(first.params * factor, second.params, 1e-7, 1e-12)
    assert_allclose(first.pvalues, second.pvalues, 1e-5, 1e-12)
    ends = first.conf_int(method="profile") * np.c_[factor]
    assert_allclose(ends, second.conf_int(method="profile"), 1e-5, 1e-12)
    assert_allclose(first.conf_int() * np.c_[factor], second.conf_int(), 1e-5, 1e-12)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit", "gamma", "gamma-log"])
def test_units_of_columns_and_rows(solver, name):
    rng = np.random.default_rng(0)
    family, y, X = simulate(name, rng, p=6)
    C, lb = np.vstack([steps(6), np.eye(6)[1]]), np.array([0, 0, 0, 0, 1e-3])
    columns, rows = 10.0 ** np.array([0, 8, -8, 3, -5, 8]), 10.0 ** np.array([8, -8, 0, 5, -8])
    plain = ConstrainedGLM(y, X, family, Cmat=C, lb=lb).fit(qp_solver=solver)
    scaled = ConstrainedGLM(y, X * columns, family, Cmat=C * columns * rows[:, None], lb=lb * rows)
    scaled = scaled.fit(qp_solver=solver)
    assert_fit_is_optimal(plain, y, X, family)
    assert_same_inference(scaled, plain, columns)
    assert scaled.active_cons.tolist() == plain.active_cons.tolist() != []


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "name", ["gaussian", "gaussian-log", "poisson", "gamma-log", "inverse-gaussian-log", "tweedie"]
)
def test_units_of_the_response(solver, name, unit):
    family, y, X = simulate(name, np.random.default_rng(1), p=5)
    plain, scaled = (
        ConstrainedGLM(y * size, X, family, Cmat=steps(5)).fit(qp_solver=solver, scale="X2")
        for size in (1, unit)
    )
    assert scaled.converged and scaled.df_resid == plain.df_resid
    assert_allclose(scaled.fittedvalues, plain.fittedvalues * unit, 1e-7)
    assert_allclose(scaled.pvalues[1:], plain.pvalues[1:], 1e-5, 1e-12)


def longley():
    data = sm.datasets.longley.load()
    return np.asarray(data.endog), sm.add_constant(np.asarray(data.exog))


def cubic_in_year():
    year = np.arange(1950.0, 2021)
    return np.sin(year / 9) + 3, np.vander(year, 4, increasing=True)


@pytest.mark.parametrize("data", [longley, cubic_in_year])
def test_ill_conditioned_design(solver, data):
    y, X = data()
    centred = X - np.r_[0, X[:, 1:].mean(axis=0)]
    Q = np.linalg.qr(centred if data is longley else np.vander(centred[:, 1], 4))[0]
    width = X.shape[1]
    loose = ConstrainedGLM(y, X, Cmat=np.eye(width), lb=-1e12, ub=1e12).fit(qp_solver=solver)
    assert loose.converged and loose.df_resid == len(y) - width
    assert_allclose(loose.fittedvalues, Q @ (Q.T @ y), 1e-8)
    assert_allclose(loose.bse, sm.OLS(y, X / X.max(axis=0)).fit().bse / X.max(axis=0), 1e-6)
    wrong_sign = -np.sign(loose.params[-1]) * np.eye(width)[-1]
    tight = ConstrainedGLM(y, X, Cmat=wrong_sign).fit(qp_solver=solver)
    Q = np.linalg.qr(centred[:, :-1])[0]
    assert tight.params[-1] == 0
    assert_allclose(tight.fittedvalues, Q @ (Q.T @ y), 1e-8)


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson()])
@pytest.mark.parametrize("as_inequalities", [False, True])
def test_zero_sum_identifies_all_dummies(solver, family, as_inequalities):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(60) % 4})
    data["y"] = rng.poisson(5 + 3 * data.g)
    X, row = np.column_stack([np.ones(60), np.eye(4)[data.g]]), np.array([0, 1, 1, 1, 1])
    rows = {"Cmat": [row, -row]} if as_inequalities else {"Cmat": row, "lb": 0, "ub": 0}
    ours = ConstrainedGLM(data.y.to_numpy(), X, family, **rows).fit(qp_solver=solver)
    usual = sm.GLM.from_formula("y ~ C(g, Sum)", data, family=family).fit(tol=1e-13)
    assert_allclose(ours.params[:4], usual.params, 1e-8)
    assert_allclose(ours.bse[:4], usual.bse, 1e-6)
    assert ours.df_resid == usual.df_resid and np.isfinite(ours.bse).all()


@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit"])
def test_duplicate_columns(solver, name):
    family, y, X = simulate(name, np.random.default_rng(3))
    single = ConstrainedGLM(y, X, family, constraints="x1 >= 0, x3 >= 0").fit()
    model = ConstrainedGLM(y, X[:, [0, 1, 2, 3, 3]], family, constraints="x1>=0, x3>=0, x4>=0")
    with pytest.warns(CollinearityWarning, match="not identified: x3, x4\\."):
        double = model.fit(qp_solver=solver)
    assert_allclose(double.fittedvalues, single.fittedvalues, 1e-7)
    assert (double.params[3:] >= 0).all() and double.df_resid == single.df_resid
    for values in (double.bse, double.pvalues, double.conf_int()[:, 0], double.coef_simu()[0]):
        assert np.isnan(values).tolist() == [False] * 3 + [True] * 2
    total = double.t_test("x3 + x4")
    assert_allclose(total.conf_int(method="profile")[0], single.conf_int(method="profile")[3], 1e-6)
    assert_allclose(double.bse[:3], single.bse[:3], 0.05)
    assert "not identified" in str(double.summary()).replace("\n", " ")


def test_empty_level_still_passes_the_order_on(solver):
    level = np.repeat([0, 2, 3], 20)
    y = np.random.default_rng(4).normal(size=60) - (level == 2)
    model = ConstrainedGLM(y, pd.DataFrame(np.eye(4)[level], columns=[*"abcd"]), Cmat=steps(4, 0))
    with pytest.warns(CollinearityWarning, match="not identified: b\\."):
        gap = model.fit(qp_solver=solver)._results
    full = ConstrainedGLM(y, np.eye(4)[level][:, [0, 2, 3]], Cmat=steps(3, 0)).fit()
    assert (np.diff(gap.params) >= 0).all() and gap.df_resid == full.df_resid
    assert_allclose(gap.params[[0, 2, 3]], full.params, 1e-9)
    assert_allclose(gap.conf_int(method="profile")[[0, 2, 3]], full.conf_int(method="profile"))


@pytest.mark.parametrize("seed", range(4))
def test_more_columns_than_rows(solver, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(15, 25)) + seed % 2, rng.normal(size=15)
    with pytest.warns(CollinearityWarning):
        results = ConstrainedGLM(y, X, Cmat=np.eye(25)).fit(qp_solver=solver)
    assert results.converged and (results.params >= 0).all()
    assert_allclose(results.deviance, optimize.nnls(X, y)[1] ** 2, 1e-8, 1e-14)
    assert np.isnan(results.bse).all() and "nan" in str(results.summary())


E = np.eye(4)
DEGENERATE = {
    "duplicates": ([E[1], E[1], 2 * E[1], E[2]], 0, np.inf),
    "zero rows": ([E[1], 0 * E[1], 0 * E[1]], [0, 0, -1], [np.inf, 0, 1]),
    "equality as two": ([E[1] + E[2], -E[1] - E[2]], [0.1, -0.1], np.inf),
    "equality twice": ([E[1] + E[2], 3 * E[1] + 3 * E[2], E[3]], [0.1, 0.3, 0], [0.1, 0.3, 1]),
    "one vertex": (np.random.default_rng(0).uniform(0.1, 1, (40, 4)) * [0, 1, 1, 1], 1, np.inf),
    "one point": ([*E, -E.sum(axis=0)], [1, 0.1, 0.2, 0, -1.3], np.inf),
    "1e20": (E, [-1e20, 0, 0, -1e30], 1e20),
}


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_degenerate_constraints(solver, name, kind):
    family, y, X = simulate(name, np.random.default_rng(5))
    C, lb, ub = DEGENERATE[kind]
    results = ConstrainedGLM(y, X, family, Cmat=C, lb=lb, ub=ub).fit(qp_solver=solver, nsim=200)
    assert_fit_is_optimal(results, y, X, family)
    binding = results.Cmat[results.active_cons]
    assert results.df_resid == 196 + (np.linalg.matrix_rank(binding) if len(binding) else 0)
    assert len(results.Cmat) == len(C)


def test_identity_poisson_with_an_optimum_on_the_edge(solver):
    level = np.repeat([0, 1, 2], 10)
    y = np.random.default_rng(6).poisson(3 * level).astype(float)
    model = ConstrainedGLM(y, np.eye(3)[level], F.Poisson(L.Identity()), Cmat=np.eye(3))
    with pytest.warns(ConvergenceWarning, match="edge"):
        results = model.fit(qp_solver=solver)
    assert results.converged and np.isfinite(results.llf)
    assert_allclose(results.params, [y[level == k].mean() for k in range(3)], 1e-8, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_identity_poisson_without_intercept(solver, seed):
    rng = np.random.default_rng(seed)
    X = rng.exponential(size=(100, 6)) ** 2
    y, family = rng.poisson(X @ [2, 0, 0, 1, 0, 0.1]), F.Poisson(L.Identity())
    results = ConstrainedGLM(y, X, family, Cmat=np.eye(6)).fit(qp_solver=solver)
    assert_fit_is_optimal(results, y, X, family)


def test_log_binomial_on_the_edge(solver):
    rng = np.random.default_rng(7)
    X = np.column_stack([np.ones(100), np.linspace(0, 1, 100)])
    y = (rng.random(100) < 0.1 + 1.5 * X[:, 1] ** 2) * 1.0
    with pytest.warns(ConvergenceWarning, match="edge"):
        results = ConstrainedGLM(y, X, F.Binomial(L.Log()), Cmat=[0, 1]).fit(qp_solver=solver)

    def loss(slope):
        eta = slope * (X[:, 1] - 1)
        return -eta[y == 1].sum() - np.log1p(-np.exp(eta[y == 0])).sum()

    slope = optimize.minimize_scalar(loss, bounds=(0.1, 10), options={"xatol": 1e-10}).x
    assert_allclose(results.params, [-slope, slope], 1e-6)
    assert results.converged and results.fittedvalues.max() <= 1


def test_inverse_gamma_where_a_plain_step_leaves_the_domain(solver):
    rng = np.random.default_rng(8)
    X = np.column_stack([np.ones(60), rng.exponential(size=(60, 2))])
    y = rng.gamma(0.7, 1 / (X @ [0.01, 1, 0]))
    results = ConstrainedGLM(y, X, F.Gamma(), Cmat=[0, 0, 1]).fit(qp_solver=solver)
    assert_fit_is_optimal(results, y, X, F.Gamma())


def test_no_valid_mean(solver):
    model = ConstrainedGLM([1, 2, 3], np.ones(3), F.Poisson(L.Identity()), constraints="const<=-1")
    with pytest.raises(cirls.InfeasibleError, match="Poisson family allows"):
        model.fit(qp_solver=solver)


@pytest.mark.parametrize("link", [L.Logit, L.Probit, L.CLogLog])
def test_separation(solver, link):
    x = np.linspace(-1, 1, 40)
    y, X, family = (x > 0) * 1.0, np.column_stack([np.ones(40), x]), F.Binomial(link())
    for bound in (3, 40):
        bounded = ConstrainedGLM(y, X, family, Cmat=[0, 1], ub=bound).fit(qp_solver=solver)
        assert bounded.converged and bounded.params[1] == bound
    with pytest.warns(PerfectSeparationWarning, match="x1"):
        results = ConstrainedGLM(y, X, family, Cmat=[0, 1]).fit(qp_solver=solver)
    assert not results.converged and np.isfinite(results.params).all()


@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial()])
def test_all_zero_level_held_by_the_order(solver, family):
    level = np.repeat(np.arange(4), 30)
    y = (np.random.default_rng(9).random(120) < 0.2 + 0.15 * level) * (level != 2) * 1.0
    results = ConstrainedGLM(y, np.eye(4)[level], family, Cmat=steps(4, 0)).fit(qp_solver=solver)
    means = optimize.isotonic_regression([y[level == k].mean() for k in range(4)]).x
    assert_allclose(family.link.inverse(results.params), means, 1e-8)
    assert ((results.bse > 0.1) & (results.bse < 0.6)).all()
    assert "expansion of the likelihood" in str(results.summary()).replace("\n", " ")
    with pytest.warns(PerfectSeparationWarning):
        results.uncons()


@pytest.mark.parametrize("name", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster", "HAC"])
def test_weights_equal_dropping_or_repeating_rows(solver, name, kind, cov_type):
    rng = np.random.default_rng(10)
    family, y, X = simulate(name, rng)
    weights = rng.integers(0, 4 if kind == "freq_weights" else 2, 200)
    X[weights == 0, 1] = -50
    fits = []
    for rows, extra in ((np.arange(200), {kind: weights}), (np.arange(200).repeat(weights), {})):
        keywords = {"cluster": {"groups": rows // 5}, "HAC": {"maxlags": 2}}.get(cov_type)
        model = ConstrainedGLM(y[rows], X[rows], family, Cmat=steps(4), **extra)
        fits.append(model.fit(qp_solver=solver, cov_type=cov_type, cov_kwds=keywords, use_t=True))
    for member in ("params", "df_resid", "scale", "deviance", "null_deviance", "aic", "pvalues"):
        assert_allclose(*(getattr(fit, member) for fit in fits), 1e-6, 1e-12, err_msg=member)
    assert_allclose(*(fit.conf_int() for fit in fits), 1e-5, 1e-9)


def test_binomial_counts_equal_expanded_rows(solver):
    rng = np.random.default_rng(11)
    X, counts = np.c_[np.ones(30), rng.normal(size=(30, 3))], rng.integers(0, 5, (30, 2))
    rows = np.arange(30).repeat(2).repeat(counts.ravel())
    ones = np.tile([1.0, 0.0], 30).repeat(counts.ravel())
    grouped, expanded = (
        ConstrainedGLM(*data, F.Binomial(), Cmat=steps(4)).fit(qp_solver=solver)
        for data in ((counts, X), (ones, X[rows]))
    )
    assert_same_inference(grouped, expanded)


def test_a_step_that_rounding_has_ruined_is_not_certified(solver):
    """A spline that falls and then rises fits these rows with coefficients in the millions."""
    case = json.loads((Path(__file__).parents[1] / "reference/nearly-separated.json").read_text())
    steps = np.diff(np.eye(9)[:8], axis=0)
    steps[0, 0] = 0
    lb = [-np.inf] * 5 + [0, 0]
    ub = [0] * 4 + [np.inf] * 3
    family = sm.families.Binomial()
    model = cirls.ConstrainedGLM(case["y"], case["X"], family, Cmat=steps, lb=lb, ub=ub)
    with pytest.warns(ConvergenceWarning):
        results = model.fit(qp_solver=solver)
    assert not results.converged
    signed = (2 * model.endog - 1) * (model.exog @ results.params)
    assert 2 * np.logaddexp(0, -signed).sum() < 13  # the deviance, whose infimum is about 12

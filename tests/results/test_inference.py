"""Inference through the results, against closed forms and rejection sampling."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import cirls_py as cirls
from cirls_py import ConstrainedGLM
from cirls_py._inference import simulation

from ..models import F, simulate, steps


def levels(means, each=20, seed=0):
    """Return a balanced one-way layout whose sample means are exactly `means`."""
    noise = np.random.default_rng(seed).normal(size=(len(means), each))
    y = np.c_[means] + noise - noise.mean(axis=1, keepdims=True)
    return y.ravel(), np.eye(len(means)).repeat(each, axis=0)


def one_mean(z, **options):
    """Fit a non-negative mean whose unconstrained estimate is `z`, with standard error 1."""
    return ConstrainedGLM(*levels([z]), Cmat=[1]).fit(scale=20, **options)


@pytest.mark.parametrize("z", [-50, -1, 0.5, 3])
def test_one_bound_gives_the_truncated_normal(z):
    results, law = one_mean(z, nsim=100_000), stats.truncnorm(-z, np.inf, z)
    assert results.params[0] == pytest.approx(max(z, 0), abs=1e-12)
    assert_allclose(results.bse, law.std(), 0.02)
    assert_allclose(law.cdf(results.conf_int(method="simulation")[0]), [0.025, 0.975], atol=0.002)
    assert_allclose(results.pvalues, stats.chi2.sf(max(z, 0) ** 2, 1))
    reach = np.sqrt(stats.chi2.isf(0.05, 1) + min(z, 0) ** 2)
    assert_allclose(results.conf_int(method="profile")[0], [max(z - reach, 0), z + reach], 1e-8)
    assert results.edf().edf == pytest.approx(stats.norm.cdf(z), abs=0.005)


E = np.eye(4)
SETS = {
    "simplex": ([*E, E.sum(axis=0)], [0, 0, 0, 0, 1], [np.inf] * 4 + [1]),
    "increasing and bounded": ([*steps(4, 0), E[0], E[3]], 0, [np.inf] * 4 + [0.7]),
    "redundant": ([E[0], E[1], E[0] + E[1], E[0]], 0, np.inf),
    "implied equality": ([E[0] - E[1], E[1] - E[2], E[2] - E[0], E[3]], 0, np.inf),
}
HELD = {"simplex": ([E.sum(axis=0)], [1]), "implied equality": (steps(4, 0)[:2], [0, 0])}


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_draws_match_rejection_sampling(kind, cov_type):
    y, X = levels([0.1, 0.3, 0.2, 0.5])
    X = X + 0.2 * np.random.default_rng(1).normal(size=X.shape)
    C, lb, ub = SETS[kind]
    results = ConstrainedGLM(y, X, Cmat=C, lb=lb, ub=ub).fit(cov_type=cov_type, nsim=40_000)
    free, rng = sm.GLM(y, X).fit(cov_type=cov_type), np.random.default_rng(2)
    proposals = rng.multivariate_normal(free.params, free.cov_params(), 1_000_000)
    if kind in HELD:
        R, q = map(np.array, HELD[kind])
        pull = np.linalg.solve(X.T @ X, R.T)
        proposals -= (proposals @ R.T - q) @ np.linalg.solve(R @ pull, pull.T)

    def feasible(draws):
        value = draws @ results.Cmat.T
        return ((value >= results.lb - 1e-13) & (value <= results.ub + 1e-13)).all(axis=1)

    kept, draws = proposals[feasible(proposals)], results.coef_simu()
    sd = kept.std(axis=0)
    assert feasible(draws).all()
    assert (np.abs(draws.mean(axis=0) - kept.mean(axis=0)) < 0.04 * sd).all()
    assert (np.abs(results.cov_params() - np.cov(kept.T)) < 0.05 * np.outer(sd, sd)).all()
    ends = results.conf_int(method="simulation")
    assert (np.abs(ends.T - np.quantile(kept, [0.025, 0.975], 0)) < 0.1 * sd).all()


def test_inference_is_lazy_seeded_and_consistent(monkeypatch):
    family, y, X = simulate("poisson", np.random.default_rng(3), p=5)
    calls, sample = [], simulation.sample
    monkeypatch.setattr(simulation, "sample", lambda *a: calls.append(1) or sample(*a))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    model = ConstrainedGLM(y, X, family, Cmat=steps(5, 2))
    results = model.fit(ci_method="simulation")
    assert not calls
    draws, table = results.coef_simu(), results.summary2().tables[1].to_numpy()
    assert_allclose(results.cov_params(), np.cov(draws.T), 1e-9, 1e-15)
    assert_allclose(results.conf_int(), np.quantile(draws, [0.025, 0.975], axis=0).T, 1e-9)
    assert_array_equal(
        table[:, [1, 3, 4, 5]], np.c_[results.bse, results.pvalues, results.conf_int()]
    )
    assert len(calls) == 1
    assert_array_equal(model.fit().coef_simu(), draws)
    assert_array_equal(model.fit(nsim=50, seed=7).coef_simu(), results.coef_simu(50, 7))
    assert_allclose(results.vcov(500, 7), np.cov(results.coef_simu(500, 7).T), 1e-9, 1e-15)
    assert not np.array_equal(results.coef_simu(seed=1), draws)
    unseeded = model.fit(seed=None)
    assert_array_equal(unseeded.coef_simu(9), unseeded.coef_simu(9))
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_variants_of_the_draws():
    y, X = levels([-0.3, 0.4])
    results, free = ConstrainedGLM(y, X, Cmat=[1, 0]).fit(nsim=50_000), sm.GLM(y, X).fit()
    assert_allclose(results.vcov(constrained=False), free.cov_params(), 1e-9, 1e-15)
    assert_allclose(results.coef_simu(constrained=False).mean(axis=0), free.params)
    half_normal = results.coef_simu(center="constrained")[:, 0]
    assert_allclose(half_normal.mean(), np.sqrt(results.scale / 20 * 2 / np.pi), 0.02)


def test_equalities_hold_in_every_draw_and_fix_their_functional():
    results = ConstrainedGLM(*levels([0.2, 0.1, 0.3]), constraints="x1 + x2 == 1, x3 == 2").fit()
    assert_allclose(results.coef_simu() @ [1, 1, 0], 1, 1e-14)
    assert (results.bse[2], results.pvalues[2], *results.conf_int()[2]) == (0, 0, 2, 2)
    assert results.t_test("x1 + x2 = 1").pvalue == 1
    assert results.wald_test("x1 + x2 = 1, x1 = 0.4").pvalue == results.t_test("x1 = 0.4").pvalue


def test_saturated_model_uses_the_constrained_scale():
    y = np.linspace(0, 3, 30) + np.random.default_rng(4).normal(size=30)
    results = ConstrainedGLM(y, np.eye(30), Cmat=steps(30, 0)).fit()
    isotonic = optimize.isotonic_regression(y)
    assert_allclose(results.params, isotonic.x)
    assert results.df_resid == 30 - len(isotonic.weights)
    known = results.model.fit(scale=results.scale)
    assert_allclose(results.conf_int(), known.conf_int(), 1e-6)
    assert "saturated" in str(results.summary())
    with pytest.raises(ValueError, match="saturated"):
        results.test_constraints("constraints")


def test_no_residual_degrees_of_freedom_gives_nan():
    results = ConstrainedGLM([1.0, 2.0, 3.0], np.eye(3), Cmat=steps(3, 0)).fit()
    assert np.isnan([*results.bse, *results.pvalues, *results.conf_int().ravel()]).all()


def test_quasi_likelihood_scale_widens_everything():
    rng = np.random.default_rng(5)
    X = np.eye(3).repeat(50, axis=0)
    model = ConstrainedGLM(rng.negative_binomial(2, 0.2, 150), X, F.Poisson(), Cmat=steps(3, 0))
    quasi = model.fit(scale="X2")
    fixed = model.fit(scale=sm.GLM(model.endog, X, F.Poisson()).fit(scale="X2").scale)
    assert_allclose(
        np.c_[quasi.conf_int(), quasi.pvalues], np.c_[fixed.conf_int(), fixed.pvalues], 1e-6
    )
    assert (quasi.bse > 1.5 * model.fit().bse).all()


def test_bands_come_from_the_draws_and_keep_the_shape():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"x": rng.uniform(0, 1, 300)})
    data["y"] = rng.poisson(np.exp(data.x > 0.5))
    shape = cirls.shape("x", "inc")
    results = cirls.glm("y ~ bs(x, df=6)", data, family=F.Poisson(), constraints=shape)
    results = results.fit(ci_method="simulation")
    grid = data.sort_values("x")
    prediction, rows = results.get_prediction(grid), results.model.exog[grid.index]
    curves = np.exp(results.coef_simu().to_numpy() @ rows.T)
    assert_allclose(prediction.conf_int(), np.quantile(curves, [0.025, 0.975], axis=0).T, 1e-6)
    assert (np.diff(prediction.conf_int(), axis=0) >= 0).all()
    some = results.get_prediction(grid[::50])
    profile = np.exp(results.t_test(rows[::50]).conf_int(method="profile"))
    assert_allclose(some.conf_int(method="profile"), profile)
    assert_allclose(
        results.model.fit(ci_method="profile").get_prediction(grid[::50]).conf_int(), profile
    )
    assert (some.t_test(profile[:, 1] * 1.001)[1] < 0.05).all()
    with pytest.raises(NotImplementedError, match="ignores the inequality"):
        some.conf_int(method="delta")
    gap = results.get_prediction(pd.DataFrame({"x": [0.5, np.nan]})).summary_frame()
    assert gap.isna().sum(axis=1).tolist() == [0, 4]


def test_chi_bar_square_weights_and_tests_of_order():
    y, X = levels([0, 0.3, 0.1, 0.6, 0.5])
    results = ConstrainedGLM(y, X, Cmat=steps(5, 0)).fit(nsim=50_000)
    weights, k = np.array([24, 50, 35, 10, 1]) / 120, np.arange(1, 5)
    null, own, free = ((y - y.mean()) ** 2).sum(), results.deviance, results.uncons().deviance
    flat, holds = results.test_constraints("equality"), results.test_constraints("constraints")
    assert_allclose([flat.weights, holds.weights], [weights, weights[::-1]], atol=0.006)
    assert_allclose(
        [flat.statistic, holds.statistic], np.array([null - own, own - free]) * 95 / free
    )
    assert_allclose(
        flat.pvalue, weights[1:] @ stats.beta.sf(1 - own / null, k / 2, (99 - k) / 2), 0.03
    )
    assert_allclose(
        holds.pvalue, weights[-2::-1] @ stats.beta.sf(1 - free / own, k / 2, 95 / 2), 0.02
    )
    known = results.model.fit(scale=1.0, nsim=50_000).test_constraints("equality")
    assert_allclose(known.pvalue, weights[1:] @ stats.chi2.sf(null - own, k), 0.03)


def test_constraints_with_equalities_and_boxes():
    y, X = levels([0.5, -0.2, 1.4])
    equal = ConstrainedGLM(y, X, constraints="x1 == x2").fit()
    assert_allclose(
        equal.test_constraints("constraints").pvalue, sm.OLS(y, X).fit().f_test([1, -1, 0]).pvalue
    )
    box = ConstrainedGLM(y, X, Cmat=np.eye(3), ub=1).fit(scale=1.0)
    assert_allclose(box.test_constraints("constraints").pvalue, stats.chi2.sf(20 * 0.2, 2))
    for results in (equal, box):
        with pytest.raises(cirls.ConstraintError, match="null='equality'"):
            results.test_constraints("equality")


def test_expected_degrees_of_freedom_under_a_flat_truth():
    rng, X = np.random.default_rng(7), np.eye(5).repeat(10, axis=0)
    fits = (ConstrainedGLM(rng.normal(size=50), X, Cmat=steps(5, 0)).fit() for _ in range(400))
    counts = [results.edf(50, seed) for seed, results in enumerate(fits)]
    assert np.mean([count.edf for count in counts]) == pytest.approx(137 / 60, abs=0.09)
    assert all(count.udf == 5 for count in counts)
    assert all(np.isclose(count.edf, 5 - count.actfreq.sum()) for count in counts)


def test_a_law_that_misses_the_estimate_is_announced():
    y, X = np.repeat([1.0, 100.0], 50), np.eye(2).repeat(50, axis=0)
    results = ConstrainedGLM(y, X, F.Poisson(), constraints="x1 >= x2").fit()
    with pytest.warns(UserWarning, match="contradict the constraints"):
        assert "Warning: The data contradict" in str(results.summary())


def test_a_level_with_no_events_does_not_shrink_a_robust_covariance():
    y = np.concatenate([np.arange(30) < events for events in (3, 0, 3, 3)]) * 1
    model = ConstrainedGLM(y, np.eye(4).repeat(30, axis=0), F.Binomial(), Cmat=steps(4, 0))
    robust, plain = model.fit(cov_type="HC0"), model.fit()
    assert robust.test_constraints("equality").pvalue > 0.2
    assert_allclose(robust.bse, plain.bse, 0.4)
    assert "at or above" in " ".join(str(robust.summary()).split())


def test_too_few_clusters_are_announced():
    y, X = levels(np.zeros(6))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) % 3}}
    with pytest.warns(UserWarning, match="only 3 clusters.*cluster-jk"):
        results = ConstrainedGLM(y, X, Cmat=steps(6, 0)).fit(**options)
    with pytest.warns(UserWarning, match="singular"):
        results.t_test(np.eye(6)[0])


def test_a_negative_robust_variance_is_announced():
    rng = np.random.default_rng(15)
    X, y = sm.add_constant(rng.normal(size=200)), rng.normal(size=200)
    groups = np.column_stack([rng.integers(0, 20, 200), rng.integers(0, 5, 200)])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    assert sm.GLM(y, X).fit(**options).cov_params()[0, 0] < 0
    with pytest.warns(UserWarning, match="only 5 clusters"):
        results = ConstrainedGLM(y, X, constraints="x1 >= -9").fit(**options)
    with pytest.warns(UserWarning, match="negative variance"):
        results.conf_int()


@pytest.mark.parametrize("kind", ["log-binomial", "identity Poisson"])
def test_means_on_the_edge_of_the_domain_do_not_pass_for_known_ones(kind):
    rng, pvalues, covered = np.random.default_rng(0), [], []
    for _ in range(60):
        X = np.column_stack([np.ones(400), rng.random(400), rng.normal(size=400)])
        if kind == "log-binomial":
            family, y = F.Binomial(F.links.Log()), rng.binomial(1, np.exp(2 * X[:, 1] - 2))
        else:
            family, y = F.Poisson(F.links.Identity()), rng.poisson(2 * X[:, 1])
        with warnings.catch_warnings(record=True, action="always") as caught:
            results = ConstrainedGLM(y, X, family, constraints="x1 >= 0").fit(ci_method="profile")
        if any("edge" in str(warning.message) for warning in caught):
            low, high = results.conf_int()[1]
            pvalues.append(results.pvalues[2])
            covered.append(low < 2 < high)
    assert len(pvalues) > 30
    assert np.mean(np.less(pvalues, 0.05)) <= 0.07 and np.mean(covered) >= 0.93

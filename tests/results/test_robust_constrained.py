"""Robust covariances under constraints, and the cluster jackknife."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from cirls_py import ConstrainedGLM

from ..benchmarks import coverage_robust as study

POISSON = sm.families.Poisson()


def signs(draw, seed=0, **options):
    """Return our fit with non-negative slopes, statsmodels' without, and the slopes' rows."""
    y, X, how = draw(np.random.default_rng(seed), **options)
    X, slopes = sm.add_constant(X), np.eye(X.shape[1] + 1)[1:]
    return ConstrainedGLM(y, X, Cmat=slopes).fit(nsim=50, **how), sm.GLM(y, X).fit(**how), slopes


def notes(results):
    return " ".join(results.summary().extra_txt.split())


@pytest.mark.parametrize(
    ("draw", "units"),
    [(study.by_row, 150), (study.clustered, 60), (study.dominated, 300), (study.series, 400)],
)
def test_few_units_give_the_unconstrained_interval_clipped_and_widened(draw, units):
    ours, theirs, slopes = signs(draw, slopes=20, units=units)
    rows = np.vstack([slopes, slopes.sum(axis=0)])
    free, test = theirs.t_test(rows), ours.t_test(rows)
    low, high = test.conf_int().T
    assert_allclose(low, np.maximum(free.conf_int()[:, 0], 0), atol=0.03 * free.sd.max())
    assert (low <= np.maximum(free.conf_int()[:, 0], 0) + 1e-12).all()
    lead = np.maximum(test.effect - free.effect, 0)
    assert_allclose(high, free.effect + np.hypot(stats.norm.isf(0.025) * free.sd, lead))
    assert_allclose(ours.t_test((rows, high)).pvalue, 0.05)
    assert ours.t_test((rows[-1:], [-1e-3])).pvalue == 0
    assert "one contrast at a time" in notes(ours)


def test_many_units_use_the_covariance_jointly():
    ours, _, _ = signs(study.by_row, slopes=2, units=2000)
    assert "used jointly" in notes(ours)


def test_every_test_accepts_the_truth_as_often_as_statsmodels_does():
    rng, accepted = np.random.default_rng(0), []
    with pytest.warns(UserWarning, match="too few for a joint test of 20 rows"):
        for seed in range(12):
            ours, theirs, slopes = signs(study.clustered, seed, slopes=20, units=60)
            accepted.append([study.ours(ours, slopes), study.theirs(theirs, slopes, rng)])
    own, other = np.mean(accepted, axis=0)
    assert (own >= other).all() and own[[0, 1, 4, 5]].min() >= 10 / 12


@pytest.mark.parametrize("count", [29, 30])
def test_fewer_than_30_clusters_warn_under_constraints_alone(count, recwarn):
    y, X, how = study.clustered(np.random.default_rng(0), 2, count)
    ConstrainedGLM(y, X).fit(**how)
    assert not recwarn
    results = ConstrainedGLM(y, X, Cmat=[1, 0]).fit(**how)
    assert len(recwarn) == ("'cluster-jk'" in notes(results)) == (count < 30)


def test_a_joint_test_of_more_rows_than_clusters_is_nan():
    with pytest.warns(UserWarning, match="only 5 clusters"):
        ours, _, slopes = signs(study.clustered, slopes=6, units=5)
    with pytest.warns(UserWarning, match="singular|cannot estimate the covariance of 6 rows"):
        assert np.isnan(ours.wald_test(slopes).pvalue)


def clusters(family, count=7):
    rng = np.random.default_rng(1)
    groups = rng.choice(count, 200, p=rng.dirichlet(np.full(count, 5)))
    X = sm.add_constant(rng.normal(size=(200, 2)) + rng.normal(size=(count, 2))[groups])
    mean = np.exp(0.5 + 0.2 * X[:, 1] + rng.normal(0, 0.3, count)[groups])
    y = rng.poisson(mean) * 1.0
    return (y > 1) * 1.0 if isinstance(family, sm.families.Binomial) else y, X, groups


@pytest.mark.parametrize("family", [sm.families.Gaussian(), POISSON, sm.families.Binomial()])
def test_the_jackknife_is_the_spread_of_statsmodels_refits(family):
    y, X, groups = clusters(family)
    weights = np.arange(200) % 3
    refits = [
        sm.GLM(y[kept], X[kept], family, freq_weights=weights[kept]).fit(tol=1e-12).params
        for kept in groups != np.arange(7)[:, None]
    ]
    covariance = 6 * np.cov(refits, rowvar=False, bias=True)
    model = ConstrainedGLM(y, X, family, freq_weights=weights)
    results = model.fit(cov_type="cluster-jk", cov_kwds={"groups": groups.astype(str)})
    assert_allclose(results.cov_params(), covariance, 1e-5)
    half = stats.t.isf(0.025, 6) * np.sqrt(covariance.diagonal())
    assert_allclose(results.conf_int(), results.params[:, None] + np.outer(half, [-1, 1]), 1e-5)
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).cov_params(), covariance, 1e-5)


def test_the_jackknife_under_an_equality_refits_under_it():
    y, X, groups = clusters(POISSON)
    how = {"cov_type": "cluster-jk", "cov_kwds": {"groups": groups}}
    tied = ConstrainedGLM(y, X, POISSON, constraints="x1 = x2").fit(**how)
    merged = ConstrainedGLM(y, X @ [[1, 0], [0, 1], [0, 1]], POISSON).fit(**how)
    assert_allclose(tied.conf_int()[:2], merged.conf_int(), 1e-6)


@pytest.mark.parametrize("family", [sm.families.Gaussian(), POISSON])
def test_the_jackknife_names_a_coefficient_that_one_cluster_carries(family):
    y, X, groups = clusters(family)
    model = ConstrainedGLM(y, np.c_[X, groups == 0], family)
    with pytest.warns(UserWarning, match="no finite estimate: x3\\."):
        model.fit(cov_type="cluster-jk", cov_kwds={"groups": groups}).conf_int()


def test_the_jackknifes_errors_and_warning():
    y, X, groups = clusters(POISSON, 5)
    model = ConstrainedGLM(y, X, POISSON, Cmat=[0, 1, 0])
    with pytest.warns(UserWarning, match="only 5 clusters, and with fewer than 6"):
        model.fit(cov_type="cluster-jk", cov_kwds={"groups": groups})
    with pytest.raises(ValueError, match="one column of groups"):
        model.fit(cov_type="cluster-jk", cov_kwds={"groups": np.c_[groups, groups]})
    for name in ("CR2", "CR3"):
        with pytest.raises(ValueError, match="use 'cluster-jk'"):
            model.fit(cov_type=name)

"""Constraints move only the p-values that they bear on, and bands keep their shape."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cirls_py as cirls
from cirls_py import ConstrainedGLM


def test_a_slack_constraint_on_another_variable_leaves_a_p_value_alone():
    rng = np.random.default_rng(15)
    data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=list("abx"))
    data["y"] = 0.2 * data.a + 0.065 * data.x + rng.normal(size=1000)
    free, one, both = (
        cirls.glm("y ~ a + b + x", data, constraints=stated).fit().pvalues["x"]
        for stated in (None, ["a <= .05"], ["a <= .05", "b >= 0"])
    )
    assert one <= both <= 1.01 * free


@pytest.mark.parametrize("rank", [1, 3])
def test_a_weakly_coupled_p_value_is_at_most_the_plain_or_the_unconstrained_one(rank):
    rng, width = np.random.default_rng(rank), rank + 12
    tested, unit = np.eye(width)[:rank], np.eye(width)
    for _ in range(20):
        X = unit.copy()
        X[rank:, :rank] = 0.02 * rng.normal(size=(12, rank))
        y = X[:, :rank].sum(axis=1) * 2.5 / rank**0.5 + rng.normal(size=width)
        lowest = np.r_[np.full(rank, -np.inf), np.zeros(12)]
        rise = optimize.nnls(X[:, rank:], y)[1] ** 2
        rise -= 2 * optimize.lsq_linear(X, y, (lowest, np.inf), method="bvls").cost
        wald = ConstrainedGLM(y, X).fit(scale=1.0).wald_test(tested).pvalue
        test = ConstrainedGLM(y, X, Cmat=unit[rank:]).fit(scale=1.0).wald_test(tested)
        plain = stats.chi2.sf(rise, rank)
        assert 0.97 * plain <= test.pvalue <= 1.03 * max(plain, wald)
        assert test.df_denom == rank


def test_a_term_has_as_many_degrees_of_freedom_as_coefficients():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(0, 7, 3000) for name in "abc"})
    data["y"] = rng.poisson(np.exp(-1 + 0.1 * data.a))
    stated = [cirls.bounds("a", ub=0.3), cirls.shape("c", "inc")]
    model = cirls.glm(
        "y ~ C(a) + C(b) + C(c)", data, family=sm.families.Poisson(), constraints=stated
    )
    results = model.fit()
    table = results.wald_test_terms().table
    assert table.df_constraint.tolist() == [1, 6, 6, 6]
    free = results.uncons().wald_test(np.eye(19)[7:13], scalar=True)
    assert_allclose(table.pvalue["C(b)"], free.pvalue, 0.25)


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("fall", [0.0, 0.1, 1.0])
def test_a_band_has_the_shape_even_where_the_data_do_not(fall, cov_type):
    rng = np.random.default_rng(0)
    for _ in range(3):
        data = pd.DataFrame({"x": np.arange(96) % 8})
        data["y"] = rng.normal(size=96) - fall * data.x
        model = cirls.glm("y ~ C(x)", data, constraints=cirls.shape("x", "inc"))
        band = model.fit(cov_type=cov_type, nsim=100).effect("x", simultaneous=True)
        assert (np.diff(band[["lower", "upper"]], axis=0) >= -1e-12).all()
        assert (band.lower >= 0).all() and band.effect.between(band.lower, band.upper).all()


def test_a_band_does_not_collapse_where_the_data_contradict_the_shape():
    results = ConstrainedGLM([9.0, -9.0], np.eye(2), Cmat=[-1, 1]).fit(scale=1.0)
    band = results.effect(["x1", "x2"], simultaneous=True)[["lower", "upper"]].to_numpy()
    assert_allclose(band, np.outer([1, 1], [-1, 1]) * stats.norm.isf(0.025) / 2**0.5)


def test_the_advice_to_refit_counts_the_refits():
    X = np.eye(40).repeat(2, axis=0)
    y = np.random.default_rng(0).poisson(0.8, 80) + (np.arange(80) % 2)
    model = ConstrainedGLM(y, X, sm.families.Poisson(), Cmat=np.diff(np.eye(40), axis=0))
    text = " ".join(model.fit(nsim=100).summary().extra_txt.split())
    assert "ci_method='likelihood', which takes about 1,600 refits" in text


def test_too_many_columns_are_not_blamed_on_nsim():
    with pytest.raises(ValueError, match="30,000 coefficients, over the limit"):
        ConstrainedGLM(np.ones(3), np.ones((3, 30_000))).fit()

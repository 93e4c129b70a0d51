"""The choice of the weight, and the results that follow."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import cirls_py as cirls
from cirls_py import fuse, lasso
from cirls_py._utils import progress
from cirls_py.sklearn import ConstrainedGLMRegressor

F = sm.families
RNG = np.random.default_rng(3)
COLUMNS = list("abcde")
DATA = pd.DataFrame(RNG.normal(size=(150, 5)), columns=COLUMNS).assign(g=np.arange(150) % 6)
DATA["y"] = DATA.a - 0.5 * DATA.b + (DATA.g > 2) + RNG.normal(size=150)
DATA["count"] = RNG.poisson(np.exp(0.4 * DATA.a + 0.6 * (DATA.g > 2)) * RNG.gamma(2, 0.5, 150))
LINEAR = "y ~ a + b + c + d + e"


def test_cross_validation_is_scikit_learns_on_the_documented_folds():
    res = cirls.glm(LINEAR, DATA, penalty=lasso()).fit(seed=7)
    path = res.path
    fold = np.random.default_rng(7).permutation(150) % 5
    X, y = DATA[COLUMNS].to_numpy(), DATA.y.to_numpy()
    for lam, _, criterion in path.to_numpy()[::6]:
        peer = Lasso(lam / 150, tol=1e-12)
        errors = [
            peer.fit(X[fold != k], y[fold != k]).predict(X[fold == k]) - y[fold == k]
            for k in range(5)
        ]
        assert criterion == pytest.approx(np.square(errors).sum(), rel=1e-8)
    best = path.loc[path.criterion.idxmin()]
    assert res.lam == {"lasso": best.lam}
    assert best.df == res.df_model + 1
    assert path.lam.is_monotonic_decreasing
    assert path.lam[0] == pytest.approx(np.abs((y - y.mean()) @ X).max(), rel=0.02)
    assert path.df[0] == 1
    assert_allclose(res.params[1:], Lasso(best.lam / 150, tol=1e-12).fit(X, y).coef_, atol=1e-8)


@pytest.mark.parametrize(("response", "family"), [("y", F.Gaussian()), ("count", F.Poisson())])
def test_bic_is_that_of_the_fits_up_to_a_constant(response, family):
    def fit(lam):
        stated = {"constraints": cirls.shape("g", "inc"), "penalty": fuse("g", lam)}
        return cirls.glm(f"{response} ~ C(g) + a", DATA, family=family, **stated).fit()

    res = fit("bic")
    least = res.path.criterion.min()
    for lam, df, criterion in res.path.to_numpy()[::8]:
        other = fit(lam)
        assert other.df_model + 1 == df
        assert other.bic_llf - res.bic_llf == pytest.approx(criterion - least, abs=1e-2)
    assert res.path.df[0] == 2 < res.path.df[1]


def test_several_weights_are_chosen_apart():
    penalty = [lasso("c", "d", "e", lam="bic"), fuse("g", "bic"), lasso("b", lam=2)]
    res = cirls.glm(LINEAR + " + C(g)", DATA, penalty=penalty).fit()
    assert list(res.path) == ["lam[c, d, e]", "lam[g]", "df", "criterion"]
    best = res.path.loc[res.path.criterion.idxmin()]
    assert res.lam == {"c, d, e": best.iloc[0], "g": best.iloc[1], "b": 2}
    assert not res.params[["c", "d", "e"]].any()
    assert 1 < res.effect("g")["effect"].nunique() < 6


@pytest.mark.parametrize("names", [(), ("g",)])
def test_penalties_on_the_same_coefficients_are_chosen_in_any_unit(names):
    """Under a heavy lasso the levels are all zero, which hides the weight that fuse needs."""
    penalty = [lasso(*names, lam="bic"), fuse("g", "bic")]
    small, large = (
        cirls.glm("y ~ C(g) + a", DATA.assign(y=unit * DATA.y), penalty=penalty).fit()
        for unit in (1, 1e6)
    )
    assert_allclose(large.params, 1e6 * small.params, rtol=0.02)
    assert large.effect("g")["effect"].nunique() < 6
    # Alone, fuse merges all the levels once its weight passes each partial sum of the residuals.
    residuals = DATA.y - DATA.y.mean() if not names else sm.formula.ols("y ~ a", DATA).fit().resid
    merging = residuals.groupby(DATA.g).sum().cumsum().abs().max()
    assert np.isclose(small.path.iloc[:, 1], merging, rtol=0.02).any()


def test_penalties_on_tied_coefficients_start_where_they_select_nothing():
    penalty = [lasso("a", lam="bic"), lasso("b", lam="bic")]
    res = cirls.glm("y ~ a + b", DATA, constraints="a + b == 0", penalty=penalty).fit()
    score = (DATA.a - DATA.b) @ (DATA.y - DATA.y.mean())
    assert np.isclose(res.path[["lam[a]", "lam[b]"]], score, rtol=0.02).all(axis=1).any()


def test_the_search_shows_its_progress(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    cirls.glm("y ~ a + b", DATA, penalty=lasso(lam="bic")).fit()
    assert "Choosing lam" in stream.getvalue()


def test_rows_with_a_frequency_are_shared_among_the_folds():
    cells = pd.DataFrame({"g": [0, 0, 1, 1, 2, 2], "y": [0, 1] * 3, "n": [60, 20, 60, 20, 20, 60]})
    stated = {"family": F.Binomial(), "freq_weights": "n", "penalty": fuse("g")}
    res = cirls.glm("y ~ C(g)", cells, **stated).fit()
    # Each fold is exactly a fifth of every cell, so the held-out deviance is the fit's own.
    assert res.path.criterion.min() == pytest.approx(res.deviance, rel=1e-5)
    assert res.df_model == 1


def test_a_level_whose_one_event_is_held_out_does_not_swamp_the_criterion():
    data = DATA.assign(rare=DATA.index < 8)
    data.loc[:7, "count"] = [1, 0, 0, 0, 0, 0, 0, 0]
    formula = "count ~ rare + a + b + c + d + e"
    res = cirls.glm(formula, data, family=F.Poisson(), penalty=lasso(COLUMNS)).fit()
    assert res.params["a"] > 0.15
    assert np.ptp(res.path.query("lam < 0.05").criterion) < 0.1


def test_intervals_are_those_without_the_penalty_stretched_to_the_estimate():
    stated = {"family": cirls.NegativeBinomial(), "constraints": cirls.shape("g", "inc")}
    formula = "count ~ C(g) + a + c"
    plain = cirls.glm(formula, DATA, **stated).fit()
    res = cirls.glm(formula, DATA, penalty=[lasso("a", "c", lam=120), fuse("g", 5)], **stated).fit()
    assert res.params["a"] == 0 < plain.conf_int().loc["a", 0]
    assert res.family.alpha > plain.family.alpha

    def stretched(limits, estimates):
        both = np.column_stack([limits, estimates])
        return np.column_stack([both.min(axis=1), both.max(axis=1)])

    assert_allclose(res.conf_int(), stretched(plain.conf_int(), res.params), atol=1e-5)
    effect = res.effect("g")
    expected = stretched(plain.effect("g")[["lower", "upper"]], effect["effect"])
    assert_allclose(effect[["lower", "upper"]], expected, atol=1e-5)
    assert_allclose(res.bse, plain.bse, rtol=1e-4)
    assert res.pvalues["a"] == res.wald_test("a = 0").pvalue == 1
    assert_allclose(res.t_test("a = 1").pvalue, plain.t_test("a = 1").pvalue, rtol=1e-3)
    assert_allclose(res.get_prediction(DATA[:3]).predicted_mean, res.fittedvalues[:3])
    assert "without lasso or fuse" in " ".join(str(res.summary()).split())


def test_with_more_columns_than_rows_intervals_are_nan_with_the_reason():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(25, 40)))
    res = cirls.ConstrainedGLM(3 * X[:, 1] + rng.normal(size=25), X, penalty=lasso()).fit()
    assert res.params[1] > 2 and res.scale > 0
    with pytest.warns(UserWarning, match="no degrees of freedom .* So they are NaN"):
        assert np.isnan(res.conf_int()).all()
    assert np.isnan(res.pvalues).all() and np.isnan(res.bse).all()
    assert "So they are NaN" in " ".join(str(res.summary()).split())


def test_uncons_keeps_the_penalty_and_its_intervals():
    res = cirls.glm(LINEAR, DATA, constraints="b >= 0", penalty=lasso(lam="bic")).fit()
    free = cirls.glm(LINEAR, DATA, penalty=lasso(lam=res.lam["lasso"])).fit()
    assert_allclose(res.uncons().params, free.params, atol=1e-9)
    assert_allclose(res.uncons().conf_int(), free.conf_int(), atol=1e-9)
    assert res.edf().odf == res.df_model + 1


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    penalty = [fuse("g", "bic"), cirls.ridge("a")]
    res = cirls.glm("y ~ C(g) + a", DATA, penalty=penalty).fit()
    limits, path, lam = res.conf_int(), res.path, res.lam
    if remove_data:
        res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.conf_int(), limits)
    assert loaded.path.equals(path) and loaded.lam == lam
    assert "fuse(g)" in str(loaded.summary())
    if not remove_data:
        assert_allclose(loaded.model.fit().params, res.params)
        assert loaded.get_hat_matrix_diag().sum() == pytest.approx(res.df_model + 1)


def test_scikit_learn_estimators():
    expected = cirls.glm(LINEAR, DATA, penalty=lasso(lam=20)).fit().params
    for formula in (None, "a + b + c + d + e"):
        model = ConstrainedGLMRegressor(formula, penalty=lasso(lam=20)).fit(DATA[COLUMNS], DATA.y)
        assert_allclose([model.intercept_, *model.coef_], expected, atol=1e-10)


def test_dask_takes_a_number_or_bic_and_refuses_cross_validation():
    dd = pytest.importorskip("dask.dataframe")
    X = DATA[COLUMNS].assign(one=1.0)
    lazy = [dd.from_pandas(part, npartitions=1) for part in (DATA.y, X)]
    res = cirls.distributed.fit(*lazy, penalty=lasso(lam=20))
    expected = cirls.ConstrainedGLM(DATA.y, X, penalty=lasso(lam=20)).fit()
    assert_allclose(res.params, expected.params, atol=1e-10)
    assert_allclose(res.conf_int(), expected.conf_int(), atol=1e-9)
    with pytest.raises(NotImplementedError, match="lam='cv' is not available on Dask"):
        cirls.distributed.fit(*lazy, penalty=lasso())


def test_a_valley_is_the_best_over_its_turning_points():
    data = DATA.assign(y=DATA.y - (DATA.g > 2) + 0.4 * abs(DATA.g - 2))

    def fit(constraints):
        res = cirls.glm("y ~ C(g) + a", data, constraints=constraints, penalty=fuse("g", 3)).fit()
        return res, res.deviance + 6 * res.effect("g")["effect"].diff().abs().sum()

    res, objective = fit(cirls.shape("g", "valley"))
    sides = [
        [cirls.shape("g", "dec", on=(0, k)), cirls.shape("g", "inc", on=(k, 5))]
        for k in range(1, 5)
    ]
    assert objective == pytest.approx(min(fit(each)[1] for each in sides))
    assert "turning point" in " ".join(str(res.summary()).split())


def test_a_quadratic_weight_is_not_chosen_on_a_saturated_model():
    X = np.random.default_rng(0).normal(size=(10, 20))
    model = cirls.ConstrainedGLM(X[:, 0] + X[:, 5], X, penalty=[lasso(lam=1), cirls.ridge("x1")])
    with pytest.raises(ValueError, match="Give their lam as numbers"):
        model.fit()

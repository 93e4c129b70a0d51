"""`get_influence` against statsmodels, and against refits without each row on the same face."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import cirls_py as cirls

RISING = np.diff(np.eye(6)[1:], axis=0)
RIDGE = np.diag([0.0, 1, 2, 3, 4, 5])


def sample(count):
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(count), rng.normal(size=(count, 5))])
    mean = np.exp(exog @ [2, 0.2, 0.1, 0.15, 0.3, 0.25])
    return exog, rng.poisson(mean) + 0.5, rng.uniform(0.5, 2, count)


@pytest.mark.parametrize("constraints", [None, "x1 >= -100"])
def test_it_is_statsmodels_own_where_nothing_binds(constraints):
    exog, y, weights = sample(60)
    options = {"family": sm.families.Poisson(), "var_weights": weights}
    ours = cirls.ConstrainedGLM(y, exog, constraints=constraints, **options).fit(scale="X2")
    ours = ours.get_influence()
    theirs = sm.GLM(y, exog, **options).fit(scale="X2", tol=1e-12).get_influence()
    names = "hat_matrix_diag resid_studentized cooks_distance params_one d_linpred d_fittedvalues"
    for name in [*names.split(), "d_fittedvalues_scaled"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, err_msg=name)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=0.03)


@pytest.mark.parametrize("penalty", [0 * RIDGE, 10 * RIDGE], ids=["plain", "penalised"])
def test_least_squares_is_exactly_that_without_each_row(penalty):
    exog, y, weights = sample(40)
    stated = {"Cmat": RISING, "penalty": penalty if penalty.any() else None}
    res = cirls.ConstrainedGLM(y, exog, var_weights=weights, **stated).fit()
    assert len(res.active_cons)
    face = null_space(RISING[res.active_cons])

    def curvature(w):
        return exog.T @ (w[:, None] * exog) + penalty

    def refit(w):
        return face @ np.linalg.solve(face.T @ curvature(w) @ face, face.T @ exog.T @ (w * y))

    changes = np.array([refit(weights) - refit(weights * kept) for kept in 1 - np.eye(40)])
    influence = res.get_influence()
    assert_allclose(influence.d_params, changes, atol=1e-10)
    moves = (exog * changes).sum(axis=1)
    assert_allclose(influence.d_fittedvalues, moves, atol=1e-10)
    leverage = moves / (res.resid_response + moves)
    assert_allclose(influence.hat_matrix_diag, leverage)
    residuals = res.resid_response * np.sqrt(weights / res.scale / (1 - leverage))
    assert_allclose(influence.resid_studentized, residuals)
    squares = ((changes @ curvature(weights)) * changes).sum(axis=1)
    assert_allclose(influence.cooks_distance[0], squares / res.scale / (res.df_model + 1))


@pytest.mark.parametrize(
    "family", [sm.families.Poisson(), sm.families.Gamma(sm.families.links.Log())]
)
def test_other_families_are_near_their_refits(family):
    exog, y, _ = sample(300)
    res = cirls.ConstrainedGLM(y, exog, family, Cmat=RISING, penalty=RIDGE).fit()
    influence = res.get_influence()
    face = {"Cmat": RISING[res.active_cons], "lb": 0, "ub": 0, "penalty": RIDGE}
    for row in influence.cooks_distance[0].argsort()[-5:]:
        kept = np.arange(300) != row
        change = res.params - cirls.ConstrainedGLM(y[kept], exog[kept], family, **face).fit().params
        assert np.linalg.norm(influence.d_params[row] - change) < 0.02 * np.linalg.norm(change)


@pytest.mark.parametrize("penalty", [cirls.fuse("g", lam=4.0), cirls.lasso("g", lam=4.0)])
def test_an_absolute_penalty_keeps_its_zeros(penalty):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(80) % 4, "x": rng.normal(size=80)})
    data["y"] = data.x + 2 * (data.g > 1) + rng.normal(0, 0.3, 80)
    res = cirls.glm("y ~ C(g) + x", data, penalty=penalty).fit()
    influence = res.get_influence()
    assert res.df_model < 4
    assert_allclose(influence.hat_matrix_diag.sum(), res.df_model + 1)
    for row in range(3):
        refit = cirls.glm("y ~ C(g) + x", data.drop(row), penalty=penalty).fit()
        assert_allclose(influence.d_params[row], res.params - refit.params, atol=1e-10)


@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
def test_rows_without_weight_have_no_influence(kind):
    exog, y, _ = sample(60)
    weights = np.arange(60) % 3
    used = weights > 0
    poisson = sm.families.Poisson()
    ours = cirls.ConstrainedGLM(y, exog, poisson, **{kind: weights}).fit().get_influence()
    theirs = sm.GLM(y[used], exog[used], poisson, **{kind: weights[used]}).fit(tol=1e-12)
    distances = ours.cooks_distance[0]
    assert_allclose(distances[used], theirs.get_influence().cooks_distance[0], rtol=1e-5)
    assert not distances[~used].any()


@pytest.mark.parametrize(("terms", "absorb"), [("x + C(g)", None), ("x", "g")])
def test_the_only_row_of_a_level_is_not_ranked_by_its_rounding(terms, absorb):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(40).clip(max=10), "x": rng.normal(size=40)})
    data["y"] = rng.poisson(20 * np.exp(0.3 * data.x))
    options = {"family": sm.families.Poisson(), "constraints": "x >= 0", "absorb": absorb}
    table = cirls.glm(f"y ~ {terms}", data, **options).fit().get_influence().summary_frame()
    assert_allclose(table.hat_diag[:10], 1)
    assert table.drop(columns="hat_diag")[:10].isna().all(axis=None)
    others = sm.GLM(data.y[10:], sm.add_constant(data.x[10:]), options["family"]).fit(tol=1e-12)
    assert_allclose(table.standard_resid[10:], others.get_influence().resid_studentized, 1e-5)


def test_the_design_stays_compact():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(200, size=50_000), "y": rng.poisson(2, 50_000)})
    res = cirls.glm(
        "y ~ C(g)", data, family=sm.families.Poisson(), penalty=cirls.ridge("g", lam=5)
    ).fit()
    tracemalloc.start()
    influence = res.get_influence()
    distances, moves = influence.cooks_distance[0], influence.d_fittedvalues_scaled
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 200 * 8 / 4
    assert_allclose(distances, moves**2 / (res.df_model + 1), rtol=1e-5, atol=1e-12)


def test_plots_and_refusals():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    exog, y, _ = sample(20)
    influence = cirls.ConstrainedGLM(y, exog, Cmat=RISING).fit().get_influence()
    points = influence.plot_influence().axes[0].collections[0].get_offsets()
    assert_allclose(points.T, [influence.hat_matrix_diag, influence.resid_studentized])
    pyplot.close("all")
    with pytest.raises(NotImplementedError, match="uncons"):
        influence.resid_score()

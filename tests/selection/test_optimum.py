"""The fit under a given weight, against glum, glmnet, cvxpy and closed forms."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

import cirls_py as cirls
from cirls_py import fuse, lasso
from cirls_py.qp import _absolute

from .cases import CASES, sample

F = sm.families
STORED = json.loads((Path(__file__).parents[1] / "reference" / "lasso.json").read_text())
FAMILIES = {
    "gaussian": F.Gaussian(),
    "poisson": F.Poisson(),
    "binomial": F.Binomial(),
    "gamma": F.Gamma(F.links.Log()),
}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(240) % 8, "x": RNG.normal(size=240), "z": RNG.normal(size=240)})
DATA["y"] = RNG.poisson(np.exp(0.7 * (DATA.g > 3) + 0.3 * DATA.x))


@pytest.mark.parametrize("name", [name for name in CASES if name != "cox"])
def test_agrees_with_glum_and_glmnet(name):
    case = CASES[name]
    X, y, _ = sample(name)
    slopes = np.eye(case.columns + 1)[1:]
    res = cirls.ConstrainedGLM(
        y,
        sm.add_constant(X),
        FAMILIES[case.family],
        Cmat=slopes if case.nonnegative else None,
        penalty=[lasso(lam=case.lam), case.ridge * slopes.T @ slopes],
    ).fit()
    assert res.converged
    for theirs in map(np.array, STORED[name].values()):
        assert_allclose(res.params, theirs, rtol=0, atol=1e-6)
        assert np.array_equal(res.params == 0, theirs == 0)
    if not case.ridge:
        assert res.df_model == np.count_nonzero(res.params[1:])


def by_cvxpy(model, loss, rows, lam, tol=1e-12):
    b = cp.Variable(rows.shape[1])
    low, high = np.isfinite(model.lb), np.isfinite(model.ub)
    limits = [model.Cmat[low] @ b >= model.lb[low]] if low.any() else []
    limits += [model.Cmat[high] @ b <= model.ub[high]] if high.any() else []
    problem = cp.Problem(cp.Minimize(loss(b) + lam * cp.norm1(rows @ b)), limits)
    problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return b.value


NAMES = [f"x{j}" for j in range(1, 25)]
CONSTRAINTS = {
    "none": None,
    "shapes": cirls.shape(NAMES, "pos", "inc", "ccv"),
    "box": cirls.bounds(NAMES, lb=-0.1, ub=0.3),
    "away from zero": cirls.bounds(NAMES[:3], lb=0.5),
    "sum": cirls.zerosum(NAMES),
    "simplex": cirls.simplex(NAMES),
}


@pytest.mark.parametrize("rows", [12, 60])
@pytest.mark.parametrize("constraints", CONSTRAINTS)
def test_lasso_and_fuse_under_constraints_agree_with_cvxpy(constraints, rows):
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, 24))
    y = X @ np.repeat([0.0, 0.0, 0.4, 1.0], 6) + rng.normal(size=rows)
    penalty = [lasso(lam=1.5), fuse(NAMES, 3.0)]
    model = cirls.ConstrainedGLM(y, X, constraints=CONSTRAINTS[constraints], penalty=penalty)
    res = model.fit()
    penalised = np.vstack([np.eye(24), 2 * np.diff(np.eye(24), axis=0)])
    theirs = by_cvxpy(model, lambda b: cp.sum_squares(y - X @ b) / 2, penalised, 1.5)
    assert res.converged
    assert_allclose(res.params, theirs, rtol=0, atol=1e-6)
    assert np.array_equal(penalised @ res.params == 0, np.abs(penalised @ theirs) < 1e-6)


def test_fuse_is_the_same_in_any_coding_and_counts_distinct_values():
    fits = [
        cirls.glm(f"y ~ {code} + x", DATA, family=F.Poisson(), penalty=fuse("g", 15)).fit()
        for code in ("C(g)", "C(g, Treatment(5))", "0 + C(g)", "C(g, Sum)", "C(g, Poly)")
    ]
    effects = fits[0].model.contrast("g") @ fits[0].params
    assert 1 < effects.nunique() < 8
    for res in fits:
        assert_allclose(res.fittedvalues, fits[0].fittedvalues, rtol=1e-8)
        assert res.df_model == effects.nunique()
        assert res.effect("g")["effect"].nunique() == effects.nunique()


def test_zeros_and_ties_are_exact_where_limited_steps_add_up_to_them():
    """In floating point, 0.3 - 0.1 - 0.1 - 0.1 is not 0."""
    names = [f"x{j}" for j in range(1, 7)]
    stated = {
        "constraints": cirls.limits(names, -0.2, 0.3, step=(-0.1, 0.1)),
        "penalty": [lasso(lam=0.1), fuse(names, 0.1)],
    }
    for y in np.random.default_rng(0).integers(-3, 4, (30, 6)):
        params = cirls.ConstrainedGLM(y, np.eye(6), **stated).fit().params
        sizes = np.abs(np.r_[params, np.diff(params)])
        assert ((sizes == 0) | (sizes > 1e-6)).all()


def test_a_quadratic_penalty_and_a_limited_link():
    family = F.Poisson(F.links.Identity())
    penalty = [fuse("g", 4.0), cirls.ridge("x", 30.0)]
    model = cirls.glm("y ~ C(g) + x", DATA, family=family, penalty=penalty)
    X, y = model.exog, model.endog
    steps = np.diff(model.contrast("g"), axis=0)

    def loss(b):
        return cp.sum(X @ b) - y[y > 0] @ cp.log(X[y > 0] @ b) + 15 * cp.square(b[-1])

    res = model.fit()
    # cvxpy solves exponential cones to few digits, so its point is one not to be worse than.
    theirs = by_cvxpy(model, loss, steps, 4.0, tol=1e-8)
    ours, best = (
        loss(cp.Constant(b)).value + 4 * abs(steps @ b).sum() for b in (res.params.values, theirs)
    )
    assert best - 1e-5 < ours <= best
    distinct = res.effect("g")["effect"].nunique()
    assert distinct - 1 < res.df_model < distinct


def test_orthonormal_columns_are_soft_thresholded_and_multipliers_are_what_is_left():
    y = np.array([3.0, 0.5, -2.0, -4.0])
    model = cirls.ConstrainedGLM(y, np.eye(4), constraints="x4 >= -1", penalty=lasso(lam=1))
    res = model.fit(scale=1.0)
    assert res.params.tolist() == [2, 0, -1, -1]
    assert res.lagrange == pytest.approx([2])
    assert res.df_resid == 2


def test_the_certificate_refuses_a_wrong_selection(monkeypatch):
    monkeypatch.setattr(_absolute._Search, "_release", lambda *_, **__: np.empty(0, dtype=int))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = cirls.glm("y ~ x + z", DATA, penalty=lasso(lam=1)).fit()
    assert not res.converged


def test_a_penalised_level_with_no_events_is_finite_and_a_free_one_is_separated():
    data = DATA.assign(y=DATA.y.where(DATA.g != 2, 0))
    assert cirls.glm("y ~ C(g)", data, family=F.Poisson(), penalty=lasso(lam=0.1)).fit().converged
    with pytest.warns(ConvergenceWarning, match="separation"):
        cirls.glm("y ~ C(g) + x", data, family=F.Poisson(), penalty=lasso("x", lam=1)).fit()


def test_only_what_the_penalty_leaves_open_is_called_unidentified():
    data = DATA.assign(twin=DATA.x)
    assert cirls.glm("y ~ x + twin", data, penalty=lasso("twin", lam=1)).fit().params["twin"] == 0
    with pytest.warns(CollinearityWarning, match="not identified: x, twin"):
        cirls.glm("y ~ x + twin + z", data, penalty=lasso("z", lam=1)).fit()


def test_tall_data_meet_the_optimality_conditions():
    rng = np.random.default_rng(1)
    X = sm.add_constant(rng.normal(size=(40_000, 5)))
    y = rng.poisson(np.exp(X @ [0, 0.3, -0.1, 0, 0, 0]))
    res = cirls.ConstrainedGLM(y, X, F.Poisson(), penalty=lasso(lam=700)).fit()
    score = (y - res.fittedvalues) @ X
    assert_allclose(score[:3], [0, 700, -700], atol=1e-4)
    assert not res.params[3:].any() and np.abs(score[3:]).max() < 700


def test_unlike_scales_among_fused_columns_are_warned_of():
    with pytest.warns(UserWarning, match="fuse does not standardise.* z ranges"):
        cirls.glm("y ~ x + z", DATA.assign(z=1e3 * DATA.z), penalty=fuse(["x", "z"]))


def test_unlike_scales_are_warned_of_but_a_rare_level_is_not():
    data = DATA.assign(income=1e4 * DATA.z, rare=1.0 * (DATA.index == 7))
    with pytest.warns(UserWarning, match="scales differ greatly: income ranges .* as x"):
        cirls.glm("y ~ x + income", data, penalty=lasso())
    cirls.glm("y ~ x + rare + income", data, penalty=[lasso("x", "rare"), lasso("income")])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (lambda: {"penalty": lasso(lam=-1)}, "finite number >= 0, 'cv'"),
        (lambda: {"penalty": fuse("g", "reml")}, "finite number >= 0, 'cv'"),
        (lambda: {"penalty": lasso("x", 2.0)}, "by keyword"),
        (lambda: {"penalty": lasso("xx")}, "no term or coefficient 'xx'"),
        (lambda: {"penalty": fuse("x")}, "x has none"),
        (lambda: {"penalty": fuse("town")}, "no known order"),
        (lambda: {"penalty": [lasso("x"), fuse("g", "bic")]}, "the same one"),
        (lambda: {"constraints": lasso()}, "give it as penalty="),
    ],
)
def test_mistakes_are_named(stated, message):
    data = DATA.assign(town=np.resize(["a", "b", "c"], len(DATA)))
    with pytest.raises(cirls.ConstraintError, match=message):
        cirls.glm("y ~ C(g) + x + town", data, **stated())

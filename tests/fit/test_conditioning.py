"""At any condition number a fit is feasible, and as good as the best that SciPy or EM finds."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, nnls
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    PerfectSeparationWarning,
)

import cirls_py as cirls
from cirls_py._fit import irls
from cirls_py.qp._core import Minimiser

from ..benchmarks import stress
from ..helpers import BACKENDS
from ..models import F, L, simulate, steps

pytestmark = pytest.mark.filterwarnings(
    "ignore:The design is rank-deficient", "ignore:The QP solver 'osqp' gave no usable answer"
)
HARD = json.loads((Path(__file__).parents[1] / "reference" / "hard.json").read_text())
KINDS = ["signs", "box", "order", "simplex"]


def twins(gap, seed=2):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(100, 3))
    X = np.c_[A, A + gap * rng.normal(size=(100, 3))]
    return X, A @ [0.5, 0.3, -0.2] + rng.normal(size=100)


def decays(count):
    X = np.exp(-np.linspace(0, 3, 100)[:, None] / np.logspace(-2, 1, count))
    return X, X[:, [3, 9]] @ [1, 0.5] + np.random.default_rng(0).normal(0, 0.01, 100)


DESIGNS = {f"twins-{k}": twins(10.0**-k) for k in (4, 6, 8, 10, 12, 16)}
DESIGNS |= {f"decays-{count}": decays(count) for count in (12, 16, 30)}


def rows_and_best(kind, X, y):
    """Return the constraints, and SciPy's least sum of squares under them."""
    p = X.shape[1]
    if kind == "signs":
        rows, x = (np.eye(p), 0.0, np.inf), nnls(X, y, maxiter=10_000)[0]
    elif kind == "box":
        rows, x = (np.eye(p), -0.1, 0.3), lsq_linear(X, y, (-0.1, 0.3), "bvls", 1e-15).x
    elif kind == "order":
        sums, lower = np.tril(np.ones((p, p))), np.r_[-np.inf, np.zeros(p - 1)]
        rows = steps(p, 0), 0.0, np.inf
        x = sums @ lsq_linear(X @ sums, y, (lower, np.inf), "bvls", 1e-15).x
    else:
        rows = np.vstack([np.eye(p), np.ones(p)]), np.eye(p + 1)[p], np.r_[np.full(p, np.inf), 1]
        x = nnls(np.vstack([1e5 * np.ones(p), X]), np.r_[1e5, y], maxiter=10_000)[0]
        x /= x.sum()
    return rows, squares(X, y, x)


def squares(X, y, x):
    """Sum in extended precision, since coefficients of 1e11 leave a double only five digits."""
    return float(np.sum((y - X.astype(np.longdouble) @ x) ** 2))


def assert_feasible(x, C, lb, ub):
    room = 1e-13 * np.abs(C) @ np.abs(x)
    assert (lb - room <= C @ x).all() and (C @ x <= ub + room).all()


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", DESIGNS)
def test_least_squares(name, kind, solver):
    X, y = DESIGNS[name]
    (C, lb, ub), best = rows_and_best(kind, X, y)
    results = cirls.ConstrainedGLM(y, X, Cmat=C, lb=lb, ub=ub).fit(qp_solver=solver)
    assert results.converged
    assert_feasible(results.params, C, lb, ub)
    assert squares(X, y, results.params) <= best * (1 + 1e-5)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", DESIGNS)
def test_quadratic_programme(name, kind, solver):
    X, y = DESIGNS[name]
    rows, best = rows_and_best(kind, X, y)
    x = cirls.qp.solve(X.T @ X, X.T @ y, *rows, solver).x
    assert_feasible(x, *rows)
    if kind == "order" and name.startswith("twins") and name != "twins-4":
        # That optimum lies along a direction whose curvature rounding has removed from X'X, so
        # the best that Q still determines is the one without it.
        best = rows_and_best(kind, *DESIGNS["twins-16"])[1]
    assert squares(X, y, x) <= best * (1 + 1e-5)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("digits", [6, 10, 14])
def test_projection(digits, kind, solver):
    """The factor has few enough bits for its square, the covariance, to be exact."""
    rng = np.random.default_rng(digits)
    diagonal = 2.0 ** -np.round(np.linspace(0, 1.66 * digits, 6))
    factor = (np.triu(rng.integers(-2, 3, (6, 6)), 1) + np.eye(6)) * diagonal[::-1]
    point, root = rng.normal(size=6), np.linalg.inv(factor)
    rows, best = rows_and_best(kind, root / root.max(), root / root.max() @ point)
    x = cirls.cones.project(point, *rows, factor @ factor.T, solver).x
    assert_feasible(x, *rows)
    assert squares(root / root.max(), 0, x - point) <= best * (1 + 1e-5)


def test_columns_that_agree_to_thirteen_digits_bring_a_warning():
    X, y = twins(1e-13)
    with pytest.warns(CollinearityWarning, match="to 12 digits"):
        results = cirls.ConstrainedGLM(y, X, Cmat=np.eye(6)).fit()
    assert_allclose(results.deviance, nnls(X, y)[1] ** 2)


def test_a_start_is_found_where_the_first_step_overflows():
    x = np.r_[np.linspace(0, 1, 50), 900]
    y = np.random.default_rng(0).poisson(3, 51)
    results = cirls.ConstrainedGLM(y, np.c_[np.ones(51), x], F.Poisson(), Cmat=[0, 1], lb=1).fit()
    assert results.converged
    assert_allclose(results.params, [np.log(y.sum()) - 900, 1])


def test_projection_with_a_singular_covariance():
    with pytest.warns(UserWarning, match="singular"):
        found = cirls.cones.project([-1, 2], [1, 0], cov=np.ones((2, 2)))
    assert_allclose(found.x, [0, 3], atol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_projection_on_nearly_parallel_edges(name):
    X, y = DESIGNS[name]
    coefs = cirls.cones.project_edges(y, X.T).coefs
    assert (coefs >= 0).all()
    assert squares(X, y, coefs) <= rows_and_best("signs", X, y)[1] * (1 + 1e-5)


@pytest.mark.filterwarnings("ignore:The optimum is on the edge")
@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("seed", range(4))
def test_poisson_deconvolution(seed, solver):
    rng, index = np.random.default_rng(seed), np.arange(30)
    X = np.exp(-(((index[:, None] - index) / 2) ** 2) / 2)
    y = rng.poisson(X @ (rng.exponential(40, 30) * (rng.random(30) < 0.2)) + seed % 2)
    em, family = np.ones(30), F.Poisson(L.Identity())
    for _ in range(3000):
        em *= y / np.maximum(X @ em, 1e-300) @ X / X.sum(axis=0)
    results = cirls.ConstrainedGLM(y, X, family, Cmat=np.eye(30)).fit(qp_solver=solver)
    assert results.converged and (results.params >= 0).all()
    assert results.deviance <= family.deviance(y, np.maximum(X @ em, 1e-300)) * (1 + 1e-5)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("case", HARD)
def test_separated_and_degenerate_cases(case, solver):
    lb = np.array([-np.inf if bound is None else bound for bound in case["lb"]])
    ub = np.array([np.inf if bound is None else bound for bound in case["ub"]])
    arrays = (np.array(case[key], dtype=float) for key in ("y", "X", "Cmat"))
    verdict = stress.judge(f"{case['family']} {case['link']}", *arrays, lb, ub, solver)
    assert verdict in ("converged", "separated")


@pytest.mark.parametrize("first", range(0, 480, 60))
def test_a_slice_of_the_stress_run(first):
    verdicts = {seed: stress.verdict(seed) for seed in range(first, first + 60)}
    assert {seed: end for seed, end in verdicts.items() if end in stress.FAILURES} == {}
    assert list(verdicts.values()).count("not converged") <= 1


@pytest.mark.parametrize(
    "seed", [257, 556, 2332, 3179, 3749, 4121, 8111, 12813, 15557, 27548, 52770, 96388]
)
def test_the_hardest_problems_of_the_stress_run(seed):
    assert stress.verdict(seed) in ("converged", "separated")


@pytest.mark.parametrize("seed", [2016, 18085, 37906, 43446, 46433, 61055])
def test_coefficients_so_vast_that_rounding_hides_the_optimum(seed):
    assert stress.verdict(seed) not in stress.FAILURES


def test_the_stress_runs_judge_rejects_wrong_answers():
    pair, y, X, C, lb, ub = stress.problem(0)
    best = cirls.ConstrainedGLM(y, X, Cmat=C, lb=lb, ub=ub).fit().params
    assert not stress.can_improve(pair, y, X, C, lb, ub, best)
    assert stress.can_improve(pair, y, X, C, lb, ub, best + 0.1 * np.eye(len(best))[0])
    assert not stress.is_feasible(np.eye(2), 0, np.inf, np.array([1, -1e-8]), np.eye(2))


def test_the_certificate_refuses_a_solver_that_holds_the_wrong_rows(monkeypatch):
    family, y, X = simulate("poisson", np.random.default_rng(0))
    model = cirls.ConstrainedGLM(y, X, family, Cmat=np.eye(4), lb=-5, ub=5)
    assert not model.fit().active_cons.size

    class Stuck(Minimiser):
        def step(self, root, target, origin, cond=1.0):
            return super().step(root, 0 * target if origin.any() else target, origin, cond)

    monkeypatch.setattr(f"{irls.Stepper.__module__}.Minimiser", Stuck)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit().converged


@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial(), F.Binomial(L.Probit())])
@pytest.mark.parametrize("coding", ["Treatment", "Sum"])
def test_levels_with_no_events_are_found_at_once(family, coding):
    rng = np.random.default_rng(3)
    data = {"g": np.arange(3000) % 30, "x": rng.normal(size=3000)}
    data["y"] = (rng.random(3000) < 0.2 + 0.05 * data["x"]) * (data["g"] % 10 > 0) * 1.0
    with pytest.warns(PerfectSeparationWarning):
        results = cirls.glm(f"y ~ C(g, {coding}) + x", data, family=family, lb={"x": 0}).fit()
    rest = {name: values[data["g"] % 10 > 0] for name, values in data.items()}
    others = cirls.glm("y ~ C(g) + x", rest, family=family).fit()
    assert results.fit_history["iteration"] <= others.fit_history["iteration"] + 4
    assert_allclose(results.deviance, others.deviance, atol=1e-6, rtol=0)
    assert_allclose(results.params["x"], others.params["x"], 1e-7)

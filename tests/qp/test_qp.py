"""The suite that every backend passes, through the public `qp.solve`."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression, linprog, minimize, nnls
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cirls_py as cirls
from cirls_py._polyhedron import Polyhedron
from cirls_py.qp._core import Minimiser
from cirls_py.qp._interior import implied_equalities

from ..helpers import BACKENDS, assert_optimal, random_polyhedron

each_backend = pytest.mark.parametrize("solver", BACKENDS)
inf = np.inf


def random_objective(rng, width):
    root = rng.normal(size=(width + 3, width))
    return root.T @ root, 5 * rng.normal(size=width)


def is_feasible(C, lb, ub):
    A, b = np.vstack([C, -C]), np.concatenate([ub, -lb])
    finite = np.isfinite(b)
    return linprog(np.zeros(C.shape[1]), A[finite], b[finite], bounds=(None, None)).status == 0


@each_backend
@pytest.mark.parametrize("degenerate", [False, True])
def test_random_polyhedra_meet_the_optimality_conditions(solver, degenerate):
    rng = np.random.default_rng(1)
    for _ in range(60):
        width = rng.integers(1, 12)
        Q, c = random_objective(rng, width)
        C, lb, ub = random_polyhedron(rng, width, degenerate)
        found = cirls.qp.solve(Q, c, C, lb, ub, solver)
        assert_optimal(found.x, Q @ found.x - c, C, lb, ub)
        assert_allclose(found.x, cirls.qp.solve(Q, c, C, lb, ub).x, atol=1e-9)
        assert_allclose(C.T @ found.lagrange, Q @ found.x - c, atol=1e-7)
        value = C @ found.x
        assert_allclose(value[found.lagrange > 0], lb[found.lagrange > 0], atol=1e-9)
        assert_allclose(value[found.lagrange < 0], ub[found.lagrange < 0], atol=1e-9)
        assert_array_equal(found.active, np.flatnonzero(np.minimum(value - lb, ub - value) < 1e-9))


@each_backend
def test_units_of_rows_columns_and_objective_do_not_matter(solver):
    rng = np.random.default_rng(2)
    for _ in range(40):
        Q, c = random_objective(rng, 6)
        C, lb, ub = random_polyhedron(rng, 6, degenerate=True)
        rows, columns, size = (10.0 ** rng.uniform(-8, 8, n) for n in (len(C), 6, 1))
        scaled = cirls.qp.solve(
            size * Q * np.outer(columns, columns),
            size * c * columns,
            C * np.outer(rows, columns),
            lb * rows,
            ub * rows,
            solver,
        )
        assert_allclose(scaled.x * columns, cirls.qp.solve(Q, c, C, lb, ub).x, atol=1e-8)


@each_backend
def test_contradictions_name_a_minimal_set_of_rows(solver):
    rng, seen = np.random.default_rng(3), 0
    for _ in range(25):
        width = rng.integers(1, 6)
        C = np.round(2 * rng.normal(size=(3 * width, width)))
        lb = rng.normal(size=len(C))
        ub = np.where(rng.random(len(C)) < 0.3, lb + rng.integers(0, 3, len(C)), inf)
        if is_feasible(C, lb, ub):
            continue
        seen += 1
        with pytest.raises(cirls.InfeasibleError) as caught:
            cirls.qp.solve(*random_objective(rng, width), C, lb, ub, solver)
        rows = caught.value.rows
        assert f"row {rows[0]}:" in str(caught.value)
        assert not is_feasible(C[rows], lb[rows], ub[rows])
        for left_out in rows:
            rest = [row for row in rows if row != left_out]
            assert not rest or is_feasible(C[rest], lb[rest], ub[rest])
    assert seen > 12


@each_backend
def test_isotonic_regression_equals_scipy_with_exact_ties(solver):
    rng = np.random.default_rng(4)
    y, w = np.linspace(0, 2, 120) + rng.normal(size=120), rng.uniform(0.5, 2, 120)
    found = cirls.qp.solve(np.diag(w), w * y, np.diff(np.eye(120), axis=0), solver=solver)
    assert_allclose(found.x, isotonic_regression(y, weights=w).x, atol=1e-11)
    assert (np.diff(found.x) >= 0).all()


@each_backend
def test_nonnegative_least_squares_equals_scipy_with_exact_zeros(solver):
    rng = np.random.default_rng(5)
    X, y = rng.normal(size=(60, 25)), rng.normal(size=60)
    found = cirls.qp.solve(X.T @ X, X.T @ y, np.eye(25), 0, inf, solver)
    assert_allclose(found.x, nnls(X, y)[0], atol=1e-12)
    assert (found.x[found.active] == 0).all() and not np.signbit(found.x).any()


@each_backend
@pytest.mark.parametrize(
    ("C", "lb", "ub", "expected"),
    [
        (np.eye(2), [-1, 0.5], [1, 0.75], [1, 0.5]),
        ([[1, 1], [-1, -1]], [1, -1], inf, [3, -2]),
        ([[1, 1], [2, 2]], [1, 2], [1, 2], [3, -2]),
        ([[1, 0], [0, 1], [-1, -1]], 0, inf, [0, 0]),
        ([[0, 0], [0, 1], [1, 0]], [0, 0, -inf], [1e20, 1e30, inf], [3, 0]),
    ],
    ids=["box", "two inequalities", "equality twice", "one point", "idle rows"],
)
def test_small_sets_with_known_answers(solver, C, lb, ub, expected):
    assert_allclose(cirls.qp.solve(np.eye(2), [3, -2], C, lb, ub, solver).x, expected, atol=1e-14)


@each_backend
def test_many_rows_through_one_vertex(solver):
    rng = np.random.default_rng(9)
    for _ in range(15):
        C, vertex = np.round(rng.normal(size=(40, 6))), 100 * rng.normal(size=6)
        C[C @ rng.normal(size=6) < 0] *= -1
        found = cirls.qp.solve(np.eye(6), vertex - rng.random(40) @ C, C, C @ vertex, inf, solver)
        assert_allclose(found.x, vertex, atol=1e-9)
        assert_array_equal(found.active, np.arange(40))


@each_backend
def test_a_minimum_within_rounding_of_a_degenerate_boundary(solver):
    rng = np.random.default_rng(10)
    for size in np.logspace(-17, -9, 20):
        Q, c = random_objective(rng, 8)
        rows = random_polyhedron(rng, 8, degenerate=True)
        x = cirls.qp.solve(Q, c, *rows).x
        found = cirls.qp.solve(Q, Q @ (x + size * rng.normal(size=8)), *rows, solver)
        assert_allclose(found.x, x, atol=1e-10 + 100 * size)


@pytest.mark.parametrize("solver", ["hinge", "mpdb", "dykstra"])
def test_nearly_opposite_rows_are_not_called_contradictory(solver):
    rng = np.random.default_rng(11)
    for angle in np.logspace(-14, -3, 34):
        C, inside = rng.normal(size=(4, 4)), rng.normal(size=4)
        C = np.vstack([C, angle * rng.normal(size=(4, 4)) - C])
        x = cirls.qp.solve(*random_objective(rng, 4), C, C @ inside, inf, solver).x
        assert (C @ (x - inside) > -1e-10).all()


def test_equalities_may_supply_the_missing_curvature():
    found = cirls.qp.solve(np.ones((2, 2)), [2, 2], [1, -1], 1, 1)
    assert_allclose(found.x, [1.5, 0.5])


def test_a_singular_objective_has_a_minimiser_unless_it_falls_for_ever():
    x = cirls.qp.solve(np.ones((2, 2)), [2, 2], [1, -1], 1).x
    assert x.sum() == pytest.approx(2) and x[0] - x[1] >= 1
    assert_allclose(cirls.qp.solve(np.zeros((2, 2)), [1, -1], np.eye(2), 0, 3).x, [3, 0])
    with pytest.raises(ValueError, match="falls without limit"):
        cirls.qp.solve(np.ones((2, 2)), [2, 1], [1, -1])
    with pytest.raises(ValueError, match="not convex"):
        cirls.qp.solve([[1, 2], [2, 1]], [2, 1], np.eye(2))


def test_a_users_solver_is_called_with_its_options_and_polished():
    tolerances = []

    def slsqp(Q, c, Cmat, lb, ub, ftol):
        tolerances.append(ftol)
        rows = {"type": "ineq", "fun": lambda x: Cmat @ x - lb}
        return minimize(lambda x: x @ Q @ x / 2 - c @ x, 0 * c, constraints=rows, tol=ftol)

    Q, c = random_objective(np.random.default_rng(6), 5)
    found = cirls.qp.solve(Q, c, np.eye(5), solver=slsqp, ftol=1e-12)
    assert set(tolerances) == {1e-12}
    assert_allclose(found.x, cirls.qp.solve(Q, c, np.eye(5)).x, atol=1e-13)


def test_a_users_exception_is_passed_on_unless_the_rows_are_to_blame():
    def gives_up(*_):
        raise ArithmeticError("no solution")

    with pytest.raises(ArithmeticError, match="no solution"):
        cirls.qp.solve([[1]], [0], [[1], [-1]], [1, -2], solver=gives_up)
    with pytest.raises(cirls.InfeasibleError, match="Rows 0, 1"):
        cirls.qp.solve([[1]], [0], [[1], [-1]], [1, 2], solver=gives_up)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": lambda Q, c, *_: np.linalg.solve(Q, c)},
        {"solver": lambda Q, c, *_: c * np.nan},
        {"solver": "osqp", "max_iter": 1},
        {"solver": "mpdb", "maxiter": 1},
        {"solver": "dykstra", "maxiter": 1},
    ],
)
def test_a_wrong_answer_is_replaced_with_a_warning(options):
    rng = np.random.default_rng(7)
    Q, c = random_objective(rng, 20)
    with pytest.warns(ConvergenceWarning, match="'hinge' .* was used instead"):
        found = cirls.qp.solve(Q, c, np.eye(20), **options)
    assert_optimal(found.x, Q @ found.x - c, np.eye(20), np.zeros(20), np.full(20, inf))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"solver": "quadporg"}, ValueError, "Did you mean 'quadprog'"),
        ({"max_iter": 3}, TypeError, "Did you mean 'maxiter'"),
        ({"solver": "dykstra", "finish_every": 0}, ValueError, "positive integer"),
        ({"solver": "mpdb", "maxiter": 2.5}, ValueError, "positive integer"),
        ({"solver": "osqp", "maxiter": 3}, ValueError, "Did you mean 'max_iter'"),
        ({"solver": "osqp", "max_iter": -3}, ValueError, "OSQP refused"),
        ({"Q": [[1, 1], [0, 1]]}, ValueError, "not symmetric"),
        ({"c": [1, np.nan]}, ValueError, "NaN"),
        ({"c": [1, 2, 3]}, ValueError, "shape"),
        ({"solver": lambda *_: None}, TypeError, "expected the minimiser"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        cirls.qp.solve(**{"Q": np.eye(2), "c": [-1, 1], "Cmat": np.eye(2)} | arguments)


def test_implied_equalities_agree_with_linear_programming():
    rng = np.random.default_rng(8)
    for _ in range(20):
        C, lb, ub = random_polyhedron(rng, rng.integers(1, 6), degenerate=True)
        sides, point = implied_equalities(Polyhedron(C, lb, ub))
        A, b = np.vstack([C, -C]), np.concatenate([ub, -lb])
        A, b = A[np.isfinite(b)], b[np.isfinite(b)]
        for row in np.flatnonzero(C.any(axis=1)):
            low, high = (linprog(s * C[row], A, b, bounds=(None, None)).fun for s in (1, -1))
            on_lower = high is not None and -high < lb[row] + 1e-8
            on_upper = low is not None and low > ub[row] - 1e-8
            assert sides[row] == (1 if on_lower else -1 if on_upper else 0)
            assert sides[row] or lb[row] < C[row] @ point < ub[row]


def test_optional_solvers_are_imported_only_when_used():
    code = (
        "import sys, cirls_py; cirls_py.qp.solve([[1]], [-1], [1]);"
        "print({'quadprog', 'osqp', 'dask', 'matplotlib', 'cvxpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("seed", [0, 1, 10, 15])
def test_the_primal_method_is_not_ruined_by_rounding_in_place_of_zeros(seed):
    rng = np.random.default_rng(seed)
    down, across = np.diff(np.eye(4), axis=0), np.diff(np.eye(3), axis=0)
    C = np.vstack([np.kron(down, np.eye(3)), np.kron(np.eye(4), across)])
    y = rng.normal(size=12)
    noisy = C + 10 ** rng.uniform(-17, -15) * rng.normal(size=C.shape)
    minimiser = Minimiser(Polyhedron(noisy, -noisy @ y, np.full(len(C), inf)))
    minimiser.careful = True
    move = minimiser.step(None, np.zeros(12), np.zeros(12)).point
    assert_allclose(move, nnls(C.T, -y)[0] @ C, atol=1e-12)

"""`cirls.cones`, against exhaustive search, closed forms and SciPy."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cirls_py as cirls
from cirls_py import check_cmat, cones, qp

from ..helpers import BACKENDS, assert_optimal, nonnegative_fit, random_polyhedron
from ..shapes import bell, differences, s_shape


def random_covariance(rng, width):
    root = rng.normal(size=(width + 3, width))
    return root.T @ root


def edges_by_search(C):
    """Try every line on which enough rows are zero (Meyer 1999, proposition 1)."""
    free, found = null_space(C).T, []
    rank = C.shape[1] - len(free)
    for rows in combinations(C, rank - 1) if rank else ():
        line = null_space(np.vstack([0 * C[0], *rows, *free])).T
        for ray in (line[0], -line[0]) if len(line) == 1 else ():
            if (C @ ray > -1e-9).all() and not any(np.allclose(ray, other) for other in found):
                found.append(ray)
    return np.reshape(found, (-1, C.shape[1]))


def assert_same_rays(actual, expected):
    assert actual.shape == expected.shape
    for ray in expected:
        assert np.abs(actual - ray / np.linalg.norm(ray)).max(axis=1).min() < 1e-9


def ball(x):
    return x / max(1, np.linalg.norm(x))


@pytest.mark.parametrize("solver", BACKENDS)
def test_project_minimises_the_mahalanobis_distance(solver):
    rng = np.random.default_rng(0)
    for _ in range(15):
        point, cov = 3 * rng.normal(size=6), random_covariance(rng, 6)
        C, lb, ub = random_polyhedron(rng, 6, degenerate=True)
        found = cones.project(point, C, lb, ub, cov, solver)
        assert_optimal(found.x, np.linalg.solve(cov, found.x - point), C, lb, ub)
        assert_allclose(found.x, point + cov @ C.T @ found.lagrange, atol=1e-9)


def test_project_with_weights_is_isotonic_regression():
    rng = np.random.default_rng(1)
    y, w = rng.normal(size=40), rng.uniform(0.1, 5, 40)
    found = cones.project(y, sparse.csr_array(differences(40)), cov=np.diag(1 / w))
    assert_allclose(found.x, isotonic_regression(y, weights=w).x, atol=1e-13)


def test_project_leaves_a_point_of_the_set_where_it_is():
    found = cones.project([0.1, 0.1, 0.7], differences(3))
    assert_array_equal(found.x, [0.1, 0.1, 0.7])
    assert_array_equal(found.active, [0])
    assert not found.lagrange.any()


def test_pandas_labels_are_matched_and_kept():
    point = pd.Series([3.0, 1.0], ["a", "b"])
    cov = pd.DataFrame(np.diag([3.0, 1.0]), ["b", "a"], ["b", "a"])
    found = cones.project(point, pd.DataFrame({"b": [1], "a": [-1]}), cov=cov)
    assert found.x.to_dict() == pytest.approx({"a": 2.5, "b": 2.5})
    edges = pd.DataFrame({"b": [1, 1], "a": [1, 0]}, ["level", "step"])
    coefs = cones.project_edges(point, edges, cov).coefs
    assert coefs.to_dict() == pytest.approx({"level": 2.5, "step": 0})
    with pytest.raises(ValueError, match="Cmat has the label 'c'"):
        cones.project(point, pd.DataFrame({"a": [1], "c": [1]}))


def test_bounds_objectives_and_edges_are_matched_by_label():
    point, lb = pd.Series({"a": 1.0, "b": -2.0}), pd.Series({"of a": 0, "of b": 5})
    rows = pd.DataFrame(np.eye(2), ["of b", "of a"], ["b", "a"])
    Q = pd.DataFrame(np.diag([1.0, 2.0]), ["b", "a"], ["b", "a"])
    assert cones.project(point, rows, lb).x.to_dict() == {"a": 1, "b": 5}
    assert qp.solve(Q, point, rows, lb).x.to_dict() == pytest.approx({"a": 0.5, "b": 5})
    assert check_cmat(rows, lb).reduced[1].tolist() == [5, 0]
    assert cones.project_edges(point, cones.edges(rows)).x.to_dict() == {"a": 1, "b": 0}


def test_project_edges_is_nonnegative_least_squares_in_any_units():
    rng = np.random.default_rng(2)
    for _ in range(40):
        width = rng.integers(1, 9)
        point, cov = rng.normal(size=width), random_covariance(rng, width)
        edges = np.round(rng.normal(size=(rng.integers(1, 3 * width), width)))
        scaled = edges * 10 ** rng.uniform(-8, 8, (len(edges), 1))
        found = cones.project_edges(point, scaled, cov)
        whiten = np.linalg.inv(np.linalg.cholesky(cov))
        assert_allclose(
            found.x, nonnegative_fit(whiten @ edges.T, whiten @ point) @ edges, atol=1e-9
        )
        assert_allclose(found.coefs @ scaled, found.x)
        used = edges[found.coefs != 0]
        assert (found.coefs >= 0).all()
        assert not len(used) or np.linalg.matrix_rank(used) == len(used)


@pytest.mark.parametrize(("C", "count"), [(s_shape(4), 5), (bell(6, 3, 4), 17)])
def test_edges_of_the_papers_shapes(C, count):
    assert len(cones.edges(C)) == count
    assert_same_rays(cones.edges(C), edges_by_search(C))


def test_the_bell_on_50_points_has_5101_edges_that_generate_it():
    C = bell(50, 16, 35)
    edges = cones.edges(C)
    assert len(np.unique(edges.round(8), axis=0)) == len(edges) == 5101
    assert (edges @ C.T > -1e-12).all()
    assert all(np.linalg.matrix_rank(C[C @ edge < 1e-10]) == 49 for edge in edges[::50])
    y = np.exp(-(np.linspace(-3, 3, 50) ** 2)) + np.random.default_rng(3).normal(0, 0.2, 50)
    assert_allclose(cones.project_edges(y, edges).x, cones.project(y, C).x, atol=1e-10)


def test_edges_of_degenerate_cones_equal_an_exhaustive_search():
    rng = np.random.default_rng(4)
    for _ in range(60):
        C = rng.integers(-2, 3, (rng.integers(1, 8), rng.integers(1, 6))) * 1.0
        C[C @ rng.integers(-2, 3, C.shape[1]) < 0] *= -1
        expected = edges_by_search(C)
        assert_same_rays(cones.edges(C), expected)
        rows, columns = (10 ** rng.uniform(-8, 8, size) for size in C.shape)
        assert len(cones.edges(rows[:, None] * C * columns)) == len(expected)


def test_independent_rows_have_one_edge_each_in_their_order():
    C = differences(30, 2)
    edges = cones.edges(C)
    assert_array_equal(np.abs(edges @ C.T) > 1e-12, np.eye(28, dtype=bool))
    assert_allclose(edges @ np.vander(np.arange(30), 2), 0, atol=1e-10)


def test_too_many_edges_are_refused_with_the_limit():
    with pytest.raises(cirls.ConstraintError, match="more than 20,000 edges"):
        cones.edges(bell(200, 60, 140))


def test_dykstra_finds_the_nearest_point_and_not_just_a_common_one():
    # Alternating projections without the increments would stop at (0.5, -0.5).
    planes = [lambda x, row=row: cones.project(x, row) for row in ([0, -1], [-1, -1])]
    assert_allclose(cones.dykstra([1, 1], planes).x, [0, 0], atol=1e-10)


def test_dykstra_on_a_ball_and_a_cone_equals_the_closed_form():
    y = np.random.default_rng(5).normal(size=12) + np.linspace(-2, 2, 12)
    found = cones.dykstra(y, [ball, isotonic_regression])
    assert found.converged
    assert_allclose(found.x, ball(isotonic_regression(y).x), atol=1e-9)


def test_dykstra_on_a_table_equals_the_quadratic_programme():
    table = pd.DataFrame(np.random.default_rng(6).normal(size=(4, 5)), list("abcd"))
    sweeps = [
        lambda x, axis=axis: np.apply_along_axis(lambda v: isotonic_regression(v).x, axis, x)
        for axis in (0, 1)
    ]
    found = cones.dykstra(table, sweeps).x
    C = np.vstack([np.kron(differences(4), np.eye(5)), np.kron(np.eye(4), differences(5))])
    assert_allclose(np.ravel(found), cones.project(np.ravel(table), C).x, atol=1e-9)
    assert found.index.equals(table.index)


def test_dykstra_goes_on_while_only_the_increments_move():
    def above_line(x):
        return x + max(0, 10 - x.sum()) / 2

    found = cones.dykstra([-49, 50], [above_line, lambda x: np.clip(x, [3, 0], [10, 4])])
    assert_allclose(found.x, [6, 4], atol=1e-8)


def test_dykstra_warns_about_sets_that_do_not_meet():
    with pytest.warns(ConvergenceWarning, match="no common point"):
        found = cones.dykstra([0, 0], [ball, lambda x: np.maximum(x, 2)], maxiter=50)
    assert not found.converged


def test_dykstra_accepts_projections_that_work_in_place():
    point = np.array([3.0, -4.0])
    found = cones.dykstra(point, [ball, lambda x: np.maximum(x, 0, out=x)])
    assert_allclose(found.x, [1, 0], atol=1e-9)
    assert_array_equal(point, [3, -4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cones.project([1, np.nan], [1, 1]), "point contains NaN"),
        (lambda: cones.project([[1, 2]], [1, 1]), "expected a vector"),
        (lambda: cones.project([1, 2], [1, 1, 1]), "3 columns; expected 2"),
        (lambda: cones.project([1, 2], [1, 1], cov=[1, 1]), r"np.diag\(1 / weights\)"),
        (lambda: cones.project([1, 2], [1, 1], cov=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: cones.project([1, 2], [1, 1], cov=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: cones.project([1], [[1], [-1]], 1), "Rows 0, 1 contradict"),
        (lambda: cones.project_edges([1, 2], np.ones((2, 3))), "one edge a row"),
        (lambda: cones.edges([[1, np.inf]]), "NaN or infinity"),
        (lambda: cones.dykstra([1, 2], ball), "list of functions"),
        (lambda: cones.dykstra([1, 2], [ball, np.sum]), r"projections\[1\] returned shape"),
        (lambda: cones.dykstra([1, 2], [ball], tol=0), "tol must be"),
        (lambda: cones.dykstra([1, 2], [ball], maxiter=0), "maxiter must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

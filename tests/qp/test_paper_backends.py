"""`mpdb` and `dykstra` take their papers' steps, and need no help from `hinge`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py.qp._backends import dykstra, hinge, mpdb
from cirls_py.qp._problem import Infeasible, Problem

from ..helpers import assert_optimal, nonnegative_fit, random_polyhedron
from ..shapes import bell, increasing_convex, s_shape

each_backend = pytest.mark.parametrize("backend", [mpdb, dykstra], ids=["mpdb", "dykstra"])


def as_problem(C, lb, ub, point=0):
    """Restate the projection of a point as that of the origin, with unit rows."""
    length = np.linalg.norm(C, axis=1)
    value, used = C @ np.broadcast_to(point, C.shape[1]), length > 0
    lb, ub = ((bound - value)[used] / length[used] for bound in (lb, ub))
    return Problem(C[used] / length[used, None], lb, ub, np.full(len(lb), 1e-12))


@pytest.mark.parametrize("C", [s_shape(8), bell(12, 5, 8)], ids=["S", "bell"])
def test_mpdb_walks_a_straight_line_through_adjacent_sectors(C):
    rng = np.random.default_rng(0)
    start = cirls.cones.edges(C).sum(axis=0)
    for y in rng.normal(size=(5, C.shape[1])):
        problem = as_problem(C, 0, np.inf, y)
        legs = list(mpdb.walk(problem, start - y, np.zeros(len(C))))
        point, held = start, np.zeros(len(C), dtype=bool)
        for count, leg in enumerate(legs):
            # The multipliers that it carries project the current point onto the polar cone.
            assert_allclose(leg.here @ problem.A, nonnegative_fit(C.T, -point) @ C, atol=1e-9)
            assert np.count_nonzero(held != (leg.lagrange != 0)) == min(count, 1)
            point, held = point + min(leg.share, 1) * (y - point), leg.lagrange != 0
        assert len(legs) > 2
        assert_allclose(y + legs[-1].x, y + nonnegative_fit(C.T, -y) @ C, atol=1e-9)


def test_mpdb_passes_a_point_where_all_walls_tie():
    C = increasing_convex(9)
    start = np.arange(9.0) ** 2
    legs = list(mpdb.walk(as_problem(C, 0, np.inf, -start), 2 * start, np.zeros(len(C))))
    assert all(leg.share > 0 for leg in legs)
    assert_allclose(legs[-1].x - start, -start.mean())


def test_dykstra_cycles_follow_the_recurrence_of_as_225():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(9, 4)), rng.normal(size=9)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    equal = np.arange(9) == 2
    problem = Problem(A, np.where(equal, b, -np.inf), b, np.zeros(9))
    x, lagrange, expected, u = np.zeros(4), np.zeros(9), np.zeros(4), np.zeros(9)
    for _ in range(6):
        for j in range(9):
            restored = expected + A[j] * u[j] / 2
            u[j] = max(2 * (A[j] @ restored - b[j]), -np.inf if equal[j] else 0)
            expected = restored - A[j] * u[j] / 2
        x, _ = dykstra.cycle(problem, x, lagrange)
        assert_allclose(x, expected, atol=1e-12)
        assert_allclose(lagrange, -u / 2, atol=1e-12)


def test_dykstra_finishes_exactly_where_cycles_alone_crawl():
    y = np.random.default_rng(2).normal(size=30)
    problem = as_problem(increasing_convex(30), 0, np.inf, y)
    finished = dykstra.solve(problem)
    assert_optimal(finished.x, finished.x, *problem[:3], tol=1e-10)
    x, lagrange = np.zeros(30), np.zeros(len(problem.A))
    for _ in range(10 * finished.iterations):
        x, _ = dykstra.cycle(problem, x, lagrange)
    assert np.abs(x - finished.x).max() > 1e-4


@each_backend
def test_any_dual_point_is_a_start_and_the_answer_is_the_best_one(backend):
    rng = np.random.default_rng(3)
    for _ in range(30):
        problem = as_problem(*random_polyhedron(rng, 6, degenerate=True), 3 * rng.normal(size=6))
        found = backend.solve(problem, 10 * rng.normal(size=len(problem.A)))
        assert_optimal(found.x, found.x, *problem[:3])
        again = backend.solve(problem, found.lagrange)
        assert_allclose(again.x, found.x, atol=1e-10)
        assert again.iterations <= 3


@each_backend
def test_a_contradiction_is_proved_and_not_left_to_the_iteration_limit(backend):
    rng = np.random.default_rng(4)
    for gap in np.logspace(0, -8, 9):
        C, lb = rng.normal(size=(6, 6)), rng.normal(size=6)
        problem = as_problem(np.vstack([C, -C.sum(axis=0)]), np.append(lb, gap - lb.sum()), np.inf)
        with pytest.raises(Infeasible) as caught:
            backend.solve(problem, maxiter=40)
        weights = caught.value.weights
        assert (weights >= 0).all() and weights @ problem.lb > 0
        assert_allclose(weights @ problem.A, 0, atol=1e-12 * weights.max())


@pytest.mark.parametrize("solver", ["mpdb", "dykstra"])
def test_answers_are_not_polished_by_hinge(solver, monkeypatch):
    monkeypatch.setattr(hinge, "solve", lambda *_, **__: pytest.fail("hinge was called"))
    C, y = bell(40, 14, 27), np.random.default_rng(5).normal(size=40)
    x = cirls.cones.project(y, C, solver=solver).x
    assert_allclose(x, y + nonnegative_fit(C.T, -y) @ C, atol=1e-8)

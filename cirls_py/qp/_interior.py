"""What a polyhedron's rows imply together: a contradiction, or equalities."""

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError, listing
from .._utils.typing import Array
from ._backends import hinge
from ._problem import Failure, Infeasible, Problem
from ._scaling import equilibrate

# Bounds that agree to this relative precision are taken as equal.
_PRECISION = 1e-12


def require_feasible(polyhedron: Polyhedron) -> None:
    """Raise `InfeasibleError`, naming a minimal set of rows, if the set is empty."""
    _feasible_point(equilibrate(polyhedron)[0], polyhedron)


def implied_equalities(polyhedron: Polyhedron) -> tuple[Array, Array]:
    """Find the rows that sit on a bound over the whole set, and a point inside the others.

    Returns, for each row, +1 if it always sits on its lower bound, -1 on its upper, else 0.
    Every bound is moved inwards; a contradiction then names rows that either have no room at
    all, and are equalities, or need a smaller margin.
    """
    scaled, column_scale = equilibrate(polyhedron)
    point = _feasible_point(scaled, polyhedron)
    rows = np.flatnonzero(scaled.restricts)
    A, lb, ub = scaled.C[rows], scaled.lb[rows], scaled.ub[rows]
    bounds = np.abs(np.concatenate([lb, ub]))
    size = np.linalg.norm(point) or bounds[bounds > 0].min(initial=1.0)
    side = (lb == ub) * 1
    margin = np.minimum(1e-2 * size, (ub - lb) / 4)
    tol, start = _rounding(lb, ub) + 1e-15 * size, None
    while len(rows):
        try:
            point = hinge.solve(Problem(A, lb + margin, ub - margin, tol), start).x
            break
        except Infeasible as contradiction:
            weights = _significant(contradiction)
        used = np.flatnonzero(weights)
        bound = np.where(weights[used] > 0, lb[used], ub[used])
        room, weight = -weights[used] @ bound, np.abs(weights[used])
        loose = side[used] == 0
        if not loose.any():
            tol[used] *= 10
        elif room <= 4 * weight @ tol[used]:
            tight = used[loose]
            side[tight], margin[tight] = np.sign(weights[tight]), 0.0
            lb[tight] = ub[tight] = bound[loose]
        else:
            margin[used] = np.minimum(margin[used] / 2, room / (4 * weight[loose].sum()))
    sides = polyhedron.is_equality * 1
    sides[rows] = side
    return sides, point * column_scale


def _feasible_point(scaled: Polyhedron, original: Polyhedron) -> Array:
    impossible = ~scaled.C.any(axis=1) & ((scaled.lb > 0) | (scaled.ub < 0))
    if impossible.any():
        raise _infeasible(original, [int(impossible.argmax())])
    rows = np.flatnonzero(scaled.restricts)
    if not len(rows):
        return np.zeros(scaled.C.shape[1])
    lb, ub = scaled.lb[rows], scaled.ub[rows]
    problem = Problem(scaled.C[rows], lb, ub, _rounding(lb, ub))
    while True:
        try:
            return hinge.solve(problem).x
        except Infeasible as contradiction:
            # Tiny weights are left out of the rows named, but may be all that closes the gap.
            weights = _significant(contradiction)
            if _has_gap(problem, weights) and _has_gap(problem, _significant(contradiction, 0.0)):
                raise _infeasible(original, rows[weights != 0].tolist()) from None
        except Failure:
            pass
        floor = 1e-14 * max(lb.max(), -ub.min())
        problem = problem._replace(tol=100 * np.maximum(problem.tol, floor))


def _has_gap(problem: Problem, weights: Array) -> bool:
    """Say whether the bounds that these weights combine are further apart than rounding."""
    bound = np.where(weights > 0, problem.lb, np.where(weights < 0, problem.ub, 0.0))
    return bool(weights @ bound > _PRECISION * np.abs(weights) @ np.abs(bound))


def _rounding(lb: Array, ub: Array) -> Array:
    nearer = np.minimum(np.abs(lb), np.abs(ub))
    return _PRECISION * nearer


def _significant(contradiction: Infeasible, share: float = 1e-11) -> Array:
    weights = contradiction.weights
    assert weights is not None
    return np.where(np.abs(weights) > share * np.abs(weights).max(), weights, 0.0)


def _infeasible(polyhedron: Polyhedron, rows: list[int]) -> InfeasibleError:
    lines = [f"  row {row}: {polyhedron.label(row)}" for row in rows[:12]]
    subject = "Rows {} contradict each other" if len(rows) > 1 else "Row {} can never hold"
    return InfeasibleError(
        f"No coefficients satisfy the constraints. {subject.format(listing(rows, 200))}; "
        "remove or loosen one of:\n" + "\n".join(lines + ["  ..."] * (len(rows) > 12)),
        rows,
    )

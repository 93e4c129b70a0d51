"""What a polyhedron's rows imply together: a contradiction, or equalities."""

from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError, listing
from .._utils.typing import Array
from ._backends import hinge
from ._problem import PRODUCT_ERROR, Failure, Infeasible, Problem
from ._scaling import equilibrate

# Bounds that agree to this relative precision are taken as equal.
_BOUND_PRECISION = 1e-12
# A row whose weight in a contradiction is below this share of the largest is no part of it.
_SIGNIFICANT_WEIGHT = 1e-11
# The first margin tried inside each bound, relative to the size of a feasible point.
_FIRST_MARGIN = 1e-2
_ROWS_SHOWN = 12


class Interior(NamedTuple):
    """`sides` is +1 for a row that always sits on its lower bound, -1 on its upper, and else 0.

    The `point` is strictly inside the rows that have 0.
    """

    sides: Array
    point: Array


def require_feasible(polyhedron: Polyhedron) -> None:
    """Raise `InfeasibleError`, naming a minimal set of rows, if the set is empty."""
    _feasible_point(equilibrate(polyhedron).polyhedron, polyhedron)


def implied_equalities(polyhedron: Polyhedron) -> Interior:
    """Find the rows that sit on a bound over the whole set, and a point inside the others.

    Every bound is moved inwards; a contradiction then names rows that either have no room at
    all, and are equalities, or need a smaller margin.
    """
    scaled, column_scale = equilibrate(polyhedron)
    point = _feasible_point(scaled, polyhedron)
    rows = np.flatnonzero(scaled.restricts)
    A = scaled.C[rows]
    lb = scaled.lb[rows]
    ub = scaled.ub[rows]
    bound_sizes = np.abs(np.concatenate([lb, ub]))
    size = np.linalg.norm(point) or bound_sizes[bound_sizes > 0].min(initial=1.0)
    side = (lb == ub).astype(int)
    margin = np.minimum(_FIRST_MARGIN * size, (ub - lb) / 4)
    tol = _bound_errors(lb, ub) + 1e-15 * size
    while len(rows):
        try:
            point = hinge.solve(Problem(A, lb + margin, ub - margin, tol)).x
            break
        except Infeasible as contradiction:
            weights = _farkas_weights(contradiction, _SIGNIFICANT_WEIGHT)
        used = np.flatnonzero(weights)
        bound = np.where(weights[used] > 0, lb[used], ub[used])
        # The weighted sum of these rows' slacks is the same at every point.
        total_slack = -weights[used] @ bound
        weight = np.abs(weights[used])
        undecided = side[used] == 0
        if not undecided.any():
            # Known equalities contradict each other only by rounding.
            tol[used] *= 10
        elif total_slack <= 4 * weight @ tol[used]:
            equalities = used[undecided]
            side[equalities] = np.sign(weights[equalities])
            margin[equalities] = 0.0
            lb[equalities] = ub[equalities] = bound[undecided]
        else:
            margin[used] = np.minimum(margin[used] / 2, total_slack / (4 * weight[undecided].sum()))
    sides = polyhedron.is_equality.astype(int)
    sides[rows] = side
    return Interior(sides, point * column_scale)


def infeasible_error(polyhedron: Polyhedron, rows: list[int]) -> InfeasibleError:
    """Return the error that names these rows as contradicting each other."""
    if len(rows) > 1:
        subject = f"Rows {listing(rows, 200)} contradict each other"
    else:
        subject = f"Row {rows[0]} can never hold"
    lines = [f"  row {row}: {polyhedron.label(row)}" for row in rows[:_ROWS_SHOWN]]
    if len(rows) > _ROWS_SHOWN:
        lines.append("  ...")
    opening = f"No coefficients satisfy the constraints. {subject}; remove or loosen one of:"
    return InfeasibleError("\n".join([opening, *lines]), rows)


def _feasible_point(scaled: Polyhedron, original: Polyhedron) -> Array:
    """Return a point of the equilibrated set, or raise an error in the original's terms."""
    impossible = ~scaled.C.any(axis=1) & ((scaled.lb > 0) | (scaled.ub < 0))
    if impossible.any():
        raise infeasible_error(original, [int(impossible.argmax())])
    rows = np.flatnonzero(scaled.restricts)
    if not len(rows):
        return np.zeros(scaled.C.shape[1])
    lb = scaled.lb[rows]
    ub = scaled.ub[rows]
    problem = Problem(scaled.C[rows], lb, ub, _bound_errors(lb, ub))
    while True:
        try:
            return hinge.solve(problem).x
        except Infeasible as contradiction:
            # Tiny weights are left out of the rows named, but may be all that closes the gap.
            weights = _farkas_weights(contradiction, _SIGNIFICANT_WEIGHT)
            all_weights = _farkas_weights(contradiction, 0.0)
            if _has_gap(problem, weights) and _has_gap(problem, all_weights):
                raise infeasible_error(original, rows[weights != 0].tolist()) from None
        except Failure:
            pass
        # Rounding was the cause, so allow more of it.
        least_tol = PRODUCT_ERROR * max(lb.max(), -ub.min())
        problem = problem._replace(tol=100 * np.maximum(problem.tol, least_tol))


def _has_gap(problem: Problem, weights: Array) -> bool:
    """Say whether the bounds that these weights combine are further apart than rounding."""
    bound = np.where(weights > 0, problem.lb, np.where(weights < 0, problem.ub, 0.0))
    return bool(weights @ bound > _BOUND_PRECISION * np.abs(weights) @ np.abs(bound))


def _bound_errors(lb: Array, ub: Array) -> Array:
    return _BOUND_PRECISION * np.minimum(np.abs(lb), np.abs(ub))


def _farkas_weights(contradiction: Infeasible, share: float) -> Array:
    """Return the weights of a contradiction, with zero for those up to a share of the largest."""
    weights = contradiction.weights
    assert weights is not None
    return np.where(np.abs(weights) > share * np.abs(weights).max(), weights, 0.0)

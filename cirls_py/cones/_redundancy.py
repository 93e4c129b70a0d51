"""Which rows of a polyhedron can be dropped, and which inequalities are equalities in disguise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .._validation.labels import aligned_bounds
from ..qp._interior import _infeasible, implied_equalities
from ..qp._scaling import equilibrate
from ._simplex import SimplexMethod


@dataclass(frozen=True, eq=False)
class CmatCheck:
    """What `check_cmat` found.

    Attributes
    ----------
    redundant : ndarray of int
        Rows that can be dropped, all at once, without changing the set.
    equality : ndarray of int
        Non-zero rows that equal one of their bounds over the whole set, whether they were given
        with ``lb == ub`` or are held there by other rows.
    feasible : bool
        Whether any point satisfies all the rows. If none does, `redundant` and `equality` are
        empty.
    reduced : tuple of ndarray
        ``(Cmat, lb, ub)`` of the same set with no redundant row, and with ``lb == ub`` for each
        equality. For an empty set these are a minimal choice of rows that contradict each other.
    """

    redundant: Array
    equality: Array
    feasible: bool
    reduced: tuple[Array, Array, Array]


def check_cmat(Cmat: Any, lb: Any = None, ub: Any = None) -> CmatCheck:
    """Find the redundant rows and the equalities of ``lb <= Cmat @ x <= ub``.

    Parameters
    ----------
    Cmat : array_like or sparse matrix
        One row for each constraint.
    lb, ub : float or array_like, optional
        Bounds, one for all rows or one for each. The defaults are 0 and infinity.

    Returns
    -------
    CmatCheck
        With `redundant` and `equality` (0-based row indices), `feasible` and `reduced`.

    Notes
    -----
    A row is redundant when the rows that are kept imply both of its bounds. Of rows that imply
    each other, the first is kept. Zero rows, and rows with two infinite bounds, are redundant.

    Examples
    --------
    >>> check_cmat([[1, 0], [0, 1], [1, 1]]).redundant
    array([2])
    >>> check_cmat([[1, 0], [0, 1], [1, 1]], lb=[0, 0, 2]).redundant
    array([], dtype=int64)
    """
    given = Polyhedron.checked(Cmat, *aligned_bounds(Cmat, lb, ub))
    try:
        needed, sides = _examine(given)
    except InfeasibleError as error:
        conflict, none = given.take(np.sort(error.rows)), np.empty(0, dtype=int)
        return CmatCheck(none, none.copy(), False, (conflict.C, conflict.lb, conflict.ub))

    pinned = replace(
        given,
        lb=np.where(sides < 0, given.ub, given.lb),
        ub=np.where(sides > 0, given.lb, given.ub),
    )
    # It takes k + 1 or more inequalities to pin k directions, but only k equalities.
    kept, equalities = needed.copy(), needed & (sides != 0)
    zero = np.zeros(equalities.sum())
    kept[equalities] = _examine(Polyhedron(given.C[equalities], zero, zero))[0]
    reduced = pinned.take(kept)
    return CmatCheck(
        np.flatnonzero(~needed), np.flatnonzero(sides), True, (reduced.C, reduced.lb, reduced.ub)
    )


def without_units(polyhedron: Polyhedron) -> tuple[Polyhedron, Array]:
    """Equilibrate, also where units drift along a chain so slowly that no one row shows it."""
    largest = np.abs(polyhedron.C).max(axis=0, initial=0)
    drift = np.exp2(-np.frexp(largest)[1].astype(float))
    scaled, column_scale = equilibrate(replace(polyhedron, C=polyhedron.C * drift))
    return scaled, column_scale * drift


@one_thread_pool()
def _examine(polyhedron: Polyhedron) -> tuple[Array, Array]:
    """Return which rows are needed, and +1 or -1 for rows fixed at their lower or upper bound."""
    scaled, restricts = without_units(polyhedron)[0], polyhedron.restricts
    if restricts.all() and _independent(scaled.C):
        return restricts, polyhedron.is_equality * 1
    try:
        sides, point = implied_equalities(scaled)
    except InfeasibleError as error:
        raise _infeasible(polyhedron, error.rows) from None
    return _needed(scaled, point), sides * restricts


def _needed(scaled: Polyhedron, point: Array) -> Array:
    """Mark the rows that remain when each, from last to first, goes if the rest imply it."""
    needed = scaled.restricts
    if not needed.any():
        return needed
    A, b, source = scaled.take(needed).half_spaces()
    owner = np.flatnonzero(needed)[source]
    used = A.any(axis=0)
    simplex = SimplexMethod(A[:, used], b, point[used])
    for row in np.flatnonzero(needed)[::-1]:
        sides = np.flatnonzero(owner == row)
        simplex.in_force[sides] = False
        needed[row] = simplex.in_force[sides] = not all(map(simplex.implies, sides.tolist()))
    return needed


def _independent(C: Array) -> bool:
    """Say whether unit rows are clearly independent, by pivoted Cholesky of their cosines."""
    if not 1 < len(C) <= C.shape[1]:
        return len(C) <= 1
    return bool(dpstrf(C @ C.T, tol=1e-12)[2] == len(C))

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
from ..qp._interior import implied_equalities, infeasible_error
from ..qp._scaling import without_units
from ._simplex import SimplexMethod

# A unit row is clearly independent of others if its squared distance from their span exceeds this.
_CLEARLY_INDEPENDENT = 1e-12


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
        conflict = given.take(np.sort(error.rows))
        return CmatCheck(
            redundant=np.empty(0, dtype=int),
            equality=np.empty(0, dtype=int),
            feasible=False,
            reduced=(conflict.C, conflict.lb, conflict.ub),
        )

    pinned = replace(
        given,
        lb=np.where(sides < 0, given.ub, given.lb),
        ub=np.where(sides > 0, given.lb, given.ub),
    )
    # It takes k + 1 or more inequalities to pin k directions, but only k equalities.
    equalities = needed & (sides != 0)
    zero = np.zeros(equalities.sum())
    independent, _ = _examine(Polyhedron(given.C[equalities], zero, zero))
    kept = needed.copy()
    kept[equalities] = independent
    reduced = pinned.take(kept)
    return CmatCheck(
        redundant=np.flatnonzero(~needed),
        equality=np.flatnonzero(sides),
        feasible=True,
        reduced=(reduced.C, reduced.lb, reduced.ub),
    )


@one_thread_pool()
def _examine(polyhedron: Polyhedron) -> tuple[Array, Array]:
    """Return which rows are needed, and +1 or -1 for rows fixed at their lower or upper bound."""
    scaled, _ = without_units(polyhedron)
    restricts = polyhedron.restricts
    if restricts.all() and _independent(scaled.C):
        return restricts, polyhedron.is_equality.astype(int)
    try:
        sides, point = implied_equalities(scaled)
    except InfeasibleError as error:
        raise infeasible_error(polyhedron, error.rows) from None
    return _needed(scaled, point), np.where(restricts, sides, 0)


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
        half_spaces = np.flatnonzero(owner == row)
        simplex.in_force[half_spaces] = False
        needed[row] = not all(map(simplex.implies, half_spaces.tolist()))
        simplex.in_force[half_spaces] = needed[row]
    return needed


def _independent(C: Array) -> bool:
    """Say whether unit rows are clearly independent, by pivoted Cholesky of their cosines."""
    if not 1 < len(C) <= C.shape[1]:
        return len(C) <= 1
    _, _, rank, _ = dpstrf(C @ C.T, tol=_CLEARLY_INDEPENDENT)
    return bool(rank == len(C))

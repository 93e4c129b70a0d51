"""Projections onto a polyhedron, given by its rows or, for a cone, by its edges."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.linalg import condition, is_symmetric, semidefinite_root
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .._validation.labels import aligned, aligned_bounds, labelled_like
from .._validation.numbers import as_finite
from ..qp._backends.registry import Solver, find_backend
from ..qp._core import Minimiser, Solution


@dataclass(frozen=True, eq=False)
class EdgeProjection:
    """A projection onto the cone that some edges generate.

    Attributes
    ----------
    x : ndarray or Series
        The nearest point of the cone.
    coefs : ndarray or Series
        Non-negative weights, one for each edge, with ``x = coefs @ edges``. The edges that have
        a positive weight are linearly independent.
    """

    x: Array
    coefs: Array


@one_thread_pool()
def project(
    point: Any,
    Cmat: Any,
    lb: Any = None,
    ub: Any = None,
    cov: Any = None,
    solver: Solver = "hinge",
    **qp_pars: Any,
) -> Solution:
    """Find the `x` with ``lb <= Cmat @ x <= ub`` that is nearest to a point.

    Parameters
    ----------
    point : array_like
        The vector to project.
    Cmat : array_like or sparse matrix
        One row for each constraint. Rows may be redundant, and more than the columns.
    lb, ub : float or array_like, optional
        Bounds, 0 and infinity by default. ``lb == ub`` is an equality.
    cov : array_like, optional
        A symmetric positive definite matrix, by default the identity. The projection minimises
        ``(x - point) @ inv(cov) @ (x - point) / 2``.
    solver : str or callable
        Any backend of `cirls.qp.solve`.
    **qp_pars
        Options of the solver.

    Returns
    -------
    Solution
        With `x`, `active`, `iterations` and `lagrange`: ``x = point + cov @ Cmat.T @ lagrange``.

    Raises
    ------
    InfeasibleError
        If the rows contradict each other.

    Examples
    --------
    >>> project([1, 3, 2], [[-1, 1, 0], [0, -1, 1]]).x
    array([1. , 2.5, 2.5])
    """
    centre = _as_vector(point)
    lb, ub = aligned_bounds(Cmat, lb, ub)
    polyhedron = Polyhedron.checked(aligned(Cmat, point, "Cmat"), lb, ub, len(centre))
    root = None
    scale = np.ones(len(centre))
    cond = 1.0
    if cov is not None:
        factor = _covariance_root(aligned(cov, point, "cov", square=True), len(centre))
        root = solve_triangular(factor, np.eye(len(centre)))
        scale = np.linalg.norm(root, axis=0)
        cond = condition(root, scale)
    minimiser = Minimiser(polyhedron, find_backend(solver, qp_pars))
    step = minimiser.step(root, np.zeros(len(centre)), centre, cond)
    found = minimiser.settled(step.point, scale)
    return replace(found, x=labelled_like(found.x, point))


@one_thread_pool()
def project_edges(point: Any, edges: Any, cov: Any = None) -> EdgeProjection:
    """Find the non-negative combination of some edges that is nearest to a point.

    Parameters
    ----------
    point : array_like
        The vector to project.
    edges : array_like or sparse matrix
        One generator of the cone a row. They may be dependent, and far more than the columns.
        To leave a direction free, list it with both signs.
    cov : array_like, optional
        As in `project`.

    Returns
    -------
    EdgeProjection
        With the projection `x` and the weights `coefs`.

    Examples
    --------
    >>> project_edges([2, -1], [[1, 0], [1, 1]]).coefs
    array([2., 0.])
    """
    centre = _as_vector(point)
    generators = np.atleast_2d(as_finite(aligned(edges, point, "edges"), "edges"))
    if generators.shape[1:] != centre.shape:
        raise ValueError(
            f"edges has shape {generators.shape}; expected one edge a row, with {len(centre)} "
            "columns to match point."
        )
    factor = _covariance_root(aligned(cov, point, "cov", square=True), len(centre))
    # The point is the sum of its projections onto the cone and onto the polar cone (Moreau). The
    # edges are the polar cone's rows, so their weights are the multipliers that hinge finds for it.
    whitened = solve_triangular(factor, np.vstack([centre, generators]).T).T
    count = len(generators)
    minimiser = Minimiser(Polyhedron(-whitened[1:], np.zeros(count), np.full(count, np.inf)))
    minimiser.step(None, np.zeros(len(centre)), whitened[0])
    coefs = minimiser.lagrange()
    return EdgeProjection(labelled_like(coefs @ generators, point), labelled_like(coefs, edges))


def _as_vector(point: Any) -> Array:
    vector = as_finite(point, "point")
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"point has shape {vector.shape}; expected a vector of one or more numbers."
        )
    return vector


def _covariance_root(cov: Any, width: int) -> Array:
    """Return the upper triangular `U` with ``cov = U @ U.T``."""
    if cov is None:
        return np.eye(width)
    matrix = as_finite(cov, "cov")
    if matrix.shape != (width, width):
        raise ValueError(
            f"cov has shape {matrix.shape}; expected ({width}, {width}) to match point. For "
            "weights, pass np.diag(1 / weights)."
        )
    if not is_symmetric(matrix):
        raise ValueError("cov is not symmetric; expected a covariance matrix.")
    # Cholesky's lower factor of the matrix in reverse order is U in reverse order.
    factored = semidefinite_root((matrix + matrix.T)[::-1, ::-1] / 2)
    if factored is None:
        raise ValueError("cov is not positive definite; expected a covariance matrix.")
    if factored.ridge:
        warn(
            f"cov is singular to within rounding, so {factored.ridge:.0e} of its diagonal was "
            "added. The point moves in the directions without variance only as far as it must. To "
            "avoid this, remove the coordinates that the others determine."
        )
    return factored.root.T[::-1, ::-1]

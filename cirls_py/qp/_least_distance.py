"""The shortest vector in a polyhedron, by Lawson and Hanson's (1974) reduction to `nnls`."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from ._core import nearest_point

# How far an answer of `nnls` may miss its own optimality conditions, relative to their terms.
_NNLS_ERROR = 1e-9


class Shortest(NamedTuple):
    """The shortest vector, or NaN if none was found, and a mask of the rows that hold it."""

    x: Array
    held: Array

    @classmethod
    def not_found(cls, A: Array) -> "Shortest":
        return cls(np.full(A.shape[1], np.nan), np.zeros(len(A), dtype=bool))


def least_distance(A: Array, b: Array) -> Shortest:
    """Return the shortest x with ``A @ x >= b``.

    It is fast on small problems, and accurate only if x has a length near 1.
    """
    columns = np.vstack([A.T, b])
    last_axis = np.append(np.zeros(A.shape[1]), 1.0)
    try:
        weights, _ = nnls(columns, last_axis, maxiter=10 * len(A))
    except (RuntimeError, np.linalg.LinAlgError):  # the iteration limit, or a singular set
        return Shortest.not_found(A)
    # On dependent rows SciPy's nnls, most of all in version 1.15, can stop at a wrong answer.
    residual = columns @ weights - last_axis
    gradient = residual @ columns
    error = np.where(weights > 0, np.abs(gradient), -gradient)
    if (error > _NNLS_ERROR * np.abs(columns).max(axis=0)).any():
        return _by_hinge(A, b)
    # The residual's last entry is zero if the set is empty, and x is then vast.
    return Shortest(residual[:-1] / max(-residual[-1], 1e-100), weights > 0)


def _by_hinge(A: Array, b: Array) -> Shortest:
    try:
        found = nearest_point(Polyhedron(A, b, np.full(len(b), np.inf)))
    except ConstraintError:
        return Shortest.not_found(A)
    return Shortest(found.x, found.lagrange > 0)

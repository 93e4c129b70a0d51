"""The shortest vector in a polyhedron, by Lawson and Hanson's reduction to SciPy's `nnls`."""

import numpy as np
from scipy.optimize import nnls

from .._utils.typing import Array


def least_distance(A: Array, b: Array) -> tuple[Array, Array]:
    """Return the shortest x with ``A @ x >= b``, and which rows hold it; NaN if `nnls` fails.

    It is fast on small problems, unchecked, and accurate only if x has a length near 1.
    """
    last = np.append(np.zeros(A.shape[1]), 1.0)
    try:
        weights = nnls(np.vstack([A.T, b]), last, maxiter=10 * len(A))[0]
    except (RuntimeError, np.linalg.LinAlgError):  # the iteration limit, or a singular set
        weights = np.full(len(A), np.nan)
    return weights @ A / np.maximum(1 - weights @ b, 1e-100), weights > 0

"""Check the arguments that the projections share."""

from typing import Any

import numpy as np

from .._utils.linalg import cholesky
from .._utils.typing import Array
from .._validation.numbers import as_finite


def as_vector(point: Any) -> Array:
    vector = as_finite(point, "point")
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"point has shape {vector.shape}; expected a vector of one or more numbers."
        )
    return vector


def covariance_root(cov: Any, width: int) -> tuple[Array, float]:
    """Return the upper triangular `U` with ``cov = U @ U.T``, and its condition without units."""
    if cov is None:
        return np.eye(width), 1.0
    matrix = as_finite(cov, "cov")
    if matrix.shape != (width, width):
        raise ValueError(
            f"cov has shape {matrix.shape}; expected ({width}, {width}) to match point. For "
            "weights, pass np.diag(1 / weights)."
        )
    size = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-7 * np.outer(size, size)).any():
        raise ValueError("cov is not symmetric; expected a covariance matrix.")
    root, cond = cholesky((matrix + matrix.T)[::-1, ::-1] / 2)
    if not cond < 3e7:
        raise ValueError(
            "cov is not positive definite, so it defines no distance. Remove the coordinates that "
            "the others determine, or add a small multiple of the identity."
        )
    return root.T[::-1, ::-1], cond

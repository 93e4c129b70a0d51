"""Check the arguments that the projections share."""

from typing import Any

import numpy as np

from .._utils.errors import warn
from .._utils.linalg import semidefinite_root
from .._utils.typing import Array
from .._validation.numbers import as_finite


def as_vector(point: Any) -> Array:
    vector = as_finite(point, "point")
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"point has shape {vector.shape}; expected a vector of one or more numbers."
        )
    return vector


def covariance_root(cov: Any, width: int) -> Array:
    """Return the upper triangular `U` with ``cov = U @ U.T``."""
    if cov is None:
        return np.eye(width)
    matrix = as_finite(cov, "cov")
    if matrix.shape != (width, width):
        raise ValueError(
            f"cov has shape {matrix.shape}; expected ({width}, {width}) to match point. For "
            "weights, pass np.diag(1 / weights)."
        )
    size = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-7 * np.outer(size, size)).any():
        raise ValueError("cov is not symmetric; expected a covariance matrix.")
    if (factored := semidefinite_root((matrix + matrix.T)[::-1, ::-1] / 2)) is None:
        raise ValueError("cov is not positive definite; expected a covariance matrix.")
    root, _, ridge = factored
    if ridge:
        warn(
            f"cov is singular to within rounding, so {ridge:.0e} of its diagonal was added. The "
            "point moves in the directions without variance only as far as it must. To avoid this, "
            "remove the coordinates that the others determine."
        )
    return root.T[::-1, ::-1]

"""Small dense factorisations whose verdicts do not depend on the columns' units."""

from math import inf, sqrt

import numpy as np
from scipy.linalg.lapack import dpocon, dpotrf

from ._typing import Array


def cholesky(gram: Array) -> tuple[Array, float]:
    """Return the upper root of a symmetric matrix, of which only the upper triangle is read.

    The second value estimates the condition number of the root with unit columns. It is
    infinite if the matrix is not positive definite.
    """
    root, failed = dpotrf(gram)
    if failed:
        return root, inf
    smallest = dpocon(root / np.sqrt(gram.diagonal()), 1.0)[0]
    return root, 1 / sqrt(smallest) if smallest > 0 else inf

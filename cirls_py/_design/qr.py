"""The triangular factor of a weighted design, for when its Gram matrix loses too many digits."""

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from .._utils.linalg import triangular_factor
from .._utils.typing import Array
from .matrix import CompactMatrix, DesignMatrix, dense_chunks, runs

# A unit column whose squared distance from those before it is at least this is taken from the
# Gram matrix, which then gives their factor to about eight digits in every direction.
_LEAST_PIVOT = 1e-5
# The other columns are held densely, in runs of about this many numbers (16 MB).
_RUN_NUMBERS = 2**21


def weighted_factor(design: DesignMatrix, root: Array, last: Array) -> Array:
    """Return the R of a QR decomposition of ``[root[:, None] * X, last]``."""
    if isinstance(design, CompactMatrix):
        return _from_gram(design, root, last)
    factor = np.empty((0, design.shape[1] + 1))
    for rows in dense_chunks(design.shape):
        weighted = np.column_stack([design.take(rows).toarray() * root[rows, None], last[rows]])
        factor = triangular_factor(np.concatenate([factor, weighted]) if len(factor) else weighted)
    return factor


def _from_gram(design: DesignMatrix, root: Array, last: Array) -> Array:
    """Factor the well-separated columns by Cholesky's method, and only the rest by QR.

    The rest, with `last`, are ``A @ B + E`` for the separated columns A and residuals E that are
    orthogonal to them. So R is ``[[R_A, R_A @ B], [0, R_E]]``, in that order of the columns.
    """
    count, width = design.shape
    gram = np.zeros((width, width))
    for rows in design.chunks():
        gram += design.take(rows).gram(root[rows] ** 2)
    filled = np.flatnonzero(gram.diagonal() > 0)
    norms = np.sqrt(gram.diagonal()[filled])
    unit = gram[np.ix_(filled, filled)] / norms / norms[:, None]
    pivoted, order, rank, _ = dpstrf(unit, tol=_LEAST_PIVOT) if len(unit) else (unit, filled, 0, 0)
    first, rest = filled[order[:rank] - 1], filled[order[rank:] - 1]
    upper = np.triu(pivoted[:rank, :rank]) * norms[order[:rank] - 1]

    # E is root * (X @ weights), with `last` added to its final column; B is -weights[first].
    weights = np.zeros((width, len(rest) + 1))
    weights[rest, np.arange(len(rest))] = 1.0
    parts = [(design.take(rows), rows) for rows in runs(count, _RUN_NUMBERS // (len(rest) + 1))]

    def residuals(part: DesignMatrix, rows: slice) -> Array:
        columns = np.array([root[rows] * part.matvec(column) for column in weights.T])
        columns[-1] += last[rows]
        return columns

    products = np.column_stack([gram[:, rest], design.rmatvec(root * last)])
    if rank:
        weights[first] -= cho_solve((upper, False), products[first], check_finite=False)
        # One step of refinement from the rows themselves restores the digits that the Gram lost.
        products[:] = 0.0
        for part, rows in parts:
            products += np.transpose([part.rmatvec(root[rows] * e) for e in residuals(part, rows)])
        weights[first] -= cho_solve((upper, False), products[first], check_finite=False)
    lower = triangular_factor(np.vstack([triangular_factor(residuals(*p).T) for p in parts]))

    factor, others = np.zeros((rank + len(lower), width + 1)), np.r_[rest, width]
    factor[:rank, first], factor[:rank, others] = upper, -upper @ weights[first]
    factor[rank:, others] = lower
    return triangular_factor(factor)

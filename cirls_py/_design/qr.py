"""The triangular factor of a weighted design, for when its Gram matrix loses too many digits."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from .._utils.linalg import triangular_factor
from .._utils.typing import Array
from .matrix import CompactMatrix, DesignMatrix, chunked_gram, dense_chunks, runs

# A unit column whose squared distance from those before it is at least this is taken from the
# Gram matrix, which then gives their factor to about eight digits in every direction.
_LEAST_PIVOT = 1e-5
# The other columns are held densely, in runs of about this many numbers (16 MB).
_RUN_NUMBERS = 2**21


class _Pivoted(NamedTuple):
    """The well `separated` columns, their Cholesky factor, and the other nonzero columns."""

    separated: Array
    upper: Array
    rest: Array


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
    gram = chunked_gram(design, root**2)
    separated, upper, rest = _pivoted(gram)
    rank = len(separated)

    # E is root * (X @ weights), with `last` added to its final column; B is -weights[separated].
    weights = np.zeros((width, len(rest) + 1))
    weights[rest, np.arange(len(rest))] = 1.0
    parts = [(design.take(rows), rows) for rows in runs(count, _RUN_NUMBERS // (len(rest) + 1))]

    def residuals(part: DesignMatrix, rows: slice) -> Array:
        """Return some rows of E, transposed."""
        columns = np.array([root[rows] * part.matvec(column) for column in weights.T])
        columns[-1] += last[rows]
        return columns

    products = np.column_stack([gram[:, rest], design.rmatvec(root * last)])
    if rank:
        weights[separated] -= cho_solve((upper, False), products[separated], check_finite=False)
        # One step of refinement from the rows themselves restores the digits that the Gram lost.
        products[:] = 0.0
        for part, rows in parts:
            products += np.transpose([part.rmatvec(root[rows] * e) for e in residuals(part, rows)])
        weights[separated] -= cho_solve((upper, False), products[separated], check_finite=False)
    triangles = [triangular_factor(residuals(part, rows).T) for part, rows in parts]
    lower = triangular_factor(np.vstack(triangles))

    others = np.r_[rest, width]
    factor = np.zeros((rank + len(lower), width + 1))
    factor[:rank, separated] = upper
    factor[:rank, others] = -upper @ weights[separated]
    factor[rank:, others] = lower
    return triangular_factor(factor)


def _pivoted(gram: Array) -> _Pivoted:
    filled = np.flatnonzero(gram.diagonal() > 0)
    if not len(filled):
        return _Pivoted(filled, np.empty((0, 0)), filled)
    norms = np.sqrt(gram.diagonal()[filled])
    unit = gram[np.ix_(filled, filled)] / norms / norms[:, None]
    factor, pivots, rank, _ = dpstrf(unit, tol=_LEAST_PIVOT)
    order = pivots - 1  # LAPACK counts from 1
    upper = np.triu(factor[:rank, :rank]) * norms[order[:rank]]
    return _Pivoted(filled[order[:rank]], upper, filled[order[rank:]])

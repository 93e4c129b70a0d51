"""Which rows of a cone ``C @ x >= 0`` matter, despite the rounding of a spline's algebra."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from .._bases.piecewise import CANCELLATION
from .._utils.typing import Array
from ..cones._redundancy import check_cmat

# Rows are whitened only up to this width, and only if their singular values spread this widely.
_WHITENED_COLUMNS = 64
_ILL_CONDITIONED = 1e-2
# Unit rows this near each other, or a subspace, differ only by rounding.
_SAME_ROW = 1e-10
# A unit row this near a cone or a span is taken to lie in it; least squares loses half the digits.
_IMPLIED = 1e-7
# An entry this small in a unit row would be taken by `check_cmat` for a matter of units.
_TINY_ENTRY = 1e-3


class RowKinds(NamedTuple):
    """Marks for the rows that the others do not imply, and for those that are zero on the cone."""

    needed: Array
    equalities: Array


def classify_rows(rows: Array, may_oppose: bool) -> RowKinds:
    """Classify a cone's rows. If they `may_oppose`, one may be the negative of another."""
    C = _well_scaled(rows)
    numbers = np.arange(len(rows))
    opposed = are_among(-rows, rows) if may_oppose else np.zeros(len(rows), dtype=bool)
    inner = _on_null_space(C, C[opposed]) if opposed.any() else C
    check = check_cmat(_rotated(inner))
    equalities = np.isin(numbers, check.equality) | ~inner.any(axis=1)
    needed = _confirmed(inner, ~np.isin(numbers, check.redundant)) | opposed
    kept = numbers[needed & equalities]
    if kept.size:
        dependent = check_cmat(_rotated(C[kept]), 0.0, 0.0).redundant
        needed[kept[dependent]] = False
    return RowKinds(needed, equalities)


def unit_rows(C: Array) -> Array:
    """Scale each row so that its largest entry has size one."""
    size = np.abs(C).max(axis=1, keepdims=True)
    return C / np.where(size > 0, size, 1.0) + 0.0


def are_among(rows: Array, others: Array) -> Array:
    """Mark the rows that are positive multiples of others; a rare one may be missed."""
    # Rows that differ by rounding nearly always agree in single precision.
    known = {row.astype(np.float32).tobytes(): row for row in unit_rows(others)}
    marks = np.zeros(len(rows), dtype=bool)
    for i, row in enumerate(unit_rows(rows)):
        other = known.get(row.astype(np.float32).tobytes())
        if other is not None:
            marks[i] = (np.abs(row - other) <= _SAME_ROW * np.abs(other)).all()
    return marks


def in_span(rows: Array, others: Array) -> bool:
    """Tell whether every row is a linear combination of the others."""
    both = _well_scaled(unit_rows(np.concatenate([rows, others])))
    rows, others = np.split(both, [len(rows)])
    nearest = np.linalg.lstsq(others.T, rows.T, rcond=10 * _SAME_ROW)[0].T @ others
    return bool((np.abs(rows - nearest).max(axis=1) <= _IMPLIED * np.abs(rows).max(axis=1)).all())


def _confirmed(C: Array, needed: Array) -> Array:
    """Mark again as needed any dropped row that is not a non-negative sum of those kept."""
    unit = unit_rows(C)
    needed = needed.copy()
    for row in np.flatnonzero(~needed & C.any(axis=1)):
        _, distance = nnls(unit[needed].T, unit[row], maxiter=30 * len(C))
        needed[row] = distance > _IMPLIED
    return needed


def _on_null_space(C: Array, equalities: Array) -> Array:
    """Return the rows in coordinates on which the equalities hold.

    Beside a peak, rows are nearly parallel to its equality, and only what is left tells them apart.
    """
    basis = null_space(unit_rows(equalities), rcond=_SAME_ROW)
    inner = unit_rows(C) @ basis if basis.size else np.zeros((len(C), 1))
    return np.where(np.abs(inner).max(axis=1, keepdims=True) > _SAME_ROW, inner, 0.0)


def _rotated(C: Array) -> Array:
    """Return the cone in rotated coordinates, if a B-spline's tail has left a `_TINY_ENTRY`."""
    size = np.abs(unit_rows(C))
    if not ((size > 0) & (size < _TINY_ENTRY)).any():
        return C
    width = C.shape[1]
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(width, width)))
    return C @ rotation


def _well_scaled(C: Array) -> Array:
    """Return the same cone in coordinates where even powers of a calendar year are distinct."""
    C = C[:, C.any(axis=0)]
    C = C / np.abs(C).max(axis=0)
    if C.shape[1] > _WHITENED_COLUMNS:
        return C
    _, singular, directions = np.linalg.svd(C, full_matrices=False)
    nonzero = singular > CANCELLATION * singular[0]
    if singular[nonzero][-1] > _ILL_CONDITIONED * singular[0]:
        return C
    return C @ (directions[nonzero].T / singular[nonzero])

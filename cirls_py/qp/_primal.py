"""A primal active-set method for least squares over a polyhedron, at any condition number.

The backends work on whitened rows, which an ill-conditioned objective, or columns in very different
units, make nearly parallel. This method never whitens. It keeps the caller's own rows in a
`Basis`, and the objective enters only through a QR decomposition on the face. It exchanges one row
at a time (Nocedal and Wright 2006, section 16.5), and so starts from a backend's answer.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.typing import Array
from ._basis import NO_ROW, SINGLE_ERROR, Basis, Contradiction, FaceMinimum, cleaned_sum
from ._problem import complementary_violation

# An entry below this share of its row's largest, in the objective's units, may be rounding.
_ROUNDING_ENTRY = 1e-13
# An answer that misses the optimality conditions by this share of its length is not to be trusted.
_MOST_OPTIMALITY_ERROR = 1e-9


class _FaceMove(NamedTuple):
    """The best `move` along a face, that times the root, and the residual after it."""

    move: Array
    whitened: Array
    residual: Array


def minimise(
    rows: Polyhedron, root: Array, target: Array, origin: Array, guess: Array, sides: Array
) -> FaceMinimum:
    """Minimise ``|root @ (x - origin) - target|`` over non-zero rows.

    The search starts near `guess`, on the rows where `sides` is +1 (at the lower bound) or -1.

    A tiny entry of a row may be meant, as when columns have very different units. But if it is
    rounding, a pivot on it ruins the basis. So a failed search is repeated without such entries.
    """
    scale = np.linalg.norm(root, axis=0)
    sizes = np.abs(rows.C) / scale
    is_tiny = (sizes > 0) & (sizes < _ROUNDING_ENTRY * sizes.max(axis=1, keepdims=True))
    if not is_tiny.any():
        return _search(rows, root, target, origin, guess, sides)

    def is_optimal(face: FaceMinimum) -> bool:
        residual = target - root @ (face.x - origin)
        length = np.linalg.norm(face.x * scale) + np.linalg.norm(target)
        violation = complementary_violation(rows.C @ face.x, rows.lb, rows.ub, face.lagrange)
        imbalance = (residual @ root + face.lagrange @ rows.C) / scale
        worst = np.append(violation / sizes.max(axis=1), np.abs(imbalance)).max()
        return bool(worst <= _MOST_OPTIMALITY_ERROR * length)

    cleaned = replace(rows, C=np.where(is_tiny, 0.0, rows.C))
    with np.errstate(all="ignore"):
        face = _search(rows, root, target, origin, guess, sides)
        if not is_optimal(face):
            with suppress(Contradiction):
                other = _search(cleaned, root, target, origin, guess, sides)
                return other if is_optimal(other) else face
    return face


def _search(
    rows: Polyhedron, root: Array, target: Array, origin: Array, guess: Array, sides: Array
) -> FaceMinimum:
    scale = np.linalg.norm(root, axis=0)
    try:
        basis = Basis(rows, scale)
        x = basis.feasible_point(guess, sides)
    except Contradiction:  # rounding can defeat a start on nearly dependent rows
        basis = Basis(rows, scale)
        x = basis.feasible_point(origin)
    residual = target - root @ (x - origin)
    # Since x last moved: the count of blocked moves, and the rows not to be released again.
    stalls = 0
    barred = np.zeros(len(rows), dtype=bool)
    for _ in range(basis.max_exchanges):
        best = _along_face(root, basis.directions(), residual)
        block = basis.first_bound(x, best.move)
        if block.share * np.abs(best.whitened).max() > 0:
            stalls = 0
            barred[:] = False
        x = cleaned_sum(x, block.share * best.move)
        if block.row != NO_ROW:
            residual = residual - block.share * best.whitened
            stalls += 1
            # A row that blocks at once after its release had a multiplier of rounding alone.
            barred[block.row] = block.row == basis.last_released and block.share == 0
            basis.hold(block.row, block.side)
            continue
        residual = best.residual
        if not basis.release_one(residual @ root, float(np.linalg.norm(residual)), barred, stalls):
            break
    return basis.face(basis.on_held_rows(x), residual @ root)


def nearest_feasible(rows: Polyhedron, x: Array, sides: Array, scale: Array) -> FaceMinimum:
    """Put a nearly feasible point on the bounds that `sides` names, and inside all the others."""
    basis = Basis(rows, scale)
    return basis.face(basis.feasible_point(x, sides), descent=np.zeros(len(x)))


def _along_face(root: Array, directions: Array, residual: Array) -> _FaceMove:
    """Regress the residual on these directions."""
    rank = 0
    if directions.size:
        Q, R, order = qr(root @ directions, mode="economic", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > SINGLE_ERROR / 2))
    if not rank:
        return _FaceMove(np.zeros(len(directions)), np.zeros(len(residual)), residual)
    # A direction whose effect is all rounding stays where it is.
    Q = Q[:, :rank]
    coordinates = residual @ Q
    move = directions[:, order[:rank]] @ dtrsv(R[:rank, :rank], coordinates)
    whitened = Q @ coordinates
    remainder = residual - whitened
    # Projecting twice leaves a residual that is orthogonal to the face to its own last digit.
    return _FaceMove(move, whitened, remainder - Q @ (remainder @ Q))

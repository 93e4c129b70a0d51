"""The test that ends every fit: the user's rows, and the score, at the point that is returned.

It solves nothing and trusts nothing. The multipliers are only a witness: by weak duality, any
that have the right signs bound the fall in deviance that the quadratic expansion still allows.
"""

from math import sqrt

import numpy as np
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, restricted
from .._utils.typing import Array
from .hessian import HessianFactor
from .likelihood import Expansion

# The share of a row's terms by which it may be missed. Rows are met to about 1e-13, but bounds
# that were themselves computed can leave no point that meets them all so closely.
_FEASIBLE = 1e-9
_ROUNDING = 16 * EPS
# The greatest share of the deviance that may be put down to rounding.
MOST_HIDDEN = 1e-6


def is_feasible(rows: Polyhedron, params: Array, scale: Array) -> bool:
    """Test every row; `scale` is the length of each column of the design."""
    if rows.contains(params, _FEASIBLE):
        return True
    # A row whose terms should all be zero holds the rounding of the other coefficients.
    value, noise = rows.C @ params, _ROUNDING * np.abs(params * scale).max() / scale.max()
    allowed = np.abs(rows.C) @ (_FEASIBLE * np.abs(params) + noise)
    return bool((np.maximum(rows.lb - value, value - rows.ub) <= allowed).all())


def is_optimal(
    rows: Polyhedron,
    lagrange: Array,
    here: Expansion,
    hessian: HessianFactor,
    allowed: float,
    scale: Array,
) -> bool:
    """Say whether the deviance can fall by no more than `allowed`, or than rounding can hide."""
    held = lagrange.nonzero()[0]
    C, weights = rows.C.take(held, axis=0), lagrange[held]
    pull = np.abs(weights).dot(np.abs(C))
    # A multiplier of the wrong sign names an infinite bound.
    slack = C.dot(here.params) - np.where(weights > 0, rows.lb[held], rows.ub[held])
    idle = np.abs(weights).dot(np.abs(slack)) - 1e3 * _ROUNDING * pull.dot(np.abs(here.params))
    residual = here.score + weights.dot(C)
    whitened = dtrsv(hessian.root, residual, trans=True)
    gap = whitened.dot(whitened)
    if not 2 * idle <= allowed:
        return False
    if gap <= allowed:
        return True
    # An ill-conditioned curvature magnifies the score's rounding, mostly across the rows that
    # bind, where the multipliers absorb it. So each coefficient is tested alone, which magnifies
    # nothing, and the gap only along the face.
    lengths = np.linalg.norm(hessian.root, axis=0)
    noise = 16 * _ROUNDING * (pull + np.maximum(scale, lengths) * sqrt(here.deviance))
    if not (np.abs(residual) <= sqrt(allowed) * lengths + noise).all():
        return False
    face = restricted(hessian.root, C, lengths)[0]
    along, blurred = residual @ face, noise @ np.abs(face)
    return bool(along @ along <= allowed + min(blurred @ blurred, MOST_HIDDEN * here.deviance))

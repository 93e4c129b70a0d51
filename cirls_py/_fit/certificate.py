"""The test that ends every fit: the user's rows, and the score, at the point that is returned.

It solves nothing and trusts nothing. The multipliers are only a witness: by weak duality, any
that have the right signs bound the fall in deviance that the quadratic expansion still allows.
"""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .._likelihoods.protocol import Expansion
from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, restricted
from .._utils.typing import Array
from ..qp._absolute import AbsoluteSum
from .hessian import HessianFactor

# The share of a row's terms by which it may be missed. Rows are met to about 1e-13, but bounds
# that were themselves computed can leave no point that meets them all so closely.
_FEASIBILITY_TOLERANCE = 1e-9
# The relative rounding errors of a coefficient, of the score, and of a binding row's slack.
_COEFFICIENT_ERROR = 16 * EPS
_SCORE_ERROR = 256 * EPS
_SLACK_ERROR = 16_000 * EPS
# The greatest share of the deviance that may be put down to rounding.
MOST_HIDDEN = 1e-6


def is_feasible(rows: Polyhedron, params: Array, scale: Array) -> bool:
    """Test every row; `scale` is the length of each column of the design."""
    if rows.contains(params, _FEASIBILITY_TOLERANCE):
        return True
    # A row whose terms should all be zero holds the rounding of the other coefficients.
    rounding = _COEFFICIENT_ERROR * np.abs(params * scale).max() / scale.max()
    allowed = np.abs(rows.C) @ (_FEASIBILITY_TOLERANCE * np.abs(params) + rounding)
    value = rows.C @ params
    violation = np.maximum(rows.lb - value, value - rows.ub)
    return bool((violation <= allowed).all())


class Witness(NamedTuple):
    """Rows and their multipliers, and the expansion whose score they are to balance."""

    rows: Polyhedron
    lagrange: Array
    here: Expansion
    gap: float = 0.0

    def with_subgradient(self, absolute: AbsoluteSum, subgradient: Array) -> Witness:
        """Replace each ``w * abs(v)`` by ``u * v``, which never exceeds it if ``abs(u) <= w``.

        Twice the difference at this point is the `gap`: a fall that the deviance may still have.
        A row at zero acts as an equality whose multiplier is -u.
        """
        slopes = np.clip(subgradient, -absolute.weights, absolute.weights)
        at_zero = absolute.at_zero(self.here.params)
        values = np.where(at_zero, 0.0, absolute.rows @ self.here.params)
        gap = 2 * (absolute.weights * np.abs(values) - slopes * values).sum()
        zeros = np.zeros(np.count_nonzero(at_zero))
        rows = self.rows.stack(Polyhedron(absolute.rows[at_zero], zeros, zeros))
        lagrange = np.concatenate([self.lagrange, -slopes[at_zero]])
        score = self.here.score - np.where(at_zero, 0.0, slopes) @ absolute.rows
        return Witness(rows, lagrange, self.here._replace(score=score), float(gap))


def is_optimal(witness: Witness, hessian: HessianFactor, allowed: float, scale: Array) -> bool:
    """Say whether the deviance can fall by no more than `allowed`, or than rounding can hide."""
    rows, lagrange, here, gap = witness
    binding = lagrange.nonzero()[0]
    C = rows.C.take(binding, axis=0)
    multipliers = lagrange[binding]
    term_sizes = np.abs(multipliers).dot(np.abs(C))

    # Complementary slackness. A multiplier of the wrong sign names an infinite bound.
    slack = C.dot(here.params) - np.where(multipliers > 0, rows.lb[binding], rows.ub[binding])
    complementarity = np.abs(multipliers).dot(np.abs(slack))
    complementarity -= _SLACK_ERROR * term_sizes.dot(np.abs(here.params))
    if not 2 * complementarity + gap <= allowed:
        return False

    # Stationarity: the Newton decrement of the Lagrangian.
    residual = here.score + multipliers.dot(C)
    whitened = dtrsv(hessian.root, residual, trans=True)
    if whitened.dot(whitened) <= allowed:
        return True

    # An ill-conditioned curvature magnifies the score's rounding, mostly across the rows that
    # bind, where the multipliers absorb it. So each coefficient is tested alone, which magnifies
    # nothing, and the decrement only along the face.
    lengths = np.linalg.norm(hessian.root, axis=0)
    rounding = _SCORE_ERROR * (term_sizes + np.maximum(scale, lengths) * sqrt(here.deviance))
    if not (np.abs(residual) <= sqrt(allowed) * lengths + rounding).all():
        return False
    face = restricted(hessian.root, C, lengths).factor
    on_face = residual @ face
    rounding_on_face = rounding @ np.abs(face)
    hidden = min(rounding_on_face @ rounding_on_face, MOST_HIDDEN * here.deviance)
    return bool(on_face @ on_face <= allowed + hidden)

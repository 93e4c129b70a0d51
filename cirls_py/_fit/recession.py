"""Directions in which the likelihood rises for ever.

Such a direction satisfies the constraints for ever, leaves the penalty as it is, and lets no
observation's likelihood fall. These form a cone with a face for each observation, of which only
the few that matter are gathered, as cutting planes.
"""

from __future__ import annotations

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import LEAST_CHANGE, Curvature
from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, condition, near_null_space, triangular_factor
from .._utils.typing import Array
from ..qp._core import Minimiser
from .hessian import Identification

_MOST_ROUNDS = 200
# A projection shorter than this share of what was projected is zero.
_ZERO_PROJECTION = 1e-7
# A probe goes this far in a usual observation's linear predictor.
_FURTHEST_PROBE = 64.0
# The rise in the deviance, as a share of its usual size, that a probe may find on a level path.
_LEVEL_TOLERANCE = 1e-6
# The directions of vanished curvature are known to this angle.
_VANISHED_ANGLE = 1e-6


class _Subspace(NamedTuple):
    """The span of `basis`, or for None the whole space.

    With a `root`, the basis is orthonormal in that metric and known only to `_VANISHED_ANGLE`.
    """

    basis: Array | None
    root: Array | None = None

    def coordinates(self, rows: Array) -> Array:
        """Return rows in the basis, with zeros in place of what is only its error."""
        if self.basis is None:
            return rows
        if self.root is None:
            error = LEAST_CHANGE * (np.abs(rows) @ np.abs(self.basis))
        else:
            lengths = np.linalg.norm(solve_triangular(self.root, rows.T, trans="T"), axis=0)
            error = _VANISHED_ANGLE * lengths[:, None]
        product = rows @ self.basis
        return np.where(np.abs(product) > error, product, 0.0)


def separation_direction(
    identification: Identification,
    polyhedron: Polyhedron,
    params: Array,
    basis: Array | None = None,
    rising: Array | None = None,
) -> Array | None:
    """Return a direction of separation from a fit that has reached `params`, if there is one.

    It is sought among the combinations of `basis`, and with ``rising @ direction > 0``, if those
    are given. The projection of a vector on a cone is zero only if no direction in the cone has a
    positive product with it.
    """
    likelihood = identification.objective.likelihood
    space = _Subspace(basis)
    if not likelihood.has_recession_rows:
        vanished = identification.vanished_directions(identification.at(params, observed=True))
        if not vanished.size:
            return None
        space = _Subspace(vanished, identification.reference.root)
    root, _, cond = identification.reference
    if space.basis is not None:
        root = triangular_factor(root @ space.basis)
        cond = condition(root, np.linalg.norm(root, axis=0))
    rising = likelihood.recession_target(params) if rising is None else rising
    target = solve_triangular(root, space.coordinates(rising[None])[0], trans="T")
    cone = _free_of_constraints(polyhedron, identification.objective, space)

    for _ in range(_MOST_ROUNDS):
        step = Minimiser(cone).step(root, target, np.zeros(len(root)), cond)
        move = step.move if space.basis is None else space.basis @ step.move
        length = float(np.linalg.norm(step.whitened))
        rounding = 4 * EPS * float(identification.scale @ np.abs(move))
        if length <= _ZERO_PROJECTION * np.linalg.norm(target) + rounding:
            return None
        if likelihood.has_recession_rows:
            found = likelihood.recession_rows(params, move)
            if not found.largest:
                return None
            broken = found.violation > (LEAST_CHANGE + rounding / length) * found.largest
            rows = found.rows[broken]
            upper = np.where(found.one_sided[broken], inf, 0.0)
        else:
            rows = _opposing_score(identification, params, move / length)
            upper = np.full(len(rows), inf)
        if not len(rows):
            return move
        cone = cone.stack(Polyhedron(space.coordinates(rows), np.zeros(len(rows)), upper))
    return None


def empty_level_move(
    identification: Identification, polyhedron: Polyhedron, params: Array
) -> Array | None:
    """Return a move that takes levels with no events, or only events, to their limit.

    It lies in the null space of the other observations' information, which is usually empty.
    """
    objective = identification.objective
    scale = identification.scale
    move = np.zeros(len(params))
    for gram in objective.likelihood.empty_level_information(params):
        if objective.penalty_gram is not None:
            gram = gram + objective.penalty_gram
        basis = near_null_space(gram / scale / scale[:, None]) / scale[:, None]
        if basis.shape[1] > identification.null.shape[1]:
            direction = separation_direction(identification, polyhedron, params, basis)
            if direction is not None:
                move += direction
    if not move.any():
        return None
    distance = objective.likelihood.distance_to_limit(params, move)
    return None if distance is None else distance * move


def _free_of_constraints(
    polyhedron: Polyhedron, objective: Penalised, space: _Subspace
) -> Polyhedron:
    """Return the cone of directions that neither a constraint nor a penalty ever stops."""
    lb = np.where(np.isfinite(polyhedron.lb), 0.0, -inf)
    ub = np.where(np.isfinite(polyhedron.ub), 0.0, inf)
    cone = Polyhedron(space.coordinates(polyhedron.C), lb, ub)
    penalised = [] if objective.penalty is None else [objective.penalty]
    if objective.absolute is not None:
        penalised.append(objective.absolute.rows)
    for rows in penalised:
        zeros = np.zeros(len(rows))
        cone = cone.stack(Polyhedron(space.coordinates(rows), zeros, zeros))
    return cone


def _opposing_score(identification: Identification, params: Array, unit_move: Array) -> Array:
    """Return, as a row, the score where the deviance first rises along a move; or else no row.

    A concave log-likelihood rises along a direction of separation from every point, so the score
    at any point is a row of the cone.
    """
    likelihood = identification.objective.likelihood
    level = likelihood.expand(params, Curvature.NONE).deviance + _LEVEL_TOLERANCE * likelihood.size
    distance = 1.0
    while distance < _FURTHEST_PROBE * sqrt(likelihood.size):
        there = likelihood.expand(params + distance * unit_move, Curvature.NONE)
        # Doubling cannot pass from a level path to an overflow but on that path's own account.
        if not np.isfinite(there.deviance + there.score.sum()):
            break
        if there.deviance > level:
            return there.score[None]
        distance *= 2
    return np.empty((0, len(params)))

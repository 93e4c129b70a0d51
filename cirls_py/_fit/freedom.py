"""A fit's degrees of freedom: those of the face that it lies on, less the penalty's share."""

import numpy as np
from scipy.linalg.blas import dtrsm

from .._likelihoods.protocol import Curvature
from .._polyhedron import Polyhedron
from .._utils.linalg import restricted, row_space
from .._utils.typing import Array
from .hessian import Identification
from .irls import Fit

# A binding row of unit length that changes by less than this along a unit direction is still met.
_UNMOVED = 1e-9
# The same along a direction of vanished curvature, which is known to fewer digits.
_UNMOVED_AT_LIMIT = 1e-4


def dimension(fit: Fit, polyhedron: Polyhedron) -> float:
    """Return the trace of the hat matrix, with the binding rows held as equalities."""
    identification = fit.identification
    penalty = fit.objective.penalty
    on_face = len(fit.params) - fit.solution.rank
    if penalty is None and not identification.null.size:
        return on_face
    binding = polyhedron.C[fit.solution.active]
    if penalty is None:
        return on_face - _unidentified(identification, binding).shape[1]
    if not identification.null.size and identification.kind is Curvature.GRAM:
        # In whitened coordinates the hat matrix is the projection on the face, less the penalty.
        root = identification.at(fit.params).root
        shrinkage = dtrsm(1.0, root, penalty.T, trans_a=True)
        normals = row_space(dtrsm(1.0, root, binding.T, trans_a=True).T)[0]
        if normals.shape[1] == fit.solution.rank:
            share = np.square(shrinkage).sum() - np.square(normals.T @ shrinkage).sum()
            return on_face - float(share)
    factor = face_factor(identification, fit.params, binding)
    return factor.shape[1] - float(np.square(penalty @ factor).sum())


def dimension_at_limit(fit: Fit, polyhedron: Polyhedron) -> int:
    """Count the directions of a separated fit's face that move only observations at their limit."""
    identification = fit.identification
    vanished = identification.vanished_directions(identification.at(fit.params))
    if not vanished.size:
        return 0
    scale = identification.scale[:, None]
    unit_directions = np.linalg.qr(vanished * scale)[0] / scale
    binding = polyhedron.C[fit.solution.active]
    return _on_face(unit_directions, binding, identification.scale, _UNMOVED_AT_LIMIT).shape[1]


def face_factor(
    identification: Identification, params: Array, binding: Array, observed: bool = False
) -> Array:
    """Return F such that ``F @ F.T`` inverts the curvature on the identified part of a face."""
    unidentified = _unidentified(identification, binding).T * identification.scale**2
    root = identification.at(params, observed).root
    return restricted(root, np.concatenate([binding, unidentified]), identification.scale)[0]


def _unidentified(identification: Identification, binding: Array) -> Array:
    """Return the directions that move neither the objective nor a binding row."""
    return _on_face(identification.null, binding, identification.scale, _UNMOVED)


def _on_face(directions: Array, binding: Array, scale: Array, tolerance: float) -> Array:
    """Return the combinations of directions, orthonormal in `scale`, that move no binding row."""
    length = np.linalg.norm(binding / scale, axis=1)
    if not (directions.size and length.any()):
        return directions
    changes = binding[length > 0] @ directions / length[length > 0, None]
    _, sizes, combinations = np.linalg.svd(changes)
    return directions @ combinations[np.count_nonzero(sizes > tolerance) :].T

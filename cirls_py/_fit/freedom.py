"""A fit's degrees of freedom: those of the face that it lies on, less the penalty's share."""

from dataclasses import replace
from typing import NamedTuple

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


def unidentified_directions(fit: Fit) -> Array:
    """Return the null directions of the design that an absolute penalty does not settle."""
    if fit.objective.absolute is None or not fit.identification.null.size:
        return fit.identification.null
    return _selected_face(fit).null


def dimension(fit: Fit, polyhedron: Polyhedron) -> float:
    """Return the trace of the hat matrix, with the binding rows held as equalities."""
    identification = fit.identification
    penalty = fit.objective.penalty
    if fit.objective.absolute is not None and penalty is None:
        return _selected_face(fit).identified
    on_face = len(fit.params) - fit.solution.rank
    if penalty is None and not identification.null.size:
        return on_face
    binding = fit.held_rows
    if penalty is None:
        return on_face - _unidentified(identification, binding).shape[1]
    if not identification.null.size and identification.kind is Curvature.GRAM:
        # In whitened coordinates the hat matrix is the projection on the face, less the penalty.
        root = identification.at(fit.params).root
        shrinkage = dtrsm(1.0, root, penalty.T, trans_a=True)
        normals = row_space(dtrsm(1.0, root, binding.T, trans_a=True).T)[0]
        if fit.objective.absolute is not None:
            on_face = _selected_face(fit).identified
        if normals.shape[1] == len(fit.params) - on_face:
            share = np.square(shrinkage).sum() - np.square(normals.T @ shrinkage).sum()
            return on_face - float(share)
    factor = face_factor(identification, fit.params, binding)
    return factor.shape[1] - float(np.square(penalty @ factor).sum())


def dimension_of_search(fit: Fit, polyhedron: Polyhedron, on_face: float) -> float:
    """Count one parameter for each turning point, but no more than its shape has saved."""
    active = fit.solution.active
    binds = [np.isin(active, turn.rows) for turn in polyhedron.turns]
    searched = sum(each.any() for each in binds)
    if not searched:
        return 0
    others = active[~np.any(binds, axis=0)]
    rank = row_space(polyhedron.C[others] / fit.identification.scale)[0].shape[1]
    released = replace(fit, solution=replace(fit.solution, active=others, rank=rank))
    return max(min(int(searched), dimension(released, polyhedron) - on_face), 0)


def dimension_at_limit(fit: Fit, polyhedron: Polyhedron) -> int:
    """Count the directions of a separated fit's face that move only observations at their limit."""
    identification = fit.identification
    vanished = identification.vanished_directions(identification.at(fit.params))
    if not vanished.size:
        return 0
    scale = identification.scale[:, None]
    unit_directions = np.linalg.qr(vanished * scale)[0] / scale
    binding = fit.held_rows
    return _on_face(unit_directions, binding, identification.scale, _UNMOVED_AT_LIMIT).shape[1]


def face_factor(
    identification: Identification, params: Array, binding: Array, observed: bool = False
) -> Array:
    """Return F such that ``F @ F.T`` inverts the curvature on the identified part of a face."""
    unidentified = _unidentified(identification, binding).T * identification.scale**2
    root = identification.at(params, observed).root
    return restricted(root, np.concatenate([binding, unidentified]), identification.scale).factor


class _SelectedFace(NamedTuple):
    """The number of a face's directions that move the objective, and those that do not."""

    identified: int
    null: Array


def _selected_face(fit: Fit) -> _SelectedFace:
    """Describe a fit's face from its own directions, which selection can make very few."""
    scale = fit.identification.scale
    rows = fit.held_rows / scale
    is_bound = np.count_nonzero(rows, axis=1) == 1
    free = ~rows[is_bound].any(axis=0)
    directions = row_space(rows[~is_bound][:, free])[1]
    null = fit.identification.null * scale[:, None]
    if not (null.size and directions.size):
        return _SelectedFace(directions.shape[1], null[:, :0])
    face = np.zeros((len(scale), directions.shape[1]))
    face[free] = directions
    _, sizes, combinations = np.linalg.svd(face - null @ (null.T @ face), full_matrices=False)
    identified = int(np.count_nonzero(sizes > _UNMOVED))
    return _SelectedFace(identified, face @ combinations[identified:].T / scale[:, None])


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

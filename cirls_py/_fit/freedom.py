"""How many parameters a fit spends: those of the face that it lies on, less the penalty's share."""

import numpy as np

from .._linalg import restricted
from .._polyhedron import Polyhedron
from .._typing import Array
from .irls import Fit
from .metric import Geometry


def dimension(fit: Fit, polyhedron: Polyhedron) -> float:
    """Return the trace of the hat matrix, with the binding rows held as equalities."""
    geometry, solution = fit.geometry, fit.solution
    penalty = geometry.likelihood.penalty
    if penalty is None and not geometry.null.size:
        return len(fit.params) - solution.rank
    binding = polyhedron.C[solution.active]
    if penalty is None:
        return len(fit.params) - solution.rank - _unidentified(geometry, binding).shape[1]
    factor = face_factor(geometry, fit.params, binding)
    return factor.shape[1] - float(np.square(penalty @ factor).sum())


def face_factor(geometry: Geometry, params: Array, binding: Array, observed: bool = False) -> Array:
    """Return F such that ``F @ F.T`` inverts the curvature on the identified part of a face."""
    idle = _unidentified(geometry, binding).T * geometry.scale**2
    root = geometry.at(params, observed).root
    return restricted(root, np.concatenate([binding, idle]), geometry.scale)[0]


def _unidentified(geometry: Geometry, binding: Array) -> Array:
    """Return the directions that move neither the objective nor a binding row."""
    null, length = geometry.null, np.linalg.norm(binding / geometry.scale, axis=1)
    if not (null.size and length.any()):
        return null
    _, sizes, directions = np.linalg.svd(binding[length > 0] @ null / length[length > 0, None])
    return null @ directions[np.count_nonzero(sizes > 1e-9) :].T

"""How many parameters a fit spends: those of the face that it lies on, less the penalty's share."""

import numpy as np
from scipy.linalg.blas import dtrsm

from .._polyhedron import Polyhedron
from .._utils.linalg import restricted, row_space
from .._utils.typing import Array
from .hessian import Identification
from .irls import Fit
from .likelihood import Curvature


def dimension(fit: Fit, polyhedron: Polyhedron) -> float:
    """Return the trace of the hat matrix, with the binding rows held as equalities."""
    identification, solution = fit.identification, fit.solution
    penalty = identification.likelihood.penalty
    if penalty is None and not identification.null.size:
        return len(fit.params) - solution.rank
    binding = polyhedron.C[solution.active]
    if penalty is None:
        return len(fit.params) - solution.rank - _unidentified(identification, binding).shape[1]
    if not identification.null.size and identification.kind is Curvature.GRAM:
        # In whitened coordinates the hat matrix is the projection on the face, less the penalty.
        root = identification.at(fit.params).root
        shrinkage, across = (dtrsm(1.0, root, rows.T, trans_a=True) for rows in (penalty, binding))
        across = row_space(across.T)[0]
        if across.shape[1] == solution.rank:
            share = np.square(shrinkage).sum() - np.square(across.T @ shrinkage).sum()
            return len(root) - solution.rank - float(share)
    factor = face_factor(identification, fit.params, binding)
    return factor.shape[1] - float(np.square(penalty @ factor).sum())


def face_factor(
    identification: Identification, params: Array, binding: Array, observed: bool = False
) -> Array:
    """Return F such that ``F @ F.T`` inverts the curvature on the identified part of a face."""
    idle = _unidentified(identification, binding).T * identification.scale**2
    root = identification.at(params, observed).root
    return restricted(root, np.concatenate([binding, idle]), identification.scale)[0]


def _unidentified(identification: Identification, binding: Array) -> Array:
    """Return the directions that move neither the objective nor a binding row."""
    null, length = identification.null, np.linalg.norm(binding / identification.scale, axis=1)
    if not (null.size and length.any()):
        return null
    _, sizes, directions = np.linalg.svd(binding[length > 0] @ null / length[length > 0, None])
    return null @ directions[np.count_nonzero(sizes > 1e-9) :].T

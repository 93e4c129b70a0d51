"""Tell a likelihood with no maximum from one whose maximum is on a distant bound.

Under separation the weights of some rows vanish while Newton's step keeps its length, so the
step's curvature collapses beside the curvature at the start.
"""

import numpy as np
from scipy.linalg import solve_triangular

from .._polyhedron import Polyhedron
from .._typing import Array
from ..qp._core import Step, nearest_point
from .metric import Metric

_COLLAPSED = 1e-8


def is_drifting(step: Step, reference: Metric) -> bool:
    at_start = reference.root @ step.move
    return bool(step.whitened @ step.whitened < _COLLAPSED * (at_start @ at_start))


def drift_directions(
    step: Step, metric: Metric, reference: Metric, polyhedron: Polyhedron, params: Array
) -> tuple[Array | None, Array | None]:
    """Split the part of a step that moves only weightless rows by what the constraints allow.

    Returns a direction in which the constraints never stop the drift, and the move along the
    drift to the first constraint that does. Either is None if there is none.
    """
    relative = solve_triangular(reference.root, metric.root.T, trans="T").T
    _, sizes, directions = np.linalg.svd(relative)
    flat = directions[sizes**2 < 1e3 * _COLLAPSED].T
    basis = solve_triangular(reference.root, flat)
    drift = (reference.root @ step.move) @ flat
    size = np.linalg.norm(drift)

    rows = polyhedron.take(polyhedron.restricts)
    length = np.linalg.norm(solve_triangular(reference.root, rows.C.T, trans="T"), axis=0)
    noise, rate = 1e-6 * size * length, rows.C @ (basis @ drift)
    lower, upper = (
        np.where(rows.lb > -np.inf, -noise, -np.inf),
        np.where(rows.ub < np.inf, noise, np.inf),
    )
    endless = drift + nearest_point(Polyhedron(rows.C @ basis, lower, upper).shifted(drift)).x

    moving = np.abs(rate) > noise
    ahead = np.where(rate > 0, rows.ub, rows.lb) - rows.C @ params
    reach = (ahead[moving] / rate[moving]).min(initial=np.inf)
    return (
        basis @ endless if np.linalg.norm(endless) > 1e-2 * size else None,
        reach * (basis @ drift) if 2 < reach < np.inf else None,
    )

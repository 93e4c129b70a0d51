"""A polyhedron as one-sided rows, the form in which slacks and multipliers are non-negative."""

import numpy as np

from .._polyhedron import Polyhedron
from .._typing import Array


def half_spaces(region: Polyhedron) -> tuple[Array, Array, Array]:
    """Return A and b of the same set written ``A @ z >= b``, and the row each came from."""
    lower, upper = np.flatnonzero(np.isfinite(region.lb)), np.flatnonzero(np.isfinite(region.ub))
    return (
        np.concatenate([region.C[lower], -region.C[upper]]),
        np.concatenate([region.lb[lower], -region.ub[upper]]),
        np.concatenate([lower, upper]),
    )

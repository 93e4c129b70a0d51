"""Remove the units from a polyhedron's rows and columns."""

from dataclasses import replace

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.typing import Array


def equilibrate(polyhedron: Polyhedron) -> tuple[Polyhedron, Array]:
    """Return the set of ``x / column_scale``, with rows of length 1 or 0, and that scale."""
    size = np.abs(polyhedron.C)
    column_scale = np.ones(size.shape[1])
    if ((size > 0) & (size < 1e-3 * size.max(axis=1, keepdims=True, initial=0))).any():
        bounds = np.abs(np.nan_to_num([polyhedron.lb, polyhedron.ub], posinf=0, neginf=0))
        column_scale = _balance(np.column_stack([size, bounds.max(axis=0)]))[:-1]
    C = polyhedron.C * column_scale
    length = np.linalg.norm(C, axis=1)
    length[length == 0] = 1.0
    lb, ub = polyhedron.lb / length, polyhedron.ub / length
    return replace(polyhedron, C=C / length[:, None], lb=lb, ub=ub), column_scale


def _balance(size: Array) -> Array:
    """Fit ``log size = row effect + column effect`` over the non-zero entries.

    The residuals do not depend on units at all. Reweighting makes the fit robust, so that an
    entry that is only rounding noise does not set a column's scale. It starts from the units
    given, which show what the noise is even in a column that holds little else.
    """
    present = size > 0
    logs = np.log2(size, out=np.zeros_like(size), where=present)
    residual = logs - np.log2(size[:, :-1].max(axis=1, keepdims=True, initial=1e-300))
    for _ in range(4):
        weights = present / np.maximum(np.abs(residual), 2.0) ** 2
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        centred = logs - (shares * logs).sum(axis=1, keepdims=True)
        laplacian = np.diag(weights.sum(axis=0) + 1e-9) - weights.T @ shares
        column = np.linalg.solve(laplacian, (weights * centred).sum(axis=0))
        residual = centred - column + (shares @ column)[:, None]
    # Powers of two change no digit.
    return np.exp2(-np.round(column).clip(-200, 200))

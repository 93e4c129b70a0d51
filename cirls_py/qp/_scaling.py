"""Remove the units from a polyhedron's rows and columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.typing import Array

# Columns are rescaled only if some entry is below this share of the largest in its row.
_UNBALANCED = 1e-3
_REWEIGHTINGS = 4
# Keeps the logarithm of, and division by, an empty row finite.
_LEAST_ROW_SIZE = 1e-300


class Scaled(NamedTuple):
    """The `polyhedron` in which ``x / column_scale`` lies."""

    polyhedron: Polyhedron
    column_scale: Array


def equilibrate(polyhedron: Polyhedron) -> Scaled:
    """Balance the columns, and give each row the length 1 or 0."""
    size = np.abs(polyhedron.C)
    column_scale = np.ones(size.shape[1])
    largest_in_row = size.max(axis=1, keepdims=True, initial=0)
    if ((size > 0) & (size < _UNBALANCED * largest_in_row)).any():
        # The bounds count as one more column.
        bounds = np.abs(np.nan_to_num([polyhedron.lb, polyhedron.ub], posinf=0, neginf=0))
        column_scale = _balance(np.column_stack([size, bounds.max(axis=0)]))[:-1]
    C = polyhedron.C * column_scale
    length = np.linalg.norm(C, axis=1)
    length[length == 0] = 1.0
    scaled = replace(
        polyhedron, C=C / length[:, None], lb=polyhedron.lb / length, ub=polyhedron.ub / length
    )
    return Scaled(scaled, column_scale)


def without_units(polyhedron: Polyhedron) -> Scaled:
    """Equilibrate, also where units drift along a chain so slowly that no one row shows it."""
    _, exponents = np.frexp(np.abs(polyhedron.C).max(axis=0, initial=0))
    first_scale = np.exp2(-exponents.astype(float))
    scaled, second_scale = equilibrate(replace(polyhedron, C=polyhedron.C * first_scale))
    return Scaled(scaled, second_scale * first_scale)


def _balance(size: Array) -> Array:
    """Fit ``log size = row effect + column effect`` to the non-zero entries; undo the columns'.

    The residuals do not depend on units at all (Curtis and Reid 1972). Reweighting makes the fit
    robust, so that an entry that is only rounding noise does not set a column's scale. It starts
    from the units given, which show what the noise is even in a column that holds little else.
    """
    present = size > 0
    logs = np.log2(size, out=np.zeros_like(size), where=present)
    residual = logs - np.log2(size[:, :-1].max(axis=1, keepdims=True, initial=_LEAST_ROW_SIZE))
    for _ in range(_REWEIGHTINGS):
        weights = np.where(present, 1 / np.maximum(np.abs(residual), 2.0) ** 2, 0.0)
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), _LEAST_ROW_SIZE)
        # Centring each row eliminates its effect. The ridge fixes the columns' common constant.
        centred = logs - (shares * logs).sum(axis=1, keepdims=True)
        laplacian = np.diag(weights.sum(axis=0) + 1e-9) - weights.T @ shares
        column_effect = np.linalg.solve(laplacian, (weights * centred).sum(axis=0))
        residual = centred - column_effect + (shares @ column_effect)[:, None]
    # Powers of two change no digit.
    return np.exp2(-np.round(column_effect).clip(-200, 200))

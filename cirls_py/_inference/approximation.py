"""The normal law that a quadratic expansion gives the coefficients, given the equalities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.linalg import restricted
from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Approximation:
    """The law of ``centre + factor @ z``, z standard normal. Saved results hold these fields.

    Attributes
    ----------
    units : ndarray
        The weighted length of each column of the design, which removes a coefficient's units.
    held, blind : ndarray
        Orthonormal columns in those units. The first span the functionals that have no variance,
        the second the directions that nothing identifies.
    scale : float
        The dispersion that `factor` includes.
    df : float
        The degrees of freedom of the estimated covariance.
    dimension : float
        The parameters that a fit without inequalities spends.
    substitute : str
        Why the expansion is not at the unconstrained estimate, if that was wanted.
    """

    centre: Array
    factor: Array
    units: Array
    held: Array
    blind: Array
    scale: float = 1.0
    df: float = np.inf
    dimension: float = 0.0
    substitute: str = ""

    def identifies(self, rows: Array) -> Array:
        """Say for each functional whether the data determine it."""
        rows = rows / self.units
        return _lengths(rows @ self.blind) <= 1e-7 * _lengths(rows)

    def fixes(self, rows: Array) -> Array:
        """Say for each functional whether it has no variance."""
        rows = rows / self.units
        return _lengths(rows - (rows @ self.held) @ self.held.T) <= 1e-10 * _lengths(rows)

    def scaled(self, scale: float) -> Approximation:
        """Apply a dispersion. Zero leaves no uncertainty, and NaN no knowledge."""
        if scale > 0:
            return replace(self, factor=self.factor * scale**0.5, scale=scale)
        everything, none = np.eye(len(self.centre)), self.factor[:, :0]
        if scale == 0:
            return replace(self, factor=none, held=everything, scale=scale)
        return replace(self, factor=none, blind=everything, scale=scale)


def conditioned(
    root: Array, target: Array, anchor: Array, equalities: Array, null: Array, units: Array
) -> Approximation:
    """Return the law with density ``exp(-|root @ (x - anchor) - target|**2 / 2)``.

    It keeps the rows `equalities`, and the unidentified directions `null`, as at `anchor`.
    """
    blind = null * units[:, None]
    factor, image, held = restricted(root, np.concatenate([equalities, blind.T * units]), units)
    return Approximation(anchor + factor @ (target @ image), factor, units, held, blind)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))

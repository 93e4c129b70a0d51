"""The normal approximation that a quadratic expansion gives, under the equality constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from .._saving.packing import packed, unpacked
from .._utils.linalg import UNIDENTIFIED_PART, restricted
from .._utils.typing import Array
from .functionals import row_lengths

# A functional counts as fixed if this share of its length or less lies in the varying directions.
_FIXED = 1e-10


class Variant(NamedTuple):
    """Which approximation is wanted; the defaults give the one behind the results' own figures."""

    constrained: bool = True  # conditioned on the equalities, and to be truncated
    centred: bool = False  # on the constrained estimate, in place of the unconstrained
    robust: bool = True  # with the fit's sandwich, if it has one


USUAL = Variant()


class Substitute(StrEnum):
    """Why the expansion is at the constrained estimate, when the unconstrained was wanted."""

    NONE = ""
    SEPARATION = "separation"
    EDGE = "it is on the edge of the link's domain"
    NOT_CONVERGED = "it did not converge"
    SATURATED = "the model is saturated"
    EXACT_FIT = "it fits the data exactly"


@dataclass(frozen=True, eq=False)
class Approximation:
    """Coefficients ``centre + factor @ z``, with z standard normal. Saved results hold the fields.

    Attributes
    ----------
    units : ndarray
        The weighted length of each column of the design, which removes a coefficient's units.
    fixed_basis, unidentified_basis : ndarray
        Orthonormal columns in those units. The first span the functionals that have no variance,
        the second the directions that nothing identifies.
    scale : float
        The dispersion that `factor` includes.
    df : float
        The degrees of freedom of the estimated covariance.
    dimension : float
        The parameters that a fit without inequalities spends.
    contradicted : bool
        The data reject the constraints, and the expansion misjudges the deviance under them.
    poorly_approximated : tuple of int
        The coefficients in which the likelihood is far from quadratic.
    rows : int
        The rows of the data, which set the cost of a refit.
    robust : bool
        Whether `factor` comes from a sandwich.
    wishart_df : float
        If so, its effective number of units in the constrained directions: the degrees of freedom
        of a Wishart matrix that varies as much. NaN if that is unknown.
    for_intervals : Approximation or None
        The wider one that allows for the choice of a penalty's weight, if one was chosen.
    """

    centre: Array
    factor: Array
    units: Array
    fixed_basis: Array
    unidentified_basis: Array
    scale: float = 1.0
    df: float = np.inf
    dimension: float = 0.0
    substitute: Substitute = Substitute.NONE
    contradicted: bool = False
    poorly_approximated: tuple[int, ...] = ()
    rows: int = 0
    robust: bool = False
    wishart_df: float = np.nan
    for_intervals: Approximation | None = None

    def identifies(self, rows: Array | None = None) -> Array:
        """Say for each functional, by default each coefficient, whether the data determine it."""
        if rows is None:
            return row_lengths(self.unidentified_basis) <= UNIDENTIFIED_PART
        if not self.unidentified_basis.size:
            return np.ones(len(rows), dtype=bool)
        rows = rows / self.units
        return row_lengths(rows @ self.unidentified_basis) <= UNIDENTIFIED_PART * row_lengths(rows)

    def fixes(self, rows: Array) -> Array:
        """Say for each functional whether it has no variance."""
        if not self.fixed_basis.size:
            return np.count_nonzero(rows, axis=1) == 0
        rows = rows / self.units
        basis = self.fixed_basis
        return row_lengths(rows - (rows @ basis) @ basis.T) <= _FIXED * row_lengths(rows)

    def scaled(self, scale: float) -> Approximation:
        """Apply a dispersion. Zero leaves no uncertainty, and NaN no knowledge."""
        if scale > 0:
            return replace(self, factor=self.factor * scale**0.5, scale=scale)
        everything = np.eye(len(self.centre))
        none = self.factor[:, :0]
        if scale == 0:
            return replace(self, factor=none, fixed_basis=everything, scale=scale)
        return replace(self, factor=none, unidentified_basis=everything, scale=scale)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"factor": packed(self.factor)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"held": "fixed_basis", "blind": "unidentified_basis"}  # format 1's names
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
        vars(self).update(substitute=Substitute(self.substitute), factor=unpacked(self.factor))


def conditioned(
    root: Array, target: Array, anchor: Array, equalities: Array, null: Array, units: Array
) -> Approximation:
    """Return the approximation with density ``exp(-|root @ (x - anchor) - target|**2 / 2)``.

    It keeps the rows `equalities`, and the unidentified directions `null`, as at `anchor`.
    """
    basis = null * units[:, None]
    factor, image, fixed = restricted(root, np.concatenate([equalities, basis.T * units]), units)
    return Approximation(anchor + factor @ (target @ image), factor, units, fixed, basis)

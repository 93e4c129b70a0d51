"""``ns``: natural cubic splines, column for column as in R's package splines."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.errors import warn
from .._utils.typing import Array
from .piecewise import CANCELLATION, Piecewise
from .spline import Spline, boundary_pair

# A quantile that falls on a boundary knot moves this share of the way to the next knot.
_INWARD = 1 / 8


class NaturalSplines(Spline):
    """The natural cubic spline basis: cubic between the knots, and straight beyond them.

    In a formula, of `cirls.glm` or of statsmodels, the knots are remembered for prediction.

    Parameters
    ----------
    x : array_like
        Numbers, or dates, which count in days. A missing value gives a row of NaN.
    df : int, optional
        The number of columns. It puts ``df - 1 - intercept`` knots at quantiles of `x`.
    knots : array_like, optional
        The inner knots, in place of `df`. With neither, the basis is a straight line.
    boundary_knots : (low, high), optional
        Where the curve becomes straight; by default the range of `x`.
    intercept : bool, default False
        Whether the columns span the constant. Without it they are zero at the lower boundary.

    Returns
    -------
    ndarray, or DataFrame for a Series
        The columns of R's ``splines::ns``.

    Examples
    --------
    >>> from cirls_py import ns
    >>> ns([0.0, 1.0, 2.0, 3.0], df=2).round(3)
    array([[ 0.   ,  0.   ],
           [ 0.451, -0.251],
           [ 0.565,  0.006],
           [ 0.344,  0.771]])
    """

    name = "ns"
    degree = 3

    def __init__(
        self,
        x: Array,
        df: Any = None,
        knots: Any = None,
        boundary_knots: Any = None,
        intercept: bool = False,
    ) -> None:
        self._set_boundary(x, *boundary_pair(boundary_knots))
        self._set_knots(x, df, knots, fewest=2 if intercept else 1)
        tied = np.isin(self.knots, self.boundary)
        if tied.any():
            self._untie(tied, given=knots is not None)
        # An orthonormal basis of the combinations with no second derivative at either end. It is
        # the one that Householder's QR decomposition gives, as in R.
        self._select(intercept)
        second = self._spline()(self.boundary, 2) + 0.0  # the sign of a zero would flip a column
        self.weights = self.weights @ np.linalg.qr(second.T, mode="complete")[0][:, 2:]

    def _untie(self, tied: Array, given: bool) -> None:
        problem = (
            f"ns() has knots tied with its boundary at {self._written(np.unique(self.knots[tied]))}"
        )
        if given or tied.all():
            raise ValueError(f"{problem}. Give knots= strictly between {self._range()}.")
        nearest = self.knots.clip(self.knots[~tied].min(), self.knots[~tied].max())
        self.knots = self.knots + _INWARD * (nearest - self.knots)
        warn(
            f"{problem}, where many values of its variable are equal. They were moved inward, to "
            f"{self._written(np.unique(self.knots[tied]))}; give knots= to choose them."
        )

    def pieces(self) -> Piecewise:
        joins = self._joins() | dict.fromkeys(self.boundary, 2)
        return Piecewise.from_derivatives(self._derivative, 3, joins)

    def _derivative(self, x: Array, order: int) -> Array:
        """Return a second derivative of exactly zero at the ends, lest rounding be constrained."""
        values = self.columns(x, order)
        if order == 2:
            distance = np.abs(x[:, None] - self.boundary).min(axis=1)
            values[distance <= CANCELLATION * np.abs(self.boundary).max()] = 0.0
        return values

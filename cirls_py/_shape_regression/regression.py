"""The public function and its results: from the user's data to the standard form and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._utils.errors import ConstraintError, warn
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .._validation.labels import Names
from . import inputs
from .convex import fit_convex
from .differences import fit_differences
from .line import fit_chain, fit_convex_line
from .problem import StandardForm, spread
from .ties import Ties

# A function that can change by only this share of the range of y is a constant.
_NEGLIGIBLE_CHANGE = 1e-16
# Below this share of the greatest weight, rounding may spoil the fit at a row.
_LIGHTEST_ROW = 1e-12


@dataclass
class _Fitted:
    """A solution of the standard form, in the user's units. With no `standard`, a constant."""

    ties: Ties
    varying: Array
    factor: float
    centre: float
    scale: float
    standard: Callable[[Array], Array] | None = None

    def __call__(self, X: Array) -> Array:
        if self.standard is None:
            return np.full(len(X), self.centre)
        points = self.factor * self.ties(X)[:, self.varying]
        return self.centre + self.scale * self.standard(points)


class ShapeRegressionResults:
    """The fit that `shape_regression` returns.

    Attributes
    ----------
    fittedvalues, resid : ndarray or Series
        The fit at each row, and ``y`` less the fit. Series if the data were pandas objects.
    ssr : float
        The weighted sum of squared residuals.
    converged : bool
        Whether the solver reached the optimum. The fit has the shapes in either case.
    """

    def __init__(
        self,
        function: _Fitted,
        names: list[Any] | None,
        fittedvalues: Array | pd.Series,
        resid: Array | pd.Series,
        ssr: float,
        converged: bool,
    ) -> None:
        self._function = function
        self._names = names
        self.fittedvalues = fittedvalues
        self.resid = resid
        self.ssr = ssr
        self.converged = converged

    def __repr__(self) -> str:
        return (
            f"<ShapeRegressionResults: {len(self.resid)} rows, ssr={self.ssr:.6g}, "
            f"converged={self.converged}>"
        )

    def predict(self, X: Any = None) -> Array | pd.Series:
        """Evaluate a function that has the shapes everywhere and passes through the fitted values.

        Parameters
        ----------
        X : array_like, optional
            One point a row; by default the data. The columns of a data frame are matched by name
            if the fit had names, and others are ignored. After a fit in several variables, a
            vector is one point.

        Returns
        -------
        ndarray or Series
            One value a point, with the index of `X` if it has one.
        """
        if X is None:
            return self.fittedvalues.copy()
        width = len(self._function.varying)
        if width > 1 and np.ndim(X) == 1:
            named = isinstance(X, pd.Series) and self._names
            X = X.to_frame().T if named else np.asarray(X)[None]
        given = inputs.column_names(X)
        if self._names is not None and given is not None:
            places = Names(self._names).select(given, "X")
            X = X if places is None else X[[given[j] for j in places]]
        table = inputs.read_table(X, "X")
        if table.shape[1] != width:
            raise ValueError(
                f"X must have {width} columns, as in the fit; it has {table.shape[1]}."
            )
        return _labelled(self._function(table), inputs.shared_index(X=X))


def shape_regression(
    y: Any, X: Any, *shapes: str, lipschitz: float | None = None, weights: Any = None
) -> ShapeRegressionResults:
    """Fit by least squares over all functions of `X` that have the given shapes.

    Parameters
    ----------
    y : array_like, shape (n,)
        The response.
    X : array_like, shape (n,) or (n, d)
        The variables, with no intercept. Rows that are equal, or differ only by rounding, get
        equal fitted values.
    *shapes : {"inc", "dec", "cvx", "ccv"}
        Increasing or decreasing in every variable; convex or concave in all of them jointly.
    lipschitz : float, optional
        Require ``|f(a) - f(b)| <= lipschitz * |a - b|``, in the Euclidean norm and the units of
        `X`. It may stand alone or go with any shapes.
    weights : array_like, shape (n,), optional
        Non-negative weights of the squared residuals. A row of weight zero does not affect the
        fit, and its fitted value is the prediction there.

    Returns
    -------
    ShapeRegressionResults
        With ``fittedvalues``, ``resid``, ``ssr``, ``converged`` and ``predict(X)``.

    Raises
    ------
    ConstraintError
        If the shapes are unknown, contradictory or absent, or `lipschitz` is negative.
    ValueError
        If the data are not finite numbers, or their rows do not match.

    Warns
    -----
    ConvergenceWarning
        If the solver stops short of the optimum, or the weights differ too much to be sure of it.

    Examples
    --------
    >>> shape_regression([1, 3, 2, 4], [0, 1, 2, 3], "inc").fittedvalues
    array([1. , 2.5, 2.5, 4. ])
    """
    direction, curvature = inputs.read_shapes(shapes)
    bound = inputs.read_lipschitz(lipschitz)
    if not shapes and np.isinf(bound):
        raise ConstraintError(
            "Give a shape ('inc', 'dec', 'cvx' or 'ccv') or a finite lipschitz: with neither, "
            "the fit is the data."
        )
    table = inputs.read_table(X, "X")
    if not table.size:
        raise ValueError(f"X must have at least one row and column; its shape is {np.shape(X)}.")
    response = inputs.read_vector(y, "y", len(table))
    weight = inputs.read_weights(weights, len(table))
    index = inputs.shared_index(y=y, X=X, weights=weights)

    used = weight > 0
    function, converged = _fit(
        response[used], table[used], weight[used], direction, curvature, bound
    )
    if weight[used].min() < _LIGHTEST_ROW * weight.max():
        converged = False
        warn(
            f"Some weights are less than {_LIGHTEST_ROW:g} of the greatest, so rounding may spoil "
            "the fit at their rows. Set them to zero, or raise them.",
            ConvergenceWarning,
        )
    elif not converged:
        warn(
            "shape_regression did not converge: the fit has the shapes, but may not be the "
            "closest to y. Nearly equal rows of X, nearly collinear columns and extreme weights "
            "can cause this; round X, or drop such columns or rows.",
            ConvergenceWarning,
        )
    fitted = function(table)
    resid = response - fitted
    is_named_series = isinstance(X, pd.Series) and X.name is not None
    return ShapeRegressionResults(
        function,
        [X.name] if is_named_series else inputs.column_names(X),
        _labelled(fitted, index),
        _labelled(resid, index),
        float(weight[used] @ resid[used] ** 2),
        converged,
    )


@one_thread_pool()
def _fit(
    y: Array, X: Array, weights: Array, direction: int, curvature: int, lipschitz: float
) -> tuple[_Fitted, bool]:
    """Pool tied rows, reflect and standardise, and call the solver that suits."""
    # Negating y turns concave into convex; negating X then turns decreasing into increasing.
    sign = curvature or 1
    ties = Ties(X)
    X = ties(X)
    extent = np.ptp(X, axis=0)
    varying = extent > 0
    # A power of two rescales without rounding.
    _, exponent = np.frexp(extent.max())
    factor = (sign * direction or 1) * 2.0 ** -int(exponent)
    points, group = np.unique(factor * X, axis=0, return_inverse=True)
    weights = weights / weights.max()
    pooled = np.bincount(group.ravel(), weights)
    centre = float(y[0] + np.average(y - y[0], weights=weights))
    means = np.bincount(group.ravel(), weights * (y - centre)) / pooled
    if np.ptp(means) == 0 or lipschitz / abs(factor) < _NEGLIGIBLE_CHANGE * np.ptp(means):
        return _Fitted(ties, varying, factor, centre, 0.0), True

    unit = float(spread(means))
    function = _Fitted(ties, varying, factor, centre, sign * unit)
    if varying.sum() == 1:
        solver = fit_convex_line if curvature else fit_chain
    else:
        solver = fit_convex if curvature else fit_differences
    problem = StandardForm(
        points=points[:, varying],
        y=means / function.scale,
        weights=pooled / pooled.mean(),
        increasing=direction != 0,
        lipschitz=lipschitz / abs(factor) / unit,
    )
    function.standard, converged = solver(problem)
    return function, converged


def _labelled(values: Array, index: pd.Index | None) -> Array | pd.Series:
    return values if index is None else pd.Series(values, index=index)

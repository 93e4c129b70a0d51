"""Dykstra's procedure for an intersection of any closed convex sets (Boyle and Dykstra 1986)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._utils.errors import warn
from .._utils.typing import Array
from .._validation.labels import labelled_like
from .._validation.numbers import as_finite


@dataclass(frozen=True, eq=False)
class ConvexProjection:
    """A projection onto an intersection of convex sets.

    Attributes
    ----------
    x : ndarray, Series or DataFrame
        The nearest point, in the shape of the point given.
    iterations : int
        Cycles through the sets.
    converged : bool
        Whether the stopping rule was met.
    """

    x: Array
    iterations: int
    converged: bool


def dykstra(
    point: Any,
    projections: Iterable[Callable[[Array], Any]],
    *,
    tol: float = 1e-12,
    maxiter: int = 100_000,
) -> ConvexProjection:
    """Project onto an intersection of convex sets, each given by its own projection.

    Parameters
    ----------
    point : array_like
        The point to project. It may have any shape, such as a matrix's.
    projections : iterable of callable
        For each closed convex set, a function from an array to the nearest point of the set (or
        to an object that has it as `.x`). All must use the same distance.
    tol : float
        Stop when no set's increment changes in a cycle by more than `tol` times the largest
        entry of `point` or `x`.
    maxiter : int
        The most cycles to run.

    Returns
    -------
    ConvexProjection
        With `x`, `iterations` and `converged`.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is reached, as it is when the sets have no common point.

    Examples
    --------
    >>> ball = lambda x: x / max(1, np.linalg.norm(x))
    >>> dykstra([3, -4], [ball, lambda x: np.maximum(x, 0)]).x.round(6)
    array([1., 0.])
    """
    x = as_finite(point, "point")
    functions = list(projections) if isinstance(projections, Iterable) else [None]
    if not all(callable(function) for function in functions):
        raise TypeError("projections must be a list of functions, one for each convex set.")
    if not (isinstance(tol, Real) and 0 < tol < 1):
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ValueError(f"maxiter must be a positive integer, not {maxiter!r}.")

    size = np.abs(x).max(initial=0)
    increments = np.zeros((len(functions), *x.shape))
    for count in range(1, maxiter + 1):
        # x can return to the same place for many cycles, far from the answer, while the increments
        # drift. Each step of x is the change in one increment, so the largest step watches both.
        change = 0.0
        for index, function in enumerate(functions):
            projected = _apply(function, x - increments[index], index)
            increments[index] += projected - x
            change = max(change, np.abs(projected - x).max(initial=0))
            x = projected
        if change <= tol * max(size, np.abs(x).max(initial=0)):
            return ConvexProjection(labelled_like(x, point), count, converged=True)
    warn(
        f"dykstra did not converge in {maxiter:,} cycles: the projections still differ by "
        f"{change:.3g}. If a larger maxiter does not shrink that, the sets have no common point.",
        ConvergenceWarning,
    )
    return ConvexProjection(labelled_like(x, point), maxiter, converged=False)


def _apply(function: Callable[[Array], Any], x: Array, index: int) -> Array:
    result = function(x)
    projected = as_finite(getattr(result, "x", result), f"The result of projections[{index}]")
    if projected.shape != x.shape:
        raise ValueError(
            f"projections[{index}] returned shape {projected.shape}; expected {x.shape}, the shape "
            "of point."
        )
    return projected

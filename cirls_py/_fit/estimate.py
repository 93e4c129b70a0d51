"""From the end of the loop to an estimate: its degrees of freedom, scale and troubles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import nan

import numpy as np
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    PerfectSeparationWarning,
)

from .._polyhedron import Polyhedron
from .._utils.errors import listing, warn
from .._utils.typing import Array
from .._validation.numbers import as_scalar
from .freedom import dimension
from .irls import Fit

Scale = str | float
# Gives the sentences, if any, that say why a design is rank-deficient and how to mend it.
Defects = Callable[[], list[str]]

_NEARLY_DEPENDENT = 1e12
_UNIT_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)


class SeparationWarning(PerfectSeparationWarning, ConvergenceWarning):
    """The likelihood has no maximum, so the fit cannot converge."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The facts of a fit, free of its data. Saved results hold these fields by name."""

    params: Array
    active: Array
    lagrange: Array
    inner_iter: int
    converged: bool
    iterations: int
    dimension: float
    df_resid: float
    scale: float
    troubles: tuple[str, ...]


def scale_rule(family: families.Family, scale: object) -> Scale:
    """Return "x2" or "dev" for a scale to be estimated, or else its value."""
    if scale is None:
        return 1.0 if isinstance(family, _UNIT_SCALE) else "x2"
    if isinstance(scale, str) and scale.lower() in ("x2", "dev"):
        return scale.lower()
    if 0 < (number := as_scalar(scale)) < np.inf:
        return number
    raise ValueError(f"scale must be 'X2', 'dev', a positive number or None, not {scale!r}.")


def estimate(
    fit: Fit, polyhedron: Polyhedron, nobs: float, scale: Scale, defects: Defects = list
) -> Estimate:
    """Summarise a fit to `nobs` observations, counted with their frequencies."""
    params, solution, null = fit.params, fit.solution, fit.identification.null
    if null.size and not len(polyhedron):
        # Of all the optima, statsmodels reports the shortest.
        params = params - null @ np.linalg.lstsq(null, params, rcond=None)[0]
    spent = dimension(fit, polyhedron)
    if isinstance(scale, str):
        likelihood = fit.identification.likelihood
        squares = likelihood.derivatives.quadratic and likelihood.penalty is None and fit.converged
        deviance, pearson = (fit.deviance,) * 2 if squares else likelihood.dispersion(params)
        total = pearson if scale == "x2" else deviance
        scale = total / (nobs - spent) if nobs - spent > 1e-8 else nan
    troubles = [message for message, _ in _troubles(fit, polyhedron.names, defects)]
    return Estimate(
        params,
        solution.active,
        solution.lagrange,
        solution.iterations,
        fit.converged,
        fit.iterations,
        spent,
        nobs - spent,
        scale,
        (*troubles, fit.fallback) if fit.fallback else tuple(troubles),
    )


def warn_of_troubles(fit: Fit, names: Sequence[str], defects: Defects = list) -> None:
    for message, category in _troubles(fit, names, defects):
        warn(message, category)


def _troubles(
    fit: Fit, names: Sequence[str], defects: Defects = list
) -> Iterator[tuple[str, type[Warning]]]:
    def named(sizes: Array, floor: float) -> str:
        return listing([names[j] for j in np.flatnonzero(sizes > floor).tolist()], 50)

    null, scale = fit.identification.null, fit.identification.scale
    if fit.separation_direction is not None:
        drift = np.abs(fit.separation_direction) * scale
        yield (
            "The fit did not converge: the data show separation, and the likelihood keeps rising "
            f"as these coefficients run to infinity: {named(drift, 1e-3 * drift.max())}. Their "
            "values and standard errors mean nothing, but intervals and tests with "
            "method='likelihood' hold. For finite values, bound them, add a penalty, or merge "
            "levels.",
            SeparationWarning,
        )
    elif not fit.converged:
        yield (
            f"The fit did not converge in {fit.iterations} iterations, so the coefficients are "
            "feasible but may not be optimal. Raise maxiter, try other start_params, or drop "
            "nearly collinear columns.",
            ConvergenceWarning,
        )
    if fit.on_edge:
        yield (
            f"The optimum is on the edge of the link's domain: {fit.on_edge} fitted means are at "
            "the boundary of what the family allows, so standard errors and intervals are "
            "unreliable. Consider a link without such a limit.",
            ConvergenceWarning,
        )
    if not null.size and fit.identification.reference.cond > _NEARLY_DEPENDENT:
        yield (
            "The design is rank-deficient to 12 digits, so some coefficients and their uncertainty "
            "may rest on rounding errors. Drop a nearly dependent column, or centre the variables.",
            CollinearityWarning,
        )
    if null.size:
        yield (
            "The design is rank-deficient, and these coefficients are not identified: "
            f"{named(np.linalg.norm(null, axis=1) * scale, 1e-7)}. Their values are one optimum "
            "of many, and their uncertainty is NaN. "
            + (" ".join(defects()) or "Drop columns, or add equalities."),
            CollinearityWarning,
        )

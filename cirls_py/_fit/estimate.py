"""From the end of the loop to an estimate: its degrees of freedom, scale and warnings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    PerfectSeparationWarning,
)

from .._likelihoods.protocol import Dispersion
from .._polyhedron import Polyhedron
from .._utils.errors import listing, warn
from .._utils.linalg import UNIDENTIFIED_PART
from .._utils.typing import Array
from .._validation.numbers import as_scalar
from .freedom import dimension, dimension_at_limit, dimension_of_search, unidentified_directions
from .irls import Fit

# A known scale, or statsmodels' name of the statistic that estimates it: "x2" or "dev".
Scale = str | float
# Gives the sentences, if any, that say why a design is rank-deficient and how to mend it.
Defects = Callable[[], list[str]]

# Residual degrees of freedom below this are none; they are fractional under a penalty.
NO_DF = 1e-8
# A response that is fitted to within this share of a usual one is at its limit.
AT_LIMIT = 1e-6
# A coefficient runs to infinity if it has this share of the largest part in the direction.
_SEPARATED_SHARE = 1e-3
_NEARLY_DEPENDENT = 1e12


class SeparationWarning(PerfectSeparationWarning, ConvergenceWarning):
    """The likelihood has no maximum, so the fit cannot converge."""


class Diagnostic(NamedTuple):
    message: str
    category: type[Warning] = UserWarning


@dataclass(frozen=True, eq=False)
class Estimate:
    """The facts of a fit, free of its data. Saved results hold these fields by name.

    `diagnostics` has the messages of the fit's warnings, for the summary to repeat. `turning` has
    the step in which each turn of the polyhedron lies, and `searched` is the part of `dimension`
    that counts the search for them.
    """

    params: Array
    active: Array
    lagrange: Array
    inner_iter: int
    converged: bool
    iterations: int
    dimension: float
    df_resid: float
    scale: float
    diagnostics: tuple[str, ...]
    turning: tuple[int, ...] = ()
    searched: float = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "troubles" in state:  # formats 1 and 2
            vars(self)["diagnostics"] = vars(self).pop("troubles")


def checked_scale(scale: Any, default: Scale) -> Scale:
    if scale is None:
        return default
    if isinstance(scale, str) and scale.lower() in ("x2", "dev"):
        return scale.lower()
    number = as_scalar(scale)
    if not 0 < number < inf:
        raise ValueError(f"scale must be 'X2', 'dev', a positive number or None, not {scale!r}.")
    return number


def scale_statistic(dispersion: Dispersion, scale: Scale) -> float:
    return dispersion.pearson if scale == "x2" else dispersion.deviance


def estimate(fit: Fit, polyhedron: Polyhedron, scale: Scale, defects: Defects = list) -> Estimate:
    """Summarise a fit."""
    params = fit.params
    null = fit.identification.null
    if null.size and not len(polyhedron) and fit.objective.absolute is None:
        # Of all the optima, statsmodels reports the shortest.
        params = params - null @ np.linalg.lstsq(null, params, rcond=None)[0]
    on_face = dimension(fit, polyhedron)
    searched = dimension_of_search(fit, polyhedron, on_face)
    df_used = on_face + searched
    df_resid = fit.objective.likelihood.df_total - df_used
    messages = [found.message for found in diagnose(fit, polyhedron.names, defects)]
    if fit.fallback:
        messages.append(fit.fallback)
    if isinstance(scale, str):
        scale = _estimated_scale(fit, polyhedron, scale, df_resid)
    return Estimate(
        params=params,
        active=fit.solution.active,
        lagrange=fit.solution.lagrange,
        inner_iter=fit.solution.iterations,
        converged=fit.converged,
        iterations=fit.iterations,
        dimension=df_used,
        df_resid=df_resid,
        scale=scale,
        diagnostics=tuple(messages),
        searched=searched,
    )


def _estimated_scale(fit: Fit, polyhedron: Polyhedron, rule: Scale, df_resid: float) -> float:
    likelihood = fit.objective.likelihood
    if likelihood.quadratic and fit.objective.penalty is None and fit.converged:
        statistic = fit.deviance
    else:
        statistic = scale_statistic(likelihood.dispersion(fit.params), rule)
    if fit.separation_direction is not None:
        # Observations at their limit have no residual whatever the scale, so they are left out,
        # and so are the coefficients that only they need.
        at_limit = likelihood.count_at_limit(fit.params, AT_LIMIT)
        df_resid -= max(at_limit - dimension_at_limit(fit, polyhedron), 0)
    return statistic / df_resid if df_resid > NO_DF else nan


def separated_coefficients(fit: Fit) -> Array:
    """Mark the coefficients that run to infinity."""
    if fit.separation_direction is None:
        return np.zeros(len(fit.params), dtype=bool)
    parts = np.abs(fit.separation_direction) * fit.identification.scale
    return parts > _SEPARATED_SHARE * parts.max()


def warn_of_fit(fit: Fit, names: Sequence[str], defects: Defects = list) -> None:
    for message, category in diagnose(fit, names, defects):
        warn(message, category)


def diagnose(fit: Fit, names: Sequence[str], defects: Defects = list) -> Iterator[Diagnostic]:
    """Yield the warnings that a fit calls for."""

    def named(marked: Array) -> str:
        return listing([names[j] for j in np.flatnonzero(marked).tolist()], 50)

    identification = fit.identification
    if fit.separation_direction is not None:
        yield Diagnostic(
            "The fit did not converge: the data show separation, and the likelihood keeps rising "
            f"as these coefficients run to infinity: {named(separated_coefficients(fit))}. Their "
            "values and standard errors mean nothing, but intervals and tests with "
            "method='likelihood' hold, at some 40 refits each. For finite values, bound them, add "
            "a penalty, or merge levels.",
            SeparationWarning,
        )
    elif not fit.converged:
        yield Diagnostic(
            f"The fit did not converge in {fit.iterations} iterations, so the coefficients are "
            "feasible but may not be optimal. Raise maxiter, try other start_params, or drop "
            "nearly collinear columns.",
            ConvergenceWarning,
        )
    if fit.on_edge:
        yield Diagnostic(
            f"The optimum is on the edge of the link's domain: {fit.on_edge} fitted means are at "
            "the boundary of what the family allows, so standard errors and intervals are "
            "unreliable. Consider a link without such a limit.",
            ConvergenceWarning,
        )
    null = unidentified_directions(fit)
    if null.size:
        parts = np.linalg.norm(null, axis=1) * identification.scale
        remedy = " ".join(defects()) or "Drop columns, or add equalities."
        yield Diagnostic(
            "The design is rank-deficient, and these coefficients are not identified: "
            f"{named(parts > UNIDENTIFIED_PART)}. Their values are one optimum of many, and "
            f"their uncertainty is NaN. {remedy}",
            CollinearityWarning,
        )
    elif identification.reference.cond > _NEARLY_DEPENDENT and not identification.null.size:
        yield Diagnostic(
            "The design is rank-deficient to 12 digits, so some coefficients and their uncertainty "
            "may rest on rounding errors. Drop a nearly dependent column, or centre the variables.",
            CollinearityWarning,
        )

"""The steps of a model's fit, in memory or on Dask: penalties, dispersion, loop, estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._likelihoods.glm.family import FamilyDerivatives, derivatives_of
from .._likelihoods.glm.negative_binomial import NegativeBinomial, best_alpha
from .._polyhedron import Polyhedron
from .._smoothing.weights import Penalty, Smoothing, smoothed
from .._utils.errors import warn
from .._utils.typing import Array
from . import irls
from .estimate import Defects, Estimate, Scale, estimate, warn_of_troubles
from .likelihood import Likelihood

# Relative changes in alpha: below the first, the weights of penalties are not chosen again, and
# below the second alpha has converged. It is almost orthogonal to the coefficients, so each round
# gains a digit or more.
_KEEP_WEIGHTS, _CONVERGED_ALPHA = 1e-2, 1e-7
_MOST_ROUNDS, _MOST_CHOICES = 100, 5


class Outcome(NamedTuple):
    """What a fit found. `family` has its estimated alpha, if any, and `likelihood` its penalty."""

    estimate: Estimate
    history: list[tuple[Array, float]]
    likelihood: Likelihood
    penalties: Sequence[Penalty]
    smoothing: list[Smoothing]
    family: Any
    scale_rule: Scale


def first_derivatives(family: Any) -> FamilyDerivatives:
    """Return the derivatives to start with: Poisson's, if there is an alpha to estimate."""
    unknown = isinstance(family, NegativeBinomial)
    return derivatives_of(families.Poisson(family.link, check_link=False) if unknown else family)


def fit_model(
    likelihood: Likelihood,
    family: Any,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: irls.Options,
    start: Array | None,
    nobs: float,
    scale: Scale,
    defects: Defects = list,
) -> Outcome:
    """Fit a likelihood made with `first_derivatives`, and warn of any trouble."""
    problem = polyhedron, penalties, options, nobs, scale
    likelihood, smoothing, near = smoothed(likelihood, *problem)
    fit = irls.fit(likelihood, polyhedron, options, near if start is None else start)
    alpha, settled = 0.0, True
    if isinstance(family, NegativeBinomial):
        for rounds in range(_MOST_ROUNDS):
            better = best_alpha(likelihood, fit.params, alpha)
            if settled := abs(better - alpha) <= _CONVERGED_ALPHA * better:
                break
            choose = abs(better - alpha) > _KEEP_WEIGHTS * better and rounds < _MOST_CHOICES
            alpha, penalty = better, likelihood.penalty
            likelihood = type(likelihood)(likelihood.source, derivatives_of(family._at(alpha)))
            if choose:
                likelihood, smoothing, _ = smoothed(likelihood, *problem)
            else:
                likelihood = likelihood.penalised(penalty)
            fit = irls.fit(likelihood, polyhedron, options, fit.params if fit.converged else start)
            if not fit.converged and rounds >= _MOST_CHOICES:
                break
        family = family._at(alpha)
    found = estimate(fit, polyhedron, nobs, scale, defects)
    warn_of_troubles(fit, polyhedron.names, defects)
    if isinstance(family, NegativeBinomial):
        found = _with_verdict(found, alpha, settled)
    return Outcome(found, fit.history, likelihood, penalties, smoothing, family, scale)


def _with_verdict(found: Estimate, alpha: float, settled: bool) -> Estimate:
    if found.converged and not settled:
        message = f"The estimate of alpha, {alpha:.4g}, did not converge. Simplify the model."
        warn(message, ConvergenceWarning)
        return replace(found, converged=False, troubles=(*found.troubles, message))
    if not alpha:
        message = "The data show no overdispersion, so alpha is 0 and this is the Poisson fit."
        warn(message)
        return replace(found, troubles=(*found.troubles, message))
    return found

"""Choose the derivatives for a statsmodels family, and what a family with a parameter adds."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from statsmodels.genmod import families
from statsmodels.genmod.families import Family, varfuncs

from ..._fit.estimate import Scale, checked_scale
from ..._utils.typing import Array
from . import links
from .derivatives import (
    BinomialDerivatives,
    FamilyDerivatives,
    GammaDerivatives,
    LeastSquares,
    LogConcaveBinomial,
    Logistic,
    PoissonLog,
)
from .quasi import QuasiLikelihood

if TYPE_CHECKING:
    from .likelihood import GLMLikelihood

# The families whose response counts events.
COUNT_FAMILIES = (families.Binomial, families.Poisson, families.NegativeBinomial)


class EstimatedFamily(ABC):
    """A family with one parameter, which is estimated together with the coefficients."""

    _parameter_name: str

    @abstractmethod
    def _parameter_or_first(self) -> float:
        """Return the parameter, or the value to start from if it has not been estimated."""

    @abstractmethod
    def _at(self, value: float | None) -> Self:
        """Return a copy with this value of the parameter, or with None for none yet."""

    @abstractmethod
    def _best_parameter(
        self, likelihood: GLMLikelihood, params: Array, covariance: Array | None
    ) -> float:
        """Return the estimate at these coefficients, as `Likelihood.best_nuisance` describes."""

    def _simplest(self) -> Family:
        """Return the same family, as one with closed forms if there is one at this value."""
        return self

    def _diagnostics(self) -> list[str]:
        """Return the warnings that this value calls for, as an estimate."""
        return []


class _ClosedForm(NamedTuple):
    variance: object
    derivatives: type[FamilyDerivatives]


_CLOSED_FORMS = {
    (families.Gaussian, families.links.Identity): _ClosedForm(varfuncs.constant, LeastSquares),
    (families.Poisson, families.links.Log): _ClosedForm(varfuncs.mu, PoissonLog),
    (families.Binomial, families.links.Logit): _ClosedForm(varfuncs.binary, Logistic),
}


def scale_rule(family: Family, scale: Any) -> Scale:
    """Return how a fit finds its scale: as the user says, or else as in statsmodels."""
    return checked_scale(scale, 1.0 if isinstance(family, COUNT_FAMILIES) else "x2")


def unfitted(family: Family) -> Family:
    """Return the family without the estimate of an earlier fit, which must not steer the next."""
    return family._at(None) if isinstance(family, EstimatedFamily) else family


def starting_derivatives(family: Family) -> FamilyDerivatives:
    """Return the derivatives, at the first value of a parameter that is yet to be estimated."""
    if isinstance(family, EstimatedFamily):
        family = family._at(family._parameter_or_first())
    return derivatives_of(family)


def derivatives_of(family: Family) -> FamilyDerivatives:
    """Return the derivatives of a family's deviance; the three commonest have closed forms.

    As in statsmodels, the variance function and the link alone determine the fit. A closed form
    is therefore chosen by exact type, and only if neither has been replaced.
    """
    if isinstance(family, EstimatedFamily):
        family = family._simplest()
    variance = family.variance
    if getattr(family.weights, "__func__", None) is not Family.weights:
        variance = partial(_variance_behind_weights, family)
    closed_form = _CLOSED_FORMS.get((type(family), type(family.link)))
    if closed_form and _is_same(variance, closed_form.variance) and links.is_standard(family):
        return closed_form.derivatives(family)
    if isinstance(family, families.Binomial):
        if _is_same(variance, varfuncs.binary):
            concave = links.log_tails(family.link) and links.is_standard(family)
            return LogConcaveBinomial(family) if concave else BinomialDerivatives(family)
        family = copy.copy(family)
        family.n = 1  # the trials are among the prior weights
    if type(family) is families.Gamma and _is_same(variance, varfuncs.mu_squared):
        return GammaDerivatives(family)
    quasi = QuasiLikelihood(family, variance)
    if hasattr(variance, "deriv") and quasi.is_own_deviance():
        return FamilyDerivatives(family)
    return quasi


def _is_same(variance: object, usual: object) -> bool:
    if type(variance) is not type(usual):
        return False
    return all(getattr(variance, key, None) == getattr(usual, key, None) for key in ("power", "n"))


def _variance_behind_weights(family: Family, mean: Array) -> Array:
    return 1 / (family.weights(mean) * family.link.deriv(mean) ** 2)

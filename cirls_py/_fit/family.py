"""One row's share of the deviance, the score and the curvature, for any family and link."""

from math import inf
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from .._utils.typing import Array
from . import links


def derivatives_of(family: Any) -> "FamilyDerivatives":
    """Return the family's derivatives; the three commonest have closed forms."""
    special_case = _CANONICAL.get((type(family), type(family.link)))
    general = _Binomial if isinstance(family, families.Binomial) else FamilyDerivatives
    return (special_case or general)(family)


def total(values: Array, prior: Array | None) -> float:
    return float(np.add.reduce(values) if prior is None else values.dot(prior))


class FamilyDerivatives:
    """Works from the family's public methods, so a user's own family works too.

    The score and the weight are the first and second derivatives of half the deviance by the
    linear predictor `eta`, the first with its sign reversed. `prior` is None for unit weights.
    """

    canonical = False
    quadratic = False

    def __init__(self, family: Any) -> None:
        self.family, self.link = family, family.link
        low, high = links.mean_range(self.link)
        if isinstance(family, families.Binomial):
            low, high = 0.0, 1.0
        elif isinstance(family, _POSITIVE) and getattr(family, "var_power", 1) != 0:
            low = 0.0
        self.means = low, high
        self.domain = links.domain(self.link, low, high)
        self.limited = self.domain != (-inf, inf)

    def start(self, y: Array, typical: float) -> Array:
        """Return a valid linear predictor near each response; `typical` is the mean of `|y|`."""
        low, high = self.means
        if high == 1:
            return self.link((np.clip(y, 0, 1) + 0.5) / 2)
        if low == 0:
            return self.link((np.maximum(y, 0) + typical) / 2)
        return self.link((y + np.copysign(typical, y)) / 2)

    def constant(self, y: Array, prior: Array | None) -> float:
        """Return the part of the deviance that `terms` leaves out, as it is free of `eta`."""
        return 0.0

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        """Return the deviance, then scores and weights before `prior`; None means all ones."""
        deviance, residual, variance, variance_slope = self._moments(y, eta, prior)
        slope = self.link.inverse_deriv(eta)
        ratio = slope / variance
        weight = slope * ratio
        if observed:
            bend = links.bend(self.link, eta, slope)
            floor = 1e-6 * weight
            weight -= residual * (bend / variance - ratio * ratio * variance_slope)
            # Where the deviance is linear, what is left is rounding, and would pass for curvature.
            weight = np.where(np.abs(weight) < floor, floor, weight)
        return deviance, residual * ratio, weight

    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        mean, variance = self.link.inverse(eta), self.family.variance
        if self.means[0] == 0:
            mean = np.maximum(mean, 1e-100)
        deviance = self.family.deviance(y, mean, 1.0 if prior is None else prior)
        return float(deviance), y - mean, variance(mean), variance.deriv(mean)


class _Binomial(FamilyDerivatives):
    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        mean, rest = links.mean_and_complement(self.link, eta)
        deviance = 2 * total(special.rel_entr(y, mean) + special.rel_entr(1 - y, rest), prior)
        return deviance, y * rest - (1 - y) * mean, np.maximum(mean * rest, 1e-300), rest - mean


class _LeastSquares(FamilyDerivatives):
    canonical = quadratic = True

    def start(self, y: Array, typical: float) -> Array:
        return y

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        residual = y - eta
        return total(residual * residual, prior), residual, None


class _PoissonLog(FamilyDerivatives):
    canonical = True

    def start(self, y: Array, typical: float) -> Array:
        return np.log((y + typical) / 2)

    def constant(self, y: Array, prior: Array | None) -> float:
        return 2 * total(y * (np.log(y + (y == 0)) - 1), prior)

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        mean = np.exp(eta)
        fit = y.dot(eta) if prior is None else y.dot(eta * prior)
        return 2 * (total(mean, prior) - float(fit)), y - mean, mean


class _Logistic(FamilyDerivatives):
    canonical = True

    def constant(self, y: Array, prior: Array | None) -> float:
        return -2 * total(special.entr(y) + special.entr(1 - y), prior)

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        # Written in the smaller of the two probabilities, which never rounds away.
        odds = np.exp(-np.abs(eta))
        smaller, miss = odds / (1 + odds), y - ~np.signbit(eta)
        deviance = 2 * total(np.log1p(odds) - miss * eta, prior)
        return deviance, miss + np.copysign(smaller, eta), smaller * (1 - smaller)


_POSITIVE = (
    families.Poisson,
    families.Gamma,
    families.InverseGaussian,
    families.NegativeBinomial,
    families.Tweedie,
)
_CANONICAL = {
    (families.Gaussian, families.links.Identity): _LeastSquares,
    (families.Poisson, families.links.Log): _PoissonLog,
    (families.Binomial, families.links.Logit): _Logistic,
}

"""One row's share of the deviance, the score and the curvature, for any family and link."""

import copy
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import varfuncs

from ..._utils.linalg import EPS
from ..._utils.typing import Array
from . import links

# statsmodels' variance functions clip the mean to machine precision, and so never quite vanish.
_VANISHING = 1e-12
# Floors that keep quotients and logarithms finite when a mean or a weight underflows.
_LEAST_MEAN, _LEAST_WEIGHT = 1e-100, 1e-300
# An observed weight below this share of the expected one is rounding: the deviance is linear there.
FLAT = 1e-6
# Gauss-Legendre quadrature with 32 nodes integrates exp(u) over 60 units to machine precision.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
# A family's deviance belongs to its variance function if it equals that integral to this error.
_SAME_DEVIANCE = 1e-10


def derivatives_of(family: Any) -> "FamilyDerivatives":
    """Return the derivatives of a family's deviance; the three commonest have closed forms.

    As in statsmodels, the variance function and the link alone determine the fit. A closed form
    is therefore chosen by exact type, and only if neither has been replaced.
    """
    variance = family.variance
    if getattr(family.weights, "__func__", None) is not families.Family.weights:
        variance = partial(_variance_behind_weights, family)
    usual, closed_form = _CANONICAL.get((type(family), type(family.link)), (None, None))
    if closed_form and _is_same(variance, usual) and links.is_standard(family):
        return closed_form(family)
    if isinstance(family, families.Binomial):
        if _is_same(variance, varfuncs.binary):
            concave = links.log_tails(family.link) and links.is_standard(family)
            return _LogConcave(family) if concave else _Binomial(family)
        family = copy.copy(family)
        family.n = 1  # the trials are among the prior weights
    if type(family) is families.Gamma and _is_same(variance, varfuncs.mu_squared):
        return _Gamma(family)
    quasi = _QuasiLikelihood(family, variance)
    usable = hasattr(variance, "deriv") and quasi.is_own_deviance()
    return FamilyDerivatives(family) if usable else quasi


def _is_same(variance: Any, usual: Any) -> bool:
    settings = (getattr(variance, key, None) == getattr(usual, key, None) for key in ("power", "n"))
    return type(variance) is type(usual) and all(settings)


def _variance_behind_weights(family: Any, mean: Array) -> Array:
    return 1 / (family.weights(mean) * family.link.deriv(mean) ** 2)


@np.errstate(all="ignore")
def _allowed_means(variance: Callable[[Array], Array]) -> tuple[float, float]:
    """Return the range of the means, which ends at 0 or 1 if the variance vanishes there."""
    at_zero, between, at_one = np.broadcast_to(variance(np.array([0.0, 0.5, 1.0])), 3)
    low = -inf if _VANISHING * between < at_zero < inf else 0.0
    return (low, inf) if at_one > _VANISHING * between else (0.0, 1.0)


def total(values: Array, prior: Array | None) -> float:
    return float(np.add.reduce(values) if prior is None else values.dot(prior))


class FamilyDerivatives:
    """Works from the family's public methods, so a user's own family works too.

    The score and the weight are the first and second derivatives of half the deviance by the
    linear predictor `eta`, the first with its sign reversed. `prior` is None for unit weights.
    """

    canonical = False
    quadratic = False
    allowed: tuple[float, float] | None = None  # the family's means, if its class settles them

    def __init__(self, family: Any) -> None:
        self.family = family
        allowed = self.allowed or _allowed_means(family.variance)
        self.link, self.means, self.domain = links.read_link(family, *allowed)
        self.limited = self.domain != (-inf, inf)

    def start(self, y: Array, typical: float) -> Array:
        """Return a valid linear predictor near each response; `typical` is the mean of `|y|`."""
        low, high = self.means
        if low == -inf and high == inf:
            return self.link((y + np.copysign(typical, y)) / 2)
        inner = (
            low + typical if high == inf else high - typical if low == -inf else (low + high) / 2
        )
        return self.link((np.clip(y, low, high) + inner) / 2)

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
            floor = FLAT * weight
            weight -= residual * (bend / variance - ratio * ratio * variance_slope)
            weight = np.where(np.abs(weight) < floor, floor, weight)
        return deviance, residual * ratio, weight

    def weight_slope(self, y: Array, eta: Array) -> Array:
        """Return the derivative of the expected weight by `eta`."""
        _, _, variance, variance_slope = self._moments(y, eta, None)
        slope = self.link.inverse_deriv(eta)
        ratio = slope / variance
        return ratio * (2 * links.bend(self.link, eta, slope) - slope * ratio * variance_slope)

    def dispersion(self, y: Array, eta: Array, prior: Array | None) -> tuple[float, float]:
        """Return the deviance as statsmodels has it, less `constant`, and Pearson's statistic."""
        deviance, score, weight = self.terms(y, eta, prior, False)
        squares = score * score / (1.0 if weight is None else np.maximum(weight, _LEAST_WEIGHT))
        return deviance, total(squares, prior)

    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        mean, variance = self.link.inverse(eta), self.family.variance
        if self.means[0] == 0:
            mean = np.maximum(mean, _LEAST_MEAN)
        deviance = self.family.deviance(y, mean, 1.0 if prior is None else prior)
        return float(deviance), y - mean, variance(mean), variance.deriv(mean)


class _Binomial(FamilyDerivatives):
    allowed = 0.0, 1.0

    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        mean, rest = links.mean_and_complement(self.link, eta)
        deviance = 2 * total(special.rel_entr(y, mean) + special.rel_entr(1 - y, rest), prior)
        variance = np.maximum(mean * rest, _LEAST_WEIGHT)
        return deviance, y * rest - (1 - y) * mean, variance, rest - mean


class _Gamma(FamilyDerivatives):
    """statsmodels' deviance stops rising where a mean is 1e16 times its response; this goes on."""

    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        mean = np.maximum(self.link.inverse(eta), _LEAST_MEAN)
        deviance = 2 * total((y - mean) / mean - np.log(y / mean), prior)
        return deviance, y - mean, mean * mean, 2 * mean


class _QuasiLikelihood(FamilyDerivatives):
    """For a variance function V that the family's own deviance does not belong to.

    The fit solves statsmodels' estimating equations by minimising the quasi-deviance: twice the
    integral of ``(y - t) / V(t)`` from the mean to `y`.
    """

    def __init__(self, family: Any, variance: Callable[[Array], Array]) -> None:
        self.allowed, self._variance = _allowed_means(variance), variance
        super().__init__(family)

    @np.errstate(all="ignore")
    def is_own_deviance(self) -> bool:
        y, mean = np.array([[0.3, 0.6, 9.0], [0.7, 0.2, 4.0]])[:, : 2 + (self.allowed != (0, 1))]
        quasi = self._integral(y, y, mean).sum()
        return bool(abs(self.family.deviance(y, mean) - quasi) <= _SAME_DEVIANCE * quasi)

    def dispersion(self, y: Array, eta: Array, prior: Array | None) -> tuple[float, float]:
        mean = self._mean(eta)
        deviance = self.family.deviance(y, mean, 1.0 if prior is None else prior)
        return float(deviance), total((y - mean) ** 2 / self.family.variance(mean), prior)

    def _moments(
        self, y: Array, eta: Array, prior: Array | None
    ) -> tuple[float, Array, Array, Array]:
        assert self.allowed is not None
        mean, (low, high) = self._mean(eta), self.allowed
        # The integral may diverge at a response on the edge, so it stops short there. That shifts
        # it by a constant, which is kept within a hundred times a usual row's deviance.
        gaps = 10.0 ** -np.arange(1, 9)
        usual = 0.25 / self._variance(np.array([0.5]))
        end = y
        for edge, inward in ((low, 1), (high, -1)):
            if abs(edge) < inf:
                modest = gaps**2 <= 100 * usual * self._variance(edge + inward * gaps)
                gap = gaps[modest].min(initial=gaps[0])
                end = np.where(inward * (y - edge) <= 0, edge + inward * gap, end)
        reach = np.minimum(1 + np.abs(mean), np.minimum(mean - low, high - mean))
        variance = np.maximum(self._variance(mean), _LEAST_WEIGHT)
        slope = links.derivative(self._variance, mean, reach)
        return total(self._integral(y, end, mean), prior), y - mean, variance, slope

    def _mean(self, eta: Array) -> Array:
        mean = self.link.inverse(eta)
        if self.allowed == (-inf, inf):
            return mean
        return np.clip(mean, _LEAST_MEAN, 1 - EPS if self.allowed == (0, 1) else inf)

    def _integral(self, y: Array, end: Array, mean: Array) -> Array:
        """Integrate in a coordinate in which a power of the mean is a smooth exponential."""
        forward, back, stretch = _COORDINATES[self.allowed]
        first, last = forward(mean), forward(end)
        t = back((first + last) / 2 + np.outer(_NODES, (last - first) / 2))
        variance = np.reshape(self._variance(t.ravel()), t.shape)
        return _NODE_WEIGHTS @ ((y - t) * stretch(t) / variance) * (last - first)


class _LeastSquares(FamilyDerivatives):
    canonical = quadratic = True
    allowed = -inf, inf

    def start(self, y: Array, typical: float) -> Array:
        return y

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        residual = y - eta
        return total(residual * residual, prior), residual, None


class _PoissonLog(FamilyDerivatives):
    canonical = True
    allowed = 0.0, inf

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

    def weight_slope(self, y: Array, eta: Array) -> Array:
        return np.exp(eta)


class _LogConcave(_Binomial):
    """Works in logarithms, which stay finite however far a row is on the wrong side."""

    def constant(self, y: Array, prior: Array | None) -> float:
        return -2 * total(special.entr(y) + special.entr(1 - y), prior)

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        tails = links.log_tails(self.link)
        assert tails is not None
        (success, rise, bend), (failure, fall, other_bend) = tails[0](eta), tails[1](-eta)
        weight = y * bend + (1 - y) * other_bend if observed else rise * fall
        deviance = -2 * total(y * success + (1 - y) * failure, prior)
        return deviance, y * rise - (1 - y) * fall, weight


class _Logistic(_LogConcave):
    canonical = True

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        # Written in the smaller of the two probabilities, which never rounds away.
        odds = np.exp(-np.abs(eta))
        smaller, miss = odds / (1 + odds), y - ~np.signbit(eta)
        deviance = 2 * total(np.log1p(odds) - miss * eta, prior)
        return deviance, miss + np.copysign(smaller, eta), smaller * (1 - smaller)


# For each range of the means: a coordinate on it, its inverse, and the inverse's derivative.
_COORDINATES: dict[Any, tuple[Any, Any, Any]] = {
    (-inf, inf): (np.arcsinh, np.sinh, partial(np.hypot, 1)),
    (0, inf): (np.log, np.exp, np.positive),
    (0, 1): (special.logit, special.expit, lambda t: t * (1 - t)),
}
_CANONICAL: dict[Any, tuple[Any, Any]] = {
    (families.Gaussian, families.links.Identity): (varfuncs.constant, _LeastSquares),
    (families.Poisson, families.links.Log): (varfuncs.mu, _PoissonLog),
    (families.Binomial, families.links.Logit): (varfuncs.binary, _Logistic),
}

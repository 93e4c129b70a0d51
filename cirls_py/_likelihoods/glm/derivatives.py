"""One row's share of the deviance, the score and the information, for a family and a link."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod.families import Family

from ..._utils.typing import Array
from ..protocol import Dispersion
from . import links

# statsmodels' variance functions clip the mean to machine precision, and so never quite vanish.
_VANISHING_VARIANCE = 1e-12
# Floors that keep quotients and logarithms finite when a mean or a weight underflows.
LEAST_MEAN = 1e-100
LEAST_WEIGHT = 1e-300
# An observed weight below this share of the expected one is rounding: the deviance is linear there.
FLAT = 1e-6


class RowTerms(NamedTuple):
    """The rows' total deviance, and each one's score and weight; None is a weight of one.

    The score and the weight are the first and second derivatives of half the deviance by the
    linear predictor, the first with its sign reversed.
    """

    deviance: float
    score: Array
    weight: Array | None


class ExpectedTerms(NamedTuple):
    """Each row's score and expected weight, before any prior weight."""

    score: Array
    weight: Array


class Moments(NamedTuple):
    """The total deviance; each row's residual, variance, and variance's derivative by the mean."""

    deviance: float
    residual: Array
    variance: Array
    variance_slope: Array


def total(values: Array, prior: Array | None) -> float:
    return float(np.add.reduce(values) if prior is None else values.dot(prior))


@np.errstate(all="ignore")
def allowed_means(variance: Callable[[Array], Array]) -> tuple[float, float]:
    """Return the range of the means, which ends at 0 or 1 if the variance vanishes there."""
    at_zero, between, at_one = np.broadcast_to(variance(np.array([0.0, 0.5, 1.0])), 3)
    if not at_one > _VANISHING_VARIANCE * between:
        return 0.0, 1.0
    if _VANISHING_VARIANCE * between < at_zero < inf:
        return -inf, inf
    return 0.0, inf


class FamilyDerivatives:
    """Works from the family's public methods, so a user's own family works too.

    `eta` is the linear predictor, and `prior` is None for unit weights.
    """

    canonical = False
    quadratic = False
    allowed: tuple[float, float] | None = None  # the family's means, if its class settles them

    def __init__(self, family: Family) -> None:
        self.family = family
        allowed = self.allowed or allowed_means(family.variance)
        self.link, self.means, self.domain = links.read_link(family, *allowed)
        self.limited = self.domain != (-inf, inf)

    def start(self, y: Array, typical: float) -> Array:
        """Return a valid linear predictor near each response; `typical` is the mean of `|y|`."""
        low, high = self.means
        if low == -inf and high == inf:
            return self.link((y + np.copysign(typical, y)) / 2)
        if high == inf:
            inner = low + typical
        elif low == -inf:
            inner = high - typical
        else:
            inner = (low + high) / 2
        return self.link((np.clip(y, low, high) + inner) / 2)

    def constant(self, y: Array, prior: Array | None) -> float:
        """Return the part of the deviance that `terms` leaves out, as it is free of `eta`."""
        return 0.0

    def terms(self, y: Array, eta: Array, prior: Array | None, observed: bool) -> RowTerms:
        """Return the terms, in which only the deviance has the `prior` weights."""
        deviance, residual, variance, variance_slope = self._moments(y, eta, prior)
        slope = self.link.inverse_deriv(eta)
        ratio = slope / variance
        weight = slope * ratio
        if observed:
            second = links.second_derivative(self.link, eta, slope)
            floor = FLAT * weight
            weight -= residual * (second / variance - ratio * ratio * variance_slope)
            weight = np.where(np.abs(weight) < floor, floor, weight)
        return RowTerms(deviance, residual * ratio, weight)

    def expected(self, y: Array, eta: Array) -> ExpectedTerms:
        _, score, weight = self.terms(y, eta, None, False)
        return ExpectedTerms(score, np.ones(len(y)) if weight is None else weight)

    def weight_slope(self, y: Array, eta: Array) -> Array:
        """Return the derivative of the expected weight by `eta`."""
        moments = self._moments(y, eta, None)
        slope = self.link.inverse_deriv(eta)
        ratio = slope / moments.variance
        second = links.second_derivative(self.link, eta, slope)
        return ratio * (2 * second - slope * ratio * moments.variance_slope)

    def dispersion(self, y: Array, eta: Array, prior: Array | None) -> Dispersion:
        """Return the deviance as statsmodels has it, less `constant`, and Pearson's statistic."""
        deviance, score, weight = self.terms(y, eta, prior, False)
        squares = score * score
        if weight is not None:
            squares = squares / np.maximum(weight, LEAST_WEIGHT)
        return Dispersion(deviance, total(squares, prior))

    def _moments(self, y: Array, eta: Array, prior: Array | None) -> Moments:
        mean = self.link.inverse(eta)
        if self.means[0] == 0:
            mean = np.maximum(mean, LEAST_MEAN)
        deviance = self.family.deviance(y, mean, 1.0 if prior is None else prior)
        variance = self.family.variance
        return Moments(float(deviance), y - mean, variance(mean), variance.deriv(mean))


class BinomialDerivatives(FamilyDerivatives):
    """Keeps the complement of a probability apart, so that neither rounds to zero."""

    allowed = (0.0, 1.0)

    def _moments(self, y: Array, eta: Array, prior: Array | None) -> Moments:
        mean, rest = links.mean_and_complement(self.link, eta)
        deviance = 2 * total(special.rel_entr(y, mean) + special.rel_entr(1 - y, rest), prior)
        variance = np.maximum(mean * rest, LEAST_WEIGHT)
        return Moments(deviance, y * rest - (1 - y) * mean, variance, rest - mean)


class GammaDerivatives(FamilyDerivatives):
    """statsmodels' deviance stops rising where a mean is 1e16 times its response; this goes on."""

    def _moments(self, y: Array, eta: Array, prior: Array | None) -> Moments:
        mean = np.maximum(self.link.inverse(eta), LEAST_MEAN)
        deviance = 2 * total((y - mean) / mean - np.log(y / mean), prior)
        return Moments(deviance, y - mean, mean * mean, 2 * mean)


class LeastSquares(FamilyDerivatives):
    """The Gaussian family with the identity link."""

    canonical = True
    quadratic = True
    allowed = (-inf, inf)

    def start(self, y: Array, typical: float) -> Array:
        return y

    def terms(self, y: Array, eta: Array, prior: Array | None, observed: bool) -> RowTerms:
        residual = y - eta
        return RowTerms(total(residual * residual, prior), residual, None)


class PoissonLog(FamilyDerivatives):
    """The Poisson family with the log link."""

    canonical = True
    allowed = (0.0, inf)

    def start(self, y: Array, typical: float) -> Array:
        return np.log((y + typical) / 2)

    def constant(self, y: Array, prior: Array | None) -> float:
        log_y = np.log(np.where(y == 0, 1.0, y))
        return 2 * total(y * (log_y - 1), prior)

    def terms(self, y: Array, eta: Array, prior: Array | None, observed: bool) -> RowTerms:
        mean = np.exp(eta)
        linear_part = y.dot(eta) if prior is None else y.dot(eta * prior)
        return RowTerms(2 * (total(mean, prior) - float(linear_part)), y - mean, mean)

    def weight_slope(self, y: Array, eta: Array) -> Array:
        return np.exp(eta)


class LogConcaveBinomial(BinomialDerivatives):
    """Works in logarithms, which stay finite however far a row is on the wrong side."""

    def constant(self, y: Array, prior: Array | None) -> float:
        return -2 * total(special.entr(y) + special.entr(1 - y), prior)

    def terms(self, y: Array, eta: Array, prior: Array | None, observed: bool) -> RowTerms:
        tails = links.log_tails(self.link)
        assert tails is not None
        success = tails.success(eta)
        failure = tails.failure(-eta)
        if observed:
            weight = y * success.concavity + (1 - y) * failure.concavity
        else:
            weight = success.slope * failure.slope
        deviance = -2 * total(y * success.value + (1 - y) * failure.value, prior)
        return RowTerms(deviance, y * success.slope - (1 - y) * failure.slope, weight)


class Logistic(LogConcaveBinomial):
    """Written in the smaller of the two probabilities, which never rounds away."""

    canonical = True

    def terms(self, y: Array, eta: Array, prior: Array | None, observed: bool) -> RowTerms:
        odds = np.exp(-np.abs(eta))
        smaller = odds / (1 + odds)
        likelier_outcome = ~np.signbit(eta)
        miss = y - likelier_outcome
        deviance = 2 * total(np.log1p(odds) - miss * eta, prior)
        return RowTerms(deviance, miss + np.copysign(smaller, eta), smaller * (1 - smaller))

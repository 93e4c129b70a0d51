"""The distribution of a GLM's response, given its mean and its dispersion ``scale / weight``.

A count with a dispersion d is d times a count with the mean ``mean / d``. That is exact for a rate
or a proportion, and has the variance of a quasi-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families

from ..._utils.typing import Array

# Past this mean number of summands, a compound Poisson sum is close to a shifted gamma.
_MOST_SUMMANDS = 50.0
_NEGLIGIBLE_PROBABILITY = 1e-12
_PROBE_MEANS = np.array([0.2, 0.7])
_PROBE_DISPERSION = 0.5


class Transformation(NamedTuple):
    """A monotone function of the mean, its inverse, and the range of its values."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    values: tuple[float, float]


_ROOT = Transformation(np.sqrt, np.square, (0.0, np.inf))
_ANGLE = Transformation(
    lambda mean: np.arcsin(np.sqrt(mean)), lambda angle: np.sin(angle) ** 2, (0.0, np.pi / 2)
)


class Distribution(NamedTuple):
    """``cdf(y, mean, dispersion)``, for a response between `low` and `high`.

    If it `is_discrete`, the response is a multiple of the dispersion, and `cdf` rises
    continuously between those multiples. If a mean can be estimated at an end of the range, its
    `stabiliser` is a scale on which that estimate is still roughly normal.
    """

    cdf: Callable[[Array, Array, Array], Array]
    low: float
    high: float = np.inf
    is_discrete: bool = False
    stabiliser: Transformation | None = None


def distribution_of(family: families.Family) -> Distribution:
    """Return the distribution that has a family's variance, or say that none is known."""
    mean = _PROBE_MEANS
    variance = family.variance(mean)

    def has_variance(expected: Array) -> bool:
        return np.allclose(variance, expected)

    if has_variance(mean):
        return Distribution(_poisson, 0.0, is_discrete=True, stabiliser=_ROOT)
    if has_variance(mean * (1 - mean)):
        return Distribution(_binomial, 0.0, 1.0, is_discrete=True, stabiliser=_ANGLE)
    if isinstance(family, families.NegativeBinomial):
        cdf = partial(_negative_binomial, family.alpha)
        return Distribution(cdf, 0.0, is_discrete=True, stabiliser=_ROOT)
    if isinstance(family, families.Tweedie) and 1 < family.var_power < 2:
        return Distribution(partial(_compound_poisson, family.var_power), 0.0, stabiliser=_ROOT)
    # A Tweedie family with a whole power is one of the others.
    link = families.links.Log()
    for known in (
        family,
        families.Gaussian(),
        families.Gamma(link),
        families.InverseGaussian(link),
    ):
        if hasattr(known, "get_distribution"):
            frozen = known.get_distribution(mean, _PROBE_DISPERSION)
            if has_variance(frozen.var() / _PROBE_DISPERSION):
                low, high = frozen.support()
                return Distribution(partial(_by_scipy, known), np.min(low), np.max(high))
    raise NotImplementedError(
        f"No distribution is known that has the variance of this {type(family).__name__} family, "
        "so there is no interval for a new observation. Give the family a method "
        "get_distribution(mu, scale) that returns a frozen distribution of SciPy's."
    )


def _by_scipy(family: families.Family, y: Array, mean: Array, dispersion: Array) -> Array:
    return family.get_distribution(mean, dispersion).cdf(y)


def _poisson(y: Array, mean: Array, dispersion: Array) -> Array:
    return special.gammaincc(y / dispersion + 1, mean / dispersion)


def _binomial(y: Array, mean: Array, dispersion: Array) -> Array:
    failures = np.maximum(1 - y, 0.0) / dispersion
    return np.where(failures > 0, special.betainc(failures, y / dispersion + 1, 1 - mean), 1.0)


def _negative_binomial(alpha: float, y: Array, mean: Array, dispersion: Array) -> Array:
    return special.betainc(1 / (alpha * dispersion), y / dispersion + 1, 1 / (1 + alpha * mean))


def _compound_poisson(power: float, y: Array, mean: Array, dispersion: Array) -> Array:
    """Return the distribution function of a Poisson number of gamma summands."""
    y, mean, dispersion = np.broadcast_arrays(y, mean, dispersion)
    rate = mean ** (2 - power) / ((2 - power) * dispersion)
    shape = (2 - power) / (power - 1)
    scaled = y / ((power - 1) * dispersion * mean ** (power - 1))

    # The gamma with the same first three cumulants, in units of a summand's scale.
    spread = (shape + 2) / 2
    matched_shape = rate * shape * (shape + 1) / spread**2
    shifted = np.maximum((scaled - rate * shape) / spread + matched_shape, 0.0)
    pending = rate <= _MOST_SUMMANDS
    probability = np.exp(-rate)
    total = np.where(pending, probability, special.gammainc(matched_shape, shifted))
    count = 0
    while pending.any():
        count += 1
        probability = probability * rate / count
        below = special.gammainc(count * shape, scaled[pending])
        total[pending] += probability[pending] * below
        pending &= (count < rate) | (probability > _NEGLIGIBLE_PROBABILITY)
    return total

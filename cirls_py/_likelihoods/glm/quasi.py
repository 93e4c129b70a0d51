"""The quasi-deviance of a variance function that the family's own deviance does not belong to.

The fit solves statsmodels' estimating equations by minimising twice the integral of
``(y - t) / V(t)`` from the mean to `y` (Wedderburn 1974).
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod.families import Family

from ..._utils.linalg import EPS
from ..._utils.typing import Array
from ..protocol import Dispersion
from . import links
from .derivatives import LEAST_MEAN, LEAST_WEIGHT, FamilyDerivatives, Moments, allowed_means, total

# Gauss-Legendre quadrature with 32 nodes integrates exp(u) over 60 units to machine precision.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
# A family's deviance belongs to its variance function if it equals the integral to this error.
_QUADRATURE_ERROR = 1e-10


class _Coordinate(NamedTuple):
    """A coordinate u on the range of the means, in which a power is a smooth exponential."""

    of_mean: Callable[[Array], Array]
    to_mean: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]  # the mean's derivative by u, as a function of the mean


_COORDINATES: dict[tuple[float, float], _Coordinate] = {
    (-inf, inf): _Coordinate(np.arcsinh, np.sinh, partial(np.hypot, 1)),
    (0, inf): _Coordinate(np.log, np.exp, np.positive),
    (0, 1): _Coordinate(special.logit, special.expit, lambda mean: mean * (1 - mean)),
}


class QuasiLikelihood(FamilyDerivatives):
    """The derivatives for any variance function."""

    allowed: tuple[float, float]

    def __init__(self, family: Family, variance: Callable[[Array], Array]) -> None:
        self.allowed = allowed_means(variance)
        self._variance = variance
        super().__init__(family)

    @np.errstate(all="ignore")
    def is_own_deviance(self) -> bool:
        """Say whether the family's deviance is this one, from a few trial rows."""
        y = np.array([0.3, 0.6, 9.0])
        mean = np.array([0.7, 0.2, 4.0])
        valid = y < self.allowed[1]
        quasi = self._integral(y[valid], y[valid], mean[valid]).sum()
        own = self.family.deviance(y[valid], mean[valid])
        return bool(abs(own - quasi) <= _QUADRATURE_ERROR * quasi)

    def dispersion(self, y: Array, eta: Array, prior: Array | None) -> Dispersion:
        mean = self._mean(eta)
        deviance = self.family.deviance(y, mean, 1.0 if prior is None else prior)
        pearson = total((y - mean) ** 2 / self.family.variance(mean), prior)
        return Dispersion(float(deviance), pearson)

    def _moments(self, y: Array, eta: Array, prior: Array | None) -> Moments:
        mean = self._mean(eta)
        low, high = self.allowed
        reach = np.minimum(1 + np.abs(mean), np.minimum(mean - low, high - mean))
        variance = np.maximum(self._variance(mean), LEAST_WEIGHT)
        slope = links.derivative(self._variance, mean, reach)
        deviance = total(self._integral(y, self._end_of_integral(y), mean), prior)
        return Moments(deviance, y - mean, variance, slope)

    def _end_of_integral(self, y: Array) -> Array:
        """Stop short of a response on the edge, where the integral may diverge.

        That shifts it by a constant, which is kept within a hundred times a usual row's deviance.
        """
        gaps = 10.0 ** -np.arange(1, 9)
        usual = 0.25 / self._variance(np.array([0.5]))
        end = y
        for edge, inward in zip(self.allowed, (1, -1)):
            if abs(edge) < inf:
                modest = gaps**2 <= 100 * usual * self._variance(edge + inward * gaps)
                gap = gaps[modest].min(initial=gaps[0])
                end = np.where(inward * (y - edge) <= 0, edge + inward * gap, end)
        return end

    def _mean(self, eta: Array) -> Array:
        mean = self.link.inverse(eta)
        if self.allowed == (-inf, inf):
            return mean
        return np.clip(mean, LEAST_MEAN, 1 - EPS if self.allowed == (0, 1) else inf)

    def _integral(self, y: Array, end: Array, mean: Array) -> Array:
        coordinate = _COORDINATES[self.allowed]
        first = coordinate.of_mean(mean)
        last = coordinate.of_mean(end)
        t = coordinate.to_mean((first + last) / 2 + np.outer(_NODES, (last - first) / 2))
        variance = np.reshape(self._variance(t.ravel()), t.shape)
        return _NODE_WEIGHTS @ ((y - t) * coordinate.jacobian(t) / variance) * (last - first)

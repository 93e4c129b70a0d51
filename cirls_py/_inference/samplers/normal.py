"""The standard normal distribution on intervals, accurate when they are thin or far in a tail."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ..._utils.typing import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SMALL_MASS = 1e-250
_LEAST_MASS = np.finfo(float).tiny


def draw(low: Array, high: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw once from each interval by inversion; also return the log of its probability."""
    # Mirror every interval into the left half, where the distribution function keeps its digits.
    sign = np.where(low > -high, -1.0, 1.0)
    a = np.minimum(low, -high)
    b = np.minimum(high, -low)
    share = rng.random(len(a)) + 2.0**-54
    below = 0.0 if a.max() == -np.inf else ndtr(a)
    mass = ndtr(b) - below
    x = ndtri(below + share * mass)
    log_mass = np.log(np.maximum(mass, _LEAST_MASS))
    far = np.flatnonzero(mass < _SMALL_MASS)
    if far.size:
        top = log_ndtr(b[far])
        part = np.maximum(-np.expm1(log_ndtr(a[far]) - top), _LEAST_MASS)
        x[far] = ndtri_exp(top + np.log1p((share[far] - 1) * part))
        log_mass[far] = top + np.log(part)
    return sign * np.minimum(np.maximum(x, a), b), log_mass


def log_probability(low: Array, high: Array) -> Array:
    """Return the log of the probability of each interval."""
    top = log_ndtr(np.minimum(high, -low))
    return top + np.log(np.maximum(-np.expm1(log_ndtr(np.minimum(low, -high)) - top), _LEAST_MASS))


def moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and variance on each interval.

    The closed forms cancel on thin and distant intervals. Quadrature about the mode, over the
    range where the density is within exp(-36) of its peak, does not.
    """
    mode = np.clip(0.0, low, high)
    reach = 72 / (np.sqrt(mode**2 + 72) + np.abs(mode))
    left = np.maximum(low - mode, -reach)[:, None]
    right = np.minimum(high - mode, reach)[:, None]
    offset = (left + right) / 2 + (right - left) / 2 * _NODES
    weight = _WEIGHTS * np.exp(-offset * (mode[:, None] + offset / 2))
    weight /= weight.sum(axis=1, keepdims=True)
    mean = (weight * offset).sum(axis=1)
    return mode + mean, (weight * (offset - mean[:, None]) ** 2).sum(axis=1)

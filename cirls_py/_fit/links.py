"""What the fit needs of a link beyond statsmodels: its domain, and precision in the tails."""

from math import inf
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from .._utils.typing import Array


def mean_range(link: Any) -> tuple[float, float]:
    """Return the means that the link can be applied to."""
    if isinstance(link, links.Logit | links.LogC):
        return 0.0, 1.0
    if isinstance(link, links.Power) and abs(link.power) == 1:
        return -inf, inf
    positive = isinstance(link, links.Log | links.Power | links.NegativeBinomial)
    return (0.0, inf) if positive else (-inf, inf)


def domain(link: Any, low: float, high: float) -> tuple[float, float]:
    """Return the linear predictors whose mean lies between `low` (0 or -inf) and `high`."""
    if isinstance(link, links.Power) and low == 0:
        return (0.0, high) if link.power > 0 else (1 / high, inf)
    bounded_log = isinstance(link, links.Log) and high == 1
    if bounded_log or isinstance(link, links.LogC | links.NegativeBinomial):
        return -inf, 0.0
    return -inf, inf


def mean_and_complement(link: Any, eta: Array) -> tuple[Array, Array]:
    """Return a probability and one minus it, each to full relative precision."""
    kind = type(link)
    if kind is links.Probit and link.dbn.__class__.__name__ == "norm_gen":
        return special.ndtr(eta), special.ndtr(-eta)
    if isinstance(link, links.CDFLink):
        return link.dbn.cdf(eta), link.dbn.sf(eta)
    if kind in (links.Log, links.LogLog):
        log_mean = eta if kind is links.Log else -np.exp(-eta)
        return np.exp(log_mean), -np.expm1(log_mean)
    if kind in (links.LogC, links.CLogLog):
        log_complement = eta if kind is links.LogC else -np.exp(eta)
        return -np.expm1(log_complement), np.exp(log_complement)
    mean = link.inverse(eta)
    return mean, 1 - mean


def bend(link: Any, eta: Array, slope: Array) -> Array:
    """Return the mean's second derivative by `eta`, given its first."""
    kind = type(link)
    if kind in (links.Log, links.LogC):
        return slope
    if kind is links.CLogLog:
        return -slope * np.expm1(np.minimum(eta, 700))
    if kind is links.LogLog:
        return slope * np.expm1(np.minimum(-eta, 700))
    return link.inverse_deriv2(eta)

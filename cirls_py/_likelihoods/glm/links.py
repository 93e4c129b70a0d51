"""What the fit needs of a link beyond statsmodels: its domain, and precision in the tails."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import Family, links

from ..._utils.typing import Array

# Four linear predictors in each power of ten, of either sign, at which a user's link is examined.
_SMALLEST = 1e-12
_GRID = np.r_[-np.geomspace(1e12, _SMALLEST, 97), np.geomspace(_SMALLEST, 1e12, 97)]
# The step of a five-point difference at which its truncation and rounding are both near 1e-13.
_FIVE_POINT_STEP = 1e-3
# A link's own method is used if it agrees with what `inverse` implies to this relative error.
_METHOD_ERROR = 1e-6
# The sign of a slope is read from a step of this share, if the mean changes by more than rounding.
_SIGN_STEP = 1e-6
_MEAN_ERROR = 1e-14
_BISECTIONS = 64
# exp overflows just above 709; this leaves room for sums over the rows.
_LARGEST_EXPONENT = 650.0

Interval = tuple[float, float]


class LogProbability(NamedTuple):
    """A log-probability, its derivative by the linear predictor, and minus its second."""

    value: Array
    slope: Array
    concavity: Array


class LogTails(NamedTuple):
    """The log-probability of success as a function of `eta`, and that of failure of `-eta`."""

    success: Callable[[Array], LogProbability]
    failure: Callable[[Array], LogProbability]


class LinkRange(NamedTuple):
    """A link, the means that it reaches, and their linear predictors."""

    link: links.Link
    means: Interval
    domain: Interval


def is_standard(family: Family) -> bool:
    """Tell whether the means come from one of statsmodels' own links, with nothing overridden."""
    link = family.link
    return (
        type(link).__module__ == links.__name__
        and vars(link).keys() <= {"power", "dbn", "alpha"}
        and getattr(family.fitted, "__func__", None) is Family.fitted
    )


def read_link(family: Family, low: float, high: float) -> LinkRange:
    """Return a link, the means between `low` and `high` that it reaches, and their predictors."""
    if not is_standard(family):
        custom = CustomLink(family, low, high)
        return LinkRange(custom, custom.means, custom.domain)
    link = family.link
    if isinstance(link, links.Logit | links.LogC):
        low = 0.0
        high = 1.0
    elif not (isinstance(link, links.Power) and abs(link.power) == 1):
        low = 0.0
    domain = (-inf, inf)
    if isinstance(link, links.Power) and low == 0:
        domain = (0.0, high) if link.power > 0 else (1 / high, inf)
    elif isinstance(link, links.LogC | links.NegativeBinomial) or (
        isinstance(link, links.Log) and high == 1
    ):
        domain = (-inf, 0.0)
    return LinkRange(link, (low, high), domain)


class CustomLink(links.Link):
    """A user's link, of which only the inverse is taken on trust.

    A subclass inherits its parent's formula for each method that it does not override. So the
    link itself and the inverse's derivative are used only if they agree with the inverse, and
    are otherwise found from it numerically, as the second derivative and the domain always are.
    The domain is the interval on which the inverse is monotone and its means are allowed.
    """

    @np.errstate(all="ignore")
    def __init__(self, family: Family, low: float, high: float) -> None:
        self.inverse = family.fitted
        self._given = family.link
        self._allowed = (low, high)
        means = self.inverse(_GRID)
        trends = self._trend(_GRID)
        inside = np.flatnonzero((low < means) & (means < high) & (trends != 0))
        if not inside.size:
            raise ValueError(
                f"The inverse of the link {type(family.link).__name__} gives no means that the "
                f"{type(family).__name__} family allows, which are between {low:g} and {high:g}."
            )
        # Of several branches, as of a square root, the link's own value picks one.
        guess = np.nan_to_num(np.ravel(family.link(np.array([0.75])))[0])
        centre = inside[np.abs(_GRID[inside] - guess).argmin()]
        self._sign = trends[centre]
        invalid = np.flatnonzero(~self._is_valid(_GRID))
        first = invalid[invalid < centre].max(initial=-1) + 1
        last = invalid[invalid > centre].min(initial=len(_GRID)) - 1
        self.domain = (self._edge(first, -1), self._edge(last, 1))
        self._bracket = np.where(np.isinf(self.domain), _GRID[[first, last]], self.domain)

        limits = self.inverse(np.array(self.domain))
        # Where the formula fails at an end, the mean there has either levelled out or has no limit.
        level = np.isnan(limits) & (trends[[first, last]] == 0)
        limits = np.where(level, means[[first, last]], limits)
        limits = np.where(np.isfinite(limits), limits, self._sign * np.array([-inf, inf]))
        # Equal limits mean a pole between them, as of the reciprocal.
        self.means = tuple(np.sort(limits).clip(low, high)) if np.ptp(limits) else (low, high)

        # The link's own methods are tried at the eight valid predictors nearest to 1 in size.
        eta = _GRID[inside[(first <= inside) & (inside <= last)]]
        eta = eta[np.argsort(np.abs(np.log(np.abs(eta))))[:8]]
        self._inverts = _agree(family.link(self.inverse(eta)), eta)
        self._has_slope = _agree(family.link.inverse_deriv(eta), self._slope(self.inverse, eta))

    def __call__(self, mean: Array) -> Array:
        if self._inverts:
            return self._given(mean)
        low, high = np.arcsinh(self._bracket / _SMALLEST)
        with np.errstate(all="ignore"):
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                short = self._sign * (self.inverse(_SMALLEST * np.sinh(middle)) - mean) < 0
                low = np.where(short, middle, low)
                high = np.where(short, high, middle)
        return _SMALLEST * np.sinh(low)

    def inverse_deriv(self, eta: Array) -> Array:
        if not self._has_slope:
            return self._slope(self.inverse, eta)
        slope = self._given.inverse_deriv(eta)
        return np.where(np.isnan(slope) & np.isfinite(eta), 0.0, slope)  # inf / inf in a tail

    def inverse_deriv2(self, eta: Array) -> Array:
        return self._slope(self.inverse_deriv, eta)

    def _slope(self, function: Callable[[Array], Array], eta: Array) -> Array:
        room = np.minimum(eta - self.domain[0], self.domain[1] - eta)
        return derivative(function, eta, np.minimum(1 + np.abs(eta), room))

    def _trend(self, eta: Array) -> Array:
        """Return the sign of the inverse's slope, which is 0 where it is lost in rounding."""
        mean = self.inverse(eta)
        rise = self.inverse(eta + _SIGN_STEP * np.abs(eta)) - mean
        return np.where(np.abs(rise) > _MEAN_ERROR * np.abs(mean), np.sign(rise), 0.0)

    def _is_valid(self, eta: Array) -> Array:
        mean = self.inverse(eta)
        low, high = self._allowed
        return (low <= mean) & (mean <= high) & (self._trend(eta) != -self._sign)

    def _edge(self, last: int, side: int) -> float:
        """Return where the domain ends, given the last point of the grid inside it."""
        if last + side in (-1, len(_GRID)):
            return side * inf
        good = _GRID[[last]]
        bad = _GRID[[last + side]]
        if np.isnan(self.inverse(bad)) and abs(good) > 1 and not self._trend(good):
            return side * inf  # the mean has reached its limit, and then the formula overflows
        for _ in range(_BISECTIONS):
            middle = (good + bad) / 2
            if self._is_valid(middle):
                good = middle
            else:
                bad = middle
        return float(good[0]) if abs(good) > _SMALLEST else 0.0


def derivative(function: Callable[[Array], Array], x: Array, reach: Array) -> Array:
    """Return the five-point derivative of a function that is smooth within `reach` of `x`."""
    h = _FIVE_POINT_STEP * reach
    near = function(x + h) - function(x - h)
    far = function(x + 2 * h) - function(x - 2 * h)
    return (8 * near - far) / (12 * h)


def _agree(first: Array, second: Array) -> bool:
    return bool(
        np.allclose(first, second, _METHOD_ERROR, _METHOD_ERROR * np.median(np.abs(second)))
    )


def mean_and_complement(link: links.Link, eta: Array) -> tuple[Array, Array]:
    """Return a probability and one minus it, each to full relative precision."""
    if isinstance(link, links.CDFLink):
        return link.dbn.cdf(eta), link.dbn.sf(eta)
    if isinstance(link, links.Log):
        return np.exp(eta), -np.expm1(eta)
    if isinstance(link, links.LogC):
        return -np.expm1(eta), np.exp(eta)
    mean = link.inverse(eta)
    return mean, 1 - mean


def log_tails(link: links.Link) -> LogTails | None:
    """Return a link's two log-probabilities, if both are concave."""
    if type(link) is links.Probit and type(link.dbn) is type(stats.norm):
        return LogTails(_log_normal, _log_normal)
    pairs = {
        links.CLogLog: LogTails(_log_cloglog, _log_loglog),
        links.LogLog: LogTails(_log_loglog, _log_cloglog),
        links.Log: LogTails(_log_exponential, _log_complement),
    }
    return pairs.get(type(link))


def _log_exponential(eta: Array) -> LogProbability:
    return LogProbability(eta, np.ones(len(eta)), np.zeros(len(eta)))


def _log_complement(eta: Array) -> LogProbability:
    slope = 1 / np.expm1(eta)
    return LogProbability(np.log(-np.expm1(-eta)), slope, slope * (1 + slope))


def _log_normal(eta: Array) -> LogProbability:
    slope = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    # Far to the left the sum cancels, and the curvature is 1 to eight digits.
    concavity = np.where(eta < -1e4, 1.0, slope * (slope + eta))
    return LogProbability(special.log_ndtr(eta), slope, concavity)


def _log_loglog(eta: Array) -> LogProbability:
    hazard = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
    return LogProbability(-hazard, hazard, hazard)


def _log_cloglog(eta: Array) -> LogProbability:
    hazard = np.exp(np.minimum(eta, _LARGEST_EXPONENT))
    for_small = eta + np.log(special.exprel(-np.minimum(hazard, 1)))
    for_large = np.log1p(-np.exp(-np.maximum(hazard, 1)))
    slope = 1 / special.exprel(hazard)
    # For a small hazard the sum cancels, and the first term of its series has eight digits.
    concavity = slope * np.where(hazard < 1e-8, hazard / 2, slope + hazard - 1)
    return LogProbability(np.where(eta < 0, for_small, for_large), slope, concavity)


def second_derivative(link: links.Link, eta: Array, slope: Array) -> Array:
    """Return the mean's second derivative by `eta`, given its first."""
    kind = type(link)
    if kind in (links.Log, links.LogC):
        return slope
    if kind is links.CLogLog:
        return -slope * np.expm1(np.minimum(eta, _LARGEST_EXPONENT))
    if kind is links.LogLog:
        return slope * np.expm1(np.minimum(-eta, _LARGEST_EXPONENT))
    return link.inverse_deriv2(eta)

"""The negative binomial family whose dispersion is estimated, and that estimate for given means."""

from __future__ import annotations

import copy
from math import exp, inf, log
from typing import Any, NoReturn

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from ..._fit.likelihood import Likelihood, valid_predictor
from ..._utils.typing import Array
from .family import FamilyDerivatives, total
from .source import Observations, add

# Above this size, 1 / alpha, differences of log-gamma functions cancel, while the first term of
# Stirling's series is already good to 1e-14.
_STIRLING = 1e4
# The likelihood can have a local maximum at 0, so the search starts from the best of these.
_STARTS = 10.0 ** np.arange(-5, 3)
_LEAST_ALPHA, _GREATEST_ALPHA = 1e-12, 1e8
# In log(alpha): the step of a finite difference, the longest Newton step, and one so short that
# the error after it, about its square, is negligible.
_DIFFERENCE, _LONGEST_STEP, _LAST_STEP = 1e-5, 2.0, 1e-4
_MOST_STEPS = 50


class NegativeBinomial(families.NegativeBinomial):
    """The negative binomial family, with `alpha` estimated together with the coefficients.

    The variance is ``mu + alpha * mu**2``. The estimate is the result's ``family.alpha``, which
    is 0, for the Poisson fit, if the data show no overdispersion.

    Parameters
    ----------
    link : statsmodels link, optional
        By default the logarithm.

    Examples
    --------
    >>> import cirls_py as cirls
    >>> results = cirls.glm("y ~ 1", {"y": [0, 1, 2, 9, 0, 14]}, family=NegativeBinomial()).fit()
    >>> round(results.family.alpha, 2)
    2.1
    """

    __module__ = "cirls_py"  # saved results name the class by its public path

    def __init__(self, link: Any = None) -> None:
        # The parent's constructor would set an alpha.
        families.Family.__init__(self, families.links.Log() if link is None else link, _unestimated)
        self.alpha: Any = None

    def _at(self, alpha: float) -> NegativeBinomial:
        other = copy.copy(self)
        other.alpha, other.variance = alpha, families.varfuncs.NegativeBinomial(alpha)
        return other

    def _resid_dev(self, endog: Array, mu: Array) -> Array:
        alpha, gap = self._known_alpha(), endog - mu
        rest = (endog + 1 / alpha) * np.log1p(alpha * gap / (1 + alpha * mu)) if alpha else gap
        return 2 * (special.rel_entr(endog, mu) - rest)

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return each row's log-likelihood, accurately however small `alpha` is."""
        poisson = special.xlogy(endog, mu) - mu - special.gammaln(endog + 1)
        return (poisson + _over_poisson(endog, mu, self._known_alpha())) * var_weights / scale

    def get_distribution(self, mu: Array, scale: float = 1.0, var_weights: Any = 1.0) -> Any:
        """Return SciPy's frozen distribution of the response."""
        return super().get_distribution(mu) if self._known_alpha() else stats.poisson(mu)

    def _known_alpha(self) -> float:
        return _unestimated() if self.alpha is None else self.alpha


def _unestimated(*args: Any) -> NoReturn:
    raise ValueError(
        "This family has no alpha until cirls-py's fit() has estimated it. Use that result's "
        "family, or fix alpha with sm.families.NegativeBinomial(alpha=...)."
    )


def best_alpha(likelihood: Likelihood, params: Array, alpha: float) -> float:
    """Maximise the likelihood at these coefficients by Newton's method, from `alpha` if not 0."""
    state = likelihood.derivatives, likelihood.typical, params
    if not alpha:
        gains, excess, squares, events = likelihood.source.reduce(_first_look, add, *state)
        if not events:  # an infinite alpha would explain them as well as a mean of zero
            return 0.0
        # Otherwise the moment estimate, which has the sign of the score at 0.
        alpha = _STARTS[gains.argmax()] if gains.max() > 0 else excess / squares
    low, high = -inf, inf
    for _ in range(_MOST_STEPS):
        if not _LEAST_ALPHA < alpha < _GREATEST_ALPHA:
            return _GREATEST_ALPHA if alpha > 1 else 0.0
        score, beside = likelihood.source.reduce(_scores, add, *state, alpha)
        here, bend = log(alpha), (beside - score) / _DIFFERENCE
        low, high = (here, high) if score > 0 else (low, here)
        step = np.clip(-score / bend if bend < 0 else np.sign(score), -_LONGEST_STEP, _LONGEST_STEP)
        alpha = exp(here + step if low <= here + step <= high else (low + high) / 2)
        if abs(step) < _LAST_STEP:
            break
    return alpha


def _over_poisson(y: Array, mean: Array, alpha: float) -> Array:
    """Return the log-likelihood less Poisson's."""
    if not alpha:
        return np.zeros_like(mean)
    size = 1 / alpha
    if size < _STIRLING:
        rising = special.gammaln(y + size) - special.gammaln(size) - y * log(size)
    else:
        rising = (y + size - 0.5) * np.log1p(y / size) - y - y / (12 * size * (y + size))
    return rising - (y + size) * np.log1p(mean / size) + mean


def _score(y: Array, mean: Array, alpha: float) -> Array:
    """Return the derivative of the log-likelihood by log(alpha)."""
    size = 1 / alpha
    if size < _STIRLING:
        rest = special.digamma(y + size) - special.digamma(size) - np.log1p(y / size)
    else:
        rest = y / (size * (y + size)) * (1 / 2 + (1 / size + 1 / (y + size)) / 12)
    gap = (y - mean) / (mean + size)
    return -size * (rest + np.log1p(gap) - gap)


def _means(rows: Observations, derivatives: FamilyDerivatives, *args: Any) -> Array:
    return derivatives.link.inverse(valid_predictor(rows, derivatives, *args))


def _first_look(rows: Observations, *state: Any) -> tuple[Any, ...]:
    y, mean = rows.endog, _means(rows, *state)
    gains = np.array([total(_over_poisson(y, mean, alpha), rows.prior) for alpha in _STARTS])
    return gains, *(total(x, rows.prior) for x in ((y - mean) ** 2 - y, mean * mean, y))


def _scores(rows: Observations, *state: Any) -> tuple[float, ...]:
    mean, alphas = _means(rows, *state[:-1]), (state[-1], state[-1] * exp(_DIFFERENCE))
    return tuple(total(_score(rows.endog, mean, alpha), rows.prior) for alpha in alphas)

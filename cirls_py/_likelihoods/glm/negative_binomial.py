"""The negative binomial family whose dispersion is estimated, and that estimate for given means."""

from __future__ import annotations

import copy
import operator
from math import exp, inf, log
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from ..._utils.typing import Array
from ..protocol import Curvature
from .derivatives import total
from .family import EstimatedFamily
from .likelihood import GLMLikelihood
from .rows import RowModel
from .source import Observations, add

# Above this size, 1 / alpha, differences of log-gamma functions cancel, while the first term of
# Stirling's series is already good to 1e-14.
_STIRLING = 1e4
# The likelihood can have a local maximum at 0, so the search starts from the best of these.
_STARTS = 10.0 ** np.arange(-5, 3)
_LEAST_ALPHA = 1e-12
_GREATEST_ALPHA = 1e8
# In log(alpha): the step of a finite difference, and the longest Newton step.
_LOG_ALPHA_STEP = 1e-5
_LONGEST_STEP = 2.0
# The error after a step this short, about its square, is negligible.
_LAST_ALPHA_STEP = 1e-4
_MOST_STEPS = 50


class NegativeBinomial(EstimatedFamily, families.NegativeBinomial):
    """The negative binomial family, with `alpha` estimated together with the coefficients.

    The variance is ``mu + alpha * mu**2``. The estimate is the result's ``family.alpha``, which
    is 0, for the Poisson fit, if the data show no overdispersion. It is by maximum likelihood,
    or under a penalty by restricted maximum likelihood.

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
    _parameter_name = "alpha"

    def __init__(self, link: Any = None) -> None:
        # The parent's constructor would set an alpha.
        families.Family.__init__(self, families.links.Log() if link is None else link, _unestimated)
        self.alpha: float | None = None

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return each row's log-likelihood, accurately however small `alpha` is."""
        poisson = special.xlogy(endog, mu) - mu - special.gammaln(endog + 1)
        return (poisson + _over_poisson(endog, mu, self._known_alpha())) * var_weights / scale

    def get_distribution(self, mu: Array, scale: float = 1.0, var_weights: Any = 1.0) -> Any:
        """Return SciPy's frozen distribution of the response."""
        return super().get_distribution(mu) if self._known_alpha() else stats.poisson(mu)

    def _resid_dev(self, endog: Array, mu: Array) -> Array:
        alpha = self._known_alpha()
        rest = endog - mu
        if alpha:
            rest = (endog + 1 / alpha) * np.log1p(alpha * rest / (1 + alpha * mu))
        return 2 * (special.rel_entr(endog, mu) - rest)

    def _known_alpha(self) -> float:
        return _unestimated() if self.alpha is None else self.alpha

    def _parameter_or_first(self) -> float:
        return self.alpha or 0.0

    def _at(self, value: float | None) -> NegativeBinomial:
        other = copy.copy(self)
        other.alpha = value
        other.variance = (
            _unestimated if value is None else families.varfuncs.NegativeBinomial(value)
        )
        return other

    def _simplest(self) -> families.Family:
        return self if self.alpha else families.Poisson(self.link, check_link=False)

    def _diagnostics(self) -> list[str]:
        if self.alpha:
            return []
        return ["The data show no overdispersion, so alpha is 0 and this is the Poisson fit."]

    def _best_parameter(
        self, likelihood: GLMLikelihood, params: Array, covariance: Array | None
    ) -> float:
        alpha = self._known_alpha()
        adjustment = _Adjustment()
        if covariance is not None:
            adjustment = _Adjustment.at(likelihood, params, covariance, alpha)
        return _maximise(likelihood, params, alpha, adjustment)


def weighted_rate_warnings(family: families.Family, y: Array, var_weights: Array) -> list[str]:
    """Warn of rates that are weighted by their exposure, in place of counts.

    The count then has the variance ``mean + alpha / exposure * mean**2``, which is another model.
    """
    if not isinstance(family, NegativeBinomial) or np.all(var_weights == 1):
        return []
    if np.allclose(y, np.round(y)):
        return []
    return [
        "The response is not a count and has weights, like a rate weighted by its exposure. Under "
        "the negative binomial that gives a wrong alpha and wrong intervals. Fit the counts, with "
        "exposure= in place of the weights."
    ]


def _unestimated(*args: object) -> NoReturn:
    raise ValueError(
        "This family has no alpha until cirls-py's fit() has estimated it. Use that result's "
        "family, or fix alpha with sm.families.NegativeBinomial(alpha=...)."
    )


class _Adjustment(NamedTuple):
    """The term ``-log det(H + S) / 2`` of Laplace's approximation, as a function of alpha.

    Each row's weight in H is proportional to ``1 / (1 + alpha * mean)``. So the term is about
    ``df / 2 * log(1 + alpha * mean)`` for the fit's degrees of freedom and one mean, which is
    chosen to make the slope exact at the present alpha (Cox and Reid 1987; Wood 2011).
    """

    df: float = 0.0
    mean: float = 0.0

    @classmethod
    def at(
        cls, likelihood: GLMLikelihood, params: Array, covariance: Array, alpha: float
    ) -> _Adjustment:
        information = likelihood.expand(params, Curvature.GRAM).information
        assert information is not None
        df = float(np.vdot(covariance, information))
        if not df > 0:
            return cls()
        passed = likelihood.row_model, params, alpha
        decline = likelihood.source.reduce(_decline_of_information, operator.add, *passed)
        rate = float(np.vdot(covariance, decline)) / df
        return cls(df, rate / max(1 - alpha * rate, 1 / _GREATEST_ALPHA))

    def value(self, alpha: Array) -> Array:
        return self.df / 2 * np.log1p(alpha * self.mean)

    def score(self, alpha: Array) -> Array:
        """Return the derivative by log(alpha)."""
        return self.df / 2 * alpha * self.mean / (1 + alpha * self.mean)


def _maximise(
    likelihood: GLMLikelihood, params: Array, alpha: float, adjustment: _Adjustment
) -> float:
    """Maximise at these coefficients by Newton's method, from `alpha` if that is not 0."""
    source = likelihood.source
    if not alpha:
        survey = source.reduce(_survey, add, likelihood.row_model, params)
        if not survey.events:  # an infinite alpha would explain them as well as a mean of zero
            return 0.0
        gains = survey.gains + adjustment.value(_STARTS)
        # The moment estimate has the sign of the score at 0.
        moment_estimate = (survey.excess + adjustment.df * adjustment.mean) / survey.squares
        alpha = _STARTS[gains.argmax()] if gains.max() > 0 else moment_estimate
    low = -inf
    high = inf
    for _ in range(_MOST_STEPS):
        if not _LEAST_ALPHA < alpha < _GREATEST_ALPHA:
            return _GREATEST_ALPHA if alpha > 1 else 0.0
        alphas = np.array([alpha, alpha * exp(_LOG_ALPHA_STEP)])
        scores = source.reduce(_scores, operator.add, likelihood.row_model, params, alphas)
        score, beside = scores + adjustment.score(alphas)
        second_derivative = (beside - score) / _LOG_ALPHA_STEP
        here = log(alpha)
        if score > 0:
            low = here
        else:
            high = here
        step = -score / second_derivative if second_derivative < 0 else np.sign(score)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        alpha = exp(here + step if low <= here + step <= high else (low + high) / 2)
        if abs(step) < _LAST_ALPHA_STEP:
            break
    return alpha


def _over_poisson(y: Array, mean: Array, alpha: float) -> Array:
    """Return the log-likelihood less Poisson's."""
    if not alpha:
        return np.zeros_like(mean)
    size = 1 / alpha
    if size < _STIRLING:
        log_rising = special.gammaln(y + size) - special.gammaln(size) - y * log(size)
    else:
        log_rising = (y + size - 0.5) * np.log1p(y / size) - y - y / (12 * size * (y + size))
    return log_rising - (y + size) * np.log1p(mean / size) + mean


def _score(y: Array, mean: Array, alpha: float) -> Array:
    """Return the derivative of the log-likelihood by log(alpha)."""
    size = 1 / alpha
    if size < _STIRLING:
        rest = special.digamma(y + size) - special.digamma(size) - np.log1p(y / size)
    else:
        rest = y / (size * (y + size)) * (1 / 2 + (1 / size + 1 / (y + size)) / 12)
    gap = (y - mean) / (mean + size)
    return -size * (rest + np.log1p(gap) - gap)


class _Survey(NamedTuple):
    """Each start's gain over Poisson, the moment estimate's two sums, and the events."""

    gains: Array
    excess: float
    squares: float
    events: float


def _survey(rows: Observations, model: RowModel, params: Array) -> _Survey:
    y = rows.endog
    mean = model.mean(rows, params)
    gains = np.array([total(_over_poisson(y, mean, alpha), rows.prior) for alpha in _STARTS])
    excess = total((y - mean) ** 2 - y, rows.prior)
    return _Survey(gains, excess, total(mean * mean, rows.prior), total(y, rows.prior))


def _scores(rows: Observations, model: RowModel, params: Array, alphas: Array) -> Array:
    mean = model.mean(rows, params)
    return np.array([total(_score(rows.endog, mean, alpha), rows.prior) for alpha in alphas])


@np.errstate(all="ignore")
def _decline_of_information(
    rows: Observations, model: RowModel, params: Array, alpha: float
) -> Array:
    """Return minus the derivative of the expected information by alpha."""
    eta = model.predictor(rows, params)
    mean = model.derivatives.link.inverse(eta)
    weight = rows.weighted(model.derivatives.expected(rows.endog, eta).weight)
    return rows.design.gram(weight * mean / (1 + alpha * mean))

"""The Tweedie family whose power is estimated, and that estimate for given means."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from functools import partial
from math import exp, log
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import optimize
from statsmodels.genmod import families

from ..._utils.linalg import EPS
from ..._utils.typing import Array
from ..protocol import Curvature
from .compound_poisson import log_density
from .derivatives import LEAST_MEAN
from .family import EstimatedFamily
from .likelihood import GLMLikelihood
from .rows import RowModel
from .source import Observations

# The density has spikes at a power of 1, and no zeros at 2. These limits are mgcv's.
_LEAST_POWER = 1.01
_GREATEST_POWER = 1.99
_FIRST_POWER = 1.5
# The search cannot resolve a smaller change in the power.
_POWER_TOLERANCE = 1e-6
# It keeps the log of the dispersion within this distance of the saddlepoint estimate.
_DISPERSION_REACH = 10.0


class Tweedie(EstimatedFamily, families.Tweedie):
    """Tweedie's family, with `var_power` estimated together with the coefficients.

    The variance is ``scale * mu**var_power / var_weights``, for a response that is positive or
    exactly zero, such as a pure premium. The estimate is the result's ``family.var_power``,
    between 1.01 and 1.99. It is by maximum likelihood, or under a penalty by restricted maximum
    likelihood.

    Parameters
    ----------
    link : statsmodels link, optional
        By default the logarithm.

    Examples
    --------
    >>> import cirls_py as cirls
    >>> data = {"y": [0, 1.2, 0.3, 9.1, 0, 14.6, 2.5, 0]}
    >>> round(cirls.glm("y ~ 1", data, family=Tweedie()).fit().family.var_power, 2)
    1.58
    """

    __module__ = "cirls_py"  # saved results name the class by its public path
    _parameter_name = "var_power"

    def __init__(self, link: Any = None) -> None:
        # The parent's constructor would set a power.
        families.Family.__init__(self, families.links.Log() if link is None else link, _unestimated)
        self.var_power: float | None = None
        self.eql = False

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return each row's log-likelihood, which stays finite however near 1 the power is."""
        y, mean, dispersion = np.broadcast_arrays(np.atleast_1d(endog), mu, scale / var_weights)
        if not (dispersion > 0).all():
            return np.full(len(y), np.nan)
        return log_density(y, np.maximum(mean, LEAST_MEAN), self._known_power(), dispersion).value

    def _resid_dev(self, endog: Array, mu: Array) -> Array:
        self._known_power()
        return super()._resid_dev(endog, mu)

    def _known_power(self) -> float:
        return _unestimated() if self.var_power is None else self.var_power

    def _parameter_or_first(self) -> float:
        return self.var_power or _FIRST_POWER

    def _at(self, value: float | None) -> Tweedie:
        other = copy.copy(self)
        if value is None:
            other.var_power = None
            other.variance = _unestimated
        else:
            other.var_power = min(max(value, _LEAST_POWER), _GREATEST_POWER)
            other.variance = families.varfuncs.Power(other.var_power)
        return other

    def _diagnostics(self) -> list[str]:
        if self.var_power == _LEAST_POWER:
            return [
                f"var_power is at its lower limit of {_LEAST_POWER}: the response behaves like a "
                "multiple of a count. Consider Poisson with scale='X2', or NegativeBinomial."
            ]
        if self.var_power == _GREATEST_POWER:
            return [
                f"var_power is at its upper limit of {_GREATEST_POWER}. For a response with no "
                "zeros, consider Gamma or InverseGaussian."
            ]
        return []

    def _best_parameter(
        self, likelihood: GLMLikelihood, params: Array, covariance: Array | None
    ) -> float:
        def add_up(function: Callable[[_Fitted], Array]) -> Array:
            passed = likelihood.row_model, params, function
            return likelihood.source.reduce(_on_fitted, operator.add, *passed)

        adjustment = _Adjustment()
        if covariance is not None:
            adjustment = _Adjustment.at(likelihood, params, covariance)
        return _maximise(add_up, self._known_power(), adjustment)


def _unestimated(*args: object) -> NoReturn:
    raise ValueError(
        "This family has no var_power until cirls-py's fit() has estimated it. Use that result's "
        "family, or fix the power with sm.families.Tweedie(var_power=...)."
    )


class _Fitted(NamedTuple):
    """Responses and their means. A row occurs `frequency` times, and `weight` is its precision."""

    y: Array
    mean: Array
    frequency: Array
    weight: Array


class _Adjustment(NamedTuple):
    """The slopes of ``-log det(H / dispersion + S) / 2``, a term of Laplace's approximation.

    Each row's weight in H is proportional to ``mean**-power``. The term is taken as linear.
    """

    by_power: float = 0.0
    by_log_dispersion: float = 0.0

    @classmethod
    def at(cls, likelihood: GLMLikelihood, params: Array, covariance: Array) -> _Adjustment:
        information = likelihood.expand(params, Curvature.GRAM).information
        assert information is not None
        passed = likelihood.row_model, params
        decline = likelihood.source.reduce(_decline_of_information, operator.add, *passed)
        return cls(np.vdot(covariance, decline) / 2, np.vdot(covariance, information) / 2)


def _maximise(
    add_up: Callable[[Callable[[_Fitted], Array]], Array], power: float, adjustment: _Adjustment
) -> float:
    """Maximise over the power and the dispersion, from `power`; `add_up` sums over the rows."""
    positives, log_total, deviance, size = add_up(partial(_survey, power=power))
    if not (positives and deviance > EPS * size):
        return power
    # In units of a typical positive response, the two parameters are nearly uncorrelated.
    log_unit = log_total / positives
    first_log_dispersion = log(deviance / positives)

    def loss(point: Array) -> tuple[float, Array]:
        change = point[0] - power
        log_change = point[1] - log_unit * change
        dispersion = exp(first_log_dispersion + log_change)
        totals = add_up(partial(_log_likelihood, power=point[0], dispersion=dispersion))
        value = totals[0] + np.dot(adjustment, [change, log_change])
        by_power, by_log_dispersion = totals[1:] + adjustment
        gradient = np.array([by_power - log_unit * by_log_dispersion, by_log_dispersion])
        # The search's first step is the gradient, so the curvature is brought to about 1.
        divisor = -20 * positives
        return value / divisor, gradient / divisor

    bounds = [(_LEAST_POWER, _GREATEST_POWER), (-_DISPERSION_REACH, _DISPERSION_REACH)]
    options = {"ftol": 1e-15, "gtol": 1e-9}
    found = optimize.minimize(loss, [power, 0.0], jac=True, bounds=bounds, options=options)
    best = float(found.x[0])
    return power if abs(best - power) < _POWER_TOLERANCE else best


def _on_fitted(
    rows: Observations, model: RowModel, params: Array, function: Callable[[_Fitted], Array]
) -> Array:
    ones = np.ones(len(rows.endog))
    frequency = ones if rows.frequency is None else rows.frequency
    mean = np.maximum(model.mean(rows, params), LEAST_MEAN)
    return function(_Fitted(rows.endog, mean, frequency, rows.weighted(ones) / frequency))


def _survey(rows: _Fitted, power: float) -> Array:
    """Return the positive responses' count and total logarithm, the deviance, and its size."""
    positive = rows.y > 0
    counts = rows.frequency[positive]
    prior = rows.frequency * rows.weight
    deviance = families.Tweedie(var_power=power).deviance(rows.y, rows.mean, prior)
    size = prior @ rows.y ** (2 - power) / ((power - 1) * (2 - power))
    return np.array([counts.sum(), counts @ np.log(rows.y[positive]), deviance, size])


def _log_likelihood(rows: _Fitted, power: float, dispersion: float) -> Array:
    return (
        np.array(log_density(rows.y, rows.mean, power, dispersion / rows.weight)) @ rows.frequency
    )


@np.errstate(all="ignore")
def _decline_of_information(rows: Observations, model: RowModel, params: Array) -> Array:
    """Return minus the derivative of the expected information by the power."""
    eta = model.predictor(rows, params)
    mean = np.maximum(model.derivatives.link.inverse(eta), LEAST_MEAN)
    weight = rows.weighted(model.derivatives.expected(rows.endog, eta).weight)
    return rows.design.gram(weight * np.log(mean))


def power_at_means(
    y: Array, mean: Array, frequency: Array, weight: Array, df_resid: float, low: float, high: float
) -> float:
    """Estimate the power between `low` and `high`, as `estimate_tweedie_power` describes."""
    if not (mean.shape == y.shape and np.all((mean > 0) & (mean < np.inf) | (frequency == 0))):
        raise ValueError(f"mu must hold a positive fitted mean for each of the {len(y)} rows.")
    if not low < high:
        raise ValueError(f"low must be less than high, but they are {low!r} and {high!r}.")
    rows = _Fitted._make(part[frequency > 0] for part in (y, mean, frequency, weight))

    def pearson_equation(power: float) -> float:
        squares = rows.weight * (rows.y - rows.mean) ** 2 / rows.mean**power
        scale = rows.frequency @ squares / df_resid
        return rows.frequency @ ((squares / scale - 1) * np.log(rows.mean))

    has_root = pearson_equation(low) * pearson_equation(high) <= 0
    has_zeros = rows.y.min() == 0 < rows.y.max()
    if has_zeros and (not has_root or np.any(rows.weight != 1)):
        power = _maximise(lambda function: function(rows), _FIRST_POWER, _Adjustment())
        if low <= power <= high:
            return power
    elif has_root:
        return optimize.brentq(pearson_equation, low, high)
    raise ValueError(
        f"These data and means give no power between {low:g} and {high:g}. Widen low and high, or "
        "fit with family=cirls.Tweedie(), which estimates a power between 1 and 2."
    )

"""Tweedie's density for a power between 1 and 2, with its derivatives.

The response is the sum of a Poisson number of gamma variables. A zero has the probability of no
events, and any other value a series over the number of events (Dunn and Smyth 2005).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils.typing import Array

# The series is summed this many standard deviations, and a few terms, either side of its mode.
_DEVIATIONS = 8
_SPARE_TERMS = 6
# The terms are smooth in the number of events, so two to a standard deviation give the sum to
# 1e-14, as in the trapezoidal rule. The cost then has a limit, however many events there are.
_TERMS_PER_DEVIATION = 2
_ROWS_AT_ONCE = 4096


class LogDensity(NamedTuple):
    """Each row's log-density, and its derivatives by the power and by the log of the dispersion."""

    value: Array
    by_power: Array
    by_log_dispersion: Array


def log_density(y: Array, mean: Array, power: float, dispersion: Array) -> LogDensity:
    """Evaluate the density with the variance ``dispersion * mean**power``, on equal vectors."""
    log_mean = np.log(mean)
    rate = np.exp((2 - power) * log_mean) / (dispersion * (2 - power))
    value = -rate
    by_power = rate * (log_mean - 1 / (2 - power))
    by_log_dispersion = rate

    positive = np.flatnonzero(y > 0)
    for first in range(0, len(positive), _ROWS_AT_ONCE):
        rows = positive[first : first + _ROWS_AT_ONCE]
        part = _positive_part(y[rows], log_mean[rows], power, dispersion[rows])
        value[rows] += part.value
        by_power[rows] += part.by_power
        by_log_dispersion[rows] += part.by_log_dispersion
    return LogDensity(value, by_power, by_log_dispersion)


def _positive_part(y: Array, log_mean: Array, power: float, dispersion: Array) -> LogDensity:
    """Return the log-density of positive values, less the log-probability of a zero."""
    shape = (2 - power) / (power - 1)
    shape_slope = -1 / (power - 1) ** 2
    log_size = np.log(y / (dispersion * (power - 1)))
    # The response in units of the gamma variables' scale.
    scaled = np.exp(log_size - (power - 1) * log_mean)
    log_base = shape * log_size - np.log(dispersion * (2 - power))
    log_base_slope = shape_slope * log_size - shape / (power - 1) + 1 / (2 - power)

    series = _series(log_base, shape)
    by_power = series.events * log_base_slope - series.digamma * shape_slope
    return LogDensity(
        value=series.log_sum - scaled - np.log(y),
        by_power=by_power + scaled * (log_mean + 1 / (power - 1)),
        by_log_dispersion=scaled - (1 + shape) * series.events,
    )


class _Series(NamedTuple):
    """The log of the sum, and the means of j and ``j * digamma(shape * j)`` over its terms."""

    log_sum: Array
    events: Array
    digamma: Array


def _series(log_base: Array, shape: float) -> _Series:
    """Sum ``base**j / (j! * gamma(shape * j))`` over j from 1."""
    mode = np.exp((log_base - shape * np.log(shape)) / (1 + shape))
    # Rows with the same mode share their gamma functions.
    modes, group = np.unique(np.ceil(mode), return_inverse=True)
    deviation = np.sqrt(modes / (1 + shape))
    stride = np.maximum(np.floor(deviation / _TERMS_PER_DEVIATION), 1)
    reach = int(_DEVIATIONS * np.max(deviation / stride)) + _SPARE_TERMS
    below = min(reach, int(modes[-1]) - 1)
    lowest = np.maximum(modes - below * stride, 1)
    events = lowest[:, None] + stride[:, None] * np.arange(below + reach + 1)
    log_divisor = special.gammaln(events + 1) + special.gammaln(shape * events)
    digamma = events * special.digamma(shape * events)

    events = events[group]
    log_terms = events * log_base[:, None] - log_divisor[group]
    largest = log_terms.max(axis=1)
    terms = np.exp(log_terms - largest[:, None])
    total = terms.sum(axis=1)
    return _Series(
        log_sum=largest + np.log(total * stride[group]),
        events=np.einsum("ij,ij->i", terms, events) / total,
        digamma=np.einsum("ij,ij->i", terms, digamma[group]) / total,
    )

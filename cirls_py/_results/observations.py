"""Intervals for new observations: quantiles of the response, mixed over its uncertain mean.

On each side of its estimate, a transformed mean is taken as the normal that has its confidence
limit there, so the constraints narrow these intervals too. For a linear model without constraints
they are the classical ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root
from statsmodels.genmod.families import Family

from .._design.matrix import runs
from .._inference.intervals.reference import Reference
from .._likelihoods.glm.distributions import Distribution, Transformation, distribution_of
from .._likelihoods.glm.family import derivatives_of
from .._utils.errors import warn
from .._utils.progress import progress
from .._utils.typing import Array
from .._validation.numbers import as_finite

# The mixture is a sum over a grid of normal deviates. Its step is halved, up to so many times,
# until it moves the mean by less than this many of the response's standard deviations.
_GRID_REACH = 6.0
_GRID_STEP = 0.5
_MOST_HALVINGS = 5
_LARGEST_MOVE = 0.7
_NUMBERS_AT_ONCE = 2**17
# Means stay within these sizes, at which their variances are still finite and positive.
_LEAST_PREDICTED_MEAN = 1e-50
_GREATEST_MEAN = 1e50
_TOLERANCES = {"xrtol": 1e-13, "fatol": 1e-12}
# A limit that is this little above a whole count is that count.
_WHOLE_COUNT = 1e-9


@dataclass(frozen=True, eq=False)
class Noise:
    """How observations vary about their means. Saved predictions hold these fields.

    Attributes
    ----------
    df : float or None
        The degrees of freedom of the `scale`, if it was estimated.
    weights : ndarray, float or None
        Each row's variance weight times its trials; None if these are needed but not known.
    """

    family: Family
    scale: float
    df: float | None
    weights: Array | float | None

    @np.errstate(all="ignore")
    def intervals(
        self, means: Array, limits: Array, alpha: float, use_t: bool, weights: Any
    ) -> Array:
        """Return the intervals, given the estimated means and their confidence `limits`."""
        distribution = distribution_of(self.family)
        weights = self._checked_weights(weights, len(means))
        if self.scale == 0:
            return np.column_stack([means, means])
        derivatives = derivatives_of(self.family)
        link = Transformation(derivatives.link, derivatives.link.inverse, derivatives.domain)
        transformation = distribution.stabiliser or link

        def transformed(values: Array) -> Array:
            return transformation.forward(np.clip(values, distribution.low, distribution.high))

        # Student's t in place of the normal, as a factor on the standard deviations.
        deviate = Reference().quantile(alpha)
        inflation = Reference(self.df).quantile(alpha) / deviate
        centres = transformed(means)
        deviations = np.abs(np.sort(transformed(limits)) - centres[:, None]) / deviate
        if not use_t:  # otherwise the limits have it already
            deviations *= inflation

        table = np.column_stack([centres, deviations, self.scale * inflation**2 / weights])
        known = ~np.isnan(table).any(axis=1)
        distinct, places = np.unique(table[known], axis=0, return_inverse=True)
        mixtures = _Mixtures(self.family, distribution, transformation, *distinct.T)
        found = np.full(limits.shape, np.nan)
        found[known] = mixtures.quantiles(alpha)[places.ravel()]
        return found

    def _checked_weights(self, given: Any, count: int) -> Array:
        if given is None and self.weights is None:
            warn(
                "The model has var_weights or trials, but these intervals are for a weight of 1, "
                "or one trial. Give the new rows' own with conf_int(obs=True, weights=...)."
            )
            given = 1.0
        weights = as_finite(self.weights if given is None else given, "weights").ravel()
        if weights.size not in (1, count) or (weights <= 0).any():
            raise ValueError(
                f"weights must be one positive number, or one for each of {count} rows."
            )
        return np.broadcast_to(weights, count)


@dataclass(eq=False)
class _Mixtures:
    """For each row: a transformed mean, its deviations `below` and `above`, and a dispersion."""

    family: Family
    distribution: Distribution
    transformation: Transformation
    centre: Array
    below: Array
    above: Array
    dispersion: Array

    def quantiles(self, alpha: float) -> Array:
        halvings = self._halvings()
        limits = np.empty((len(halvings), 2))
        with progress(len(limits), "Intervals for observations", "row") as bar:
            for times in np.unique(halvings):
                step = _GRID_STEP / 2**times
                deviates = np.arange(step / 2 - _GRID_REACH, _GRID_REACH, step)
                rows = np.flatnonzero(halvings == times)
                for some in runs(len(rows), _NUMBERS_AT_ONCE // len(deviates)):
                    for side, probability in enumerate((alpha / 2, 1 - alpha / 2)):
                        limits[rows[some], side] = self._quantile(rows[some], deviates, probability)
                    bar.update(len(rows[some]))
        return np.where(np.abs(limits) >= np.sqrt(_GREATEST_MEAN), limits * np.inf, limits)

    def _means(self, rows: Array, deviates: Array) -> Array:
        deviations = np.where(deviates < 0, self.below[rows, None], self.above[rows, None])
        values = np.clip(
            self.centre[rows, None] + deviates * deviations, *self.transformation.values
        )
        # Some links have no mean at an infinite predictor.
        means = self.transformation.inverse(np.nan_to_num(values))
        low = _LEAST_PREDICTED_MEAN if self.distribution.low == 0 else -_GREATEST_MEAN
        return np.clip(means, low, min(self.distribution.high, _GREATEST_MEAN))

    def _halvings(self) -> Array:
        means = self._means(np.arange(len(self.centre)), np.array([-1.0, 1.0]))
        noise = np.sqrt(self.dispersion * self.family.variance(means).max(axis=1))
        move = np.abs(means[:, 1] - means[:, 0]) / 2 * _GRID_STEP / noise
        return (
            np.ceil(np.log2(np.nan_to_num(move) / _LARGEST_MOVE))
            .clip(0, _MOST_HALVINGS)
            .astype(int)
        )

    def _quantile(self, rows: Array, deviates: Array, probability: float) -> Array:
        distribution = self.distribution
        shares = special.softmax(-(deviates**2) / 2)
        means = self._means(rows, deviates)
        dispersion = self.dispersion[rows]

        def excess(y: Array, places: Array) -> Array:
            places = places.astype(int)
            each = distribution.cdf(y[:, None], means[places], dispersion[places, None])
            return each @ shares - probability

        # By Chebyshev's inequality, the quantile is within this reach of the mean.
        centre = means @ shares
        variances = (means - centre[:, None]) ** 2 + dispersion[:, None] * self.family.variance(
            means
        )
        reach = np.sqrt(variances @ shares / min(probability, 1 - probability))
        if distribution.is_discrete:
            reach += dispersion
        lowest = np.maximum(centre - reach, distribution.low)
        highest = np.minimum(centre + reach, distribution.high)

        found = lowest.copy()
        inside = np.flatnonzero(excess(lowest, np.arange(len(rows))) < 0)
        if len(inside):
            bracket = lowest[inside], highest[inside]
            found[inside] = find_root(excess, bracket, args=(inside,), tolerances=_TOLERANCES).x
        if distribution.is_discrete:
            found = np.ceil(found / dispersion - _WHOLE_COUNT) * dispersion + 0.0
        return np.minimum(found, distribution.high)

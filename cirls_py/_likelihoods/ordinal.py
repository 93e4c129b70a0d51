"""The cumulative link model ``P(y <= k) = F(threshold_k - x @ b)`` (McCullagh 1980)."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, log, pi
from typing import NamedTuple

import numpy as np
from scipy import special

from .._design.matrix import DenseMatrix, DesignMatrix
from .._utils.typing import Array
from .folds import NEVER_HELD_OUT, deal, folds_of
from .protocol import Curvature, EventCounts, Expansion, Fold, Likelihood, UnitScores

# A smaller ratio of a density to a probability is zero, which keeps the information in range.
_LEAST_LOG_RATIO = -70.0


class _Distribution(NamedTuple):
    """A symmetric law; `log_slope` is the derivative of the log-density."""

    log_cdf: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    quantile: Callable[[Array], Array]


def _log_expit(x: Array) -> Array:
    return np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))


_DISTRIBUTIONS = {
    "logit": _Distribution(
        log_cdf=_log_expit,
        log_density=lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        log_slope=lambda x: -np.tanh(x / 2),
        quantile=special.logit,
    ),
    "probit": _Distribution(
        log_cdf=special.log_ndtr,
        log_density=lambda x: -(x * x + log(2 * pi)) / 2,
        log_slope=np.negative,
        quantile=special.ndtri,
    ),
}


def _log_probability(law: _Distribution, lower: Array, upper: Array) -> Array:
    """Return ``log(F(upper) - F(lower))``, reflected into the left tail to keep its digits."""
    larger = law.log_cdf(np.minimum(upper, -lower))
    smaller = law.log_cdf(np.minimum(lower, -upper))
    return larger + np.log(-np.expm1(smaller - larger))


class _Cells(NamedTuple):
    """Each row's interval for the latent error, and its ends' densities over its probability."""

    deviance: float
    lower: Array
    upper: Array
    at_lower: Array
    at_upper: Array


class OrdinalLikelihood(Likelihood):
    """The coefficients are b and then the thresholds. `level` numbers the outcomes from 0."""

    canonical = True  # the information is always the observed one

    def __init__(
        self, design: DesignMatrix, offset: Array | None, level: Array, distr: str
    ) -> None:
        self.design = design
        self.offset = offset
        self.level = level
        self._distr = distr
        self.law = _DISTRIBUTIONS[distr]
        self.count, self._columns = design.shape
        self._frequencies = np.bincount(level)
        self.width = self._columns + len(self._frequencies) - 1

    def start(self) -> Array:
        thresholds = self.law.quantile(self._frequencies.cumsum()[:-1] / self.count)
        if self.offset is not None:
            thresholds += self.offset.mean()
        return np.concatenate([np.zeros(self._columns), thresholds])

    @np.errstate(all="ignore")
    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        cells = self._cells(params)
        by_columns = self.design.rmatvec(cells.at_lower - cells.at_upper)
        by_thresholds = self._totals(cells.at_upper)[:-1] - self._totals(cells.at_lower)[1:]
        score = np.concatenate([by_columns, by_thresholds])
        information = None if kind is Curvature.NONE else self._information(cells)
        return Expansion(params, cells.deviance, score, information)

    def subset(self, rows: Array) -> OrdinalLikelihood:
        level = self.level[rows]
        if len(np.unique(level)) < len(self._frequencies):
            raise ValueError(
                "A refit to part of the rows lacks a level of the response, and so a threshold. "
                "Merge the rare levels."
            )
        offset = None if self.offset is None else self.offset[rows]
        return OrdinalLikelihood(self.design.take(rows), offset, level, self._distr)

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Deal each level's rows evenly, so that every training set has every level."""
        fold_of_row = deal(self.count, count, rng, self.level)
        fold_of_row[self._frequencies[self.level] == 1] = NEVER_HELD_OUT
        return folds_of(self, fold_of_row, count)

    def count_events(self, by_column: bool) -> EventCounts:
        """Count as events the outcomes above the threshold that divides the rows most evenly."""
        middle = np.abs(self._frequencies.cumsum()[:-1] - self.count / 2).argmin()
        events = (self.level > middle).astype(float)
        return EventCounts.of(np.ones(self.count), events, True, self.design if by_column else None)

    @np.errstate(all="ignore")
    def unit_scores(self, params: Array) -> UnitScores:
        cells = self._cells(params)
        by_columns = self.design.toarray() * (cells.at_lower - cells.at_upper)[:, None]
        by_cuts = np.zeros((self.count, len(self._frequencies) + 1))
        rows = np.arange(self.count)
        by_cuts[rows, self.level] = -cells.at_lower
        by_cuts[rows, self.level + 1] = cells.at_upper
        ones = np.ones(self.count)
        return UnitScores(DenseMatrix(np.column_stack([by_columns, by_cuts[:, 1:-1]])), ones, ones)

    def _cells(self, params: Array) -> _Cells:
        eta = self.design.matvec(params[: self._columns])
        if self.offset is not None:
            eta = eta + self.offset
        cuts = np.concatenate([[-inf], params[self._columns :], [inf]])
        lower = cuts[self.level] - eta
        upper = cuts[self.level + 1] - eta
        log_probability = _log_probability(self.law, lower, upper)

        def density_ratio(end: Array) -> Array:
            log_ratio = self.law.log_density(end) - log_probability
            return np.where(log_ratio < _LEAST_LOG_RATIO, 0.0, np.exp(log_ratio))

        in_order = (np.diff(cuts) > 0).all()
        deviance = -2 * float(log_probability.sum()) if in_order else inf
        return _Cells(deviance, lower, upper, density_ratio(lower), density_ratio(upper))

    def _information(self, cells: _Cells) -> Array:
        # Minus the second derivatives of a row's log-probability by the two ends of its interval.
        _, lower, upper, at_lower, at_upper = cells
        by_lower = np.where(at_lower > 0, at_lower * (at_lower + self.law.log_slope(lower)), 0.0)
        by_upper = np.where(at_upper > 0, at_upper * (at_upper - self.law.log_slope(upper)), 0.0)
        by_both = -at_lower * at_upper

        # The linear predictor lowers both ends. A threshold is the upper end of its own level, and
        # the lower end of the next.
        levels = len(self._frequencies)
        columns = self.design.gram(by_lower + by_upper + 2 * by_both)
        as_upper = self.design.group_sums(by_upper + by_both, self.level, levels)[:-1]
        as_lower = self.design.group_sums(by_lower + by_both, self.level, levels)[1:]
        cross = -(as_upper + as_lower)
        neighbours = self._totals(by_both)[1:-1]
        thresholds = np.diag(self._totals(by_upper)[:-1] + self._totals(by_lower)[1:])
        thresholds += np.diag(neighbours, 1) + np.diag(neighbours, -1)
        return np.block([[columns, cross.T], [cross, thresholds]])

    def _totals(self, values: Array) -> Array:
        return np.bincount(self.level, values)

"""The covariance of the total score, computed without a table of every row's score."""

from __future__ import annotations

import operator
from math import nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._design.matrix import dense_chunks
from ..._likelihoods.protocol import UnitScores
from ..._utils.typing import Array
from ..functionals import row_lengths

# Whitening a sum of squares multiplies its rounding by the mean variance inflation of the columns.
# Above this, each score is whitened before it is squared, which is slower but keeps 12 digits.
_MOST_INFLATION = 1e4


class Meat(NamedTuple):
    """The covariance of the whitened total score, and its effective number of units."""

    matrix: Array
    wishart_df: float


class Squares(NamedTuple):
    """Sums over independent units, each with a whitened score.

    Attributes
    ----------
    matrix : ndarray
        Of the scores' outer products.
    size, squared_size : float
        Of their squared lengths in the constrained directions, and of the squares of those.
    """

    matrix: Array
    size: float
    squared_size: float
    units: float

    @classmethod
    def of(cls, scores: Array, constrained: Array) -> Squares:
        """Sum over the rows of `scores`; `constrained` has orthonormal columns."""
        sizes = row_lengths(scores @ constrained) ** 2
        return cls(scores.T @ scores, sizes.sum(), float(sizes @ sizes), len(scores))

    def plus(self, other: Squares) -> Squares:
        return Squares._make(map(operator.add, self, other))

    def wishart_df(self, directions: int) -> float:
        """Return the degrees of freedom of a Wishart matrix whose trace varies as much as this.

        It is Kish's effective number of units, times the kurtosis that normal scores would have.
        """
        if not (directions and self.squared_size):
            return nan
        effective = self.size**2 / self.squared_size * (directions + 2) / directions
        return float(min(effective, self.units))


class WhitenedScores:
    """The vectors ``scores[i] * design[i] @ factor``, of which few are ever held at once."""

    def __init__(self, units: UnitScores, factor: Array, constrained: Array) -> None:
        self._design = units.design
        self._scores = units.scores
        self._frequency = units.frequency
        self._factor = factor
        self._constrained = constrained
        gram = units.design.gram(units.scores**2 * units.frequency)
        self._rows_matrix = factor.T @ gram @ factor
        inflated = gram.diagonal() @ np.square(factor).sum(axis=1)
        self._whiten_first = bool(inflated > _MOST_INFLATION * self._rows_matrix.trace())

    def by_row(self) -> Squares:
        """Sum over the rows, each as often as its frequency."""
        matrix = self._rows_matrix
        if self._whiten_first:
            rows = np.arange(len(self._scores))
            matrix = self._by_group(self._scores * np.sqrt(self._frequency), rows, rows).matrix
        sizes = self._row_sizes(self._scores)
        frequency = self._frequency
        return Squares(
            matrix, float(frequency @ sizes), float(frequency @ sizes**2), frequency.sum()
        )

    def by_cluster(self, groups: Array) -> Squares:
        """Sum over the clusters' totals. Those of one row need no totals, and are quicker."""
        scores = self._scores * self._frequency
        used = self._frequency > 0
        alone = used & (np.bincount(groups)[groups] == 1) & (not self._whiten_first)
        rows = np.flatnonzero(used & ~alone)
        squares = self._by_group(scores, rows, pd.factorize(groups[rows])[0])
        if not alone.any():
            return squares
        scores = np.where(alone, scores, 0.0)
        matrix = self._factor.T @ self._design.gram(scores**2) @ self._factor
        sizes = self._row_sizes(scores)
        return squares.plus(Squares(matrix, sizes.sum(), float(sizes @ sizes), alone.sum()))

    def by_period(self, rows: Array, periods: Array, kernel: Array, panels: Array) -> Squares:
        """Sum over the periods' totals, and over pairs in one panel with the `kernel`'s weights."""
        return self._by_group(self._scores, rows, periods, kernel, panels)

    def _row_sizes(self, scores: Array) -> Array:
        if not self._constrained.size:
            return np.zeros(len(scores))
        return scores**2 * self._design.row_variances(self._factor @ self._constrained)

    def _by_group(
        self,
        scores: Array,
        rows: Array,
        groups: Array,
        kernel: Array | None = None,
        panels: Array | None = None,
    ) -> Squares:
        kernel = np.ones(1) if kernel is None else kernel
        order = np.argsort(groups, kind="stable")
        rows = rows[order]
        groups = groups[order]
        count = groups.max(initial=-1) + 1
        factor = self._factor
        directions = self._constrained if self._whiten_first else factor @ self._constrained
        matrix = np.zeros((len(directions), len(directions)))
        sizes = np.zeros(count)
        for chunk in dense_chunks((count, len(factor))) if count else ():
            # A chunk's totals come with those of the lags before it.
            first = max(chunk.start - len(kernel) + 1, 0)
            last = min(chunk.stop, count)
            part = slice(*np.searchsorted(groups, [first, last]))
            design = self._design.take(rows[part])
            totals = design.group_sums(scores[rows[part]], groups[part] - first, last - first)
            if self._whiten_first:
                totals = totals @ factor
            own = totals[chunk.start - first :]
            matrix += kernel[0] * (own.T @ own)
            sizes[chunk] = row_lengths(own @ directions) ** 2
            if panels is not None and len(kernel) > 1:
                earlier = _lagged_sums(totals, kernel, panels[first:last])
                across = own.T @ earlier[chunk.start - first :]
                matrix += across + across.T
        if not self._whiten_first:
            matrix = factor.T @ matrix @ factor
        return Squares(matrix, sizes.sum(), float(sizes @ sizes), count)


def _lagged_sums(totals: Array, kernel: Array, panels: Array) -> Array:
    """Return for each period the weighted sum of the earlier totals in its panel."""
    sums = np.zeros_like(totals)
    for lag, weight in enumerate(kernel[1:], 1):
        weights = np.where(panels[lag:] == panels[:-lag], weight, 0.0)
        sums[lag:] += weights[:, None] * totals[:-lag]
    return sums

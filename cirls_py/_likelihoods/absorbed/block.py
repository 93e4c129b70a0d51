"""Rows that hold whole levels, and their share of the profile likelihood.

At the best effects the score is that of the coefficients alone, and the information is the Schur
complement ``X'WX - X'WD inv(D'WD) D'WX``: that of the design less its weighted means by level.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from ..._design.matrix import DenseMatrix, DesignMatrix
from ..._design.qr import weighted_factor
from ..._utils.limits import require_fits
from ..._utils.typing import Array
from ..glm.derivatives import LEAST_WEIGHT
from ..glm.domain import edge_counts
from ..glm.rows import RowModel, RowSums
from ..glm.source import Observations
from ..protocol import Curvature
from .effects import best_effects
from .equations import NormalEquations
from .factors import Factors, WithinMatrix

# A column, or a combination of unit columns, with less than this length left is absorbed.
ABSORBED_LENGTH = 1e-11
# The residual of the means, as a share of a column's sum of squares: for the information, whose
# error is of that order, and for the rows themselves, whose error is its root.
_INFORMATION_RESIDUAL = 1e-13
_ROW_RESIDUAL = 1e-26
# A column with less than this share of its sum of squares left loses too many digits in a
# difference of Gram matrices.
_LITTLE_LEFT = 1e-4
_MOST_SEARCHES_ON_EDGE = 25


class _LinearEffects(NamedTuple):
    """The best effects at `params`, which a move in the coefficients lowers by ``means @ move``.

    `model` is None if they are only those of the first working regression.
    """

    model: RowModel | None
    params: Array
    effects: Array
    means: Array

    def at(self, params: Array) -> Array:
        return self.effects - self.means @ (params - self.params)


class Block:
    """Rows with weight, whose levels have no row elsewhere.

    Attributes
    ----------
    rows : Observations
        Their design has lost ``D @ centres``, its means at the starting weights, so that little
        cancels afterwards. A column that the factors absorb is exactly zero.
    squares : ndarray
        The weighted sum of squares of each column as it was given.
    varies : ndarray
        Whether anything is left of each column.
    """

    def __init__(self, rows: Observations, factors: Factors, weights: Array) -> None:
        """The design in `rows` must be a copy, since it is overwritten."""
        self.factors = factors
        self.squares = _column_squares(rows.design, weights)
        design, self.centres, self.varies = _centred(rows.design, factors, weights, self.squares)
        self.rows = rows._replace(design=design)
        self._latest: _LinearEffects | None = None
        self._searches_on_edge = 0

    def effects(self, model: RowModel, params: Array) -> Array | None:
        """Return the best effects beside the centred design, or None if there are none."""
        latest = self._latest
        if latest is not None and latest.model is model and np.array_equal(latest.params, params):
            return latest.effects
        effects = None if latest is None else self._search(model, params, latest)
        if effects is None:
            self._latest = None
            self.expand(model, None, Curvature.GRAM, observed=False)
            assert self._latest is not None
            effects = self._search(model, params, self._latest)
        return effects

    def _search(self, model: RowModel, params: Array, start: _LinearEffects) -> Array | None:
        effects = best_effects(self.rows, self.factors, model, params, start.at(params))
        if effects is not None:
            self._latest = _LinearEffects(model, params.copy(), effects, start.means)
            if model.derivatives.limited:
                self._watch_edge(model, params, effects)
        return effects

    def _watch_edge(self, model: RowModel, params: Array, effects: Array) -> None:
        """Give up on a fit that stays on the edge, where the profile likelihood has corners."""
        on_edge = edge_counts(self._with_effects(effects), model, params).finite
        self._searches_on_edge = self._searches_on_edge + 1 if on_edge else 0
        if self._searches_on_edge > _MOST_SEARCHES_ON_EDGE:
            self._searches_on_edge = 0
            raise edge_error(model)

    def required_effects(self, model: RowModel, params: Array) -> Array:
        effects = self.effects(model, params)
        if effects is None:
            raise ValueError(
                "The absorbed effects have no finite estimate at these coefficients. Check the "
                "units of the constraints and of the offset."
            )
        return effects

    def fitted(self, model: RowModel, params: Array) -> Observations:
        """Return the rows with their best effects in the offset."""
        return self._with_effects(self.required_effects(model, params))

    def _with_effects(self, effects: Array) -> Observations:
        return with_added_offset(self.rows, self.factors.spread(effects))

    @np.errstate(all="ignore")
    def expand(
        self, model: RowModel, params: Array | None, kind: Curvature, observed: bool
    ) -> RowSums:
        """Return what `expand_rows` does, with the effects at their best."""
        factors = self.factors
        design = self.rows.design
        width = design.shape[1]
        rows = self.rows
        if params is not None:
            effects = self.effects(model, params)
            if effects is None:
                columns = width + 1 if kind is Curvature.QR else width
                curvature = None if kind is Curvature.NONE else np.zeros((width, columns))
                return RowSums(inf, np.zeros(width), curvature)
            rows = self._with_effects(effects)
        deviance, score, weights = model.working_terms(rows, params, kind, observed)
        # A row that the edge of the domain holds keeps a score, which the means must take out.
        if kind is Curvature.NONE and params is not None and not model.derivatives.limited:
            return RowSums(deviance, design.rmatvec(score), None)

        weights = np.ones(len(score)) if weights is None else weights
        equations = NormalEquations(factors, weights)
        if kind is Curvature.QR:
            within = self.within(equations)
            root = np.sqrt(np.maximum(weights, LEAST_WEIGHT))
            factor = weighted_factor(within, root, score / root)
            return RowSums(deviance, within.rmatvec(score), factor)

        gram = design.gram(weights)
        sums = factors.column_sums(design, weights)
        means = self._means(equations, sums, _INFORMATION_RESIDUAL * np.abs(gram.diagonal()))
        level_scores = factors.sums(score)
        if params is not None:
            assert effects is not None
            self._latest = _LinearEffects(model, params.copy(), effects, means)
        elif self._latest is None:
            effects = equations.solve(level_scores, 0.0, _INFORMATION_RESIDUAL)
            self._latest = _LinearEffects(None, np.zeros(width), effects, means)
        if len(factors) > 1:
            # In this form the error of the means enters only by its square.
            sums = 2 * sums - equations.times(means)
        between = means.T @ sums
        information = None if kind is Curvature.NONE else gram - (between + between.T) / 2
        return RowSums(deviance, design.rmatvec(score) - level_scores @ means, information)

    def equations(self, model: RowModel, params: Array, observed: bool) -> NormalEquations:
        """Return the information of the best effects, for given coefficients."""
        return working_equations(self.fitted(model, params), self.factors, model, params, observed)

    def within(self, equations: NormalEquations) -> WithinMatrix:
        """Return the design less its means under the equations' weights, to full precision."""
        design = self.rows.design
        weights = equations.weights
        allowed = _ROW_RESIDUAL * _column_squares(design, np.abs(weights))
        means = self._means(equations, self.factors.column_sums(design, weights), allowed)
        return WithinMatrix(design, self.factors, means)

    def _means(self, equations: NormalEquations, sums: Array, allowed: Array) -> Array:
        start = None if self._latest is None else self._latest.means
        if start is not None and not np.isfinite(start).all():
            start = None
        return equations.solve(sums, allowed, start=start)


@np.errstate(all="ignore")
def working_equations(
    rows: Observations, factors: Factors, model: RowModel, params: Array, observed: bool
) -> NormalEquations:
    """Return the information of the effects, for rows that have them in their offset."""
    weights = model.working_terms(rows, params, Curvature.GRAM, observed).weight
    return NormalEquations(factors, np.ones(len(rows.endog)) if weights is None else weights)


def with_added_offset(rows: Observations, shift: Array) -> Observations:
    return rows._replace(offset=shift if rows.offset is None else shift + rows.offset)


def edge_error(model: RowModel) -> ValueError:
    return ValueError(
        "Some fitted means are at the boundary of what the family allows with the "
        f"{type(model.derivatives.family.link).__name__} link, and absorbed effects cannot be held "
        "there. Use a link without such a limit, such as the log for counts or the logit for "
        "proportions, or write the factor in the formula as C(...)."
    )


def _column_squares(design: DesignMatrix, weights: Array) -> Array:
    if isinstance(design, DenseMatrix):
        return np.einsum("i,ij,ij->j", weights, design.array, design.array)
    return design.gram(weights).diagonal()


class _Centred(NamedTuple):
    design: DesignMatrix
    means: Array
    varies: Array


def _centred(design: DesignMatrix, factors: Factors, weights: Array, squares: Array) -> _Centred:
    """Return the design less its means by level.

    A compact design stays as it is, unless the levels leave little of one of its columns.
    """
    equations = NormalEquations(factors, weights)
    sums = factors.column_sums(design, weights)
    means = equations.solve(sums, _INFORMATION_RESIDUAL * squares)
    left = squares - np.einsum("ij,ij->j", sums, means)
    doubtful = np.flatnonzero(left < _LITTLE_LEFT * squares)
    varies = squares > 0
    if not isinstance(design, DenseMatrix):
        if not len(doubtful):
            return _Centred(design, np.zeros(means.shape), varies)
        remedy = "Drop the columns that hardly vary within the absorbed levels, or centre them."
        require_fits(*design.shape, "The design within the absorbed levels", remedy)
    array = design.toarray()
    for rows in DenseMatrix(array).chunks():
        array[rows] -= factors.take(rows).spread(means)
    for column in doubtful:
        # A second pass removes the first one's error, which may be all that is left.
        values = array[:, column]
        allowed = _ROW_RESIDUAL * squares[column]
        correction = equations.solve(factors.sums(weights * values), allowed)
        means[:, column] += correction
        values -= factors.spread(correction)
        if weights @ values**2 <= ABSORBED_LENGTH**2 * squares[column]:
            values[:] = 0.0
            varies[column] = False
    return _Centred(DenseMatrix(array), means, varies)

"""The profile likelihood of a GLM's coefficients, with absorbed effects at their best."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import block_diag
from statsmodels.genmod import families

from ..._design.matrix import DenseMatrix, dense_chunks
from ..._utils.linalg import triangular_factor
from ..._utils.typing import Array
from ..folds import NEVER_HELD_OUT, deal, folds_of
from ..glm import recession
from ..glm.likelihood import GLMLikelihood, stack_factors
from ..glm.rows import RowModel
from ..glm.source import Source, add
from ..protocol import (
    Curvature,
    Dispersion,
    EdgeCounts,
    EventCounts,
    Expansion,
    Fold,
    Likelihood,
    UnitScores,
)
from .block import ABSORBED_LENGTH, Block, edge_error
from .source import AbsorbedRows, BlockSource

T = TypeVar("T")

# Beyond this many levels besides the first factor's, REML takes the factors as orthogonal.
_MOST_LEVELS_FOR_REML = 500
_FEWEST_LEVELS_IN_FOLD = 10


class _Columns(NamedTuple):
    """Each column's sum of squares, and the number of blocks in which it varies within a level."""

    squares: Array
    blocks_varying: Array


class AbsorbedLikelihood(Likelihood):
    """Blocks of rows and a family.

    The effects keep every mean valid, so the coefficients' domain is not limited even if the
    link's is.
    """

    def __init__(self, source: BlockSource, family: families.Family) -> None:
        self.source = source
        self._glm = GLMLikelihood(_BlockRows(source, source.plain.width), family)
        self.family = self._glm.family
        self.row_model = self._glm.row_model
        self.width = self._glm.width
        self.count = self._glm.count
        self.quadratic = self._glm.quadratic
        self.canonical = self._glm.canonical
        self.nuisance = self._glm.nuisance
        self.df_eliminated = source.rank.df

    @property
    def nobs(self) -> float:
        return self._glm.nobs

    @property
    def size(self) -> float:
        return self._glm.size

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        return self._expand(params, kind, observed and not self.canonical)

    def dispersion(self, params: Array) -> Dispersion:
        return self.given_effects(params).dispersion(params)

    def start(self) -> Array | None:
        return np.zeros(self.width) if self._glm.limited else None

    def expand_at_start(self, kind: Curvature) -> Expansion:
        return self._expand(None, kind, observed=False)

    def subsample(self, stride: int) -> AbsorbedLikelihood | None:
        sample = self.source.thinned(stride)
        return None if sample is None else AbsorbedLikelihood(sample, self.family)

    def subset(self, rows: Array) -> AbsorbedLikelihood:
        return AbsorbedLikelihood(self.rows.subset(rows, self.row_model.derivatives), self.family)

    def adds_over(self, groups: Array) -> bool:
        """Say whether every level lies within one group."""
        used = self.rows.used
        factors = self.rows.factors.take(used)
        for codes, size in zip(factors.codes, factors.sizes):
            group_of_level = np.empty(size, dtype=groups.dtype)
            group_of_level[codes] = groups[used]
            if (group_of_level[codes] != groups[used]).any():
                return False
        return True

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Deal the largest factor's whole levels, or the rows if those are few."""
        if not isinstance(self.source, AbsorbedRows):
            return self._glm.folds(count, rng)  # which says why not
        used = self.rows.used
        levels, units = np.unique(self.rows.factors.codes[0][used], return_inverse=True)
        fold_of_row = np.full(len(self.rows.plain.endog), NEVER_HELD_OUT)
        if len(levels) >= _FEWEST_LEVELS_IN_FOLD * count:
            fold_of_row[used] = deal(len(levels), count, rng)[units]
        else:
            fold_of_row[used] = deal(len(used), count, rng, units)
        return folds_of(self, fold_of_row, count)

    def log_det_slopes(self, params: Array, moves: Array, covariance: Array) -> Array:
        """Count the effects' share too: REML integrates them out, as it would indicators."""
        padded = np.vstack([moves, np.zeros(moves.shape[1])])
        whole = block_diag(covariance, 1.0)
        return self._linearised(params).log_det_slopes(np.append(params, 0.0), padded, whole)

    def best_nuisance(self, params: Array, covariance: Array | None) -> float:
        if covariance is None:
            return self.given_effects(params).best_nuisance(params, None)
        whole = block_diag(covariance, 1.0)
        return self._linearised(params).best_nuisance(np.append(params, 0.0), whole)

    def with_nuisance(self, value: float) -> Self:
        return type(self)(self.source, self.family._at(value))

    def diagnostics(self, params: Array) -> list[str]:
        if self.edge_counts(params).finite:
            raise edge_error(self.row_model)
        return self._glm.diagnostics(params)

    def recession_target(self, params: Array) -> Array:
        return self.expand(np.zeros(self.width), Curvature.NONE).score

    def count_at_limit(self, params: Array, within: float, other: Array | None = None) -> float:
        passed = self.row_model, params, within, other
        return self.source.reduce(_count_at_limit, operator.add, *passed)

    def edge_counts(self, params: Array) -> EdgeCounts:
        return self.given_effects(params).edge_counts(params)

    def count_events(self, by_column: bool) -> EventCounts | None:
        return self._on(self.source.plain).count_events(by_column)

    def unit_scores(self, params: Array) -> UnitScores:
        return self.rows.unit_scores(self.row_model, params)

    @property
    def rows(self) -> AbsorbedRows:
        """The source, for data in memory."""
        assert isinstance(self.source, AbsorbedRows)
        return self.source

    @cached_property
    def absorbed_columns(self) -> Array:
        """The positions of the columns of which the factors leave nothing."""
        return np.flatnonzero((self._columns.blocks_varying == 0) & (self._columns.squares > 0))

    def given_effects(self, params: Array) -> GLMLikelihood:
        """Return the GLM with the best effects for `params` in its offset."""
        return self._on(_BlockRows(self.source, self.width, self.row_model, params))

    def _linearised(self, params: Array) -> GLMLikelihood:
        return self._on(_LinearisedRows(self.source, self.width + 1, self.row_model, params))

    def _on(self, source: Source) -> GLMLikelihood:
        glm = copy.copy(self._glm)
        glm.source = source
        glm.width = source.width
        glm.df_eliminated = self.df_eliminated
        return glm

    @cached_property
    def _columns(self) -> _Columns:
        return self.source.reduce(_column_totals, add)

    def _expand(self, params: Array | None, kind: Curvature, observed: bool) -> Expansion:
        combine = stack_factors if kind is Curvature.QR else add
        sums = self.source.reduce(Block.expand, combine, self.row_model, params, kind, observed)
        deviance, score, curvature = sums
        deviance += self._glm.deviance_constant
        origin = np.zeros(self.width) if params is None else params
        if kind is Curvature.QR:
            assert curvature is not None
            factor = _with_exact_dependences(curvature, np.sqrt(self._columns.squares))
            return Expansion(origin, deviance, score, factor=factor)
        return Expansion(origin, deviance, score, information=curvature)


def _with_exact_dependences(factor: Array, lengths: Array) -> Array:
    """Drop the rows of a factor that are only the rounding of columns of these `lengths`.

    Such a row is a combination of columns that the factors absorb, as age plus cohort by period.
    """
    if not np.isfinite(factor).all():
        return factor
    rotation, sizes, _ = np.linalg.svd(factor[:, :-1] / np.where(lengths > 0, lengths, 1.0))
    kept = np.flatnonzero(sizes > ABSORBED_LENGTH)
    if len(kept) == len(lengths):
        return factor
    rows = np.zeros(factor.shape)
    rows[: len(kept)] = rotation[:, kept].T @ factor
    return triangular_factor(rows)


class _BlockRows(NamedTuple):
    """The blocks' rows as a GLM's `Source`, with any `params`' best effects in their offset."""

    blocks: BlockSource
    width: int
    model: RowModel | None = None
    params: Array | None = None

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        return self.blocks.reduce(_on_rows, combine, self.model, self.params, function, *args)

    def thinned(self, stride: int) -> Source:
        raise NotImplementedError("Rows cannot be thinned apart from their levels.")


class _LinearisedRows(_BlockRows):
    """Rows of a GLM with the same linear predictor, score and information at `params`.

    One more column, whose coefficient is 0, holds the standard error of each row's effects. With a
    variance of 1 for it, every row has the leverage that it has in the model with indicators.
    """

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        passed = self.model, self.params, function, combine, *args
        return self.blocks.reduce(_on_linearised_rows, combine, *passed)


def _on_rows(
    block: Block, model: RowModel, params: Array | None, function: Callable[..., T], *args: object
) -> T:
    return function(block.rows if params is None else block.fitted(model, params), *args)


def _on_linearised_rows(
    block: Block,
    model: RowModel,
    params: Array,
    function: Callable[..., T],
    combine: Callable[[T, T], T],
    *args: object,
) -> T:
    rows = block.fitted(model, params)
    factors = block.factors
    equations = block.equations(model, params, observed=False)
    within = block.within(equations)
    if equations.can_invert(_MOST_LEVELS_FOR_REML):
        errors = np.sqrt(equations.variances(factors))
    else:
        errors = np.sqrt(factors.spread(equations.inverse))
    rows = rows._replace(design=within, offset=rows.predictor(params) - within.matvec(params))

    def on_chunk(chunk: slice) -> T:
        part = rows.take(chunk)
        design = DenseMatrix(np.column_stack([part.design.toarray(), errors[chunk]]))
        return function(part._replace(design=design), *args)

    return reduce(combine, map(on_chunk, dense_chunks(within.shape)))


def _column_totals(block: Block) -> _Columns:
    return _Columns(block.squares, block.varies.astype(int))


def _count_at_limit(
    block: Block, model: RowModel, params: Array, within: float, other: Array | None
) -> float:
    rows = block.fitted(model, params)
    if other is None:
        return recession.count_at_limit(rows, model, params, within, None)
    # Each fit has its own effects, so the two predictors are the columns of a design.
    predictors = [rows.predictor(params), block.fitted(model, other).predictor(other)]
    both = rows._replace(design=DenseMatrix(np.column_stack(predictors)), offset=None)
    first, second = np.eye(2)
    return recession.count_at_limit(both, model, first, within, second)

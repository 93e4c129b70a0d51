"""How a design would change if one variable stood at its reference value in every row."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.matrix import DenseMatrix, DesignMatrix, SparseMatrix
from .._terms.curves import Continuous
from .._terms.effects import Effect
from .._terms.factors import Factor
from .._terms.lagged import LaggedEffect
from .._terms.layout import Layout
from .._terms.levels import Levels
from .._terms.margins import Points, Range, require_rising
from .._utils.typing import Array

# A row has not changed if it moves by less than this share of the largest value of its columns.
_UNCHANGED = 1e-11


class _Part(NamedTuple):
    """Some `columns` of a design, held compactly as ``core @ coding``."""

    columns: Array
    core: DesignMatrix
    coding: Array


@dataclass(frozen=True, eq=False)
class Change:
    """The design less its counterfactual, in an effect's `columns` and the rows that are `within`.

    It is the sum of the `parts` and, unless that is None, of the `design`'s own columns.
    """

    columns: Array
    design: DesignMatrix | None
    parts: list[_Part]
    within: Array
    width: int

    @classmethod
    def of(cls, effect: Effect, design: DesignMatrix, origin: Points | None, on: Range) -> Change:
        """Set the variable to `origin` where it is within `on`. With no origin, a block is zero."""
        count, width = design.shape
        columns = np.array(effect.columns)
        everywhere = np.ones(count, dtype=bool)
        if origin is None:
            return cls(columns, design, [], everywhere, width)

        others = {
            factor: factor.values for factor in effect.layout.parts if factor not in effect.own
        }
        at_origin = origin.values[0] * effect.scales
        if isinstance(effect, LaggedEffect):
            at_origin = at_origin * effect.over_all_lags
        parts = list(_parts(effect, others, -at_origin, count))
        if on is None:
            return cls(columns, design, parts, everywhere, width)
        if not isinstance(effect, LaggedEffect):
            return cls(columns, design, parts, _rows_within(effect, on), width)
        own = {effect.own[0]: _histories_within(effect, origin, on)}
        parts += _parts(effect, others | own, effect.scales, count)
        return cls(columns, None, parts, everywhere, width)

    def effects(self, params: Array) -> Array:
        """Return the change in each row's linear predictor."""
        return np.where(self.within, sum(self._summands(params)), 0.0)

    def changed_rows(self, column_lengths: Array) -> Array:
        """Mark the rows that differ at all, as shown by a random combination of the columns."""
        probe = np.random.default_rng(0).normal(size=self.width) / column_lengths
        summands = list(self._summands(probe))
        size = max(np.abs(summand).max() for summand in summands)
        return self.within & (np.abs(sum(summands)) > _UNCHANGED * size)

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        """Return the sum of the weighted rows in each group, as a design does."""
        weights = np.where(self.within, weights, 0.0)
        sums = np.zeros((count, self.width))
        if self._own_columns is not None:
            sums[:, self.columns] = self._own_columns.group_sums(weights, groups, count)
        for part in self.parts:
            sums[:, part.columns] += part.core.group_sums(weights, groups, count) @ part.coding
        return sums

    @cached_property
    def _own_columns(self) -> DesignMatrix | None:
        return None if self.design is None else self.design.select(self.columns.tolist())

    def _summands(self, params: Array) -> Iterator[Array]:
        if self._own_columns is not None:
            yield self._own_columns.matvec(params[self.columns])
        for part in self.parts:
            yield part.core.matvec(part.coding @ params[part.columns])


def _parts(
    effect: Effect, values: Mapping[Factor, Array], scales: Array, count: int
) -> Iterator[_Part]:
    """Yield, term by term, the product of some factors' `values` in the effect's columns."""
    columns = np.array(effect.columns)
    for term in effect.terms.terms:
        places = np.flatnonzero(np.isin(columns, term.columns))
        if len(places):
            present = {factor: values[factor] for factor in term.factors if factor in values}
            core, coding = _product(effect.layout, places, present, count)
            yield _Part(columns[places], core, coding * scales[places])


def _product(
    layout: Layout, places: Array, values: Mapping[Factor, Array], count: int
) -> tuple[DesignMatrix, Array]:
    """Return a core and a coding whose product is these factors' part of some of the columns.

    The core has a column for each cell of the categorical factors and each distinct product of
    the numeric ones' columns.
    """
    categorical = [factor for factor in values if factor.levels is not None]
    numeric = [factor for factor in values if factor.levels is None]

    cells = np.zeros(count, dtype=np.intp)
    by_cell = np.ones((1, len(places)))
    for factor in categorical:
        by_level = layout.parts[factor][:, places]
        cells, found = pd.factorize(cells * len(by_level) + values[factor])
        earlier, level = np.divmod(found, len(by_level))
        by_cell = by_cell[earlier] * by_level[level]

    products = np.ones((count, 1))
    product_of_column = np.zeros(len(places), dtype=np.intp)
    for factor in numeric:
        # A column from which the factor is absent picks the last, which is the constant.
        padded = np.column_stack([values[factor], np.ones(count)])
        picks = layout.parts[factor][places] % padded.shape[1]
        product_of_column, found = pd.factorize(product_of_column * padded.shape[1] + picks)
        earlier, picked = np.divmod(found, padded.shape[1])
        products = products[:, earlier] * padded[:, picked]

    each = products.shape[1]
    uses = product_of_column == np.arange(each)[:, None]
    coding = np.where(uses, by_cell[:, None], 0.0).reshape(-1, len(places))
    if len(by_cell) == 1:
        return DenseMatrix(products), coding
    indices = cells[:, None] * each + np.arange(each)
    starts = each * np.arange(count + 1)
    core = sparse.csr_array((products.ravel(), indices.ravel(), starts), (count, len(coding)))
    return SparseMatrix(core), coding


def _rows_within(effect: Effect, on: Range) -> Array:
    margin = effect.margin
    if isinstance(margin, Continuous):
        return _is_within(margin, margin.variable.x, on)
    assert isinstance(margin, Levels) and margin.factor is not None and on is not None
    # One level needs no order.
    is_one_level = on[0] is not None and on[0] == on[1]
    levels = margin.points([on[0]]).index if is_one_level else margin.within(on).levels
    return np.isin(margin.factor.values, margin.factor.codes(levels))


def _histories_within(effect: LaggedEffect, origin: Points, on: Range) -> Array:
    """Return the cross-basis of the exposures within a range, with the others at the origin."""
    exposures = effect.given_exposures()
    counted = _is_within(effect.exposure, exposures, on) | np.isnan(exposures)
    return effect.cross_basis(np.where(counted, exposures, origin.x[0]))


def _is_within(margin: Continuous, values: Array, on: Range) -> Array:
    assert on is not None
    units = margin.variable.units
    low = -inf if on[0] is None else units.numbers([on[0]], "on=").item()
    high = inf if on[1] is None else units.numbers([on[1]], "on=").item()
    require_rising(low, high, on, strictly=False)
    return (low <= values) & (values <= high)

"""A variable's effect: its part of the linear predictor, through every term that involves it.

Each of those columns is a product of a function of the variable and functions of the variables
it interacts with. A shape is linear in the latter, so it holds everywhere once it holds at each
combination of their corners.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import Piecewise
from .._utils.errors import ConstraintError, listing
from .._utils.limits import require_fits
from .._utils.typing import Array
from .._validation.labels import is_default
from .curves import Continuous, Curve, Observed, observed, read_curve
from .factors import Factor
from .layout import Layout
from .levels import block_levels, factor_levels
from .lookup import ModelTerms
from .margins import Functionals, Margin, Range
from .reading import Axis
from .variable import Variable

MAX_CORNERS = 4096
# Columns span the constant if they reach it this nearly; those that do not miss it by far.
_SPANS_CONSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Effect:
    """The `columns` that move with the `own` factors, which are all functions of one thing.

    That is a `variable`, or else one factor taken as it stands: its levels, its single column,
    or its columns as a block.
    """

    terms: ModelTerms
    name: str
    own: Sequence[Factor]
    variable: str | None = None

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.variable, *self.own

    @cached_property
    def layout(self) -> Layout:
        layout = Layout(self.terms.terms, self.own)
        if not layout.columns:
            raise ConstraintError(f"{self.name} has no coefficients; does it have only one level?")
        return layout

    @property
    def columns(self) -> Sequence[int]:
        return self.layout.columns

    @property
    def is_grouping(self) -> bool:
        """Whether it is one factor whose levels are each a stretch of a variable's range."""
        if len(self.own) > 1 or not isinstance(margin := self.margin, Observed):
            return False
        changes = np.diff(margin.values, axis=0).any(axis=1).sum()
        return self.own[0].levels is not None and bool(changes < len(self.own[0].levels))

    @property
    def qualifier(self) -> str:
        """Words that follow a shape's name in the labels of its rows."""
        return ""

    @cached_property
    def margin(self) -> Margin:
        own = [factor for factor in self.own if factor in self.layout.parts]
        margin = margin_of(self.layout, self.name, own, self.variable)
        may_hold_constant = isinstance(margin, Observed) or getattr(margin, "is_spline", False)
        if isinstance(margin, Continuous) and may_hold_constant and not self._constant_elsewhere():
            corners = margin.corners().C
            nearest = corners @ np.linalg.lstsq(corners, np.ones(len(corners)), rcond=None)[0]
            return replace(margin, absolute=np.allclose(nearest, 1.0, rtol=0, atol=_SPANS_CONSTANT))
        return margin

    def conditions(self, order: int, on: Range) -> Functionals:
        """Return rows that give the derivative of this order a sign, everywhere."""
        # Without data, the effect is a line of unknown range, on which `on` changes nothing.
        unknown_range = self.terms.design is None and isinstance(self.margin, Curve)
        return self.everywhere(self.margin.conditions(order, None if unknown_range else on))

    def _constant_elsewhere(self) -> bool:
        terms = self.terms.terms
        return any(all(factor.levels is not None for factor in term.factors) for term in terms)

    def roughness(self) -> Array:
        """Return the root of the roughness penalty."""
        return self.repeated(self.margin.roughness())

    @cached_property
    def others(self) -> list[Margin]:
        """A margin for each variable that this one interacts with."""
        groups: dict[Any, list[Factor]] = {}
        for factor in self.layout.parts:
            if factor not in self.own:
                groups.setdefault(factor.sole_variable or factor, []).append(factor)
        return [m for key, group in groups.items() for m in self._interacting(key, group)]

    def _interacting(self, key: Any, group: list[Factor]) -> list[Margin]:
        wide = [factor for factor in group if factor.levels is None and factor.width > 1]
        if (
            isinstance(key, str)
            and all(map(follows_its_variable, group))
            and has_margin(key, group)
        ):
            regroups = any(f.levels is not None and not is_direct(f) for f in group)
            if wide or not regroups:
                margin = margin_of(self.layout, key, group, key)
                if wide or not isinstance(margin, Observed):
                    return [margin]
        if wide:
            raise ConstraintError(
                f"{self.name} interacts with {wide[0].code}, whose range is not known. It may "
                "interact with factors, single columns, and row-by-row functions of one variable."
            )
        # Letting each factor range by itself asks more than is needed, and so is safe.
        return [margin_of(self.layout, factor.code, [factor], None) for factor in group]

    def settings(self, choices: Iterable[Functionals]) -> Functionals:
        """Return a weight for each column, at each combination of the other variables' rows."""
        weights, places = self.layout.scales[None, :], [""]
        for choice in choices:
            if len(places) * len(choice.places) > MAX_CORNERS:
                raise ConstraintError(
                    f"{self.name} interacts with {listing([m.name for m in self.others])}, in "
                    f"more than {MAX_CORNERS:,} combinations, which is the limit."
                )
            weights = (weights[:, None] * choice.C).reshape(-1, weights.shape[1])
            places = [f"{a}, {b}" if a else b for a in places for b in choice.places]
        return Functionals(weights, places)

    def everywhere(self, rows: Functionals) -> Functionals:
        """Repeat rows of the margin at each corner of the interacting variables."""
        weights, settings = self.settings(margin.corners() for margin in self.others)
        size = len(weights) * len(rows.C), len(self.terms.names)
        require_fits(*size, f"The rows for {self.name}", "Use fewer levels.", ConstraintError)
        places = [
            f"{place} where {setting}".strip() if setting else place
            for setting in settings
            for place in rows.places
        ]
        return Functionals((weights[:, None] * rows.C).reshape(-1, weights.shape[1]), places)

    def repeated(self, rows: Array) -> Array:
        """Return `everywhere` for rows that need no labels."""
        return self.everywhere(Functionals(rows, [""] * len(rows))).C


@dataclass(frozen=True, eq=False)
class Block(Effect):
    """Columns that the user listed, whose coefficients are the effect."""

    listed: Sequence[int] = ()

    @property
    def identity(self) -> tuple[Any, ...]:
        return tuple(self.listed)

    @property
    def columns(self) -> Sequence[int]:
        return self.listed

    @cached_property
    def margin(self) -> Margin:
        return block_levels(self.name, [self.terms.names[j] for j in self.listed])

    @cached_property
    def others(self) -> list[Margin]:
        return []

    def settings(self, choices: Iterable[Functionals]) -> Functionals:
        return Functionals(np.ones((1, len(self.listed))), [""])


def is_direct(factor: Factor) -> bool:
    """Tell whether a factor's levels are its variable's own values."""
    return factor.variable(factor.categories) is not None


def follows_its_variable(factor: Factor) -> bool:
    """Tell whether a factor is a row-by-row function of one column of the data."""
    name = factor.sole_variable
    if name is None or not factor.is_column(factor.variables[name]):
        return False
    return Variable(name, [factor]).is_row_by_row(factor)


def has_margin(variable: str, factors: Sequence[Factor]) -> bool:
    """Tell whether a variable's values have a place: as a factor's levels, or as numbers."""
    is_factor = any(factor.levels is not None and is_direct(factor) for factor in factors)
    return is_factor or Variable(variable, factors).is_numeric


def margin_of(layout: Layout, name: str, factors: Sequence[Factor], variable: str | None) -> Margin:
    """Return the margin of row-by-row functions of a variable, or of one factor as it stands."""
    if variable is None:
        return _own_margin(layout, name, factors[0])
    direct = [factor for factor in factors if factor.levels is not None and is_direct(factor)]
    if len(direct) == len(factors):
        return factor_levels(layout, name, direct)
    rest = Variable(variable, [factor for factor in factors if factor not in direct])
    if direct:
        levels = factor_levels(layout, name, direct)
        codes = pd.Index(levels.levels).get_indexer(direct[0].levels)[direct[0].values]
        seen, rows = np.unique(codes, return_index=True)
        if len(seen) == len(levels.levels):
            return replace(levels, values=levels.values * rest.columns_in(layout, rows))
        x = rest.units.numbers(levels.levels, name)
        return replace(levels, values=levels.values * rest.columns_at(layout, x))
    is_numeric = all(factor.levels is None for factor in factors)
    return (is_numeric and read_curve(layout, name, rest)) or observed(layout, name, rest)


def _own_margin(layout: Layout, name: str, factor: Factor) -> Margin:
    if factor.levels is not None:
        return factor_levels(layout, name, [factor])
    if factor.width == 1:
        column, line = Variable(name, [factor], factor.tree), Piecewise.line(0.0, 1.0)
        return Curve(
            name, column, layout, Axis(*column.range), pieces=line.take(layout.parts[factor])
        )
    labels = list(getattr(factor.evaluate(factor.tree), "columns", range(factor.width)))
    if is_default(labels) or len(set(labels)) < len(labels):
        labels = [f"column {j}" for j in range(factor.width)]
    return block_levels(name, labels, layout.fill(factor, np.eye(factor.width)))

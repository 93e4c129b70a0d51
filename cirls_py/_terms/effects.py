"""A variable's effect: its part of the linear predictor, through every term that involves it.

Each of those columns is a product of a function of the variable and functions of the variables
it interacts with. A shape is linear in the latter, so it holds everywhere once it holds at each
combination of their corners.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import Piecewise, minus
from .._utils.errors import ConstraintError, listing
from .._utils.limits import require_fits
from .._utils.typing import Array
from .._validation.labels import is_default
from .curves import Continuous, Curve, Observed, observed, read_curve
from .factors import Factor
from .layout import Layout
from .levels import Levels, block_levels, factor_levels
from .lookup import ModelTerms
from .margins import Functionals, Margin, Points, Range, crossed
from .reading import Axis
from .variable import Variable

MAX_CORNERS = 4096
# Columns span the constant if they reach it this nearly; those that do not miss it by far.
_SPANS_CONSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Effect:
    """The `columns` that move with the `own` factors, which are all functions of one thing.

    That is a `variable`, or else one factor taken as it stands: its levels, its single column,
    or its columns as a block. The levels in `skip` are left out of its `margin`.
    """

    terms: ModelTerms
    name: str
    own: Sequence[Factor]
    variable: str | None = None
    skip: tuple[Hashable, ...] = ()

    @property
    def identity(self) -> tuple[Hashable, ...]:
        """What two names for the same effect have in common."""
        return self.variable, self.skip, *self.own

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
    def scales(self) -> Array:
        """The constant by which the formula multiplies each column."""
        return self.layout.scales

    @property
    def is_grouping(self) -> bool:
        """Whether it is one factor whose levels are each a stretch of a variable's range."""
        if len(self.own) != 1 or self.own[0].levels is None:
            return False
        if not isinstance(self.margin, Observed):
            return False
        changes = np.count_nonzero(np.diff(self.margin.values, axis=0).any(axis=1))
        return bool(changes < len(self.own[0].levels))

    @property
    def qualifier(self) -> str:
        """Words that follow a shape's name in the labels of its rows."""
        return ""

    @property
    def over_all_lags(self) -> Array:
        """The factor by which each column's effect grows when it is summed over any lags."""
        return np.ones(len(self.columns))

    def mark_shaped(self) -> None:
        """Tell the bases that their curves are constrained."""
        for factor in self.own:
            for basis in factor.bases:
                basis.mark_shaped()

    def warn_of_stray_levels(self, on: Range) -> None:
        """Warn that a level such as "Missing" is about to be ordered with the others."""
        if isinstance(self.margin, Levels):
            self.margin.warn_of_stray_levels(on, "To leave it free, give skip={levels}.")

    @cached_property
    def margin(self) -> Margin:
        margin = self._whole_margin()
        if not self.skip:
            return margin
        if not isinstance(margin, Levels):
            raise ConstraintError(
                f"skip= names levels, but {self.name} is a curve. Limit its range with on=."
            )
        return margin.without(self.skip)

    def _whole_margin(self) -> Margin:
        margin = self._margin_in(self.layout)
        if isinstance(margin, Curve | Observed) and self._holds_constant(margin):
            return replace(margin, absolute=True)
        return margin

    def _margin_in(self, layout: Layout) -> Margin:
        """Return the own factors' part of each column of a layout, which may be a wider one."""
        own = [factor for factor in self.own if factor in layout.parts]
        return _margin_of(layout, self.name, own, self.variable)

    def _holds_constant(self, margin: Curve | Observed) -> bool:
        """Tell whether the model's constant is among this curve's functions, and nowhere else."""
        if self.terms.has_constant or (isinstance(margin, Curve) and not margin.is_spline):
            return False
        corners = margin.corners().C
        nearest = corners @ np.linalg.lstsq(corners, np.ones(len(corners)), rcond=None)[0]
        return np.allclose(nearest, 1.0, rtol=0, atol=_SPANS_CONSTANT)

    def conditions(self, order: int, on: Range) -> Functionals:
        """Return rows that give the derivative of this order a sign, everywhere."""
        return self.everywhere(self.margin.conditions(order, None if self.lacks_range else on))

    @property
    def lacks_range(self) -> bool:
        """Whether it is a line whose data have not been read, on which `on` changes nothing."""
        has_data = self.terms.design is not None or self.terms.formula is not None
        return not has_data and isinstance(self.margin, Curve)

    def roughness(self) -> Array:
        """Return the root of the roughness penalty.

        A periodic spline's is the integral over its whole period, also where it has no data.
        """
        own = [factor for factor in self.own if factor in self.layout.parts]
        periodic = [factor for factor in own if factor.periodic_basis]
        if not periodic:
            return self.repeated(self.margin.roughness())
        roots = [_periodic_roughness(self.layout, factor) for factor in periodic]
        rest = [factor for factor in own if factor not in periodic]
        if rest:
            roots.append(_margin_of(self.layout, self.name, rest, self.variable).roughness())
        return self.repeated(np.concatenate(roots))

    @cached_property
    def others(self) -> list[Margin]:
        """A margin for each variable that this one interacts with."""
        return self._interacting()

    def _interacting(self) -> list[Margin]:
        groups: dict[str | Factor, list[Factor]] = {}
        for factor in self.layout.parts:
            if factor not in self.own:
                groups.setdefault(factor.sole_variable or factor, []).append(factor)
        return [margin for group in groups.values() for margin in self._margins_of(group)]

    def _margins_of(self, group: list[Factor]) -> list[Margin]:
        """Return one margin for the factors of another variable, or else one for each."""
        variable = group[0].sole_variable
        wide = [factor for factor in group if factor.levels is None and factor.width > 1]
        if variable and all(map(follows_its_variable, group)) and has_margin(variable, group):
            regroups = any(each.levels is not None and not each.is_direct for each in group)
            if wide or not regroups:
                margin = _margin_of(self.layout, variable, group, variable)
                if wide or not isinstance(margin, Observed):
                    return [margin]
        if wide:
            raise ConstraintError(
                f"{self.name} interacts with {wide[0].code}, whose range is not known. It may "
                "interact with factors, single columns, and row-by-row functions of one variable."
            )
        # Letting each factor range by itself asks more than is needed, and so is safe.
        return [_margin_of(self.layout, factor.code, [factor], None) for factor in group]

    def settings(self, choices: Iterable[Functionals]) -> Functionals:
        """Return a weight for each column, at each combination of the other variables' rows."""
        weights = self.scales[None, :]
        places = [""]
        for choice in choices:
            if len(places) * len(choice.places) > MAX_CORNERS:
                raise ConstraintError(
                    f"{self.name} interacts with {listing([m.name for m in self.others])}, in "
                    f"more than {MAX_CORNERS:,} combinations, which is the limit."
                )
            weights = crossed(weights, choice.C)
            places = [f"{a}, {b}" if a else b for a in places for b in choice.places]
        return Functionals(weights, places)

    def everywhere(self, rows: Functionals) -> Functionals:
        """Repeat rows of the margin at each corner of the interacting variables."""
        weights, settings = self.settings(margin.corners() for margin in self.others)
        count = len(weights) * len(rows.C)
        what = f"The rows for {self.name}"
        require_fits(count, len(self.terms.names), what, "Use fewer levels.", ConstraintError)
        places = [
            f"{place} where {setting}".strip() if setting else place
            for setting in settings
            for place in rows.places
        ]
        return Functionals(crossed(weights, rows.C), places)

    def repeated(self, rows: Array) -> Array:
        """Return `everywhere` for rows that need no labels."""
        return self.everywhere(Functionals(rows, [""] * len(rows))).C

    def points(self, at: Any) -> list[Points]:
        """Return the values that a table shows, of this variable and then of the `others`."""
        return [self.margin.points(at), *(other.examples() for other in self.others)]

    def reference(self, ref: Any) -> list[Points]:
        """Return the value at which the effect is zero; there is none if it is `absolute`."""
        if ref is None and self.margin.absolute:
            return []
        return [_reference(self.margin, ref)]

    def measured(self, parts: Sequence[Array], reference: Sequence[Points]) -> Array:
        """Return the effect's rows, less those with the first variables at their `reference`.

        `parts` are the columns of the `margin` and of each of the `others`, which broadcast.
        """
        count = len(reference)
        if not count:
            return math.prod(parts, start=self.scales)
        origin = np.prod([point.values[0] for point in reference], axis=0)
        change = minus(math.prod(parts[1:count], start=parts[0]), origin)
        return change * math.prod(parts[count:], start=self.scales)


@dataclass(frozen=True, eq=False, kw_only=True)
class Block(Effect):
    """Columns that the user listed, whose coefficients are the effect."""

    listed: Sequence[int]

    @property
    def identity(self) -> tuple[Hashable, ...]:
        return self.skip, *self.listed

    @property
    def columns(self) -> Sequence[int]:
        return self.listed

    @property
    def scales(self) -> Array:
        return np.ones(len(self.listed))

    def _whole_margin(self) -> Margin:
        return block_levels(self.name, [self.terms.names[j] for j in self.listed])

    def roughness(self) -> Array:
        return self.margin.roughness()

    def _interacting(self) -> list[Margin]:
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class JointEffect(Effect):
    """The effect of two interacting variables, against the reference values of both.

    Its `margin` is that of the `first`, and that of the `second` leads the `others`.
    """

    first: Effect
    second: Effect

    # Two curves are tabulated at about this many values of each.
    GRID_POINTS = 21

    @classmethod
    def of(cls, first: Effect, second: Effect) -> JointEffect:
        own = [*first.own, *second.own]
        return cls(first.terms, first.name, own, first=first, second=second)

    def _whole_margin(self) -> Margin:
        return self.first._margin_in(self.layout)

    def _interacting(self) -> list[Margin]:
        return [self.second._margin_in(self.layout), *super()._interacting()]

    def points(self, at: Any) -> list[Points]:
        margins = self.margin, self.others[0]
        pair = []
        for margin, values in zip(margins, self._for_each(at, "at")):
            if values is None and all(isinstance(each, Continuous) for each in margins):
                values = margin.points().index
                values = values[np.linspace(0, len(values) - 1, self.GRID_POINTS).astype(int)]
                values = values.unique()
            pair.append(margin.points(values))
        return [*pair, *(other.examples() for other in self.others[1:])]

    def reference(self, ref: Any) -> list[Points]:
        # In the joint layout no level's row is zero, so each variable's own margin names its
        # default.
        effects = self.first, self.second
        margins = self.margin, self.others[0]
        return [
            margin.points(_reference(effect.margin, value).index)
            for effect, margin, value in zip(effects, margins, self._for_each(ref, "ref"))
        ]

    def _for_each(self, given: Any, what: str) -> list[Any]:
        """Split an argument, a dict by name or a pair, between the two variables."""
        names = [self.first.name, self.second.name]
        if given is None:
            return [None, None]
        if isinstance(given, Mapping) and given.keys() <= set(names):
            return [given.get(name) for name in names]
        if isinstance(given, list | tuple) and len(given) == 2:
            return list(given)
        raise ValueError(
            f"{what} is {given!r:.60}; for a joint effect expected a dict with the keys "
            f"{names[0]!r} and {names[1]!r}, or a pair in that order."
        )


def follows_its_variable(factor: Factor) -> bool:
    """Tell whether a factor is a row-by-row function of one column of the data."""
    name = factor.sole_variable
    if name is None or not factor.is_column(factor.variables[name]):
        return False
    return Variable(name, [factor]).is_row_by_row(factor)


def has_margin(variable: str, factors: Sequence[Factor]) -> bool:
    """Tell whether a variable's values have a place: as a factor's levels, or as numbers."""
    return any(factor.is_direct for factor in factors) or Variable(variable, factors).is_numeric


def _reference(margin: Margin, ref: Any) -> Points:
    if pd.api.types.is_list_like(ref):
        raise ValueError(f"ref is {ref!r:.60}; expected one value of {margin.name}.")
    return margin.reference() if ref is None else margin.points([ref])


def _periodic_roughness(layout: Layout, factor: Factor) -> Array:
    basis = factor.periodic_basis
    assert basis is not None and basis.boundary is not None
    pieces = basis.one_period()
    assert pieces is not None
    return pieces.take(layout.parts[factor]).roughness(*basis.boundary)


def _margin_of(
    layout: Layout, name: str, factors: Sequence[Factor], variable: str | None
) -> Margin:
    """Return the margin of row-by-row functions of a variable, or of one factor as it stands."""
    if variable is None:
        return _own_margin(layout, name, factors[0])
    direct = [factor for factor in factors if factor.is_direct]
    if len(direct) == len(factors):
        return factor_levels(layout, name, direct)
    rest = Variable(variable, [factor for factor in factors if factor not in direct])
    if direct:
        return _levels_with_functions(layout, factor_levels(layout, name, direct), rest)
    if all(factor.levels is None for factor in factors):
        return read_curve(layout, name, rest) or observed(layout, name, rest)
    return observed(layout, name, rest)


def _levels_with_functions(layout: Layout, levels: Levels, rest: Variable) -> Levels:
    """Return the margin of a variable that enters as a factor and also through functions."""
    factor = levels.factor
    assert factor is not None
    codes = pd.Index(levels.levels).get_indexer(factor.levels)[factor.values]
    seen, rows = np.unique(codes, return_index=True)
    if len(seen) == len(levels.levels):
        functions = rest.columns_in(layout, rows)
    else:
        functions = rest.columns_at(layout, rest.units.numbers(levels.levels, levels.name))
    return replace(levels, values=levels.values * functions)


def _own_margin(layout: Layout, name: str, factor: Factor) -> Margin:
    if factor.levels is not None:
        return factor_levels(layout, name, [factor])
    if factor.width == 1:
        column = Variable(name, [factor], factor.tree)
        line = Piecewise.line(0.0, 1.0).take(layout.parts[factor])
        return Curve(name, column, layout, Axis(*column.range), pieces=line)
    labels = list(getattr(factor.evaluate(factor.tree), "columns", range(factor.width)))
    if is_default(labels) or len(set(labels)) < len(labels):
        labels = [f"column {j}" for j in range(factor.width)]
    return block_levels(name, labels, layout.fill(factor, np.eye(factor.width)))

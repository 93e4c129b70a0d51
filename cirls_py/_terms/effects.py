"""A variable's effect: its part of the linear predictor, through every term that involves it.

Each of those columns is a product of a function of the variable and functions of the variables
it interacts with. A shape is linear in the latter, so it holds everywhere once it holds at each
combination of their corners.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._utils.errors import ConstraintError, listing
from .._utils.limits import require_fits
from .._validation.labels import squeezed
from .factors import Factor
from .layout import Layout, block_levels, is_direct, margin_of
from .lookup import ModelTerms
from .margins import Curve, Functionals, Levels, Range

MAX_CORNERS = 4096
# Columns span the constant if they reach it this nearly; those that do not miss it by far.
_SPANS_CONSTANT = 1e-9

# A variable or a term, or the columns of a block in order.
Target: TypeAlias = str | tuple[str, ...]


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
        layout = Layout(self.terms, self.own)
        if not layout.columns:
            raise ConstraintError(f"{self.name} has no coefficients; does it have only one level?")
        return layout

    @property
    def columns(self) -> Sequence[int]:
        return self.layout.columns

    @cached_property
    def margin(self) -> Levels | Curve:
        own = [factor for factor in self.own if factor in self.layout.parts]
        margin = margin_of(self.layout, self.name, own, self.variable)
        if isinstance(margin, Curve) and margin.is_spline and not self._constant_elsewhere():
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

    @cached_property
    def others(self) -> list[Levels | Curve]:
        """A margin for each variable that this one interacts with."""
        groups: dict[Any, list[Factor]] = {}
        for factor in self.layout.parts:
            if factor not in self.own:
                groups.setdefault(sole_variable(factor) or factor, []).append(factor)
        return [m for key, group in groups.items() for m in self._interacting(key, group)]

    def _interacting(self, key: Any, group: list[Factor]) -> list[Levels | Curve]:
        try:
            if isinstance(key, str):
                return [margin_of(self.layout, key, group, key)]
        except ConstraintError:
            pass
        # Letting each factor range by itself asks more than is needed, and so is safe.
        for factor in group:
            if factor.levels is None and factor.values.shape[1] > 1:
                raise ConstraintError(
                    f"{self.name} interacts with {factor.code}, whose range is not known. It may "
                    "interact with factors, single columns, polynomials, bs and cr."
                )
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
    def margin(self) -> Levels:
        return block_levels(self.name, [self.terms.names[j] for j in self.listed])

    @cached_property
    def others(self) -> list[Levels | Curve]:
        return []

    def settings(self, choices: Iterable[Functionals]) -> Functionals:
        return Functionals(np.ones((1, len(self.listed))), [""])


def find_effect(terms: ModelTerms, name: Target, signed: bool = False) -> Effect:
    """Return the effect that a name stands for; `signed` says that only its sign is at issue."""
    if not isinstance(name, str):
        if len(name) == 1:
            return find_effect(terms, name[0], signed)
        return Block(terms, f"{name[0]} ... {name[-1]}", (), listed=terms.columns(name))
    column = terms.coefficient(name)
    if terms.spec is None:
        if column is None:
            raise terms.unknown(name)
        return Effect(terms, name, [terms.factors[column]])

    variable = name.strip().strip("`")
    readers = [factor for factor in terms.factors if variable in factor.variables]
    if readers and not (len(readers) == 1 and _is_matrix(readers[0], variable)):
        return Effect(terms, variable, readers, variable)
    named = readers or [f for f in terms.factors if squeezed(f.code) == squeezed(name)]
    if not named and signed and column is not None:
        return Block(terms, terms.names[column], (), listed=[column])
    return _effect_of_factor(terms, named[0] if named else _factor_of_term(terms, name), signed)


def _effect_of_factor(terms: ModelTerms, factor: Factor, signed: bool) -> Effect:
    """Return the effect of the factor's variable, or of the factor as it stands."""
    sole = sole_variable(factor)
    if factor.levels is not None:
        stands_alone = sole is None or not is_direct(factor)
    elif factor.values.shape[1] == 1:
        stands_alone = sole is None or signed
    else:
        calls = (node for node in ast.walk(factor.tree) if isinstance(node, ast.Call))
        stands_alone = not any(
            factor.transform(call) and factor.numbers(call.args[0]).shape[1] == 1 for call in calls
        )
    if stands_alone:
        return Effect(terms, factor.code, [factor])
    if sole is None:
        raise ConstraintError(f"{factor.code} has several variables; make it a column of the data.")
    return find_effect(terms, sole, signed)


def _factor_of_term(terms: ModelTerms, name: str) -> Factor:
    """Return the one numeric factor of an interaction, if that is its only term."""
    term = terms.term(name)
    if term is None and terms.coefficient(name) is None:
        raise terms.unknown(name)
    factors = term.factors if term else ()
    numeric = [factor for factor in factors if factor.levels is None]
    if len(numeric) == 1 and sum(numeric[0] in other.factors for other in terms.terms) == 1:
        return numeric[0]
    variables = [repr(variable) for factor in factors for variable in factor.variables]
    example = f", such as {' or '.join(variables)}" if variables else ""
    raise ConstraintError(
        f"{name!r} does not say along which variable the effect runs. Name a variable{example}; "
        "its interactions are then included."
    )


def sole_variable(factor: Factor) -> str | None:
    """Return the factor's variable, if it has exactly one."""
    return next(iter(factor.variables)) if len(factor.variables) == 1 else None


def _is_matrix(factor: Factor, variable: str) -> bool:
    shape = np.shape(factor.evaluate(factor.variables[variable]))
    return factor.levels is None and len(shape) == 2 and shape[1] > 1

"""Which effect a user's name stands for."""

from __future__ import annotations

import ast
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from pandas.api.types import is_list_like

from .._bases.lags import CrossBasis
from .._utils.errors import ConstraintError, listing, warn
from .._validation.labels import squeezed
from .curves import read_curve
from .effects import Block, Effect, JointEffect, follows_its_variable, has_margin
from .factors import Factor
from .lagged import LaggedEffect
from .layout import Layout
from .lookup import ModelTerms
from .variable import Variable

# A variable or a term, or the columns of a block in order.
Target: TypeAlias = str | tuple[str, ...]


def as_target(name: Any, caller: str) -> Target:
    """Validate a name, or a collection of names."""
    if isinstance(name, str):
        return name
    is_ordered = hasattr(name, "__iter__") and not isinstance(name, set | frozenset)
    names = tuple(name) if is_ordered else ()
    if not names or not all(isinstance(part, str) for part in names):
        raise ConstraintError(
            f"{caller} expected a name, or a list of column names, as text; got {name!r:.80}."
        )
    return names


def find_effect(
    terms: ModelTerms, name: Target, *, signed: bool = False, penalised: bool = False
) -> Effect:
    """Return the effect of a variable, of a term or of a list of columns.

    If only its sign is at issue, a single column that is named stands for itself. If it is to be
    `penalised`, so does a basis of the user's own, as a block.
    """
    if not isinstance(name, str):
        if len(name) == 1:
            return find_effect(terms, name[0], signed=signed, penalised=penalised)
        return Block(terms, f"{name[0]} ... {name[-1]}", (), listed=terms.columns(name))
    column = terms.coefficient(name)
    if terms.formula is None:
        return _effect_of_column(terms, name, column)
    variable = name.strip().strip("`")
    named = _factors_written(terms, name)
    readers = _readers(terms, variable)
    if readers:
        return _effect_of_variable(terms, variable, readers, is_term=bool(named))
    if not named and signed and column is not None:
        return Block(terms, terms.names[column], (), listed=[column])
    factor = named[0] if named else _factor_of_term(terms, name)
    if _stands_alone(factor, signed, penalised):
        return Effect(terms, factor.code, [factor])
    variable = str(factor.sole_variable)
    readers = _readers(terms, variable)
    if follows_its_variable(factor) and has_margin(variable, readers):
        return _effect_of_variable(terms, variable, readers, is_term=True)
    return _effect_of_factor(terms, factor)


def find_shown_effect(terms: ModelTerms, name: Target, at: Any, ref: Any) -> Effect:
    """Return the effect of a table, in which a pair of interacting variables is a joint effect.

    A pair that names two coefficients is a block, unless `at` or `ref` is given for each.
    """
    if isinstance(name, str) or len(name) != 2 or terms.formula is None:
        return find_effect(terms, name)
    is_block = all(terms.coefficient(each) is not None for each in name)
    is_nested = isinstance(at, list | tuple) and any(map(is_list_like, at))
    given_for_each = isinstance(at, Mapping) or is_nested or is_list_like(ref)
    if (is_block and not given_for_each) or not _interact(terms, *name):
        return find_effect(terms, name)
    first, second = (find_effect(terms, each) for each in name)
    for effect in (first, second):
        if isinstance(effect, LaggedEffect):
            raise ConstraintError(
                f"A joint effect cannot hold a cross-basis. Ask for effect({effect.name!r}), which "
                "is given at each level of the other variable."
            )
    return JointEffect.of(first, second)


def _interact(terms: ModelTerms, first: str, second: str) -> bool:
    """Tell whether two variables, or factors named by their code, share a term."""

    def factors_of(name: str) -> set[Factor]:
        return {*_readers(terms, name.strip().strip("`")), *_factors_written(terms, name)}

    ones = factors_of(first)
    others = factors_of(second)
    if ones & others:
        return False
    return any(ones & set(term.factors) and others & set(term.factors) for term in terms.terms)


def by_levels(effect: Effect) -> Effect:
    """Return the effect of a grouping, such as ``C(age // 10)``, by group and not by variable."""
    return find_effect(effect.terms, effect.own[0].code) if effect.is_grouping else effect


def skipping(effect: Effect, skip: tuple[Hashable, ...]) -> Effect:
    """Return an effect without some of its levels."""
    return replace(by_levels(effect), skip=skip) if skip else effect


def warn_of_lags_left_out(effects: Collection[Effect]) -> None:
    """Warn of a term such as ``x.shift(1)`` that is not in the effect of x, or in another here."""
    covered = {factor for effect in effects for factor in effect.own}
    for effect in effects:
        readers = _readers(effect.terms, effect.variable) if effect.variable else []
        lags = [f.code for f in readers if f not in covered and not follows_its_variable(f)]
        if lags and all(map(follows_its_variable, effect.own)):
            warn(
                f"The shape or effect of {effect.name} leaves out {listing(lags)}. To cover all "
                "its lags, name each term, list them as a block, or use crossbasis()."
            )


def _readers(terms: ModelTerms, variable: str) -> list[Factor]:
    return [factor for factor in terms.factors if variable in factor.variables]


def _factors_written(terms: ModelTerms, code: str) -> list[Factor]:
    """Return the factors with this code, spaced in any way, and with or without ``I()``."""
    spellings = squeezed(code), squeezed(f"I({code})")
    return [f for spelling in spellings for f in terms.factors if squeezed(f.code) == spelling]


def _effect_of_column(terms: ModelTerms, name: str, column: int | None) -> Effect:
    term = terms.term(name if column is None else terms.names[column])
    if term is not None:
        return Effect(terms, name, term.factors)
    if column is None:
        raise terms.unknown(name)
    return Block(terms, name, (), listed=[column])


def _stands_alone(factor: Factor, signed: bool, penalised: bool) -> bool:
    """Tell whether a named factor means its own levels or columns, whatever its variable does."""
    if factor.levels is not None:
        return not factor.is_direct
    if _is_lagged(factor):
        return False
    return signed if factor.width == 1 else penalised and not _transforms(factor)


def _effect_of_variable(
    terms: ModelTerms, variable: str, readers: Sequence[Factor], is_term: bool
) -> Effect:
    """Return the sum of a variable's terms. If one of them was named, its lags are left out."""
    for factor in readers:
        if len(factor.variables) > 1:
            raise _several_variables(factor)
    following = [factor for factor in readers if follows_its_variable(factor)]
    if following and (is_term or following == readers) and has_margin(variable, following):
        return Effect(terms, variable, following, variable)
    first = readers[0]
    if len(readers) == 1 and first.levels is None and not following:
        is_method = first.code.startswith(f"{variable}.") and isinstance(first.tree, ast.Call)
        if is_method or first.width > 1 or _is_lagged(first):
            return _effect_of_factor(terms, first)
    raise ConstraintError(
        f"{variable} has no single curve or set of levels: it enters through "
        f"{listing([f.code for f in readers])}. Name one of these terms, or list them as a block."
    )


def _effect_of_factor(terms: ModelTerms, factor: Factor) -> Effect:
    """Return the effect of a factor that is no row-by-row function of one variable."""
    argument = factor.basis_argument
    if argument is None:
        is_wide = factor.levels is None and factor.width > 1
        if is_wide and len(factor.variables) > 1 and _transforms(factor):
            raise _several_variables(factor)
        return Effect(terms, factor.code, [factor])
    name = factor.variable(argument) or ast.unparse(argument)
    if not _is_lagged(factor):
        return Effect(terms, name, [factor], name)
    # The exposure runs along its variable, if it is a known function of one.
    sole = factor.sole_variable
    if sole and read_curve(Layout(terms.terms, [factor]), sole, Variable(sole, [factor])):
        name = sole
    return LaggedEffect(terms, name, [factor], name)


def _is_lagged(factor: Factor) -> bool:
    return isinstance(factor.basis(factor.tree), CrossBasis)


def _transforms(factor: Factor) -> bool:
    """Tell whether the code calls a spline or another function that remembers the data."""
    return any(
        factor.transform(node) for node in ast.walk(factor.tree) if isinstance(node, ast.Call)
    )


def _several_variables(factor: Factor) -> ConstraintError:
    first, second, *_ = factor.variables
    return ConstraintError(
        f"{factor.code} has several variables in one function, as a tensor product does, so its "
        "effect cannot be followed along one of them. Write the interaction as a product of terms, "
        f"such as bs({first}) * bs({second}), each with its df."
    )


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

"""A model's coefficients and terms, looked up by the names that users give them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from typing import Any

from statsmodels.genmod.families.links import Link

from .._data.dataset import Dataset
from .._design.matrix import DesignMatrix
from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.typing import Array
from .._validation.labels import Names, squeezed
from .columns import Categories, column_terms
from .engines import FittedFormula
from .factors import Factor
from .layout import Term


@dataclass(eq=False)
class ModelTerms:
    """Coefficient `names` and, where known, the `design` and the `formula` behind them.

    Coefficients beyond the design's columns, such as thresholds, belong to no term. A design with
    no formula may have `categories`, with their levels' total `weights`. Nothing is read until it
    is needed.
    """

    names: Sequence[str]
    design: DesignMatrix | None = None
    formula: FittedFormula | None = None
    link: Link | None = None
    categories: Categories = field(default_factory=dict)
    weights: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def from_dataset(
        cls,
        dataset: Dataset,
        further: Sequence[Hashable] = (),
        *,
        link: Link | None = None,
        used: Array | None = None,
    ) -> ModelTerms:
        """Describe a dataset's columns, followed by `further` coefficients.

        Rows that are not marked as `used`, such as those of no weight, are as good as dropped.
        """
        names = [str(name) for name in (*dataset.names, *further)]
        if dataset.table is None:
            return cls(names, dataset.design, link=link)
        return cls(names, dataset.design, FittedFormula.from_table(dataset.table, used), link)

    @cached_property
    def terms(self) -> list[Term]:
        if self.formula is None:
            return column_terms(self.names, self.design, self.categories, self.weights)
        return self.formula.terms_among(self.names)

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def has_constant(self) -> bool:
        """Whether an intercept or a term of categorical factors holds the model's constant."""
        return any(all(factor.levels is not None for factor in term.factors) for term in self.terms)

    @cached_property
    def _coefficients(self) -> Names:
        return Names(self.names, error=ConstraintError)

    def coefficient(self, name: Any) -> int | None:
        """Return the position of the coefficient with this name, spaced in any way."""
        return self._coefficients.find(name)

    def term(self, name: str) -> Term | None:
        """Return the term with this name, or else the only one made of just these variables."""
        wanted = squeezed(name)
        found = [term for term in self.terms if term.name == name]
        if not found and self.formula is not None:
            found = [term for term in self.terms if _spells(wanted, term, by_variable=False)]
            found = found or [
                term for term in self.terms if _spells(wanted, term, by_variable=True)
            ]
        if len(found) > 1:
            raise ConstraintError(
                f"{name!r} could mean any of the terms {listing([t.name for t in found])}; "
                "name the ones you want."
            )
        return found[0] if found else None

    def columns(self, names: Any) -> list[int]:
        """Return the positions of a term or coefficient, or of several in the order given."""
        if isinstance(names, list | tuple):
            columns = [j for name in names for j in self.columns(name)]
            if not columns or len(set(columns)) < len(columns):
                raise ConstraintError(
                    f"Expected one or more terms, each named once, but got {list(names)!r}."
                )
            return columns
        position = self.coefficient(names)
        if position is not None:
            return [position]
        term = self.term(str(names))
        if term is None:
            raise self.unknown(names)
        return list(term.columns)

    def defects(self) -> list[str]:
        """Return what is known to leave coefficients unidentified, each with its remedy."""
        # Unlike `terms`, this holds also when columns were dropped from the design.
        terms = self.terms if self.formula is None else self.formula.terms
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        return [defect for defect in map(_defect, factors) if defect]

    def unknown(self, name: Any) -> ConstraintError:
        """Return the error for a name that the model lacks."""
        terms = [term.name for term in self.terms]
        variables = [variable for factor in self.factors for variable in factor.variables]
        hint = did_you_mean(str(name), [*variables, *terms, *self.names])
        return ConstraintError(
            f"The model has no term or coefficient {name!r}.{hint} Its terms are {listing(terms)}.",
            _unknown_name=str(name),
        )


def _defect(factor: Factor) -> str:
    if factor.levels is not None:
        empty = [repr(level) for level, used in zip(factor.levels, factor.occupied) if not used]
        if not empty:
            return ""
        return (
            f"{factor.code} has no rows at the level {listing(empty)}. Remove such levels, with "
            ".cat.remove_unused_categories() or from levels=."
        )
    if factor.basis_argument is None:
        return ""
    defect = factor.bases[0].defect(factor.numbers(factor.basis_argument).ravel())
    return defect and f"{factor.code} {defect}."


def _spells(wanted: str, term: Term, by_variable: bool) -> bool:
    """Tell whether `wanted` lists the term's factors, in any order."""
    if not term.factors or wanted.count(":") < len(term.factors) - 1:
        return False

    def matches(rest: str, factors: Sequence[Factor]) -> bool:
        if not factors:
            return not rest
        spellings = [factors[0].code]
        if by_variable and len(factors[0].variables) == 1:
            spellings += factors[0].variables
        heads = [squeezed(spelling) + ":" for spelling in spellings]
        return any(rest.startswith(h) and matches(rest[len(h) :], factors[1:]) for h in heads)

    return any(matches(wanted + ":", order) for order in permutations(term.factors))

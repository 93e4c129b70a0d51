"""A model's coefficients and terms, looked up by the names that users give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from .._bases.piecewise import ROUNDING
from .._design.matrix import DesignMatrix
from .._utils.errors import ConstraintError, did_you_mean, listing
from .._validation.labels import Names, squeezed
from .columns import Categories, column_terms
from .engines import read_terms
from .factors import Factor, Term


@dataclass(eq=False)
class ModelTerms:
    """Coefficient `names` and, where known, the matrix and the formula behind them.

    The formula's `spec` was evaluated on the table `frame`, of which the model uses
    `rows`. A design with no formula may have `categories`, with their levels' total `weights`.
    Nothing is read until it is needed.
    """

    names: Sequence[str]
    design: DesignMatrix | None = None
    spec: Any = None
    frame: Any = None
    rows: Any = None
    link: Any = None
    categories: Categories = field(default_factory=dict)
    weights: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any) -> ModelTerms:
        """Describe a model, whose rows of no weight are as good as dropped."""
        names = [str(name) for name in model.exog_names]
        if model.data.fitted_formula is None:
            return cls(names, model._design, link=model.family.link)
        rows, weighted = model._dataset.table.complete, model.freq_weights > 0
        if not weighted.all():
            rows = weighted if rows is None else rows[weighted]
        return cls(
            names, model._design, model.data.model_spec, model.data.frame, rows, model.family.link
        )

    @cached_property
    def terms(self) -> list[Term]:
        if self.spec is None:
            return column_terms(self.names, self.design, self.categories)
        terms = read_terms(self.spec, self.frame, self.rows)
        if sum(len(term.columns) for term in terms) != len(self.names):
            raise ConstraintError(
                "The model lacks some of its formula's columns (drop_cols?), so its terms cannot "
                "be addressed. Use coefficient names, or leave the terms out of the formula."
            )
        return terms

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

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
        if not found and self.spec is not None:
            found = [term for term in self.terms if _spells(wanted, term, False)] or [
                term for term in self.terms if _spells(wanted, term, True)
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
        if (position := self.coefficient(names)) is not None:
            return [position]
        if (term := self.term(str(names))) is None:
            raise self.unknown(names)
        return list(term.columns)

    def defects(self) -> list[str]:
        """Return what is known to leave coefficients unidentified, each with its remedy."""
        # Unlike `terms`, this holds also when columns were dropped from the design.
        terms = self.terms if self.spec is None else read_terms(self.spec, self.frame, self.rows)
        found = []
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            argument = factor.basis_argument
            if argument and (text := factor.bases[0].defect(factor.numbers(argument)[:, 0])):
                found.append(f"{factor.code} {text}.")
            if factor.levels is not None:
                counts = np.bincount(factor.values + 1, minlength=len(factor.levels) + 1)[1:]
                totals = np.asarray(self.weights.get(factor.code, counts))
                empty = np.flatnonzero(totals <= ROUNDING * totals.sum()).tolist()
                if names := [repr(factor.levels[i]) for i in empty]:
                    found.append(
                        f"{factor.code} has no rows at the level {listing(names)}. Remove such "
                        "levels, with .cat.remove_unused_categories() or from levels=."
                    )
        return found

    def unknown(self, name: Any) -> ConstraintError:
        """Return the error for a name that the model lacks."""
        terms = [term.name for term in self.terms]
        variables = [variable for factor in self.factors for variable in factor.variables]
        hint = did_you_mean(str(name), [*variables, *terms, *self.names])
        return ConstraintError(
            f"The model has no term or coefficient {name!r}.{hint} Its terms are {listing(terms)}."
        )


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

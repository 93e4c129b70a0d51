"""All of a model's constraints, gathered into one polyhedron."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .._polyhedron import Polyhedron
from .._terms.factors import Factor
from .._terms.layout import Term
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError, warn
from .items import Ridge, Roughness, Shape, Simplex, Target, TermBounds, ZeroSum
from .matrices import grouped, matrix_rows, term_rows
from .shapes import shape_rows
from .strings import parse_constraints


def build_polyhedron(
    terms: ModelTerms, Cmat: Any = None, lb: Any = None, ub: Any = None, constraints: Any = None
) -> Polyhedron:
    """Return the rows of `Cmat`, then those of each item of `constraints` in turn."""
    first = Cmat[0] if isinstance(Cmat, list | tuple) and Cmat else Cmat
    if isinstance(first, str | Shape | TermBounds | ZeroSum | Simplex | LinearConstraint | Bounds):
        raise ConstraintError(
            f"Cmat holds a {type(first).__name__}; expected numbers. Give it as constraints=."
        )
    rows = matrix_rows(terms, Cmat, lb, ub)
    rows = Polyhedron(rows.C, rows.lb, rows.ub, rows.labels, terms.names, rows.groups)
    if constraints is None:
        return rows
    items = list(flatten(constraints))
    shapes = iter(shape_rows(terms, [item for item in items if isinstance(item, Shape)]))
    return rows.stack(
        *(next(shapes) if isinstance(item, Shape) else _item_rows(terms, item) for item in items)
    )


def flatten(items: Any) -> Iterator[Any]:
    """Yield an item, or the items of nested lists."""
    if isinstance(items, list | tuple):
        for item in items:
            yield from flatten(item)
    else:
        yield items


def _item_rows(terms: ModelTerms, item: Any) -> Polyhedron:
    width = len(terms.names)
    match item:
        case str():
            return parse_constraints(terms.names, item)
        case TermBounds(names, lb, ub):
            rows = term_rows(terms, terms.columns(names), None, lb, ub, f"bounds{names!r}")
            return grouped(rows, f"bounds on {_abridged(names)}")
        case ZeroSum(names, group):
            _warn_of_missing_level(terms, names)
            sums = [_sum_row(terms, part, 0.0) for part in (zip(names) if group else [names])]
            return sums[0].stack(*sums[1:])
        case Simplex(names):
            signs = term_rows(terms, terms.columns(names), None, 0.0, None, "simplex")
            rows = signs.stack(_sum_row(terms, names, 1.0))
            return grouped(rows, f"simplex({_abridged(names)})")
        case LinearConstraint():
            rows = Polyhedron.checked(item.A, item.lb, item.ub, width, "LinearConstraint's matrix")
            return grouped(rows, "LinearConstraint")
        case Bounds():
            lb, ub = np.squeeze(item.lb), np.squeeze(item.ub)
            rows = Polyhedron.checked(np.eye(width), lb, ub, width, "the identity behind Bounds")
            return grouped(rows, "Bounds")
        case Roughness() | Ridge():
            kind = type(item).__name__.lower()
            raise ConstraintError(f"{kind} is a penalty: give it as penalty=, not constraints=.")
    raise ConstraintError(
        f"constraints holds a {type(item).__name__}; expected a string such as 'x >= 0', shape, "
        "bounds, zerosum, simplex, or SciPy's LinearConstraint or Bounds. A matrix goes in Cmat."
    )


def _warn_of_missing_level(terms: ModelTerms, names: tuple[Target, ...]) -> None:
    """Warn of a sum over a factor whose coefficients are not one for each level."""
    for name in flatten(names):
        term = terms.term(name) if terms.coefficient(name) is None else None
        for factor in term.factors if term else ():
            if term and factor.levels is not None and _is_reduced(term, factor):
                variable = factor.sole_variable or factor.code
                warn(
                    f"zerosum({name!r}) sums the coefficients of {factor.code}, which are one "
                    "fewer than its levels: the reference level is left out, and the sum changes "
                    "the fit. For level effects that sum to zero, drop zerosum and write "
                    f"C({variable}, Sum) in the formula."
                )


def _is_reduced(term: Term, factor: Factor) -> bool:
    codings = (dict(zip(product.factors, product.codings)) for product in term.products)
    widths = (factor.contrasts(coding[factor]).shape[1] for coding in codings if factor in coding)
    return any(width < len(factor.levels or ()) for width in widths)


def _sum_row(terms: ModelTerms, names: tuple[Target, ...], total: float) -> Polyhedron:
    columns = terms.columns(names)
    row = term_rows(terms, columns, np.ones(len(columns)), total, total, "the sum")
    label = f"sum({_abridged(names)}) == {total:g}"
    return replace(row, labels=[label], groups=[label])


def _abridged(names: tuple[Target, ...]) -> str:
    flat = list(flatten(names))
    return ", ".join(flat if len(flat) <= 4 else [*flat[:2], "...", flat[-1]])

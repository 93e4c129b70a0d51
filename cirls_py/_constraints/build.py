"""All of a model's constraints, gathered into one polyhedron."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .._polyhedron import Polyhedron
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError
from .codings import warn_of_level_not_bounded, warn_of_level_not_summed
from .items import Limits, Shape, Simplex, Target, TermBounds, ZeroSum
from .limit_rows import limit_rows
from .matrices import grouped, matrix_rows, term_rows
from .penalty_items import Fuse, Lasso, Ridge, Roughness
from .shapes import shape_rows
from .strings import parse_constraints
from .turns import require_searchable

_ITEMS = (str, Shape, Limits, TermBounds, ZeroSum, Simplex, LinearConstraint, Bounds)


def build_polyhedron(
    terms: ModelTerms, Cmat: Any = None, lb: Any = None, ub: Any = None, constraints: Any = None
) -> Polyhedron:
    """Return the rows of `Cmat`, then those of each item of `constraints` in turn."""
    first = Cmat[0] if isinstance(Cmat, list | tuple) and Cmat else Cmat
    if isinstance(first, _ITEMS):
        raise ConstraintError(
            f"Cmat holds a {type(first).__name__}; expected numbers. Give it as constraints=."
        )
    rows = matrix_rows(terms, Cmat, lb, ub)
    rows = replace(rows, names=terms.names)
    if constraints is None:
        return rows
    items = list(flatten(constraints))
    shapes = iter(shape_rows(terms, [item for item in items if isinstance(item, Shape)]))
    rows = rows.stack(
        *(next(shapes) if isinstance(item, Shape) else _item_rows(terms, item) for item in items)
    )
    require_searchable(rows)
    return rows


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
        case Limits():
            return limit_rows(terms, item)
        case TermBounds(names, lb, ub):
            warn_of_level_not_bounded(terms, flatten(names))
            rows = term_rows(terms, terms.columns(names), None, lb, ub, f"bounds{names!r}")
            return grouped(rows, f"bounds on {abridged(names)}")
        case ZeroSum(names, group):
            warn_of_level_not_summed(terms, flatten(names))
            parts = [(name,) for name in names] if group else [names]
            sums = [_sum_row(terms, part, 0.0) for part in parts]
            return sums[0].stack(*sums[1:])
        case Simplex(names):
            warn_of_level_not_bounded(terms, flatten(names))
            signs = term_rows(terms, terms.columns(names), None, 0.0, None, "simplex")
            rows = signs.stack(_sum_row(terms, names, 1.0))
            return grouped(rows, f"simplex({abridged(names)})")
        case LinearConstraint():
            rows = Polyhedron.checked(item.A, item.lb, item.ub, width, "LinearConstraint's matrix")
            return grouped(rows, "LinearConstraint")
        case Bounds():
            lb = np.squeeze(item.lb)
            ub = np.squeeze(item.ub)
            rows = Polyhedron.checked(np.eye(width), lb, ub, width, "the identity behind Bounds")
            return grouped(rows, "Bounds")
        case Roughness() | Ridge() | Lasso() | Fuse():
            kind = type(item).__name__.lower()
            raise ConstraintError(f"{kind} is a penalty: give it as penalty=, not constraints=.")
    raise ConstraintError(
        f"constraints holds a {type(item).__name__}; expected a string such as 'x >= 0', shape, "
        "limits, bounds, zerosum, simplex, or SciPy's LinearConstraint or Bounds. A matrix goes in "
        "Cmat."
    )


def _sum_row(terms: ModelTerms, names: tuple[Target, ...], total: float) -> Polyhedron:
    columns = terms.columns(names)
    row = term_rows(terms, columns, np.ones(len(columns)), total, total, "the sum")
    label = f"sum({abridged(names)}) == {total:g}"
    return replace(row, labels=[label], groups=[label])


def abridged(names: tuple[Target, ...]) -> str:
    flat = list(flatten(names))
    return ", ".join(flat if len(flat) <= 4 else [*flat[:2], "...", flat[-1]])

"""Every form of `Cmat`, `lb` and `ub`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._polyhedron import Polyhedron, as_bound
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError
from .._utils.limits import require_fits
from .._utils.typing import Array
from .._validation.labels import Names, aligned_bounds
from .codings import warn_of_level_not_bounded

Columns = tuple[int, ...]


class _Entry(NamedTuple):
    """An item of a dict by term."""

    key: Any
    value: Any


class _Block(NamedTuple):
    """A `matrix` over some columns, or None for the identity, and `what` errors call it."""

    columns: Columns
    matrix: Any
    what: str


def matrix_rows(terms: ModelTerms, Cmat: Any, lb: Any, ub: Any) -> Polyhedron:
    """Expand the three arguments into rows over all the coefficients."""
    width = len(terms.names)
    if any(isinstance(argument, Mapping) for argument in (Cmat, lb, ub)):
        return _rows_by_term(terms, Cmat, lb, ub)
    if Cmat is not None:
        return grouped(_checked(terms, range(width), Cmat, lb, ub, "Cmat"), "Cmat")
    if lb is not None or ub is not None:
        raise ConstraintError(
            "lb and ub bound the rows of Cmat, but no Cmat was given. To bound coefficients, give "
            f"a dict by term such as lb={{{terms.names[-1]!r}: 0}}, or Cmat=np.eye({width})."
        )
    return Polyhedron.whole_space(width)


def grouped(rows: Polyhedron, group: str) -> Polyhedron:
    """Return the rows as one group, under which a summary counts those that bind."""
    return replace(rows, groups=[group] * len(rows))


def spread(rows: Array, columns: Sequence[int], width: int) -> Array:
    """Return rows over some `columns` as rows over all."""
    require_fits(len(rows), width, "The constraints", "Give fewer rows.", ConstraintError)
    full = np.zeros((len(rows), width))
    full[:, list(columns)] = rows
    return full


def _checked(
    terms: ModelTerms, columns: Sequence[int], matrix: Any, lb: Any, ub: Any, what: str
) -> Polyhedron:
    """Validate a matrix over `columns`, which a pandas object may pick from by name."""
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if not isinstance(matrix, pd.DataFrame):
        return Polyhedron.checked(matrix, lb, ub, len(columns), what)
    lb, ub = aligned_bounds(matrix, lb, ub)
    labels = [label if isinstance(label, str) else "" for label in matrix.index]
    names = Names((terms.names[j] for j in columns), error=ConstraintError)
    rows = Polyhedron.checked(names.arrange(matrix, what, zeros=True), lb, ub, len(columns), what)
    return replace(rows, labels=labels)


def term_rows(
    terms: ModelTerms, columns: Sequence[int], matrix: Any, lb: Any, ub: Any, what: str
) -> Polyhedron:
    """Return the rows of a matrix over `columns`; None stands for the identity."""
    if matrix is None:
        names = pd.Index([terms.names[j] for j in columns])
        matrix = np.eye(len(columns))
        lb, ub = aligned_bounds(names, lb, ub)
    rows = _checked(terms, columns, [matrix] if np.isscalar(matrix) else matrix, lb, ub, what)
    return replace(rows, C=spread(rows.C, columns, len(terms.names)))


def _by_columns(terms: ModelTerms, argument: Any, name: str) -> dict[Columns, _Entry]:
    """Key a dict's items by their columns, so that two spellings of a term meet."""
    found: dict[Columns, _Entry] = {}
    if not isinstance(argument, Mapping):
        return found
    for key, value in argument.items():
        columns = tuple(terms.columns(key))
        if columns in found:
            raise ConstraintError(
                f"{name} has both {found[columns].key!r} and {key!r}, which are the same term; "
                "expected each term once."
            )
        found[columns] = _Entry(key, value)
    return found


def _rows_by_term(terms: ModelTerms, Cmat: Any, lb: Any, ub: Any) -> Polyhedron:
    width = len(terms.names)
    matrices = _by_columns(terms, Cmat, "Cmat")
    lower = _by_columns(terms, lb, "lb")
    upper = _by_columns(terms, ub, "ub")
    blocks = [
        _Block(columns, matrix, f"Cmat[{key!r}]") for columns, (key, matrix) in matrices.items()
    ]
    if Cmat is not None and not isinstance(Cmat, Mapping):
        blocks.append(_Block(tuple(range(width)), Cmat, "Cmat"))
    for columns, (key, _) in (lower | upper).items():
        if columns in matrices:
            continue
        if any(set(columns) == set(other) for other in matrices):
            raise ConstraintError(f"The bound for {key!r} must list its terms as Cmat does.")
        warn_of_level_not_bounded(terms, key if isinstance(key, tuple) else [key])
        blocks.append(_Block(columns, None, f"the term {key!r}"))

    # A bound that is not a dict runs over the rows of all the blocks.
    sizes = [len(term_rows(terms, cols, matrix, None, None, what)) for cols, matrix, what in blocks]

    def by_block(bound: Any, by_term: dict[Columns, _Entry], name: str) -> list[Any]:
        if bound is None:
            return [None] * len(blocks)
        if not isinstance(bound, Mapping):
            return np.split(as_bound(bound, sum(sizes), name, "Cmat"), np.cumsum(sizes)[:-1])
        keyed = [by_term.get(block.columns) for block in blocks]
        return [None if entry is None else entry.value for entry in keyed]

    lows = by_block(lb, lower, "lb")
    highs = by_block(ub, upper, "ub")
    parts = [
        grouped(term_rows(terms, block.columns, block.matrix, low, high, block.what), block.what)
        for block, low, high in zip(blocks, lows, highs)
    ]
    return Polyhedron.whole_space(width).stack(*parts)

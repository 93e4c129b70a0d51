"""Penalties, each as a root of its matrix so that what it leaves free is left exactly free."""

from __future__ import annotations

from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from .._polyhedron import Polyhedron
from .._terms.finding import find_effect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .._validation.labels import Names
from .build import flatten
from .items import Ridge, Roughness, Weight
from .matrices import spread

# On a unit diagonal, a given matrix may be this far from symmetric or semi-definite.
_ENTRY_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class PenaltyBlock:
    """The penalty ``lam * |root @ params|**2`` on the term `name`.

    `pooled` has the codes of the factors whose level effects it shrinks toward their mean.
    """

    root: Array
    lam: Weight
    label: str
    name: str
    pooled: tuple[str, ...] = ()


def build_penalties(terms: ModelTerms, penalty: Any) -> list[PenaltyBlock]:
    """Read a model's `penalty`: None, a matrix, or one or a list of roughness and ridge items."""
    if penalty is None:
        return []
    items = list(flatten(penalty))
    if all(isinstance(item, Roughness | Ridge) for item in items):
        return [(_ridge if isinstance(x, Ridge) else _roughness)(terms, x) for x in items]
    is_word = any(isinstance(item, str) or is_dataclass(item) for item in items)
    if is_word or np.isscalar(penalty):
        width = len(terms.names)
        raise ConstraintError(
            f"penalty is {penalty!r:.80}; expected a {width} x {width} matrix, or one or a list "
            "of cirls.roughness(name, lam) and cirls.ridge(name, lam)."
        )
    return [PenaltyBlock(_matrix_root(terms, penalty), 1.0, "penalty matrix", "penalty")]


def _roughness(terms: ModelTerms, item: Roughness) -> PenaltyBlock:
    effect = find_effect(terms, item.name, penalised=True)
    root = effect.roughness()
    if not root.any():
        raise ConstraintError(
            f"The effect of {effect.name} has no roughness to penalise; expected a spline, a "
            "polynomial, or a factor or block with three or more levels."
        )
    root = spread(root[root.any(axis=1)], effect.columns, len(terms.names))
    return PenaltyBlock(root, item.lam, f"roughness({effect.name})", effect.name)


def _ridge(terms: ModelTerms, item: Ridge) -> PenaltyBlock:
    effect = find_effect(terms, item.name, signed=True, penalised=True)
    pooled = tuple(factor.code for factor in effect.own if factor.levels is not None)
    if pooled:
        if not isinstance(effect.margin, Levels):
            raise ConstraintError(f"{effect.name} is grouped by {pooled[0]}; name that term.")
        values = effect.margin.values
        root = effect.repeated(values - values.mean(axis=0))
    else:
        root = np.eye(len(effect.columns))
    root = spread(root, effect.columns, len(terms.names))
    return PenaltyBlock(root, item.lam, f"ridge({effect.name})", effect.name, pooled)


def _matrix_root(terms: ModelTerms, penalty: Any) -> Array:
    width = len(terms.names)
    matrix = Names(terms.names, error=ConstraintError).arrange_square(
        penalty, "penalty", zeros=True
    )
    P = Polyhedron.checked(matrix, width=width, what="penalty").C
    if len(P) != width:
        raise ConstraintError(f"penalty is {len(P)} x {width}; expected {width} x {width}.")
    # On a unit diagonal, neither verdict depends on the coefficients' units.
    used = np.flatnonzero(P.any(axis=0) | P.any(axis=1))
    indefinite = ConstraintError(
        "penalty is not positive semi-definite, so it would reward some large coefficients."
    )
    if (P.diagonal()[used] <= 0).any():
        raise indefinite
    scale = np.sqrt(P.diagonal()[used])
    unit = P[np.ix_(used, used)] / scale / scale[:, None]
    if not np.allclose(unit, unit.T, rtol=0, atol=_ENTRY_ERROR):
        raise ConstraintError("penalty is not symmetric; expected a matrix equal to its transpose.")
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    largest = values.max(initial=0.0)
    if (values < -_ENTRY_ERROR * largest).any():
        raise indefinite
    kept = values > len(used) * np.finfo(float).eps * largest
    return spread((vectors[:, kept] * np.sqrt(values[kept])).T * scale, used.tolist(), width)

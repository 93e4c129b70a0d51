"""Penalties, each as a root of its matrix so that what it leaves free is left exactly free."""

from __future__ import annotations

from dataclasses import is_dataclass
from typing import Any, NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._smoothing.penalty import Penalty
from .._terms.finding import find_effect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .._validation.labels import Names
from .absolute import fuse_penalty, lasso_penalty, require_one_criterion
from .build import flatten
from .matrices import spread
from .penalty_items import Fuse, Lasso, PenaltyItem, Ridge, Roughness

# On a unit diagonal, a given matrix may be this far from symmetric or semi-definite.
_ENTRY_ERROR = 1e-8


class StatedPenalties(NamedTuple):
    """`pooled` has the codes of the factors whose level effects are shrunk toward their mean."""

    penalties: list[Penalty]
    pooled: frozenset[str] = frozenset()


def build_penalties(terms: ModelTerms, penalty: Any) -> StatedPenalties:
    """Read a model's `penalty`: None, or one or a list of items and matrices."""
    items = [] if penalty is None else list(flatten(penalty))
    has_items = any(isinstance(item, PenaltyItem) for item in items)
    if not items or (has_items and all(map(_is_item_or_matrix, items))):
        parts = [_item_penalty(terms, item) for item in items]
        penalties = [each for part in parts for each in part.penalties]
        require_one_criterion(penalties)
        return StatedPenalties(penalties, frozenset().union(*(part.pooled for part in parts)))
    is_word = any(isinstance(item, str) or is_dataclass(item) for item in items)
    if is_word or np.isscalar(penalty):
        width = len(terms.names)
        raise ConstraintError(
            f"penalty is {penalty!r:.80}; expected a {width} x {width} matrix, or one or a list "
            "of cirls.roughness(name, lam), cirls.ridge(name, lam), cirls.lasso(*names, lam=...) "
            "and cirls.fuse(name, lam)."
        )
    return _item_penalty(terms, penalty)


def _is_item_or_matrix(item: Any) -> bool:
    return isinstance(item, PenaltyItem) or getattr(item, "ndim", 0) == 2


def _item_penalty(terms: ModelTerms, item: Any) -> StatedPenalties:
    match item:
        case Roughness():
            return StatedPenalties([_roughness(terms, item)])
        case Ridge():
            return _ridge(terms, item)
        case Lasso():
            return StatedPenalties([lasso_penalty(terms, item)])
        case Fuse():
            return StatedPenalties([fuse_penalty(terms, item)])
    return StatedPenalties([Penalty("penalty matrix", _matrix_root(terms, item), 1.0)])


def _roughness(terms: ModelTerms, item: Roughness) -> Penalty:
    effect = find_effect(terms, item.name, penalised=True)
    root = effect.roughness()
    if not root.any():
        raise ConstraintError(
            f"The effect of {effect.name} has no roughness to penalise; expected a spline, a "
            "polynomial, or a factor or block with three or more levels."
        )
    root = spread(root[root.any(axis=1)], effect.columns, len(terms.names))
    return Penalty(f"roughness({effect.name})", root, item.lam)


def _ridge(terms: ModelTerms, item: Ridge) -> StatedPenalties:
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
    return StatedPenalties([Penalty(f"ridge({effect.name})", root, item.lam)], frozenset(pooled))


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

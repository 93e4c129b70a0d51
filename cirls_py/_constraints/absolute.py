"""The rows whose absolute values `lasso` and `fuse` penalise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._design.properties import column_sums, constant_columns
from .._smoothing.penalty import Penalty
from .._terms.finding import by_levels, find_effect
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError, warn
from .build import abridged
from .matrices import spread
from .penalty_items import Fuse, Lasso

# One weight suits columns whose ranges are within this factor of each other.
_GREATEST_RANGE_RATIO = 50
# The ranges are first judged from about this many rows.
_SAMPLE_ROWS = 500
_INTERCEPT_NAMES = ("Intercept", "const")


def lasso_penalty(terms: ModelTerms, item: Lasso) -> Penalty:
    columns = terms.columns(item.names) if item.names else _all_but_the_intercept(terms)
    if not columns:
        raise ConstraintError("lasso() has no coefficient to penalise besides the intercept.")
    _warn_of_unlike_scales(terms, columns, "lasso")
    label = f"lasso({abridged(item.names)})" if item.names else "lasso"
    rows = spread(np.eye(len(columns)), columns, len(terms.names))
    return Penalty(label, rows, item.lam, absolute=True)


def fuse_penalty(terms: ModelTerms, item: Fuse) -> Penalty:
    effect = by_levels(find_effect(terms, item.name, signed=True, penalised=True))
    margin = None if isinstance(effect, LaggedEffect) else effect.margin
    if not isinstance(margin, Levels) or len(margin.levels) < 2:
        raise ConstraintError(
            f"fuse merges neighbouring levels, and {effect.name} has none; expected a factor, or a "
            "list of two or more columns. Write a number as C(...), or bin it with pd.cut."
        )
    if margin.factor is None and not effect.others:
        _warn_of_unlike_scales(terms, effect.columns, "fuse")
    steps = margin.steps(None).C
    margin.warn_of_stray_levels(None, "To leave it out, give it a column of its own.")
    rows = spread(effect.repeated(steps), effect.columns, len(terms.names))
    return Penalty(f"fuse({effect.name})", rows[rows.any(axis=1)], item.lam, absolute=True)


def require_one_criterion(penalties: list[Penalty]) -> None:
    criteria = {penalty.lam for penalty in penalties if penalty.absolute}
    if {"cv", "bic"} <= criteria:
        raise ConstraintError(
            "penalty has both lam='cv' and lam='bic', but the weights of lasso and fuse are chosen "
            "together. Give them all the same one, or numbers."
        )


def _all_but_the_intercept(terms: ModelTerms) -> list[int]:
    columns = sorted(j for term in terms.terms if term.factors for j in term.columns)
    if terms.formula is not None:
        return columns
    if terms.design is None:
        return [j for j in columns if terms.names[j] not in _INTERCEPT_NAMES]
    constants = constant_columns(terms.design, column_sums(terms.design), zeros=False)
    intercept = min(constants, default=None)
    return [j for j in columns if j != intercept]


def _warn_of_unlike_scales(terms: ModelTerms, columns: Sequence[int], kind: str) -> None:
    """Compare the columns' ranges, which is 1 for a level's indicator however rare it is."""
    design = terms.design
    if design is None:
        return
    count, width = design.shape
    sample = design.take(slice(None, None, max(count // _SAMPLE_ROWS, 1)))
    ranges = np.ptp(sample.toarray(), axis=0)
    varying = sorted((j for j in columns if j < width and ranges[j]), key=ranges.__getitem__)
    if not varying:
        return
    widest = varying[-1]
    for j in varying:
        if ranges[widest] <= _GREATEST_RANGE_RATIO * ranges[j]:
            return
        ratio = np.ptp(design.column(widest)) / np.ptp(design.column(j))
        if ratio > _GREATEST_RANGE_RATIO:
            warn(
                f"{kind} does not standardise its columns, and their scales differ greatly: "
                f"{terms.names[widest]} ranges {ratio:,.0f} times as widely as {terms.names[j]}, "
                "and so is penalised that much less. Standardise the columns, or give each group "
                f"of them a {kind} of its own."
            )
            return

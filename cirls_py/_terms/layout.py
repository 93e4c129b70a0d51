"""The columns that involve some factors, and how they vary with one variable."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import ROUNDING, Piecewise, cancelled
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .factors import Factor, is_C
from .lookup import ModelTerms
from .margins import Curve, Levels
from .reading import Axis, Reading, Unreadable, read


class Layout:
    """The design's columns that involve some factors, and what each factor puts into each.

    `parts` has, for a categorical factor, its value in each column at each level; for a numeric
    one, which of its own columns it gives to each, or -1 where it is absent.
    """

    def __init__(self, terms: ModelTerms, own: Sequence[Factor]) -> None:
        self.columns: list[int] = []
        scales: list[float] = []
        pieces: list[dict[Factor, Array]] = []
        for term in terms.terms:
            if not any(factor in term.factors for factor in own):
                continue
            start = term.columns[0] if term.columns else 0
            for product in term.products:
                coded = [_coded(*pair) for pair in zip(product.factors, product.codings)]
                widths = [values.shape[-1] for values in coded]
                count = math.prod(widths)
                if count and any(factor in product.factors for factor in own):
                    picks = np.unravel_index(np.arange(count), widths, order="F")
                    pieces.append({f: c[..., i] for f, c, i in zip(product.factors, coded, picks)})
                    self.columns += range(start, start + count)
                    scales += [product.scale] * count
                start += count
        self.scales = np.array(scales, dtype=float)
        self.parts: dict[Factor, Array] = {}
        for factor in dict.fromkeys(factor for piece in pieces for factor in piece):
            absent = np.array(-1) if factor.levels is None else np.ones(len(factor.levels))
            blocks = [
                piece.get(factor, np.repeat(absent[..., None], _width(piece), axis=-1))
                for piece in pieces
            ]
            self.parts[factor] = np.concatenate(blocks, axis=-1)

    def fill(self, factor: Factor, values: Array) -> Array:
        """Return a numeric factor's part of each column, given rows of its own values."""
        return np.column_stack([values, np.ones(len(values))])[:, self.parts[factor]]


def _width(piece: dict[Factor, Array]) -> int:
    return int(next(iter(piece.values())).shape[-1])


def _coded(factor: Factor, coding: Any) -> Array:
    if factor.levels is None:
        return np.arange(factor.values.shape[1])[factor.kept_columns(coding)]
    contrasts = factor.contrasts(coding)
    return cancelled(contrasts, np.abs(contrasts).max(axis=0))


def _categories(factor: Factor) -> ast.expr:
    """Return the part of the code whose values are the factor's levels."""
    tree = factor.tree
    return tree.args[0] if isinstance(tree, ast.Call) and is_C(tree) and tree.args else tree


def is_direct(factor: Factor) -> bool:
    return factor.variable(_categories(factor)) is not None


def margin_of(
    layout: Layout, name: str, factors: Sequence[Factor], variable: str | None
) -> Levels | Curve:
    first = factors[0]
    if variable is None:
        if first.levels is not None:
            return _levels(layout, name, factors)
        if (count := first.values.shape[1]) > 1:
            block = block_levels(name, [f"column {j}" for j in range(count)])
            return replace(block, values=layout.fill(first, block.values))
        line = Piecewise.line(0.0, 1.0).take(layout.parts[first])
        return Curve(name, _axis(name, first.values), line)

    for factor in factors:
        if len(factor.variables) > 1:
            raise _refusal(name, factor.code, "it has several variables; write interactions with :")
        if factor.levels is not None and not is_direct(factor):
            advice = "name that term instead, or write a step as np.where(condition, 1, 0)"
            raise _refusal(name, factor.code, f"it regroups the values; {advice}")
    numeric = [factor for factor in factors if factor.levels is None]
    if len(numeric) == len(factors):
        return _curve(layout, name, numeric)
    levels = _levels(layout, name, [factor for factor in factors if factor not in numeric])
    if not numeric:
        return levels
    return replace(levels, values=levels.values * _curve(layout, name, numeric).at(levels.levels))


def _refusal(name: str, code: str, reason: object) -> ConstraintError:
    return ConstraintError(
        f"The effect of {name} cannot be followed through {code}: {reason}. A plain spline of "
        f"{name} can take any shape, and cirls.bounds can give a coefficient a sign."
    )


def block_levels(name: str, labels: Sequence[str]) -> Levels:
    return Levels(name, labels, np.arange(len(labels)), np.eye(len(labels)), absolute=True)


def _axis(name: str, x: Array) -> Axis:
    low, high = float(x.min()), float(x.max())
    if not high - low > ROUNDING * max(-low, high):
        raise ConstraintError(f"{name} does not vary, so it has no shape; bound its coefficient.")
    return Axis(low, high)


def _curve(layout: Layout, name: str, factors: Sequence[Factor]) -> Curve:
    x = factors[0].numbers(factors[0].variables[name])[:, 0]
    axis = _axis(name, x)
    readings = []
    try:
        for factor in factors:
            culprits = [factor.code]
            reading = read(factor, axis, x)
            readings.append(replace(reading, pieces=reading.pieces.take(layout.parts[factor])))
        culprits = [factor.code for factor in factors]
        whole = reduce(Reading.__mul__, readings)
    except Unreadable as reason:
        raise _refusal(name, " and ".join(culprits), reason) from None
    axis = whole.axis or axis
    if whole.support and axis.is_identity:
        axis = Axis(min(axis.low, whole.support[0]), max(axis.high, whole.support[1]))
    # Degrees add only over the factors that meet in one column.
    present = np.array([layout.parts[factor] >= 0 for factor in factors])
    degree = int((np.array([reading.pieces.degree for reading in readings]) @ present).max())
    return Curve(name, axis, whole.pieces.of_degree(degree), whole.support is not None)


def _levels(layout: Layout, name: str, factors: Sequence[Factor]) -> Levels:
    ordered = (_in_order(factor) for factor in factors)
    levels, positions = max(ordered, key=lambda pair: pair[1] is not None)
    values = np.ones(1)
    for factor in factors:
        row = {level: i for i, level in enumerate(factor.levels or ())}
        if row.keys() != set(levels):
            raise _refusal(name, factor.code, "its levels differ from term to term")
        values = values * layout.parts[factor][[row[level] for level in levels]]
    return Levels(name, levels, positions, values)


def _in_order(factor: Factor) -> tuple[list[Any], Array | None]:
    """Return a factor's levels from first to last, with their positions if an order is known."""
    levels = list(factor.levels or ())
    ranks = np.arange(len(levels), dtype=float)
    dtype = getattr(factor.evaluate(_categories(factor)), "dtype", None)
    declared = getattr(dtype, "ordered", False)
    if all(isinstance(level, Real | np.bool_) for level in levels):
        positions = np.array(levels, dtype=float)
    elif pd.api.types.infer_dtype(levels) in ("datetime", "datetime64", "date"):
        positions = np.array([pd.Timestamp(level).value for level in levels], dtype=float)
    else:
        tree = factor.tree
        listed = isinstance(tree, ast.Call) and factor.argument(tree, "levels", 2) is not None
        return levels, ranks if declared or (is_C(tree) and listed) else None
    if declared and (np.diff(positions) < 0).any():
        return levels, -positions if (np.diff(positions) < 0).all() else ranks
    rising = positions.argsort()
    return [levels[i] for i in rising], positions[rising]

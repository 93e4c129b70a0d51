"""The columns that involve some factors, and what each factor puts into them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._bases.piecewise import cancelled
from .._utils.typing import Array
from .factors import Factor, Term


class Layout:
    """The design's columns that involve some factors, and what each factor puts into each.

    `parts` has, for a categorical factor, its value in each column at each level; for a numeric
    one, which of its own columns it gives to each, or -1 where it is absent.
    """

    def __init__(self, terms: Sequence[Term], own: Sequence[Factor]) -> None:
        self.columns: list[int] = []
        scales: list[float] = []
        pieces: list[dict[Factor, Array]] = []
        for term in terms:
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
        """Return a factor's part of each column, given rows of its values or its levels' codes."""
        if factor.levels is not None:
            return self.parts[factor][values]
        return np.column_stack([values, np.ones(len(values))])[:, self.parts[factor]]


def _width(piece: dict[Factor, Array]) -> int:
    return int(next(iter(piece.values())).shape[-1])


def _coded(factor: Factor, coding: Any) -> Array:
    if factor.levels is None:
        return np.arange(factor.width)[factor.kept_columns(coding)]
    contrasts = factor.contrasts(coding)
    return cancelled(contrasts, np.abs(contrasts).max(axis=0))

"""A model's terms as products of factors, and what each factor puts into each of their columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._bases.piecewise import cancelled
from .._utils.typing import Array
from .factors import Coding, Factor


@dataclass(frozen=True, eq=False)
class Product:
    """Adjacent columns: all products of one column from each factor, the first running fastest."""

    factors: Sequence[Factor]
    codings: Sequence[Coding]
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Term:
    """A named set of coefficients, whose columns are those of its `products` in turn."""

    name: str
    columns: Sequence[int]
    factors: Sequence[Factor]
    products: Sequence[Product]

    def contrasts(self, factor: Factor) -> list[Array]:
        """Return the matrices by which a categorical factor is coded in this term."""
        return [
            factor.contrasts(coding)
            for product in self.products
            for member, coding in zip(product.factors, product.codings)
            if member is factor
        ]


class Layout:
    """The design's columns that involve the `own` factors, and what each factor puts into each.

    `parts` has, for a categorical factor, its value in each column at each level; for a numeric
    one, which of its own columns it gives to each, or -1 where it is absent.
    """

    def __init__(self, terms: Sequence[Term], own: Sequence[Factor]) -> None:
        self.columns: list[int] = []
        scales: list[float] = []
        by_product: list[dict[Factor, Array]] = []
        for term in terms:
            if not any(factor in term.factors for factor in own):
                continue
            start = 0
            for product in term.products:
                coded = [_coded(*pair) for pair in zip(product.factors, product.codings)]
                count = math.prod(values.shape[-1] for values in coded)
                if count and any(factor in product.factors for factor in own):
                    by_product.append(dict(zip(product.factors, _multiplied_out(coded))))
                    self.columns += term.columns[start : start + count]
                    scales += [product.scale] * count
                start += count
        self.scales = np.array(scales, dtype=float)
        factors = dict.fromkeys(factor for parts in by_product for factor in parts)
        self.parts: dict[Factor, Array] = {
            factor: np.concatenate([_part(factor, parts) for parts in by_product], axis=-1)
            for factor in factors
        }

    def fill(self, factor: Factor, values: Array) -> Array:
        """Return a factor's part of each column, given rows of its values or its levels' codes."""
        if factor.levels is not None:
            return self.parts[factor][values]
        return np.column_stack([values, np.ones(len(values))])[:, self.parts[factor]]


def _coded(factor: Factor, coding: Coding) -> Array:
    """Return a categorical factor's contrasts, or the numbers of a numeric one's columns."""
    if factor.levels is None:
        return factor.kept_columns(coding)
    contrasts = factor.contrasts(coding)
    return cancelled(contrasts, np.abs(contrasts).max(axis=0))


def _multiplied_out(coded: Sequence[Array]) -> list[Array]:
    """Repeat each factor's columns as they enter the columns of a product."""
    widths = [values.shape[-1] for values in coded]
    picks = np.unravel_index(np.arange(math.prod(widths)), widths, order="F")
    return [values[..., picked] for values, picked in zip(coded, picks)]


def _part(factor: Factor, parts: dict[Factor, Array]) -> Array:
    """Return a factor's part of a product's columns, which is the constant 1 if it is absent."""
    if factor in parts:
        return parts[factor]
    width = next(iter(parts.values())).shape[-1]
    return np.full(width, -1) if factor.levels is None else np.ones((len(factor.levels), width))

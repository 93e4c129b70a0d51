"""Piecewise polynomials on the whole line, with exact algebra and their B-spline coefficients.

A function lies between its smallest and largest B-spline coefficient, so signs on the
coefficients of a derivative give a shape at every point. They are also necessary where that
derivative is piecewise linear, since its coefficients are then its values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.typing import Array

# A sum this small beside its terms is rounding error: some thousands of units in the last place.
CANCELLATION = 1e-12
# The pieces into which a polynomial is cut; its B-spline coefficients are then near its values.
SUBDIVISIONS = 16
# Added joins keep this share of half the range apart; nearer ones give rows that barely differ.
_NEAREST_JOINS = 0.01
# The share of a point's size that counts towards the rounding error of a distance from it.
_POSITION_ERROR = 1e-3


def cancelled(total: Array, size: Array | float) -> Array:
    """Zero the sums that are only the rounding error of parts whose magnitudes add to `size`."""
    return np.where(np.abs(total) <= CANCELLATION * size, 0.0, total)


def minus(a: Array, b: Array) -> Array:
    """Subtract, with an exact zero for numbers that are equal but for rounding."""
    return cancelled(a - b, np.abs(a) + np.abs(b))


class Located(NamedTuple):
    """Rows with an entry for each column, and the place `x` on the line that each stands for."""

    C: Array
    x: Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Columns of functions of one number.

    `taylor(points)[r]` is the r-th derivative over r!, one row a point. `joins` maps each place
    where pieces meet to the highest derivative that is continuous there; -1 marks a jump.
    """

    degree: int
    joins: Mapping[float, int]
    taylor: Callable[[Array], Array]

    @classmethod
    def line(cls, intercept: ArrayLike, slope: float = 0.0) -> Piecewise:
        """Return ``intercept + slope * x``, with a column for each intercept."""
        start = np.atleast_1d(intercept).astype(float)

        def taylor(x: Array) -> Array:
            value = start + slope * x[:, None]
            return np.stack([value, np.full_like(value, slope)] if slope else [value])

        return cls(1 if slope else 0, {}, taylor)

    @classmethod
    def from_derivatives(
        cls, spline: Callable[[Array, int], Array], degree: int, joins: Mapping[float, int]
    ) -> Piecewise:
        """Return the functions whose r-th derivatives are ``spline(x, r)``."""
        orders = range(degree + 1)
        return cls(
            degree, joins, lambda x: np.stack([spline(x, r) / math.factorial(r) for r in orders])
        )

    @property
    def width(self) -> int:
        return int(self(0.0).shape[1])

    def __call__(self, x: ArrayLike) -> Array:
        return self.taylor(np.atleast_1d(np.asarray(x, dtype=float)))[0]

    def __add__(self, other: Piecewise) -> Piecewise:
        degree = max(self.degree, other.degree)

        def padded(powers: Array) -> Array:
            return np.concatenate([powers, np.zeros((degree + 1 - len(powers), *powers.shape[1:]))])

        def taylor(x: Array) -> Array:
            return minus(padded(self.taylor(x)), -padded(other.taylor(x)))

        return Piecewise(degree, self._joins_with(other), taylor)

    def __mul__(self, other: Piecewise) -> Piecewise:
        degree = self.degree + other.degree

        def taylor(x: Array) -> Array:
            a = self.taylor(x)
            b = other.taylor(x)
            total = np.zeros((degree + 1, len(x), max(a.shape[2], b.shape[2])))
            size = np.zeros_like(total)
            for r, coefficient in enumerate(a):
                total[r : r + len(b)] += coefficient * b
                size[r : r + len(b)] += np.abs(coefficient * b)
            return cancelled(total, size)

        return Piecewise(degree, self._joins_with(other), taylor)

    def _joins_with(self, other: Piecewise) -> dict[float, int]:
        shared = {at: min(s, self.joins.get(at, s)) for at, s in other.joins.items()}
        return {**self.joins, **shared}

    def take(self, columns: Array) -> Piecewise:
        """Return these columns, where -1 stands for the constant one."""

        def taylor(x: Array) -> Array:
            one = np.zeros((self.degree + 1, len(x), 1))
            one[0] = 1.0
            return np.concatenate([self.taylor(x), one], axis=2)[:, :, columns]

        return replace(self, taylor=taylor)

    def of_degree(self, degree: int) -> Piecewise:
        """Drop the powers above `degree`, which must be zero."""
        return Piecewise(degree, self.joins, lambda x: self.taylor(x)[: degree + 1])

    def after(self, intercept: float, slope: float) -> Piecewise:
        """Return these functions of ``intercept + slope * x``."""
        factors = slope ** np.arange(self.degree + 1.0)[:, None, None]
        joins = {(at - intercept) / slope: s for at, s in self.joins.items()}
        return Piecewise(self.degree, joins, lambda x: self.taylor(intercept + slope * x) * factors)

    def derivative(self) -> Piecewise:
        """Return the derivative within the pieces."""
        if self.degree == 0:
            return Piecewise(0, {}, lambda x: np.zeros_like(self.taylor(x)))
        orders = np.arange(1.0, self.degree + 1)[:, None, None]
        joins = {at: max(s - 1, -1) for at, s in self.joins.items()}
        return Piecewise(self.degree - 1, joins, lambda x: self.taylor(x)[1:] * orders)

    def above_zero(self, strictly: bool) -> Piecewise:
        """Return 1 where one piecewise linear column is above zero, and 0 elsewhere."""
        joins = np.sort(list(self.joins))
        reach = 1 + np.abs(joins).max(initial=0)
        probes = _middles(np.r_[-2 * reach, joins, 2 * reach])
        value = self(probes)[:, 0]
        slope = self.derivative()(probes)[:, 0]
        sloped = np.flatnonzero(slope)
        roots = probes[sloped] - value[sloped] / slope[sloped]
        roots = roots[np.searchsorted(joins, roots) == sloped]
        compare = np.greater if strictly else np.greater_equal
        jumps = dict.fromkeys([*joins, *roots], -1)
        return Piecewise(0, jumps, lambda x: compare(self(x), 0)[None].astype(float))

    def edges(self, low: float, high: float) -> Array:
        """Return the ends of the pieces between `low` and `high`."""
        near = CANCELLATION * max(abs(low), abs(high))
        return np.array(
            [low, *sorted(at for at in self.joins if low + near < at < high - near), high]
        )

    def subdivided(self, low: float, high: float, parts: int) -> Piecewise:
        """Add joins that draw the B-spline coefficients nearer to the values.

        They are evenly spaced, and also where a polynomial column turns, as ``x**2`` does at 0.
        """
        if self.degree < 2:
            return self
        middle = (low + high) / 2
        half = (high - low) / 2
        turns = []
        if not self.joins:
            slopes = self.after(middle, half).derivative().taylor(np.zeros(1))[::-1, 0]
            by_degree = sorted(map(np.roots, slopes.T), key=len)
            turns = [root.real for roots in by_degree for root in roots]
        places = [-1.0, 1.0]
        for place in [*turns, *np.linspace(-1, 1, parts + 1)]:
            if np.abs(np.subtract(places, place)).min() > _NEAREST_JOINS:
                places.append(place)
        added = dict.fromkeys(middle + half * np.array(places[2:]), self.degree - 1)
        return replace(self, joins={**added, **self.joins})

    def coefficients(self, low: float, high: float) -> Located:
        """Return the B-spline coefficients over a range, each at its Greville abscissa."""
        edges = self.edges(low, high)
        k = self.degree
        if k == 0:
            return Located(self(_middles(edges)), _middles(edges))
        repeats = [k + 1, *(max(k - self.joins[at], 1) for at in edges[1:-1]), k + 1]
        support = np.lib.stride_tricks.sliding_window_view(np.repeat(edges, repeats), k + 2)
        # Any piece under a B-spline gives its coefficient, the widest with the least rounding.
        each = np.arange(len(support))
        widest = np.diff(support).argmax(axis=1)
        centres = (support[each, widest] + support[each, widest + 1]) / 2
        # An end's coefficient is the value there: expand at the end, so that adjacent ranges agree.
        jumps = np.array([at for at, smooth in self.joins.items() if smooth < 0])
        for i in (0, -1):
            if (np.abs(jumps - edges[i]) > CANCELLATION * np.abs(edges).max()).all():
                centres[i] = edges[i]
        return Located(self._blossom(centres, support[:, 1:-1].T), support[:, 1:-1].mean(axis=1))

    def _blossom(self, centres: Array, arguments: Iterable[Array]) -> Array:
        """Evaluate the polar form of the piece at each centre (de Boor and Fix's formula)."""
        k = self.degree
        # The elementary symmetric functions of the arguments, and the size of their terms.
        symmetric = np.zeros((k + 1, len(centres)))
        size = np.zeros_like(symmetric)
        symmetric[0] = size[0] = 1.0
        for argument in arguments:
            symmetric[1:] += (argument - centres) * symmetric[:-1]
            size[1:] += (np.abs(argument - centres) + _POSITION_ERROR * np.abs(centres)) * size[:-1]
        binomials = np.array([math.comb(k, r) for r in range(k + 1)])
        powers = self.taylor(centres) / binomials[:, None, None]
        return cancelled(
            np.einsum("rp,rpc->pc", symmetric, powers), np.einsum("rp,rpc->pc", size, abs(powers))
        )

    def jumps(self, low: float, high: float, at_ends: bool) -> Located:
        """Return the rises into and out of each place where a jump may be."""
        edges = self.edges(low, high)
        may_jump = np.isin(edges, [at for at, s in self.joins.items() if s < 0])
        may_jump[[0, -1]] &= at_ends
        centres = _middles(edges)
        into = edges[1:][may_jump[1:]]
        out_of = edges[:-1][may_jump[:-1]]
        before = self._blossom(centres[may_jump[1:]], [into] * self.degree)
        beyond = self._blossom(centres[may_jump[:-1]], [out_of] * self.degree)
        rises = [minus(self(into), before), minus(beyond, self(out_of))]
        return Located(np.concatenate(rises), np.concatenate([into, out_of]))

    def roughness(self, low: float, high: float) -> Array:
        """Return the `gram_root` of the second derivative."""
        return self.derivative().derivative().gram_root(low, high)

    def gram_root(self, low: float, high: float) -> Array:
        """Return R such that ``R.T @ R`` integrates the columns' products, by Gauss's rule."""
        edges = self.edges(low, high)
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(edges)[:, None] / 2
        points = _middles(edges)[:, None] + half * nodes
        return self(points.ravel()) * np.sqrt(half * weights).reshape(-1, 1)


def horner(powers: Array, argument: Piecewise) -> Piecewise:
    """Return the sum of ``powers[r] * argument**r``."""
    total = Piecewise.line(powers[-1])
    for power in powers[-2::-1]:
        total = total * argument + Piecewise.line(power)
    return total


def _middles(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2

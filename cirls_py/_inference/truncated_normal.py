"""A normal approximation truncated to a polyhedron, in coordinates where it is standard."""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.linalg import row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._core import Solution, nearest_point
from .approximation import Approximation
from .functionals import row_lengths, sparse_product

# Beyond this many standard errors, truncation changes no moment in its first ten digits.
FAR = 7.5
# A functional is free of the region if its tied part is under this share of its free part.
UNTIED = 1e-8
# A slack is zero if it is under this share of the terms in it.
TIGHT = 1e-10
# Relative to an estimate or to a unit row, a smaller difference or weight is a rounding error.
_NEGLIGIBLE = 1e-9
_MOST_IMPLIED_ROWS = 2000


class TruncatedNormal:
    """Coefficients ``centre + tied @ z + free @ w``, with z in `region` and w unrestricted.

    Attributes
    ----------
    region : Polyhedron
        Unit rows that span their space, with an interior. Their bounds are in standard errors.
    sources : ndarray
        The constraint behind each of the region's first rows. Any others are what constraints on
        unidentified coefficients imply; `exact` is False if some of those were left out.
    """

    @one_thread_pool()
    def __init__(self, normal: Approximation, polyhedron: Polyhedron, estimate: Array) -> None:
        self.normal = normal
        self.polyhedron = polyhedron
        self.estimate = estimate
        around = polyhedron.shifted(normal.centre)
        identified = normal.identifies(around.C)
        self.sources = np.flatnonzero(around.restricts & identified & ~normal.fixes(around.C))
        implied = _implied_rows(normal, around.take(around.restricts & ~identified))
        self.exact = implied.exact
        rows = around.take(self.sources).stack(implied.rows)

        (A,) = sparse_product(rows.C, normal.factor)
        se = row_lengths(A)
        A /= se[:, None]
        inside, outside = row_space(A)
        self.region = Polyhedron(A @ inside, rows.lb / se, rows.ub / se)
        self.tied = normal.factor @ inside
        self.free = normal.factor @ outside if len(rows) else normal.factor

    @property
    def slacks(self) -> Array:
        """The standard errors from the centre to each row's nearer bound; negative outside."""
        return np.minimum(-self.region.lb, self.region.ub)

    @property
    def clearance(self) -> float:
        return float(self.slacks.min(initial=inf))

    @property
    def near(self) -> Array:
        return self.slacks < FAR

    @property
    def near_rank(self) -> int:
        """The number of directions that the near rows restrict, or a bound on it."""
        return min(int(np.count_nonzero(self.near)), self.region.C.shape[1])

    @cached_property
    def mode(self) -> Solution:
        return nearest_point(self.region)

    def displacement(self) -> float:
        """Return the most standard errors by which a coefficient's mode misses its estimate."""
        gap = self.normal.centre + self.tied @ self.mode.x - self.estimate
        se = row_lengths(self.normal.factor)
        varies = (se > 0) & self.normal.identifies()
        excess = np.abs(gap) - _NEGLIGIBLE * np.abs(self.estimate)
        return float((excess[varies] / se[varies]).max(initial=0.0))


class _Implied(NamedTuple):
    """Rows that others imply. They are not `exact` if some of too many were dropped."""

    rows: Polyhedron
    exact: bool


def _implied_rows(normal: Approximation, rows: Polyhedron) -> _Implied:
    """Return what rows that involve unidentified directions imply for the identified ones."""
    if not (len(rows) and normal.factor.size):
        return _Implied(Polyhedron.whole_space(len(normal.centre)), exact=True)
    scaled = rows.C / normal.units
    length = row_lengths(scaled)
    scaled /= length[:, None]
    basis = normal.unidentified_basis
    unidentified = scaled @ basis
    identified = Polyhedron(scaled - unidentified @ basis.T, rows.lb / length, rows.ub / length)
    found, exact = _eliminated(identified, unidentified)
    C = found.C * normal.units
    varies = ~normal.fixes(C) & (row_lengths(found.C) > _NEGLIGIBLE)
    return _Implied(Polyhedron(C, found.lb, found.ub).take(varies), exact)


def _eliminated(rows: Polyhedron, others: Array) -> _Implied:
    """Return the x for which some t has ``lb <= C @ x + others @ t <= ub``, by Fourier-Motzkin.

    The rows of C and `others` together have about unit length.
    """
    A, b, _ = Polyhedron(np.hstack([others, rows.C]), rows.lb, rows.ub).half_spaces()
    table = np.column_stack([A, b])
    count = others.shape[1]
    exact = True
    for _ in range(count):
        weights = table[:, :count]
        weights[np.abs(weights) <= _NEGLIGIBLE] = 0.0
        above = (weights > 0).sum(axis=0)
        below = (weights < 0).sum(axis=0)
        if not (above + below).any():
            break
        # The variable to go is the one that makes the fewest new rows.
        weight = weights[:, np.where(above + below > 0, above * below, inf).argmin()]
        up = table[weight > 0] / weight[weight > 0, None]
        down = table[weight < 0] / -weight[weight < 0, None]
        table = table[weight == 0]
        if len(table) + len(up) * len(down) > max(_MOST_IMPLIED_ROWS, len(A)):
            exact = False
            continue
        sums = (up[:, None] + down).reshape(-1, table.shape[1])
        size = np.add.outer(row_lengths(up[:, :-1]), row_lengths(down[:, :-1])).ravel()
        length = row_lengths(sums[:, :-1])
        kept = length > _NEGLIGIBLE * size
        table = np.concatenate([table, sums[kept] / length[kept, None]])
    return _Implied(Polyhedron(table[:, count:-1], table[:, -1], np.full(len(table), inf)), exact)

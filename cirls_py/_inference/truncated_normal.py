"""A normal law truncated to a polyhedron, in coordinates where it is standard."""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.linalg import row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._core import Solution, nearest_point
from .approximation import Approximation
from .elimination import eliminate_unidentified
from .functionals import row_lengths

# Beyond this many standard errors, truncation changes no moment in its first ten digits.
FAR = 7.5
# A functional is free of the region if its tied part is under this share of its free part.
UNTIED = 1e-8
_ROUNDING = 1e-9  # relative to an estimate, or to a unit row


class TruncatedNormal:
    """Coefficients ``centre + tied @ z + free @ w``, with z in `region` and w unrestricted.

    Attributes
    ----------
    region : Polyhedron
        Unit rows that span their space, with an interior.
    sources : ndarray
        The constraint behind each of the region's first rows. Any others are what constraints on
        unidentified coefficients imply; `exact` is False if some of those were left out.
    """

    @one_thread_pool()
    def __init__(self, normal: Approximation, polyhedron: Polyhedron, estimate: Array) -> None:
        self.normal, self.polyhedron, self.estimate = normal, polyhedron, estimate
        rows, self.sources, self.exact = _identified_rows(normal, polyhedron)
        A = rows.C @ normal.factor
        length = np.linalg.norm(A, axis=1)
        A /= length[:, None]
        inside, outside = row_space(A)
        self.region = Polyhedron(A @ inside, rows.lb / length, rows.ub / length)
        self.tied, self.free = normal.factor @ inside, normal.factor @ outside

    @cached_property
    def clearance(self) -> float:
        """The standard errors from the centre to the nearest bound; negative outside."""
        return float(np.minimum(-self.region.lb, self.region.ub).min(initial=inf))

    @cached_property
    def mode(self) -> Solution:
        return nearest_point(self.region)

    def displacement(self) -> float:
        """Return the most standard errors by which a coefficient's mode misses its estimate."""
        gap = self.normal.centre + self.tied @ self.mode.x - self.estimate
        sd = np.linalg.norm(self.normal.factor, axis=1)
        known = (sd > 0) & self.normal.identifies()
        excess = np.abs(gap) - _ROUNDING * np.abs(self.estimate)
        return float((excess[known] / sd[known]).max(initial=0.0))


def _identified_rows(normal: Approximation, whole: Polyhedron) -> tuple[Polyhedron, Array, bool]:
    """Return the inequalities on the move from the centre that involve only what is identified."""
    rows = whole.shifted(normal.centre)
    known, wanted = normal.identifies(rows.C), rows.restricts
    sources = np.flatnonzero(wanted & known & ~normal.fixes(rows.C))
    others = rows.take(wanted & ~known)
    if not (len(others) and normal.factor.size):
        return rows.take(sources), sources, True
    scaled = others.C / normal.units
    length = np.linalg.norm(scaled, axis=1)
    scaled /= length[:, None]
    basis = normal.unidentified_basis
    part = scaled @ basis
    rest = Polyhedron(scaled - part @ basis.T, others.lb / length, others.ub / length)
    implied, exact = eliminate_unidentified(rest, part)
    implied = Polyhedron(implied.C * normal.units, implied.lb, implied.ub)
    varies = ~normal.fixes(implied.C) & (row_lengths(implied.C / normal.units) > _ROUNDING)
    return rows.take(sources).stack(implied.take(varies)), sources, exact

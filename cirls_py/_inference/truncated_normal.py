"""A normal law truncated to a polyhedron, in coordinates where it is standard."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from math import inf, nan

import numpy as np
from scipy.linalg import qr

from .._polyhedron import Polyhedron
from .._utils.linalg import row_space
from .._utils.progress import progress
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._core import Solution, nearest_point
from .approximation import Approximation
from .elimination import eliminate_unidentified
from .intervals.profile import Profile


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
        self._profiles: dict[float | None, Profile] = {}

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
        known = (sd > 0) & self.normal.identifies(np.eye(len(gap)))
        excess = np.abs(gap) - 1e-9 * np.abs(self.estimate)
        return float((excess[known] / sd[known]).max(initial=0.0))

    @one_thread_pool()
    def pvalues(self, rows: Array, values: Array, df: float | None) -> Array:
        """Test ``rows @ params == values`` one row at a time; `df` is None for chi-square."""
        pvalues, profile = np.full(len(rows), nan), self._profile(df)
        known, fixed = self._kinds(rows)
        pvalues[fixed] = self._agrees(rows[fixed], values[fixed])
        gaps, tied, free = values - rows @ self.normal.centre, *self._split(rows)
        for i in _watched(known & ~fixed):
            pvalues[i] = profile.test(tied[i], free[i], gaps[i])[2]
        return pvalues

    @one_thread_pool()
    def intervals(self, rows: Array, alpha: float, df: float | None) -> Array:
        """Return each functional's profile interval, which holds its estimate."""
        known, fixed = self._kinds(rows)
        estimates, centres, profile = (
            rows @ self.estimate,
            rows @ self.normal.centre,
            self._profile(df),
        )
        ends = np.where(known[:, None], estimates[:, None], [nan, nan])
        (tied, free), landmarks = self._split(rows), self._landmarks()
        for i in _watched(known & ~fixed):
            found = centres[i] + np.array(profile.interval(tied[i], free[i], alpha))
            # An end that is a bound, or the estimate, but for rounding, becomes exactly that.
            near = np.append(landmarks, estimates[i])
            nearest = near[np.abs(near - found[:, None]).argmin(axis=1)]
            found = np.where(np.abs(nearest - found) <= 1e-9 * np.ptp(found), nearest, found)
            ends[i] = min(found[0], estimates[i]), max(found[1], estimates[i])
        return ends

    def joint_test(self, rows: Array, values: Array, df: float | None) -> tuple[float, int]:
        """Return the profile statistic of all the rows at once, and its degrees of freedom."""
        known, fixed = self._kinds(rows)
        if not known.all():
            return nan, len(rows)
        if not self._agrees(rows[fixed], values[fixed]).all():
            return inf, len(rows)
        if fixed.all():
            return 0.0, 1
        rows, gaps = rows[~fixed], (values - rows @ self.normal.centre)[~fixed]
        free = rows @ self.free
        if free.shape[1] > len(rows):
            free = qr(free.T, mode="r")[0][: len(rows)].T
        return self._profile(df).joint_test(rows @ self.tied, free, gaps)[:2]

    def _profile(self, df: float | None) -> Profile:
        if df not in self._profiles:
            self._profiles[df] = Profile(self.region, df)
        return self._profiles[df]

    def _kinds(self, rows: Array) -> tuple[Array, Array]:
        known = self.normal.identifies(rows)
        return known, known & self.normal.fixes(rows)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        return rows @ self.tied, np.linalg.norm(rows @ self.free, axis=1)

    def _agrees(self, rows: Array, values: Array) -> Array:
        size = np.abs(rows) @ np.abs(self.estimate)
        return np.abs(rows @ self.estimate - values) <= 1e-10 * size

    def _landmarks(self) -> Array:
        C, bounds = self.polyhedron.C, np.array([self.polyhedron.lb, self.polyhedron.ub])
        single = np.count_nonzero(C, axis=1) == 1
        values = np.concatenate([[0.0], *bounds, *(bounds[:, single] / C[single].sum(axis=1))])
        return np.unique(values[np.isfinite(values)]) + 0.0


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
    varies = ~normal.fixes(implied.C) & (np.linalg.norm(implied.C / normal.units, axis=1) > 1e-9)
    return rows.take(sources).stack(implied.take(varies)), sources, exact


def _watched(wanted: Array) -> Iterator[int]:
    with progress(int(wanted.sum()), "Profiling", "row") as bar:
        for i in np.flatnonzero(wanted).tolist():
            yield i
            bar.update()

"""The protocol of an interval method, and what all methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, isclose, nan

import numpy as np

from ..._likelihoods.penalised import Penalised
from ..._utils.threads import one_thread_pool
from ..._utils.typing import Array
from ..simulation import Simulation
from ..truncated_normal import TruncatedNormal
from .band import max_deviate
from .reference import Reference

# A value equals an estimate if they differ by less than this share of the terms in it.
_AGREEMENT = 1e-10
# A limit this near a bound, as a share of the interval's width, is that bound but for rounding.
_SNAP = 1e-9


@dataclass(eq=False)
class IntervalMethod(ABC):
    """Intervals and p-values for linear functionals, each a row of ``rows @ params``.

    A subclass supplies the abstract members. They see only functionals that are identified and
    that vary, and must agree: a value is outside `_limits` exactly when the p-value of its
    `_deviates` is at most `alpha`.

    Attributes
    ----------
    law : TruncatedNormal
        The normal approximation, the constraints and the estimate.
    simulation, likelihood : callable
        Return the draws, and the model's likelihood. The second raises if there is none to use.
    """

    law: TruncatedNormal
    reference: Reference
    seed: int
    simulation: Callable[[], Simulation]
    likelihood: Callable[[], Penalised]

    note = ""  # the summary's line on this method
    batch = 2048  # how many functionals make a step of the progress bar

    @abstractmethod
    def _limits(self, rows: Array, alpha: float) -> Array:
        """Return the lower and upper limit of each functional."""

    @abstractmethod
    def _deviates(self, rows: Array, values: Array) -> Array:
        """Return the unsigned deviate of each value's p-value."""

    @abstractmethod
    def _joint_test(self, rows: Array, values: Array) -> tuple[float, int]:
        """Return the statistic for all the values at once, and its degrees of freedom."""

    def _band(self, rows: Array, alpha: float) -> Array:
        """Return the intervals at the level that makes unconstrained ones simultaneous."""
        deviate = max_deviate(rows @ self.law.normal.factor, alpha, self.reference, self.seed)
        return self._limits(rows, self.reference.pvalue(deviate))

    @one_thread_pool()
    def intervals(self, rows: Array, alpha: float, simultaneous: bool = False) -> Array:
        """Return pointwise intervals, or a band; NaN for what is not identified."""
        known, varies = self._kinds(rows)
        estimates = rows @ self.law.estimate
        ends = np.where(known[:, None], estimates[:, None], [nan, nan])
        if varies.any():
            rows = rows if varies.all() else rows[varies]
            found = (self._band if simultaneous else self._limits)(rows, alpha)
            ends[varies] = self._around(found, estimates[varies])
        return ends

    @one_thread_pool()
    def deviates(self, rows: Array, values: Array) -> Array:
        """Test ``rows @ params == values`` row by row; return the p-values' signed deviates."""
        (known, varies), differs = self._kinds(rows), ~self._agrees(rows, values)
        sizes = np.where(differs, inf, 0.0)
        if (tested := varies & differs & np.isfinite(values)).any():
            sizes[tested] = self._deviates(rows[tested], values[tested])
        signed = np.where(rows @ self.law.estimate < values, -sizes, sizes) + 0.0
        return np.where(known & ~np.isnan(values), signed, nan)

    @one_thread_pool()
    def joint_test(self, rows: Array, values: Array) -> tuple[float, int]:
        """Test all the rows at once; a single row gets the p-value that `deviates` gives it."""
        known, varies = self._kinds(rows)
        if not known.all():
            return nan, len(rows)
        if not self._agrees(rows[~varies], values[~varies]).all():
            return inf, len(rows)
        if not varies.any():
            return 0.0, 1
        rows, values = rows[varies], values[varies]
        statistic, k = self._joint_test(rows, values)
        if len(rows) == 1:
            pvalue = self.reference.pvalue(self.deviates(rows, values)[0])
            if pvalue and not isclose(pvalue, self.reference.tail(statistic, k), rel_tol=1e-7):
                statistic = float(self.reference.critical(pvalue, k))
        return statistic, k

    def _around(self, ends: Array, estimates: Array) -> Array:
        """Rid the limits of rounding at a bound or at the estimate, and take the estimate in."""
        centre = estimates[:, None]
        room = _SNAP * np.abs(np.where(np.isfinite(ends), ends - centre, 0.0)).sum(axis=1)[:, None]
        bounds = self._bounds
        nearest = bounds[np.searchsorted((bounds[1:] + bounds[:-1]) / 2, ends)]
        ends = np.where(np.abs(ends - centre) <= room, centre, ends)
        ends = np.where(np.abs(ends - nearest) <= room, nearest, ends)
        return np.column_stack([np.fmin(ends[:, 0], estimates), np.fmax(ends[:, 1], estimates)])

    @cached_property
    def _bounds(self) -> Array:
        """Zero, the rows' bounds, and the bounds that they put on single coefficients."""
        polyhedron = self.law.polyhedron
        C, bounds = polyhedron.C, np.array([polyhedron.lb, polyhedron.ub])
        single = np.count_nonzero(C, axis=1) == 1
        values = np.concatenate([[0.0], *bounds, *(bounds[:, single] / C[single].sum(axis=1))])
        return np.unique(values[np.isfinite(values)]) + 0.0

    def _kinds(self, rows: Array) -> tuple[Array, Array]:
        """Say which functionals are identified, and which of those vary."""
        known = self.law.normal.identifies(rows)
        return known, known & ~self.law.normal.fixes(rows)

    def _agrees(self, rows: Array, values: Array) -> Array:
        estimate = self.law.estimate
        return np.abs(rows @ estimate - values) <= _AGREEMENT * (np.abs(rows) @ np.abs(estimate))

"""The protocol of an interval method, and what all methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan

import numpy as np

from ..._design.matrix import runs
from ..._likelihoods.penalised import Penalised
from ..._polyhedron import Polyhedron
from ..._utils.linalg import row_space
from ..._utils.threads import one_thread_pool
from ..._utils.typing import Array
from ..functionals import row_lengths
from ..simulation import Simulation
from ..truncated_normal import TruncatedNormal
from .acceptance import JointTest
from .ranges import linked_rows, ranges
from .reference import Reference

# A value equals an estimate if they differ by less than this share of the terms in it.
_AT_ESTIMATE = 1e-10
# A limit this near a bound, as a share of the interval's width, is that bound but for rounding.
_AT_BOUND = 1e-9
# So many batches of draws put the level of a 95% band within 0.15 of a point (one standard error).
_BAND_BATCHES = 10
_BAND_DRAWS = 2000
_FEWEST_EXCEEDANCES = 20
_CACHED_ROWS = 64


@dataclass(eq=False)
class IntervalMethod(ABC):
    """Intervals and p-values for linear functionals, each a row of ``rows @ params``.

    A subclass supplies the abstract members. They see only functionals that are identified and
    that vary, and must agree: a value is outside `_limits` exactly when the p-value of its
    `_deviates` is at most `alpha`.

    Attributes
    ----------
    truncated : TruncatedNormal
        The normal approximation, the constraints and the estimate.
    marginal : bool
        Whether the covariance is too rough for more than one functional at a time.
    simulation, objective : callable
        Return the draws, and the penalised likelihood. The second raises if there is none to use.
    """

    truncated: TruncatedNormal
    reference: Reference
    seed: int
    marginal: bool
    simulation: Callable[[], Simulation]
    objective: Callable[[], Penalised]

    note = ""  # the summary's line on this method
    batch = 2048  # how many functionals make a step of the progress bar

    @abstractmethod
    def _limits(self, rows: Array, alpha: float) -> Array:
        """Return the lower and upper limit of each functional."""

    @abstractmethod
    def _deviates(self, rows: Array, values: Array) -> Array:
        """Return the unsigned deviate of each value's p-value."""

    @abstractmethod
    def _joint_test(self, rows: Array, values: Array) -> JointTest:
        """Test two or more values at once."""

    def _simultaneous_limits(self, rows: Array, alpha: float) -> Array:
        """Return the intervals at the level that makes unconstrained ones simultaneous."""
        return self._limits(rows, float(self.reference.pvalue(self._max_deviate(rows, alpha))))

    @one_thread_pool()
    def intervals(self, rows: Array, alpha: float, simultaneous: bool = False) -> Array:
        """Return pointwise intervals, or a band; NaN for what is not identified."""
        identified, varies = self._kinds(rows)
        estimates = rows @ self.truncated.estimate
        limits = np.where(identified[:, None], estimates[:, None], [nan, nan])
        if varies.any():
            rows = rows if varies.all() else rows[varies]
            found = self._band(rows, alpha) if simultaneous else self._limits(rows, alpha)
            limits[varies] = self._around(found, estimates[varies])
        return limits

    @one_thread_pool()
    def deviates(self, rows: Array, values: Array) -> Array:
        """Test ``rows @ params == values`` row by row; return the p-values' signed deviates."""
        identified, varies = self._kinds(rows)
        differs = ~self._agrees(rows, values)
        sizes = np.where(differs, inf, 0.0)
        tested = varies & differs & np.isfinite(values)
        if tested.any():
            sizes[tested] = self._deviates(rows[tested], values[tested])
        signed = np.where(rows @ self.truncated.estimate < values, -sizes, sizes) + 0.0
        return np.where(identified & ~np.isnan(values), signed, nan)

    @one_thread_pool()
    def joint_test(self, rows: Array, values: Array) -> JointTest:
        """Test all the rows at once; a single row gets the p-value that `deviates` gives it."""
        identified, varies = self._kinds(rows)
        if not identified.all():
            return JointTest(nan, len(rows))
        if not self._agrees(rows[~varies], values[~varies]).all():
            return JointTest(inf, len(rows))
        if np.count_nonzero(varies) <= 1:
            return JointTest(float(np.square(self.deviates(rows, values)).sum()), 1)
        return self._joint_test(rows[varies], values[varies])

    def _band(self, rows: Array, alpha: float) -> Array:
        """Return each functional's range over the feasible coefficients within all the limits.

        The truth is feasible, so this covers whenever the limits do; and as the envelope of curves
        with a shape, it has that shape.
        """
        truncated = self.truncated
        normal = truncated.normal
        limits = self._around(self._simultaneous_limits(rows, alpha), rows @ truncated.estimate)
        se = row_lengths(rows @ normal.factor)
        reach = np.abs(limits - (rows @ normal.centre)[:, None]) / se[:, None]
        constraints = linked_rows(rows, truncated.polyhedron)
        if not len(constraints) or truncated.clearance > reach.max():
            return limits
        within = constraints.stack(Polyhedron(rows, *limits.T))
        found = ranges(rows, se, within, truncated.estimate, normal.units)
        return found.clip(limits[:, :1], limits[:, 1:])

    def _max_deviate(self, rows: Array, alpha: float) -> float:
        """Return the upper `alpha` quantile of the functionals' largest unconstrained deviate."""
        reference = self.reference
        pointwise = float(reference.quantile(alpha))
        sidak = float(reference.quantile(-np.expm1(np.log1p(-alpha) / len(rows))))
        if alpha * _BAND_BATCHES * _BAND_DRAWS < _FEWEST_EXCEEDANCES:
            return sidak
        unit = rows @ self.truncated.normal.factor
        unit /= row_lengths(unit)[:, None]
        unit = unit @ row_space(unit)[0]
        if unit.shape[1] == 1:
            return pointwise
        rng = np.random.default_rng(self.seed)
        largest = np.zeros((_BAND_BATCHES, _BAND_DRAWS))
        for batch in largest:
            draws = rng.standard_normal((unit.shape[1], _BAND_DRAWS))
            for some in runs(len(unit), _CACHED_ROWS):
                np.maximum(batch, np.abs(unit[some] @ draws).max(axis=0), out=batch)
        if reference.df is not None:
            largest /= np.sqrt(rng.chisquare(reference.df, largest.shape) / reference.df)
        return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, sidak))

    def _around(self, limits: Array, estimates: Array) -> Array:
        """Rid the limits of rounding at a bound or at the estimate, and take the estimate in."""
        centre = estimates[:, None]
        width = np.abs(np.where(np.isfinite(limits), limits - centre, 0.0)).sum(axis=1)
        room = _AT_BOUND * width[:, None]
        bounds = self._bounds
        nearest = bounds[np.searchsorted((bounds[1:] + bounds[:-1]) / 2, limits)]
        limits = np.where(np.abs(limits - centre) <= room, centre, limits)
        lower, upper = np.where(np.abs(limits - nearest) <= room, nearest, limits).T
        return np.column_stack([np.fmin(lower, estimates), np.fmax(upper, estimates)])

    @cached_property
    def _bounds(self) -> Array:
        """Zero, the rows' bounds, and the bounds that they put on single coefficients."""
        polyhedron = self.truncated.polyhedron
        bounds = np.array([polyhedron.lb, polyhedron.ub])
        single = np.count_nonzero(polyhedron.C, axis=1) == 1
        on_coefficients = bounds[:, single] / polyhedron.C[single].sum(axis=1)
        values = np.concatenate([[0.0], *bounds, *on_coefficients])
        return np.unique(values[np.isfinite(values)]) + 0.0

    def _kinds(self, rows: Array) -> tuple[Array, Array]:
        """Say which functionals are identified, and which of those vary."""
        normal = self.truncated.normal
        identified = normal.identifies(rows)
        return identified, identified & ~normal.fixes(rows)

    def _agrees(self, rows: Array, values: Array) -> Array:
        estimate = self.truncated.estimate
        return np.abs(rows @ estimate - values) <= _AT_ESTIMATE * (np.abs(rows) @ np.abs(estimate))

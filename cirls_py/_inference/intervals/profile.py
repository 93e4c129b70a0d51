"""The two methods on the normal approximation: profile tests, and quantiles of the draws."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import qr

from ..._design.matrix import runs
from ..._polyhedron import Polyhedron
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ..functionals import row_lengths, sparse_product
from ..truncated_normal import FAR, UNTIED, TruncatedNormal
from .acceptance import JointTest
from .marginal import MarginalProfile
from .method import IntervalMethod
from .quadratic import QuadraticProfile
from .reference import Reference

# Student's tails are heavy, so under them a far row must also be beyond this p-value.
_FAR_STUDENT = 1e-6
_DRAWN_AT_ONCE = 4_000_000


class ProfileMethod(IntervalMethod):
    """The default: the full profile test, or the marginal one if the covariance is rough."""

    note = "Intervals, z and p-values: profile test under the constraints."

    def _limits(self, rows: Array, alpha: float) -> Array:
        return self._profile.limits(rows, alpha)

    def _deviates(self, rows: Array, values: Array) -> Array:
        return self._profile.deviates(rows, values)

    def _joint_test(self, rows: Array, values: Array) -> JointTest:
        return self._profile.joint_test(rows, values)

    def _simultaneous_limits(self, rows: Array, alpha: float) -> Array:
        """Return the unconstrained max-|z| band, widened to hold the pointwise intervals."""
        marginal = MarginalProfile(self.truncated, self.reference)
        lower, upper = marginal.unclipped_limits(rows, alpha, self._max_deviate(rows, alpha)).T
        if not self.marginal:
            pointwise = self._limits(rows, alpha)
            lower = np.minimum(lower, pointwise[:, 0])
            upper = np.maximum(upper, pointwise[:, 1])
        return np.column_stack([lower, upper])

    @cached_property
    def _profile(self) -> FullProfile | MarginalProfile:
        kind = MarginalProfile if self.marginal else FullProfile
        return kind(self.truncated, self.reference)


class SimulationMethod(ProfileMethod):
    """Quantiles of the draws, as in R cirls.

    Draws never touch a boundary and so cannot test one: the p-values stay the profile's.
    """

    note = "Intervals: quantiles of the draws. z and p-values: profile test."

    def _limits(self, rows: Array, alpha: float) -> Array:
        simulation = self.simulation()
        reach = self.reference.quantile(alpha)
        sd = row_lengths(rows @ simulation.free)
        centre = rows @ simulation.truncated.normal.centre
        limits = centre[:, None] + np.outer(sd, [-reach, reach])
        # The tails at which a normal interval widens into Student's.
        tail = Reference().pvalue(reach) / 2
        drawn = np.flatnonzero(row_lengths(rows @ simulation.tied) > UNTIED * sd)
        for some in runs(len(drawn), _DRAWN_AT_ONCE // simulation.nsim + 1):
            values = np.sort(simulation.draws(rows[drawn[some]]).T)  # which speeds the selection
            limits[drawn[some]] = np.quantile(values, [tail, 1 - tail], axis=1).T
        return limits

    def _band(self, rows: Array, alpha: float) -> Array:
        """Return pointwise quantiles at a stricter level, which inherit the draws' order."""
        return IntervalMethod._simultaneous_limits(self, rows, alpha)

    def _around(self, limits: Array, estimates: Array) -> Array:
        return limits


class FullProfile:
    """Carries functionals to the coordinates of `QuadraticProfile`, less the far constraints."""

    def __init__(self, truncated: TruncatedNormal, reference: Reference) -> None:
        self._centre = truncated.normal.centre
        self._estimate = truncated.estimate
        region = truncated.region
        self._tied = truncated.tied
        self._free = truncated.free
        near = _near_rows(truncated, reference)
        if not near.all():
            inside, outside = row_space(region.C[near])
            region = Polyhedron(region.C[near] @ inside, region.lb[near], region.ub[near])
            self._tied = truncated.tied @ inside
            self._free = np.hstack([truncated.tied @ outside, truncated.free])
        self._quadratic = QuadraticProfile(region, reference)

    def limits(self, rows: Array, alpha: float) -> Array:
        tied, free = sparse_product(rows, self._tied, self._free)
        limits = self._quadratic.intervals(tied, row_lengths(free), alpha)
        return limits + (rows @ self._centre)[:, None]

    def deviates(self, rows: Array, values: Array) -> Array:
        tied, free = sparse_product(rows, self._tied, self._free)
        centre = rows @ self._centre
        # Between the estimate and the quadratic's own minimum, every interval holds the value.
        minimum = centre + tied @ self._quadratic.first.x
        outside = (values - minimum) * (values - rows @ self._estimate) > 0
        deviates = np.zeros(len(rows))
        deviates[outside] = self._quadratic.deviates(
            tied[outside], row_lengths(free)[outside], (values - centre)[outside]
        )
        return deviates

    def joint_test(self, rows: Array, values: Array) -> JointTest:
        free = rows @ self._free
        if free.shape[1] > len(rows):  # only the rows' inner products matter
            free = qr(free.T, mode="r")[0][: len(rows)].T
        return self._quadratic.joint_test(rows @ self._tied, free, values - rows @ self._centre)


def _near_rows(truncated: TruncatedNormal, reference: Reference) -> Array:
    """Mark the rows of the region, but for those that only a value sure to be rejected can meet.

    A value that makes a row bind has a statistic of at least the row's squared slack, on at most
    one more degree of freedom than there are near rows.
    """
    around = truncated.region.shifted(truncated.mode.x)
    squared_slack = np.minimum(-around.lb, around.ub) ** 2
    negligible = Reference().pvalue(FAR)
    df = 1
    while True:
        rejected = max(Reference().critical(negligible, df), reference.critical(_FAR_STUDENT, df))
        near = ~(squared_slack > rejected)
        most_df = min(int(near.sum()), len(truncated.mode.x)) + 1
        if most_df == df:
            return near
        df = most_df

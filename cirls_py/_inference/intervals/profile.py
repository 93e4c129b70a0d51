"""Profile intervals and tests on the quadratic approximation: the default."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import qr

from ..._polyhedron import Polyhedron
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ..functionals import row_lengths, sparse_product
from ..truncated_normal import FAR
from .band import max_deviate, tightened
from .method import IntervalMethod
from .quadratic import QuadraticProfile
from .reference import Reference

# Student's tails are heavy, so under them a far row must also be beyond this p-value.
_FAR_STUDENT = 1e-6


class ProfileMethod(IntervalMethod):
    """Carries functionals to the coordinates of `QuadraticProfile`, less the far constraints."""

    note = "Intervals, z and p-values: profile test under the constraints."

    def _limits(self, rows: Array, alpha: float) -> Array:
        ends = self._profile.intervals(*self._split(rows), alpha)
        return ends + (rows @ self.law.normal.centre)[:, None]

    def _deviates(self, rows: Array, values: Array) -> Array:
        (tied, free), centre = self._split(rows), self.law.normal.centre
        # Between the estimate and the quadratic's own minimum, every interval holds the value.
        minimum = rows @ centre + tied @ self._profile.first.x
        sizes = np.zeros(len(rows))
        out = (values - minimum) * (values - rows @ self.law.estimate) > 0
        sizes[out] = self._profile.deviates(tied[out], free[out], (values - rows @ centre)[out])
        return sizes

    def _joint_test(self, rows: Array, values: Array) -> tuple[float, int]:
        tied, free = self._near[1:]
        gaps = values - rows @ self.law.normal.centre
        return self._profile.joint_test(rows @ tied, _narrowed(rows @ free), gaps)

    def _band(self, rows: Array, alpha: float) -> Array:
        region, tied, free = self._near
        roots = np.hstack([rows @ tied, _narrowed(rows @ free)])
        ends = tightened(region, roots, max_deviate(roots, alpha, self.reference, self.seed))
        return ends + (rows @ self.law.normal.centre)[:, None]

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Return each functional's part in the region, and the length of the rest."""
        tied, free = sparse_product(rows, *self._near[1:])
        return tied, row_lengths(free)

    @cached_property
    def _profile(self) -> QuadraticProfile:
        return QuadraticProfile(self._near[0], self.reference)

    @cached_property
    def _near(self) -> tuple[Polyhedron, Array, Array]:
        """The law's `region`, `tied` and `free`, without rows that only a rejected value meets.

        A value that makes a row bind has a statistic of at least the row's squared slack, on at
        most one more degree of freedom than there are near rows.
        """
        law, far = self.law, Reference().pvalue(FAR)
        around = law.region.shifted(law.mode.x)
        squared_slack, k = np.minimum(-around.lb, around.ub) ** 2, 1
        while True:
            least = max(Reference().critical(far, k), self.reference.critical(_FAR_STUDENT, k))
            near = ~(squared_slack > least)
            if k == (k := min(int(near.sum()), len(law.mode.x)) + 1):
                break
        if near.all():
            return law.region, law.tied, law.free
        rows = law.region.take(near)
        inside, outside = row_space(rows.C)
        region = Polyhedron(rows.C @ inside, rows.lb, rows.ub)
        return region, law.tied @ inside, np.hstack([law.tied @ outside, law.free])


def _narrowed(roots: Array) -> Array:
    """Return rows with the same inner products, and no more columns than rows."""
    return qr(roots.T, mode="r")[0][: len(roots)].T if roots.shape[1] > len(roots) else roots

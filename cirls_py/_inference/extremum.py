"""The points at which an effect may be least: those for which a test accepts that it is.

That the effect is least at t is a set of inequalities, one against each other point. The statistic
is the rise in the scaled deviance that they cause under the model's constraints. Its degrees of
freedom are the further rows that come to bind: one beside a clear minimum, and many where the
effect is flat, so that the test keeps its level in both cases.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError
from .._utils.linalg import row_space
from .._utils.typing import Array
from ..qp._core import nearest_point
from .functionals import row_lengths
from .intervals.reference import Reference
from .truncated_normal import TruncatedNormal
from .uncertainty import Uncertainty

_DRAWS = 4000
# A difference that no coefficients can change is negative if it is below this share of its terms.
_FIXED_DIFFERENCE_ERROR = 1e-10


class LeastTest(ABC):
    """Tests that none of some differences, each a row of ``rows @ params``, is negative."""

    def __init__(self, truncated: TruncatedNormal, reference: Reference, alpha: float) -> None:
        self.truncated = truncated
        self.normal = truncated.normal
        self.estimate = truncated.estimate
        self.reference = reference
        self.alpha = alpha

    def accepts(self, rows: Array) -> bool:
        rows = rows[self.normal.identifies(rows)]
        fixed = self.normal.fixes(rows)
        rounding = _FIXED_DIFFERENCE_ERROR * (np.abs(rows[fixed]) @ np.abs(self.estimate))
        if (rows[fixed] @ self.estimate < -rounding).any():
            return False
        rows = rows[~fixed]
        if not len(rows):
            return True
        tied = rows @ self.truncated.tied
        free = rows @ self.truncated.free
        roots = np.hstack([tied, free @ row_space(free)[0]])
        se = row_lengths(roots)
        return self._accepts(roots / se[:, None], rows @ self.normal.centre / se)

    @abstractmethod
    def _accepts(self, unit: Array, ratios: Array) -> bool:
        """Test ``ratios + unit @ z >= 0``; z is standard normal, and starts with the region's."""


class _ByDeviance(LeastTest):
    """The rise in the deviance of the normal approximation, under the model's constraints."""

    def _accepts(self, unit: Array, ratios: Array) -> bool:
        first = self.truncated.mode
        distance = float(first.x @ first.x)
        width = unit.shape[1]
        least_rise = max(min(ratios.min(), 0.0) ** 2 - distance, 0.0)
        if self.reference.tail(least_rise, width) <= self.alpha:
            return False
        region = self.truncated.region
        padded = np.pad(region.C, ((0, 0), (0, width - region.C.shape[1])))
        hypothesis = Polyhedron(unit, -ratios, np.full(len(unit), inf))
        try:
            second = nearest_point(Polyhedron(padded, region.lb, region.ub).stack(hypothesis))
        except InfeasibleError:
            return False
        rise = max(second.x @ second.x - distance, 0.0)
        return bool(self.reference.tail(rise, max(second.rank - first.rank, 1)) > self.alpha)


class _ByLargestRatio(LeastTest):
    """For a rough sandwich: the most negative t ratio, which needs no inverse."""

    def _accepts(self, unit: Array, ratios: Array) -> bool:
        worst = -ratios.min()
        if worst <= self.reference.quantile(self.alpha):
            return True
        if worst > self.reference.quantile(self.alpha / len(unit)):
            return False
        unit = unit @ row_space(unit)[0]
        rng = np.random.default_rng(0)
        largest = (unit @ rng.standard_normal((unit.shape[1], _DRAWS))).max(axis=0)
        if self.reference.df is not None:
            largest /= np.sqrt(rng.chisquare(self.reference.df, _DRAWS) / self.reference.df)
        return bool(np.mean(largest >= worst) > self.alpha)


def least_test(uncertainty: Uncertainty, alpha: float, use_t: bool, width: int) -> LeastTest:
    """Return the test that suits a fit's covariance, for an effect of `width` coefficients."""
    uncertainty.warn_if_separated("This interval")
    truncated = uncertainty.unselected.truncated_for_intervals
    if uncertainty.polyhedron.turns:
        # The plausible turning points were chosen by the same differences that are tested here.
        opened = uncertainty.polyhedron.opened()
        truncated = TruncatedNormal(truncated.normal, opened, truncated.estimate)
    reference = uncertainty.reference(use_t)
    if uncertainty.unselected.is_too_rough(width + truncated.near_rank):
        return _ByLargestRatio(truncated, reference, alpha)
    return _ByDeviance(truncated, reference, alpha)

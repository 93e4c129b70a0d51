"""Quantiles of the truncated-normal draws, as in R cirls."""

import numpy as np

from ..._utils.typing import Array
from ..truncated_normal import UNTIED
from .method import IntervalMethod
from .profile import ProfileMethod
from .reference import Reference

_BATCH_NUMBERS = 4_000_000


class SimulationMethod(ProfileMethod):
    """Draws never touch a boundary and so cannot test one: the p-values stay the profile's."""

    note = "Intervals: quantiles of the draws. z and p-values: profile test."
    _band = IntervalMethod._band

    def _limits(self, rows: Array, alpha: float) -> Array:
        simulation, reach = self.simulation(), self.reference.quantile(alpha)
        sd = np.linalg.norm(rows @ simulation.free, axis=1)
        ends = (rows @ simulation.law.normal.centre)[:, None] + np.outer(sd, [-reach, reach])
        # The tails at which a normal interval widens into Student's.
        tail = Reference().pvalue(reach) / 2
        pending = np.flatnonzero(np.linalg.norm(rows @ simulation.tied, axis=1) > UNTIED * sd)
        size = _BATCH_NUMBERS // simulation.nsim + 1
        for batch in np.split(pending, range(size, len(pending), size)):
            values = np.sort(simulation.draws(rows[batch]).T)  # which speeds the selection
            ends[batch] = np.quantile(values, [tail, 1 - tail], axis=1).T
        return ends

    def _around(self, ends: Array, estimates: Array) -> Array:
        return ends

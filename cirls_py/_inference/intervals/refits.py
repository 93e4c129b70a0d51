"""Fits under further equalities, and how far a functional can go at all, or at no cost."""

from __future__ import annotations

from functools import cached_property
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._fit import irls
from ..._fit.recession import separation_direction
from ..._likelihoods.penalised import Penalised
from ..._likelihoods.protocol import Curvature
from ..._polyhedron import Polyhedron
from ..._utils.errors import warn
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ..approximation import Approximation, Substitute
from ..functionals import row_lengths
from .path import ANGLE
from .ranges import ranges

# A refit that stalls at this statistic would be rejected at any level if it went on.
_HOPELESS = 200.0
# Under separation a standard error is no guide to a functional's scale, and is taken to be at most
# this many times what it would be at the starting means with all else fixed.
_MOST_INFLATION = 10.0
# The share of the way back to the estimate at which a value that cannot be fitted is tried again.
_RETREAT = 1e-10


class Refit(NamedTuple):
    """The rise in the scaled deviance, which is infinite for an impossible value, and the fit."""

    statistic: float
    params: Array
    active: Array


class Refits:
    """Refits over one polyhedron, with the scale and units of the normal approximation."""

    def __init__(
        self, objective: Penalised, polyhedron: Polyhedron, normal: Approximation, start: Array
    ) -> None:
        self.polyhedron = polyhedron.take(polyhedron.restricts)
        self._objective = objective
        self._normal = normal
        self._first_fit = irls.fit(objective, self.polyhedron, start=start)
        self.first = Refit(0.0, self._first_fit.params, self._first_fit.solution.active)
        self._warned = False

    def under(self, rows: Array, values: Array, start: Array) -> Refit:
        """Refit with ``rows @ params == values``."""
        fit = self._fit(rows, values, start)
        if fit is None:
            # The end of a functional's range is known to rounding only, and may lie just outside.
            inside = values + _RETREAT * (rows @ self.first.params - values)
            fit = self._fit(rows, inside, start)
        if fit is None:
            return Refit(inf, start, np.arange(0))
        rise = max(fit.deviance - self._first_fit.deviance, 0.0) / self._normal.scale
        if not (_is_optimal(fit) or self._warned or rise > _HOPELESS):
            self._warned = True
            warn(
                "A refit for method='likelihood' did not converge, so an interval may be too "
                "narrow and a p-value too small. Compare method='profile'.",
                ConvergenceWarning,
            )
        active = fit.solution.active
        return Refit(rise, fit.params, active[active < len(self.polyhedron)])

    def _fit(self, rows: Array, values: Array, start: Array) -> irls.Fit | None:
        """Return None if the values are infeasible, or outside the likelihood's domain."""
        both = self.polyhedron.stack(Polyhedron(rows, values, values))
        try:
            fit = irls.fit(self._objective, both, start=start)
            if not _is_optimal(fit):  # a start among vanishing weights can stall the loop
                fit = min(fit, irls.fit(self._objective, both), key=lambda fit: fit.deviance)
        except ValueError:
            return None
        return fit

    def multipliers(self, refit: Refit, fixed: Array) -> Array:
        """Return each inequality's multiplier, in standard errors, in a refit that `fixed` rows.

        They are found from the score, since a separated fit reports none. Non-negative least
        squares gives none to a row that the fixed ones force onto its bound.
        """
        polyhedron = self.polyhedron
        units = self._normal.units
        multipliers = np.zeros(len(polyhedron))
        active = refit.active[~polyhedron.is_equality[refit.active]]
        if not len(active):
            return multipliers
        value = polyhedron.C[active] @ refit.params
        at_upper = polyhedron.ub[active] - value < value - polyhedron.lb[active]
        outward = np.where(at_upper, 1.0, -1.0)[:, None] * polyhedron.C[active] / units
        length = row_lengths(outward)
        moves = row_space(np.vstack([fixed, polyhedron.C[polyhedron.is_equality]]) / units)[1]
        normals = outward @ moves / length[:, None]
        movable = row_lengths(normals) > ANGLE
        if movable.any():
            score = self._objective.expand(refit.params, Curvature.NONE).score / units
            weights = nnls(normals[movable].T, score @ moves, maxiter=50 * len(active))[0]
            multipliers[active[movable]] = weights / length[movable]
        return multipliers * self._row_se / self._normal.scale

    def moderate_se(self, rows: Array) -> Array:
        """Return the functionals' standard errors, kept moderate under separation."""
        normal = self._normal
        se = row_lengths(rows @ normal.factor)
        if normal.substitute is Substitute.NONE:
            return se
        alone = row_lengths(rows / normal.units) * sqrt(normal.scale)
        return np.minimum(se, _MOST_INFLATION * alone)

    def greatest(self, row: Array) -> float:
        """Return the greatest value that the constraints and the likelihood's domain allow."""
        rows = row[None]
        se = self.moderate_se(rows)
        return float(ranges(rows, se, self._feasible, self.first.params, self._normal.units)[0, 1])

    def runs_to_infinity(self, row: Array) -> bool:
        """Say whether a functional can rise for ever with no observation's likelihood falling."""
        fit = self._first_fit
        if fit.separation_direction is None:
            return False
        direction = separation_direction(
            fit.identification, self.polyhedron, fit.params, rising=row
        )
        return direction is not None

    @cached_property
    def _row_se(self) -> Array:
        return self.moderate_se(self.polyhedron.C)

    @cached_property
    def _feasible(self) -> Polyhedron:
        return self.polyhedron.stack(self._objective.likelihood.domain())


def _is_optimal(fit: irls.Fit) -> bool:
    return fit.converged or fit.separation_direction is not None

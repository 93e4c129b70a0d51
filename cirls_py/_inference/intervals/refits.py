"""Fits under further equalities, and how far a functional can go at all, or at no cost."""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._fit import irls
from ..._fit.recession import separation_direction
from ..._likelihoods.penalised import Penalised
from ..._likelihoods.protocol import Curvature
from ..._polyhedron import Polyhedron
from ..._utils.errors import warn
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ..functionals import row_lengths
from ..truncated_normal import TruncatedNormal

# Among coefficients at infinity a row is tight by accident. It binds only if its multiplier, in
# standard errors of the score, is above this.
_LEAST_MULTIPLIER = 1e-4
# A refit that stalls at this statistic would be rejected at any level if it went on.
_HOPELESS = 200.0


class Refit(NamedTuple):
    """The rise in the scaled deviance, infinite for an impossible value, and its df."""

    statistic: float
    degrees: int
    params: Array


class Refits:
    """Refits over one polyhedron, with the scale and units of the normal approximation."""

    def __init__(self, objective: Penalised, polyhedron: Polyhedron, law: TruncatedNormal) -> None:
        self.objective = objective
        self.polyhedron = polyhedron.take(polyhedron.restricts)
        self._start = law.estimate
        self._units = law.normal.units
        self._scale = law.normal.scale
        self._warned = False

    @cached_property
    def first(self) -> Refit:
        """The fit with nothing added; its members are the deviance and the rank that binds."""
        rank = self._rank(self._first_fit, self.polyhedron)
        return Refit(self._first_fit.deviance / self._scale, rank, self._first_fit.params)

    @cached_property
    def most_degrees(self) -> int:
        return row_space(self.polyhedron.C / self._units)[0].shape[1] + 1 - self.first.degrees

    def under(self, rows: Array, values: Array, start: Array, at_end: bool = False) -> Refit:
        """Refit with ``rows @ params == values``; `at_end` if no greater value is feasible."""
        both = self.polyhedron.stack(Polyhedron(rows, values, values))
        try:
            fit = irls.fit(self.objective, both, start=start)
            if not _is_optimal(fit):  # a start among vanishing weights can stall the loop
                fit = min(
                    fit,
                    irls.fit(self.objective, both),
                    key=lambda fit: fit.deviance,
                )
        except ValueError:  # infeasible, or outside the link's domain
            return Refit(inf, 1, start)
        rise = max(fit.deviance / self._scale - self.first.statistic, 0.0)
        if not (_is_optimal(fit) or self._warned or rise > _HOPELESS):
            self._warned = True
            warn(
                "A refit for method='likelihood' did not converge, so an interval may be too "
                "narrow and a p-value too small. Compare method='profile'.",
                ConvergenceWarning,
            )
        degrees = (fit.solution.rank if at_end else self._rank(fit, both)) - self.first.degrees
        return Refit(rise, max(min(degrees, self.most_degrees + len(rows) - 1), 1), fit.params)

    def greatest(self, row: Array) -> float:
        return greatest_value(row, self._feasible, self._units)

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
    def _feasible(self) -> Polyhedron:
        """The constraints, and the rows of the likelihood's domain."""
        return self.polyhedron.stack(self.objective.likelihood.domain())

    @cached_property
    def _first_fit(self) -> irls.Fit:
        return irls.fit(self.objective, self.polyhedron, start=self._start)

    def _rank(self, fit: irls.Fit, polyhedron: Polyhedron) -> int:
        if self._first_fit.separation_direction is None:
            return fit.solution.rank
        # A separated fit reports no multipliers, so they are found from its score.
        rows = polyhedron.C[fit.solution.active] / self._units
        rows /= row_lengths(rows)[:, None]
        score = self.objective.expand(fit.params, Curvature.NONE).score / self._units
        multipliers = np.linalg.lstsq(rows.T, score / self._scale**0.5, rcond=None)[0]
        binds = (np.abs(multipliers) > _LEAST_MULTIPLIER) | polyhedron.is_equality[
            fit.solution.active
        ]
        return row_space(rows[binds])[0].shape[1]


def _is_optimal(fit: irls.Fit) -> bool:
    return fit.converged or fit.separation_direction is not None


def greatest_value(row: Array, polyhedron: Polyhedron, units: Array) -> float:
    """Return the greatest value of a functional that the constraints allow."""
    unrestricted = row[~polyhedron.C.any(axis=0)].any()
    point = None if unrestricted else _maximiser(row, polyhedron, units)
    return inf if point is None else float(row @ point)


def _maximiser(row: Array, rows: Polyhedron, units: Array) -> Array | None:
    """Solve a linear programme, free of the coefficients' units; None if unbounded."""
    C, objective = rows.C / units, -row / units / (np.linalg.norm(row / units) or 1.0)
    length = np.where(C.any(axis=1), row_lengths(C), 1.0)
    constraints = (C / length[:, None], rows.lb / length, rows.ub / length)
    found = milp(objective, constraints=[LinearConstraint(*constraints)], bounds=(-inf, inf))
    return found.x / units if found.success else None

"""Fits under further equalities, and how far a functional can go at all, or at no cost."""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._fit import irls
from ..._fit.likelihood import Curvature, Likelihood
from ..._likelihoods.glm.source import Observations
from ..._polyhedron import Polyhedron
from ..._utils.errors import warn
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ...qp._backends.registry import find_backend
from ..functionals import row_lengths
from ..truncated_normal import TruncatedNormal

# Among coefficients at infinity a row is tight by accident. It binds only if its multiplier, in
# standard errors of the score, is above this.
_LEAST_MULTIPLIER = 1e-4
# A refit that stalls at this statistic would be rejected at any level if it went on.
_HOPELESS = 200.0
# Ten times the tolerance of HiGHS, for unit rows and directions.
_LP_TOLERANCE = 1e-6


class Refit(NamedTuple):
    """The rise in the scaled deviance, infinite for an impossible value, and its df."""

    statistic: float
    degrees: int
    params: Array


class Refits:
    """Refits over one polyhedron, with the scale and units of the normal approximation."""

    def __init__(
        self, likelihood: Likelihood, polyhedron: Polyhedron, law: TruncatedNormal
    ) -> None:
        self.likelihood, self.polyhedron = likelihood, polyhedron.take(polyhedron.restricts)
        self._start, self._units, self._scale = law.estimate, law.normal.units, law.normal.scale
        self._options, self._warned = irls.Options(find_backend("hinge")), False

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
            fit = irls.fit(self.likelihood, both, self._options, start)
            if not _is_optimal(fit):  # a start among vanishing weights can stall the loop
                fit = min(
                    fit,
                    irls.fit(self.likelihood, both, self._options),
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
        """Say whether a functional can rise for ever with no observation's likelihood falling.

        Of the cone of such directions, only the rows that an answer breaks are gathered.
        """
        source, penalty = self.likelihood.source, self.likelihood.penalty
        if self._first_fit.separation_direction is None:
            return False
        assert isinstance(source, Observations)
        lb, ub = (
            np.where(np.isfinite(b), 0.0, b) for b in (self.polyhedron.lb, self.polyhedron.ub)
        )
        cone, (low, high) = Polyhedron(self.polyhedron.C, lb, ub), self._harmless_moves(source)
        if penalty is not None:
            cone = cone.stack(Polyhedron(penalty, *np.zeros((2, len(penalty)))))
        least, gathered = (
            _LP_TOLERANCE * np.linalg.norm(row / self._units),
            np.zeros(len(low), bool),
        )
        while (direction := _maximiser(row, cone, self._units, 1.0)) is not None:
            if row @ direction <= least:
                break
            move = source.design.matvec(direction)
            excess = np.maximum(low - move, move - high) * ~gathered
            # Rows that are equal have equal excesses, and one of them is enough.
            sizes, worst = (part[-2 * len(row) :] for part in np.unique(excess, return_index=True))
            worst = worst[sizes > _LP_TOLERANCE * np.abs(move).max()]
            if not len(worst):
                return True
            gathered[worst] = True
            cone = cone.stack(
                Polyhedron(source.design.take(worst).toarray(), low[worst], high[worst])
            )
        return False

    def _harmless_moves(self, source: Observations) -> tuple[Array, Array]:
        """Return how far down and up each linear predictor may go: for ever, or not at all."""
        derivatives, y = self.likelihood.derivatives, source.endog
        slope = derivatives.link.inverse_deriv(derivatives.start(y, self.likelihood.typical))
        side = np.sign(slope) * (1.0 * (y >= derivatives.means[1]) - (y <= derivatives.means[0]))
        idle, (low, high) = source.prior is not None and source.prior == 0, derivatives.domain
        down, up = idle | (side < 0) & (low == -inf), idle | (side > 0) & (high == inf)
        # Finite stand-ins for infinity, so that a product with zero is zero.
        return np.where(down, -1e30, 0.0), np.where(up, 1e30, 0.0)

    @cached_property
    def _feasible(self) -> Polyhedron:
        """The constraints, and those of the link's domain."""
        source, derivatives = self.likelihood.source, self.likelihood.derivatives
        if not derivatives.limited:
            return self.polyhedron
        assert isinstance(source, Observations)
        source = source if source.prior is None else source.take(source.prior > 0)
        offset = np.zeros(len(source.endog)) + (0.0 if source.offset is None else source.offset)
        table = np.unique(np.column_stack([source.design.toarray(), offset]), axis=0)
        low, high = (edge - table[:, -1] for edge in derivatives.domain)
        return self.polyhedron.stack(Polyhedron(table[:, :-1], low, high))

    @cached_property
    def _first_fit(self) -> irls.Fit:
        return irls.fit(self.likelihood, self.polyhedron, self._options, self._start)

    def _rank(self, fit: irls.Fit, polyhedron: Polyhedron) -> int:
        if self._first_fit.separation_direction is None:
            return fit.solution.rank
        # A separated fit reports no multipliers, so they are found from its score.
        rows = polyhedron.C[fit.solution.active] / self._units
        rows /= row_lengths(rows)[:, None]
        score = self.likelihood.expand(fit.params, Curvature.NONE).score / self._units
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
    point = None if unrestricted else _maximiser(row, polyhedron, units, inf)
    return inf if point is None else float(row @ point)


def _maximiser(row: Array, rows: Polyhedron, units: Array, box: float) -> Array | None:
    """Solve a linear programme in a box, free of the coefficients' units; None if unbounded."""
    C, objective = rows.C / units, -row / units / (np.linalg.norm(row / units) or 1.0)
    length = np.where(C.any(axis=1), row_lengths(C), 1.0)
    constraints = (C / length[:, None], rows.lb / length, rows.ub / length)
    found = milp(objective, constraints=[LinearConstraint(*constraints)], bounds=(-box, box))
    return found.x / units if found.success else None

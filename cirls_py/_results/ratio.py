"""The interval of a ratio of two linear expressions in the coefficients.

The ratio is r exactly when ``numerator - r * denominator`` is zero, so the interval holds the
values that the usual test of that hypothesis accepts (Fieller 1954).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import atan, copysign, inf, isfinite, isnan, nan, tan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from .._bases.piecewise import cancelled
from .._inference.intervals.ranges import linked_rows
from .._inference.settings import checked_alpha
from .._inference.uncertainty import Uncertainty
from .._utils.typing import Array
from .._validation.numbers import as_finite
from .contrasts import read_hypotheses
from .core import ResultsCore

# A limit that is this many standard errors from the estimate is reported as infinite.
_FARTHEST = 1e4
_ANGLE_PRECISION = 1e-11
# A forbidden value has an infinite deviate, which the root finder sees as this many critical ones.
_LARGEST_DEVIATE = 10.0
# The statuses of SciPy's linear programmes.
_SOLVED = 0
_INFEASIBLE = 2


class _Expression(NamedTuple):
    """``row @ params + constant``."""

    row: Array
    constant: float

    def at(self, params: Array) -> float:
        size = np.abs(self.row) @ np.abs(params) + abs(self.constant)
        return float(cancelled(self.row @ params + self.constant, size))


class _Interval(NamedTuple):
    ratio: float
    lower: float
    upper: float


class RatioResults(ResultsCore):
    """Adds `ratio`."""

    def ratio(self, numerator: Any, denominator: Any, alpha: float = 0.05) -> pd.Series:
        """Return a ratio of linear expressions in the coefficients, with its interval.

        Parameters
        ----------
        numerator, denominator : str, array_like or Series
            Text such as ``"tv + 2 * radio"``, or a weight for each coefficient.
        alpha : float
            One minus the level.

        Returns
        -------
        Series
            `ratio`, `lower` and `upper`. If the denominator may be zero, a limit may be infinite.

        Examples
        --------
        >>> from cirls_py import ConstrainedGLM
        >>> model = ConstrainedGLM([-0.5, 9.0], np.eye(2), constraints="x1 >= 0, x2 >= 0")
        >>> model.fit(scale=1.0).ratio("x1", "x1 + x2").round(2).tolist()
        [0.0, 0.0, 0.15]
        """
        top = _read_expression(numerator, "numerator", self._names)
        bottom = _read_expression(denominator, "denominator", self._names)
        ratio = _Ratio(self._uncertainty, top, bottom, self.use_t)
        return pd.Series(ratio.interval(checked_alpha(alpha))._asdict()) + 0.0


def _read_expression(given: Any, what: str, names: list[str]) -> _Expression:
    if isinstance(given, Real):
        return _Expression(np.zeros(len(names)), as_finite(given, what).item())
    if isinstance(given, Mapping):
        given = pd.Series(given)
    elif isinstance(given, tuple):
        given = list(given)
    try:
        rows, values = read_hypotheses(given, names)
    except ValueError as error:
        raise type(error)(str(error).replace("r_matrix", what)) from None
    if len(rows) != 1:
        raise ValueError(f"{what} has {len(rows)} expressions or rows; expected one.")
    return _Expression(rows[0], -float(values[0]))


@dataclass(eq=False)
class _Ratio:
    uncertainty: Uncertainty
    top: _Expression
    bottom: _Expression
    use_t: bool

    def interval(self, alpha: float) -> _Interval:
        params = self.uncertainty.estimate.params
        normal = self.uncertainty.approximation()
        if self.bottom.at(params) == 0 and normal.fixes(self.bottom.row[None])[0]:
            raise ValueError("The denominator is zero for all coefficients that the fit allows.")
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = float(np.divide(self.top.at(params), self.bottom.at(params)))
        if not normal.identifies(np.array([self.top.row, self.bottom.row])).all():
            return _Interval(estimate, nan, nan)
        if isnan(estimate):  # 0 / 0 satisfies every hypothesis
            return _Interval(nan, *self._feasible_range())
        if isfinite(estimate) and normal.fixes(self._hypothesis(estimate).row[None])[0]:
            return _Interval(estimate, estimate, estimate)
        return self._search(estimate, alpha)

    def _search(self, estimate: float, alpha: float) -> _Interval:
        """Find the limits as angles, which reach any distance in few steps."""
        centre = estimate if isfinite(estimate) else 0.0
        unit = self._standard_error(centre)
        critical = float(self.uncertainty.reference(self.use_t).quantile(alpha))

        def angle_of(value: float) -> float:
            return atan(np.clip((value - centre) / unit, -_FARTHEST, _FARTHEST))

        def excess(angle: float) -> float:
            deviate = self._deviate(centre + unit * tan(angle))
            return min(abs(deviate) / critical, _LARGEST_DEVIATE) - 1

        if not isfinite(estimate):
            # A denominator of zero has the sign of the side from which the constraints reach it.
            estimate = min(estimate, -estimate, key=lambda value: excess(angle_of(value)))

        def limit(end: float) -> float:
            if end == estimate or excess(angle_of(end)) < 0:
                return end
            angle = angle_of(estimate)
            if excess(angle) < 0:
                angle = optimize.brentq(excess, angle, angle_of(end), xtol=_ANGLE_PRECISION)
            return centre + unit * tan(angle)

        lower, upper = map(limit, self._feasible_range())
        return _Interval(estimate, min(lower, estimate), max(upper, estimate))

    def _standard_error(self, value: float) -> float:
        """Return the delta method's, with the denominator at least its own error from zero."""
        params = self.uncertainty.estimate.params
        factor = self.uncertainty.approximation().factor
        above = float(np.linalg.norm(self._hypothesis(value).row @ factor))
        above = above or abs(self.top.at(params))
        below = max(abs(self.bottom.at(params)), float(np.linalg.norm(self.bottom.row @ factor)))
        return float(above / below)

    def _hypothesis(self, value: float) -> _Expression:
        """Return what is zero if the ratio has this value."""
        row = cancelled(self.top.row - value * self.bottom.row, np.abs(self.top.row))
        return _Expression(row, self.top.constant - value * self.bottom.constant)

    def _deviate(self, value: float) -> float:
        row, constant = self._hypothesis(value)
        return float(self.uncertainty.deviates(row[None], np.array([-constant]), self.use_t)[0])

    def _feasible_range(self) -> tuple[float, float]:
        """Return the least and greatest ratio that the constraints allow.

        With t = 1 / |denominator| and y = t * params, the ratio is linear in y and t for each
        sign of the denominator (Charnes and Cooper 1962).
        """
        both = np.array([self.top.row, self.bottom.row])
        linked = linked_rows(both, self.uncertainty.unselected.plausible)
        if not len(linked):
            return -inf, inf
        units = np.append(self.uncertainty.column_lengths, 1.0)
        A, b, _ = linked.half_spaces()
        cone = np.column_stack([-A, b]) / units
        cone /= np.abs(cone).max(axis=1, keepdims=True)
        top, bottom = (np.append(*part) / units for part in (self.top, self.bottom))
        top_size = np.abs(top).max() or 1.0
        bottom_size = np.abs(bottom).max()

        ends = []
        for sign in (1.0, -1.0):
            for side in (1.0, -1.0):
                found = optimize.linprog(
                    side * sign * top / top_size,
                    A_ub=cone,
                    b_ub=np.zeros(len(cone)),
                    A_eq=bottom[None] / bottom_size,
                    b_eq=[sign],
                    bounds=[(None, None)] * (len(units) - 1) + [(0, None)],
                    options={"presolve": False},  # which cannot tell unbounded from infeasible
                )
                if found.status == _INFEASIBLE:
                    break
                if found.status == _SOLVED:
                    ends.append(_ratio_at(top, bottom, found.x))
                else:
                    ends.append(copysign(inf, -side))
        return min(ends, default=-inf), max(ends, default=inf)


def _ratio_at(top: Array, bottom: Array, point: Array) -> float:
    return float(cancelled(top @ point, np.abs(top) @ np.abs(point)) / (bottom @ point))

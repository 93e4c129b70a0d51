"""The effect of a cross-basis: each column is a function of the exposure times one of the lag."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._bases.lags import CrossBasis
from .._bases.piecewise import CANCELLATION, cancelled
from .._utils.errors import ConstraintError, quiet
from .._utils.typing import Array
from .curves import Curve, read_curve
from .effects import Effect
from .factors import as_matrix
from .levels import block_levels
from .margins import Functionals, Margin, Range, crossed
from .variable import Variable

# Each direction in which a shape can hold, with the words for it in a label.
DIRECTIONS = {"lag": " over the lags", "overall": " overall", "exposure": " at each lag"}


@dataclass(frozen=True, eq=False)
class LaggedEffect(Effect):
    """Its `margin` is the exposure's, but for shapes `along` the lags."""

    along: str | None = None

    @property
    def identity(self) -> tuple[Hashable, ...]:
        return *super().identity, self.along

    @property
    def qualifier(self) -> str:
        return DIRECTIONS[str(self.along)]

    @property
    def basis(self) -> CrossBasis:
        basis = self.own[0].basis(self.own[0].tree)
        assert isinstance(basis, CrossBasis)
        return basis

    @cached_property
    def by_lag(self) -> Array:
        """Each column's function of the lag, one row a lag."""
        columns = self.basis.lag_columns
        return columns[:, self.layout.parts[self.own[0]] % columns.shape[1]]

    @property
    def over_all_lags(self) -> Array:
        """The sum of `by_lag`."""
        return cancelled(self.by_lag.sum(axis=0), np.abs(self.by_lag).sum(axis=0))

    @cached_property
    def exposure(self) -> Curve:
        curve = read_curve(self.layout, self.name, Variable(str(self.variable), self.own))
        if curve is None:
            raise ConstraintError(
                f"The exposure in {self.own[0].code} cannot be followed back to {self.name}. Put "
                "the exposure in a column of its own."
            )
        return curve

    def given_exposures(self) -> Array:
        """Return the exposures of the fit as numbers, in the shape in which they were given."""
        given = self.exposure.variable.given
        return as_matrix(given).reshape(np.shape(given))

    def cross_basis(self, exposures: Array) -> Array:
        """Return the cross-basis in the rows of the fit, had these been the given exposures."""
        factor = self.own[0]
        variable = self.exposure.variable
        values: Array | pd.Series = exposures
        if isinstance(variable.given, pd.Series):
            values = pd.Series(exposures, variable.given.index)
        with quiet():
            columns = factor.evaluate(factor.tree, (variable.node(factor), values))
        return as_matrix(columns)[factor.rows]

    def _whole_margin(self) -> Margin:
        if self.along != "lag":
            return self.exposure
        labels = [f"lag {lag}" for lag in self.basis.lags]
        return block_levels(self.name, labels, self.by_lag, first=self.basis.first_lag)

    def conditions(self, order: int, on: Range) -> Functionals:
        rows = self.margin.conditions(order, on)
        if self.along == "overall":
            return self.everywhere(rows._replace(C=rows.C * self.over_all_lags))
        if self.along == "exposure":
            across = Functionals(self.by_lag, [f"(lag {lag})" for lag in self.basis.lags])
        else:
            # Each exposure's effect against the low end is a non-negative sum of these rows.
            heights = self.exposure.conditions(0, None)
            across = heights._replace(places=[at and f"({at})" for at in heights.places])
        places = [f"{place} {at}".strip() for at in across.places for place in rows.places]
        return self.everywhere(Functionals(crossed(across.C, rows.C), places))

    def roughness(self) -> Array:
        """Return the roughness along the lags and along the exposure, with the same range for both.

        The sum over the lags and the integral over the exposure are divided by the integral of
        the centred exposure's square. For a linear exposure that leaves the second differences of
        the slopes, as for a block. Thresholds and strata are penalised along the lags alone.
        """
        curve = self.exposure
        low, high = sorted(curve.axis.ends)
        span = high - low
        # One rule of quadrature serves the columns and, as a last column, the constant.
        root = curve.pieces.take(np.r_[: len(self.columns), -1]).gram_root(low, high)
        heights = root[:, :-1]
        one = root[:, -1:]
        centred = np.asarray(np.linalg.qr(heights - one @ (one.T @ heights) / span, mode="r"))
        centred = centred[np.abs(centred).max(axis=1) > CANCELLATION * np.abs(centred).max()]

        second = cancelled(np.diff(self.by_lag, 2, axis=0), np.abs(self.by_lag).max(axis=0))
        parts = [crossed(second, centred)]
        if curve.pieces.degree > 1:
            lag_span = max(len(self.by_lag) - 1, 1)
            parts.append(crossed(self.by_lag, curve.roughness() * (span / lag_span) ** 2))
        return self.repeated(np.concatenate(parts) / np.sqrt(span**3 / 12))

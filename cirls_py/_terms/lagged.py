"""The effect of a cross-basis: each column is a function of the exposure times one of the lag."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._bases.lags import CrossBasis, Linear
from .._bases.piecewise import ROUNDING, cancelled
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .curves import Curve, read_curve
from .effects import Effect
from .levels import block_levels
from .margins import Functionals, Margin, Range
from .variable import Variable

# Each direction in which a shape can hold, with the words for it in a label.
DIRECTIONS = {"lag": " over the lags", "overall": " overall", "exposure": " at each lag"}


@dataclass(frozen=True, eq=False)
class LaggedEffect(Effect):
    """Its `margin` is the exposure's, but for shapes `along` the lags."""

    along: str | None = None

    @property
    def identity(self) -> tuple[Any, ...]:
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
    def lags(self) -> Array:
        """Each column's function of the lag, one row a lag."""
        columns = self.basis.lag_columns
        return columns[:, self.layout.parts[self.own[0]] % columns.shape[1]]

    @cached_property
    def exposure(self) -> Curve:
        curve = read_curve(self.layout, self.name, Variable(str(self.variable), self.own))
        if curve is None:
            raise ConstraintError(
                f"The exposure in {self.own[0].code} cannot be followed back to {self.name}. Put "
                "the exposure in a column of its own."
            )
        return curve

    @cached_property
    def margin(self) -> Margin:
        if self.along != "lag":
            return self.exposure
        slopes = self.exposure.conditions(1, None).C[:, 0]
        if not isinstance(self.basis.exposure, Linear) or slopes.min() < 0 < slopes.max():
            raise ConstraintError(
                f"along='lag' needs a linear exposure, which has one slope at each lag, but "
                f"{self.own[0].code} has a curve. Use along='overall' or along='exposure'."
            )
        labels = [f"lag {lag}" for lag in range(len(self.lags))]
        return block_levels(self.name, labels, self.lags * np.sign(slopes.sum()))

    def conditions(self, order: int, on: Range) -> Functionals:
        C, places = self.margin.conditions(order, on)
        if self.along == "overall":
            C = C * cancelled(self.lags.sum(axis=0), np.abs(self.lags).sum(axis=0))
        elif self.along == "exposure":
            C = _crossed(self.lags, C)
            lags = range(len(self.lags))
            places = [f"{place} (lag {lag})".strip() for lag in lags for place in places]
        return self.everywhere(Functionals(C, places))

    def roughness(self) -> Array:
        """Return the roughness along the lags and along the exposure, with the same range for both.

        The sum over the lags and the integral over the exposure are divided by the integral of
        the centred exposure's square. For a linear exposure that leaves the second differences of
        the slopes, as for a block.
        """
        curve = self.exposure
        low, high = sorted(curve.axis.ends)
        # One rule of quadrature serves the columns and, as a last column, the constant.
        root = curve.pieces.take(np.r_[: len(self.columns), -1]).gram_root(low, high)
        heights, one = root[:, :-1], root[:, -1:]
        centred: Any = np.linalg.qr(heights - one @ (one.T @ heights) / (high - low), mode="r")
        centred = centred[np.abs(centred).max(axis=1) > ROUNDING * np.abs(centred).max()]
        second = cancelled(np.diff(self.lags, 2, axis=0), np.abs(self.lags).max(axis=0))
        bends = curve.roughness() * ((high - low) / max(self.basis.lag, 1)) ** 2
        both = np.concatenate([_crossed(second, centred), _crossed(self.lags, bends)])
        return self.repeated(both / np.sqrt((high - low) ** 3 / 12))


def _crossed(outer: Array, inner: Array) -> Array:
    """Return the product of each pair of rows."""
    return (outer[:, None] * inner).reshape(-1, inner.shape[1])

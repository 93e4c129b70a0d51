"""What the splines share: the placing of knots, and the straight continuation beyond them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from .._utils.errors import listing
from .._utils.typing import Array
from .basis import Basis, column_count


class Spline(Basis):
    """Combinations, given by `weights`, of the B-splines on `knots` inside the `boundary`."""

    boundary: tuple[float, float]
    knots: Array
    degree: int
    weights: Array

    def columns(self, x: Array, order: int = 0) -> Array:
        """Return the values or a derivative, straight beyond the boundary."""
        spline = self._spline()
        inside = x.clip(*self.boundary)
        values = spline(inside, order)
        beyond = np.flatnonzero(x != inside)
        if order == 0 and beyond.size:
            values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
        elif order > 1:
            values[beyond] = 0.0
        return values

    def defect(self, x: Array) -> str:
        places, counts = np.unique(self.knots, return_counts=True)
        tied = places[(counts > max(self.degree, 1)) | np.isin(places, self.boundary)]
        if tied.size:
            return (
                f"has tied knots at {self._written(tied)}, where many values of its variable are "
                "equal. Give distinct knots= inside the range, or a lower df"
            )
        # A B-spline spans degree + 1 pieces, and is lost if they are all empty.
        seen = np.union1d(x[~np.isnan(x)], self.boundary)
        spanned = np.diff(np.searchsorted(self.knots, seen))
        if spanned.max() <= self.degree:
            return ""
        start, stop = self.units.texts(seen[spanned.argmax() :][:2])
        return (
            f"has no complete rows between {start} and {stop}, across {spanned.max()} of its "
            "knots. Only that stretch of its curve is affected; give knots= that avoid it"
        )

    def _spline(self) -> BSpline:
        # A knot on the boundary only adds a B-spline that is zero everywhere.
        low, high = self.boundary
        first = np.count_nonzero(self.knots == low)
        last = len(self.weights) - np.count_nonzero(self.knots == high)
        inner = self.knots[(low < self.knots) & (self.knots < high)]
        knots = np.pad(np.r_[low, inner, high], self.degree, mode="edge")
        return BSpline(knots, self.weights[first:last], self.degree)

    def _joins(self) -> dict[float, int]:
        places, counts = np.unique(self.knots, return_counts=True)
        smoothness = np.maximum(self.degree - counts, -1)
        return {at: order for at, order in zip(places, smoothness) if at not in self.boundary}

    def _set_boundary(self, x: Array, low: Any, high: Any) -> None:
        """Set the boundary knots: as given, or else at the ends of the data."""
        low = x.min() if low is None else self.numbers(low, "A boundary knot").item()
        high = x.max() if high is None else self.numbers(high, "A boundary knot").item()
        if not low < high:
            raise ValueError(
                f"{self.name}() has the boundary knots {self._written(np.array([low, high]))}; "
                "expected a lower and a higher one. Does its variable vary?"
            )
        self.boundary = float(low), float(high)

    def _set_knots(self, x: Array, df: Any, knots: Any, fewest: int) -> None:
        """Set the inner knots: as given, or else at ``df - fewest`` quantiles of `x`."""
        low, high = self.boundary
        count = 0 if df is None else column_count(df, f"df of this {self.name}()", fewest) - fewest
        if knots is not None:
            knots = list(knots) if np.ndim(knots) or hasattr(knots, "__next__") else [knots]
            column_count(len(knots), f"The number of knots of {self.name}()", 0)
            self.knots = np.sort(self.numbers(knots, "A knot"))
            if df is not None and len(knots) != count:
                raise ValueError(
                    f"{self.name}() with df={df} has {count} knots, but {len(knots)} were given. "
                    "Give either df or knots."
                )
        elif count:
            inside = x[(low <= x) & (x <= high)]
            if not inside.size:
                raise ValueError(f"{self.name}() has no values between its boundary knots.")
            self.knots = quantile_knots(inside, count)
        else:
            self.knots = np.empty(0)
        outside = self.knots[~((low <= self.knots) & (self.knots <= high))]
        if outside.size:
            raise ValueError(
                f"{self.name}() has knots at {self._written(outside)}; expected them between the "
                f"boundary knots, {self._range()}."
            )

    def _select(self, intercept: bool) -> None:
        """Take each B-spline as a column, but for the first if there is no intercept."""
        each = np.eye(len(self.knots) + self.degree + 1)
        self.weights = each if intercept else each[:, 1:]

    def _written(self, places: Array, limit: int = 6) -> str:
        return listing(self.units.texts(places), limit)

    def _range(self) -> str:
        return " to ".join(self.units.texts(np.array(self.boundary)))


def quantile_knots(x: Array, count: int) -> Array:
    """Return knots that cut the values into equal shares."""
    return np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])


def boundary_pair(boundary_knots: Any) -> tuple[Any, Any]:
    """Validate R's argument for the two ends."""
    if boundary_knots is None:
        return None, None
    if np.shape(boundary_knots) != (2,):
        raise ValueError(f"boundary_knots is {boundary_knots!r:.80}; expected (low, high).")
    low, high = boundary_knots
    return low, high

"""The bases that `crossbasis` takes for the exposure and for the lag, under dlnm's names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._utils.errors import did_you_mean, listing
from .._utils.typing import Array
from .._validation.numbers import as_scalar
from .basis import Basis, column_count, whole_number
from .bspline import BSplines
from .natural import NaturalSplines
from .piecewise import SUBDIVISIONS, Piecewise, horner
from .spline import boundary_pair


class Linear(Basis):
    """The variable itself, after a constant if there is an intercept."""

    name = "lin"

    def __init__(self, x: Array, intercept: bool = False) -> None:
        self.intercept = bool(intercept)

    def columns(self, x: Array) -> Array:
        return _after_constant(x[:, None], self.intercept)

    def pieces(self) -> Piecewise:
        return Piecewise.line(0.0, 1.0)


class Indicators(Basis):
    """One column for each value, less the first if there is no intercept."""

    name = "integer"

    def __init__(self, x: Array, intercept: bool = False) -> None:
        values = np.unique(x)
        self.values = values if intercept else values[1:]

    def columns(self, x: Array) -> Array:
        return (x[:, None] == self.values).astype(float)


class Powers(Basis):
    """The powers of ``x / scale`` up to `degree`; the scale is by default the largest size of x."""

    name = "poly"

    def __init__(
        self, x: Array, degree: Any = 1, scale: Any = None, intercept: bool = False
    ) -> None:
        self.degree = column_count(degree, "degree of fun='poly'", 1)
        self.scale = float(np.abs(x).max()) if scale is None else as_scalar(scale)
        if not 0 < abs(self.scale) < np.inf:
            raise ValueError(
                f"fun='poly' has the scale {self.scale:g}; expected a finite number other than 0."
            )
        self.intercept = bool(intercept)
        self.range = float(x.min()), float(x.max())

    def columns(self, x: Array) -> Array:
        powers = (x[:, None] / self.scale) ** np.arange(1, self.degree + 1)
        return _after_constant(powers, self.intercept)

    def pieces(self) -> Piecewise:
        coefficients = np.eye(self.degree + 1)[:, 1:]
        powers = horner(coefficients, Piecewise.line(0.0, 1 / self.scale))
        return powers.subdivided(*self.range, SUBDIVISIONS)


class Strata(Basis):
    """Indicators of the intervals between `breaks`, each closed on the left.

    Without breaks, quantiles give `df` columns. The stratum `ref`, counted from 1, has none; an
    intercept takes its place as the first column, unless `ref` is 0.
    """

    name = "strata"

    def __init__(
        self, x: Array, df: Any = 1, breaks: Any = None, ref: Any = 1, intercept: bool = False
    ) -> None:
        self.intercept = bool(intercept)
        if breaks is None:
            count = column_count(df, "df of fun='strata'", 1) - int(self.intercept)
            self.breaks = np.quantile(x, np.arange(1, count + 1) / (count + 1))
        else:
            self.breaks = np.unique(self.numbers(breaks, "A break"))
        sizes = np.bincount(self._strata(x), minlength=len(self.breaks) + 1)
        if not sizes.all():
            raise ValueError(
                f"fun='strata' has the breaks {listing(self.units.texts(self.breaks))}, which "
                f"leave stratum {sizes.argmin() + 1} empty. Give breaks= with values between them; "
                "each break belongs to the stratum above it."
            )
        self.ref = whole_number(ref, "ref of fun='strata'", 0)
        if self.ref > len(sizes):
            raise ValueError(f"fun='strata' has ref={self.ref}, but only {len(sizes)} strata.")
        if self.ref == 0 and not self.intercept:
            self.ref = 1

    def _strata(self, x: Array) -> Array:
        return np.searchsorted(self.breaks, x, side="right")

    def columns(self, x: Array) -> Array:
        indicators = (self._strata(x)[:, None] == np.arange(len(self.breaks) + 1)).astype(float)
        if self.ref == 0:
            return indicators
        return _after_constant(np.delete(indicators, self.ref - 1, axis=1), self.intercept)

    def pieces(self) -> Piecewise:
        return Piecewise(0, dict.fromkeys(self.breaks, -1), lambda x: self.columns(x)[None])


class Threshold(Basis):
    """The distance above a threshold (`side` "h"), below it ("l"), or both ("d").

    The threshold is by default the median. Given two, the distance is from the nearer.
    """

    name = "thr"

    def __init__(
        self, x: Array, thr_value: Any = None, side: Any = None, intercept: bool = False
    ) -> None:
        given = np.median(x) if thr_value is None else thr_value
        values = np.sort(self.numbers(given, "thr_value"))
        if side is None:
            side = "d" if len(values) > 1 else "h"
        if side not in ("h", "l", "d"):
            raise ValueError(f"side of fun='thr' is {side!r}; expected 'h', 'l' or 'd'.")
        if len(values) not in ((1, 2) if side == "d" else (1,)):
            raise ValueError(
                f"thr_value has {len(values)} values; expected one, or two with side='d'."
            )
        self.intercept = bool(intercept)
        self.thresholds = values[[0, -1]] if side == "d" else values
        self.slopes = np.array({"h": [1.0], "l": [-1.0], "d": [-1.0, 1.0]}[side])
        reached = (self.slopes * (x[:, None] - self.thresholds) > 0).any(axis=0)
        if not reached.all():
            raise ValueError(
                f"fun='thr' has no values beyond {self.thresholds[~reached][0]:g}. Give a "
                f"thr_value between {x.min():g} and {x.max():g}."
            )

    def columns(self, x: Array) -> Array:
        distances = np.maximum(self.slopes * (x[:, None] - self.thresholds), 0.0)
        return _after_constant(distances, self.intercept)

    def pieces(self) -> Piecewise:
        def taylor(x: Array) -> Array:
            distances = self.columns(x)
            return np.stack([distances, np.where(distances > 0, self.slopes, 0.0)])

        return Piecewise(1, dict.fromkeys(self.thresholds, 0), taylor)


def _after_constant(columns: Array, intercept: bool) -> Array:
    return np.column_stack([np.ones(len(columns)), columns]) if intercept else columns


def _bs(
    x: Array,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    include_intercept: bool | None = None,
) -> BSplines:
    """Take the arguments of ``bs`` under R's names as well as the engines'."""
    if boundary_knots is not None:
        lower_bound, upper_bound = boundary_pair(boundary_knots)
    if include_intercept is not None:
        intercept = include_intercept
    return BSplines(x, df, knots, degree, intercept, lower_bound, upper_bound)


_Choices: TypeAlias = dict[str, Callable[..., Basis]]

_EXPOSURE_BASES: _Choices = {
    "lin": Linear,
    "ns": NaturalSplines,
    "bs": _bs,
    "poly": Powers,
    "strata": Strata,
    "thr": Threshold,
}
_LAG_BASES: _Choices = {"integer": Indicators, **_EXPOSURE_BASES}


def exposure_basis(x: Array, argvar: Any) -> Basis:
    """Build the basis that `argvar` describes, on the exposure's values."""
    build, arguments = _read(argvar, "argvar", _EXPOSURE_BASES, default="lin")
    if arguments.get("intercept") or arguments.get("include_intercept"):
        raise ValueError("argvar cannot have an intercept: it would repeat the model's own.")
    return build(x, **arguments)


def lag_basis(lags: Array, arglag: Any) -> Basis:
    """Build the basis that `arglag` describes. As in dlnm, one lag has one column in any basis."""
    build, arguments = _read(arglag, "arglag", _LAG_BASES, default="integer")
    if len(lags) == 1:
        return Indicators(lags, intercept=True)
    return build(lags, **{"intercept": True, **arguments})


def _read(
    given: Any, what: str, choices: _Choices, default: str
) -> tuple[Callable[..., Basis], dict[str, Any]]:
    """Return the basis that a dict names, and its other entries, which that basis must take."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{what} is {given!r:.60}; expected a dict, such as dict(fun='ns', df=3).")
    arguments = dict(given or {})
    if arguments.keys() - {"intercept"}:
        default = "ns"  # as in dlnm, arguments with no function are those of a natural spline
    fun = arguments.pop("fun", default)
    if not (isinstance(fun, str) and fun in choices):
        raise ValueError(
            f"{what} has fun={fun!r}; expected one of {listing([repr(name) for name in choices])}."
            f"{did_you_mean(str(fun), choices)}"
        )
    known = list(inspect.signature(choices[fun]).parameters)[1:]
    for name in arguments:
        if name not in known:
            raise ValueError(
                f"{what} has {name!r}, which {fun!r} does not take.{did_you_mean(name, known)}"
            )
    return choices[fun], arguments

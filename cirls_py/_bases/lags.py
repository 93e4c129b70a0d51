"""``crossbasis``: distributed lags, column for column as in R's package dlnm."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import did_you_mean, listing, warn
from .._utils.typing import Array
from .basis import Basis, whole_number
from .bspline import BSplines
from .natural import NaturalSplines
from .piecewise import Piecewise
from .spline import boundary_pair
from .units import Units

# Row numbers with at least this share of unit steps are a count with rows missing.
_MOSTLY = 0.9


class Linear(Basis):
    """The variable itself, after a constant if there is an intercept."""

    name = "lin"

    def __init__(self, x: Array, intercept: bool = False) -> None:
        self.intercept = bool(intercept)

    def columns(self, x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x])[:, not self.intercept :]

    def pieces(self) -> Piecewise:
        return Piecewise.line(0.0, 1.0)


class Indicators(Basis):
    """One column for each value, less the first if there is no intercept."""

    name = "integer"

    def __init__(self, x: Array, intercept: bool = False) -> None:
        self.values = np.unique(x)[not intercept :]

    def columns(self, x: Array) -> Array:
        return 1.0 * (x[:, None] == self.values)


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
    ends = (lower_bound, upper_bound) if boundary_knots is None else boundary_pair(boundary_knots)
    intercept = intercept if include_intercept is None else include_intercept
    return BSplines(x, df, knots, degree, intercept, *ends)


_EXPOSURE_BASES: dict[str, Any] = {"lin": Linear, "ns": NaturalSplines, "bs": _bs}
_LAG_BASES = {"integer": Indicators, **_EXPOSURE_BASES}


class CrossBasis(Basis):
    """A distributed-lag term: a basis in the exposure, crossed with a basis in the lag.

    In a formula, of `cirls.glm` or of statsmodels, the knots are remembered for prediction.

    Parameters
    ----------
    x : array_like
        The exposure at consecutive times. A row whose history is incomplete gets NaN. If the
        index holds dates, a warning tells of gaps and of rows that are out of order.
    lag : int
        The longest lag; the term covers lags 0 to `lag`.
    argvar : dict, optional
        The exposure's basis, with no intercept: ``dict(fun="lin")``, the default, or
        ``fun="ns"`` or ``"bs"`` with that basis's arguments.
    arglag : dict, optional
        The lag's basis, with an intercept: ``dict(fun="integer")``, the default, gives each lag
        a coefficient; or as for `argvar`.
    group : array_like, optional
        Each row's series, such as its city or its summer. The history restarts with each.

    Returns
    -------
    ndarray, or DataFrame for a Series
        The columns of dlnm's ``crossbasis``: the lag basis runs fastest.

    Examples
    --------
    >>> from cirls_py import crossbasis
    >>> crossbasis([1.0, 2.0, 4.0], lag=1)
    array([[nan, nan],
           [ 2.,  1.],
           [ 4.,  2.]])
    """

    name, row_by_row = "crossbasis", False
    _checked_index: int | None = None  # a checksum, so that one table warns once

    def __init__(
        self, x: Array, lag: Any, argvar: Any = None, arglag: Any = None, group: Any = None
    ) -> None:
        self.lag = whole_number(lag, "lag, the longest lag of crossbasis(),", 0)
        if self.lag >= len(x):
            raise ValueError(
                f"crossbasis() has lag={self.lag} and only {len(x)} values, so no row has a "
                "complete history."
            )
        lags = np.arange(self.lag + 1.0)
        self.exposure = _margin(x, argvar, "argvar", _EXPOSURE_BASES, intercept=False)
        self.lag_columns = _margin(lags, arglag, "arglag", _LAG_BASES, intercept=True).columns(lags)
        self.exposure.units = self.units
        self.boundary = self.exposure.boundary or (float(x.min()), float(x.max()))
        if self.lag_columns.shape[1] > len(lags):
            raise ValueError(
                f"arglag has {self.lag_columns.shape[1]} columns for {len(lags)} lags. Use fewer "
                "knots, or fun='integer'."
            )

    @classmethod
    def fit(cls, x: Any, *args: Any, **kwargs: Any) -> Basis:
        basis: Any = super().fit(x, *args, **kwargs)
        basis._checked_index = basis._check_index(x, _series(x, *args, **kwargs))
        return basis

    def evaluate(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        series = _series(x, *args, **kwargs)
        self._check_index(x, series)
        order = np.argsort(series, kind="stable")
        exposure, series = self.exposure.evaluate(self.numbers(x)[order]), series[order]
        columns = np.full((len(order), exposure.shape[1] * self.lag_columns.shape[1]), np.nan)
        if len(order) > self.lag:
            windows = np.lib.stride_tricks.sliding_window_view(exposure, self.lag + 1, axis=0)
            crossed = (windows @ self.lag_columns[::-1]).reshape(len(windows), -1)
            gaps = np.r_[0, np.cumsum(np.isnan(exposure).any(axis=1) | (series < 0))]
            complete = gaps[self.lag + 1 :] == gaps[: len(windows)]
            complete &= series[self.lag :] == series[: len(windows)]
            columns[order[self.lag :][complete]] = crossed[complete]
        return columns

    def columns(self, x: Array) -> Array:
        """Return, for each column, its function of the exposure; `pieces` does likewise."""
        return self.exposure.columns(x).repeat(self.lag_columns.shape[1], axis=1)

    def pieces(self) -> Piecewise | None:
        pieces = self.exposure.pieces()
        assert pieces is not None
        return pieces.take(np.arange(pieces(0.0).shape[1]).repeat(self.lag_columns.shape[1]))

    def defect(self, x: Array) -> str:
        return self.exposure.defect(x)

    def _check_index(self, x: Any, series: Array) -> int | None:
        """Warn if the index shows that the rows are not consecutive times."""
        if not isinstance(x, pd.Series | pd.DataFrame):
            return None
        levels = (x.index.get_level_values(i) for i in range(x.index.nlevels))
        times = next((level for level in levels if Units.of(level).kind == "date"), x.index)
        units = Units.of(times)
        if units.kind != "date" and not (times.dtype.kind == "i" and times.name is None):
            return None
        order = np.argsort(series, kind="stable")
        numbers, within = units.numbers(times, "The index")[order], np.diff(series[order]) == 0
        checksum = zlib.crc32(numbers.tobytes())
        if checksum != self._checked_index and within.any():
            describe = _irregular_dates if units.kind == "date" else _dropped_rows
            if problem := describe(units, numbers[:-1][within], numbers[1:][within]):
                warn(f"crossbasis() takes the rows as consecutive times, but {problem}.")
        return checksum


def _dropped_rows(units: Units, before: Array, after: Array) -> str:
    """Describe the first gap in row numbers that otherwise count up by one."""
    steps = after - before
    if steps.min() < 1 or not _MOSTLY <= np.mean(steps == 1) < 1:
        return ""
    return (
        f"the index has gaps, as if rows were dropped after row {before[steps > 1][0]:.0f}. Keep "
        "them with a missing response, give group=, or reset the index if they are consecutive"
    )


def _irregular_dates(units: Units, before: Array, after: Array) -> str:
    """Describe the first step from `before` to `after` that is not one period, if any is."""
    steps = after - before
    if (wrong := ~(steps > 0)).any():
        problem = "are out of order or repeat", "Sort the rows, or give group= for several series"
    else:
        # Months and days with a change of clock vary in length, but by far less than a half.
        wrong = steps > 1.5 * steps.min()
        if wrong.any() and steps.min() > 0.9:
            # From one weekday to the next is no gap, if there are no weekends at all.
            starts, ends = (np.round(days).astype("datetime64[D]") for days in (before, after))
            if np.is_busday([starts, ends]).all():
                wrong &= np.busday_count(starts, ends) > 1
        problem = "have gaps", "Add the missing times as rows, with asfreq, or give group="
    if not wrong.any():
        return ""
    first, second = units.texts(np.array([before[wrong][0], after[wrong][0]]))
    return f"the dates in the index {problem[0]}: {first} is followed by {second}. {problem[1]}"


def _series(x: Any, lag: Any, argvar: Any = None, arglag: Any = None, group: Any = None) -> Array:
    """Number each row's series, with -1 where its group is missing."""
    if group is None:
        return np.zeros(np.size(x), dtype=int)
    if np.shape(group) != np.shape(x)[:1]:
        raise ValueError(
            f"group of crossbasis() is {group!r:.60}; expected one value for each row. In a "
            "formula, write the column's name without quotes."
        )
    return pd.factorize(pd.Series(group))[0]


def _margin(x: Array, given: Any, what: str, choices: dict[str, Any], intercept: bool) -> Basis:
    """Build the basis that `argvar` or `arglag` describes; the first choice is the default."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{what} is {given!r:.60}; expected a dict, such as dict(fun='ns', df=3).")
    arguments = {"intercept": intercept, **(given or {})}
    # As in dlnm, arguments with no function are those of a natural spline.
    fun = arguments.pop("fun", "ns" if len(arguments) > 1 else next(iter(choices)))
    if not (isinstance(fun, str) and fun in choices):
        raise ValueError(
            f"{what} has fun={fun!r}; expected one of {listing([repr(name) for name in choices])}."
            f"{did_you_mean(str(fun), choices)}"
        )
    known = list(inspect.signature(choices[fun]).parameters)[1:]
    for name in arguments.keys() - known:
        raise ValueError(
            f"{what} has {name!r}, which {fun!r} does not take.{did_you_mean(name, known)}"
        )
    if not intercept and (arguments["intercept"] or arguments.get("include_intercept")):
        raise ValueError(f"{what} cannot have an intercept: it would repeat the model's own.")
    return choices[fun](x, **arguments)


def logknots(lag: int, nk: int) -> Array:
    """Return knots for a lag basis that are evenly spaced on the log scale, as dlnm's.

    Parameters
    ----------
    lag : int
        The longest lag.
    nk : int
        The number of knots.

    Returns
    -------
    ndarray
        ``exp(k * (1 + log(lag)) / (nk + 1) - 1)`` for k from 1 to `nk`.

    Examples
    --------
    >>> logknots(21, 3).round(2)
    array([1.01, 2.78, 7.64])
    """
    lag, nk = whole_number(lag, "lag", 1), whole_number(nk, "nk", 1)
    return np.exp(np.arange(1, nk + 1) * (1 + np.log(lag)) / (nk + 1) - 1)

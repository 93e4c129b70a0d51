"""``crossbasis``: distributed lags, as in R's package dlnm (Gasparrini 2011)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._utils.errors import warn
from .._utils.limits import MAX_COEFFICIENTS
from .._utils.typing import Array
from .basis import Basis, whole_number
from .dlnm import exposure_basis, lag_basis
from .history import find_histories, series_codes, time_evidence
from .piecewise import Piecewise
from .units import Units


class CrossBasis(Basis):
    """A distributed-lag term: a basis in the exposure, crossed with a basis in the lag.

    In a formula, of `cirls.glm` or of statsmodels, the knots are remembered for prediction.

    Parameters
    ----------
    x : array_like
        The exposure at each time, or a matrix of exposure histories with a column for each lag
        from the first to the last. A row whose history is incomplete gets NaN.
    lag : int or (int, int)
        The last lag, or the first and the last. The first is by default 0.
    argvar : dict, optional
        The exposure's basis, with no intercept: ``dict(fun="lin")``, the default, or `fun`
        "ns", "bs", "poly", "strata" or "thr" with that basis's arguments.
    arglag : dict, optional
        The lag's basis, with an intercept: ``dict(fun="integer")``, the default, gives each lag
        a coefficient; or as for `argvar`.
    group : array_like, optional
        Each row's series, such as its city. The history restarts with each.
    time : array_like, optional
        Each row's date, for lags in days, or its period or a whole number. The history is then
        found by time, whatever the rows' order. Without it the rows are taken as consecutive
        times, with a warning if the index or a column of dates shows that they are not.

    Returns
    -------
    ndarray, or DataFrame for a Series
        The columns of dlnm's ``crossbasis`` with the same `argvar` and `arglag`: the lag basis
        runs fastest. The defaults are not dlnm's, which are "ns" and one stratum.

    Examples
    --------
    >>> from cirls_py import crossbasis
    >>> crossbasis([4.0, 1.0, 2.0], lag=1, time=[3, 1, 2])
    array([[ 4.,  2.],
           [nan, nan],
           [ 2.,  1.]])
    """

    name = "crossbasis"
    row_by_row = False
    takes_matrix = True

    # The term covers the lags from `first_lag` to `lag`. Saved terms may lack the first.
    first_lag = 0
    # What the fit said of its rows' order, which an engine's further passes are not to repeat.
    _reported: frozenset[str] = frozenset()

    def __init__(
        self,
        x: Array,
        lag: Any,
        argvar: Any = None,
        arglag: Any = None,
        group: Any = None,
        time: Any = None,
    ) -> None:
        self.first_lag, self.lag = _lag_range(lag, "lag of crossbasis()")
        count = self.lag - self.first_lag + 1
        if count > len(x):
            raise ValueError(
                f"crossbasis() has lag={lag} and only {len(x)} values, so no row has a complete "
                "history. Use fewer lags."
            )
        self.exposure = exposure_basis(x, argvar)
        self.exposure.units = self.units
        self.boundary = self.exposure.boundary or (float(x.min()), float(x.max()))

        lags = self.lags.astype(float)
        over_lags = lag_basis(lags, arglag)
        lag_width = over_lags.columns(lags[:1]).shape[1]
        if lag_width > count:
            raise ValueError(
                f"arglag has {lag_width} columns for {count} lags. Use fewer knots, or "
                "fun='integer'."
            )
        width = lag_width * self.exposure.columns(np.array(self.boundary)).shape[1]
        if width > MAX_COEFFICIENTS:
            raise ValueError(
                f"crossbasis() with lag={lag} has {width:,} columns, over the limit of "
                f"{MAX_COEFFICIENTS:,} coefficients. Use fewer lags, or a spline over them, such "
                "as arglag=dict(fun='ns', df=5)."
            )
        self.lag_columns = over_lags.columns(lags)

    @property
    def lags(self) -> Array:
        return np.arange(self.first_lag, self.lag + 1)

    @classmethod
    def fit(cls, x: Any, *args: Any, **kwargs: Any) -> CrossBasis:
        basis = super().fit(np.ravel(x) if _is_matrix(x) else x, *args, **kwargs)
        assert isinstance(basis, CrossBasis)
        basis._check_rows(x, *args, **kwargs)
        return basis

    def _check_rows(
        self,
        x: Any,
        lag: Any,
        argvar: Any = None,
        arglag: Any = None,
        group: Any = None,
        time: Any = None,
    ) -> None:
        """Refuse a table in which no row has a history, and warn if its order is in doubt."""
        if _is_matrix(x):
            return
        series = series_codes(group, np.size(x))
        if time is None:
            self._reported = self._warn_of_order(x, series)
        if len(find_histories(series, time, self.first_lag, self.lag).rows):
            return
        remedy = "Use fewer lags."
        if time is not None and Units.of(time).kind == "date":
            remedy = (
                "With dates, lags count days. For weekly or monthly rows give periods, as in "
                "time=date.dt.to_period('W'), or whole numbers."
            )
        raise ValueError(f"With lag={lag}, no row of crossbasis() has a complete history. {remedy}")

    def evaluate(
        self,
        x: Any,
        lag: Any = None,
        argvar: Any = None,
        arglag: Any = None,
        group: Any = None,
        time: Any = None,
    ) -> Array:
        if _is_matrix(x):
            if group is not None or time is not None:
                raise ValueError(
                    "crossbasis() takes no group or time with a matrix of histories, in which "
                    "each row has its own past."
                )
            return self._from_matrix(x)
        values = self.numbers(x)
        series = series_codes(group, len(values))
        if time is None and len(values) > 1:
            self._warn_of_order(x, series)
        return self._from_series(values, series, time)

    def _from_series(self, values: Array, series: Array, time: Any) -> Array:
        order, rows, starts = find_histories(series, time, self.first_lag, self.lag)
        exposure = self.exposure.evaluate(values[order])
        count, lag_width = self.lag_columns.shape
        columns = np.full((len(values), exposure.shape[1] * lag_width), np.nan)
        if len(rows):
            windows = sliding_window_view(exposure, count, axis=0)
            crossed = (windows @ self.lag_columns[::-1]).reshape(len(windows), -1)
            missing_before = np.r_[0, np.cumsum(np.isnan(exposure[:, 0]))]
            present = missing_before[starts + count] == missing_before[starts]
            columns[rows[present]] = crossed.take(starts[present], axis=0)
        return columns

    def _from_matrix(self, x: Any) -> Array:
        rows, count = np.shape(x)
        if count != len(self.lags):
            raise ValueError(
                f"The matrix of histories in crossbasis() has {count} columns; expected "
                f"{len(self.lags)}, one for each lag from {self.first_lag} to {self.lag}."
            )
        exposure = self.exposure.evaluate(self.numbers(np.ravel(x)))
        exposure = exposure.reshape(rows, count, exposure.shape[1])
        columns = (exposure.transpose(0, 2, 1) @ self.lag_columns).reshape(rows, -1)
        columns[np.isnan(exposure).any(axis=(1, 2))] = np.nan
        return columns

    def _warn_of_order(self, x: Any, series: Array) -> frozenset[str]:
        """Warn if the rows are seen not to be consecutive times; return what `x` alone showed."""
        if self.lag == 0:
            return frozenset()
        reported = set(self._reported)
        evidence = time_evidence(x, reported)
        problem = evidence.problem(series)
        if problem and problem not in evidence.reported:
            evidence.reported.add(problem)
            warn(
                f"crossbasis() takes the rows as consecutive times, but {problem}. Give time=, a "
                "column of dates or whole numbers by which to find each row's history, and group= "
                "for several series."
            )
        return frozenset(reported)

    def columns(self, x: Array) -> Array:
        """Return, for each column, its function of the exposure; `pieces` does likewise."""
        return self.exposure.columns(x).repeat(self.lag_columns.shape[1], axis=1)

    def pieces(self) -> Piecewise:
        pieces = self.exposure.pieces()
        assert pieces is not None
        return pieces.take(np.arange(pieces.width).repeat(self.lag_columns.shape[1]))

    def defect(self, x: Array) -> str:
        return self.exposure.defect(x)


def _is_matrix(x: Any) -> bool:
    return np.ndim(x) == 2 and np.shape(x)[1] > 1


def _lag_range(lag: Any, what: str) -> tuple[int, int]:
    """Read a last lag, or a pair of the first and the last."""
    if np.ndim(lag) == 0:
        return 0, whole_number(lag, what, 0)
    if np.shape(lag) != (2,):
        raise ValueError(f"{what} is {lag!r:.60}; expected the last lag, or (first, last).")
    first = whole_number(lag[0], f"The first {what}", 0)
    return first, whole_number(lag[1], f"The last {what}", first)


def logknots(lag: int | tuple[int, int], nk: int) -> Array:
    """Return knots for a lag basis that are evenly spaced on the log scale, as dlnm's.

    Parameters
    ----------
    lag : int or (int, int)
        The last lag, or the first and the last.
    nk : int
        The number of knots.

    Returns
    -------
    ndarray
        ``first + exp(k * (1 + log(last - first)) / (nk + 1) - 1)`` for k from 1 to `nk`.

    Examples
    --------
    >>> logknots(21, 3).round(2)
    array([1.01, 2.78, 7.64])
    """
    first, last = _lag_range(lag, "lag of logknots()")
    span = whole_number(last - first, "The range of the lags of logknots()", 1)
    count = whole_number(nk, "nk", 1)
    return first + np.exp(np.arange(1, count + 1) * (1 + np.log(span)) / (count + 1) - 1)

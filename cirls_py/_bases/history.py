"""Which earlier rows are a row's history, and whether a table's rows are consecutive times."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._utils.typing import Array
from .units import Units

# A step this many times the shortest is a gap. Months, and days on which the clocks change, vary
# in length by far less.
_GAP = 1.5
# A step of one day may be an hour shorter or longer, and is then still between these.
_SHORTEST_DAY = 0.9
_LONGEST_DAY = 1.1
# The days in a week, a month, a quarter and a year, which single ones miss by less than this share.
_CALENDAR_STEPS = (7, 30.4, 91.3, 365.25)
_CALENDAR_VARIATION = 0.1
_ISO_DATE = re.compile(r"\d{4}-\d{2}-\d{2}")


class Histories(NamedTuple):
    """The rows in `order` of series and time, and the stretch of them that each looks back on.

    The history of row ``rows[i]`` is the window of `order` that begins at ``starts[i]``, oldest
    first. A row that lacks one of the times is not among `rows`.
    """

    order: Array
    rows: Array
    starts: Array


def series_codes(group: Any, count: int) -> Array:
    """Number each row's series, with -1 where its group is missing."""
    if group is None:
        return np.zeros(count, dtype=int)
    _require_one_per_row(group, "group", count)
    return pd.factorize(pd.Series(group))[0]


def find_histories(series: Array, time: Any, first: int, last: int) -> Histories:
    """Find the rows `first` to `last` steps before each; with no `time`, a row is one step."""
    if time is None:
        order = np.argsort(series, kind="stable")
        order = order[series[order] >= 0]
        steps = np.ones(max(len(order) - 1, 0))
    else:
        times = _whole_times(time, len(series))
        order = np.lexsort((times, series))
        order = order[(series[order] >= 0) & ~np.isnan(times[order])]
        steps = np.diff(times[order])
    # One clock serves all the series, if it jumps by more than the longest lag between them.
    steps[np.diff(series[order]) != 0] = last + 1
    if (steps == 0).any():
        raise _repeated_time(time, order[1:][steps == 0][0])
    clock = np.r_[0, np.cumsum(np.minimum(steps, last + 1))][: len(order)]
    if first == 0:
        # The clock rises by one or more, so the window is whole just if it rose by no more.
        starts = np.flatnonzero(clock[last:] - clock[: max(len(clock) - last, 0)] == last)
        return Histories(order, order[starts + last], starts)
    starts = np.searchsorted(clock, clock - last)
    stops = np.searchsorted(clock, clock - first, side="right")
    complete = stops - starts == last - first + 1
    return Histories(order, order[complete], starts[complete])


def _whole_times(time: Any, count: int) -> Array:
    """Return times as whole numbers, with NaN for missing: a date's is its calendar day."""
    _require_one_per_row(time, "time", count)
    column = pd.Series(time)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if infer_dtype(column) == "period":
        periods = pd.PeriodIndex(column)
        return np.where(periods.isna(), np.nan, periods.asi8)
    if infer_dtype(column) == "string":
        raise ValueError(
            "time of crossbasis() holds text; expected dates or whole numbers. Convert it with "
            "pd.to_datetime."
        )
    units = Units.of(column)
    if units.kind == "date":
        local = pd.DatetimeIndex(column).tz_localize(None)
        return np.floor(Units("date").numbers(local, "time of crossbasis()"))
    times = units.numbers(column, "time of crossbasis()")
    wrong = np.isinf(times) | (np.floor(times) < times)
    if wrong.any():
        raise ValueError(
            f"time of crossbasis() has the value {column[wrong].iloc[0]}; expected dates, or whole "
            "numbers that count the steps of one lag."
        )
    return times


def _require_one_per_row(values: Any, what: str, count: int) -> None:
    if np.shape(values) != (count,):
        raise ValueError(
            f"{what} of crossbasis() is {values!r:.60}; expected one value for each row. In a "
            "formula, write the column's name without quotes."
        )


def _repeated_time(time: Any, row: int) -> ValueError:
    column = pd.Series(time)
    message = (
        f"time of crossbasis() repeats at {str(column.iloc[row]).removesuffix(' 00:00:00')}. Give "
        "group= if the table holds several series, or else remove the repeated rows."
    )
    if Units.of(column).kind == "date":
        message += " Dates count in days; for a shorter step, number the steps."
    return ValueError(message)


class _Clock(NamedTuple):
    """An index or a column that shows the rows' times, as `numbers` in `units`."""

    description: str
    units: Units
    numbers: Array


class _Steps(NamedTuple):
    """A clock's readings at each pair of neighbouring rows of a series."""

    clock: _Clock
    before: Array
    after: Array

    @property
    def lengths(self) -> Array:
        return self.after - self.before

    def first(self, marked: Array, problem: str) -> str:
        """Describe the first of the marked steps, or return '' if there is none."""
        if not marked.any():
            return ""
        pair = np.array([self.before[marked][0], self.after[marked][0]])
        before, after = self.clock.units.texts(pair, digits=15)
        return f"{self.clock.description} {problem}: {before} is followed by {after}"


@dataclass(eq=False)
class TimeEvidence:
    """What a table's index and date columns show of its rows' times.

    `reported` has the problems of which the user has been told.
    """

    table: pd.DataFrame
    reported: set[str] = field(default_factory=set)

    def problem(self, series: Array) -> str:
        """Say how the rows of a series fail to be consecutive times, or return ''."""
        order = np.argsort(series, kind="stable")
        order = order[series[order] >= 0]
        same_series = np.diff(series[order]) == 0
        earlier = order[:-1][same_series]
        later = order[1:][same_series]

        dates = _informative_steps(self._dates, earlier, later)
        row_numbers = _informative_steps(self._row_numbers, earlier, later)
        times = dates or _informative_steps(self._counted_times, earlier, later)
        if not times:
            return "".join(_backward(steps) or _dropped_rows(steps) for steps in row_numbers)
        regular = [steps for steps in times if not (_backward(steps) or _gaps(steps))]
        if not regular:
            # Of several, such as a day and the start of its month, the finest is the rows' time.
            finest = max(times, key=lambda steps: np.count_nonzero(steps.lengths))
            return _backward(finest) or _gaps(finest)
        if any(_is_one_unit(steps) for steps in regular):
            return ""
        # Every other day, or every weekday, is regular too, but may be what a filter has left.
        return "".join(_dropped_rows(steps) for steps in row_numbers)

    @cached_property
    def _levels(self) -> list[pd.Index]:
        index = self.table.index
        return [index.get_level_values(level) for level in range(index.nlevels)]

    @cached_property
    def _dates(self) -> list[_Clock]:
        candidates = [("the index", level) for level in self._levels]
        candidates += [(repr(name), column) for name, column in self.table.items()]
        clocks = (_date_clock(place, values) for place, values in candidates)
        return [clock for clock in clocks if clock is not None]

    @cached_property
    def _counted_times(self) -> list[_Clock]:
        """Index levels of durations, and of whole numbers that have a name, such as "year"."""
        clocks = []
        for level in self._levels:
            is_named_count = level.dtype.kind in "iu" and level.name is not None
            if is_named_count or level.dtype.kind == "m":
                place = "the index" if level.name is None else f"the index {level.name!r}"
                units = Units.of(level)
                clocks.append(_Clock(f"the values of {place}", units, units.numbers(level, place)))
        return clocks

    @cached_property
    def _row_numbers(self) -> list[_Clock]:
        """The index's last level, if it is pandas' own count of the rows."""
        level = self._levels[-1]
        if level.dtype.kind not in "iu" or level.name is not None:
            return []
        return [_Clock("the row numbers in the index", Units(), _floats(level))]


_IN_VIEW: ContextVar[TimeEvidence | None] = ContextVar("table_in_view", default=None)


@contextmanager
def table_in_view(table: pd.DataFrame) -> Iterator[None]:
    """Let the cross-bases that are evaluated meanwhile see the whole table of their rows."""
    token = _IN_VIEW.set(TimeEvidence(table))
    try:
        yield
    finally:
        _IN_VIEW.reset(token)


def time_evidence(x: Any, reported: set[str]) -> TimeEvidence:
    """Return the evidence of the table in view, or else that of the variable's own index."""
    in_view = _IN_VIEW.get()
    if in_view is not None and len(in_view.table) == len(x):
        return in_view
    index = x.index if isinstance(x, pd.Series | pd.DataFrame) else pd.RangeIndex(len(x))
    return TimeEvidence(pd.DataFrame(index=index), reported)


def _floats(level: pd.Index) -> Array:
    return level.to_numpy(dtype=float, na_value=np.nan)


def _date_clock(place: str, values: pd.Index | pd.Series) -> _Clock | None:
    """Read dates, also where they are text such as "2020-01-31", as a CSV file leaves them."""
    if values.dtype.kind in "biufm":
        return None
    column = pd.Series(values, copy=False)
    sample = column.iloc[:: 1 + len(column) // 100].dropna().tolist()
    if sample and all(isinstance(value, str) and _ISO_DATE.match(value) for value in sample):
        column = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce", utc=True)
        column = column.dt.tz_localize(None)
    try:
        units = Units.of(column)
        if units.kind != "date":
            return None
        return _Clock(f"the dates in {place}", units, units.numbers(column, place))
    except (TypeError, ValueError):  # such as mixed time zones, in a column that no term uses
        return None


def _informative_steps(clocks: list[_Clock], earlier: Array, later: Array) -> list[_Steps]:
    """Return the steps of the clocks that move, and that can be read at most pairs of rows."""
    found = []
    for clock in clocks:
        before = clock.numbers[earlier]
        after = clock.numbers[later]
        known = ~np.isnan(after - before)
        steps = _Steps(clock, before[known], after[known])
        if steps.lengths.any() and known.mean() > 0.5:
            found.append(steps)
    return found


def _backward(steps: _Steps) -> str:
    return steps.first(steps.lengths <= 0, "are out of order or repeat")


def _gaps(steps: _Steps) -> str:
    shortest = steps.lengths.min()
    long = steps.lengths >= _GAP * shortest
    if long.any() and steps.clock.units.kind == "date" and shortest > _SHORTEST_DAY:
        # From one weekday to the next is no gap, if there are no weekends at all.
        starts = _calendar_days(steps.before, steps.clock.units)
        ends = _calendar_days(steps.after, steps.clock.units)
        if np.is_busday([starts, ends]).all():
            long &= np.busday_count(starts, ends) > 1
    return steps.first(long, "have gaps")


def _is_one_unit(steps: _Steps) -> bool:
    """Tell whether each step is at most 1 or one day, or else one week, month, quarter or year."""
    if steps.lengths.max() < _LONGEST_DAY:
        return True
    return steps.clock.units.kind == "date" and any(
        np.allclose(steps.lengths, days, rtol=_CALENDAR_VARIATION) for days in _CALENDAR_STEPS
    )


def _calendar_days(numbers: Array, units: Units) -> Array:
    return units.labels(numbers).tz_localize(None).to_numpy().astype("datetime64[D]")


def _dropped_rows(steps: _Steps) -> str:
    """Describe the first step over a row number that is not in another series either."""
    if (steps.lengths == 1).all():
        return ""
    present = np.unique(steps.clock.numbers)
    if len(present) == len(steps.clock.numbers):
        passed = np.searchsorted(present, steps.after) - np.searchsorted(present, steps.before)
        skips = np.abs(passed) < np.abs(steps.lengths)
    else:  # each series has a count of its own
        skips = steps.lengths > 1
    return steps.first(skips, "have gaps, as if rows were dropped")

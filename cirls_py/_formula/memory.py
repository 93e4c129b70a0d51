"""What a formula remembers of its columns, so that new rows are read as the fitted ones were."""

from __future__ import annotations

import hashlib
import threading
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._data.convert import PANDAS
from .._utils.errors import quiet, warn
from .scope import Scope
from .syntax import parse
from .whole_column import StandIns, Survey

# Warning filters are shared by all threads, so one survey runs at a time.
_SURVEYING = threading.RLock()


@dataclass(eq=False)
class ColumnMemory:
    """Empty until `learn` fills it. A formula and its engine's fitted design share one.

    Attributes
    ----------
    stand_ins : dict
        By a factor's code, what takes the place of the parts that use a whole column.
    recomputed : dict
        The factors that use other rows and have no stand-in, each with a digest of its columns.
    zones : dict
        The time zone of each column of dates, or None if it has none.
    row_labels : bytes or None
        A digest of the table's index, if the formula has arrays that go with its rows by position.
    """

    learned: bool = False
    stand_ins: dict[str, StandIns] = field(default_factory=dict)
    recomputed: dict[str, dict[str, bytes]] = field(default_factory=dict)
    zones: dict[str, tzinfo | None] = field(default_factory=dict)
    row_labels: bytes | None = None

    def learn(
        self, codes: Iterable[str], scope: Scope, columns: Mapping[str, Any], index: pd.Index
    ) -> None:
        """Survey the factors with these codes on the columns that they were fitted to."""
        with _SURVEYING:
            if self.learned:
                return
            for code in codes:
                self._survey(code, scope, columns)
            for name, column in columns.items():
                dates = _held_as_dates(column)
                if dates is not None:
                    self.zones[name] = dates.dt.tz
            if not all(isinstance(column, PANDAS) for column in columns.values()):
                self.row_labels = _digest(index)
            self.learned = True

    def _survey(self, code: str, scope: Scope, columns: Mapping[str, Any]) -> None:
        tree = parse(code)
        own = {name: columns[name] for name in scope.names_in(tree) & columns.keys()}
        if not own or scope.name_of(tree) is not None:
            return
        # A statistic of one row, such as its variance, is apt to bring a warning.
        with quiet(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            survey = Survey(tree, scope, own)
        if survey.stand_ins:
            self.stand_ins[code] = survey.stand_ins
        if not survey.is_local:
            self.recomputed[code] = {name: _digest(column) for name, column in own.items()}

    def warn_if_recomputed(self, data: Mapping[str, Any] | pd.DataFrame) -> None:
        """Warn of each factor without a stand-in, unless its columns are the fitted ones."""
        for code, digests in self.recomputed.items():
            given = [name for name in digests if name in data]
            if any(_digest(data[name]) != digests[name] for name in given):
                warn_of_recomputing(code)

    def warn_if_other_rows(self, name: str, index: pd.Index) -> None:
        """Warn that the fit's array `name` is paired with new rows, unless they are the fit's."""
        if self.row_labels is not None and _digest(index) != self.row_labels:
            warn(
                f"The new data lack {name!r}, so its values in the fit are matched to them by "
                "position, although their index is not that of the fit. Give it with them: as a "
                f"column, or if it is a matrix as in predict({{**data, {name!r}: values}})."
            )

    def dates(self, data: Mapping[str, Any] | pd.DataFrame) -> dict[str, pd.Series]:
        """Return the columns of dates in new data, in the fitted time zones."""
        given = [name for name in self.zones if name in data]
        return {name: _in_zone(data[name], self.zones[name], name) for name in given}


def warn_of_recomputing(code: str) -> None:
    warn(
        f"The value of {code} in a row depends on other rows, and it is computed afresh from the "
        "new data, so it does not mean what it did in the fit. Compute it beforehand as a column "
        "of both tables."
    )


def _digest(column: Any) -> bytes:
    table = pd.DataFrame(column if isinstance(column, pd.DataFrame) else np.asarray(column))
    try:
        hashes = pd.util.hash_pandas_object(table, index=False)
    except TypeError:  # the cells are lists, say
        hashes = pd.util.hash_pandas_object(table.astype(str), index=False)
    return hashlib.sha256(hashes.to_numpy().tobytes()).digest()


def _held_as_dates(column: object) -> pd.Series | None:
    """Return a column of dates, or of Python's datetimes in one time zone, in a date type."""
    if not isinstance(column, pd.Series):
        return None
    are_datetimes = column.dtype == object and infer_dtype(column) == "datetime"
    typed = column.infer_objects() if are_datetimes else column
    return typed if typed.dtype.kind == "M" else None


def _in_zone(values: Any, zone: tzinfo | None, name: str) -> Any:
    """Return dates, which may be text, in a time zone. Those without one are local to it."""
    column = pd.Series(values)
    is_zoned = column.dtype.kind == "M" and column.dt.tz is not None
    is_periods = isinstance(column.dtype, pd.PeriodDtype)
    is_numeric = column.dtype.kind in "biuf" and column.notna().any()
    if is_numeric or is_periods or (zone is None and column.dtype.kind == "M"):
        return values
    try:
        dates = column if is_zoned else pd.Series(pd.DatetimeIndex(column), column.index, name=name)
        if zone is None:
            return dates
        return dates.dt.tz_localize(zone) if dates.dt.tz is None else dates.dt.tz_convert(zone)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {name!r} of the new data must hold dates: {error}") from None

"""Dates and durations as numbers of days, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._utils.typing import Array
from .._validation.numbers import as_floats

_DAY = pd.Timedelta(days=1)
_KINDS = {
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "duration"),
}


@dataclass(frozen=True)
class Units:
    """Whether a variable is a "number", a "duration" or a "date", which counts from 1970."""

    kind: str = "number"
    zone: Any = None

    @classmethod
    def of(cls, values: Any) -> Units:
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = values.dtype.categories
        if np.ndim(values) != 1:
            return cls()
        kind = _KINDS.get(infer_dtype(values), "number")
        return cls(kind, _dates(values).tz if kind == "date" else None)

    def numbers(self, values: Any, what: str) -> Array:
        """Return values as floats, with NaN for missing; dates may be written as text."""
        dtype = values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype
        if self.kind == "number" or getattr(dtype, "kind", "O") in "iuf":
            return as_floats(values, what)
        values = values if np.ndim(values) else [values]
        try:
            if self.kind == "duration":
                return np.asarray(pd.TimedeltaIndex(values) / _DAY)
            dates = _dates(values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} must hold {self.kind}s: {error}") from None
        dates = dates.tz_localize(self.zone or "UTC") if dates.tz is None else dates
        return np.asarray((dates - pd.Timestamp(0, unit="s", tz="UTC")) / _DAY)

    def labels(self, numbers: Array) -> pd.Index:
        """Undo `numbers`, to the nearest millisecond."""
        if self.kind == "number":
            return pd.Index(numbers)
        elapsed = np.round(np.asarray(numbers) * 86_400_000).astype("timedelta64[ms]")
        if self.kind == "duration":
            return pd.Index(elapsed)
        dates = pd.DatetimeIndex(np.datetime64(0, "ms") + elapsed)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def texts(self, numbers: Array, digits: int = 6) -> list[str]:
        """Write numbers as values of the variable, without an empty time of day."""
        if self.kind == "number":
            return [f"{value:.{digits}g}" for value in numbers]
        return [str(label).replace(" 00:00:00", "") for label in self.labels(numbers).round("s")]


def _dates(values: Any) -> pd.DatetimeIndex:
    if infer_dtype(values) == "period":
        return pd.PeriodIndex(values).to_timestamp()
    return pd.DatetimeIndex(values)

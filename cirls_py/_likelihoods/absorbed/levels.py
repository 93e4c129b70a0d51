"""The estimated effects under their levels' labels, and their sum in any row."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.by_row import read_labels
from ..._data.convert import as_table, has_labels
from ..._data.groups import Labels
from ..._data.rows import RowSelection
from ..._utils.errors import listing, warn
from ..._utils.typing import Array
from .arguments import absorbed_factors
from .connections import components, null_vector
from .factors import Factors

# A row's effects are not identified if they change by this much along a null vector of unit size.
_UNIDENTIFIED_EFFECT = 1e-6


class AbsorbedLabels:
    """The factors in the user's order. As `Factors` they are in `order`, the largest first."""

    def __init__(self, labels: Sequence[Labels]) -> None:
        self.labels = list(labels)
        self.order = sorted(range(len(labels)), key=lambda k: -len(labels[k].levels))
        self.factors = self._in_order([factor.codes for factor in labels])
        self.spans = [self.factors.spans[self.order.index(k)] for k in range(len(labels))]

    @property
    def names(self) -> list[str]:
        """The factors' own names, or else ``absorb`` or ``absorb0``, ``absorb1``, ..."""
        given = [factor.name for factor in self.labels]
        if len(given) == 1:
            return [given[0] or "absorb"]
        return [
            name if name and given.count(name) == 1 else f"absorb{position}"
            for position, name in enumerate(given)
        ]

    def by_label(self, values: Array) -> dict[str, pd.Series]:
        """Split a vector by level into a Series for each factor."""
        return {
            name: pd.Series(values[span], _named_levels(factor), name=name, copy=True)
            for name, factor, span in zip(self.names, self.labels, self.spans)
        }

    def locate(self, data: Any, absorb: Any, count: int, index: pd.Index | None) -> Factors:
        """Return the levels of new rows, with -1 for a missing label."""
        rows = RowSelection(count, index, index is not None and has_labels(data))
        given = list(absorbed_factors(absorb).values()) or self._column_names()
        if len(given) != len(self.labels):
            raise ValueError(
                f"absorb has {len(given)} factors, but the model absorbs {listing(self.names)}."
            )
        codes = []
        for name, factor, values in zip(self.names, self.labels, given):
            table = _table_with(data, values) if isinstance(values, str) else None
            labels = read_labels(values, "absorb", rows, table)
            found = factor.locate(labels)
            unseen = labels.levels[np.unique(labels.codes[(found < 0) & (labels.codes >= 0)])]
            if len(unseen):
                raise ValueError(
                    f"The absorbed factor {name} has levels that the fit never saw, and so no "
                    f"effect for them: {listing([str(level) for level in unseen[:9]], 8)}. Leave "
                    "those rows out, or use effect() for what is common to all the levels."
                )
            codes.append(found)
        return self._in_order(codes)

    def _column_names(self) -> list[str]:
        if not all(factor.columns for factor in self.labels):
            raise ValueError(
                "The absorbed factors were given as values, so new rows need theirs too: pass "
                "absorb= as to the model."
            )
        return [":".join(factor.columns) for factor in self.labels]

    def _in_order(self, codes: Sequence[Array]) -> Factors:
        sizes = [len(self.labels[k].levels) for k in self.order]
        return Factors([codes[k] for k in self.order], sizes)


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """The effects of all the levels, end to end. Saved models hold these fields.

    Attributes
    ----------
    values : ndarray
        Infinite for a level whose rows are all at that limit, and NaN for any other that is not
        in the fit.
    null : ndarray or None
        With several factors, a random change of the effects that moves no row of the fit.
    """

    values: Array
    null: Array | None

    @classmethod
    def of(cls, labels: AbsorbedLabels, effects: Array, used: Array, limits: Array) -> LevelEffects:
        """Take a fit's effects, and which rows it `used` and left at their `limits`."""
        fitted = labels.factors.take(used)
        in_fit = fitted.sums(None) > 0
        sides = labels.factors.sums(limits)
        one_sided = (sides != 0) & (np.abs(sides) == labels.factors.sums(np.abs(limits)))
        elsewhere = np.where(one_sided, np.copysign(np.inf, sides), np.nan)
        values = np.where(in_fit, effects, elsewhere)
        if len(fitted) == 1:
            return cls(values, None)
        # As with indicators, the first factor holds the constant of each connected component.
        for position, span in zip(np.argsort(labels.order)[1:], labels.spans[1:]):
            of_first, own = components(fitted, labels.order.index(0), position)
            levels = np.flatnonzero(in_fit[span])
            found, references = np.unique(own[levels], return_index=True)
            constants = np.zeros(len(of_first) + len(own))
            constants[found] = values[span][levels[references]]
            values[span] -= constants[own]
            values[labels.spans[0]] += constants[of_first]
        return cls(values, null_vector(fitted))

    def in_rows(self, rows: Factors, warns: bool = True) -> Array:
        """Return the sum of each row's effects; NaN if a label is missing, or it is unknown."""
        complete = np.all([codes >= 0 for codes in rows.codes], axis=0)
        with np.errstate(invalid="ignore"):  # opposite infinities
            total = np.where(complete, rows.spread(self.values), np.nan)
        if self.null is not None:
            is_arbitrary = np.abs(rows.spread(self.null)) > _UNIDENTIFIED_EFFECT
            total[np.isfinite(total) & is_arbitrary] = np.nan
        unknown = np.count_nonzero(complete & np.isnan(total))
        if unknown and warns:
            warn(
                f"{unknown:,} predictions are NaN, since the data do not determine their absorbed "
                "effects: a level has no row in the fit, or no rows connect their levels."
            )
        return total


def _named_levels(factor: Labels) -> pd.Index:
    names: list[Hashable] = list(factor.columns or [factor.name])
    levels = factor.levels
    return levels.set_names(names) if len(names) == levels.nlevels else levels


def _table_with(data: Any, name: str) -> pd.DataFrame:
    table, _ = as_table(data, f"With the absorbed factor {name}, new data")
    columns = [name] if name in table.columns else [part.strip() for part in name.split(":")]
    for column in columns:
        if column not in table.columns:
            raise ValueError(
                f"The new data lack {column!r}, whose absorbed effects are part of a prediction. "
                "Add that column, or use effect() for what is common to all its levels."
            )
    return table

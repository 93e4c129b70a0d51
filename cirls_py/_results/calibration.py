"""Actual against expected responses, by a column or by bins of the prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._bases.basis import whole_number
from .._data.groups import Labels
from .._utils.typing import Array
from .fitted_rows import MOST_VALUES, FittedRows, group_index, group_totals

LIFT = "bin of the prediction"
# Predictions that agree to this many bits are tied, as those of levels that a constraint merged.
_TIED_BITS = 32


def calibration(
    rows: FittedRows, by: Any, bins: Any, factors: Mapping[str, Sequence[object]]
) -> pd.DataFrame:
    """Tabulate the mean response and prediction for a unit of weight.

    A number with many values is cut into bins, unless it is one of the model's `factors`, whose
    levels also give text labels their order.
    """
    count = whole_number(bins, "bins", 1)
    if by is None:
        groups = _by_prediction(rows, count)
    else:
        groups = rows.groups(by)
        is_many = groups.levels.dtype.kind in "iuf" and len(groups.levels) > MOST_VALUES
        if is_many and groups.ordered and groups.name not in factors:
            groups = _binned(groups, rows.weight, count)
        elif not groups.ordered and groups.name is not None and groups.name in factors:
            groups = _in_order(groups, factors[groups.name])
    weight = group_totals(groups, rows.weight)
    columns = {
        "actual": group_totals(groups, rows.prior * rows.response) / weight,
        "expected": group_totals(groups, rows.prior * rows.mean) / weight,
        "weight": weight,
    }
    return pd.DataFrame(columns, group_index(groups))


def _by_prediction(rows: FittedRows, count: int) -> Labels:
    mantissa, exponent = np.frexp(rows.mean / rows.exposure)
    rates = np.ldexp(np.round(np.ldexp(mantissa, _TIED_BITS)), exponent - _TIED_BITS)
    ranks = np.unique(rates, return_inverse=True)[1]
    bin_of_rank = _even_bins(np.bincount(ranks, rows.weight), count)
    return Labels(bin_of_rank[ranks], pd.RangeIndex(1, bin_of_rank[-1] + 2), LIFT)


def _in_order(groups: Labels, levels: Sequence[object]) -> Labels:
    """Sort the groups as these levels are, with any others last."""
    places = {level: place for place, level in enumerate(levels)}
    order = np.argsort([places.get(level, len(places)) for level in groups.levels], kind="stable")
    return replace(groups, codes=np.argsort(order)[groups.codes], levels=groups.levels[order])


def _binned(groups: Labels, weight: Array, count: int) -> Labels:
    """Merge rising values into intervals, each from its least value to its greatest."""
    values = groups.levels.dropna().to_numpy(dtype=float)
    bin_of_value = _even_bins(group_totals(groups, weight)[: len(values)], count)
    bins = np.arange(bin_of_value[-1] + 1)
    least = values[np.searchsorted(bin_of_value, bins)]
    greatest = values[np.searchsorted(bin_of_value, bins, side="right") - 1]
    if groups.levels.hasnans:
        bin_of_value = np.append(bin_of_value, len(bins))
        least = np.append(least, np.nan)
        greatest = np.append(greatest, np.nan)
    elif groups.levels.dtype.kind in "iu":
        least = least.astype(int)
        greatest = greatest.astype(int)
    intervals = pd.IntervalIndex.from_arrays(least, greatest, closed="both")
    return Labels(bin_of_value[groups.codes], intervals, groups.name)


def _even_bins(weights: Array, count: int) -> Array:
    """Number the bins, of about equal weight, into which consecutive values fall."""
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.unique(np.floor(middles * count).clip(max=count - 1), return_inverse=True)[1]

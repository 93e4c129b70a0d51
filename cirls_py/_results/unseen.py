"""How far the effect of a level that the fit never saw may lie from the mean of those it saw."""

from __future__ import annotations

import numpy as np

from .._data.prediction import PredictionRows
from .._design.matrix import DesignMatrix
from .._formula.unseen import UnseenLevels
from .._inference.uncertainty import Uncertainty
from .._utils.typing import Array

# Two rows have the same spread if a random combination of their columns agrees to these digits.
_DIGITS = 10


def unseen_spread(rows: PredictionRows, uncertainty: Uncertainty) -> Array:
    """Return the standard deviation that unseen levels add to each row's linear predictor.

    Its square is the expected variance between the known levels: that of their shrunken estimates
    plus their uncertainty. At the weight that REML chooses, this is the prior's ``scale / lam``.
    """
    variance = np.zeros(len(rows.offset))
    width = rows.design.shape[1]
    for unseen in rows.unseen:
        normal = uncertainty.approximation()
        normal = normal.for_intervals or normal
        # The inner products of these columns are the coefficients' second moments.
        moments = np.column_stack([uncertainty.estimate.params, normal.factor])[:width]
        marked = np.flatnonzero(unseen.rows)
        first, places = _alike(unseen, rows.design, marked, normal.units[:width])
        found = np.array([_between_levels(unseen, row, moments) for row in marked[first]])
        variance[marked] += found[places]
    return np.sqrt(variance)


def _alike(
    unseen: UnseenLevels, design: DesignMatrix, marked: Array, units: Array
) -> tuple[Array, Array]:
    """Group the rows that agree in all that interacts with the factor.

    Return the first row of each group, and each row's group.
    """
    probe = np.random.default_rng(0).normal(size=len(units)) / units
    at_first_level = unseen.at(marked, np.zeros(len(marked), dtype=int)).matvec(probe)
    keys = design.take(marked).matvec(probe) - at_first_level
    keys = np.round(keys / (np.abs(keys).max() or 1.0), _DIGITS)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _between_levels(unseen: UnseenLevels, row: int, moments: Array) -> float:
    """Return the variance of a new level about the mean of m known ones.

    It is that of Student's t on m - 1 degrees of freedom, and at most three times the normal's.
    """
    count = unseen.count
    values = unseen.at(np.full(count, row), np.arange(count)).matvec(moments)
    squares = np.square(values - values.mean(axis=0)).sum()
    return squares * (1 + 1 / count) / max(count - 3, (count - 1) / 3, 1.0)

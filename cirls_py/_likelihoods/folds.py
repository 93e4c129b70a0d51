"""Divide a likelihood's independent units for cross-validation."""

from __future__ import annotations

import numpy as np

from .._utils.typing import Array
from .protocol import Fold, Likelihood

# The fold of a unit that is in every training set.
NEVER_HELD_OUT = -1


def deal(units: int, count: int, rng: np.random.Generator, strata: Array | None = None) -> Array:
    """Give each unit one of `count` folds at random, evenly in all and within each stratum."""
    if units < count:
        raise ValueError(
            f"lam='cv' needs {count} folds, but the data have {units} independent units. Give lam "
            "as a number."
        )
    places = rng.permutation(units)
    if strata is not None:
        places[np.lexsort((places, strata))] = np.arange(units)
    return places % count


def folds_of(likelihood: Likelihood, fold_of_row: Array, count: int) -> list[Fold]:
    """Return the folds of a likelihood that has `subset`."""
    return [Fold(likelihood.subset(np.flatnonzero(fold_of_row != k))) for k in range(count)]

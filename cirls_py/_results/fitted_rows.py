"""A GLM's responses beside their fitted means, and their totals by group."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.by_row import read_labels
from .._data.dataset import Dataset
from .._data.groups import Labels
from .._design.matrix import DesignMatrix
from .._utils.typing import Array

# A table has a row for each of a number's values if they are at most this many.
MOST_VALUES = 120


class FittedRows(NamedTuple):
    """The rows of a `dataset` that have weight, which are those marked `kept`.

    `prior` is the product of the weights and the trials, so ``prior * response`` adds up to
    counts or amounts. `exposure` is 1 if the model has none.
    """

    dataset: Dataset
    kept: Array
    response: Array
    predictor: Array
    mean: Array
    prior: Array
    exposure: Array

    @classmethod
    def of(
        cls, dataset: Dataset, response: Array, predictor: Array, mean: Array, prior: Array
    ) -> FittedRows:
        """Take values for all the dataset's rows. A row with no prediction is left out too."""
        kept = (prior > 0) & ~np.isnan(mean)
        exposure = dataset.numbers.get("exposure", np.ones(len(kept)))
        vectors = [response, predictor, mean, prior, exposure]
        if not kept.all():
            vectors = [vector[kept] for vector in vectors]
        return cls(dataset, kept, *vectors)

    @property
    def weight(self) -> Array:
        """Each row's exposure, or else its weight or count."""
        return self.prior * self.exposure

    def of_design(self, design: DesignMatrix) -> DesignMatrix:
        """Return these rows of a design that has all the dataset's."""
        return design if self.kept.all() else design.take(self.kept)

    def groups(self, by: Any) -> Labels:
        """Read a column's name or values. Missing ones make a last group, so that totals add up."""
        assert self.dataset.rows is not None
        is_named = isinstance(by, str) and self.dataset.table is not None
        frame = self.dataset.fitted_frame() if is_named else None
        labels = read_labels(by, "by", self.dataset.rows, frame).take(self.kept)
        missing = labels.codes < 0
        if missing.any():
            codes = np.where(missing, len(labels.levels), labels.codes)
            labels = Labels(codes, _with_missing(labels.levels), labels.name)
        return labels.without_unused_levels()


def group_index(groups: Labels) -> pd.Index:
    """Return the index of a table with a row for each group."""
    levels = groups.levels
    names = (groups.name or "").split(":") if levels.nlevels > 1 else [groups.name]
    return levels.set_names(names) if len(names) == levels.nlevels else levels


def group_totals(groups: Labels, values: Array) -> Array:
    return np.bincount(groups.codes, values, len(groups.levels))


def _with_missing(levels: pd.Index) -> pd.Index:
    missing = np.nan if levels.nlevels == 1 else (np.nan,) * levels.nlevels
    return levels.insert(len(levels), missing)

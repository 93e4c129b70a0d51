"""All that the results of a fit on Dask collections keep of its model."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import pandas as pd
from statsmodels.genmod.families import Family

from .._polyhedron import Polyhedron
from .._smoothing.penalty import Penalty
from .._terms.lookup import ModelTerms
from .._utils.typing import Array
from .factors import Factors, coefficient_names, model_terms


@dataclass(eq=False)
class DistributedModel:
    """A `FittedModel` that never has data. Saved results hold these fields.

    Attributes
    ----------
    columns : list or None
        The names of the design's columns, if it had any.
    labelled : bool
        Whether results are pandas objects.
    pooled : frozenset of str
        The factors whose unseen levels are predicted at the mean of their levels.
    level_weights, extremes
        As in `Survey`. Format 1 has neither.
    """

    _polyhedron: Polyhedron
    family: Family
    endog_names: str | list[str]
    columns: list[Any] | None
    labelled: bool
    factors: Factors
    pooled: frozenset[str]
    level_weights: dict[str, Array]
    extremes: Array | None
    # The fit has applied them, and nothing can be refitted.
    _penalties: list[Penalty] = field(default_factory=list)

    _has_data = False

    @property
    def _labels(self) -> pd.Index | None:
        if not self.labelled:
            return None
        if self.columns:
            return pd.Index(coefficient_names(self.columns, self.factors))
        return pd.Index(self._polyhedron.names)

    def _data_notes(self) -> list[str]:
        return []

    def _likelihood(self) -> NoReturn:
        raise ValueError("This needs the model's data, which results on Dask do not keep.")

    def _terms(self) -> ModelTerms:
        names = list(self._polyhedron.names)
        return model_terms(names, self.factors, self.family, self.level_weights, self.extremes)

    def _twin(self) -> Self:
        return copy.copy(self)

    def _without_data(self) -> Self:
        return self

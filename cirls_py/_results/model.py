"""What the results ask of a model.

What only some models have, such as predictions or lines in the summary, belongs in a subclass of
`ConstrainedResults`.
"""

from __future__ import annotations

from typing import Protocol, Self

import pandas as pd

from .._likelihoods.protocol import Likelihood
from .._polyhedron import Polyhedron
from .._smoothing.penalty import Penalty
from .._terms.lookup import ModelTerms


class FittedModel(Protocol):
    """A model that can be pickled, with or without its data."""

    _polyhedron: Polyhedron
    _penalties: list[Penalty]

    @property
    def endog_names(self) -> str | list[str]:
        """The name of the response, or of each of its columns."""

    @property
    def _labels(self) -> pd.Index | None:
        """The coefficients' labels, or None if results are to be plain arrays."""

    @property
    def _has_data(self) -> bool:
        """Whether `_likelihood` can be called."""

    def _data_notes(self) -> list[str]:
        """Return what the summary should say about the data, such as that rows were dropped."""

    def _likelihood(self) -> Likelihood:
        """Return the likelihood, at the nuisance parameter of the fit if it has one."""

    def _terms(self) -> ModelTerms:
        """Return the coefficients' names and terms."""

    def _twin(self) -> Self:
        """Return a model on the same data, whose attributes can change apart from these."""

    def _without_data(self) -> Self:
        """Return a twin that holds nothing with a value for each row."""

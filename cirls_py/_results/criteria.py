"""The likelihood of a fit, and the information criteria."""

from __future__ import annotations

from math import log
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .cache import statistic
from .core import ResultsCore

# Two responses are the same if they differ by less than this share.
_SAME_VALUE = 1e-12


class Responses(NamedTuple):
    """All that a likelihood explains, a row an observation, and the rows' labels if any."""

    values: Array
    labels: pd.Index | None

    def same_as(self, other: Responses) -> bool:
        """Compare the rows in their order, or else matched by label."""
        if self.values.shape != other.values.shape:
            return False
        if np.allclose(self.values, other.values, rtol=_SAME_VALUE, atol=0):
            return True
        if self.labels is None or other.labels is None or not other.labels.is_unique:
            return False
        order = other.labels.get_indexer(self.labels)
        if (order < 0).any():
            return False
        return np.allclose(self.values, other.values[order], rtol=_SAME_VALUE, atol=0)


class CriteriaResults(ResultsCore):
    """The criteria count the parameters that the constraints and penalties leave free."""

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, without any penalty."""
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.info_criteria("bic")

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return "aic" or "bic", counting `dk_params` further parameters."""
        prices = {"aic": 2.0, "bic": log(self._sample_size)}
        if str(crit).lower() not in prices:
            raise ValueError(f"crit must be 'aic' or 'bic', or 'qaic' for counts, not {crit!r}.")
        return -2 * self._llf + prices[crit.lower()] * (self._df_parameters + dk_params)

    @statistic
    def _llf(self) -> float:
        return self._likelihood().log_likelihood(self._estimate.params)

    @property
    def _df_parameters(self) -> float:
        """The parameters that the criteria count; as in statsmodels, a scale is not among them."""
        df_nuisance = 0 if self._nuisance is None else 1
        return self.df_model + self._df_null + df_nuisance

    @property
    def _sample_size(self) -> float:
        """The number whose logarithm Schwarz's criterion charges for a parameter."""
        return self.nobs

    def _responses(self) -> Responses | None:
        """Return what fits must share for their likelihoods to compare, if that is known."""
        return None

"""What the first pass learns of the rows, and what the last pass reports of the fit."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from .._design.matrix import DenseMatrix
from .._likelihoods.glm.model import ConstrainedGLM
from .._likelihoods.glm.rows import RowModel
from .._likelihoods.glm.source import Observations
from .._results.balance import Totals
from .._utils.typing import Array
from .factors import Factors, column_extremes, level_totals

# The sample for a start takes at most one row in so many.
_LEAST_STRIDE = 17


class Survey(NamedTuple):
    """What the first pass learns.

    Attributes
    ----------
    nobs, wnobs : int, float
        The rows that have weight, and their total frequency.
    extremes : ndarray
        Each column's least and greatest value.
    level_weights : dict
        For each factor, its levels' total exposure, or else their weight or count.
    sample : list
        A few rows of each partition, for a start.
    """

    nobs: int
    wnobs: float
    extremes: Array
    response: str | list[str]
    level_weights: dict[str, Array]
    sample: list[Observations]

    @classmethod
    def of(cls, model: ConstrainedGLM, sample_size: int, factors: Factors) -> Survey:
        """Survey one partition."""
        rows = model._all_rows()
        sizes = np.ones(len(rows.endog)) if rows.prior is None else rows.prior
        if model._has_exposure:
            sizes = model.freq_weights * model._dataset.numbers["exposure"]
        return cls(
            count_rows(model),
            float(model.wnobs),
            column_extremes(rows.design, factors),
            model.endog_names,
            level_totals(rows.design, factors, sizes),
            [_sample(model, sample_size)],
        )

    def plus(self, other: Survey) -> Survey:
        least = np.minimum(self.extremes[0], other.extremes[0])
        greatest = np.maximum(self.extremes[1], other.extremes[1])
        return Survey(
            self.nobs + other.nobs,
            self.wnobs + other.wnobs,
            np.array([least, greatest]),
            self.response,
            {name: own + other.level_weights[name] for name, own in self.level_weights.items()},
            self.sample + other.sample,
        )

    @property
    def constant_columns(self) -> list[int]:
        return np.flatnonzero(self.extremes[0] == self.extremes[1]).tolist()

    @property
    def has_intercept(self) -> bool:
        return bool(self.extremes[0, self.constant_columns].any())

    def stacked_sample(self) -> Observations:
        designs, *vectors = zip(*self.sample)
        design = DenseMatrix(np.concatenate([part.toarray() for part in designs]))
        stacked = (None if parts[0] is None else np.concatenate(parts) for parts in vectors)
        return Observations._make((design, *stacked))


def count_rows(model: ConstrainedGLM) -> int:
    return int(np.count_nonzero(model.freq_weights))


def _sample(model: ConstrainedGLM, size: int) -> Observations:
    rows = model._all_rows()
    count = len(rows.endog)
    # Positions make a copy, where a slice would keep the whole partition alive.
    chosen = np.arange(0, count, max(_LEAST_STRIDE, ceil(count / size)))
    sample = rows.take(chosen)
    # The weights make up for large partitions being thinned more than small ones.
    prior = np.ones(len(chosen)) if sample.prior is None else sample.prior
    return sample._replace(
        prior=prior * (count / len(chosen)), frequency=model.freq_weights[chosen]
    )


class Statistics(NamedTuple):
    """What the results report that needs the rows."""

    nobs: int
    deviance: float
    pearson_chi2: float
    llf: float
    totals: Totals


@np.errstate(all="ignore")
def loglike_and_totals(
    model: ConstrainedGLM,
    fitted_rows: Callable[[ConstrainedGLM, RowModel, Array], Observations],
    family: families.Family,
    row_model: RowModel,
    params: Array,
    scale: float,
) -> Array:
    """Return a partition's log-likelihood, followed by its `Totals`."""
    if not isinstance(family, families.Binomial):  # whose trials are this partition's
        model.family = family
    rows = fitted_rows(model, row_model, params)
    mean = model.family.fitted(row_model.predictor(rows, params))
    each = model.family.loglike_obs(model.endog, mean, model.var_weights, scale)
    used = model.freq_weights > 0
    totals = Totals.of(np.where(used, mean, 0.0), model.endog, model.iweights * model.n_trials)
    return np.array([np.where(used, each, 0.0) @ model.freq_weights, *totals])

"""Read an estimate and its covariance, and check that they describe a normal distribution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._design import properties
from .._utils.errors import listing
from .._utils.typing import Array
from .._validation.labels import Names
from .._validation.numbers import as_array
from .dataset import Dataset

# A covariance may lack symmetry by this much in its correlations, as a printed one does.
_PRINTED_ASYMMETRY = 1e-5
# An eigenvalue of the correlations that is smaller in size than this is rounding.
_NO_VARIANCE = 1e-13


@dataclass(frozen=True, eq=False)
class GivenEstimate:
    """An estimate that is taken to be normal.

    Attributes
    ----------
    labels : pandas.Index or None
        The labels of results, or None if they are to be plain arrays.
    metric : ndarray
        The model's own covariance, whose inverse measures the distance from the estimate. For
        least squares it is at a scale of 1.
    robust : ndarray or None
        The covariance for inference, if that is a sandwich.
    ssr : float or None
        The sum of squared residuals, if the fit was least squares with an estimated scale.
    llf, nobs, df_resid : float
        NaN where the source has none.
    link : Link or None
        From the linear predictor to what the source predicts, if that is known.
    dataset : Dataset or None
        The source's formula and rows, if it has a formula that can be read again.
    """

    params: Array
    names: list[str]
    metric: Array
    labels: pd.Index | None
    robust: Array | None = None
    cov_type: str = "nonrobust"
    n_groups: int | tuple[int, int] | None = None
    df_inference: float | None = None
    use_t: bool = False
    ssr: float | None = None
    llf: float = nan
    nobs: float = nan
    df_resid: float = nan
    response: str = "estimate"
    source: str = "given"
    link: links.Link | None = None
    dataset: Dataset | None = field(default=None, repr=False)

    def with_sandwich(self, covariance: Array) -> GivenEstimate:
        return replace(self, robust=covariance, cov_type="robust")


def from_arrays(estimate: Any, cov: Any) -> GivenEstimate:
    if isinstance(estimate, Mapping):
        estimate = pd.Series(dict(estimate))
    params = np.atleast_1d(as_array(estimate, "estimate"))
    if params.ndim > 1 or not params.size:
        raise ValueError(f"estimate must be a vector, but has shape {params.shape}.")
    index = None
    if isinstance(estimate, pd.Series):
        index = estimate.index
    elif isinstance(cov, pd.DataFrame) and len(cov) == len(params):
        index = cov.index
    labels = properties.default_names(len(params), []) if index is None else index.tolist()
    names = [_name(label) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError("Two parts of the estimate have the same name; give them distinct names.")
    if not np.isfinite(params).all():
        raise ValueError(f"The estimate is not finite in {_named(names, ~np.isfinite(params))}.")
    return GivenEstimate(params.copy(), names, checked_covariance(cov, labels), index)


def _name(label: Any) -> str:
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _named(names: list[Any], marked: Array) -> str:
    return listing([repr(names[j]) for j in np.flatnonzero(marked)])


def checked_covariance(cov: Any, labels: list[Any]) -> Array:
    """Return a finite, symmetric matrix in the order of the labels."""
    width = len(labels)
    matrix = as_array(Names(labels).arrange_square(cov, "cov"), "cov")
    if width == 1 and matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (width, width):
        raise ValueError(
            f"cov has shape {matrix.shape}; expected {width} by {width}. For independent estimates "
            "with standard errors se, pass np.diag(se**2)."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(
            f"The covariance is not finite for {_named(labels, ~np.isfinite(matrix.diagonal()))}. "
            "Check that the fit converged, and that every coefficient is identified."
        )
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > _PRINTED_ASYMMETRY * np.outer(deviations, deviations)).any():
        raise ValueError("cov is not symmetric, so it is not a covariance. Fill in both triangles.")
    return (matrix + matrix.T) / 2


def require_definite(covariance: Array, names: list[str]) -> None:
    variances = covariance.diagonal()
    if (variances == 0).any():
        raise ValueError(
            f"{_named(names, variances == 0)} has no variance. Leave out what is known exactly, "
            "such as the reference of an effect."
        )
    deviations = np.sqrt(np.abs(variances))
    eigenvalues = np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))
    rounding = _NO_VARIANCE * abs(eigenvalues[-1])
    if eigenvalues[0] < -rounding:
        raise ValueError(
            "The covariance gives some combination a negative variance. If it was rounded, give "
            "more digits."
        )
    rank = np.count_nonzero(eigenvalues > rounding)
    if rank < len(names):
        raise ValueError(
            f"The covariance has rank {rank}, but the estimate has {len(names)} parts. Drop "
            f"collinear columns from the fit, or take a curve at no more than {rank} points."
        )

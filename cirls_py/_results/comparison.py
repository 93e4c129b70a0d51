"""`compare`: a table of the information criteria of several fits to the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isnan, log
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._likelihoods.glm.family import COUNT_FAMILIES, EstimatedFamily
from .._utils.errors import quiet, warn
from .criteria import CriteriaResults, Responses

# Two variance functions are the same if they agree at these means.
_PROBE_MEANS = np.array([0.2, 0.7])


@dataclass(frozen=True, eq=False)
class Candidate:
    """What comparisons read from a fit: one of this package's, or statsmodels' `GLMResults`.

    `df` counts its parameters, and `family` is None unless it is a GLM.
    """

    results: Any
    family: families.Family | None
    df: float
    sample_size: float

    @classmethod
    def of(cls, given: Any) -> Candidate:
        results = getattr(given, "_results", given)  # inside statsmodels' wrapper
        family = getattr(results, "family", None)
        if isinstance(results, CriteriaResults):
            return cls(results, family, results._df_parameters, results._sample_size)
        if not isinstance(results, GLMResults):
            raise TypeError(
                f"Expected the results of fit(), of this package or of statsmodels' GLM, but got "
                f"a {type(given).__name__}."
            )
        df = results.df_model + (2 if isinstance(family, EstimatedFamily) else 1)
        return cls(results, family, df, results.df_model + results.df_resid + 1)

    @property
    def llf(self) -> float:
        with quiet():  # a comparison does what the warning about a quasi-likelihood advises
            return self.results.llf

    @property
    def nobs(self) -> float:
        return self.results.nobs

    @property
    def deviance(self) -> float:
        results = self.results
        if self.family is not None:
            return results.deviance
        # Such a model estimates a scale only as a sum of squares does.
        return results.scale * results.df_resid if results._estimates_scale else -2 * self.llf

    @property
    def counts_events(self) -> bool:
        return isinstance(self.family, COUNT_FAMILIES)

    @property
    def estimates_family(self) -> bool:
        return isinstance(self.family, EstimatedFamily)

    @property
    def is_quasi(self) -> bool:
        """Whether no distribution has the fit's variance, so that it has no true likelihood."""
        return isnan(self.llf) or (self.counts_events and self.results.scale != 1)

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood at a scale of 1, but for a constant of the family."""
        if not self.counts_events:
            return self.deviance
        # statsmodels divides these families' log-likelihoods by the scale, but not the binomial's.
        is_divided = not isinstance(self.family, families.Binomial)
        return -2 * self.llf * (self.results.scale if is_divided else 1.0)

    @property
    def dispersion(self) -> float:
        """The scale, or Pearson's estimate of it if it was left at 1."""
        results = self.results
        return results.pearson_chi2 / results.df_resid if results.scale == 1 else results.scale

    @cached_property
    def responses(self) -> Responses | None:
        if self.family is None:
            return self.results._responses()
        model = self.results.model
        if getattr(model, "endog", None) is None:
            return None
        # Counts of successes and weighted proportions have likelihoods with different constants.
        trials = np.broadcast_to(getattr(model, "n_trials", 1), len(model.endog))
        weights = model.iweights * trials
        used = weights > 0
        labels = model.data.row_labels
        values = np.column_stack([model.endog, weights, trials])[used]
        return Responses(values, None if labels is None else labels[used])

    @property
    def kind(self) -> str:
        """What two fits must share for their likelihoods to be on one scale."""
        if self.family is not None:
            return "GLM"
        model = self.results.model
        name = type(model).__name__
        return f"{name} with ties={model.ties!r}" if hasattr(model, "ties") else name

    def has_variance_of(self, other: Candidate) -> bool:
        """Whether two fits have one variance function, but for any parameter that both estimate."""
        if self.family is None or other.family is None:
            return self.kind == other.kind
        if self.estimates_family or other.estimates_family:
            return type(self.family) is type(other.family)
        return np.allclose(self.family.variance(_PROBE_MEANS), other.family.variance(_PROBE_MEANS))


def require_same_rows(candidates: Sequence[Candidate]) -> None:
    kinds = sorted({candidate.kind for candidate in candidates})
    if len(kinds) > 1:
        raise ValueError(f"The likelihoods of a {kinds[0]} and a {kinds[1]} cannot be compared.")
    counts = [candidate.nobs for candidate in candidates if not isnan(candidate.nobs)]
    if len(set(counts)) > 1:
        raise ValueError(
            f"The fits have different rows ({', '.join(f'{n:,.0f}' for n in counts)} of them), as "
            "happens when a variable has missing values or lags, or an absorbed level has no "
            "events. Fit all to the same rows, with subset= or data.dropna(subset=[...])."
        )
    found = (candidate.responses for candidate in candidates)
    known = [responses for responses in found if responses is not None]
    if not all(known[0].same_as(other) for other in known[1:]):
        raise ValueError(
            "The fits have different rows: their responses, weights, trials, groups or given "
            "estimates differ. Fit all to the same response, untransformed, on the same rows. "
            "For constrain, give one estimate, or sources with a full likelihood (reml=False)."
        )


def compare(*results: Any) -> pd.DataFrame:
    """Tabulate the information criteria of fits to the same rows.

    Parameters
    ----------
    *results : results, or one dict of them by name
        Of any of this package's models, or of statsmodels' `GLM`.

    Returns
    -------
    DataFrame
        A row for each fit: `nobs`, `df` (the parameters that it spends), `deviance`, `aic`, `bic`
        and `delta_aic`. Under a quasi-likelihood the criteria are QAIC and QBIC, all at the
        scale of the largest model, which is in ``attrs["scale"]``.

    Examples
    --------
    >>> import cirls_py as cirls
    >>> data = {"dose": [0, 0, 1, 1, 2, 2], "y": [1.0, 2.0, 4.0, 5.0, 3.0, 4.0]}
    >>> rising = cirls.glm("y ~ C(dose)", data, constraints=cirls.shape("dose", "inc")).fit()
    >>> table = compare({"flat": cirls.glm("y ~ 1", data).fit(), "rising": rising})
    >>> table[["df", "deviance"]].round(1)
             df  deviance
    flat    1.0      10.8
    rising  2.0       2.5
    """
    fits = _by_name(results)
    candidates = [Candidate.of(fit) for fit in fits.values()]
    require_same_rows(candidates)
    _warn_of_doubtful_criteria(candidates)

    df = np.array([candidate.df for candidate in candidates], dtype=float)
    misfit = np.array([-2 * candidate.llf for candidate in candidates])
    scale = None
    if any(candidate.is_quasi for candidate in candidates):
        scale = _shared_scale(candidates)
        misfit = np.array([candidate.misfit for candidate in candidates]) / scale
    aic = misfit + 2 * df
    columns = {
        "nobs": [candidate.nobs for candidate in candidates],
        "df": df,
        "deviance": [candidate.deviance for candidate in candidates],
        "aic": aic,
        "bic": misfit + df * [log(candidate.sample_size) for candidate in candidates],
        "delta_aic": aic - aic.min(),
    }
    table = pd.DataFrame(columns, index=list(fits))
    if scale is not None:
        table.attrs["scale"] = scale
    return table


def _by_name(results: Sequence[Any]) -> dict[Any, Any]:
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = results[0]
    is_named = len(results) == 1 and isinstance(results[0], Mapping)
    fits = dict(results[0] if is_named else enumerate(results))
    if not fits:
        raise ValueError("compare needs one or more fits, or a dict of them by name.")
    return fits


def _shared_scale(candidates: Sequence[Candidate]) -> float:
    """Return the scale of the model with the most parameters (Burnham and Anderson 2002)."""
    largest = max(candidates, key=lambda candidate: candidate.df)
    if not all(largest.has_variance_of(candidate) for candidate in candidates):
        raise ValueError(
            "A quasi-likelihood cannot be compared with a fit of another family or variance "
            "function. Compare fits of one family, or give each a true likelihood, such as "
            "cirls_py.NegativeBinomial() in place of scale='X2'."
        )
    return float(largest.dispersion)


def _warn_of_doubtful_criteria(candidates: Sequence[Candidate]) -> None:
    if len({candidate.counts_events for candidate in candidates}) > 1:
        warn(
            "Some of these families give probabilities of counts and others densities, so their "
            "criteria are not comparable. Compare them by their errors on held-out data."
        )

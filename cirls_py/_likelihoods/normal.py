"""Constraints on any estimate, through the normal approximation to its likelihood."""

from __future__ import annotations

import inspect
from dataclasses import replace
from math import isfinite, log, nan, pi
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from .._data.estimates import GivenEstimate
from .._data.other_results import read_estimate
from .._data.prediction import PredictionRows
from .._fit.estimate import Scale
from .._formula.names import caller_scopes
from .._inference.sandwich import GivenSandwich, Sandwich
from .._model import STATED
from .._results.base import ConstrainedResults
from .._results.criteria import Responses
from .._results.prediction import Prediction
from .._results.summary import Header
from .._terms.lookup import ModelTerms
from .._utils.errors import did_you_mean
from .._utils.typing import Array
from .model import LikelihoodModel
from .protocol import Curvature, Expansion, Likelihood

_NO_PREDICTION = (
    "These results cannot predict, since that needs a formula and a link that the estimate did not "
    "bring. Pass their params to the predict of the model that made it."
)


class NormalLikelihood(Likelihood):
    """The deviance ``ssr + |root @ (params - estimate)|**2``, with ``root.T @ root`` the inverse
    of the estimate's metric. For least squares it is that of the data.
    """

    quadratic = True
    canonical = True

    def __init__(self, given: GivenEstimate) -> None:
        self.given = given
        self.width = len(given.params)
        self.count = int(given.nobs) if isfinite(given.nobs) else self.width
        if given.ssr is not None:
            # With frequency weights, the source's nobs counts rows and not observations.
            self.count = max(self.count, round(self.df_total))
        lower = np.linalg.cholesky(given.metric)
        self.root = solve_triangular(lower, np.eye(self.width), lower=True)
        self._information = self.root.T @ self.root

    @property
    def sample_size(self) -> float:
        return self.count if isfinite(self.given.nobs) else nan

    @property
    def df_total(self) -> float:
        df_resid = self.given.df_resid
        return self.width + df_resid if isfinite(df_resid) else self.count

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        residuals = self.root @ (self.given.params - params)
        deviance = (self.given.ssr or 0.0) + float(residuals @ residuals)
        information = None if kind is Curvature.NONE else self._information.copy()
        return Expansion(params, deviance, residuals @ self.root, information)

    def log_likelihood(self, params: Array) -> float:
        """Continue the source's log-likelihood, or else give the estimate's normal log-density."""
        deviance = self.expand(params, Curvature.NONE).deviance
        if self.given.ssr is not None:
            return self.given.llf - self.count / 2 * log(deviance / self.given.ssr)
        greatest = self.given.llf
        if not isfinite(greatest):
            greatest = np.log(self.root.diagonal()).sum() - self.width * log(2 * pi) / 2
        return greatest - deviance / 2


class ConstrainedEstimateResults(ConstrainedResults):
    """The results of `constrain`. `nobs` and `bic` are NaN if the estimate brought no size."""

    model: ConstrainedEstimate
    _title = "Constrained Estimate, by Its Normal Approximation"

    def __init__(self, model: ConstrainedEstimate, *found: Any) -> None:
        super().__init__(model, *found)
        self.nobs = model._given.nobs
        if not isfinite(model._given.df_resid):
            self.df_resid = nan

    def predict(
        self, exog: Any = None, transform: bool = True, *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """Return the mean, as the source would at these coefficients; no random effect is added."""
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        linear = rows.predictor(self._estimate.params[: rows.design.shape[1]])
        assert self.model._given.link is not None
        return pd.Series(self.model._given.link.inverse(linear), rows.labels)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, exposure: Any = None, offset: Any = None
    ) -> Prediction:
        """Return what `predict` does, with standard errors and intervals."""
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        return Prediction.at(rows, self._uncertainty, self.use_t, self.model._given.link)

    @property
    def _df_null(self) -> float:
        return 1 if {"Intercept", "const"} & set(self._names) else 0

    @property
    def _sample_size(self) -> float:
        return self.model._likelihood().sample_size

    def _responses(self) -> Responses | None:
        """Return the estimate, unless its source's likelihood links it with other estimates."""
        given = self.model._given
        if isfinite(given.llf):
            return None
        return Responses(np.column_stack([given.params, given.metric]), None)

    def _header(self) -> Header:
        header = super()._header()
        left = [*header.left[:1], ("Estimate:", self.model._given.source), *header.left[2:]]
        unknown = set()
        if not isfinite(self.nobs):
            unknown |= {"No. Observations:", "BIC:"}
        if not isfinite(self.df_resid):
            unknown.add("Df Residuals:")
        return Header(left, [line for line in header.right if line[0] not in unknown])

    def _model_notes(self) -> list[str]:
        given = self.model._given
        notes = [
            "The constraints act on a normal approximation to the estimate, and the model was not "
            "refitted. For least squares the two are the same."
        ]
        if given.source == GivenEstimate.source and given.robust is None:
            notes.append(
                "The covariance is taken as known. If it is a sandwich, or rests on few studies, "
                "pass robust=True, or intervals under several constraints will be too narrow."
            )
        return notes


class ConstrainedEstimate(LikelihoodModel):
    """An estimate with its covariance, under constraints; see `constrain`."""

    _results_class = ConstrainedEstimateResults

    def __init__(self, given: GivenEstimate, **stated: Any) -> None:
        self._given = given
        super().__init__(**stated)

    @property
    def endog_names(self) -> str:
        return self._given.response

    @property
    def exog_names(self) -> list[str]:
        return list(self._given.names)

    @property
    def _labels(self) -> pd.Index | None:
        return self._given.labels

    @property
    def _scale_rule(self) -> Scale:
        return 1.0 if self._given.ssr is None else "x2"

    def _new_likelihood(self) -> NormalLikelihood:
        return NormalLikelihood(self._given)

    def _terms(self) -> ModelTerms:
        given = self._given
        if given.dataset is None:
            return ModelTerms(given.names, link=given.link)
        return replace(ModelTerms.from_dataset(given.dataset, link=given.link), names=given.names)

    def _sandwich(self, cov_type: Any, cov_kwds: Any) -> Sandwich | None:
        if cov_type != "nonrobust" or cov_kwds:
            raise ValueError("The covariance is the estimate's; choose cov_type in its own fit.")
        given = self._given
        if given.robust is None:
            return None
        root = NormalLikelihood(given).root
        described = {"description": f"Standard Errors are robust ({given.cov_type})"}
        return GivenSandwich(
            given.cov_type,
            {},
            described,
            given.df_inference,
            given.n_groups,
            root=root,
            whitened=root @ given.robust @ root.T,
        )

    def _without_data(self) -> ConstrainedEstimate:
        twin = self._twin()
        if self._given.dataset is not None:
            twin._given = replace(self._given, dataset=self._given.dataset.without_data())
            twin._made = None
        return twin

    def _prediction_rows(
        self, data: Any, transform: bool, exposure: Any, offset: Any
    ) -> PredictionRows:
        dataset = self._given.dataset
        if dataset is None or self._given.link is None or dataset.labels:
            raise NotImplementedError(_NO_PREDICTION)
        return dataset.prediction_rows(data, transform=transform, exposure=exposure, offset=offset)


def constrain(estimate: Any, cov: Any = None, *, robust: bool = False, **stated: Any) -> Any:
    """Put constraints on any estimate, by its normal approximation.

    Parameters
    ----------
    estimate : statsmodels results, Series or array_like
        The formula of a result lets shapes and effects name its variables. Of a mixed model, the
        fixed effects are taken.
    cov : DataFrame or array_like, optional
        The covariance of a Series or array. Beside a result, a sandwich to use in place of its own.
    robust : bool
        Say that `cov` is itself a rough estimate, as a sandwich is. Intervals and tests then rely
        on it for one contrast at a time. A result's own robust covariance is recognised.
    **stated
        `constraints`, `Cmat`, `lb`, `ub` and `penalty`, as in `glm`, and options of a fit such as
        `seed` and `use_t`.

    Returns
    -------
    results

    Examples
    --------
    >>> estimate = pd.Series({"low": 0.3, "high": 0.1})
    >>> constrain(estimate, np.eye(2) / 100, constraints="low <= high").params
    low     0.2
    high    0.2
    dtype: float64
    """
    given = read_estimate(estimate, cov, bool(robust), caller_scopes(1))
    known = [*STATED, *inspect.signature(ConstrainedEstimate.fit).parameters]
    for name in stated:
        if name not in known:
            hint = did_you_mean(name, known)
            raise TypeError(f"constrain got an unexpected keyword argument {name!r}.{hint}")
    for_model = {name: value for name, value in stated.items() if name in STATED}
    for_fit = {name: value for name, value in stated.items() if name not in STATED}
    if for_fit.get("use_t") and not isfinite(given.df_resid):
        raise ValueError("use_t needs degrees of freedom, which the estimate did not bring.")
    for_fit.setdefault("use_t", given.use_t and isfinite(given.df_resid))
    return ConstrainedEstimate(given, **for_model).fit(**for_fit)

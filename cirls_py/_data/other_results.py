"""Take the estimate, its covariance and its formula from a statsmodels result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.genmod.families import links

from .._design import properties
from .._utils.errors import quiet
from .._utils.typing import Array
from .dataset import Dataset
from .estimates import GivenEstimate, checked_covariance, from_arrays, require_definite

# statsmodels' names for covariances that come from the model's own information.
_MODEL_BASED = ("nonrobust", "naive", "fixed scale", "eim", "oim", "approx")
_ROW_MARKER = "_is_fitted"
# Two evaluations of a formula agree to this share of each column's size.
_SAME_DESIGN = 1e-8
_LINEAR_MODELS = (sm.OLS, sm.WLS, sm.GLS, sm.MixedLM, sm.RLM, sm.QuantReg)
_MODELS_WITH_A_LINK = (sm.Logit, sm.Probit, sm.Poisson, sm.NegativeBinomial, sm.NegativeBinomialP)


def read_estimate(
    estimate: Any, cov: Any, robust: bool, scopes: list[Mapping[str, Any]]
) -> GivenEstimate:
    """Read the arguments of `constrain`; `scopes` hold the names that a formula may use."""
    if hasattr(estimate, "cov_params"):
        given = _from_results(estimate, scopes)
        if cov is not None:
            covariance = checked_covariance(cov, given.names)
            given = replace(given.with_sandwich(covariance), n_groups=None, df_inference=None)
    elif cov is None:
        raise TypeError(
            "An estimate needs its covariance: pass a statsmodels result, or a Series or array "
            "and cov."
        )
    else:
        given = from_arrays(estimate, cov)
    require_definite(given.metric, given.names)
    if robust and given.robust is None:
        scale = 1.0 if given.ssr is None else given.ssr / given.df_resid
        return given.with_sandwich(given.metric * scale)
    return given


def _from_results(results: Any, scopes: list[Mapping[str, Any]]) -> GivenEstimate:
    if len(getattr(results, "Cmat", ())):
        raise ValueError(
            "These results have constraints, so their estimate is not normal. Pass their uncons(), "
            "and state all the constraints again."
        )
    uncertainty = getattr(results, "_uncertainty", None)
    if uncertainty is not None and uncertainty.unselected is not uncertainty:
        raise ValueError(
            "These results have a lasso or fuse penalty, so their estimate is not normal. "
            "Pass the fit without it, and give constrain the penalty."
        )
    model = results.model
    params, covariance = _params_and_covariance(results)
    given = from_arrays(params, covariance)
    response = getattr(model, "endog_names", None) or given.response
    given = replace(
        given,
        use_t=bool(getattr(results, "use_t", False)),
        # Restricted likelihoods do not compare between sets of fixed effects.
        llf=nan if getattr(results, "reml", False) else _number(results, "llf"),
        nobs=_number(results, "nobs"),
        df_resid=_number(results, "df_resid"),
        response=response if isinstance(response, str) else response[0],
        source=type(model).__name__,
        link=_link_of(model),
        labels=given.labels if _is_labelled(results) else None,
        dataset=_dataset_of(model, scopes),
    )
    cov_type = _cov_type(results)
    if cov_type.lower() not in _MODEL_BASED:
        given = replace(
            given,
            metric=_model_covariance(results, given.metric),
            robust=given.metric,
            cov_type=cov_type,
            n_groups=getattr(results, "n_groups", getattr(model, "num_group", None)),
            df_inference=getattr(results, "df_resid_inference", None),
        )
    ssr = _sum_of_squares(results)
    if ssr is None:
        return given
    return replace(given, metric=given.metric / results.scale, ssr=ssr)


def _params_and_covariance(results: Any) -> tuple[pd.Series, Array]:
    """Return the coefficients as one labelled vector, and their covariance."""
    params = getattr(results, "fe_params", results.params)  # a mixed model's fixed effects
    covariance = np.atleast_2d(results.cov_params())[: np.size(params), : np.size(params)]
    if np.ndim(params) == 2:
        return _end_to_end(pd.DataFrame(params), results.bse, covariance), covariance
    if isinstance(params, pd.Series):
        return params, covariance
    names = list(getattr(getattr(results.model, "data", None), "param_names", None) or ())
    if len(names) < len(params):
        names = properties.default_names(len(params), [])
    return pd.Series(params, names[: len(params)]), covariance


def _end_to_end(params: pd.DataFrame, bse: Any, covariance: Array) -> pd.Series:
    """Join a column of coefficients for each equation, in the covariance's order."""
    if np.allclose(np.ravel(bse, order="F") ** 2, covariance.diagonal(), atol=0):
        params = params.T
    labels = pd.MultiIndex.from_product([params.index, params.columns])
    return pd.Series(params.to_numpy().ravel(), labels)


def _is_labelled(results: Any) -> bool:
    return isinstance(results.params, pd.Series | pd.DataFrame) or hasattr(results.model, "formula")


def _number(results: Any, name: str) -> float:
    try:
        with quiet():
            return float(getattr(results, name))
    except (AttributeError, NotImplementedError, TypeError):
        return nan


def _cov_type(results: Any) -> str:
    if isinstance(results.model, sm.PHReg) and results.model.groups is not None:
        return "cluster"
    return str(getattr(results, "cov_type", "nonrobust"))


def _model_covariance(results: Any, robust: Array) -> Array:
    """Return the covariance that a fit would have without its sandwich, or else the sandwich."""
    if hasattr(results, "cov_naive"):
        return np.asarray(results.cov_naive)
    normalized = getattr(results, "normalized_cov_params", None)
    if normalized is None or np.shape(normalized) != robust.shape:
        return robust
    return np.asarray(normalized) * getattr(results, "scale", 1.0)


def _sum_of_squares(results: Any) -> float | None:
    """Return the residuals' sum of squares, if the fit minimised it and took its scale from it."""
    model = results.model
    if isinstance(model, sm.OLS | sm.WLS | sm.GLS):
        ssr = float(results.ssr)
    elif isinstance(model, sm.GLM) and not isinstance(model, sm.GEE):
        is_gaussian = isinstance(model.family, sm.families.Gaussian)
        if not (is_gaussian and isinstance(model.family.link, links.Identity)):
            return None
        ssr = float(results.deviance)
    else:
        return None
    is_estimated = np.isclose(ssr, results.scale * results.df_resid, atol=0)
    return ssr if is_estimated and _cov_type(results) != "fixed scale" else None


def _link_of(model: Any) -> links.Link | None:
    if isinstance(model, sm.GLM):
        return model.family.link
    if type(model) in _LINEAR_MODELS:
        return links.Identity()
    if type(model) in _MODELS_WITH_A_LINK:
        return getattr(model, "link", None) or links.Log()
    return None


def _dataset_of(model: Any, scopes: list[Mapping[str, Any]]) -> Dataset | None:
    """Return the source's rows with a formula that can be saved, and applied to new data.

    statsmodels' own cannot, so the formula is read again and must give the same design.
    """
    if isinstance(getattr(model, "_dataset", None), Dataset):
        return model._dataset
    frame = getattr(getattr(model, "data", None), "frame", None)
    formula = getattr(model, "formula", None)
    if frame is None or not isinstance(formula, str) or getattr(model, "exog", None) is None:
        return None
    # The response is not needed and may be of any type, so a marker of the rows takes its place.
    formula = f"{_ROW_MARKER} ~{formula.partition('~')[2]}"
    table = pd.DataFrame(frame)
    table = table.assign(**{_ROW_MARKER: np.where(_is_fitted(table, model.data), 1.0, nan)})
    for intercept in (True, False):
        try:
            with quiet():
                dataset = Dataset.from_formula(
                    formula, table, [*_scopes_of(model), *scopes], intercept=intercept
                )
        except Exception:  # a formula may call anything; its coefficients can still be named
            return None
        if _has_design(dataset, np.asarray(model.exog)):
            return _with_offset(dataset, model)
    return None


def _is_fitted(table: pd.DataFrame, data: Any) -> Array:
    if table.index.is_unique and data.row_labels is not None:
        return table.index.isin(data.row_labels)
    return ~np.isin(np.arange(len(table)), getattr(data, "missing_row_idx", []))


def _scopes_of(model: Any) -> list[Mapping[str, Any]]:
    """Return the namespace in which patsy evaluated a formula; formulaic keeps none."""
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    factors = list(getattr(spec, "factor_infos", {}).values())
    return [factor.state["eval_env"].namespace for factor in factors]


def _has_design(dataset: Dataset, exog: Array) -> bool:
    assert dataset.design is not None
    if dataset.design.shape != exog.shape:
        return False
    difference = np.abs(dataset.design.toarray() - exog).max(axis=0)
    return bool((difference <= _SAME_DESIGN * np.abs(exog).max(axis=0)).all())


def _with_offset(dataset: Dataset, model: Any) -> Dataset:
    """Add the source's offset and its exposure, which statsmodels holds as a logarithm."""
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    offsets = [np.asarray(part) for part in parts if part is not None]
    return replace(dataset, numbers={"offset": np.sum(offsets, axis=0)}) if offsets else dataset

"""The results of a fit on Dask collections, which hold neither the data nor the cluster."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._procedure import Outcome
from .._results.family import FamilyResults
from .._results.prediction import require_known_quantity
from .._terms.lookup import ModelTerms
from .model import DistributedModel
from .prediction import Predictor
from .survey import Statistics


class DistributedResults(FamilyResults):
    """The results of `cirls_py.distributed.fit`, labelled if it was given DataFrames.

    Each member means what it does in `ConstrainedGLMResults`. None reads the data again.

    Attributes
    ----------
    params, bse, tvalues, pvalues : ndarray or Series
    Cmat, lb, ub, active_cons, lagrange : ndarray
    deviance, pearson_chi2, llf, aic, bic, scale, df_model, df_resid : float
    nobs, inner_iter : int
    converged : bool
    family : statsmodels family
    """

    model: DistributedModel

    def __init__(
        self,
        model: DistributedModel,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
        statistics: Statistics,
    ) -> None:
        super().__init__(model, outcome, sandwich, use_t, settings)
        self.nobs = statistics.nobs
        self.deviance = statistics.deviance
        self.pearson_chi2 = statistics.pearson_chi2
        self._cache["_llf"] = statistics.llf
        self._balance_note = statistics.totals.note()
        self._uncertainty = self._uncertainty.without_data(use_t, every_variant=False)
        self._describe_covariance()

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Any:
        """Predict at these rows, lazily if they are a Dask collection.

        Parameters
        ----------
        exog : Dask or in-memory array or DataFrame
            A DataFrame's columns are matched by name if the fit's had names.
        offset, exposure : optional
            A number, one for each row, or a column's name. As in statsmodels, the default is none.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the family's variance function at the mean.

        Returns
        -------
        array or Series
            Of the same kind as `exog`, and with its partitions.
        """
        return self._predict({"exog": exog, "offset": offset, "exposure": exposure}, which)

    def _predict(self, given: dict[str, Any], which: str, effects: pd.Series | None = None) -> Any:
        if given["exog"] is None:
            raise TypeError("predict needs exog: these results do not keep the data of the fit.")
        require_known_quantity(which)
        model = self.model
        params = self._estimate.params
        predictor = Predictor(
            params, self.family, model.columns, model.factors, model.pooled, which, effects
        )
        return predictor.predict({name: x for name, x in given.items() if x is not None})

    @property
    def _model_name(self) -> str:
        return "ConstrainedGLM"

    def _terms(self) -> ModelTerms:
        """Return the terms, which the first pass has described without the rows."""
        return self.model._terms()

    def _from_format_2(self, state: dict[str, Any]) -> dict[str, Any]:
        state = dict(state)
        model = DistributedModel(
            state["_uncertainty"]["polyhedron"],
            state["family"],
            endog_names=state.pop("_response"),
            columns=state.pop("_columns"),
            labelled=state.pop("_labelled"),
            factors=state.pop("_factors", {}),
            pooled=state.pop("_pooled", frozenset()),
            level_weights=state.pop("_level_weights", {}),
            extremes=state.pop("_extremes", None),
        )
        self.model = model
        state["params"] = self._label(state["_uncertainty"]["estimate"].params.copy())
        state["cov_type"] = "nonrobust"
        state["_cache"] = {"llf": state.pop("llf")}
        state.setdefault("_smoothing", ())
        # The rule was not saved, and a scale of exactly 1 is one that was not estimated.
        state["_scale_rule"] = 1.0 if state["scale"] == 1 else "x2"
        return super()._from_format_2(state)

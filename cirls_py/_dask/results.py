"""The results of a fit on Dask collections, which hold neither the data nor the cluster."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._inference.uncertainty import Uncertainty
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._results import tables
from .._results.base import TITLE, InferenceMixin
from .._results.effects import EffectsMixin
from .._results.hyperparameters import HyperparameterMixin
from .._results.summary import wrapped
from .._smoothing.penalty import restored_smoothing
from .._terms.lookup import ModelTerms
from .._utils.typing import Array
from .factors import Factors, coefficient_names, model_terms
from .prediction import Predictor
from .source import Survey


class DistributedResults(HyperparameterMixin, EffectsMixin, InferenceMixin):
    """The results of `cirls_py.distributed.fit`, labelled if it was given DataFrames.

    Each member means what it does in `ConstrainedGLMResults`. None reads the data again.

    Attributes
    ----------
    params, bse, tvalues, pvalues : ndarray or Series
    Cmat, lb, ub, active_cons, lagrange : ndarray
    deviance, pearson_chi2, llf, scale, df_model, df_resid : float
    nobs, inner_iter : int
    converged : bool
    family : statsmodels family
    """

    cov_type = "nonrobust"
    # Results of format 1 have no factors, and do not know their columns' ranges.
    _factors: Factors = {}  # noqa: RUF012
    _pooled: frozenset[str] = frozenset()
    _extremes: Array | None = None
    _level_weights: dict[str, Array] = {}  # noqa: RUF012

    def __init__(
        self,
        outcome: Outcome,
        polyhedron: Polyhedron,
        survey: Survey,
        *,
        family: Any,
        settings: Settings,
        sandwich: Sandwich | None,
        use_t: bool,
        statistics: tuple[float, float, float],
        columns: list[Any] | None,
        factors: Factors,
        pooled: frozenset[str],
        labelled: bool,
    ) -> None:
        smoothing = outcome.smoothing
        self.cov_type = "nonrobust" if sandwich is None else sandwich.cov_type
        self.family = family
        uncertainty = Uncertainty.of(outcome, polyhedron, settings, sandwich)
        self._adopt(uncertainty.without_data(use_t, every_variant=False))
        self._response, self._level_weights = survey.response, survey.level_weights
        self._columns, self._factors, self._pooled = columns, factors, pooled
        self._extremes = survey.extremes
        self._labelled, self._smoothing = labelled, tuple(smoothing)
        self.nobs, self.use_t = survey.nobs, use_t
        self.deviance, self.pearson_chi2, self.llf = statistics
        self.Cmat, self.lb, self.ub = map(np.copy, (polyhedron.C, polyhedron.lb, polyhedron.ub))

    @property
    def params(self) -> Any:
        """The constrained estimate."""
        return self._label(self._uncertainty.estimate.params.copy())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._smoothing = restored_smoothing(self._smoothing)

    def _terms(self) -> ModelTerms:
        return model_terms(
            self._names, self._factors, self.family, self._level_weights, self._extremes
        )

    def _response_name(self) -> str:
        return self._response if isinstance(self._response, str) else self._response[0]

    def cov_params(self) -> Any:
        """Return the covariance of the draws."""
        return self._label(self._uncertainty.covariance(), self._xnames)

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
        if exog is None:
            raise TypeError("predict needs exog: these results do not keep the data of the fit.")
        if which not in ("mean", "linear", "var_unscaled"):
            raise ValueError(f"which must be 'mean', 'linear' or 'var_unscaled', not {which!r}.")
        given = {"exog": exog, "offset": offset, "exposure": exposure}
        coding = self._columns, self._factors, self._pooled
        predictor = Predictor(self._uncertainty.estimate.params, self.family, *coding, which)
        return predictor.predict({name: x for name, x in given.items() if x is not None})

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> tables.Summary:
        """Return the summary of an in-memory fit, less the pseudo R-squared."""
        xname = self._xnames if xname is None else xname
        names = {"yname": yname or self._response, "xname": xname}
        left = [
            ("Dep. Variable:", None),
            ("Model:", ["ConstrainedGLM"]),
            ("Model Family:", [type(self.family).__name__]),
            ("Link Function:", [type(self.family.link).__name__]),
            ("Method:", ["IRLS"]),
            ("Date:", None),
            ("Time:", None),
            ("No. Iterations:", [str(self._uncertainty.estimate.iterations)]),
            ("Covariance Type:", [self.cov_type]),
        ]
        right = [
            ("No. Observations:", None),
            ("Df Residuals:", None),
            ("Df Model:", None),
            ("Scale:", [f"{self.scale:#8.5g}"]),
            ("Log-Likelihood:", None),
            ("Deviance:", [f"{self.deviance:#8.5g}"]),
            ("Pearson chi2:", [f"{self.pearson_chi2:#6.3g}"]),
        ]
        summary = tables.Summary()
        summary.add_table_2cols(self, title=title or TITLE, gleft=left, gright=right, **names)
        summary.add_table_params(self, alpha=alpha, use_t=self.use_t, **names)
        summary.add_extra_txt(wrapped(self._notes()))
        return summary

    @property
    def _xnames(self) -> list[Any]:
        return coefficient_names(self._columns, self._factors) if self._columns else self._names

    def _refuse_inequalities(self, what: str, remedy: str) -> None:
        raise NotImplementedError(f"{what} is not available on results fitted on Dask.")

    def _label(self, values: Array, columns: Any = None) -> Any:
        if not self._labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, self._xnames)
        return pd.DataFrame(values, self._xnames, columns)

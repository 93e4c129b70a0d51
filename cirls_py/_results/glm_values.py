"""The fitted values, residuals and statistics of a GLM in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._design.matrix import DenseMatrix
from .._fit import irls
from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._likelihoods.glm.family import COUNT_FAMILIES
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._likelihoods.glm.source import Observations
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._utils.errors import quiet, warn
from .._utils.typing import Array
from .cache import by_row, statistic
from .reports import ReportResults

if TYPE_CHECKING:
    from .._likelihoods.glm.model import ConstrainedGLM


def _inherited(name: str) -> Callable[[GLMResults], Any]:
    """Return the function behind one of statsmodels' cached members."""
    return vars(GLMResults)[name].fget


class GLMValueResults(ReportResults, GLMResults):
    """Joins the base to statsmodels' `GLMResults`, whose members it caches by their kind."""

    model: ConstrainedGLM

    def __init__(
        self,
        model: ConstrainedGLM,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
    ) -> None:
        # GLMResults.__init__ is not called: it would ask the model for the rank of the design.
        super().__init__(model, outcome, sandwich, use_t, settings)
        self.nobs = model._weighted_rows
        self.method = "IRLS"
        self.mle_settings = {"optimizer": "IRLS"}
        self.fit_history = {
            "params": [iterate.params for iterate in outcome.history],
            "deviance": [iterate.deviance for iterate in outcome.history],
            "iteration": outcome.estimate.iterations,
        }

    # What statsmodels' members read

    _endog = property(lambda self: self.model.endog)
    _iweights = property(lambda self: self.model.iweights)
    _freq_weights = property(lambda self: self.model.freq_weights)
    _var_weights = property(lambda self: self.model.var_weights)

    @property
    def _n_trials(self) -> Array | int:
        return self.model.n_trials if isinstance(self.family, families.Binomial) else 1

    @property
    def normalized_cov_params(self) -> Array:
        """``cov_params() / scale``."""
        return self._uncertainty.covariance() / (self.scale or 1.0)

    @property
    def cov_params_default(self) -> Array:
        """`cov_params()`, without labels."""
        return self._uncertainty.covariance()

    # Fitted values, residuals and statistics

    @by_row
    def mu(self) -> Array:
        """The fitted means."""
        linear = self._likelihood().row_model.predictor(self.model._all_rows(), self.params)
        return self.family.fitted(linear)

    @by_row
    def null(self) -> Array:
        """The fitted means of a model with only an intercept and the offset, unconstrained."""
        count = len(self._endog)
        rows = self._null_rows()._replace(design=DenseMatrix(np.ones((count, 1))))
        mean = np.average(rows.endog, weights=rows.prior)
        if rows.offset is None:
            return np.full(count, mean)
        if self._likelihood().canonical and type(self.family) is families.Poisson:
            exposure = np.exp(rows.offset - np.max(rows.offset)) * np.ones(count)
            return exposure * (mean / np.average(exposure, weights=rows.prior))
        null = GLMLikelihood(rows, self.family)
        fit = irls.fit(Penalised(null), Polyhedron.whole_space(1))
        return self.family.fitted(null.row_model.predictor(rows, fit.params))

    def _null_rows(self) -> Observations:
        return self.model._all_rows()

    fittedvalues = by_row(_inherited("fittedvalues"))
    resid_anscombe = by_row(_inherited("resid_anscombe"))
    resid_anscombe_scaled = by_row(_inherited("resid_anscombe_scaled"))
    resid_anscombe_unscaled = by_row(_inherited("resid_anscombe_unscaled"))
    resid_deviance = by_row(_inherited("resid_deviance"))
    resid_pearson = by_row(_inherited("resid_pearson"))
    resid_response = by_row(_inherited("resid_response"))
    resid_working = by_row(_inherited("resid_working"))

    deviance = statistic(_inherited("deviance"))
    null_deviance = statistic(_inherited("null_deviance"))
    pearson_chi2 = statistic(_inherited("pearson_chi2"))
    llnull = statistic(_inherited("llnull"))

    @statistic
    def k_constant(self) -> int:
        """1 if the design has a constant, or columns that combine to one, and otherwise 0."""
        return self.model.k_constant

    @statistic
    def _llf(self) -> float:
        return self.llf_scaled()

    @property
    def bic_llf(self) -> float:
        """Schwarz's criterion."""
        return self.info_criteria("bic")

    @property
    def bic(self) -> float:
        """As in statsmodels, but never from a deviance that an estimated alpha has rescaled."""
        return GLMResults.bic.fget(self) if self._nuisance is None else self.bic_llf

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Cox and Snell's ("cs") or McFadden's ("mcf") pseudo R-squared."""
        with quiet():  # both likelihoods have the same scale
            return super().pseudo_rsquared(kind)

    def _llf_at_unit_scale(self) -> float:
        if isinstance(self.family, COUNT_FAMILIES):
            return super()._llf_at_unit_scale()
        warn("QAIC is only valid for the binomial, Poisson and negative binomial families.")
        return self.llf_scaled(1.0)

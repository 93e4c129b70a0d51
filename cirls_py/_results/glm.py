"""The results of a GLM in memory, with the members that need its unconstrained fit or rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from statsmodels.base import wrapper
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper
from statsmodels.stats.outliers_influence import GLMInfluence

from .._fit.estimate import warn_of_fit
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._utils.errors import quiet
from .._utils.typing import Array
from . import tables
from .family import QUASI_WARNING
from .glm_predictions import GLMPredictionResults
from .influence import Influence
from .summary import Header


def _unconstrained_only(name: str, reason: str) -> Callable[..., Any]:
    """Wrap an inherited method that holds for neither constraints nor a penalty."""

    @wraps(getattr(GLMResults, name))
    def method(self: ConstrainedGLMResults, *args: Any, **kwargs: Any) -> Any:
        remedy = f"Use uncons().{name}() if that will do."
        if any(self._selection.lams):
            remedy = "Fit the model without lasso or fuse."
        self.model._refuse_constraints(name, f"{reason} {remedy}")
        return getattr(self.uncons(), name)(*args, **kwargs)

    return method


class ConstrainedGLMResults(GLMPredictionResults):
    """The results of `ConstrainedGLM.fit`: statsmodels' `GLMResults`, under the constraints.

    Every inherited member accounts for the constraints, or raises an error that says why not.

    Attributes
    ----------
    Cmat, lb, ub : ndarray
        The constraints, with every row that was given, in order.
    active_cons : ndarray
        The indices of the rows that bind.
    lagrange : ndarray
        One multiplier a row: positive at a lower bound and negative at an upper. At a scale of 1
        the score is ``-Cmat.T @ lagrange``.
    inner_iter : int
        The steps of the last quadratic programme.
    converged : bool
    df_model, df_resid : float
        As in statsmodels, less the rank of the rows that bind and the share of any penalty.
    """

    # Leverage, and the members that hold only without constraints

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Return each row's leverage, with the binding constraints held as equalities."""
        rows = self.model._all_rows()
        _, weights = self._row_terms(self.params, observed)
        if rows.prior is not None:
            weights = weights * rows.prior
        return weights * rows.design.row_variances(self._uncertainty.face_factor(observed))

    def get_influence(self, observed: bool = True) -> GLMInfluence:
        """Return each row's leverage, studentised residual and Cook's distance.

        The rows that bind are held as equalities, and a penalty keeps its weight. With neither
        constraints nor a penalty, this is statsmodels' own.
        """
        rows = self.model._all_rows()
        # statsmodels divides by each row's weight, and so fails if any is zero.
        if not self._is_restricted and self.model.iweights.all():
            return self.uncons().get_influence(observed)
        scores, _ = self._row_terms(self.params, observed)
        return Influence(
            self,
            rows.design,
            self._uncertainty.face_factor(observed),
            rows.weighted(scores),
            self.family.link.inverse_deriv(rows.predictor(self.params)),
            self.get_hat_matrix_diag(observed),
        )

    def _row_terms(self, params: Array, observed: bool) -> tuple[Array, Array]:
        """Return each row's score and curvature by its linear predictor, before its weights."""
        rows = self.model._all_rows()
        row_model = self._likelihood().row_model
        linear = row_model.predictor(rows, params)
        with np.errstate(all="ignore"):
            _, score, weight = row_model.derivatives.terms(rows.endog, linear, None, observed)
        used = self._freq_weights > 0
        return np.where(used, score, 0.0), np.where(used, 1.0 if weight is None else weight, 0.0)

    score_test = _unconstrained_only(
        "score_test", "It takes the score to be zero at the estimate; t_test and wald_test do not."
    )
    plot_added_variable = _unconstrained_only("plot_added_variable", "It refits without them.")
    plot_ceres_residuals = _unconstrained_only("plot_ceres_residuals", "It refits without them.")

    def _test_with_given_covariance(self, name: str, *args: Any, **kwargs: Any) -> Any:
        self._refuse_inequalities("A Wald test of your own", "Give cov_type to fit().")
        return getattr(GLMResults, name)(self, *args, **kwargs)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse statsmodels' hook for construction."""
        raise NotImplementedError(
            "Constrained results cannot be reinitialised; fit the model again."
        )

    def uncons(self) -> Any:
        """Return the fit without constraints as plain `GLMResults`; a penalty still applies.

        Under `lasso` or `fuse` they are results of this class, as Wald's intervals would not hold.
        """
        if any(self._selection.lams):
            return ConstrainedGLMResultsWrapper(self._without_constraints())
        free = self._uncertainty.unconstrained()
        warn_of_fit(free.fit, self._names)
        estimate = free.estimate
        model = self.model
        if self._nuisance is not None:
            likelihood = free.fit.objective.likelihood
            assert isinstance(likelihood, GLMLikelihood)
            model = model._twin()
            model.family = likelihood.family
        plain = model._plain_glm(estimate.dimension)
        params = estimate.params.copy()
        results = GLMResults(
            plain, params, free.normalized_covariance, estimate.scale, use_t=self.use_t
        )
        if self._uncertainty.sandwich is not None:
            results.cov_params_default = free.covariance
            for name in ("cov_type", "cov_kwds", "df_resid_inference", "n_groups"):
                if hasattr(self, name):
                    setattr(results, name, getattr(self, name))

        # What statsmodels' own fit would have set.
        plain.scaletype = self._uncertainty.scale_rule
        plain.scale = estimate.scale
        plain.mu = results.mu
        plain.weights = plain.iweights * plain.n_trials * plain.family.weights(results.mu)
        results.method = self.method
        results.mle_settings = dict(self.mle_settings)
        results.converged = estimate.converged
        results.fit_history = {"iteration": estimate.iterations}
        if self._nuisance is not None:
            results._cache["aic"] = results.info_criteria("aic", dk_params=1)
            results._cache["bic_llf"] = results.info_criteria("bic", dk_params=1)
        return GLMResultsWrapper(results)

    # The summary

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> tables.Summary2:
        """Return the same as `summary` in statsmodels' second layout."""
        notes = self._notes()
        if self._llf_misleads:
            notes.append(f"Warning: {QUASI_WARNING}")
        with quiet():  # the notes hold the warnings
            plain = GLMResults.summary2(self, yname, xname, title, alpha, float_format)
        summary = tables.Summary2()
        summary.__dict__.update(vars(plain))
        for note in notes:
            summary.add_text(note)
        return summary

    def _header(self) -> Header:
        header = super()._header()
        header.right.append(("Pseudo R-squ. (CS):", f"{self.pseudo_rsquared():#6.4g}"))
        return header

    # What the base leaves to a model

    def _label(self, values: Array) -> Array:
        """Leave labels to the wrapper, since statsmodels' members expect arrays."""
        return values

    _label_covariance = _label

    def _row_weights(self) -> Array:
        model = self.model
        size = model._dataset.numbers.get("exposure", model.var_weights * model.n_trials)
        return (model.freq_weights * size)[model.freq_weights > 0]

    def remove_data(self) -> None:
        """Drop the data, first computing what summaries, intervals and predictions need."""
        super().remove_data()
        self.family = self.model.family  # a binomial family holds each row's trials
        self.__dict__.pop("results_wls", None)

    def _from_format_2(self, state: dict[str, Any]) -> dict[str, Any]:
        in_model = ("_endog", "_iweights", "_freq_weights", "_var_weights", "_n_trials")
        return super()._from_format_2({key: x for key, x in state.items() if key not in in_model})


class ConstrainedGLMResultsWrapper(GLMResultsWrapper):
    """Labels the results of a model that was given pandas objects."""


wrapper.populate_wrapper(ConstrainedGLMResultsWrapper, ConstrainedGLMResults)

"""The results of a constrained fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper

from .._design.matrix import DenseMatrix
from .._fit import irls
from .._fit.estimate import warn_of_fit
from .._inference.approximator import FitData
from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._inference.uncertainty import Uncertainty
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._likelihoods.glm.statsmodels_model import predict_rows
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._saving.packing import packed, unpacked
from .._smoothing.penalty import restored_smoothing
from .._utils.errors import quiet, warn
from .._utils.typing import Array
from . import tables
from .base import TITLE
from .effects import EffectsMixin
from .hyperparameters import HyperparameterMixin
from .inference import InferenceResults
from .prediction import Prediction, predict_with_uncertainty
from .summary import wrapped

_NONROBUST = (
    "Standard Errors assume that the covariance matrix of the errors is correctly specified."
)
_QUASI_CRITERIA = (
    "AIC and BIC (aic, bic) cannot compare fits with an estimated scale: statsmodels divides this "
    "family's log-likelihood by each fit's own scale, so a better fit can get a larger value. Use "
    "info_criteria('qaic', scale=s), with the largest model's scale s for every fit."
)
# What `remove_data` keeps, and what it sets to None.
_STATISTICS = ("llf", "llnull", "deviance", "null_deviance", "pearson_chi2")
_ROW_ATTRIBUTES = ("_endog", "_iweights", "_freq_weights", "_var_weights", "_n_trials")
_ROW_RESULTS = ("mu", "null", "fittedvalues", *(n for n in vars(GLMResults) if "resid_" in n))


def _by_row(compute: Callable[[Any], Array]) -> property:
    """Cache where statsmodels does, so that `remove_data` finds the value."""

    def get(self: Any) -> Array:
        if compute.__name__ not in self._cache:
            self._cache[compute.__name__] = compute(self)
        return self._cache[compute.__name__]

    return property(get, doc=compute.__doc__)


def _unconstrained_only(name: str, reason: str) -> Callable[..., Any]:
    """Wrap an inherited method that holds for neither constraints nor a penalty."""

    @wraps(getattr(GLMResults, name))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        self.model._refuse_constraints(name, f"{reason} Use uncons().{name}() if that will do.")
        return getattr(self.uncons(), name)(*args, **kwargs)

    return method


class ConstrainedGLMResults(HyperparameterMixin, EffectsMixin, InferenceResults):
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

    def __init__(
        self,
        model: Any,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
    ) -> None:
        estimate, history, objective, _, smoothing, self._scale_rule = outcome
        # GLMResults.__init__ would ask the model for the rank of the design.
        self.model, self.params, self.family = model, estimate.params.copy(), model.family
        self._use_t, self._cache = use_t, {}  # type: ignore[var-annotated]
        self.Cmat, self.lb, self.ub = model.Cmat, model.lb, model.ub
        self.method, self.mle_settings = "IRLS", {"optimizer": "IRLS"}
        self.fit_history = {
            "params": [params for params, _ in history],
            "deviance": [deviance for _, deviance in history],
            "iteration": estimate.iterations,
        }
        self._endog, self._iweights = model.endog, model.iweights
        self._freq_weights, self._var_weights = model.freq_weights, model.var_weights
        self._n_trials = model.n_trials if isinstance(self.family, families.Binomial) else 1
        self.nobs = model._weighted_rows
        self._penalty, self._smoothing = objective.penalty, tuple(smoothing)
        self._adopt(Uncertainty.of(outcome, model._polyhedron, settings, sandwich))
        self._use_sandwich(sandwich)

    def _use_sandwich(self, sandwich: Sandwich | None) -> None:
        self._sandwich = sandwich
        self.cov_type = "nonrobust" if sandwich is None else sandwich.cov_type
        self.cov_kwds = {"description": _NONROBUST} if sandwich is None else sandwich.described
        if sandwich is not None and sandwich.df is not None:
            self.df_resid_inference = sandwich.df
        if sandwich is not None and sandwich.n_groups is not None:
            self.n_groups = sandwich.n_groups

    @property
    def k_constant(self) -> int:
        return self.model.k_constant

    @_by_row
    def mu(self) -> Array:
        """The fitted means."""
        eta = self._likelihood.row_model.predictor(self.model._all_rows(), self.params)
        return self.family.fitted(eta)

    @_by_row
    def null(self) -> Array:
        """The fitted means of a model with only an intercept and the offset, unconstrained."""
        rows = self.model._all_rows()._replace(design=DenseMatrix(np.ones((len(self._endog), 1))))
        if rows.offset is None:
            return np.full(len(rows.endog), np.average(rows.endog, weights=rows.prior))
        if self._likelihood.canonical and type(self.family) is families.Poisson:
            exposure = np.exp(rows.offset - np.max(rows.offset)) * np.ones(len(rows.endog))
            totals = np.average([rows.endog, exposure], axis=1, weights=rows.prior)
            return exposure * (totals[0] / totals[1])
        null = GLMLikelihood(rows, self.family)
        fit = irls.fit(Penalised(null), Polyhedron.whole_space(1))
        return self.family.fitted(null.row_model.predictor(rows, fit.params))

    aic = property(lambda self: self.info_criteria("aic"), doc="Akaike's criterion.")
    bic_llf = property(lambda self: self.info_criteria("bic"), doc="Schwarz's criterion.")

    @property
    def bic(self) -> float:
        """As in statsmodels, but never from a deviance that an estimated alpha has rescaled."""
        return self.bic_llf if self._estimates_alpha else super().bic

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return statsmodels' "aic", "bic" or "qaic", with a warning where it misleads."""
        if crit.lower() in ("aic", "bic") and self._is_quasi:
            warn(_QUASI_CRITERIA)
        return super().info_criteria(crit, scale, dk_params + self._estimates_alpha)

    @property
    def _is_quasi(self) -> bool:
        """Whether statsmodels divides the log-likelihood by a scale that the family lacks."""
        counts = isinstance(self.family, families.Poisson | families.NegativeBinomial)
        return counts and isinstance(self._scale_rule, str)

    def uncons(self) -> Any:
        """Return the fit without constraints as plain `GLMResults`; a penalty still applies."""
        found = self._uncertainty.unconstrained()
        free = found.estimate
        model = self.model._twin()
        model.family = found.fit.objective.likelihood.family  # type: ignore[attr-defined]
        plain = (model if self._estimates_alpha else self.model)._plain_glm(free.dimension)
        warn_of_fit(found.fit, self._names)
        results = GLMResults(
            plain, free.params.copy(), found.normalized_covariance, free.scale, use_t=self.use_t
        )
        if self._sandwich is not None:
            results.cov_params_default = found.covariance
            copied = ("cov_type", "cov_kwds", "df_resid_inference", "n_groups")
            vars(results).update({key: vars(self)[key] for key in copied if key in vars(self)})
        plain.scaletype, plain.scale, plain.mu = self._scale_rule, free.scale, results.mu
        plain.weights = plain.iweights * plain.n_trials * plain.family.weights(results.mu)
        results.method, results.mle_settings = self.method, dict(self.mle_settings)
        results.converged, results.fit_history = free.converged, {"iteration": free.iterations}
        if self._estimates_alpha:
            criteria = {"aic": "aic", "bic_llf": "bic"}.items()
            results._cache |= {key: results.info_criteria(x, dk_params=1) for key, x in criteria}
        return GLMResultsWrapper(results)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Predict at the model's own rows or at new ones, with statsmodels' arguments.

        New rows have no exposure or offset unless it is given, as values or a column's name.
        """
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        values = predict_rows(rows, self.params, self.family, *args, **kwargs)
        return values if rows.labels is None or exog is None else pd.Series(values, rows.labels)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Prediction:
        """Predict with standard errors and intervals; the arguments are statsmodels'.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, ``conf_int(method, alpha)`` and
            ``summary_frame(alpha, method)``.
        """
        design, shift, index, _ = self.model._prediction_rows(exog, transform, exposure, offset)
        labels = index if row_labels is None else row_labels
        linear = Prediction(self._uncertainty, design, shift, self.use_t, labels)
        weights = np.broadcast_to(1.0 if agg_weights is None else agg_weights, len(shift))
        return predict_with_uncertainty(
            linear, self.model._derivatives, which, weights if average else None
        )

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the response's distribution at the fitted means, as in statsmodels."""
        rows = self.model._prediction_rows(exog, True, exposure, offset)
        where = rows.design, None, rows.offset
        return self.model.get_distribution(self.params, self.scale, *where, *args, **kwargs)

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Return each row's leverage, with the binding constraints held as equalities."""
        rows = self.model._all_rows()
        factor = self._uncertainty.face_factor(observed)
        weights = self._row_terms(self.params, observed)[1]
        weights = weights if rows.prior is None else weights * rows.prior
        return weights * rows.design.row_variances(factor)

    score_test = _unconstrained_only(
        "score_test", "It takes the score to be zero at the estimate; t_test and wald_test do not."
    )
    get_influence = _unconstrained_only(
        "get_influence", "Leaving a row out may change which constraints bind."
    )
    plot_added_variable = _unconstrained_only("plot_added_variable", "It refits without them.")
    plot_ceres_residuals = _unconstrained_only("plot_ceres_residuals", "It refits without them.")

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse statsmodels' hook for construction."""
        raise NotImplementedError(
            "Constrained results cannot be reinitialised; fit the model again."
        )

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> tables.Summary:
        """Return statsmodels' summary, with the binding constraints and the method of inference."""
        summary = tables.Summary()
        plain = super().summary(yname, xname, title or TITLE, alpha)
        summary.tables = [tables.Table.adopt(table) for table in plain.tables]
        summary.add_extra_txt(wrapped(self._notes()))
        return summary

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> tables.Summary2:
        """Return the same as `summary` in statsmodels' second layout."""
        summary = tables.Summary2()
        lines = self._notes()
        with quiet():  # the notes hold the warnings
            plain = super().summary2(yname, xname, title, alpha, float_format)
        summary.__dict__.update(vars(plain))
        for line in [*lines, *[f"Warning: {_QUASI_CRITERIA}"] * self._is_quasi]:
            summary.add_text(line)
        return summary

    def remove_data(self) -> None:
        """Drop the data, first computing what summaries, intervals and predictions need."""
        if self.model._design is not None:
            for name in (*_STATISTICS, "k_constant"):
                getattr(self, name)
        self._adopt(self._uncertainty.without_data(self.use_t))
        # A twin loses the data, so that other results of the same model keep theirs.
        self.model = self.model._without_data()
        self.family = self.model.family
        self._use_sandwich(self._sandwich and self._sandwich.without_rows())
        for name in ("tvalues", "pvalues", "results_wls"):
            self.__dict__.pop(name, None)
        self.__dict__.update(dict.fromkeys(_ROW_ATTRIBUTES))
        self._cache = {name: self._cache[name] for name in _STATISTICS if name in self._cache}
        self._cache |= dict.fromkeys(_ROW_RESULTS)

    @property
    def _likelihood(self) -> GLMLikelihood:
        likelihood = self._uncertainty.approximator.data.objective.likelihood
        assert isinstance(likelihood, GLMLikelihood)
        return likelihood

    def _row_terms(self, params: Array, observed: bool) -> tuple[Array, Array]:
        """Return each row's score and curvature by its linear predictor, before its weights."""
        rows = self.model._all_rows()
        row_model = self._likelihood.row_model
        eta = row_model.predictor(rows, params)
        with np.errstate(all="ignore"):
            _, score, weight = row_model.derivatives.terms(rows.endog, eta, None, observed)
        used = self._freq_weights > 0
        return np.where(used, score, 0.0), np.where(used, 1.0 if weight is None else weight, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_penalty": packed(self._penalty)}
        return state if self.model._design is None else state | {"_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._penalty = unpacked(self._penalty)
        self._smoothing = restored_smoothing(self._smoothing)
        if self.model._design is not None:
            objective = Penalised(self.model._likelihood(), self._penalty)
            self._uncertainty.data = FitData(objective, self.model._penalties, self._smoothing)


class ConstrainedGLMResultsWrapper(GLMResultsWrapper):
    """Labels the results of a model that was given pandas objects."""


wrapper.populate_wrapper(ConstrainedGLMResultsWrapper, ConstrainedGLMResults)

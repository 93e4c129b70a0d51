"""The results of a GLM in memory: the base, joined to statsmodels' `GLMResults`."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper
from statsmodels.stats.outliers_influence import GLMInfluence

from .._design.matrix import DenseMatrix, DesignMatrix
from .._fit import irls
from .._fit.estimate import warn_of_fit
from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._likelihoods.glm.family import COUNT_FAMILIES
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._likelihoods.glm.source import Observations
from .._likelihoods.glm.statsmodels_model import predict_rows
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._utils.errors import quiet, warn
from .._utils.typing import Array
from . import tables
from .cache import by_row, statistic
from .family import QUASI_WARNING
from .fitted_rows import FittedRows
from .influence import Influence
from .marginal_effects import Averager, effects_index, marginal_variable
from .margins import Margins, warn_of_tied_columns
from .observations import Noise
from .prediction import Prediction, linearised, predicted_means, require_known_quantity
from .reports import ReportResults
from .summary import Header

if TYPE_CHECKING:
    from .._likelihoods.glm.model import ConstrainedGLM


def _inherited(name: str) -> Callable[[GLMResults], Any]:
    """Return the function behind one of statsmodels' cached members."""
    return vars(GLMResults)[name].fget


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


class ConstrainedGLMResults(ReportResults, GLMResults):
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

    # Predictions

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
        if which is not None:
            require_known_quantity(which)
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        if row_labels is not None:
            rows = rows._replace(labels=row_labels)
        linear = Prediction.at(rows, self._uncertainty, self.use_t)
        derivatives = self.model._derivatives
        if which in (None, "mean") and not average:
            return predicted_means(linear, derivatives, self._noise(exog is None), which)
        weights = None
        if average:
            weights = np.broadcast_to(1.0 if agg_weights is None else agg_weights, len(rows.offset))
        return linearised(linear, derivatives, which or "mean", weights)

    def _noise(self, at_own_rows: bool) -> Noise:
        weights: Array | float | None = 1.0
        if self._has_precision_weights:
            weights = self.model.var_weights * self.model.n_trials if at_own_rows else None
        df = self.df_resid if self._estimates_scale else None
        return Noise(self.family, self.scale, df, weights)

    @statistic
    def _has_precision_weights(self) -> bool:
        model = self.model
        if not model._has_data:  # files of formats 1 and 2 that were saved without them
            return model._has_var_weights
        return bool((model.var_weights * model.n_trials != 1).any())

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the response's distribution at the fitted means, as in statsmodels."""
        rows = self.model._prediction_rows(exog, True, exposure, offset)
        return self.model.get_distribution(
            self.params, self.scale, rows.design, None, rows.offset, *args, **kwargs
        )

    def marginal_effect(self, name: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a variable's average effect on the mean, through all its terms.

        The average is over the rows fitted, each at its own offset or exposure, and counted with
        its weights and trials.

        Parameters
        ----------
        name : str
            A number, for the slope of the mean; or a factor, for the mean at each level less that
            at the reference. In a cross-basis the exposure changes at every lag.
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            `effect`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"x": [0, 1, 2, 3], "y": [0.1, 0.7, 4.3, 8.9]}
        >>> cirls.glm("y ~ x + I(x**2)", data).fit().marginal_effect("x").effect.round(3).tolist()
        [3.0]
        """
        rows = self._fitted_rows()
        terms = self._terms_of(rows)
        effect = marginal_variable(terms, name)
        assert terms.design is not None
        found = self._averager(rows, terms.design).effects(effect)
        return found.table(effects_index(effect), self._uncertainty, alpha, self.use_t)

    def _averager(self, rows: FittedRows, design: DesignMatrix) -> Averager:
        weights = rows.prior / rows.prior.sum()
        return Averager(design, self.params, rows.predictor, weights, self.model._derivatives.link)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Margins:
        """Return statsmodels' marginal effects, with intervals that respect the constraints."""
        model = self.model
        model._all_rows()  # raises if the data were removed
        if model._has_offset:
            raise NotImplementedError("get_margeff takes no offset; use marginal_effect(name).")
        if (model.var_weights != 1).any() or (model.freq_weights != 1).any():
            warn("The weights are not taken into account by margeff; use marginal_effect(name).")
        warn_of_tied_columns(model._terms())
        return Margins(self, args, kwargs)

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
        if not self._is_restricted:
            return self.uncons().get_influence(observed)
        rows = self.model._all_rows()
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

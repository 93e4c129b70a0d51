"""The results of a GLM with absorbed factors: those of the fit with indicators, or a refusal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from .._data.groups import Labels
from .._design.matrix import DesignMatrix
from .._inference.binding import DegreesOfFreedom
from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._likelihoods.absorbed.connections import Rank
from .._likelihoods.absorbed.equations import NormalEquations
from .._likelihoods.absorbed.factors import Factors, WithinMatrix
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.absorbed.notes import absorbed_notes
from .._likelihoods.glm.response import read_response
from .._likelihoods.glm.source import Observations
from .._likelihoods.glm.statsmodels_model import predict_rows
from .._procedure import Outcome
from .._utils.typing import Array
from .attributable import PredictorSums
from .cache import by_row, statistic
from .family import FamilyResults
from .fitted_rows import FittedRows, group_totals
from .glm import ConstrainedGLMResults, ConstrainedGLMResultsWrapper
from .influence import Influence
from .marginal_effects import Averager, Projection
from .prediction import Prediction, linearised, predicted_means, require_known_quantity
from .rating import AbsorbedFactor

if TYPE_CHECKING:
    from .._likelihoods.absorbed.model import AbsorbedGLM

# A linear predictor whose mean is at its limit to within rounding.
_FAR = 40.0


def _residuals(name: str) -> by_row:
    """Wrap statsmodels' residuals, which are 0 for a row that is fitted exactly at infinity."""

    def compute(self: AbsorbedResults) -> Array:
        values = getattr(ConstrainedGLMResults, name).compute(self._with_inner_means())
        values = np.where(np.isnan(self.mu), np.nan, values)
        return np.where(self.model._limits != 0, 0.0, values)

    compute.__doc__ = getattr(ConstrainedGLMResults, name).__doc__
    return by_row(compute)


def _total(name: str) -> statistic[float]:
    """Wrap one of statsmodels' sums over the rows."""

    def compute(self: AbsorbedResults) -> float:
        return getattr(ConstrainedGLMResults, name).compute(self._with_inner_means())

    compute.__doc__ = getattr(ConstrainedGLMResults, name).__doc__
    return statistic(compute)


def _with_variances(prediction: Prediction, variances: Array) -> Prediction:
    """Add independent errors to the linear predictors, given their variances at a scale of 1."""
    before = 0.0 if prediction._spread is None else prediction._spread**2
    scale = prediction._uncertainty.approximation().scale
    return replace(prediction, _spread=np.sqrt(before + scale * variances))


def _refused(name: str, reason: str) -> Callable[..., NoReturn]:
    def method(self: AbsorbedResults, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} is not available with absorb. {reason}")

    method.__doc__ = f"Refuse, with absorbed factors. {reason}"
    return method


class AbsorbedCounts(FamilyResults):
    """What results in memory and on Dask share: they count the absorbed effects."""

    @property
    @abstractmethod
    def absorbed(self) -> dict[str, pd.Series]:
        """The effect of each level, for each absorbed factor."""

    @abstractmethod
    def _absorbed_rank(self) -> Rank: ...

    @abstractmethod
    def _count_rows_at_limit(self) -> int: ...

    def edf(self, nsim: int | None = None, seed: Any = None) -> DegreesOfFreedom:
        """Count the parameters that the fit spends, the absorbed effects among them."""
        counts = super().edf(nsim, seed)
        df = self._absorbed_rank().df
        return replace(counts, udf=counts.udf + df, odf=counts.odf + df, edf=counts.edf + df)

    def _model_notes(self) -> list[str]:
        notes = absorbed_notes(self.absorbed, self._absorbed_rank(), self._count_rows_at_limit())
        return [*notes, *super()._model_notes()]


class AbsorbedResults(AbsorbedCounts, ConstrainedGLMResults):
    """`ConstrainedGLMResults` with the effects of absorbed factors in every fitted value."""

    model: AbsorbedGLM
    _model_name = "ConstrainedGLM"

    def __init__(
        self,
        model: AbsorbedGLM,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
    ) -> None:
        """The model must be the results' own twin, since it takes this fit's effects."""
        model._keep_effects(outcome)
        super().__init__(model, outcome, sandwich, use_t, settings)
        self._rank_of_effects = self._likelihood().source.rank

    @property
    def absorbed(self) -> dict[str, pd.Series]:
        """The effect of each level on the scale of the link, for each absorbed factor.

        A level with no events has the effect ``-inf``, and one with only events ``inf``. The first
        factor holds the constant: each other's first level is 0, in each connected component.
        """
        return self.model._absorbed.by_label(self.model._level_effects.values)

    # Sums over the rows

    resid_anscombe = _residuals("resid_anscombe")
    resid_anscombe_scaled = _residuals("resid_anscombe_scaled")
    resid_anscombe_unscaled = _residuals("resid_anscombe_unscaled")
    resid_deviance = _residuals("resid_deviance")
    resid_pearson = _residuals("resid_pearson")
    resid_response = _residuals("resid_response")
    resid_working = _residuals("resid_working")
    deviance = _total("deviance")
    pearson_chi2 = _total("pearson_chi2")

    def llf_scaled(self, scale: float | None = None) -> float:
        """Return the log-likelihood at a scale, by default the fit's."""
        return super(AbsorbedResults, self._with_inner_means()).llf_scaled(scale)

    def _with_inner_means(self) -> AbsorbedResults:
        """Return a copy for statsmodels' formulas, which need a valid mean even at no weight."""
        in_fit = self.model.freq_weights > 0
        inner = self.mu
        if not in_fit.all():
            predictor = self.model._all_rows().predictor(self.params)
            is_usable = in_fit | ((self.model._limits == 0) & np.isfinite(predictor))
            inner = np.where(is_usable, inner, inner[in_fit].mean())
        other = object.__new__(type(self))
        other.__dict__.update(vars(self), _cache={"mu": inner, "fittedvalues": inner})
        return other

    def _null_rows(self) -> Observations:
        return self.model._given_rows()

    # Predictions

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        *args: Any,
        absorb: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Predict at the model's own rows or at new ones, with their absorbed effects.

        New rows need the factors' columns, or else their labels in `absorb`.
        """
        rows = self.model._prediction_rows(exog, transform, exposure, offset, absorb)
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
        *,
        absorb: Any = None,
    ) -> Prediction:
        """Predict with standard errors and intervals, which allow for the absorbed effects.

        A linear predictor is the sum of two independent parts: the coefficients times the row less
        its levels' means, and the predictor at those means.
        """
        if which is not None:
            require_known_quantity(which)
        if self._uncertainty.sandwich is not None:
            raise NotImplementedError(
                "get_prediction is not available with absorb and a robust covariance: a level has "
                "too few clusters or rows for a robust variance of its own effect. Use predict and "
                "effect, or the default cov_type."
            )
        means = self._within().means
        equations = self._equations()

        rows = self.model._prediction_rows(exog, transform, exposure, offset, absorb)
        levels = self.model._levels_of(exog, absorb, rows)
        rows = rows._replace(
            design=WithinMatrix(rows.design, levels, means),
            offset=rows.offset + levels.spread(means @ self.params),
            labels=rows.labels if row_labels is None else row_labels,
        )
        linear = Prediction.at(rows, self._uncertainty, self.use_t)
        derivatives = self.model._derivatives
        if average:
            weights = np.broadcast_to(1.0 if agg_weights is None else agg_weights, len(rows.offset))
            return self._average(linear, which or "mean", weights, levels, equations)
        variances = np.where(np.isfinite(rows.offset), equations.variances(levels), np.nan)
        # A row with no exposure has a mean of 0 for certain, unlike a level with no events.
        is_known = np.isfinite(levels.spread(self.model._level_effects.values))
        variances[np.isneginf(rows.offset) & is_known] = 0.0
        linear = _with_variances(linear, variances)
        if which in (None, "mean"):
            return predicted_means(linear, derivatives, self._noise(exog is None), which)
        return linearised(linear, derivatives, which, None)

    def _average(
        self,
        linear: Prediction,
        which: str,
        weights: Array,
        levels: Factors,
        equations: NormalEquations,
    ) -> Prediction:
        """Return the average of some predictions. A mean at its limit counts as known."""
        derivatives = self.model._derivatives
        slopes = np.ones(len(weights))
        if which != "linear":
            shift = linear._shift
            linear = replace(linear, _shift=np.where(np.isinf(shift), np.sign(shift) * _FAR, shift))
            tangent = linearised(linear, derivatives, which, None).link
            assert tangent is not None
            slopes = tangent.inverse_deriv(linear.predicted)
        average = linearised(linear, derivatives, which, weights)
        if not np.isfinite(average.predicted).all():
            return average
        gradient = levels.sums(slopes * weights / len(weights))
        return _with_variances(average, np.array([equations.variance(gradient)]))

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        *args: Any,
        absorb: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the response's distribution at the fitted means, as in statsmodels."""
        rows = self.model._prediction_rows(exog, True, exposure, offset, absorb)
        plain = object.__new__(GLM)  # at new rows its method needs nothing but a family
        plain.family = self.family
        linear = rows.predictor(self.params)
        return plain.get_distribution(linear, self.scale, 1.0, None, None, *args, **kwargs)

    # Leverage, and the members that statsmodels computes from the design alone

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Return each row's leverage, its levels' share included; 0 for a row left out."""
        _, weights = self._row_terms(self.params, observed)
        return self.model._given_rows().weighted(weights) * self._face_variances(observed)

    def _face_variances(self, observed: bool) -> Array:
        """Return each linear predictor's variance at a scale of 1, with the binding rows held."""
        within = self._within(observed)
        of_effects = self._equations(observed).variances(within.factors)
        return within.row_variances(self._uncertainty.face_factor(observed)) + of_effects

    def get_influence(self, observed: bool = True) -> Influence:
        """Return each row's influence, as in the fit with indicators; 0 for a row left out."""
        rows = self.model._all_rows()
        in_fit = self.model.freq_weights > 0
        scores, weights = self._row_terms(self.params, observed)
        predictors = np.where(in_fit, rows.predictor(self.params), np.nan)
        variances = np.where(in_fit, self._face_variances(observed), 0.0)
        return Influence(
            self,
            self._within(observed),
            self._uncertainty.face_factor(observed),
            rows.weighted(scores),
            np.where(in_fit, self.family.link.inverse_deriv(predictors), 0.0),
            rows.weighted(weights) * variances,
            variances,
        )

    get_margeff = _refused(
        "get_margeff", "It would leave out the absorbed effects; use marginal_effect(name)."
    )
    score_test = _refused("score_test", "Fit the larger model, and use compare_lr_test.")
    plot_added_variable = _refused(
        "plot_added_variable", "It refits without the factors; use plot_partial_residuals."
    )
    plot_ceres_residuals = _refused(
        "plot_ceres_residuals", "It refits without the factors; use plot_partial_residuals."
    )

    # What the reports leave to a model

    def _predicted_rows(self) -> FittedRows:
        dataset = self.model._dataset
        predictor = self.model._all_rows().predictor(self.params)
        given = read_response(dataset, self.family)
        prior = given.iweights * given.n_trials
        return FittedRows.of(dataset, given.endog, predictor, self.mu, prior)

    def _predictor_sums(self, rows: FittedRows, weights: Array, groups: Labels) -> PredictorSums:
        within = self._within().take(rows.kept)
        equations = self._equations()
        members = pd.Series(groups.codes).groupby(groups.codes).indices.values()
        variances = [equations.variance(within.factors.take(i).sums(weights[i])) for i in members]
        errors = np.sqrt(self._uncertainty.approximation().scale * np.array(variances))
        return PredictorSums(within.group_sums(weights, groups.codes, len(errors)), errors)

    def _averager(self, rows: FittedRows, design: DesignMatrix) -> Averager:
        within = self._within().take(rows.kept)
        equations = self._equations()
        scale = self._uncertainty.approximation().scale

        def through_absorbed(by_predictor: Array) -> Projection:
            by_level = within.factors.sums(by_predictor)
            return Projection(
                by_level @ within.means, np.sqrt(scale * equations.variance(by_level))
            )

        # A row at its limit counts, with an effect of zero.
        weights = rows.prior / self._predicted_rows().prior.sum()
        averager = super()._averager(rows, design)
        return replace(averager, weights=weights, through_absorbed=through_absorbed)

    def _absorbed_factors(self) -> list[AbsorbedFactor]:
        rows = self._predicted_rows()
        return [
            AbsorbedFactor(effects, group_totals(labels.take(rows.kept), rows.weight))
            for effects, labels in zip(self.absorbed.values(), self.model._absorbed.labels)
        ]

    def uncons(self) -> Any:
        """Return the fit without constraints; the absorbed factors and a penalty still apply."""
        return ConstrainedGLMResultsWrapper(self._without_constraints())

    def _likelihood(self) -> AbsorbedLikelihood:
        likelihood = self._fit_data().objective.likelihood
        assert isinstance(likelihood, AbsorbedLikelihood)
        return likelihood

    def _within(self, observed: bool = False) -> WithinMatrix:
        """Return the design less its levels' means, under the weights at the estimate."""
        likelihood = self._likelihood()
        return likelihood.rows.within(likelihood.row_model, self.params, observed)

    def _equations(self, observed: bool = False) -> NormalEquations:
        """Return the information of the absorbed effects at the estimate."""
        likelihood = self._likelihood()
        return likelihood.rows.equations(likelihood.row_model, self.params, observed)

    def _absorbed_rank(self) -> Rank:
        return self._rank_of_effects

    def _count_rows_at_limit(self) -> int:
        return self.model._rows_at_limit

"""The state of any model's results: what the fit found, one cache, and their saving."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd
from statsmodels.iolib.smpickle import load_pickle, save_pickle

from .._fit.estimate import Estimate
from .._inference.approximator import FitData
from .._inference.sandwich import Sandwich
from .._inference.selection import restored_uncertainty, uncertainty_type
from .._inference.settings import Settings
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Likelihood, Nuisance
from .._procedure import Outcome
from .._saving.states import stamped, unstamped
from .._selection.record import NO_SELECTION, Selection
from .._selection.weights import weighted_sum
from .._smoothing.penalty import (
    Penalty,
    absolute_penalties,
    quadratic_penalties,
    restored_smoothing,
    with_weights,
)
from .._utils.typing import Array
from .cache import statistic_names
from .model import FittedModel

_NONROBUST = (
    "Standard Errors assume that the covariance matrix of the errors is correctly specified."
)


class ResultsCore:
    """What each subject of the results builds on. `_uncertainty` holds the estimate and data."""

    _nuisance: Nuisance | None = None
    _selection: Selection = NO_SELECTION

    def __init__(
        self,
        model: FittedModel,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
    ) -> None:
        self.model = model
        kind = uncertainty_type(outcome)
        self._uncertainty = kind.of(outcome, model._polyhedron, settings, sandwich)
        self._selection = outcome.selection
        self._smoothing = tuple(outcome.smoothing)
        self._nuisance = outcome.objective.likelihood.nuisance
        self._cache: dict[str, Any] = {}

        estimate = outcome.estimate
        self.params = self._label(estimate.params.copy())
        self.scale = estimate.scale
        self.nobs = outcome.objective.likelihood.nobs
        self.df_model = estimate.dimension - self._df_null
        self.df_resid = estimate.df_resid
        self.converged = estimate.converged
        self.inner_iter = estimate.inner_iter
        self.active_cons = estimate.active.copy()
        self.lagrange = estimate.lagrange.copy()
        self.use_t = use_t
        self._describe_covariance()

    @property
    def lam(self) -> dict[str, float]:
        """The penalties' weights, chosen or given, by term.

        A term that has two penalties appears under their labels, such as ``"ridge(g)"``.
        """
        lams = [*(float(found.lam) for found in self._smoothing), *self._selection.lams]
        return dict(zip(self._penalty_names(), lams))

    @property
    def path(self) -> pd.DataFrame:
        """The weights that ``lam="cv"`` or ``"bic"`` tried, with their `df` and `criterion`.

        One weight is in the column "lam". Several are in ``"lam[name]"``, named as in `lam`.
        """
        names = self._penalty_names()[len(self._smoothing) :]
        chosen = [f"lam[{name}]" for name, how in zip(names, self._selection.criteria) if how]
        weights = chosen if len(chosen) > 1 else ["lam"]
        return pd.DataFrame(self._selection.path.copy(), columns=[*weights, "df", "criterion"])

    def _penalty_names(self) -> list[str]:
        labels = [*(found.label for found in self._smoothing), *self._selection.labels]
        terms = [label.partition("(")[2][:-1] or label for label in labels]
        return [term if terms.count(term) == 1 else label for term, label in zip(terms, labels)]

    def _weighted_penalties(self) -> list[Penalty]:
        """Return the model's penalties, with their weights fixed at those of this fit."""
        penalties = self.model._penalties
        return [*with_weights(penalties, self._smoothing), *self._selection.weighted(penalties)]

    @property
    def _df_null(self) -> float:
        """The coefficients of a model with no covariates, which `df_model` leaves out."""
        return 0

    @property
    def _estimate(self) -> Estimate:
        return self._uncertainty.estimate

    @property
    def _estimates_scale(self) -> bool:
        return isinstance(self._uncertainty.scale_rule, str)

    @property
    def _names(self) -> list[str]:
        return list(self._uncertainty.polyhedron.names)

    def _fit_data(self) -> FitData:
        return self._uncertainty.approximator.data

    def _likelihood(self) -> Likelihood:
        return self._fit_data().objective.likelihood

    def _describe_covariance(self) -> None:
        """Set the attributes in which statsmodels describes a covariance."""
        sandwich = self._uncertainty.sandwich
        if sandwich is None:
            self.cov_type = "nonrobust"
            self.cov_kwds = {"description": _NONROBUST}
            return
        self.cov_type = sandwich.cov_type
        self.cov_kwds = sandwich.described
        if sandwich.df is not None:
            self.df_resid_inference = sandwich.df
        if sandwich.n_groups is not None:
            self.n_groups = sandwich.n_groups

    # Labels

    def _label(self, values: Array) -> Any:
        """Label a vector, or a matrix's rows, by coefficient."""
        labels = self.model._labels
        if labels is None:
            return values
        return pd.Series(values, labels) if values.ndim == 1 else pd.DataFrame(values, labels)

    def _label_square(self, values: Array) -> Any:
        labels = self.model._labels
        return values if labels is None else pd.DataFrame(values, labels, labels)

    # Saving

    def remove_data(self) -> None:
        """Drop the data, first computing what summaries, intervals and predictions need."""
        statistics = {name: getattr(self, name) for name in statistic_names(type(self))}
        self._uncertainty = self._uncertainty.without_data(self.use_t)
        self._cache = statistics
        self._describe_covariance()
        # A twin loses the data, so that other results of the same model keep theirs.
        self.model = self.model._without_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file, after `remove_data` if that is true."""
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Unpickle results. A pickle can run any code, so load only files that you trust."""
        return load_pickle(fname)

    def __getstate__(self) -> dict[str, Any]:
        saved = {"_uncertainty": self._uncertainty.saved(), "_cache": self._cached_statistics()}
        return stamped(vars(self) | saved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))
        self._cache = self._cached_statistics()
        self._smoothing = restored_smoothing(self._smoothing)
        self._uncertainty = restored_uncertainty(state["_uncertainty"])
        if self.model._has_data:
            penalties = self.model._penalties
            absolute = weighted_sum(absolute_penalties(penalties), self._selection.lams)
            likelihood = self.model._likelihood()
            objective = Penalised(likelihood, self._uncertainty.penalty, absolute=absolute)
            quadratic = quadratic_penalties(penalties)
            self._uncertainty.data = FitData(objective, quadratic, self._smoothing)

    def _cached_statistics(self) -> dict[str, Any]:
        names = statistic_names(type(self))
        return {name: value for name, value in self._cache.items() if name in names}

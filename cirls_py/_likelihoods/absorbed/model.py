"""The model that `ConstrainedGLM` makes when it is given `absorb`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from statsmodels.genmod import families

from ..._data.checks import NoRowsError
from ..._data.dataset import Dataset
from ..._data.prediction import PredictionRows
from ..._fit.estimate import Scale
from ..._fit.hessian import Identification
from ..._fit.irls import Options
from ..._inference.sandwich import Sandwich
from ..._inference.settings import Settings
from ..._polyhedron import Polyhedron
from ..._procedure import Outcome
from ..._results.absorbed import AbsorbedResults
from ..._utils.typing import Array
from ..glm.family import starting_derivatives, unfitted
from ..glm.model import ConstrainedGLM
from ..glm.source import Observations
from ..glm.statsmodels_model import predict_rows
from ..penalised import Penalised
from ..protocol import Likelihood
from .arguments import absorbed_factors
from .bias import Strata, observations
from .block import with_added_offset
from .factors import Factors
from .fitting import explaining_absorbed, fit_absorbed
from .levels import AbsorbedLabels, LevelEffects
from .likelihood import AbsorbedLikelihood
from .source import AbsorbedRows, limits


def _needs_effects(name: str) -> Callable[..., NoReturn]:
    def method(self: AbsorbedGLM, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(
            f"The model's {name} takes coefficients alone, and so would leave out the absorbed "
            "effects. Use the results of fit(), or write the factor in the formula as C(...)."
        )

    method.__doc__ = "Refuse, since coefficients do not give a mean without the absorbed effects."
    return method


class AbsorbedGLM(ConstrainedGLM):
    """A `ConstrainedGLM` with a free effect for each level of some factors.

    Rows that those effects alone fit exactly have a `freq_weights` of 0.
    """

    # For each row, the sign of the infinity to which the effects take it, or 0.
    _limits: Array
    # The effects of the latest fit, with an arbitrary finite value for a level that is not in it.
    _effects: Array | None = None

    def __init__(self, *args: Any, absorb: Any, **kwargs: Any) -> None:
        super().__init__(*args, _labels=absorbed_factors(absorb), **kwargs)

    predict = _needs_effects("predict")
    get_distribution = _needs_effects("get_distribution")
    loglike = _needs_effects("loglike")
    score = _needs_effects("score")
    score_obs = _needs_effects("score_obs")
    score_factor = _needs_effects("score_factor")
    score_test = _needs_effects("score_test")
    hessian = _needs_effects("hessian")
    hessian_factor = _needs_effects("hessian_factor")
    information = _needs_effects("information")

    @cached_property
    def k_constant(self) -> int:
        """1, since the absorbed effects hold a constant."""
        return 1

    @cached_property
    def mu(self) -> Array:
        """The means of the latest fit."""
        if self._effects is None:
            raise AttributeError("The model has no means until it is fitted.")
        return predict_rows(self._prediction_rows(None), self._last_params, self.family)

    # Reading

    def _adopt(self, dataset: Dataset) -> None:
        super()._adopt(dataset)
        if not dataset.names:
            raise ValueError(
                "With absorb there is no intercept, so this formula has no coefficient. Add a "
                "term, or write the factor in the formula as C(...) to estimate its levels alone."
            )
        derivatives = starting_derivatives(self.family)
        self._limits = limits(self._given_rows(), self._absorbed.factors, derivatives)
        self._data_attr.append("_limits")
        self._rows_at_limit = int(np.count_nonzero(self._limits))
        if not self._rows_at_limit:
            return
        self.freq_weights = np.where(self._limits == 0, self.freq_weights, 0.0)
        self.iweights = self.freq_weights * self.var_weights
        self.wnobs = self.freq_weights.sum()
        self._has_freq_weights = True

    def _read_stated(self, constraints: Any, Cmat: Any, lb: Any, ub: Any, penalty: Any) -> None:
        columns = [name for factor in self._absorbed.labels for name in factor.columns]
        in_formula = () if self._dataset.formula is None else self._dataset.formula.columns
        names = [name for name in self._absorbed.names + columns if name not in in_formula]
        with explaining_absorbed(names):
            super()._read_stated(constraints, Cmat, lb, ub, penalty)

    @property
    def _absorbed(self) -> AbsorbedLabels:
        return AbsorbedLabels(list(self._dataset.labels.values()))

    # Fitting

    def _likelihood_of(self, family: families.Family) -> AbsorbedLikelihood:
        if not self.wnobs:
            raise NoRowsError(
                "No absorbed level carries information, since in each the response is always at "
                "one end of its range. Absorb a coarser factor."
            )
        return AbsorbedLikelihood(self._blocks(), family)

    def _blocks(self) -> AbsorbedRows:
        derivatives = starting_derivatives(unfitted(self.family))
        return AbsorbedRows(self._given_rows(), self._absorbed.factors, derivatives)

    def _solve(
        self, likelihood: Likelihood, options: Options, start: Array | None, scale: Scale
    ) -> Outcome:
        assert isinstance(likelihood, AbsorbedLikelihood)
        return fit_absorbed(
            likelihood, self._polyhedron, self._penalties, options, start, scale, self._terms
        )

    def _strata(self, likelihood: Likelihood) -> Strata:
        names = self._absorbed.names
        count = likelihood.df_eliminated
        in_formula = super()._strata(likelihood)
        if in_formula is not None:
            names.append(in_formula.name)
            count += in_formula.effects - 1
        return Strata(" and ".join(names), count, observations(self, self.freq_weights > 0))

    def _results(
        self, outcome: Outcome, sandwich: Sandwich | None, use_t: bool, settings: Settings
    ) -> AbsorbedResults:
        self._keep_effects(outcome)
        return AbsorbedResults(self._twin(), outcome, sandwich, use_t, settings)

    def _keep_effects(self, outcome: Outcome) -> None:
        """Take the effects of a fit, with the coefficients and the family that go with them."""
        likelihood = outcome.objective.likelihood
        assert isinstance(likelihood, AbsorbedLikelihood)
        self.family = likelihood.family
        self.scale = outcome.estimate.scale
        self._last_params = outcome.estimate.params
        self._effects = likelihood.rows.effects(likelihood.row_model, self._last_params)
        for name in ("mu", "weights", "_level_effects"):
            self.__dict__.pop(name, None)

    @cached_property
    def _rank(self) -> int:
        if self._design is None:
            raise AttributeError("The rank of the design is unknown: the data were removed.")
        likelihood = self._likelihood()
        free = Identification(Penalised(likelihood), Polyhedron.whole_space(likelihood.width))
        return int(likelihood.df_eliminated) + likelihood.width - free.null.shape[1]

    def _plain_glm(self, rank: float | None = None) -> NoReturn:
        raise NotImplementedError(
            "This is left to statsmodels, which cannot absorb a factor. Use fit() with its default "
            "method, or write the factor in the formula as C(...)."
        )

    def _working_regression(self, results: Any) -> NoReturn:
        self._plain_glm()

    # The rows with their effects

    def _given_rows(self) -> Observations:
        """Return the rows without the absorbed effects."""
        return super()._all_rows()

    def _all_rows(self) -> Observations:
        """Return the rows with the effects of the latest fit in their offset."""
        rows = self._given_rows()
        return rows if self._effects is None else with_added_offset(rows, self._own_effects())

    def _own_effects(self) -> Array:
        assert self._effects is not None
        factors = self._absorbed.factors
        effects = factors.spread(self._effects)
        at_limit = self._limits != 0
        effects[at_limit] = self._limits[at_limit] * np.inf
        weightless = (self.freq_weights == 0) & ~at_limit
        if weightless.any():
            effects[weightless] = self._level_effects.in_rows(factors.take(weightless), warns=False)
        return effects

    @cached_property
    def _level_effects(self) -> LevelEffects:
        assert self._effects is not None
        return LevelEffects.of(self._absorbed, self._effects, self.freq_weights > 0, self._limits)

    def _prediction_rows(
        self,
        exog: Any,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        absorb: Any = None,
    ) -> PredictionRows:
        rows = super()._prediction_rows(exog, transform, exposure, offset)
        if exog is None and absorb is None:
            return rows._replace(offset=rows.offset + self._own_effects())
        effects = self._level_effects.in_rows(self._levels_of(exog, absorb, rows))
        return rows._replace(offset=rows.offset + effects)

    def _levels_of(self, exog: Any, absorb: Any, rows: PredictionRows) -> Factors:
        """Return the levels of a prediction's rows, with -1 for a missing label."""
        if exog is None and absorb is None:
            return self._absorbed.factors
        return self._absorbed.locate(exog, absorb, len(rows.offset), rows.labels)

    def _without_data(self) -> Self:
        if self._has_data and self._effects is not None:
            self._level_effects  # noqa: B018 (computed while the rows are known)
        return super()._without_data()

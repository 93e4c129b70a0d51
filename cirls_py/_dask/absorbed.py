"""One absorbed factor on Dask. Each level lies in one partition, which solves for its effect."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._data.groups import Labels
from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._likelihoods.absorbed.bias import Strata, observations, small_strata_warnings, with_warnings
from .._likelihoods.absorbed.connections import Rank
from .._likelihoods.absorbed.fitting import fit_absorbed
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.absorbed.model import AbsorbedGLM
from .._likelihoods.glm.rows import RowModel
from .._likelihoods.glm.source import Observations
from .._likelihoods.protocol import Curvature, Expansion, Likelihood, UnitScores
from .._procedure import Outcome
from .._results.absorbed import AbsorbedCounts
from .._terms.lookup import ModelTerms
from .._utils.typing import Array
from .model import DistributedModel
from .partitions import COLLECTIONS
from .passes import Job
from .results import DistributedResults
from .source import DaskSource, FirstPass, Problem
from .survey import Statistics

T = TypeVar("T")


def one_factor(absorb: Any) -> Any:
    """Check the argument of `fit`."""
    if isinstance(absorb, list | tuple) and len(absorb) == 1:
        absorb = absorb[0]
    if isinstance(absorb, list | tuple) or getattr(absorb, "ndim", 1) > 1:
        raise NotImplementedError(
            "On Dask collections absorb takes one factor, since a second one's levels would cross "
            "the partitions. Put the smaller factors in exog as categorical columns."
        )
    if not isinstance(absorb, (*COLLECTIONS, np.ndarray)):
        raise TypeError(
            "absorb must be a Dask Series or array with a label for each row, such as "
            f"data['stratum'], not a {type(absorb).__name__}."
        )
    return absorb


class LevelCounts(NamedTuple):
    """What the first pass learns of the factor. `labels` has each partition's levels."""

    name: str
    labels: list[pd.Index]
    count_in_fit: int
    rows_at_limit: int
    observations: float

    def plus(self, other: LevelCounts) -> LevelCounts:
        return LevelCounts(
            self.name,
            self.labels + other.labels,
            self.count_in_fit + other.count_in_fit,
            self.rows_at_limit + other.rows_at_limit,
            self.observations + other.observations,
        )

    def require_one_partition_each(self) -> None:
        labels = self.labels[0].append(self.labels[1:])
        split = labels[labels.duplicated()].unique()
        if len(split):
            raise ValueError(
                f"Each level of the absorbed factor must lie in one partition, but {len(split):,} "
                f"lie in several, such as {split[0]}. Rearrange the table first, with "
                f"data.shuffle(on={self.name!r}), and persist the result or write it to files."
            )

    @property
    def strata(self) -> Strata:
        return Strata(self.name, self.count_in_fit, self.observations)


class AbsorbedSource(DaskSource):
    """A `DaskSource` whose partitions have an `absorb` argument, and so make `AbsorbedGLM`s."""

    levels: LevelCounts

    def _first_pass(self, family: families.Family, survey: Job) -> FirstPass:
        self.levels, found = self._during(lambda: self.run(Job(_levels, LevelCounts.plus)), survey)
        self.levels.require_one_partition_each()
        return FirstPass(self, _FewPasses(_Blocks(self), family), found)

    def fit(self, likelihood: Likelihood, problem: Problem, terms: ModelTerms) -> Outcome:
        assert isinstance(likelihood, AbsorbedLikelihood)
        outcome = fit_absorbed(likelihood, *problem, lambda: terms)
        biases = small_strata_warnings(self._family, problem.penalties, self.levels.strata)
        return with_warnings(outcome, biases)

    def effects(self, outcome: Outcome) -> pd.Series:
        """Return the effect of every level, in the order of the labels."""
        likelihood = outcome.objective.likelihood
        assert isinstance(likelihood, AbsorbedLikelihood)
        job = Job(_effects, operator.add, (likelihood.row_model, outcome.estimate.params))
        effects = pd.concat(self.run(job))
        return effects.iloc[np.argsort(Labels.of(effects.index, "absorb").codes)]

    @staticmethod
    def fitted_rows(model: AbsorbedGLM, row_model: RowModel, params: Array) -> Observations:
        return model._blocks().fitted(row_model, params)

    @staticmethod
    def unit_scores(model: AbsorbedGLM, row_model: RowModel, params: Array) -> UnitScores:
        return model._blocks().unit_scores(row_model, params)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """The partitions as a `BlockSource`. Each pass prepares their blocks anew."""

    plain: AbsorbedSource

    @property
    def rank(self) -> Rank:
        return Rank(self.plain.levels.count_in_fit, exact=True)

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        return self.plain.remembered(Job(_reduce, combine, (function, combine, *args)))

    def thinned(self, stride: int) -> None:
        return None


class _FewPasses(AbsorbedLikelihood):
    """Gathers the curvature at every pass, which costs less than preparing the blocks."""

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        if kind is Curvature.NONE and not self.quadratic:
            kind = Curvature.GRAM
        return super().expand(params, kind, observed)


def _reduce(model: AbsorbedGLM, *args: Any) -> Any:
    return model._blocks().reduce(*args)


def _levels(model: AbsorbedGLM) -> LevelCounts:
    absorbed = model._absorbed
    used = model.freq_weights > 0
    return LevelCounts(
        absorbed.names[0],
        [absorbed.labels[0].levels],
        int(np.count_nonzero(absorbed.factors.sums(used))),
        model._rows_at_limit,
        observations(model, used),
    )


def _effects(model: AbsorbedGLM, row_model: RowModel, params: Array) -> list[pd.Series]:
    model._effects = model._blocks().effects(row_model, params)
    return list(model._absorbed.by_label(model._level_effects.values).values())


class AbsorbedDistributedResults(AbsorbedCounts, DistributedResults):
    """`DistributedResults` with the effects of an absorbed factor, one number for each level."""

    def __init__(
        self,
        model: DistributedModel,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
        statistics: Statistics,
        source: AbsorbedSource,
    ) -> None:
        self._effects = source.effects(outcome)
        self._levels = source.levels._replace(labels=[])
        super().__init__(model, outcome, sandwich, use_t, settings, statistics)

    @property
    def absorbed(self) -> dict[str, pd.Series]:
        """The effect of each level, as in the results of `ConstrainedGLM`."""
        return {self._levels.name: self._effects.copy()}

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        absorb: Any = None,
    ) -> Any:
        """Predict as `DistributedResults` do. `absorb` has the rows' labels, or a column's name.

        By default they are in the column of `exog` that has the factor's name.
        """
        if absorb is None and exog is not None:
            absorb = self._levels.name
            if not (isinstance(exog, dd.DataFrame | pd.DataFrame) and absorb in exog.columns):
                raise TypeError(
                    "predict needs the rows' levels of the absorbed factor: pass absorb=."
                )
        given = {"exog": exog, "offset": offset, "exposure": exposure, "absorb": absorb}
        return self._predict(given, which, self._effects)

    def _absorbed_rank(self) -> Rank:
        return Rank(self._levels.count_in_fit, exact=True)

    def _count_rows_at_limit(self) -> int:
        return self._levels.rows_at_limit

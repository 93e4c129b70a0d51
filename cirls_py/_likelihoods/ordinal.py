"""The cumulative link model ``P(y <= k) = F(threshold_k - x @ b)`` (McCullagh 1980)."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from math import inf, log, pi
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from .._data.dataset import Dataset
from .._design.matrix import DenseMatrix, DesignMatrix
from .._formula.names import caller_scopes
from .._polyhedron import Polyhedron
from .._results.effects import EffectScale
from .._results.marginal_effects import Averager, effects_index, marginal_variable, on_probabilities
from .._utils.errors import listing
from .._utils.typing import Array
from .folds import NEVER_HELD_OUT, deal, folds_of
from .model import Fact, FormulaModel, FormulaResults, read_dataset
from .protocol import Curvature, DomainRows, EventCounts, Expansion, Fold, Likelihood, UnitScores

# A smaller ratio of a density to a probability is zero, which keeps the information in range.
_LEAST_LOG_RATIO = -70.0
# The thresholds' information is held as a dense matrix.
_MOST_LEVELS = 2000
# The least distance between thresholds at a start that the constraints have moved.
_STARTING_GAP = 0.1


class _Distribution(NamedTuple):
    """A symmetric distribution; `log_slope` is the derivative of the log-density."""

    log_cdf: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    quantile: Callable[[Array], Array]


def _log_expit(x: Array) -> Array:
    return np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))


def _logistic_log_density(x: Array) -> Array:
    return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))


def _logistic_log_slope(x: Array) -> Array:
    return -np.tanh(x / 2)


def _normal_log_density(x: Array) -> Array:
    return -(x * x + log(2 * pi)) / 2


_DISTRIBUTIONS = {
    "logit": _Distribution(
        log_cdf=_log_expit,
        log_density=_logistic_log_density,
        log_slope=_logistic_log_slope,
        quantile=special.logit,
    ),
    "probit": _Distribution(
        log_cdf=special.log_ndtr,
        log_density=_normal_log_density,
        log_slope=np.negative,
        quantile=special.ndtri,
    ),
}


def _log_probability(distribution: _Distribution, lower: Array, upper: Array) -> Array:
    """Return ``log(F(upper) - F(lower))``, reflected into the left tail to keep its digits."""
    larger = distribution.log_cdf(np.minimum(upper, -lower))
    smaller = distribution.log_cdf(np.minimum(lower, -upper))
    return larger + np.log(-np.expm1(smaller - larger))


class _Cells(NamedTuple):
    """Each row's interval for the latent error, and its ends' densities over its probability."""

    deviance: float
    lower: Array
    upper: Array
    at_lower: Array
    at_upper: Array


class OrdinalLikelihood(Likelihood):
    """The coefficients are b and then the thresholds. `level` numbers the outcomes from 0."""

    canonical = True  # the information is always the observed one

    def __init__(
        self, design: DesignMatrix, offset: Array | None, level: Array, distr: str
    ) -> None:
        self.design = design
        self.offset = offset
        self.level = level
        self._distr = distr
        self.distribution = _DISTRIBUTIONS[distr]
        self.count, self._columns = design.shape
        self._frequencies = np.bincount(level)
        self.width = self._columns + len(self._frequencies) - 1

    def start(self) -> Array:
        thresholds = self.distribution.quantile(self._frequencies.cumsum()[:-1] / self.count)
        if self.offset is not None:
            thresholds += self.offset.mean()
        return np.concatenate([np.zeros(self._columns), thresholds])

    @np.errstate(all="ignore")
    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        cells = self._cells(params)
        by_columns = self.design.rmatvec(cells.at_lower - cells.at_upper)
        by_thresholds = self._totals(cells.at_upper)[:-1] - self._totals(cells.at_lower)[1:]
        score = np.concatenate([by_columns, by_thresholds])
        information = None if kind is Curvature.NONE else self._information(cells)
        return Expansion(params, cells.deviance, score, information)

    def domain(self) -> Polyhedron:
        """Return the rows that keep the thresholds in order."""
        steps = np.diff(np.eye(self.width)[self._columns :], axis=0)
        return Polyhedron(steps, np.zeros(len(steps)), np.full(len(steps), inf))

    def confined(self, limit: float) -> OrdinalLikelihood:
        """Keep the thresholds apart, which a start far from the data may need."""
        confined = copy(self)
        confined.limited = True
        return confined

    def domain_rows(self, current: Array | None, trial: Array, share: float) -> DomainRows:
        steps = self.domain().C
        margin = np.full(len(steps), _STARTING_GAP)
        depth = share - steps @ trial / margin
        zeros = np.zeros(len(steps))
        gap = zeros if current is None else steps @ current
        rows = DomainRows(depth, steps, zeros, margin, gap, on_edge=zeros > 0)
        return rows.take(depth > 0)

    def why_no_valid_point(self) -> str:
        return "The constraints do not let the thresholds rise from each level to the next."

    def subset(self, rows: Array) -> OrdinalLikelihood:
        level = self.level[rows]
        if len(np.unique(level)) < len(self._frequencies):
            raise ValueError(
                "A refit to part of the rows lacks a level of the response, and so a threshold. "
                "Merge the rare levels."
            )
        offset = None if self.offset is None else self.offset[rows]
        return OrdinalLikelihood(self.design.take(rows), offset, level, self._distr)

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Deal each level's rows evenly, so that every training set has every level."""
        fold_of_row = deal(self.count, count, rng, self.level)
        fold_of_row[self._frequencies[self.level] == 1] = NEVER_HELD_OUT
        return folds_of(self, fold_of_row, count)

    def count_events(self, by_column: bool) -> EventCounts:
        """Count as events the outcomes above the threshold that divides the rows most evenly."""
        middle = np.abs(self._frequencies.cumsum()[:-1] - self.count / 2).argmin()
        events = (self.level > middle).astype(float)
        return EventCounts.of(np.ones(self.count), events, True, self.design if by_column else None)

    @np.errstate(all="ignore")
    def unit_scores(self, params: Array) -> UnitScores:
        cells = self._cells(params)
        by_columns = self.design.toarray() * (cells.at_lower - cells.at_upper)[:, None]
        by_cuts = np.zeros((self.count, len(self._frequencies) + 1))
        rows = np.arange(self.count)
        by_cuts[rows, self.level] = -cells.at_lower
        by_cuts[rows, self.level + 1] = cells.at_upper
        ones = np.ones(self.count)
        return UnitScores(DenseMatrix(np.column_stack([by_columns, by_cuts[:, 1:-1]])), ones, ones)

    def _cells(self, params: Array) -> _Cells:
        eta = self.design.matvec(params[: self._columns])
        if self.offset is not None:
            eta = eta + self.offset
        cuts = np.concatenate([[-inf], params[self._columns :], [inf]])
        lower = cuts[self.level] - eta
        upper = cuts[self.level + 1] - eta
        log_probability = _log_probability(self.distribution, lower, upper)

        def density_ratio(end: Array) -> Array:
            log_ratio = self.distribution.log_density(end) - log_probability
            return np.where(log_ratio < _LEAST_LOG_RATIO, 0.0, np.exp(log_ratio))

        in_order = (np.diff(cuts) > 0).all()
        deviance = -2 * float(log_probability.sum()) if in_order else inf
        return _Cells(deviance, lower, upper, density_ratio(lower), density_ratio(upper))

    def _information(self, cells: _Cells) -> Array:
        # Minus the second derivatives of a row's log-probability by the two ends of its interval.
        _, lower, upper, at_lower, at_upper = cells
        by_lower = np.where(
            at_lower > 0, at_lower * (at_lower + self.distribution.log_slope(lower)), 0.0
        )
        by_upper = np.where(
            at_upper > 0, at_upper * (at_upper - self.distribution.log_slope(upper)), 0.0
        )
        by_both = -at_lower * at_upper

        # The linear predictor lowers both ends. A threshold is the upper end of its own level, and
        # the lower end of the next.
        levels = len(self._frequencies)
        columns = self.design.gram(by_lower + by_upper + 2 * by_both)
        as_upper = self.design.group_sums(by_upper + by_both, self.level, levels)[:-1]
        as_lower = self.design.group_sums(by_lower + by_both, self.level, levels)[1:]
        cross = -(as_upper + as_lower)
        neighbours = self._totals(by_both)[1:-1]
        thresholds = np.diag(self._totals(by_upper)[:-1] + self._totals(by_lower)[1:])
        thresholds += np.diag(neighbours, 1) + np.diag(neighbours, -1)
        return np.block([[columns, cross.T], [cross, thresholds]])

    def _totals(self, values: Array) -> Array:
        return np.bincount(self.level, values)


class ConstrainedOrdinalResults(FormulaResults):
    """The results of `ordinal`, whose `params` end in the thresholds."""

    model: ConstrainedOrdinal
    _title = "Constrained Ordinal Regression Results"

    def predict(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None
    ) -> pd.DataFrame:
        """Return the probability of each level of the response, a column for each."""
        rows = self.model._prediction_rows(exog, offset, transform)
        thresholds = self._estimate.params[rows.design.shape[1] :]
        ends = np.concatenate([[-inf], thresholds, [inf]]) - self._predictor(rows)[:, None]
        distribution = _DISTRIBUTIONS[self.model.distr]
        with np.errstate(all="ignore"):
            chances = np.exp(_log_probability(distribution, ends[:, :-1], ends[:, 1:]))
        return pd.DataFrame(chances, rows.labels, self.model._levels)

    def marginal_effect(self, name: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a variable's average effect on the probability of each level of the response.

        It is as in a GLM's results, with the response as a further level of the index.
        """
        model = self.model
        effect = marginal_variable(self._terms(), name)
        rows = model._prediction_rows(None, None, True)
        count, width = rows.design.shape
        params = self._estimate.params
        link = links.Logit() if model.distr == "logit" else links.Probit()
        weights = np.full(count, 1 / count)
        linear = self._predictor(rows)
        above = [
            Averager(rows.design, params[:width], linear - threshold, weights, link).effects(effect)
            for threshold in params[width:]
        ]
        outcomes = model._levels.rename(model.endog_names)
        index = pd.MultiIndex.from_product([effects_index(effect), outcomes])
        # The probability of a middle level may move either way.
        signed = np.isin(np.arange(len(index)) % len(outcomes), [0, len(outcomes) - 1])
        return on_probabilities(above).table(index, self._uncertainty, alpha, self.use_t, signed)

    @property
    def _df_null(self) -> float:
        return len(self.model._levels) - 1

    def _facts(self) -> list[Fact]:
        return [Fact("Link Function:", self.model.distr, "No. Levels:", len(self.model._levels))]

    def _effect_scale(self) -> EffectScale:
        response = self.model.endog_names
        linear = f"{self.model.distr}(higher {response})"
        if self.model.distr == "logit":
            return EffectScale(linear, f"odds ratio of higher {response}")
        return EffectScale(linear, f"exp(effect on {linear})")


class ConstrainedOrdinal(FormulaModel):
    """A cumulative link model under constraints; see `ordinal`."""

    _results_class = ConstrainedOrdinalResults

    def __init__(self, dataset: Dataset, distr: str = "logit", **stated: Any) -> None:
        if not isinstance(distr, str) or distr not in _DISTRIBUTIONS:
            raise ValueError(f"distr must be 'logit' or 'probit', not {distr!r}.")
        self.distr = distr
        _check_levels(dataset)
        super().__init__(dataset, **stated)

    @classmethod
    def from_formula(
        cls, formula: Any, data: Any, *, distr: str = "logit", offset: Any = None, **stated: Any
    ) -> Self:
        """Make a model of an ordered outcome, ``P(y <= k) = F(threshold_k - x @ b)``.

        Parameters
        ----------
        formula : str
            Its left side is numeric, or an ordered categorical. The thresholds take the place of
            an intercept, and are named as in ``"low/medium"``.
        data : DataFrame
        distr : {"logit", "probit"}
            The distribution F.
        offset : str or array_like, optional
            Added to ``x @ b``.
        **stated
            `constraints`, `Cmat`, `lb`, `ub`, `penalty`, `subset` and `missing`, as in `glm`.

        Examples
        --------
        >>> from cirls_py import ordinal
        >>> ordinal("y ~ 1", {"y": [1, 2, 2, 3]}).fit().params.round(3)
        1/2   -1.099
        2/3    1.099
        dtype: float64
        """
        dataset, stated = read_dataset(
            formula,
            data,
            caller_scopes(stated.pop("eval_env", None)),
            stated,
            numbers={"offset": offset},
            categorical_response=True,
        )
        return cls(dataset, distr, **stated)

    @property
    def _levels(self) -> pd.Index:
        assert self._dataset.response_levels is not None
        return self._dataset.response_levels.categories

    @property
    def _variant(self) -> str:
        return f"distr={self.distr!r}"

    @property
    def _further_names(self) -> list[str]:
        return [f"{below}/{above}" for below, above in pairwise(self._levels)]

    def _new_likelihood(self) -> OrdinalLikelihood:
        return OrdinalLikelihood(self._design, self._offset, self.endog.astype(np.intp), self.distr)


def _check_levels(dataset: Dataset) -> None:
    assert dataset.response is not None and dataset.response_levels is not None
    name = dataset.response_names[0]
    levels = dataset.response_levels.categories
    if not dataset.response_levels.ordered:
        raise ValueError(
            f"The response {name} has no order among its levels {listing(levels.tolist())}. State "
            "it from the lowest up, with pd.Categorical(values, [...], ordered=True)."
        )
    counts = np.bincount(dataset.response.astype(np.intp), minlength=len(levels))
    if not counts.all():
        empty = listing([repr(level) for level in levels[counts == 0].tolist()])
        raise ValueError(
            f"The response {name} has no rows at the level {empty}, so a threshold cannot be "
            "estimated. Remove such levels, with .cat.remove_unused_categories()."
        )
    if len(levels) < 2:
        raise ValueError(f"The response {name} has only one level, so there is nothing to model.")
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The response {name} has {len(levels):,} distinct values, and each needs a threshold. "
            f"Group them into {_MOST_LEVELS:,} levels or fewer, or model them with cirls.glm."
        )

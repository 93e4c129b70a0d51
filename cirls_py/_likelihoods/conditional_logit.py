"""Logistic regression within matched sets, conditional on each set's number of cases."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._data.checks import require
from .._data.dataset import Dataset
from .._design.matrix import DenseMatrix, DesignMatrix, runs
from .._formula.names import caller_scopes
from .._inference.sandwich import Sandwich
from .._results.effects import EffectScale
from .._utils.typing import Array
from .folds import NEVER_HELD_OUT, deal, folds_of
from .model import Fact, FormulaResults, read_dataset
from .protocol import EventCounts, Fold, UnitScores
from .within import Sums, WithinLikelihood, WithinModel, members_by_size, set_maxima

# Sets with several cases are taken in batches that hold about this many numbers.
_BATCH_NUMBERS = 2**20


class _Subsets(NamedTuple):
    """The distribution of a set's cases, as a chain that runs from its last row to its first.

    The axes are the row i, the set, and the number k of cases among the rows up to i. `state` is
    the chance of k, and `case` and `control` the chances, given k, that row i is one.
    """

    log_total: Array
    state: Array
    case: Array
    control: Array

    @classmethod
    def of(cls, eta: Array, cases: Array) -> _Subsets:
        """Take the linear predictors, one set a column, and each set's number of cases.

        With B(i, k) the sum over k of the first i rows of the product of their exp(eta),
        B(i, k) = B(i - 1, k) + exp(eta_i) B(i - 1, k - 1) (Gail, Lubin and Rubinstein 1981).
        """
        size, count = eta.shape
        case = np.zeros((size, count, cases.max() + 1))
        control = np.ones_like(case)
        log_sum = np.full(case.shape[1:], -np.inf)
        log_sum[:, 0] = 0.0
        for i in range(size):
            possible = slice(1, i + 2)
            without_row = log_sum[:, possible]
            with_row = log_sum[:, : without_row.shape[1]] + eta[i, :, None]
            both = np.logaddexp(without_row, with_row)
            case[i, :, possible] = np.exp(with_row - both)
            control[i, :, possible] = np.exp(without_row - both)
            log_sum[:, possible] = both

        state = np.zeros_like(case)
        state[-1, np.arange(count), cases] = 1.0
        for i in range(size - 1, 0, -1):
            state[i - 1] = state[i] * control[i]
            state[i - 1, :, :-1] += (state[i] * case[i])[:, 1:]
        return cls(log_sum[np.arange(count), cases], state, case, control)

    def chances(self) -> Array:
        """Return each row's chance of being a case."""
        return (self.state * self.case).sum(axis=2)

    def covariance(self, rows: Array) -> Array:
        """Return the covariance of the sum of the cases' rows, added over the sets.

        By the law of total variance each step of the chain adds that of one binary choice, so no
        terms cancel. `mean` is the expected sum of k cases among the rows so far.
        """
        width = rows.shape[2]
        mean = np.zeros((*self.case.shape[1:], width))
        covariance = np.zeros((width, width))
        for row, state, case, control in zip(rows, self.state, self.case, self.control):
            gain = mean[:, :-1] + row[:, None] - mean[:, 1:]
            variance = (state * case * control)[:, 1:]
            covariance += DenseMatrix(gain.reshape(-1, width)).gram(variance.ravel())
            mean[:, 1:] += case[:, 1:, None] * gain
        return covariance


class _Chances(NamedTuple):
    """The deviance, the rows' chances of being chosen, and the chains' covariance."""

    deviance: float
    of_rows: Array
    covariance: Array


class ConditionalLikelihood(WithinLikelihood):
    """The exact conditional likelihood. A set without both a case and a control adds nothing."""

    def __init__(
        self, design: DesignMatrix, offset: Array | None, is_case: Array, sets: Array
    ) -> None:
        super().__init__(design, offset, sets)
        sizes = np.bincount(sets)
        cases = np.bincount(sets[is_case], minlength=self.set_count)
        # Choosing the controls, with -eta, is the same model; the fewer of the two are chosen.
        reverse = (2 * cases > sizes)[sets]
        self._sign = np.where(reverse, -1.0, 1.0)
        self._is_chosen = is_case != reverse
        self._chosen = np.minimum(cases, sizes - cases)
        self._is_case = is_case
        self._in_single = (self._chosen == 1)[sets]
        several = np.flatnonzero((self._chosen > 1)[sets])
        self._members = [several[members] for members in members_by_size(sets[several])]

    @property
    def nobs(self) -> float:
        return int(np.count_nonzero(self._chosen[self.sets]))

    @property
    def sample_size(self) -> float:
        return int(np.count_nonzero(self._is_case & (self._chosen > 0)[self.sets]))

    def sums(self, params: Array, curved: bool) -> Sums:
        deviance, chance, covariance = self._chances(params, curved)
        score = self.design.rmatvec(self._sign * (self._is_chosen - chance))
        if not curved:
            return Sums(deviance, score)
        # Where one row is chosen, the covariance is that of one draw from the set.
        single = np.where(self._in_single, chance, 0.0)
        means = self.design.group_sums(single, self.sets, self.set_count)
        moments = self.design.gram(chance)
        between = means.T @ means
        if self._members:
            between += self.design.gram(chance - single) - covariance
        return Sums(deviance, score, moments, between)

    def subset(self, rows: Array) -> ConditionalLikelihood:
        design, offset, sets = self._rows_at(rows)
        return ConditionalLikelihood(design, offset, self._is_case[rows], sets)

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Deal the whole sets that have both a case and a control."""
        informative = np.flatnonzero(self._chosen)
        fold_of_set = np.full(self.set_count, NEVER_HELD_OUT)
        fold_of_set[informative] = deal(len(informative), count, rng)
        return folds_of(self, fold_of_set[self.sets], count)

    def count_events(self, by_column: bool) -> EventCounts:
        weight = (self._chosen > 0)[self.sets].astype(float)
        design = self.given_design if by_column else None
        return EventCounts.of(weight, np.where(self._is_case, weight, 0.0), True, design)

    def unit_scores(self, params: Array) -> UnitScores:
        """Give each set's score to its first row, since the sets are what is independent."""
        chance = self._chances(params, curved=False).of_rows
        residuals = self._sign * (self._is_chosen - chance)
        scores = np.zeros(self.design.shape)
        first_rows = np.unique(self.sets, return_index=True)[1]
        scores[first_rows] = self.design.group_sums(residuals, self.sets, self.set_count)
        frequency = np.zeros(self.count)
        frequency[first_rows[self._chosen > 0]] = 1.0
        return UnitScores(DenseMatrix(scores), frequency, frequency)

    def _chances(self, params: Array, curved: bool) -> _Chances:
        eta = self._sign * self.predictor(params)
        eta -= set_maxima(eta, self.sets, self.set_count)[self.sets]
        odds = np.exp(eta)
        totals = np.bincount(self.sets, odds)
        chance = np.where(self._in_single, odds / totals[self.sets], 0.0)
        log_total = float(np.log(totals[self._chosen == 1]).sum())
        covariance = np.zeros((self.width, self.width))
        for members in self._batches():
            subsets = _Subsets.of(eta[members], self._chosen[self.sets[members[0]]])
            log_total += float(subsets.log_total.sum())
            chance[members] = subsets.chances()
            if curved:
                rows = self.design.take(members.ravel()).toarray()
                covariance += subsets.covariance(rows.reshape(*members.shape, self.width))
        deviance = 2 * (log_total - float(eta[self._is_chosen].sum()))
        return _Chances(deviance, chance, covariance)

    def _batches(self) -> Iterator[Array]:
        """Yield the rows of sets of one size in which several are chosen, one set a column."""
        for members in self._members:
            count, size = members.shape
            chosen = self._chosen[self.sets[members[:, 0]]].max()
            numbers_in_a_set = size * (chosen + self.width) + chosen * self.width
            for batch in runs(count, max(_BATCH_NUMBERS // numbers_in_a_set, 1)):
                yield members[batch].T


class ConstrainedConditionalLogitResults(FormulaResults):
    """The results of `conditional_logit`. As in R, `bic` counts the cases as the sample's size."""

    model: ConstrainedConditionalLogit
    _title = "Constrained Conditional Logit Results"

    def predict(
        self, exog: Any = None, transform: bool = True, *, groups: Any = None, offset: Any = None
    ) -> pd.Series:
        """Return each row's chance of being the one case of its set.

        `groups` and `offset` are by default the columns that have the names used in the fit. A set
        with an incomplete row is NaN throughout.
        """
        rows = self.model._prediction_rows(exog, offset, transform)
        sets = self.model._new_labels("groups", exog, groups, rows).codes + 1
        eta = np.where(sets > 0, self._predictor(rows), np.nan)
        with np.errstate(invalid="ignore"):
            odds = np.exp(eta - set_maxima(eta, sets, sets.max(initial=0) + 1)[sets])
        return pd.Series(odds / np.bincount(sets, odds)[sets], rows.labels)

    @property
    def _sample_size(self) -> float:
        return self.model._counts.cases

    def _facts(self) -> list[Fact]:
        counts = self.model._counts
        return [Fact("No. Sets:", counts.informative, "No. Cases:", counts.cases)]

    def _model_notes(self) -> list[str]:
        counts = self.model._counts
        if counts.informative == counts.sets:
            return []
        return [
            f"{counts.sets - counts.informative:,} of {counts.sets:,} sets lack a case or a "
            "control, and are left out."
        ]

    def _effect_scale(self) -> EffectScale:
        response = self.model.endog_names
        return EffectScale(f"logit({response})", f"odds ratio of {response}")


class _Counts(NamedTuple):
    """All the sets, those with both a case and a control, and the cases in those."""

    sets: int
    informative: int
    cases: int


class ConstrainedConditionalLogit(WithinModel):
    """Conditional logistic regression under constraints; see `conditional_logit`."""

    _results_class = ConstrainedConditionalLogitResults
    _sets_name = "sets"

    def __init__(self, dataset: Dataset, **stated: Any) -> None:
        self._counts = _checked_counts(dataset)
        super().__init__(dataset, **stated)

    @classmethod
    def from_formula(
        cls, formula: Any, data: Any, groups: Any = None, *, offset: Any = None, **stated: Any
    ) -> Self:
        """Make a logistic model of matched or choice sets, by the exact conditional likelihood.

        Parameters
        ----------
        formula : str
            Its left side is 1 for a case, or a chosen row, and otherwise 0. There is no intercept.
        data : DataFrame
        groups : str or array_like
            Each row's set, which may hold any number of cases. ``"a:b"`` combines two columns.
        offset : str or array_like, optional
        **stated
            `constraints`, `Cmat`, `lb`, `ub`, `penalty`, `subset` and `missing`, as in `glm`.

        Examples
        --------
        >>> from cirls_py import conditional_logit
        >>> data = {"case": [1, 0] * 3, "x": [1, 0, 1, 0, 0, 1], "pair": [1, 1, 2, 2, 3, 3]}
        >>> np.exp(conditional_logit("case ~ x", data, "pair").fit().params).round(6)
        x    2.0
        dtype: float64
        """
        if groups is None:
            raise TypeError("conditional_logit needs groups, the column that names each row's set.")
        dataset, stated = read_dataset(
            formula,
            data,
            caller_scopes(stated.pop("eval_env", None)),
            stated,
            numbers={"offset": offset},
            labels={"groups": groups},
        )
        return cls(dataset, **stated)

    @property
    def _sets(self) -> Array:
        return self._dataset.labels["groups"].codes

    def _new_likelihood(self) -> ConditionalLikelihood:
        return ConditionalLikelihood(self._design, self._offset, self.endog == 1, self._sets)

    def _frequency(self) -> Array:
        return _is_informative(self.endog, self._sets)[self._sets].astype(float)

    def _sandwich(self, cov_type: Any, cov_kwds: Any) -> Sandwich | None:
        sandwich = super()._sandwich(cov_type, cov_kwds)
        if sandwich is None or "groups" not in sandwich.keywords:
            return sandwich
        clusters = sandwich.keywords["groups"]
        a_row_of_set = np.empty(self._counts.sets, dtype=np.intp)
        a_row_of_set[self._sets] = np.arange(len(clusters))
        if not np.array_equal(clusters, clusters[a_row_of_set[self._sets]]):
            raise ValueError(
                "Clusters must be made of whole sets, but cov_kwds['groups'] varies within a set. "
                "Cluster by the sets, or by something coarser."
            )
        return sandwich


def _is_informative(response: Array, sets: Array) -> Array:
    """Mark the sets that have both a case and a control."""
    cases = np.bincount(sets, response)
    return (cases > 0) & (cases < np.bincount(sets))


def _checked_counts(dataset: Dataset) -> _Counts:
    response = dataset.response
    assert response is not None and dataset.rows is not None
    if response.ndim > 1:
        raise ValueError("The response must be one column, of 1 for a case and 0 for a control.")
    rule = f"The response {dataset.response_names[0]} must be 0 (control) or 1 (case)"
    require((response == 0) | (response == 1), response, rule, dataset.rows)
    sets = dataset.labels["groups"].codes
    informative = _is_informative(response, sets)
    if not informative.any():
        raise ValueError(
            "No set has both a case and a control, so there is nothing to compare. Check that "
            "groups names the matched sets, and not the rows or the outcome."
        )
    return _Counts(len(informative), int(informative.sum()), int(response[informative[sets]].sum()))

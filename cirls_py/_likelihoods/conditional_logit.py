"""Logistic regression within matched sets, conditional on each set's number of cases."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._design.matrix import DenseMatrix, DesignMatrix, runs
from .._utils.typing import Array
from .folds import NEVER_HELD_OUT, deal, folds_of
from .protocol import EventCounts, Fold, UnitScores
from .within import Sums, WithinLikelihood, members_by_size, set_maxima

# Sets with several cases are taken in batches that hold about this many numbers.
_BATCH_NUMBERS = 2**20


class _Subsets(NamedTuple):
    """The law of a set's cases, as a chain that runs from its last row to its first.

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
        _, chance, _ = self._chances(params, curved=False)
        residuals = self._sign * (self._is_chosen - chance)
        scores = np.zeros(self.design.shape)
        first_rows = np.unique(self.sets, return_index=True)[1]
        scores[first_rows] = self.design.group_sums(residuals, self.sets, self.set_count)
        frequency = np.zeros(self.count)
        frequency[first_rows[self._chosen > 0]] = 1.0
        return UnitScores(DenseMatrix(scores), frequency, frequency)

    def _chances(self, params: Array, curved: bool) -> tuple[float, Array, Array]:
        """Return the deviance, the rows' chances of being chosen, and the chains' covariance."""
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
        return 2 * (log_total - float(eta[self._is_chosen].sum())), chance, covariance

    def _batches(self) -> Iterator[Array]:
        """Yield the rows of sets of one size in which several are chosen, one set a column."""
        for members in self._members:
            count, size = members.shape
            chosen = self._chosen[self.sets[members[:, 0]]].max()
            numbers_in_a_set = size * (chosen + self.width) + chosen * self.width
            for batch in runs(count, max(_BATCH_NUMBERS // numbers_in_a_set, 1)):
                yield members[batch].T

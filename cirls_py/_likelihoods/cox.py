"""Cox's proportional hazards model, by the partial likelihood (Cox 1972; Efron 1977).

The d events at one time each have a denominator ``S - f * E``, where S is the sum of exp(eta) over
the rows at risk and E that over the d events. The fraction f runs through 0, 1/d, ... under
Efron's rule, and is 0 under Breslow's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._design.matrix import DenseMatrix, DesignMatrix
from .._utils.typing import Array
from .folds import deal, folds_of
from .protocol import EventCounts, Fold, UnitScores
from .within import Sums, WithinLikelihood, members_by_size, set_maxima


class RiskSets:
    """The distinct event times, by stratum and then in order, and who is at risk at each.

    A row is at risk after its entry, up to and including its exit. `last` numbers the last such
    time of each row, or is `count`, a number past the end, for a row that is never at risk.
    """

    def __init__(self, time: Array, is_event: Array, entry: Array | None, strata: Array) -> None:
        # Whole numbers that are in the order of stratum and time.
        distinct = np.unique(time[is_event])
        stratum_key = strata.astype(np.int64) * (len(distinct) + 1)
        exit_key = stratum_key + distinct.searchsorted(time, "right")
        entry_key = stratum_key + (0 if entry is None else distinct.searchsorted(entry, "right"))
        keys = np.unique(exit_key[is_event])

        self.count = len(keys)
        self.stratum, rank = np.divmod(keys, len(distinct) + 1)
        self.time = distinct[rank - 1]
        first = keys.searchsorted(entry_key, "right")
        last = keys.searchsorted(exit_key, "right") - 1
        self.ever = first <= last
        self.last = np.where(self.ever, last, self.count)
        # For a row that enters late, the last of its stratum's times that it misses.
        late = self.ever & (first > keys.searchsorted(stratum_key, "right"))
        self.missed = np.where(late, first - 1, self.count) if late.any() else None
        self._times_by_stratum = members_by_size(self.stratum)

    def totals(self, weights: Array, design: DesignMatrix | None = None) -> Array:
        """Return, at each time, the sum over the rows at risk of the weights, or weighted rows."""
        changes = self.sums_by(self.last, weights, design)
        if self.missed is not None:
            changes -= self.sums_by(self.missed, weights, design)
        return self.accumulated(changes, backwards=True)

    def while_at_risk(self, values: Array) -> Array:
        """Return, for each row, the sum of the values at the times when it is at risk."""
        running = self.accumulated(values)
        running = np.concatenate([running, np.zeros_like(running[:1])])
        sums = running[self.last]
        return sums if self.missed is None else sums - running[self.missed]

    def sums_by(self, times: Array, weights: Array, design: DesignMatrix | None = None) -> Array:
        if design is None:
            return np.bincount(times, weights, self.count + 1)[:-1]
        return design.group_sums(weights, times, self.count + 1)[:-1]

    def accumulated(self, values: Array, backwards: bool = False) -> Array:
        """Return cumulative sums within each stratum, which no other stratum's rounding reaches."""
        order = slice(None, None, -1 if backwards else 1)
        if self.stratum[0] == self.stratum[-1]:
            return values[order].cumsum(axis=0)[order]
        sums = np.empty_like(values)
        for times in self._times_by_stratum:
            sums[times[:, order]] = values[times[:, order]].cumsum(axis=1)
        return sums


class _Risks(NamedTuple):
    """The terms of the likelihood at some coefficients.

    Attributes
    ----------
    eta, risk, expected : ndarray
        By row: eta less the greatest in its stratum, exp of that, and its expected events.
    total : ndarray
        By event time: the sum S.
    share : ndarray
        By event: its denominator over S.
    """

    eta: Array
    risk: Array
    expected: Array
    total: Array
    share: Array


class CoxLikelihood(WithinLikelihood):
    """The partial likelihood, in one sort and then cumulative sums."""

    def __init__(
        self,
        design: DesignMatrix,
        offset: Array | None,
        time: Array,
        is_event: Array,
        entry: Array | None,
        strata: Array,
        efron: bool,
    ) -> None:
        super().__init__(design, offset, strata)
        self.is_event = is_event
        self._time = time
        self._entry = entry
        self._efron = efron
        self.risk_sets = RiskSets(time, is_event, entry, strata)
        self._ties = np.bincount(self.risk_sets.last[is_event])
        # One entry an event, in the order of their times.
        self._event_time = np.arange(len(self._ties)).repeat(self._ties)
        self._fraction = np.zeros(len(self._event_time))
        if efron:
            first_of_time = (self._ties.cumsum() - self._ties)[self._event_time]
            place = np.arange(len(self._event_time)) - first_of_time
            self._fraction = place / self._ties[self._event_time]

    def sums(self, params: Array, curved: bool) -> Sums:
        risks = self._risks(params)
        log_denominators = np.log(risks.total[self._event_time] * risks.share)
        deviance = 2 * float(log_denominators.sum() - risks.eta[self.is_event].sum())
        score = self.design.rmatvec(self.is_event - risks.expected)
        if not curved:
            return Sums(deviance, score)
        # Each event has the mean row (at_risk - f * tied) / share, whose squares are summed.
        at_risk = self.risk_sets.totals(risks.risk, self.design) / risks.total[:, None]
        between = DenseMatrix(at_risk).gram(self._by_time(risks.share, 2, 0))
        if self._fraction.any():
            several = self._ties > 1
            tied = self._event_totals(risks.risk, self.design)[several] / risks.total[several, None]
            cross = (at_risk[several].T * self._by_time(risks.share, 2, 1)[several]) @ tied
            between += (
                DenseMatrix(tied).gram(self._by_time(risks.share, 2, 2)[several]) - cross - cross.T
            )
        return Sums(deviance, score, self.design.gram(risks.expected), between)

    def baseline(self, params: Array) -> Array:
        """Return the log of the cumulative hazard at each event time, where eta is zero."""
        risks = self._risks(params)
        given = self.given_design.matvec(params) + (0.0 if self.offset is None else self.offset)
        shift = set_maxima(np.where(self.risk_sets.ever, given, -np.inf), self.sets, self.set_count)
        hazard = self.risk_sets.accumulated(self._by_time(risks.share, 1, 0) / risks.total)
        return np.log(hazard) - shift[self.risk_sets.stratum]

    def subset(self, rows: Array) -> CoxLikelihood:
        design, offset, strata = self._rows_at(rows)
        entry = None if self._entry is None else self._entry[rows]
        return CoxLikelihood(
            design, offset, self._time[rows], self.is_event[rows], entry, strata, self._efron
        )

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Deal the rows, and the events evenly among them."""
        if np.count_nonzero(self.is_event) < 2:
            raise ValueError("lam='cv' needs two or more events. Give lam as a number.")
        return folds_of(self, deal(self.count, count, rng, self.is_event), count)

    def count_events(self, by_column: bool) -> EventCounts:
        design = self.given_design if by_column else None
        return EventCounts.of(np.ones(self.count), self.is_event.astype(float), False, design)

    def unit_scores(self, params: Array) -> UnitScores:
        """Return the score residuals (Lin and Wei 1989)."""
        risks = self._risks(params)
        total = risks.total[:, None]
        at_risk = self.risk_sets.totals(risks.risk, self.design) / total
        tied = self._event_totals(risks.risk, self.design) / total

        def mean_rows(power: int, fraction_power: int) -> Array:
            """Sum each time's mean rows, weighted by f**fraction_power / share**power."""
            of_all = self._by_time(risks.share, power + 1, fraction_power)
            of_tied = self._by_time(risks.share, power + 1, fraction_power + 1)
            return at_risk * of_all[:, None] - tied * of_tied[:, None]

        residuals = self.design.toarray() * (self.is_event - risks.expected)[:, None]
        residuals += risks.risk[:, None] * self.risk_sets.while_at_risk(mean_rows(1, 0) / total)
        own_time = self.risk_sets.last[self.is_event]
        residuals[self.is_event] -= (mean_rows(0, 0) / self._ties[:, None])[own_time]
        residuals[self.is_event] -= (
            risks.risk[self.is_event, None] * (mean_rows(1, 1) / total)[own_time]
        )
        ones = np.ones(self.count)
        return UnitScores(DenseMatrix(residuals), ones, ones)

    def _risks(self, params: Array) -> _Risks:
        eta = np.where(self.risk_sets.ever, self.predictor(params), -np.inf)
        shift = set_maxima(eta, self.sets, self.set_count)
        eta -= np.where(np.isfinite(shift), shift, 0.0)[self.sets]
        risk = np.exp(eta)
        tied = self._event_totals(risk)
        # Late entries are subtracted from the total, and rounding must not take the events too.
        total = np.maximum(self.risk_sets.totals(risk), tied)
        share = 1 - self._fraction * (tied / total)[self._event_time]

        hazard = self.risk_sets.while_at_risk(self._by_time(share, 1, 0) / total)
        if self._fraction.any():
            spared = self._by_time(share, 1, 1) / total
            hazard[self.is_event] -= spared[self.risk_sets.last[self.is_event]]
        return _Risks(eta, risk, risk * hazard, total, share)

    def _event_totals(self, risk: Array, design: DesignMatrix | None = None) -> Array:
        return self.risk_sets.sums_by(
            self.risk_sets.last, np.where(self.is_event, risk, 0.0), design
        )

    def _by_time(self, share: Array, power: int, fraction_power: int) -> Array:
        """Sum ``f**fraction_power / share**power`` over the events at each time."""
        terms = self._fraction**fraction_power / share**power
        return np.bincount(self._event_time, terms)

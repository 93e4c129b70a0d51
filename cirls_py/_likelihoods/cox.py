"""Cox's proportional hazards model, by the partial likelihood (Cox 1972; Efron 1977).

The d events at one time each have a denominator ``S - f * E``, where S is the sum of exp(eta) over
the rows at risk and E that over the d events. The fraction f runs through 0, 1/d, ... under
Efron's rule, and is 0 under Breslow's.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._data.checks import require, require_finite, where
from .._data.dataset import Dataset
from .._data.prediction import PredictionRows
from .._design.matrix import DenseMatrix, DesignMatrix
from .._formula.names import caller_scopes
from .._results.cache import statistic
from .._results.effects import EffectScale
from .._utils.errors import listing, warn
from .._utils.typing import Array
from .._validation.numbers import as_finite
from .folds import deal, folds_of
from .model import Fact, FormulaResults, read_dataset
from .protocol import EventCounts, Fold, RecessionRows, UnitScores, most_violated
from .risk_sets import RiskSets
from .within import Sums, WithinLikelihood, WithinModel, set_maxima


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

    @property
    def sample_size(self) -> float:
        return int(np.count_nonzero(self.is_event))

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

    def recession_rows(self, params: Array, move: Array) -> RecessionRows:
        """The likelihood never falls if each event gains as much as every row at risk with it."""
        change = self.design.matvec(move)
        events = np.flatnonzero(self.is_event)
        times = self.risk_sets.last[events]
        highest = self.risk_sets.highest(change)[times]
        lowest = self.risk_sets.highest(-change)[times]
        violation = change[highest] - change[events]
        largest = float(max(violation.max(), (change[events] - change[lowest]).max()))
        worst = most_violated(violation, largest, self.width)
        rows = self.design.take(events[worst]).toarray()
        rows = rows - self.design.take(highest[worst]).toarray()
        return RecessionRows(largest, violation[worst], rows, np.ones(len(worst), dtype=bool))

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


class _Baseline(NamedTuple):
    """The log of the cumulative hazard where eta is zero, at each stratum's event times.

    `end` has each stratum's last time of follow-up.
    """

    stratum: Array
    time: Array
    log_hazard: Array
    end: Array

    def at(self, stratum: int, times: Array) -> Array:
        own = slice(*self.stratum.searchsorted([stratum, stratum + 1]))
        steps = np.append(-np.inf, self.log_hazard[own])
        return steps[self.time[own].searchsorted(times, "right")]


class ConstrainedPHRegResults(FormulaResults):
    """The results of `phreg`. As in R, `bic` counts the events as the sample's size."""

    model: ConstrainedPHReg
    _title = "Constrained Proportional Hazards Results"
    _link = links.Log()

    def predict(self, exog: Any = None, transform: bool = True, *, offset: Any = None) -> pd.Series:
        """Return hazard ratios, against a row whose columns of the design are all zero."""
        rows = self.model._prediction_rows(exog, offset, transform)
        return pd.Series(np.exp(self._predictor(rows)), rows.labels)

    def survival(
        self, data: Any, times: Any, *, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Return the chance of no event up to and including each time.

        The baseline hazard is Breslow's, or under ``ties="efron"`` its form for that rule.

        Parameters
        ----------
        data : DataFrame
            Rows whose values are taken as constant over time.
        times : float or array_like
        strata, offset : str or array_like, optional
            By default the columns of `data` that have the names used in the fit.

        Returns
        -------
        DataFrame
            A row for each of `data`'s, and a column for each time.
        """
        points = np.atleast_1d(as_finite(times, "times"))
        if points.ndim > 1:
            raise ValueError(f"times must be a list of times, but has shape {points.shape}.")
        rows = self.model._prediction_rows(data, offset, True)
        codes = self.model._strata_of(data, strata, rows)
        present = np.unique(codes[codes >= 0])
        log_hazard = np.full((len(codes), len(points)), np.nan)
        for stratum in present:
            log_hazard[codes == stratum] = self._baseline.at(stratum, points)
        end = self._baseline.end[present].min(initial=np.inf)
        if (points > end).any():
            warn(
                f"The time {points.max():g} is past the end of follow-up, {end:g}. Survival is "
                "held at its last value from there on, and so is too high."
            )
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(log_hazard + self._predictor(rows)[:, None]))
        columns = pd.Index(np.atleast_1d(times), name=self.model.endog_names)
        return pd.DataFrame(survival, rows.labels, columns)

    @statistic
    def _baseline(self) -> _Baseline:
        likelihood = self._likelihood()
        assert isinstance(likelihood, CoxLikelihood)
        return _Baseline(
            likelihood.risk_sets.stratum,
            likelihood.risk_sets.time,
            likelihood.baseline(self._estimate.params),
            set_maxima(self.model.endog, likelihood.sets, likelihood.set_count),
        )

    @property
    def _sample_size(self) -> float:
        return self.model._events

    def _facts(self) -> list[Fact]:
        return [
            Fact("Ties:", self.model.ties.title(), "No. Events:", self.model._events),
            Fact("Late Entry:", self.model._entry_name, "No. Strata:", self.model._strata_count),
        ]

    def _effect_scale(self) -> EffectScale:
        return EffectScale("log hazard", "hazard ratio")


class ConstrainedPHReg(WithinModel):
    """Cox's model under constraints; see `phreg`."""

    _results_class = ConstrainedPHRegResults
    _sets_name = "risk sets"

    def __init__(self, dataset: Dataset, ties: str = "breslow", **stated: Any) -> None:
        self.ties = str(ties).lower()
        if self.ties not in ("breslow", "efron"):
            raise ValueError(f"ties must be 'breslow' or 'efron', not {ties!r}.")
        self._events = int(_checked_events(dataset).sum())
        self._entry_name = dataset.number_names.get("entry", "none") or "yes"
        super().__init__(dataset, **stated)

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        *,
        offset: Any = None,
        ties: str = "breslow",
        **stated: Any,
    ) -> Self:
        """Make a proportional hazards model.

        Parameters
        ----------
        formula : str
            Its left side is the time of the event or of censoring. There is no intercept.
        data : DataFrame
        status : str or array_like, optional
            1 for an event and 0 for censoring. By default every row ends in an event.
        entry : str or array_like, optional
            A row is at risk after this time, up to and including its own.
        strata : str or array_like, optional
            Each stratum has its own baseline hazard. ``"a:b"`` combines two columns.
        offset : str or array_like, optional
        ties : {"breslow", "efron"}
        **stated
            `constraints`, `Cmat`, `lb`, `ub`, `penalty`, `subset` and `missing`, as in `glm`.

        Examples
        --------
        >>> from cirls_py import phreg
        >>> data = {"time": [1, 2, 3, 4], "x": [0, 1, 0, 1]}
        >>> phreg("time ~ x", data, constraints="x >= 0").fit().params
        x    0.0
        dtype: float64
        """
        dataset, stated = read_dataset(
            formula,
            data,
            caller_scopes(stated.pop("eval_env", None)),
            stated,
            numbers={"status": status, "entry": entry, "offset": offset},
            labels={"strata": strata},
        )
        return cls(dataset, ties, **stated)

    @property
    def _variant(self) -> str:
        return f"ties={self.ties!r}"

    @property
    def _strata_count(self) -> int:
        strata = self._dataset.labels.get("strata")
        return 1 if strata is None else len(strata.levels)

    def _new_likelihood(self) -> CoxLikelihood:
        time = self.endog
        numbers = self._dataset.numbers
        strata = self._dataset.labels.get("strata")
        return CoxLikelihood(
            self._design,
            self._offset,
            time,
            is_event=numbers.get("status", np.ones(len(time))) == 1,
            entry=numbers.get("entry"),
            strata=np.zeros(len(time), dtype=np.intp) if strata is None else strata.codes,
            efron=self.ties == "efron",
        )

    def _strata_of(self, data: Any, given: Any, rows: PredictionRows) -> Array:
        """Return the positions of new rows' strata among the fit's; -1 where one is missing."""
        fitted = self._dataset.labels.get("strata")
        if fitted is None:
            if given is not None:
                raise ValueError("The model has no strata; leave out strata=.")
            return np.zeros(len(rows.offset), dtype=np.intp)
        labels = self._new_labels("strata", data, given, rows)
        codes = fitted.locate(labels)
        unseen = np.unique(labels.codes[(codes < 0) & (labels.codes >= 0)])
        if len(unseen):
            raise ValueError(
                "This is not a stratum of the fit, and so has no baseline hazard: "
                f"{listing([repr(level) for level in labels.levels[unseen].tolist()])}."
            )
        return codes


def _checked_events(dataset: Dataset) -> Array:
    """Check the times and the status, and mark the rows that end in an event."""
    time = dataset.response
    rows = dataset.rows
    assert time is not None and rows is not None
    if time.ndim > 1:
        raise ValueError(
            "The formula's left side must be one column of times. Give the rest as status= and "
            "entry=."
        )
    require_finite(time, f"The time {dataset.response_names[0]}", rows)
    status = dataset.numbers.get("status", np.ones(len(time)))
    is_event = status == 1
    require(is_event | (status == 0), status, "status must be 0 (censored) or 1 (event)", rows)
    if not is_event.any():
        raise ValueError("There are no events: status is 0 in every row. Code an event as 1.")
    entry = dataset.numbers.get("entry")
    if entry is None:
        return is_event
    require(entry <= time, entry, "entry must not be after the time of exit", rows)
    if (is_event & (entry == time)).any():
        raise ValueError(
            "An event must come after its row's entry, but the two times are equal in "
            f"{where(is_event & (entry == time), rows)}. A row is at risk only after its entry, so "
            "subtract a little from these entries."
        )
    return is_event

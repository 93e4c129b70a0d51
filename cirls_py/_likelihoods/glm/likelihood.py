"""The likelihood of a generalised linear model, as passes over its rows."""

from __future__ import annotations

import copy
import operator
from typing import NamedTuple, Self

import numpy as np
from statsmodels.genmod import families

from ..._polyhedron import Polyhedron
from ..._utils.linalg import triangular_factor
from ..._utils.typing import Array
from ..protocol import (
    Curvature,
    Dispersion,
    DomainRows,
    EdgeCounts,
    EventCounts,
    Expansion,
    Fold,
    Likelihood,
    Nuisance,
    RecessionRows,
    UnitScores,
)
from . import domain, recession
from .derivatives import FamilyDerivatives, total
from .family import COUNT_FAMILIES, EstimatedFamily, derivatives_of
from .rows import Reweighting, RowModel, RowSums, expand_rows
from .source import Observations, Parts, Source, add


class GLMLikelihood(Likelihood):
    """Rows and a family. One with a parameter yet to estimate starts at its first value."""

    additive = True

    def __init__(self, source: Source, family: families.Family) -> None:
        if isinstance(family, EstimatedFamily):
            family = family._at(family._parameter_or_first())
            self.nuisance = Nuisance(family._parameter_name, family._parameter_or_first())
        self.source = source
        self.family = family
        derivatives = derivatives_of(family)
        self.width = source.width
        self.quadratic = derivatives.quadratic
        self.canonical = derivatives.canonical
        self.limited = derivatives.limited

        totals = source.reduce(_totals, add, derivatives)
        self.count = totals.count_of_rows
        self._nobs = totals.nobs
        self.deviance_constant = totals.deviance_constant
        typical = totals.magnitude / totals.weight if totals.magnitude else 1.0
        middle = 0.5 if derivatives.means[1] == 1 else typical
        variance = float(derivatives.family.variance(np.array([middle]))[0])
        self.row_model = RowModel(derivatives, typical, middle * middle / variance)
        self._size = totals.weight * self.row_model.unit

    @property
    def nobs(self) -> float:
        return self._nobs

    @property
    def size(self) -> float:
        return self._size

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        return self._expand(params, kind, observed and not self.canonical)

    def dispersion(self, params: Array) -> Dispersion:
        deviance, pearson = self.source.reduce(_dispersion, add, self.row_model, params)
        return Dispersion(max(deviance + self.deviance_constant, 0.0), pearson)

    def start(self) -> None:
        return None

    def expand_at_start(self, kind: Curvature) -> Expansion:
        return self._expand(None, kind, observed=False)

    def squared_length(self, move: Array) -> float:
        return self.source.reduce(_squared_change, operator.add, self.row_model, move)

    def subsample(self, stride: int) -> GLMLikelihood | None:
        return GLMLikelihood(self.source.thinned(stride), self.family)

    def information_derivatives(self, params: Array, moves: Array) -> list[Array]:
        changes = self.source.reduce(_information_changes, add, self.row_model, params, moves)
        return list(changes)

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        if not isinstance(self.source, Observations):
            raise NotImplementedError(
                "lam='cv' is not available on Dask, where its folds would read the data many "
                "hundreds of times. Use lam='bic', or give lam as a number."
            )
        parts = self.source.divided(count, rng)
        folds = []
        for k, part in enumerate(parts):
            training = GLMLikelihood(Parts(parts[:k] + parts[k + 1 :]), self.family)
            folds.append(Fold(training, GLMLikelihood(part, self.family)))
        return folds

    def best_nuisance(self, params: Array, covariance: Array | None) -> float:
        return self.family._best_parameter(self, params, covariance)

    def with_nuisance(self, value: float) -> Self:
        return type(self)(self.source, self.family._at(value))

    def diagnostics(self, params: Array) -> list[str]:
        return self.family._diagnostics() if self.nuisance else []

    def recession_rows(self, params: Array, move: Array) -> RecessionRows:
        passed = self.row_model, params, move
        return self.source.reduce(recession.violated_rows, recession.most_violated_of, *passed)

    def recession_target(self, params: Array) -> Array:
        return self.source.reduce(recession.free_total, operator.add, self.row_model, params)

    def empty_level_information(self, params: Array) -> list[Array]:
        return recession.empty_level_information(self.source, self.row_model, params)

    def distance_to_limit(self, params: Array, move: Array) -> float | None:
        return recession.distance_to_limit(self.source, self.row_model, params, move)

    def steadied(self) -> Self:
        return self._reweighted(recession.keep_some_weight)

    def count_at_limit(self, params: Array, within: float, other: Array | None = None) -> float:
        passed = self.row_model, params, within, other
        return self.source.reduce(recession.count_at_limit, operator.add, *passed)

    def domain_rows(self, current: Array | None, trial: Array, share: float) -> DomainRows:
        passed = self.row_model, current, trial, share
        return self.source.reduce(domain.crossed_rows, domain.deepest_of, *passed)

    def domain(self) -> Polyhedron:
        if not self.limited:
            return super().domain()
        return self.source.reduce(domain.all_rows, Polyhedron.stack, self.row_model)

    def edge_counts(self, params: Array) -> EdgeCounts:
        if not self.limited:
            return EdgeCounts(0, 0)
        return self.source.reduce(domain.edge_counts, add, self.row_model, params)

    def softened(self) -> Self:
        return self._reweighted(domain.starting_weight_on_edge)

    def confined(self, limit: float) -> Self:
        derivatives = copy.copy(self.row_model.derivatives)
        low, high = derivatives.domain
        derivatives.domain = (max(low, -limit), min(high, limit))
        derivatives.limited = True
        other = copy.copy(self)
        other.row_model = self.row_model._replace(derivatives=derivatives)
        other.limited = True
        return other

    def why_no_valid_point(self) -> str:
        derivatives = self.row_model.derivatives
        return (
            "No coefficients satisfy the constraints and give every observation a mean that the "
            f"{type(derivatives.family).__name__} family allows with the "
            f"{type(derivatives.link).__name__} link. Loosen the constraints, add an intercept, or "
            "use a link without a limited domain, such as the log for counts or the logit for "
            "proportions."
        )

    def count_events(self, by_column: bool) -> EventCounts | None:
        if not isinstance(self.family, COUNT_FAMILIES):
            return None
        totals, columns, gram = self.source.reduce(_event_counts, add, by_column)
        assert totals is not None
        return EventCounts(totals, isinstance(self.family, families.Binomial), columns, gram)

    def unit_scores(self, params: Array) -> UnitScores:
        assert isinstance(self.source, Observations)
        return unit_scores(self.source, self.row_model, params)

    def subset(self, rows: Array) -> GLMLikelihood:
        assert isinstance(self.source, Observations)
        return GLMLikelihood(self.source.take(rows), self.family)

    def _expand(self, params: Array | None, kind: Curvature, observed: bool) -> Expansion:
        combine = stack_factors if kind is Curvature.QR else add
        sums = self.source.reduce(expand_rows, combine, self.row_model, params, kind, observed)
        deviance, score, curvature = sums
        origin = np.zeros(self.width) if params is None else params
        if kind is Curvature.QR:
            return Expansion(origin, deviance + self.deviance_constant, score, factor=curvature)
        return Expansion(origin, deviance + self.deviance_constant, score, information=curvature)

    def _reweighted(self, reweighting: Reweighting) -> Self:
        other = copy.copy(self)
        other.row_model = self.row_model._replace(reweighting=reweighting)
        return other


@np.errstate(all="ignore")
def unit_scores(rows: Observations, model: RowModel, params: Array) -> UnitScores:
    """Return the scores of these rows; one without weight has a frequency of zero."""
    frequency = np.ones(len(rows.endog)) if rows.frequency is None else rows.frequency
    if rows.prior is not None:
        frequency = np.where(rows.prior > 0, frequency, 0.0)
    score = model.derivatives.expected(rows.endog, model.predictor(rows, params)).score
    scores = np.where(frequency > 0, rows.weighted(score) / frequency, 0.0)
    return UnitScores(rows.design, scores, frequency)


class _Totals(NamedTuple):
    """Sums over the rows: of their frequencies, their weights, and their weighted ``|y|``."""

    count_of_rows: int
    nobs: float
    weight: float
    magnitude: float
    deviance_constant: float


def _totals(rows: Observations, derivatives: FamilyDerivatives) -> _Totals:
    count = len(rows.endog)
    nobs = count if rows.frequency is None else float(rows.frequency.sum())
    weight = count if rows.prior is None else float(rows.prior.sum())
    magnitude = total(np.abs(rows.endog), rows.prior)
    return _Totals(count, nobs, weight, magnitude, derivatives.constant(rows.endog, rows.prior))


def stack_factors(first: RowSums, second: RowSums) -> RowSums:
    """Combine sums whose curvatures are triangular factors."""
    assert first.curvature is not None and second.curvature is not None
    factor = triangular_factor(np.concatenate([first.curvature, second.curvature]))
    return RowSums(first.deviance + second.deviance, first.score + second.score, factor)


@np.errstate(all="ignore")
def _dispersion(rows: Observations, model: RowModel, params: Array) -> Dispersion:
    return model.derivatives.dispersion(rows.endog, model.predictor(rows, params), rows.prior)


def _squared_change(rows: Observations, model: RowModel, move: Array) -> float:
    return total(rows.design.matvec(move) ** 2 * model.starting_weight(rows.endog), rows.prior)


@np.errstate(all="ignore")
def _information_changes(
    rows: Observations, model: RowModel, params: Array, moves: Array
) -> tuple[Array, ...]:
    eta = model.predictor(rows, params)
    slope = rows.weighted(model.derivatives.weight_slope(rows.endog, eta))
    slope = np.where(np.isfinite(slope), slope, 0.0)
    return tuple(rows.design.gram(slope * rows.design.matvec(move)) for move in moves.T)


def _event_counts(rows: Observations, by_column: bool) -> tuple[Array | None, ...]:
    weight = rows.weighted(np.ones(len(rows.endog)))
    design = rows.design if by_column else None
    counts = EventCounts.of(weight, weight * rows.endog, False, design)
    return counts.totals, counts.columns, counts.gram

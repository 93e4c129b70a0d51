"""The steps of a fit on Dask collections, from checked arguments to the results."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.delayed import Delayed
from statsmodels.genmod.families import Family

from .._constraints import StatedPenalties, build_penalties, build_polyhedron
from .._constraints.build import flatten
from .._constraints.penalty_items import Lasso
from .._design.properties import default_names
from .._fit.estimate import Scale
from .._fit.irls import Options
from .._inference.settings import Settings
from .._likelihoods.absorbed.fitting import explaining_absorbed
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.glm.family import unfitted
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .._validation.options import checked_start
from .absorbed import AbsorbedDistributedResults, AbsorbedSource
from .factors import Factors, coefficient_names, find_factors, model_terms
from .model import DistributedModel
from .partitions import FRAMES, partitions
from .results import DistributedResults
from .sandwich import dask_sandwich
from .source import DaskSource, FirstPass, Problem


class Stated(NamedTuple):
    """The user's arguments that refer to the coefficients by name."""

    constraints: Any
    Cmat: Any
    lb: Any
    ub: Any
    penalty: Any
    start_params: Any


class Covariance(NamedTuple):
    """The choice of a covariance; `keywords` is None for the model's own."""

    cov_type: str
    keywords: dict[str, Any] | None
    use_t: bool


class _Read(NamedTuple):
    """What was `Stated`, as numbers."""

    polyhedron: Polyhedron
    penalties: StatedPenalties
    start: Array | None


@dataclass(frozen=True, eq=False)
class DaskFit:
    """A model whose `arguments` have a value for each row. `exog` has `width` `columns`."""

    arguments: dict[str, Any]
    width: int
    columns: list[Any] | None
    family: Family
    missing: str
    stated: Stated

    def run(
        self, options: Options, scale: Scale, covariance: Covariance, settings: Settings
    ) -> DistributedResults:
        parts = partitions(self.arguments).parts
        factors = find_factors(self.arguments["exog"]._meta, intercept=True)
        # A mistake in the constraints is reported before any pass, unless the coefficients' names
        # depend on there being a constant column, which the first pass finds.
        read = self._read(self.columns, factors) if self.columns and not factors else None
        source, likelihood, survey = self._first_pass(parts, factors)
        if factors and not (survey.has_intercept or "absorb" in self.arguments):
            factors = find_factors(self.arguments["exog"]._meta, intercept=False)
            source, likelihood, survey = self._first_pass(parts, factors)

        if self.columns:
            names = coefficient_names(self.columns, factors)
        else:
            names = default_names(self.width, survey.constant_columns)
        polyhedron, penalties, start = read or self._read(names, factors)
        if any(isinstance(item, Lasso) for item in flatten(self.stated.penalty)):
            # A lasso looks for the intercept, and compares the columns' ranges.
            with_ranges = model_terms(names, factors, self.family, extremes=survey.extremes)
            penalties = build_penalties(with_ranges, self.stated.penalty)
        sandwich = None
        if covariance.keywords is not None:
            sandwich = dask_sandwich(covariance.cov_type, covariance.keywords, source)

        problem = Problem(polyhedron, penalties.penalties, options, start, scale)
        terms = model_terms(names, factors, self.family, survey.level_weights)
        outcome = source.fit(likelihood, problem, terms)
        fitted = outcome.objective.likelihood
        assert isinstance(fitted, GLMLikelihood | AbsorbedLikelihood)
        model = DistributedModel(
            polyhedron,
            fitted.family,
            endog_names=survey.response,
            columns=self.columns,
            labelled=any(isinstance(self.arguments[name], FRAMES) for name in ("exog", "endog")),
            factors=factors,
            pooled=penalties.pooled,
            level_weights=survey.level_weights,
            extremes=survey.extremes,
        )
        statistics = source.statistics(outcome, survey)
        use_t = covariance.use_t
        if isinstance(source, AbsorbedSource):
            return AbsorbedDistributedResults(
                model, outcome, sandwich, use_t, settings, statistics, source
            )
        return DistributedResults(model, outcome, sandwich, use_t, settings, statistics)

    def _first_pass(self, parts: Sequence[Delayed], factors: Factors) -> FirstPass:
        # Each factor's one column becomes several.
        width = self.width + sum(len(positions) - 1 for _, positions in factors.values())
        kind = AbsorbedSource if "absorb" in self.arguments else DaskSource
        source = kind(parts, width, factors, self.family, self.missing)
        return source.surveyed(unfitted(self.family))

    def _read(self, names: list[Any], factors: Factors) -> _Read:
        stated = self.stated
        terms = model_terms(names, factors, self.family)
        absorb = self.arguments.get("absorb")
        absorbed_names = [str(getattr(absorb, "name", None))]
        with nullcontext() if absorb is None else explaining_absorbed(absorbed_names):
            return _Read(
                build_polyhedron(terms, stated.Cmat, stated.lb, stated.ub, stated.constraints),
                build_penalties(terms, stated.penalty),
                checked_start(stated.start_params, terms.names),
            )

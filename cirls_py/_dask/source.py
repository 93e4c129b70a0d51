"""The rows of a GLM as Dask partitions, and the fit to them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.delayed import Delayed
from statsmodels.genmod import families

from .._data.checks import NoRowsError
from .._fit.estimate import Scale
from .._fit.irls import Options
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.glm.likelihood import GLMLikelihood, unit_scores
from .._likelihoods.glm.model import ConstrainedGLM
from .._likelihoods.glm.rows import RowModel
from .._likelihoods.glm.source import Observations
from .._likelihoods.protocol import Curvature, Expansion, Likelihood, UnitScores
from .._polyhedron import Polyhedron
from .._procedure import Outcome, fit_model
from .._results.balance import Totals
from .._smoothing.penalty import Penalty
from .._terms.lookup import ModelTerms
from .._utils.typing import Array
from .factors import Factors
from .passes import Job, Pass
from .survey import Statistics, Survey, count_rows, loglike_and_totals

T = TypeVar("T")

# The latest passes whose answers are kept.
_REMEMBERED_PASSES = 16
# The sample for a start has at most this many rows, and this many numbers (32 MiB).
_SAMPLE_ROWS = 100_000
_SAMPLE_NUMBERS = 2**22
# Up to this width, the Gram matrix costs less than the passes that a stale one adds.
_WIDEST_FOR_FRESH_CURVATURE = 300


class Problem(NamedTuple):
    """All that a fit needs besides the likelihood."""

    polyhedron: Polyhedron
    penalties: Sequence[Penalty]
    options: Options
    start: Array | None
    scale: Scale


class FirstPass(NamedTuple):
    """A source whose rows have been checked, its likelihood, and what was learnt of the rows."""

    source: DaskSource
    likelihood: Likelihood
    survey: Survey


class DaskSource:
    """A `Source` whose partitions are read and checked anew at each pass, and never kept."""

    def __init__(
        self,
        parts: Sequence[Delayed],
        width: int,
        factors: Factors,
        family: families.Family,
        missing: str,
    ) -> None:
        self.width = width
        self.factors = factors
        self._parts = parts
        self._missing = missing
        # The caller has been warned of an unsafe link, and need not be for every partition.
        self._family = copy.copy(family)
        self._family.safe_links = [object]
        self._answers: dict[tuple, Any] = {}
        self._extra_job: Job | None = None
        self._extra_answers: list[Any] = []
        self._count: int | None = None

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        return self.remembered(Job(_reduce, combine, (function, combine, *args)))

    def remembered(self, job: Job) -> Any:
        """Do as `run`. The constrained and the unconstrained fit ask some of the same questions."""
        key = job.function, *(x.tobytes() if isinstance(x, np.ndarray) else x for x in job.args)
        if key not in self._answers:
            self._answers[key] = self.run(job)
            if len(self._answers) > _REMEMBERED_PASSES:
                del self._answers[next(iter(self._answers))]
        return copy.deepcopy(self._answers[key])

    def thinned(self, stride: int) -> Observations:
        """Return the sample of the first pass, whose size is bounded whatever the `stride`."""
        return self._sample

    def surveyed(self, family: families.Family) -> FirstPass:
        """Make the first pass, which checks every row and gathers the sample."""
        sample_size = min(_SAMPLE_ROWS, _SAMPLE_NUMBERS // self.width) // len(self._parts)
        job = Job(Survey.of, Survey.plus, (max(sample_size, 1), self.factors))
        found = self._first_pass(family, job)
        self._sample = found.survey.stacked_sample()
        return found._replace(survey=found.survey._replace(sample=[]))

    def _first_pass(self, family: families.Family, survey: Job) -> FirstPass:
        return FirstPass(self, *self._during(lambda: _FewPasses(self, family), survey))

    @staticmethod
    def fitted_rows(model: ConstrainedGLM, row_model: RowModel, params: Array) -> Observations:
        """Return a partition's rows, whose predictor at `params` is the fitted one."""
        return model._all_rows()

    @staticmethod
    def unit_scores(model: ConstrainedGLM, row_model: RowModel, params: Array) -> UnitScores:
        """Return the scores of a partition's rows."""
        return unit_scores(model._all_rows(), row_model, params)

    def fit(self, likelihood: Likelihood, problem: Problem, terms: ModelTerms) -> Outcome:
        return fit_model(likelihood, *problem, terms.defects)

    def statistics(self, outcome: Outcome, survey: Survey) -> Statistics:
        """Return what the results report of the rows, in one pass."""
        likelihood = outcome.objective.likelihood
        assert isinstance(likelihood, GLMLikelihood | AbsorbedLikelihood)
        params = outcome.estimate.params
        scale = outcome.estimate.scale
        # statsmodels reports a Gaussian likelihood with the scale profiled out.
        if (
            isinstance(likelihood.family, families.Gaussian)
            and getattr(likelihood.family.link, "power", 0) == 1
        ):
            scale = likelihood.dispersion(params).deviance / survey.wnobs or scale
        state = self.fitted_rows, likelihood.family, likelihood.row_model, params, scale
        extra_job = Job(loglike_and_totals, np.add, state)
        dispersion, sums = self._during(lambda: likelihood.dispersion(params), extra_job)
        llf, *totals = sums.tolist()
        return Statistics(
            survey.nobs, dispersion.deviance, dispersion.pearson, llf, Totals(*totals)
        )

    def _during(self, action: Callable[[], T], extra_job: Job) -> tuple[T, Any]:
        """Run the extra job in the first pass that `action` makes, or else in one of its own."""
        self._extra_job = extra_job
        found = action()
        answers = self._extra_answers
        self._extra_job = None
        self._extra_answers = []
        return found, answers[0] if answers else self.run(extra_job)

    def run(self, job: Job) -> Any:
        """Make one pass, and return the job's answer."""
        jobs = [Job(count_rows, np.add), job]
        if self._extra_job is not None and not self._extra_answers:
            jobs.append(self._extra_job)
        tasks = Pass(jobs, self.factors, self._family, self._missing, np.geterr())
        count, answer, *extra = tasks.compute(self._parts) or (0, None)
        if self._count not in (None, count):
            raise RuntimeError(
                f"The data changed during the fit, from {self._count} rows to {count}. They are "
                "read several times, and must be the same each time: write them to files first."
            )
        if not count:
            raise NoRowsError(
                "There is nothing to fit: the data are empty, or every row has a missing value, "
                "zero weight or zero trials, or is in an absorbed level with no information."
            )
        self._count = count
        self._extra_answers += extra
        return answer


class _FewPasses(GLMLikelihood):
    """Gathers the curvature at every pass, since reading the rows is what takes the time."""

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        narrow = self.source.width <= _WIDEST_FOR_FRESH_CURVATURE
        if kind is Curvature.NONE and narrow and not self.quadratic:
            kind = Curvature.GRAM
        return super().expand(params, kind, observed)


def _reduce(model: ConstrainedGLM, *args: Any) -> Any:
    return model._all_rows().reduce(*args)

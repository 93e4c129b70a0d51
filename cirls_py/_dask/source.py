"""The pass over the data, as one Dask computation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from statsmodels.genmod import families

from .._data.checks import NoRowsError
from .._design.matrix import DenseMatrix
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.glm.likelihood import GLMLikelihood, unit_scores
from .._likelihoods.glm.model import ConstrainedGLM
from .._likelihoods.glm.rows import RowModel
from .._likelihoods.glm.source import Observations
from .._likelihoods.protocol import Curvature, Expansion, Likelihood, UnitScores
from .._procedure import Outcome
from .._results.balance import Totals
from .._utils.typing import Array
from .factors import Factors, coded_design, column_extremes, level_totals
from .partitions import GROUPS

T = TypeVar("T")

# The partial sums that one task adds up, and the passes whose answers are kept.
_FAN_IN, _REMEMBERED_PASSES = 8, 16
# The sample for a start has at most this many rows, and numbers (32 MiB), and one row in so many.
_SAMPLE_ROWS, _SAMPLE_NUMBERS, _LEAST_STRIDE = 100_000, 2**22, 17
# Up to this width, the Gram matrix costs less than the passes that a stale one adds.
_WIDEST_FOR_FRESH_CURVATURE = 300


class Job(NamedTuple):
    """``function(model, *args)`` for the model of each partition, combined in order.

    If it `takes_groups`, the labels of the model's rows' clusters come after the model.
    """

    function: Callable[..., Any]
    combine: Callable[[Any, Any], Any]
    args: tuple = ()
    takes_groups: bool = False


class Survey(NamedTuple):
    """What the first pass learns. `extremes` has each column's least and greatest value."""

    nobs: int
    wnobs: float
    extremes: Array
    response: Any
    level_weights: dict[str, Array]
    sample: list[Observations]


class Statistics(NamedTuple):
    """What the results report that needs the rows."""

    nobs: int
    deviance: float
    pearson_chi2: float
    llf: float
    totals: Totals


class DaskSource:
    """A `Source` whose partitions are read and checked anew at each pass, and never kept."""

    def __init__(
        self, parts: Sequence[Delayed], width: int, factors: Factors, family: Any, missing: str
    ) -> None:
        self.width, self._parts, self._factors, self._missing = width, parts, factors, missing
        # The caller has been warned of an unsafe link, and need not be for every partition.
        self._family = copy.copy(family)
        self._family.safe_links = [object]
        self._answers: dict[tuple, Any] = {}
        self._extra_job: Job | None = None
        self._extra_result: Any = None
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

    def surveyed(self, family: families.Family) -> tuple[Likelihood, Survey]:
        """Make the first pass, which checks every row and gathers the sample."""
        quota = min(_SAMPLE_ROWS, _SAMPLE_NUMBERS // self.width) // len(self._parts)
        extra_job = Job(_survey, _merge_surveys, (max(quota, 1), self._factors))
        likelihood, survey = self._first_pass(family, extra_job)
        designs, *columns = zip(*survey.sample)
        stacked = DenseMatrix(np.concatenate([part.toarray() for part in designs]))
        vectors = (None if x[0] is None else np.concatenate(x) for x in columns)
        self._sample = Observations._make((stacked, *vectors))
        return likelihood, survey._replace(sample=[])

    def _first_pass(self, family: families.Family, survey: Job) -> tuple[Likelihood, Survey]:
        return self._during(lambda: _FewPasses(self, family), survey)

    @staticmethod
    def fitted_rows(model: ConstrainedGLM, row_model: RowModel, params: Array) -> Observations:
        """Return a partition's rows, whose predictor at `params` is the fitted one."""
        return model._all_rows()

    @staticmethod
    def unit_scores(model: ConstrainedGLM, row_model: RowModel, params: Array) -> UnitScores:
        """Return the scores of a partition's rows."""
        return unit_scores(model._all_rows(), row_model, params)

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
        extra_job = Job(_loglike_and_totals, np.add, state)
        dispersion, sums = self._during(lambda: likelihood.dispersion(params), extra_job)
        llf, *totals = sums.tolist()
        return Statistics(
            survey.nobs, dispersion.deviance, dispersion.pearson, llf, Totals(*totals)
        )

    def _during(self, action: Callable[[], T], extra_job: Job) -> tuple[T, Any]:
        """Run the extra job in the first pass that `action` makes, or else in one of its own."""
        self._extra_job = extra_job
        outcome = action()
        if self._extra_job is not None:
            self._extra_job = None
            return outcome, self.run(extra_job)
        result, self._extra_result = self._extra_result, None
        return outcome, result

    def run(self, job: Job) -> Any:
        """Make one pass, and return the job's answer."""
        jobs = [Job(_count, np.add), job, *([self._extra_job] if self._extra_job else [])]
        one = _Pass(jobs, self._factors, self._family, self._missing, np.geterr())
        visit, merge = dask.delayed(one.visit, pure=False), dask.delayed(one.merge, pure=False)
        # A fixed tree makes the sums independent of which worker finishes first.
        level = [visit(part, number) for number, part in enumerate(self._parts)]
        while len(level) > 1:
            level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        # Reading and visiting in one task, a partition never waits in memory or changes worker.
        # The optimiser of arrays fuses such chains, and unlike Delayed's it takes any kind of task.
        key = level[0].key
        fused = Delayed(key, dask.array.optimize(level[0].dask, [key]))
        count, answer, *extra = fused.compute() or (0, None)
        if self._count not in (None, count):
            raise RuntimeError(
                f"The data changed during the fit, from {self._count} rows to {count}. They are "
                "read several times, and must be the same each time: write them to files first."
            )
        if not count:
            raise NoRowsError(
                "There is nothing to fit: the data are empty, or every row has a missing value, "
                "zero weight or zero trials."
            )
        self._count = count
        if extra:
            self._extra_job, self._extra_result = None, extra[0]
        return answer


class _FewPasses(GLMLikelihood):
    """Gathers the curvature at every pass, since reading the rows is what takes the time."""

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        narrow = self.source.width <= _WIDEST_FOR_FRESH_CURVATURE
        if kind is Curvature.NONE and narrow and not self.quadratic:
            kind = Curvature.GRAM
        return super().expand(params, kind, observed)


@dataclass(eq=False)
class _Pass:
    """The tasks of one pass. A partition with no row to fit yields None."""

    jobs: list[Job]
    factors: Factors
    family: Any
    missing: str
    float_errors: Any  # NumPy's setting does not follow a task to its thread

    def visit(self, part: dict[str, Any], number: int) -> list[Any] | None:
        if not len(part["exog"]):
            return None
        try:
            if self.factors:
                part = part | {"exog": coded_design(part["exog"], self.factors, (), self.missing)}
            arguments = {name: values for name, values in part.items() if name != GROUPS}
            model = ConstrainedGLM(family=self.family, missing=self.missing, **arguments)
        except NoRowsError:
            return None
        except ValueError as error:
            raise type(error)(f"In partition {number}: {error}") from None
        # Rounding depends on the layout, which may change when a partition moves between workers.
        if isinstance(model._design, DenseMatrix):
            layout: Any = "C" if isinstance(part["exog"], np.ndarray) else "F"
            aligned = np.require(model._design.toarray(), requirements=(layout, "A"))
            model._design = DenseMatrix(aligned)
        with np.errstate(**self.float_errors):
            return [self._answer(job, model, part) for job in self.jobs]

    def _answer(self, job: Job, model: ConstrainedGLM, part: dict[str, Any]) -> Any:
        if job.takes_groups:
            return job.function(model, model._align_rows(part[GROUPS], GROUPS), *job.args)
        return job.function(model, *job.args)

    def merge(self, *results: list[Any] | None) -> list[Any] | None:
        columns = zip(*(result for result in results if result is not None))
        with np.errstate(**self.float_errors):
            return [reduce(job.combine, column) for job, column in zip(self.jobs, columns)] or None


def _reduce(model: ConstrainedGLM, *args: Any) -> Any:
    return model._all_rows().reduce(*args)


def _count(model: ConstrainedGLM) -> int:
    return int(np.count_nonzero(model.freq_weights))


def _survey(model: ConstrainedGLM, quota: int, factors: Factors) -> Survey:
    rows = model._all_rows()
    count, extremes = len(rows.endog), column_extremes(rows.design, factors)
    stride = max(_LEAST_STRIDE, -(-count // quota))
    # Positions make a copy, where a slice would keep the whole partition alive.
    sample = rows.take(np.arange(0, count, stride))
    # The weights make up for large partitions being thinned more than small ones.
    prior = np.ones(len(sample.endog)) if sample.prior is None else sample.prior
    frequency = model.freq_weights[::stride].copy()
    sample = sample._replace(prior=prior * (count / len(prior)), frequency=frequency)
    exposure = getattr(model, "exposure", None)
    sizes = rows.prior if exposure is None else model.freq_weights * np.exp(exposure)
    totals = level_totals(rows.design, factors, np.ones(count) if sizes is None else sizes)
    return Survey(_count(model), float(model.wnobs), extremes, model.endog_names, totals, [sample])


def _merge_surveys(a: Survey, b: Survey) -> Survey:
    extremes = np.sort(np.concatenate([a.extremes, b.extremes]), axis=0)[[0, -1]]
    totals = {name: own + b.level_weights[name] for name, own in a.level_weights.items()}
    counts = a.nobs + b.nobs, a.wnobs + b.wnobs
    return Survey(*counts, extremes, a.response, totals, a.sample + b.sample)


@np.errstate(all="ignore")
def _loglike_and_totals(
    model: ConstrainedGLM,
    fitted_rows: Callable[[ConstrainedGLM, RowModel, Array], Observations],
    family: Any,
    row_model: RowModel,
    params: Array,
    scale: float,
) -> Array:
    if not isinstance(family, families.Binomial):  # whose trials are this partition's
        model.family = family
    rows = fitted_rows(model, row_model, params)
    mean = model.family.fitted(row_model.predictor(rows, params))
    each = model.family.loglike_obs(model.endog, mean, model.var_weights, scale)
    used = model.freq_weights > 0
    totals = Totals.of(np.where(used, mean, 0.0), model.endog, model.iweights * model.n_trials)
    return np.array([np.where(used, each, 0.0) @ model.freq_weights, *totals])

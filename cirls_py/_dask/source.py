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

from .._data import design
from .._data.checks import NoRowsError
from .._data.matrix import DenseMatrix
from .._fit.family import FamilyDerivatives
from .._fit.likelihood import Curvature, Expansion, Likelihood, valid_predictor
from .._fit.source import Observations
from .._model import ConstrainedGLM
from .._utils.typing import Array

T = TypeVar("T")

_FAN_IN = 8
_REMEMBERED_PASSES = 16
_SAMPLE_ROWS, _SAMPLE_NUMBERS, _LEAST_STRIDE = 100_000, 2**22, 17
# Up to this width, the Gram matrix costs less than the passes that a stale one adds.
_WIDEST_FOR_FRESH_CURVATURE = 300


class Job(NamedTuple):
    """``function(model, *args)`` for the model of each partition, combined in order."""

    function: Callable[..., Any]
    combine: Callable[[Any, Any], Any]
    args: tuple = ()


class Survey(NamedTuple):
    """What the first pass learns. `constants` is NaN for a column that varies."""

    nobs: int
    wnobs: float
    constants: Array
    response: Any
    sample: list[Observations]


class DaskSource:
    """A `Source` whose partitions are read and checked anew at each pass, and never kept."""

    def __init__(self, parts: Sequence[Delayed], width: int, family: Any, missing: str) -> None:
        self.width, self._parts, self._missing = width, parts, missing
        # The caller has been warned of an unsafe link, and need not be for every partition.
        self._family = copy.copy(family)
        self._family.safe_links = [object]
        self._answers: dict[tuple, Any] = {}
        self._errand: Job | None = None
        self._errand_result: Any = None
        self._count: int | None = None

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        # The constrained and the unconstrained fit ask some of the same questions.
        key = function, *(x.tobytes() if isinstance(x, np.ndarray) else x for x in args)
        if key not in self._answers:
            self._answers[key] = self._run(Job(_reduce, combine, (function, combine, *args)))
            if len(self._answers) > _REMEMBERED_PASSES:
                del self._answers[next(iter(self._answers))]
        return copy.deepcopy(self._answers[key])

    def thinned(self, stride: int) -> Observations:
        """Return the sample of the first pass, whose size is bounded whatever the `stride`."""
        return self._sample

    def surveyed(self, derivatives: FamilyDerivatives) -> tuple[Likelihood, Survey]:
        """Make the first pass, which checks every row and gathers the sample."""
        quota = min(_SAMPLE_ROWS, _SAMPLE_NUMBERS // self.width) // len(self._parts)
        errand = Job(_survey, _merge_surveys, (max(quota, 1),))
        likelihood, survey = self._during(lambda: _FewPasses(self, derivatives), errand)
        designs, *columns = zip(*survey.sample)
        stacked = DenseMatrix(np.concatenate([part.toarray() for part in designs]))
        vectors = (None if x[0] is None else np.concatenate(x) for x in columns)
        self._sample = Observations._make((stacked, *vectors))
        return likelihood, survey._replace(sample=[])

    def statistics(
        self, likelihood: Likelihood, params: Array, scale: float
    ) -> tuple[float, float, float]:
        """Return the deviance, Pearson's statistic and the log-likelihood, in one pass."""
        errand = Job(_loglike, np.add, (likelihood.derivatives, likelihood.typical, params, scale))
        dispersion, llf = self._during(lambda: likelihood.dispersion(params), errand)
        return *dispersion, float(llf)

    def _during(self, action: Callable[[], T], errand: Job) -> tuple[T, Any]:
        """Run the errand in the first pass that `action` makes, or else in one of its own."""
        self._errand = errand
        outcome = action()
        if self._errand is not None:
            self._errand = None
            return outcome, self._run(errand)
        result, self._errand_result = self._errand_result, None
        return outcome, result

    def _run(self, job: Job) -> Any:
        jobs = [Job(_count, np.add), job, *([self._errand] if self._errand else [])]
        one = _Pass(jobs, self._family, self._missing, np.geterr())
        visit, merge = dask.delayed(one.visit, pure=False), dask.delayed(one.merge, pure=False)
        # A fixed tree makes the sums independent of which worker finishes first.
        level = [visit(part, number) for number, part in enumerate(self._parts)]
        while len(level) > 1:
            level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        # Reading and visiting in one task, a partition never waits in memory or changes worker.
        # The optimiser of arrays fuses such chains, and unlike Delayed's it takes any kind of task.
        key = level[0].key
        fused = Delayed(key, dask.array.optimize(level[0].dask, [key]))
        count, answer, *errands = fused.compute() or (0, None)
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
        if errands:
            self._errand, self._errand_result = None, errands[0]
        return answer


class _FewPasses(Likelihood):
    """Gathers the curvature at every pass, since reading the rows is what takes the time."""

    def expand(self, params: Array | None, kind: Curvature, observed: bool = False) -> Expansion:
        narrow = self.source.width <= _WIDEST_FOR_FRESH_CURVATURE
        if kind is Curvature.NONE and narrow and not self.derivatives.quadratic:
            kind = Curvature.GRAM
        return super().expand(params, kind, observed)


@dataclass(eq=False)
class _Pass:
    """The tasks of one pass. A partition with no row to fit yields None."""

    jobs: list[Job]
    family: Any
    missing: str
    float_errors: Any  # NumPy's setting does not follow a task to its thread

    def visit(self, part: dict[str, Any], number: int) -> list[Any] | None:
        if not len(part["exog"]):
            return None
        try:
            model = ConstrainedGLM(family=self.family, missing=self.missing, **part)
        except NoRowsError:
            return None
        except ValueError as error:
            raise type(error)(f"In partition {number}: {error}") from None
        # Rounding depends on the layout, which may change when a partition moves between workers.
        by_row = isinstance(part["exog"], np.ndarray)
        model.exog = np.require(model.exog, requirements=("C" if by_row else "F", "A"))
        with np.errstate(**self.float_errors):
            return [job.function(model, *job.args) for job in self.jobs]

    def merge(self, *results: list[Any] | None) -> list[Any] | None:
        columns = zip(*(result for result in results if result is not None))
        with np.errstate(**self.float_errors):
            return [reduce(job.combine, column) for job, column in zip(self.jobs, columns)] or None


def _reduce(model: ConstrainedGLM, *args: Any) -> Any:
    return model._all_rows().reduce(*args)


def _count(model: ConstrainedGLM) -> int:
    return int(np.count_nonzero(model.freq_weights))


def _survey(model: ConstrainedGLM, quota: int) -> Survey:
    rows = model._all_rows()
    count, constants = len(rows.endog), np.full(rows.width, np.nan)
    fixed = design.constant_columns(rows.design, design.column_sums(rows.design))
    constants[list(fixed)] = list(fixed.values())
    stride = max(_LEAST_STRIDE, -(-count // quota))
    # Positions make a copy, where a slice would keep the whole partition alive.
    sample = rows.take(np.arange(0, count, stride))
    # The weights make up for large partitions being thinned more than small ones.
    prior = np.ones(len(sample.endog)) if sample.prior is None else sample.prior
    sample = sample._replace(prior=prior * (count / len(prior)))
    return Survey(_count(model), float(model.wnobs), constants, model.endog_names, [sample])


def _merge_surveys(a: Survey, b: Survey) -> Survey:
    constants = np.where(a.constants == b.constants, a.constants, np.nan)
    return Survey(a.nobs + b.nobs, a.wnobs + b.wnobs, constants, a.response, a.sample + b.sample)


@np.errstate(all="ignore")
def _loglike(
    model: ConstrainedGLM,
    derivatives: FamilyDerivatives,
    typical: float,
    params: Array,
    scale: float,
) -> float:
    mean = model.family.fitted(valid_predictor(model._all_rows(), derivatives, typical, params))
    each = model.family.loglike_obs(model.endog, mean, model.var_weights, scale)
    return float(np.where(model.freq_weights > 0, each, 0.0) @ model.freq_weights)

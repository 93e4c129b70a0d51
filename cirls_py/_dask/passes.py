"""One pass over the partitions, as one Dask computation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from statsmodels.genmod.families import Family

from .._data.checks import NoRowsError
from .._design.matrix import DenseMatrix, runs
from .._likelihoods.glm.model import ConstrainedGLM
from .factors import Factors, coded_design
from .partitions import GROUPS

# The partial answers that one task combines.
_FAN_IN = 8


class Job(NamedTuple):
    """``function(model, *args)`` for the model of each partition, combined in order.

    If it `takes_groups`, the labels of the model's rows' clusters come after the model.
    """

    function: Callable[..., Any]
    combine: Callable[[Any, Any], Any]
    args: tuple = ()
    takes_groups: bool = False


@dataclass(eq=False)
class Pass:
    """The tasks of one pass. A partition with no row to fit yields None."""

    jobs: list[Job]
    factors: Factors
    family: Family
    missing: str
    float_errors: Any  # NumPy's setting does not follow a task to its thread

    def compute(self, parts: Sequence[Delayed]) -> list[Any] | None:
        """Return each job's answer, or None if no partition has a row to fit."""
        visit = dask.delayed(self._visit, pure=False)
        merge = dask.delayed(self._merge, pure=False)
        # A fixed tree makes the sums independent of which worker finishes first.
        level = [visit(part, number) for number, part in enumerate(parts)]
        while len(level) > 1:
            level = [merge(*level[some]) for some in runs(len(level), _FAN_IN)]
        # Reading and visiting in one task, a partition never waits in memory or changes worker.
        # The optimiser of arrays fuses such chains, and unlike Delayed's it takes any kind of task.
        key = level[0].key
        return Delayed(key, dask.array.optimize(level[0].dask, [key])).compute()

    def _visit(self, part: dict[str, Any], number: int) -> list[Any] | None:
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

    def _merge(self, *results: list[Any] | None) -> list[Any] | None:
        columns = zip(*(result for result in results if result is not None))
        with np.errstate(**self.float_errors):
            return [reduce(job.combine, column) for job, column in zip(self.jobs, columns)] or None

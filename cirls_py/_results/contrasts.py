"""Tests and intervals for linear combinations of the coefficients."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._constraints import parse_hypotheses
from .._inference.uncertainty import Uncertainty
from .._utils.typing import Array
from .._validation.labels import Names, aligned_bounds
from .._validation.numbers import as_finite


def read_hypotheses(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of ``R @ params == q`` from any form that statsmodels takes."""
    if isinstance(given, str):
        return parse_hypotheses(names, given)
    if isinstance(given, list | tuple) and given and all(isinstance(text, str) for text in given):
        return parse_hypotheses(names, ", ".join(given))
    if isinstance(given, Mapping):
        keys = [names[int(key)] if isinstance(key, int | np.integer) else key for key in given]
        given = pd.DataFrame(np.eye(len(keys)), columns=keys), list(given.values())
    elif hasattr(given, "constants"):  # patsy's LinearConstraint
        given = given.coefs, given.constants
    is_pair = isinstance(given, tuple) and len(given) == 2
    rows, values = given if is_pair else (given, None)
    values = aligned_bounds(rows, values, None, "q")[0]
    R = np.atleast_2d(as_finite(Names(names).arrange(rows, "r_matrix", zeros=True), "r_matrix"))
    q = as_finite(0.0 if values is None else values, "q").ravel()
    if R.ndim != 2 or R.shape[1] != len(names) or q.size not in (1, len(R)):
        raise ValueError(
            f"r_matrix has shape {R.shape}, with {q.size} values to test; expected "
            f"{len(names)} columns, one for each coefficient, and one value or one for each row."
        )
    return R, np.broadcast_to(q, len(R))


class Contrasts(ContrastResults):
    """The result of `t_test`: p-values and intervals that agree.

    `sd` is simulated, and `statistic` is the p-value's deviate. Each is computed when first used.
    """

    _method: str | None = None

    def __init__(
        self, uncertainty: Uncertainty, rows: Array, values: Array, use_t: bool, method: str | None
    ) -> None:
        self._uncertainty = uncertainty
        self._rows = rows
        self._values = values
        self._use_t = use_t
        self._method = method
        self.effect = rows @ uncertainty.estimate.params
        self.df_denom = uncertainty.df(True)
        self.distribution = "t" if use_t else "norm"
        self.dist = stats.t if use_t else stats.norm
        self.dist_args = (self.df_denom,) if use_t else ()
        self.c_names = [f"c{i}" for i in range(len(rows))]

    @cached_property
    def sd(self) -> Array:
        sd = self._uncertainty.deviations(self._rows)
        return sd[:, None] if len(sd) == 1 else sd  # statsmodels' shapes

    @cached_property
    def statistic(self) -> Array:
        z = self._uncertainty.deviates(self._rows, self._values, self._use_t, self._method)
        return z[:, None] if len(z) == 1 else z

    tvalue = property(lambda self: self.statistic)

    @cached_property
    def pvalue(self) -> Array:
        return np.squeeze(self._uncertainty.reference(self._use_t).pvalue(self.statistic))

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> Array:
        """Return the intervals, by the test's own method unless another is named."""
        return self._uncertainty.intervals(self._rows, alpha, self._use_t, method or self._method)

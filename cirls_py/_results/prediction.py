"""Predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._design.matrix import DenseMatrix, DesignMatrix
from .._inference.settings import checked_alpha
from .._inference.uncertainty import Uncertainty
from .._utils.typing import Array

# Rows are the same if two random combinations of their entries agree to this many bits; equal rows
# can differ in the last few, by the order of summation.
_BITS = 44
_SIDES = {"larger": 1, "l": 1, "smaller": -1, "s": -1, "two-sided": 0, "2-sided": 0, "2s": 0}


@dataclass(eq=False)
class Prediction:
    """The result of `get_prediction`, with the members of statsmodels' own.

    Each prediction is a monotone function of ``rows @ params + shift``. Its interval is that
    function of the linear one's. Rows that repeat are computed once.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
    se, se_mean : ndarray
        By the delta method, from the covariance of the draws.
    linpred : Prediction
        The same on the scale of the link.
    """

    _uncertainty: Uncertainty
    _rows: DesignMatrix
    _shift: Array
    _use_t: bool
    row_labels: Any = None
    link: Any = None
    _columns: tuple[str, ...] = ("predicted", "se", "ci_lower", "ci_upper")
    _limits: tuple[float, float] = (-np.inf, np.inf)
    _linearised: bool = False

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._shift)} rows; see summary_frame()>"

    @cached_property
    def linpred(self) -> Prediction:
        return replace(self, link=None)

    @cached_property
    def predicted(self) -> Array:
        linear = self._rows.matvec(self._uncertainty.estimate.params) + self._shift
        return linear if self.link is None else self.link.inverse(linear)

    @cached_property
    def se(self) -> Array:
        if self.link is None:
            return self._by_distinct_row(lambda rows, _: self._uncertainty.deviations(rows))
        return self.linpred.se * np.abs(self.link.inverse_deriv(self.linpred.predicted))

    predicted_mean = property(lambda self: self.predicted)
    se_mean = property(lambda self: self.se)
    var_pred = var_pred_mean = property(lambda self: self.se**2)
    var_resid = property(lambda self: self._uncertainty.estimate.scale)
    df = property(lambda self: self._uncertainty.df(True))
    dist = property(lambda self: stats.t if self._use_t else stats.norm)
    dist_args = property(lambda self: (self.df,) if self._use_t else ())
    tvalues = property(lambda self: self.t_test()[0] if self.link is None else self._wald(0.0))

    def conf_int(self, method: str | None = None, alpha: float = 0.05, obs: bool = False) -> Array:
        """Return pointwise intervals for the predictions.

        Parameters
        ----------
        method : {"profile", "likelihood", "simulation"}, optional
            By default, and for statsmodels' "endpoint", as in the results' `conf_int`.
        alpha : float
            One minus the level.
        obs : bool
            Intervals for new observations are not available, as in statsmodels' GLM.
        """
        if obs:
            raise NotImplementedError("A GLM gives intervals for the mean, not for observations.")
        if method == "delta":
            if self._uncertainty.near_inequalities:
                raise NotImplementedError(
                    "A symmetric 'delta' interval ignores the inequality constraints; use "
                    "method='profile'."
                )
            reach = self._uncertainty.reference(self._use_t).quantile(checked_alpha(alpha))
            return self.predicted[:, None] + np.outer(self.se, [-reach, reach])
        method = self._method(None if method == "endpoint" else method)
        ends = self._shift[:, None] + self._by_distinct_row(
            lambda rows, _: self._uncertainty.intervals(rows, alpha, self._use_t, method)
        )
        # Adding the shift must not round a limit past the estimate.
        if (method or self._uncertainty.settings.ci_method) != "simulation":
            linear = self.linpred.predicted
            ends = np.column_stack([np.minimum(ends[:, 0], linear), np.maximum(ends[:, 1], linear)])
        if self.link is None:
            return ends
        with np.errstate(divide="ignore", over="ignore"):
            return np.sort(self.link.inverse(np.clip(ends, *self._limits).T).T, axis=1)

    def t_test(
        self, value: Any = 0, alternative: str = "two-sided", method: str | None = None
    ) -> tuple[Array, Array]:
        """Return the deviates and the p-values for ``prediction == value``.

        `alternative` may be "larger" or "smaller". Near several inequalities one tail can take
        the whole of a two-sided test's error, so a one-sided p-value is then not halved.
        """
        if alternative not in _SIDES:
            raise ValueError(
                f"alternative must be 'two-sided', 'larger' or 'smaller', not {alternative!r}."
            )
        uncertainty = self._uncertainty
        plain = method is None and not (uncertainty.has_inequalities or uncertainty.is_widened)
        z = self._wald(value) if plain else self._deviates(value, self._method(method))
        pvalues, side = uncertainty.reference(self._use_t).pvalue(z), _SIDES[alternative]
        if side:
            several = uncertainty.near_inequalities > 1
            tail = np.minimum(pvalues, 0.5) if several else pvalues / 2
            pvalues = np.where(side * z > 0, tail, 1 - tail)
        return z, pvalues

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Return the predictions, their standard errors and their intervals."""
        values = self.predicted, self.se, *self.conf_int(method, alpha).T
        return pd.DataFrame(dict(zip(self._columns, values)), index=self.row_labels)

    def _method(self, method: str | None) -> str | None:
        return self._uncertainty.linear_method() if method is None and self._linearised else method

    def _wald(self, value: Any) -> Array:
        return (self.predicted - value) / np.where(self.se > 0, self.se, np.nan)

    def _deviates(self, value: Any, method: str | None) -> Array:
        value = np.broadcast_to(np.asarray(value, dtype=float), self._shift.shape)
        with np.errstate(all="ignore"):
            linear = value if self.link is None else self.link(value)
        gaps = np.where(np.isnan(linear) & ~np.isnan(value), np.inf, linear - self._shift)
        z = self._by_distinct_row(
            lambda rows, at: self._uncertainty.deviates(rows, gaps[at], self._use_t, method), gaps
        )
        return np.copysign(z, self.predicted - value)

    def _by_distinct_row(
        self, compute: Callable[[DesignMatrix, Array], Array], also: Array | float = 0.0
    ) -> Array:
        """Call `compute` on the distinct complete rows, and their places; the rest get NaN."""
        units = self._uncertainty.approximation().units
        mixtures = np.random.default_rng(0).normal(size=(len(units), 2)) / units[:, None]
        keys = self._rows.matvec(mixtures)
        present = np.flatnonzero(np.isfinite(keys[:, 0] + self._shift))
        mantissa, exponent = np.frexp(keys[present])
        keys = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent)
        columns = [*keys.T, np.broadcast_to(also, self._shift.shape)[present]]
        group = pd.DataFrame(dict(enumerate(columns))).groupby([0, 1, 2], sort=False, dropna=False)
        back = group.ngroup().to_numpy()
        first = present[np.unique(back, return_index=True)[1]]
        values = compute(
            self._rows if len(first) == len(self._shift) else self._rows.take(first), first
        )
        full = np.full((len(self._shift), *values.shape[1:]), np.nan)
        full[present] = values[back]
        return full

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self._rows, np.ndarray):  # format 1
            self._rows = DenseMatrix(self._rows)


@dataclass(eq=False)
class _Tangent:
    """Stands for a link, for a function of each linear predictor taken as straight at `origin`."""

    origin: Array
    value: Array
    slope: Array

    def __call__(self, value: Array) -> Array:
        return self.origin + (value - self.value) / self.slope

    def inverse(self, linear: Array) -> Array:
        return self.value + (linear - self.origin) * self.slope

    def inverse_deriv(self, linear: Array) -> Array:
        return self.slope


def predict_with_uncertainty(
    linear: Prediction, derivatives: Any, which: str | None, weights: Array | None
) -> Prediction:
    """Turn linear predictions into the quantity `which`, averaged if there are `weights`."""
    if which not in (None, "mean", "linear", "var_unscaled"):
        raise ValueError(f"which must be 'mean', 'linear' or 'var_unscaled', not {which!r}.")
    link, variance = derivatives.link, derivatives.family.variance
    if which in (None, "mean") and weights is None:
        columns = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")
        # An identity link's interval may leave the family's range, as it does in statsmodels.
        bends = type(link).__name__.lower() != "identity" and derivatives.domain[0] == 0
        return replace(
            linear,
            link=link,
            _columns=linear._columns if which else columns,
            _limits=derivatives.domain if bends else linear._limits,
        )
    # The rest are not monotone in one linear predictor, and are linearised at the estimate.
    value, slope = linear.predicted, np.ones(len(linear._shift))
    if which != "linear":
        value, slope = link.inverse(value), link.inverse_deriv(value)
    if which == "var_unscaled":
        value, slope = variance(value), slope * variance.deriv(value)
    linear = replace(linear, _linearised=which != "linear")
    if weights is None:
        tangent = _Tangent(linear.predicted, value, slope)
        return linear if which == "linear" else replace(linear, link=tangent)
    row = linear._rows.rmatvec(weights * slope / len(value))
    shift = weights @ value / len(value) - row @ linear._uncertainty.estimate.params
    return replace(linear, _rows=DenseMatrix(row[None]), _shift=shift[None], row_labels=None)

"""Predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inference.intervals.simulation import FAR
from .._utils.typing import Array
from .contrasts import ratio
from .uncertainty import Uncertainty


@dataclass(eq=False)
class Prediction:
    """The result of `get_prediction`, with the members of statsmodels' own.

    Each prediction is a monotone function of ``rows @ params + shift``. Its interval is that
    function of the linear one's, so a band has the shape that every draw has.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
    se, se_mean : ndarray
        By the delta method, from the covariance of the draws.
    linpred : Prediction
        The same on the scale of the link.
    """

    _uncertainty: Uncertainty
    _rows: Array
    _shift: Array
    _use_t: bool
    row_labels: Any = None
    link: Any = None
    _columns: tuple[str, ...] = ("predicted", "se", "ci_lower", "ci_upper")
    _limits: tuple[float, float] = (-np.inf, np.inf)

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._rows)} rows; see summary_frame()>"

    @cached_property
    def linpred(self) -> Prediction:
        return replace(self, link=None)

    @cached_property
    def predicted(self) -> Array:
        linear = self._rows @ self._uncertainty.estimate.params + self._shift
        return linear if self.link is None else self.link.inverse(linear)

    @cached_property
    def se(self) -> Array:
        if self.link is None:
            return self._where_present(
                lambda present: self._uncertainty.deviations(self._rows[present])
            )
        return self.linpred.se * np.abs(self.link.inverse_deriv(self.linpred.predicted))

    predicted_mean = property(lambda self: self.predicted)
    se_mean = property(lambda self: self.se)
    var_pred = var_pred_mean = property(lambda self: self.se**2)
    var_resid = property(lambda self: self._uncertainty.estimate.scale)
    df = property(lambda self: self._uncertainty.df(True))
    tvalues = property(lambda self: ratio(self.predicted, self.se))

    def conf_int(self, method: str | None = None, alpha: float = 0.05, obs: bool = False) -> Array:
        """Return pointwise intervals for the predictions.

        Parameters
        ----------
        method : {"simulation", "profile"}, optional
            By default, and for statsmodels' "endpoint", the fit's `ci_method`.
        alpha : float
            One minus the level.
        obs : bool
            Intervals for new observations are not available, as in statsmodels' GLM.
        """
        if obs:
            raise NotImplementedError("A GLM gives intervals for the mean, not for observations.")
        if method == "delta":
            if self._uncertainty.law().clearance < FAR:
                raise NotImplementedError(
                    "A symmetric 'delta' interval ignores the inequality constraints; use "
                    "method='simulation' or 'profile'."
                )
            linear = self.linpred.conf_int(alpha=alpha) - self.linpred.predicted[:, None]
            return self.predicted[:, None] + linear * ratio(self.se, self.linpred.se)[:, None]
        method = None if method == "endpoint" else method

        def linear_ends(present: Array) -> Array:
            rows, back = np.unique(self._rows[present], axis=0, return_inverse=True)
            ends = self._uncertainty.intervals(rows, alpha, self._use_t, method)
            return ends[back.ravel()] + self._shift[present, None]

        ends = self._where_present(linear_ends)
        if self.link is None:
            return ends
        with np.errstate(divide="ignore", over="ignore"):
            return np.sort(self.link.inverse(np.clip(ends, *self._limits)), axis=1)

    def t_test(self, value: Any = 0, alternative: str = "two-sided") -> tuple[Array, Array]:
        """Return z statistics and profile p-values for ``prediction == value``."""
        if alternative != "two-sided":
            raise NotImplementedError("The profile test is two-sided; use conf_int for a bound.")
        with np.errstate(all="ignore"):
            linear = value if self.link is None else self.link(np.asarray(value, dtype=float))
        gaps = linear - self._shift
        pvalues = self._where_present(
            lambda present: self._uncertainty.pvalues(
                self._rows[present], gaps[present], self._use_t
            )
        )
        return ratio(self.predicted - value, self.se), pvalues

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Return the predictions, their standard errors and their intervals."""
        values = self.predicted, self.se, *self.conf_int(method, alpha).T
        return pd.DataFrame(dict(zip(self._columns, values)), index=self.row_labels)

    def _where_present(self, compute: Callable[[Array], Array]) -> Array:
        present = np.isfinite(self._rows.sum(axis=1) + self._shift)
        values = compute(present)
        full = np.full((len(present), *values.shape[1:]), np.nan)
        full[present] = values
        return full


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
    value, rows = linear.predicted, linear._rows
    if which != "linear":
        value, rows = link.inverse(value), rows * link.inverse_deriv(value)[:, None]
    if which == "var_unscaled":
        value, rows = variance(value), rows * variance.deriv(value)[:, None]
    if weights is not None:
        value, rows = (weights @ value / len(value))[None], (weights @ rows / len(rows))[None]
        linear = replace(linear, row_labels=None)
    return replace(linear, _rows=rows, _shift=value - rows @ linear._uncertainty.estimate.params)

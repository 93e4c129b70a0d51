"""Predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import links

from .._data.prediction import PredictionRows
from .._design.matrix import DenseMatrix, DesignMatrix
from .._inference.functionals import holding
from .._inference.settings import checked_alpha
from .._inference.uncertainty import Uncertainty
from .._likelihoods.glm.derivatives import FamilyDerivatives
from .._utils.typing import Array
from .linearisation import Tangent, widened
from .observations import Noise
from .unseen import unseen_spread

# Rows are the same if two random combinations of their entries agree to this many bits; equal rows
# can differ in the last few, by the order of summation.
_BITS = 44
_SIDES = {"larger": 1, "l": 1, "smaller": -1, "s": -1, "two-sided": 0, "2-sided": 0, "2s": 0}
_MEAN_COLUMNS = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")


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
    link: links.Link | Tangent | None = None
    _columns: tuple[str, ...] = ("predicted", "se", "ci_lower", "ci_upper")
    # The domain of the linear predictor.
    _limits: tuple[float, float] = (-np.inf, np.inf)
    _linearised: bool = False
    # The standard deviation that unseen levels or absorbed effects add to each linear predictor.
    _spread: Array | None = None
    _noise: Noise | None = None

    @classmethod
    def at(
        cls,
        rows: PredictionRows,
        uncertainty: Uncertainty,
        use_t: bool,
        link: links.Link | None = None,
    ) -> Prediction:
        """Predict at these rows. Coefficients beyond their columns take no part."""
        design = rows.design
        further = len(uncertainty.estimate.params) - design.shape[1]
        if further:
            design = DenseMatrix(np.pad(design.toarray(), ((0, 0), (0, further))))
        spread = unseen_spread(rows, uncertainty) if rows.unseen else None
        return cls(uncertainty, design, rows.offset, use_t, rows.labels, link, _spread=spread)

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._shift)} rows; see summary_frame()>"

    @cached_property
    def linpred(self) -> Prediction:
        return replace(self, link=None, _noise=None)

    @cached_property
    def predicted(self) -> Array:
        linear = self._rows.matvec(self._uncertainty.estimate.params) + self._shift
        return linear if self.link is None else self.link.inverse(linear)

    @cached_property
    def se(self) -> Array:
        if self.link is not None:
            with np.errstate(invalid="ignore"):  # an infinite predictor has no standard error
                return self.linpred.se * np.abs(self.link.inverse_deriv(self.linpred.predicted))
        se = self._by_distinct_row(lambda rows, _: self._uncertainty.deviations(rows))
        return se if self._spread is None else np.hypot(se, self._spread)

    # statsmodels' further names
    predicted_mean = property(lambda self: self.predicted)
    se_mean = property(lambda self: self.se)
    var_pred = property(lambda self: self.se**2)
    var_pred_mean = var_pred
    var_resid = property(lambda self: self._uncertainty.estimate.scale)
    df = property(lambda self: self._uncertainty.df(True))
    dist = property(lambda self: stats.t if self._use_t else stats.norm)
    dist_args = property(lambda self: (self.df,) if self._use_t else ())
    tvalues = property(lambda self: self.t_test()[0] if self.link is None else self._wald(0.0))

    def conf_int(
        self,
        method: str | None = None,
        alpha: float = 0.05,
        obs: bool = False,
        *,
        weights: Any = None,
    ) -> Array:
        """Return pointwise intervals for the predictions, or for new observations.

        Parameters
        ----------
        method : {"profile", "likelihood", "simulation"}, optional
            By default, and for statsmodels' "endpoint", as in the results' `conf_int`.
        alpha : float
            One minus the level.
        obs : bool
            Give intervals for a new observation at each row, in the units of the mean.
        weights : float or array_like, optional
            With `obs`, each observation's `var_weights` or trials. The model's own rows have
            theirs by default.
        """
        alpha = checked_alpha(alpha)
        if obs:
            return self._observation_limits(method, alpha, weights)
        if weights is not None:
            raise TypeError("weights are those of new observations, and need obs=True.")
        if method == "delta":
            return self._symmetric_limits(alpha)
        limits = self._linear_limits(method, alpha)
        if self.link is None:
            return limits
        with np.errstate(divide="ignore", over="ignore"):
            return np.sort(self.link.inverse(np.clip(limits, *self._limits).T).T, axis=1)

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
        if method is None and not (uncertainty.has_inequalities or uncertainty.is_widened):
            deviates = self._wald(value)
        else:
            deviates = self._deviates(value, self._method(method))
        pvalues = uncertainty.reference(self._use_t).pvalue(deviates)
        side = _SIDES[alternative]
        if side:
            tail = np.minimum(pvalues, 0.5) if uncertainty.near_inequalities > 1 else pvalues / 2
            pvalues = np.where(side * deviates > 0, tail, 1 - tail)
        return deviates, pvalues

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Return the predictions, their standard errors and their intervals."""
        values = self.predicted, self.se, *self.conf_int(method, alpha).T
        return pd.DataFrame(dict(zip(self._columns, values)), index=self.row_labels)

    def _method(self, method: str | None) -> str | None:
        return self._uncertainty.linear_method() if method is None and self._linearised else method

    def _linear_limits(self, method: str | None, alpha: float) -> Array:
        uncertainty = self._uncertainty
        method = self._method(None if method == "endpoint" else method)
        limits = self._shift[:, None] + self._by_distinct_row(
            lambda rows, _: uncertainty.intervals(rows, alpha, self._use_t, method)
        )
        linear = self.linpred.predicted
        if (method or uncertainty.settings.ci_method) != "simulation":
            limits = holding(limits, linear)  # adding the shift must not round a limit past it
        if self._spread is None:
            return limits
        deviate = uncertainty.reference(self._use_t).quantile(alpha)
        return widened(limits, linear, deviate * self._spread)

    def _symmetric_limits(self, alpha: float) -> Array:
        if self._uncertainty.near_inequalities:
            raise NotImplementedError(
                "A symmetric 'delta' interval ignores the inequality constraints; use "
                "method='profile'."
            )
        deviate = self._uncertainty.reference(self._use_t).quantile(alpha)
        return self.predicted[:, None] + np.outer(self.se, [-deviate, deviate])

    def _observation_limits(self, method: str | None, alpha: float, weights: Any) -> Array:
        if self._noise is None:
            raise NotImplementedError(
                "obs=True needs a GLM's prediction of each row's mean: not of an average, of the "
                "linear predictor or of the variance."
            )
        limits = self.conf_int(method, alpha)
        no_exposure = self._shift == -np.inf
        if self._spread is not None:
            no_exposure &= ~np.isnan(self._spread)
        limits[no_exposure] = 0.0
        return self._noise.intervals(self.predicted, limits, alpha, self._use_t, weights)

    def _wald(self, value: Any) -> Array:
        return (self.predicted - value) / np.where(self.se > 0, self.se, np.nan)

    def _deviates(self, value: Any, method: str | None) -> Array:
        value = np.broadcast_to(np.asarray(value, dtype=float), self._shift.shape)
        with np.errstate(all="ignore"):
            linear = value if self.link is None else self.link(value)
        is_impossible = np.isnan(linear) & ~np.isnan(value)
        tested = np.where(is_impossible, np.inf, linear - self._shift)
        deviates = self._by_distinct_row(
            lambda rows, at: self._uncertainty.deviates(rows, tested[at], self._use_t, method),
            also=tested,
        )
        if self._spread is not None:
            # Independent errors add their variances, and so the reciprocals of squared deviates.
            with np.errstate(all="ignore"):
                further = self._spread / (self.linpred.predicted - linear)
                deviates = np.where(self._spread > 0, 1 / np.hypot(1 / deviates, further), deviates)
        return np.copysign(deviates, self.predicted - value)

    def _by_distinct_row(
        self, compute: Callable[[DesignMatrix, Array], Array], also: Array | float = 0.0
    ) -> Array:
        """Call `compute` on the distinct complete rows, and their places; the rest get NaN.

        Rows that differ in `also` are distinct too.
        """
        units = self._uncertainty.column_lengths
        probes = np.random.default_rng(0).normal(size=(len(units), 2)) / units[:, None]
        keys = self._rows.matvec(probes)
        complete = np.flatnonzero(np.isfinite(keys[:, 0] + self._shift))
        mantissa, exponent = np.frexp(keys[complete])
        table = pd.DataFrame(np.ldexp(np.round(mantissa * 2.0**_BITS), exponent))
        table["also"] = np.broadcast_to(also, self._shift.shape)[complete]
        groups = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
        first = complete[np.unique(groups, return_index=True)[1]]
        distinct = self._rows if len(first) == len(self._shift) else self._rows.take(first)
        values = compute(distinct, first)
        found = np.full((len(self._shift), *values.shape[1:]), np.nan)
        found[complete] = values[groups]
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self._rows, np.ndarray):  # format 1
            self._rows = DenseMatrix(self._rows)


def require_known_quantity(which: object) -> None:
    if which not in ("mean", "linear", "var_unscaled"):
        raise ValueError(f"which must be 'mean', 'linear' or 'var_unscaled', not {which!r}.")


def predicted_means(
    linear: Prediction, derivatives: FamilyDerivatives, noise: Noise, which: str | None
) -> Prediction:
    """Return each row's mean, under statsmodels' headings for this `which`."""
    means = replace(linear, link=derivatives.link, _noise=noise)
    # An identity link's interval may leave the family's range, as it does in statsmodels.
    if derivatives.domain[0] == 0 and not isinstance(derivatives.link, links.Identity):
        means._limits = derivatives.domain
    if which is None:
        means._columns = _MEAN_COLUMNS
    return means


def linearised(
    linear: Prediction, derivatives: FamilyDerivatives, which: str, weights: Array | None
) -> Prediction:
    """Return the quantity `which` by its tangent, averaged over the rows if there are `weights`."""
    origin = linear.predicted
    tangent = Tangent(origin, origin, np.ones(len(origin)))
    if which != "linear":
        link = derivatives.link
        tangent = Tangent(origin, link.inverse(origin), link.inverse_deriv(origin))
        linear = replace(linear, _linearised=True)
    if which == "var_unscaled":
        variance = derivatives.family.variance
        mean = tangent.value
        tangent = Tangent(origin, variance(mean), tangent.slope * variance.deriv(mean))
    if weights is None:
        return linear if which == "linear" else replace(linear, link=tangent)

    shares = weights / len(origin)
    average = tangent.total(linear._rows, shares)
    spread = linear._spread
    if spread is not None:  # as if all the unseen levels were one, which is the widest case
        spread = np.array([np.abs(shares * tangent.slope) @ spread])
    return replace(
        linear,
        _rows=DenseMatrix(average.gradients),
        _shift=average.intercepts(linear._uncertainty.estimate.params),
        _spread=spread,
        row_labels=None,
    )

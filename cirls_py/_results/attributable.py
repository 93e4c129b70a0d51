"""How much of the response is due to a variable's differing from a reference value.

Under a log link this is the backward attributable number of Gasparrini and Leone (2014). Under
any other it is the fitted total less that at the reference.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._bases.piecewise import cancelled
from .._constraints.items import as_range
from .._data.groups import Labels
from .._design.matrix import DesignMatrix
from .._inference.functionals import holding
from .._inference.uncertainty import Uncertainty
from .._likelihoods.glm.derivatives import FamilyDerivatives
from .._terms.effects import Effect
from .._terms.levels import Levels
from .._terms.margins import Points, Range
from .._utils.limits import require_fits
from .._utils.typing import Array
from .counterfactual import Change
from .fitted_rows import FittedRows, group_index, group_totals
from .linearisation import Linearisation, keeping_signs, sign_ranges, widened


class PredictorSums(NamedTuple):
    """Weighted sums of the linear predictors, one for each group.

    `errors` are their standard errors at given coefficients, which absorbed effects cause.
    """

    gradients: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Attribution:
    """A fit's rows with their `design`, and what gives intervals at the level `alpha`."""

    rows: FittedRows
    design: DesignMatrix
    predictor_sums: Callable[[FittedRows, Array, Labels], PredictorSums]
    derivatives: FamilyDerivatives
    uncertainty: Uncertainty
    use_t: bool
    alpha: float

    def table(self, effect: Effect, ref: Any, on: Any, by: Any) -> pd.DataFrame:
        """Return the number and its share of the observed total, overall or for each group."""
        on = as_range(on)
        origin = _origin(effect, ref, on)
        if by is None:
            label = f"{effect.name} against {origin.texts[0] if origin else 0}"
            groups = Labels(np.zeros(len(self.rows.response), dtype=np.intp), pd.Index([label]))
        else:
            groups = self.rows.groups(by)
        remedy = "Give by= fewer values."
        require_fits(len(groups.levels), self.design.shape[1], "This table", remedy)

        change = Change.of(effect, self.design, origin, on)
        if isinstance(self.derivatives.link, links.Log):
            numbers = self._of_observed(change, groups)
        else:
            numbers = self._of_fitted(change, groups)
        totals = group_totals(groups, self.rows.prior * self.rows.response)
        fractions = numbers / np.where(totals == 0, np.nan, totals)[:, None]
        fractions[:, 1:].sort(axis=1)  # a total may be negative
        columns = [
            kind + end for kind in ("number", "fraction") for end in ("", "_lower", "_upper")
        ]
        return pd.DataFrame(np.hstack([numbers, fractions]) + 0.0, group_index(groups), columns)

    def _of_observed(self, change: Change, groups: Labels) -> Array:
        """Return each group's ``sum(y * (1 - exp(-effect)))`` and its limits.

        What is linearised is the log of the exposed rows' total over what would remain of it.
        That is the effect itself if they all share one, and it keeps the fraction below 1.
        """
        exposed = change.changed_rows(self.uncertainty.column_lengths)
        observed = np.where(exposed, self.rows.prior * self.rows.response, 0.0)
        effects = np.where(exposed, change.effects(self._params), 0.0)
        remaining = observed * np.exp(-effects)
        totals = group_totals(groups, observed)
        number = group_totals(groups, -observed * np.expm1(-effects))

        remains = np.where(totals == 0, 1.0, group_totals(groups, remaining))
        gradients = change.group_sums(remaining, groups.codes, len(totals)) / remains[:, None]
        with np.errstate(invalid="ignore"):  # responses of both signs may leave no ratio
            log_ratio = Linearisation(np.log1p(number / remains), gradients)
        limits = log_ratio.through_zero(self._limits(log_ratio), self._params, change.columns)
        limits = np.sort(-totals[:, None] * np.expm1(-limits), axis=1)
        return np.column_stack([number, holding(limits, number)])

    def _of_fitted(self, change: Change, groups: Labels) -> Array:
        """Return each group's fitted total less that at the reference, and its limits."""
        link = self.derivatives.link
        count = len(groups.levels)
        exposed = change.changed_rows(self.uncertainty.column_lengths)
        prior = np.where(exposed, self.rows.prior, 0.0)
        fitted = self.rows.predictor
        counterfactual = fitted - change.effects(self._params)
        self._require_means(counterfactual)
        number = group_totals(groups, prior * (link.inverse(fitted) - link.inverse(counterfactual)))

        slopes = prior * link.inverse_deriv(counterfactual)
        direct = change.group_sums(slopes, groups.codes, count)
        # Unless the link is straight, the number also depends on where each row stands on it.
        bend = prior * link.inverse_deriv(fitted) - slopes
        if not bend.any():
            limits = self._limits(Linearisation(number, direct))
        else:
            indirect = self.predictor_sums(self.rows, bend, groups)
            limits = self._limits(Linearisation(number, direct + indirect.gradients))
            quantile = self.uncertainty.reference(self.use_t).quantile(self.alpha)
            limits = widened(limits, number, quantile * indirect.errors)
            limits = self._with_zero_judged_by(direct, number, limits)
        return np.column_stack([number, holding(limits, number)])

    def _with_zero_judged_by(self, direct: Array, number: Array, limits: Array) -> Array:
        """Let the effects' own weighted sum decide on a number of zero, and on its sign.

        With no effect the number is zero whatever the other coefficients, unlike its tangent.
        """
        own = self._limits(Linearisation(direct @ self._params, direct))
        accepts_zero = (own[:, 0] <= 0) & (own[:, 1] >= 0)
        return keeping_signs(limits, number, sign_ranges(self.uncertainty, direct), accepts_zero)

    def _limits(self, quantity: Linearisation) -> Array:
        """Return the tangents' limits, which are zero for a group with no exposed row."""
        limits = np.zeros((len(quantity.values), 2))
        moves = quantity.gradients.any(axis=1)
        if moves.any():
            moving = Linearisation(quantity.values[moves], quantity.gradients[moves])
            method = self.uncertainty.linear_method()
            limits[moves] = moving.intervals(self.uncertainty, self.alpha, self.use_t, method)
        return cancelled(limits, np.abs(limits).max(axis=1, keepdims=True))

    def _require_means(self, predictors: Array) -> None:
        low, high = self.derivatives.domain
        link = self.derivatives.link
        outside = np.count_nonzero((predictors < low) | (predictors > high))
        if outside and not isinstance(link, links.Identity):
            raise ValueError(
                f"At the reference, {outside:,} rows would leave the domain of the "
                f"{type(link).__name__} link, and so have no mean. Choose a ref nearer to the data."
            )

    @property
    def _params(self) -> Array:
        return self.uncertainty.estimate.params


def _origin(effect: Effect, ref: Any, on: Range) -> Points | None:
    """Return the reference, or None for a block, whose columns are all set to zero."""
    margin = effect.margin
    if not (isinstance(margin, Levels) and margin.factor is None):
        return margin.reference() if ref is None else effect.reference(ref)[0]
    if on is not None or not (ref is None or np.array_equal(ref, 0)):
        raise ValueError(
            f"{effect.name} is a block of columns, which is compared with zero in all of them. "
            "Leave out ref and on, or name a variable."
        )
    return None

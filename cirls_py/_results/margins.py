"""Marginal effects under inequalities: statsmodels' effects, linearised at the estimate."""

from typing import Any

import numpy as np
from statsmodels.discrete import discrete_margins

from .._inference.intervals.reference import Reference
from .._inference.truncated_normal import FAR
from .._utils.typing import Array

# The step of a central difference, on the scale of the link: near the cube root of the rounding.
_STEP = 1e-5


class Margins(discrete_margins.DiscreteMargins):
    """The result of `get_margeff`, with intervals and p-values that respect the constraints."""

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, *args: Any, **kwds: Any
    ) -> None:
        """Compute the effects and their derivatives by the coefficients."""
        super().get_margeff(at, method, atexog, *args, **kwds)
        if at.lower() == "all":
            return
        model, params = self.results.model, self.results.params
        exog = model.exog.copy()
        size, varies = np.abs(exog).max(axis=0), exog.var(axis=0) != 0
        exog = discrete_margins._get_margeff_exog(exog, at.lower(), atexog, varies)

        def effects(move: Array) -> Array:
            kinds = method.lower(), self.dummy_idx, self.count_idx
            return model._derivative_exog(params + move, exog, *kinds).mean(axis=0)[varies]

        predictor = np.abs(model.exog @ params).mean() if model._derivatives.limited else 1.0
        steps = _STEP * predictor / np.where(size > 0, size, 1.0)
        slopes = [effects(move) - effects(-move) for move in np.diag(steps)]
        self._rows, self._own = np.transpose(slopes) / (2 * steps), np.eye(len(params))[varies]
        self._shift = self.margeff - self._rows @ params
        # An effect is its coefficient times a factor, which a tangent forgets. Where zero ends the
        # coefficient's range it ends the effect's, and the coefficient's own test judges it.
        uncertainty, coefficients = self.results._uncertainty, params[varies]
        self._method, slope = uncertainty.linear_method(), (self._rows * self._own).sum(axis=1)
        moved = np.abs(coefficients) > steps[varies]
        signed = self._own * np.sign(np.where(moved, self.margeff * coefficients, slope))[:, None]
        ended = np.array(
            [[uncertainty.is_never_positive(s * row) for s in (-1, 1)] for row in signed]
        )
        self._range = np.where(ended, 0.0, [-np.inf, np.inf])
        z = np.abs(self._deviates(self._own, np.zeros(len(signed))))
        self._at_zero = np.where(ended.any(axis=1) & (z < FAR), z, np.inf)

    @property
    def tvalues(self) -> Array:
        """The signed normal deviates of `pvalues`."""
        discrete_margins._check_at_is_all(self.margeff_options)
        return np.clip(self._deviates(self._rows, -self._shift), -self._at_zero, self._at_zero)

    @property
    def pvalues(self) -> Array:
        """The test that each effect is zero."""
        return Reference().pvalue(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the effects' intervals, by "profile" unless the fit named another method."""
        discrete_margins._check_at_is_all(self.margeff_options)
        uncertainty, method = self.results._uncertainty, self._method
        ends = uncertainty.intervals(self._rows, alpha, False, method) + self._shift[:, None]
        if method == "simulation":
            return ends
        ends = np.clip(ends, self._range[:, :1], self._range[:, 1:])
        zero = np.where(Reference().pvalue(self._at_zero) > alpha, 0.0, self.margeff)
        inside = np.column_stack([ends, self.margeff, zero])
        return np.column_stack([inside.min(axis=1), inside.max(axis=1)])

    def _deviates(self, rows: Array, values: Array) -> Array:
        return self.results._uncertainty.deviates(rows, values, False, self._method)

"""`marginal_effect`: a variable's average effect on the mean, through all its terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link

from .._bases.piecewise import minus
from .._design.matrix import DesignMatrix, runs
from .._inference.settings import checked_alpha
from .._inference.uncertainty import Uncertainty
from .._likelihoods.glm.links import second_derivative
from .._terms.curves import Continuous, Curve
from .._terms.effects import Effect
from .._terms.finding import as_target, by_levels, find_effect, warn_of_lags_left_out
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._utils.errors import warn
from .._utils.typing import Array
from .counterfactual import Change
from .linearisation import (
    DIFFERENCE_STEP,
    Linearisation,
    central_difference,
    keeping_signs,
    sign_ranges,
    widened,
)

_NUMBERS_AT_ONCE = 2**15
_FEWEST_ROWS_AT_ONCE = 128
# A column has jumped if one step changes it by this share of its range.
_JUMP = 1e-2


class AverageEffects(NamedTuple):
    """Average effects on a mean, with an entry or a row for each.

    Attributes
    ----------
    direct : ndarray
        The part of the gradient that is due to the variable's own columns. Its product with the
        coefficients is zero with the effect, and has its sign.
    by_constant : ndarray
        The derivative by a constant that is added to every linear predictor.
    spread : ndarray
        Any standard deviation that is not due to the coefficients.
    """

    values: Array
    gradients: Array
    direct: Array
    by_constant: Array
    spread: Array

    @classmethod
    def stack(cls, parts: list[AverageEffects]) -> AverageEffects:
        return cls._make(np.concatenate(field) for field in zip(*parts))

    def table(
        self,
        index: pd.Index,
        uncertainty: Uncertainty,
        alpha: float,
        use_t: bool,
        signed: Array | None = None,
    ) -> pd.DataFrame:
        """Tabulate the effects. Those not marked as `signed` need not have the sign of `direct`."""
        alpha = checked_alpha(alpha)
        method = uncertainty.linear_method()
        se = np.hypot(uncertainty.deviations(self.gradients), self.spread)
        tangents = Linearisation(self.values, self.gradients)
        limits = tangents.intervals(uncertainty, alpha, use_t, method)
        reference = uncertainty.reference(use_t)
        limits = widened(limits, self.values, reference.quantile(alpha) * self.spread)
        if uncertainty.has_inequalities and method != "simulation":
            ranges = sign_ranges(uncertainty, self.direct)
            deviates = uncertainty.deviates(self.direct, np.zeros(len(se)), use_t, method)
            accepts_zero = (ranges == 0).any(axis=1) & (reference.pvalue(deviates) > alpha)
            if signed is not None:
                ranges[~signed] = [-np.inf, np.inf]
            limits = keeping_signs(limits, self.values, ranges, accepts_zero)
        columns = {"effect": self.values, "se": se, "lower": limits[:, 0], "upper": limits[:, 1]}
        return pd.DataFrame(columns, index) + 0.0


def on_probabilities(above: list[AverageEffects]) -> AverageEffects:
    """Return the effects on the chance of each ordered outcome, the outcome running fastest.

    `above` has those on ``F(predictor - threshold)`` for each threshold, whose coefficients follow
    those of the design.
    """
    count = len(above)
    # An outcome's chance is that of passing the threshold below it, less that of the one above.
    differences = np.eye(count + 1, count, -1) - np.eye(count + 1, count)
    values, gradients, direct, by_constant, _ = (np.stack(field, axis=1) for field in zip(*above))
    by_thresholds = -by_constant[:, None, :] * differences
    gradients = np.concatenate([differences @ gradients, by_thresholds], axis=2)
    direct = np.concatenate([differences @ direct, np.zeros_like(by_thresholds)], axis=2)
    values = (values @ differences.T).ravel()
    zeros = np.zeros(len(values))
    shape = len(values), -1
    return AverageEffects(values, gradients.reshape(shape), direct.reshape(shape), zeros, zeros)


def marginal_variable(terms: ModelTerms, name: Any) -> Effect:
    """Return the effect of a factor, of a grouping by its groups, or of a number."""
    effect = by_levels(find_effect(terms, as_target(name, "marginal_effect")))
    warn_of_lags_left_out([effect])
    margin = effect.margin
    if isinstance(margin, Levels) and margin.factor is None:
        raise ValueError(
            f"{effect.name} is a block of columns, which has neither a slope nor levels. Name one "
            "variable, or use attributable()."
        )
    if isinstance(margin, Continuous) and _has_jumps(effect, margin):
        if isinstance(effect, LaggedEffect) or (
            isinstance(margin, Curve) and not margin.pieces.degree
        ):
            raise ValueError(
                f"The effect of {effect.name} moves in steps, so it has no slope. Use effect(), or "
                "make the steps a factor, whose levels marginal_effect compares."
            )
        warn(f"The effect of {effect.name} has jumps, which its average slope leaves out.")
    return effect


def effects_index(effect: Effect) -> pd.Index:
    """Return a factor's levels, or a number's name."""
    margin = effect.margin
    return margin.points().index if isinstance(margin, Levels) else pd.Index([effect.name])


class Projection(NamedTuple):
    """The part of a weighted sum of the linear predictors that absorbed effects take up.

    The effects follow the coefficients, and so cancel this much of the sum's `gradient`. For given
    coefficients, they give the sum the standard deviation `spread`.
    """

    gradient: Array
    spread: float


@dataclass(frozen=True, eq=False)
class Averager:
    """The rows over which effects are averaged, each with its share of the `weights`.

    Attributes
    ----------
    params : ndarray
        The coefficients of the `design`'s columns.
    predictor : ndarray
        The linear predictors, with any offset.
    through_absorbed : callable or None
        Says how a weighted sum of the predictors depends on any absorbed effects in them.
    """

    design: DesignMatrix
    params: Array
    predictor: Array
    weights: Array
    link: Link
    through_absorbed: Callable[[Array], Projection] | None = None

    def effects(self, effect: Effect) -> AverageEffects:
        if isinstance(effect.margin, Levels):
            return self._differences(effect, effect.margin)
        assert isinstance(effect.margin, Continuous)
        return self._slope(effect, effect.margin)

    def _slope(self, effect: Effect, margin: Continuous) -> AverageEffects:
        """Average ``m'(predictor) * (D @ params)``, where D is the design's derivative."""
        own_slopes = _own_slopes(effect, margin)
        others = [factor for factor in effect.layout.parts if factor not in effect.own]
        columns = np.array(effect.columns)
        mean_slopes = self.link.inverse_deriv(self.predictor)
        predictor_slopes = np.empty(len(self.weights))
        direct = np.zeros(len(self.params))
        size = max(_NUMBERS_AT_ONCE // len(columns), _FEWEST_ROWS_AT_ONCE)
        for rows in runs(len(self.weights), size):
            derivative = own_slopes(rows) * effect.scales
            for factor in others:
                derivative *= effect.layout.fill(factor, factor.values[rows])
            predictor_slopes[rows] = derivative @ self.params[columns]
            direct[columns] += (self.weights[rows] * mean_slopes[rows]) @ derivative
        if not np.isfinite(direct).all():
            raise ValueError(
                f"The slope in {effect.name} is infinite at some of its values, as that of a root "
                "is at zero, so it has no average. Use effect() for the change between two values."
            )
        curvature = second_derivative(self.link, self.predictor, mean_slopes)
        by_predictor = self.weights * curvature * predictor_slopes
        gradient = direct + self.design.rmatvec(by_predictor)
        return self._effect(float(direct @ self.params), direct, gradient, by_predictor)

    def _differences(self, effect: Effect, margin: Levels) -> AverageEffects:
        """Average each row's mean at each level, less its mean at the reference."""
        to_reference = Change.of(effect, self.design, margin.reference(), None)
        at_reference = self.predictor - to_reference.effects(self.params)
        less_reference = replace(to_reference, design=None)
        reference_means = self._means(at_reference, effect)
        reference_slopes = self.link.inverse_deriv(at_reference)
        points = margin.points()
        together = np.zeros(len(self.weights), dtype=np.intp)
        found = []
        for values in minus(margin.reference().values, points.values):
            # Without the design's own columns, this is the level's row less the reference's.
            origin = points._replace(values=values[None])
            step = replace(Change.of(effect, self.design, origin, None), design=None)
            at_level = at_reference + step.effects(self.params)
            value = self.weights @ (self._means(at_level, effect) - reference_means)
            slopes = self.link.inverse_deriv(at_level)
            direct = step.group_sums(self.weights * slopes, together, 1)[0]
            by_predictor = self.weights * (slopes - reference_slopes)
            # The product with the design in which every row is at the reference.
            indirect = self.design.rmatvec(by_predictor)
            indirect[to_reference.columns] = 0.0
            indirect -= less_reference.group_sums(by_predictor, together, 1)[0]
            found.append(self._effect(value, direct, direct + indirect, by_predictor))
        return AverageEffects.stack(found)

    def _effect(
        self, value: float, direct: Array, gradient: Array, by_predictor: Array
    ) -> AverageEffects:
        """Gather one effect, given its derivative by each row's linear predictor."""
        spread = 0.0
        if self.through_absorbed is not None and by_predictor.any():
            cancelled, spread = self.through_absorbed(by_predictor)
            gradient = gradient - cancelled
        fields = value, gradient, direct, by_predictor.sum(), spread
        return AverageEffects._make(np.array([field]) for field in fields)

    def _means(self, predictor: Array, effect: Effect) -> Array:
        with np.errstate(all="ignore"):
            means = self.link.inverse(predictor)
        # A link that has a pole folds the predictors beyond it back onto means of the wrong sign.
        slopes = self.link.inverse_deriv(predictor) * self.link.inverse_deriv(self.predictor)
        if not np.isfinite(means).all() or (slopes < 0).any():
            raise ValueError(
                f"At some level of {effect.name}, rows would leave the domain of the "
                f"{type(self.link).__name__} link, and so have no mean. Use effect()."
            )
        return means


def _has_jumps(effect: Effect, margin: Continuous) -> bool:
    if isinstance(margin, Curve):
        low, high = sorted(margin.axis.ends)
        return bool(margin.pieces.jumps(low, high, at_ends=True).C.any())
    return any(factor.levels is not None for factor in effect.own)


def _steps(x: Array, margin: Continuous) -> Array:
    """Return steps that are small beside the range and, for a logarithm's sake, beside x."""
    span = margin.axis.high - margin.axis.low
    return DIFFERENCE_STEP * np.where(x == 0, span, np.minimum(np.abs(x), span))


def _own_slopes(effect: Effect, margin: Continuous) -> Callable[[slice], Array]:
    """Return, for some rows, the derivative of the variable's own part of each column."""
    if isinstance(effect, LaggedEffect):
        return _history_slopes(effect, margin)
    x = margin.variable.x
    if isinstance(margin, Curve):
        return lambda rows: _curve_slopes(margin, x[rows])
    return lambda rows: _observed_slopes(margin, x[rows])


@np.errstate(all="ignore")
def _curve_slopes(curve: Curve, x: Array) -> Array:
    slopes = curve.pieces.derivative()(curve.axis.forward(x))
    if curve.axis.is_identity:
        return slopes
    return slopes * central_difference(curve.axis.forward, x, _steps(x, curve))[:, None]


@np.errstate(all="ignore")
def _observed_slopes(margin: Continuous, x: Array) -> Array:
    """Take central differences, or one side's beside a jump or an end of the range."""
    steps = _steps(x, margin)
    above = np.minimum(x + steps, margin.axis.high)
    below = np.maximum(x - steps, margin.axis.low)
    here = margin.at(x)
    rise = margin.at(above) - here
    fall = here - margin.at(below)
    largest = _JUMP * np.ptp(margin.at(margin.grid()), axis=0)
    uses_above = (np.abs(rise) <= largest).all(axis=1, keepdims=True)
    uses_below = (np.abs(fall) <= largest).all(axis=1, keepdims=True)
    change = np.where(uses_above, rise, 0.0) + np.where(uses_below, fall, 0.0)
    length = np.where(uses_above, (above - x)[:, None], 0.0)
    length += np.where(uses_below, (x - below)[:, None], 0.0)
    return np.where(length > 0, change / length, 0.0)


def _history_slopes(effect: LaggedEffect, margin: Continuous) -> Callable[[slice], Array]:
    """Return the derivative of a cross-basis by a change in the exposure at every lag."""
    step = DIFFERENCE_STEP * (margin.axis.high - margin.axis.low)
    slopes = central_difference(effect.cross_basis, effect.given_exposures(), np.array(step))
    return lambda rows: effect.layout.fill(effect.own[0], slopes[rows])

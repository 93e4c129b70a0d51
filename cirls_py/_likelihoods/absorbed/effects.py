"""The absorbed effects that maximise the likelihood for given coefficients, by Newton's method."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ..._utils.typing import Array
from ..glm.derivatives import PoissonLog, RowTerms, total
from ..glm.rows import LEAST_OBSERVED_SHARE, RowModel
from ..glm.source import Observations
from ..within import set_maxima
from .equations import STEP_RESIDUAL, NormalEquations
from .factors import Factors

_MOST_STEPS = 200
_MOST_HALVINGS = 40
# Changes of the linear predictor, in units of the link: the longest first step; a step too short to
# overshoot; and the last step, where its error is its square and where that is not certain.
_FIRST_RADIUS = 2.0
_SAFE_STEP = 0.1
_LAST_NEWTON_STEP = 1e-5
_LAST_STEP = 1e-9
# Shares of the usual deviance: a gain that no step is worth, and the rounding of a sum.
_NO_GAIN = 1e-22
_DEVIANCE_ERROR = 1e-13
# A squared residual of a step's equations that is negligible, as a share of the weights' total.
_LEAST_RESIDUAL = 1e-24
# In a limited domain a step closes at most this share of a row's gap to the edge. The others are
# shares of its starting gap: the least that is kept, and the least from which a search starts.
_CLOSED_SHARE = 0.9
_LEAST_GAP = 1e-10
_FIRST_GAP = 1e-2
# A row at its least gap may still close this share of it, so that its room is positive.
_LEAST_ROOM = 1e-13


@np.errstate(all="ignore")
def best_effects(
    rows: Observations, factors: Factors, model: RowModel, params: Array, effects: Array
) -> Array | None:
    """Return the best effects, searching from `effects`; None if no finite optimum is reached."""
    derivatives = model.derivatives
    eta = rows.predictor(params)
    if isinstance(derivatives, PoissonLog):
        effects = _matching_totals(rows, factors, eta, effects)
        if len(factors) == 1:
            return effects
    if derivatives.quadratic:
        residual = rows.endog - eta - factors.spread(effects)
        weights = rows.weighted(np.ones(len(eta)))
        allowed = _LEAST_RESIDUAL * total(residual * residual, rows.prior)
        sums = factors.sums(weights * residual)
        return effects + NormalEquations(factors, weights).solve(sums, allowed)
    return _Search(rows, factors, model, eta).run(effects)


def _matching_totals(rows: Observations, factors: Factors, eta: Array, effects: Array) -> Array:
    """Return Poisson effects with those of the first factor at their best, in closed form."""
    codes = factors.codes[0]
    size = factors.sizes[0]
    effects = effects.copy()
    effects[:size] = 0.0
    if len(factors) > 1:
        eta = eta + factors.spread(effects)
    largest = set_maxima(eta, codes, size)
    fitted = np.bincount(codes, rows.weighted(np.exp(eta - largest[codes])), size)
    observed = np.bincount(codes, rows.weighted(rows.endog), size)
    effects[:size] = np.where(observed > 0, np.log(observed / fitted) - largest, 0.0)
    return effects


class _Search:
    """One search, about the linear predictor `fixed` that the coefficients and offset give."""

    def __init__(self, rows: Observations, factors: Factors, model: RowModel, fixed: Array) -> None:
        self.rows = rows
        self.factors = factors
        self.model = model
        self.derivatives = model.derivatives
        self.fixed = fixed
        self.size = model.unit * (len(fixed) if rows.prior is None else rows.prior.sum())
        self.link_unit: Array | float
        if self.derivatives.limited:
            self.link_unit = model.room(model.start(rows.endog))
        else:
            typical = np.array([model.typical])
            self.link_unit = sqrt(model.unit / model.starting_weight(typical)[0])

    def run(self, effects: Array) -> Array | None:
        factors = self.factors
        last_step = _LAST_NEWTON_STEP if self.derivatives.canonical else _LAST_STEP
        if self.derivatives.limited:
            effects = self._moved_inside(effects)
        eta = self.fixed + factors.spread(effects)
        here = self._terms(eta)
        radius = _FIRST_RADIUS
        for _ in range(_MOST_STEPS):
            if not np.isfinite(here.deviance + here.score.sum()):
                return None
            step = self._newton_step(here)
            change = factors.spread(step)
            if here.score @ change <= _NO_GAIN * self.size:
                return effects
            excess = self._excess(eta, change, radius)
            if excess.max() > 1:
                step = self._shortened(step, excess)
                change = factors.spread(step)
                radius *= 2
            longest = np.abs(change / self.link_unit).max()
            if longest <= last_step:
                return effects + step
            allowed = here.deviance + _DEVIANCE_ERROR * (self.size + abs(here.deviance))
            for _ in range(_MOST_HALVINGS):
                there = self._terms(eta + change)
                if there.deviance <= allowed or self._is_safe(longest, there):
                    break
                step /= 2
                change /= 2
                longest /= 2
                radius = _FIRST_RADIUS
            else:
                return None
            effects = effects + step
            eta = eta + change
            here = there
        return None

    def _is_safe(self, longest: float, there: RowTerms) -> bool:
        return self.derivatives.canonical and longest < _SAFE_STEP and there.deviance < inf

    def _terms(self, eta: Array) -> RowTerms:
        rows = self.rows
        derivatives = self.derivatives
        if derivatives.limited and not (self.model.room(eta) > 0).all():
            return RowTerms(inf, eta, None)
        deviance, score, weight = derivatives.terms(rows.endog, eta, rows.prior, True)
        assert weight is not None
        if not derivatives.canonical:
            weight = np.maximum(
                weight, LEAST_OBSERVED_SHARE * derivatives.expected(rows.endog, eta).weight
            )
        return RowTerms(deviance, rows.weighted(score), rows.weighted(weight))

    def _newton_step(self, here: RowTerms) -> Array:
        assert here.weight is not None
        allowed = _LEAST_RESIDUAL * float(np.sum(here.weight * self.link_unit**2))
        equations = NormalEquations(self.factors, here.weight)
        return equations.solve(self.factors.sums(here.score), allowed, STEP_RESIDUAL)

    def _excess(self, eta: Array, change: Array, radius: float) -> Array:
        """Return each row's change as a multiple of the longest that it may make."""
        if not self.derivatives.limited:
            return np.abs(change) / (radius * self.link_unit)
        low, high = self.derivatives.domain
        gap = np.where(change < 0, eta - low, high - eta)
        room = np.maximum(gap - _LEAST_GAP * self.link_unit, _LEAST_ROOM * gap)
        return np.abs(change) / (_CLOSED_SHARE * room)

    def _shortened(self, step: Array, excess: Array) -> Array:
        """Shorten a step; the levels of a single factor are independent, so each by itself."""
        if len(self.factors) > 1:
            return step / excess.max()
        return step / np.maximum(set_maxima(excess, self.factors.codes[0], len(step)), 1.0)

    def _moved_inside(self, effects: Array) -> Array:
        """Shift each level of the first factor that has a row near the edge, or beyond it."""
        codes = self.factors.codes[0]
        size = self.factors.sizes[0]
        low, high = self.derivatives.domain
        eta = self.fixed + self.factors.spread(effects)
        margin = _FIRST_GAP * self.link_unit
        least_shift = set_maxima(low + margin - eta, codes, size)
        greatest_shift = -set_maxima(eta + margin - high, codes, size)
        shift = np.clip(0.0, least_shift, greatest_shift)
        shift = np.where(least_shift > greatest_shift, (least_shift + greatest_shift) / 2, shift)
        return np.concatenate([effects[:size] + shift, effects[size:]])

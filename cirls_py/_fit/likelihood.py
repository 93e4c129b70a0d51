"""The penalised deviance of a data source, and its quadratic expansion at a point."""

from __future__ import annotations

import copy
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from .._design.qr import weighted_factor
from .._likelihoods.glm.family import FLAT, FamilyDerivatives, total
from .._likelihoods.glm.source import Observations, Source, add
from .._utils.linalg import triangular_factor
from .._utils.typing import Array

# A linear predictor is kept this far inside its domain, relative to where it started.
INSIDE = 1e-13
# A square root needs positive weights: an observed one is kept above this share of the expected.
_LEAST_SHARE = 1e-3
# A row far on the wrong side keeps its score and loses its weight. Its working residual is held to
# this many times a usual one, past which its rounding would drown the others in a QR decomposition.
_LARGEST_RESIDUAL = 1e6


class Curvature(Enum):
    """What a pass gathers besides the deviance and the score."""

    NONE = 0
    GRAM = 1
    QR = 2


class Expansion(NamedTuple):
    """The deviance near a point is ``deviance - 2 * score @ d + d @ H @ d``, penalty included.

    `curvature` leaves the penalty out. It is ``X'WX`` after a Gram pass, and after a QR pass the
    triangular factor of ``sqrt(W) [X, working residuals]``.
    """

    deviance: float
    score: Array
    curvature: Array | None
    kind: Curvature
    params: Array


# From the derivatives, the response, the linear predictor, its start and the weights: new weights.
Reweighting = Callable[[FamilyDerivatives, Array, Array, Array, Array], Array]


class Likelihood:
    """Data, a family, and the penalty ``|penalty @ params - penalty_target|**2``."""

    reweighting: Reweighting | None = None
    penalty_target: Array | float = 0.0

    def __init__(
        self, source: Source, derivatives: FamilyDerivatives, penalty: Array | None = None
    ) -> None:
        self.source, self.derivatives, self.penalty = source, derivatives, penalty
        self.count, weight, magnitude, self._constant = source.reduce(_totals, add, derivatives)
        self.typical = magnitude / weight if magnitude else 1.0
        # The size of the terms that cancel in the deviance, which sets its rounding error.
        middle = self.typical if derivatives.means[1] != 1 else 0.5
        self._unit = middle * middle / float(derivatives.family.variance(np.array([middle]))[0])
        self.size = weight * self._unit

    def penalised(self, penalty: Array | None, target: Array | float = 0.0) -> Likelihood:
        other = copy.copy(self)
        other.penalty, other.penalty_target = penalty, target
        vars(other).pop("penalty_gram", None)
        return other

    @cached_property
    def penalty_gram(self) -> Array | None:
        return None if self.penalty is None else self.penalty.T @ self.penalty

    def reweighted(self, reweighting: Reweighting) -> Likelihood:
        """Return the same deviance and score, with other weights in the curvature."""
        other = copy.copy(self)
        other.reweighting = reweighting
        return other

    def expand(self, params: Array | None, kind: Curvature, observed: bool = False) -> Expansion:
        """Expand at `params`. None expands about the data themselves, as a step from zero."""
        observed = observed and not self.derivatives.canonical
        combine = _stack if kind is Curvature.QR else add
        settings = _PassSettings(
            self.derivatives, self.typical, self._unit, kind, observed, self.reweighting
        )
        deviance, score, curvature = self.source.reduce(_expand, combine, settings, params)
        deviance += self._constant
        origin = np.zeros(len(score)) if params is None else params
        if self.penalty is not None:
            rough = self.penalty @ origin - self.penalty_target
            deviance, score = deviance + rough @ rough, score - rough @ self.penalty
        if not abs(deviance + sum(score.tolist())) < inf:
            deviance = inf
        return Expansion(max(deviance, 0.0), score, curvature, kind, origin)

    def length_along(self, move: Array) -> float:
        """Return the length of a move in the starting curvature, without that matrix's rounding."""
        squares = self.source.reduce(_squared_change, np.add, self.derivatives, self.typical, move)
        rough = move[:0] if self.penalty is None else self.penalty @ move
        return float(squares + rough @ rough) ** 0.5

    def dispersion(self, params: Array) -> tuple[float, float]:
        """Return the deviance without the penalty, and Pearson's statistic."""
        deviance, pearson = self.source.reduce(
            _dispersion, add, self.derivatives, self.typical, params
        )
        return max(deviance + self._constant, 0.0), pearson


def room(derivatives: FamilyDerivatives, eta: Array) -> Array:
    """Return the distance from each linear predictor to the edge of its domain."""
    low, high = derivatives.domain
    return np.minimum(eta - low, high - eta)


def valid_predictor(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> Array:
    """Return the linear predictor, moved just inside the domain where it sits on the edge."""
    eta = rows.predictor(params)
    if not derivatives.limited:
        return eta
    margin = INSIDE * room(derivatives, derivatives.start(rows.endog, typical))
    return np.clip(eta, derivatives.domain[0] + margin, derivatives.domain[1] - margin)


def _totals(rows: Observations, derivatives: FamilyDerivatives) -> tuple[int, float, float, float]:
    _, y, _, prior = rows
    weight = len(y) if prior is None else float(prior.sum())
    return len(y), weight, total(np.abs(y), prior), derivatives.constant(y, prior)


def _squared_change(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, move: Array
) -> float:
    weight = derivatives.terms(rows.endog, derivatives.start(rows.endog, typical), None, False)[2]
    squares = rows.design.matvec(move) ** 2
    return total(squares if weight is None else squares * weight, rows.prior)


def _dispersion(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> tuple[float, float]:
    eta = valid_predictor(rows, derivatives, typical, params)
    with np.errstate(all="ignore"):
        return derivatives.dispersion(rows.endog, eta, rows.prior)


class _PassSettings(NamedTuple):
    """All that a pass needs besides the coefficients; `unit` is a usual row's deviance."""

    derivatives: FamilyDerivatives
    typical: float
    unit: float
    kind: Curvature
    observed: bool
    reweighting: Reweighting | None


@np.errstate(all="ignore")
def _expand(
    rows: Observations, settings: _PassSettings, params: Array | None
) -> tuple[float, Array, Array | None]:
    (X, y, offset, prior), (derivatives, typical, _, kind, observed, _) = rows, settings
    if params is None:
        eta = derivatives.start(y, typical)
        deviance, score, weight = derivatives.terms(y, eta, prior, False)
        gap = eta if offset is None else eta - offset
        score = score + (gap if weight is None else weight * gap)
    else:
        eta = valid_predictor(rows, derivatives, typical, params)
        deviance, score, weight = derivatives.terms(
            y, eta, prior, observed and kind is not Curvature.NONE
        )
        if weight is not None and kind is not Curvature.NONE:
            weight = _usable_weights(settings, y, eta, score, weight)
    if prior is not None:
        score, weight = score * prior, prior if weight is None else weight * prior
    if kind is Curvature.NONE:
        return deviance, X.rmatvec(score), None
    if kind is Curvature.GRAM:
        return deviance, X.rmatvec(score), X.gram(weight)
    root = np.ones(len(y)) if weight is None else np.sqrt(np.maximum(weight, 1e-300))
    return deviance, X.rmatvec(score), weighted_factor(X, root, score / root)


def _usable_weights(
    settings: _PassSettings, y: Array, eta: Array, score: Array, weight: Array
) -> Array:
    derivatives, typical, unit, kind, observed, reweighting = settings
    if reweighting is not None:
        weight = reweighting(derivatives, y, eta, derivatives.start(y, typical), weight)
    if not (kind is Curvature.QR or (observed and derivatives.limited)):
        return weight
    # Every floor is capped by the starting weight, since the expected information grows without
    # bound at the edge of the domain, where it would pin a row that ought to leave.
    first = derivatives.terms(y, derivatives.start(y, typical), None, False)[2]
    expected = derivatives.terms(y, eta, None, False)[2] if observed else weight
    assert first is not None and expected is not None
    weight = np.where(np.abs(weight) <= FLAT * expected, FLAT * np.minimum(expected, first), weight)
    if kind is Curvature.GRAM:
        return weight
    floor = np.maximum(_LEAST_SHARE * expected, score * score / (_LARGEST_RESIDUAL**2 * unit))
    # A weight is NaN where the mean is so far out that its variance overflows.
    return np.nan_to_num(np.maximum(weight, np.minimum(floor, _LEAST_SHARE * first)))


def _stack(first: tuple, second: tuple) -> tuple:
    factor = triangular_factor(np.concatenate([first[2], second[2]]))
    return first[0] + second[0], first[1] + second[1], factor

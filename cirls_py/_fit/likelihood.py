"""The penalised deviance of a data source, and its quadratic expansion at a point."""

from __future__ import annotations

import copy
from enum import Enum
from math import inf
from typing import NamedTuple

import numpy as np

from .._data.matrix import dense_chunks
from .._utils.linalg import largest, triangular_factor
from .._utils.typing import Array
from .family import FamilyDerivatives, total
from .source import Observations, Source, add

# A linear predictor is kept this far inside its domain, relative to where it started.
INSIDE = 1e-13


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


class Likelihood:
    """Data, a family, and the root of a penalty matrix."""

    def __init__(
        self, source: Source, derivatives: FamilyDerivatives, penalty: Array | None = None
    ) -> None:
        self.source, self.derivatives, self.penalty = source, derivatives, penalty
        self.count, weight, magnitude, self._constant = source.reduce(_totals, add, derivatives)
        self.typical = magnitude / weight if magnitude else 1.0
        # The size of the terms that cancel in the deviance, which sets its rounding error.
        middle = self.typical if derivatives.means[1] != 1 else 0.5
        self.size = (
            weight * middle * middle / float(derivatives.family.variance(np.array([middle]))[0])
        )

    def penalised(self, penalty: Array | None) -> Likelihood:
        other = copy.copy(self)
        other.penalty = penalty
        return other

    def expand(self, params: Array | None, kind: Curvature, observed: bool = False) -> Expansion:
        """Expand at `params`. None expands about the data themselves, as a step from zero."""
        combine = _stack if kind is Curvature.QR else add
        deviance, score, curvature = self.source.reduce(
            _expand, combine, self.derivatives, self.typical, params, kind, observed
        )
        deviance += self._constant
        if self.penalty is not None and params is not None:
            rough = self.penalty @ params
            deviance, score = deviance + rough @ rough, score - rough @ self.penalty
        if not abs(deviance + largest(np.abs(score))) < inf:
            deviance = inf
        return Expansion(max(deviance, 0.0), score, curvature, kind)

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


def _dispersion(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> tuple[float, float]:
    eta = valid_predictor(rows, derivatives, typical, params)
    with np.errstate(all="ignore"):
        return derivatives.dispersion(rows.endog, eta, rows.prior)


@np.errstate(all="ignore")
def _expand(
    rows: Observations,
    derivatives: FamilyDerivatives,
    typical: float,
    params: Array | None,
    kind: Curvature,
    observed: bool,
) -> tuple[float, Array, Array | None]:
    X, y, offset, prior = rows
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
    if kind is Curvature.QR and observed and not derivatives.canonical:
        # A square root needs positive weights. The floor is a share of the expected information,
        # capped by its starting value, since it grows without bound at the edge of the domain.
        here, at_start = (
            derivatives.terms(y, point, prior, False)[2]
            for point in (eta, derivatives.start(y, typical))
        )
        weight = np.maximum(weight, 1e-3 * np.minimum(here, at_start))  # type: ignore[arg-type]
    if prior is not None:
        score, weight = score * prior, prior if weight is None else weight * prior
    if kind is Curvature.NONE:
        return deviance, X.rmatvec(score), None
    if kind is Curvature.GRAM:
        return deviance, X.rmatvec(score), X.gram(weight)
    root = np.ones(len(y)) if weight is None else np.sqrt(np.maximum(weight, 1e-300))
    factor = np.empty((0, X.shape[1] + 1))
    for part in dense_chunks(X.shape):
        weighted = np.column_stack(
            [X.take(part).toarray() * root[part, None], (score / root)[part]]
        )
        factor = triangular_factor(np.concatenate([factor, weighted]) if len(factor) else weighted)
    return deviance, X.rmatvec(score), factor


def _stack(first: tuple, second: tuple) -> tuple:
    factor = triangular_factor(np.concatenate([first[2], second[2]]))
    return first[0] + second[0], first[1] + second[1], factor

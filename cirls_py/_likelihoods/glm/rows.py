"""A family applied to a block of rows: their valid predictors, and their share of an expansion."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._design.qr import weighted_factor
from ..._utils.typing import Array
from ..protocol import Curvature
from .derivatives import FLAT, LEAST_WEIGHT, FamilyDerivatives, RowTerms
from .source import Observations

# A linear predictor is kept this far inside its domain, relative to where it started.
INSIDE = 1e-13
# A square root needs positive weights: an observed one is kept above this share of the expected.
LEAST_OBSERVED_SHARE = 1e-3
# A row far on the wrong side keeps its score and loses its weight. Its working residual is held to
# this many times a usual one, past which its rounding would drown the others in a QR decomposition.
_LARGEST_RESIDUAL = 1e6

# From the row model, the response, the linear predictor and the working weights: new weights.
Reweighting = Callable[["RowModel", Array, Array, Array], Array]


class RowModel(NamedTuple):
    """All that a pass needs besides the rows and the coefficients.

    `typical` is the mean size of the response, and `unit` a usual row's deviance.
    """

    derivatives: FamilyDerivatives
    typical: float
    unit: float
    reweighting: Reweighting | None = None

    def start(self, y: Array) -> Array:
        """Return a valid linear predictor near each response."""
        return self.derivatives.start(y, self.typical)

    def starting_weight(self, y: Array) -> Array:
        return self.derivatives.expected(y, self.start(y)).weight

    def room(self, eta: Array) -> Array:
        """Return the distance from each linear predictor to the edge of its domain."""
        low, high = self.derivatives.domain
        return np.minimum(eta - low, high - eta)

    def predictor(self, rows: Observations, params: Array) -> Array:
        """Return the linear predictor, moved just inside the domain where it sits on the edge."""
        eta = rows.predictor(params)
        if not self.derivatives.limited:
            return eta
        low, high = self.derivatives.domain
        margin = INSIDE * self.room(self.start(rows.endog))
        return np.clip(eta, low + margin, high - margin)

    def mean(self, rows: Observations, params: Array) -> Array:
        return self.derivatives.link.inverse(self.predictor(rows, params))

    def working_terms(
        self, rows: Observations, params: Array | None, kind: Curvature, observed: bool
    ) -> RowTerms:
        """Return the deviance, and the scores and weights times the prior weights.

        With None for `params`, they expand about the start and are written about zero.
        """
        y = rows.endog
        if params is None:
            eta = self.start(y)
            deviance, score, weight = self.derivatives.terms(y, eta, rows.prior, False)
            gap = eta if rows.offset is None else eta - rows.offset
            score = score + (gap if weight is None else weight * gap)
        else:
            eta = self.predictor(rows, params)
            curved = kind is not Curvature.NONE
            deviance, score, weight = self.derivatives.terms(
                y, eta, rows.prior, observed and curved
            )
            if curved and weight is not None:
                weight = self._usable_weight(y, eta, score, weight, kind, observed)
        weight = rows.prior if weight is None else rows.weighted(weight)
        return RowTerms(deviance, rows.weighted(score), weight)

    def _usable_weight(
        self, y: Array, eta: Array, score: Array, weight: Array, kind: Curvature, observed: bool
    ) -> Array:
        """Put floors under the weights, where they could vanish or a square root is needed."""
        if self.reweighting is not None:
            weight = self.reweighting(self, y, eta, weight)
        if not (kind is Curvature.QR or (observed and self.derivatives.limited)):
            return weight
        # Every floor is capped by the starting weight, since the expected information grows without
        # bound at the edge of the domain, where it would pin a row that ought to leave.
        starting = self.starting_weight(y)
        expected = self.derivatives.expected(y, eta).weight if observed else weight
        flat = np.abs(weight) <= FLAT * expected
        weight = np.where(flat, FLAT * np.minimum(expected, starting), weight)
        if kind is Curvature.GRAM:
            return weight
        for_residual = score * score / (_LARGEST_RESIDUAL**2 * self.unit)
        floor = np.maximum(LEAST_OBSERVED_SHARE * expected, for_residual)
        floor = np.minimum(floor, LEAST_OBSERVED_SHARE * starting)
        # A weight is NaN where the mean is so far out that its variance overflows.
        return np.nan_to_num(np.maximum(weight, floor))


class RowSums(NamedTuple):
    """The deviance and the score of some rows, and their information or its factor."""

    deviance: float
    score: Array
    curvature: Array | None


@np.errstate(all="ignore")
def expand_rows(
    rows: Observations, model: RowModel, params: Array | None, kind: Curvature, observed: bool
) -> RowSums:
    design = rows.design
    deviance, score, weight = model.working_terms(rows, params, kind, observed)
    curvature = None
    if kind is Curvature.GRAM:
        curvature = design.gram(weight)
    elif kind is Curvature.QR:
        root = np.ones(len(score)) if weight is None else np.sqrt(np.maximum(weight, LEAST_WEIGHT))
        curvature = weighted_factor(design, root, score / root)
    return RowSums(deviance, design.rmatvec(score), curvature)

"""Factor the curvature, so that a Newton step is a least-squares problem with a square root.

Three kinds of rows join the data's: the penalty's; the equalities', which cost nothing on the
feasible set and may identify what the design does not; and a light ridge on the step in the
directions that remain unidentified, which leaves the optimum where it is.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.linalg import cholesky, condition, triangular_factor
from .._utils.typing import Array
from ..qp._interior import implied_equalities
from .likelihood import Curvature, Expansion, Likelihood

# Normal equations square the condition number; past this one they keep under seven digits.
_WORST_FOR_GRAM = 3e4
_RANK_TOLERANCE = 1e-12
_RIDGE, _LIGHTEST_RIDGE = 1e-4, 1e-11


class HessianFactor(NamedTuple):
    """The Newton step `d` minimises ``|root @ d - target|``; `cond` is `root`'s condition."""

    root: Array
    target: Array
    cond: float


class Identification:
    """What stays fixed through a fit, found from the curvature at the starting means.

    Attributes
    ----------
    reference : HessianFactor
        The metric there; its step, from zero, is the first estimate.
    scale : ndarray
        The weighted length of each column.
    null : ndarray
        Unidentified directions, one a column, orthonormal once multiplied by `scale`.
    """

    def __init__(self, likelihood: Likelihood, polyhedron: Polyhedron) -> None:
        self.likelihood, self.kind = likelihood, Curvature.GRAM
        width = likelihood.source.width
        zero, start = np.zeros(width), likelihood.expand(None, Curvature.GRAM)
        assert start.curvature is not None
        if not (start.deviance < np.inf and start.curvature.trace() < np.inf):
            raise ValueError(
                "The deviance or its curvature overflows at the data's own values. Rescale the "
                "response, the weights and the columns to moderate sizes."
            )
        scale = np.sqrt(start.curvature.diagonal())
        if not scale.all():
            scale = _lend_units(scale, np.abs(polyhedron.C))
        self.scale, self.null, self._ridge = scale, np.empty((width, 0)), _RIDGE
        self._hold(polyhedron, polyhedron.is_equality * 1)
        metric = self._from_gram(start, zero)
        if metric is None:
            start = likelihood.expand(None, Curvature.QR)
            self.null = self._unidentified(start)
            if self.null.size and len(polyhedron):
                self._hold(polyhedron, implied_equalities(polyhedron)[0])
                self.null = self._unidentified(start)
            metric = self._from_qr(start, zero)
            if metric.cond > _WORST_FOR_GRAM:
                self.kind = Curvature.QR
        self.reference, self._start = metric, start

    def enlarged(self, likelihood: Likelihood) -> Identification:
        """Carry a full-rank identification over from thinned data to the whole."""
        other, ratio = copy.copy(self), (likelihood.size / self.likelihood.size) ** 0.5
        root, target, cond = self.reference
        other.likelihood, other.scale = likelihood, self.scale * ratio
        other.reference = HessianFactor(root * ratio, target * ratio, cond)
        if self.equalities is not None:
            other.equalities = self.equalities[0] * ratio, self.equalities[1] * ratio
        return other

    def metric(self, params: Array, expansion: Expansion, observed: bool) -> HessianFactor:
        """Factor the expansion at `params`, with another pass if normal equations will not do."""
        if expansion.kind is Curvature.GRAM and (metric := self._from_gram(expansion, params)):
            return metric
        if expansion.kind is not Curvature.QR:
            expansion = self.likelihood.expand(params, Curvature.QR, observed)
        metric = self._from_qr(expansion, params)
        if not metric.cond < min(1e6 * self.reference.cond, 1e15):
            # Some weights have all but vanished, and the step along them would be rounding.
            level = (np.linalg.norm(metric.root, axis=0) / self.scale).max() or 1.0
            metric = self._from_qr(expansion, params, 3e-7 * level * self.reference.root)
        return metric

    def at(self, params: Array, observed: bool = False) -> HessianFactor:
        return self.metric(params, self.likelihood.expand(params, self.kind, observed), observed)

    def reuse(self, metric: HessianFactor, expansion: Expansion) -> HessianFactor:
        """Keep an earlier root, with the score at a new feasible point."""
        return metric._replace(target=dtrsv(metric.root, expansion.score, trans=True))

    def lighten_ridge(self, move: Array, decrement: float) -> bool:
        """Lighten the ridge if it, and not the data, is what shortens this step."""
        if not self.null.size or self._ridge < _LIGHTEST_RIDGE:
            return False
        resisted = self._ridge * (move * self.scale**2) @ self.null
        if resisted @ resisted <= 1e-2 * decrement:
            return False
        self._ridge /= 30
        self.reference = self._from_qr(self._start, np.zeros(len(move)))
        return True

    def _hold(self, polyhedron: Polyhedron, sides: Array) -> None:
        self.equalities: tuple[Array, Array] | None = None
        if sides.any() and (held := (sides != 0) & polyhedron.restricts).any():
            rows, values = polyhedron.C[held], np.where(sides < 0, polyhedron.ub, polyhedron.lb)
            length = np.linalg.norm(rows / self.scale, axis=1)
            self.equalities = rows / length[:, None], values[held] / length

    def _steadying_rows(self, params: Array, lengths: Array) -> Array | None:
        """Return the equalities and the ridge as ``[rows, targets]``, sized to the data's."""
        parts = []
        if self.equalities is not None:
            rows, values = self.equalities
            parts.append(np.column_stack([rows, values - rows @ params]))
        if self.null.size:
            ridge = self._ridge * self.null.T * self.scale**2
            parts.append(np.column_stack([ridge, np.zeros(len(ridge))]))
        return np.concatenate(parts) * ((lengths / self.scale).max() or 1.0) if parts else None

    def _from_gram(self, expansion: Expansion, params: Array) -> HessianFactor | None:
        gram, score, penalty = expansion.curvature, expansion.score, self.likelihood.penalty
        assert gram is not None
        if self.equalities is not None or self.null.size:
            extra = self._steadying_rows(params, np.sqrt(np.abs(gram.diagonal())))
            assert extra is not None
            rows = extra[:, :-1]
            gram, score = gram + rows.T @ rows, score + extra[:, -1] @ rows
        root, cond = cholesky(gram if penalty is None else gram + penalty.T @ penalty)
        if not cond <= _WORST_FOR_GRAM:
            return None
        return HessianFactor(root, dtrsv(root, score, trans=True), cond)

    def _from_qr(
        self, expansion: Expansion, params: Array, damping: Array | None = None
    ) -> HessianFactor:
        factor, penalty, width = expansion.curvature, self.likelihood.penalty, len(params)
        assert factor is not None
        parts = [factor, self._steadying_rows(params, np.linalg.norm(factor[:, :-1], axis=0))]
        if penalty is not None:
            # Householder's method is accurate row by row only if the heavy rows come first.
            heavy = np.linalg.norm(penalty / self.scale) > 1
            parts.insert(0 if heavy else 1, np.column_stack([penalty, -penalty @ params]))
        if damping is not None:
            parts.append(np.column_stack([damping, np.zeros(width)]))
        parts.append(np.zeros((max(width - len(factor), 0), width + 1)))
        whole = triangular_factor(np.concatenate([p for p in parts if p is not None]))
        root = np.asfortranarray(whole[:width, :width])
        return HessianFactor(
            root, whole[:width, width], condition(root, np.linalg.norm(root, axis=0))
        )

    def _unidentified(self, start: Expansion) -> Array:
        self.null = self.null[:, :0]
        root, _, cond = self._from_qr(start, np.zeros(len(self.scale)))
        if cond < 1e-2 / _RANK_TOLERANCE:
            return self.null
        _, sizes, directions = np.linalg.svd(root / self.scale)
        null = directions[sizes <= _RANK_TOLERANCE * sizes[0]].T
        return null * (np.abs(null) > 1e-14) / self.scale[:, None]


def _lend_units(scale: Array, sizes: Array) -> Array:
    """Give empty columns the units that the constraints, of these `sizes`, imply for them."""
    scale = scale.copy()
    while not scale.all():
        known = scale > 0
        length = (sizes[:, known] / scale[known]).max(axis=1, initial=0.0)
        implied = (sizes[length > 0] / length[length > 0, None]).max(axis=0, initial=0.0)
        if implied[~known].any():
            scale[~known] = implied[~known]
        else:
            scale[known.argmin()] = np.median(scale[known]) if known.any() else 1.0
    return scale

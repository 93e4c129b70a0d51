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
from .._utils.linalg import EPS, cholesky, condition, near_null_space, triangular_factor
from .._utils.typing import Array
from ..qp._interior import implied_equalities
from .likelihood import Curvature, Expansion, Likelihood

# Normal equations square the condition number; past this one they keep under seven digits.
_WORST_FOR_GRAM = 3e4
# Multiplications in a QR pass above which it takes many seconds. Such a design's dependences are
# sought in its Gram matrix, and weights that vanish are replaced by this share of their start.
_COSTLY_QR, _GRAM_DAMPING = 1e10, 1e-10
# A step that promises this many times the deviance comes from rows that have lost their weight on
# the wrong side, which only the QR pass puts a floor under.
_ABSURD = 1e12
# Singular values below the largest by this factor count as zero, however many rows there are.
_RANK_TOLERANCE = 1e-12
# The ridge on unidentified directions, beside columns of unit length, is lightened between these.
_RIDGE, _LIGHTEST_RIDGE = 1e-2, 1e-11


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
        The factor there; its step, from zero, is the first estimate.
    scale : ndarray
        The weighted length of each column.
    null : ndarray
        Unidentified directions, one a column, orthonormal once multiplied by `scale`.
    """

    def __init__(self, likelihood: Likelihood, polyhedron: Polyhedron) -> None:
        self.likelihood, self.kind = likelihood, Curvature.GRAM
        width = likelihood.source.width
        start = likelihood.expand(None, Curvature.GRAM)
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
        self._costly = likelihood.count * width**2 > _COSTLY_QR
        self._start = start
        if (reference := self._from_gram(start)) is None:
            self._find_null(polyhedron)
            reference = self._reference()
            if reference.cond > _WORST_FOR_GRAM:
                self.kind = Curvature.QR
        self.reference = reference

    def enlarged(self, likelihood: Likelihood) -> Identification:
        """Carry a full-rank identification over from thinned data to the whole."""
        other, ratio = copy.copy(self), (likelihood.size / self.likelihood.size) ** 0.5
        root, target, cond = self.reference
        other.likelihood, other.scale = likelihood, self.scale * ratio
        other.reference = HessianFactor(root * ratio, target * ratio, cond)
        if self.equalities is not None:
            other.equalities = self.equalities[0] * ratio, self.equalities[1] * ratio
        return other

    def factor(self, expansion: Expansion, observed: bool, damped: bool = True) -> HessianFactor:
        """Factor an expansion, with another pass if normal equations will not do."""
        if expansion.kind is Curvature.GRAM:
            hessian = self._from_gram(expansion)
            if hessian and hessian.target.dot(hessian.target) <= _ABSURD * (expansion.deviance + 1):
                return hessian
            if self._costly and (hessian := self._from_gram(expansion, _GRAM_DAMPING)):
                return hessian
        if expansion.kind is not Curvature.QR:
            expansion = self.likelihood.expand(expansion.params, Curvature.QR, observed)
        hessian = self._from_qr(expansion)
        if damped and not hessian.cond < min(1e6 * self.reference.cond, 1e15):
            # Some weights have all but vanished, and the step along them would be rounding.
            level = (np.linalg.norm(hessian.root, axis=0) / self.scale).max() or 1.0
            hessian = self._from_qr(expansion, 3e-7 * level * self.reference.root)
        return hessian

    def at(self, params: Array, observed: bool = False) -> HessianFactor:
        return self.factor(self.likelihood.expand(params, self.kind, observed), observed)

    def ridge_resistance(self, move: Array) -> tuple[float, float]:
        """Return the ridge's part of a whitened move, and the score that it balances."""
        length = self._ridge * float(np.linalg.norm((move * self.scale**2) @ self.null))
        return length, self._ridge * length

    def lighten_ridge(self) -> bool:
        """Lighten the ridge, unless it is already the lightest."""
        if self._ridge < _LIGHTEST_RIDGE:
            return False
        self._ridge /= 30
        self.reference = self._reference()
        return True

    def without_ridge(self) -> Identification:
        """Return a copy whose ridge is below rounding, and only keeps the root regular."""
        other = copy.copy(self)
        other._ridge = EPS / 100
        return other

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

    def _reference(self) -> HessianFactor:
        if self._start.kind is Curvature.GRAM:
            if reference := self._from_gram(self._start):
                return reference
            self._start = self.likelihood.expand(None, Curvature.QR)
        return self._from_qr(self._start)

    def _gram(self, expansion: Expansion) -> tuple[Array, Array]:
        """Return the whole curvature and the score."""
        gram, score, penalty = expansion.curvature, expansion.score, self.likelihood.penalty_gram
        assert gram is not None
        if self.equalities is not None or self.null.size:
            extra = self._steadying_rows(expansion.params, np.sqrt(np.abs(gram.diagonal())))
            assert extra is not None
            rows = extra[:, :-1]
            gram, score = gram + rows.T @ rows, score + extra[:, -1] @ rows
        return gram if penalty is None else gram + penalty, score

    def _from_gram(self, expansion: Expansion, damping: float = 0.0) -> HessianFactor | None:
        gram, score = self._gram(expansion)
        if damping:
            gram = gram + damping * self.reference.root.T @ self.reference.root
        root, cond = cholesky(gram)
        usable = cond < np.inf if damping else cond <= _WORST_FOR_GRAM
        return HessianFactor(root, dtrsv(root, score, trans=True), cond) if usable else None

    def _from_qr(self, expansion: Expansion, damping: Array | None = None) -> HessianFactor:
        factor, params, penalty = expansion.curvature, expansion.params, self.likelihood.penalty
        assert factor is not None
        width = len(params)
        parts = [factor, self._steadying_rows(params, np.linalg.norm(factor[:, :-1], axis=0))]
        if penalty is not None:
            # Householder's method is accurate row by row only if the heavy rows come first.
            heavy = np.linalg.norm(penalty / self.scale) > 1
            residuals = self.likelihood.penalty_target - penalty @ params
            parts.insert(0 if heavy else 1, np.column_stack([penalty, residuals]))
        if damping is not None:
            parts.append(np.column_stack([damping, np.zeros(width)]))
        parts.append(np.zeros((max(width - len(factor), 0), width + 1)))
        whole = triangular_factor(np.concatenate([p for p in parts if p is not None]))
        root = np.asfortranarray(whole[:width, :width])
        cond = condition(root, np.linalg.norm(root, axis=0))
        return HessianFactor(root, whole[:width, width], cond)

    def _find_null(self, polyhedron: Polyhedron) -> None:
        null = self._unidentified()
        if null.size and len(polyhedron):
            self._hold(polyhedron, implied_equalities(polyhedron)[0])
            null = self._unidentified()
        self.null = null * (np.abs(null) > 1e-14) / self.scale[:, None]

    def _unidentified(self) -> Array:
        """Return orthonormal columns, in the units of `scale`."""
        if self._start.kind is Curvature.GRAM:
            if self._costly and (null := self._null_from_gram()) is not None:
                return null
            self._start = self.likelihood.expand(None, Curvature.QR)
        root, _, cond = self._from_qr(self._start)
        # An exact dependence leaves several times less than this of a singular value.
        tolerance = min(EPS * max(self.likelihood.count / 8, len(root), 8), _RANK_TOLERANCE)
        if cond < 1e-2 / tolerance:
            return self.null
        _, sizes, directions = np.linalg.svd(root / self.scale)
        return directions[sizes <= tolerance * sizes[0]].T

    def _null_from_gram(self) -> Array | None:
        """Return the Gram matrix's null space, if a pass confirms that the design shares it."""
        gram = self._gram(self._start)[0] / self.scale / self.scale[:, None]
        null = np.linalg.qr(near_null_space(gram))[0]
        mixed = null @ np.random.default_rng(0).uniform(1, 2, null.shape[1]) / self.scale
        length = self.likelihood.length_along(mixed)
        return (
            null if length <= 100 * _RANK_TOLERANCE * np.linalg.norm(mixed * self.scale) else None
        )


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

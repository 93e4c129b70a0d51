"""Factor the curvature, so that a Newton step is a least-squares problem with a square root.

Three kinds of rows join the data's: the penalty's; the equalities', which cost nothing on the
feasible set and may identify what the design does not; and a light ridge on the step in the
directions that remain unidentified, which leaves the optimum where it is.
"""

from __future__ import annotations

import copy
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsv

from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Expansion
from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, cholesky, condition, near_null_space, triangular_factor
from .._utils.typing import Array
from ..qp._interior import implied_equalities

# Normal equations square the condition number; past this one they keep under seven digits.
_WORST_FOR_GRAM = 3e4
# Multiplications in a QR pass above which it takes many seconds. Such a design's dependences are
# sought in its Gram matrix.
_COSTLY_QR = 1e10
# Weights that vanish are replaced by a share of their start: this of a Gram matrix, and this of
# a triangular factor.
_GRAM_DAMPING = 1e-10
_QR_DAMPING = 3e-7
# A step that promises this many times the deviance comes from rows that have lost their weight on
# the wrong side, which only the QR pass puts a floor under.
_IMPOSSIBLE_FALL = 1e12
# Singular values below the largest by this factor count as zero, however many rows there are.
_RANK_TOLERANCE = 1e-12
# The ridge on unidentified directions, beside columns of unit length, is lightened between these.
_FIRST_RIDGE = 1e-2
_LIGHTEST_RIDGE = 1e-11
# A direction's curvature has vanished if it is under this share of that at the start.
_VANISHED_CURVATURE = 1e-5


class HessianFactor(NamedTuple):
    """The Newton step `d` minimises ``|root @ d - target|``; `cond` is `root`'s condition."""

    root: Array
    target: Array
    cond: float


class _Equalities(NamedTuple):
    """``rows @ params == values``, with rows of unit length in the columns' own units."""

    rows: Array
    values: Array


class Identification:
    """What stays fixed through a fit, found from the curvature at the start.

    Attributes
    ----------
    reference : HessianFactor
        The factor there; its step, from zero, is the first estimate.
    scale : ndarray
        The weighted length of each column.
    null : ndarray
        Unidentified directions, one a column, orthonormal once multiplied by `scale`.
    kind : Curvature
        The form of the curvature that keeps enough digits.
    """

    def __init__(self, objective: Penalised, polyhedron: Polyhedron) -> None:
        likelihood = objective.likelihood
        start = objective.expand_at_start(Curvature.GRAM)
        assert start.information is not None
        if not (start.deviance < inf and start.information.trace() < inf):
            raise ValueError(
                "The deviance or its curvature overflows at the data's own values. Rescale the "
                "response, the weights and the columns to moderate sizes."
            )
        self.objective = objective
        self.kind = Curvature.GRAM
        self.scale = np.sqrt(start.information.diagonal())
        if not self.scale.all():
            self.scale = _with_implied_units(self.scale, np.abs(polyhedron.C))
        self.null = np.empty((likelihood.width, 0))
        self.ridge = _FIRST_RIDGE
        self._equalities = self._held_rows(polyhedron, polyhedron.is_equality.astype(int))
        self._costly = likelihood.count * likelihood.width**2 > _COSTLY_QR
        self._start = start

        reference = self._from_gram(start)
        if reference is None:
            self._find_null(polyhedron)
            reference = self._reference()
            if reference.cond > _WORST_FOR_GRAM:
                self.kind = Curvature.QR
        self.reference = reference

    def carried_to(self, objective: Penalised) -> Identification:
        """Carry this over to other weights or penalties, or from a subsample to the whole."""
        ratio = sqrt(objective.likelihood.size / self.objective.likelihood.size)
        root, target, cond = self.reference
        other = copy.copy(self)
        other.objective = objective
        other.scale = self.scale * ratio
        other.reference = HessianFactor(root * ratio, target * ratio, cond)
        if self._equalities is not None:
            rows, values = self._equalities
            other._equalities = _Equalities(rows * ratio, values * ratio)
        return other

    def factor(self, expansion: Expansion, observed: bool, damped: bool = True) -> HessianFactor:
        """Factor an expansion, with another pass if normal equations will not do."""
        if expansion.kind is Curvature.GRAM:
            hessian = self._from_gram(expansion)
            greatest_fall = _IMPOSSIBLE_FALL * (expansion.deviance + 1)
            if hessian and hessian.target.dot(hessian.target) <= greatest_fall:
                return hessian
            hessian = self._from_gram(expansion, _GRAM_DAMPING) if self._costly else None
            if hessian:
                return hessian
        if expansion.kind is not Curvature.QR:
            expansion = self.objective.expand(expansion.params, Curvature.QR, observed)
        hessian = self._from_qr(expansion)
        if damped and not hessian.cond < min(1e6 * self.reference.cond, 1e15):
            # Some weights have all but vanished, and the step along them would be rounding.
            level = (np.linalg.norm(hessian.root, axis=0) / self.scale).max() or 1.0
            hessian = self._from_qr(expansion, _QR_DAMPING * level * self.reference.root)
        return hessian

    def at(self, params: Array, observed: bool = False) -> HessianFactor:
        return self.factor(self.objective.expand(params, self.kind, observed), observed)

    def vanished_directions(self, hessian: HessianFactor) -> Array:
        """Return the directions in which a curvature has vanished, orthonormal in the reference."""
        reference = self.reference.root
        relative = solve_triangular(reference, hessian.root.T, trans="T").T
        _, sizes, directions = np.linalg.svd(relative)
        return solve_triangular(reference, directions[sizes**2 < _VANISHED_CURVATURE].T)

    def length_in_ridge(self, move: Array) -> float:
        """Return the ridge's part of a whitened move."""
        return self.ridge * float(np.linalg.norm((move * self.scale**2) @ self.null))

    def lighten_ridge(self) -> bool:
        """Lighten the ridge, unless it is already the lightest."""
        if self.ridge < _LIGHTEST_RIDGE:
            return False
        self.ridge /= 30
        self.reference = self._reference()
        return True

    def without_ridge(self) -> Identification:
        """Return a copy whose ridge is below rounding, and only keeps the root regular."""
        other = copy.copy(self)
        other.ridge = EPS / 100
        return other

    def _held_rows(self, polyhedron: Polyhedron, sides: Array) -> _Equalities | None:
        """Return the rows held at their lower bound (side 1) or their upper one (side -1)."""
        if not sides.any():
            return None
        held = (sides != 0) & polyhedron.restricts
        if not held.any():
            return None
        rows = polyhedron.C[held]
        values = np.where(sides < 0, polyhedron.ub, polyhedron.lb)[held]
        length = np.linalg.norm(rows / self.scale, axis=1)
        return _Equalities(rows / length[:, None], values / length)

    def _added_rows(self, params: Array, lengths: Array) -> Array | None:
        """Return the equalities and the ridge as ``[rows, targets]``, sized to the data's."""
        parts = []
        if self._equalities is not None:
            rows, values = self._equalities
            parts.append(np.column_stack([rows, values - rows @ params]))
        if self.null.size:
            ridge = self.ridge * self.null.T * self.scale**2
            parts.append(np.column_stack([ridge, np.zeros(len(ridge))]))
        if not parts:
            return None
        level = (lengths / self.scale).max() or 1.0
        return np.concatenate(parts) * level

    def _reference(self) -> HessianFactor:
        if self._start.kind is Curvature.GRAM:
            if reference := self._from_gram(self._start):
                return reference
            self._start = self.objective.expand_at_start(Curvature.QR)
        return self._from_qr(self._start)

    def _normal_equations(self, expansion: Expansion) -> tuple[Array, Array]:
        """Return the whole curvature and the score."""
        gram = expansion.information
        assert gram is not None
        score = expansion.score
        if self._equalities is not None or self.null.size:
            added = self._added_rows(expansion.params, np.sqrt(np.abs(gram.diagonal())))
            assert added is not None
            rows = added[:, :-1]
            gram = gram + rows.T @ rows
            score = score + added[:, -1] @ rows
        if self.objective.penalty_gram is not None:
            gram = gram + self.objective.penalty_gram
        return gram, score

    def _from_gram(self, expansion: Expansion, damping: float = 0.0) -> HessianFactor | None:
        gram, score = self._normal_equations(expansion)
        if damping:
            gram = gram + damping * self.reference.root.T @ self.reference.root
        root, cond = cholesky(gram)
        usable = cond < inf if damping else cond <= _WORST_FOR_GRAM
        return HessianFactor(root, dtrsv(root, score, trans=True), cond) if usable else None

    def _from_qr(self, expansion: Expansion, damping: Array | None = None) -> HessianFactor:
        factor = expansion.factor
        assert factor is not None
        params = expansion.params
        width = len(params)
        parts = [factor, self._added_rows(params, np.linalg.norm(factor[:, :-1], axis=0))]
        penalty = self.objective.penalty
        if penalty is not None:
            # Householder's method is accurate row by row only if the heavy rows come first.
            heavy = np.linalg.norm(penalty / self.scale) > 1
            residuals = self.objective.target - penalty @ params
            parts.insert(0 if heavy else 1, np.column_stack([penalty, residuals]))
        if damping is not None:
            parts.append(np.column_stack([damping, np.zeros(width)]))
        parts.append(np.zeros((max(width - len(factor), 0), width + 1)))
        whole = triangular_factor(np.concatenate([part for part in parts if part is not None]))
        root = np.asfortranarray(whole[:width, :width])
        cond = condition(root, np.linalg.norm(root, axis=0))
        return HessianFactor(root, whole[:width, width], cond)

    def _find_null(self, polyhedron: Polyhedron) -> None:
        null = self._unidentified()
        if null.size and len(polyhedron):
            self._equalities = self._held_rows(polyhedron, implied_equalities(polyhedron)[0])
            null = self._unidentified()
        self.null = np.where(np.abs(null) > 1e-14, null, 0.0) / self.scale[:, None]

    def _unidentified(self) -> Array:
        """Return orthonormal columns, in the units of `scale`."""
        if self._start.kind is Curvature.GRAM:
            null = self._null_from_gram() if self._costly else None
            if null is not None:
                return null
            self._start = self.objective.expand_at_start(Curvature.QR)
        root, _, cond = self._from_qr(self._start)
        # An exact dependence leaves several times less than this of a singular value.
        count = self.objective.likelihood.count
        tolerance = min(EPS * max(count / 8, len(root), 8), _RANK_TOLERANCE)
        if cond < 1e-2 / tolerance:
            return self.null
        _, sizes, directions = np.linalg.svd(root / self.scale)
        return directions[sizes <= tolerance * sizes[0]].T

    def _null_from_gram(self) -> Array | None:
        """Return the Gram matrix's null space, if a pass confirms that the design shares it."""
        gram, _ = self._normal_equations(self._start)
        null = np.linalg.qr(near_null_space(gram / self.scale / self.scale[:, None]))[0]
        mixture = null @ np.random.default_rng(0).uniform(1, 2, null.shape[1])
        length = self.objective.length_along(mixture / self.scale)
        confirmed = length <= 100 * _RANK_TOLERANCE * np.linalg.norm(mixture)
        return null if confirmed else None


def _with_implied_units(scale: Array, sizes: Array) -> Array:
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

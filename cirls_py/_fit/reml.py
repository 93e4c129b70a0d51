"""Choose the weights of penalties by restricted maximum likelihood, without the constraints.

With S the penalty matrix, H the expected information and b the penalised estimate, Laplace's
approximation to minus twice the restricted log-likelihood is

    (deviance(b) + b'Sb) / scale + log det(H + S) - log det(S),

the last over the range of S. Each pass over the data gives a local model of this: the deviance to
second order in b, and the change of log det(H + S) through H to first order. The weights that
minimise the model are found from square matrices alone, and b moves to match. Where both stay
put, the model and the criterion have the same gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, log
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri, dtrtri
from scipy.sparse.csgraph import connected_components
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.typing import Array
from . import irls
from .estimate import Scale
from .family import FamilyDerivatives
from .likelihood import Curvature, Expansion, Likelihood, valid_predictor
from .source import Observations, add

# Singular values of a penalty's root below this share of the largest are rounding.
_NULL = 1e-10
# Added to the information, whose diagonal is 1, so that unidentified directions have an inverse.
_JITTER = 1e-11
# A weight stays between 1 / _RANGE of the least that shrinks any direction by half, and _RANGE
# times the greatest. Beyond those the fit no longer changes.
_RANGE = 1e8
# In log(lam): the longest Newton step, one too short to be worth taking, and the same at a jump.
_LONGEST_STEP, _SETTLED, _AT_JUMP = 4.0, 1e-2, 1e-1
# A rising weight is as good as infinite once the criterion has no more than this left to gain.
_PLATEAU = 1e-4
# The tolerance of the fits on the way, which need only be a small part of a standard error out.
_ROUGH_FIT = 1e-2
_MOST_STEPS = 50
# From this width, products with the penalties are faster in sparse form: most are diagonal.
_SPARSE_WIDTH = 150


def weighted_root(roots: Sequence[Array], lams: Sequence[float]) -> Array | None:
    """Return the root of the whole penalty, or None if it is zero."""
    parts = [lam**0.5 * root for root, lam in zip(roots, lams) if lam and root.size]
    return np.concatenate(parts) if parts else None


def reml_weights(
    likelihood: Likelihood,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    nobs: float,
    scale: Scale,
) -> tuple[list[float], Array]:
    """Return the weights, with each None filled in, and the unconstrained estimate under them."""
    used = [j for j, lam in enumerate(given) if lam != 0 and roots[j].any()]
    roots, free = [roots[j] for j in used], np.array([given[j] is None for j in used])
    here = likelihood.expand(None, Curvature.GRAM)
    basis = _Eigenbasis(roots, here)
    rho = np.log([given[j] or lam for j, lam in zip(used, basis.balanced)])
    residual_df = nobs - basis.unpenalised

    def fitted(rho: Array, start: Array | None) -> tuple[Array, Expansion]:
        penalised = likelihood.penalised(weighted_root(roots, np.exp(rho).tolist()))
        rough = options._replace(tol=_ROUGH_FIT, trace=False)
        params = irls.fit(
            penalised, Polyhedron.whole_space(len(basis.lengths)), rough, start
        ).params
        return params, likelihood.expand(params, Curvature.GRAM)

    def penalised_deviance(params: Array, expansion: Expansion) -> float:
        return expansion.deviance + np.exp(rho) @ [np.square(root @ params).sum() for root in roots]

    (params, here), last_move, damping = fitted(rho, None), np.zeros(len(rho)), 1.0
    for _ in range(_MOST_STEPS):
        model = _LocalModel(likelihood, basis, params, here, rho, scale, residual_df)
        target, step, settled = model.minimise(rho, free)
        if likelihood.derivatives.quadratic or settled:
            rho, params = target, params + step
            break
        # The weights go to and fro where the criterion jumps, as when a mean reaches the edge of
        # its range. Halving the moves then closes in on the jump.
        move = target - rho
        damping *= 0.5 if move @ last_move < -0.5 * last_move @ last_move else 1.0
        if damping < 1 and damping * np.abs(move).max() < _AT_JUMP:
            break
        rho, last_move, trial = rho + damping * move, move, params + damping * step
        there = None if likelihood.derivatives.limited else likelihood.expand(trial, Curvature.GRAM)
        if there is None or penalised_deviance(trial, there) > penalised_deviance(params, here):
            trial, there = fitted(rho, params)
        params, here = trial, there
    else:
        warn(
            "The choice of lam by REML did not converge. Give lam as a number, or simplify the "
            "model if the data show separation.",
            ConvergenceWarning,
        )
    chosen = dict(zip(used, np.exp(rho).tolist()))
    return [chosen.get(j, 0.0) if lam is None else lam for j, lam in enumerate(given)], params


class _Eigenbasis:
    """Coordinates in which each penalty is diagonal, unless it shares columns with another.

    There a Cholesky factor of H + S is accurate however large a weight is, because the directions
    that a penalty leaves free get exact zeros from it.

    Attributes
    ----------
    penalties : list of matrices
        Each penalty at a weight of 1.
    groups : list of (members, coordinates)
        The penalties that share columns, and the coordinates that they penalise.
    balanced, limits : ndarray
        The weights that match the information in trace; the least and greatest log-weights.
    unpenalised : int
        The number of identified directions that no penalty touches.
    """

    def __init__(self, roots: Sequence[Array], start: Expansion) -> None:
        assert start.curvature is not None
        width, lengths = len(start.score), np.sqrt(start.curvature.diagonal())
        self.lengths = np.where(lengths > 0, lengths, lengths.mean() or 1.0)
        touched = np.array([root.any(axis=0) for root in roots])
        scaled = [root / self.lengths for root in roots]
        self.balanced = touched.sum(axis=1) / [np.square(root).sum() for root in scaled]
        self.limits = np.empty((2, len(roots)))
        self.penalties: list[Any] = [None] * len(roots)
        self.groups: list[tuple[Array, Array]] = []
        self._rotations: list[tuple[Array, Array]] = []
        count, labels = connected_components(touched @ touched.T)
        for members in (np.flatnonzero(labels == label) for label in range(count)):
            columns = np.flatnonzero(touched[members].any(axis=0))
            parts = [scaled[j][:, columns] for j in members]
            stack = weighted_root(parts, self.balanced[members].tolist())
            assert stack is not None
            _, sizes, turn = np.linalg.svd(stack, full_matrices=len(stack) < len(columns))
            sizes = sizes[sizes > _NULL * sizes[0]]
            inside = columns[: len(sizes)]
            self._rotations.append((columns, turn.T))
            self.groups.append((members, inside))
            for j, part in zip(members, parts):
                values = sizes**2 / self.balanced[j]
                self.limits[:, j] = -np.log([_RANGE * values[0], values[-1] / _RANGE])
                root = part @ turn[: len(sizes)].T if len(members) > 1 else None
                matrix = np.zeros((width, width))
                matrix[np.ix_(inside, inside)] = np.diag(values) if root is None else root.T @ root
                self.penalties[j] = sparse.csr_array(matrix) if width >= _SPARSE_WIDTH else matrix
        rest = np.setdiff1d(range(width), np.concatenate([inside for _, inside in self.groups]))
        spans = self.to_params(np.eye(width)[:, rest])
        sizes = np.linalg.eigvalsh(spans.T @ start.curvature @ spans)
        self.unpenalised = int(np.count_nonzero(sizes > _JITTER))

    def of_gradient(self, gradient: Array) -> Array:
        """Return a gradient by the coefficients, or a matrix of them, in these coordinates."""
        values = (gradient.T / self.lengths).T
        for columns, turn in self._rotations:
            values[columns] = turn.T @ values[columns]
        return values

    def of_params(self, params: Array) -> Array:
        return self.of_gradient(params * self.lengths**2)

    def to_params(self, coordinates: Array) -> Array:
        values = coordinates.copy()
        for columns, turn in self._rotations:
            values[columns] = turn @ values[columns]
        return (values.T / self.lengths).T


class _Point(NamedTuple):
    """The model at some log-weights, with the step in the coefficients and its gain in deviance."""

    value: float
    gradient: Array
    hessian: Array
    step: Array
    gain: float


class _LocalModel:
    """The criterion as a function of the log-weights `rho`, from the data's sums at `params`."""

    def __init__(
        self,
        likelihood: Likelihood,
        basis: _Eigenbasis,
        params: Array,
        here: Expansion,
        rho: Array,
        scale: Scale,
        residual_df: float,
    ) -> None:
        assert here.curvature is not None
        self.basis, self.scale, self.residual_df = basis, scale, max(residual_df, 1.0)
        self.origin, self.score = basis.of_params(params), basis.of_gradient(here.score)
        self.information = basis.of_gradient(basis.of_gradient(here.curvature).T)
        self.information.flat[:: len(params) + 1] += _JITTER * (1 + self.information.diagonal())
        # An estimated scale is profiled out, with the statistic that the fit itself will use.
        self.residual = (
            likelihood.dispersion(params)[scale == "x2"] if isinstance(scale, str) else 0
        )
        self.tilt = np.zeros(len(params))
        if not likelihood.derivatives.quadratic:
            factor = basis.to_params(dtrtri(dpotrf(self._curvature(self._weighted(rho)))[0])[0])
            state = likelihood.derivatives, likelihood.typical, params, factor
            self.tilt = basis.of_gradient(likelihood.source.reduce(_log_det_slope, add, *state)[0])

    def minimise(self, rho: Array, free: Array) -> tuple[Array, Array, bool]:
        """Return the best log-weights, the coefficients' step, and whether both are negligible."""
        point, (low, high), start = self._at(rho), self.basis.limits, rho
        for _ in range(_MOST_STEPS):
            rising = point.gradient < 0
            level = (point.gradient > -_PLATEAU) & (point.hessian.diagonal() < 2 * _PLATEAU)
            moving = free & np.where(rising, (rho < high) & ~level, rho > low)
            sizes, directions = np.linalg.eigh(point.hessian[np.ix_(moving, moving)])
            step = np.zeros(len(rho))
            descent = -point.gradient[moving] @ directions / np.maximum(np.abs(sizes), _JITTER)
            step[moving] = directions @ descent.clip(-_LONGEST_STEP, _LONGEST_STEP)
            while np.abs(step).max() > _SETTLED:
                trial = np.where(moving, np.clip(rho + step, low, high), rho)
                if (found := self._at(trial)).value < point.value:
                    break
                step /= 2
            else:
                settled = rho is start and point.gain < _SETTLED
                return rho + step, self.basis.to_params(point.step), settled
            rho, point = trial, found
        return rho, self.basis.to_params(point.step), False

    def _weighted(self, rho: Array) -> list[Any]:
        return [lam * penalty for lam, penalty in zip(np.exp(rho), self.basis.penalties)]

    def _curvature(self, penalties: list[Any]) -> Array:
        return self.information + sum(penalties[1:], penalties[0])

    def _at(self, rho: Array) -> _Point:
        penalties = self._weighted(rho)
        value, gradient, hessian, inverse = _log_det(self._curvature(penalties), penalties)
        for members, inside in self.basis.groups:
            if len(members) == 1:
                parts: Any = len(inside) * rho[members[0]], len(inside), 0.0
            else:
                blocks = [penalties[j][inside][:, inside] for j in members]
                parts = _log_det(sum(blocks, np.zeros(blocks[0].shape)), blocks)
            value -= parts[0]
            gradient[members] -= parts[1]
            hessian[np.ix_(members, members)] -= parts[2]

        force = self.score - sum(penalty @ self.origin for penalty in penalties)
        step = inverse @ force
        pulls = np.array([penalty @ (self.origin + step) for penalty in penalties])
        rates, sizes = -pulls @ inverse, pulls @ (self.origin + step)  # of b and b'Sb, by rho
        deviance = self.residual + step @ (self.information @ step - 2 * self.score) + sizes.sum()
        curvature = np.diag(sizes) + 2 * rates @ pulls.T
        if isinstance(self.scale, str):
            deviance = max(deviance, np.finfo(float).tiny ** 0.5)
            scale, value = deviance / self.residual_df, value + self.residual_df * log(deviance)
            curvature -= np.outer(sizes, sizes) / deviance
        else:
            scale, value = self.scale, value + deviance / self.scale

        tilts = rates @ self.tilt
        crossed = np.array([penalty @ (inverse @ self.tilt) for penalty in penalties]) @ rates.T
        value += self.tilt @ step
        gradient += sizes / scale + tilts
        hessian += curvature / scale + np.diag(tilts) - crossed - crossed.T
        return _Point(
            value if abs(value) < inf else inf, gradient, hessian, step, step @ force / scale
        )


def _log_det(matrix: Array, parts: Sequence[Any]) -> tuple[float, Array, Array, Array]:
    """Return a log-determinant, its two derivatives by the logs of its parts, and the inverse."""
    root, failed = dpotrf(matrix)
    if failed:
        return np.nan, np.zeros(len(parts)), np.eye(len(parts)), np.zeros_like(matrix)
    upper = dpotri(root)[0]
    inverse = upper + upper.T
    np.fill_diagonal(inverse, upper.diagonal())
    shares = [part @ inverse for part in parts]
    gradient = np.array([share.trace() for share in shares])
    hessian = np.diag(gradient) - [[np.einsum("ij,ji", a, b) for a in shares] for b in shares]
    return 2 * np.log(root.diagonal()).sum(), gradient, hessian, inverse


@np.errstate(all="ignore")
def _log_det_slope(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array, factor: Array
) -> tuple[Array]:
    """Return the gradient of log det(H + S) by the coefficients; `factor` is its inverse's root."""
    slope = derivatives.weight_slope(
        rows.endog, valid_predictor(rows, derivatives, typical, params)
    )
    slope = np.where(np.isfinite(slope), slope, 0.0) * rows.design.row_variances(factor)
    return (rows.design.rmatvec(slope if rows.prior is None else slope * rows.prior),)

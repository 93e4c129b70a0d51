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
from scipy.linalg.lapack import dpotrf, dpotri

from .._fit import irls
from .._fit.estimate import Scale
from .._fit.likelihood import Curvature, Expansion, Likelihood, valid_predictor
from .._likelihoods.glm.family import FamilyDerivatives
from .._likelihoods.glm.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .penalty import UNIDENTIFIED, PenaltyCoordinates, Submatrix, weighted_root

# In log(lam): the longest Newton step, one too short to be worth taking, and the same at a jump.
_LONGEST_STEP, _SETTLED, _AT_JUMP = 4.0, 1e-2, 1e-1
# A rising weight is as good as infinite once the criterion has no more than this left to gain.
_PLATEAU = 1e-4
# The tolerance of the fits on the way, which need only be a small part of a standard error out.
_ROUGH_FIT = 1e2
# Added to the criterion's curvature, so that a weight with no effect stays where it is.
_FLAT = 1e-11
_MOST_STEPS = 50
# The rise in the criterion at a one-sided 95% limit: the 90% point of chi-square on 1 df.
_RISE_AT_LIMIT = 2.705543


def reml_weights(
    likelihood: Likelihood,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    nobs: float,
    scale: Scale,
    fixed_information: bool,
) -> tuple[list[float], Array, bool]:
    """Fill in each None; return the weights, the estimate under them, and whether they settled.

    With `fixed_information` the change of H is left out, as in penalised quasi-likelihood.
    """
    used = [j for j, lam in enumerate(given) if lam != 0 and roots[j].any()]
    roots, free = [roots[j] for j in used], np.array([given[j] is None for j in used])
    here = likelihood.expand(None, Curvature.GRAM)
    basis = PenaltyCoordinates(roots, here)
    rho = np.log([given[j] or lam for j, lam in zip(used, basis.balanced)])
    residual_df, everywhere = nobs - basis.unpenalised, Polyhedron.whole_space(len(here.score))
    quadratic = likelihood.derivatives.quadratic

    def fitted(rho: Array, start: Array | None) -> tuple[Array, Expansion]:
        penalised = likelihood.penalised(weighted_root(roots, np.exp(rho).tolist()))
        rough = options._replace(tol=_ROUGH_FIT, trace=False)
        params = irls.fit(penalised, everywhere, rough, start).params
        return params, likelihood.expand(params, Curvature.GRAM)

    def penalised_deviance(params: Array, expansion: Expansion) -> float:
        return expansion.deviance + np.exp(rho) @ [np.square(root @ params).sum() for root in roots]

    (params, here), last_move, damping = fitted(rho, None), np.zeros(len(rho)), 1.0
    for _ in range(_MOST_STEPS):
        model = _LocalModel(likelihood, basis, params, here, rho, scale, residual_df)
        if not (quadratic or fixed_information):
            model.tilt = model.log_det_gradient(likelihood, params)
        target, step, settled = model.minimise(rho, free)
        if settled := settled or quadratic:
            rho, params = target, params + step
            break
        # The weights go to and fro where the criterion jumps, as when a mean reaches the edge of
        # its range. Halving the moves then closes in on the jump.
        move = target - rho
        damping *= 0.5 if move @ last_move < -0.5 * last_move @ last_move else 1.0
        if settled := damping < 1 and damping * np.abs(move).max() < _AT_JUMP:
            break
        rho, last_move, trial = rho + damping * move, move, params + damping * step
        there = None if likelihood.derivatives.limited else likelihood.expand(trial, Curvature.GRAM)
        if there is None or penalised_deviance(trial, there) > penalised_deviance(params, here):
            trial, there = fitted(rho, params)
        params, here = trial, there
    chosen = dict(zip(used, np.exp(rho).tolist()))
    lams = [chosen.get(j, 0.0) if lam is None else lam for j, lam in enumerate(given)]
    return lams, params, settled


def lower_limits(
    likelihood: Likelihood,
    roots: Sequence[Array],
    lams: Sequence[float],
    chosen: Sequence[bool],
    params: Array,
    nobs: float,
    scale: Scale,
) -> Array:
    """Return each chosen weight's one-sided 95% lower limit, or the weight if that is less.

    The criterion is that of the expansion at `params`, and the other weights stay at their best.
    """
    limits = np.array(lams, dtype=float)
    used = [j for j, lam in enumerate(lams) if lam > 0 and roots[j].any()]
    if (free := np.array(chosen)[used]).any():
        here, rho = likelihood.expand(params, Curvature.GRAM), np.log(limits[used])
        basis = PenaltyCoordinates([roots[j] for j in used], here)
        model = _LocalModel(likelihood, basis, params, here, rho, scale, nobs - basis.unpenalised)
        best = model.minimise(rho, free)[0]
        for j in np.flatnonzero(free).tolist():
            limits[used[j]] = min(limits[used[j]], np.exp(model.lower_limit(best, j)))
    return limits


class _Point(NamedTuple):
    """The model at some log-weights, with the step in the coefficients and its gain in deviance."""

    value: float
    gradient: Array
    hessian: Array
    step: Array
    gain: float


class _LocalModel:
    """The criterion as a function of the log-weights `rho`, from the data's sums at `params`.

    `tilt` is the gradient of log det(H + S) by the coefficients, through H; at first it is zero.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        basis: PenaltyCoordinates,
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
        # A trace of curvature gives the unidentified directions an inverse.
        self.information.flat[:: len(params) + 1] += UNIDENTIFIED * (
            1 + self.information.diagonal()
        )
        # An estimated scale is profiled out, with the statistic that the fit itself will use.
        estimated = isinstance(scale, str)
        self.residual = likelihood.dispersion(params)[scale == "x2"] if estimated else 0.0
        self.tilt, self._factored = np.zeros(len(params)), (rho, *self._factor(rho))

    def minimise(self, rho: Array, free: Array) -> tuple[Array, Array, bool]:
        """Return the best log-weights, the coefficients' step, and whether both are negligible."""
        point, (low, high), start = self._at(rho), self.basis.limits, rho
        for _ in range(_MOST_STEPS):
            rising = point.gradient < 0
            level = (point.gradient > -_PLATEAU) & (point.hessian.diagonal() < 2 * _PLATEAU)
            moving = free & np.where(rising, (rho < high) & ~level, rho > low)
            sizes, directions = np.linalg.eigh(point.hessian[np.ix_(moving, moving)])
            step = np.zeros(len(rho))
            descent = -point.gradient[moving] @ directions / (np.abs(sizes) + _FLAT)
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

    def lower_limit(self, rho: Array, j: int) -> float:
        """Lower one log-weight until the criterion is `_RISE_AT_LIMIT` above the least passed."""
        rho, least, above, below = rho.copy(), inf, inf, self.basis.limits[0, j]
        for _ in range(_MOST_STEPS):
            point = self._at(rho)
            least = min(least, point.value)
            gap = least + _RISE_AT_LIMIT - point.value
            above, below = (rho[j], below) if gap > 0 else (above, rho[j])
            # The fall at which the criterion's quadratic expansion closes the gap.
            slope, bend = -point.gradient[j], point.hessian[j, j]
            rate = (slope + max(slope * slope + 2 * bend * gap, 0.0) ** 0.5) / 2
            trial = rho[j] - min(gap / rate if rate > 0 else inf, _LONGEST_STEP / 2)
            if not below <= trial <= above:
                trial = (
                    min(above, rho[j] + _LONGEST_STEP) + max(below, rho[j] - _LONGEST_STEP)
                ) / 2
            if abs(trial - rho[j]) < _SETTLED:
                return trial
            rho[j] = trial
        return rho[j]

    def log_det_gradient(self, likelihood: Likelihood, params: Array) -> Array:
        """Return a gradient by b, through H, that is exact where the weights move b."""
        _, penalties, _, _, _, inverse = self._factored
        step = inverse @ (self.score - sum(part.times(self.origin) for part in penalties))
        pulls = np.array([part.times(self.origin + step) for part in penalties])
        rates = pulls @ inverse
        to_params, lengths = self.basis.to_params, np.sqrt(np.abs((rates * pulls).sum(axis=1)))
        units = np.divide(1, lengths, np.zeros(len(lengths)), where=lengths > 0)[:, None]
        state = likelihood.derivatives, likelihood.typical, params, to_params((units * rates).T)
        covariance = to_params(to_params(inverse).T)
        slopes = [np.vdot(covariance, x) for x in likelihood.source.reduce(_changes, add, *state)]
        return np.linalg.lstsq(units * rates @ (units * pulls).T, slopes, None)[0] @ (units * pulls)

    def _factor(self, rho: Array) -> tuple[list[Submatrix], float, Array, Array, Array]:
        """Return the weighted penalties, and `_log_det` of H + S less that of S."""
        weighted = zip(np.exp(rho), self.basis.penalties)
        penalties = [Submatrix(part.inside, lam * part.matrix) for lam, part in weighted]
        value, gradient, hessian, inverse = _log_det(self.information, penalties)
        for members in self.basis.groups:
            rank = len(penalties[members[0]].inside)
            own: Any = rank * rho[members[0]], rank, 0.0
            if len(members) > 1:
                blocks = [penalties[j]._replace(inside=np.arange(rank)) for j in members]
                own = _log_det(np.zeros((rank, rank)), blocks)
            value -= own[0]
            gradient[members] -= own[1]
            hessian[np.ix_(members, members)] -= own[2]
        return penalties, value, gradient, hessian, inverse

    def _at(self, rho: Array) -> _Point:
        known = rho is self._factored[0]
        penalties, value, gradient, hessian, inverse = (
            self._factored[1:] if known else self._factor(rho)
        )
        force = self.score - sum(part.times(self.origin) for part in penalties)
        step = inverse @ force
        pulls = np.array([part.times(self.origin + step) for part in penalties])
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
        crossed = np.array([part.times(inverse @ self.tilt) for part in penalties]) @ rates.T
        value += float(self.tilt @ step)
        gradient = gradient + sizes / scale + tilts
        hessian = hessian + curvature / scale + np.diag(tilts) - crossed - crossed.T
        gain = float(step @ force / scale)
        return _Point(value if abs(value) < inf else inf, gradient, hessian, step, gain)


def _log_det(base: Array, parts: Sequence[Submatrix]) -> tuple[float, Array, Array, Array]:
    """Return a sum's log-determinant, two derivatives by the logs of its parts, and its inverse."""
    matrix = base.copy()
    for inside, part in parts:
        matrix[np.ix_(inside, inside)] += part
    root, failed = dpotrf(matrix.T, overwrite_a=True)
    if failed:
        return np.nan, np.zeros(len(parts)), np.eye(len(parts)), np.zeros_like(base)
    upper = dpotri(root)[0]
    inverse = upper.T + upper
    np.fill_diagonal(inverse, upper.diagonal())
    shares = [part @ inverse[inside] for inside, part in parts]
    cells = [[share.take(inside, axis=1) for inside, _ in parts] for share in shares]
    count = range(len(parts))
    gradient = np.array([cells[j][j].trace() for j in count])
    squares = [[np.einsum("ij,ji", cells[j][k], cells[k][j]) for k in count] for j in count]
    return 2 * np.log(root.diagonal()).sum(), gradient, np.diag(gradient) - squares, inverse


@np.errstate(all="ignore")
def _changes(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array, moves: Array
) -> tuple[Array, ...]:
    """Return the derivative of the information along each column of `moves`."""
    eta = valid_predictor(rows, derivatives, typical, params)
    slope = derivatives.weight_slope(rows.endog, eta) * (1 if rows.prior is None else rows.prior)
    slope[~np.isfinite(slope)] = 0.0
    return tuple(rows.design.gram(slope * rows.design.matvec(move)) for move in moves.T)

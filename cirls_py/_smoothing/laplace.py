"""A local model of the REML criterion, as a function of the penalties' log-weights `rho`.

With S the penalty matrix, H the expected information and b the penalised estimate, Laplace's
approximation to minus twice the restricted log-likelihood is (Wood 2011)

    (deviance(b) + b'Sb) / scale + log det(H + S) - log det(S),

the last over the range of S. One pass over the data gives the deviance to second order in b, and
the change of log det(H + S) through H to first order. The weights that minimise that model are
found from square matrices alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from .._fit.estimate import Scale, scale_statistic
from .._likelihoods.protocol import Expansion, Likelihood
from .._utils.typing import Array
from .coordinates import NO_INFORMATION, PenaltyCoordinates, Submatrix

# In log(lam): the longest Newton step, and one too short to be worth taking.
_LONGEST_STEP = 4.0
_SHORTEST_STEP = 1e-2
# A step in the coefficients is negligible if it gains less than this in the criterion.
_NEGLIGIBLE_GAIN = 1e-2
# A rising weight is as good as infinite once the criterion has no more than this left to gain.
_PLATEAU = 1e-4
# Added to the criterion's curvature, so that a weight with no effect stays where it is.
_LEAST_CURVATURE = 1e-11
_MOST_STEPS = 50
# The rise in the criterion at a one-sided 95% limit: the 90% point of chi-square on 1 df.
_RISE_AT_LIMIT = 2.705543


class Minimum(NamedTuple):
    """The best log-weights, the coefficients' step, and whether both moves are negligible."""

    rho: Array
    step: Array
    settled: bool


class _Value(NamedTuple):
    """A function of the log-weights, with its first two derivatives."""

    value: float
    gradient: Array
    hessian: Array


class _Point(NamedTuple):
    """The criterion at some log-weights, with the coefficients' step and its gain."""

    criterion: _Value
    step: Array
    gain: float


class _Factored(NamedTuple):
    """The weighted penalties, ``log det(H + S) - log det(S)``, and the inverse of H + S."""

    rho: Array
    penalties: list[Submatrix]
    log_dets: _Value
    inverse: Array

    def times(self, vector: Array) -> Array:
        """Return each weighted penalty times a vector, one a row."""
        return np.array([penalty.times(vector) for penalty in self.penalties])


class LocalModel:
    """The model about the expansion `here`, with H held fixed until `let_information_vary`."""

    def __init__(
        self,
        likelihood: Likelihood,
        basis: PenaltyCoordinates,
        here: Expansion,
        rho: Array,
        scale: Scale,
    ) -> None:
        assert here.information is not None
        self.likelihood = likelihood
        self.basis = basis
        self.params = here.params
        self.scale = scale
        self.residual_df = max(likelihood.df_total - basis.unpenalised, 1.0)
        self.origin = basis.of_params(here.params)
        self.score = basis.of_gradient(here.score)
        self.information = basis.of_gradient(basis.of_gradient(here.information).T)
        # A trace of curvature gives the unidentified directions an inverse.
        diagonal = self.information.diagonal()
        np.fill_diagonal(self.information, diagonal + NO_INFORMATION * (1 + diagonal))
        # An estimated scale is profiled out, with the statistic that the fit itself will use.
        self.statistic = 0.0
        if isinstance(scale, str):
            self.statistic = scale_statistic(likelihood.dispersion(here.params), scale)
        self._log_det_gradient = np.zeros(len(here.params))
        self._first = self._factor(rho)

    def let_information_vary(self) -> None:
        """Find a gradient of log det(H + S) by b that is exact where the weights move b."""
        inverse = self._first.inverse
        step = inverse @ (self.score - self._first.times(self.origin).sum(axis=0))
        penalty_gradients = self._first.times(self.origin + step)
        moves = penalty_gradients @ inverse
        lengths = np.sqrt(np.abs((moves * penalty_gradients).sum(axis=1)))
        to_unit = np.divide(1, lengths, np.zeros(len(lengths)), where=lengths > 0)[:, None]
        moves = to_unit * moves
        penalty_gradients = to_unit * penalty_gradients

        to_params = self.basis.to_params
        covariance = to_params(to_params(inverse).T)
        slopes = self.likelihood.log_det_slopes(self.params, to_params(moves.T), covariance)
        weights = np.linalg.lstsq(moves @ penalty_gradients.T, slopes, None)[0]
        self._log_det_gradient = weights @ penalty_gradients

    def minimise(self, free: Array) -> Minimum:
        """Minimise over the `free` log-weights by Newton's method, from those first given."""
        rho = self._first.rho
        point = self._at(self._first)
        for steps_taken in range(_MOST_STEPS):
            moving = free & self._can_move(rho, point.criterion)
            step = np.zeros(len(rho))
            step[moving] = _newton_step(point.criterion, moving)
            while np.abs(step).max() > _SHORTEST_STEP:
                within_range = np.clip(rho + step, self.basis.least, self.basis.greatest)
                trial = np.where(moving, within_range, rho)
                found = self._at(self._factor(trial))
                if found.criterion.value < point.criterion.value:
                    break
                step /= 2
            else:
                settled = steps_taken == 0 and point.gain < _NEGLIGIBLE_GAIN
                return Minimum(rho + step, self.basis.to_params(point.step), settled)
            rho = trial
            point = found
        return Minimum(rho, self.basis.to_params(point.step), False)

    def lower_limit(self, rho: Array, j: int) -> float:
        """Lower one log-weight until the criterion is `_RISE_AT_LIMIT` above the least passed."""
        rho = rho.copy()
        least = inf
        above = inf
        below = self.basis.least[j]
        for _ in range(_MOST_STEPS):
            criterion = self._at(self._factor(rho)).criterion
            least = min(least, criterion.value)
            gap = least + _RISE_AT_LIMIT - criterion.value
            if gap > 0:
                above = rho[j]
            else:
                below = rho[j]
            # The fall at which the criterion's quadratic expansion closes the gap.
            slope = -criterion.gradient[j]
            discriminant = max(slope * slope + 2 * criterion.hessian[j, j] * gap, 0.0)
            mean_slope = (slope + sqrt(discriminant)) / 2
            fall = gap / mean_slope if mean_slope > 0 else inf
            trial = rho[j] - min(fall, _LONGEST_STEP / 2)
            if not below <= trial <= above:
                high = min(above, rho[j] + _LONGEST_STEP)
                low = max(below, rho[j] - _LONGEST_STEP)
                trial = (low + high) / 2
            if abs(trial - rho[j]) < _SHORTEST_STEP:
                return trial
            rho[j] = trial
        return rho[j]

    def _can_move(self, rho: Array, criterion: _Value) -> Array:
        """Mark the log-weights that have room, and something to gain, in their own direction."""
        on_plateau = (criterion.gradient > -_PLATEAU) & (
            criterion.hessian.diagonal() < 2 * _PLATEAU
        )
        can_rise = (rho < self.basis.greatest) & ~on_plateau
        return np.where(criterion.gradient < 0, can_rise, rho > self.basis.least)

    def _factor(self, rho: Array) -> _Factored:
        weighted = zip(np.exp(rho), self.basis.penalties)
        penalties = [Submatrix(part.inside, lam * part.matrix) for lam, part in weighted]
        (value, gradient, hessian), inverse = _log_det(self.information, penalties)
        for members in self.basis.groups:
            rank = len(penalties[members[0]].inside)
            if len(members) == 1:
                own = _Value(rank * rho[members[0]], np.array([rank]), np.zeros((1, 1)))
            else:
                blocks = [penalties[j]._replace(inside=np.arange(rank)) for j in members]
                own, _ = _log_det(np.zeros((rank, rank)), blocks)
            value -= own.value
            gradient[members] -= own.gradient
            hessian[np.ix_(members, members)] -= own.hessian
        return _Factored(rho, penalties, _Value(value, gradient, hessian), inverse)

    def _at(self, factored: _Factored) -> _Point:
        penalised_score = self.score - factored.times(self.origin).sum(axis=0)
        step = factored.inverse @ penalised_score
        estimate = self.origin + step
        penalty_gradients = factored.times(estimate)
        penalty_values = penalty_gradients @ estimate
        estimate_by_rho = -penalty_gradients @ factored.inverse

        # The penalised deviance. Its gradient by rho is `penalty_values`, as b is its minimiser.
        deviance = self.statistic + step @ (self.information @ step - 2 * self.score)
        deviance += penalty_values.sum()
        deviance_hessian = np.diag(penalty_values) + 2 * estimate_by_rho @ penalty_gradients.T
        value, gradient, hessian = factored.log_dets
        if isinstance(self.scale, str):
            deviance = max(deviance, sqrt(np.finfo(float).tiny))
            scale = deviance / self.residual_df
            value += self.residual_df * log(deviance)
            deviance_hessian -= np.outer(penalty_values, penalty_values) / deviance
        else:
            scale = self.scale
            value += deviance / scale
        gradient = gradient + penalty_values / scale
        hessian = hessian + deviance_hessian / scale

        # The change of log det(H + S) through H, which is linear in the step.
        slopes = estimate_by_rho @ self._log_det_gradient
        crossed = factored.times(factored.inverse @ self._log_det_gradient) @ estimate_by_rho.T
        value += float(self._log_det_gradient @ step)
        gradient += slopes
        hessian += np.diag(slopes) - crossed - crossed.T
        criterion = _Value(value if abs(value) < inf else inf, gradient, hessian)
        return _Point(criterion, step, float(step @ penalised_score / scale))


def _newton_step(criterion: _Value, moving: Array) -> Array:
    """Return a descent step, in which a negative curvature counts by its size."""
    curvatures, directions = np.linalg.eigh(criterion.hessian[np.ix_(moving, moving)])
    lengths = -criterion.gradient[moving] @ directions / (np.abs(curvatures) + _LEAST_CURVATURE)
    return directions @ lengths.clip(-_LONGEST_STEP, _LONGEST_STEP)


def _log_det(base: Array, parts: Sequence[Submatrix]) -> tuple[_Value, Array]:
    """Return a sum's log-determinant as a function of the logs of its parts, and its inverse."""
    matrix = base.copy()
    for inside, part in parts:
        matrix[np.ix_(inside, inside)] += part
    root, failed = dpotrf(matrix.T, overwrite_a=True)
    if failed:
        return _Value(np.nan, np.zeros(len(parts)), np.eye(len(parts))), np.zeros_like(base)
    upper = dpotri(root)[0]
    inverse = upper.T + upper
    np.fill_diagonal(inverse, upper.diagonal())

    # With A the inverse, the derivatives are tr(S_j A) and -tr(S_j A S_k A), plus the first again
    # on the diagonal. `blocks[j][k]` is the part of S_j A in the columns of S_k.
    products = [part @ inverse[inside] for inside, part in parts]
    blocks = [[product.take(inside, axis=1) for inside, _ in parts] for product in products]
    positions = range(len(parts))
    gradient = np.array([blocks[j][j].trace() for j in positions])
    traces = [
        [np.einsum("ij,ji", blocks[j][k], blocks[k][j]) for k in positions] for j in positions
    ]
    value = 2 * np.log(root.diagonal()).sum()
    return _Value(value, gradient, np.diag(gradient) - traces), inverse

"""Many parallel Gibbs chains, along the axes of an ellipsoid fitted inside the region.

Each move is an exact draw along a line, so nothing is tuned and a distant centre or a thin slab
costs no more than any other region. The ellipsoid makes the axes nearly uncorrelated under the
target, and they are rotated so that each crosses few of the nearby faces.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dger

from .._polyhedron import Polyhedron
from .._typing import Array
from . import normal
from .faces import half_spaces
from .progress import progress

# Work is counted in slacks visited, of the order of a nanosecond each, never by the clock.
_BUDGET = 1e10
_MOVE_COST = 80
_FIRST_ROUND = 16
# Every face is far from the start, so unlimited first moves would let the first axes take up all
# the slack, which returns only slowly. These limit them, in the ellipsoid's standard deviations.
_OPENING_WINDOWS = (1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 4.0)
# The chains drift if the halves of a run differ by this many standard errors in any direction.
_DRIFT = 5.0
# Stopping just short of a face keeps every slack positive in spite of rounding.
_INSIDE = 1 - 1e-9


def gibbs_draws(
    region: Polyhedron, nsim: int, rng: np.random.Generator, monitor: Array
) -> tuple[Array, float, bool]:
    """Return the draws, their least effective size, and whether the chains forgot their start."""
    with progress(len(_OPENING_WINDOWS), "Drawing coefficients", "sweep") as bar:
        chains = _Chains(region, rng, monitor)
        affordable = _BUDGET / chains.sweep_cost
        for window in _OPENING_WINDOWS:
            chains.sweep(window)
            bar.update()
        # Warm up in rounds of doubling length, until one is steady for several correlation times.
        sweeps = _FIRST_ROUND
        while True:
            thin = max(1, sweeps // 32)
            _, memory, steady = chains.run(sweeps // thin, thin, bar)
            settled = steady and sweeps >= 4 * thin * memory
            if settled or sweeps > max(affordable / 2, 64):
                break
            sweeps *= 2
        length = -(-nsim // chains.count)
        thin = max(1, int(min(np.ceil(thin * memory), affordable * max(1, nsim / 1e4) / length)))
        states, memory, steady = chains.run(length, thin, bar)
        if settled and not steady:  # a longer run can see a drift that the warm-up could not
            states, memory, steady = chains.run(length, thin, bar)
    positions = states.transpose(0, 2, 1).reshape(-1, len(chains.axes))[:nsim]
    return chains.centre + positions @ chains.axes.T, nsim / max(memory, 1.0), settled and steady


class _Chains:
    """The points ``centre + axes @ position``, a column of `position` for each chain."""

    def __init__(self, region: Polyhedron, rng: np.random.Generator, monitor: Array) -> None:
        A, b, _ = half_spaces(region)
        self.rng = rng
        self.centre, shape = _inner_ellipsoid(A, b)
        slack = A @ self.centre - b
        # Triangular in the nearest faces: axis k runs parallel to the first k of them.
        axes = shape @ qr((A @ shape).T / slack, mode="economic", pivoting=True)[0]
        crosses = np.abs(A @ axes) > 1e-12 * slack[:, None]
        last = (crosses * np.arange(len(axes))).max(axis=1)
        order = np.argsort(last, kind="stable")
        self.first_row = np.minimum(np.searchsorted(last[order], np.arange(len(axes))), len(A) - 1)
        self.spread = np.linalg.norm(axes, axis=0)
        self.axes = axes / self.spread
        self.monitor = monitor[monitor.any(axis=1)] @ self.axes
        self.rates, self.slack = self.axes.T @ A[order].T, slack[order]
        self.gram, self.offset = self.axes.T @ self.axes, self.centre @ self.axes
        self.count = int(np.clip(64_000 // len(A), 100, 500))
        self.position = np.zeros((len(axes), self.count))
        self.sweep_cost = self.count * float((len(A) - self.first_row + _MOVE_COST).sum())

    def run(self, length: int, thin: int, bar: Any) -> tuple[Array, float, bool]:
        """Return `length` states, how many make one independent draw, and whether they are steady.

        The chains are independent, so the spread of their means measures the error with no model
        of the autocorrelation. Both answers are for the worst of the watched quantities.
        """
        bar.total = bar.n + length * thin
        states, origin = np.empty((length, *self.position.shape)), self._watched().mean(axis=1)
        halves, squares = np.zeros((2, len(origin), self.count)), np.zeros(len(origin))
        for index, state in enumerate(states):
            for _ in range(thin):
                self.sweep()
                bar.update()
            state[:], watched = self.position, self._watched() - origin[:, None]
            halves[2 * index // length] += watched
            squares += (watched**2).mean(axis=1)
        if length == 1:
            return states, 1.0, True
        means = halves.sum(axis=0) / length
        variance = np.maximum(squares / length - means.mean(axis=1) ** 2, 1e-300)
        change = halves[1] / (length // 2) - halves[0] / (length - length // 2)
        steady = np.abs(change.mean(axis=1)) <= _DRIFT * change.std(axis=1) / np.sqrt(self.count)
        memory = length * (means.var(axis=1, ddof=1) / variance).max()
        return states, float(memory), bool(steady.all())

    def sweep(self, window: float | None = None) -> None:
        """Move every chain once along each axis, within a randomly placed window if given."""
        slack = self._slack()
        work = np.empty_like(slack)
        with np.errstate(divide="ignore"):
            for k, first in enumerate(self.first_row):
                rate = self.rates[k, first:]
                closeness = np.divide(rate[:, None], slack[first:], out=work[first:])
                back = 1 / np.abs(closeness.max(axis=0, initial=0.0))
                ahead = 1 / np.abs(closeness.min(axis=0, initial=0.0))
                if window is not None:
                    width = window * self.spread[k]
                    behind = width * self.rng.random(self.count)
                    back, ahead = np.minimum(back, behind), np.minimum(ahead, width - behind)
                here = self.gram[k] @ self.position + self.offset[k]
                move = normal.draw(here - back, here + ahead, self.rng)[0] - here
                move = np.minimum(np.maximum(move, -back * _INSIDE), ahead * _INSIDE)
                self.position[k] += move
                dger(1.0, move, rate, a=slack[first:].T, overwrite_a=True)

    def _slack(self) -> Array:
        return np.maximum(self.rates.T @ self.position + self.slack[:, None], 1e-200)

    def _watched(self) -> Array:
        """Return the monitored directions, the axes, and two sums that show a shared drift."""
        radius = ((self.position / self.spread[:, None]) ** 2).sum(axis=0)
        crowding = np.log(self._slack() / self.slack[:, None] + 1e-3).sum(axis=0)
        return np.vstack([self.monitor @ self.position, self.position, radius, crowding])


def _inner_ellipsoid(A: Array, b: Array) -> tuple[Array, Array]:
    """Return an interior point and a factor of a covariance that together resemble the target.

    They approach the normal law nearest the standard one whose ellipsoid of one standard deviation
    fits in ``A @ z >= b``. That is the minimum of ``|z|^2 / 2 - weight @ log(slack)`` and the
    inverse Hessian there, with weights that fade on rows the ellipsoid does not touch, so repeated
    and redundant rows do not count. Primal-dual Newton steps reach it from outside the region.
    """
    m, r = A.shape
    z, weight = np.zeros(r), np.ones(m)
    slack = np.maximum(-b, 0) + max(1.0, b.max())
    force = np.full(m, max(1.0, b.max()))
    for _ in range(200):
        root = np.sqrt(force / slack)
        R = qr(np.concatenate([A * root[:, None], np.eye(r)]), mode="r")[0][:r]
        whitened = solve_triangular(R, A.T, trans="T")
        gap = A @ z - b - slack
        target = weight * max(1.0, 0.1 * (slack @ force) / weight.sum())
        if (np.abs(gap) < 0.01 * slack).all() and (np.abs(slack * force / weight - 1) < 0.5).all():
            reach = np.einsum("ij,ij->j", whitened, whitened) / slack**2
            revised = np.clip(weight * reach, 0.1 / m, 1.0)
            if np.abs(revised - weight).sum() < 0.05 * weight.sum() and reach.max() < 2:
                break
            target = weight = revised
        residual = A.T @ (target / slack - force * gap / slack) - z
        dz = solve_triangular(R, solve_triangular(R, residual, trans="T"))
        dslack = A @ dz + gap
        dforce = (target - force * dslack) / slack - force
        length = 0.95 / max(0.95, (-dslack / slack).max(), (-dforce / force).max())
        z, slack, force = z + length * dz, slack + length * dslack, force + length * dforce
    if not (A @ z > b).all():
        raise np.linalg.LinAlgError(
            "The constraints leave a region too thin to draw from in double precision. Write "
            "bounds that nearly coincide as an equality, or use method='profile'."
        )
    return z, solve_triangular(R, np.eye(r))
